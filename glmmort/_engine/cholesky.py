"""A Cholesky factorisation of the information that reveals its rank.

The information has diagonal blocks B, a dense border D and the edge E between them:

    H = [ B   E ]
        [ E'  D ]

1. For each block, find a root R with R'BR = I, so that RR' is the block's inverse.
2. Eliminate the blocks. With F = R'E, that leaves the Schur complement C = D - F'F.
3. Factorise C = U'U with pivoting, by LAPACK's dpstrf (Higham, 2002, Accuracy and Stability of
   Numerical Algorithms, section 10.3).

Then H x = y is solved by x_D = C^-1 (y_D - F'R'y_B) and x_B = R (R'y_B - F x_D).

Each pivot is judged as if H had been scaled to a unit diagonal. It is then the share of a
parameter's information that the earlier parameters leave. A parameter whose pivot is nearly zero
adds no rank, and is held fixed.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from glmmort._engine.covariance import Covariance, DenseCovariance, FactoredCovariance
from glmmort._engine.information import Information
from glmmort._utils.arrays import Floats, Ints, Mask

# An aliased parameter's pivot is not exactly zero, since sums over many rows leave rounding error.
_SMALLEST_PIVOT = 1e-11
# A diagonal entry below this is no information at all, and scaling by it could overflow.
_LEAST_INFORMATION = 1e-200
# The inverse is left in factors if there are more parameters than this, and that many for each
# column of the factors. Otherwise the whole matrix is about as small, and is simpler to multiply.
_FEWEST_FACTORED, _LEAST_PER_COLUMN = 400, 4
# Gram-Schmidt on a block this narrow is too short to repay a search for orthogonal columns.
_WIDEST_PLAIN = 4


class _BorderFactor(NamedTuple):
    """The upper factor of the Schur complement, whose columns are the border's in this ``order``.

    The first ``rank`` of them move, and the others are held fixed.
    """

    upper: Floats
    order: Ints
    rank: int


class Cholesky:
    """Solves with the information, plus ``damping`` times its diagonal.

    With ``like``, the parameters that another factorisation holds fixed are fixed here too, and
    ``definite`` says whether the matrix is positive definite in the others.

    Attributes
    ----------
    independent
        For each slot of each block, whether its parameter adds to the rank.
    """

    independent: Mask
    border: _BorderFactor

    def __init__(
        self, matrix: Information, damping: float = 0.0, like: "Cholesky | None" = None
    ) -> None:
        self.layout = matrix.layout
        self.size = len(self.layout.place)
        self._block_scale = _unit_scale(matrix.blocks.diagonal(axis1=1, axis2=2))
        self._border_scale = _unit_scale(matrix.border.diagonal())

        blocks = matrix.blocks * self._block_scale[:, :, None] * self._block_scale[:, None, :]
        if damping:
            np.einsum("gii->gi", blocks)[...] *= 1 + damping
        allowed = True if like is None else like.independent
        vectors, self.independent = _orthonormalise(blocks, allowed)
        self._vectors = vectors * self._block_scale[:, :, None]
        self._roots = self._vectors * self.independent[:, None, :]

        count, width = self.layout.nested.shape
        edge = matrix.edge.reshape(count, width, len(matrix.border))
        self._edge = (self._roots.transpose(0, 2, 1) @ edge).reshape(matrix.edge.shape)
        schur = matrix.border - self._edge.T @ self._edge
        schur *= self._border_scale
        schur *= self._border_scale[:, None]
        if damping:
            np.einsum("ii->i", schur)[...] += damping * (self._border_scale > 0)

        if like is None:
            self.border, self.definite = _pivoted_factor(schur), True
        else:
            moving = like.border.order[: like.border.rank]
            upper, failed = lapack.dpotrf(schur[moving][:, moving])
            self.border = _BorderFactor(upper, like.border.order, like.border.rank)
            self.definite = not failed and np.array_equal(self.independent, like.independent)
        upper, order, rank = self.border
        self._moving, self._triangle = order[:rank], np.asfortranarray(upper[:rank, :rank])

    @property
    def rank(self) -> int:
        return int(self.independent.sum()) + self.border.rank

    @cached_property
    def uninformed(self) -> Ints:
        """The parameters on which the data have no information at all."""
        nested = self.layout.nested
        in_blocks = nested[(self._block_scale == 0) & (nested >= 0)]
        return np.concatenate([in_blocks, self.layout.border[self._border_scale == 0]])

    def solve(self, right: Floats) -> Floats:
        """A solution for a vector, or for each column of a matrix."""
        nested, moving = self.layout.nested, self._moving
        columns = right.reshape(self.size, -1)
        count = columns.shape[1]
        half_solved = self._roots.transpose(0, 2, 1) @ columns[nested]
        border = np.zeros((len(self._border_scale), count))
        if self.border.rank:
            eliminated = self._edge.T @ half_solved.reshape(nested.size, count)
            rest = columns[self.layout.border] - eliminated
            scale = self._border_scale[moving, None]
            border[moving] = lapack.dpotrs(self._triangle, rest[moving] * scale)[0] * scale
        return self._back_substitute(border, half_solved).reshape(right.shape)

    def inverse(self) -> Covariance:
        """A generalised inverse, zero for the parameters held fixed.

        It is RR' in the blocks, plus LL' with L = [-RF; I] U^-1. It is left in those factors where
        the blocks hold most of many parameters.
        """
        border = np.zeros((len(self._border_scale), self.border.rank))
        if self.border.rank:
            border[self._moving] = np.triu(lapack.dtrtri(self._triangle)[0])
        root = self._back_substitute(border * self._border_scale[:, None])

        nested = self.layout.nested
        filled = (nested[:, :, None] >= 0) & (nested[:, None, :] >= 0)
        block, i, j = np.nonzero(filled)
        places = nested[block, i], nested[block, j]
        within_blocks = (self._roots @ self._roots.transpose(0, 2, 1))[filled]

        columns = self.border.rank + nested.shape[1]
        if self.size > max(_FEWEST_FACTORED, _LEAST_PER_COLUMN * columns):
            blocks = sparse.csr_array((within_blocks, places), (self.size, self.size))
            return FactoredCovariance(blocks, root, root)
        inverse = root @ root.T
        inverse[places] += within_blocks
        return DenseCovariance(inverse)

    def null_space(self) -> Floats:
        """A basis of the null space, as columns, leaving out the `uninformed` parameters.

        Each column moves one parameter that is held fixed, and the free ones make up for it.
        """
        upper, order, rank = self.border
        fixed = order[rank:]
        informed = self._border_scale[fixed] > 0
        border = np.zeros((len(self._border_scale), informed.sum()))
        border[fixed[informed], np.arange(border.shape[1])] = 1
        if rank and border.size:
            coupling = upper[:rank, rank:][:, informed]
            border[self._moving] = -lapack.dtrtrs(self._triangle, coupling)[0]
        from_border = self._back_substitute(border * self._border_scale[:, None])

        block, slot = np.nonzero(~self.independent & (self._block_scale > 0))
        from_blocks = np.zeros((self.size + 1, len(block)))
        columns = np.arange(len(block))[:, None]
        from_blocks[self.layout.nested[block], columns] = self._vectors[block, :, slot]
        return np.hstack([from_border, from_blocks[:-1]])

    def log_determinant(self) -> float:
        """The log of the product of the eigenvalues that are not zero.

        The free parameters' part of H has the determinant |U|^2 / |R|^2. Which parameters are
        free is arbitrary. The factor |N'N| removes that, for the basis N of the null space that
        moves each fixed parameter by 1.
        """
        # At a fixed parameter, these diagonals hold how far `null_space` moves it.
        in_blocks = self._vectors.diagonal(axis1=1, axis2=2)[self._block_scale > 0]
        in_border = self._border_scale[self._border_scale > 0]
        log_root = np.log(self._triangle.diagonal()).sum()
        log_root -= np.log(in_blocks).sum() + np.log(in_border).sum()
        null_triangle = np.asarray(np.linalg.qr(self.null_space(), mode="r"))
        return float(2 * (log_root + np.log(np.abs(null_triangle.diagonal())).sum()))

    def _back_substitute(self, border: Floats, half_solved: Floats | float = 0.0) -> Floats:
        """The whole solution, from the border's part x_D and the blocks' R'y_B."""
        nested, count = self.layout.nested, border.shape[1]
        from_border = (self._edge @ border).reshape(*nested.shape, count)
        whole = np.zeros((self.size + 1, count))  # Empty slots, numbered -1, fill the spare row.
        whole[nested] = self._roots @ (half_solved - from_border)
        whole[self.layout.border] = border
        return whole[:-1]


