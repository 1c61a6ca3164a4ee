"""Beyond the last age: the rise of the last rates, continued by Gompertz's law.

The law is mu(x + t) = force * exp(slope * t). Arrays have paths down and ages across.
"""

import numpy as np
from scipy.special import exp1

from glmmort._data.age_groups import AgeGroups
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import show

# The law is fitted to this many years of age, and continued to the last age of most published
# tables. `LifeTable.from_rates` documents both.
_TREND_YEARS = 15
_LAST_AGE = 120
# Beyond the last age, a policy year keeps its ratio to the ultimate rates over this many ages,
# since one age's ratio is noisy. `SelectTable` documents it.
RATIO_AGES = 5
# Adult rates rise by about 0.1 a year on the log scale. A tenth of that counts as no rise.
_LEAST_SLOPE = 0.01
# If this share of a sample's paths rises, the others are put down to chance and get the least
# slope, so that a few noisy paths do not refuse the whole sample.
_RISING_SHARE = 0.75
# The correction for a group's width is a second-order one, which holds only while it is small.
_MOST_CORRECTION = 0.2
# exp(z) overflows a little above 700, and by 500 exp(z) E1(z) z is within 0.2% of its limit, 1.
_LARGEST_EXPONENT = 500
# Newton's method for the level of an open group: its steps, and the bounds that keep each modest.
_NEWTON_STEPS = 12
_LEAST_ELASTICITY = 0.05
_LONGEST_STEP = 2
# This cap, far above any human rate, keeps the survivors from underflowing to zero.
_HIGHEST_RATE = 5.0


class NoTrendError(ValueError):
    """The last rates do not rise with age."""


def trend(
    m: Floats, ages: AgeGroups, count: int, rising_share: float = _RISING_SHARE
) -> tuple[Floats, Floats]:
    """The force at the end of the first ``count`` intervals, and the slope of its log there."""
    end = ages.lower[count - 1] + ages.width[count - 1]
    start = int(np.searchsorted(ages.lower, end - _TREND_YEARS))
    start = max(min(start, count - 2), 0)  # A line needs two intervals, however wide they are.
    return gompertz(m[:, start:count], ages[start:count], end, 1.0, rising_share)


def gompertz(
    m: Floats,
    ages: AgeGroups,
    at: float,
    weights: Floats | float,
    rising_share: float = _RISING_SHARE,
) -> tuple[Floats, Floats]:
    """The force at an age and the slope of its log, by least squares on the positive log rates.

    It raises `NoTrendError` unless the rates rise on ``rising_share`` of the paths.
    """
    m, weights = np.nan_to_num(m), np.where(m > 0, weights, 0.0)
    if ((weights > 0).sum(axis=1) < 2).any():
        raise _no_trend(at)
    # slope = sum(w (x - mean x) log m) / sum(w (x - mean x)^2), with weights w that sum to 1.
    shares = weights / weights.sum(axis=1, keepdims=True)
    mean_age = (shares * ages.middle).sum(axis=1)
    centred = ages.middle - mean_age[:, None]
    contrast = shares * centred / (shares * centred**2).sum(axis=1, keepdims=True)
    log_rates = np.log(np.where(m > 0, m, 1.0))
    first_slope = (contrast * log_rates).sum(axis=1, keepdims=True)

    # To second order, the log rate of a group of n years exceeds that of the single year at its
    # middle by (n^2 - 1) slope (slope - 2 m) / 24. The line is fitted again without that excess.
    excess = (ages.width**2 - 1) * first_slope * (first_slope - 2 * m) / 24
    log_forces = log_rates - np.clip(excess, -_MOST_CORRECTION, _MOST_CORRECTION)
    slope = (contrast * log_forces).sum(axis=1)
    if np.mean(slope >= _LEAST_SLOPE) < rising_share:
        raise _no_trend(at)
    slope = np.maximum(slope, _LEAST_SLOPE)
    return np.exp((shares * log_forces).sum(axis=1) + slope * (at - mean_age)), slope


def expectation(force: Floats, slope: Floats) -> Floats:
    """The expectation of life under the law: e = exp(z) E1(z) / slope, with z = force / slope."""
    z = np.minimum(force / slope, _LARGEST_EXPONENT)
    return np.exp(z) * exp1(z) * z / force


def continuation(
    m: Floats, ages: AgeGroups, rising_share: float = _RISING_SHARE
) -> tuple[int, Floats, Floats]:
    """How many intervals stay as they are, and the single ages and rates that follow them.

    An open group is spread over single ages at the level that keeps its expectation of life. A
    last rate of NaN is unknown, and is replaced.
    """
    replaces_last = ages.is_open or bool(np.isnan(m[:, -1]).any())
    kept = len(ages.lower) - 1 if replaces_last else len(ages.lower)
    force, slope = trend(m, ages, kept, rising_share)
    if replaces_last and (m[:, -1] > 0).all():
        force = _force_of_open_group(m[:, -1], force, slope)
    older_ages, rates = single_rates(force, slope, ages.lower[kept - 1] + ages.width[kept - 1])
    return kept, older_ages, rates


def single_rates(force: Floats, slope: Floats, start: float) -> tuple[Floats, Floats]:
    """The single ages from ``start`` to 120, and the law's force at the middle of each."""
    years = np.arange(max(int(_LAST_AGE - start), 0) + 1)
    log_rates = np.log(force)[:, None] + slope[:, None] * (years + 0.5)
    return start + years, np.exp(np.minimum(log_rates, np.log(_HIGHEST_RATE)))


def _force_of_open_group(rate: Floats, force: Floats, slope: Floats) -> Floats:
    """The force at which the law's expectation of life e is 1 / ``rate``, from a first guess.

    Newton's method on the log scale, where -d log e / d log force = (1 / e - force) / slope.
    """
    for _ in range(_NEWTON_STEPS):
        years = expectation(force, slope)
        elasticity = np.clip((1 / years - force) / slope, _LEAST_ELASTICITY, 1)
        step = np.log(years * rate) / elasticity
        force = force * np.exp(np.clip(step, -_LONGEST_STEP, _LONGEST_STEP))
    return force


def _no_trend(age: float) -> NoTrendError:
    return NoTrendError(
        f"The rates do not rise over the ages near {show(age)}, so Gompertz's "
        "law cannot continue them. Graduate them, or end the table at an age with more deaths."
    )
