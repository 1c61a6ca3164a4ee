"""From rates or probabilities to a survival curve, and what is known of its last age."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from glmmort._data.age_groups import AgeGroups
from glmmort._data.columns import as_floats
from glmmort._data.labels import bounds
from glmmort._lifetables import intervals
from glmmort._lifetables.closure import NoTrendError, continuation, expectation, trend
from glmmort._lifetables.inputs import check_complete, check_range, until_certain_death
from glmmort._lifetables.survival import SurvivalCurve
from glmmort._utils.arrays import Floats, Mask
from glmmort._utils.messages import choose, listing, show, warn

CLOSURES = (None, "constant", "gompertz")
Ending = Literal["chosen", "held", "certain", "estimated"]

# No population has a rate above 1 before this age, so such rates are probably per 1,000.
_OLDEST_WITH_RATES_BELOW_ONE = 85


@dataclass
class FallingHazard:
    """The curve that a table would have if its hazard stayed at its peak, and a warning's text."""

    level: SurvivalCurve
    text: str


@dataclass
class MortalityBasis:
    """A curve, and what is known of its last age.

    ``ending`` is "chosen" when the user settled it, "held" when the last rate goes on unasked,
    "certain" after a last probability of 1, and "estimated" for an open group given without a
    rate. ``gap`` is the error for going beyond the last age, where that is not allowed.
    ``falling`` is for a law whose hazard falls in old age.
    """

    curve: SurvivalCurve
    ages: AgeGroups
    ending: Ending = "chosen"
    gap: str | None = None
    falling: FallingHazard | None = None

    def survivors_at(self, age: float) -> Floats:
        """Each path's l(x), at an age that some lives of every path reach."""
        if age < self.ages.lower[0]:
            raise ValueError(self.too_young(age))
        alive = self.curve.survivors(np.array([age]))[:, 0]
        if not alive.all():
            raise ValueError(too_old(age))
        return alive

    def too_young(self, age: float) -> str:
        """The error for an age before the first."""
        return f"The table starts at age {show(self.ages.lower[0])}, after age {show(age)}."

    @cached_property
    def mean_curve(self) -> SurvivalCurve:
        """The curve of the mean q and a over the paths."""
        q = self.curve.q.mean(axis=0, keepdims=True)
        a = self.curve.a.mean(axis=0, keepdims=True)
        return SurvivalCurve(self.curve.lower, q, a)

    @cached_property
    def continued_curve(self) -> SurvivalCurve | None:
        """The mean curve with the Gompertz closure, or None if its last rates do not rise."""
        m, q, a = self.mean_curve.rates, self.mean_curve.q.copy(), self.mean_curve.a.copy()
        if self.ending == "certain":
            m[:, -1] = np.nan
        else:
            # The curve's last interval lasts one year. The closure starts from its whole width.
            q[:, -1:], a[:, -1:] = intervals.from_rates(m[:, -1:], self.ages[-1:], ("female",))
        try:
            return _gompertz_basis(m, q, a, self.ages).curve
        except NoTrendError:
            return None


def too_old(age: float) -> str:
    """The error for an age that no life reaches."""
    return f"Nobody in the table lives to age {show(age)}."


class _Columns(NamedTuple):
    """A table's m, q and a before it is closed, and the ending that they imply."""

    m: Floats
    q: Floats
    a: Floats
    ending: Ending
    # Whether the last rate is 1 / ax, from the user's expectation of life at that age.
    has_given_expectation: bool = False


