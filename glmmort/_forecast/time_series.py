"""Time-series models of one index, each reduced to a mean and a linear response to shocks."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import toeplitz
from scipy.optimize import minimize, minimize_scalar

from glmmort._utils.arrays import Floats
from glmmort._utils.messages import warn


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
    seen = np.flatnonzero(~np.isnan(values))
    ahead = np.arange(1.0, steps + 1)
    weights = np.zeros((steps, len(values)))
    if isinstance(model, Autoregression):
        phi, sigma, kept = model.phi, model.sigma, model.phi**ahead
        weights[:, -1] = 1 if model.floating else kept
        doubt = sigma / np.sqrt(1 - phi**2 + (1 - phi) ** 2 * (len(values) - 1)) * model.floating
        df = np.inf if model.floating else max(len(seen) - 1, 1)  # A floating sigma is averaged.
        response, shocks = _lagged(sigma * phi ** (ahead - 1)), np.zeros(len(values))
        return SeriesForecast(
            values[-1] * kept, response, doubt * (1 - kept), shocks, 0, sigma, weights, df
        )
    order = (0, 1, 0) if isinstance(model, RandomWalk) else model
    least = 3 if order == (0, 1, 0) else sum(order) + 3
    if len(seen) < least:
        raise ValueError(
            f"An ARIMA{order} forecast of {name} needs at least {least} values, but it has "
            f"{len(seen)}. Use more years, a longer lookback or a smaller order."
        )
    gaps, span = np.diff(seen), seen[-1] - seen[0]
    if order[1]:
        weights[:, seen[0]], weights[:, -1] = -ahead / span, 1 + ahead / span
    else:
        weights[:, seen] = 1 / len(seen)
    if order != (0, 1, 0) and np.std(np.diff(values[seen], 2)) > 1e-9:
        if order in ((1, 0, 0), (1, 1, 0)) and len(seen) == len(values):
            return _first_order(values, weights, order[1])
        return _arima(name, values, weights, order)
    drift = (values[-1] - values[seen[0]]) / span
    residuals = np.zeros(len(values))
    residuals[seen[1:]] = (np.diff(values[seen]) - drift * gaps) / np.sqrt(gaps)
    sd = float(np.sqrt(residuals @ residuals / (len(seen) - 2)))
    sd, df = (model.sigma, np.inf) if isinstance(model, RandomWalk) else (sd, len(seen) - 2)
    response = _lagged(np.full(steps, sd))
    return SeriesForecast(
        values[-1] + drift * ahead,
        response,
        ahead * sd / span**0.5,
        residuals,
        drift,
        sd,
        weights,
        df,
    )


def _first_order(values: Floats, weights: Floats, differences: int) -> SeriesForecast:
    """As `_arima`, for an AR(1) with no gaps. Given phi, its mean and variance are explicit."""
    series, ahead = np.diff(values, differences), np.arange(1, len(weights) + 1)

    def given(phi: float) -> tuple[float, Floats, float]:
        """The mean, the shocks, and the information on the mean if their variance is 1."""
        first, ones = np.sqrt(1 - phi**2), np.full(len(series), 1 - phi)
        shocks, ones[0] = np.append(first * series[0], series[1:] - phi * series[:-1]), first
        mean = ones @ shocks / (ones @ ones)
        return mean, shocks - mean * ones, ones @ ones

    def loss(phi: float) -> float:
        shocks = given(phi)[1]
        return len(series) * np.log(shocks @ shocks) - np.log1p(-(phi**2))

    limit = 1 - 1e-9
    phi = minimize_scalar(loss, bounds=(-limit, limit), options={"xatol": 1e-9}).x
    mean, shocks, information = given(phi)
    sd, kept = float(np.sqrt(shocks @ shocks / len(series))), phi**ahead
    paths = [mean + (series[-1] - mean) * kept, sd * phi ** (ahead - 1), 1 - kept]
    centre, impulse, slope = np.cumsum(paths, axis=1) if differences else paths
    return SeriesForecast(
        centre + differences * values[-1],
        _lagged(impulse),
        slope * sd / np.sqrt(information),
        np.append(np.zeros(differences), shocks / sd),
        mean * differences,
        sd,
        weights,
        max(len(series) - 2, 1),
    )


def _arima(name: str, values: Floats, weights: Floats, order: tuple[int, ...]) -> SeriesForecast:
    """With a mean if undifferenced, a drift if differenced once, and otherwise neither."""
    from statsmodels.tsa.arima.model import ARIMA

    # The optimiser's tolerances suit a series of unit size.
    seen, steps = values[~np.isnan(values)], len(weights)
    level, unit = seen[0] if order[1] else seen.mean(), np.std(np.diff(seen))
    trend = {0: "c", 1: "t"}.get(order[1], "n")
    model = ARIMA((values - level) / unit, order=order, trend=trend)
    # statsmodels' own fit warns, and sets filters of warnings, which is not thread-safe.
    differenced = np.diff((seen - level) / unit, order[1])
    start = [differenced.mean()] * (trend != "n") + [0.0] * (order[0] + order[2])
    point = model.untransform_params(np.array([*start, max(differenced.var(), 1e-8)]))

    def loss(point: Floats) -> float:
        return -model.loglike(point, transformed=False) / len(values)

    with np.errstate(all="ignore"):
        found = minimize(loss, point, method="L-BFGS-B", options={"ftol": 1e-12, "gtol": 1e-6})
        if not found.success:
            found = minimize(loss, found.x, method="Nelder-Mead", options={"maxiter": 5000})
    fit = model.filter(model.transform_params(found.x), cov_type="none")
    if not found.success:
        warn(
            f"The ARIMA{order} model of {name} did not converge. Try a smaller order.",
            "arima-not-converged",
        )
    # statsmodels reads a NumPy integer as an end date, so the horizon must be a plain int.
    sd, horizon = float(np.sqrt(fit.params[-1])), max(int(steps), 1)
    mean, trend_error = fit.forecast(horizon), np.zeros(horizon)
    if trend != "n":  # The likelihood is quadratic in the trend, and the forecast linear.
        nudge = np.eye(len(fit.params))[0]
        bend = 2 * fit.llf - model.loglike(fit.params + nudge) - model.loglike(fit.params - nudge)
        moved = model.filter(fit.params + nudge, cov_type="none").forecast(horizon)
        trend_error = (moved - mean) / np.sqrt(max(bend, 1e-12))
    residuals = np.nan_to_num(fit.standardized_forecasts_error[0])
    residuals[: order[1]] = 0
    mean, drift = level + unit * mean[:steps], unit * fit.params[0] if order[1] == 1 else 0.0
    response = _lagged(unit * sd * np.ravel(fit.impulse_responses(horizon))[:steps])
    df = max(len(seen) - sum(order) - (trend != "n"), 1)
    return SeriesForecast(
        mean, response, unit * trend_error[:steps], residuals, drift, unit * sd, weights, df
    )


def _lagged(impulse: Floats) -> Floats:
    return np.tril(toeplitz(impulse)) if len(impulse) else np.zeros((0, 0))
