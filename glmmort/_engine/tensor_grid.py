"""Array arithmetic for a tensor product on a grid (Currie, Durban and Eilers, 2006)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from glmmort._engine.splines import tensor_product
from glmmort._utils.arrays import Floats, Ints


@dataclass(eq=False)
class TensorGrid:
    """The basis ``kron(down, across)[cells] @ change``, with its products from the margins.

    For margins A and B, and a vector x laid out as the table X, kron(A, B) x is A X B'. Weighted
    squares come in the same way from the products of each margin's columns in pairs.
    """

    down: Floats
    across: Floats
    cells: Ints
    change: sparse.csr_array

    def values(self, params: Floats) -> Floats:
        """The basis times a vector."""
        table = (self.change @ params).reshape(self.down.shape[1], -1)
        return (self.down @ table @ self.across.T).ravel()[self.cells]

    def project(self, by_cell: Floats) -> Floats:
        """The transposed basis times a vector."""
        return self._transposed @ (self.down.T @ self._table(by_cell) @ self.across).ravel()

    def gram(self, weights: Floats) -> Floats:
        """B' W B, for the basis B and a diagonal W."""
        (down, across), (p, q) = self._squares, self._shape
        sums = np.linalg.multi_dot([down.T, self._table(weights), across])
        whole = sums.reshape(p, p, q, q).swapaxes(1, 2).reshape(p * q, -1)
        return self._transposed @ (self._transposed @ whole).T

    def variances(self, covariance: Floats) -> Floats:
        """The diagonal of B V B'."""
        (down, across), (p, q) = self._squares, self._shape
        whole = self.change @ (self.change @ covariance).T
        sums = whole.reshape(p, q, p, q).swapaxes(1, 2).reshape(p * p, -1)
        return np.linalg.multi_dot([down, sums, across.T]).ravel()[self.cells]

    def dense(self) -> Floats:
        down, across = np.divmod(self.cells, len(self.across))
        # Each row of the first margin is multiplied out once.
        halves = self.down @ self.change.toarray().reshape(self.down.shape[1], -1)
        whole = self.across @ halves.reshape(len(self.down), self.across.shape[1], -1)
        return whole[down, across]

    def _table(self, by_cell: Floats) -> Floats:
        shape = len(self.down), len(self.across)
        return np.bincount(self.cells, by_cell, shape[0] * shape[1]).reshape(shape)

    @property
    def _shape(self) -> tuple[int, int]:
        return self.down.shape[1], self.across.shape[1]

    @cached_property
    def _transposed(self) -> sparse.csr_array:
        return sparse.csr_array(self.change.T)

    @cached_property
    def _squares(self) -> tuple[Floats, Floats]:
        """For each margin, the products of its columns in pairs."""
        return tensor_product([self.down] * 2), tensor_product([self.across] * 2)
