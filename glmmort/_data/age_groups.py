"""Age groups, and the one rule by which the widths of unlabelled groups are inferred."""

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, Self

import numpy as np
import pandas as pd

from glmmort._data.labels import OLDEST, bounds, check_closed, tidy
from glmmort._utils.arrays import Floats, Ints, Mask
from glmmort._utils.messages import listing, show, warn

# Below this age an abridged table's groups are narrower than its others.
CHILDHOOD = 5
# An abridged table's wide groups start at multiples of this age, and are at least as wide.
_ROUND_AGE = 5
# The narrowest group to which an abridged table widens is that of ages 1 to 4.
_NARROWEST_ABRIDGED = 4
# Offices that publish single ages may make any age after this one an open group, as in "99+".
_OLDEST_CLOSED_AGE = 98
# Data is published in periods of up to a decade. Years that are further apart are single years.
LONGEST_PERIOD = 10
# Bounds that are closer than this are equal but for rounding.
SAME_BOUND = 1e-6
# Ages that agree to this many decimal places differ only by rounding error.
_DECIMALS = 9
# A gap between times is read as a fraction of a year with at most this denominator, which allows
# for months, weeks and days.
_MOST_STEPS_IN_YEAR = 400


@dataclass(frozen=True)
class AgeGroups:
    """Age groups in order, by lower bound and width.

    ``is_open`` says that the last holds all older ages, as in "85+". Its width is then nominal.
    """

    lower: Floats
    width: Floats
    is_open: bool = False

    @classmethod
    def infer(cls, lower: Floats, upper: Floats, adjoining: bool = False) -> Self:
        """The distinct groups among rows with these bounds. ``upper`` is NaN for a bare number.

        A bare number's group reaches to the next one if the groups are ``adjoining``. Otherwise it
        is as wide as the common spacing, except in the childhood groups of an abridged table and in
        a final run of wider groups at round ages. The last group is as wide as the one before it.
        """
        stated = pd.Series(upper - lower).groupby(lower).max()
        starts, width = stated.index.to_numpy(float), stated.to_numpy(float, copy=True)
        is_open = bool(np.isinf(width[-1]))
        if len(starts) > 1:
            implied = np.round(np.diff(starts), _DECIMALS) if adjoining else _implied_widths(starts)
            width[:-1] = np.where(np.isnan(width[:-1]), implied, width[:-1])
        if not np.isfinite(width[-1]):
            width[-1] = width[-2] if len(starts) > 1 else 1.0
        return cls(starts, width, is_open)

    def __getitem__(self, which: Any) -> "AgeGroups":
        """Some of the groups, by slice, mask or position."""
        has_last = bool((self.lower[which] == self.lower[-1]).any())
        return AgeGroups(self.lower[which], self.width[which], self.is_open and has_last)

    @property
    def upper(self) -> Floats:
        """The upper bounds, of which the last is infinite if that group is open."""
        upper = self.lower + self.width
        return np.append(upper[:-1], np.inf) if self.is_open else upper

    @property
    def index(self) -> pd.Index:
        return pd.Index(tidy(self.lower), name="age")

    @property
    def middle(self) -> Floats:
        return self.lower + self.width / 2

    def start_of(self, values: Floats) -> Floats:
        """The lower bound of the group that holds each value. One that none holds stays."""
        places = (np.searchsorted(self.lower, values, side="right") - 1).clip(0)
        is_held = (self.lower[places] <= values) & (values < self.upper[places])
        return np.where(is_held, self.lower[places], values)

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


def spacing(times: Floats) -> float:
    """The longest step of which every gap between these values is a multiple."""
    distinct = np.unique(np.diff(times).round(6))
    gaps = [Fraction(gap).limit_denominator(_MOST_STEPS_IN_YEAR) for gap in distinct]
    denominator = math.lcm(*(gap.denominator for gap in gaps))
    numerator = math.gcd(*(int(gap * denominator) for gap in gaps))
    return numerator / denominator if numerator else 1.0


def year_groups(lower: Floats, upper: Floats) -> AgeGroups:
    """Periods by their labels. Bare years are periods if three or more are evenly spaced."""
    steps = np.unique(np.diff(np.unique(lower)).round(_DECIMALS))
    are_periods = len(steps) == 1 and len(np.unique(lower)) > 2 and steps[0] <= LONGEST_PERIOD
    width = steps[0] if are_periods else steps.min(initial=1)
    return AgeGroups.infer(lower, np.where(np.isnan(upper), lower + width, upper))


