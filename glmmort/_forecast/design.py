"""The second step of a forecast: predict rates from the extended indices."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from glmmort._data.age_groups import spacing
from glmmort._data.columns import as_frame
from glmmort._data.labels import tidy
from glmmort._data.table import ColumnTable
from glmmort._engine.design import Design
from glmmort._engine.zero_deaths import ZeroDeathLevels
from glmmort._fit.estimate import AppliedConstraints, Estimate
from glmmort._fit.fitted_model import FittedModel
from glmmort._fit.linear_predictor import linear_predictor, warn_of_row_dependence
from glmmort._forecast.index_forecast import ForecastOptions, IndexForecast
from glmmort._forecast.time_index import time_indices
from glmmort._formula.grid import PredictionGrid
from glmmort._formula.predictor import Predictor, RowDesign
from glmmort._formula.setup import ModelSetup
from glmmort._utils.arrays import Floats, Ints, Mask
from glmmort._utils.messages import check_memory, listing, show, warn, whole_number


class Observations(NamedTuple):
    """Rows of the data, their profiles in a prediction grid, and their weighted counts."""

    table: ColumnTable
    profiles: Ints
    deaths: Floats
    exposure: Floats
    weights: Floats


def observations(setup: ModelSetup, grid: PredictionGrid, years: Floats) -> Observations:
    """The usable rows of some years. Clipped cohorts count: they were observed, if not fitted."""
    table, roles = setup.frame.table, setup.spec.roles
    table = table.take(np.isin(grid.years(table), years))
    deaths, exposure, weights = (
        np.ones(len(table)) if x is None else table.numbers(setup.environment.evaluate(x, table), x)
        for x in (setup.spec.response, roles.get("exposure"), roles.get("weights"))
    )
    profiles, deaths, exposure = grid.match(table), deaths * weights, exposure * weights
    usable = (profiles >= 0) & (deaths >= 0) & (exposure > 0)
    columns = (x[usable] for x in (profiles, deaths, exposure, weights))
    return Observations(table.take(usable), *columns)


class IndexPaths(NamedTuple):
    """An estimate, the expected values of its indices, and some paths of them (down)."""

    estimate: Estimate
    mean: Floats
    paths: Floats


class ForecastDesign:
    """A fit's predictor with its time effects extended over the ``future`` years.

    The extended predictor's parameters are the fitted ones and then the values of all ``indices``.
    ``years`` holds every year, fitted or future, for which it can give rates.
    """

    def __init__(self, fit: FittedModel, steps: int, options: ForecastOptions, data: Any) -> None:
        self.fit, self.options, self.grid = fit, options, fit.setup.grid
        fitted, past = fit.setup.predictor, self.grid.periods
        check_memory(whole_number("steps", steps, 1) ** 2, "Use fewer steps.")
        if not any(effect.timed is not None for effect in fitted.effects):
            raise ValueError(
                "The model has no period or cohort index to forecast. If the year enters it as a "
                "number, pass later years to predict(). If its year column has another name, give "
                "that as period=."
            )
        if not self.grid.period:
            raise ValueError("A forecast needs the year as a column of the data, named by period=.")
        self.future = past[-1] + spacing(past) * np.arange(1, steps + 1)
        self.years = self.future if self.grid.varying else np.append(past, self.future)
        self.indices = time_indices(fitted, self.grid, self.future)
        series = sum(len(index.names) for index in self.indices)
        check_memory(self.indices[-1].span.stop * series * int(steps), "Use fewer steps.")
        longer = {x.effect: x.extended_effect(len(fitted.names)) for x in self.indices}
        terms = [replace(t, effects=[longer.get(x, x) for x in t.effects]) for t in fitted.terms]
        names = [name for index in self.indices for name in index.names for _ in index.times]
        self._predictor = Predictor(terms, fitted.names + names)
        self.covariates = self._future_covariates(data)
        self._last_year = self._observed_jump_off() if options.jump_off == "observed" else None
        self._warn_of_fit()

    def extend(self, estimate: Estimate) -> IndexForecast:
        """Forecast the indices of the fit's estimate, or of a bootstrap replicate."""
        defaults = self.fit.estimator.index_models(estimate)
        return IndexForecast(self.indices, estimate, self.options, defaults)

    def check_paths(self, count: int) -> None:
        check_memory(count * self.indices[-1].span.stop, "Use a smaller n, or fewer steps.")

    def predict(
        self, batches: list[IndexPaths], profiles: Ints, years: Floats
    ) -> Iterator[tuple[Floats, sparse.csr_array]]:
        """For each batch, the predictor of some grid rows at the indices' means, and its slopes.

        The predictor is linear in the indices, so these give it on every path.
        """
        table = self.grid.rows(profiles, years, self.covariates)
        for name in self.grid.varying:
            if (absent := table.columns[name].isna()).any() and self.covariates is not None:
                keys = self.covariates.columns.drop(self.grid.varying)
                where = ", ".join(f"{x} {show(table.columns[x][absent.idxmax()])}" for x in keys)
                raise ValueError(f"data has no {name!r} for {where}. Give it for every row.")
        rows, offset = self._rows(table)
        for estimate, mean, _ in batches:
            extended = self._extended(estimate, mean)
            eta = linear_predictor(rows, extended)[0] + offset
            eta += self._jump_off(extended)[profiles] * (years > self.grid.periods[-1])
            yield eta, _index_slopes(rows.design, extended.params, len(mean), np.isfinite(eta))

    def _rows(self, table: ColumnTable) -> tuple[RowDesign, Floats | float]:
        return self._predictor.apply(self.fit.setup.evaluator(table)), self.fit.setup.offset(table)

    def _extended(self, estimate: Estimate, values: Floats) -> Estimate:
        """The estimate of the extended predictor, whose indices have these values."""
        loadings = {at for effect in self._predictor.loadings for at in effect.positions}
        unknown = estimate.unusable() + [at for at in estimate.applied.pinned if at in loadings]
        unknown += (len(estimate.params) + np.flatnonzero(np.isnan(values))).tolist()
        # A year or cohort with no deaths has an interpolated index, and no rate of zero.
        timed = {index.term for index in self.indices}
        empty = {term: x for term, x in estimate.zero_levels.empty.items() if term not in timed}
        params = np.append(estimate.params, np.nan_to_num(values))
        applied = AppliedConstraints(np.zeros((0, 0)), np.zeros((0, 0)), uninformed=unknown)
        return replace(estimate, params=params, applied=applied, zero_levels=ZeroDeathLevels(empty))

    def _jump_off(self, extended: Estimate) -> Floats:
        """For each profile, the observed less the fitted predictor of the last year, if wanted."""
        count, link = len(self.grid.profiles), self.fit.family.link
        if self._last_year is None:
            return np.zeros(count)
        rows, offset, (_, profiles, deaths, exposure, _) = self._last_year
        expected = exposure * link.inverse(linear_predictor(rows, extended)[0] + offset)
        observed, fitted, lives = (
            np.bincount(profiles, x, count) for x in (deaths, expected, exposure)
        )
        with np.errstate(all="ignore"):
            shift = link(observed / lives) - link(fitted / lives)
        return np.where(np.isfinite(shift), shift, 0.0)

    def _observed_jump_off(self) -> tuple[RowDesign, Floats | float, Observations]:
        grid, year = self.grid, self.grid.periods[-1]
        observed = observations(self.fit.setup, grid, np.array([year]))
        lacking = np.bincount(observed.profiles, observed.deaths, len(grid.profiles)) == 0
        if lacking.any():
            warn(
                f"There are no deaths in {show(year)} at {', '.join(grid.profiles.columns)} "
                f"{listing(grid.index[lacking])}. These jump off from their fitted rates."
            )
        return *self._rows(observed.table), observed

    def _warn_of_fit(self) -> None:
        warn_of_row_dependence(self.fit.setup)
        applied = self.fit.estimate.applied
        aliased = applied.pinned + applied.confounded
        if names := [
            x.effect.name for x in self.indices if np.isin(x.effect.positions, aliased).any()
        ]:
            warn(
                f"{listing(names)} is not fully identified, so the forecast depends on an "
                "arbitrary choice. Remove the aliased term first."
            )
        if not self.fit.estimate.converged:
            warn("The fit did not converge, so its forecast is not to be relied on.")

    def _future_covariates(self, data: Any) -> pd.DataFrame | None:
        """The user's values of the columns that change with time."""
        grid = self.grid
        if not grid.varying:
            if data is not None:
                raise ValueError(
                    "data is for covariates that change with time, and this model has none."
                )
            return None
        remedy = (
            f"{listing(grid.varying)} changes with time, so a forecast needs its future: pass "
            f"data= with that column and {grid.period!r} for every forecast year."
        )
        if data is None:
            raise ValueError(remedy)
        frame = as_frame(data)
        keys = [grid.period, *(name for name in grid.profiles.columns if name in frame)]
        table = ColumnTable.from_frame(frame, [*keys, *grid.varying], remedy)
        supplied = table.frame().assign(**{grid.period: tidy(grid.years(table))}).drop_duplicates()
        if supplied.duplicated(keys).any():
            raise ValueError(
                f"data gives {listing(grid.varying)} more than once for some {listing(keys)}."
            )
        return supplied.reset_index(drop=True)


def _index_slopes(design: Design, params: Floats, count: int, rows: Mask) -> sparse.csr_array:
    """The Jacobian's last ``count`` columns in some rows, built without its other columns."""
    first = design.size - count
    blocks = [x for x in design.blocks(params) if (x.levels.positions[:1] >= first).any()]
    columns = np.column_stack([x.levels.slots[x.levels.index.codes] for x in blocks]) - first
    values = np.column_stack([x.weigh(rows * 1.0) for x in blocks]) * (columns >= 0)
    pointers = np.arange(0, values.size + 1, len(blocks))
    slopes = sparse.csr_array(
        (values.ravel(), columns.clip(0).ravel(), pointers), (len(rows), count)
    )
    slopes.eliminate_zeros()
    return slopes
