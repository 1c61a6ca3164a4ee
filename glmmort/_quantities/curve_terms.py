"""Which of a model's terms add up to a curve, and which terms a panel leaves out.

A curve is the sum of the formula's terms that read its variables, so that ``age + I(age**2)`` is
one parabola, ``smooth(age) + I(age == 0)`` one curve and ``bs(age) * sex`` a curve for each sex.
"""

import ast
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from glmmort._data.labels import parse_label
from glmmort._fit.fitted_model import FittedModel
from glmmort._formula.parsing import tree_of
from glmmort._formula.penalised_effects import SmoothEffect
from glmmort._formula.predictor import FactorSpec, LinearSpec, Predictor, TermSpec
from glmmort._formula.variables import Variable


class Argument(NamedTuple):
    """What a term is a function of: a column, or an expression such as ``year - age``."""

    code: str
    columns: tuple[str, ...]
    is_numeric: bool


@dataclass(eq=False)
class Curve:
    """A function of one or two ``axes`` for each of some ``groups``.

    ``blocks`` are the terms that it stands for, and ``summed`` all that it adds up, each with its
    variables. Those may include others, which are ``held`` at one value.
    """

    axes: list[Argument]
    groups: list[Argument]
    held: list[Argument]
    blocks: list[str]
    summed: dict[str, list[Argument]]


def find_curves(fit: FittedModel, along: Collection[str] = ()) -> list[Curve]:
    """One for each set of variables of which the formula has more than a straight line.

    A smooth or a factor that is alone in its variable makes none, as its own levels show it. In
    the columns ``along`` it does, and so do a straight line and a named model's own effect.
    """
    reads, bent, slopes = _read_terms(fit, along)
    age = fit.setup.spec.roles.get("age", "age")
    curved = [name for name, own in reads.items() if bent & set(own) and name not in slopes]
    curves: dict[frozenset[Argument], Curve] = {}
    for name in curved:
        whole = frozenset(reads[name])
        if whole in curves or any(whole < set(reads[other]) for other in curved):
            continue
        numbers = sorted((x for x in reads[name] if x.is_numeric), key=lambda x: x not in bent)
        running = [x for x in numbers if not _is_indicator(fit, x)] or numbers[:1]
        axes = sorted(running[:2], key=lambda x: x.code != age)
        groups = [x for x in reads[name] if x not in running]
        summed = {x: own for x, own in reads.items() if set(own) & {*axes, *groups}}
        held = [x for other in summed for x in reads[other] if x not in (*axes, *groups)]
        blocks = [x for x in summed if set(reads[x]) <= whole and set(reads[x]) & set(axes)]
        curves[whole] = Curve(axes, groups, list(dict.fromkeys(held)), blocks, summed)
    return list(curves.values())


def curve_columns(fit: FittedModel, blocks: Collection[str]) -> set[str]:
    """The variables of any curve, smooth or factor of numbers among some of the formula's terms."""
    curves = (x for x in find_curves(fit) if len(x.axes) == 1 and set(x.blocks) & set(blocks))
    found = {curve.axes[0].code for curve in curves}
    times = [fit.setup.spec.roles.get(x, x) for x in ("age", "period", "duration")]
    for name in set(_formula_blocks(fit)) & set(blocks):
        term = block_terms(fit.setup.predictor, name)[0]
        for effect in [] if term.numbers else term.effects:
            if isinstance(effect, SmoothEffect):
                found |= {_smoothed(fit, x).code for x in effect.variables[: len(effect.margins)]}
                continue
            for x in effect.variables:
                if all(map(parse_label, x.levels)):
                    found |= set(_columns(fit, x.code)) & set(times)
    return found


