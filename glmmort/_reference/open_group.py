"""Match the data's last age group, which may be open, with the reference's."""

from dataclasses import replace

import numpy as np
import pandas as pd

from glmmort._data.columns import find_column, numeric_column
from glmmort._lifetables.life_table import LifeTable
from glmmort._reference.experience import Experience, RowKeys
from glmmort._utils.arrays import Floats, Ints, divide
from glmmort._utils.messages import show, warn

# A reference whose last age is at least this holds nearly all the deaths of an open group.
_NEARLY_ALL = 99
# Single ages that stop before this one lack too many of an open group's lives to have its rate.
_MOST_OF_OPEN_GROUP = 95
# An open group seldom starts before this age, so an earlier last age is taken as closed.
_YOUNGEST_OPEN_AGE = 60
# At old ages exposure falls with age. With no exposures in the reference to go by, a last age looks
# open if it has this many times the exposure of each of the two before it.
_OPEN_EXPOSURE_RATIO = 2.5
# Unless the reference's exposure from an age on is this many times that at the age alone, an open
# group and a closed one are too alike to be told apart.
_DISTINGUISHABLE_RATIO = 1.3


def is_finer(keys: RowKeys, other: RowKeys) -> bool:
    """Whether the reference divides the data's open group."""
    return keys.open_age is not None and other.age.max() > keys.open_age


def pooled_keys(keys: RowKeys, other: RowKeys) -> RowKeys:
    """The reference's ages with the data's open group, if they can be pooled exactly."""
    if not is_finer(keys, other):
        return other
    start, last = keys.age.max(), other.age.max()
    group = f"The data's age group from {show(start)} is open"
    if start not in other.age:
        raise ValueError(
            f"{group}, but no group of the reference starts there. Start the open group at one of "
            "the reference's bounds, with gm.aggregate."
        )
    if _exposure(other) is None or other.names.deaths not in other.frame.columns:
        raise ValueError(
            f"{group}, and the reference's rates cannot be pooled over it without exposures. Give "
            "its deaths and exposure, or its LifeTable, or leave that group out of the data."
        )
    if other.is_cut_short and last < _NEARLY_ALL:
        raise ValueError(
            f"{group}, but the reference stops at age {show(last)}. Give it all its ages, or "
            "leave that group out of the data."
        )
    if other.open_age is None and last < _NEARLY_ALL:
        warn(
            f"{group}, and the reference is pooled from there to its last age, {show(last)}. If "
            f"that is open too, set its attrs['open_age'] = {show(last)}; if not, the expected "
            "deaths are too few.",
            "reference-ends-early",
        )
    older = other.age >= start
    age_end = np.where(older, np.inf, other.age_end)
    return replace(other, age=np.minimum(other.age, start), age_end=age_end)


def pooled_rates(other: RowKeys, rates: Floats, cell: Ints) -> Floats:
    """For each row of the reference, the rate of all the rows of its ``cell`` together."""
    exposure = numeric_column(find_column(other.frame, other.names.exposure, "exposure"))
    exposure = np.nan_to_num(exposure)
    deaths = numeric_column(find_column(other.frame, other.names.deaths, "deaths"))
    deaths = np.where(exposure > 0, rates * exposure, np.nan_to_num(deaths))
    pooled = divide(np.bincount(cell, deaths), np.bincount(cell, exposure))
    return np.where(np.bincount(cell)[cell] > 1, pooled[cell], rates)


def table_rates(keys: RowKeys, life_table: LifeTable) -> pd.Series:
    """A life table's rates, ending with its rate over the data's open group."""
    start, table = keys.open_age, life_table._columns()
    if start is None or start not in table.index[:-1]:
        return table["mx"]
    if start < _NEARLY_ALL:
        warn(
            f"The data's age group from {show(start)} is open, and takes the life table's rate "
            f"1 / e({show(start)}), which assumes the ages of a stationary population within it. "
            "To avoid that, give the reference as deaths and exposure.",
            "stationary-open-group",
        )
    kept = table[table.index <= start]
    kept.attrs["open_age"] = start
    return kept["mx"].where(kept.index < start, 1 / kept["ex"])


