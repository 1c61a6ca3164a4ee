"""A table's values as a user gives them by age: their labels, their order and their checks."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.age_groups import AgeGroups, marked_open_age, read_ages
from glmmort._data.columns import align_column, as_floats
from glmmort._data.labels import bounds
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import show, warn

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
    # The label "60-65" is read as ending at 66, one year after the next group starts.
    shared = ends == starts[1:] + 1
    # A label such as "<1" is the same under either convention.
    says_nothing = np.isnan(ends) | (starts[:-1] == 0)
    return bool(shared.any() and (shared | says_nothing).all())


def exclusive_ends(lower: Floats, upper: Floats) -> Floats:
    """The upper bounds of labels that share their ends."""
    is_range = upper - lower > 1
    # A first label such as "<5" already ends where the next group starts.
    is_exclusive = (lower == 0) & np.isin(upper, lower)
    return np.where(is_range & ~is_exclusive, upper - 1, upper)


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
    all_dead = np.cumsum(q == 1, axis=-1) > 0
    is_filler = all_dead & (np.isnan(q) | (q <= 0))
    if not is_filler.any():
        return q, ages
    # The table ends at the first probability of 1 on the path that has it latest.
    count = int(np.max((~all_dead).sum(axis=-1))) + 1
    return np.where(all_dead, 1.0, q)[..., :count], ages[:count]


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
