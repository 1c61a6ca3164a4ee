"""The labels of the groups in a table of results, and the group that each is compared with."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.labels import parse_label
from glmmort._data.table import combine
from glmmort._utils.arrays import Ints
from glmmort._utils.messages import listing, show, warn


def find_level(levels: pd.Index, wanted: Any) -> int:
    """The place of a level, which for a group such as "65-69" is its lower bound; or -1."""
    parts = wanted if isinstance(wanted, tuple) else (wanted,)
    lower_bounds = tuple((parse_label(part) or [part])[0] for part in parts)
    as_bounds = lower_bounds if len(parts) > 1 else lower_bounds[0]
    spellings = pd.Index([wanted, as_bounds], dtype=object, tupleize_cols=False)
    return int(levels.get_indexer(spellings).max())


def base_places(groups: pd.DataFrame, base: Any) -> Ints:
    """For each of some distinct groups, the place of the one that it is compared with, or -1.

    ``base`` has a value for each column, or is a mapping for some columns, or is a value that only
    one column has. A group keeps its own values of the columns that are not given.
    """
    given = _base_by_column(groups, base)
    is_base = np.ones(len(groups), dtype=bool)
    for name, wanted in given.items():
        codes, levels = pd.factorize(groups[name])
        is_base &= codes == find_level(pd.Index(levels), wanted)
    if not given or not is_base.any():
        labels = groups.set_index(list(groups)).index if len(groups.columns) else ["all"]
        raise ValueError(f"base must be one of the groups ({listing(labels, 8)}), not {base!r}.")
    others = [name for name in groups if name not in given]
    strata = combine([groups[name] for name in others], len(groups))
    places = np.full(strata.max() + 1, -1)
    places[strata[is_base]] = np.flatnonzero(is_base)
    if (places < 0).any():
        lacking = groups[places[strata] < 0].set_index(others).index.unique()
        warn(
            f"The fit has no group {base!r} with {listing(others)} {listing(lacking)}, so those "
            "groups are compared with none, and get NaN.",
            "undetermined-effect",
        )
    return places[strata]


def _base_by_column(groups: pd.DataFrame, base: Any) -> dict[Any, Any]:
    names = list(groups)
    if isinstance(base, Mapping):
        strays = [name for name in base if name not in names]
        if strays:
            raise ValueError(f"base names {strays[0]!r}, but the groups go by {listing(names)}.")
        return dict(base)
    if isinstance(base, tuple | list):
        return dict(zip(names, base, strict=True)) if len(base) == len(names) else {}
    having = [name for name in names if find_level(pd.Index(groups[name].unique()), base) >= 0]
    if len(having) > 1:
        raise ValueError(
            f"{show(base)} is a value of {listing(having)}. Say which is meant, as in "
            f"base={{{having[-1]!r}: {base!r}}}."
        )
    return dict.fromkeys(having, base)
