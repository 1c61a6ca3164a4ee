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
from glmmort._utils.arrays import Floats

_MOST_SWEEPS = 20


def sweep_table(
    problem: Problem, term: Bilinear, params: Floats, control: Control
) -> Floats | None:
    """Update a product and the intercept of each loading, or give None if there is no such table.

    The sweeps stop when the deviance falls by less than the tolerance, or falls slowly.
    """
    loading, index = term.loadings[0], term.indices[0]
    simple = len(term.loadings) == 1 and term.multiplier is loading.free is index.free is None
    level = level_effect(problem.design, loading) if simple and not problem.restrictions else None
    if level is None or not isinstance(problem.likelihood.family, Poisson):
        return None
    likelihood, down, across = problem.likelihood, loading.index, index.index
    deaths = down.cross(across, likelihood.weighted_deaths)
    beta, kappa = params[loading.positions], params[index.positions]
    shift, previous = np.zeros(len(beta)), np.inf
    with np.errstate(all="ignore"):
        mu = down.cross(across, likelihood.weigh(likelihood.mean(problem.design.value(params))))
        for _ in range(min(_MOST_SWEEPS, control.maxiter)):
            step, first = _newton(beta @ (deaths - mu), beta**2 @ mu, np.abs(beta).max())
            kappa = kappa + step
            mu *= np.exp(beta[:, None] * step)
            # About each row's own mean of kappa, its level and its loading are orthogonal.
            powers = np.array([np.ones(len(kappa)), kappa, kappa**2]).T
            (total, moment, square), gaps = (mu @ powers).T, (deaths - mu) @ powers[:, :2]
            centre = moment / np.where(total > 0, total, np.inf)
            spread = square - centre * moment
            rise, second = _newton(gaps[:, 0], total, 1.0)
            turn, third = _newton(
                gaps[:, 1] - centre * gaps[:, 0], spread * (spread > 1e-9 * square), np.ptp(kappa)
            )
            rise -= turn * centre
            beta, shift = beta + turn, shift + rise
            mu *= np.exp(np.array([rise, turn]).T @ powers[:, :2].T)
            gain = first + second + third
            if not control.tol < gain < previous / 2:
                break
            previous = gain
    # On the reported scale, one information matrix confirms convergence and gives the covariance.
    size = beta.sum() if abs(beta.sum()) > 0.1 * np.abs(beta).sum() else 1.0
    shift, beta, kappa = shift + beta * kappa.mean(), beta / size, (kappa - kappa.mean()) * size
    improved = params.copy()
    improved[loading.positions], improved[index.positions] = beta, kappa
    raise_levels(problem.design, level, loading, improved, shift)
    return improved if np.isfinite(gain) else None


def _newton(score: Floats, curvature: Floats, reach: float) -> tuple[Floats, float]:
    """Newton steps, limited to a change of 1 in any log rate, and their decrement."""
    step = score / np.where(curvature > 0, curvature, np.inf)
    return np.minimum(np.maximum(step, -1 / reach), 1 / reach), float(step @ score)
