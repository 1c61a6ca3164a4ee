"""The first step of a forecast: extend the time indices by their time-series models."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from glmmort._engine.penalties import AUTOREGRESSIVE, RANDOM_WALK
from glmmort._fit.estimate import Estimate
from glmmort._forecast.distribution import Distribution
from glmmort._forecast.options import ForecastOptions
from glmmort._forecast.time_index import TimeIndex
from glmmort._forecast.time_series import (
    Autoregression,
    RandomWalk,
    SeriesForecast,
    SeriesModel,
    forecast_series,
)
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import listing, whole_number


class IndexForecast(Distribution):
    """The joint distribution of all time indices, past and future.

    ``series`` holds the forecast of each
    series by name, and ``defaults`` the time-series models that some effects follow by default.
    ``moves`` is a root of the parameters' covariance. With it the indices carry their error, and
    the parameters' own errors follow the indices in the vector. ``original`` is the fit's own
    estimate, of which ``estimate`` may be a bootstrap replicate.
    """

    def __init__(
        self,
        indices: list[TimeIndex],
        estimate: Estimate,
        options: ForecastOptions,
        defaults: dict[str, Any],
        moves: Floats | None,
        original: Estimate,
    ) -> None:
        _check_names(indices, options)
        self._options, self._defaults = options, defaults
        self._original = original
        self._processes = estimate.processes
        self.mean = np.full(sum(x.span.stop for x in indices[-1:]), np.nan)
        self.series: dict[str, SeriesForecast] = {}
        self.blocks, self.sampling = [], []
        roots = [np.zeros((len(self.mean), 0))]
        for role in ("period", "cohort"):
            members = []
            for index in (x for x in indices if x.role == role):
                rows = zip(
                    index.names, index.fitted(estimate), index.series(self.mean), strict=True
                )
                for number, (name, fitted, mean) in enumerate(rows, 1):
                    self.series[name] = self._extend(number - 1, index, fitted, mean)
                    members.append((self.series[name], index.span.start + number * len(mean)))
            if members:
                drift = options.drift_uncertainty or options.is_full
                width = sum(root.shape[1] for root in roots)
                roots.append(_root(members, len(self.mean), drift))
                if options.is_full and (df := min(x.df for x, _ in members)) < np.inf:
                    self.blocks.append((width, width + roots[-1].shape[1], df))
        self.root = np.hstack(roots)
        if moves is not None:
            carried = [self._carried(index, estimate, moves) for index in indices]
            self.append(Distribution.of_errors(moves))
            self.root[: -len(moves), self.root.shape[1] - moves.shape[1] :] = np.vstack(
                [moves[:0], *carried]
            )

    def _carried(self, index: TimeIndex, estimate: Estimate, moves: Floats) -> Floats:
        """How the index's values, past and future, move with the parameters."""
        changes = index.changes(moves)
        for name, fitted, own in zip(index.names, index.fitted(estimate), changes, strict=True):
            seen, weights = np.flatnonzero(~np.isnan(fitted)), self.series[name].weights
            stop = seen[-1] + 1
            if len(seen) < stop:
                shares = [np.interp(np.arange(stop), seen, x) for x in np.eye(len(seen))]
                own[:stop] = np.transpose(shares) @ own[seen]
            own[stop:] = weights @ own[stop - weights.shape[1] : stop]
        return changes.reshape(-1, moves.shape[1])

    def _model(self, number: int, index: TimeIndex) -> SeriesModel:
        """The time-series model of one series: the user's, or else that of its effect."""
        name, cohort = index.names[number], index.role == "cohort"
        given = self._options.cohort_order if cohort else self._options.order
        if isinstance(given, Mapping):
            given = given.get(name, given.get(index.effect.name))
        order = None if given is None else _order(given)
        if not index.penalties:
            return order or self._defaults.get(
                index.effect.name, (1, 1, 0) if cohort else (0, 1, 0)
            )
        fitted = self._processes[index.penalties[number]]
        process, phi, sigma = fitted.kind, fitted.phi, fitted.sigma
        if process == RANDOM_WALK and order in (None, (0, 1, 0)):
            return RandomWalk(sigma)
        if order is not None:
            raise ValueError(
                f"{name} was fitted as a random effect ({process}), and an ARIMA model of its "
                "shrunken estimates would understate its shocks. Leave out the order, or fit "
                f"{index.effect.name} unsmoothed."
            )
        return Autoregression(phi, sigma, process == AUTOREGRESSIVE)

    def _extend(
        self, number: int, index: TimeIndex, fitted: Floats, mean: Floats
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
        model = self._model(number, index)
        forecast = forecast_series(name, fitted[first:stop], len(fitted) - stop, model)
        if isinstance(model, Autoregression) and self._original.smoothing and model.phi:
            # A replicate's error in the level of the series lasts, as for a floating one.
            error = np.nan_to_num(fitted[stop - 1] - index.fitted(self._original)[number, stop - 1])
            forecast.mean += error * (1 - model.phi ** np.arange(1, len(forecast.mean) + 1))
        mean[stop:] = forecast.mean
        return forecast


def _root(members: list[tuple[SeriesForecast, int]], size: int, drift_uncertainty: bool) -> Floats:
    """A square root of the covariance of series that each end at a given place in the vector.

    Their shocks at one time are correlated as their residuals were.
    """
    longest = max(len(series.residuals) + len(series.mean) for series, _ in members)
    shocks = max(len(series.mean) for series, _ in members)
    residuals = np.zeros((len(members), longest))
    for row, (series, _) in zip(residuals, members, strict=True):
        stop = longest - len(series.mean)
        row[stop - len(series.residuals) : stop] = series.residuals
    lengths = np.linalg.norm(residuals, axis=1)
    residuals /= np.where(lengths > 0, lengths, 1)[:, None]
    correlation = residuals @ residuals.T
    np.fill_diagonal(correlation, 1)
    values, vectors = np.linalg.eigh(correlation)
    mixing = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    root = np.zeros((size, len(members), shocks + drift_uncertainty))
    for (series, stop), weights in zip(members, mixing, strict=True):
        steps = len(series.mean)
        own = np.zeros((steps, root.shape[2]))
        own[:, shocks - steps : shocks] = series.response
        if drift_uncertainty:
            own[:, -1] = series.trend_error
        root[stop - steps : stop] = weights[:, None] * own[:, None, :]
    return root.reshape(size, -1)


def _order(given: Any) -> tuple[int, ...]:
    if not isinstance(given, tuple | list) or len(given) != 3:
        raise ValueError(f"An ARIMA order is three whole numbers (p, d, q), not {given!r}.")
    return tuple(whole_number("Each part of an ARIMA order", part) for part in given)


def _check_names(indices: list[TimeIndex], options: ForecastOptions) -> None:
    for keyword, role in (("order", "period"), ("cohort_order", "cohort")):
        given = getattr(options, keyword)
        own = [index for index in indices if index.role == role]
        names = dict.fromkeys(name for index in own for name in (index.effect.name, *index.names))
        if given is not None and not own:
            raise ValueError(f"{keyword} was given, but the model has no {role} effect.")
        if isinstance(given, Mapping) and (strays := [x for x in given if x not in names]):
            raise ValueError(
                f"{keyword} names {strays[0]!r}, but the {role} indices are {listing(names, 12)}."
            )
