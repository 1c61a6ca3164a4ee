"""Square roots of covariance matrices, which may be singular."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components

from glmmort._utils.arrays import Floats, Mask, row_blocks

# Each of these applies to a matrix that is scaled to a unit diagonal.
# A pivot or an eigenvalue below this is rounding error in a direction with no variance.
_NO_VARIANCE = 1e-12
# A pivoted Cholesky factor that misses a variance by more than this stopped at a negative pivot.
_MISSED_VARIANCE = 1e-9
# An eigenvalue below this is negative by more than rounding error.
_NEGATIVE_VARIANCE = -1e-10
# Dividing by a block's eigenvalue magnifies rounding error, and dropping it loses that variance.
# The two errors are equal at about the root of the machine's precision.
_SMALLEST_DIVISOR = 1e-8
# The most numbers in a working array, which is 32 MB.
_AT_ONCE = 4_000_000


class CovarianceRoot(NamedTuple):
    """A matrix C such that C C' is a covariance, held as ``main`` plus any ``left @ right.T``.

    ``main`` is dense if it stands alone, and otherwise sparse. ``right`` has orthonormal columns.
    """

    main: Floats | sparse.csr_array
    left: Floats | None = None
    right: Floats | None = None

    @property
    def size(self) -> int:
        """The length of the vector whose covariance it is."""
        return self.main.shape[0]

    @property
    def width(self) -> int:
        """How many independent normal numbers make one draw."""
        return self.main.shape[1]

    def times(self, normal: Floats) -> Floats:
        """C z, for each row z of ``normal``."""
        draws = normal @ self.main.T
        if self.left is None or self.right is None:
            return draws
        return draws + (normal @ self.right) @ self.left.T

    def variances(self, combinations: sparse.csr_array) -> Floats:
        """The squared length of a C, for each row a of ``combinations``."""
        held = self.width if self.left is None else 2 * self.left.shape[1]
        parts = row_blocks(combinations.shape[0], max(_AT_ONCE // max(held, 1), 1))
        if len(parts) == 1:
            return self._squared_lengths(combinations)
        return np.concatenate([self._squared_lengths(combinations[part]) for part in parts])

    def _squared_lengths(self, rows: sparse.csr_array) -> Floats:
        main = rows @ self.main
        if self.left is None or self.right is None:
            return np.einsum("ij,ij->i", main, main)
        # |m + l R'|^2 = |m|^2 + l . (2 m R + l), because R'R is the identity.
        left = rows @ self.left
        cross = np.einsum("ij,ij->i", left, 2 * (main @ self.right) + left)
        return np.maximum(np.ravel(main.multiply(main).sum(axis=1)) + cross, 0)


def covariance_root(covariance: Floats) -> Floats:
    """Columns whose outer products sum to a covariance, whose variances may differ widely.

    Directions of negative variance, which two-way clusters can give, are left out.
    """
    errors = np.sqrt(np.maximum(covariance.diagonal(), 0))
    units = np.where(errors > 0, errors, np.inf)
    scaled = covariance / np.outer(units, units)
    if errors.any():
        lower, order, rank, _ = lapack.dpstrf(scaled, _NO_VARIANCE, True)
        root = np.tril(lower)[np.argsort(order), :rank]
        if np.abs((root**2).sum(axis=1) - scaled.diagonal()).max() < _MISSED_VARIANCE:
            return errors[:, None] * root
    values, vectors = np.linalg.eigh(scaled)
    positive = values > _NO_VARIANCE
    return errors[:, None] * vectors[:, positive] * np.sqrt(values[positive])


def is_indefinite(covariance: Floats) -> bool:
    """Whether some combination has a negative variance, by more than rounding error."""
    units = np.sqrt(np.abs(covariance.diagonal()))
    units[units == 0] = np.inf
    smallest = np.linalg.eigvalsh(covariance / np.outer(units, units))[0]
    return bool(smallest < _NEGATIVE_VARIANCE)


def factored_root(blocks: sparse.csr_array, left: Floats, right: Floats) -> CovarianceRoot:
    """A root of V = B + L R', in the same form: the sparse part, and the two narrow factors.

    1. Write B = C J C', where C is block diagonal and invertible, and J is a diagonal matrix of
       ones and zeros. Then V = C M C', with M = J + (C⁻¹L)(C⁻¹R)'.
    2. Let the orthonormal columns P span C⁻¹L, separately in the rows where J is one and zero.
       M equals J outside that span, so its symmetric root is J + P (sqrt(P'MP) - P'JP) P'.
    3. C times that is a root of V.
    """
    own_variances = blocks.diagonal()
    variances = own_variances + np.einsum("ij,ij->i", left, right)
    errors = np.sqrt(np.maximum(np.maximum(variances, own_variances), 0))[:, None]
    per_error = 1 / np.where(errors > 0, errors, np.inf)
    vectors, values = block_eigenvectors(blocks.multiply(per_error).multiply(per_error.T))
    varies = values > _SMALLEST_DIVISOR
    sizes = np.sqrt(np.where(varies, values, 1.0))[:, None]
    whitened_left = vectors.T @ (left * per_error) / sizes
    whitened_right = vectors.T @ (right * per_error) / sizes

    inside, outside = _span(whitened_left, varies), _span(whitened_left, ~varies)
    span = np.hstack([inside, outside])
    ones = np.diag(np.repeat([1.0, 0.0], [inside.shape[1], outside.shape[1]]))
    middle = ones + (span.T @ whitened_left) @ (whitened_right.T @ span)
    spectrum, turn = np.linalg.eigh((middle + middle.T) / 2)
    middle_root = (turn * np.sqrt(np.where(spectrum > _NO_VARIANCE, spectrum, 0))) @ turn.T

    block_root = sparse.csr_array(vectors.multiply(errors).multiply(sizes.T))
    sparse_part = sparse.csr_array(block_root.multiply(varies[None, :]))
    return CovarianceRoot(sparse_part, block_root @ (span @ (middle_root - ones)), span)


def _span(columns: Floats, rows: Mask) -> Floats:
    """Orthonormal columns that span some rows of a matrix, and are zero in the other rows."""
    basis = np.zeros((len(columns), min(int(rows.sum()), columns.shape[1])))
    if basis.size:
        basis[rows] = np.linalg.qr(columns[rows])[0]
    return basis


def block_eigenvectors(blocks: sparse.sparray) -> tuple[sparse.csr_array, Floats]:
    """The eigenvectors, as columns, and the eigenvalues of a block-diagonal matrix."""
    blocks = sparse.csr_array(blocks)
    labels = connected_components(blocks != 0, directed=False)[1]
    widths = np.bincount(labels)[labels]
    in_order = np.argsort(labels, kind="stable")
    values, vectors = np.zeros(len(labels)), sparse.csr_array(blocks.shape)
    for width in np.unique(widths):  # The blocks of one width are decomposed together.
        members = in_order[widths[in_order] == width].reshape(-1, width)
        rows = np.repeat(members, width, axis=1).ravel()
        columns = np.tile(members, width).ravel()
        stacked = np.asarray(blocks[rows, columns]).reshape(-1, width, width)
        values[members], own = np.linalg.eigh(stacked)
        vectors = vectors + sparse.csr_array((own.ravel(), (rows, columns)), blocks.shape)
    return vectors, values
