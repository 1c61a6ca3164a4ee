"""The information matrix, summed from integer codes into diagonal blocks and a dense border.

The information is J'WJ, for the Jacobian J of the predictor and each row's information W. An effect
has one entry in each row of J, so the entry for a level of one effect and a level of another is a
sum over the rows that have both. In the order of a `BlockLayout`, the matrix is

    [ blocks   edge   ]
    [ edge'    border ]
"""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np
from scipy import sparse

from glmmort._engine.design import Design
from glmmort._engine.factors import FactorCodes, LevelEffects, dense
from glmmort._engine.penalties import Penalty
from glmmort._engine.terms import JacobianBlock
from glmmort._utils.arrays import Floats, Ints, Mask


class _Places(NamedTuple):
    """Where some entries are stored: entry ``entries[i]`` is at flat place ``places[i]``."""

    entries: Ints
    part: Literal["blocks", "edge", "border"]
    places: Ints


class _Route(NamedTuple):
    """For two nested effects, the finer one's index, and where the total of each level goes."""

    finer: FactorCodes
    stored: _Places


@dataclass(eq=False)
class BlockLayout:
    """The order of the information matrix: equal diagonal blocks, then a dense border.

    The alpha, beta and select parameters of one age meet no other age's, so each age is a block.

    Attributes
    ----------
    nested
        The parameter in each slot of each block, or -1 where a block has fewer.
    border
        The remaining parameters.
    place
        For each parameter, its place in the flattened blocks or in the border.
    inside
        Whether each parameter is in a block.
    routes
        Where each pair of effects is stored, once worked out. It is None unless they are nested.
    """

    nested: Ints
    border: Ints
    place: Ints
    inside: Mask
    routes: dict[tuple[LevelEffects, LevelEffects], _Route | None] = field(default_factory=dict)


def plan(design: Design, coupled: Mask) -> BlockLayout:
    """The cheapest layout that keeps the ``coupled`` parameters in the border.

    Each index is tried as the owner of the blocks, with one block for each of its levels.
    """
    total = int(design.used.sum())
    best = np.full(design.size, -1)
    least = _cost(best, total)
    eligible = [x for x in design.levels if x.basis is None and not coupled[x.positions].any()]
    for owner in dict.fromkeys(x.index for x in eligible if x.index.size > 1):
        block_numbers = _block_numbers(eligible, owner, design.size)
        cost = _cost(block_numbers, total)
        if cost < least:
            best, least = block_numbers, cost
    return _layout(best, design.used)


def _block_numbers(candidates: list[LevelEffects], owner: FactorCodes, size: int) -> Ints:
    """The level of the owner that holds each parameter, or -1 if none does."""
    numbers = np.full(size, -1)
    for levels in candidates:
        parent = levels.index.within(owner) if levels.index.size >= owner.size else None
        if parent is not None:
            numbers[levels.positions] = parent if levels.free is None else parent[levels.free]
    return numbers


def _cost(block_numbers: Ints, total: int) -> float:
    """Roughly the operations to factorise the blocks, eliminate them, and factorise the border."""
    counts = np.bincount(block_numbers[block_numbers >= 0], minlength=1)
    width, border = float(counts.max()), float(total - counts.sum())
    slots = len(counts) * width
    return slots * (10 * width**2 + 2 * width * border + border**2) + border**3 / 3


def _layout(block_numbers: Ints, used: Mask) -> BlockLayout:
    inside = block_numbers >= 0
    members = np.flatnonzero(inside)
    members = members[np.argsort(block_numbers[members], kind="stable")]
    blocks = block_numbers[members]
    counts = np.bincount(blocks, minlength=1)
    first_members = np.cumsum(counts) - counts
    slots = np.arange(len(members)) - first_members[blocks]
    nested = np.full((len(counts), counts.max()), -1)
    nested[blocks, slots] = members
    border = np.flatnonzero(used & ~inside)
    place = np.zeros(len(used), dtype=np.intp)
    place[members] = blocks * nested.shape[1] + slots
    place[border] = np.arange(len(border))
    return BlockLayout(nested, border, place, inside)