def build(
    values: Floats, ages: AgeGroups, *, probabilities: bool, sex: Any, closure: Any, ax: Any = None
) -> MortalityBasis:
    """The basis for rates or probabilities with paths down and ages across."""
    name = "q" if probabilities else "m"
    choose("closure", closure, CLOSURES)
    sexes, given_a = intervals.read_sex(sex), _read_ax(ax, ages)
    if probabilities:
        values, ages = until_certain_death(values, ages)
        given_a = given_a[: len(ages.lower)]
    check_complete(values, ages, name)
    check_range(values, ages, name, 1 if probabilities else np.inf)
    convert = _from_probabilities if probabilities else _from_rates
    m, q, a, ending, has_given_expectation = convert(values, ages, sexes, given_a)

    if closure == "gompertz":
        # After a last probability of 1 the last interval is open, and only ax can give its rate.
        if ending != "held" and np.isnan(given_a[-1]):
            m[:, -1] = np.nan
        is_open = ages.is_open or ending != "held" or has_given_expectation
        return _gompertz_basis(m, q, a, AgeGroups(ages.lower, ages.width, is_open))

    if ending == "estimated":
        m[:, -1] = 1 / _extrapolated_expectation(m, ages)
    if not m[:, -1].all():
        raise ValueError(
            f"{name} is 0 at the last age, {show(ages.lower[-1])}, which is open, so its lives "
            "would never die. Pool the oldest ages, or pass closure='gompertz'."
        )
    # The curve's last interval is one year that repeats for ever.
    if probabilities and ending != "estimated" and not has_given_expectation:
        q[:, -1], a[:, -1] = _last_for_one_year(values, ages), 0.5
    else:
        q[:, -1], a[:, -1] = intervals.bounded(m[:, -1])
    return MortalityBasis(SurvivalCurve(ages.lower, q, a), ages, "chosen" if closure else ending)


def _from_rates(m: Floats, ages: AgeGroups, sexes: tuple[str, ...], given_a: Floats) -> _Columns:
    implausible = (m > 1) & (ages.lower < _OLDEST_WITH_RATES_BELOW_ONE)
    if implausible.any():
        warn(
            f"m is above 1 at {ages.name(implausible)}. Rates are deaths per person-year, not "
            "per 1,000; if these are, they rest on very little exposure.",
            "implausible-rates",
        )
    q, a = np.empty_like(m), np.empty_like(m)
    for part in _closed_and_last(ages):
        q[:, part], a[:, part] = intervals.from_rates(m[:, part], ages[part], sexes)
    is_given = _closed_with_given_a(given_a)
    too_late = (m * given_a > 1) & is_given
    if too_late.any():
        raise ValueError(
            f"ax is above 1 / m at {ages.name(too_late)}, which would make q exceed 1."
        )
    a[:, is_given] = given_a[is_given]
    given_q = intervals.probability(m[:, is_given], given_a[is_given], ages.width[is_given])
    q[:, is_given] = np.minimum(given_q, 1)
    return _Columns(m.copy(), q, a, "held")


def _from_probabilities(
    q: Floats, ages: AgeGroups, sexes: tuple[str, ...], given_a: Floats
) -> _Columns:
    q, a = q.copy(), np.empty_like(q)
    for part in _closed_and_last(ages):
        a[:, part] = intervals.years_lived(q[:, part], ages[part], sexes)
    is_given = _closed_with_given_a(given_a)
    a[:, is_given] = given_a[is_given]
    m = intervals.central_rate(q, a, ages.width)
    m[:, -1] = intervals.central_rate(_last_for_one_year(q, ages), 0.5, 1.0)
    if not (q[:, -1] == 1).all():
        return _Columns(m, q, a, "held")

    # A last probability of 1 ends a single age within the year, with a = 1/2. In a group of ages
    # it does not say how long the lives last.
    is_group, last_a = ages.is_open or ages.width[-1] > 1, given_a[-1]
    if not np.isnan(last_a) and (is_group or last_a != 0.5):
        m[:, -1] = 1 / last_a
        return _Columns(m, q, a, "held", has_given_expectation=True)
    return _Columns(m, q, a, "estimated" if is_group else "certain")


def _closed_and_last(ages: AgeGroups) -> list[slice]:
    """The closed intervals and the last one, whose rate must not enter the slope of the others."""
    last = slice(-1, None)
    return [last] if len(ages.lower) == 1 else [slice(-1), last]


