"""A model's terms as they are declared and saved: basis, penalties and rule for new rows."""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import NamedTuple, Protocol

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

    Attributes
    ----------
    name
        Its key in `Predictor.blocks`, and its name in ``effects()``.
    cells
        The combinations that exist, which are its levels. Each is a number among all the
        combinations, the first variable running slowest.
    positions, free, basis
        As for `LevelEffects`.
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
    def smoothed(self) -> list[Variable]:
        """The variables along which the effect is a spline. They come before any others."""
        return []

    @property
    def is_selection(self) -> bool:
        """Whether it goes by age and policy year, against the ultimate durations."""
        return any(variable.kind == "duration" for variable in self.variables)

    @property
    def timed(self) -> int | None:
        """Which variable is the period or the cohort."""
        return next((i for i, variable in enumerate(self.variables) if variable.role), None)

    @property
    def group_numbers(self) -> Ints:
        """For an effect on one variable and its crossing, the group of each parameter."""
        groups = self.cells % math.prod(self.shape[1:])
        return groups if self.free is None else groups[self.free]

    @property
    def parameter_levels(self) -> Ints:
        """For an effect with no basis, each parameter's level of the first variable."""
        places = self.places[0]
        return places if self.free is None else places[self.free]

    def labels(self) -> list[str]:
        """Such as "65,1", for each combination."""
        columns = [
            np.array(variable.names, dtype=object)[places]
            for variable, places in zip(self.variables, self.places, strict=True)
        ]
        return list(map(",".join, zip(*columns, strict=True)))

    def find(self, codes: list[Ints], count: int) -> Ints:
        """Each row's combination from its levels: `MISSING`, or `UNSEEN` if there is none."""
        has_all_combinations = len(self.cells) == math.prod(self.shape)
        if has_all_combinations and len(codes) == 1:
            return codes[0]
        cells = flatten(self.variables, codes, count)
        if has_all_combinations:
            found = cells
        else:
            found = np.minimum(np.searchsorted(self.cells, cells), len(self.cells) - 1)
            found[self.cells[found] != cells] = UNSEEN
        for fault in (UNSEEN, MISSING):  # A row that has both faults counts as missing.
            for column in codes:
                found[column == fault] = fault
        return found

    def levels(self, index: FactorCodes | None = None) -> LevelEffects:
        """The array form; without ``index``, one that can only give tables."""
        if index is None:
            index = FactorCodes(np.zeros(0, dtype=np.intp), len(self.cells))
        return LevelEffects(index, self.positions, self.free, self.basis)

    def on_rows(self, rows: "RowCoder") -> LevelEffects:
        """The array form on some rows. A row at a level with no estimate is marked as unseen."""
        return self.levels(rows.codes(self))

    def as_loading(self, rows: "RowCoder") -> LevelEffects:
        """As `on_rows`, with all the levels over which a loading sums to 1."""
        return self.on_rows(rows)


class RowCoder:
    """Codes the effects and numeric columns of some rows, and marks rows that have no value.

    A marked row is given the first level and numbers of 0, so that the engine can compute with it.
    ``missing``, ``unseen`` and ``cautions`` end up in the `RowDesign`.
    """

    def __init__(self, evaluator: FactorEvaluator) -> None:
        self.evaluator = evaluator
        self.count = len(evaluator.table)
        self.missing = np.zeros(self.count, dtype=bool)
        self.unseen = np.zeros(self.count, dtype=bool)
        self.cautions: list[Finding] = []
        self._levels: dict[Variable, Ints] = {}
        self._factors: dict[tuple[object, ...], FactorCodes] = {}

    def locate(self, variable: Variable) -> Ints:
        """As `Variable.locate`, but computed once."""
        if variable not in self._levels:
            self._levels[variable] = variable.locate(self.evaluator)
        return self._levels[variable]

    def codes(self, effect: Effect) -> FactorCodes:
        """An effect's level in these rows. Effects with the same levels share their codes."""
        key = (*effect.variables, effect.cells.tobytes())
        if key not in self._factors:
            self._factors[key] = self._code(effect)
        return self._factors[key]

    def column(self, product: list[NumericColumn]) -> Floats:
        """The product of some numeric columns."""
        column = np.prod([number.read(self.evaluator) for number in product], axis=0)
        absent = np.isnan(column)
        self.missing |= absent
        column[absent] = 0
        return column

    def _code(self, effect: Effect) -> FactorCodes:
        codes = effect.find([self.locate(variable) for variable in effect.variables], self.count)
        if self.count and codes.min() < 0:
            self.missing |= codes == MISSING
            self.unseen |= codes == UNSEEN
            codes = np.maximum(codes, 0)
        factor = FactorCodes(codes, len(effect.cells))
        if effect.timed is not None:
            variable = effect.variables[effect.timed]
            assert variable.times is not None
            factor.role = variable.role
            factor.times = variable.times[effect.places[effect.timed]]
        return factor


