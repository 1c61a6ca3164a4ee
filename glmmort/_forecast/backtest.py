"""Forecasts set against what was later observed."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import stats

from glmmort._data.labels import tidy
from glmmort._forecast.design import observations
from glmmort._forecast.forecast import Forecast
from glmmort._formula.setup import ModelSetup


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
        parts = pd.DataFrame({"bias": error, "mae": error.abs(), "rmse": error**2})
        parts["mape"] = 100 * np.expm1(error).abs()
        parts[["coverage", "coverage_with_noise"]] = self.errors[["covered", "covered_with_noise"]]
        names = [by] if isinstance(by, str) else list(by or ())
        groups = parts.groupby(
            [self.errors[x] for x in names] or np.full(len(parts), "all"), observed=True
        )
        table = groups.mean()
        table.insert(0, "cells", groups.size())
        return table.assign(rmse=np.sqrt(table["rmse"]))

    def __repr__(self) -> str:
        return self.summary().to_string(float_format="{:.4f}".format)


def forecast_errors(forecast: Forecast, whole: ModelSetup, alpha: float) -> pd.DataFrame:
    """The rows of `Backtest.errors` for one forecast. ``whole`` is the model on all the years."""
    design = forecast._design
    grid, future, family = design.grid, design.future, design.fit.family
    table, profiles, deaths, lives, weights = observations(whole, grid, future)
    steps = np.searchsorted(future, grid.years(table))
    cells, places = np.unique(profiles * len(future) + steps, return_inverse=True)
    deaths, exposure = np.bincount(places, deaths), np.bincount(places, lives)
    profiles, steps = np.divmod(cells, len(future))
    eta, errors = forecast._normal(profiles, future[steps])
    critical, observed = stats.norm.isf(alpha / 2), deaths / exposure
    lower, rate, upper = (family.link.inverse(eta + x * critical * errors) for x in (-1, 0, 1))
    # On the scale of the rates, each side widens by the deaths' own standard error.
    variances = family.variance(rate[places] * lives / weights, lives / weights) * weights**2
    if isinstance(design.fit.settings.scale, str) or family.name == "lognormal":
        variances /= weights  # An estimated scale is that of a row with weight 1.
    noise = np.sqrt(design.fit.scale * np.bincount(places, variances)) / exposure
    reach = np.hypot(np.where(observed > rate, upper - rate, rate - lower), critical * noise)
    frame = {"origin": grid.periods[-1], "horizon": steps + 1, grid.period: tidy(future[steps])}
    frame |= {x: grid.values(x).iloc[profiles].array for x in grid.profiles.columns}
    with np.errstate(divide="ignore", invalid="ignore"):
        log_error = np.where((deaths > 0) & (rate > 0), np.log(rate / observed), np.nan)
    errors = pd.DataFrame(frame).assign(deaths=deaths, exposure=exposure, observed=observed)
    errors = errors.assign(forecast=rate, lower=lower, upper=upper, log_error=log_error)
    errors["covered"] = (lower <= observed) & (observed <= upper)
    return errors.assign(covered_with_noise=np.abs(observed - rate) <= reach)
