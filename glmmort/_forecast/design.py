"""The second step of a forecast: predict rates from the extended indices."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from glmmort._data.age_groups import spacing
from glmmort._data.table import ColumnTable
from glmmort._engine.design import Design
from glmmort._engine.matrix_roots import CovarianceRoot
from glmmort._engine.zero_deaths import ZeroDeathLevels
from glmmort._fit.composite_reference import Share, shares_of
from glmmort._fit.estimate import AppliedConstraints, Estimate
from glmmort._fit.fitted_model import FittedModel
from glmmort._fit.fitted_reference import FittedReference
from glmmort._fit.grid_rows import SAME_YEAR, GridRows
from glmmort._fit.linear_predictor import linear_predictor, warn_of_row_dependence
from glmmort._fit.sandwich import scale_rows
from glmmort._forecast import checks, reference
from glmmort._forecast.distribution import Distribution, ErrorSource
from glmmort._forecast.future_covariates import future_rows, read_future_covariates
from glmmort._forecast.index_forecast import IndexForecast
from glmmort._forecast.observations import Observations, observations
from glmmort._forecast.options import ORDER_ROLES, ForecastOptions
from glmmort._forecast.reference_design import (
    FixedShare,
    ForecastShare,
    History,
    ReferenceDesign,
    ShareRows,
)
from glmmort._forecast.time_index import TimeIndex, time_indices, vector_size
from glmmort._formula.predictor import Predictor, RowDesign
from glmmort._formula.reference import Reference
from glmmort._uncertainty import sources
from glmmort._utils.arrays import Floats, Ints, Mask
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
    """Some rows under the extended predictor, and under each share of the reference.

    For an observed jump-off, ``jumps`` has the profile of each row that takes it, and else -1.
    """

    terms: RowDesign
    offset: Floats | float
    reference: list[ShareRows]
    jumps: Ints | None = None


class ForecastDesign:
    """A fit's predictor with its time effects extended over the ``future`` years.

    A forecast is the distribution of one vector, in which the predictor is linear. Its parts are:

    1. the values of the fit's own indices, past and future;
    2. if it ``has_errors``, those of the parameters, and those of an observed jump-off;
    3. for each fit in the reference, its whole vector, or its errors if it has no forecast.

    An error in the reference's parameters also moves the fit's own, as `_uncertainty.sources` says.

    Parameters
    ----------
    resampled
        Whether a bootstrap carries the parameters' errors, so that the vector must not.
    with_errors
        Whether the vector carries them whatever the options say.
    step
        The years between forecasts, by default the spacing of the fit's own periods.
    used
        For a reference, the profiles that the forecast needs.

    Attributes
    ----------
    years
        Every year, fitted or future, for which there are rates.
    follows_reference
        Whether the reference's history gives the past errors and the jump-off.
    """

    # Pickles from earlier releases lack these.
    follows_reference = False
    _lacks_reference_errors = False

    def __init__(
        self,
        fit: FittedModel,
        steps: int,
        options: ForecastOptions,
        data: Any,
        resampled: bool = False,
        with_errors: bool = False,
        step: float | None = None,
        used: Ints | None = None,
    ) -> None:
        self.fit, self.options, self.grid, self.resampled = fit, options, fit.setup.grid, resampled
        check_memory(whole_number("steps", steps, 1) ** 2, "Use fewer steps.")
        checks.check_forecastable(fit)
        checks.warn_of_curved_trend(fit)

        step = step or forecast_step(fit, self.grid.periods)
        self.future = self.grid.periods[-1] + step * np.arange(1, steps + 1)
        self.years = self.future if self.grid.varying else np.append(fit.setup.years, self.future)

        self._own = time_indices(fit.setup.predictor, self.grid, self.future)
        self._count = vector_size(self._own)
        series = sum(len(index.names) for index in self._own)
        check_memory(self._count * series * int(steps), "Use fewer steps.")
        self._predictor = _extended_predictor(fit.setup.predictor, self._own)
        self.covariates = read_future_covariates(self.grid, data)

        uncertain = sources.uncertain_shares(fit) if options.follows_reference else []
        self.follows_reference = options.follows_reference and reference.follows_reference(fit)
        # With thin data, the errors of the parameters are as large as the shocks.
        thin = fit.is_penalised or fit.setup.reference is not None
        self.has_errors = thin or with_errors or options.is_full
        if resampled:  # The replicates take the reference as known, so its errors remain.
            self.has_errors = bool(uncertain)
        from_observed = options.jump_off == "observed" and not self.follows_reference
        self._own_size = self._count
        if self.has_errors:
            self._own_size += len(fit.reported)
        if self.has_errors and from_observed:
            self._own_size += len(self.grid.profiles)

        self.indices, self.size, self._own_options = list(self._own), self._own_size, options
        with_errors = options.follows_reference and (with_errors or resampled or options.is_full)
        self._reference = ReferenceDesign([])
        for share in shares_of(fit.setup.reference):
            is_uncertain = any(share.reference is x.reference for x in uncertain)
            part: FixedShare | ForecastShare = FixedShare(share, is_uncertain and with_errors)
            if self._is_forecast(share.reference):
                part = self._forecast_share(share, data, with_errors, used)
            else:
                self._lacks_reference_errors |= is_uncertain and not with_errors
            self._reference.parts.append(part)
            self.size += part.size
        self._last_year = self._observed_jump_off(used) if from_observed else None
        warn_of_row_dependence(fit.setup)
        checks.warn_of_aliased(fit, self._own)
        checks.warn_of_unused_lookback(options.lookback, self.indices)
        checks.warn_of_poor_fit(fit)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Earlier releases pickled a forecast reference with its design, and any other as None."""
        vars(self).update(state)
        source = state["_reference"]
        if self._last_year is not None and not isinstance(source, ReferenceDesign):
            rows, observed = self._last_year
            self._last_year = _with_shares(rows, len(observed.table)), observed
        if isinstance(source, tuple):
            self._reference = ReferenceDesign(
                [ForecastShare(Share(source[0]), source[1], _REFERENCE)]
            )
        elif source is None:
            self._reference = ReferenceDesign(
                [FixedShare(x) for x in shares_of(self.fit.setup.reference)]
            )

    @property
    def history(self) -> int:
        """The fewest periods that any period index was fitted to."""
        theirs = [x.design.history for x in self._reference.forecast_parts if x.design.indices]
        has_own = any(index.role == "period" for index in self._own)
        return min([len(self.grid.periods), *theirs] if has_own or not theirs else theirs)

    @property
    def has_all_errors(self) -> bool:
        """Whether the vector has the errors of the fit's parameters, and of its references'."""
        theirs = self._reference.forecast_parts if self.options.follows_reference else []
        has_theirs = all(part.design.has_all_errors for part in theirs)
        return self.has_errors and has_theirs and not self._lacks_reference_errors

    def extend(self, estimate: Estimate) -> IndexForecast:
        """Forecast the vector for the fit's estimate, or for a bootstrap replicate."""
        defaults = self.fit.estimator.index_models(estimate)
        indices = IndexForecast(self._own, estimate, self.fit.estimate, self._own_options, defaults)
        response = None
        if self.has_errors:
            by_parameters = indices.add_parameter_errors(self._own, estimate, self._error_root())
            if self._response is not None:
                response = sparse.csr_array(by_parameters @ self._response)
                response.resize((self._own_size, response.shape[1]))
        if self.has_errors and self._last_year is not None:
            errors = self._jump_off_errors()
            noise = ErrorSource(CovarianceRoot(np.diag(errors)), is_sampling=True)
            indices.append(Distribution(np.zeros(len(errors)), [noise]))
        indices.append(self._reference.distribution(), response)
        for part in self._reference.forecast_parts:
            indices.series |= {
                part.prefix + name: x for name, x in part.distribution().series.items()
            }
        return indices

    def error_columns(self) -> sparse.csr_array:
        """The matrix that takes the vector to the fit's columns in `_uncertainty.sources`.

        The vector has the parameters' whole error, with their response to a reference. It all goes
        in the first of their two runs of columns, which have the same slopes.
        """
        size, theirs = len(self.fit.reported), self._reference_errors()
        own = sparse.csr_array((sources.width(self.fit) - theirs.shape[0], self._own_size))
        if self.has_errors:
            ones = np.ones(size), (np.arange(size), self._count + np.arange(size))
            own = sparse.csr_array(ones, own.shape)
        return sparse.csr_array(sparse.block_diag([own, theirs]))

    def histories(
        self, table: ColumnTable, mean: Floats, profiles: Ints | None = None
    ) -> list[History]:
        """Where the past errors of some rows come from, when the vector has this ``mean``.

        The rows' ``profiles`` are given, unless this is the design of a reference.
        """
        if self.follows_reference:
            return self._reference.histories(table, mean[self._own_size :], self._own_size)
        is_borrowed, count = profiles is None, len(table)
        if profiles is None:
            profiles = reference.nearest_profiles(self.grid, table).profiles
        return [History(self, 0, np.arange(count), 1.0, profiles, np.ones(count), is_borrowed)]

    def predict(
        self,
        batches: list[IndexPaths],
        grid_rows: GridRows,
    ) -> Iterator[tuple[Floats, sparse.csr_array]]:
        """For each batch, the predictor of some grid rows at the vector's mean, and its slopes.

        These give the predictor on every path.
        """
        table = future_rows(self.grid, grid_rows, self.covariates)
        rows = self.rows(table, grid_rows.years > self.grid.periods[-1], grid_rows.profiles)
        for estimate, mean, _ in batches:
            yield self.evaluate(rows, estimate, mean)

    def evaluate(
        self, rows: _Rows, estimate: Estimate, mean: Floats
    ) -> tuple[Floats, sparse.csr_array]:
        """The predictor at the vector's ``mean``, and its slopes by each part of the vector."""
        extended, fitted = self._extended(estimate, mean[: self._count]), len(estimate.params)
        eta = linear_predictor(rows.terms, extended)[0] + rows.offset
        design, live = rows.terms.design, np.isfinite(eta)
        parts = [_index_slopes(design, extended.params, self._count, live)]
        if self.has_errors:
            parts.append(scale_rows(design.jacobian(extended.params)[:, :fitted], live * 1.0))
            parts.append(sparse.csr_array((len(eta), self._own_size - self._count - fitted)))
        if rows.reference:
            offset, slopes = self._reference.evaluate(rows.reference, mean[self._own_size :])
            eta += offset
            parts.append(scale_rows(slopes, np.isfinite(eta) * 1.0))
        slopes = parts[0] if len(parts) == 1 else sparse.hstack(parts, format="csr")
        if rows.jumps is not None:
            shifts, changes = self._jump_off(estimate, mean)
            later = rows.jumps >= 0
            eta += shifts[rows.jumps] * later
            slopes = slopes + scale_rows(changes[rows.jumps], later * np.isfinite(eta) * 1.0)
        return eta, slopes

    def rows(
        self, table: ColumnTable, later: Mask | None = None, profiles: Ints | None = None
    ) -> _Rows:
        """What `evaluate` needs of some rows, which is the same for every estimate.

        Only the ``later`` rows take an observed jump-off, which is that of their ``profiles``.
        """
        setup = self.fit.setup
        terms = self._predictor.apply(setup.evaluator(table))
        jumps = None if later is None else self._jumps(table, later, profiles)
        theirs = self._reference.rows(table, later)
        for part, rows in zip(self._reference.parts, theirs, strict=True):
            has_years = self.grid.period in part.share.reference.inputs
            if isinstance(part, FixedShare) and has_years and len(rows.places):
                self._check_reaches(self.grid.years(table)[rows.places], rows.prepared[0])
        return _Rows(terms, setup.own_offset(table), theirs, jumps)

    def _check_reaches(self, years: Floats, offset: Floats) -> None:
        """Refuse a reference that has no forecast, and lacks the rates of some future year."""
        lacking = np.setdiff1d(years, years[~np.isnan(offset)])
        if len(lacking) and lacking[-1] >= self.future[0]:
            raise ValueError(
                f"The reference has no rates for {listing(lacking)}. Give a fitted model as the "
                "reference, or a table that reaches those years."
            )

    def _jumps(self, table: ColumnTable, later: Mask, profiles: Ints | None) -> Ints | None:
        """A reference has no jump-off in its own fitted years, or at an age that it lacks."""
        if self._last_year is None:
            return None
        if profiles is None:
            profiles, holds = reference.nearest_profiles(self.grid, table)
            later = later & holds & (self.grid.years(table) > self.grid.periods[-1] + SAME_YEAR)
        return np.where(later, profiles, -1)

    def _is_forecast(self, source: Reference) -> bool:
        """Earlier releases forecast only a reference that has indices."""
        if not isinstance(source, FittedReference):
            return False
        if self.options.follows_reference:
            return reference.has_forecast(source.fit)
        return reference.has_indices(source.fit)

    def _forecast_share(
        self, share: Share, data: Any, with_errors: bool, used: Ints | None
    ) -> ForecastShare:
        """The design of a fit in the reference, whose indices join the fit's own."""
        source, grid = share.reference, share.reference.fit.setup.grid
        options = self._options_for(source)
        step = forecast_step(source.fit, grid.periods)
        steps = max(int(np.ceil((self.future[-1] - grid.periods[-1]) / step - SAME_YEAR)), 1)
        needed = self._needed_profiles(share, used) if options.jump_off == "observed" else None
        data = data if grid.varying else None
        with collect_warnings(reference.IN_REFERENCE) as caught:
            design = ForecastDesign(
                source.fit, steps, options, data, with_errors=with_errors, used=needed
            )
        # Whether lookback= has a use depends on the indices of both fits, and is checked for both.
        issue(x for x in caught if x.code != "lookback-unused")
        prefix = _prefix(share, shares_of(self.fit.setup.reference))
        self.indices += [index.moved(self.size, prefix) for index in design.indices]
        return ForecastShare(share, design, prefix)

    def _options_for(self, source: FittedReference) -> ForecastOptions:
        """An ARIMA order goes to the fit's own index of its kind, or else to the reference's."""
        roles, options = {index.role for index in self._own}, self.options
        if not self.follows_reference:
            options = replace(options, jump_off="fitted")
        for keyword, role in ORDER_ROLES.items():
            no_order: dict[str, Any] = {keyword: None}
            if role in roles:
                options = replace(options, **no_order)
            else:
                self._own_options = replace(self._own_options, **no_order)
        if source.forecast is None:
            return options
        own_uses = ["lookback"] if self._own else []
        return options.with_stated(source.forecast.options, own_uses)

    def _needed_profiles(self, share: Share, used: Ints | None) -> Ints:
        """The reference's profiles that hold those of the fit, or the ``used`` ones."""
        own = np.arange(len(self.grid.profiles)) if used is None else used
        table = self.grid.rows(own, np.full(len(own), self.future[-1]), self.covariates)
        table = share.reference.own_table(table.take(share.rows(table)))
        profiles, holds = reference.nearest_profiles(share.reference.fit.setup.grid, table)
        return np.unique(profiles[holds])

    def _error_root(self) -> CovarianceRoot:
        """A root of the covariance of the parameters, which is zero for a bootstrap replicate."""
        if self.resampled:
            return CovarianceRoot(np.zeros((len(self.fit.reported), 0)))
        return self.fit.covariance.without(self.fit.unknown).root()

    @cached_property
    def _response(self) -> sparse.csr_array | None:
        """The slopes of the parameters (down) by the reference's part of the vector (across)."""
        columns = self._reference_errors()
        return sparse.csr_array(sources.response(self.fit) @ columns) if columns.nnz else None

    def _reference_errors(self) -> sparse.csr_array:
        """As `error_columns`, from the reference's part of the vector to its own columns."""
        return self._reference.error_columns(sources.uncertain_shares(self.fit))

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
        rows, last_year = self._last_year
        profiles = last_year.profiles
        eta, slopes = self.evaluate(rows, estimate, mean)
        expected = last_year.exposure * link.inverse(eta)
        observed = np.bincount(profiles, last_year.deaths, count)
        fitted = np.bincount(profiles, expected, count)
        exposure = np.bincount(profiles, last_year.exposure, count)
        with np.errstate(all="ignore"):
            shifts = link(observed / exposure) - link(fitted / exposure)
            used = np.isfinite(shifts)
            shares = np.where(used[profiles], expected / fitted[profiles], 0)
        # A rise in a row's predictor lowers its profile's shift by its share of the fitted deaths.
        means = sparse.csr_array((shares, (profiles, np.arange(len(eta)))), (count, len(eta)))
        changes = -means @ slopes
        if self.has_errors:
            noise = sparse.eye_array(count, self.size, k=self._own_size - count, format="csr")
            changes = changes + scale_rows(noise, used * 1.0)
        return np.where(used, shifts, 0.0), sparse.csr_array(changes)

    def _jump_off_errors(self) -> Floats:
        """The standard error of each profile's observed log rate in the last year."""
        assert self._last_year is not None
        last_year = self._last_year[1]
        totals = np.bincount(last_year.profiles, last_year.deaths, len(self.grid.profiles))
        return np.sqrt(self.fit.scale / np.where(totals > 0, totals, np.inf))

    def _observed_jump_off(self, used: Ints | None) -> tuple[_Rows, Observations]:
        grid, year = self.grid, self.grid.periods[-1]
        observed = observations(self.fit.setup, grid, np.array([year]))
        lacking = np.bincount(observed.profiles, observed.deaths, len(grid.profiles)) == 0
        if used is not None:
            lacking &= np.isin(np.arange(len(lacking)), used)
        if lacking.any():
            warn(
                f"There are no deaths in {show(year)} at {', '.join(grid.profiles.columns)} "
                f"{listing(grid.index[lacking])}. These jump off from their fitted rates.",
                "jump-off-without-deaths",
            )
        return self.rows(observed.table), observed


