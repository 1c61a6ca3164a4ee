"""The partial SMR and Whittaker's least squares, on all curves at once."""

import numpy as np
from scipy.linalg import solveh_banded

from glmmort._graduation.banded import TOO_STIFF, penalty_bands
from glmmort._utils.arrays import Floats, divide


def partial_smr(deaths: Floats, expected: Floats, total: Floats, smr: Floats, h2: Floats) -> Floats:
    """Each age's ratio to the reference, shrunk on the log scale towards the SMR."""
    own = deaths * h2
    weight = np.divide(own, own + 1 - divide(deaths, total), out=np.zeros_like(own), where=own > 0)
    return smr * np.where(own > 0, divide(deaths, expected * smr), 1) ** weight


def whittaker(values: Floats, weights: Floats, smoothing: Floats, order: int) -> Floats:
    """Minimise sum(w (r - value)^2) + h sum(differences of r^2) along each row.

    A curve with fewer weighted ages than the order takes that number as its order, and so passes
    through them. One with none is NaN.
    """
    size, heaviest = values.shape[1], weights.max(axis=1)
    # Beyond this the weights are lost in the rounding of the penalty.
    if ((heaviest > 0) & (smoothing * 4.0 ** min(order, 100) > 1e11 * heaviest)).any():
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