def _unit_scale(diagonal: Floats) -> Floats:
    """The multipliers of rows and columns that give a unit diagonal, or 0 for no information."""
    positive = diagonal > _LEAST_INFORMATION
    return positive / np.sqrt(np.where(positive, diagonal, 1.0))


def _pivoted_factor(schur: Floats) -> _BorderFactor:
    """Factorise a symmetric matrix in place, taking the largest pivot each time."""
    if not len(schur):
        return _BorderFactor(schur, np.zeros(0, dtype=np.intp), 0)
    upper, order, rank, _ = lapack.dpstrf(schur.T, tol=_SMALLEST_PIVOT, overwrite_a=True)
    if rank == 1 and upper[0, 0] ** 2 <= _SMALLEST_PIVOT:
        rank = 0  # LAPACK does not test its first pivot against the tolerance.
    return _BorderFactor(upper, order - 1, int(rank))


def _orthonormalise(blocks: Floats, allowed: Mask | bool) -> tuple[Floats, Mask]:
    """For every block B at once, columns R with R'BR = I, and which of them are independent.

    A column that depends on earlier ones, or is not ``allowed``, is left unscaled and marked. The
    last columns are often levels of one effect, which are orthogonal already. Those are eliminated
    first and all together, and only the leading columns need Gram-Schmidt.
    """
    count, width, _ = blocks.shape
    independent = np.ones((count, width), dtype=bool) & allowed
    lead = width
    if width > _WIDEST_PLAIN:
        meets_later_column = np.triu(blocks.any(axis=0), 1).any(axis=1)
        lead = int(np.flatnonzero(meets_later_column).max(initial=-1)) + 1

    pivots = blocks.diagonal(axis1=1, axis2=2)[:, lead:]
    independent[:, lead:] &= pivots > _SMALLEST_PIVOT
    scales = 1 / np.sqrt(np.where(independent[:, lead:], pivots, 1.0))
    projections = blocks[:, lead:, :lead] * (scales**2 * independent[:, lead:])[:, :, None]
    schur = blocks[:, :lead, :lead] - blocks[:, :lead, lead:] @ projections

    vectors = np.zeros_like(blocks)
    _gram_schmidt(schur, vectors[:, :lead, :lead], independent[:, :lead])
    vectors[:, lead:, :lead] = -projections @ vectors[:, :lead, :lead]
    np.einsum("gii->gi", vectors)[:, lead:] = scales
    return vectors, independent


def _gram_schmidt(blocks: Floats, vectors: Floats, independent: Mask) -> None:
    """Fill in ``vectors`` and update ``independent``, in the inner product of each block B.

    Column j is e_j - sum_i (e_j' B r_i) r_i over the earlier independent columns r_i, divided by
    its length. The square of that length is the pivot.
    """
    for j in range(blocks.shape[1]):
        pivot = blocks[:, j, j]
        vectors[:, j, j] = 1
        if j:
            earlier = vectors[:, :j, :j]
            overlap = (blocks[:, None, j, :j] @ earlier)[:, 0] * independent[:, :j]
            vectors[:, :j, j] = -(earlier @ overlap[:, :, None])[:, :, 0]
            pivot = pivot - np.einsum("gi,gi->g", overlap, overlap)
        independent[:, j] &= pivot > _SMALLEST_PIVOT
        vectors[:, :, j] /= np.sqrt(np.where(independent[:, j], pivot, 1.0))[:, None]
