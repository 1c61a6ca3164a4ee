"""Another fit's rates as the offset of a model."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glmmort._data.age_groups import AgeGroups, spacing
from glmmort._data.labels import bounds, tidy
from glmmort._data.table import ColumnTable
from glmmort._engine.leverage import mean_variance, row_variances
from glmmort._engine.links import LINKS
from glmmort._fit.fitted_model import FittedModel
from glmmort._fit.linear_predictor import linear_predictor, row_predictor
from glmmort._formula.reference import Reference, TableReference, reference_column, reference_name
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import collect_warnings, issue

# Periods are laid out for this many years after the fit's last, which is beyond any forecast.
_LONGEST_FORECAST = 1000


class StatedForecast(NamedTuple):
    """The forecast that a user gave as the reference.

    Attributes
    ----------
    predictors
        Its central path in the years that its fit lacks, by the fit's own names and link.
    options
        Those of its arguments that settle that path.
    """

    predictors: TableReference
    options: dict[str, Any]


@dataclass(eq=False)
class FittedReference:
    """The predictions of ``fit``.

    Attributes
    ----------
    names
        For each column that the fit reads, its name in the model that has this reference.
    link
        The name of that model's link.
    forecast
        What gives the rates of later years, which are taken as known in that model's own.
    """

    fit: FittedModel
    names: dict[str, str]
    link: str
    forecast: StatedForecast | None = None

    @property
    def inputs(self) -> list[str]:
        return list(self.names.values())

    def values(self, name: str) -> Floats:
        own = next(x for x in self.names if self.names[x] == name)
        if own == self.fit.setup.grid.period:
            later = np.zeros(0) if self.forecast is None else self.forecast.predictors.values(own)
            return np.union1d(self.fit.setup.years, later)
        column = self.fit.setup.grid.profiles.columns.get(own)
        fitted = np.zeros(0) if column is None else np.unique(bounds(column, own)[0])
        if own not in self._edges:
            return fitted
        theirs = self._its_reference.values(own)
        return np.append(fitted, theirs[theirs > self._edges[own]])

    def age_groups(self, name: str) -> AgeGroups | None:
        """The fit's own, and then the later ones of any reference that it follows itself."""
        age = self.fit.setup.grid.age
        if self.names.get(age) != name:
            return None
        own = self.fit.setup.fitted_ages
        theirs = self.fit.setup.reference_ages if age in self._edges else None
        if theirs is None or theirs.lower[-1] < own.upper[-1]:
            return own
        later = theirs[theirs.lower >= own.upper[-1]]
        lower, width = np.append(own.lower, later.lower), np.append(own.width, later.width)
        return AgeGroups(lower, width, later.is_open)

    @cached_property
    def _edges(self) -> dict[str, float]:
        """The fit's last age and duration, if it follows a reference of its own after them."""
        grid = self.fit.setup.grid
        if self.fit.setup.reference is None or self.forecast is not None:
            return {}
        names = [name for name in grid.axes if name in self._its_reference.inputs]
        if grid.age in names and self.fit.setup.fitted_ages.is_open:
            names.remove(grid.age)
        return {name: float(grid.values(name).max()) for name in names}

    @property
    def _its_reference(self) -> Reference:
        assert self.fit.setup.reference is not None
        return self.fit.setup.reference

    @cached_property
    def bands(self) -> dict[str, AgeGroups]:
        """By the fit's own names, its ages and periods, if their rates hold throughout them.

        A law has a rate at every age, and a trend in the year has one in every year.
        """
        setup, grid, bands = self.fit.setup, self.fit.setup.grid, {}
        ages = setup.fitted_ages if grid.age else None
        if ages is not None and setup.baseline is None:
            are_groups = not (ages.lower % 1).any() and (ages.is_open or ages.width.max() > 1)
            if are_groups:
                bands[grid.age] = ages
        has_index = any(effect.timed is not None for effect in setup.predictor.effects)
        if has_index and len(grid.periods) > 1 and spacing(grid.periods) > 1:
            step = spacing(grid.periods)
            starts = np.arange(grid.periods[0], grid.periods[-1] + _LONGEST_FORECAST, step)
            bands[grid.period] = AgeGroups(starts, np.full(len(starts), step))
        return bands

    def in_bands(self, own: str, column: pd.Series) -> pd.Series:
        """A column of ages or years, with the fit's label for the band that holds each."""
        values = bounds(column, own)[0]
        starts = self.bands[own].start_of(values)
        if np.array_equal(starts, values, equal_nan=True):
            return column
        return self.fit.setup.grid.labels(own, starts)

    def own_table(self, table: ColumnTable) -> ColumnTable:
        """Some rows as the fit reads them: by its own names, and in its own bands."""
        columns = {own: reference_column(table, name) for own, name in self.names.items()}
        for own, name in self.names.items():
            if reference_name(name) in table.columns:
                columns[own] = self.fit.setup.grid.labels(own, bounds(columns[own], own)[0])
        columns |= {own: self.in_bands(own, columns[own]) for own in self.bands}
        for own, last in self._edges.items():
            values = bounds(columns[own], own)[0]
            if (values > last).any():  # The fit's terms stay at the edge, as in its own tables.
                columns[reference_name(own)] = pd.Series(tidy(values))
                columns[own] = self.fit.setup.grid.labels(own, np.minimum(values, last))
        return ColumnTable(columns, table.index)

    def offset(self, table: ColumnTable) -> Floats:
        table = self.own_table(table)
        if self.forecast is None:
            return self.convert(self._predictor(table))[0]
        eta = self.forecast.predictors.offset(table)
        is_fitted = np.isin(self.fit.setup.grid.years(table), self.fit.setup.years)
        if is_fitted.any():
            eta[is_fitted] = self._predictor(table.take(is_fitted))
        return self.convert(eta)[0]

    def extrapolates(self, table: ColumnTable) -> bool:
        """Whether a trend is continued to rows of later years than the fit's."""
        grid = self.fit.setup.grid
        if not grid.period or self.forecast is not None:
            return False
        return bool((grid.years(self.own_table(table)) > grid.periods[-1]).any())

    def variances(self, table: ColumnTable) -> Floats:
        if self._has_no_variances:
            return np.zeros(len(table))
        design = row_predictor(self.fit, self.own_table(table))[0]
        return row_variances(design, self.fit.estimate.params, self.fit.covariance)

    def mean_variance(self, table: ColumnTable, shares: Floats) -> float:
        if self._has_no_variances:
            return 0.0
        design = row_predictor(self.fit, self.own_table(table))[0]
        return mean_variance(design, self.fit.estimate.params, self.fit.covariance, shares)

    @property
    def _has_no_variances(self) -> bool:
        return self.fit.setup.baseline is not None or self.forecast is not None

    def _predictor(self, own_table: ColumnTable) -> Floats:
        setup = self.fit.setup
        with collect_warnings("In the reference: ") as caught:
            rows = setup.apply(setup.evaluator(own_table))
            eta = linear_predictor(rows, self.fit.estimate)[0] + setup.offset(own_table)
            issue(rows.cautions)
        issue(caught)
        return eta

    def convert(self, eta: Floats) -> tuple[Floats, Floats]:
        """The fit's predictor as the other model's, and the slope of one by the other.

        A central rate m and a probability q are related by q = m / (1 + m / 2).
        """
        theirs, ours = self.fit.family.link, LINKS[self.link]
        with np.errstate(all="ignore"):
            slope = np.ones(len(eta))
            if theirs.name != ours.name:
                rate = theirs.inverse(eta)
                # It is 1 from m to q, -1 from q to m, and 0 between two links for q.
                direction = int(theirs.name == "log") - int(ours.name == "log")
                divisor = 1 + direction * rate / 2
                eta = ours(rate / divisor)
                slope = theirs.slope(rate) / divisor**2 / ours.slope(rate / divisor)
            return np.where(np.isfinite(eta), eta, np.nan), slope
