"""Quadratic penalties, the lambdas that they share, and those that make an effect a time series."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from glmmort._utils.arrays import Floats, Ints

INDEPENDENT, AUTOREGRESSIVE, RANDOM_WALK = "independent", "autoregressive", "random walk"

# The attributes that describe a penalty's lambda, and so must agree where that is shared.
_OF_LAMBDA = ("smoothing", "process", "averaged", "prior_sd")


@dataclass(eq=False)
class Penalty:
    """Adds ``b' matrix b`` to the deviance, where b is the parameters at ``positions``.

    A term may have any number of penalties, and they may overlap, except that an AR(1) must have
    its parameters to itself.

    Attributes
    ----------
    positions
        Some or all of the parameters of one effect, in rising order.
    matrix
        Positive semi-definite, and dense or sparse. A vector stands for a diagonal matrix.
    name
        The key of its lambda and its process in a fit, so no two in one model may be the same.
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
    shared
        The name of a lambda that other penalties, of any term, can name too, as with mgcv's
        ``id``. AR(1) penalties that share a lambda share their phi as well.
    """

    positions: Ints
    matrix: Floats | sparse.csr_array
    name: str = ""
    smoothing: float | None = 1.0
    process: str = ""
    gaps: Ints | None = None
    averaged: bool = False
    prior_sd: float | None = None
    shared: str = ""

    def __post_init__(self) -> None:
        if self.is_sparse:
            self.matrix = sparse.csr_array(self.matrix, dtype=float)

    @property
    def is_diagonal(self) -> bool:
        return self.matrix.ndim == 1

    @property
    def is_sparse(self) -> bool:
        return sparse.issparse(self.matrix)

    @property
    def lambda_name(self) -> str:
        return self.shared or self.name

    @property
    def diagonal(self) -> Floats:
        return self.matrix if self.is_diagonal else self.matrix.diagonal()

    def times(self, right: Floats) -> Floats:
        """The matrix times a vector, or times each column of a matrix."""
        return (right.T * self.matrix).T if self.is_diagonal else self.matrix @ right

    def entries(self) -> tuple[Ints, Ints, Floats]:
        """The row, column and value of each entry. Rows and columns are parameters' positions."""
        if self.is_diagonal:
            return self.positions, self.positions, self.matrix
        stored = sparse.coo_array(self.matrix)
        return self.positions[stored.row], self.positions[stored.col], stored.data

    def dense(self) -> Floats:
        """The whole matrix, for a decomposition that needs it."""
        if self.is_diagonal:
            return np.diag(self.matrix)
        return self.matrix if isinstance(self.matrix, np.ndarray) else self.matrix.toarray()

    def matrix_at(self, multiple: float, phi: float) -> Floats | sparse.csr_array:
        """The matrix times a lambda. An AR(1) also takes the autocorrelation ``phi``."""
        if self.process == AUTOREGRESSIVE and self.gaps is not None:
            return multiple * autoregression(self.gaps, phi)
        return multiple * self.matrix


def by_lambda(penalties: Sequence[Penalty]) -> list[list[Penalty]]:
    """The penalties that each lambda multiplies, in the order in which the lambdas first occur."""
    groups: dict[str | Penalty, list[Penalty]] = {}
    for penalty in penalties:
        group = groups.setdefault(penalty.shared or penalty, [])
        group.append(penalty)
        for attribute in _OF_LAMBDA:
            if getattr(penalty, attribute) != getattr(group[0], attribute):
                raise ValueError(
                    f"{group[0].name} and {penalty.name} share the lambda {penalty.shared}, so "
                    f"they must have the same {attribute}."
                )
    return list(groups.values())


def positions_of(penalties: Sequence[Penalty]) -> Ints:
    """The parameters that any of the penalties is on."""
    if len(penalties) == 1:
        return penalties[0].positions
    return np.unique(np.concatenate([penalty.positions for penalty in penalties]))


def summed(penalties: Sequence[Penalty], positions: Ints | None = None) -> Penalty:
    """The sum of some penalties, on their parameters or on ``positions`` that include those.

    The sum of several is diagonal if they all are, and otherwise sparse. Its other attributes are
    those of the first penalty.
    """
    if positions is None:
        positions = positions_of(penalties)
    first, size = penalties[0], len(positions)
    if len(penalties) == 1 and len(first.positions) == size:
        return first
    entries = zip(*(penalty.entries() for penalty in penalties), strict=True)
    rows, columns, values = map(np.concatenate, entries)
    rows, columns = np.searchsorted(positions, rows), np.searchsorted(positions, columns)
    if all(penalty.is_diagonal for penalty in penalties):
        matrix = np.bincount(rows, values, size)
    else:
        matrix = sparse.csr_array((values, (rows, columns)), (size, size))
    return replace(first, positions=positions, matrix=matrix, gaps=None)


def autoregression(gaps: Ints, phi: float) -> Floats:
    """The precision of a stationary AR(1) with unit innovations, seen at steps this far apart.

    Given the level before it, a level has mean c times that level and precision w, where
    c = phi^gap and w = (1 - phi^2) / (1 - c^2). The first level has c = 0. The matrix is that of
    the quadratic form sum_t w_t (b_t - c_t b_(t-1))^2.
    """
    carry = np.append(0.0, phi**gaps)
    weights = (1 - phi**2) / (1 - carry**2)
    diagonal = weights + np.append((carry**2 * weights)[1:], 0)
    above = np.diag(-(carry * weights)[1:], 1)
    return np.diag(diagonal) + above + above.T


def random_walk(gaps: Ints) -> Floats:
    """The precision of a random walk with unit innovations, and an unknown start and drift.

    The change d over a gap g has mean g times the drift, and variance g. At the best drift, the
    sum of squares is sum(d^2 / g) - sum(d)^2 / sum(g).
    """
    changes = np.diff(np.eye(len(gaps) + 1), axis=0)
    return changes.T @ (np.diag(1 / gaps) - 1 / gaps.sum()) @ changes
