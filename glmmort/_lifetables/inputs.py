"""A table's values as a user gives them: by age, or as one year or cohort of a frame."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.age_groups import AgeGroups, read_ages
from glmmort._data.columns import align_column, as_floats
from glmmort._data.labels import bounds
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
    return cut(as_floats(values, name), labels, values.columns, year, cohort)


def cut(
    values: Floats, labels: Any, years: Any, year: Any, cohort: Any
) -> tuple[Floats, AgeGroups]:
    """A period's or a cohort's values, from an array whose last two axes are ages and years.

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
    values, ages = in_order(np.swapaxes(values, -1, -2), labels, "The frame")
    if cohort is None:
        start, end, span = _periods(years, widen=False)
        holds = (start <= year) & (year < end)
        if not holds.any():
            raise ValueError(f"There is no year {show(year)} among the columns: {span}.")
        return values[..., holds.argmax(), :], ages
    group, column = follow(ages, years, cohort)
    return group_means(values[..., column, group], group), ages[np.unique(group)]


def follow(ages: AgeGroups, years: Any, cohort: float) -> tuple[Ints, Ints]:
    """For each single age at which the years cover a cohort, its age group and year's place."""
    start, end, span = _periods(years, widen=True)
    single, group = ages.single_years()
    if ages.is_open:
        single, group = single[single <= ages.lower[-1]], group[single <= ages.lower[-1]]
    when = cohort + single
    outside = group[(when < start.min()) | (when >= end.max())]
    kept = np.setdiff1d(group, outside)
    if len(kept) == 0:
        raise ValueError(
            f"The cohort of {show(cohort)} is at these ages from {show(when[0])} to "
            f"{show(when[-1])}, but {span}."
        )
    when, group = when[np.isin(group, kept)], group[np.isin(group, kept)]
    holds = (start <= when[:, None]) & (when[:, None] < end)
    if not holds.any(axis=1).all():
        lacking = listing(when[~holds.any(axis=1)])
        raise ValueError(f"The cohort of {show(cohort)} needs years that are missing: {lacking}.")
    return group, holds.argmax(axis=1)


def group_means(values: Floats, group: Ints) -> Floats:
    """The mean over each run of a group on the last axis."""
    _, first, count = np.unique(group, return_index=True, return_counts=True)
    return np.add.reduceat(values, first, axis=-1) / count


def _periods(years: Any, widen: bool) -> tuple[Floats, Floats, str]:
    """Each column's start and end, and their span in words.

    Widened, a bare year lasts for the least spacing.
    """
    start, end = bounds(pd.Series(list(years)), "year")
    if len(start) == 0 or np.isnan(start).any() or len(np.unique(start)) < len(start):
        raise ValueError("The columns must be calendar years, each appearing once.")
    step = np.diff(np.sort(start)).min() if widen and len(start) > 1 else 1.0
    end = np.where(np.isfinite(end), end, start + step)
    return start, end, f"the years run from {show(start.min())} to {show(end.max() - 1)}"


def by_age(values: Any, ages: Any, name: str) -> tuple[Floats, AgeGroups]:
    """One value for each age, in order of age."""
    if isinstance(values, Mapping):
        values = pd.Series(values)
    array = as_floats(values, name)
    if array.ndim != 1:
        raise ValueError(
            f"{name} must hold one value for each age, but has shape {array.shape}. Many tables "
            "at once are a LifeTableSample."
        )
    if isinstance(values, pd.Series):
        if isinstance(values.index, pd.MultiIndex) and ages is None:
            raise ValueError(f"{name} must be indexed by age alone. Choose one year and group.")
        if isinstance(ages, pd.Series):
            ages = align_column(ages, values.index, "ages")
        ages = values.index if ages is None else ages
    return in_order(array, range(len(array)) if ages is None else ages, name)


def in_order(array: Floats, labels: Any, name: str) -> tuple[Floats, AgeGroups]:
    """An array whose last axis goes with the labels, sorted by age."""
    if np.ndim(labels) != 1 or len(labels) != array.shape[-1]:
        raise ValueError(
            f"{name} has values for {array.shape[-1]} ages, but ages has {np.size(labels)}."
        )
    ages, order = read_ages(labels)
    return array[..., order], ages


def check_range(values: Floats, ages: AgeGroups, name: str, most: float = np.inf) -> None:
    """Raise for a negative, infinite or too large value. NaN passes."""
    bad = (values < 0) | (values > most) | np.isinf(values)
    if bad.any():
        rule = "finite and not negative" if np.isinf(most) else "between 0 and 1, not per 1,000"
        raise ValueError(
            f"{name} must be {rule}, but is {show(values[bad][0])} at {ages.name(bad)}."
        )


def check_complete(values: Floats, ages: AgeGroups, name: str) -> None:
    if np.isnan(values).any():
        raise ValueError(
            f"{name} is missing at {ages.name(np.isnan(values))}. Pool ages into wider groups, "
            "graduate the rates, or leave off the ages at either end."
        )
