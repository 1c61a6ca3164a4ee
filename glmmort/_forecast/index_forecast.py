"""The first step of a forecast: extend the time indices by their time-series models."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from glmmort._engine.matrix_roots import CovarianceRoot
from glmmort._engine.penalties import AUTOREGRESSIVE, RANDOM_WALK
from glmmort._fit.estimate import Estimate
from glmmort._forecast.distribution import Distribution, ErrorSource
from glmmort._forecast.options import ORDER_ROLES, ForecastOptions
from glmmort._forecast.time_index import TimeIndex, vector_size
from glmmort._forecast.time_series import (
    RANDOM_WALK_WITH_DRIFT,
    Autoregression,
    RandomWalk,
    SeriesForecast,
    SeriesModel,
    forecast_series,
)
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import listing, whole_number

# A cohort effect is smooth, so by default its changes are autocorrelated, as in StMoMo.
_COHORT_ORDER = (1, 1, 0)


class IndexForecast(Distribution):
    """The joint distribution of all time indices, past and future.

    Parameters
    ----------
    estimate, original
        The estimate to forecast from, which may be a bootstrap replicate, and the fit's own.
    defaults
        The time-series models that some effects follow by default.

    Attributes
    ----------
    series
        The forecast of each series, by name.
    """

    def __init__(
        self,
        indices: list[TimeIndex],
        estimate: Estimate,
        original: Estimate,
        options: ForecastOptions,
        defaults: dict[str, Any],
    ) -> None:
        _check_names(indices, options)
        super().__init__(np.full(vector_size(indices), np.nan))
        self._options, self._defaults = options, defaults
        self._original, self._processes = original, estimate.processes
        self.series: dict[str, SeriesForecast] = {}
        for role in ("period", "cohort"):  # The shocks of the two are independent.
            placed = []
            for index in (x for x in indices if x.role == role):
                fitted, means = index.fitted(estimate), index.series(self.mean)
                for number, name in enumerate(index.names):
                    self.series[name] = self._extend(index, number, fitted[number], means[number])
                    stop = index.span.start + (number + 1) * len(index.times)
                    placed.append(_PlacedSeries(self.series[name], stop))
            if placed:
                self.sources.append(_shocks(placed, len(self.mean), options))

    def add_parameter_errors(
        self, indices: list[TimeIndex], estimate: Estimate, root: CovarianceRoot
    ) -> sparse.csr_array:
        """Lengthen the vector by the parameters' errors, and return its slopes by them.

        The errors also move the indices.
        """
        carried = [self._carried(index, estimate) @ index.coding(root.size) for index in indices]
        loadings = sparse.csr_array(sparse.vstack([*carried, sparse.eye_array(root.size)]))
        self.sources.append(ErrorSource(root, loadings=loadings, is_sampling=True))
        self.mean = np.append(self.mean, np.zeros(root.size))
        return loadings

    def _carried(self, index: TimeIndex, estimate: Estimate) -> sparse.csr_array:
        """How the index's values at all times move with its values at the fitted times."""
        by_series = []
        for name, fitted in zip(index.names, index.fitted(estimate), strict=True):
            seen, weights = np.flatnonzero(~np.isnan(fitted)), self.series[name].weights
            stop = seen[-1] + 1
            slopes = np.eye(len(fitted))
            if len(seen) < stop:  # The gaps were interpolated.
                shares = [np.interp(np.arange(stop), seen, unit) for unit in np.eye(len(seen))]
                slopes[:stop] = np.transpose(shares) @ slopes[seen]
            slopes[stop:] = weights @ slopes[stop - weights.shape[1] : stop]
            by_series.append(sparse.csr_array(slopes))
        return sparse.csr_array(sparse.block_diag(by_series))

    def _model(self, index: TimeIndex, number: int) -> SeriesModel:
        """The time-series model of one series: the user's, or else that of its effect."""
        name, cohort = index.names[number], index.role == "cohort"
        given = self._options.cohort_order if cohort else self._options.order
        if isinstance(given, Mapping):
            given = given.get(name, given.get(index.effect.name))
        order = None if given is None else _order(given)
        if not index.penalties:
            usual = _COHORT_ORDER if cohort else RANDOM_WALK_WITH_DRIFT
            return order or self._defaults.get(index.effect.name, usual)
        process = self._processes[index.penalties[number]]
        if process.kind == RANDOM_WALK and order in (None, RANDOM_WALK_WITH_DRIFT):
            return RandomWalk(process.sigma)
        if order is not None:
            raise ValueError(
                f"{name} was fitted as a random effect ({process.kind}), and an ARIMA model of its "
                "shrunken estimates would understate its shocks. Leave out the order, or fit "
                f"{index.effect.name} unsmoothed."
            )
        return Autoregression(process.phi, process.sigma, floating=process.kind == AUTOREGRESSIVE)

    def _extend(
        self, index: TimeIndex, number: int, fitted: Floats, mean: Floats
    ) -> SeriesForecast:
        """Forecast one series, and fill in its ``mean``. Gaps in the past are interpolated."""
        seen, options, name = np.flatnonzero(~np.isnan(fitted)), self._options, index.names[number]
        if not len(seen):
            raise ValueError(
                f"{name} has no estimates, so it cannot be forecast. Leave its rows out."
            )
        cohort, first, stop = index.role == "cohort", seen[0], seen[-1] + 1
        mean[first:stop] = np.interp(np.arange(first, stop), seen, fitted[seen])
        if options.lookback is not None and not cohort:
            first = seen[seen >= stop - options.lookback][0]
        model = self._model(index, number)
        forecast = forecast_series(name, fitted[first:stop], len(fitted) - stop, model)
        if isinstance(model, Autoregression) and self._original.smoothing and model.phi:
            # A bootstrap replicate's last value differs from the fit's by an error of estimation.
            # The other terms make up for that error in every year, so it must not die away as a
            # shock does. This adds back the part of it that the autoregression has taken off.
            error = np.nan_to_num(fitted[stop - 1] - index.fitted(self._original)[number, stop - 1])
            forecast.mean += error * (1 - model.phi ** np.arange(1, len(forecast.mean) + 1))
        mean[stop:] = forecast.mean
        return forecast


