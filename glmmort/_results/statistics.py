"""Measures of fit."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.linalg import orth

from glmmort._engine.design import Design
from glmmort._engine.factors import FactorCodes, LevelEffects
from glmmort._engine.families import LogNormal
from glmmort._engine.likelihood import Likelihood
from glmmort._engine.problem import Problem
from glmmort._engine.scoring import Control
from glmmort._engine.search import solve
from glmmort._engine.terms import Factor
from glmmort._fit.fitted_model import FittedModel
from glmmort._utils.arrays import Floats


def deviance(likelihood: Likelihood, mu: Floats) -> float:
    return max(float(likelihood.deviance(mu).sum()), 0.0)


def loglike(likelihood: Likelihood, mu: Floats) -> float:
    """The log-likelihood of other means. A lognormal's variance is estimated again for them."""
    if isinstance(likelihood.family, LogNormal):
        likelihood = replace(likelihood, family=LogNormal(deviance(likelihood, mu) / len(mu)))
    return likelihood.loglike(mu)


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
    return 100 * float(np.abs(ratio - 1).mean()) if rows.any() else np.nan


def effective_parameters(fit: FittedModel) -> pd.Series:
    """Each term's share of k: its parameters, less what constraints and penalties take of them."""
    estimate, blocks = fit.estimate, fit.setup.predictor.blocks
    shares = 1 - estimate.extras.get("shrinkage", np.zeros(len(fit.reported)))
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
