"""Which parameters can be eliminated a small block at a time."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from glmmort._support.arrays import Ints, Mask
from glmmort._terms.design import Design
from glmmort._terms.index import Index, Levels


@dataclass(eq=False)
class Layout:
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
        Where each pair of effects is stored, once worked out.
    """

    nested: Ints
    border: Ints
    place: Ints
    inside: Mask
    routes: dict[tuple[Levels, Levels], Any] = field(default_factory=dict)


def plan(design: Design, coupled: Mask) -> Layout:
    """The cheapest layout that keeps the ``coupled`` parameters in the border."""
    total = int(design.used.sum())
    best, least = np.full(design.size, -1), total**3 / 3
    eligible = [x for x in design.levels if x.basis is None and not coupled[x.positions].any()]
    for owner in {id(x.index): x.index for x in eligible if x.index.size > 1}.values():
        groups = _groups(eligible, owner, design.size)
        counts = np.bincount(groups[groups >= 0], minlength=1)
        width, rest = float(counts.max()), float(total - counts.sum())
        slots = len(counts) * width
        cost = slots * (10 * width**2 + 2 * width * rest + rest**2) + rest**3 / 3
        if cost < least:
            best, least = groups, cost
    inside = best >= 0
    members = np.flatnonzero(inside)
    members = members[np.argsort(best[members], kind="stable")]
    counts = np.bincount(best[members], minlength=1)
    slot = np.arange(len(members)) - (np.cumsum(counts) - counts)[best[members]]
    nested = np.full((len(counts), counts.max()), -1)
    nested[best[members], slot] = members
    border = np.flatnonzero(design.used & ~inside)
    place = np.zeros(design.size, dtype=np.intp)
    place[members] = best[members] * nested.shape[1] + slot
    place[border] = np.arange(len(border))
    return Layout(nested, border, place, inside)


def _groups(candidates: list[Levels], owner: Index, size: int) -> Ints:
    groups = np.full(size, -1)
    for levels in candidates:
        parent = levels.index.within(owner) if levels.index.size >= owner.size else None
        if parent is not None:
            groups[levels.positions] = parent if levels.free is None else parent[levels.free]
    return groups
