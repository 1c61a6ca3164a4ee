"""Measures of fit, for the whole of a fit and for each row."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtri

from glmmort._engine.design import Design
from glmmort._engine.factors import FactorCodes, LevelEffects
from glmmort._engine.families import LogNormal
from glmmort._engine.likelihood import Likelihood
from glmmort._engine.problem import Problem
from glmmort._engine.scoring import Control
from glmmort._engine.search import solve
from glmmort._engine.terms import Factor
from glmmort._fit.fitted_model import FittedModel
from glmmort._fit.scale import overdispersion_p_value
from glmmort._formula.spec import AMOUNTS
from glmmort._inference.testable import constraint_basis
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import warn
from glmmort._utils.parallel import Seed

# Deaths count as overdispersed if their scale exceeds 1 by enough to matter, and by more than
# chance explains. A tenth more variance adds 5% to the standard errors. The test's size is small
# because every fit that is displayed takes it.
_LEAST_EXCESS_SHARE = 0.1
_OVERDISPERSION_SIZE = 0.005
# A fit that was saved without its data or that test has only the variance of Pearson's chi-squared.
_LEAST_EXCESS_IN_SD = 3

# A fraction of a death has no distribution of its own, so its tails are interpolated. That distorts
# a quantile residual where the count is small, and the residuals as a whole where many rows are so.
_FEW_DEATHS = 3
_MOST_FRACTIONAL_SHARE = 0.05

# A probability found by subtraction from 1 has lost half its digits below this.
_SMALLEST_DIFFERENCE = 1e-8


def deviance(likelihood: Likelihood, mu: Floats) -> float:
    return max(float(likelihood.deviance(mu).sum()), 0.0)


def loglike(likelihood: Likelihood, mu: Floats) -> float:
    """The log-likelihood of other means. A lognormal's variance is estimated again for them."""
    if isinstance(likelihood.family, LogNormal):
        likelihood = replace(
            likelihood, family=LogNormal(deviance(likelihood, mu) / likelihood.count)
        )
    return likelihood.loglike(mu)


def fit_deviance(fit: FittedModel) -> float:
    return fit.statistic("deviance", lambda: deviance(fit.likelihood, fit.mu))


def fit_loglike(fit: FittedModel) -> float:
    return fit.statistic("llf", lambda: loglike(fit.likelihood, fit.mu))


def fit_aic(fit: FittedModel) -> float:
    return -2 * fit_loglike(fit) + 2 * fit.estimate.k_corrected


def null_fit(fit: FittedModel) -> tuple[float, float]:
    """The log-likelihood and the deviance of one rate for all rows."""
    likelihood = fit.known_dispersion()
    one_level = FactorCodes(np.zeros(fit.nobs, dtype=np.intp), 1)
    intercept = Factor(LevelEffects(one_level, np.zeros(1, dtype=np.intp)))
    design = Design([intercept], fit.nobs, 1)
    solution = solve(Problem(design, likelihood), Control())
    mu = likelihood.mean(design.value(solution.params))
    return loglike(likelihood, mu), deviance(likelihood, mu)


def mape(fit: FittedModel, kind: str, truth: Floats | None) -> float:
    """The mean absolute percentage error against some rates, by default the observed ones.

    The ``kind`` is "rate" or "log". Rows in which the error would be divided by zero are left out.
    """
    exposure = fit.likelihood.exposure
    if truth is None:
        truth = fit.likelihood.deaths / exposure
    usable = truth > 0
    if kind != "rate":
        usable &= truth != 1
    if not usable.any():
        return np.nan
    fitted, truth = (fit.mu / exposure)[usable], truth[usable]
    with np.errstate(divide="ignore"):
        ratios = fitted / truth if kind == "rate" else np.log(fitted) / np.log(truth)
    return 100 * float(np.average(np.abs(ratios - 1), weights=fit.likelihood.copies[usable]))


