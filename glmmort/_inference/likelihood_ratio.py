"""The likelihood-ratio test, with the null distribution that the two models call for."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from glmmort._fit.diagnosis import check_products
from glmmort._fit.fitted_model import FittedModel
from glmmort._formula.predictor import BilinearSpec, Effect, Product
from glmmort._formula.setup import ModelSetup
from glmmort._formula.variables import NumericColumn, Variable
from glmmort._inference.null_distributions import (
    check_deaths,
    check_maximum,
    check_reference,
    check_variance,
    p_value,
)
from glmmort._inference.statistics import fit_deviance
from glmmort._inference.term_tests import estimable_rows, wishart_roots
from glmmort._utils.messages import collect_warnings, warn
from glmmort._utils.parallel import one_thread

Signature = frozenset[tuple[str, ...]]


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
    df, largest = fit.estimate.k - restricted.estimate.k, largest or fit
    if fit.is_penalised or restricted.is_penalised:
        warn(
            "This test takes the smoothness of each fit as known, so it rejects too often, and "
            "it cannot check that they are nested. Test a whole term with wald_test_terms() and a "
            "constraint with wald_test(), or compare the fits by AIC.",
            "smoothness-as-known",
        )
    if df <= 0:
        raise ValueError(
            f"The restricted fit has {restricted.estimate.k:g} parameters and this one "
            f"{fit.estimate.k:g}. Call the test on the larger model, and compare models that are "
            "not nested by AIC."
        )
    check_maximum(fit, restricted)
    if all(x.at_maximum and not x.is_penalised for x in (fit, restricted)):
        if statistic < -1e-6:
            raise ValueError(
                "The smaller model fits better, so it is not nested in this one. Compare by AIC."
            )
        if not nested:
            _check_nested(fit, restricted)
    check_variance(largest)
    # For least squares, the fall in the sum of squares over the scale has an exact F distribution.
    squares = fit.family.name == "lognormal"
    scaled = statistic = statistic if squares else statistic / largest.scale
    if squares:
        fall = fit_deviance(fit) * np.expm1(statistic / fit.wnobs)
        scaled = largest.df_resid * fall / (fit_deviance(largest) or 1e-300)
    df_resid = largest.df_resid if squares or largest.use_t else None
    if df > 1 or fit.family.name == restricted.family.name:
        check_reference(largest, df, df_resid is not None, wald=False)
    added, absent = _added_terms(fit.setup, restricted.setup)
    check_deaths(fit, added, df, wald=False)
    check_products(fit, [x.name for x in absent])
    sides = [side.positions for x in absent for side in (x.loading, x.indices)]
    roots = wishart_roots(fit, absent, estimable_rows(fit, np.concatenate(sides))) if sides else []
    pvalue = p_value(scaled, df, roots, df_resid)
    if _on_boundary(fit, restricted):  # Half the time, the estimate is the null's value.
        pvalue = (
            pvalue + (p_value(scaled, df - 1, roots, df_resid) if df > 1 else scaled < 1e-6)
        ) / 2
    return statistic, pvalue, df


def _on_boundary(fit: FittedModel, restricted: FittedModel) -> bool:
    """Whether the null sets to 0 a dispersion, or a law's component, that cannot be negative."""
    extra = _law_parameters(fit) - _law_parameters(restricted) if fit.setup.baseline else 0
    if extra > 1:
        warn(
            "The larger law's further parameters are not identified under the smaller, so the "
            "p-value is only a rough guide. Compare laws by AIC.",
            "unidentified-under-null",
        )
    estimated = fit.estimates_dispersion and restricted.family.name == "poisson"
    # The other parameters take up residual variation, which moves the dispersion's score by this.
    if estimated and not fit.is_penalised and (fit.estimate.k - 1) / np.sqrt(2 * fit.wnobs) > 0.2:
        warn(
            f"With {fit.estimate.k - 1:g} parameters for {fit.nobs:,} rows the dispersion is "
            "underestimated, so this test is conservative. To detect overdispersion, refer the "
            "Poisson fit's pearson_chi2 to a chi-squared on its df_resid.",
            "underestimated-dispersion",
        )
    return estimated or extra == 1


