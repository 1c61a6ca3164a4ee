"""Levels with no deaths, whose estimate is a rate of zero."""

from dataclasses import dataclass, field

import numpy as np

from glmmort._engine.design import Design
from glmmort._engine.factors import LevelEffects
from glmmort._engine.terms import Bilinear, Factor, Linear, Term
from glmmort._utils.arrays import Floats, Ints, Mask


@dataclass(eq=False)
class ZeroDeathLevels:
    """The levels (or numeric columns) with no deaths, by the position of their term."""

    empty: dict[int, Ints] = field(default_factory=dict)

    def rows(self, design: Design) -> Mask:
        """The rows that belong to a level with no deaths."""
        touched = np.zeros(design.nobs, dtype=bool)
        for number, empty in self.empty.items():
            term = design.terms[number]
            if isinstance(term, Linear):
                touched |= term.matrix[:, empty].any(axis=1)
                continue
            index = limiting_effect(term).index
            flags = np.zeros(index.size, dtype=bool)
            flags[empty] = True
            hit = flags[index.codes]
            touched |= hit if term.multiplier is None else hit & (term.multiplier != 0)
        return touched

    def positions(self, design: Design) -> Ints:
        """The parameters whose estimate is minus infinity."""
        found = [np.zeros(0, dtype=np.intp)]
        for number, empty in self.empty.items():
            found.append(_slots(design.terms[number])[empty])
        positions = np.concatenate(found)
        return positions[positions >= 0]


def limiting_effect(term: Factor | Bilinear) -> LevelEffects:
    """The effect whose estimate is minus infinity at a level with no deaths."""
    return term.levels if isinstance(term, Factor) else term.indices[0]


def find_zero_death_levels(
    design: Design, deaths: Floats, restricted: Mask, given: Mask | None = None
) -> ZeroDeathLevels:
    """The levels with rows but no deaths, apart from those that a restriction ties to others.

    A parameter in a restriction ``given`` by the user keeps its level, and its baseline, finite.
    """
    zero_levels = ZeroDeathLevels()
    if deaths.min() > 0:
        return zero_levels
    for number, term in enumerate(design.terms):
        if not isinstance(term, Linear) and term.penalties_on(limiting_effect(term)):
            continue  # A penalty keeps its levels finite.
        empty = _empty(term, deaths, restricted)
        if given is not None and given.any():
            slots = _slots(term)
            any_given = given[slots[slots >= 0]].any()
            empty &= ~np.where(slots >= 0, given[slots], any_given)
        if empty.any():
            zero_levels.empty[number] = np.flatnonzero(empty)
    return zero_levels


def _slots(term: Term) -> Ints:
    """The position of the parameter of each level or numeric column, or -1 where it has none."""
    return term.positions if isinstance(term, Linear) else limiting_effect(term).slots


def _empty(term: Term, deaths: Floats, restricted: Mask) -> Mask:
    """The levels or columns whose rows have no deaths, and can all be sent to a rate of zero."""
    if isinstance(term, Linear):
        matrix = term.matrix
        return (matrix.min(axis=0) >= 0) & matrix.any(axis=0) & (deaths @ matrix == 0)
    levels = limiting_effect(term)
    index, multiplier = levels.index, term.multiplier
    tied = restricted[levels.positions].any()
    if tied and isinstance(term, Bilinear) and index.role != "cohort":
        return np.zeros(index.size, dtype=bool)
    if multiplier is None:
        empty = (index.total() > 0) & (index.total(deaths) == 0)
    else:
        size = np.abs(multiplier)
        never_negative = index.total(size - multiplier) == 0
        empty = never_negative & (index.total(size) > 0) & (index.total(deaths * size) == 0)
    saturated = isinstance(term, Factor) and term.saturated
    return empty if saturated else empty & (levels.slots >= 0)
