"""The length of the select period at each age, and its interval.

The length is the number of leading policy years whose factors lie far enough from 1. It is exact if
the next policy year has a factor that does not. It is censored, and so only a lower bound, if

    1. the next policy year has no factor, or none that can be tested;
    2. that factor is 1 by construction, as are all after it, so that it could not have counted; or
    3. the age has no ultimate experience, so that its factors are against a select rate.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from glmmort._fit.fitted_model import FittedModel
from glmmort._formula.selection import first_duration
from glmmort._quantities.select_effects import SAME_FACTOR, SelectEffects
from glmmort._quantities.select_lengths import SelectPeriod
from glmmort._uncertainty.draws import ParameterDraws
from glmmort._utils.arrays import Floats, Ints, Mask
from glmmort._utils.messages import check_memory, choose, listing, tails, warn

# The chances of a false alarm of raised mortality: at any one age, and at all ages together. They
# are small because a factor a little above 1 is common where selection has worn off.
_FALSE_ALARM_ALONE, _FALSE_ALARM_TOGETHER = 0.001, 0.005


@dataclass(frozen=True, eq=False)
class _Count:
    """Counts policy years in log factors whose last two axes are age and duration.

    Attributes
    ----------
    starts, ends
        The policy years that have passed at the start and at the end of each duration.
    margins, direction
        How far from 0 a log factor must lie to count, and on which side.
    """

    starts: Floats
    ends: Floats
    margins: Any
    direction: str | None

    def cells(self, values: Floats) -> tuple[Mask, Mask]:
        """The cells that count, and the one at each age, if any, that stops the count."""
        below, above = values < -self.margins, values > self.margins
        sides = {None: below, "below": below, "above": above, "either": below | above}
        is_far = sides[choose("direction", self.direction, sides)]
        # A cell with no estimate neither counts nor stops the count.
        is_near = ~is_far & ~np.isnan(values)
        near_so_far = is_near.cumsum(axis=-1)
        return is_far & (near_so_far == 0), is_near & (near_so_far == 1)

    def lengths(self, values: Floats, is_evidence: Mask) -> tuple[Ints, Mask]:
        """The lengths, and which of them are not directly followed by a stop that is evidence."""
        counted, stops = self.cells(values)
        lengths = np.ceil((counted * self.ends).max(axis=-1)).astype(int)
        is_next = np.floor(self.starts) <= lengths[..., None]
        return lengths, ~(stops & is_next & is_evidence).any(axis=-1)


def select_period(
    fit: FittedModel,
    effects: SelectEffects,
    rule: str,
    threshold: float,
    alpha: float,
    direction: str | None,
) -> SelectPeriod:
    """The number of leading policy years whose log factors lie far enough from 0."""
    count = _count(fit, effects, _margins(fit, effects, rule, threshold, alpha), direction)
    estimate, at_least = _estimate(effects, count)
    lengths = pd.Series(estimate, effects.values.index, name="select_period")
    return SelectPeriod(lengths, censored=lengths[at_least])


def select_period_limits(
    draws: ParameterDraws,
    effects: SelectEffects,
    threshold: float,
    alpha: float,
    direction: str | None,
) -> pd.DataFrame:
    """The fit's lengths by the threshold rule, with percentiles of those of the draws."""
    low, high = tails(alpha)
    count = _count(draws.fit, effects, _threshold_margin(threshold), direction)
    estimate, at_least = _estimate(effects, count)

    values = effects.values.to_numpy(float)
    check_memory(len(draws) * values.size, "Use fewer draws.")
    drawn = np.where(np.isfinite(values), effects.drawn(draws), values)
    with np.errstate(invalid="ignore"):  # A replicate can have a factor of zero.
        is_constant = ~np.isfinite(values) | (np.ptp(drawn, axis=0) < SAME_FACTOR)

    # Draws cannot show the error of a factor that does not vary, so it sets no upper limit.
    lengths, censored = count.lengths(drawn, _is_evidence(effects, count) & ~is_constant)
    # Each limit is the length of some draw: one between two could fall inside a band.
    upper = np.maximum(np.quantile(lengths, high, axis=0, method="higher"), estimate)
    at_most = np.quantile(np.where(censored, np.inf, lengths), high, axis=0, method="higher")

    # A cell with no deaths has a factor of 0 in every draw, but its true factor may well be 1.
    shortest = count.lengths(np.where(np.isneginf(values), 0, drawn), ~is_constant)[0]
    lower = np.minimum(np.quantile(shortest, low, axis=0, method="lower"), estimate)

    upper_at_least = (at_most > upper) | (at_least & (upper == estimate))
    columns = {"lower": lower, "upper": upper, "upper_at_least": upper_at_least}
    limits = pd.DataFrame(columns, effects.values.index).convert_dtypes()
    is_known = (lower == upper) & _rests_on_reference(effects, count, is_constant)
    if is_known.any():
        limits.loc[is_known] = pd.NA
        warn(
            f"At age {listing(limits.index[is_known])} the length of the select period rests on "
            "the reference, which is taken as known, so it has no interval. A table that is the "
            "reference always is.",
            "no-interval",
        )
    estimates = pd.DataFrame({"estimate": estimate, "at_least": at_least}, limits.index)
    return pd.concat([estimates, limits], axis=1)


