"""Quadratic penalties, and those that make an effect a time series."""

from dataclasses import dataclass

import numpy as np

from glmmort._utils.arrays import Floats, Ints

INDEPENDENT, AUTOREGRESSIVE, RANDOM_WALK = "independent", "autoregressive", "random walk"


@dataclass(eq=False)
class Penalty:
    """Adds ``b' matrix b`` to the deviance, where b is the parameters at ``positions``.

    Attributes
    ----------
    matrix
        A vector stands for a diagonal matrix. Only diagonal penalties may share parameters.
    smoothing
        The lambda by which a fit multiplies the matrix, or None if the fit chooses it.
    process
        For a random effect, the process whose precision the matrix is.
    gaps
        For a time series, the number of steps from each level to the next.
    averaged
        Whether the standard errors allow for lambda having been estimated.
    prior_sd
        The scale of a half-normal prior on the standard deviation that the penalty allows.
    """

    positions: Ints
    matrix: Floats
    name: str = ""
    smoothing: float | None = 1.0
    process: str = ""
    gaps: Ints | None = None
    averaged: bool = False
    prior_sd: float | None = None

    @property
    def is_diagonal(self) -> bool:
        return self.matrix.ndim == 1

    @property
    def diagonal(self) -> Floats:
        return self.matrix if self.is_diagonal else self.matrix.diagonal()

    def times(self, right: Floats) -> Floats:
        """The matrix times a vector, or times each column of a matrix."""
        return (right.T * self.matrix).T if self.is_diagonal else self.matrix @ right

    def dense(self) -> Floats:
        return np.diag(self.matrix) if self.is_diagonal else self.matrix


def autoregression(gaps: Ints, phi: float) -> Floats:
    """The precision of a stationary AR(1) with unit innovations, seen at steps this far apart."""
    carry = np.append(0.0, phi**gaps)
    weights = (1 - phi**2) / (1 - carry**2)
    beside = np.diag(-(carry * weights)[1:], 1)
    return np.diag(weights + np.append((carry**2 * weights)[1:], 0)) + beside + beside.T


def random_walk(gaps: Ints) -> Floats:
    """The precision of a random walk with unit innovations, and an unknown start and drift."""
    changes = np.diff(np.eye(len(gaps) + 1), axis=0)
    return changes.T @ (np.diag(1 / gaps) - 1 / gaps.sum()) @ changes
