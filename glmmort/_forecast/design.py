"""The second step of a forecast: predict rates from the extended indices."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from glmmort._data.age_groups import spacing
from glmmort._data.columns import as_frame
from glmmort._data.labels import tidy
from glmmort._data.table import ColumnTable
from glmmort._engine.design import Design
from glmmort._engine.matrix_roots import covariance_root
from glmmort._engine.zero_deaths import ZeroDeathLevels
from glmmort._fit.estimate import AppliedConstraints, Estimate
from glmmort._fit.fitted_model import FittedModel
from glmmort._fit.fitted_reference import FittedReference
from glmmort._fit.grid_rows import GridRows
from glmmort._fit.linear_predictor import linear_predictor, warn_of_row_dependence
from glmmort._fit.sandwich import scale_rows
from glmmort._forecast.distribution import Distribution
from glmmort._forecast.index_forecast import IndexForecast
from glmmort._forecast.observations import Observations, observations
from glmmort._forecast.options import ForecastOptions
from glmmort._forecast.time_index import time_indices
from glmmort._formula.penalised_effects import NO_FORECAST, SmoothEffect
from glmmort._formula.predictor import Predictor, RowDesign
from glmmort._utils.arrays import Floats, Mask
from glmmort._utils.messages import (
    check_memory,
    collect_warnings,
    issue,
    listing,
    show,
    warn,
    whole_number,
)

_REFERENCE = "reference "


class IndexPaths(NamedTuple):
    """An estimate, the expected values of its indices, and some paths of them (down)."""

    estimate: Estimate
    mean: Floats
    paths: Floats


class _Rows(NamedTuple):
    """Some rows under the extended predictor, and under that of any fitted reference."""

    terms: RowDesign
    offset: Floats | float
    reference: "_Rows | None"


class ForecastDesign:
    """A fit's predictor with its time effects extended over the ``future`` years.

    A forecast is a distribution of one vector. It holds the values of the fit's own indices, then
    any errors of its parameters and of an observed jump-off, and then the vector of a fitted
    ``reference``. The predictor is linear in it. ``years`` holds every year, fitted or future, for
    which there are rates. ``resampled`` says that a bootstrap carries the parameters' errors,
    and ``with_errors`` that the vector does so for any fit.
    """

    def __init__(
        self,
        fit: FittedModel,
        steps: int,
        options: ForecastOptions,
        data: Any,
        resampled: bool = False,
        with_errors: bool = False,
    ) -> None:
        self.fit, self.options, self.grid, self.resampled = fit, options, fit.setup.grid, resampled
        fitted, past, source = fit.setup.predictor, self.grid.periods, _timed_reference(fit)
        check_memory(whole_number("steps", steps, 1) ** 2, "Use fewer steps.")
        _check_forecastable(fit)
        _check_trend(fit)
        step = spacing(past if source is None or len(past) > 1 else source.fit.setup.grid.periods)
        self.future = past[-1] + step * np.arange(1, steps + 1)
        self.years = self.future if self.grid.varying else np.append(past, self.future)
        self._own = time_indices(fitted, self.grid, self.future)
        self._count = sum(x.span.stop for x in self._own[-1:])
        series = sum(len(index.names) for index in self._own)
        check_memory(self._count * series * int(steps), "Use fewer steps.")
        longer = {x.effect: x.extended_effect(len(fitted.names)) for x in self._own}
        terms = [replace(t, effects=[longer.get(x, x) for x in t.effects]) for t in fitted.terms]
        names = [name for index in self._own for name in index.names for _ in index.times]
        self._predictor = Predictor(terms, fitted.names + names)
        self.covariates = self._future_covariates(data)
        # With thin data, the errors of the parameters are as large as the shocks.
        thin = fit.is_penalised or fit.setup.reference is not None
        self.has_errors = (thin or with_errors or options.is_full) and not resampled
        self._own_size = self._count + self.has_errors * len(fitted.names)
        self._own_size += (
            self.has_errors * (options.jump_off == "observed") * len(self.grid.profiles)
        )
        self.indices, self.size, self._own_options = list(self._own), self._own_size, options
        self._reference = None if source is None else (source, self._reference_design(source, data))
        self._last_year = self._observed_jump_off() if options.jump_off == "observed" else None
        self._warn_of_fit()

    @property
    def history(self) -> int:
        """The fewest periods that any period index was fitted to."""
        own = self._reference is None or any(x.role == "period" for x in self._own)
        counts = [len(self.grid.periods)] * own
        return min(counts + ([] if self._reference is None else [self._reference[1].history]))

    def extend(self, estimate: Estimate) -> IndexForecast:
        """Forecast the vector for the fit's estimate, or for a bootstrap replicate."""
        defaults = self.fit.estimator.index_models(estimate)
        known = ~self.fit.unknown
        moves = (
            covariance_root(self.fit.covariance.dense() * np.outer(known, known))
            if self.has_errors
            else None
        )
        indices = IndexForecast(
            self._own, estimate, self._own_options, defaults, moves, self.fit.estimate
        )
        if self.has_errors and self._last_year is not None:
            indices.append(Distribution.of_errors(np.diag(self._jump_off_errors())))
        if self._reference is not None:
            theirs = self._reference_forecast
            indices.append(theirs)
            indices.series |= {_REFERENCE + name: x for name, x in theirs.series.items()}
        return indices

    def predict(
        self,
        batches: list[IndexPaths],
        grid_rows: GridRows,
    ) -> Iterator[tuple[Floats, sparse.csr_array]]:
        """For each batch, the predictor of some grid rows at the vector's mean, and its slopes.

        These give the predictor on every path.
        """
        profiles, years = grid_rows.profiles, grid_rows.years
        table = self.grid.rows(profiles, years, self.covariates)
        table.columns |= grid_rows.columns
        for name in self.grid.varying:
            if (absent := table.columns[name].isna()).any() and self.covariates is not None:
                keys = self.covariates.columns.drop(self.grid.varying)
                where = ", ".join(f"{x} {show(table.columns[x][absent.idxmax()])}" for x in keys)
                raise ValueError(f"data has no {name!r} for {where}. Give it for every row.")
        rows, later = self.rows(table), years > self.grid.periods[-1]
        for estimate, mean, _ in batches:
            eta, slopes = self.evaluate(rows, estimate, mean)
            if self._last_year is not None:
                shifts, changes = self._jump_off(estimate, mean)
                eta += shifts[profiles] * later
                slopes = slopes + scale_rows(changes[profiles], later * np.isfinite(eta) * 1.0)
            yield eta, slopes

    def evaluate(
        self, rows: _Rows, estimate: Estimate, mean: Floats
    ) -> tuple[Floats, sparse.csr_array]:
        extended, fitted = self._extended(estimate, mean[: self._count]), len(estimate.params)
        eta = linear_predictor(rows.terms, extended)[0] + rows.offset
        design, live = rows.terms.design, np.isfinite(eta)
        parts = [_index_slopes(design, extended.params, self._count, live)]
        if self.has_errors:
            parts.append(scale_rows(design.jacobian(extended.params)[:, :fitted], live * 1.0))
            parts.append(sparse.csr_array((len(eta), self._own_size - self._count - fitted)))
        if self._reference is not None and rows.reference is not None:
            source, theirs = self._reference
            base, slopes = theirs.evaluate(
                rows.reference, source.fit.estimate, mean[self._own_size :]
            )
            base, factor = source.convert(base)
            eta += base
            parts.append(scale_rows(slopes, np.where(np.isfinite(eta), factor, 0)))
        return eta, parts[0] if len(parts) == 1 else sparse.hstack(parts, format="csr")

    def rows(self, table: ColumnTable) -> _Rows:
        setup = self.fit.setup
        terms = self._predictor.apply(setup.evaluator(table))
        if self._reference is not None:
            source, theirs = self._reference
            return _Rows(terms, setup.own_offset(table), theirs.rows(source.own_table(table)))
        offset = setup.offset(table)
        if setup.reference is not None and self.grid.period in setup.reference.inputs:
            years = self.grid.years(table)
            if (
                len(lacking := np.setdiff1d(years, years[~np.isnan(offset)]))
                and lacking[-1] >= self.future[0]
            ):
                raise ValueError(
                    f"The reference has no rates for {listing(lacking)}. Give a fitted model as "
                    "the reference, or a table that reaches those years."
                )
        return _Rows(terms, offset, None)

    def _reference_design(self, source: FittedReference, data: Any) -> "ForecastDesign":
        """That of the reference, which takes the orders for which the fit has no index itself."""
        roles, grid = {x.role for x in self._own}, source.fit.setup.grid
        own: dict[str, Any] = {}
        theirs: dict[str, Any] = {"jump_off": "fitted"}
        for keyword, role in (("order", "period"), ("cohort_order", "cohort")):
            (theirs if role in roles else own)[keyword] = None
        self._own_options, options = replace(self.options, **own), replace(self.options, **theirs)
        steps = max(
            int(np.ceil((self.future[-1] - grid.periods[-1]) / spacing(grid.periods) - 1e-6)), 1
        )
        with collect_warnings("In the reference: ") as caught:
            design = ForecastDesign(source.fit, steps, options, data if grid.varying else None)
        issue(caught)
        self.indices += [x.moved(self._own_size, _REFERENCE) for x in design.indices]
        self.size += design.size
        return design

    @cached_property
    def _reference_forecast(self) -> IndexForecast:
        assert self._reference is not None
        return self._reference[1].extend(self._reference[0].fit.estimate)

    def _extended(self, estimate: Estimate, values: Floats) -> Estimate:
        """The estimate of the extended predictor, whose indices have these values."""
        loadings = {at for effect in self._predictor.loadings for at in effect.positions}
        unknown = estimate.unusable() + [at for at in estimate.applied.pinned if at in loadings]
        unknown += (len(estimate.params) + np.flatnonzero(np.isnan(values))).tolist()
        # A year or cohort with no deaths has an interpolated index, and no rate of zero.
        timed = {index.term for index in self._own}
        empty = {term: x for term, x in estimate.zero_levels.empty.items() if term not in timed}
        params = np.append(estimate.params, np.nan_to_num(values))
        applied = AppliedConstraints(np.zeros((0, 0)), np.zeros((0, 0)), uninformed=unknown)
        return replace(estimate, params=params, applied=applied, zero_levels=ZeroDeathLevels(empty))

    def _jump_off(self, estimate: Estimate, mean: Floats) -> tuple[Floats, sparse.csr_array]:
        """Each profile's observed less fitted predictor in the last year, and its slopes."""
        assert self._last_year is not None
        count, link = len(self.grid.profiles), self.fit.family.link
        rows, (_, profiles, deaths, exposure, *_) = self._last_year
        eta, slopes = self.evaluate(rows, estimate, mean)
        expected = exposure * link.inverse(eta)
        observed, fitted, lives = (
            np.bincount(profiles, x, count) for x in (deaths, expected, exposure)
        )
        with np.errstate(all="ignore"):
            shifts = link(observed / lives) - link(fitted / lives)
            used = np.isfinite(shifts)
            shares = np.where(used[profiles], expected / fitted[profiles], 0)
        changes = (
            -sparse.csr_array((shares, (profiles, np.arange(len(eta)))), (count, len(eta))) @ slopes
        )
        if self.has_errors:
            noise = sparse.eye_array(count, self.size, k=self._own_size - count, format="csr")
            changes = changes + scale_rows(noise, used * 1.0)
        return np.where(used, shifts, 0.0), sparse.csr_array(changes)

    def _jump_off_errors(self) -> Floats:
        """The standard error of each profile's observed log rate in the last year."""
        assert self._last_year is not None
        _, profiles, deaths, *_ = self._last_year[1]
        totals = np.bincount(profiles, deaths, len(self.grid.profiles))
        return np.sqrt(self.fit.scale / np.where(totals > 0, totals, np.inf))

    def _observed_jump_off(self) -> tuple[_Rows, Observations]:
        grid, year = self.grid, self.grid.periods[-1]
        observed = observations(self.fit.setup, grid, np.array([year]))
        lacking = np.bincount(observed.profiles, observed.deaths, len(grid.profiles)) == 0
        if lacking.any():
            warn(
                f"There are no deaths in {show(year)} at {', '.join(grid.profiles.columns)} "
                f"{listing(grid.index[lacking])}. These jump off from their fitted rates.",
                "jump-off-without-deaths",
            )
        return self.rows(observed.table), observed

    def _warn_of_fit(self) -> None:
        warn_of_row_dependence(self.fit.setup)
        applied = self.fit.estimate.applied
        aliased = applied.pinned + applied.confounded
        if names := [
            x.effect.name for x in self._own if np.isin(x.effect.positions, aliased).any()
        ]:
            warn(
                f"{listing(names)} is not fully identified, so the forecast depends on an "
                "arbitrary choice. Remove the aliased term first.",
                "unidentified-forecast",
            )
        if self.options.lookback and not any(x.role == "period" for x in self.indices):
            warn(
                "The model has no period index, so lookback= does not change its trend. To learn "
                "that from the last years alone, fit it to them.",
                "lookback-unused",
            )
        if self.fit.df_resid <= 0 and len(self.grid.profiles) > 1:
            warn(
                "The model has a parameter for every row, so its forecast is a random walk of each "
                f"observed rate. If {self.grid.period} was meant as a number, convert it from "
                "text.",
                "saturated-forecast",
            )
        if not self.fit.estimate.converged:
            warn(
                "The fit did not converge, so its forecast is not to be relied on.",
                "unconverged-projection",
            )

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


