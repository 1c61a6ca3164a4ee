"""The log pseudo-determinant of the total penalty, log|S|+, and its derivatives.

|S|+ is the product of the eigenvalues of S that are not zero. With S^- a generalised inverse, and
S_j and S_jk the derivatives of S,

    d log|S|+ / d theta_j            = tr(S^- S_j),
    d2 log|S|+ / d theta_j d theta_k = tr(S^- S_jk) - tr(S^- S_j S^- S_k).

Penalties that have no parameter in common make S block diagonal, so each of these is a sum over
the blocks. A block that is not diagonal is taken within the restrictions on its parameters: S
stands for Z'SZ, where the orthonormal columns of Z span the values that they allow.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import null_space, orth
from scipy.sparse.linalg import SuperLU, splu

from glmmort._engine.constraints import Constraint, stack
from glmmort._engine.penalties import AUTOREGRESSIVE, Penalty, positions_of, summed
from glmmort._utils.arrays import Floats, Mask, divide_or_zero

# An eigenvalue under this share of the largest is a zero that carries rounding error.
_ZERO_EIGENVALUE = 1e-13
# The same as a share of a sparse matrix's diagonal. Its factorisation has more rounding error.
_ZERO_SPARSE_EIGENVALUE = 1e-12
# One penalty's share of a direction is zero below this, or a large lambda would magnify its error.
_ZERO_SHARE = 1e-10
# A cosine below this, between a restriction and the null space, is rounding error in that space.
_ORTHOGONAL = 1e-7


class PseudoDeterminant(NamedTuple):
    """The number of a matrix's eigenvalues that are not zero, and the sum of their logarithms."""

    log: float
    rank: int


class PenaltyDeterminant:
    """log|S|+ for the sum S of some penalties, whose matrices are read anew at each call.

    Between calls, each penalty may be multiplied by any positive number, and an AR(1) may take
    another phi.
    """

    def __init__(
        self, penalties: Sequence[Penalty], restrictions: list[Constraint], size: int
    ) -> None:
        self._blocks = [_block(group, restrictions, size) for group in _overlapping(penalties)]
        self._numbers = np.full(size, -1)
        for number, block in enumerate(self._blocks):
            self._numbers[block.positions] = number

    def value(self) -> PseudoDeterminant:
        parts = [block.determinant() for block in self._blocks]
        return PseudoDeterminant(sum(x.log for x in parts), sum(x.rank for x in parts))

    def is_diagonal_at(self, penalty: Penalty) -> bool:
        """Whether a penalty and all that overlap it are diagonal."""
        return isinstance(self._block_of(penalty), _DiagonalBlock)

    def traces(self, derivatives: Sequence[Sequence[Penalty]]) -> tuple[Floats, Floats]:
        """tr(S^- D_j) for each derivative D_j of S, and tr(S^- D_j S^- D_k) for each pair.

        A derivative of S is given as the derivatives of those penalties that change.
        """
        by_block: dict[_PenaltyBlock, dict[int, list[Penalty]]] = {}
        for j, derivative in enumerate(derivatives):
            for part in derivative:
                by_block.setdefault(self._block_of(part), {}).setdefault(j, []).append(part)
        count = len(derivatives)
        single, paired = np.zeros(count), np.zeros((count, count))
        for block, parts in by_block.items():
            totals = [summed(own, block.positions) for own in parts.values()]
            shares = dict(zip(parts, block.shares(totals), strict=True))
            for j, share in shares.items():
                single[j] += share.sum() if share.ndim == 1 else share.trace()
            for j, k in combinations_with_replacement(shares, 2):
                paired[j, k] += (shares[j] * shares[k].T).sum()
                paired[k, j] = paired[j, k]
        return single, paired

    def profile(self, varied: Mapping[Penalty, Penalty], multiples: Floats, scale: float) -> Floats:
        """log|m A + B / scale|+ for each multiple m, less a constant.

        ``varied`` maps some of the penalties to their parts of A, and B is the sum of the others.
        """
        logs = np.zeros(len(multiples))
        for block in dict.fromkeys(map(self._block_of, varied)):
            own = summed([varied[x] for x in block.penalties if x in varied], block.positions)
            others = [x for x in block.penalties if x not in varied]
            logs += block.profile(own, others, multiples, scale)
        return logs

    def _block_of(self, penalty: Penalty) -> "_PenaltyBlock":
        return self._blocks[self._numbers[penalty.positions[0]]]


class _PenaltyBlock(ABC):
    """Penalties that overlap one another, and no others. Their sum is S."""

    def __init__(self, penalties: list[Penalty]) -> None:
        self.penalties, self.positions = penalties, positions_of(penalties)

    @abstractmethod
    def determinant(self) -> PseudoDeterminant: ...

    @abstractmethod
    def shares(self, derivatives: list[Penalty]) -> list[Floats]:
        """D S^- for each derivative D, in any one basis. A vector stands for a diagonal matrix."""

    @abstractmethod
    def profile(
        self, own: Penalty, others: list[Penalty], multiples: Floats, scale: float
    ) -> Floats:
        """The block's part of `PenaltyDeterminant.profile`."""

    def _sum(self, penalties: list[Penalty]) -> Penalty:
        return summed(penalties, self.positions)