def _implied_widths(lower: Floats) -> Floats:
    """The widths that sorted lower bounds imply, for all but the last, where ages may be absent."""
    gaps, adult = np.diff(lower), lower[lower >= CHILDHOOD]
    step = spacing(adult if len(adult) > 1 else lower)
    starts = lower[:-1]
    abridged = (starts < CHILDHOOD) & (gaps < 2 * step)
    # The gaps at the end that all equal the last one, such as those of ages 70, 80 and 90.
    last_run = np.logical_and.accumulate(gaps[::-1] == gaps[-1])[::-1]
    is_round = (gaps >= _ROUND_AGE) & (starts % _ROUND_AGE == 0)
    widened = last_run & (last_run.sum() > 1) & is_round
    return np.where(abridged | widened, gaps, step)


def widens_for_good(lower: Floats) -> Mask:
    """The steps between sorted ages that could be wide groups at the end of an abridged table.

    Such a step ends at a round age, and no later step is narrower.
    """
    steps = np.diff(lower)
    narrowest_from_here = np.minimum.accumulate(steps[::-1])[::-1]
    is_round = (steps >= _NARROWEST_ABRIDGED) & (lower[1:] % _ROUND_AGE == 0)
    return is_round & (steps == narrowest_from_here)


def read_ages(labels: Any) -> tuple[AgeGroups, Ints]:
    """The adjoining groups that a table's labels stand for, and the order that sorts the labels."""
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
    steps = np.round(np.diff(lower), _DECIMALS)
    if (steps == 0).any():
        raise ValueError(
            f"Each age may appear once, but {listing(np.unique(lower[1:][steps == 0]))} repeat. "
            "Choose one year and one group."
        )
    apart = np.abs(upper[:-1] - lower[1:]) > 10.0**-_DECIMALS
    if apart.any():
        at = apart.argmax()
        raise ValueError(
            f"The age group from {show(lower[at])} does not end where the next begins, at "
            f"{show(lower[at + 1])}. The groups must neither overlap nor leave a gap."
        )
    _check_spacing(lower, steps, np.isnan(upper[:-1]))
    return AgeGroups.infer(lower, upper, adjoining=True), order


def _check_spacing(lower: Floats, steps: Floats, bare: Mask) -> None:
    """Tell an abridged table, whose groups widen at round ages, from one that lacks an age."""
    for at in np.flatnonzero(np.diff(steps)):
        widens = steps[at + 1] > steps[at]
        wide = at + 1 if widens else at
        is_abridged = steps[wide] >= _NARROWEST_ABRIDGED and lower[wide + 1] % _ROUND_AGE == 0
        if not bare[wide] or (widens and is_abridged):
            continue
        text = (
            f"The ages jump from {show(lower[wide])} to {show(lower[wide + 1])}, unlike those "
            "around them. Supply the missing ages, or label uneven groups as in '15-24'."
        )
        beside_single_ages = min(steps[at], steps[at + 1]) <= 1
        if beside_single_ages:
            raise ValueError(text)
        warn(f"{text} The ages between are taken as one group.", "age-gap")
        return


def is_closed_age(last: float) -> bool:
    """Whether a bare last age cannot be an open group, as those start at round or extreme ages."""
    return last % _ROUND_AGE != 0 and last <= _OLDEST_CLOSED_AGE


def marked_open_age(data: pd.DataFrame | pd.Series) -> float | None:
    """The age from which a frame's last group is open, where its ages are bare lower bounds."""
    age = data.attrs.get("open_age")
    return None if age is None else float(age)


def mark_open_age(frame: pd.DataFrame, lower: Floats, upper: Floats) -> pd.DataFrame:
    """Mark a frame of our own making if the last of the groups with these bounds is open."""
    starts = lower[np.isinf(upper)]
    if len(starts) and starts.max() == np.nanmax(lower):
        frame.attrs["open_age"] = tidy(starts).max().item()
    return frame


def age_bounds(column: pd.Series, name: str, open_age: float | None) -> tuple[Floats, Floats]:
    """The bounds of each row's ages. A bare ``open_age`` is open if it is the last age."""
    lower, upper = bounds(column, name)
    if open_age is not None and not (lower > open_age).any():
        upper = np.where((lower == open_age) & np.isnan(upper), np.inf, upper)
    return lower, upper
