"""How an estimate responds to the deaths, and the covariances that follow."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import sparse

from glmmort._engine.covariance import Covariance, DenseCovariance
from glmmort._utils.arrays import Floats, Ints

LazyCovariance: TypeAlias = Callable[[], Covariance]


def scale_rows(matrix: sparse.csr_array, by_row: Floats) -> sparse.csr_array:
    return sparse.csr_array(matrix.multiply(by_row[:, None]))


def sum_rows(matrix: sparse.csr_array, clusters: Ints) -> sparse.csr_array:
    """The sum of the rows in each cluster."""
    rows = np.arange(len(clusters))
    return sparse.csr_array((np.ones(len(clusters)), (clusters, rows))) @ matrix


def unit_scores(
    instruments: sparse.csr_array, score: Floats, clusters: Ints | None
) -> sparse.csr_array:
    """The score of each independent unit, which is a row or a cluster, by parameter."""
    by_row = scale_rows(instruments, score)
    return by_row if clusters is None else sum_rows(by_row, clusters)


@dataclass(eq=False)
class Sandwich:
    """To first order, the estimate moves by ``bread() @ instruments().T @ score``.

    ``score`` has one entry a row; for Poisson deaths it is observed less expected. Each attribute
    is a function, because most fits need few of these matrices.

    Attributes
    ----------
    bread
        It maps into the null space of the constraints, so no sandwich inverts a singular matrix.
    instruments
        The weight of each row's score in each estimating equation.
    direct
        The covariance that comes from the deaths, at scale 1, where that needs no sandwich.
    prior
        The further covariance that comes from penalties.
    inverse
        The inverse of the information plus any penalties, for an estimate that solves the
        likelihood's own equations.
    """

    bread: Callable[[], Floats]
    instruments: Callable[[], sparse.csr_array]
    direct: LazyCovariance | None = None
    prior: LazyCovariance | None = None
    inverse: LazyCovariance | None = None

    def covariance(self, score: Floats, clusters: Ints | None = None) -> Covariance:
        """A Z'Z A', for the bread A and the scores Z of independent rows or clusters."""
        scores, bread = unit_scores(self.instruments(), score, clusters), self.bread()
        units, equations = scores.shape
        if units <= equations:
            root = scores @ bread.T
            return DenseCovariance(root.T @ root)
        covariance = bread @ (scores.T @ scores).toarray() @ bread.T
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

        def both_sides(covariance: LazyCovariance | None) -> LazyCovariance | None:
            if covariance is None:
                return None
            return lambda: covariance().mapped(change)

        return Sandwich(
            bread=lambda: change(self.bread()),
            instruments=self.instruments,
            direct=both_sides(self.direct),
            prior=both_sides(self.prior),
            inverse=both_sides(self.inverse),
        )

    def reweighted(self, by_row: Floats) -> "Sandwich":
        """The sandwich when each row's score is ``by_row`` times the score of its deaths."""
        return Sandwich(self.bread, lambda: scale_rows(self.instruments(), by_row))
