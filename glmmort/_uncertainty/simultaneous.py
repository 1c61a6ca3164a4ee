"""Bands that hold the whole of a curve at once.

For standardised errors A z, where z is standard normal in r dimensions, the band reaches c standard
errors, with P(max |A z| <= c) = 1 - alpha. Write z as its length times a direction u. Its squared
length over r has an F distribution, and u is uniform, so that chance is the mean over directions of

    F((c / max |A u|)^2 / r).

Only the directions are simulated, which makes c exact for a curve with one degree of freedom.
"""

import numpy as np
from scipy import optimize, special, stats

from glmmort._utils.arrays import Floats

# With this many directions, c has a standard error of under 0.01.
_DIRECTIONS = 4000
# An eigenvalue of the correlations that is smaller than this is rounding error.
_NO_VARIANCE = 1e-9


def simultaneous_multiple(covariance: Floats, df: float, alpha: float) -> float:
    """How many standard errors the band reaches. Points with no variance do not count."""
    errors = np.sqrt(np.maximum(np.nan_to_num(covariance.diagonal()), 0))
    varying = np.flatnonzero(errors > _NO_VARIANCE * errors.max(initial=0))
    pointwise = float(stats.t.isf(alpha / 2, df))
    if len(varying) < 2:
        return pointwise
    correlations = covariance[np.ix_(varying, varying)] / np.outer(errors[varying], errors[varying])
    variances, vectors = np.linalg.eigh(correlations)
    root = vectors[:, variances > _NO_VARIANCE] * np.sqrt(variances[variances > _NO_VARIANCE])
    rank = root.shape[1]

    directions = np.random.default_rng(0).standard_normal((_DIRECTIONS, rank))
    reaches = np.abs(directions @ root.T).max(axis=1) / np.linalg.norm(directions, axis=1)

    def excess_misses(multiple: float) -> float:
        squares = (multiple / reaches) ** 2
        if np.isinf(df):
            return float(special.chdtrc(rank, squares).mean() - alpha)
        return float(special.fdtrc(rank, df, squares / rank).mean() - alpha)

    widest = bonferroni_multiple(len(varying), df, alpha)
    return max(optimize.brentq(excess_misses, pointwise / 2, 2 * widest), pointwise)


def bonferroni_multiple(points: int, df: float, alpha: float) -> float:
    """A multiple that is large enough whatever the correlations are."""
    return float(stats.t.isf(alpha / 2 / points, df))
