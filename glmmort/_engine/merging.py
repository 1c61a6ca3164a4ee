"""Rows that some terms cannot tell apart, and the smaller problem on their sums.

Poisson deaths matter to such terms only through the total deaths and the total exposure, which
takes in any weights and offset.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from glmmort._engine.claims import ClaimUnit
from glmmort._engine.design import Design
from glmmort._engine.factors import FactorCodes, LevelEffects
from glmmort._engine.likelihood import Likelihood
from glmmort._engine.terms import Bilinear, Linear, Term
from glmmort._utils.arrays import Floats, Ints, row_blocks

# The codes are combined in one 64-bit key, which is renumbered before it can overflow.
_LARGEST_KEY = 2**62
# Keys are renumbered through a table of every possible key, which needs no sort, unless the table
# would have more entries than this many for each row, plus this many that cost little in any case.
_TABLE_PER_ROW, _SMALL_TABLE = 2, 100_000


class MergedRows(NamedTuple):
    """The merged row that each row goes to, and one of the rows that go to each."""

    places: Ints
    examples: Ints

    def total(self, by_row: Floats) -> Floats:
        sums = np.zeros(len(self.examples))
        np.add.at(sums, self.places, by_row)
        return sums

    def likelihood(self, whole: Likelihood, value: Floats | None = None) -> Likelihood:
        """The likelihood of the sums. ``value`` is a part of the predictor that is held."""
        if value is None and whole.offset is None:
            exposure = whole.exposure
        else:
            exposure = whole.mean(np.zeros(1) if value is None else value)
        deaths, exposure = self.total(whole.weighted_deaths), self.total(whole.weigh(exposure))
        live = exposure > 0
        weights = None if live.all() else live * 1.0
        claims = ClaimUnit(size=whole.claims.unit, step=whole.claims.step * whole.claims.weight)
        exposure = np.where(live, exposure, claims.size)
        return Likelihood(whole.family, deaths, exposure, weights=weights, claims=claims)


def distinct_rows(columns: Iterable[tuple[Ints, int]], count: int) -> MergedRows:
    """Merge the rows that agree in each of some codes, which come with their number of levels."""
    key, size = np.zeros(count, dtype=np.int64), 1
    for codes, levels in columns:
        if size * levels > _LARGEST_KEY:
            key, size = _renumbered(key, size)
            key = key.astype(np.int64)
        key *= levels
        key += codes
        size *= levels
    places, size = _renumbered(key, size)
    examples = np.empty(size, dtype=np.intp)
    for rows in row_blocks(count):
        examples[places[rows]] = np.arange(rows.start, rows.stop)
    return MergedRows(places, examples)


def _renumbered(key: Ints, size: int) -> tuple[Ints, int]:
    """Codes 0, 1, ... in the order of the keys, and how many there are."""
    if size > _TABLE_PER_ROW * len(key) + _SMALL_TABLE:
        found, places = np.unique(key, return_inverse=True)
        return places.astype(np.int32), len(found)
    present = np.zeros(size, dtype=bool)
    present[key] = True
    numbers = np.cumsum(present, dtype=np.int32) - 1
    return numbers[key], int(numbers[-1]) + 1


def design_on(design: Design, rows: Ints | slice, narrow: bool = False) -> Design:
    """The same terms on a selection of the rows. ``narrow`` keeps the codes in fewer bytes."""
    indices: dict[FactorCodes, FactorCodes] = {}

    def effects(levels: LevelEffects) -> LevelEffects:
        index = levels.index
        if index not in indices:
            kind = np.min_scalar_type(-index.size - 1) if narrow else np.intp
            codes = index.codes[rows].astype(kind, copy=False)
            indices[index] = FactorCodes(codes, index.size, index.role, index.times)
        return replace(levels, index=indices[index])

    def term_on(term: Term) -> Term:
        if isinstance(term, Linear):
            return replace(term, matrix=term.matrix[rows])
        multiplier = None if term.multiplier is None else term.multiplier[rows]
        if isinstance(term, Bilinear):
            left, right = list(map(effects, term.loadings)), list(map(effects, term.indices))
            return replace(term, loadings=left, indices=right, multiplier=multiplier)
        return replace(term, levels=effects(term.levels), multiplier=multiplier)

    count = len(range(design.nobs)[rows] if isinstance(rows, slice) else rows)
    return Design(list(map(term_on, design.terms)), count, design.size)
