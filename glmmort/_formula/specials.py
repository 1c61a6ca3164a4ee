"""The special terms of a formula, such as ``bilinear()`` and ``smooth()``."""

from collections import Counter
from itertools import product
from typing import Any

from glmmort._engine.factors import FactorCodes
from glmmort._engine.penalties import AUTOREGRESSIVE
from glmmort._formula.builder import NO_INTERACTION, Interaction, PredictorBuilder, Smoother
from glmmort._formula.covariates import category
from glmmort._formula.environment import Categories
from glmmort._formula.evaluator import FactorEvaluator
from glmmort._formula.parsing import PENALISED, SpecialTerm, special
from glmmort._formula.predictor import FactorSpec
from glmmort._formula.selection import add_selection
from glmmort._formula.smoothers import PSpline, RandomProcess, smooth_variable
from glmmort._formula.variables import NumericColumn, Variable
from glmmort._utils.messages import Finding, choose, whole_number


def is_axis(evaluator: FactorEvaluator, code: str) -> bool:
    """Whether every value is a number or a group of numbers."""
    try:
        evaluator.bounds(code)
    except ValueError:
        return False
    return True


def add_specials(
    builder: PredictorBuilder, terms: list[tuple[str, ...]], ours: tuple[str, ...]
) -> None:
    """Add terms that each hold one special factor. ``ours`` is as for `special`."""
    if not terms:
        return
    calls = {}
    for term in terms:
        found = [(code, call) for code in term if (call := special(code, ours))]
        if len(found) > 1:
            raise ValueError(
                f"{':'.join(term)} crosses two special terms. Cross each with covariates only; "
                "for an age loading on the cohort effect, write bilinear(age, cohort(age, year))."
            )
        calls[term] = found[0]
    names = _names(builder, list(dict.fromkeys(call for _, call in calls.values())))
    for term, (code, call) in sorted(calls.items(), key=lambda item: len(item[0])):
        others = [other for other in term if other != code]
        for cross in _interactions(builder, code, others, {frozenset(term) for term in terms}):
            if call.function == "cohort":
                builder.factor(names[call][0][1], _variable(builder, call), cross)
            elif call.function == "random":
                builder.factor(code, _variable(builder, call), cross, _smoother(builder, call))
            elif call.function == "smooth":
                variables = [_spline_variable(builder, x) for x in call.arguments]
                effect, penalties = PSpline(**_options(builder, call)).effect(
                    builder, code, variables, cross
                )
                builder.add(FactorSpec([effect], saturated=False, penalties=penalties), cross)
            elif call.function == "bilinear":
                (first, loading), (second, index) = _sides(builder, call)
                builder.bilinear(names[call], first, second, cross, (loading, index))
                if cross.against:
                    text = (
                        f"{code} is in the model alone and by group, so the first group has one "
                        "product and the others have two, and the fit depends on which is first. "
                        f"For a product in each group, write {':'.join(term)} alone."
                    )
                    builder.warnings.append(Finding(text, "unequal-products"))
            else:
                age, duration = (
                    builder.variable("axis", str(call.arguments[0])),
                    str(call.arguments[1]),
                )
                options, stem = _options(builder, call), names[call][0][1]
                smooth = choose(
                    "The smooth of select()", options.get("smooth", False), (True, False)
                )
                add_selection(
                    builder,
                    stem,
                    age,
                    duration,
                    options.get("period"),
                    cross,
                    _has_effect(builder, age),
                    smooth,
                )


def _options(builder: PredictorBuilder, call: SpecialTerm) -> dict[str, Any]:
    evaluator = builder.evaluator
    return {x: evaluator.environment.evaluate(code, evaluator.table) for x, code in call.options}


def _variable(builder: PredictorBuilder, side: str | SpecialTerm) -> Variable:
    if isinstance(side, str):
        return builder.variable("axis" if is_axis(builder.evaluator, side) else "label", side)
    first, *others = side.arguments
    if side.function == "cohort":
        return builder.variable("cohort", str(others[0]), str(first))
    if side.function == "smooth":
        if others:
            raise ValueError("A smooth within bilinear() can have only one variable.")
        return _spline_variable(builder, first)
    if _smoother(builder, side) == RandomProcess() and isinstance(first, str):
        return builder.variable(
            "axis" if first in (builder.age, builder.period) else "label", first
        )
    if (variable := _variable(builder, first)).kind == "label":
        raise ValueError(
            f"An AR(1) needs levels in order, but {variable.title} is not a number. Leave out ar=."
        )
    return variable


