"""Add the special terms of a formula, such as ``bilinear()`` and ``smooth()``, to a predictor."""

from collections import Counter
from collections.abc import Callable
from itertools import product
from typing import Any, NamedTuple

from glmmort._engine.factors import FactorCodes
from glmmort._engine.penalties import AUTOREGRESSIVE, INDEPENDENT
from glmmort._formula.builder import PredictorBuilder, Smoother
from glmmort._formula.covariates import category
from glmmort._formula.environment import Categories
from glmmort._formula.evaluator import is_axis
from glmmort._formula.interaction import NO_INTERACTION, Interaction
from glmmort._formula.parsing import SpecialTerm, special
from glmmort._formula.predictor import FactorSpec
from glmmort._formula.selection import add_selection
from glmmort._formula.smoothers import PSpline, RandomProcess, smooth_variable
from glmmort._formula.variables import NumericColumn, Variable
from glmmort._utils.messages import Finding, choose, whole_number

# A product gets names for at most this many ranks, so that a mistyped rank cannot fill the memory
# before the builder compares it with the numbers of levels.
_MOST_RANK = 100


class _Written(NamedTuple):
    """A term as the formula has it: all its ``factors``, and the ``code`` of the special one."""

    factors: tuple[str, ...]
    code: str
    call: SpecialTerm


class _Side(NamedTuple):
    """The loading or the index of a product."""

    variable: Variable
    smoother: Smoother | None


# For each rank, the names of the loading and of the index. A lone effect has no loading.
_EffectNames = list[tuple[str, str]]


def add_specials(
    builder: PredictorBuilder, terms: list[tuple[str, ...]], special_names: tuple[str, ...]
) -> None:
    """Add terms that each hold one special factor. ``special_names`` is as for `special`."""
    if not terms:
        return
    written = [_read_term(factors, special_names) for factors in terms]
    names = _effect_names(builder, list(dict.fromkeys(term.call for term in written)))
    present = {frozenset(factors) for factors in terms}
    for term in sorted(written, key=lambda term: len(term.factors)):  # Main effects come first.
        add = _ADDERS[term.call.function]
        for cross in _interactions(builder, term, present):
            add(builder, term, names[term.call], cross)


def _read_term(factors: tuple[str, ...], special_names: tuple[str, ...]) -> _Written:
    calls = {code: special(code, special_names) for code in factors}
    found = [_Written(factors, code, call) for code, call in calls.items() if call is not None]
    if len(found) > 1:
        raise ValueError(
            f"{':'.join(factors)} crosses two special terms. Cross each with covariates only; "
            "for an age loading on the cohort effect, write bilinear(age, cohort(age, year))."
        )
    return found[0]


def _add_cohort(
    builder: PredictorBuilder, term: _Written, names: _EffectNames, cross: Interaction
) -> None:
    ((_, name),) = names
    builder.factor(name, _variable(builder, term.call), cross)


def _add_random(
    builder: PredictorBuilder, term: _Written, names: _EffectNames, cross: Interaction
) -> None:
    variable, process = _variable(builder, term.call), _process(builder, term.call)
    builder.factor(term.code, variable, cross.without_baseline(), process)


def _add_smooth(
    builder: PredictorBuilder, term: _Written, names: _EffectNames, cross: Interaction
) -> None:
    variables = [_spline_variable(builder, argument) for argument in term.call.arguments]
    spline = PSpline(**_options(builder, term.call))
    effect, penalties = spline.effect(builder, term.code, variables, cross.without_baseline())
    builder.add(FactorSpec([effect], saturated=False, penalties=penalties), cross)


def _add_bilinear(
    builder: PredictorBuilder, term: _Written, names: _EffectNames, cross: Interaction
) -> None:
    loading, index = _sides(builder, term.call)
    smoothers = (loading.smoother, index.smoother)
    builder.bilinear(names, loading.variable, index.variable, cross, smoothers)
    if cross.against:
        text = (
            f"{term.code} is in the model alone and by group, so the first group has one "
            "product and the others have two, and the fit depends on which is first. "
            f"For a product in each group, write {':'.join(term.factors)} alone."
        )
        builder.warnings.append(Finding(text, "unequal-products"))


def _add_select(
    builder: PredictorBuilder, term: _Written, names: _EffectNames, cross: Interaction
) -> None:
    ((_, name),) = names
    age_code, duration = term.call.inputs()
    age = builder.variable("axis", age_code)
    options = _options(builder, term.call)
    smooth = choose("The smooth of select()", options.get("smooth", False), (True, False))
    age_effect = _has_free_ages(builder, age)
    add_selection(builder, name, age, duration, options.get("period"), cross, age_effect, smooth)


# What adds one copy of each special term, by the name of its function.
_ADDERS: dict[str, Callable[[PredictorBuilder, _Written, _EffectNames, Interaction], None]] = {
    "bilinear": _add_bilinear,
    "cohort": _add_cohort,
    "random": _add_random,
    "select": _add_select,
    "smooth": _add_smooth,
}


def _options(builder: PredictorBuilder, call: SpecialTerm) -> dict[str, Any]:
    """The values of a call's options, which may use the caller's variables."""
    environment, table = builder.evaluator.environment, builder.evaluator.table
    return {option: environment.evaluate(code, table) for option, code in call.options}


