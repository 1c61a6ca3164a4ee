"""The covariance of the parameters, held as a whole matrix or in factors.

Block elimination gives the inverse information as diagonal blocks plus a matrix of low rank. With
thousands of random levels and few other parameters, that is far smaller than the whole matrix.
Callers ask a `Covariance` for the part that they need, and never see which form it has.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from glmmort._engine.matrix_roots import CovarianceRoot, covariance_root, factored_root
from glmmort._utils.arrays import Floats, Ints, Mask, row_blocks

Positions: TypeAlias = slice | Ints
Matrix: TypeAlias = Floats | sparse.sparray | sparse.spmatrix

# The most numbers in a working array, which is 16 MB, however many contrasts are asked for.
_AT_ONCE = 2_000_000
# A sparse matrix that is fuller than this saves little memory, and its products are far slower.
_FULLEST_SPARSE = 0.25


@dataclass(frozen=True, eq=False)
class Rescaling:
    """The linear map A = (I - ``along`` ``row``') diag(``units``), which keeps factors narrow."""

    units: Floats
    along: Floats
    row: Floats

    def __call__(self, columns: Floats) -> Floats:
        scaled = columns * self.units[:, None]
        return scaled - np.outer(self.along, self.row @ scaled)


class Covariance(ABC):
    """A symmetric matrix V, with a row and a column for each parameter.

    It can be added to another, multiplied by a number, and applied to an array as ``V @ array``.
    No method changes it.
    """

    __array_ufunc__ = None  # NumPy then leaves ``number * covariance`` to this class.

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of parameters."""

    @abstractmethod
    def diagonal(self) -> Floats:
        """The variances."""

    @abstractmethod
    def between(self, rows: Positions, columns: Positions) -> Floats:
        """The covariances of some parameters with some others."""

    def block(self, positions: Positions) -> Floats:
        """The covariance matrix of some parameters."""
        return self.between(positions, positions)

    @abstractmethod
    def contrast(self, matrix: Matrix) -> Floats:
        """L V L', the covariance of the combinations in the rows of a dense or sparse L."""

    @abstractmethod
    def contrast_variances(self, matrix: Matrix) -> Floats:
        """The diagonal of L V L', from a few rows of L at a time."""

    @abstractmethod
    def root(self) -> CovarianceRoot:
        """A matrix C with C C' = V, leaving out any direction of negative variance."""

    def draw(self, n: int, rng: np.random.Generator) -> Floats:
        """Normal vectors with mean zero and this covariance, as ``n`` rows."""
        root = self.root()
        return root.times(rng.standard_normal((n, root.width)))

    @abstractmethod
    def dense(self) -> Floats:
        """The whole matrix, which the caller must not write to. It can be very large."""

    @abstractmethod
    def without(self, positions: Ints | Mask) -> "Covariance":
        """The same, with zeros in the rows and columns of some parameters."""

    @abstractmethod
    def plus_product(self, left: Floats, right: Floats) -> "Covariance":
        """V + ``left @ right.T``, for a product that is symmetric."""

    def plus_squares(self, root: Floats) -> "Covariance":
        """V + ``root @ root.T``."""
        return self.plus_product(root, root)

    @abstractmethod
    def __matmul__(self, other: Matrix) -> Floats: ...

    @abstractmethod
    def __mul__(self, factor: float) -> "Covariance": ...

    def __rmul__(self, factor: float) -> "Covariance":
        return self * factor

    def __add__(self, other: "Covariance") -> "Covariance":
        return DenseCovariance(self.dense() + other.dense())

    def __sub__(self, other: "Covariance") -> "Covariance":
        return self + other * -1.0

    def projected(self, moves: Floats, rows: Floats) -> "Covariance":
        """(I - M C) V (I - M C)', for a few columns of ``moves`` M and as many ``rows`` C.

        That is V - M H' - H M', where H = V C' - M C V C' / 2.
        """
        half = self @ rows.T
        half -= moves @ (rows @ half) / 2
        return self.plus_product(-np.hstack([moves, half]), np.hstack([half, moves]))

    def mapped(self, change: Callable[[Floats], Floats]) -> "Covariance":
        """A V A', for a linear map A that acts on an array's first axis.

        The result is a whole matrix, unless V is in factors and A is a `Rescaling`.
        """
        return DenseCovariance(change(change(self.dense()).T))


@dataclass(eq=False)
class DenseCovariance(Covariance):
    """A covariance held as the whole ``matrix``."""

    matrix: Floats

    @property
    def size(self) -> int:
        return len(self.matrix)

    def diagonal(self) -> Floats:
        return self.matrix.diagonal()

    def between(self, rows: Positions, columns: Positions) -> Floats:
        every = np.arange(self.size)
        return self.matrix[np.ix_(every[rows], every[columns])]

    def contrast(self, matrix: Matrix) -> Floats:
        rows = _dense_if_full(matrix)
        return rows @ self.matrix @ rows.T

    def contrast_variances(self, matrix: Matrix) -> Floats:
        whole = np.ascontiguousarray(self.matrix)  # A sparse product would copy it for each part.
        return _by_parts(matrix, self.size, lambda rows: _row_products(rows, rows @ whole))

    def root(self) -> CovarianceRoot:
        return CovarianceRoot(covariance_root(self.matrix))

    def dense(self) -> Floats:
        return self.matrix

    def without(self, positions: Ints | Mask) -> "DenseCovariance":
        matrix = self.matrix.copy(order="K")
        matrix[positions] = 0
        matrix[:, positions] = 0
        return DenseCovariance(matrix)

    def plus_product(self, left: Floats, right: Floats) -> "DenseCovariance":
        # BLAS adds the product without forming it. It takes a matrix that is laid out by columns.
        by_columns = self.matrix if self.matrix.flags.f_contiguous else self.matrix.T
        return DenseCovariance(blas.dgemm(1.0, left, right, 1.0, by_columns, trans_b=True).T)

    def plus_squares(self, root: Floats) -> "DenseCovariance":
        return DenseCovariance(self.matrix + root @ root.T)  # This product is exactly symmetric.

    def __matmul__(self, other: Matrix) -> Floats:
        return self.matrix @ other

    def __mul__(self, factor: float) -> "DenseCovariance":
        return self if factor == 1 else DenseCovariance(self.matrix * factor)


@dataclass(eq=False)
class FactoredCovariance(Covariance):
    """A covariance held as ``blocks + left @ right.T``.

    Attributes
    ----------
    blocks
        Positive semi-definite, and block diagonal in some order of the parameters.
    left, right
        They have few columns. Their product is symmetric, and need not be positive.
    """

    blocks: sparse.csr_array
    left: Floats
    right: Floats

    @property
    def size(self) -> int:
        return len(self.left)

    def diagonal(self) -> Floats:
        return self.blocks.diagonal() + _row_products(self.left, self.right)

    def between(self, rows: Positions, columns: Positions) -> Floats:
        every = np.arange(self.size)
        rows, columns = every[rows], every[columns]
        matrix = self.left[rows] @ self.right[columns].T
        own = self.blocks[rows][:, columns].tocoo()
        matrix[own.row, own.col] += own.data
        return matrix

    def contrast(self, matrix: Matrix) -> Floats:
        rows = _dense_if_full(matrix)
        within_blocks = rows @ self.blocks @ rows.T
        return (rows @ self.left) @ (rows @ self.right).T + within_blocks

    def contrast_variances(self, matrix: Matrix) -> Floats:
        left, right = np.ascontiguousarray(self.left), np.ascontiguousarray(self.right)

        def variances(rows: Matrix) -> Floats:
            within_blocks = _row_products(rows, rows @ self.blocks)
            return within_blocks + _row_products(rows @ left, rows @ right)

        rows = _as_rows(matrix)
        width = self.size
        if isinstance(rows, sparse.csr_array):
            most_entries = np.diff(rows.indptr).max(initial=0)
            widest_block = np.diff(self.blocks.indptr).max(initial=0)
            width = min(width, int(most_entries) * int(widest_block))
        return _by_parts(rows, width + 2 * left.shape[1], variances)

    def root(self) -> CovarianceRoot:
        return factored_root(self.blocks, self.left, self.right)

    def dense(self) -> Floats:
        return self.block(slice(None))

    def without(self, positions: Ints | Mask) -> "FactoredCovariance":
        kept = np.ones(self.size)
        kept[positions] = 0
        return self.rescaled(kept)

    def rescaled(self, units: Floats) -> "FactoredCovariance":
        """The covariance once each parameter is multiplied by its entry of ``units``."""
        by_row = units[:, None]
        blocks = sparse.csr_array(self.blocks.multiply(by_row).multiply(by_row.T))
        return FactoredCovariance(blocks, self.left * by_row, self.right * by_row)

    def plus_product(self, left: Floats, right: Floats) -> "FactoredCovariance":
        return FactoredCovariance(
            self.blocks, np.hstack([self.left, left]), np.hstack([self.right, right])
        )

    def mapped(self, change: Callable[[Floats], Floats]) -> Covariance:
        if not isinstance(change, Rescaling):
            return super().mapped(change)
        return self.rescaled(change.units).projected(change.along[:, None], change.row[None])

    def sandwich(self, scores: sparse.csr_array) -> Covariance:
        """V Z'Z V, where each row of Z holds the ``scores`` of one independent unit.

        With V = B + L R', that is B Z'Z B + H R' + R H', where H = B Z'Z L + R L'Z'Z L / 2. A few
        clusters that each span many blocks would fill B Z'Z B, so V Z' is the factor for those.
        """
        units, size = scores.shape[0], self.size
        through_blocks = sparse.csr_array(scores @ self.blocks)
        most_entries = (np.diff(through_blocks.indptr).astype(float) ** 2).sum()
        if 2 * units < size and units * size < most_entries:
            root = self @ scores.T
            return FactoredCovariance(sparse.csr_array((size, size)), root, root)
        half, width = np.zeros(self.left.shape), self.left.shape[1]
        inner = np.zeros((width, width))
        for part in row_blocks(units, max(_AT_ONCE // max(width, 1), 1)):
            through_left = scores[part] @ self.left
            half += through_blocks[part].T @ through_left
            inner += through_left.T @ through_left
        half += self.right @ inner / 2
        blocks = sparse.csr_array(through_blocks.T @ through_blocks)
        found = FactoredCovariance(
            blocks, np.hstack([half, self.right]), np.hstack([self.right, half])
        )
        return DenseCovariance(found.dense()) if blocks.nnz > _FULLEST_SPARSE * size**2 else found

    def __matmul__(self, other: Matrix) -> Floats:
        return self.blocks @ other + self.left @ (self.right.T @ other)

    def __mul__(self, factor: float) -> "FactoredCovariance":
        if factor == 1:
            return self
        return FactoredCovariance(self.blocks * factor, self.left * factor, self.right)

    def __add__(self, other: Covariance) -> Covariance:
        if not isinstance(other, FactoredCovariance):
            return super().__add__(other)
        both = self.plus_product(other.left, other.right)
        blocks = sparse.csr_array(self.blocks + other.blocks)
        return FactoredCovariance(blocks, *_collect_terms(both.left, both.right))


def _collect_terms(left: Floats, right: Floats) -> tuple[Floats, Floats]:
    """Narrower factors with the same product, by a r' + b r' = (a + b) r'.

    The parts of one fit's covariance share columns of ``right``, so their sum stays narrow.
    """
    first_place: dict[bytes, int] = {}
    sums = np.zeros(left.shape)
    for place, column in enumerate(right.T):
        sums[:, first_place.setdefault(column.tobytes(), place)] += left[:, place]
    used = sums.any(axis=0)
    return sums[:, used], right[:, used]


def _as_rows(matrix: Matrix) -> Floats | sparse.csr_array:
    return sparse.csr_array(matrix) if sparse.issparse(matrix) else np.asarray(matrix)


def _dense_if_full(matrix: Matrix) -> Floats | sparse.csr_array:
    rows = _as_rows(matrix)
    if isinstance(rows, sparse.csr_array) and rows.nnz > _FULLEST_SPARSE * math.prod(rows.shape):
        return rows.toarray()
    return rows


def _row_products(first: Matrix, second: Matrix) -> Floats:
    """The inner product of each row of one matrix with the same row of another."""
    if isinstance(first, np.ndarray):
        return np.einsum("ij,ij->i", first, second)
    return np.ravel(first.multiply(second).sum(axis=1))


def _by_parts(matrix: Matrix, width: int, by_row: Callable[[Matrix], Floats]) -> Floats:
    """A function of each row of a matrix, which takes ``width`` working numbers for each."""
    rows = _as_rows(matrix)
    parts = row_blocks(rows.shape[0], max(_AT_ONCE // max(width, 1), 1))
    if len(parts) == 1:
        return by_row(rows)
    return np.concatenate([by_row(rows[part]) for part in parts])