def _with_shares(rows: Any, count: int) -> _Rows:
    """Rows from an earlier release's pickle, whose ``reference`` is one more `_Rows` or None."""
    if rows.reference is None:
        return _Rows(rows.terms, rows.offset, [])
    theirs = ShareRows(np.arange(count), count, _with_shares(rows.reference, count))
    return _Rows(rows.terms, rows.offset, [theirs])


def forecast_step(fit: FittedModel, periods: Floats) -> float:
    """The spacing of a fit's periods. One alone is the reference's period that starts with it."""
    theirs = next(filter(reference.has_forecast, reference.reference_fits(fit)), None)
    if theirs is None or len(periods) > 1:
        return spacing(periods)
    their_periods = theirs.setup.grid.periods
    step = forecast_step(theirs, their_periods)
    is_within_period = (periods[0] - their_periods[0]) % step > SAME_YEAR
    return min(step, 1.0) if is_within_period else step


def _prefix(share: Share, shares: list[Share]) -> str:
    """What goes before the names of a share's indices, as in "reference male kappa"."""
    words = [show(value) for value in share.groups[0].values()]
    members = [x.reference for x in shares if x.groups == share.groups]
    if len(members) > 1:
        words.append(str(members.index(share.reference) + 1))
    return _REFERENCE + "".join(f"{word} " for word in words)


def _extended_predictor(fitted: Predictor, indices: list[TimeIndex]) -> Predictor:
    """The fit's terms, with each effect of time read from the vector of indices."""
    longer = {index.effect: index.extended_effect(len(fitted.names)) for index in indices}
    terms = [
        replace(term, effects=[longer.get(effect, effect) for effect in term.effects])
        for term in fitted.terms
    ]
    names = [name for index in indices for name in index.names for _ in index.times]
    return Predictor(terms, fitted.names + names)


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