class _DiagonalBlock(_PenaltyBlock):
    """Diagonal penalties, whose entries are their eigenvalues.

    Restrictions are left out. Those on a spline take directions from its unpenalised part, which
    changes log|S|+ only by a constant.
    """

    def determinant(self) -> PseudoDeterminant:
        total = self._sum(self.penalties).diagonal
        positive = total[total > 0]
        return PseudoDeterminant(float(np.log(positive).sum()), len(positive))

    def shares(self, derivatives: list[Penalty]) -> list[Floats]:
        inverse = divide_or_zero(1, self._sum(self.penalties).diagonal)
        return [derivative.times(inverse) for derivative in derivatives]

    def profile(
        self, own: Penalty, others: list[Penalty], multiples: Floats, scale: float
    ) -> Floats:
        totals = np.outer(multiples, own.diagonal)
        if others:
            totals += self._sum(others).diagonal / scale
        return np.log(totals[:, own.diagonal > 0]).sum(axis=1)


class _SparseBlock(_PenaltyBlock):
    """One sparse penalty, such as a neighbour Laplacian, that only its lambda changes.

    Then log|S|+ is its rank times log lambda, plus a constant, and no inverse is needed.
    """

    def __init__(self, penalties: list[Penalty], restrictions: Floats) -> None:
        super().__init__(penalties)
        (self._penalty,) = penalties
        self._first_trace = self._penalty.diagonal.sum()
        self._first = _sparse_determinant(self._penalty.matrix, restrictions)

    def determinant(self) -> PseudoDeterminant:
        growth, rank = self._penalty.diagonal.sum() / self._first_trace, self._first.rank
        return PseudoDeterminant(self._first.log + rank * float(np.log(growth)), rank)

    def shares(self, derivatives: list[Penalty]) -> list[Floats]:
        # The only derivative is by log lambda, which is S itself, and S S^- is a projection.
        return [np.ones(self._first.rank) for _ in derivatives]

    def profile(
        self, own: Penalty, others: list[Penalty], multiples: Floats, scale: float
    ) -> Floats:
        return self._first.rank * np.log(multiples)


class _GeneralBlock(_PenaltyBlock):
    """Any penalties. The inverse of their sum is dense, so the sum is decomposed as a whole.

    Where penalties overlap, the inverse loses one that is `_ZERO_EIGENVALUE` times another's size.
    """

    def __init__(self, penalties: list[Penalty], restrictions: Floats) -> None:
        super().__init__(penalties)
        self._allowed = null_space(restrictions) if len(restrictions) else None

    def determinant(self) -> PseudoDeterminant:
        values = np.linalg.eigvalsh(self._restricted(self._sum(self.penalties)))
        return PseudoDeterminant(float(np.log(values[::-1][: self._rank]).sum()), self._rank)

    def shares(self, derivatives: list[Penalty]) -> list[Floats]:
        inverse = self._inverse()
        return [derivative.times(inverse) for derivative in derivatives]

    def profile(
        self, own: Penalty, others: list[Penalty], multiples: Floats, scale: float
    ) -> Floats:
        if not others:
            return self._rank * np.log(multiples)
        # Scale A and B to unit trace, so that neither hides the other. In coordinates where they
        # sum to the identity, A has eigenvalues e and B has 1 - e, with the same eigenvectors.
        first, second = self._restricted(own), self._restricted(self._sum(others)) / scale
        root = _inverse_root(first / first.trace() + second / second.trace())
        shares = np.linalg.eigvalsh(root.T @ first @ root) / first.trace()
        shares[shares < _ZERO_SHARE] = 0
        shares[shares > 1 - _ZERO_SHARE] = 1
        totals = np.outer(multiples * first.trace(), shares) + second.trace() * (1 - shares)
        return np.log(totals).sum(axis=1)

    @cached_property
    def _rank(self) -> int:
        """No lambda changes the rank, so it is found with the penalties scaled to equal size."""
        parts = [self._restricted(self._sum([penalty])) for penalty in self.penalties]
        values = np.linalg.eigvalsh(sum(part / part.trace() for part in parts))
        return int((values > _ZERO_EIGENVALUE * values[-1]).sum())

    def _inverse(self) -> Floats:
        total, allowed = self._restricted(self._sum(self.penalties)), self._allowed
        if allowed is None and self.penalties[0].process == AUTOREGRESSIVE:
            return np.linalg.inv(total)  # A stationary series has full rank.
        inverse = np.linalg.pinv(total, _ZERO_EIGENVALUE, hermitian=True)
        return inverse if allowed is None else allowed @ inverse @ allowed.T

    def _restricted(self, penalty: Penalty) -> Floats:
        if self._allowed is None:
            return penalty.dense()
        return self._allowed.T @ penalty.dense() @ self._allowed