class _PlacedSeries(NamedTuple):
    """A series' forecast, and the place in the vector at which it stops."""

    series: SeriesForecast
    stop: int


def _shocks(placed: list[_PlacedSeries], size: int, options: ForecastOptions) -> ErrorSource:
    """The future shocks of some series, with any error in their drifts.

    The shocks of one time are correlated as the series' residuals were. Each series' response to
    its own shocks is therefore mixed by a root of that correlation matrix.
    """
    with_drift = options.drift_uncertainty or options.is_full
    most_steps = max(len(series.mean) for series, _ in placed)
    mixing = _correlation_root([series for series, _ in placed])
    root = np.zeros((size, len(placed), most_steps + with_drift))
    for (series, stop), weights in zip(placed, mixing, strict=True):
        steps = len(series.mean)
        response = np.zeros((steps, root.shape[2]))
        response[:, most_steps - steps : most_steps] = series.response
        if with_drift:
            response[:, -1] = series.trend_error
        root[stop - steps : stop] = weights[:, None] * response[:, None, :]
    df = min(series.df for series, _ in placed) if options.is_full else np.inf
    return ErrorSource(CovarianceRoot(root.reshape(size, -1)), df=df)


def _correlation_root(forecasts: list[SeriesForecast]) -> Floats:
    """The symmetric root of the correlations of some series' residuals, matched by time."""
    longest = max(len(series.residuals) + len(series.mean) for series in forecasts)
    residuals = np.zeros((len(forecasts), longest))
    for row, series in zip(residuals, forecasts, strict=True):
        stop = longest - len(series.mean)  # All the forecasts end at the same time.
        row[stop - len(series.residuals) : stop] = series.residuals
    lengths = np.linalg.norm(residuals, axis=1)
    residuals /= np.where(lengths > 0, lengths, 1)[:, None]
    correlation = residuals @ residuals.T
    np.fill_diagonal(correlation, 1)
    values, vectors = np.linalg.eigh(correlation)
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T


def _order(given: Any) -> tuple[int, ...]:
    if not isinstance(given, tuple | list) or len(given) != 3:
        raise ValueError(f"An ARIMA order is three whole numbers (p, d, q), not {given!r}.")
    return tuple(whole_number("Each part of an ARIMA order", part) for part in given)


def _check_names(indices: list[TimeIndex], options: ForecastOptions) -> None:
    for keyword, role in ORDER_ROLES.items():
        given = getattr(options, keyword)
        own = [index for index in indices if index.role == role]
        names = dict.fromkeys(name for index in own for name in (index.effect.name, *index.names))
        if given is not None and not own:
            raise ValueError(f"{keyword} was given, but the model has no {role} effect.")
        strays = [x for x in given if x not in names] if isinstance(given, Mapping) else []
        if strays:
            raise ValueError(
                f"{keyword} names {strays[0]!r}, but the {role} indices are {listing(names, 12)}."
            )
