"""The three kinds of term, and the columns each gives the Jacobian."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np

from glmmort._engine.factors import LevelEffects
from glmmort._engine.penalties import Penalty
from glmmort._utils.arrays import Floats, Ints


def times(first: Floats | None, second: Floats | None) -> Floats | None:
    """A product in which None stands for a column of ones."""
    if first is None:
        return second
    return first if second is None else first * second


class JacobianBlock(NamedTuple):
    """Jacobian columns with one entry a row: ``values`` (None for 1) at the row's level."""

    levels: LevelEffects
    values: Floats | None

    def weigh(self, by_row: Floats) -> Floats:
        return by_row if self.values is None else by_row * self.values

    def project(self, by_row: Floats) -> Floats:
        """The transposed columns times a vector."""
        return self.levels.reduce(self.levels.index.total(self.weigh(by_row)))

    def information(self, weights: Floats) -> Floats:
        """Each column's weighted sum of squares, for an effect with no basis."""
        return self.project(self.weigh(weights))


@dataclass(eq=False)
class TermBase(ABC):
    """A part of the linear predictor on some rows, with any penalties on its parameters."""

    penalties: list[Penalty] = field(default_factory=list, kw_only=True)

    @abstractmethod
    def value(self, params: Floats) -> Floats: ...

    def blocks(self, params: Floats) -> list[JacobianBlock]:
        """The Jacobian columns of the term's level effects."""
        return []

    def penalties_on(self, levels: LevelEffects) -> list[Penalty]:
        return [x for x in self.penalties if x.positions[0] in levels.positions]


@dataclass(eq=False)
class Linear(TermBase):
    """Numeric columns, each with one coefficient."""

    matrix: Floats
    positions: Ints

    def value(self, params: Floats) -> Floats:
        return self.matrix @ params[self.positions]


@dataclass(eq=False)
class Factor(TermBase):
    """An effect for each level, times an optional known ``multiplier`` for each row.

    ``saturated`` says that the model can move any one level alone, baselines included.
    """

    levels: LevelEffects
    multiplier: Floats | None = None
    saturated: bool = True

    def value(self, params: Floats) -> Floats:
        rows = self.levels.rows(params)
        return rows if self.multiplier is None else rows * self.multiplier

    def blocks(self, params: Floats) -> list[JacobianBlock]:
        return [JacobianBlock(self.levels, self.multiplier)]


@dataclass(eq=False)
class Bilinear(TermBase):
    """A sum of products of a loading, such as beta(age), and an index, such as kappa(year).

    ``groups`` gives the group of each loading and index parameter where the term falls into
    separate products, one for each population. ``absorbed`` counts the other terms that have the
    same index with a known loading, as a period effect does with a constant one.
    """

    loadings: list[LevelEffects]
    indices: list[LevelEffects]
    multiplier: Floats | None = None
    groups: list[Ints] | None = None
    absorbed: int = 0

    def value(self, params: Floats) -> Floats:
        total = self.loadings[0].rows(params)
        total *= self.indices[0].rows(params)
        for loading, index in zip(self.loadings[1:], self.indices[1:], strict=True):
            total += loading.rows(params) * index.rows(params)
        return total if self.multiplier is None else total * self.multiplier

    def blocks(self, params: Floats) -> list[JacobianBlock]:
        return [
            JacobianBlock(own, times(other.rows(params), self.multiplier))
            for loading, index in zip(self.loadings, self.indices, strict=True)
            for own, other in ((loading, index), (index, loading))
        ]

    def products(self) -> list[tuple[Ints, Ints]]:
        """For each group, the positions of its loadings and its indices, levels by factors."""
        left = np.column_stack([levels.positions for levels in self.loadings])
        right = np.column_stack([levels.positions for levels in self.indices])
        if self.groups is None:
            return [(left, right)]
        of_left, of_right = self.groups
        return [(left[of_left == group], right[of_right == group]) for group in np.unique(of_left)]


Term: TypeAlias = Linear | Factor | Bilinear


def levels_of(term: Term) -> list[LevelEffects]:
    """The level effects of a term, in the order of its blocks."""
    if isinstance(term, Bilinear):
        return [side for pair in zip(term.loadings, term.indices, strict=True) for side in pair]
    return [term.levels] if isinstance(term, Factor) else []
