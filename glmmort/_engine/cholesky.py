"""A Cholesky factorisation of the information that reveals its rank.

The matrix is scaled to a unit diagonal, the blocks are eliminated, and the border's Schur
complement is factorised with pivoting. Parameters that add no rank are held fixed.
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from glmmort._engine.covariance import Covariance, DenseCovariance, FactoredCovariance
from glmmort._engine.information import Information
from glmmort._utils.arrays import Floats, Ints, Mask

_SMALLEST_PIVOT = 1e-11
_FEWEST_FACTORED = 400
_WIDEST_PLAIN = 4


class Cholesky:
    """Solves with the information, plus ``damping`` times its diagonal.

    With ``like``, the parameters that another factorisation holds fixed are fixed here too, and
    ``definite`` says whether the matrix is positive definite in the others.
    """

    independent: Mask

    def __init__(
        self, matrix: Information, damping: float = 0.0, like: "Cholesky | None" = None
    ) -> None:
        self.layout = layout = matrix.layout
        self.size = len(layout.place)
        count, width = layout.nested.shape
        self._block_scale = _inverse_root(matrix.blocks.diagonal(axis1=1, axis2=2))
        self._border_scale = scale = _inverse_root(matrix.border.diagonal())
        blocks = matrix.blocks * self._block_scale[:, :, None] * self._block_scale[:, None, :]
        if damping:
            np.einsum("gii->gi", blocks)[...] *= 1 + damping
        vectors, self.independent = _orthonormalise(
            blocks, True if like is None else like.independent
        )
        self._vectors = vectors * self._block_scale[:, :, None]
        self._roots = self._vectors * self.independent[:, None, :]
        edge = matrix.edge.reshape(count, width, len(scale))
        self._edge = (self._roots.transpose(0, 2, 1) @ edge).reshape(count * width, len(scale))
        schur = matrix.border - self._edge.T @ self._edge
        schur *= scale
        schur *= scale[:, None]
        if damping:
            np.einsum("ii->i", schur)[...] += damping * (scale > 0)
        self.definite = True
        self.order: Ints = np.zeros(0, dtype=np.intp)
        self.border_rank, self._upper = 0, schur
        if like is not None:
            self.order, self.border_rank = like.order, like.border_rank
            moving = self.order[: self.border_rank]
            self._upper, failed = lapack.dpotrf(schur[moving][:, moving])
            self.definite = not failed and np.array_equal(self.independent, like.independent)
        elif len(scale):
            self._upper, order, self.border_rank, _ = lapack.dpstrf(schur.T, _SMALLEST_PIVOT, 0, 1)
            self.order = order - 1
            if self.border_rank == 1 and self._upper[0, 0] ** 2 <= _SMALLEST_PIVOT:
                self.border_rank = 0  # LAPACK does not test its first pivot against the tolerance.
        self._moving = self.order[: self.border_rank]
        self._triangle = np.asfortranarray(self._upper[: self.border_rank, : self.border_rank])

    @property
    def rank(self) -> int:
        return int(self.independent.sum()) + int(self.border_rank)

    @cached_property
    def uninformed(self) -> Ints:
        """The parameters on which the data have no information at all."""
        nested = self.layout.nested
        empty = nested[(self._block_scale == 0) & (nested >= 0)]
        return np.concatenate([empty, self.layout.border[self._border_scale == 0]])

    def solve(self, right: Floats) -> Floats:
        """A solution for a vector, or for each column of a matrix."""
        nested, moving = self.layout.nested, self._moving
        columns = right.reshape(self.size, -1)
        half = self._roots.transpose(0, 2, 1) @ columns[nested]
        border = np.zeros((len(self._border_scale), columns.shape[1]))
        if self.border_rank:
            scale = self._border_scale[moving, None]
            rest = columns[self.layout.border] - self._edge.T @ half.reshape(
                nested.size, columns.shape[1]
            )
            border[moving] = lapack.dpotrs(self._triangle, rest[moving] * scale)[0] * scale
        return self._extend(border, half).reshape(right.shape)

    def inverse(self) -> Covariance:
        """A generalised inverse, zero for the parameters held fixed.

        It is left in factors where the blocks hold most of many parameters.
        """
        border = np.zeros((len(self._border_scale), self.border_rank))
        if self.border_rank:
            border[self._moving] = np.triu(lapack.dtrtri(self._triangle)[0])
        root = self._extend(border * self._border_scale[:, None])
        nested = self.layout.nested
        filled = (nested[:, :, None] >= 0) & (nested[:, None, :] >= 0)
        group, i, j = np.nonzero(filled)
        places = nested[group, i], nested[group, j]
        own = (self._roots @ self._roots.transpose(0, 2, 1))[filled]
        if self.size > max(_FEWEST_FACTORED, 4 * (self.border_rank + nested.shape[1])):
            return FactoredCovariance(sparse.csr_array((own, places), (self.size,) * 2), root, root)
        inverse = root @ root.T
        inverse[places] += own
        return DenseCovariance(inverse)

    def null_space(self) -> Floats:
        """A basis of the null space, as columns, leaving out the `uninformed` parameters."""
        still = self.order[self.border_rank :]
        informed = self._border_scale[still] > 0
        border = np.zeros((len(self._border_scale), informed.sum()))
        border[still[informed], np.arange(border.shape[1])] = 1
        if self.border_rank and border.size:
            coupling = self._upper[: self.border_rank, self.border_rank :][:, informed]
            border[self._moving] = -lapack.dtrtrs(self._triangle, coupling)[0]
        group, slot = np.nonzero(~self.independent & (self._block_scale > 0))
        within = np.zeros((self.size + 1, len(group)))
        columns = np.arange(len(group))[:, None]
        within[self.layout.nested[group], columns] = self._vectors[group, :, slot]
        return np.hstack([self._extend(border * self._border_scale[:, None]), within[:-1]])

    def _extend(self, border: Floats, half: Floats | float = 0.0) -> Floats:
        """Back-substitute a solution for the border, to give the blocks' parameters too."""
        nested, columns = self.layout.nested, border.shape[1]
        whole = np.zeros((self.size + 1, columns))  # Empty slots, numbered -1, fill the spare row.
        whole[nested] = self._roots @ (half - (self._edge @ border).reshape(*nested.shape, columns))
        whole[self.layout.border] = border
        return whole[:-1]


