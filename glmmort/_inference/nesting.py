"""How one model lies within another: the terms that it lacks, and whether it is nested at all.

Two models may write one term differently, as Lee-Carter's ``alpha`` and a formula's ``C(age)`` do.
So terms are matched by the columns of the data that they read, and not by their names.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from glmmort._fit.fitted_model import FittedModel
from glmmort._formula.predictor import Effect, Product, TermKind
from glmmort._formula.setup import ModelSetup
from glmmort._formula.variables import NumericColumn, Variable
from glmmort._utils.arrays import Ints
from glmmort._utils.messages import collect_warnings, warn
from glmmort._utils.parallel import one_thread

# The scaled deviance that the larger model may leave in the smaller one's fitted deaths, as a
# multiple of sqrt(df). The statistic's standard deviation is sqrt(2 df), so this is 7% of it.
_NEGLIGIBLE_DEVIANCE = 0.1


class _Signature(NamedTuple):
    """What a term is a function of: the columns behind each variable and each numeric factor."""

    inputs: frozenset[tuple[str, ...]]
    has_numbers: bool = False
    is_product: bool = False


def defining_codes(variable: Variable) -> list[str]:
    """The code that a variable classifies the rows by. A cohort has a period and an age.

    A duration also reads the age, but only to know where its select period ends.
    """
    return variable.codes if variable.kind == "cohort" else [variable.code]


def added_effects(larger: ModelSetup, smaller: ModelSetup) -> list[Effect]:
    """The effects of the larger model whose variables are those of no term of the smaller."""
    known = set(_signatures(smaller))
    effects = larger.predictor.effects
    return [effect for effect in effects if _signature(larger, effect.variables) not in known]


def absent_products(larger: ModelSetup, smaller: ModelSetup) -> list[Product]:
    """The products of the larger model that vanish under the null hypothesis, last rank first.

    A product does not vanish if the smaller model has another term in its index in its place.
    """
    in_larger, in_smaller = Counter(_signatures(larger)), Counter(_signatures(smaller))
    only_larger = in_larger - in_smaller
    only_smaller = list((in_smaller - in_larger).elements())
    absent = []
    for product in reversed(larger.predictor.products):
        signature = _product_signature(larger, product)
        if only_larger[signature] == 0:
            continue
        only_larger[signature] -= 1
        index = _signature(larger, product.indices.variables[:1])
        replacements = [other for other in only_smaller if index.inputs <= other.inputs]
        if replacements:
            only_smaller.remove(replacements[0])
        else:
            absent.append(product)
    return absent


def _signatures(setup: ModelSetup) -> Iterator[_Signature]:
    """Those of each term, and of each rank of a product."""
    for term in setup.predictor.terms:
        if term.kind is not TermKind.PRODUCT:
            # The columns of one numeric term, such as a spline's basis, count once.
            multipliers = term.numbers or [[]]
            yield from {_signature(setup, term.variables, numbers) for numbers in multipliers}
    for product in setup.predictor.products:
        yield _product_signature(setup, product)


def _product_signature(setup: ModelSetup, product: Product) -> _Signature:
    variables = product.loading.variables + product.indices.variables
    inputs, has_numbers, _ = _signature(setup, variables, product.term.numeric_columns)
    return _Signature(inputs, has_numbers, is_product=True)


def _signature(
    setup: ModelSetup, variables: list[Variable], numbers: Sequence[NumericColumn] = ()
) -> _Signature:
    codes = [defining_codes(variable) for variable in variables]
    codes += [[number.code] for number in numbers]
    inputs = frozenset(tuple(sorted(setup.columns_in(own))) for own in codes)
    return _Signature(inputs, has_numbers=bool(numbers))


def check_nested(larger: FittedModel, smaller: FittedModel) -> None:
    """Warn unless the larger model can reproduce the smaller one's fitted deaths."""
    rows = _matching_rows(larger, smaller)
    if rows is None:
        return
    likelihood = replace(larger.known_dispersion(), deaths=smaller.mu[rows])
    with collect_warnings(), np.errstate(all="ignore"), one_thread():
        estimate = larger.estimator.estimate(larger.setup.problem().on(likelihood), start=None)
        reproduced = likelihood.mean(estimate.value(larger.setup.design))
        deviance = likelihood.deviance(reproduced).sum()
    df = max(larger.estimate.k - smaller.estimate.k, 1)
    if estimate.converged and deviance > _NEGLIGIBLE_DEVIANCE * df**0.5 * larger.scale:
        warn(
            "The smaller model is not nested in this one, which cannot reproduce its fitted "
            "deaths, so the p-value means nothing. Compare them by AIC.",
            "not-nested",
        )


def _matching_rows(larger: FittedModel, smaller: FittedModel) -> Ints | None:
    """The place in the smaller fit of each row of the larger, or None if the labels do not say."""
    if larger.setup.stored_frame is None or smaller.setup.stored_frame is None:
        return None
    labels, others = larger.setup.frame.index, smaller.setup.frame.index
    if labels.equals(others):
        rows = np.arange(larger.nobs)
    elif labels.is_unique and others.is_unique and labels.isin(others).all():
        rows = others.get_indexer(labels)
    else:
        return None
    same_deaths = np.array_equal(larger.likelihood.deaths, smaller.likelihood.deaths[rows])
    return rows if same_deaths else None
