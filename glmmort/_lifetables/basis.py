"""From rates or probabilities to a survival curve, and the warnings about its closure."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.age_groups import AgeGroups
from glmmort._data.columns import as_floats
from glmmort._data.labels import bounds
from glmmort._lifetables import intervals
from glmmort._lifetables.closure import NoTrendError, continuation, expectation, trend
from glmmort._lifetables.inputs import check_complete, check_range, until_certain_death
from glmmort._lifetables.survival import SurvivalCurve
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import Finding, choose, listing, show, warn

CLOSURES = (None, "constant", "gompertz")
Valuation = Callable[[SurvivalCurve, float], Floats]

_TOLERANCE = 0.005
_REMEDY = (
    "supply older ages (for a cohort, later years), or build the table with "
    "closure='gompertz' to continue the rise in its rates; closure='constant' accepts it as it is."
)


@dataclass
class FallingHazard:
    """The curve that a table would have if its hazard stayed at its peak, and a warning's text."""

    level: SurvivalCurve
    text: str

    def warning(self, curve: SurvivalCurve, formula: Valuation, age: float) -> Finding | None:
        """A warning if a value on ``curve`` depends materially on the fall."""
        ours, other = (formula(x, age)[0] / max(x.at(age)[0], 1e-300) for x in (curve, self.level))
        if abs(ours - other) <= 2 * _TOLERANCE * abs(other):
            return None
        return Finding(
            f"The value at age {show(age)} is {ours:.4g}, against {other:.4g} if the hazard did "
            f"not fall. {self.text}",
            "falling-hazard",
        )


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
    ending: str = "chosen"
    gap: str | None = None
    falling: FallingHazard | None = None

    def value(self, formula: Valuation, age: float, reach: float) -> Floats:
        """A valuation's result for a life of ``age``, which depends on ``reach`` more years."""
        first, last = self.ages.lower[[0, -1]]
        if age < first:
            raise ValueError(f"The table starts at age {show(first)}, after age {show(age)}.")
        if self.gap and age + reach > last + 1:
            raise ValueError(self.gap)
        alive = self.curve.at(age)
        if not alive.all():
            raise ValueError(f"Nobody in the table lives to age {show(age)}.")
        return formula(self.curve, age) / alive

    def closure_warning(self, formula: Valuation, age: float, reach: float) -> Finding | None:
        """A warning if the value depends materially on how the table is closed."""
        if self.falling:
            return self.falling.warning(self.curve, formula, age)
        last, held = self.ages.lower[-1], self.ending == "held"
        known = self.ages.width[-1] if held and not self.ages.is_open else 0
        if self.ending == "chosen" or age + reach <= last + known:
            return None
        curve, rates = self._typical, self._typical.rates[0]
        if held:
            exhausted = last >= 95 and rates[-1] >= 0.2
        else:
            exhausted = last >= 95 or (self.ending == "certain" and rates[-2:].min() >= 0.25)
        if exhausted:
            return None
        alive = curve.at(age)[0]
        if self.ending != "estimated" and self._continued is not None:
            ours = formula(curve, age)[0] / alive
            other = formula(self._continued, age)[0] / max(self._continued.at(age)[0], 1e-300)
            if abs(ours - other) <= _TOLERANCE * abs(other):
                return None
            effect = f"is {ours:.4g}, against about {other:.3g} if the rates went on rising"
        else:
            plateau = held and last >= 80 and rates[-1] >= rates[-10:].max() / 2
            share = min(curve.at(last)[0] / alive, 1)
            if plateau or share < 0.01:
                return None
            effect = f"depends on that, as {share:.0%} of the lives get there"
        cause = {
            "held": f"holds its rate, {rates[-1]:.3g}, for the rest of life",
            "certain": "lets everyone left die within a year",
            "estimated": "has only an extrapolated rate from there on (ax= can give the true one)",
        }[self.ending]
        hint = f" If that rate is for all older ages, label it '{show(last)}+'." if known else ""
        term = "a shorter term" if np.isfinite(reach) else "a term"
        return Finding(
            f"The table stops at age {show(last)} and {cause}. The value at age {show(age)} "
            f"{effect}. Give {term}, {_REMEDY}{hint}",
            "table-closure",
        )

    @cached_property
    def _typical(self) -> SurvivalCurve:
        curve = self.curve
        return SurvivalCurve(
            curve.lower, *(x.mean(axis=0, keepdims=True) for x in (curve.q, curve.a))
        )

    @cached_property
    def _continued(self) -> SurvivalCurve | None:
        m, q, a = self._typical.rates, self._typical.q.copy(), self._typical.a.copy()
        if self.ending == "certain":
            m[:, -1] = np.nan
        else:
            q[:, -1:], a[:, -1:] = intervals.from_rates(m[:, -1:], self.ages[-1:], ("female",))
        try:
            return _extended(m, q, a, self.ages).curve
        except NoTrendError:
            return None