def _inverse_root(diagonal: Floats) -> Floats:
    positive = diagonal > 1e-200
    return positive / np.sqrt(np.where(positive, diagonal, 1.0))


def _orthonormalise(blocks: Floats, allowed: Mask | bool) -> tuple[Floats, Mask]:
    """Gram-Schmidt on every block at once, in the inner product the block defines.

    A column that depends on earlier ones is left as a null vector and marked.
    """
    count, width, _ = blocks.shape
    independent = np.ones((count, width), dtype=bool) & allowed
    # The last columns are often levels of one effect, which are orthogonal already.
    lead = width
    if width > _WIDEST_PLAIN:
        lead = int(np.flatnonzero(np.triu(blocks.any(axis=0), 1).any(axis=1)).max(initial=-1)) + 1
    pivots = blocks.diagonal(axis1=1, axis2=2)[:, lead:]
    independent[:, lead:] &= pivots > _SMALLEST_PIVOT
    sizes = 1 / np.sqrt(np.where(independent[:, lead:], pivots, 1.0))
    shares = blocks[:, lead:, :lead] * (sizes**2 * independent[:, lead:])[:, :, None]
    rest = blocks[:, :lead, :lead] - blocks[:, :lead, lead:] @ shares
    vectors = np.zeros_like(blocks)
    for j in range(lead):
        pivot = rest[:, j, j]
        vectors[:, j, j] = 1
        if j:
            earlier = vectors[:, :j, :j]
            overlap = (rest[:, None, j, :j] @ earlier)[:, 0] * independent[:, :j]
            vectors[:, :j, j] = -(earlier @ overlap[:, :, None])[:, :, 0]
            pivot = pivot - np.einsum("gi,gi->g", overlap, overlap)
        independent[:, j] &= pivot > _SMALLEST_PIVOT
        vectors[:, :lead, j] /= np.sqrt(np.where(independent[:, j], pivot, 1.0))[:, None]
    vectors[:, lead:, :lead] = -shares @ vectors[:, :lead, :lead]
    np.einsum("gii->gi", vectors)[:, lead:] = sizes
    return vectors, independent
