"""Exact limits for a count of deaths, and their extension to a sum of claims."""

import numpy as np
from scipy.special import gammaincinv

from glmmort._utils.arrays import Floats, divide
from glmmort._utils.messages import tails


def gamma_limits(
    total: Floats, squares: Floats, usual_claim: Floats | float, alpha: float
) -> tuple[Floats, Floats]:
    """Limits for the mean of a compound Poisson sum, after Fay and Feuer (1997).

    With S the ``total`` of the claims and V the sum of their ``squares``, the lower limit is a
    quantile of the gamma distribution with mean S and variance V. The upper limit allows for one
    more claim w, and so has mean S + w and variance V + w^2. Here w is the larger of V / S and
    the ``usual_claim``.
    """
    lower_tail, upper_tail = tails(alpha)
    scale = divide(squares, total)
    lower = np.where(total > 0, scale * gammaincinv(total / scale, lower_tail), 0)
    next_claim = np.fmax(scale, usual_claim)
    upper_scale = divide(squares + next_claim**2, total + next_claim)
    upper = upper_scale * gammaincinv((total + next_claim) / upper_scale, upper_tail)
    return lower, upper


def poisson_limits(deaths: Floats, alpha: float) -> tuple[Floats, Floats]:
    """Garwood's exact limits for a Poisson mean: the case in which every claim is 1."""
    return gamma_limits(deaths, deaths, 1.0, alpha)