def _overlapping(penalties: Sequence[Penalty]) -> list[list[Penalty]]:
    """The penalties in groups, so that no parameter is penalised by two groups."""
    labels = np.arange(len(penalties))
    last_penalty = np.full(max(x.positions.max() for x in penalties) + 1, -1)
    for number, penalty in enumerate(penalties):
        earlier = last_penalty[penalty.positions]
        if earlier.max() >= 0:
            labels[np.isin(labels, labels[earlier[earlier >= 0]])] = number
        last_penalty[penalty.positions] = number
    groups: dict[int, list[Penalty]] = {}
    for label, penalty in zip(labels.tolist(), penalties, strict=True):
        groups.setdefault(label, []).append(penalty)
    return list(groups.values())


def _block(penalties: list[Penalty], restrictions: list[Constraint], size: int) -> _PenaltyBlock:
    """The block that does least work for these overlapping penalties."""
    series = [x for x in penalties if x.process == AUTOREGRESSIVE]
    if series and len(penalties) > 1:
        raise ValueError(f"{series[0].name} is an AR(1), so its levels can have no other penalty.")
    if all(x.is_diagonal for x in penalties):
        return _DiagonalBlock(penalties)
    positions = positions_of(penalties)
    own = [rule for rule in restrictions if np.isin(rule.positions, positions).all()]
    rows = stack(own, size)[:, positions]
    if len(penalties) == 1 and penalties[0].is_sparse and not series:
        return _SparseBlock(penalties, rows)
    return _GeneralBlock(penalties, rows)


def _inverse_root(matrix: Floats) -> Floats:
    """Columns R that span the range of a matrix M, with R'MR the identity."""
    values, vectors = np.linalg.eigh(matrix)
    positive = values > _ZERO_EIGENVALUE * values[-1]
    return vectors[:, positive] / np.sqrt(values[positive])


def _sparse_determinant(matrix: sparse.csr_array, restrictions: Floats) -> PseudoDeterminant:
    """|Z'SZ|+ from sparse factorisations of S, where Z spans the null space of the restrictions.

    1. Find a set of independent columns, so that their submatrix S_11 is positive definite.
    2. The columns of N = [-S_11^-1 S_12; I] span the null space, and |S|+ = |S_11| |N'N|.
    3. For orthonormal restrictions C and a definite S, |Z'SZ| = |S| |C S^-1 C'|. Apply that to
       S + eI as e goes to 0. A restriction that meets the null space then gives the squared cosine
       of their angle. The others, C_2, give |C_2 S^- C_2'|, and each lowers the rank by one.
    """
    independent = _independent_columns(matrix)
    kept, dependent = np.flatnonzero(independent), np.flatnonzero(~independent)
    factor = _symmetric_factor(matrix[kept][:, kept])

    null = np.zeros((len(independent), len(dependent)))
    null[dependent, np.arange(len(dependent))] = 1
    null[kept] = -factor.solve(matrix[kept][:, dependent].toarray())
    log = np.log(factor.U.diagonal()).sum() + np.linalg.slogdet(null.T @ null)[1]
    if not len(restrictions):
        return PseudoDeterminant(float(log), len(kept))

    rows = orth(restrictions.T).T
    turn, cosines, _ = np.linalg.svd(rows @ np.linalg.qr(null)[0])
    cosines = cosines[cosines > _ORTHOGONAL]
    others = (turn[:, len(cosines) :].T @ rows)[:, kept]
    log += 2 * np.log(cosines).sum() + np.linalg.slogdet(others @ factor.solve(others.T))[1]
    return PseudoDeterminant(float(log), len(kept) - len(others))


def _independent_columns(matrix: sparse.csr_array) -> Mask:
    """Which columns of a positive semi-definite matrix do not depend on those eliminated earlier.

    By Sylvester's law of inertia, each zero eigenvalue of S gives S - eI a negative pivot. It comes
    at the column that completes the dependence.
    """
    diagonal = np.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0)
    factor = _symmetric_factor(matrix - _ZERO_SPARSE_EIGENVALUE * sparse.diags_array(diagonal))
    return factor.U.diagonal()[factor.perm_c] > 0


def _symmetric_factor(matrix: sparse.csr_array) -> SuperLU:
    """An LU factorisation with every pivot on the diagonal, in an order that keeps it sparse."""
    columns = sparse.csc_array(matrix)
    # Older versions of SciPy pass only 32-bit indices to SuperLU.
    columns.indices, columns.indptr = (x.astype(np.intc) for x in (columns.indices, columns.indptr))
    return splu(columns, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
