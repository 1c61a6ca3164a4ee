"""Declare terms on the rows of a fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from glmmort._data.table import combine
from glmmort._engine.constraints import Constraint, no_trend
from glmmort._engine.factors import FactorCodes
from glmmort._engine.penalties import Penalty
from glmmort._engine.terms import Factor
from glmmort._formula.evaluator import FactorEvaluator
from glmmort._formula.penalised_effects import SmoothEffect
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

MOST_PARAMETERS = 10_000


def check_size(count: float, culprit: str) -> None:
    if count > MOST_PARAMETERS:
        raise ValueError(
            f"With {culprit} the model has {count:,.0f} parameters, and the limit is "
            f"{MOST_PARAMETERS:,}. An identifier or a continuous column cannot be a factor: leave "
            "it out, make it numeric, or group it (glmmort.aggregate, glmmort.tabulate)."
        )


@dataclass(frozen=True)
class Interaction:
    """What a term is crossed with: it has a copy for each group, multiplied by numeric columns.

    ``against`` codes the groups against their first level, for a term that is also a main effect.
    ``inline`` names parameters ``alpha[65,east]`` in place of ``alpha[65]:region[east]``.
    """

    groups: tuple[Variable, ...] = ()
    numbers: tuple[NumericColumn, ...] = ()
    label: str = ""
    against: bool = False
    inline: bool = False

    def name(self, stem: str) -> str:
        """The name of an effect, such as "kappa:sex"."""
        groups = "" if self.inline else "".join(f":{group.code}" for group in self.groups)
        return stem + groups + self.label

    def suffix(self, places: Sequence[int]) -> str:
        """What follows the names of one group's parameters, such as ":sex[male]"."""
        mark, pairs = "T." if self.against else "", zip(self.groups, places, strict=True)
        return "".join(f":{x.code}[{mark}{x.name(at)}]" for x, at in pairs) + self.label

    def times(self, number: NumericColumn) -> "Interaction":
        return Interaction(
            self.groups, (*self.numbers, number), self.label, self.against, self.inline
        )


