"""Beyond the last age: the rise of the last rates, continued by Gompertz's law."""

import numpy as np
from scipy.special import exp1

from glmmort._data.age_groups import AgeGroups
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import show

_WINDOW = 15
_END = 120
_LEAST_SLOPE = 0.01


class NoTrendError(ValueError):
    """The last rates do not rise with age."""


def trend(m: Floats, ages: AgeGroups, count: int) -> tuple[Floats, Floats]:
    """Gompertz's law through the last 15 years of the first ``count`` intervals."""
    end = ages.lower[count - 1] + ages.width[count - 1]
    start = max(min(np.searchsorted(ages.lower, end - _WINDOW), count - 2), 0)
    return gompertz(m[:, start:count], ages[start:count], end, 1.0)


def gompertz(
    m: Floats, ages: AgeGroups, at: float, weights: Floats | float
) -> tuple[Floats, Floats]:
    """The force at an age and the slope of its log, by least squares on the positive log rates."""
    m, weights = np.nan_to_num(m), np.where(m > 0, weights, 0.0)
    if ((weights > 0).sum(axis=1) >= 2).all():
        shares = weights / weights.sum(axis=1, keepdims=True)
        logs, centre = np.log(np.where(m > 0, m, 1.0)), (shares * ages.middle).sum(axis=1)
        spread = ages.middle - centre[:, None]
        contrast = shares * spread / (shares * spread**2).sum(axis=1, keepdims=True)
        slope = (contrast * logs).sum(axis=1, keepdims=True)
        # To second order, a wide group's log rate is this far from the log force at its middle.
        logs = logs - np.clip((ages.width**2 - 1) * slope * (slope - 2 * m) / 24, -0.2, 0.2)
        slope = (contrast * logs).sum(axis=1)
        # Where most of some simulated paths rise, the few that do not get the least slope.
        if np.mean(slope >= _LEAST_SLOPE) >= 0.75:
            slope = np.maximum(slope, _LEAST_SLOPE)
            return np.exp((shares * logs).sum(axis=1) + slope * (at - centre)), slope
    raise NoTrendError(
        f"The rates do not rise over the ages near {show(at)}, so Gompertz's "
        "law cannot continue them. Graduate them, or end the table at an age with more deaths."
    )


def expectation(force: Floats, slope: Floats) -> Floats:
    """The expectation of life under Gompertz's law."""
    z = np.minimum(force / slope, 500)
    return np.exp(z) * exp1(z) * z / force


def continuation(m: Floats, ages: AgeGroups) -> tuple[int, Floats, Floats]:
    """How many intervals stay as they are, and the single ages and rates that follow them.

    An open group is spread over single ages at the level that keeps its expectation of life. A
    last rate of NaN is unknown, and is replaced.
    """
    replaced = ages.is_open or bool(np.isnan(m[:, -1]).any())
    count = len(ages.lower) - replaced
    force, slope = trend(m, ages, count)
    if replaced and (m[:, -1] > 0).all():
        for _ in range(12):
            years = expectation(force, slope)
            elasticity = np.clip((1 / years - force) / slope, 0.05, 1)
            force = force * np.exp(np.clip(np.log(years * m[:, -1]) / elasticity, -2, 2))
    start = ages.lower[count - 1] + ages.width[count - 1]
    return count, *single_rates(force, slope, start)


def single_rates(force: Floats, slope: Floats, start: float) -> tuple[Floats, Floats]:
    """The single ages from ``start`` to 120, and their rates under Gompertz's law."""
    steps = np.arange(max(int(_END - start), 0) + 1)
    logs = np.log(force)[:, None] + slope[:, None] * (steps + 0.5)
    # The cap, far above any human rate, keeps the survivors from underflowing to zero.
    return start + steps, np.exp(np.minimum(logs, np.log(5.0)))
