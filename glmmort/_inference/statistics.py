"""Measures of fit."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.linalg import orth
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
from glmmort._formula.spec import AMOUNTS
from glmmort._utils.arrays import Floats, divide
from glmmort._utils.messages import warn
from glmmort._utils.parallel import Seed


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


def null_fit(fit: FittedModel) -> tuple[float, float]:
    """The log-likelihood and the deviance of one rate for all rows."""
    likelihood, rows = fit.known_dispersion(), np.zeros(fit.nobs, dtype=np.intp)
    design = Design([Factor(LevelEffects(FactorCodes(rows, 1), rows[:1]))], fit.nobs, 1)
    mu = likelihood.mean(design.value(solve(Problem(design, likelihood), Control()).params))
    return loglike(likelihood, mu), deviance(likelihood, mu)


def mape(fit: FittedModel, kind: str, truth: Floats | None) -> float:
    """The mean absolute percentage error against some rates, by default the observed ones."""
    exposure = fit.likelihood.exposure
    truth = fit.likelihood.deaths / exposure if truth is None else truth
    rows = (truth > 0) & ((truth != 1) | (kind == "rate"))
    fitted, truth = (fit.mu / exposure)[rows], truth[rows]
    with np.errstate(divide="ignore"):
        ratio = fitted / truth if kind == "rate" else np.log(fitted) / np.log(truth)
    copies = fit.likelihood.copies[rows]
    return 100 * float(np.average(np.abs(ratio - 1), weights=copies)) if rows.any() else np.nan


def effective_parameters(fit: FittedModel) -> pd.Series:
    """Each term's share of k: its parameters, less what constraints and penalties take of them."""
    estimate, blocks = fit.estimate, fit.setup.predictor.blocks
    shares = estimate.effective_shares
    if len(rows := estimate.applied.rows):
        shares = shares - (orth((rows / np.linalg.norm(rows, axis=1)[:, None]).T) ** 2).sum(axis=1)
    shares[estimate.applied.uninformed] = 0
    edf = pd.Series({name: shares[own].sum() for name, own in blocks.items()}, name="edf")
    if fit.estimates_dispersion:
        edf["dispersion"] = 1.0
    # What is left concerns levels with no deaths, which count in k, or else the largest term.
    unknown = pd.Series({name: fit.unknown[own].sum() for name, own in blocks.items()}, dtype=float)
    if not unknown.any():
        unknown[max(blocks, key=lambda name: len(blocks[name]))] = 1
    return edf.add((estimate.k - edf.sum()) * unknown / unknown.sum(), fill_value=0)[edf.index]


def overdispersion(fit: FittedModel) -> float | None:
    """Pearson's chi-squared over its degrees of freedom, if that is clearly above 1."""
    if fit.family.name == "lognormal" or not fit.has_deaths or fit.df_resid < 1:
        return None
    if fit.setup.stored_frame is None:
        total = fit.statistics["pearson_chi2"]
        variance = fit.statistics.get("pearson_variance", 2 * fit.df_resid)
    else:
        total, data = fit.pearson_scale * fit.df_resid, fit.likelihood
        # A cell with few expected deaths adds more than 2 to the chi-squared's variance.
        sparseness = divide(data.copies, fit.mu)[fit.mu > 0].sum()
        variance = fit.statistic("pearson_variance", lambda: 2 * fit.df_resid + float(sparseness))
    clear = total - fit.df_resid > max(0.1 * fit.df_resid, 3 * variance**0.5)
    return total / fit.df_resid if clear else None


def relative_residuals(fit: FittedModel) -> Floats:
    """The weighted ``1 - fitted / observed``, for a law fitted to a table."""
    data = fit.likelihood
    return data.weigh(1 / data.copies) ** 0.5 * (1 - fit.mu / data.deaths)


def quantile_residuals(fit: FittedModel, seed: Seed) -> Floats:
    """The normal scores of each row's place in its fitted distribution, with ties randomised."""
    data = fit.likelihood
    if not fit.has_deaths:
        raise ValueError("A table has no deaths, so it has no quantile residuals.")
    weighted = (data.weigh(np.ones(fit.nobs)) != data.copies).any()
    if weighted or AMOUNTS in fit.setup.spec.flags:
        raise ValueError(
            "Quantile residuals need the distribution of each row's deaths, which weights and "
            "amounts leave unknown. Use resid_pearson, or fit the unweighted deaths."
        )
    rough = (data.deaths % 1 > 0) & (data.deaths < 3) & (fit.family.name != "lognormal")
    if rough.mean() > 0.05:
        warn(
            f"{rough.sum():,} rows have under 3 deaths that are not a whole number. Their quantile "
            "residuals are not normal, even under the right model.",
            "fractional-deaths",
        )
    fewer, more = fit.family.tails(data.deaths, fit.mu, data.exposure)
    tied, share = np.maximum(1 - fewer - more, 0), np.random.default_rng(seed).random(fit.nobs)
    # Far in a tail the chance of a tie is lost in that difference, though it is most of the tail.
    if fit.family.name != "lognormal":
        exact = np.exp(fit.family.loglike(data.deaths, fit.mu, data.exposure))
        tied = np.where(tied < 1e-8, exact, tied)
    below, above = fewer + share * tied, more + (1 - share) * tied
    scores = np.where(below < above, ndtri(below), -ndtri(above))
    # Where the probability underflows, the deviance residual is all but equal to the score.
    return np.where(np.isfinite(scores), scores, fit.deviance_residuals() / data.copies**0.5)
