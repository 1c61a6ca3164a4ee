"""Refit to slightly different deaths without forming the information again."""

import numpy as np

from glmmort._solver.likelihood import Likelihood
from glmmort._support.arrays import Floats
from glmmort._terms.design import Design

_MOST_STEPS = 40


def refit_nearby(
    design: Design, likelihood: Likelihood, start: Floats, inverse: Floats, tol: float
) -> Floats | None:
    """Scoring with a fixed ``inverse`` information, or None if that stops contracting.

    The inverse maps into the null space of the constraints, so linear ones stay met.
    """
    params, previous = start, np.inf
    for _ in range(_MOST_STEPS):
        with np.errstate(all="ignore"):
            mu = likelihood.mean(design.value(params))
            residuals = likelihood.weigh(
                likelihood.family.working(likelihood.deaths, mu, likelihood.exposure)[0]
            )
            score = design.project(design.blocks(params), residuals)
            if design.linear is not None:
                score[design.linear.positions] = residuals @ design.linear.matrix
            step = inverse @ score
            decrement = float(step @ score)
        params = params + step
        if decrement <= tol:
            return params
        if not decrement < previous / 2:
            break
        previous = decrement
    return None
