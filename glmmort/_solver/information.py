"""The information matrix, summed from integer codes into its block layout."""

import numpy as np
from scipy import sparse

from glmmort._solver.layout import Layout
from glmmort._support.arrays import Floats, Ints
from glmmort._terms.design import Design
from glmmort._terms.index import Index, Levels
from glmmort._terms.terms import Block


class Information:
    """``J' diag(weights) J`` as diagonal ``blocks``, their ``edge`` and the ``border``."""

    def __init__(self, design: Design, layout: Layout, columns: list[Block], weights: Floats):
        self.layout = layout
        count, width = layout.nested.shape
        self.blocks = np.zeros((count, width, width))
        self.edge = np.zeros((count * width, len(layout.border)))
        self.border = np.zeros((len(layout.border), len(layout.border)))
        for i, first in enumerate(columns):
            weighted = first.weigh(weights)
            for second in columns[i:]:
                self.add_pair(first.levels, second.levels, second.weigh(weighted))
            if design.numeric is not None:
                index = first.levels.index
                pointers = np.arange(design.nobs + 1)
                sums = sparse.csc_array(
                    (weighted, index.codes, pointers), (index.size, design.nobs)
                )
                product = first.levels.reduce(sums @ design.numeric.matrix)
                self.add(first.levels.positions, design.numeric.positions, product)
        if design.numeric is not None:
            matrix, positions = design.numeric.matrix, design.numeric.positions
            self.add(positions, positions, (matrix.T * weights) @ matrix, mirror=False)

    def add_pair(self, first: Levels, second: Levels, by_row: Floats) -> None:
        """Add the sums of ``by_row`` over each pair of levels of two effects."""
        if not (len(first.positions) and len(second.positions)):
            return
        routes = self.layout.routes
        if (first, second) not in routes:
            routes[first, second] = self._route(first, second)
        if (route := routes[first, second]) is not None:
            index, levels, target, places = route
            getattr(self, target).reshape(-1)[places] += index.total(by_row)[levels]
            return
        if self.layout.inside[second.positions[0]] and not self.layout.inside[first.positions[0]]:
            first, second = second, first
        product = second.reduce(first.reduce(first.index.cross(second.index, by_row)).T).T
        if self.layout.inside[second.positions[0]]:
            i, j = np.nonzero(product)
            entries, target, places = self._places(first.positions[i], second.positions[j])
            getattr(self, target).reshape(-1)[places] += product[i, j][entries]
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

    def _route(self, first: Levels, second: Levels) -> tuple[Index, Ints, str, Ints] | None:
        """If one effect is nested in the other, where each of its levels' sums belongs."""
        if first.basis is not None or second.basis is not None:
            return None
        fine, coarse = (first, second) if first.index.size >= second.index.size else (second, first)
        parent = fine.index.within(coarse.index)
        return (
            None
            if parent is None
            else (fine.index, *self._places(fine.slots, coarse.slots[parent]))
        )

    def _places(self, rows: Ints, columns: Ints) -> tuple[Ints, str, Ints]:
        """For entries of the matrix: which are stored, in which array, and at what flat places."""
        entries = np.flatnonzero((rows >= 0) & (columns >= 0))
        rows, columns = rows[entries], columns[entries]
        inside, place = self.layout.inside, self.layout.place
        if inside[columns].any() and not inside[rows].any():
            rows, columns = columns, rows
        down, across = place[rows], place[columns]
        if inside[rows].any() and not inside[columns].any():
            return entries, "edge", down * len(self.border) + across
        target = "blocks" if inside[rows].any() else "border"
        width = max(getattr(self, target).shape[-1], 1)
        apart = rows != columns
        places = np.append(down * width + across % width, (across * width + down % width)[apart])
        return np.append(entries, entries[apart]), target, places


def _grid(down: Ints, across: Ints) -> tuple[Ints | slice, Ints | slice]:
    """Index a submatrix, through slices where the places are evenly spaced."""
    rows, columns = _run(down), _run(across)
    if isinstance(rows, slice) or isinstance(columns, slice):
        return rows, columns
    return down[:, None], across


def _run(places: Ints) -> Ints | slice:
    step = int(places[1] - places[0]) if len(places) > 1 else 1
    if step > 0 and (places[1:] - places[:-1] == step).all():
        return slice(int(places[0]), int(places[-1]) + 1, step)
    return places
