"""A reference that is made of others: one for each group of lives, or the fits of a combination."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from glmmort._data.age_groups import AgeGroups
from glmmort._data.table import ColumnTable
from glmmort._fit.fitted_reference import FittedReference
from glmmort._formula.reference import Reference
from glmmort._utils.arrays import Floats, Ints


@dataclass(eq=False)
class Share:
    """A ``reference`` that has a ``weight`` in the offset of the rows of one ``group``.

    The group has a value for each of some columns, and with none it is all the rows.
    """

    reference: Any
    group: dict[str, Any] = field(default_factory=dict)
    weight: float = 1.0

    def rows(self, table: ColumnTable) -> Ints:
        is_own = np.ones(len(table), dtype=bool)
        for name, value in self.group.items():
            is_own &= table.columns[name].isin([value]).to_numpy()
        return np.flatnonzero(is_own)


@dataclass(eq=False)
class CompositeReference:
    """The sum of the weighted offsets of some ``shares``, whose weights in any row add to 1."""

    shares: list[Share]

    @property
    def inputs(self) -> list[str]:
        names = (name for x in self.shares for name in [*x.group, *x.reference.inputs])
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
    """The reference of some shares, which may be composite themselves."""
    simple = [
        Share(inner.reference, outer.group | inner.group, outer.weight * inner.weight)
        for outer in shares
        for inner in shares_of(outer.reference)
    ]
    if len(simple) == 1 and not simple[0].group:
        return simple[0].reference
    return CompositeReference(simple)


def with_each(reference: Reference | None, change: Any) -> Reference | None:
    """The reference with ``change`` applied to that of each share."""
    shares = [replace(x, reference=change(x.reference)) for x in shares_of(reference)]
    return composed(shares) if shares else None