def _count(fit: FittedModel, effects: SelectEffects, margins: Any, direction: str | None) -> _Count:
    """A duration reaches to the next one, unless those between are absent from the data."""
    durations, grid = effects.values.columns.to_numpy(float), fit.setup.grid.by_duration()
    has_gaps = effects.values.columns.name in set(grid.axes_with_gaps)
    absent = grid.absent_values(grid.duration) if has_gaps else np.zeros(0)
    edges = np.union1d(np.append(durations, durations[-1] + 1), absent)
    ends = edges[np.searchsorted(edges, durations, side="right")]
    origin = first_duration(list(durations))
    return _Count(durations - origin, ends - origin, margins, direction)


def _estimate(effects: SelectEffects, count: _Count) -> tuple[Ints, Mask]:
    """The fit's own lengths, and which of them are censored."""
    values = effects.values.to_numpy(float)
    if count.direction is None:
        stops_high = count.cells(values)[1] & (values > count.margins)
        _warn_of_high_factors(
            effects, pd.DataFrame(stops_high, effects.values.index, effects.values.columns)
        )
    return count.lengths(values, _is_evidence(effects, count))


def _is_evidence(effects: SelectEffects, count: _Count) -> Mask:
    """The cells at which a stop shows that the select period has ended."""
    # An aliased parameter is set to 0, and has no standard error.
    is_aliased = (np.isfinite(effects.values) & effects.errors.isna()).to_numpy()
    is_untested = np.isnan(count.margins)
    return ~(_is_ultimate(effects) | is_aliased | is_untested | effects.has_stand_in[:, None])


def _is_ultimate(effects: SelectEffects) -> Mask:
    """The last durations of each age, whose factors are 1 whatever the deaths are."""
    is_one = effects.is_given & (effects.values.abs() < SAME_FACTOR)
    backwards = (is_one | effects.values.isna()).to_numpy()[:, ::-1]
    return np.logical_and.accumulate(backwards, axis=1)[:, ::-1]


def _rests_on_reference(effects: SelectEffects, count: _Count, is_constant: Mask) -> Mask:
    """The ages at which the last select factor that the count reads is taken as known."""
    counted, stops = count.cells(effects.values.to_numpy(float))
    is_read = (counted | stops) & ~_is_ultimate(effects)
    is_last = is_read & (is_read.cumsum(axis=1) == is_read.sum(axis=1, keepdims=True))
    return (is_last & is_constant & effects.is_given.to_numpy()).any(axis=1)


def _margins(
    fit: FittedModel, effects: SelectEffects, rule: str, threshold: float, alpha: float
) -> Any:
    """How far from 0 a log factor must lie to count: one number, or one for each cell."""
    if choose("rule", rule, ("threshold", "test")) == "test":
        return effects.factors(fit).margins(alpha)
    return _threshold_margin(threshold)


def _threshold_margin(threshold: float) -> float:
    if not 0 < threshold <= 1:
        raise ValueError(f"threshold must lie between 0 and 1, not {threshold!r}.")
    return -np.log(threshold)


def _warn_of_high_factors(effects: SelectEffects, stops: pd.DataFrame) -> None:
    """Warn if the factors above 1 at which the count ``stops`` are too high to be chance.

    That is so if one is by itself, or if those of the first duration are together.
    """
    values, errors = effects.values, effects.errors
    scores = values / errors.where(errors > 0)
    # Bonferroni's correction allows for the number of ages.
    is_extreme = scores > stats.norm.isf(_FALSE_ALARM_ALONE / len(values))
    high_alone = (stops & is_extreme).any(axis=1)

    # The z statistic of the first duration's mean log factor, with each age weighted by precision.
    first_scores = scores.iloc[:, 0].dropna()
    weights = 1 / errors.iloc[:, 0][first_scores.index]
    critical = stats.norm.isf(_FALSE_ALARM_TOGETHER) * np.linalg.norm(weights)
    stops_at_first = stops.iloc[:, 0]
    high_together = first_scores @ weights > critical or stops_at_first.all()

    high = high_alone | (stops_at_first & high_together)
    if high.any():
        warn(
            f"At age {listing(values.index[high])} the count stops at a factor above 1, so a "
            "refit with these lengths would pool that raised mortality with the ultimate. Pass "
            "direction='either' to count it, or direction='below' to leave it out.",
            "raised-select-mortality",
        )