def _variable(builder: PredictorBuilder, argument: str | SpecialTerm) -> Variable:
    """What an effect goes by, from a column's code or from a call around it."""
    if isinstance(argument, str):
        kind = "axis" if is_axis(builder.evaluator, argument) else "label"
        return builder.variable(kind, argument)
    if argument.function == "cohort":
        age, period = argument.inputs()
        return builder.variable("cohort", period, age)
    if argument.function == "smooth":
        if len(argument.arguments) > 1:
            raise ValueError("A smooth within bilinear() can have only one variable.")
        return _spline_variable(builder, argument.arguments[0])
    return _random_variable(builder, argument)


def _spline_variable(builder: PredictorBuilder, argument: str | SpecialTerm) -> Variable:
    if isinstance(argument, str):
        return smooth_variable(builder, argument)
    return _variable(builder, argument)


def _random_variable(builder: PredictorBuilder, call: SpecialTerm) -> Variable:
    """The levels of an independent effect are labels, even if they are numbers, but for time."""
    (group,) = call.arguments
    if _process(builder, call).process == INDEPENDENT and isinstance(group, str):
        kind = "axis" if group in (builder.age, builder.period) else "label"
        return builder.variable(kind, group)
    variable = _variable(builder, group)
    if variable.kind == "label":
        raise ValueError(
            f"An AR(1) needs levels in order, but {variable.title} is not a number. Leave out ar=."
        )
    return variable


def _process(builder: PredictorBuilder, call: SpecialTerm) -> RandomProcess:
    order = choose("The ar of random()", _options(builder, call).get("ar", 0), (0, 1))
    return RandomProcess(AUTOREGRESSIVE if order else INDEPENDENT)


def _side(builder: PredictorBuilder, argument: str | SpecialTerm) -> _Side:
    variable = _variable(builder, argument)
    if isinstance(argument, str) or argument.function == "cohort":
        return _Side(variable, None)
    if argument.function == "smooth":
        return _Side(variable, PSpline(**_options(builder, argument)))
    return _Side(variable, _process(builder, argument))


def _sides(builder: PredictorBuilder, call: SpecialTerm) -> tuple[_Side, _Side]:
    """The loading and the index. Time is the index on whichever side it stands."""
    loading, index = (_side(builder, argument) for argument in call.arguments)
    if loading.variable.role and not index.variable.role:
        loading, index = index, loading
    if isinstance(loading.smoother, RandomProcess):
        raise ValueError(
            "A loading cannot be random(), whose mean is 0. Use smooth() for it, or put random() "
            "on the second side of bilinear()."
        )
    return loading, index


def _usual_names(builder: PredictorBuilder, call: SpecialTerm) -> _EffectNames:
    """The names of the literature. A smooth or random term has none: it goes by its code."""
    if call.function == "cohort":
        return [("", "gamma")]
    if call.function == "select":
        return [("", "select")]
    if call.function != "bilinear":
        return []
    rank = whole_number("rank", _options(builder, call).get("rank", 1), 1)
    _, index = _sides(builder, call)
    pair = ("beta0", "gamma") if index.variable.role == "cohort" else ("beta", "kappa")
    return [pair] * min(rank, _MOST_RANK)


def _effect_names(
    builder: PredictorBuilder, calls: list[SpecialTerm]
) -> dict[SpecialTerm, _EffectNames]:
    """Each call's usual names, numbered where one would repeat or an earlier parameter has it."""
    taken = {name.split("[")[0] for name in builder.predictor.names}
    usual = {call: _usual_names(builder, call) for call in calls}
    totals = Counter(index for pairs in usual.values() for _, index in pairs)
    counts: Counter[str] = Counter()
    names: dict[SpecialTerm, _EffectNames] = {call: [] for call in calls}
    for call, pairs in usual.items():
        for loading, index in pairs:
            counts[index] += 1
            if index in taken or loading in taken:
                suffix = str(counts[index] + 1)  # The one that has the name counts as the first.
            elif totals[index] > 1:
                suffix = str(counts[index])
            else:
                suffix = ""
            while index + suffix in taken:
                suffix += "_"
            names[call].append((loading + suffix, index + suffix))
    return names


def _interactions(
    builder: PredictorBuilder, term: _Written, present: set[frozenset[str]]
) -> list[Interaction]:
    """What a term is crossed with, once for each combination of its numeric factors' columns.

    ``present`` holds the factors of every special term in the formula.
    """
    values = {code: builder.evaluator.value(code) for code in term.factors if code != term.code}
    if not values:
        return [NO_INTERACTION]
    widths = {code: x.shape[1] for code, x in values.items() if not isinstance(x, Categories)}
    groups = tuple(category(builder, code) for code in values if code not in widths)
    alone = frozenset([term.code, *widths])
    against = bool(groups) and alone in present
    margins = tuple(
        frozenset(place for place, group in enumerate(groups) if group.code in factors)
        for factors in present
        if against and alone <= factors and factors < frozenset(term.factors)
    )
    interactions = []
    for columns in product(*map(range, widths.values())):
        numbers = tuple(map(NumericColumn, widths, columns))
        label = "".join(
            f":{x.code}[{x.column}]" if widths[x.code] > 1 else f":{x.code}" for x in numbers
        )
        interactions.append(Interaction(groups, numbers, label, margins, against))
    return interactions


def _has_free_ages(builder: PredictorBuilder, age: Variable) -> bool:
    """Whether the terms so far give each age a free level."""
    ages = FactorCodes(age.locate(builder.evaluator), len(age.levels))
    for term in builder.predictor.terms:
        if isinstance(term, FactorSpec) and term.saturated and not term.numbers:
            for variable in term.variables:
                levels = FactorCodes(variable.locate(builder.evaluator), len(variable.levels))
                if levels.within(ages) is not None:
                    return True
    return False
