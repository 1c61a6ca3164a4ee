"""The partial SMR and Whittaker's least squares, on all curves at once."""

import numpy as np
from scipy.linalg import solveh_banded

from glmmort._graduation.banded import TOO_STIFF, penalty_bands
from glmmort._utils.arrays import Floats, divide

# The penalty's largest eigenvalue is about 4^order. Once h times that is this many times the
# heaviest weight, the weights are lost in the rounding of the penalty.
_STIFFEST = 1e11
# Any order above this is too stiff as well, and its power of 4 could overflow.
_HIGHEST_ORDER = 100


def partial_smr(deaths: Floats, expected: Floats, total: Floats, smr: Floats, h2: Floats) -> Floats:
    """Each age's ratio to the reference, shrunk on the log scale towards the SMR.

    With d the age's deaths, e its expected deaths, and D the ``total`` deaths of its curve,

        log ratio = w log(d / e) + (1 - w) log SMR,    w = d h2 / (d h2 + 1 - d / D).
    """
    evidence = deaths * h2
    informative = evidence > 0
    divisor = evidence + 1 - divide(deaths, total)
    weight = np.divide(evidence, divisor, out=np.zeros_like(evidence), where=informative)
    return smr * np.where(informative, divide(deaths, expected * smr), 1) ** weight


def whittaker(values: Floats, weights: Floats, smoothing: Floats, order: int) -> Floats:
    """Minimise sum(w (r - value)^2) + h sum(differences of r^2) along each row.

    With D the matrix of differences, r solves (W / h + D'D) r = W value / h. A curve with fewer
    weighted ages than the order takes that number as its order, and so passes through them. One
    with none is NaN.
    """
    size, heaviest = values.shape[1], weights.max(axis=1)
    largest_penalty = smoothing * 4.0 ** min(order, _HIGHEST_ORDER)
    if ((heaviest > 0) & (largest_penalty > _STIFFEST * heaviest)).any():
        raise ValueError(TOO_STIFF)
    orders = np.minimum((weights > 0).sum(axis=1), order)
    result = np.full(values.shape, np.nan)
    for own in np.unique(orders[orders > 0]):
        chosen = orders == own
        # The curves' systems are the blocks of one banded system.
        scaled = (weights[chosen] / smoothing[chosen, None]).ravel()
        bands = np.tile(penalty_bands(size, int(own)), chosen.sum())
        bands[0] += scaled
        try:
            solved = solveh_banded(bands, scaled * values[chosen].ravel(), lower=True)
        except np.linalg.LinAlgError:
            raise ValueError(TOO_STIFF) from None
        result[chosen] = solved.reshape(-1, size)
    return result
