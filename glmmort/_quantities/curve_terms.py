"""Which of a model's terms add up to a curve, and which terms a panel leaves out.

A curve is the sum of the formula's terms that read its variables, so that ``age + I(age**2)`` is
one parabola, ``smooth(age) + I(age == 0)`` one curve and ``bs(age) * sex`` a curve for each sex.
"""

import ast
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable
from dataclasses import dataclass, field
from functools import cache, partial
from typing import NamedTuple

import pandas as pd

from glmmort._data.labels import parse_label
from glmmort._fit.fitted_model import FittedModel
from glmmort._formula.parsing import tree_of
from glmmort._formula.predictor import Predictor, TermKind, TermSpec
from glmmort._formula.variables import Variable

# patsy's splines of one variable, which is their first argument.
_PATSY_SPLINES = ("bs", "cr", "cc")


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


class _Reading(NamedTuple):
    """A variable, and a key for the basis function through which a term reads it."""

    argument: Argument
    basis: Hashable


@dataclass(eq=False)
class _BlockInputs:
    """What the terms of one block read.

    Attributes
    ----------
    numbers
        The variables of its numeric columns.
    levels
        The numeric variables along which it has a spline, or a factor such as ``I(age == 0)``.
    labels
        Its categorical variables.
    smooths_transformed_age
        Whether it is such as ``smooth(np.log(age))``, whose own levels are not ages.
    """

    numbers: list[_Reading] = field(default_factory=list)
    levels: list[_Reading] = field(default_factory=list)
    labels: list[Argument] = field(default_factory=list)
    smooths_transformed_age: bool = False

    @property
    def readings(self) -> list[_Reading]:
        return self.levels + self.numbers

    @property
    def arguments(self) -> list[Argument]:
        """Its variables, numbers first, of which no two read the same column."""
        return _distinct([reading.argument for reading in self.readings] + self.labels)


def find_curves(fit: FittedModel, along: Collection[str] = ()) -> list[Curve]:
    """One for each set of variables of which the formula has more than a straight line.

    A smooth or a factor that is alone in its variable makes none, as its own levels show it. In
    the columns ``along`` it does, and so do a straight line and a named model's own effect.
    """
    inputs = _read_terms(fit, along)
    curved = _curved_arguments(fit, inputs.values(), along)
    reads = {block: own.arguments for block, own in inputs.items()}
    candidates = [
        block
        for block, own in inputs.items()
        if curved.intersection(reads[block]) and not _is_slope(fit, own)
    ]
    curves: dict[frozenset[Argument], Curve] = {}
    for block in candidates:
        arguments = frozenset(reads[block])
        is_part_of_another = any(arguments < set(reads[other]) for other in candidates)
        if arguments not in curves and not is_part_of_another:
            curves[arguments] = _curve(fit, reads[block], reads, curved)
    return list(curves.values())


def curve_columns(fit: FittedModel, blocks: Collection[str]) -> set[str]:
    """The variables of any curve, smooth or factor of numbers among some of the formula's terms."""
    found = {
        curve.axes[0].code
        for curve in find_curves(fit)
        if len(curve.axes) == 1 and set(curve.blocks) & set(blocks)
    }
    times = {fit.setup.spec.roles.get(role, role) for role in ("age", "period", "duration")}
    for block in set(_formula_blocks(fit)) & set(blocks):
        term = fit.setup.predictor.block_terms(block)[0]
        if term.numbers:
            continue
        if term.kind is TermKind.SMOOTH:
            found |= {_smoothed(fit, variable).code for variable in term.effects[0].smoothed}
            continue
        for variable in term.variables:
            if all(map(parse_label, variable.levels)):
                found |= times.intersection(_columns(fit, variable.code))
    return found


def left_out(fit: FittedModel, drawn: Collection[str], axes: list[Argument]) -> list[str]:
    """The other additive terms in the variables that run along a panel of the terms ``drawn``.

    A named model's own effects are meant to be read apart, so none is listed for another.
    """
    predictor = fit.setup.predictor
    written = _formula_blocks(fit)
    written += [term.label for term in predictor.formula_terms(TermKind.RANDOM)]
    candidates = list(predictor.blocks) if set(drawn) & set(written) else written
    axis_columns = [set(axis.columns) for axis in axes]
    found = [
        block
        for block in candidates
        if block not in drawn and _varies_along(fit, block, axis_columns)
    ]
    if fit.setup.baseline is not None and {fit.setup.spec.roles["age"]} in axis_columns:
        found.append("the law")
    return found


