"""The tables of noise that products fit under the hypothesis that they are absent.

`null_distributions` turns the sizes of these tables into a p-value.
"""

from collections import Counter

import numpy as np
from scipy.linalg import null_space

from glmmort._fit.fitted_model import FittedModel
from glmmort._formula.predictor import Product
from glmmort._inference.null_distributions import NoiseTable
from glmmort._uncertainty.estimability import arbitrary
from glmmort._utils.arrays import Floats, Ints
from glmmort._utils.messages import warn

# The Wishart distribution takes the noise of every cell as normal. This rule of thumb is the mean
# number of deaths, over the scale, that a cell needs for that.
_FEWEST_DEATHS_PER_CELL = 20

# Smaller singular values are rounding error, and add nothing to a rank. The first is relative to
# the largest, and the second is for rows of unit length.
_RESTRICTION_TOLERANCE = 1e-8
_HYPOTHESIS_TOLERANCE = 1e-7


def product_positions(products: list[Product]) -> list[Ints]:
    """The positions of the loadings and of the index of each product."""
    return [side.positions for product in products for side in (product.loading, product.indices)]


def noise_tables(fit: FittedModel, absent: list[Product], rows: Floats) -> list[NoiseTable]:
    """A table for each group of each term that loses products, given their `estimable_rows`.

    The table has a row for each direction in which the loadings can move, and a column for each
    direction of the index. It warns where the Wishart distribution is a poor guide.
    """
    if not absent:
        return []
    ranks = Counter(product.term for product in absent)
    one_per_term = list({product.term: product for product in absent}.values())
    _check_cells(fit, absent)
    _check_cohorts(one_per_term)

    units = np.ones(rows.shape[1]) if fit.null_space is None else fit.null_space[1]
    restrictions = _restrictions(fit) / units
    hypotheses = rows / units
    hypotheses /= np.linalg.norm(hypotheses, axis=1)[:, None]
    tables = []
    for product in one_per_term:
        for loading, index in product.groups():
            height = _dimension(hypotheses[:, loading], restrictions[:, loading])
            width = _dimension(hypotheses[:, index], restrictions[:, index])
            tables.append(NoiseTable(height, width, ranks[product.term]))
    return tables


def _restrictions(fit: FittedModel) -> Floats:
    """The constraints that change the fit, and do not merely identify it."""
    constraints = fit.estimate.applied.rows
    if len(constraints) == 0 or fit.null_space is None:
        return constraints[:0]
    return constraints[~arbitrary(fit, constraints)]


def _dimension(hypotheses: Floats, restrictions: Floats) -> int:
    """How many directions of one side of a product obey the restrictions and are tested."""
    no_restriction = np.zeros(restrictions.shape[1])  # Older SciPy refuses a matrix with no rows.
    allowed = null_space(np.vstack([restrictions, no_restriction]), _RESTRICTION_TOLERANCE)
    tested = hypotheses @ allowed
    if tested.size == 0:
        return 0
    return int(np.linalg.matrix_rank(tested, _HYPOTHESIS_TOLERANCE))


def _check_cells(fit: FittedModel, absent: list[Product]) -> None:
    if fit.setup.stored_frame is None:
        return
    most_cells = max(_count_cells(product) for product in absent)
    if fit.likelihood.weighted_deaths.sum() < _FEWEST_DEATHS_PER_CELL * fit.scale * most_cells:
        warn(
            "The cells have too few deaths for the test of a product, which is then conservative. "
            "Merge them (glmmort.aggregate).",
            "few-deaths-for-test",
        )


def _count_cells(product: Product) -> int:
    """The cells of a product's tables, if every group's is as large as the first."""
    groups = product.groups()
    loading, index = groups[0]
    return len(loading) * len(index) * len(groups)


def _check_cohorts(products: list[Product]) -> None:
    if any(product.indices.variables[0].role == "cohort" for product in products):
        warn(
            "The test of a cohort product can be far from its level, since each age has only some "
            "cohorts. Compare it with a plain cohort effect by compare_lr_test.",
            "cohort-product-test",
        )
