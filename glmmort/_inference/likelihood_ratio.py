"""The likelihood-ratio test, with the null distribution that the two models call for.

The statistic is twice the gain in log-likelihood, over the scale. Its distribution is

- chi-squared on the difference in k, or F if the fit has ``use_t``;
- exactly F for a lognormal fit, once it is written as the fall in the sum of squares;
- that of Wishart roots where the smaller model lacks a product (`null_distributions`);
- an equal mixture of those on df and on df - 1 degrees of freedom, where the smaller model puts a
  parameter on the boundary of its range (Self and Liang, 1987).
"""

import numpy as np

from glmmort._fit.diagnosis import check_products
from glmmort._fit.fitted_model import FittedModel
from glmmort._formula.predictor import Product
from glmmort._inference.absent_products import noise_tables, product_positions
from glmmort._inference.nesting import absent_products, added_effects, check_nested
from glmmort._inference.null_distributions import NoiseTable, p_value
from glmmort._inference.statistics import fit_deviance
from glmmort._inference.testable import estimable_rows
from glmmort._inference.validity import (
    check_deaths,
    check_distribution,
    check_maximum,
    check_variance,
)
from glmmort._utils.arrays import TINY
from glmmort._utils.messages import warn

# Two fits with the same maximum can give a statistic this far from zero, as neither is exact.
_ZERO_STATISTIC = 1e-6

# The most that the other parameters may lower the score of a dispersion, in standard deviations. A
# one-sided test at 5% that is moved this far rejects 3.3% of the time; the aim is at least 3%.
_LARGEST_SCORE_BIAS = 0.2


def likelihood_ratio_test(
    fit: FittedModel,
    restricted: FittedModel,
    statistic: float,
    largest: FittedModel | None = None,
    nested: bool = False,
) -> tuple[float, float, float]:
    """The statistic over the scale, its p-value and its degrees of freedom.

    The scale and the use of F are those of the ``largest`` fit of a table, if one is given.
    ``nested`` says that the nesting needs no check.
    """
    largest = largest or fit
    df = fit.estimate.k - restricted.estimate.k
    _check_pair(fit, restricted, statistic, nested)
    check_variance(largest)

    is_least_squares = fit.family.name == "lognormal"
    if is_least_squares:
        reported = statistic  # The likelihood has the variance in it already.
        scaled = _scaled_fall_in_squares(fit, statistic, largest)
    else:
        reported = scaled = statistic / largest.scale
    as_f = is_least_squares or largest.use_t
    df_resid = largest.df_resid if as_f else None

    tests_only_dispersion = df <= 1 and fit.family.name != restricted.family.name
    if not tests_only_dispersion:
        check_distribution(largest, df, as_f, wald=False)
    check_deaths(fit, added_effects(fit.setup, restricted.setup), df, wald=False)
    absent = absent_products(fit.setup, restricted.setup)
    check_products(fit, [product.name for product in absent])

    tables = _noise_tables(fit, absent)
    pvalue = p_value(scaled, df, tables, df_resid)
    if _is_on_boundary(fit, restricted):
        # Half the time the estimate is on the boundary too, and adds nothing to the statistic.
        if df > 1:
            at_boundary = p_value(scaled, df - 1, tables, df_resid)
        else:
            at_boundary = float(scaled < _ZERO_STATISTIC)
        pvalue = (pvalue + at_boundary) / 2
    return reported, pvalue, df


def _check_pair(fit: FittedModel, restricted: FittedModel, statistic: float, nested: bool) -> None:
    """Refuse fits that cannot be nested, and warn of those for which the test is doubtful."""
    is_penalised = fit.is_penalised or restricted.is_penalised
    if is_penalised:
        warn(
            "This test takes the smoothness of each fit as known, so it rejects too often, and "
            "it cannot check that they are nested. Test a whole term with wald_test_terms() and a "
            "constraint with wald_test(), or compare the fits by AIC.",
            "smoothness-as-known",
        )
    if fit.estimate.k <= restricted.estimate.k:
        raise ValueError(
            f"The restricted fit has {restricted.estimate.k:g} parameters and this one "
            f"{fit.estimate.k:g}. Call the test on the larger model, and compare models that are "
            "not nested by AIC."
        )
    check_maximum(fit, restricted)
    if is_penalised or not (fit.at_maximum and restricted.at_maximum):
        return
    if statistic < -_ZERO_STATISTIC:
        raise ValueError(
            "The smaller model fits better, so it is not nested in this one. Compare by AIC."
        )
    if not nested:
        check_nested(fit, restricted)


def _scaled_fall_in_squares(fit: FittedModel, statistic: float, largest: FittedModel) -> float:
    """The fall in the sum of squares, over the residual variance of the ``largest`` fit.

    With n observations and the sums of squares S0 and S1, the statistic is n log(S0 / S1).
    """
    fall = fit_deviance(fit) * np.expm1(statistic / fit.wnobs)
    return largest.df_resid * fall / (fit_deviance(largest) or TINY)


def _noise_tables(fit: FittedModel, absent: list[Product]) -> list[NoiseTable]:
    if not absent:
        return []
    rows = estimable_rows(fit, np.concatenate(product_positions(absent)))
    return noise_tables(fit, absent, rows)


def _is_on_boundary(fit: FittedModel, restricted: FittedModel) -> bool:
    """Whether the null sets to 0 a dispersion, or a law's component, that cannot be negative."""
    added_to_law = 0
    if fit.setup.baseline is not None:
        added_to_law = _count_law_parameters(fit) - _count_law_parameters(restricted)
    if added_to_law > 1:
        warn(
            "The larger law's further parameters are not identified under the smaller, so the "
            "p-value is only a rough guide. Compare laws by AIC.",
            "unidentified-under-null",
        )
    adds_dispersion = fit.estimates_dispersion and restricted.family.name == "poisson"
    if adds_dispersion and not fit.is_penalised:
        _check_dispersion_bias(fit)
    return adds_dispersion or added_to_law == 1


def _count_law_parameters(fit: FittedModel) -> int:
    """The number of parameters that belong to no term."""
    return len(fit.reported) - len(fit.setup.predictor.used())


def _check_dispersion_bias(fit: FittedModel) -> None:
    """Warn where the parameters of the mean take up much of the residual variation.

    Each lowers a chi-squared of the n residuals by 1, and its standard deviation is sqrt(2 n).
    """
    mean_parameters = fit.estimate.k - 1
    if mean_parameters / np.sqrt(2 * fit.wnobs) > _LARGEST_SCORE_BIAS:
        remedy = "refer the Poisson fit's pearson_chi2 to a chi-squared on its df_resid"
        if fit.sound_scale_rule == "fletcher":
            remedy = "display the Poisson fit, which tests for it in a way that suits sparse rows"
        warn(
            f"With {mean_parameters:g} parameters for {fit.nobs:,} rows the dispersion is "
            f"underestimated, so this test is conservative. To detect overdispersion, {remedy}.",
            "underestimated-dispersion",
        )
