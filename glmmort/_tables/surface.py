"""One year, or one cohort's diagonal, out of values by age and year."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from glmmort._rows.labels import bounds
from glmmort._support.arrays import Floats, Ints
from glmmort._support.messages import listing, show
from glmmort._tables.ages import Ages, by_age, in_order, numbers


def read_values(values: Any, ages: Any, year: Any, cohort: Any, name: str) -> tuple[Floats, Ages]:
    """The values of one table, from a Series by age or a frame of ages by years."""
    if not isinstance(values, pd.DataFrame):
        if year is not None or cohort is not None:
            raise ValueError(f"year and cohort need {name} as a frame: ages down, years across.")
        return by_age(values, ages, name)
    labels = values.index if ages is None else ages
    return cut(numbers(values, name), labels, values.columns, year, cohort)


def cut(values: Floats, labels: Any, years: Any, year: Any, cohort: Any) -> tuple[Floats, Ages]:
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
    kept = np.unique(group)
    is_open = ages.is_open and kept[-1] == len(ages.lower) - 1
    path = group_means(values[..., column, group], group)
    return path, Ages(ages.lower[kept], ages.width[kept], bool(is_open))


def follow(ages: Ages, years: Any, cohort: float) -> tuple[Ints, Ints]:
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
