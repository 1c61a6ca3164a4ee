"""What not knowing a penalty's lambda, or its phi, adds to the covariance of the parameters.

Their estimates are poor where the data are thin, and lambda is often infinite. The conditional
distribution of the parameters is therefore averaged over a grid of both, weighted by the restricted
likelihood of the quadratic approximation at the fit.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from glmmort._engine.covariance import Covariance
from glmmort._engine.penalties import AUTOREGRESSIVE, RANDOM_WALK, Penalty, autoregression
from glmmort._fit.smoothing import RestrictedLikelihood
from glmmort._utils.arrays import Floats

# Unless it is half-normal, the prior is half-Cauchy on a standard deviation in log rate. Its median
# is for the innovations of a time series, or for a spline's distance from its unpenalised part.
_MEDIANS = {RANDOM_WALK: 0.05, AUTOREGRESSIVE: 0.25, "": 1.0}
_SIGMAS = np.exp(np.arange(np.log(1e-4), np.log(50), 0.05))
# The grid is finer near 1, where the level and trend of an AR(1) are least determined.
_PHIS = np.sin(np.linspace(-np.pi / 2, np.pi / 2, 49)[1::2])
_MIDDLE, _NO_MASS = 0.05, 14.0


class Averaged(NamedTuple):
    """The mean of phi, the root mean square of sigma, and a root of the covariance to add."""

    phi: float
    sigma: float
    root: Floats


def average_over_smoothing(
    criterion: RestrictedLikelihood, number: int, params: Floats, inverse: Covariance, unit: float
) -> Averaged:
    """Average over one penalty. ``inverse`` is that of the information plus all the penalties.

    ``unit`` is the standard deviation in log rate that the penalty allows at a precision of 1.
    """
    penalty, scale = criterion.penalties[number], criterion.scale
    own, serial = penalty.positions, penalty.process == AUTOREGRESSIVE
    errors = np.sqrt(np.maximum(inverse.diagonal()[own] * scale, 0))
    units = np.where(errors > 0, errors, np.inf)
    values, vectors = np.linalg.eigh(inverse.block(own) * scale / np.outer(units, units))
    values, vectors = values[values > 1e-13], vectors[:, values > 1e-13]
    # In these coordinates the effect has unit covariance, and its score at zero is its estimate.
    root, whiten = errors[:, None] * vectors * values**0.5, vectors / units[:, None] / values**0.5
    estimate, identity = params[own] @ whiten, np.eye(len(values))
    rest = identity - root.T @ penalty.times(root) / scale
    relative = (_MIDDLE / _SIGMAS) ** 2
    prior = np.log(_SIGMAS / (1 + (_SIGMAS / _MEDIANS[penalty.process]) ** 2))
    if penalty.prior_sd is not None:
        prior = np.log(_SIGMAS) - (_SIGMAS / penalty.prior_sd) ** 2 / 2

    def given(phi: float) -> tuple[float, float, Floats]:
        """The log mass of one phi, and at it the mean square of sigma and of the effect."""
        matrix = penalty.matrix / np.exp(criterion.point[number])
        if serial and penalty.gaps is not None:
            matrix = autoregression(penalty.gaps, phi)
        middle = Penalty(own, matrix * (unit / _MIDDLE) ** 2)
        shape = root.T @ middle.times(root)
        shares, turn = eigh(shape, rest + shape, check_finite=False)
        shares, score = shares.clip(0, 1), estimate @ turn
        totals = np.maximum(1 - shares + np.outer(relative, shares), 1e-300)
        logs = (score**2 / totals - np.log(totals)).sum(axis=1)
        logs = (logs + _log_determinants(criterion, number, middle, shares, relative)) / 2 + prior
        weights = np.exp(logs - logs.max())
        mass = logs.max() + np.log(weights.sum()) + np.log1p(-(phi**2)) / 2
        weights /= weights.sum()
        gaps = (score / totals)[kept := weights > 1e-14] @ turn.T - estimate
        moment = (turn * (weights @ (1 / totals))) @ turn.T + (gaps.T * weights[kept]) @ gaps
        return mass, weights @ _SIGMAS**2, moment

    # The grid is walked outwards from the estimate of phi, until no mass is left.
    grid, found = _PHIS if serial else np.zeros(1), dict[float, tuple[float, float, Floats]]()
    nearest = int(np.abs(grid - criterion.phi(number)).argmin())
    for side in (grid[nearest:], grid[:nearest][::-1]):
        for phi in side:
            found[phi] = given(phi)
            if found[phi][0] < max(x[0] for x in found.values()) - _NO_MASS:
                break
    phis, (masses, squares, moments) = list(found), zip(*found.values(), strict=True)
    weights = np.exp(np.array(masses) - max(masses))
    weights /= weights.sum()
    # The standard errors are only ever widened.
    excess, directions = np.linalg.eigh(np.tensordot(weights, moments, 1) - identity)
    added = directions[:, excess > 0] * np.sqrt(excess[excess > 0])
    added = scale * inverse.between(slice(None), own) @ (whiten @ added)
    return Averaged(float(weights @ phis), float(np.sqrt(weights @ squares) / unit), added)


def _log_determinants(
    criterion: RestrictedLikelihood, number: int, middle: Penalty, shares: Floats, multiples: Floats
) -> Floats:
    """Those of the prior precision at some multiples of a penalty, less that of the coordinates."""
    penalty = criterion.penalties[number]
    if penalty.process == AUTOREGRESSIVE:
        return np.log(np.outer(multiples, np.maximum(shares, 1e-300))).sum(axis=1)
    if not penalty.is_diagonal:  # A random walk leaves its start and its drift free.
        return (len(penalty.positions) - 2) * np.log(multiples)
    beside = [x for x in criterion.penalties if x.positions[0] == penalty.positions[0]]
    others = sum(x.matrix for x in beside if x is not penalty) / criterion.scale
    return np.log((np.outer(multiples, middle.matrix) + others)[:, middle.matrix > 0]).sum(axis=1)
