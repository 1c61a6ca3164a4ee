"""The terms ``bilinear()``, ``cohort()`` and ``select()`` of a formula."""

from collections import Counter
from itertools import product

from glmmort._formula.builder import ALONE, Builder, Crossing
from glmmort._formula.covariates import category
from glmmort._formula.environment import Categories
from glmmort._formula.parsing import Special, special
from glmmort._formula.reader import Reader
from glmmort._formula.selection import add_selection
from glmmort._formula.variables import Number, Variable
from glmmort._support.messages import whole_number
from glmmort._terms.index import Index


def is_axis(reader: Reader, code: str) -> bool:
    """Whether every value is a number or a group of numbers."""
    try:
        reader.bounds(code)
    except ValueError:
        return False
    return True


def add_specials(builder: Builder, terms: list[tuple[str, ...]]) -> None:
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
        for cross in _crossings(builder, code, others, {frozenset(term) for term in terms}):
            if call.function == "cohort":
                builder.factor(names[call][0][1], _variable(builder, call), cross)
            elif call.function == "bilinear":
                builder.bilinear(names[call], *_sides(builder, call), cross)
            else:
                age = builder.variable("axis", str(call.first))
                period, stem = _option(builder, call), names[call][0][1]
                add_selection(
                    builder, stem, age, str(call.second), period, cross, _has_effect(builder, age)
                )


def _option(builder: Builder, call: Special) -> object:
    reader = builder.reader
    return None if call.option is None else reader.environment.evaluate(call.option, reader.table)


def _variable(builder: Builder, side: str | Special) -> Variable:
    if isinstance(side, Special):
        return builder.variable("cohort", str(side.second), str(side.first))
    return builder.variable("axis" if is_axis(builder.reader, side) else "label", side)


def _sides(builder: Builder, call: Special) -> tuple[Variable, Variable]:
    """The loading's variable and the index's. Time is the index on whichever side it stands."""
    first, second = _variable(builder, call.first), _variable(builder, call.second)
    return (second, first) if first.role and not second.role else (first, second)


def _names(builder: Builder, calls: list[Special]) -> dict[Special, list[tuple[str, str]]]:
    """The loading's and index's name for each rank, numbered where a stem is needed again."""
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
    names: dict[Special, list[tuple[str, str]]] = {}
    for call, pairs in stems.items():
        for loading, index in pairs:
            seen[index] += 1
            clash = index in taken or loading in taken
            suffix = str(seen[index] + clash) if clash or totals[index] > 1 else ""
            while index + suffix in taken:
                suffix += "_"
            names.setdefault(call, []).append((loading + suffix, index + suffix))
    return names


def _crossings(
    builder: Builder, code: str, others: list[str], present: set[frozenset[str]]
) -> list[Crossing]:
    if not others:
        return [ALONE]
    values = {other: builder.reader.value(other) for other in others}
    numeric = [other for other in others if not isinstance(values[other], Categories)]
    groups = tuple(category(builder, other) for other in others if other not in numeric)
    against = bool(groups) and frozenset([code, *numeric]) in present
    crossings = []
    for columns in product(*(range(values[other].shape[1]) for other in numeric)):
        pairs = list(zip(numeric, columns, strict=True))
        label = "".join(f":{x}[{j}]" if values[x].shape[1] > 1 else f":{x}" for x, j in pairs)
        crossings.append(Crossing(groups, tuple(Number(*pair) for pair in pairs), label, against))
    return crossings


def _has_effect(builder: Builder, age: Variable) -> bool:
    """Whether the terms so far give each age a free level."""
    ages = Index(age.locate(builder.reader), len(age.levels))
    for part in builder.predictor.parts:
        if part.kind == "factor" and part.saturated and not part.numbers:
            for variable in part.effects[0].variables:
                own = Index(variable.locate(builder.reader), len(variable.levels))
                if own.within(ages) is not None:
                    return True
    return False
