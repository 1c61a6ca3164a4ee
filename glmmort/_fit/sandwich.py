"""How an estimate responds to the deaths, and the covariances that follow."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from glmmort._engine.covariance import Covariance, DenseCovariance
from glmmort._utils.arrays import Floats, Ints


def scale_rows(matrix: sparse.csr_array, by_row: Floats) -> sparse.csr_array:
    return sparse.csr_array(matrix.multiply(by_row[:, None]))


def sum_rows(matrix: sparse.csr_array, clusters: Ints) -> sparse.csr_array:
    """The sum of the rows in each cluster."""
    rows = np.arange(len(clusters))
    return sparse.csr_array((np.ones(len(clusters)), (clusters, rows))) @ matrix


@dataclass(eq=False)
class Sandwich:
    """To first order, the estimate moves by ``bread() @ instruments().T @ score``.

    ``score`` has one entry a row; for Poisson deaths it is observed less expected. The bread maps
    into the null space of the constraints, so no sandwich inverts a singular matrix. ``direct``
    gives the model's own covariance where that needs no sandwich. ``prior`` gives the further
    covariance that comes from penalties, and not from the deaths. ``inverse`` gives that of the
    information plus any penalties, for an estimate that solves the likelihood's own equations.
    """

    bread: Callable[[], Floats]
    instruments: Callable[[], sparse.csr_array]
    direct: Callable[[], Covariance] | None = None
    prior: Callable[[], Covariance] | None = None
    inverse: Callable[[], Covariance] | None = None

    def covariance(self, score: Floats, clusters: Ints | None = None) -> Covariance:
        """The covariance if rows, or clusters of rows, are independent with these scores."""
        parts = scale_rows(self.instruments(), score)
        if clusters is not None:
            parts = sum_rows(parts, clusters)
        bread = self.bread()
        if parts.shape[0] <= parts.shape[1]:
            root = parts @ bread.T
            return DenseCovariance(root.T @ root)
        covariance = bread @ (parts.T @ parts).toarray() @ bread.T
        return DenseCovariance((covariance + covariance.T) / 2)

    def then(
        self, later: "Sandwich", carried: Callable[[], sparse.csr_array], information: Floats
    ) -> "Sandwich":
        """The sandwich of this estimate plus a later one that took part of it as an offset.

        ``carried`` gives the Jacobian of that offset, and ``information`` is the later fit's.
        """

        def bread() -> Floats:
            first, second = self.bread(), later.bread()
            feedback = later.instruments().T @ scale_rows(carried(), information)
            return np.hstack([first - second @ (feedback @ first), second])

        return Sandwich(
            bread, lambda: sparse.hstack([self.instruments(), later.instruments()], format="csr")
        )

    def mapped(self, change: Callable[[Floats], Floats]) -> "Sandwich":
        """The sandwich of a linear function of the estimate, applied on the first axis."""

        def both_sides(
            covariance: Callable[[], Covariance] | None,
        ) -> Callable[[], Covariance] | None:
            return None if covariance is None else lambda: covariance().mapped(change)

        parts = map(both_sides, (self.direct, self.prior, self.inverse))
        return Sandwich(lambda: change(self.bread()), self.instruments, *parts)

    def reweighted(self, by_row: Floats) -> "Sandwich":
        """The sandwich when each row's score is ``by_row`` times the score of its deaths."""
        return Sandwich(self.bread, lambda: scale_rows(self.instruments(), by_row))