def _has_time_effect(fit: FittedModel) -> bool:
    return any(effect.timed is not None for effect in fit.setup.predictor.effects)


def _timed_reference(fit: FittedModel) -> FittedReference | None:
    """The fit's reference, if that is a fit with indices to forecast."""
    source = fit.setup.reference
    if not isinstance(source, FittedReference):
        return None
    return source if _has_time_effect(source.fit) or _timed_reference(source.fit) else None


def _check_forecastable(fit: FittedModel) -> None:
    setup = fit.setup
    for effect in (x for x in setup.predictor.effects if isinstance(x, SmoothEffect)):
        read = setup.environment.columns_in([x.code for x in effect.variables], setup.inputs)
        if effect.timed is not None or setup.grid.period in read:
            raise ValueError(f"{effect.name} cannot be forecast. {NO_FORECAST}")
    if not (_has_time_effect(fit) or setup.grid.period):
        raise ValueError(
            "The model has no period or cohort index to forecast, and does not read the year. If "
            "its year column has another name, give that as period=."
        )
    if not setup.grid.period:
        raise ValueError("A forecast needs the year as a column of the data, named by period=.")


def _check_trend(fit: FittedModel) -> None:
    """Warn of a curve in the year, which a forecast would follow wherever it leads."""
    setup, years = fit.setup, fit.setup.grid.periods
    columns = [x for term in setup.predictor.terms for product in term.numbers for x in product]
    if len(years) < 3 or not columns:
        return
    evaluator = setup.evaluator(
        ColumnTable({setup.grid.period: pd.Series(tidy(years))}, pd.RangeIndex(len(years)))
    )
    for column in columns:
        if setup.environment.columns_in([column.code], setup.inputs) == [setup.grid.period]:
            slopes = np.diff(column.read(evaluator)) / np.diff(years)
            if np.ptp(slopes) > 0.5 * np.abs(slopes).max() and len(np.unique(slopes.round(9))) > 3:
                warn(
                    f"{column.code} is a curve in the year, and the forecast follows it beyond the "
                    "data, where nothing holds it. Use a straight line, or C(year).",
                    "extrapolated-year-curve",
                )
                return


def _index_slopes(design: Design, params: Floats, count: int, rows: Mask) -> sparse.csr_array:
    """The Jacobian's last ``count`` columns in some rows, built without its other columns."""
    if not count:
        return sparse.csr_array((len(rows), 0))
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