def build(
    values: Floats, ages: AgeGroups, *, probabilities: bool, sex: Any, closure: Any, ax: Any = None
) -> MortalityBasis:
    """The basis for rates or probabilities with paths down and ages across."""
    name = "q" if probabilities else "m"
    choose("closure", closure, CLOSURES)
    sexes, given = intervals.read_sex(sex), _read_ax(ax, ages)
    if probabilities:
        values, ages = until_certain_death(values, ages)
        given = given[: len(ages.lower)]
    check_complete(values, ages, name)
    check_range(values, ages, name, 1 if probabilities else np.inf)
    convert = _from_probabilities if probabilities else _from_rates
    m, q, a, ending = convert(values, ages, sexes, given)
    if closure == "gompertz":
        if ending != "held" and np.isnan(given[-1]):
            m[:, -1] = np.nan
        return _extended(
            m, q, a, AgeGroups(ages.lower, ages.width, ages.is_open or ending != "held")
        )
    if ending == "estimated":
        try:
            m[:, -1] = 1 / expectation(*trend(m, ages, len(ages.lower) - 1))
        except NoTrendError as error:
            last = show(ages.lower[-1])
            raise ValueError(
                f"q = 1 does not say how long the open group from age {last} lives. Give its "
                f"expectation of life, as in ax={{{last}: 5.5}}. {error}"
            ) from None
    if not m[:, -1].all():
        raise ValueError(
            f"{name} is 0 at the last age, {show(ages.lower[-1])}, which is open, so its lives "
            "would never die. Pool the oldest ages, or pass closure='gompertz'."
        )
    if probabilities and ending in ("held", "certain"):
        q[:, -1], a[:, -1] = _yearly(values[:, -1], ages), 0.5
    else:
        q[:, -1], a[:, -1] = intervals.bounded(m[:, -1])
    ending = "held" if ending == "given" else ending
    return MortalityBasis(SurvivalCurve(ages.lower, q, a), ages, "chosen" if closure else ending)


def _from_rates(
    values: Floats, ages: AgeGroups, sexes: tuple[str, ...], given: Floats
) -> tuple[Floats, Floats, Floats, str]:
    implausible = (values > 1) & (ages.lower < 85)
    if implausible.any():
        warn(
            f"m is above 1 at {ages.name(implausible)}. Rates are deaths per person-year, not "
            "per 1,000; if these are, they rest on very little exposure.",
            "implausible-rates",
        )
    q, a = _closed(values, ages, sexes, intervals.from_rates)
    own = np.append(~np.isnan(given[:-1]), False)
    if (values * given > 1)[:, :-1].any():
        where = ages.name((values * given > 1) & own)
        raise ValueError(f"ax is above 1 / m at {where}, which would make q exceed 1.")
    a[:, own] = given[own]
    q[:, own] = np.minimum(intervals.probability(values[:, own], given[own], ages.width[own]), 1)
    given[-1] = np.nan  # The open group's a is 1 / m.
    return values.copy(), q, a, "held"


def _from_probabilities(
    values: Floats, ages: AgeGroups, sexes: tuple[str, ...], given: Floats
) -> tuple[Floats, Floats, Floats, str]:
    certain = bool((values[:, -1] == 1).all())
    q, a = _closed(values, ages, sexes, lambda q, *rest: (q, intervals.years_lived(q, *rest)))
    own = np.append(~np.isnan(given[:-1]), False)
    a[:, own] = given[own]
    m = intervals.central_rate(q, a, ages.width)
    m[:, -1] = intervals.central_rate(_yearly(values[:, -1], ages), np.array(0.5), 1.0)
    if not certain:
        return m, q, a, "held"
    if not np.isnan(given[-1]) and (ages.is_open or ages.width[-1] > 1 or given[-1] != 0.5):
        m[:, -1] = 1 / given[-1]
        return m, q, a, "given"
    return m, q, a, "estimated" if ages.is_open or ages.width[-1] > 1 else "certain"


def _yearly(q: Floats, ages: AgeGroups) -> Floats:
    """The last interval's probability, for one year."""
    return q if ages.width[-1] == 1 else 1 - (1 - q) ** (1 / ages.width[-1])


def _closed(
    values: Floats,
    ages: AgeGroups,
    sexes: tuple[str, ...],
    rule: Callable[..., tuple[Floats, Floats]],
) -> tuple[Floats, Floats]:
    """The q and a by a rule for closed intervals, applied separately to the last interval."""
    q, a = np.empty_like(values), np.empty_like(values)
    for part in [slice(-1), slice(-1, None)][len(ages.lower) == 1 :]:
        q[:, part], a[:, part] = rule(values[:, part], ages[part], sexes)
    return q, a


def _extended(m: Floats, q: Floats, a: Floats, ages: AgeGroups) -> MortalityBasis:
    count, older, rates = continuation(m, ages)
    more_q, more_a = intervals.bounded(rates)
    lower = np.append(ages.lower[:count], older)
    curve = SurvivalCurve(
        lower, np.hstack([q[:, :count], more_q]), np.hstack([a[:, :count], more_a])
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
    absent = np.append(np.isnan(q).any(axis=0), (q[:, -1] == 0).any())
    count = int(absent.argmax()) if absent.any() else q.shape[1]
    is_open = is_open and not absent.any() and bool((q[:, -1] < 1).all())
    ages = AgeGroups(age + np.arange(count), np.ones(count), is_open)
    if not absent.any():
        return build(q, ages, probabilities=True, sex=sex, closure="constant" if closure else None)
    if count == 0:
        raise ValueError(lacking(count))
    q = q[:, :count]
    curve = SurvivalCurve(ages.lower, q, intervals.years_lived(q, ages, intervals.read_sex(sex)))
    # Whatever follows certain death is not needed.
    return MortalityBasis(curve, ages, gap=None if (q == 1).any(axis=1).all() else lacking(count))
