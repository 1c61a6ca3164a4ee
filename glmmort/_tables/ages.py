"""The age intervals of a table, and the checks on the numbers given for them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmmort._rows.labels import OLDEST, bounds, check_closed, is_missing, tidy
from glmmort._support.arrays import Floats, Ints, Mask
from glmmort._support.messages import listing, show, warn


@dataclass(frozen=True)
class Ages:
    """Adjoining intervals. ``is_open`` says that the last was labelled so, as in "85+"."""

    lower: Floats
    width: Floats
    is_open: bool = False

    @property
    def index(self) -> pd.Index:
        return pd.Index(tidy(self.lower), name="age")

    @property
    def middle(self) -> Floats:
        return self.lower + self.width / 2

    def name(self, where: Mask) -> str:
        """Such as "ages 3, 8", for the intervals at which any path has ``where`` true."""
        found = self.lower[np.atleast_2d(where).any(axis=0)]
        return f"{'age' if len(found) == 1 else 'ages'} {listing(found)}"

    def single_years(self) -> tuple[Floats, Ints]:
        """Every single age that the intervals cover, and the interval that holds it."""
        if (self.width != np.round(self.width)).any():
            raise ValueError("The ages must be single years or groups of whole years.")
        group = np.repeat(np.arange(len(self.lower)), self.width.astype(int))
        return self.lower[0] + np.arange(len(group)), group


def read_ages(labels: Any) -> tuple[Ages, Ints]:
    """The intervals that labels stand for, and the order that sorts the labels."""
    lower, upper = bounds(pd.Series(list(labels)), "age")
    check_closed(labels)
    if len(lower) == 0:
        raise ValueError("A life table needs at least one age.")
    if np.isnan(lower).any():
        raise ValueError(f"The age at position {np.isnan(lower).argmax()} is missing.")
    if lower.min() < 0 or lower.max() > OLDEST:
        raise ValueError(
            f"Ages must lie between 0 and {OLDEST}, but these run from {show(lower.min())} to "
            f"{show(lower.max())}. Index the values by age, or pass ages=."
        )
    order = np.argsort(lower, kind="stable")
    lower, upper = lower[order], upper[order]
    steps = np.round(np.diff(lower), 9)
    if (steps == 0).any():
        raise ValueError(
            f"Each age may appear once, but {listing(np.unique(lower[1:][steps == 0]))} repeat. "
            "Choose one year and one group."
        )
    apart = np.abs(upper[:-1] - lower[1:]) > 1e-9
    if apart.any():
        at = apart.argmax()
        raise ValueError(
            f"The age group from {show(lower[at])} does not end where the next begins, at "
            f"{show(lower[at + 1])}. The groups must neither overlap nor leave a gap."
        )
    _check_spacing(lower, steps, np.isnan(upper[:-1]))
    last = upper[-1] - lower[-1] if np.isfinite(upper[-1]) else steps[-1] if len(steps) else 1.0
    return Ages(lower, np.append(steps, last), bool(np.isinf(upper[-1]))), order


def _check_spacing(lower: Floats, steps: Floats, bare: Mask) -> None:
    """Tell an abridged table, whose groups widen at round ages, from one that lacks an age."""
    for at in np.flatnonzero(np.diff(steps)):
        widens = steps[at + 1] > steps[at]
        wide = at + widens
        if not bare[wide] or (widens and steps[wide] >= 4 and lower[wide + 1] % 5 == 0):
            continue
        text = (
            f"The ages jump from {show(lower[wide])} to {show(lower[wide + 1])}, unlike those "
            "around them. Supply the missing ages, or label uneven groups as in '15-24'."
        )
        if min(steps[at], steps[at + 1]) <= 1:
            raise ValueError(text)
        warn(f"{text} The ages between are taken as one group.")
        return


def numbers(values: Any, name: str) -> Floats:
    """A copy as floats, with NaN for whatever stands for a missing value."""
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "iuf":
            flat = [np.nan if is_missing(value) else float(value) for value in array.ravel()]
            array = np.reshape(flat, array.shape)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold numbers only, in a regular shape: {error}") from None
    return array.astype(float)


def by_age(values: Any, ages: Any, name: str) -> tuple[Floats, Ages]:
    """One value for each age, in order of age."""
    if isinstance(values, Mapping):
        values = pd.Series(values)
    array = numbers(values, name)
    if array.ndim != 1:
        raise ValueError(
            f"{name} must hold one value for each age, but has shape {array.shape}. Many tables "
            "at once are a LifeTableSample."
        )
    if isinstance(values, pd.Series):
        if isinstance(values.index, pd.MultiIndex) and ages is None:
            raise ValueError(f"{name} must be indexed by age alone. Choose one year and group.")
        if isinstance(ages, pd.Series) and not ages.index.equals(values.index):
            if not ages.index.is_unique or not values.index.isin(ages.index).all():
                raise ValueError(f"The indexes of {name} and ages differ. Pass ages as a list.")
            ages = ages.reindex(values.index)
        ages = values.index if ages is None else ages
    return in_order(array, range(len(array)) if ages is None else ages, name)


def in_order(array: Floats, labels: Any, name: str) -> tuple[Floats, Ages]:
    """An array whose last axis goes with the labels, sorted by age."""
    if np.ndim(labels) != 1 or len(labels) != array.shape[-1]:
        raise ValueError(
            f"{name} has values for {array.shape[-1]} ages, but ages has {np.size(labels)}."
        )
    ages, order = read_ages(labels)
    return array[..., order], ages


def check_range(values: Floats, ages: Ages, name: str, most: float = np.inf) -> None:
    """Raise for a negative, infinite or too large value. NaN passes."""
    bad = (values < 0) | (values > most) | np.isinf(values)
    if bad.any():
        rule = "finite and not negative" if np.isinf(most) else "between 0 and 1, not per 1,000"
        raise ValueError(
            f"{name} must be {rule}, but is {show(values[bad][0])} at {ages.name(bad)}."
        )


def check_complete(values: Floats, ages: Ages, name: str) -> None:
    if np.isnan(values).any():
        raise ValueError(
            f"{name} is missing at {ages.name(np.isnan(values))}. Pool ages into wider groups, "
            "graduate the rates, or leave off the ages at either end."
        )