def _law_parameters(fit: FittedModel) -> int:
    """The parameters that belong to no term."""
    return len(fit.reported) - len(fit.setup.predictor.used())


def _added_terms(larger: ModelSetup, smaller: ModelSetup) -> tuple[list[Effect], list[Product]]:
    """The effects that only the larger model has, and its products that vanish under the null.

    A product does not vanish if the smaller model has another term in its index in its place.
    """
    ours, theirs = (Counter(_signatures(x)) for x in (larger, smaller))
    replaced, surplus = list((theirs - ours).elements()), ours - theirs
    effects = [x for x in larger.predictor.effects if _reads(larger, x.variables) not in theirs]
    absent = []
    for product in reversed(larger.predictor.products):
        signature = _product_signature(larger, product)
        if surplus[signature] > 0:
            surplus[signature] -= 1
            index = _reads(larger, product.indices.variables[:1])
            if (other := next((x for x in replaced if index <= x), None)) is not None:
                replaced.remove(other)
            else:
                absent.append(product)
    return effects, absent


def _signatures(setup: ModelSetup) -> Iterator[Signature]:
    """For each term, and each rank of a product, the columns that it is a function of."""
    for term in setup.predictor.terms:
        if not isinstance(term, BilinearSpec):
            variables = [x for effect in term.effects for x in effect.variables]
            yield from {_reads(setup, variables, numbers) for numbers in term.numbers or [[]]}
    yield from (_product_signature(setup, x) for x in setup.predictor.products)


def _product_signature(setup: ModelSetup, x: Product) -> Signature:
    numbers = [number for product in x.term.numbers for number in product]
    return _reads(setup, x.loading.variables + x.indices.variables, numbers) | {("", "product")}


def _reads(
    setup: ModelSetup, variables: list[Variable], numbers: Sequence[NumericColumn] = ()
) -> Signature:
    """The columns behind each variable and numeric column; a cohort has two."""
    codes = [[x.code, x.other] if x.kind == "cohort" else [x.code] for x in variables]
    columns = (
        setup.environment.columns_in(x, setup.inputs) for x in codes + [[x.code] for x in numbers]
    )
    marks = {("", "numeric")} if numbers else set()
    return frozenset(tuple(sorted(names)) for names in columns) | marks


def _check_nested(fit: FittedModel, restricted: FittedModel) -> None:
    """Warn unless the larger model can reproduce the smaller one's fitted deaths."""
    if fit.setup.stored_frame is None or restricted.setup.stored_frame is None:
        return
    index, other = fit.setup.frame.index, restricted.setup.frame.index
    if index.equals(other):
        rows = np.arange(fit.nobs)
    elif index.is_unique and other.is_unique and index.isin(other).all():
        rows = other.get_indexer(index)
    else:
        return
    if not np.array_equal(fit.likelihood.deaths, restricted.likelihood.deaths[rows]):
        return  # The labels do not say which rows are the same.
    likelihood = replace(fit.known_dispersion(), deaths=restricted.mu[rows])
    with collect_warnings(), np.errstate(all="ignore"), one_thread():
        estimate = fit.estimator.estimate(fit.setup.problem().on(likelihood), start=None)
        left = likelihood.deviance(likelihood.mean(estimate.value(fit.setup.design))).sum()
    if (
        estimate.converged
        and left > 0.1 * max(fit.estimate.k - restricted.estimate.k, 1) ** 0.5 * fit.scale
    ):
        warn(
            "The smaller model is not nested in this one, which cannot reproduce its fitted "
            "deaths, so the p-value means nothing. Compare them by AIC.",
            "not-nested",
        )
