"""Difference penalties as banded matrices, in LAPACK's lower storage."""

import functools
import math

import numpy as np
from scipy.linalg import solve_triangular, svdvals

from glmmort._utils.arrays import Floats

TOO_STIFF = "The penalty is too strong for the data to be solved. Lower smoothing or order."

# The least width of a block of the inverse. Narrower ones would spend their time in Python's loop.
_BLOCK = 48


@functools.lru_cache(maxsize=64)
def penalty_bands(size: int, order: int) -> Floats:
    """The bands of D'D, where D takes differences of this order. It is shared: do not change it."""
    weights = [(-1) ** k * math.comb(order, k) for k in range(order + 1)]
    bands = np.zeros((order + 1, size))
    for lag in range(order + 1):
        for k in range(order + 1 - lag):
            bands[lag, k : k + max(size - order, 0)] += weights[k] * weights[k + lag]
    return bands


@functools.lru_cache(maxsize=64)
def penalty_spectrum(size: int, order: int) -> Floats:
    """The eigenvalues of D'D, with its zeros exact."""
    return np.append(svdvals(np.diff(np.eye(size), order, axis=0)) ** 2, np.zeros(order))


def inverse_diagonal(factor: Floats) -> Floats:
    """The diagonal of a matrix's inverse, from its banded Cholesky factor.

    In blocks at least as wide as the band the factor is bidiagonal, and Takahashi's recursion
    gives each diagonal block Z of the inverse from the next. With L the factor's diagonal block,
    B the block below it, and G = B L^-1,

        Z = (L L')^-1 + G' Z_next G.
    """
    band, size = factor.shape[0] - 1, factor.shape[1]
    width = max(band, _BLOCK)
    diagonal, later = np.empty(size), np.empty((0, 0))
    for start in reversed(range(0, size, width)):
        count = min(width, size - start)
        columns = np.arange(count)
        dense = np.zeros((count + width, count))
        dense[columns + np.arange(band + 1)[:, None], columns] = factor[:, start : start + count]
        root = solve_triangular(dense[:count], np.eye(count), lower=True, check_finite=False)
        link = dense[count : count + len(later)] @ root
        later = root.T @ root + link.T @ later @ link
        diagonal[start : start + count] = np.diag(later)
    return diagonal
