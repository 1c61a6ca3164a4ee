"""The whole effect of a variable: the ratio of the rates predicted at two of its values."""

from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.group_labels import find_level
from glmmort._data.labels import parse_label, tidy
from glmmort._data.table import ColumnTable, first_rows
from glmmort._fit.fitted_model import FittedModel
from glmmort._fit.grid_rows import GridRows
from glmmort._fit.partial_fit import without_terms
from glmmort._quantities.curves import spread_rows
from glmmort._quantities.group_rates import (
    baseline_level,
    check_read,
    groups_of,
    mean_rates,
    other_columns,
)
from glmmort._quantities.ratio_tables import LogRatios
from glmmort._uncertainty.estimability import arbitrary
from glmmort._utils.messages import listing

# A number with many more distinct values than this is taken at this many, evenly spread.
_MOST_VALUES = 200


def variable_ratios(fit: FittedModel, name: str, base: Any, by: list[str]) -> LogRatios:
    """By the cells of ``by`` and then by level.

    If the ratio also depends on other columns, it is that of the mean rates of the cell's exposure.
    """
    check_read(fit, "by", by)
    if name in by:
        raise ValueError(f"by names {name!r}, whose own levels are the ones compared.")
    averaged = [x for x in _modifiers(fit, name) if x not in by]
    rows = _source_rows(fit, needs_exposure=bool(averaged))
    cells = groups_of(fit, rows, by)
    levels, labels, base_place = _levels(fit, rows, name, base)

    if averaged:
        distinct = groups_of(fit, rows, other_columns(fit, [name]))
        exposure = np.bincount(distinct.codes, fit.likelihood.copies * fit.likelihood.exposure)
        of_cell = cells.codes[first_rows(distinct.codes)]
        rates = mean_rates(fit, distinct.rows, levels, exposure, of_cell).rates
    else:  # Any one row of a cell will do, and the other terms cancel.
        count = len(cells.rows)
        own = _reading_terms_alone(fit, name)
        rates = mean_rates(own, cells.rows, levels, np.ones(count), np.arange(count)).rates

    cell, level = np.indices((len(cells.rows), len(levels))).reshape(2, -1)
    with np.errstate(divide="ignore", invalid="ignore"):
        logs: Any = np.log(rates)
        ratios = logs[level * len(cells.rows) + cell] - logs[base_place * len(cells.rows) + cell]
    keys = cells.keys.iloc[cell].reset_index(drop=True)
    keys[name] = labels[level]
    notes = ["of probabilities"] if fit.family.name == "binomial" else []
    notes += [f"averaged over {listing(averaged)}"] if averaged else []
    heading = ", ".join(notes) or None
    if not averaged:
        ratios = ratios.without(arbitrary(fit, ratios.gradient))
    return LogRatios(ratios, keys.set_index([*by, name]).index, heading)


def term_columns(fit: FittedModel) -> dict[str, set[str]]:
    """The columns that each of the model's effects reads. A product's sides read those of both."""
    setup, predictor = fit.setup, fit.setup.predictor
    reads = {name: set(setup.columns_in(predictor.codes([name]))) for name in predictor.blocks}
    for product in predictor.products:
        for side in (product.loading, product.indices):
            reads[side.name] = set(product.term.columns(setup))
    return reads


def offset_columns(fit: FittedModel) -> set[str]:
    """The columns that the formula's offsets and the reference read."""
    setup = fit.setup
    reference_inputs = setup.reference.inputs if setup.reference else []
    return set(setup.columns_in(setup.spec.offsets + reference_inputs))


def _is_multiplicative(fit: FittedModel) -> bool:
    return fit.family.link.name == "log" and fit.setup.baseline is None


def _modifiers(fit: FittedModel, name: str) -> list[str]:
    """The other columns on which the effect of one depends."""
    if not _is_multiplicative(fit):
        return other_columns(fit, [name])
    together = [x for x in [*term_columns(fit).values(), offset_columns(fit)] if name in x]
    return [x for x in other_columns(fit, [name]) if any(x in columns for columns in together)]


def _reading_terms_alone(fit: FittedModel, name: str) -> FittedModel:
    """The fit without the terms that cancel, any of which may have a level with a rate of zero."""
    if not _is_multiplicative(fit):
        return fit
    return without_terms(fit, [x for x, read in term_columns(fit).items() if name not in read])


def _source_rows(fit: FittedModel, needs_exposure: bool) -> ColumnTable:
    """The fitted rows, or once they are removed, the prediction grid if that will do."""
    setup, grid = fit.setup, fit.setup.grid
    if setup.stored_frame is not None or needs_exposure or grid.varying:
        return setup.frame.rows()
    crossed = GridRows.crossed(np.arange(len(grid.profiles)), grid.periods)
    return grid.rows(crossed.profiles, crossed.years)


def _levels(
    fit: FittedModel, rows: ColumnTable, name: str, base: Any
) -> tuple[ColumnTable, pd.Index, int]:
    """The values to compare, as the data has them and as labels, and the place of the base."""
    found = groups_of(fit, rows, [name])
    values, labels = found.rows.columns[name], found.index
    is_number = values.dtype.kind in "iuf"
    if is_number:
        shown = spread_rows(values.to_numpy(float), _MOST_VALUES)
        values, labels = values.iloc[shown], labels[shown]
    if base is None:
        place = max(find_level(labels, baseline_level(fit, name)), 0)
    else:
        place = find_level(labels, base)
    if place < 0:
        parsed = parse_label(base)
        if not is_number or parsed is None:
            raise ValueError(f"{name} has no level {base!r}; it has {listing(labels, 8)}.")
        values = pd.Series(tidy(np.union1d(values, parsed[:1])))
        labels = pd.Index(values, name=name)
        place = find_level(labels, parsed[0])
    table = ColumnTable({name: values.reset_index(drop=True)}, pd.RangeIndex(len(values)))
    return table, labels, place