def _closed_with_given_a(given_a: Floats) -> Mask:
    return np.append(~np.isnan(given_a[:-1]), False)


def _last_for_one_year(q: Floats, ages: AgeGroups) -> Floats:
    """The one-year probability that compounds to that of the last interval."""
    width = ages.width[-1]
    return q[:, -1] if width == 1 else 1 - (1 - q[:, -1]) ** (1 / width)


def _extrapolated_expectation(m: Floats, ages: AgeGroups) -> Floats:
    """The expectation of life at the last age, by Gompertz's law through the rates before it."""
    try:
        return expectation(*trend(m, ages, len(ages.lower) - 1))
    except NoTrendError as error:
        last = show(ages.lower[-1])
        raise ValueError(
            f"q = 1 does not say how long the open group from age {last} lives. Give its "
            f"expectation of life, as in ax={{{last}: 5.5}}. {error}"
        ) from None


def _gompertz_basis(m: Floats, q: Floats, a: Floats, ages: AgeGroups) -> MortalityBasis:
    """The basis whose last rates go on rising by Gompertz's law, in single ages."""
    kept, older_ages, older_rates = continuation(m, ages)
    older_q, older_a = intervals.bounded(older_rates)
    lower = np.append(ages.lower[:kept], older_ages)
    curve = SurvivalCurve(
        lower, np.hstack([q[:, :kept], older_q]), np.hstack([a[:, :kept], older_a])
    )
    return MortalityBasis(curve, AgeGroups(lower, curve.width))


def _read_ax(ax: Any, ages: AgeGroups) -> Floats:
    """The user's own a for each interval, NaN where the rules are to supply it."""
    given = np.full(len(ages.lower), np.nan)
    if ax is None:
        return given
    if not isinstance(ax, Mapping | pd.Series):
        raise TypeError("ax must be a Series or a mapping by age, such as {0: 0.1}.")
    series = pd.Series(ax)
    lower, _ = bounds(series.index, "ax")
    at = pd.Index(ages.lower).get_indexer(lower)
    if (at < 0).any():
        raise ValueError(f"ax has ages that start no interval: {listing(lower[at < 0])}.")
    given[at] = as_floats(series, "ax")
    outside = (given <= 0) | (given >= np.append(ages.width[:-1], np.inf))
    if outside.any():
        raise ValueError(f"ax must lie inside its interval, but does not at {ages.name(outside)}.")
    return given


def single_year_basis(
    q: Floats,
    age: float,
    is_open: bool,
    closure: str | None,
    sex: str | None,
    lacking: Callable[[int], str],
) -> MortalityBasis:
    """The basis of one-year probabilities from an age, with paths down, as far as none is missing.

    ``lacking`` gives the error for going beyond that many years.
    """
    is_missing = np.isnan(q).any(axis=0)
    # A last probability of 0 cannot go on applying, since the lives would never die.
    can_be_closed = not is_missing.any() and not (q[:, -1] == 0).any()
    years = int(is_missing.argmax()) if is_missing.any() else q.shape[1]
    lower, width = age + np.arange(years), np.ones(years)
    if can_be_closed:
        ages = AgeGroups(lower, width, is_open and bool((q[:, -1] < 1).all()))
        # Any Gompertz closure is in the probabilities already.
        return build(q, ages, probabilities=True, sex=sex, closure="constant" if closure else None)
    if years == 0:
        raise ValueError(lacking(years))
    q, ages = q[:, :years], AgeGroups(lower, width)
    curve = SurvivalCurve(lower, q, intervals.years_lived(q, ages, intervals.read_sex(sex)))
    # Whatever follows certain death is not needed.
    all_die = (q == 1).any(axis=1).all()
    return MortalityBasis(curve, ages, gap=None if all_die else lacking(years))
