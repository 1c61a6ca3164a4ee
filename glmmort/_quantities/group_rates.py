"""The mean rate that a population would have if all of it were in one group, and then in another.

Standardised rates are such means, and rate ratios are ratios of them.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from glmmort._data.labels import bounds, tidy
from glmmort._data.table import ColumnTable, combine, first_rows
from glmmort._fit.fitted_model import FittedModel
from glmmort._formula.evaluator import is_axis
from glmmort._formula.predictor import TermKind
from glmmort._uncertainty.delta import predicted_rates
from glmmort._uncertainty.linearised import Linearised
from glmmort._uncertainty.new_levels import LevelNumbers
from glmmort._utils.arrays import Floats, Ints, row_blocks
from glmmort._utils.messages import (
    IdentificationWarning,
    check_memory,
    collect_warnings,
    issue,
    listing,
)

# Groups are predicted together until they have about this many rows.
_ROWS_AT_ONCE = 100_000


class RowGroups(NamedTuple):
    """The distinct values of some columns, in order.

    ``rows`` has a row of the data for each, ``keys`` its labels, and ``codes`` each row's group.
    """

    rows: ColumnTable
    keys: pd.DataFrame
    codes: Ints

    @property
    def index(self) -> pd.Index:
        names = list(self.keys)
        return self.keys.set_index(names).index if names else pd.Index(["all"])


class MeanRates(NamedTuple):
    """The means by group and then by cell, and the share of each that has a rate of zero."""

    rates: Linearised
    without_deaths: Floats


def groups_of(fit: FittedModel, rows: ColumnTable, names: list[str]) -> RowGroups:
    keys = {name: key_column(fit, rows, name) for name in names}
    codes = combine(keys.values(), len(rows), sort=True)
    first = first_rows(codes)
    labels = pd.DataFrame(keys, pd.RangeIndex(len(rows))).iloc[first].reset_index(drop=True)
    return RowGroups(rows.take(first), labels, codes)


def key_column(fit: FittedModel, table: ColumnTable, name: str) -> pd.Series:
    """A column, with ages, years and durations as their lower bounds."""
    if name in time_scales(fit) and is_axis(fit.setup.evaluator(table), name):
        return pd.Series(tidy(bounds(table.columns[name], name)[0]))
    return table.columns[name]


def time_scales(fit: FittedModel) -> list[str]:
    """The names of the age, the year and the duration, if the fit has them."""
    roles = fit.setup.spec.roles
    return [roles[role] for role in ("age", "period", "duration") if role in roles]


def check_read(fit: FittedModel, argument: str, names: list[str]) -> None:
    """Raise unless the model's rates go by the columns that an argument names."""
    strays = [name for name in names if name not in fit.setup.inputs]
    if strays:
        raise ValueError(
            f"{argument} names {strays[0]!r}, but the model's rates go by "
            f"{listing(fit.setup.inputs, 12)}. Put it in the formula."
        )


def other_columns(fit: FittedModel, names: list[str]) -> list[str]:
    """The columns that the rates go by, besides these."""
    roles = fit.setup.spec.roles
    offset = [roles["offset"]] if "offset" in roles else []
    return [name for name in dict.fromkeys(fit.setup.inputs + offset) if name not in names]


def baseline_level(fit: FittedModel, name: str) -> Any:
    """The value of a column that the formula takes as its baseline, or None."""
    for term in fit.setup.predictor.formula_terms(TermKind.CATEGORICAL):
        (effect,) = term.effects
        is_own_factor = len(effect.variables) == 1 and term.columns(fit.setup) == [name]
        if is_own_factor and effect.basis is None and effect.free is not None:
            omitted = np.setdiff1d(np.arange(len(effect.cells)), effect.free)
            if len(omitted):
                return effect.variables[0].levels[effect.places[0][omitted[0]]]
    return None


def mean_rates(
    fit: FittedModel,
    population: ColumnTable,
    groups: ColumnTable,
    shares: Floats,
    cells: Ints | None = None,
) -> MeanRates:
    """The population's mean rate when it is given the columns of each of the ``groups`` in turn.

    ``shares`` has a weight for each row of the population, or for each group and row. With
    ``cells``, each cell of the population has a mean of its own. A rate that the fit does not
    determine makes a mean NaN, of which the caller is to warn.
    """
    size = len(population)
    check_memory(len(groups) * size / 2, f"Group {listing(groups.columns)} first.")
    cells = np.zeros(size, dtype=np.intp) if cells is None else cells
    shares, cell_count = np.broadcast_to(shares, (len(groups), size)), int(cells.max()) + 1
    new_levels: LevelNumbers = {}
    means, without_deaths = [], []
    with collect_warnings() as caught:
        for block in row_blocks(len(groups), max(_ROWS_AT_ONCE // size, 1)):
            group, member = np.indices((block.stop - block.start, size)).reshape(2, -1)
            rows = population.take(member)
            rows.columns |= groups.take(block.start + group).columns
            places = np.arange(len(rows)), group * cell_count + cells[member]
            weights = sparse.csr_array((shares[block].ravel(), places))
            weights.eliminate_zeros()
            rates = predicted_rates(fit, rows, new_levels)
            means.append(rates @ weights)
            without_deaths.append(weights.T @ (rates.values == 0))
    issue(dict.fromkeys(x for x in caught if x.category is not IdentificationWarning))
    return MeanRates(Linearised.concatenate(means), np.concatenate(without_deaths))