def check_last_group(rows: Experience, other: RowKeys) -> None:
    """Warn where the last group may be open on one side and closed on the other."""
    keys, last = rows.keys, rows.keys.age.max()
    for side, closed, opened in (("data", keys, other), ("reference", other, keys)):
        both_end_there = opened.open_age == last and closed.age.max() == last
        if both_end_there and closed.is_cut_short:
            warn(
                f"Age {show(last)} seems to be closed in the {side}, but is open in the other. "
                "Leave that age out of the data or, if it is open in both, set the "
                f"{side}'s attrs['open_age'] = {show(last)}.",
                "open-age-mismatch",
            )
    start = other.open_age
    if start is not None and keys.open_age is None and start < last < _MOST_OF_OPEN_GROUP:
        warn(
            f"The data's ages {show(start)} to {show(last)} take the rate of the reference's open "
            "group, whose lives are older, so too many deaths are expected. Leave those ages out, "
            "or give a reference that divides them.",
            "open-age-mismatch",
        )
    if start == last < _MOST_OF_OPEN_GROUP and not keys.is_cut_short and _looks_closed(rows):
        warn(
            f"The data's last age, {show(last)}, has the exposure of a single age, but takes the "
            "rate of the reference's open group, so too many deaths are expected. Leave that age "
            f"out or, if it is open, set data.attrs['open_age'] = {show(last)}.",
            "open-age-mismatch",
        )
    if np.isnan(keys.age_end[keys.age == last]).all() and _looks_open(rows, other):
        warn(
            f"The data's last age, {show(last)}, has the exposure of an open group, but is matched "
            "with a closed one in the reference. If it is open, set "
            f"data.attrs['open_age'] = {show(last)}; if not, label it as a closed group.",
            "open-age-mismatch",
        )


def _looks_closed(rows: Experience) -> bool:
    """Whether a bare last age, after single ones, has too little exposure to be open."""
    ages, at = np.unique(rows.keys.age, return_inverse=True)
    if rows.keys.open_age is not None or len(ages) < 2 or ages[-1] - ages[-2] != 1:
        return False
    before, last = np.bincount(at, rows.exposure)[-2:]
    return bool(last < _DISTINGUISHABLE_RATIO * before)


def _looks_open(rows: Experience, other: RowKeys) -> bool:
    """Whether the last age has too much exposure, beside the age before it, to be closed."""
    ages, at = np.unique(rows.keys.age, return_inverse=True)
    if len(ages) < 3 or ages[-1] < _YOUNGEST_OPEN_AGE:
        return False
    if ages[-1] >= min(other.age.max(), _NEARLY_ALL):
        return False
    earlier, before, last = np.bincount(at, rows.exposure)[-3:]
    their_exposure = _exposure(other)
    if their_exposure is None:
        largest = max(earlier, before)
        return bool(largest > 0 and last > _OPEN_EXPOSURE_RATIO * largest)
    their_before = np.nansum(their_exposure[other.age == ages[-2]])
    if_closed = np.nansum(their_exposure[other.age == ages[-1]])
    if_open = np.nansum(their_exposure[other.age >= ages[-1]])
    if min(before, their_before, if_closed) <= 0 or if_open < _DISTINGUISHABLE_RATIO * if_closed:
        return False
    # The line is drawn two thirds of the way from closed to open, on the log scale.
    borderline = if_closed ** (1 / 3) * if_open ** (2 / 3)
    return bool(last / before > borderline / their_before)


def _exposure(other: RowKeys) -> Floats | None:
    if other.names.exposure not in other.frame.columns:
        return None
    return numeric_column(find_column(other.frame, other.names.exposure, "exposure"))
