"""A model's terms as they are declared and saved: basis, penalties and rule for new rows."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from glmmort._engine.constraints import Constraints
from glmmort._engine.design import Design
from glmmort._engine.factors import FactorCodes, LevelEffects
from glmmort._engine.penalties import Penalty
from glmmort._engine.terms import Bilinear, Factor, Linear, Term
from glmmort._formula.evaluator import FactorEvaluator
from glmmort._formula.variables import MISSING, UNSEEN, NumericColumn, Variable, flatten
from glmmort._utils.arrays import Floats, Ints, Mask
from glmmort._utils.messages import Finding


@dataclass(eq=False)
class Effect:
    """Parameters for the combinations of some variables' levels.

    ``cells`` numbers the combinations that exist, the first variable running slowest. The other
    fields are those of `LevelEffects`.
    """

    name: str
    variables: list[Variable]
    cells: Ints
    positions: Ints
    free: Ints | None = None
    basis: Floats | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(variable.levels) for variable in self.variables)

    @property
    def places(self) -> tuple[Ints, ...]:
        """For each variable, its level in each combination."""
        return np.unravel_index(self.cells, self.shape) if self.variables else ()

    @property
    def timed(self) -> int | None:
        """Which variable is the period or the cohort."""
        return next((i for i, variable in enumerate(self.variables) if variable.role), None)

    def labels(self) -> list[str]:
        """Such as "65,1", for each combination."""
        columns = [
            np.array(variable.names, dtype=object)[places]
            for variable, places in zip(self.variables, self.places, strict=True)
        ]
        return list(map(",".join, zip(*columns, strict=True)))

    def find(self, codes: list[Ints], count: int) -> Ints:
        """Each row's combination from its levels: `MISSING`, or `UNSEEN` if there is none."""
        if len(codes) == 1 and len(self.cells) == self.shape[0]:
            return codes[0]
        found = flat = flatten(self.variables, codes, count)
        if len(self.cells) < np.prod(self.shape):
            found = np.minimum(np.searchsorted(self.cells, flat), len(self.cells) - 1)
            found[self.cells[found] != flat] = UNSEEN
        for fault in (UNSEEN, MISSING):
            for column in codes:
                found[column == fault] = fault
        return found

    def levels(self, index: FactorCodes | None = None) -> LevelEffects:
        """The array form; without ``index``, one that can only give tables."""
        index = index or FactorCodes(np.zeros(0, dtype=np.intp), len(self.cells))
        return LevelEffects(index, self.positions, self.free, self.basis)

    def on_rows(self, rows: "RowCoder") -> LevelEffects:
        return self.levels(rows.codes(self))

    @property
    def group_numbers(self) -> Ints:
        """For an effect on one variable and its crossing, the group of each parameter."""
        groups = self.cells % int(np.prod(self.shape[1:]))
        return groups if self.free is None else groups[self.free]


class RowCoder:
    """Codes the effects and numeric columns of some rows, and marks rows that have no value."""

    def __init__(self, evaluator: FactorEvaluator) -> None:
        self.evaluator, self.count = evaluator, len(evaluator.table)
        self.missing, self.unseen = np.zeros((2, self.count), dtype=bool)
        self._levels: dict[Variable, Ints] = {}
        self._factors: dict[tuple[object, ...], FactorCodes] = {}
        self.cautions: list[Finding] = []

    def locate(self, variable: Variable) -> Ints:
        if variable not in self._levels:
            self._levels[variable] = variable.locate(self.evaluator)
        return self._levels[variable]

    def codes(self, effect: Effect) -> FactorCodes:
        """An effect's level in these rows. Effects with the same levels share their codes."""
        key = (*effect.variables, effect.cells.tobytes())
        if key not in self._factors:
            codes = effect.find([self.locate(x) for x in effect.variables], self.count)
            if self.count and codes.min() < 0:
                self.missing[codes == MISSING] = self.unseen[codes == UNSEEN] = True
                codes = np.maximum(codes, 0)
            factor = self._factors[key] = FactorCodes(codes, len(effect.cells))
            if (timed := effect.timed) is not None:
                variable = effect.variables[timed]
                assert variable.times is not None
                factor.role, factor.times = variable.role, variable.times[effect.places[timed]]
        return self._factors[key]

    def column(self, product: list[NumericColumn]) -> Floats:
        column = np.prod([x.read(self.evaluator) for x in product], axis=0)
        self.missing |= (absent := np.isnan(column))
        column[absent] = 0
        return column


@dataclass(eq=False)
class TermSpec(ABC):
    """A term that can be evaluated on any rows, as with mgcv's ``Predict.matrix``.

    Its basis is that of its ``effects`` times ``numbers``, which holds products of numeric columns.
    """

    effects: list[Effect] = field(default_factory=list)
    numbers: list[list[NumericColumn]] = field(default_factory=list)
    penalties: list[Penalty] = field(default_factory=list, kw_only=True)

    @abstractmethod
    def on_rows(self, rows: RowCoder) -> Term: ...

    def _multiplier(self, rows: RowCoder) -> Floats | None:
        return rows.column(self.numbers[0]) if self.numbers else None


