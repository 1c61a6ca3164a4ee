"""Time-series models of one index, each reduced to a mean and a linear response to shocks."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import toeplitz
from scipy.optimize import minimize, minimize_scalar

from glmmort._utils.arrays import Floats
from glmmort._utils.messages import warn

RANDOM_WALK_WITH_DRIFT = (0, 1, 0)
# A model needs this many values beside its order, for its trend, its variance and one to spare.
_SPARE_VALUES = 3
# A series whose second differences vary less than this is a straight line, with no ARIMA to fit.
_STRAIGHT = 1e-9
# An autocorrelation is found to this precision, and kept this far inside -1 and 1.
_PHI_PRECISION = 1e-9
# Floors for a starting variance and for the information on a trend, on a series of unit size.
_LEAST_VARIANCE, _LEAST_INFORMATION = 1e-8, 1e-12


@dataclass(eq=False)
class SeriesForecast:
    """The steps after a series' last value.

    Attributes
    ----------
    response
        The effect on each step (down) of a unit shock at each step (across).
    trend_error
        The effect on each step of one standard error in the drift, or in the mean.
    residuals
        The standardised shock at each past step, zero where there is none.
    drift, sd
        The mean change and the shocks' standard deviation, for one step.
    weights
        How each step's mean (down) moves with each past value (across). For an ARIMA model they
        are those of a random walk with drift, or if it is stationary those of the mean.
    df
        The degrees of freedom of ``sd``, which are infinite if it is taken as known.
    """

    mean: Floats
    response: Floats
    trend_error: Floats
    residuals: Floats
    drift: float
    sd: float
    weights: Floats
    df: float = np.inf


@dataclass(frozen=True)
class Autoregression:
    """An AR(1) about zero with known coefficients.

    ``floating`` says that the data barely tell its level from that of other terms. An error in its
    last value is then offset by theirs, and so lasts; and the level that it reverts to is in doubt.
    """

    phi: float
    sigma: float
    floating: bool = False


@dataclass(frozen=True)
class RandomWalk:
    """A random walk with drift whose shocks have a known standard deviation."""

    sigma: float


SeriesModel = tuple[int, ...] | Autoregression | RandomWalk


def forecast_series(name: str, values: Floats, steps: int, model: SeriesModel) -> SeriesForecast:
    """Continue evenly spaced values, NaN in the gaps. A tuple is an ARIMA order."""
    if isinstance(model, Autoregression):
        return _known_autoregression(values, steps, model)
    order = RANDOM_WALK_WITH_DRIFT if isinstance(model, RandomWalk) else model
    seen = values[~np.isnan(values)]
    least = _SPARE_VALUES if order == RANDOM_WALK_WITH_DRIFT else sum(order) + _SPARE_VALUES
    if len(seen) < least:
        raise ValueError(
            f"An ARIMA{order} forecast of {name} needs at least {least} values, but it has "
            f"{len(seen)}. Use more years, a longer lookback or a smaller order."
        )
    weights = _trend_weights(values, steps, is_differenced=order[1] > 0)
    if order == RANDOM_WALK_WITH_DRIFT or not np.std(np.diff(seen, 2)) > _STRAIGHT:
        return _random_walk(values, weights, model.sigma if isinstance(model, RandomWalk) else None)
    if order in ((1, 0, 0), (1, 1, 0)) and len(seen) == len(values):
        return _first_order(values, weights, order[1])
    return _arima(name, values, weights, order)


def _trend_weights(values: Floats, steps: int, is_differenced: bool) -> Floats:
    """The ``weights`` that continue the line through the first and last values, or the mean."""
    seen = np.flatnonzero(~np.isnan(values))
    weights = np.zeros((steps, len(values)))
    if is_differenced:
        spans_ahead = np.arange(1.0, steps + 1) / (seen[-1] - seen[0])
        weights[:, seen[0]], weights[:, -1] = -spans_ahead, 1 + spans_ahead
    else:
        weights[:, seen] = 1 / len(seen)
    return weights


def _known_autoregression(values: Floats, steps: int, model: Autoregression) -> SeriesForecast:
    """The mean h steps ahead is phi^h times the last value."""
    phi, sigma = model.phi, model.sigma
    ahead = np.arange(1.0, steps + 1)
    remaining = phi**ahead
    weights = np.zeros((steps, len(values)))
    if model.floating:
        weights[:, -1] = 1
        # The standard error of the generalised least-squares mean of an AR(1).
        level_error = sigma / np.sqrt(1 - phi**2 + (1 - phi) ** 2 * (len(values) - 1))
        df = np.inf  # The fit has already averaged sigma over its uncertainty.
    else:
        weights[:, -1] = remaining
        level_error, df = 0.0, max(int(np.sum(~np.isnan(values))) - 1, 1)
    return SeriesForecast(
        mean=values[-1] * remaining,
        response=_lagged(sigma * phi ** (ahead - 1)),
        trend_error=level_error * (1 - remaining),
        residuals=np.zeros(len(values)),
        drift=0,
        sd=sigma,
        weights=weights,
        df=df,
    )


def _random_walk(values: Floats, weights: Floats, known_sd: float | None) -> SeriesForecast:
    """With drift. A change over a gap of g steps has g times the mean and the variance of one."""
    seen, ahead = np.flatnonzero(~np.isnan(values)), np.arange(1.0, len(weights) + 1)
    gaps, span = np.diff(seen), seen[-1] - seen[0]
    drift = (values[-1] - values[seen[0]]) / span
    residuals = np.zeros(len(values))
    residuals[seen[1:]] = (np.diff(values[seen]) - drift * gaps) / np.sqrt(gaps)
    df = len(gaps) - 1 if known_sd is None else np.inf
    sd = float(np.sqrt(residuals @ residuals / df)) if known_sd is None else known_sd
    return SeriesForecast(
        mean=values[-1] + drift * ahead,
        response=_lagged(np.full(len(ahead), sd)),
        trend_error=ahead * sd / span**0.5,
        residuals=residuals,
        drift=drift,
        sd=sd,
        weights=weights,
        df=df,
    )


def _first_order(values: Floats, weights: Floats, differences: int) -> SeriesForecast:
    """As `_arima`, for an AR(1) with no gaps, by its exact likelihood.

    The Prais-Winsten transformation, sqrt(1 - phi^2) y[0] and then y[t] - phi y[t - 1], makes the
    shocks independent. Given phi, the mean and the variance are then those of least squares, and
    minus twice the log-likelihood is n log(sum of squares) - log(1 - phi^2) and a constant.
    """
    series, ahead = np.diff(values, differences), np.arange(1, len(weights) + 1)

    def given(phi: float) -> tuple[float, Floats, float]:
        """The mean, the shocks, and the information on the mean if their variance is 1."""
        first = np.sqrt(1 - phi**2)
        transformed = np.append(first * series[0], series[1:] - phi * series[:-1])
        constant = np.append(first, np.full(len(series) - 1, 1 - phi))
        mean = constant @ transformed / (constant @ constant)
        return mean, transformed - mean * constant, constant @ constant

    def loss(phi: float) -> float:
        shocks = given(phi)[1]
        return len(series) * np.log(shocks @ shocks) - np.log1p(-(phi**2))

    limit = 1 - _PHI_PRECISION
    phi = minimize_scalar(loss, bounds=(-limit, limit), options={"xatol": _PHI_PRECISION}).x
    mean, shocks, information = given(phi)
    sd, remaining = float(np.sqrt(shocks @ shocks / len(series))), phi**ahead
    centre = mean + (series[-1] - mean) * remaining
    impulse, slope_in_mean = sd * phi ** (ahead - 1), 1 - remaining
    if differences:  # Those are of the changes, which add up.
        centre, impulse, slope_in_mean = np.cumsum([centre, impulse, slope_in_mean], axis=1)
        centre = centre + values[-1]
    return SeriesForecast(
        mean=centre,
        response=_lagged(impulse),
        trend_error=slope_in_mean * sd / np.sqrt(information),
        residuals=np.append(np.zeros(differences), shocks / sd),
        drift=mean if differences else 0.0,
        sd=sd,
        weights=weights,
        df=max(len(series) - 2, 1),
    )


def _arima(name: str, values: Floats, weights: Floats, order: tuple[int, ...]) -> SeriesForecast:
    """With a mean if undifferenced, a drift if differenced once, and otherwise neither."""
    seen, steps, differences = values[~np.isnan(values)], len(weights), order[1]
    has_trend = differences < 2
    # The optimiser's tolerances suit a series of unit size.
    level = seen[0] if differences else seen.mean()
    unit = np.std(np.diff(seen))
    fit = _fit_arima(name, (values - level) / unit, order)

    # statsmodels reads a NumPy integer as an end date, so the horizon must be a plain int.
    horizon = max(int(steps), 1)
    mean, trend_error = fit.forecast(horizon), np.zeros(horizon)
    if has_trend:
        # The likelihood is quadratic in the trend and the forecast linear, so any step is exact.
        model, nudge = fit.model, np.eye(len(fit.params))[0]
        higher, lower = fit.params + nudge, fit.params - nudge
        information = 2 * fit.llf - model.loglike(higher) - model.loglike(lower)
        slopes = model.filter(higher, cov_type="none").forecast(horizon) - mean
        trend_error = slopes / np.sqrt(max(information, _LEAST_INFORMATION))
    residuals = np.nan_to_num(fit.standardized_forecasts_error[0])
    residuals[:differences] = 0
    sd = unit * float(np.sqrt(fit.params[-1]))
    return SeriesForecast(
        mean=level + unit * mean[:steps],
        response=_lagged(sd * np.ravel(fit.impulse_responses(horizon))[:steps]),
        trend_error=unit * trend_error[:steps],
        residuals=residuals,
        drift=unit * fit.params[0] if differences == 1 else 0.0,
        sd=sd,
        weights=weights,
        df=max(len(seen) - sum(order) - has_trend, 1),
    )


def _fit_arima(name: str, values: Floats, order: tuple[int, ...]) -> Any:
    """Statsmodels' results at the maximum of its likelihood.

    Its own ``fit`` is not used, because that sets filters of warnings, which is not thread-safe.
    """
    from statsmodels.tsa.arima.model import ARIMA

    trend = {0: "c", 1: "t"}.get(order[1], "n")
    model = ARIMA(values, order=order, trend=trend)
    differenced = np.diff(values[~np.isnan(values)], order[1])
    start = [] if trend == "n" else [differenced.mean()]
    start += [0.0] * (order[0] + order[2]) + [max(differenced.var(), _LEAST_VARIANCE)]
    point = model.untransform_params(np.array(start))

    def loss(point: Floats) -> float:
        return -model.loglike(point, transformed=False) / len(values)

    with np.errstate(all="ignore"):
        found = minimize(loss, point, method="L-BFGS-B", options={"ftol": 1e-12, "gtol": 1e-6})
        if not found.success:
            found = minimize(loss, found.x, method="Nelder-Mead", options={"maxiter": 5000})
    if not found.success:
        warn(
            f"The ARIMA{order} model of {name} did not converge. Try a smaller order.",
            "arima-not-converged",
        )
    return model.filter(model.transform_params(found.x), cov_type="none")


def _lagged(impulse: Floats) -> Floats:
    """The response at each step (down) to a shock at each step (across)."""
    return np.tril(toeplitz(impulse)) if len(impulse) else np.zeros((0, 0))