def level_axes(fit: FittedModel, block: str) -> list[Argument]:
    """What runs along the panel of an effect that is added to the predictor as it stands."""
    terms = _additive_terms(fit.setup.predictor, block)
    if len(terms) != 1 or terms[0].numbers:
        return []
    effect = terms[0].effects[0]
    variables = effect.smoothed or effect.variables[:1]
    return [variable_argument(fit, variable) for variable in variables]


def variable_argument(fit: FittedModel, variable: Variable) -> Argument:
    """A classification, as what a term is a function of."""
    columns = _columns(fit, variable.code)
    if variable.kind == "cohort":
        columns += _columns(fit, variable.other)
    return Argument(variable.title, columns, is_numeric=False)


def _read_terms(fit: FittedModel, along: Collection[str]) -> dict[str, _BlockInputs]:
    """What each block reads that can be part of a curve.

    Those blocks are the formula's, and any other effect that runs along a column in ``along``.
    """
    written = _formula_blocks(fit)
    arguments_of = cache(partial(_arguments, fit))  # All the columns of a spline have one code.
    inputs = {
        block: _block_inputs(fit, block, arguments_of)
        for block in fit.setup.predictor.blocks
        if block in written or any(axis.code in along for axis in level_axes(fit, block))
    }

    # A factor such as I(age == 0) is a function of a column that other terms read as a number.
    numeric = {reading.argument.code for own in inputs.values() for reading in own.readings}
    numeric.update(along)
    for own in inputs.values():
        for label in own.labels:
            if numeric.issuperset(label.columns):
                own.levels += [_Reading(_number(name), label.code) for name in label.columns]
    return inputs


def _block_inputs(
    fit: FittedModel, block: str, arguments_of: Callable[[str], list[Argument]]
) -> _BlockInputs:
    inputs = _BlockInputs()
    for term in fit.setup.predictor.block_terms(block):
        for number in term.numeric_columns:
            for argument in arguments_of(number.code):
                if argument.is_numeric:
                    inputs.numbers.append(_Reading(argument, (number.code, number.column)))
                else:
                    inputs.labels.append(argument)
        for effect in term.effects:
            for variable in effect.smoothed:
                argument = _smoothed(fit, variable)
                inputs.levels.append(_Reading(argument, block))
                is_transformed = variable.code != argument.code
                if argument.code == _age(fit) and is_transformed and not term.numbers:
                    inputs.smooths_transformed_age = True
            groups = effect.variables[len(effect.smoothed) :]
            inputs.labels += [variable_argument(fit, variable) for variable in groups]
    return inputs


def _curved_arguments(
    fit: FittedModel, inputs: Iterable[_BlockInputs], along: Collection[str]
) -> set[Argument]:
    """The variables that need a curve: chiefly, those that several basis functions read."""
    bases: defaultdict[Argument, set[Hashable]] = defaultdict(set)
    curved = set()
    for own in inputs:
        for argument, basis in own.readings:
            bases[argument].add(basis)
        if own.smooths_transformed_age:
            curved.add(_number(_age(fit)))
    return curved | {x for x in bases if len(bases[x]) > 1 or x.code in along}


def _is_slope(fit: FittedModel, inputs: _BlockInputs) -> bool:
    """Whether a block such as ``smooth(age):x`` is a coefficient for each level.

    A slope keeps its own panel. If x has only two values, the block is a curve for a group.
    """
    is_straight = len({number.basis for number in inputs.numbers}) == 1
    if not (inputs.levels and is_straight):
        return False
    multipliers = {x.argument for x in inputs.numbers} - {x.argument for x in inputs.levels}
    return not all(_is_indicator(fit, argument) for argument in multipliers)


def _curve(
    fit: FittedModel,
    arguments: list[Argument],
    reads: dict[str, list[Argument]],
    curved: set[Argument],
) -> Curve:
    """The curve in one block's ``arguments``. ``reads`` has those of every block."""
    numbers = sorted((x for x in arguments if x.is_numeric), key=lambda x: x not in curved)
    running = [x for x in numbers if not _is_indicator(fit, x)] or numbers[:1]
    axes = sorted(running[:2], key=lambda x: x.code != _age(fit))
    groups = [x for x in arguments if x not in running]
    shown = {*axes, *groups}
    summed = {block: own for block, own in reads.items() if shown.intersection(own)}
    held = [x for own in summed.values() for x in own if x not in shown]
    blocks = [
        block
        for block, own in summed.items()
        if set(own) <= set(arguments) and set(own) & set(axes)
    ]
    return Curve(axes, groups, list(dict.fromkeys(held)), blocks, summed)


