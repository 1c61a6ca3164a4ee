"""Period and cohort effects as time series on regular grids that reach into the future."""

import copy
import math
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
from scipy import sparse

from glmmort._data.age_groups import spacing
from glmmort._data.labels import tidy
from glmmort._engine.design import Design
from glmmort._fit.estimate import Estimate
from glmmort._fit.grid_rows import SAME_YEAR
from glmmort._formula.evaluator import FactorEvaluator
from glmmort._formula.grid import PredictionGrid
from glmmort._formula.predictor import BilinearSpec, Effect, Predictor, TermSpec
from glmmort._formula.variables import UNSEEN, Variable, flatten
from glmmort._utils.arrays import Floats, Ints

# A date is on a grid if it is within this share of a step of a point, as a month in decimals is.
_ON_GRID = 0.01


@dataclass(eq=False)
class TimeGrid(Variable):
    """A period or a cohort whose levels are evenly spaced dates, ``step`` apart."""

    step: float = 1.0

    def locate(self, evaluator: FactorEvaluator) -> Ints:
        dates = evaluator.bounds(self.code)[0]
        return self.place(dates - evaluator.bounds(self.other)[0] if self.other else dates)

    def place(self, dates: Floats) -> Ints:
        """The level of each date, or `UNSEEN` if it is not on the grid."""
        exact = (dates - self.levels[0]) / self.step
        places = np.round(np.nan_to_num(exact, nan=-1)).astype(np.intp)
        on_grid = (np.abs(exact - places) < _ON_GRID) & (places >= 0) & (places < len(self.levels))
        return np.where(on_grid, places, UNSEEN)


class TimeIndex:
    """An effect of time, as one series for each combination of its other variables.

    The values of all indices, past and future, form one vector, of which this one has ``span``.

    Attributes
    ----------
    term
        The number of the term that the ``effect`` belongs to.
    future
        Which of the ``times`` come after the fitted ones.
    penalties
        For a random effect, the name of each series' penalty.
    """

    def __init__(self, term: int, effect: Effect, time: TimeGrid, start: int, repeats: int) -> None:
        self.term, self.effect, self.time, self.role = term, effect, time, time.role
        self._others = [x for x in effect.variables if not x.role]
        places = [at for x, at in zip(effect.variables, effect.places, strict=True) if not x.role]
        self._group = flatten(self._others, places, len(effect.cells))
        # A combination with no parameters is a baseline, which stays at zero and has no series.
        self._groups = np.unique(self._group if effect.free is None else self._group[effect.free])
        dates = np.asarray(effect.variables[effect.timed or 0].times)
        self._place = time.place(dates[effect.places[effect.timed or 0]])
        self.times = pd.Index(tidy(time.levels), name=time.title)
        self.future = self.times > dates.max() + SAME_YEAR
        self.span = slice(start, start + len(self._groups) * len(self.times))
        labels = [",".join(x) for x in product(*(other.names for other in self._others))]
        names = [f"{effect.name}[{labels[i]}]" if labels[i] else effect.name for i in self._groups]
        self.penalties: list[str] = []
        self.names = [f"{name} ({repeats + 1})" if repeats else name for name in names]

    def series(self, values: Floats) -> Floats:
        """The index's own part of the vector on the last axis, as series by times."""
        return values[..., self.span].reshape(*values.shape[:-1], len(self.names), -1)

    def fitted(self, estimate: Estimate) -> Floats:
        """The estimates, series down and times across, and NaN where there is none."""
        params = estimate.params.copy()
        params[estimate.unusable()] = np.nan
        # A year in which a group has no rows is a gap. A product that is zero throughout is not.
        if not np.isin(self.effect.positions, estimate.applied.uninformed).all():
            params[estimate.applied.uninformed] = np.nan
        values = self.effect.levels().table(params)
        values[estimate.zero_levels.empty.get(self.term, [])] = np.nan
        in_series = np.isin(self._group, self._groups)
        series = np.searchsorted(self._groups, self._group[in_series])
        table = np.full((len(self.names), len(self.times)), np.nan)
        table[series, self._place[in_series]] = values[in_series]
        return table

    def coding(self, size: int) -> sparse.csr_array:
        """The matrix that takes ``size`` parameters to the series' values at their fitted times."""
        levels = np.flatnonzero(np.isin(self._group, self._groups))
        series = np.searchsorted(self._groups, self._group[levels])
        places = series * len(self.times) + self._place[levels]
        shape = len(self.names) * len(self.times), len(self._group)
        placement = sparse.csr_array((np.ones(len(levels)), (places, levels)), shape)
        return placement @ Design([], 0, size).coding(self.effect.levels())

    def moved(self, by: int, prefix: str) -> "TimeIndex":
        """The index as part of a longer vector, in which its own comes ``by`` places later."""
        index = copy.copy(self)
        index.span = slice(self.span.start + by, self.span.stop + by)
        index.names = [prefix + name for name in self.names]
        return index

    def extended_effect(self, fitted_size: int) -> Effect:
        """The effect at all ``times``, when the vector of indices follows the fitted parameters."""
        variables, count = [*self._others, self.time], len(self.times)
        cells = np.arange(math.prod(len(variable.levels) for variable in variables))
        free = (self._groups[:, None] * count + np.arange(count)).ravel()
        positions = fitted_size + np.arange(self.span.start, self.span.stop)
        return Effect(self.effect.name, variables, cells, positions, free)


def time_indices(predictor: Predictor, grid: PredictionGrid, future: Floats) -> list[TimeIndex]:
    """An index for each effect of time, reaching to the last year or to its youngest cohort."""
    indices: list[TimeIndex] = []
    for number, term in enumerate(predictor.terms):
        _check_linear_in_time(term)
        for effect in term.effects:
            if effect.timed is None:
                continue
            time = _time_grid(effect.variables[effect.timed], grid, future[-1])
            repeats = sum(other.effect.name == effect.name for other in indices)
            index = TimeIndex(number, effect, time, vector_size(indices), repeats)
            index.penalties = [x.name for x in term.penalties if x.positions[0] in effect.positions]
            # A random effect's own variable comes first, and those after it each have a variance.
            if index.penalties and effect.timed > 0:
                raise ValueError(
                    f"{effect.name} has its own variance at each time, so it cannot be forecast. "
                    "Make the time random, as in random(year):group."
                )
            indices.append(index)
    return indices


def vector_size(indices: list[TimeIndex]) -> int:
    """The number of values that some indices have, past and future."""
    return indices[-1].span.stop if indices else 0


def _check_linear_in_time(term: TermSpec) -> None:
    in_two_times = any(sum(bool(x.role) for x in effect.variables) > 1 for effect in term.effects)
    loadings = term.loadings if isinstance(term, BilinearSpec) else []
    if in_two_times or any(loading.timed is not None for loading in loadings):
        raise ValueError(
            f"{term.effects[0].name} multiplies two effects of time, so it cannot be forecast."
        )


def _time_grid(time: Variable, grid: PredictionGrid, last_year: float) -> TimeGrid:
    """Evenly spaced dates, from the first that was fitted to the last that the forecast needs."""
    known = np.sort(np.asarray(time.times))
    if time.role == "cohort":
        youngest_age = grid.values(grid.age).min() if grid.age else 0
        source, step, end = time, spacing(known), max(known[-1], last_year - youngest_age)
    else:
        source, step, end = Variable("axis", grid.period), spacing(grid.periods), last_year
    dates = known[0] + step * np.arange(round((end - known[0]) / step) + 1)
    return TimeGrid(source.kind, source.code, source.other, {}, list(dates), time.role, dates, step)