@dataclass(eq=False)
class LinearSpec(TermSpec):
    """Numeric columns: one product in ``numbers`` for each parameter in ``positions``."""

    positions: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.intp))

    def on_rows(self, rows: RowCoder) -> Term:
        matrix = np.column_stack([rows.column(product) for product in self.numbers])
        return Linear(matrix, self.positions, penalties=self.penalties)


@dataclass(eq=False)
class FactorSpec(TermSpec):
    """One effect, times at most one product. ``saturated`` is as for `Factor`."""

    saturated: bool = True

    def on_rows(self, rows: RowCoder) -> Term:
        levels, multiplier = self.effects[0].on_rows(rows), self._multiplier(rows)
        return Factor(levels, multiplier, self.saturated, penalties=self.penalties)


@dataclass(eq=False)
class BilinearSpec(TermSpec):
    """A loading and an index for each rank, in turn. The other fields are as for `Bilinear`."""

    groups: list[Ints] | None = None
    absorbed: int = 0

    def on_rows(self, rows: RowCoder) -> Term:
        sides, multiplier = [x.on_rows(rows) for x in self.effects], self._multiplier(rows)
        return Bilinear(
            sides[::2],
            sides[1::2],
            multiplier,
            self.groups,
            self.absorbed,
            penalties=self.penalties,
        )


class Product(NamedTuple):
    """One rank of a bilinear term."""

    term: BilinearSpec
    loading: Effect
    indices: Effect

    @property
    def name(self) -> str:
        return f"{self.loading.name} {self.indices.name}"

    def groups(self) -> list[tuple[Ints, Ints]]:
        """The positions of the loadings and of the index in each group that has its own."""
        left, right = self.loading.positions, self.indices.positions
        first, second = self.term.groups or (0 * left, 0 * right)
        return [(left[first == group], right[second == group]) for group in np.unique(first)]


class RowDesign(NamedTuple):
    """A design on some rows, and the rows it has no value for.

    ``cautions`` tells of rows that have a value, but lie outside what was fitted.
    """

    design: Design
    missing: Mask
    unseen: Mask
    cautions: tuple[Finding, ...] = ()


@dataclass(eq=False)
class Predictor:
    """Terms, their parameters' names, and what identifies them.

    ``blocks`` lists the parameters of each term that a user would test or read as one.
    """

    terms: list[TermSpec] = field(default_factory=list)
    names: list[str] = field(default_factory=list)
    blocks: dict[str, Ints] = field(default_factory=dict)
    constraints: Constraints = field(default_factory=Constraints)

    @property
    def effects(self) -> list[Effect]:
        return [effect for term in self.terms for effect in term.effects]

    @property
    def loadings(self) -> list[Effect]:
        return [
            x for term in self.terms if isinstance(term, BilinearSpec) for x in term.effects[::2]
        ]

    @property
    def penalties(self) -> list[Penalty]:
        return [penalty for term in self.terms for penalty in term.penalties]

    @property
    def products(self) -> list["Product"]:
        terms = [term for term in self.terms if isinstance(term, BilinearSpec)]
        return [
            Product(x, *x.effects[j : j + 2]) for x in terms for j in range(0, len(x.effects), 2)
        ]

    def effect(self, name: str) -> Effect:
        return next(effect for effect in self.effects if effect.name == name)

    def covariates(self) -> dict[str, Ints]:
        """The blocks that patsy's own terms make, without the intercept."""
        plain = [
            term for term in self.terms if not (term.penalties or isinstance(term, BilinearSpec))
        ]
        effects = [x for term in plain for x in term.effects if x.variables]
        own = [x.positions for x in effects if all(y.kind == "label" for y in x.variables)]
        own += [term.positions for term in plain if isinstance(term, LinearSpec)]
        found = {at for positions in own for at in positions.tolist()}
        return {name: x for name, x in self.blocks.items() if len(x) and x[0] in found}

    def used(self) -> Ints:
        """The parameters that belong to a term, which a law's own do not."""
        numeric = [term.positions for term in self.terms if isinstance(term, LinearSpec)]
        return np.concatenate(
            [np.zeros(0, dtype=np.intp), *numeric, *(x.positions for x in self.effects)]
        )

    def codes(self, blocks: Collection[str] | None = None) -> list[str]:
        """The code, or column name, of everything that the terms read, or that some blocks do."""
        wanted = {at for name in blocks or () for at in self.blocks[name].tolist()}
        effects = [x for x in self.effects if blocks is None or x.name in blocks]
        codes = [code for effect in effects for x in effect.variables for code in (x.code, x.other)]
        for term in self.terms:
            products = (
                term.numbers if blocks is None or any(x in effects for x in term.effects) else []
            )
            if blocks is not None and isinstance(term, LinearSpec):
                products = [
                    x for x, at in zip(term.numbers, term.positions, strict=True) if at in wanted
                ]
            codes += [x.code for product in products for x in product]
        return list(dict.fromkeys(filter(None, codes)))

    def apply(self, evaluator: FactorEvaluator) -> RowDesign:
        rows = RowCoder(evaluator)
        design = Design([term.on_rows(rows) for term in self.terms], rows.count, len(self.names))
        return RowDesign(
            design, rows.missing, rows.unseen & ~rows.missing, tuple(dict.fromkeys(rows.cautions))
        )
