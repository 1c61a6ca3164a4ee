"""One period's or one cohort's values, cut from values by age and calendar year."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.age_groups import AgeGroups
from glmmort._data.columns import as_floats
from glmmort._data.labels import bounds
from glmmort._lifetables.inputs import (
    by_age,
    exclusive_ends,
    in_order,
    open_age_of,
    plain_labels,
    shares_ends,
)
from glmmort._utils.arrays import Floats, Ints
from glmmort._utils.messages import listing, show


def read_values(
    values: Any, ages: Any, year: Any, cohort: Any, name: str
) -> tuple[Floats, AgeGroups]:
    """The values of one table, from a Series by age or a frame of ages by years."""
    if not isinstance(values, pd.DataFrame):
        if year is not None or cohort is not None:
            raise ValueError(f"year and cohort need {name} as a frame: ages down, years across.")
        return by_age(values, ages, name)
    labels = values.index if ages is None else ages
    if np.ndim(labels) == 1:
        labels = plain_labels(labels, open_age_of(values, ages))
    return _cut(as_floats(values, name), labels, values.columns, year, cohort)


def _cut(
    values: Floats, labels: Any, years: Any, year: Any, cohort: Any
) -> tuple[Floats, AgeGroups]:
    """A period's or a cohort's values, from an array with ages down and years across.

    A cohort is aged x in the year ``cohort + x``, and is followed through the ages at which the
    years cover it. A group of ages takes the mean over its single ages.
    """
    if (year is None) == (cohort is None):
        raise ValueError(
            "For values with ages down and years across, give either year= or cohort=. For one "
            "table's values, pass a Series by age."
        )
    name, chosen = ("year", year) if cohort is None else ("cohort", cohort)
    if isinstance(chosen, bool) or not isinstance(chosen, Real):
        raise ValueError(f"{name} must be one calendar year, not {chosen!r}.")
    values, ages = in_order(values.T, labels, "The frame")
    if cohort is None:
        start, end, span = _periods(years, widen=False)
        holds = (start <= year) & (year < end)
        if not holds.any():
            raise ValueError(f"There is no year {show(year)} among the columns: {span}.")
        return values[holds.argmax()], ages
    group, column = follow(ages, years, cohort)
    return group_means(values[column, group], group), ages[np.unique(group)]


def follow(ages: AgeGroups, years: Any, cohort: float) -> tuple[Ints, Ints]:
    """For each single age at which the years cover a cohort, its age group and year's place."""
    start, end, span = _periods(years, widen=True)
    single_ages, group = ages.single_years()
    if ages.is_open:  # The open group counts as its first age.
        counted = single_ages <= ages.lower[-1]
        single_ages, group = single_ages[counted], group[counted]
    calendar = cohort + single_ages
    # An age group is kept only if the years cover the cohort at all of its ages.
    is_outside = (calendar < start.min()) | (calendar >= end.max())
    kept = ~np.isin(group, group[is_outside])
    if not kept.any():
        raise ValueError(
            f"The cohort of {show(cohort)} is at these ages from {show(calendar[0])} to "
            f"{show(calendar[-1])}, but {span}."
        )
    calendar, group = calendar[kept], group[kept]
    holds = (start <= calendar[:, None]) & (calendar[:, None] < end)
    if not holds.any(axis=1).all():
        lacking = listing(calendar[~holds.any(axis=1)])
        raise ValueError(f"The cohort of {show(cohort)} needs years that are missing: {lacking}.")
    return group, holds.argmax(axis=1)


def group_means(values: Floats, group: Ints) -> Floats:
    """The mean over each run of a group on the last axis."""
    _, first, count = np.unique(group, return_index=True, return_counts=True)
    return np.add.reduceat(values, first, axis=-1) / count


def _periods(years: Any, widen: bool) -> tuple[Floats, Floats, str]:
    """Each column's start and end, and their span in words.

    A bare year lasts for one year, or with ``widen`` for the shortest step between the columns.
    """
    start, end = bounds(pd.Series(list(years)), "year")
    if len(start) == 0 or np.isnan(start).any() or len(np.unique(start)) < len(start):
        raise ValueError("The columns must be calendar years, each appearing once.")
    if shares_ends(start, end):
        end = exclusive_ends(start, end)
    step = np.diff(np.sort(start)).min() if widen and len(start) > 1 else 1.0
    end = np.where(np.isfinite(end), end, start + step)
    return start, end, f"the years run from {show(start.min())} to {show(end.max() - 1)}"