class TermKind(Enum):
    """What a term is. Each value gives an example."""

    INTERCEPT = "1"
    NUMERIC = "x, bs(age, df=5) or x:z"
    CATEGORICAL = "sex, C(age) or sex:x"
    FREE = "cohort(age, year), or Lee-Carter's alpha"
    SMOOTH = "smooth(age), or alpha with smooth=True"
    RANDOM = "random(area), or an effect that is a time series"
    SELECTION = "select(age, duration), free or smooth"
    PRODUCT = "bilinear(age, year), with or without penalties"


class ColumnFinder(Protocol):
    """Knows which names in a formula's code are columns of the data, as a `ModelSetup` does."""

    def columns_in(self, codes: Iterable[str]) -> list[str]: ...


@dataclass(eq=False)
class TermSpec(ABC):
    """A term of a model, which says what it is. Nothing is to be inferred from its name.

    =====================  ==================================================================
    Its kind               `kind`, and ``in_formula``
    What it reads          `codes` as the formula writes them, and the data's `columns`
    Its label              `label`, which is only for display
    Its basis              that of its ``effects``, times its ``numbers``
    Its penalties          ``penalties``, on the positions of its parameters
    Its rule for new rows  `on_rows`, as mgcv's ``Predict.matrix``
    =====================  ==================================================================

    Attributes
    ----------
    effects
        The parameters that go by the levels of some variables, or along a spline in them.
    numbers
        Products of numeric columns.
    in_formula
        True for a term of the formula, and False for one that the model's class declares.
    """

    effects: list[Effect] = field(default_factory=list)
    numbers: list[list[NumericColumn]] = field(default_factory=list)
    penalties: list[Penalty] = field(default_factory=list, kw_only=True)
    in_formula: bool = field(default=False, kw_only=True)

    @property
    @abstractmethod
    def kind(self) -> TermKind: ...

    @abstractmethod
    def on_rows(self, rows: RowCoder) -> Term:
        """The term's arrays on some rows, in which it marks those that it has no value for."""

    @property
    def label(self) -> str:
        """Such as "smooth(age):sex" or "beta kappa"."""
        return " ".join(effect.name for effect in self.effects)

    @property
    def variables(self) -> list[Variable]:
        """What its effects go by."""
        return [variable for effect in self.effects for variable in effect.variables]

    @property
    def numeric_columns(self) -> list[NumericColumn]:
        """The factors of its ``numbers``."""
        return [number for product in self.numbers for number in product]

    @property
    def codes(self) -> list[str]:
        """The code, or the column's name, of everything that it reads."""
        codes = [code for variable in self.variables for code in variable.codes]
        codes += [number.code for number in self.numeric_columns]
        return list(dict.fromkeys(codes))

    def columns(self, setup: ColumnFinder) -> list[str]:
        """The columns of the data that it reads."""
        return setup.columns_in(self.codes)

    def _multiplier(self, rows: RowCoder) -> Floats | None:
        return rows.column(self.numbers[0]) if self.numbers else None


@dataclass(eq=False)
class LinearSpec(TermSpec):
    """Numeric columns: one product in ``numbers`` for each parameter in ``positions``.

    All the numeric terms of a formula share one, so that the engine has them as one matrix.
    `Predictor.block_terms` gives each its own part.
    """

    positions: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.intp))

    @property
    def kind(self) -> TermKind:
        return TermKind.NUMERIC

    @property
    def label(self) -> str:
        products = [":".join(number.code for number in product) for product in self.numbers]
        return " + ".join(dict.fromkeys(products))

    def on_rows(self, rows: RowCoder) -> Term:
        matrix = np.column_stack([rows.column(product) for product in self.numbers])
        return Linear(matrix, self.positions, penalties=self.penalties)

    def part(self, positions: Ints) -> "LinearSpec":
        """The columns whose parameters are among ``positions``."""
        kept = np.flatnonzero(np.isin(self.positions, positions))
        numbers = [self.numbers[column] for column in kept]
        return replace(self, numbers=numbers, positions=self.positions[kept])


@dataclass(eq=False)
class FactorSpec(TermSpec):
    """One effect, times at most one product. ``saturated`` is as for `Factor`."""

    saturated: bool = True

    @property
    def kind(self) -> TermKind:
        (effect,) = self.effects
        if not effect.variables:
            return TermKind.INTERCEPT
        if effect.is_selection:
            return TermKind.SELECTION
        if effect.smoothed:
            return TermKind.SMOOTH
        if self.penalties:
            return TermKind.RANDOM
        if all(variable.kind == "label" for variable in effect.variables):
            return TermKind.CATEGORICAL
        return TermKind.FREE

    def on_rows(self, rows: RowCoder) -> Term:
        levels = self.effects[0].on_rows(rows)
        return Factor(levels, self._multiplier(rows), self.saturated, penalties=self.penalties)


