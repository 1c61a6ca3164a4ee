"""Check that each of the data's bands of ages, years and durations lies in one of a reference's."""

from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.age_groups import LONGEST_PERIOD, SAME_BOUND, AgeGroups, year_groups
from glmmort._data.aggregate import SCALES
from glmmort._data.labels import bounds
from glmmort._data.marks import marked_ends
from glmmort._reference.experience import RowKeys
from glmmort._utils.arrays import Floats, Ints, Mask
from glmmort._utils.messages import show, warn


def check_widths(ours: RowKeys, theirs: RowKeys) -> None:
    """Refuse to match a group of ages with only the first of the other side's ages in it."""
    groups = AgeGroups.infer(ours.age, ours.age_end)
    divided = _divided(groups.lower, groups.upper - SAME_BOUND, np.unique(theirs.age))
    if divided.any():
        raise _unlike("age", groups.lower[divided][0])


def holding_bands(ours: RowKeys, theirs: RowKeys, by_year: bool) -> dict[Any, AgeGroups]:
    """The reference's bands by the data's names. No period may end inside one of the data's."""
    bands = {ours.names.age: AgeGroups.infer(theirs.age, theirs.age_end)}
    if by_year:
        periods = bands[ours.names.period] = year_groups(theirs.year, theirs.year_end)
        if periods.width.max() > 1:
            check_nested("year", year_groups(ours.year, ours.year_end), periods)
    return bands


def check_nested(scale: str, ours: AgeGroups, theirs: AgeGroups) -> None:
    """Refuse a group that starts inside one of the reference's and ends in a later one."""
    straddles = _divided(ours.lower, ours.upper - SAME_BOUND, theirs.lower)
    straddles &= theirs.start_of(ours.lower) != ours.lower
    if straddles.any():
        raise _unlike(scale, ours.lower[straddles][0])


def check_ends(ours: RowKeys, theirs: RowKeys, places: Ints) -> None:
    """Refuse a group whose label states that it goes on after the reference's band has ended."""
    _check_stated_ends("age", ours.age, ours.age_end, theirs.age, theirs.age_end, places)
    if ours.has_year and theirs.has_year:
        _check_stated_ends("year", ours.year, ours.year_end, theirs.year, theirs.year_end, places)


def check_pooled(ours: RowKeys, reference: pd.DataFrame) -> None:
    """Warn where a band of the data would be matched with only its first level in the reference."""
    for scale, name in zip(SCALES, (ours.names.age, ours.names.period, "duration"), strict=True):
        if name not in ours.frame or name not in reference:
            continue
        try:
            lower, upper = bounds(ours.frame[name].drop_duplicates(), name)
            levels = bounds(reference[name].drop_duplicates(), name)[0]
        except ValueError:  # Labels that are not numbers are matched as they are.
            continue
        if scale == "year" and np.isnan(upper).all():
            step = _step_of_periods(np.unique(lower), levels)
            if step is not None:
                warn(
                    f"The data's years are {show(step)} apart, and are matched with single years "
                    "of the reference. If they are periods, give the reference the same ones with "
                    "gm.aggregate; if not, keep only those years in it.",
                    "reference-grouping",
                )
                continue
        lower, upper = _known_bands(ours.frame, scale, lower, upper)
        divided = _divided(lower, upper, levels)
        if divided.any():
            warn(
                f"The data's {name} group from {show(lower[divided][0])} covers several of the "
                "reference's, but is matched with the first alone. Give the reference the same "
                "groups with gm.aggregate.",
                "reference-grouping",
            )


def _divided(lower: Floats, upper: Floats, levels: Floats) -> Mask:
    """The bands that have one of the ``levels`` strictly inside them."""
    return np.asarray(((lower[:, None] < levels) & (levels < upper[:, None])).any(axis=1))


def _check_stated_ends(
    scale: str, lower: Floats, end: Floats, their_lower: Floats, their_end: Floats, places: Ints
) -> None:
    """An end is NaN where the label is a bare number, and then no comparison with it holds."""
    if np.isnan(end).all() and np.isnan(their_end).all():
        return
    differs = (_next_start(their_lower)[places] < end) | (end > their_end[places])
    if differs.any():
        raise _unlike(scale, lower[differs][0])


def _step_of_periods(years: Floats, their_years: Floats) -> float | None:
    """The step between the data's bare years, if they may be periods of the reference's years."""
    if len(years) < 2 or np.ptp(np.diff(years)):
        return None
    step = float(years[1] - years[0])
    if not 1 < step <= LONGEST_PERIOD:
        return None
    within = years[:-1, None] + np.arange(step)
    return step if np.isin(within, their_years).all() else None


def _known_bands(
    frame: pd.DataFrame, scale: str, lower: Floats, upper: Floats
) -> tuple[Floats, Floats]:
    """The data's bands, with NaN for an end that is not known.

    An end shows in a label, in a gap between durations, or in the marks of `aggregate`.
    """
    if scale == "duration":
        order = np.argsort(lower)
        lower = lower[order]
        upper = np.fmin(upper[order], np.append(lower[1:], np.nan))
    if scale == "age":  # The labels of ages are left to `check_widths`.
        upper = np.full(len(lower), np.nan)
    last_start, last_level = frame.attrs.get(f"last_{scale}", (np.nan, np.nan))
    upper = np.where(lower == last_start, last_level + SAME_BOUND, upper)
    return lower, np.fmax(upper, marked_ends(frame, scale, lower))


def _next_start(lower: Floats) -> Floats:
    levels, at = np.unique(lower, return_inverse=True)
    return np.append(levels[1:], np.inf)[at]


def _unlike(scale: str, lower: float) -> ValueError:
    return ValueError(
        f"The {scale} group from {show(lower)} is not as wide in the data as in the reference. "
        "Give both the same groups with gm.aggregate. Against a life table or a select table, keep "
        "the data at every single age, and report bands of them with by=."
    )
