"""Alternating Newton sweeps on the two-way table of one product.

With the other terms held still, Poisson deaths matter to a product only through their totals by
its two classifications. A sweep over that table costs a few matrix products, whatever the rows.
"""

import numpy as np

from glmmort._solver.centring import level_effect, raise_levels
from glmmort._solver.families import Poisson
from glmmort._solver.problem import Problem
from glmmort._solver.scoring import Control
from glmmort._support.arrays import Floats
from glmmort._terms.terms import Bilinear

_MOST_SWEEPS = 20


def sweep_table(
    problem: Problem, term: Bilinear, params: Floats, control: Control
) -> Floats | None:
    """Improve a product, and the level of each of its rows; None if it has no such table.

    The sweeps stop when they gain less than the tolerance, or no longer gain quickly.
    """
    loading, index = term.loadings[0], term.indices[0]
    simple = (
        len(term.loadings) == 1
        and term.multiplier is None
        and loading.free is None
        and index.free is None
    )
    level = level_effect(problem.design, loading) if simple and not problem.restrictions else None
    if level is None or type(problem.likelihood.family) is not Poisson:
        return None
    likelihood, down, across = problem.likelihood, loading.index, index.index
    deaths = down.cross(across, likelihood.weigh(likelihood.deaths))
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
    # Ending on the reported scale lets one information matrix both confirm the fit and give errors.
    size = beta.sum() if abs(beta.sum()) > 0.1 * np.abs(beta).sum() else 1.0
    shift, beta, kappa = shift + beta * kappa.mean(), beta / size, (kappa - kappa.mean()) * size
    improved = params.copy()
    improved[loading.positions], improved[index.positions] = beta, kappa
    raise_levels(problem.design, level, loading, improved, shift)
    return improved if np.isfinite(gain) else None


def _newton(score: Floats, curvature: Floats, reach: float) -> tuple[Floats, float]:
    """Steps that move no log rate by more than 1, and the deviance they should gain."""
    step = score / np.where(curvature > 0, curvature, np.inf)
    return np.minimum(np.maximum(step, -1 / reach), 1 / reach), float(step @ score)
