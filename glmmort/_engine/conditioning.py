"""An orthonormal basis for numeric columns.

The solver forms normal equations, which square the condition number. Raw powers of the calendar
year would lose every digit there, so steps are found in these coordinates and converted back.
"""

from dataclasses import dataclass

import numpy as np

from glmmort._engine.terms import Linear
from glmmort._utils.arrays import Floats, Ints

# A column is aliased if earlier ones leave under this share of its length, which is rounding error.
_ALIASED = 1e-11


@dataclass(eq=False)
class OrthonormalColumns:
    """Orthonormal ``matrix`` columns, zero where a column depends on earlier ones.

    They are the term's columns, less their ``means``, times the ``transform``. The parameters at
    ``constant`` take up those means.
    """

    matrix: Floats
    positions: Ints
    transform: Floats
    means: Floats
    constant: Ints

    def lift(self, internal: Floats) -> Floats:
        """Convert changes in these coordinates (on the first axis) to changes of the parameters."""
        lifted = internal.copy()
        lifted[self.positions] = self.transform @ internal[self.positions]
        lifted[self.constant] -= self.means @ lifted[self.positions]
        return lifted

    def log_determinant(self) -> float:
        """The log of the determinant of `lift`, whose matrix is triangular."""
        return float(np.log(self.transform.diagonal()).sum())

    def gradients(self, by_parameter: Floats) -> Floats:
        """Convert gradients (on the first axis) to these coordinates: the transpose of `lift`."""
        by_intercept = by_parameter[self.constant].sum(axis=0)
        own = by_parameter[self.positions] - np.outer(self.means, by_intercept)
        internal = by_parameter.copy()
        internal[self.positions] = self.transform.T @ own
        return internal


def condition(term: Linear, constant: Ints) -> OrthonormalColumns:
    """Orthonormalise a term, centring it if the parameters at ``constant`` span a constant.

    The triangle of a QR factorisation has the columns' inner products in few rows. Gram-Schmidt
    is run on that, twice for each column, since one pass leaves rounding error in the overlaps.
    """
    count = term.matrix.shape[1]
    means = term.matrix.mean(axis=0) if len(constant) else np.zeros(count)
    centred = term.matrix - means
    triangle = np.asarray(np.linalg.qr(centred, mode="r"))
    sizes = np.linalg.norm(term.matrix, axis=0)
    transform = np.eye(count)
    basis = np.zeros_like(triangle)
    for j in range(count):
        column = triangle[:, j].copy()
        for _ in range(2):
            overlap = basis.T @ column
            column -= basis @ overlap
            transform[:, j] -= transform @ overlap
        length = np.linalg.norm(column)
        if length > _ALIASED * sizes[j]:
            basis[:, j] = column / length
            transform[:, j] /= length
    matrix = centred @ (transform * basis.any(axis=0))
    return OrthonormalColumns(matrix, term.positions, transform, means, constant)
