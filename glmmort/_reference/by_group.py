"""A reference for each group of lives, as a mapping from the groups' labels."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.table import ColumnTable
from glmmort._engine.families import Family
from glmmort._fit.composite_reference import Share, composed
from glmmort._formula.reference import Reference
from glmmort._lifetables.intervals import known_sex
from glmmort._reference.source import Columns, Match, MatchRequest, OffsetSource
from glmmort._utils.arrays import Floats, Ints
from glmmort._utils.messages import collect_warnings, issue, listing, name_rows


@dataclass(frozen=True)
class SharedMatch:
    """The `Match` in each of the ``shares``, which holds for its own ``rows`` of ``count``.

    A row's log rate is the weighted mean of its shares', and so is the variance of that.
    """

    shares: list[Share]
    rows: list[Ints]
    count: int

    def rates(self) -> Floats:
        rates = np.ones(self.count)
        for share, rows in zip(self.shares, self.rows, strict=True):
            rates[rows] *= share.reference.rates() ** share.weight
        return rates

    def as_offset(self, family: Family) -> Reference:
        return composed([replace(x, reference=x.reference.as_offset(family)) for x in self.shares])

    def log_variances(self) -> Floats:
        variances = np.zeros(self.count)
        for share, rows in zip(self.shares, self.rows, strict=True):
            variances[rows] += share.weight * share.reference.log_variances()
        return variances

    def mean_log_variance(self, shares: Floats) -> float:
        pairs = zip(self.shares, self.rows, strict=True)
        return sum(x.weight * x.reference.mean_log_variance(shares[rows]) for x, rows in pairs)

    def is_extrapolated(self) -> bool:
        return any(share.reference.is_extrapolated() for share in self.shares)


class GroupSource(OffsetSource):
    """``members`` by their keys: a value of one of the data's columns, or a tuple of several."""

    def __init__(self, members: dict[Any, OffsetSource]) -> None:
        self.members = {key if isinstance(key, tuple) else (key,): x for key, x in members.items()}
        if len({len(key) for key in self.members}) != 1 or () in self.members:
            raise ValueError(
                "A reference by group needs keys that are all labels, or all tuples of one length, "
                f"not {listing([repr(key) for key in members]) or 'none'}."
            )
        self._names: list[Any] | None = None

    def columns(self, available: Columns, roles: dict[str, str]) -> list[str]:
        """The keys' columns are found here, before any ``subset`` can leave out a group."""
        self._names = self._key_columns(available, [*roles.values(), "duration"])
        own = (name for x in self.members.values() for name in x.columns(available, roles))
        return list(dict.fromkeys([*own, *self._names]))

    def match(self, request: MatchRequest) -> Match:
        keys = request.rows.keys
        scales = [*keys.names, *request.roles.values()]
        names = self._names or self._key_columns(dict(keys.frame.items()), scales)
        table = ColumnTable.from_frame(keys.frame, names, "The reference goes by it.")
        groups = [Share(x, [dict(zip(names, key, strict=True))]) for key, x in self.members.items()]
        found = [(share, rows) for share in groups if len(rows := share.rows(table))]
        _check_every_row(table, [rows for _, rows in found])
        shares, caught = [], []
        for share, rows in found:
            with collect_warnings() as own_warnings:
                shares.append(replace(share, reference=_match_group(share, request.of_rows(rows))))
            caught += own_warnings
        issue(dict.fromkeys(caught))
        return SharedMatch(shares, [rows for _, rows in found], len(table))

    def _key_columns(self, available: Columns, scales: list[Any]) -> list[Any]:
        """For each place in the keys, the one column that has all the labels in that place.

        The ``scales`` are ages, years, durations and counts, which name no groups.
        """
        labels = {
            name: _labels(column)
            for name, column in available.items()
            if name not in scales or column.dtype.kind not in "iuf"
        }
        places = zip(*self.members, strict=True)
        return [_column_with(list(dict.fromkeys(wanted)), labels) for wanted in places]


def for_groups_in(reference: Any, data: pd.DataFrame) -> Any:
    """A user's reference, without the keys of any groups that this part of the data lacks."""
    if not isinstance(reference, Mapping):
        return reference
    columns = [_labels(column) for _, column in data.items()]

    def occurs(label: Any) -> bool:
        return any(pd.Index([label], dtype=object).isin(own).any() for own in columns)

    keys = [x for x in reference if all(map(occurs, x if isinstance(x, tuple) else [x]))]
    return {key: reference[key] for key in keys} or reference


def _labels(column: pd.Series) -> pd.Index:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.categories
    return pd.Index(column.dropna().unique())


def _column_with(wanted: list[Any], labels: dict[Any, pd.Index]) -> Any:
    has = {name: pd.Index(wanted, dtype=object).isin(own) for name, own in labels.items()}
    holding = [name for name in labels if has[name].all()]
    if not holding:
        nearest = max(labels, key=lambda name: has[name].sum(), default=None)
        if nearest is None or not has[nearest].any():
            raise ValueError(
                f"The reference's key {wanted[0]!r} is a value of no column of the data. A mapping "
                "holds one reference for each group, by the group's label in the data."
            )
        raise ValueError(
            f"The reference's key {wanted[has[nearest].argmin()]!r} is not a value of {nearest!r}, "
            f"which has {listing(labels[nearest], 8)}. Spell it as the data does, or leave it out."
        )
    # A column that has other values too would leave its rows without a reference.
    holding = [name for name in holding if len(labels[name]) == len(wanted)] or holding
    if len(holding) > 1:
        raise ValueError(
            f"The reference's key {wanted[0]!r} is a value of the columns "
            f"{listing([repr(name) for name in holding])}. Drop or relabel all but one of them."
        )
    return holding[0]


def _check_every_row(table: ColumnTable, found: list[Ints]) -> None:
    lacking = np.ones(len(table), dtype=bool)
    for rows in found:
        lacking[rows] = False
    if lacking.any():
        first = table.take(lacking).frame().iloc[0].to_dict()
        raise ValueError(
            f"The reference has no key for {name_rows(table.index[lacking])} (the first has "
            f"{_describe(first)}). Give each group a reference, or leave those rows out."
        )


def _match_group(share: Share, request: MatchRequest) -> Match:
    """A key that names a sex is that of the group's lives, whatever its column is called."""
    (group,) = share.groups
    sexes = [label for label in group.values() if known_sex(label)]
    try:
        return share.reference.checked_match(replace(request, sexes=sexes or request.sexes))
    except ValueError as error:
        raise ValueError(f"For {_describe(group)}: {error}") from None


def _describe(group: dict[Any, Any]) -> str:
    return ", ".join(f"{name} {value!r}" for name, value in group.items())
