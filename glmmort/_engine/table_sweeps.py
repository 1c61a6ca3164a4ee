"""Alternating Newton sweeps on the two-way table of one product.

With the other terms held fixed, Poisson deaths matter to a product only through their totals by
its two classifications. A sweep over that table costs a few matrix products, whatever the rows.
"""

import numpy as np

from glmmort._engine.centring import level_effect, raise_levels
from glmmort._engine.families import Poisson
from glmmort._engine.problem import Problem
from glmmort._engine.scoring import Control
from glmmort._engine.terms import Bilinear
from glmmort._utils.arrays import Floats, divide_or_zero

# Lee-Carter usually takes fewer sweeps than this. A slower fit is better finished by joint steps.
MOST_SWEEPS = 20
# A sum of squares about the mean is rounding error if it is under this share of that about zero.
_ROUNDING = 1e-9
# Loadings are scaled to sum to 1 unless their sum is under this share of the sum of their sizes,
# where dividing by it would inflate them.
_LEAST_SUM = 0.1


def sweep_table(
    problem: Problem, term: Bilinear, params: Floats, control: Control
) -> Floats | None:
    """Update a product and the intercept of each loading, or give None if there is no such table.

    A sweep updates kappa given the rest, and then alpha and beta together. The sweeps stop when
    the deviance falls by less than the tolerance, or by over half as much as it did before.
    """
    loading, index = term.loadings[0], term.indices[0]
    level = level_effect(problem.design, loading)
    if level is None or not _has_table(problem, term):
        return None
    likelihood, down, across = problem.likelihood, loading.index, index.index
    deaths = down.cross(across, likelihood.weighted_deaths)
    beta, kappa = params[loading.positions], params[index.positions]
    alpha_change, last_gain = np.zeros(len(beta)), np.inf
    with np.errstate(all="ignore"):
        mu = down.cross(across, likelihood.weigh(likelihood.mean(problem.design.value(params))))
        for _ in range(min(MOST_SWEEPS, control.maxiter)):
            kappa_step, kappa_gain = _newton(beta @ (deaths - mu), beta**2 @ mu, np.abs(beta).max())
            kappa = kappa + kappa_step
            mu *= np.exp(beta[:, None] * kappa_step)
            alpha_step, alpha_gain, beta_step, beta_gain = _update_rows(deaths, mu, kappa)
            alpha_change, beta = alpha_change + alpha_step, beta + beta_step
            gain = kappa_gain + alpha_gain + beta_gain
            if not control.tol * problem.unit < gain < last_gain / 2:
                break
            last_gain = gain
    if not np.isfinite(gain):
        return None
    # On the reported scale, one information matrix confirms convergence and gives the covariance.
    size = beta.sum() if abs(beta.sum()) > _LEAST_SUM * np.abs(beta).sum() else 1.0
    improved = params.copy()
    improved[loading.positions] = beta / size
    improved[index.positions] = (kappa - kappa.mean()) * size
    raise_levels(problem.design, level, loading, improved, alpha_change + beta * kappa.mean())
    return improved


def _has_table(problem: Problem, term: Bilinear) -> bool:
    """Whether the deaths are Poisson, and the term is one free product with no baselines."""
    if problem.restrictions or not isinstance(problem.likelihood.family, Poisson):
        return False
    if len(term.loadings) > 1 or term.multiplier is not None:
        return False
    return term.loadings[0].free is None and term.indices[0].free is None


def _update_rows(deaths: Floats, mu: Floats, kappa: Floats) -> tuple[Floats, float, Floats, float]:
    """The step and decrement of alpha, and those of beta. ``mu`` is updated in place.

    Each row is a Poisson regression on kappa. About the row's own mean of kappa, weighted by
    ``mu``, its intercept and its slope are orthogonal, so each has its own Newton step.
    """
    powers = np.array([np.ones(len(kappa)), kappa, kappa**2]).T
    total, first_moment, second_moment = (mu @ powers).T
    alpha_score, beta_score = ((deaths - mu) @ powers[:, :2]).T
    centre = divide_or_zero(first_moment, total)
    squares = second_moment - centre * first_moment
    squares *= squares > _ROUNDING * second_moment
    alpha_step, alpha_gain = _newton(alpha_score, total, 1.0)
    beta_step, beta_gain = _newton(beta_score - centre * alpha_score, squares, np.ptp(kappa))
    alpha_step -= beta_step * centre
    mu *= np.exp(np.array([alpha_step, beta_step]).T @ powers[:, :2].T)
    return alpha_step, alpha_gain, beta_step, beta_gain


def _newton(score: Floats, curvature: Floats, reach: float) -> tuple[Floats, float]:
    """Newton steps, limited to a change of 1 in any log rate, and their decrement.

    ``reach`` is the most that a step of 1 changes a log rate.
    """
    step = divide_or_zero(score, curvature)
    return np.minimum(np.maximum(step, -1 / reach), 1 / reach), float(step @ score)