NO_INTERACTION = Interaction()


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
    """Collects terms into a `Predictor`. ``deaths`` says which levels are informative."""

    def __init__(
        self,
        evaluator: FactorEvaluator,
        deaths: Floats,
        roles: dict[str, str],
        open_age: float | None = None,
        has_reference: bool = False,
    ) -> None:
        self.evaluator, self.deaths, self.has_reference = evaluator, deaths, has_reference
        self.age, self.period, self._open_age = roles.get("age"), roles.get("period"), open_age
        self.predictor = Predictor()
        self.notes: list[str] = []
        self.warnings: list[Finding] = []
        self._variables: dict[tuple[str, str, str], Variable] = {}
        self._conventions: list[tuple[tuple[int, int], Constraint]] = []
        self._linear: LinearSpec | None = None

    def variable(self, kind: str, code: str, other: str = "") -> Variable:
        """A classification, with the levels found in these rows."""
        if (kind, code, other) not in self._variables:
            variable = self._variables[kind, code, other] = self.bind(Variable(kind, code, other))
            if kind == "cohort" or (kind == "axis" and code == self.period):
                variable.role = "cohort" if kind == "cohort" else "period"
                variable.times = np.array(variable.levels, dtype=float)
        return self._variables[kind, code, other]

    def bind(self, variable: Variable) -> Variable:
        levels = variable.read(self.evaluator).levels
        check_size(len(levels), variable.title)
        variable.levels = [plain(level) for level in levels]
        return variable

    def add_parameters(self, block: str, names: list[str]) -> Ints:
        """Positions for new parameters."""
        start = len(self.predictor.names)
        check_size(start + len(names), block)
        self.predictor.names.extend(names)
        positions = np.arange(start, start + len(names))
        self.predictor.blocks[block] = np.append(
            self.predictor.blocks.get(block, positions[:0]), positions
        )
        return positions

    def column(self, position: int, product: list[NumericColumn]) -> None:
        """A numeric column with one coefficient."""
        if self._linear is None:
            self._linear = LinearSpec()
            self.predictor.terms.append(self._linear)
        self._linear.numbers.append(product)
        self._linear.positions = np.append(self._linear.positions, position)

    def intercept(self) -> None:
        position = self.add_parameters("Intercept", ["Intercept"])
        effect = Effect("Intercept", [], np.zeros(1, dtype=np.intp), position)
        self.predictor.terms.append(FactorSpec([effect]))

    def combinations(self, name: str, variables: Sequence[Variable]) -> Effect:
        """An effect on the combinations that occur, as yet without parameters."""
        shape = [len(variable.levels) for variable in variables]
        cells = np.arange(shape[0])
        if len(variables) > 1:
            flat = np.ravel_multi_index([x.locate(self.evaluator) for x in variables], shape)
            small = np.prod(shape, dtype=float) < 1e7
            cells = np.flatnonzero(np.bincount(flat)) if small else np.unique(flat)
        check_size(len(cells), name)
        return Effect(name, list(variables), cells, cells[:0])

    def parameterise(self, effect: Effect, cross: Interaction, free: Mask | None = None) -> Effect:
        """Give parameters to an effect, whose last variables are the interaction's groups."""
        own = len(effect.variables) - len(cross.groups)
        places, stem = effect.places, effect.name
        if cross.against:
            later = np.logical_and.reduce([place > 0 for place in places[own:]])
            free = later if free is None else free & later
        if cross.inline or not cross.groups:
            names = [f"{stem}[{label}]{cross.label}" for label in effect.labels()]
        else:
            names = []
            for cell in zip(*places, strict=True):
                labels = [x.name(i) for x, i in zip(effect.variables, cell, strict=True)]
                names.append(f"{stem}[{','.join(labels[:own])}]{cross.suffix(cell[own:])}")
        effect.name = cross.name(stem)
        if free is not None:
            effect.free = np.flatnonzero(free)
            names = [names[i] for i in effect.free]
        effect.positions = self.add_parameters(effect.name, names)
        return effect

    def factor(
        self,
        name: str,
        variable: Variable,
        cross: Interaction = NO_INTERACTION,
        smoother: Smoother | None = None,
    ) -> Effect:
        """One parameter for each level, or the effect that a ``smoother`` makes."""
        effect, penalties = self._effect(name, variable, cross, smoother, False)
        self.add(FactorSpec([effect], saturated=smoother is None, penalties=penalties), cross)
        if variable.role:
            self._add_conventions(effect, cross, 2 if variable.role == "cohort" else 1)
        return effect

    def bilinear(
        self,
        names: Sequence[tuple[str, str]],
        first: Variable,
        second: Variable,
        cross: Interaction = NO_INTERACTION,
        smoothers: tuple[Smoother | None, Smoother | None] = (None, None),
    ) -> list[Effect]:
        """A loading on ``first`` times an index on ``second``, for each pair of names."""
        if len(names) >= len(second.levels) or len(names) > len(first.levels):
            raise ValueError(
                f"A product of {len(names)} factor(s) needs at least {len(names)} value(s) of "
                f"{first.title} and {len(names) + 1} of {second.title}, but the data has "
                f"{len(first.levels)} and {len(second.levels)}."
            )
        made = [
            self._effect(name, variable, cross, smoother, True)
            for pair in names
            for name, variable, smoother in zip(pair, (first, second), smoothers, strict=True)
        ]
        effects = [effect for effect, _ in made]
        term = BilinearSpec(effects, penalties=[x for _, penalties in made for x in penalties])
        if cross.groups:
            term.groups = [effect.group_numbers for effect in effects[:2]]
        self.add(term, cross)
        for effect in effects:
            self._add_conventions(effect, cross, 1)
        return effects

    def add(self, term: TermSpec, cross: Interaction) -> None:
        term.numbers = [list(cross.numbers)] if cross.numbers else []
        self.predictor.terms.append(term)

    def has_levels(self, variables: Sequence[Variable]) -> bool:
        """Whether the terms so far give a free level to each combination, or with none to all."""
        count = len(self.deaths)
        codes = combine([x.locate(self.evaluator) for x in variables], count)
        wanted = FactorCodes(codes, int(codes.max()) + 1)
        design = self.predictor.apply(self.evaluator).design
        for term in design.terms:
            if isinstance(term, Factor) and term.multiplier is None and term.saturated:
                whole = len(term.levels.positions) == term.levels.index.size or len(design.constant)
                if whole and term.levels.index.within(wanted) is not None:
                    return True
        return not variables and bool(len(design.constant))

    def wide_open_age(self) -> float | None:
        """Where the last age group starts, if it is open and its lives are years older."""
        assert self.age is not None
        lower, upper = self.evaluator.bounds(self.age)
        is_open = (last := float(lower.max())) == self._open_age or np.isinf(upper).any()
        return last if is_open and last < 95 else None

    def add_polynomial_conventions(self, effect: Effect, positions: Ints, first: int) -> None:
        """Set to zero those unpenalised parameters of a spline that other terms make redundant.

        They are its constant, its slope and so on, from the power ``first``.
        """
        cohort = effect.variables[0].role == "cohort" and len(positions) + first <= 3
        for power, position in enumerate(positions, first):
            shape = "level" if power == 0 else "trend"
            text = f"{effect.name} has no {shape} that other terms can take"
            # Those of a cohort effect come with the other cohorts', and trends of the rest last.
            rank = (0, power) if cohort else (1, 0) if power == 0 else (2, -position)
            self._conventions.append((rank, Constraint(np.array([position]), np.ones(1), text)))

    def finish(self) -> Predictor:
        for term in self.predictor.terms:
            if isinstance(term, BilinearSpec):
                identify_product(self.predictor, term, self.evaluator.table.columns)
        ordered = sorted(self._conventions, key=lambda entry: entry[0])
        self.predictor.constraints.conventions += [rule for _, rule in ordered]
        return self.predictor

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
        return self.parameterise(self.combinations(name, [variable, *cross.groups]), cross), []

    def _add_conventions(self, effect: Effect, cross: Interaction, degree: int) -> None:
        """Add the identifying constraints that centre and detrend an effect, cohorts first."""
        if isinstance(effect, SmoothEffect):
            return
        variable, places = effect.variables[0], effect.places[0]
        numeric = variable.kind != "label"
        values = np.array(variable.levels if numeric else range(len(variable.levels)), dtype=float)
        values = values[places if effect.free is None else places[effect.free]]
        groups = effect.group_numbers
        for group in np.unique(groups) if cross.groups else [0]:
            rows = groups == group
            if variable.role == "cohort":
                self.predictor.constraints.smoothest.append(effect.positions[rows])
            for power in range(degree + 1 if numeric else 1):
                rule = no_trend(effect.name, effect.positions[rows], values[rows], power)
                self._conventions.append(((variable.role != "cohort", power), rule))
