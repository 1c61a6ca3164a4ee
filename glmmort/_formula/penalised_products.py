"""What identifies a product when it, or a term beside it, has a penalty."""

import numpy as np

from glmmort._engine.constraints import Constraint
from glmmort._engine.penalties import AUTOREGRESSIVE, INDEPENDENT
from glmmort._formula.parsing import column_of
from glmmort._formula.penalised_effects import SmoothEffect
from glmmort._formula.predictor import BilinearSpec, Effect, FactorSpec, Predictor
from glmmort._formula.variables import Variable

Source = tuple[str, str]


def identify_product(predictor: Predictor, term: BilinearSpec) -> None:
    """Centre its indices beside a penalised effect of age, and count the terms that absorb it."""
    loading, index = term.effects[:2]
    beside = [x for x in predictor.terms if isinstance(x, FactorSpec) and x.effects[0].variables]
    own = [x for x in term.penalties if x.positions[0] == index.positions[0]]
    stationary = any(x.process in (INDEPENDENT, AUTOREGRESSIVE) for x in own)
    levels = [x for x in beside if not x.numbers and _sources(loading) <= _sources(x.effects[0])]
    smooth_levels = [x for x in levels if x.penalties and not _has_duration(x.effects[0])]
    if smooth_levels and not (stationary or term.numbers):
        # Otherwise that effect would escape its penalty by borrowing the loading's shape.
        predictor.constraints.restrictions += [
            rule for effect in term.effects[1::2] for rule in sums_to_zero(effect)
        ]
    if not term.penalties:
        return
    alike = [x for x in beside if _sources(x.effects[0]) == _sources(index)]
    term.absorbed = 0 if term.numbers else sum(not x.penalties or bool(own) for x in alike)
    if isinstance(loading, SmoothEffect):
        order = int((loading.margins[0].roughness == 0).sum())
        if (needed := term.absorbed + len(term.effects) // 2) > order:
            raise ValueError(
                f"The smooth loading {loading.name} needs order={needed} or more: one for each "
                f"factor, and one for each other effect of {index.variables[0].title}."
            )


def sums_to_zero(effect: Effect) -> list[Constraint]:
    """For each group of an effect, that its levels sum to zero."""
    levels, groups = effect.levels(), effect.group_numbers
    weights = levels.reduce(np.ones(len(effect.cells)))
    weights = np.where(np.abs(weights) < 1e-9, 0, weights)
    return [
        Constraint(effect.positions[groups == x], weights[groups == x], f"sum({effect.name}) = 0")
        for x in np.unique(groups)
    ]


def _sources(effect: Effect) -> set[Source]:
    return {_source(x) for x in effect.variables}


def _source(variable: Variable) -> Source:
    code = variable.code
    return (column_of(code) or code) if code.startswith(("C(", "Q(")) else code, variable.other


def _has_duration(effect: Effect) -> bool:
    return any(x.kind == "duration" for x in effect.variables)