def effective_parameters(fit: FittedModel) -> pd.Series:
    """Each term's share of k: its parameters, less what constraints and penalties take of them.

    The constraints take from each parameter its diagonal entry in the projection onto their span.
    """
    estimate, blocks = fit.estimate, fit.setup.predictor.blocks
    shares = estimate.effective_shares - (constraint_basis(fit) ** 2).sum(axis=1)
    shares[estimate.applied.uninformed] = 0
    edf = pd.Series({name: shares[own].sum() for name, own in blocks.items()}, name="edf")
    if fit.estimates_dispersion:
        edf["dispersion"] = 1.0

    # Levels with no deaths count in k, so their terms share what is left of it. If there are no
    # such levels, the largest term takes it all.
    remainder = estimate.k - edf.sum()
    claims = pd.Series({name: fit.unknown[own].sum() for name, own in blocks.items()}, dtype=float)
    if not claims.any():
        largest = max(blocks, key=lambda name: len(blocks[name]))
        claims[largest] = 1
    return edf.add(remainder * claims / claims.sum(), fill_value=0)[edf.index]


def overdispersion(fit: FittedModel) -> float | None:
    """The fit's `sound_scale`, if that is clearly above 1."""
    if fit.family.name == "lognormal" or not fit.has_deaths or fit.df_resid < 1:
        return None
    scale, df = fit.sound_scale, fit.df_resid
    if scale <= 1 + _LEAST_EXCESS_SHARE:
        return None
    if fit.setup.stored_frame is None and "overdispersion_p" not in fit.statistics:
        sd = fit.statistics.get("pearson_variance", 2 * df) ** 0.5 / df
        return scale if scale > 1 + _LEAST_EXCESS_IN_SD * sd else None
    p = fit.statistic(
        "overdispersion_p", lambda: overdispersion_p_value(fit.likelihood, fit.mu, df)
    )
    return scale if p < _OVERDISPERSION_SIZE else None


def describe_scale(rule: str, scale: str) -> str:
    """A clause that says what a `sound_scale_rule` gave."""
    if rule == "fletcher":
        return f"Fletcher's estimate of the scale is {scale}"
    return f"Pearson's chi-squared is {scale} times its degrees of freedom"


def relative_residuals(fit: FittedModel) -> Floats:
    """The weighted ``1 - fitted / observed``, for a law fitted to a table."""
    data = fit.likelihood
    return data.weigh(1 / data.copies) ** 0.5 * (1 - fit.mu / data.deaths)


def quantile_residuals(fit: FittedModel, seed: Seed) -> Floats:
    """The randomised quantile residuals of Dunn and Smyth (1996).

    For deaths y and a uniform draw u, each is the normal quantile of P(Y < y) + u P(Y = y).
    """
    _check_distribution_is_known(fit)
    data = fit.likelihood
    fewer, more = fit.family.tails(data.deaths, fit.mu, data.exposure)
    tied = np.maximum(1 - fewer - more, 0)
    if fit.family.name != "lognormal":
        _check_whole_deaths(data.deaths)
        # Far in a tail, the chance of a tie is lost in the subtraction but is most of that tail.
        exact = np.exp(fit.family.loglike(data.deaths, fit.mu, data.exposure))
        tied = np.where(tied < _SMALLEST_DIFFERENCE, exact, tied)

    uniform = np.random.default_rng(seed).random(fit.nobs)
    below = fewer + uniform * tied
    above = more + (1 - uniform) * tied
    scores = np.where(below < above, ndtri(below), -ndtri(above))  # The smaller tail is accurate.
    # Where the probability underflows, the deviance residual is all but equal to the score.
    return np.where(np.isfinite(scores), scores, fit.deviance_residuals() / data.copies**0.5)


def _check_distribution_is_known(fit: FittedModel) -> None:
    data = fit.likelihood
    if not fit.has_deaths:
        raise ValueError("A table has no deaths, so it has no quantile residuals.")
    has_variance_weights = (data.weigh(np.ones(fit.nobs)) != data.copies).any()
    if has_variance_weights or AMOUNTS in fit.setup.spec.flags:
        raise ValueError(
            "Quantile residuals need the distribution of each row's deaths, which weights and "
            "amounts leave unknown. Use resid_pearson, or fit the unweighted deaths."
        )


def _check_whole_deaths(deaths: Floats) -> None:
    fractional = (deaths % 1 > 0) & (deaths < _FEW_DEATHS)
    if fractional.mean() > _MOST_FRACTIONAL_SHARE:
        warn(
            f"{fractional.sum():,} rows have under {_FEW_DEATHS} deaths that are not a whole "
            "number. Their quantile residuals are not normal, even under the right model.",
            "fractional-deaths",
        )
