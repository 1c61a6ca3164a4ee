"""Declare terms on the rows of a fit."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from glmmort._engine.constraints import Constraint, no_trend
from glmmort._formula.evaluator import FactorEvaluator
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

    def times(self, number: NumericColumn) -> "Interaction":
        return Interaction(
            self.groups, (*self.numbers, number), self.label, self.against, self.inline
        )


NO_INTERACTION = Interaction()


class PredictorBuilder:
    """Collects terms into a `Predictor`. ``deaths`` says which levels are informative."""

    def __init__(self, evaluator: FactorEvaluator, deaths: Floats, period: str | None) -> None:
        self.evaluator, self.deaths, self.period = evaluator, deaths, period
        self.predictor = Predictor()
        self.notes: list[str] = []
        self.warnings: list[str] = []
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
            names = [f"{stem}[{label}]" for label in effect.labels()]
        else:
            mark, names = "T." if cross.against else "", []
            for cell in zip(*places, strict=True):
                labels = [x.name(i) for x, i in zip(effect.variables, cell, strict=True)]
                tail = zip(cross.groups, labels[own:], strict=True)
                groups = "".join(f":{group.code}[{mark}{label}]" for group, label in tail)
                names.append(f"{stem}[{','.join(labels[:own])}]{groups}")
            effect.name += "".join(f":{group.code}" for group in cross.groups)
        effect.name += cross.label
        if free is not None:
            effect.free = np.flatnonzero(free)
            names = [names[i] for i in effect.free]
        effect.positions = self.add_parameters(effect.name, [name + cross.label for name in names])
        return effect

    def factor(self, name: str, variable: Variable, cross: Interaction = NO_INTERACTION) -> Effect:
        """One parameter for each level."""
        effect = self._effect(name, variable, cross)
        self.add(FactorSpec([effect]), cross)
        if variable.role:
            self._add_conventions(effect, cross, 2 if variable.role == "cohort" else 1)
        return effect

    def bilinear(
        self,
        names: Sequence[tuple[str, str]],
        first: Variable,
        second: Variable,
        cross: Interaction = NO_INTERACTION,
    ) -> list[Effect]:
        """A loading on ``first`` times an index on ``second``, for each pair of names."""
        if len(names) >= len(second.levels) or len(names) > len(first.levels):
            raise ValueError(
                f"A product of {len(names)} factor(s) needs at least {len(names)} value(s) of "
                f"{first.title} and {len(names) + 1} of {second.title}, but the data has "
                f"{len(first.levels)} and {len(second.levels)}."
            )
        effects = [
            self._effect(name, variable, cross)
            for pair in names
            for name, variable in zip(pair, (first, second), strict=True)
        ]
        term = BilinearSpec(effects)
        if cross.groups:
            term.groups = [_groups(effect) for effect in effects[:2]]
        self.add(term, cross)
        for effect in effects:
            self._add_conventions(effect, cross, 1)
        return effects

    def add(self, term: TermSpec, cross: Interaction) -> None:
        term.numbers = [list(cross.numbers)] if cross.numbers else []
        self.predictor.terms.append(term)

    def finish(self) -> Predictor:
        ordered = sorted(self._conventions, key=lambda entry: entry[0])
        self.predictor.constraints.conventions += [rule for _, rule in ordered]
        return self.predictor

    def _effect(self, name: str, variable: Variable, cross: Interaction) -> Effect:
        return self.parameterise(self.combinations(name, [variable, *cross.groups]), cross)

    def _add_conventions(self, effect: Effect, cross: Interaction, degree: int) -> None:
        """Add the identifying constraints that centre and detrend an effect, cohorts first."""
        variable, places = effect.variables[0], effect.places[0]
        numeric = variable.kind != "label"
        values = np.array(variable.levels if numeric else range(len(variable.levels)), dtype=float)
        values = values[places if effect.free is None else places[effect.free]]
        groups = _groups(effect)
        for group in np.unique(groups) if cross.groups else [0]:
            rows = groups == group
            if variable.role == "cohort":
                self.predictor.constraints.smoothest.append(effect.positions[rows])
            for power in range(degree + 1 if numeric else 1):
                rule = no_trend(effect.name, effect.positions[rows], values[rows], power)
                self._conventions.append(((variable.role != "cohort", power), rule))


def _groups(effect: Effect) -> Ints:
    """The group of each parameter of an effect on one variable and its crossing."""
    groups = effect.cells % int(np.prod(effect.shape[1:]))
    return groups if effect.free is None else groups[effect.free]
