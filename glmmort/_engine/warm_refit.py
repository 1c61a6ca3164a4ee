"""Refit to slightly different deaths without forming the information again."""

import numpy as np

from glmmort._engine.covariance import Covariance
from glmmort._engine.design import Design
from glmmort._engine.likelihood import Likelihood
from glmmort._utils.arrays import Floats

# Each step must at least halve the decrement, or a fit with fresh information is the quicker way.
_LEAST_PROGRESS = 2
# That many halvings reduce the decrement by a factor of 1e12.
_MOST_STEPS = 40


def warm_refit(
    design: Design, likelihood: Likelihood, start: Floats, inverse: Covariance, tol: float
) -> Floats | None:
    """Fisher scoring with a fixed ``inverse`` information, or None if that converges slowly.

    The inverse maps into the null space of the constraints, so linear constraints stay satisfied.
    """
    params, previous = start, np.inf
    for _ in range(_MOST_STEPS):
        with np.errstate(all="ignore"):
            residuals = likelihood.working(likelihood.mean(design.value(params)))[0]
            score = design.gradient(params, residuals)
            step = inverse @ score
            decrement = float(step @ score)
        params = params + step
        if decrement <= tol * likelihood.claims.unit:
            return params
        if not decrement < previous / _LEAST_PROGRESS:
            break
        previous = decrement
    return None
