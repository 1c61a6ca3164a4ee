"""What not knowing a time series' sigma and phi adds to the covariance of the parameters.

Their estimates are poor where the series is short or noisy, and sigma is often 0. The conditional
distribution of the parameters is therefore averaged over a grid of both, weighted by the restricted
likelihood of the quadratic approximation at the fit.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from glmmort._engine.penalties import AUTOREGRESSIVE, Penalty, autoregression, random_walk
from glmmort._utils.arrays import Floats

# Sigma, in log rate, has a half-Cauchy prior with this median. Phi has a uniform one.
_PRIOR_MEDIAN = 0.05
_SIGMAS = np.exp(np.arange(np.log(1e-4), np.log(5), 0.05))
_ANGLES = np.linspace(-np.pi / 2, np.pi / 2, 49)[1::2]


class AveragedProcess(NamedTuple):
    """The mean of phi, the root mean square of sigma, and a root of the covariance to add."""

    phi: float
    sigma: float
    root: Floats


def average_process(
    penalty: Penalty, params: Floats, covariance: Floats, scale: float, unit: float
) -> AveragedProcess:
    """``covariance`` is the inverse of the information plus the penalties, before any ``scale``.

    ``unit`` is how far the predictor moves when the series moves by one.
    """
    assert penalty.gaps is not None
    own, serial = penalty.positions, penalty.process == AUTOREGRESSIVE
    values, vectors = np.linalg.eigh(covariance[np.ix_(own, own)] * scale)
    kept = values > 1e-13 * values[-1]
    # In these coordinates the series has unit covariance, and its score at zero is its estimate.
    root, whiten = (vectors[:, kept] * values[kept] ** power for power in (0.5, -0.5))
    estimate = params[own] @ whiten
    identity = np.eye(len(estimate))
    data = identity - root.T @ penalty.matrix @ root / scale
    precisions = (unit / _SIGMAS) ** 2
    prior = np.log(_SIGMAS / (1 + (_SIGMAS / _PRIOR_MEDIAN) ** 2))
    phis, masses, squares, moments = np.sin(_ANGLES) if serial else np.zeros(1), [], [], []
    for phi in phis:
        shape = (
            root.T
            @ (autoregression(penalty.gaps, phi) if serial else random_walk(penalty.gaps))
            @ root
        )
        middle = (unit / _PRIOR_MEDIAN) ** 2
        shares, turn = eigh(middle * shape, data + middle * shape, check_finite=False)
        shares, score = shares.clip(0, 1), estimate @ turn
        random = np.arange(len(shares)) >= (0 if serial else len(shares) - len(own) + 2)
        priors = np.outer(precisions / middle, np.maximum(shares, 1e-300) * random)
        totals = 1 - shares + priors
        logs = np.log(priors[:, random]).sum(axis=1) + (score**2 / totals - np.log(totals)).sum(
            axis=1
        )
        logs = logs / 2 + prior
        weights = np.exp(logs - logs.max())
        masses.append(logs.max() + np.log(weights.sum()) + np.log1p(-(phi**2)) / 2)
        weights /= weights.sum()
        gaps = (score / totals) @ turn.T - estimate
        squares.append(weights @ _SIGMAS**2)
        moments.append((turn * (weights @ (1 / totals))) @ turn.T + (gaps.T * weights) @ gaps)
    weights = np.exp(np.array(masses) - max(masses))
    weights /= weights.sum()
    # The standard errors are only ever widened.
    excess, directions = np.linalg.eigh(np.tensordot(weights, moments, 1) - identity)
    added = directions[:, excess > 0] * np.sqrt(excess[excess > 0])
    added = scale * covariance[:, own] @ (whiten @ added)
    return AveragedProcess(float(weights @ phis), float(np.sqrt(weights @ squares) / unit), added)
