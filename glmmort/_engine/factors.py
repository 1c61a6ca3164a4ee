"""Rows classified by integer codes, and the parameters that belong to the classes."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from glmmort._engine.tensor_grid import TensorGrid
from glmmort._utils.arrays import Floats, Ints, row_blocks

# On more rows than this, totals are summed a run of rows at a time, so that the copy of the codes
# that `bincount` makes stays in the cache.
_MANY_ROWS = 1 << 18
# The fewest rows in such a run. It is longer where there are many totals to add up for each run.
_SHORTEST_RUN = 1 << 16
# A table of pairs of levels is sparse if it has more cells than this for each row of the data.
_MOST_CELLS_PER_ROW = 10
# A column of a basis is constant if it differs from 1 only by rounding error.
_ROUNDING = 1e-12
# A spline can have more columns than levels. A direction whose singular value is under this share
# of the largest is left out of a fit to the levels, where it would take huge coefficients.
_POORLY_DETERMINED = 1e-4


@dataclass(eq=False)
class FactorCodes:
    """The level of each row.

    ``role`` is "period" or "cohort" for an index that runs through time, and ``times`` then holds
    each level's date.
    """

    codes: Ints
    size: int
    role: str = ""
    times: Floats | None = None
    _parents: "WeakKeyDictionary[FactorCodes, Ints | None]" = field(
        default_factory=WeakKeyDictionary, init=False, repr=False
    )
    _pairs: "WeakKeyDictionary[FactorCodes, Ints]" = field(
        default_factory=WeakKeyDictionary, init=False, repr=False
    )

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return FactorCodes, (self.codes, self.size, self.role, self.times)

    def total(self, values: Floats | None = None) -> Floats:
        """The sum of ``values`` over the rows of each level."""
        if values is None:
            return np.bincount(self.codes, None, self.size).astype(float)
        if self._pattern is not None:
            cycles, run = self._pattern
            by_run = values if len(run) == 1 else values.reshape(-1, len(run)) @ run
            return cycles @ by_run.reshape(-1, self.size)
        if len(values) <= _MANY_ROWS:
            return np.bincount(self.codes, values, self.size).astype(float, copy=False)
        runs = row_blocks(len(values), max(_SHORTEST_RUN, 20 * self.size))
        return np.add.reduce([np.bincount(self.codes[x], values[x], self.size) for x in runs])

    @cached_property
    def _pattern(self) -> tuple[Floats, Floats] | None:
        """Vectors of ones that sum over the cycles and the runs of the codes, if these are regular.

        The codes 0, 0, 1, 1, 0, 0, 1, 1 have two cycles, and runs of two. Codes are regular in a
        complete, sorted table, where totals by level are then matrix products.
        """
        count = len(self.codes)
        run = int((self.codes > 0).argmax()) if self.size > 1 and count else count
        if not run or count % (run * self.size):
            return None
        cycles = self.codes.reshape(-1, self.size, run)
        regular = (cycles == np.arange(self.size)[:, None]).all()
        return (np.ones(len(cycles)), np.ones(run)) if regular else None

    def cross(self, other: "FactorCodes", values: Floats) -> Floats:
        """The sum of ``values`` for each pair of levels, this index down and the other across."""
        size = self.size * other.size

        def pair_codes(rows: slice) -> Ints:
            return np.multiply(self.codes[rows], other.size, dtype=np.intp) + other.codes[rows]

        runs = row_blocks(len(values), max(_SHORTEST_RUN, 4 * size))
        if len(runs) > 1:
            totals: Any = sum(np.bincount(pair_codes(rows), values[rows], size) for rows in runs)
        else:
            if other not in self._pairs:
                self._pairs[other] = pair_codes(runs[0])
            totals = np.bincount(self._pairs[other], values, size)
        return totals.reshape(self.size, other.size)

    def pairs(self, other: "FactorCodes", values: Floats) -> Any:
        """As `cross`, but a sparse array where most pairs of levels have no row."""
        parent = self.within(other)
        if parent is not None:
            pointers = np.arange(self.size + 1)
            return sparse.csr_array((self.total(values), parent, pointers), (self.size, other.size))
        if self.size * other.size <= _MOST_CELLS_PER_ROW * len(values):
            return self.cross(other, values)
        return sparse.csr_array((values, (self.codes, other.codes)), (self.size, other.size))

    def within(self, other: "FactorCodes") -> Ints | None:
        """The level of ``other`` that holds each of these levels, or None if they are crossed."""
        if other not in self._parents:
            parent = np.arange(self.size) % other.size  # A level with no rows may go anywhere.
            if other is not self:
                parent[self.codes] = other.codes
            nested = other is self or np.array_equal(parent[self.codes], other.codes)
            self._parents[other] = parent if nested else None
        return self._parents[other]


@dataclass(eq=False)
class LevelEffects:
    """One value for each level of an index, read from the parameters at ``positions``.

    Levels outside ``free`` are baselines, fixed at zero. With a ``basis`` (levels by parameters)
    the values are that matrix times the parameters, as for a contrast or a spline. It is a sparse
    array where each of many groups has its own spline. A ``grid`` is the same basis in a form
    that is faster to multiply.
    """

    index: FactorCodes
    positions: Ints
    free: Ints | None = None
    basis: Any = None
    grid: TensorGrid | None = None

    @property
    def is_plain(self) -> bool:
        """Whether every level has a parameter of its own."""
        return self.free is None and self.basis is None

    def table(self, params: Floats) -> Floats:
        """The value of each level."""
        own = params[self.positions]
        if self.grid is not None and own.ndim == 1:
            return self.grid.values(own)
        if self.basis is not None:
            return self.basis @ own
        if self.free is None:
            return own
        values = np.zeros(self.index.size)
        values[self.free] = own
        return values

    def rows(self, params: Floats) -> Floats:
        """The value of each row."""
        return self.table(params).take(self.index.codes)

    def reduce(self, by_level: Any) -> Any:
        """Convert totals by level, on the first axis, to totals by parameter."""
        if self.grid is not None and by_level.ndim == 1:
            return self.grid.project(by_level)
        if self.basis is not None:
            return self.basis.T @ by_level
        return by_level if self.free is None else by_level[self.free]

    def coefficients(self, values: Floats) -> Floats:
        """The parameters whose table is nearest to some values by level."""
        if self.basis is None:
            return self.reduce(values)
        return np.linalg.lstsq(dense(self.basis), values, rcond=_POORLY_DETERMINED)[0]

    def part(self, positions: Ints) -> tuple[Ints, Floats]:
        """The levels that some of the parameters reach, and the matrix that gives their values."""
        own = np.searchsorted(self.positions, positions)
        if self.basis is None:
            reached = own if self.free is None else self.free[own]
            return reached, np.eye(len(own))
        whole = np.array_equal(positions, self.positions)
        columns = dense(self.basis if whole else self.basis[:, own])
        reached = np.flatnonzero(columns.any(axis=1))
        if len(reached) < len(columns):
            columns = columns[reached]
        return reached, columns

    @property
    def starts_with_constant(self) -> bool:
        """Whether the first column of the basis is 1 at every level."""
        return bool(np.abs(dense(self.basis[:, :1]) - 1).max(initial=0) < _ROUNDING)

    @cached_property
    def slots(self) -> Ints:
        """The position of each level's own parameter, or -1 where it has none."""
        slots = np.full(self.index.size, -1)
        if self.basis is None:
            slots[slice(None) if self.free is None else self.free] = self.positions
        return slots


def dense(matrix: Any) -> Floats:
    return matrix.toarray() if sparse.issparse(matrix) else matrix