@dataclass(eq=False)
class BilinearSpec(TermSpec):
    """A loading and an index for each rank, in turn. The other fields are as for `Bilinear`."""

    groups: list[Ints] | None = None
    absorbed: int = 0

    @property
    def kind(self) -> TermKind:
        return TermKind.PRODUCT

    @property
    def loadings(self) -> list[Effect]:
        return self.effects[::2]

    @property
    def indices(self) -> list[Effect]:
        return self.effects[1::2]

    def on_rows(self, rows: RowCoder) -> Term:
        return Bilinear(
            loadings=[effect.as_loading(rows) for effect in self.loadings],
            indices=[effect.on_rows(rows) for effect in self.indices],
            multiplier=self._multiplier(rows),
            groups=self.groups,
            absorbed=self.absorbed,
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
        if self.term.groups is None:
            return [(left, right)]
        left_groups, right_groups = self.term.groups
        return [
            (left[left_groups == group], right[right_groups == group])
            for group in np.unique(left_groups)
        ]


class RowDesign(NamedTuple):
    """A design on some rows, and the rows it has no value for.

    A ``missing`` row lacks an input, and an ``unseen`` one is at a level with no estimate.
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
        return [product.loading for product in self.products]

    @property
    def penalties(self) -> list[Penalty]:
        return [penalty for term in self.terms for penalty in term.penalties]

    @property
    def products(self) -> list[Product]:
        return [
            Product(term, loading, index)
            for term in self.terms
            if isinstance(term, BilinearSpec)
            for loading, index in zip(term.loadings, term.indices, strict=True)
        ]

    @property
    def own_terms(self) -> list[TermSpec]:
        """The terms that the model's class declares. They come before the formula's."""
        return [term for term in self.terms if not term.in_formula]

    def formula_terms(self, *kinds: TermKind) -> list[TermSpec]:
        """The formula's terms of these kinds."""
        return [term for term in self.terms if term.in_formula and term.kind in kinds]

    def effect(self, name: str) -> Effect:
        return next(effect for effect in self.effects if effect.name == name)

    def block_terms(self, block: str) -> list[TermSpec]:
        """The terms of one block. A product belongs to the block of its first loading."""
        wanted = self.blocks[block]
        terms: list[TermSpec] = []
        for term in self.terms:
            if isinstance(term, LinearSpec):
                part = term.part(wanted)
                if part.numbers:
                    terms.append(part)
            elif np.isin(term.effects[0].positions, wanted).any():
                terms.append(term)
        return terms

    def covariates(self) -> dict[str, Ints]:
        """The blocks of the numeric and categorical terms, which patsy codes."""
        positions: set[int] = set()
        for term in self.terms:
            if isinstance(term, LinearSpec):
                positions.update(term.positions.tolist())
            elif term.kind is TermKind.CATEGORICAL:
                positions.update(term.effects[0].positions.tolist())
        return {name: own for name, own in self.blocks.items() if len(own) and own[0] in positions}

    def used(self) -> Ints:
        """The parameters that belong to a term, which a law's own do not."""
        positions = [np.zeros(0, dtype=np.intp)]
        positions += [term.positions for term in self.terms if isinstance(term, LinearSpec)]
        positions += [effect.positions for effect in self.effects]
        return np.concatenate(positions)

    def codes(self, blocks: Collection[str] | None = None) -> list[str]:
        """The code, or column name, of everything that the terms read, or that some blocks do.

        The variables of all the effects come first, and then the numeric columns.
        """
        terms = self.terms if blocks is None else self._cut_to(blocks)
        codes = [code for term in terms for variable in term.variables for code in variable.codes]
        codes += [number.code for term in terms for number in term.numeric_columns]
        return list(dict.fromkeys(codes))

    def _cut_to(self, blocks: Collection[str]) -> list[TermSpec]:
        """The terms with only the effects and the numeric columns that are in some blocks."""
        positions = np.array([at for name in blocks for at in self.blocks[name]], dtype=np.intp)
        terms: list[TermSpec] = []
        for term in self.terms:
            effects = [effect for effect in term.effects if effect.name in blocks]
            if isinstance(term, LinearSpec):
                terms.append(term.part(positions))
            elif effects:
                terms.append(replace(term, effects=effects))
        return terms

    def apply(self, evaluator: FactorEvaluator) -> RowDesign:
        """The design on the evaluator's rows."""
        rows = RowCoder(evaluator)
        terms = [term.on_rows(rows) for term in self.terms]
        return RowDesign(
            design=Design(terms, rows.count, len(self.names)),
            missing=rows.missing,
            unseen=rows.unseen & ~rows.missing,
            cautions=tuple(dict.fromkeys(rows.cautions)),
        )
