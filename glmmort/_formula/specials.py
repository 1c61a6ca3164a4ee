"""The terms ``bilinear()``, ``cohort()`` and ``select()`` of a formula."""

from collections import Counter
from itertools import product

from glmmort._engine.factors import FactorCodes
from glmmort._formula.builder import NO_INTERACTION, Interaction, PredictorBuilder
from glmmort._formula.covariates import category
from glmmort._formula.environment import Categories
from glmmort._formula.evaluator import FactorEvaluator
from glmmort._formula.parsing import SpecialTerm, special
from glmmort._formula.predictor import FactorSpec
from glmmort._formula.selection import add_selection
from glmmort._formula.variables import NumericColumn, Variable
from glmmort._utils.messages import whole_number


def is_axis(evaluator: FactorEvaluator, code: str) -> bool:
    """Whether every value is a number or a group of numbers."""
    try:
        evaluator.bounds(code)
    except ValueError:
        return False
    return True


def add_specials(builder: PredictorBuilder, terms: list[tuple[str, ...]]) -> None:
    """Add terms that each hold one special factor."""
    if not terms:
        return
    calls = {}
    for term in terms:
        found = [(code, call) for code in term if (call := special(code))]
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
            elif call.function == "bilinear":
                builder.bilinear(names[call], *_sides(builder, call), cross)
                if cross.against:
                    builder.warnings.append(
                        f"{code} is in the model alone and by group, so the first group has one "
                        "product and the others have two, and the fit depends on which is first. "
                        f"For a product in each group, write {':'.join(term)} alone."
                    )
            else:
                age = builder.variable("axis", str(call.first))
                period, stem = _option(builder, call), names[call][0][1]
                add_selection(
                    builder, stem, age, str(call.second), period, cross, _has_effect(builder, age)
                )


def _option(builder: PredictorBuilder, call: SpecialTerm) -> object:
    evaluator = builder.evaluator
    return call.option and evaluator.environment.evaluate(call.option, evaluator.table)


def _variable(builder: PredictorBuilder, side: str | SpecialTerm) -> Variable:
    if isinstance(side, SpecialTerm):
        return builder.variable("cohort", str(side.second), str(side.first))
    return builder.variable("axis" if is_axis(builder.evaluator, side) else "label", side)


def _sides(builder: PredictorBuilder, call: SpecialTerm) -> tuple[Variable, Variable]:
    """The loading's variable and the index's. Time is the index on whichever side it stands."""
    first, second = _variable(builder, call.first), _variable(builder, call.second)
    return (second, first) if first.role and not second.role else (first, second)


def _names(
    builder: PredictorBuilder, calls: list[SpecialTerm]
) -> dict[SpecialTerm, list[tuple[str, str]]]:
    """The names of each rank's loading and index, numbered where a name would repeat."""
    taken = {name.split("[")[0] for name in builder.predictor.names}
    stems = {}
    for call in calls:
        if call.function != "bilinear":
            stems[call] = [("", "gamma" if call.function == "cohort" else "select")]
            continue
        rank = 1 if call.option is None else whole_number("rank", _option(builder, call), 1)
        cohort = _sides(builder, call)[1].role == "cohort"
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
