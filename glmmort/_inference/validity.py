"""Warnings that a test may not hold its level.

The aim, which docs/calibration.md checks by simulation, is that a test at 5% either rejects a true
hypothesis 3% to 8% of the time or warns.
"""

from collections.abc import Iterable

import numpy as np
from scipy import stats

from glmmort._engine.factors import LevelEffects
from glmmort._engine.leverage import level_variances
from glmmort._fit.fitted_model import FittedModel
from glmmort._formula.predictor import Effect, RowCoder
from glmmort._inference.null_distributions import p_value
from glmmort._utils.arrays import TINY, Floats
from glmmort._utils.messages import warn

# Where the true size of a test at the nominal level can be computed, it may be this large. That
# leaves a point, of the 8% that is aimed at, for the other approximations.
_NOMINAL_LEVEL = 0.05
_LARGEST_SIZE = 0.07

# A joint robust test inverts an estimated covariance, whose noise inflates the statistic. This rule
# of thumb is the number of rows or clusters that it needs for each hypothesis.
_UNITS_PER_HYPOTHESIS = 100

# The most that few deaths may move a statistic's mean, in its standard deviations. A normal
# statistic that is moved this far rejects 8% of the time.
_LARGEST_SHIFT = 0.25

# The mean of a Poisson deviance exceeds its degrees of freedom by about 1 / (6 deaths) for each
# level, which is Bartlett's correction.
_BARTLETT_DIVISOR = 6


def check_distribution(fit: FittedModel, df: float, as_f: bool, wald: bool = True) -> None:
    """Warn where the estimated variance makes a test on ``df`` hypotheses reject too often."""
    if wald and fit.settings.cov_type != "nonrobust":
        units = fit.statistics.get("independent_units", fit.nobs)
        if df > 1 and units < _UNITS_PER_HYPOTHESIS * df:
            warn(
                f"A robust test of {df:g} hypotheses at once rejects too often with so few rows or "
                f"clusters. Test fewer at a time, or fit with {fit.scale_advice}.",
                "few-clusters",
            )
    elif fit.understated_variance > 1 and _rejects_too_often(fit, df, fit.understated_variance):
        fit.warn_once(
            f"With {fit.estimate.k:g} parameters for {fit.nobs:,} rows the dispersion is "
            f"underestimated, so this test rejects too often. Fit with {fit.scale_advice} as well.",
            "underestimated-dispersion",
        )
    elif fit.estimates_scale and not as_f and _rejects_too_often(fit, df, 1.0):
        warn(
            f"The scale rests on {fit.df_resid:g} degrees of freedom, too few for a chi-squared "
            f"test on {df:g}. Set results.use_t = True for an F test.",
            "few-degrees-of-freedom",
        )


def _rejects_too_often(fit: FittedModel, df: float, inflation: float) -> bool:
    """Whether a chi-squared test does so, if its statistic is really ``inflation`` times df F."""
    critical_value = stats.chi2(df).isf(_NOMINAL_LEVEL)
    size = p_value(critical_value / inflation, df, df_resid=fit.df_resid)
    return size > _LARGEST_SIZE


def check_deaths(fit: FittedModel, effects: Iterable[Effect], df: float, wald: bool) -> None:
    """Warn where the levels tested have too few deaths for the large-sample distribution.

    A level with the leverage h moves the mean of a Wald statistic by about h^2 / deaths, and that
    of a deviance by a sixth as much. A chi-squared has the standard deviation sqrt(2 df).
    """
    if fit.setup.stored_frame is None or fit.family.name == "lognormal":
        return
    rows = RowCoder(fit.setup.evaluator())
    shift = 0.0
    for effect in effects:
        levels = effect.on_rows(rows)
        deaths = levels.index.total(fit.likelihood.weigh(fit.mu)) / fit.scale
        shift += (_leverages(fit, levels, deaths) ** 2 / np.maximum(deaths, 1)).sum()
    if not wald:
        shift /= _BARTLETT_DIVISOR
    if shift > _LARGEST_SHIFT * np.sqrt(2 * max(df, 1)):
        warn(
            "The levels tested have too few deaths for the p-value to be accurate. Merge them "
            "(glmmort.aggregate).",
            "few-deaths-for-test",
        )


def _leverages(fit: FittedModel, levels: LevelEffects, deaths: Floats) -> Floats:
    """How far the value of each level follows its own deaths, which is wholly for a free level.

    The levels of a smooth or random effect borrow from each other. They share its effective number
    of parameters, in proportion to their deaths times their variance.
    """
    shares = fit.estimate.effective_shares[levels.positions]
    if levels.basis is None and (shares == 1).all():
        return np.ones(len(deaths))
    weights = deaths * np.maximum(level_variances(levels, fit.covariance), 0)
    return np.minimum(shares.sum() * weights / max(weights.sum(), TINY), 1)


def check_maximum(*fits: FittedModel) -> None:
    short = [fit for fit in fits if not fit.at_maximum]
    if short:
        short[0].warn_once(
            "A fit is not at its maximum likelihood, so the test is approximate.",
            "not-at-maximum",
        )


def check_variance(fit: FittedModel) -> None:
    """Warn where a test of deviances leaves out what the fit knows of the variance."""
    if fit.ignores_amounts:
        ignored = "the amounts"
    elif fit.settings.cov_type != "nonrobust" and fit.settings.scale is None:
        ignored = f"cov_type={fit.settings.cov_type!r}"
    else:
        return
    fit.warn_once(
        f"This test ignores {ignored}, and takes the family's variance as right. Fit with "
        f"{fit.scale_advice}.",
        "variance-ignored",
    )
