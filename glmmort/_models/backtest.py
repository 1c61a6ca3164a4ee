"""Refit a model at earlier origins, to test its forecasts."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.age_groups import spacing
from glmmort._data.labels import tidy
from glmmort._fit.fitted_model import fit_of
from glmmort._forecast.backtest import Backtest, forecast_errors
from glmmort._forecast.members import Members
from glmmort._formula.setup import ModelSetup
from glmmort._formula.spec import AMOUNTS, GRADUATED
from glmmort._models.base import MortalityModel
from glmmort._results.combination import Combination, members_of
from glmmort._results.results import MortalityResults
from glmmort._utils.messages import collect_warnings, listing, show, tails, warn, whole_number
from glmmort._utils.parallel import failure_reasons, run_all

# Gives what forecasts from an origin, or None if that did not converge.
Refit = Callable[[float], MortalityResults | Combination | None]


def backtest(
    model: MortalityModel | MortalityResults | Combination,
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
    model : MortalityModel, MortalityResults or Combination
        Built on all the years. Results pass on their ``method``, its options and ``scale``. A
        combination's fits are all refitted, and any stacked weights are learnt again.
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

    Notes
    -----
    A fitted reference is refitted to each origin's years, and calibrated intervals are learnt
    before each origin. Weights combine the rows of a cell, and do not count as more or fewer
    deaths. A cell with no deaths has no log error, and the backtest warns if there are many.
    """
    options = dict(fit_options or {})
    if isinstance(model, Combination):
        if options:
            raise ValueError("A combination's fits keep their own options. Leave out fit_options.")
        members = members_of(model)
        setup, options = members.fits[0].setup, {"scale": members.fits[0].settings.scale}
        refit: Refit = partial(_recombine, members)
    else:
        if isinstance(model, MortalityResults):
            settings, model = fit_of(model).settings, model.model
            shared = {x: getattr(settings, x) for x in ("method", "maxiter", "tol", "scale")}
            options = shared | settings.options | options
        if not isinstance(model, MortalityModel):
            raise TypeError(
                f"backtest needs a glmmort model, fit or combination, not a {type(model).__name__}."
            )
        setup, refit = model._setup, partial(_refit, model, options)
    years = setup.grid.periods
    if not len(years):
        raise ValueError("A backtest needs a model with a period index.")
    if GRADUATED in setup.spec.flags:
        warn(
            "The data is graduated, so the forecasts are scored against smoothed rates and their "
            "errors look smaller than on the raw deaths.",
            "graduated-data",
        )
    if AMOUNTS in setup.spec.flags and options.get("scale") is None:
        warn(
            "The deaths are weighted by amounts, so coverage_with_noise allows for far too little "
            "noise. Pass fit_options={'scale': 'X2'}.",
            "amounts-as-counts",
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
    tails(alpha)
    task = partial(_errors_from, refit, setup, horizon, alpha, dict(forecast_options or {}))
    outcomes = run_all(task, list(chosen), n_jobs, progress, "backtest")
    failures = failure_reasons(tidy(chosen).tolist(), outcomes)
    if len(failures):
        message = f"There is no forecast from {listing(failures.index)}: {failures.iloc[0]}"
        if len(failures) == len(outcomes):
            raise ValueError(message)
        warn(message, "failed-backtest-origins")
    frames = [x for x in outcomes if not isinstance(x, str)]
    errors = pd.concat(frames, ignore_index=True)
    if (unknown := errors["forecast"].isna()).any():
        warn(
            f"{unknown.sum()} observed cells have no forecast and are left out of the backtest.",
            "cells-without-forecast",
        )
    if (empty := (errors["deaths"] == 0).mean()) > 0.05:
        warn(
            f"{empty:.0%} of the cells have no deaths, and so no log error. That biases every "
            "figure of the summary but the coverages. Pool ages with glmmort.aggregate.",
            "backtest-zero-deaths",
        )
    default = "calibrated" if isinstance(model, Combination) else "index"
    uncertainty = (forecast_options or {}).get("uncertainty", default)
    return Backtest(errors[~unknown].reset_index(drop=True), failures, alpha, uncertainty)


def _refit(
    model: MortalityModel, options: dict[str, Any], origin: float
) -> MortalityResults | None:
    results = model._on_years(lambda years: years <= origin).fit(**options)
    return results if results.converged else None


def _recombine(members: Members, origin: float) -> Combination | None:
    fits = [fit.estimator.refit(lambda years: years <= origin) for fit in members.fits]
    return Combination(members.refitted(fits)) if all(x.estimate.converged for x in fits) else None


def _errors_from(
    refit: Refit,
    whole: ModelSetup,
    horizon: int,
    alpha: float,
    forecast_options: dict[str, Any],
    origin: float,
) -> pd.DataFrame | str:
    """The errors of the forecast from one year, or the reason why there is none."""
    options, table = dict(forecast_options), whole.frame.table
    try:
        with collect_warnings(), np.errstate(all="ignore"):
            if (earlier := refit(origin)) is None:
                return f"the fit up to {show(origin)} did not converge."
            fit = (
                members_of(earlier).fits[0] if isinstance(earlier, Combination) else fit_of(earlier)
            )
            if fit.setup.grid.varying:
                options.setdefault("data", table.take(whole.grid.years(table) > origin).frame())
            errors = forecast_errors(earlier.forecast(horizon, **options), whole, alpha)
    except ValueError as error:
        return str(error)
    return errors.assign(origin=tidy([origin])[0])