class Information:
    """``J' W J``, stored as diagonal ``blocks``, a dense ``border`` and the ``edge`` between."""

    def __init__(
        self, design: Design, layout: BlockLayout, columns: list[JacobianBlock], weights: Floats
    ):
        self.layout = layout
        count, width = layout.nested.shape
        self.blocks = np.zeros((count, width, width))
        self.edge = np.zeros((count * width, len(layout.border)))
        self.border = np.zeros((len(layout.border), len(layout.border)))
        numeric = design.numeric
        for i, first in enumerate(columns):
            weighted = first.weigh(weights)
            for second in columns[i:]:
                self.add_pair(first.levels, second.levels, second.weigh(weighted))
            if numeric is not None:
                product = _column_totals(first.levels, weighted, numeric.matrix)
                self.add(first.levels.positions, numeric.positions, product)
        if numeric is not None:
            product = (numeric.matrix.T * weights) @ numeric.matrix
            self.add(numeric.positions, numeric.positions, product, mirror=False)

    def add_pair(self, first: LevelEffects, second: LevelEffects, by_row: Floats) -> None:
        """Add the sums of ``by_row`` over each pair of levels of two effects."""
        if not (len(first.positions) and len(second.positions)):
            return
        routes = self.layout.routes
        if (first, second) not in routes:
            routes[first, second] = self._route(first, second)
        route = routes[first, second]
        if route is not None:
            self._add_at(route.stored, route.finer.total(by_row))
            return
        inside = self.layout.inside
        if inside[second.positions[0]] and not inside[first.positions[0]]:
            first, second = second, first
        product = _reduced_pairs(first, second, by_row)
        if inside[second.positions[0]]:
            # Both effects are in the blocks, so levels of different blocks have no row in common.
            i, j = np.nonzero(product)
            self._add_at(self._places(first.positions[i], second.positions[j]), product[i, j])
        else:
            self.add(first.positions, second.positions, product, mirror=first is not second)

    def add(self, rows: Ints, columns: Ints, matrix: Floats, mirror: bool = True) -> None:
        """Add a dense piece whose ``columns`` lie in the border, and its transpose."""
        if not len(rows):
            return
        down, across = self.layout.place[rows], self.layout.place[columns]
        if self.layout.inside[rows[0]]:
            self.edge[_grid(down, across)] += matrix
            return
        self.border[_grid(down, across)] += matrix
        if mirror:
            self.border[_grid(across, down)] += matrix.T

    def add_penalty(self, penalty: Penalty) -> None:
        """Add a penalty's matrix. Unless it is diagonal, its parameters must be in the border."""
        positions = penalty.positions
        if penalty.is_diagonal:
            self._add_diagonal(positions, penalty.diagonal)
        elif penalty.is_sparse:
            rows, columns, values = penalty.entries()
            np.add.at(self.border, (self.layout.place[rows], self.layout.place[columns]), values)
        else:
            self.add(positions, positions, penalty.dense(), mirror=False)

    def _add_diagonal(self, positions: Ints, values: Floats) -> None:
        inside, place = self.layout.inside[positions], self.layout.place[positions]
        block, slot = np.divmod(place[inside], max(self.blocks.shape[1], 1))
        self.blocks[block, slot, slot] += values[inside]
        self.border[place[~inside], place[~inside]] += values[~inside]

    def _add_at(self, stored: _Places, values: Floats) -> None:
        getattr(self, stored.part).reshape(-1)[stored.places] += values[stored.entries]

    def _route(self, first: LevelEffects, second: LevelEffects) -> _Route | None:
        if first.basis is not None or second.basis is not None:
            return None
        fine, coarse = (first, second) if first.index.size >= second.index.size else (second, first)
        parent = fine.index.within(coarse.index)
        if parent is None:
            return None
        return _Route(fine.index, self._places(fine.slots, coarse.slots[parent]))

    def _places(self, rows: Ints, columns: Ints) -> _Places:
        """Where the entries between two effects go. A baseline, at position -1, has no entry."""
        entries = np.flatnonzero((rows >= 0) & (columns >= 0))
        rows, columns = rows[entries], columns[entries]
        inside, place = self.layout.inside, self.layout.place
        rows_inside, columns_inside = inside[rows].any(), inside[columns].any()
        down, across = place[rows], place[columns]
        if rows_inside != columns_inside:
            in_block, in_border = (down, across) if rows_inside else (across, down)
            return _Places(entries, "edge", in_block * len(self.border) + in_border)
        # The blocks and the border are stored whole, so an entry off the diagonal has two places.
        part: Literal["blocks", "border"] = "blocks" if rows_inside else "border"
        width = max(getattr(self, part).shape[-1], 1)
        places, mirrored = down * width + across % width, across * width + down % width
        apart = rows != columns
        return _Places(np.append(entries, entries[apart]), part, np.append(places, mirrored[apart]))


def _column_totals(levels: LevelEffects, weights: Floats, matrix: Floats) -> Floats:
    """The weighted sums of a matrix's rows over each level, converted to an effect's parameters."""
    index, count = levels.index, len(matrix)
    by_level = sparse.csc_array((weights, index.codes, np.arange(count + 1)), (index.size, count))
    return levels.reduce(by_level @ matrix)


def _reduced_pairs(first: LevelEffects, second: LevelEffects, by_row: Floats) -> Floats:
    """The sums over pairs of levels, converted to the two effects' parameters."""
    if first.basis is None and second.basis is None:
        by_level = first.index.cross(second.index, by_row)
        return second.reduce(first.reduce(by_level).T).T
    if first is second and first.grid is not None:
        return first.grid.gram(first.index.total(by_row))
    if first.index.size < second.index.size:  # The longer side is reduced first.
        return _reduced_pairs(second, first, by_row).T
    dense_bases = isinstance(first.basis, np.ndarray) and isinstance(second.basis, np.ndarray)
    if dense_bases and first.index is second.index:
        return (first.basis.T * first.index.total(by_row)) @ second.basis
    by_level = first.index.pairs(second.index, by_row)
    return dense(second.reduce(first.reduce(by_level).T)).T


def _grid(down: Ints, across: Ints) -> tuple[Ints | slice, Ints | slice]:
    """Index a submatrix, through slices where the places are evenly spaced."""
    rows, columns = _as_slice(down), _as_slice(across)
    if isinstance(rows, slice) or isinstance(columns, slice):
        return rows, columns
    return down[:, None], across


def _as_slice(places: Ints) -> Ints | slice:
    step = int(places[1] - places[0]) if len(places) > 1 else 1
    if step > 0 and (places[1:] - places[:-1] == step).all():
        return slice(int(places[0]), int(places[-1]) + 1, step)
    return places
