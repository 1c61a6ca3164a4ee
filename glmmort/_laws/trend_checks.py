"""What a trend in a law's parameters does to its rates, against the laws of the years."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import stats

from glmmort._laws.spec import LawSpec
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import show

# The years after the last at which a projection is judged.
HORIZONS = np.array([0.0, 10.0, 30.0])
# Parameters move the level together if they change the mean log hazard by this much over the years,
# along a line with this p-value. It is stricter than the test of each alone, being a second chance.
_MATERIAL_CHANGE, _JOINT_LEVEL = 0.05, 0.01
# A trend misses a year if its mean log hazard is out by a tenth, and by so many standard deviations
# of the noise that none of a long run of years would be by chance.
_MATERIAL_GAP, _NOISE_MULTIPLE = 0.1, 4
# The noise is measured from differences, of which a median needs two.
_FEWEST_GAPS = 3
# The differences of independent normal errors have a median size of this many standard deviations.
_MEDIAN_DIFFERENCE = 0.95
# An improvement is judged on the last third of the years, and on at least four, so that the later
# half of them still has a slope.
_FEWEST_RECENT = 4
# It is steady if the log hazard falls by this much a year, with this p-value.
_LEAST_IMPROVEMENT, _STEADY_LEVEL = 0.003, 0.05
# Changes in the mean log hazard below these are too small to report: over decades, and over the
# first horizon.
_NO_CHANGE, _NO_EARLY_CHANGE = 0.01, 1e-3
_REMEDY = (
    "To project the level of mortality, fit MortalityLaw to the recent years with the year as a "
    "covariate, as in 'deaths ~ I(year - {})', or forecast with LeeCarter."
)


def log_hazards(spec: LawSpec, params: pd.DataFrame, ages: Floats) -> pd.DataFrame:
    """The log hazard of each row of parameters, ages across; NaN where there is none."""
    with np.errstate(all="ignore"):
        logs = np.log([spec.hazard(ages, theta) for theta in params[spec.names].to_numpy()])
    return pd.DataFrame(np.where(np.isfinite(logs), logs, np.nan), params.index)


def trend_together(spec: LawSpec, estimates: pd.DataFrame, names: list[str], ages: Floats) -> bool:
    """Whether some parameters clearly move the level of mortality, with the others held."""
    others = estimates.ffill().iloc[-1].drop(names)
    level = log_hazards(spec, estimates.assign(**others), ages).mean(axis=1).dropna()
    if len(level) < len(estimates) or np.ptp(level) < _MATERIAL_CHANGE:
        return False
    line = stats.linregress(level.index, level)
    change = abs(line.slope) * np.ptp(level.index)
    return bool(line.pvalue < _JOINT_LEVEL and change > _MATERIAL_CHANGE)


def misses(yearly: pd.DataFrame, trend: pd.DataFrame) -> Iterator[str]:
    """A warning if the trend's log hazards miss a year's by a tenth, and by more than noise."""
    gaps = (trend - yearly.to_numpy()).mean(axis=1).dropna()
    if len(gaps) < _FEWEST_GAPS:
        return
    noise = np.median(np.abs(np.diff(gaps))) / _MEDIAN_DIFFERENCE
    year = gaps.abs().idxmax()
    gap = gaps[year]
    if abs(gap) > max(_MATERIAL_GAP, _NOISE_MULTIPLE * noise):
        yield (
            f"The trend does not follow the yearly laws: in {show(year)} its hazard is on average "
            f"{abs(np.expm1(gap)):.0%} {'above' if gap > 0 else 'below'} that year's. "
            + _REMEDY.format(show(yearly.index[-1]))
        )


def stalls(yearly: pd.DataFrame, future: pd.DataFrame, least: float) -> Iterator[str]:
    """A warning if a steady improvement turns, or keeps less than the share ``least`` of its pace.

    ``future`` has the log hazards at the `HORIZONS`.
    """
    known = yearly.notna().all() & future.notna().all()
    if not known.any():
        return
    recent = yearly.loc[:, known].mean(axis=1).iloc[-max(len(yearly) // 3, _FEWEST_RECENT) :]
    if np.ptp(recent) < _NO_CHANGE:
        return
    line, late = stats.linregress(recent.index, recent), recent.iloc[len(recent) // 2 :]
    slowing = stats.linregress(late.index, late).slope > line.slope / 2
    if line.pvalue > _STEADY_LEVEL or line.slope > -_LEAST_IMPROVEMENT or slowing:
        return
    levels = future.loc[:, known].mean(axis=1).to_numpy()
    soon, later = levels[1:] - levels[0]
    too_slow = soon > least * line.slope * HORIZONS[1] + _NO_EARLY_CHANGE
    reverses = later > soon + _NO_CHANGE
    if too_slow or reverses:
        yield (
            f"The yearly laws improve steadily, by {-np.expm1(line.slope):.1%} a year since "
            f"{show(recent.index[0])}, but the trend stalls or reverses that: its hazard changes "
            f"on average by {np.expm1(soon):+.1%} in the next {show(HORIZONS[1])} years and "
            f"{np.expm1(later):+.1%} in {show(HORIZONS[2])}. "
            + _REMEDY.format(show(yearly.index[-1]))
        )
