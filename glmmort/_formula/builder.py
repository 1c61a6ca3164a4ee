"""Declare terms on the rows of a fit."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from glmmort._data.labels import tidy
from glmmort._data.table import combine
from glmmort._engine.factors import FactorCodes
from glmmort._engine.penalties import Penalty
from glmmort._engine.terms import Factor
from glmmort._formula import gaps
from glmmort._formula.conventions import Conventions
from glmmort._formula.evaluator import FactorEvaluator
from glmmort._formula.interaction import NO_INTERACTION, Interaction
from glmmort._formula.penalised_products import identify_product
from glmmort._formula.predictor import (
    BilinearSpec,
    Effect,
    FactorSpec,
    LinearSpec,
    Predictor,
    TermSpec,
)
from glmmort._formula.variables import NumericColumn, Variable, plain
from glmmort._utils.arrays import Floats, Ints, Mask
from glmmort._utils.messages import Finding

# The information of this many parameters takes 800 MB as a dense matrix. A larger model is most
# often a mistake, such as an identifier used as a factor.
MOST_PARAMETERS = 10_000
# Up to this many combinations of levels, a count for each (80 MB) is quicker than sorting the rows.
_MOST_COUNTED_COMBINATIONS = 10**7
# Those in an open group that starts at this age or later have so few years left that its lower
# bound stands for their age well enough.
_NARROW_OPEN_AGE = 95


def check_size(count: float, culprit: str) -> None:
    """Refuse a model with too many parameters, before anything of that size is made."""
    if count > MOST_PARAMETERS:
        raise ValueError(
            f"With {culprit} the model has {count:,.0f} parameters, and the limit is "
            f"{MOST_PARAMETERS:,}. An identifier or a continuous column cannot be a factor: leave "
            "it out, make it numeric, or group it (glmmort.aggregate, glmmort.tabulate)."
        )


class Smoother(Protocol):
    """Gives an effect its parameters, and the penalties on them."""

    def effect(
        self,
        builder: "PredictorBuilder",
        name: str,
        variables: Sequence[Variable],
        cross: Interaction,
        in_product: bool = False,
    ) -> tuple[Effect, list[Penalty]]: ...


class PredictorBuilder:
    """Collects terms into a `Predictor`.

    A model declares its terms with `intercept`, `factor` and `bilinear`, on the classifications
    that `variable` gives. The methods after those are for code that makes a new kind of effect.

    Attributes
    ----------
    evaluator, deaths
        The rows of the fit, and their deaths, which say which levels are informative.
    age, period, duration
        The names of these columns, or None.
    notes, warnings
        What the summary is to say of the terms, and what ``fit`` is to warn of.
    """

    def __init__(
        self,
        evaluator: FactorEvaluator,
        deaths: Floats,
        roles: dict[str, str],
        open_age: float | None = None,
        has_reference: bool = False,
    ) -> None:
        self.evaluator = evaluator
        self.deaths = deaths
        self.age = roles.get("age")
        self.period = roles.get("period")
        self.duration = roles.get("duration", "duration")
        self.has_reference = has_reference
        self.predictor = Predictor()
        self.conventions = Conventions()
        self.notes: list[str] = []
        self.warnings: list[Finding] = []
        self._open_age = open_age
        self._variables: dict[tuple[str, str, str], Variable] = {}
        self._whole: dict[Variable, Variable] = {}
        self._linear: LinearSpec | None = None

    def variable(self, kind: str, code: str, other: str = "") -> Variable:
        """A classification, with the levels found in these rows. Terms share it."""
        key = (kind, code, other)
        if key not in self._variables:
            variable = self.bind(Variable(kind, code, other))
            if kind == "cohort":
                variable.role = "cohort"
            elif kind == "axis" and code == self.period:
                variable.role = "period"
            if variable.role:
                variable.times = np.array(variable.levels, dtype=float)
            self._variables[key] = variable
        return self._variables[key]

    def intercept(self) -> None:
        """Add a constant."""
        position = self.add_parameters("Intercept", ["Intercept"])
        effect = Effect("Intercept", [], np.zeros(1, dtype=np.intp), position)
        self.add(FactorSpec([effect]))

    def factor(
        self,
        name: str,
        variable: Variable,
        cross: Interaction = NO_INTERACTION,
        smoother: Smoother | None = None,
    ) -> Effect:
        """Add one parameter for each level, or the effect that a ``smoother`` makes."""
        effect, penalties = self._effect(name, variable, cross, smoother, in_product=False)
        self.add(FactorSpec([effect], saturated=smoother is None, penalties=penalties), cross)
        if variable.role:
            self._add_conventions(effect, in_product=False)
        return effect

    def bilinear(
        self,
        names: Sequence[tuple[str, str]],
        first: Variable,
        second: Variable,
        cross: Interaction = NO_INTERACTION,
        smoothers: tuple[Smoother | None, Smoother | None] = (None, None),
    ) -> list[Effect]:
        """Add a loading on ``first`` times an index on ``second``, for each pair of names."""
        rank = len(names)
        if len(first.levels) < rank or len(second.levels) < rank + 1:
            raise ValueError(
                f"A product of {rank} factor(s) needs at least {rank} value(s) of "
                f"{first.title} and {rank + 1} of {second.title}, but the data has "
                f"{len(first.levels)} and {len(second.levels)}."
            )
        term = BilinearSpec()
        for pair in names:
            for name, variable, smoother in zip(pair, (first, second), smoothers, strict=True):
                effect, penalties = self._effect(name, variable, cross, smoother, in_product=True)
                term.effects.append(effect)
                term.penalties += penalties
        if cross.groups:
            term.groups = [term.loadings[0].group_numbers, term.indices[0].group_numbers]
        self.add(term, cross)
        for effect in term.effects:
            self._add_conventions(effect, in_product=True)
        return term.effects

    def finish(self) -> Predictor:
        """The predictor, with the constraints that depend on all of its terms."""
        for term in self.predictor.terms:
            if isinstance(term, BilinearSpec):
                identify_product(self.predictor, term, self.evaluator.table.columns)
        self.predictor.constraints.conventions += self.conventions.in_order()
        return self.predictor

    def bind(self, variable: Variable) -> Variable:
        """Give a variable the levels found in these rows."""
        levels = variable.read(self.evaluator).levels
        check_size(len(levels), variable.title)
        variable.levels = [plain(level) for level in levels]
        return variable

    def with_absent_levels(self, variable: Variable) -> Variable:
        """An axis or a cohort with a level for each gap in the data, which a penalty can fill."""
        if variable not in self._whole:
            absent = self._absent_levels(variable)
            whole = variable
            if len(absent):
                levels = sorted(variable.levels + tidy(absent).tolist())
                times = np.array(levels, dtype=float) if variable.role else None
                whole = replace(variable, levels=levels, times=times)
            self._whole[variable] = whole
        return self._whole[variable]

    def is_time_scale(self, variable: Variable) -> bool:
        """Whether a variable is the age, the period, the duration or a cohort, as numbers."""
        scales = (self.age, self.period, self.duration)
        is_axis = variable.kind == "axis" and variable.code in scales
        return is_axis or variable.kind == "cohort"

    def combinations(self, name: str, variables: Sequence[Variable]) -> Effect:
        """An effect on the combinations that occur, as yet without parameters."""
        shape = [len(variable.levels) for variable in variables]
        if len(variables) == 1:
            cells = np.arange(shape[0])
        else:
            places = [variable.locate(self.evaluator) for variable in variables]
            row_cells = np.ravel_multi_index(places, shape)
            if math.prod(shape) < _MOST_COUNTED_COMBINATIONS:
                cells = np.flatnonzero(np.bincount(row_cells))
            else:
                cells = np.unique(row_cells)
        check_size(len(cells), name)
        return Effect(name, list(variables), cells, positions=np.zeros(0, dtype=np.intp))

    def parameterise(self, effect: Effect, cross: Interaction, free: Mask | None = None) -> Effect:
        """Give a parameter to each level of an effect, or to those that are ``free``.

        The effect's last variables are the groups of ``cross``.
        """
        names = _level_names(effect, cross)
        if cross.against:
            after_baseline = ~cross.is_baseline(effect.places[-len(cross.groups) :])
            free = after_baseline if free is None else free & after_baseline
        if free is not None:
            effect.free = np.flatnonzero(free)
            names = [names[level] for level in effect.free]
        effect.name = cross.name(effect.name)
        effect.positions = self.add_parameters(effect.name, names)
        return effect

    def add_parameters(self, block: str, names: list[str]) -> Ints:
        """Add parameters to a block, which may be new, and return their positions."""
        start = len(self.predictor.names)
        check_size(start + len(names), block)
        self.predictor.names.extend(names)
        positions = np.arange(start, start + len(names))
        earlier = self.predictor.blocks.get(block, np.zeros(0, dtype=np.intp))
        self.predictor.blocks[block] = np.append(earlier, positions)
        return positions

    def add(self, term: TermSpec, cross: Interaction = NO_INTERACTION) -> None:
        """Add a term whose effects have their parameters, times any numbers of ``cross``."""
        if cross.numbers:
            term.numbers = [list(cross.numbers)]
        self.predictor.terms.append(term)

    def column(self, position: int, product: list[NumericColumn]) -> None:
        """Add a numeric column, whose coefficient is the parameter at ``position``."""
        if self._linear is None:
            self._linear = LinearSpec()
            self.add(self._linear)
        self._linear.numbers.append(product)
        self._linear.positions = np.append(self._linear.positions, position)

    def has_levels(self, variables: Sequence[Variable]) -> bool:
        """Whether the terms so far give a free level to each combination, or with none to all."""
        codes = combine([x.locate(self.evaluator) for x in variables], len(self.deaths))
        combinations = FactorCodes(codes, int(codes.max()) + 1)
        design = self.predictor.apply(self.evaluator).design
        has_constant = len(design.constant) > 0
        for term in design.terms:
            if not (isinstance(term, Factor) and term.saturated and term.multiplier is None):
                continue
            has_baseline = len(term.levels.positions) != term.levels.index.size
            moves_every_level = has_constant or not has_baseline
            if moves_every_level and term.levels.index.within(combinations) is not None:
                return True
        return has_constant and not variables

    def wide_open_age(self) -> float | None:
        """Where the last age group starts, if it is open and its lives are years older."""
        assert self.age is not None
        lower, upper = self.evaluator.bounds(self.age)
        last = float(lower.max())
        is_open = last == self._open_age or np.isinf(upper).any()
        return last if is_open and last < _NARROW_OPEN_AGE else None

    def _absent_levels(self, variable: Variable) -> Floats:
        levels = np.array(variable.levels, dtype=float)
        if gaps.is_evenly_spaced(levels):
            return np.zeros(0)
        if variable.kind == "cohort":
            ages, years = (
                np.array(self.with_absent_levels(self.variable("axis", code)).levels, dtype=float)
                for code in (variable.other, variable.code)
            )
            return gaps.absent_cohorts(levels, ages, years)
        lower, upper = self.evaluator.bounds(variable.code)
        if variable.code == self.age:
            return gaps.absent_ages(lower, upper)
        if variable.code == self.duration:
            return gaps.absent_durations(lower, upper)
        return gaps.absent_times(lower, upper)

    def _effect(
        self,
        name: str,
        variable: Variable,
        cross: Interaction,
        smoother: Smoother | None,
        in_product: bool,
    ) -> tuple[Effect, list[Penalty]]:
        if smoother is not None:
            return smoother.effect(self, name, [variable], cross, in_product)
        effect = self.combinations(name, [variable, *cross.groups])
        return self.parameterise(effect, cross), []

    def _add_conventions(self, effect: Effect, in_product: bool) -> None:
        if effect.smoothed:
            return  # A spline has had those of its polynomials from its smoother.
        self.conventions.add_free(effect, in_product)
        if effect.variables[0].role == "cohort":
            groups = effect.group_numbers
            for group in np.unique(groups):
                self.predictor.constraints.smoothest.append(effect.positions[groups == group])


def _level_names(effect: Effect, cross: Interaction) -> list[str]:
    """A parameter's name for each level of an effect, such as "select[65,1]:sex[male]"."""
    if cross.inline or not cross.groups:
        return [f"{effect.name}[{label}]{cross.label}" for label in effect.labels()]
    own_variables = effect.variables[: -len(cross.groups)]
    names = []
    for cell in zip(*effect.places, strict=True):
        levels = ",".join(x.name(place) for x, place in zip(own_variables, cell, strict=False))
        names.append(f"{effect.name}[{levels}]{cross.suffix(cell[len(own_variables) :])}")
    return names
