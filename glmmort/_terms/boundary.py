"""Levels with no deaths, whose estimate is a rate of zero."""

from dataclasses import dataclass, field

import numpy as np

from glmmort._support.arrays import Floats, Ints, Mask
from glmmort._terms.design import Design
from glmmort._terms.index import Levels
from glmmort._terms.terms import Bilinear, Factor, Linear, Term


@dataclass(eq=False)
class Boundary:
    """For each term's number, its levels (or numeric columns) that have rate zero."""

    empty: dict[int, Ints] = field(default_factory=dict)

    def rows(self, design: Design) -> Mask:
        """The rows that touch such a level."""
        touched = np.zeros(design.nobs, dtype=bool)
        for number, empty in self.empty.items():
            term = design.terms[number]
            if isinstance(term, Linear):
                touched |= term.matrix[:, empty].any(axis=1)
                continue
            index = carrier(term).index
            flags = np.zeros(index.size, dtype=bool)
            flags[empty] = True
            hit = flags[index.codes]
            touched |= hit if term.multiplier is None else hit & (term.multiplier != 0)
        return touched

    def positions(self, design: Design) -> Ints:
        """The parameters whose estimate is minus infinity."""
        found = [np.zeros(0, dtype=np.intp)]
        for number, empty in self.empty.items():
            term = design.terms[number]
            slots = term.positions if isinstance(term, Linear) else carrier(term).slots
            found.append(slots[empty])
        positions = np.concatenate(found)
        return positions[positions >= 0]


def carrier(term: Factor | Bilinear) -> Levels:
    """The effect through which a term can send a level's rate to zero."""
    return term.levels if isinstance(term, Factor) else term.indices[0]


def find_boundary(design: Design, deaths: Floats, restricted: Mask) -> Boundary:
    """The levels with rows but no deaths, apart from those that a restriction ties to others."""
    boundary = Boundary()
    if deaths.min() > 0:
        return boundary
    for number, term in enumerate(design.terms):
        empty = np.flatnonzero(_empty(term, deaths, restricted))
        if len(empty):
            boundary.empty[number] = empty
    return boundary


def _empty(term: Term, deaths: Floats, restricted: Mask) -> Mask:
    if isinstance(term, Linear):
        matrix = term.matrix
        return (matrix.min(axis=0) >= 0) & matrix.any(axis=0) & (deaths @ matrix == 0)
    levels = carrier(term)
    index, multiplier = levels.index, term.multiplier
    tied = restricted[levels.positions].sum()
    if tied and isinstance(term, Bilinear) and index.role != "cohort":
        return np.zeros(index.size, dtype=bool)
    if multiplier is None:
        empty = (index.total() > 0) & (index.total(deaths) == 0)
    else:
        size = np.abs(multiplier)
        positive = index.total(size - multiplier) == 0
        empty = positive & (index.total(size) > 0) & (index.total(deaths * size) == 0)
    return empty if isinstance(term, Factor) and term.saturated else empty & (levels.slots >= 0)
