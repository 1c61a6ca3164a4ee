"""What identifies a product when it, or a term beside it, has a penalty."""

from collections.abc import Collection

import numpy as np

from glmmort._engine.constraints import Constraint
from glmmort._engine.penalties import AUTOREGRESSIVE, INDEPENDENT
from glmmort._formula.parsing import plain_source
from glmmort._formula.penalised_effects import SmoothEffect
from glmmort._formula.predictor import BilinearSpec, Effect, FactorSpec, Predictor, TermKind

# A sum of a basis function over the levels that is smaller than this is rounding error. A centred
# spline's columns sum to zero, and must drop out of the constraint.
_ZERO_SUM = 1e-9


def identify_product(predictor: Predictor, product: BilinearSpec, columns: Collection[str]) -> None:
    """Centre its indices beside a penalised effect of age, and count the terms that absorb it.

    ``columns`` are those of the data.
    """
    loading, index = product.loadings[0], product.indices[0]
    additive = [
        term
        for term in predictor.terms
        if isinstance(term, FactorSpec) and term.kind is not TermKind.INTERCEPT
    ]
    index_penalties = [x for x in product.penalties if x.positions[0] in index.positions]

    # A penalised effect of age could escape its penalty by borrowing the loading's shape, with a
    # constant added to the index. A stationary index cannot move so, since its mean is zero.
    is_stationary = any(x.process in (INDEPENDENT, AUTOREGRESSIVE) for x in index_penalties)
    could_borrow = any(
        term.kind in (TermKind.SMOOTH, TermKind.RANDOM)
        and not term.numbers
        and _sources(loading, columns) <= _sources(term.effects[0], columns)
        for term in additive
    )
    if could_borrow and not is_stationary and not product.numbers:
        for effect in product.indices:
            predictor.constraints.restrictions += sums_to_zero(effect)

    if not product.penalties:
        return
    if not product.numbers:
        alike = [
            term
            for term in additive
            if _sources(term.effects[0], columns) == _sources(index, columns)
        ]
        product.absorbed = sum(bool(index_penalties) or not term.penalties for term in alike)
    if isinstance(loading, SmoothEffect):
        order = int((loading.margins[0].roughness == 0).sum())
        needed = product.absorbed + len(product.loadings)
        if needed > order:
            raise ValueError(
                f"The smooth loading {loading.name} needs order={needed} or more: one for each "
                f"factor, and one for each other effect of {index.variables[0].title}."
            )


def sums_to_zero(effect: Effect) -> list[Constraint]:
    """For each group of an effect, that its levels sum to zero."""
    levels, groups = effect.levels(), effect.group_numbers
    weights = levels.reduce(np.ones(len(effect.cells)))
    weights = np.where(np.abs(weights) < _ZERO_SUM, 0, weights)
    return [
        Constraint(effect.positions[groups == x], weights[groups == x], f"sum({effect.name}) = 0")
        for x in np.unique(groups)
    ]


def _sources(effect: Effect, columns: Collection[str]) -> set[tuple[str, str]]:
    """What an effect goes by, in a form in which ``C(year)`` and ``year`` are the same."""
    return {(plain_source(x.code, columns), x.other) for x in effect.variables}
