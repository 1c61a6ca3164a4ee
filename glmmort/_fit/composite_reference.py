"""A reference that is made of others: one for each group of lives, or the fits of a combination."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from glmmort._data.age_groups import AgeGroups
from glmmort._data.table import ColumnTable
from glmmort._fit.fitted_reference import FittedReference
from glmmort._formula.reference import Reference
from glmmort._utils.arrays import Floats, Ints


@dataclass(eq=False)
class Share:
    """A ``reference`` that has a ``weight`` in the offset of the rows of some ``groups``.

    A group has a value for each of some columns, and with none it is all the rows.
    """

    reference: Any
    groups: list[dict[str, Any]] = field(default_factory=lambda: [{}])
    weight: float = 1.0

    def rows(self, table: ColumnTable) -> Ints:
        is_own = np.ones((len(self.groups), len(table)), dtype=bool)
        for place, group in enumerate(self.groups):
            for name, value in group.items():
                is_own[place] &= table.columns[name].isin([value]).to_numpy()
        return np.flatnonzero(is_own.any(axis=0))

    def spread(self, slopes: sparse.csr_array, rows: Ints, count: int) -> sparse.csr_array:
        """The slopes of its own ``rows`` by its errors, as slopes of the offset of ``count`` rows.

        The fits of a combination have the same deaths, so their errors do not cancel. With the
        root of each weight, the variance is the weighted mean of theirs.
        """
        places = rows, np.arange(len(rows))
        roots = sparse.csr_array((np.full(len(rows), self.weight**0.5), places), (count, len(rows)))
        return roots @ slopes


@dataclass(eq=False)
class CompositeReference:
    """The sum of the weighted offsets of some ``shares``, whose weights in any row add to 1."""

    shares: list[Share]

    @property
    def inputs(self) -> list[str]:
        names = (name for x in self.shares for name in [*x.groups[0], *x.reference.inputs])
        return list(dict.fromkeys(names))

    def values(self, name: str) -> Floats:
        found = [reference.values(name) for reference in self._reading(name)]
        return np.unique(np.concatenate([np.zeros(0), *found]))

    def age_groups(self, name: str) -> AgeGroups | None:
        """Those of the share that goes on for longest."""
        found = (reference.age_groups(name) for reference in self._reading(name))
        return max(filter(None, found), key=lambda x: x.lower[-1], default=None)

    def offset(self, table: ColumnTable) -> Floats:
        total, has_share = np.zeros(len(table)), np.zeros(len(table), dtype=bool)
        for share in self.shares:
            rows = share.rows(table)
            if len(rows):
                total[rows] += share.weight * share.reference.offset(table.take(rows))
                has_share[rows] = True
        return np.where(has_share, total, np.nan)

    def _reading(self, name: str) -> list[Reference]:
        return [share.reference for share in self.shares if name in share.reference.inputs]


def shares_of(reference: Reference | None) -> list[Share]:
    """Any reference as shares, none of which is composite."""
    if isinstance(reference, CompositeReference):
        return reference.shares
    return [] if reference is None else [Share(reference)]


def fitted_shares(reference: Reference | None) -> list[Share]:
    """The shares whose reference is a `FittedReference`."""
    return [x for x in shares_of(reference) if isinstance(x.reference, FittedReference)]


def composed(shares: list[Share]) -> Reference:
    """The reference of some shares, which may be composite themselves.

    Groups that have the same fit become one share, since they have the same errors and future.
    """
    simple: list[Share] = []
    for outer in shares:
        for inner in shares_of(outer.reference):
            groups = [one | other for one in outer.groups for other in inner.groups]
            share = Share(inner.reference, groups, outer.weight * inner.weight)
            same = next((x for x in simple if _have_one_fit(x, share)), None)
            if same is None:
                simple.append(share)
            else:
                same.groups += groups
    if len(simple) == 1 and simple[0].groups == [{}]:
        return simple[0].reference
    return CompositeReference(simple)


def _have_one_fit(first: Share, second: Share) -> bool:
    one, other = first.reference, second.reference
    if not (isinstance(one, FittedReference) and isinstance(other, FittedReference)):
        return False
    are_apart = not any(group in first.groups for group in second.groups)
    is_same = one.fit is other.fit and one.forecast is other.forecast
    return is_same and are_apart and first.weight == second.weight


def with_each(reference: Reference | None, change: Callable[[Any], Any]) -> Reference | None:
    """The reference with ``change`` applied to that of each share."""
    shares = [replace(x, reference=change(x.reference)) for x in shares_of(reference)]
    return composed(shares) if shares else None
