"""A model's terms in a form that applies to any rows, and that can be saved."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from glmmort._formula.reader import Reader
from glmmort._formula.variables import MISSING, UNSEEN, Number, Variable, flatten
from glmmort._support.arrays import Floats, Ints, Mask
from glmmort._terms.constraints import Conditions
from glmmort._terms.design import Design
from glmmort._terms.index import Index, Levels
from glmmort._terms.terms import Bilinear, Factor, Linear, Term


@dataclass(eq=False)
class Effect:
    """Parameters for the combinations of some variables' levels.

    ``cells`` numbers the combinations that exist, the first variable running slowest. The other
    fields are those of `Levels`.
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

    def levels(self, index: Index | None = None) -> Levels:
        """The array form; without ``index``, one that can only give tables."""
        index = index or Index(np.zeros(0, dtype=np.intp), len(self.cells))
        return Levels(index, self.positions, self.free, self.basis)


@dataclass(eq=False)
class Part:
    """One term. ``numbers`` holds products of numeric columns.

    A "linear" part has one product for each of its ``positions``. A "factor" has one effect and a
    "bilinear" has a loading and an index for each rank; these have at most one product.
    """

    kind: str
    effects: list[Effect] = field(default_factory=list)
    numbers: list[list[Number]] = field(default_factory=list)
    positions: Ints | None = None
    saturated: bool = True
    groups: list[Ints] | None = None

    def columns(self, reader: Reader) -> list[Floats]:
        return [np.prod([x.read(reader) for x in product], axis=0) for product in self.numbers]


class Applied(NamedTuple):
    """A design on some rows, and the rows it has no value for."""

    design: Design
    missing: Mask
    unseen: Mask


@dataclass(eq=False)
class Predictor:
    """Terms, their parameters' names, and what identifies them.

    ``blocks`` lists the parameters of each term that a user would test or read as one.
    """

    parts: list[Part] = field(default_factory=list)
    names: list[str] = field(default_factory=list)
    blocks: dict[str, Ints] = field(default_factory=dict)
    conditions: Conditions = field(default_factory=Conditions)

    @property
    def effects(self) -> list[Effect]:
        return [effect for part in self.parts for effect in part.effects]

    def effect(self, name: str) -> Effect:
        return next(effect for effect in self.effects if effect.name == name)

    def codes(self) -> list[str]:
        """The code, or column name, of everything the terms read."""
        variables = [variable for effect in self.effects for variable in effect.variables]
        codes = [code for x in variables for code in (x.code, x.other) if code]
        codes += [x.code for part in self.parts for product in part.numbers for x in product]
        return list(dict.fromkeys(codes))

    def apply(self, reader: Reader) -> Applied:
        count = len(reader.table)
        missing, unseen = np.zeros(count, dtype=bool), np.zeros(count, dtype=bool)
        variables = {id(x): x for effect in self.effects for x in effect.variables}
        located = {key: variable.locate(reader) for key, variable in variables.items()}
        indices: dict[tuple[object, ...], Index] = {}

        def levels(effect: Effect) -> Levels:
            key = (*map(id, effect.variables), effect.cells.tobytes())
            if key not in indices:
                codes = effect.find([located[id(x)] for x in effect.variables], count)
                if count and codes.min() < 0:
                    missing[codes == MISSING] = unseen[codes == UNSEEN] = True
                    codes = np.maximum(codes, 0)
                index = indices[key] = Index(codes, len(effect.cells))
                if (timed := effect.timed) is not None:
                    variable = effect.variables[timed]
                    assert variable.times is not None
                    index.role, index.times = variable.role, variable.times[effect.places[timed]]
            return effect.levels(indices[key])

        terms: list[Term] = []
        for part in self.parts:
            columns = part.columns(reader)
            for column in columns:
                absent = np.isnan(column)
                missing |= absent
                column[absent] = 0
            terms.append(_term(part, [levels(effect) for effect in part.effects], columns))
        return Applied(Design(terms, count, len(self.names)), missing, unseen & ~missing)


def _term(part: Part, levels: list[Levels], columns: list[Floats]) -> Term:
    if part.positions is not None:
        return Linear(np.column_stack(columns), part.positions)
    multiplier = columns[0] if columns else None
    if part.kind == "factor":
        return Factor(levels[0], multiplier, part.saturated)
    groups = None if part.groups is None else (part.groups[0], part.groups[1])
    return Bilinear(levels[::2], levels[1::2], multiplier, groups)
