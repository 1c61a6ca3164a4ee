"""The ages that a plot shows, and the order of groups that are labelled as text."""

from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.labels import parse_label, tidy
from glmmort._utils.messages import listing, show


def in_natural_order(labels: pd.Series) -> pd.Series:
    """Text such as "5-9" and "10-14" as categories by lower bound. Anything else is unchanged."""
    if not pd.api.types.is_string_dtype(labels.dtype):
        return labels
    groups = {label: parse_label(label) for label in labels.dropna().unique()}
    starts = {label: group[0] for label, group in groups.items() if group}
    if len(starts) < len(groups):
        return labels
    return labels.astype(pd.CategoricalDtype(sorted(starts, key=starts.__getitem__), ordered=True))


def chosen_ages(known: Any, ages: Any) -> list[Any]:
    """The lower bounds that a user asks for, among the ``known`` ones.

    Each age of a list must be known. A range takes those of its ages that are.
    """
    known = np.unique(np.asarray(known, dtype=float))
    given = list(ages) if pd.api.types.is_list_like(ages) else [ages]
    groups = [parse_label(label) for label in given]
    wanted = np.array([np.nan if group is None else group[0] for group in groups], dtype=float)
    found = np.isin(wanted, known)
    may_lack_some = isinstance(ages, range)
    if not found.any() or (not found.all() and not may_lack_some):
        absent = [x for x, is_known in zip(given, found, strict=True) if not is_known]
        fault = f"There is no age {listing(absent)} to draw" if absent else "ages is empty"
        raise ValueError(
            f"{fault}. Choose ages among {listing(known)}, up to {show(known[-1])}; a group goes "
            "by its label or its first age."
        )
    return list(dict.fromkeys(tidy(wanted[found]).tolist()))
