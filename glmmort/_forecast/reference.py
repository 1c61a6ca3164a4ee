"""What a forecast needs to know of a fitted reference.

The rates are a ratio times the reference's, and the two are forecast apart. A small population has
too few deaths and years to show how mortality moves, so the reference's history stands for its own.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from glmmort._data.labels import bounds
from glmmort._data.table import ColumnTable
from glmmort._fit.composite_reference import fitted_shares
from glmmort._fit.fitted_model import FittedModel
from glmmort._forecast import checks
from glmmort._forecast.distribution import Distribution, ErrorSource
from glmmort._formula.grid import PredictionGrid
from glmmort._formula.variables import plain
from glmmort._uncertainty.sources import response, uncertain_shares
from glmmort._utils.arrays import Ints, Mask

IN_REFERENCE = "In the reference: "


def reference_fits(fit: FittedModel) -> list[FittedModel]:
    """The fits that make up the reference: none, one, or one for each group or member."""
    return [share.reference.fit for share in fitted_shares(fit.setup.reference)]


def with_references(fit: FittedModel) -> list[FittedModel]:
    """A fit, the fits of its reference, those of theirs, and so on."""
    return [fit, *(each for theirs in reference_fits(fit) for each in with_references(theirs))]


def has_indices(fit: FittedModel) -> bool:
    """Whether a fit, or one behind it, has indices to forecast."""
    return any(map(checks.has_time_effect, with_references(fit)))


def has_forecast(fit: FittedModel) -> bool:
    """Whether a fit has a forecast: of its indices, or of a trend."""
    return checks.has_trend_to_continue(fit) or has_indices(fit)


def follows_reference(fit: FittedModel) -> bool:
    """Whether the reference's history gives the forecast's errors, shocks and jump-off.

    Where only the ratio has a period index, that index holds the moves of both populations. The
    reference's past errors and last residuals would count them again.
    """
    own, *theirs = (checks.has_period_effect(x) for x in with_references(fit))
    return (any(theirs) or not own) and any(map(has_forecast, reference_fits(fit)))


def history_rows(fit: FittedModel, table: ColumnTable) -> tuple[FittedModel, ColumnTable]:
    """The last followed reference that has its data, or the fit, and some rows by its names.

    A combination's fits have one history. With a reference by group, the fit keeps its own.
    """
    shares = fitted_shares(fit.setup.reference) if follows_reference(fit) else []
    for share in shares:
        source = share.reference
        if len(share.rows(table)) == len(table) and source.fit.setup.stored_frame is not None:
            return history_rows(source.fit, source.own_table(table))
    return fit, table


class NearestProfiles(NamedTuple):
    """For each of some rows, the most similar profile of a grid, and whether that holds the row."""

    profiles: Ints
    holds: Mask


def nearest_profiles(grid: PredictionGrid, table: ColumnTable) -> NearestProfiles:
    """Match rows, which have the reference's names, with the profiles of the reference's grid.

    Each column in turn narrows the choice: the groups, the age, and then the duration. A group that
    the grid lacks narrows nothing. An age or a duration takes the last one that is not above it.
    """
    groups = [name for name in grid.profiles.columns if name not in grid.axes]
    names = [*groups, *grid.axes]
    if not names:
        return NearestProfiles(np.zeros(len(table), dtype=np.intp), np.ones(len(table), dtype=bool))

    def values(rows: ColumnTable, name: str) -> np.ndarray:
        column = rows.columns[name]
        if name in grid.axes:
            return bounds(column, name)[0]
        return np.array([plain(x) for x in column], dtype=object)

    theirs = {name: values(grid.profiles, name) for name in names}
    age_ends = bounds(grid.profiles.columns[grid.age], grid.age)[1] if grid.age else np.zeros(0)

    def nearest(row: tuple[Any, ...]) -> tuple[int, bool]:
        chosen, holds = np.arange(len(grid.profiles)), True
        for name, value in zip(names, row, strict=True):
            known, wanted = theirs[name][chosen], value
            if name in grid.axes:
                wanted = known[known <= value].max(initial=known.min())
            same = known == wanted
            chosen = chosen[same] if same.any() else chosen
            if name == grid.age:
                holds &= wanted == value or wanted < value < age_ends[chosen[0]]
            holds &= same.any()
        return chosen[0], holds

    rows = list(zip(*(values(table, name) for name in names), strict=True))
    found = {row: nearest(row) for row in set(rows)}
    profiles = np.array([found[row][0] for row in rows], dtype=np.intp)
    return NearestProfiles(profiles, np.array([found[row][1] for row in rows], dtype=bool))


def parameter_errors(fit: FittedModel) -> Distribution:
    """The errors of a fit that is not forecast, in the columns of `_uncertainty.sources`."""
    root = fit.covariance.without(fit.unknown).root()
    errors = Distribution(np.zeros(root.size), [ErrorSource(root, is_sampling=True)])
    if uncertain_shares(fit):
        moved, theirs = Distribution(np.zeros(root.size)), Distribution(np.zeros(0))
        for share in uncertain_shares(fit):
            theirs.append(parameter_errors(share.reference.fit))
        moved.append(theirs, sparse.csr_array(response(fit)))
        errors.append(moved)
    return errors
