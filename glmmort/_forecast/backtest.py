"""Forecasts set against what was later observed."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from glmmort._data.labels import tidy
from glmmort._fit.grid_rows import GridRows
from glmmort._forecast.forecast import Forecast, own_path
from glmmort._forecast.observations import ObservedCells
from glmmort._formula.setup import ModelSetup
from glmmort._plots.forecasts import draw_backtest
from glmmort._utils.frames import UnabridgedFrame


class Backtest:
    """Forecasts set against what was later observed, from `backtest`.

    Attributes
    ----------
    errors : DataFrame
        A row for each origin and forecast cell: ``origin``, ``horizon``, the cell's columns,
        ``deaths``, ``exposure``, the ``observed`` and ``forecast`` rates, the interval ``lower``
        and ``upper``, ``log_error`` (of forecast over observed; NaN with no deaths), ``covered``,
        ``covered_with_noise`` and ``interval_score``.
    failures : Series
        Why an origin gave no forecast.
    uncertainty : str
        That of the intervals tested.
    """

    def __init__(
        self,
        errors: pd.DataFrame,
        failures: pd.Series,
        alpha: float = 0.05,
        uncertainty: str = "index",
    ) -> None:
        self.errors, self.failures, self._alpha = errors, failures, alpha
        self.uncertainty = uncertainty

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
            The ``interval_score`` is the width of that interval on the log scale, plus 2 / alpha
            times any miss; it rewards intervals that are narrow and hold, and lower is better.
            Cells with no deaths count in the coverages only.
        """
        error = self.errors["log_error"]
        parts = pd.DataFrame({"bias": error, "mae": error.abs(), "rmse": error**2})
        parts["mape"] = 100 * np.expm1(error).abs()
        parts[["coverage", "coverage_with_noise"]] = self.errors[["covered", "covered_with_noise"]]
        parts["interval_score"] = self.errors["interval_score"]
        names = [by] if isinstance(by, str) else list(by or ())
        groups = parts.groupby(
            [self.errors[x] for x in names] or np.full(len(parts), "all"), observed=True
        )
        table = groups.mean()
        table.insert(0, "cells", groups.size())
        return UnabridgedFrame(table.assign(rmse=np.sqrt(table["rmse"])))

    def plot(self, by: str = "horizon", *, ax: Any = None) -> Any:
        """Draw the errors and the coverage.

        Parameters
        ----------
        by : str
            The column of ``errors`` that runs across, such as "age" or "origin".
        ax : list of two matplotlib axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return draw_backtest(self.summary(by), 1 - self._alpha, ax)

    def __repr__(self) -> str:
        table = self.summary().to_string(float_format="{:.4f}".format)
        return f"{table}\nThe intervals have uncertainty={self.uncertainty!r}."


def forecast_errors(forecast: Forecast, whole: ModelSetup, alpha: float) -> pd.DataFrame:
    """The rows of `Backtest.errors` for one forecast. ``whole`` is the model on all the years."""
    path = own_path(forecast)
    design = path.design
    grid, future = design.grid, design.future
    cells = ObservedCells(whole, grid, future)
    deaths, exposure, profiles, steps = cells.deaths, cells.exposure, cells.profiles, cells.steps
    limits = path.quantiles(GridRows(profiles, future[steps]), [alpha / 2, 0.5, 1 - alpha / 2])
    (lower, rate, upper), observed = limits, deaths / exposure
    # On the scale of the rates, each side widens by the deaths' own standard error.
    critical, noise = stats.norm.isf(alpha / 2), cells.noise(design.fit, rate)
    reach = np.hypot(np.where(observed > rate, upper - rate, rate - lower), critical * noise)
    frame = {"origin": design.past[-1], "horizon": steps + 1, grid.period: tidy(future[steps])}
    frame |= {x: grid.values(x).iloc[profiles].array for x in grid.profiles.columns}
    with np.errstate(divide="ignore", invalid="ignore"):
        log_error = np.where((deaths > 0) & (rate > 0), np.log(rate / observed), np.nan)
    errors = pd.DataFrame(frame).assign(deaths=deaths, exposure=exposure, observed=observed)
    errors = errors.assign(forecast=rate, lower=lower, upper=upper, log_error=log_error)
    errors["covered"] = (lower <= observed) & (observed <= upper)
    errors["covered_with_noise"] = np.abs(observed - rate) <= reach
    with np.errstate(divide="ignore", invalid="ignore"):
        half = np.hypot(np.log(upper / lower) / 2, critical * noise / rate)
    return errors.assign(interval_score=2 * half + 2 / alpha * (np.abs(log_error) - half).clip(0))