def left_out(fit: FittedModel, drawn: Collection[str], axes: list[Argument]) -> list[str]:
    """The other additive terms in the variables that run along a panel of the terms ``drawn``.

    A named model's own effects are meant to be read apart, so none is listed for another.
    """
    predictor, written = fit.setup.predictor, _formula_blocks(fit)
    written += [name for name in predictor.blocks if name.startswith("random(")]
    wanted, found = [set(x.columns) for x in axes], []
    for name in predictor.blocks if set(drawn) & set(written) else written:
        terms = [] if name in drawn else _additive_terms(predictor, name)
        numbers = [x for term in terms for product in term.numbers for x in product]
        variables = [x for term in terms for effect in term.effects for x in effect.variables]
        read = [set(_columns(fit, x.code)) for x in numbers]
        read += [set(variable_argument(fit, x).columns) for x in variables]
        tested = [set(_columns(fit, x.code)) for x in variables if x.kind == "label"]
        if any(x in read or any(x <= y for y in tested) for x in wanted):
            found.append(name)
    if fit.setup.baseline is not None and {fit.setup.spec.roles["age"]} in wanted:
        found.append("the law")
    return found


def level_axes(fit: FittedModel, block: str) -> list[Argument]:
    """What runs along the panel of an effect that is added to the predictor as it stands."""
    terms = _additive_terms(fit.setup.predictor, block)
    if len(terms) != 1 or terms[0].numbers:
        return []
    effect = terms[0].effects[0]
    count = len(effect.margins) if isinstance(effect, SmoothEffect) else 1
    return [variable_argument(fit, x) for x in effect.variables[:count]]


def variable_argument(fit: FittedModel, variable: Variable) -> Argument:
    columns = _columns(fit, variable.code)
    columns += _columns(fit, variable.other) if variable.kind == "cohort" else ()
    return Argument(variable.title, columns, False)


def _read_terms(
    fit: FittedModel, along: Collection[str]
) -> tuple[dict[str, list[Argument]], set[Argument], set[str]]:
    """Each term's variables, those of which there is a curve, and the terms that are slopes.

    A slope, such as ``smooth(age):x``, is a coefficient for each age. It keeps its own panel.
    """
    predictor, age = fit.setup.predictor, fit.setup.spec.roles.get("age", "age")
    written = _formula_blocks(fit)
    own = [x for x in predictor.blocks if {y.code for y in level_axes(fit, x)} & set(along)]
    terms = {x: block_terms(predictor, x) for x in predictor.blocks if x in (*written, *own)}
    # For each term, its variables with the basis function that reads each.
    numbers: dict[str, list[tuple[Argument, object]]] = {name: [] for name in terms}
    levels: dict[str, list[tuple[Argument, object]]] = {name: [] for name in terms}
    labels: dict[str, list[Argument]] = {name: [] for name in terms}
    bent: set[Argument] = set()
    arguments = cache(partial(_arguments, fit))
    for name, term in ((x, y) for x in terms for y in terms[x]):
        for column in (x for product in term.numbers for x in product):
            own_arguments = arguments(column.code)
            numbers[name] += [
                (x, (column.code, column.column)) for x in own_arguments if x.is_numeric
            ]
            labels[name] += [x for x in own_arguments if not x.is_numeric]
        for effect in term.effects:
            count = len(effect.margins) if isinstance(effect, SmoothEffect) else 0
            for variable in effect.variables[:count]:
                levels[name].append((argument := _smoothed(fit, variable), name))
                if argument.code == age != variable.code and not term.numbers:
                    bent.add(argument)  # Its own levels are not ages.
            labels[name] += [variable_argument(fit, x) for x in effect.variables[count:]]
    numeric = {x.code for name in terms for x, _ in numbers[name] + levels[name]} | set(along)
    reads, slopes, bases = {}, set(), dict[Argument, set[object]]()
    for name in terms:
        # A factor such as I(age == 0) is a function of a column that other terms read as a number.
        for label in [x for x in labels[name] if x.columns and set(x.columns) <= numeric]:
            levels[name] += [(Argument(x, (x,), True), label.code) for x in label.columns]
        for argument, basis in numbers[name] + levels[name]:
            bases.setdefault(argument, set()).add(basis)
        reads[name] = _distinct([x for x, _ in levels[name] + numbers[name]] + labels[name])
        others = {x for x, _ in numbers[name]} - {x for x, _ in levels[name]}
        straight = len({basis for _, basis in numbers[name]}) == 1
        if levels[name] and straight and not all(_is_indicator(fit, x) for x in others):
            slopes.add(name)
    return reads, bent | {x for x in bases if len(bases[x]) > 1 or x.code in along}, slopes


