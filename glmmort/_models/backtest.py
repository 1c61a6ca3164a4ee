"""Refit a model at earlier origins, to test its forecasts."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.age_groups import spacing
from glmmort._data.labels import tidy
from glmmort._fit.covariance import with_group_columns
from glmmort._fit.fitted_model import fit_of
from glmmort._fit.scale import rule_before_fitting
from glmmort._forecast.backtest import Backtest, forecast_errors
from glmmort._forecast.members import Members
from glmmort._formula.setup import ModelSetup
from glmmort._formula.spec import AMOUNTS, GRADUATED
from glmmort._models.base import MortalityModel
from glmmort._results.combination import Combination, members_of
from glmmort._results.results import MortalityResults
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import collect_warnings, listing, show, tails, warn, whole_number
from glmmort._utils.parallel import failure_reasons, run_all

# Gives what forecasts from an origin, or None if that did not converge.
Refit = Callable[[float], MortalityResults | Combination | None]

# A series needs three years for a drift and a variance about it, so no origin comes earlier.
_FEWEST_YEARS = 3
# Fractional years that differ by less than this are the same, but for rounding error.
_YEAR_TOLERANCE = 1e-6
# Cells with no deaths are the lowest draws, and have no log error. Leaving out more than this
# share of the cells shifts the summary of the others.
_MOST_EMPTY_SHARE = 0.05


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
    setup, refit, scale = _how_to_refit(model, dict(fit_options or {}))
    years = setup.grid.periods
    if not len(years):
        raise ValueError("A backtest needs a model with a period index.")
    _check_data(setup, scale)
    chosen = _choose_origins(years, whole_number("horizon", horizon, 1), origins)
    tails(alpha)  # It checks alpha before the refits start.

    options = dict(forecast_options or {})
    task = partial(_errors_from, refit, setup, horizon, alpha, options)
    outcomes = run_all(task, list(chosen), n_jobs, progress, "backtest")
    failures = failure_reasons(tidy(chosen).tolist(), outcomes)
    if len(failures):
        message = f"There is no forecast from {listing(failures.index)}: {failures.iloc[0]}"
        if len(failures) == len(outcomes):
            raise ValueError(message)
        warn(message, "failed-backtest-origins")

    errors = pd.concat([x for x in outcomes if not isinstance(x, str)], ignore_index=True)
    _check_cells(errors)
    scored = errors[errors["forecast"].notna()].reset_index(drop=True)
    default = "calibrated" if isinstance(model, Combination) else "index"
    return Backtest(scored, failures, alpha, options.get("uncertainty", default))


def _how_to_refit(
    model: MortalityModel | MortalityResults | Combination, options: dict[str, Any]
) -> tuple[ModelSetup, Refit, str | float | None]:
    """The setup on all the years, what refits it to fewer, and the ``scale`` of those refits."""
    if isinstance(model, Combination):
        if options:
            raise ValueError("A combination's fits keep their own options. Leave out fit_options.")
        members = members_of(model)
        first = members.fits[0]
        return first.setup, partial(_recombine, members), first.settings.scale
    if isinstance(model, MortalityResults):
        settings = fit_of(model).settings
        shared = {name: getattr(settings, name) for name in ("method", "maxiter", "tol", "scale")}
        options = shared | settings.options | options
        model = model.model
    if not isinstance(model, MortalityModel):
        raise TypeError(
            f"backtest needs a glmmort model, fit or combination, not a {type(model).__name__}."
        )
    setup = model._setup
    return setup, partial(_refit, model, with_group_columns(setup, options)), options.get("scale")


def _check_data(setup: ModelSetup, scale: str | float | None) -> None:
    """Warn of data against which a forecast would be misjudged."""
    if GRADUATED in setup.spec.flags:
        warn(
            "The data is graduated, so the forecasts are scored against smoothed rates and their "
            "errors look smaller than on the raw deaths.",
            "graduated-data",
        )
    if AMOUNTS in setup.spec.flags and scale is None:
        rule = rule_before_fitting(setup.frame.cells.deaths)
        warn(
            "The deaths are weighted by amounts, so coverage_with_noise allows for far too little "
            f"noise. Pass fit_options={{'scale': {rule!r}}}.",
            "amounts-as-counts",
        )


def _choose_origins(years: Floats, horizon: int, origins: int | Sequence[float]) -> Floats:
    """The years that are listed, or that many of the latest that leave a whole horizon."""
    if np.ndim(origins) > 0:
        chosen = np.unique(np.asarray(origins, dtype=float))
        if not len(chosen) or not np.isin(chosen, years[:-1]).all():
            raise ValueError(
                f"origins must be fitted years before the last, from {listing(years[:-1])}."
            )
        return chosen
    late_enough = years[_FEWEST_YEARS - 1 :]
    horizon_ends = late_enough + horizon * spacing(years)
    possible = late_enough[horizon_ends <= years[-1] + _YEAR_TOLERANCE]
    count = whole_number("origins", origins, 1)
    if count > len(possible):
        raise ValueError(
            f"With horizon {horizon}, these years allow {len(possible)} origin(s), not {origins}. "
            "Ask for fewer, or give the years as a list."
        )
    return possible[-count:]


def _check_cells(errors: pd.DataFrame) -> None:
    """Warn of the cells that cannot be scored."""
    unknown = errors["forecast"].isna().sum()
    if unknown:
        warn(
            f"{unknown} observed cells have no forecast and are left out of the backtest.",
            "cells-without-forecast",
        )
    empty_share = (errors["deaths"] == 0).mean()
    if empty_share > _MOST_EMPTY_SHARE:
        warn(
            f"{empty_share:.0%} of the cells have no deaths, and so no log error. That biases "
            "every figure of the summary but the coverages. Pool ages with glmmort.aggregate.",
            "backtest-zero-deaths",
        )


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
            earlier = refit(origin)
            if earlier is None:
                return f"the fit up to {show(origin)} did not converge."
            if isinstance(earlier, Combination):
                fit = members_of(earlier).fits[0]
            else:
                fit = fit_of(earlier)
            if fit.setup.grid.varying:  # The forecast is given the covariates' true future.
                options.setdefault("data", table.take(whole.grid.years(table) > origin).frame())
            errors = forecast_errors(earlier.forecast(horizon, **options), whole, alpha)
    except ValueError as error:
        return str(error)
    return errors.assign(origin=tidy([origin])[0])