def _formula_blocks(fit: FittedModel) -> list[str]:
    """Patsy's terms, and the formula's smooths of anything but the cohort."""
    predictor = fit.setup.predictor
    smooths = [
        term.label
        for term in predictor.formula_terms(TermKind.SMOOTH)
        if all(variable.kind != "cohort" for variable in term.variables)
    ]
    return [*predictor.covariates(), *smooths]


def _additive_terms(predictor: Predictor, block: str) -> list[TermSpec]:
    """A block's terms, unless it is one side of a product, or a selection effect."""
    others = (TermKind.PRODUCT, TermKind.SELECTION)
    return [term for term in predictor.block_terms(block) if term.kind not in others]


def _varies_along(fit: FittedModel, block: str, axis_columns: list[set[str]]) -> bool:
    """Whether a block reads just the columns of some axis, or has a factor that tests them."""
    read, tested = [], []
    for term in _additive_terms(fit.setup.predictor, block):
        read += [set(_columns(fit, number.code)) for number in term.numeric_columns]
        read += [set(variable_argument(fit, x).columns) for x in term.variables]
        tested += [set(_columns(fit, x.code)) for x in term.variables if x.kind == "label"]
    return any(axis in read or any(axis <= x for x in tested) for axis in axis_columns)


def _age(fit: FittedModel) -> str:
    return fit.setup.spec.roles.get("age", "age")


def _number(column: str) -> Argument:
    return Argument(column, (column,), is_numeric=True)


def _smoothed(fit: FittedModel, variable: Variable) -> Argument:
    """The column that a smooth reads, or its expression in several."""
    columns = _columns(fit, variable.code)
    if len(columns) == 1:
        return _number(columns[0])
    return Argument(variable.code, columns, is_numeric=True)


def _distinct_values(fit: FittedModel, name: str) -> pd.Index:
    """Those of a column; none if it is not one, or they went with the data."""
    setup = fit.setup
    table = setup.grid.profiles if setup.stored_frame is None else setup.frame.table
    return pd.Index(table.columns[name].dropna().unique() if name in table.columns else [])


def _is_indicator(fit: FittedModel, argument: Argument) -> bool:
    """Whether a numeric column has only two values, so that it makes groups."""
    return len(_distinct_values(fit, argument.code)) in (1, 2)


def _holds_numbers(fit: FittedModel, name: str) -> bool:
    values = _distinct_values(fit, name)
    return values.dtype.kind in "iuf" or all(map(parse_label, values))


def _arguments(fit: FittedModel, code: str) -> list[Argument]:
    """The columns that a numeric factor reads, or the expression in ``bs(year - age, df=5)``."""
    columns = _columns(fit, code)
    call = tree_of(code) if len(columns) > 1 else None
    if isinstance(call, ast.Call) and call.args and ast.unparse(call.func) in _PATSY_SPLINES:
        options = [*call.args[1:], *(keyword.value for keyword in call.keywords)]
        if not any(_columns(fit, ast.unparse(option)) for option in options):
            return [Argument(ast.unparse(call.args[0]), columns, is_numeric=True)]
    return [Argument(name, (name,), _holds_numbers(fit, name)) for name in columns]


def _columns(fit: FittedModel, code: str) -> tuple[str, ...]:
    return tuple(fit.setup.columns_in([code]))


def _distinct(arguments: list[Argument]) -> list[Argument]:
    """The numbers and then the labels, with expressions that share a column taken apart."""
    numbers = list(dict.fromkeys(x for x in arguments if x.is_numeric))
    labels = list(dict.fromkeys(x for x in arguments if not x.is_numeric))
    numeric_columns = [name for number in numbers for name in number.columns]
    label_columns = {name for label in labels for name in label.columns}
    is_repeated = len(set(numeric_columns)) < len(numeric_columns)
    if is_repeated or label_columns.intersection(numeric_columns):
        numbers = [_number(name) for name in dict.fromkeys(numeric_columns)]
    return numbers + [x for x in labels if not set(x.columns) <= set(numeric_columns)]