def _formula_blocks(fit: FittedModel) -> list[str]:
    """Patsy's terms, and the formula's smooths of anything but the cohort."""
    predictor = fit.setup.predictor
    effects = [x.effects[0] for x in predictor.terms if isinstance(x, FactorSpec)]
    smooths = [x for x in effects if isinstance(x, SmoothEffect) and x.name.startswith("smooth(")]
    names = [x.name for x in smooths if all(y.kind != "cohort" for y in x.variables)]
    return [*predictor.covariates(), *names]


def _additive_terms(predictor: Predictor, block: str) -> list[TermSpec]:
    """A block's terms, unless it is one side of a product, or a selection effect."""
    return [
        term
        for term in block_terms(predictor, block)
        if isinstance(term, FactorSpec | LinearSpec)
        and all(x.kind != "duration" for effect in term.effects for x in effect.variables)
    ]


def _smoothed(fit: FittedModel, variable: Variable) -> Argument:
    """The column that a smooth reads, or its expression in several."""
    columns = _columns(fit, variable.code)
    return Argument(columns[0] if len(columns) == 1 else variable.code, columns, True)


def _distinct_values(fit: FittedModel, name: str) -> pd.Index:
    """Those of a column; none if it is not one, or they went with the data."""
    setup = fit.setup
    table = setup.grid.profiles if setup.stored_frame is None else setup.frame.table
    return pd.Index(table.columns[name].dropna().unique() if name in table.columns else [])


def _is_indicator(fit: FittedModel, argument: Argument) -> bool:
    """Whether a numeric column has only two values, so that it makes groups."""
    return 0 < len(_distinct_values(fit, argument.code)) <= 2


def _holds_numbers(fit: FittedModel, name: str) -> bool:
    values = _distinct_values(fit, name)
    return values.dtype.kind in "iuf" or all(map(parse_label, values))


def block_terms(predictor: Predictor, block: str) -> list[TermSpec]:
    """The terms of one block. Numeric columns share one term, which is cut down to the block's."""
    wanted = predictor.blocks[block]
    terms: list[TermSpec] = []
    for term in predictor.terms:
        if isinstance(term, LinearSpec):
            if len(own := np.flatnonzero(np.isin(term.positions, wanted))):
                numbers = [term.numbers[at] for at in own]
                terms.append(replace(term, numbers=numbers, positions=term.positions[own]))
        elif term.effects and np.isin(term.effects[0].positions, wanted).any():
            terms.append(term)
    return terms


def _arguments(fit: FittedModel, code: str) -> list[Argument]:
    """The columns that a numeric factor reads, or the expression in ``bs(year - age, df=5)``."""
    columns = _columns(fit, code)
    if len(columns) > 1 and isinstance(call := tree_of(code), ast.Call) and call.args:
        first, rest = call.args[0], [*call.args[1:], *(x.value for x in call.keywords)]
        is_spline = ast.unparse(call.func) in ("bs", "cr", "cc")
        if is_spline and not any(_columns(fit, ast.unparse(x)) for x in rest):
            return [Argument(ast.unparse(first), columns, True)]
    return [Argument(name, (name,), _holds_numbers(fit, name)) for name in columns]


def _columns(fit: FittedModel, code: str) -> tuple[str, ...]:
    return tuple(fit.setup.environment.columns_in([code], fit.setup.inputs))


def _distinct(arguments: list[Argument]) -> list[Argument]:
    """One term's variables, numbers first, of which no two read the same column."""
    numbers = list(dict.fromkeys(x for x in arguments if x.is_numeric))
    names = [name for x in numbers for name in x.columns]
    grouping = {name for x in arguments if not x.is_numeric for name in x.columns}
    if len(set(names)) < len(names) or grouping & set(names):
        numbers = [Argument(name, (name,), True) for name in dict.fromkeys(names)]
    labels = [x for x in arguments if not (x.is_numeric or set(x.columns) <= set(names))]
    return numbers + list(dict.fromkeys(labels))
