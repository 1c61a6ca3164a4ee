"""The errors that a model's forecasts made within its own fitted years."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from glmmort._data.age_groups import spacing
from glmmort._fit.fitted_model import FittedModel
from glmmort._fit.grid_rows import GridRows, fitted_rows
from glmmort._fit.linear_predictor import row_predictor
from glmmort._forecast.design import ForecastDesign, IndexPaths
from glmmort._forecast.observations import ObservedCells
from glmmort._forecast.options import ForecastOptions
from glmmort._formula.grid import PredictionGrid
from glmmort._utils.arrays import Floats, Ints
from glmmort._utils.messages import collect_warnings, listing, show, warn

# A history needs this many periods, and so does a refit, whose drift is otherwise mostly noise.
_SHORTEST_HISTORY = _FIRST_REFIT = 12
# The first refit is shorter where that is needed to leave this many periods to test.
_FEWEST_TESTED = 4
# Refits end at every second period among this many last ones, since older errors say less of today.
_RECENT = 30
# Few origins reach further than this many periods, so longer horizons are not tested.
_LONGEST_HORIZON = 20
# The misfit with which a forecast starts is the mean over this many last periods.
_LAST_PERIODS = 3
# Beyond this standard error, which is that of 25 deaths, the log of an observed rate is biased.
_NOISY_LOG = 0.2


class PastErrors(NamedTuple):
    """Observed less forecast predictors by origin, profile and horizon, or NaN where there is none.

    ``noise`` is the variance that the sampling of the deaths gives each, both of those observed
    and of those behind the forecast.
    """

    origins: Floats
    errors: Floats
    noise: Floats


class PastForecasts(NamedTuple):
    """Predictors by origin, profile and horizon, and their variances from errors of estimation."""

    origins: Floats
    predictors: Floats
    variances: Floats


def past_forecasts(fit: FittedModel, options: ForecastOptions) -> PastForecasts:
    """The forecasts of refits to the years up to some earlier origins; NaN where one failed."""
    options = replace(options, uncertainty="index", drift_uncertainty=False)
    key = ("past", repr(options))
    if key not in fit.refits:
        fit.refits[key] = _refit_and_forecast(fit, options)
    return fit.refits[key]


def _refit_and_forecast(fit: FittedModel, options: ForecastOptions) -> PastForecasts:
    periods = _history(fit)
    shortest = max(_FIRST_REFIT, len(periods) - (options.lookback or _RECENT))
    shortest = min(shortest, len(periods) - _FEWEST_TESTED)
    lengths = np.arange(len(periods) - 1, shortest - 1, -2)[::-1]
    origins = periods[lengths - 1]

    tables = np.full((len(origins), 2, len(fit.setup.grid.profiles), _LONGEST_HORIZON), np.nan)
    failures = {}
    for number, origin in enumerate(origins):
        found = _forecast_from(fit, options, origin)
        if isinstance(found, str):
            failures[show(origin)] = found
        else:
            tables[number] = found
    if failures:
        first_reason = next(iter(failures.values()))
        message = f"The refit up to {listing(failures)} gave no forecast: {first_reason}"
        if len(failures) > len(origins) / 2:
            raise ValueError(f"The past errors are unknown. {message} Use uncertainty='full'.")
        warn(
            f"{message} The past errors are those of the other origins.",
            "failed-calibration-origins",
        )
    return PastForecasts(origins, tables[:, 0], tables[:, 1])


def past_errors(fit: FittedModel, forecasts: PastForecasts) -> PastErrors:
    """The errors of some forecasts of a fit's data."""
    grid, link = fit.setup.grid, fit.family.link
    origins, predictors, variances = forecasts
    cells = ObservedCells(fit.setup, grid, grid.periods)
    errors, noise = np.full((2, *predictors.shape), np.nan)
    for number, origin in enumerate(origins):
        horizons = _horizons(grid, grid.periods[cells.steps], origin)
        later = (horizons >= 0) & (horizons < predictors.shape[2])
        eta = np.where(later, predictors[number, cells.profiles, horizons * later], np.nan)
        rates, observed = link.inverse(eta), cells.deaths / cells.exposure
        with np.errstate(all="ignore"):
            errors_of_rates = cells.noise(fit, rates) / link.slope(rates)
            # With few deaths a logarithm is biased or infinite, but its tangent is not.
            gaps = np.where(errors_of_rates < _NOISY_LOG, link(observed) - eta, np.nan)
            gaps = np.where(np.isfinite(gaps), gaps, (observed - rates) / link.slope(rates))
        known = np.isfinite(gaps) & (errors_of_rates > 0)
        at = number, cells.profiles[known], horizons[known]
        errors[at], noise[at] = gaps[known], errors_of_rates[known] ** 2
    return PastErrors(origins, errors, noise + variances)