def _spline_variable(builder: PredictorBuilder, side: str | SpecialTerm) -> Variable:
    return smooth_variable(builder, side) if isinstance(side, str) else _variable(builder, side)


def _smoother(builder: PredictorBuilder, side: str | SpecialTerm) -> Smoother | None:
    if isinstance(side, str) or side.function == "cohort":
        return None
    options = _options(builder, side)
    if side.function == "smooth":
        return PSpline(**options)
    serial = choose("The ar of random()", options.get("ar", 0), (0, 1))
    return RandomProcess(AUTOREGRESSIVE) if serial else RandomProcess()


def _sides(builder: PredictorBuilder, call: SpecialTerm) -> list[tuple[Variable, Smoother | None]]:
    """The loading and the index. Time is the index on whichever side it stands."""
    sides = [(_variable(builder, x), _smoother(builder, x)) for x in call.arguments]
    if sides[0][0].role and not sides[1][0].role:
        sides.reverse()
    if isinstance(sides[0][1], RandomProcess):
        raise ValueError(
            "A loading cannot be random(), whose mean is 0. Use smooth() for it, or put random() "
            "on the second side of bilinear()."
        )
    return sides


def _names(
    builder: PredictorBuilder, calls: list[SpecialTerm]
) -> dict[SpecialTerm, list[tuple[str, str]]]:
    """The names of each rank's loading and index, numbered where a name would repeat."""
    taken = {name.split("[")[0] for name in builder.predictor.names}
    stems = {}
    for call in (x for x in calls if x.function not in PENALISED):
        if call.function != "bilinear":
            stems[call] = [("", "gamma" if call.function == "cohort" else "select")]
            continue
        rank = whole_number("rank", _options(builder, call).get("rank", 1), 1)
        cohort = _sides(builder, call)[1][0].role == "cohort"
        stems[call] = [("beta0", "gamma") if cohort else ("beta", "kappa")] * min(rank, 100)
    totals = Counter(stem for pairs in stems.values() for _, stem in pairs)
    seen: Counter[str] = Counter()
    names: dict[SpecialTerm, list[tuple[str, str]]] = {}
    for call, pairs in stems.items():
        for loading, index in pairs:
            seen[index] += 1
            clash = index in taken or loading in taken
            suffix = str(seen[index] + clash) if clash or totals[index] > 1 else ""
            while index + suffix in taken:
                suffix += "_"
            names.setdefault(call, []).append((loading + suffix, index + suffix))
    return names


def _interactions(
    builder: PredictorBuilder, code: str, others: list[str], present: set[frozenset[str]]
) -> list[Interaction]:
    if not others:
        return [NO_INTERACTION]
    values = {other: builder.evaluator.value(other) for other in others}
    numeric = [other for other in others if not isinstance(values[other], Categories)]
    groups = tuple(category(builder, other) for other in others if other not in numeric)
    against = bool(groups) and frozenset([code, *numeric]) in present
    interactions = []
    for columns in product(*(range(values[other].shape[1]) for other in numeric)):
        pairs = list(zip(numeric, columns, strict=True))
        label = "".join(f":{x}[{j}]" if values[x].shape[1] > 1 else f":{x}" for x, j in pairs)
        interactions.append(
            Interaction(groups, tuple(NumericColumn(*pair) for pair in pairs), label, against)
        )
    return interactions


def _has_effect(builder: PredictorBuilder, age: Variable) -> bool:
    """Whether the terms so far give each age a free level."""
    ages = FactorCodes(age.locate(builder.evaluator), len(age.levels))
    for term in builder.predictor.terms:
        if isinstance(term, FactorSpec) and term.saturated and not term.numbers:
            for variable in term.effects[0].variables:
                own = FactorCodes(variable.locate(builder.evaluator), len(variable.levels))
                if own.within(ages) is not None:
                    return True
    return False
