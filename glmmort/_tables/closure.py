"""Beyond the last age: the rise of the last rates, continued by Gompertz's law."""

import numpy as np
from scipy.special import exp1

from glmmort._support.arrays import Floats
from glmmort._support.messages import show
from glmmort._tables.ages import Ages

_WINDOW = 15
_END = 120
_LEAST_SLOPE = 0.01


class NoTrendError(ValueError):
    """The last rates do not rise with age."""


def trend(m: Floats, ages: Ages, count: int) -> tuple[Floats, Floats]:
    """The force at the end of the first ``count`` intervals, and the slope of its logarithm.

    They come from least squares on the positive log rates of the last 15 years.
    """
    end = ages.lower[count - 1] + ages.width[count - 1]
    start = max(min(np.searchsorted(ages.lower, end - _WINDOW), count - 2), 0)
    recent, x = m[:, start:count], ages.middle[start:count] - end
    used = recent > 0
    if count >= 2 and (used.sum(axis=1) >= 2).all():
        logs = np.log(np.where(used, recent, 1.0))
        centre = (used * x).sum(axis=1) / used.sum(axis=1)
        spread = used * (x - centre[:, None])
        weights = spread / (spread**2).sum(axis=1, keepdims=True)
        slope = (weights * logs).sum(axis=1, keepdims=True)
        # To second order, a wide group's log rate is this far from the log force at its middle.
        offset = (ages.width[start:count] ** 2 - 1) * slope * (slope - 2 * recent) / 24
        logs = logs - used * np.clip(offset, -0.2, 0.2)
        slope = (weights * logs).sum(axis=1)
        if (slope >= _LEAST_SLOPE).all():
            return np.exp(logs.sum(axis=1) / used.sum(axis=1) - slope * centre), slope
    raise NoTrendError(
        f"The rates do not rise over the ages before {show(end)}, so Gompertz's law cannot "
        "continue them. Graduate them, or end the table at an age with more deaths."
    )


def expectation(force: Floats, slope: Floats) -> Floats:
    """The expectation of life under Gompertz's law."""
    z = np.minimum(force / slope, 500)
    return np.exp(z) * exp1(z) * z / force


def continuation(m: Floats, ages: Ages) -> tuple[int, Floats, Floats]:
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
    steps = np.arange(max(int(_END - start), 0) + 1)
    logs = np.log(force)[:, None] + slope[:, None] * (steps + 0.5)
    # The cap, far above any human rate, keeps the survivors from underflowing to zero.
    return count, start + steps, np.exp(np.minimum(logs, np.log(5.0)))
