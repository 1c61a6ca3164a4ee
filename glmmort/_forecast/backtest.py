"""Rolling-origin evaluation of forecasts."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from glmmort._forecast.outline import spacing
from glmmort._forecast.projection import observations
from glmmort._formula.request import GRADUATED
from glmmort._results.parameters import check_alpha
from glmmort._results.statistics import Statistics
from glmmort._rows.labels import bounds, tidy
from glmmort._support.messages import listing, show, warn, whole_number
from glmmort._support.parallel import run_all


class Backtest:
    """Forecasts set against what was later observed, from `backtest`.

    Attributes
    ----------
    errors : DataFrame
        A row for each origin and forecast cell: ``origin``, ``horizon``, the cell's columns,
        ``deaths``, ``exposure``, the ``observed`` and ``forecast`` rates, the interval ``lower``
        and ``upper``, ``log_error`` (of forecast over observed; NaN with no deaths), ``covered``
        and ``covered_with_noise``.
    failures : Series
        Why an origin gave no forecast.
    """

    def __init__(self, errors: pd.DataFrame, failures: pd.Series) -> None:
        self.errors, self.failures = errors, failures

    def summary(self, by: str | Sequence[str] | None = "horizon") -> pd.DataFrame:
        """Errors and coverage.

        Parameters
        ----------
        by : str, list of str or None
            Columns of ``errors`` to group by; None gives one row.

        Returns
        -------
        DataFrame
            ``cells``; the ``bias``, ``mae`` and ``rmse`` of log rates; ``mape`` of rates in per
            cent; ``coverage``, the share of observed rates inside the interval; and
            ``coverage_with_noise``, for the interval widened by the sampling error of the deaths.
            Cells with no deaths count in the coverages only.
        """
        error = self.errors["log_error"]
        parts = pd.DataFrame(
            {
                "bias": error,
                "mae": error.abs(),
                "rmse": error**2,
                "mape": 100 * np.expm1(error).abs(),
                "coverage": self.errors["covered"],
                "coverage_with_noise": self.errors["covered_with_noise"],
            }
        )
        names = [by] if isinstance(by, str) else list(by or ())
        groups = parts.groupby(
            [self.errors[x] for x in names] or np.full(len(parts), "all"), observed=True
        )
        table = groups.mean()
        table.insert(0, "cells", groups.size())
        return table.assign(rmse=np.sqrt(table["rmse"]))

    def __repr__(self) -> str:
        return self.summary().to_string(float_format="{:.4f}".format)


def backtest(
    model: Any,
    horizon: int = 5,
    origins: int | Sequence[float] = 5,
    *,
    alpha: float = 0.05,
    fit_options: Mapping[str, Any] | None = None,
    forecast_options: Mapping[str, Any] | None = None,
    n_jobs: int | None = None,
    progress: bool = True,
) -> Backtest:
    """Refit a model up to each of several years, and compare its forecasts with what followed.

    Parameters
    ----------
    model : MortalityModel or MortalityResults
        Built on all the years. Results pass on their ``method``, its options and ``scale``.
    horizon : int
        How many periods to forecast from each origin.
    origins : int or list of years
        The last fitted year of each refit. A number takes that many, the latest that leave a
        whole horizon.
    alpha : float
        0.05 judges 95% intervals.
    fit_options, forecast_options : mapping, optional
        Keywords for ``fit`` and for ``forecast``.
    n_jobs, progress
        As for `MortalityResults.bootstrap`.

    Returns
    -------
    Backtest
    """
    options = dict(fit_options or {})
    if isinstance(model, Statistics):
        settings, model = model._fit.settings, model.model
        options = {
            "method": settings.method,
            "maxiter": settings.maxiter,
            "tol": settings.tol,
            "scale": settings.scale,
            **settings.options,
            **options,
        }
    if not hasattr(model, "_on_rows"):
        raise TypeError(f"backtest needs a glmmort model or fit, not a {type(model).__name__}.")
    years = model._outline.periods
    if not len(years):
        raise ValueError("A backtest needs a model with a period index.")
    if GRADUATED in model._recipe.marks:
        warn(
            "The data is graduated, so the forecasts are scored against smoothed rates and their "
            "errors look smaller than on the raw deaths."
        )
    reach = whole_number("horizon", horizon, 1) * spacing(years)
    if np.ndim(origins) == 0:
        possible = years[2:][years[2:] + reach <= years[-1] + 1e-6]
        if whole_number("origins", origins, 1) > len(possible):
            raise ValueError(
                f"With horizon {horizon}, these years allow "
                f"{len(possible)} origin(s), not {origins}. "
                "Ask for fewer, or give the years as a list."
            )
        chosen = possible[-int(origins) :]  # type: ignore[arg-type]
    else:
        chosen = np.unique(np.asarray(origins, dtype=float))
        if not len(chosen) or not np.isin(chosen, years[:-1]).all():
            raise ValueError(
                f"origins must be fitted years before the last, from {listing(years[:-1])}."
            )
    task = _Origin(model, horizon, check_alpha(alpha), options, dict(forecast_options or {}))
    outcomes = dict(
        zip(
            tidy(chosen).tolist(),
            run_all(task, list(chosen), n_jobs, progress, "backtest"),
            strict=True,
        )
    )
    failures = pd.Series(
        {year: x for year, x in outcomes.items() if isinstance(x, str)}, dtype=object
    )
    if len(failures):
        message = f"There is no forecast from {listing(failures.index)}: {failures.iloc[0]}"
        if len(failures) == len(outcomes):
            raise ValueError(message)
        warn(message, ConvergenceWarning)
    frames = [x for x in outcomes.values() if not isinstance(x, str)]
    errors = pd.concat(frames, ignore_index=True)
    if (unknown := errors["forecast"].isna()).any():
        warn(f"{unknown.sum()} observed cells have no forecast and are left out of the backtest.")
    return Backtest(errors[~unknown].reset_index(drop=True), failures)


@dataclass(eq=False)
class _Origin:
    """Called with a year, gives the errors of the forecast from it, or the reason for none."""

    model: Any
    horizon: int
    alpha: float
    fit_options: dict[str, Any]
    forecast_options: dict[str, Any]

    def __call__(self, origin: float) -> pd.DataFrame | str:
        table, period = self.model._rows().table, self.model._outline.period
        dates = bounds(table.columns[period], period)[0]
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                results = self.model._on_rows(dates <= origin).fit(**self.fit_options)
                if not results.converged:
                    return f"the fit up to {show(origin)} did not converge."
                options = dict(self.forecast_options)
                if results.model._outline.varying:
                    options.setdefault("data", table.take(dates > origin).frame())
                return self._errors(
                    results.forecast(self.horizon, **options), origin, results.scale
                )
        except ValueError as error:
            return str(error)

    def _errors(self, forecast: Any, origin: float, scale: float) -> pd.DataFrame:
        outline, family, future = forecast._outline, forecast._family, forecast._projection.future
        table, profiles, deaths, exposure = observations(self.model, outline, future)
        steps = np.searchsorted(future, bounds(table.columns[outline.period], outline.period)[0])
        cells, places = np.unique(profiles * len(future) + steps, return_inverse=True)
        deaths, exposure = np.bincount(places, deaths), np.bincount(places, exposure)
        profiles, steps = np.divmod(cells, len(future))
        eta, errors = (
            forecast._linear(profiles, future[steps])[0],
            forecast._errors(profiles, future[steps]),
        )
        critical, rate, observed = (
            stats.norm.isf(self.alpha / 2),
            family.rate(eta),
            deaths / exposure,
        )
        lower, upper = family.rate(eta - critical * errors), family.rate(eta + critical * errors)
        # On the scale of the rates, each side widens by the deaths' own standard error.
        spread = scale * family.variance(rate * exposure, exposure)
        noise = critical * np.sqrt(spread) / exposure
        reach = np.hypot(np.where(observed > rate, upper - rate, rate - lower), noise)
        frame = {
            "origin": tidy([origin])[0],
            "horizon": steps + 1,
            outline.period: tidy(future[steps]),
        }
        frame |= {x: outline.values(x).iloc[profiles].array for x in outline.profiles.columns}
        with np.errstate(divide="ignore", invalid="ignore"):
            log_error = np.where((deaths > 0) & (rate > 0), np.log(rate / observed), np.nan)
        return pd.DataFrame(frame).assign(
            deaths=deaths,
            exposure=exposure,
            observed=observed,
            forecast=rate,
            lower=lower,
            upper=upper,
            log_error=log_error,
            covered=(lower <= observed) & (observed <= upper),
            covered_with_noise=np.abs(observed - rate) <= reach,
        )
