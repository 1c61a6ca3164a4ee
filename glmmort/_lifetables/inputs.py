"""A table's values as a user gives them: by age, or as one year or cohort of a frame."""

import re
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.age_groups import AgeGroups, marked_open_age, read_ages
from glmmort._data.columns import align_column, as_floats
from glmmort._data.labels import bounds
from glmmort._utils.arrays import Floats, Ints
from glmmort._utils.messages import listing, show, warn

# Names of a Series that say what it holds, less any case and punctuation.
_NAMES = {
    "rates": re.compile(r"n?mx?|mux?|hazards?|.*rates?"),
    "probabilities": re.compile(r"n?qx?|.*prob.*"),
}


def warn_if_named(values: Any, kind: str, remedy: str) -> None:
    """Warn of a Series whose name says that it holds the ``kind`` that is not wanted."""
    name = getattr(values, "name", None)
    if isinstance(name, str) and _NAMES[kind].fullmatch(re.sub(r"[\W_]", "", name.lower())):
        (wanted,) = set(_NAMES) - {kind}
        warn(
            f"The Series {name!r} is named as if it held {kind}, but is read as {wanted}. {remedy}",
            "series-name",
        )


def shares_ends(lower: Floats, upper: Floats) -> bool:
    """Whether each range is labelled with the start of the next, as in "60-65", "65-70"."""
    stated = pd.Series(upper).groupby(lower).max()
    starts, ends = stated.index.to_numpy(float), stated.to_numpy(float)[:-1]
    shared = ends == starts[1:] + 1
    # A label such as "<1" is the same under either convention.
    return bool(shared.any() and (shared | np.isnan(ends) | (starts[:-1] == 0)).all())


def exclusive_ends(lower: Floats, upper: Floats) -> Floats:
    """The upper bounds of labels that share their ends."""
    return np.where((upper - lower > 1) & ~((lower == 0) & np.isin(upper, lower)), upper - 1, upper)


def plain_labels(labels: Any, open_age: float | None = None) -> list[Any]:
    """Age labels that state what their neighbours, or the mark of an open age, imply."""
    labels = list(labels)
    lower, upper = bounds(pd.Series(labels), "age")
    if not labels or np.isnan(lower).any():
        return labels
    ends = exclusive_ends(lower, upper) if shares_ends(lower, upper) else upper.copy()
    if lower.max() == open_age:
        ends[(lower == open_age) & np.isnan(upper)] = np.inf
    for at in np.flatnonzero(~np.isnan(ends) & (ends != upper)):
        labels[at] = pd.Interval(lower[at], ends[at], closed="left")
    return labels


def open_age_of(*sources: Any) -> float | None:
    """The open age that the first of these Series or frames to have one is marked with."""
    marks = (marked_open_age(x) for x in sources if isinstance(x, pd.Series | pd.DataFrame))
    return next((age for age in marks if age is not None), None)


def until_certain_death(q: Floats, ages: AgeGroups) -> tuple[Floats, AgeGroups]:
    """Probabilities, with ages on the last axis, less blanks and zeros that follow a q of 1."""
    dead = np.cumsum(q == 1, axis=-1) > 0
    if not (dead & ~(q > 0)).any():
        return q, ages
    count = int((~np.atleast_2d(dead)).sum(axis=1).max()) + 1
    return np.where(dead, 1.0, q)[..., :count], ages[:count]


def read_values(
    values: Any, ages: Any, year: Any, cohort: Any, name: str
) -> tuple[Floats, AgeGroups]:
    """The values of one table, from a Series by age or a frame of ages by years."""
    if not isinstance(values, pd.DataFrame):
        if year is not None or cohort is not None:
            raise ValueError(f"year and cohort need {name} as a frame: ages down, years across.")
        return by_age(values, ages, name)
    labels = values.index if ages is None else ages
    labels = plain_labels(labels, open_age_of(values, ages)) if np.ndim(labels) == 1 else labels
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
    end = exclusive_ends(start, end) if shares_ends(start, end) else end
    step = np.diff(np.sort(start)).min() if widen and len(start) > 1 else 1.0
    end = np.where(np.isfinite(end), end, start + step)
    return start, end, f"the years run from {show(start.min())} to {show(end.max() - 1)}"


def by_age(values: Any, ages: Any, name: str) -> tuple[Floats, AgeGroups]:
    """One value for each age, in order of age."""
    if isinstance(values, Mapping):
        values = pd.Series(values)
    array, open_age = as_floats(values, name), open_age_of(values, ages)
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
    return in_order(array, range(len(array)) if ages is None else ages, name, open_age)


def in_order(
    array: Floats, labels: Any, name: str, open_age: float | None = None
) -> tuple[Floats, AgeGroups]:
    """An array whose last axis goes with the labels, sorted by age."""
    if np.ndim(labels) != 1 or len(labels) != array.shape[-1]:
        raise ValueError(
            f"{name} has values for {array.shape[-1]} ages, but ages has {np.size(labels)}."
        )
    ages, order = read_ages(plain_labels(labels, open_age))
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
