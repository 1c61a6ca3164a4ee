"""The rows whose rates a predicted select factor compares: a cell, and its ultimate duration.

A reference's select period can be longer than the data's. The model's own terms then stay as they
are at the data's last duration, and the reference runs on to its own last one, which is ultimate.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from glmmort._data.labels import tidy
from glmmort._data.table import ColumnTable, combine
from glmmort._engine.design import Design
from glmmort._fit.fitted_model import FittedModel
from glmmort._fit.grid_rows import GridRows, fitted_rows
from glmmort._fit.linear_predictor import linear_predictor
from glmmort._formula.grid import PredictionGrid
from glmmort._lifetables.model_rows import columns_follow_duration
from glmmort._uncertainty.delta import linearised_predictor
from glmmort._uncertainty.draws import ParameterDraws
from glmmort._uncertainty.linearised import Linearised
from glmmort._utils.arrays import Floats, Ints, Mask


@dataclass(frozen=True, eq=False)
class DurationRows:
    """Some rows as the model's own terms read them, and as its reference does."""

    fit: FittedModel
    own: ColumnTable
    of_reference: ColumnTable

    def take(self, places: Ints) -> "DurationRows":
        return DurationRows(self.fit, self.own.take(places), self.of_reference.take(places))

    def predictor(self) -> Linearised:
        """The predictor with its offset, which is NaN where the fit does not determine it."""
        setup = self.fit.setup
        terms = setup.apply(setup.evaluator(self.own))
        values = linear_predictor(terms, self.fit.estimate)[0] + self._offset()
        return linearised_predictor(self.fit, terms.design, values)

    def drawn_predictors(self, draws: ParameterDraws) -> Floats:
        """Draws down and rows across, with the error of a fitted reference."""
        design = self._design()
        reference_errors = draws.reference_errors(design, self.of_reference)
        return draws.predictors(design, self.own) + self._offset() + reference_errors

    def _design(self) -> Design:
        return self.fit.setup.apply(self.fit.setup.evaluator(self.own)).design

    def _offset(self) -> Floats | float:
        setup = self.fit.setup
        own = setup.own_offset(self.own)
        return own if setup.reference is None else own + setup.reference.offset(self.of_reference)


class FactorRows(NamedTuple):
    """Each cell of age, duration and group, in each year.

    Attributes
    ----------
    select, ultimate
        The row itself, and the same lives at the ultimate duration.
    cells, ages, durations
        The number of each row's cell, and its labels.
    no_ultimate
        The rows whose other columns are not known at the ultimate duration.
    """

    select: DurationRows
    ultimate: DurationRows
    cells: Ints
    ages: pd.Series
    durations: pd.Series
    no_ultimate: Mask


def factor_rows(
    fit: FittedModel, grid: PredictionGrid, chosen: Ints, groups: list[str], years: Floats
) -> FactorRows:
    """The ``chosen`` profiles, and their ages and groups at the reference's later durations."""
    ages, durations = (grid.values(name).to_numpy() for name in (grid.age, grid.duration))
    keys = [ages[chosen], *(grid.profiles.columns[name].iloc[chosen] for name in groups)]
    lives = combine(keys, len(chosen))
    longest = chosen[pd.Series(durations[chosen]).groupby(lives).idxmax().to_numpy()]

    later = fit.setup.later_durations(grid)
    added = np.repeat(longest, len(later))
    profiles, ultimate_profiles = np.append(chosen, added), np.append(longest[lives], added)
    cell_durations = np.append(durations[chosen], np.tile(later, len(longest)))

    crossed = GridRows.crossed(np.arange(len(profiles)), years)
    cells = crossed.profiles

    def rows_at(of_cell: Ints, wanted: Floats) -> DurationRows:
        """The profile of each cell, moved to a wanted duration: its own, the last or a later."""
        labelled_by = np.where(wanted < durations.max(), of_cell, durations.argmax())
        labels = grid.profiles.take(labelled_by[cells]).columns[grid.duration]
        rows = GridRows(of_cell[cells], crossed.years, {grid.duration: labels})
        own = fitted_rows(fit.setup, rows)
        if not len(later):
            return DurationRows(fit, own, own)
        unheld = replace(rows, columns={grid.duration: pd.Series(tidy(wanted[cells]))})
        return DurationRows(fit, own, fitted_rows(fit.setup, unheld))

    ultimate_duration = later.max(initial=durations.max())
    stops_short = durations[ultimate_profiles[cells]] < durations.max()
    return FactorRows(
        rows_at(profiles, cell_durations),
        rows_at(ultimate_profiles, np.full(len(profiles), ultimate_duration)),
        cells,
        pd.Series(ages[profiles[cells]], name=grid.age),
        pd.Series(tidy(cell_durations[cells]), name=grid.duration),
        stops_short & columns_follow_duration(fit.setup, grid),
    )
