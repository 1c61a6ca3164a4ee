"""The distribution of a Wald or likelihood-ratio statistic under its null hypothesis.

It is chi-squared, or F if the scale is estimated, unless the hypothesis removes a product. The
loadings of an absent product are not identified. Fitting a product of rank r to a p by q table of
normal noise removes the r largest roots of a Wishart matrix (Mandel, 1971), and their sum exceeds a
chi-squared on the product's r (p + q - r) parameters.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.linalg import eigvalsh_tridiagonal

from glmmort._utils.arrays import Floats

# The first three cumulants of a chi-squared on one degree of freedom.
_CHI2_CUMULANTS = np.array([1, 2, 8])

# The simulated Wishart matrices. They give the mean of the roots to 1.6% of a standard deviation.
_WISHART_DRAWS = 4000

# A p-value is averaged over an estimated scale at the midpoints of 200 equally likely intervals.
_SCALE_QUANTILES = np.arange(0.0025, 1, 0.005)


class NoiseTable(NamedTuple):
    """The size of a two-way table of noise, and the rank of the product that is fitted to it."""

    rows: int
    columns: int
    rank: int


def p_value(
    statistic: float, df: float, tables: Sequence[NoiseTable] = (), df_resid: float | None = None
) -> float:
    """The upper tail of a statistic on ``df`` degrees of freedom.

    Some of those degrees of freedom may belong to products that are fitted to ``tables`` of noise.
    The statistic is then a sum of Wishart roots plus a chi-squared on the rest, and is given the
    shifted gamma distribution that has the same first three cumulants.

    With ``df_resid``, the statistic has been divided by a scale on that many degrees of freedom.
    """
    # A product of full rank fits its whole table, so its roots sum to a chi-squared.
    reduced = [(p, q, rank) for p, q, rank in tables if min(p, q) > rank]
    if not reduced:
        if df_resid is None:
            return float(stats.chi2(df).sf(statistic))
        return float(stats.f(df, df_resid).sf(statistic / df))

    product_df = sum(rank * (p + q - rank) for p, q, rank in reduced)
    other_df = max(df - product_df, 0)
    root_cumulants = sum(_root_cumulants(*table) for table in reduced)
    mean, variance, third = other_df * _CHI2_CUMULANTS + root_cumulants
    skewness = third / variance**1.5
    scales = 1.0 if df_resid is None else stats.chi2(df_resid).ppf(_SCALE_QUANTILES) / df_resid
    tails = stats.pearson3.sf(statistic * scales, skewness, mean, variance**0.5)
    return float(np.mean(tails))


@functools.lru_cache(maxsize=256)
def _root_cumulants(rows: int, columns: int, rank: int) -> Floats:
    """The first three cumulants of the sum of the ``rank`` largest roots, by a seeded simulation.

    A normal matrix has the singular values of a bidiagonal matrix B with independent chi entries
    (Dumitriu and Edelman, 2002). The roots are the eigenvalues of the tridiagonal matrix B B'.
    """
    small, large = sorted((rows, columns))
    rng = np.random.default_rng(0)
    # The squares of the entries of B, on its diagonal and below it, with a row for each draw.
    on_diagonal = rng.chisquare(large - np.arange(small), (_WISHART_DRAWS, small))
    below = rng.chisquare(small - 1 - np.arange(small - 1), (_WISHART_DRAWS, small - 1))

    diagonals = on_diagonal + np.pad(below, ((0, 0), (1, 0)))
    off_diagonals = np.sqrt(on_diagonal[:, :-1] * below)
    largest = (small - rank, small - 1)
    sums = [
        eigvalsh_tridiagonal(
            diagonal, off_diagonal, select="i", select_range=largest, check_finite=False
        ).sum()
        for diagonal, off_diagonal in zip(diagonals, off_diagonals, strict=True)
    ]
    return np.array([stats.kstat(sums, order) for order in (1, 2, 3)])