def last_predictors(fit: FittedModel) -> PastForecasts:
    """As `past_forecasts`, but the fit's own values in its last periods."""
    grid = fit.setup.grid
    step, count = spacing(grid.periods), len(grid.profiles)
    years = grid.periods[-1] - step * np.arange(_LAST_PERIODS)[::-1]
    table = np.full((count, _LAST_PERIODS), np.nan)
    for number in np.flatnonzero(np.isin(years, grid.periods)):
        rows = fitted_rows(fit.setup, GridRows.in_year(np.arange(count), years[number]))
        table[:, number] = row_predictor(fit, rows)[1]
    return PastForecasts(years[:1] - step, table[None], np.zeros((1, *table.shape)))


def _horizons(grid: PredictionGrid, years: Floats, origin: float) -> Ints:
    """The place of each year among the periods after an origin, from 0."""
    return np.round((years - origin) / spacing(grid.periods)).astype(int) - 1


def _history(fit: FittedModel) -> Floats:
    if fit.setup.stored_frame is None:
        raise ValueError(
            "A model's past errors come from refits to its earlier years, which need the data that "
            "remove_data() has removed. Fit the model again, or use uncertainty='full'."
        )
    periods = fit.setup.grid.periods
    if len(periods) < _SHORTEST_HISTORY:
        raise ValueError(
            f"A model's past errors come from refits to its earlier years, which need at least "
            f"{_SHORTEST_HISTORY} periods, but the fit has {len(periods)}. Fit more years, or use "
            "uncertainty='full' and equal weights."
        )
    return periods


def _forecast_from(fit: FittedModel, options: ForecastOptions, origin: float) -> Floats | str:
    """The predictor and its variance by profile and horizon, or the reason why there is none."""
    grid = fit.setup.grid
    steps = min(round((grid.periods[-1] - origin) / spacing(grid.periods)), _LONGEST_HORIZON)
    try:
        with collect_warnings(), np.errstate(all="ignore"):
            earlier = fit.estimator.refit(lambda years: years <= origin)
            if not earlier.estimate.converged:
                return "it did not converge."
            data = _covariates(fit, earlier)
            design = ForecastDesign(earlier, steps, options, data, with_errors=True)
            distribution, count = design.extend(earlier.estimate), len(design.grid.profiles)
            future = design.future[np.isin(design.future, grid.periods)]
            batch = IndexPaths(earlier.estimate, distribution.mean, distribution.mean[None])
            rows = GridRows(np.repeat(np.arange(count), len(future)), np.tile(future, count))
            ((eta, slopes),) = design.predict([batch], rows)
            found = np.array([eta, distribution.variances(slopes, sampling=True)])
    except ValueError as error:
        return str(error)
    table = np.full((2, len(grid.profiles) + 1, _LONGEST_HORIZON), np.nan)
    horizons = _horizons(grid, future, origin)
    # A profile that the whole fit lacks matches -1, which is the spare last row.
    table[:, grid.match(design.grid.profiles)[:, None], horizons] = found.reshape(2, count, -1)
    return table[:, :-1]


def _covariates(fit: FittedModel, earlier: FittedModel) -> pd.DataFrame | None:
    return fit.setup.frame.table.frame() if earlier.setup.grid.varying else None
