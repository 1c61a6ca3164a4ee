"""The distribution of a test statistic under its null hypothesis."""

import functools
from collections.abc import Iterable, Sequence

import numpy as np
from scipy import stats
from scipy.linalg import eigvalsh_tridiagonal

from glmmort._fit.fitted_model import FittedModel
from glmmort._formula.predictor import Effect, RowCoder
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import warn

# The rows and columns of a two-way table of noise, and the rank of the product fitted to it.
Roots = tuple[int, int, int]


def p_value(
    statistic: float, df: float, roots: Sequence[Roots] = (), df_resid: float | None = None
) -> float:
    """The upper tail of a chi-squared, of which some degrees of freedom may be Wishart ``roots``.

    A product that is absent under the null has loadings that are then not identified. Fitting it
    removes the largest roots of a Wishart matrix, which exceed a chi-squared on as many parameters.
    Their sum is given a shifted gamma distribution with the same first three cumulants. With
    ``df_resid`` the statistic has been divided by a scale on that many degrees of freedom.
    """
    roots = [(p, q, rank) for p, q, rank in roots if min(p, q) > rank]
    if not roots:
        tail = (
            stats.chi2(df).sf(statistic)
            if df_resid is None
            else stats.f(df, df_resid).sf(statistic / df)
        )
        return float(tail)
    rest = max(df - sum(rank * (p + q - rank) for p, q, rank in roots), 0)
    mean, variance, third = rest * np.array([1, 2, 8]) + sum(_cumulants(*x) for x in roots)
    scales = (
        1.0
        if df_resid is None
        else stats.chi2(df_resid).ppf(np.arange(0.0025, 1, 0.005)) / df_resid
    )
    return float(
        np.mean(stats.pearson3.sf(statistic * scales, third / variance**1.5, mean, variance**0.5))
    )


@functools.lru_cache(maxsize=256)
def _cumulants(p: int, q: int, rank: int) -> Floats:
    """The first three cumulants of the sum of the largest roots, by a seeded simulation.

    A normal matrix has the singular values of a bidiagonal one with chi entries.
    """
    rng, (small, large), draws = np.random.default_rng(0), sorted((p, q)), 4000
    diagonal = rng.chisquare(large - np.arange(small), (draws, small))
    below = rng.chisquare(small - 1 - np.arange(small - 1), (draws, small - 1))
    pairs = zip(
        diagonal + np.pad(below, ((0, 0), (1, 0))), np.sqrt(diagonal[:, :-1] * below), strict=True
    )
    sums = [
        eigvalsh_tridiagonal(d, e, "i", (small - rank, small - 1), False).sum() for d, e in pairs
    ]
    return np.array([stats.kstat(sums, order) for order in (1, 2, 3)])


def check_reference(fit: FittedModel, df: float, as_f: bool, wald: bool = True) -> None:
    """Warn where a test at 5% would reject a true hypothesis much more often than that."""
    if fit.settings.cov_type != "nonrobust" and wald:
        if df > 1 and fit.statistics.get("independent_units", fit.nobs) < 100 * df:
            warn(
                f"A robust test of {df:g} hypotheses at once rejects too often with so few rows or "
                "clusters. Test fewer at a time, or fit with scale='X2'.",
                "few-clusters",
            )
    elif (
        fit.understated_variance > 1
        and p_value(stats.chi2(df).isf(0.05) / fit.understated_variance, df, (), fit.df_resid)
        > 0.07
    ):
        warn(
            f"With {fit.estimate.k:g} parameters for {fit.nobs:,} rows the dispersion is "
            "underestimated, so this test rejects too often. Fit with scale='X2' as well.",
            "underestimated-dispersion",
        )
    elif (
        fit.estimates_scale
        and not as_f
        and p_value(stats.chi2(df).isf(0.05), df, (), fit.df_resid) > 0.07
    ):
        warn(
            f"The scale rests on {fit.df_resid:g} degrees of freedom, too few for a chi-squared "
            f"test on {df:g}. Set results.use_t = True for an F test.",
            "few-degrees-of-freedom",
        )


def check_deaths(fit: FittedModel, effects: Iterable[Effect], df: float, wald: bool) -> None:
    """Warn where the levels tested have too few deaths for the statistic's large-sample law.

    Each level moves a Wald statistic's mean by about 1 / deaths, and a deviance's by a sixth of it.
    """
    if fit.setup.stored_frame is None or fit.family.name == "lognormal":
        return
    rows, shift = RowCoder(fit.setup.evaluator()), 0.0
    for effect in effects:
        deaths = effect.on_rows(rows).index.total(fit.likelihood.weigh(fit.mu)) / fit.scale
        shift += (1 / np.maximum(deaths, 1)).sum() / (1 if wald else 6)
    if shift > 0.25 * np.sqrt(2 * df):
        warn(
            "The levels tested have too few deaths for the p-value to be accurate. Merge them "
            "(glmmort.aggregate).",
            "few-deaths-for-test",
        )


def check_maximum(*fits: FittedModel) -> None:
    if not all(fit.at_maximum for fit in fits):
        warn(
            "A fit is not at its maximum likelihood, so the test is approximate.",
            "not-at-maximum",
        )


def check_variance(fit: FittedModel) -> None:
    """Warn where a test of deviances leaves out what the fit knows of the variance."""
    if fit.ignores_amounts or (fit.settings.cov_type != "nonrobust" and fit.settings.scale is None):
        cause = "the amounts" if fit.ignores_amounts else f"cov_type={fit.settings.cov_type!r}"
        warn(
            f"This test ignores {cause}, and takes the family's variance as right. Fit with "
            "scale='X2'.",
            "variance-ignored",
        )
