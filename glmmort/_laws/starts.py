"""The crude hazard by age, from which the laws read their starting values."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from glmmort._utils.arrays import Floats

Starts = list[list[float]]

# These shape starting values alone, and keep them usable whatever the data.
# A line goes through at least three ages, and ages with no spread give it no slope.
_FEWEST_AGES, _LEAST_SPREAD = 3, 1e-9
# Gompertz's slope is about 0.1 in humans. A start stays within a wide range around that.
_LEAST_SLOPE, _MOST_SLOPE = 0.005, 0.5
# A hazard stays below this share of a ceiling, so that its logit is finite.
_BELOW_CEILING = 0.999
# A cumulative hazard starts a mixture's weight, which must leave room for the other components.
_MOST_WEIGHT = 0.6


class CrudeHazard(NamedTuple):
    """The observed hazard at the middle of each age interval that has deaths."""

    age: Floats
    width: Floats
    hazard: Floats
    weight: Floats

    def line(self, x: Floats, y: Floats, oldest: float = 1.0) -> Callable[[float], float]:
        """The weighted least-squares line through the oldest share of the ages."""
        rows = slice(-max(round(oldest * len(x)), _FEWEST_AGES), None)
        x, y, weight = x[rows], y[rows], self.weight[rows] / self.weight[rows].sum()
        centre, height = weight @ x, weight @ y
        slope = weight @ ((x - centre) * y) / max(weight @ (x - centre) ** 2, _LEAST_SPREAD)
        return lambda at: height + slope * (at - centre)

    def gompertz(self, oldest: float = 0.5, ceiling: float = np.inf) -> tuple[float, float]:
        """The level and slope of a rising log hazard, or of its logit under a ceiling."""
        hazard = np.minimum(self.hazard, _BELOW_CEILING * ceiling)
        line = self.line(self.age, np.log(hazard / (1 - hazard / ceiling)), oldest)
        slope = float(np.clip(line(1) - line(0), _LEAST_SLOPE, _MOST_SLOPE))
        middle = float(np.average(self.age, weights=self.weight * self.hazard))
        return float(np.exp(line(middle) - slope * middle)), slope

    def within(self, first: float, last: float, default: float) -> float:
        """The cumulative hazard between two ages."""
        rows = (self.age >= first) & (self.age < last)
        if not rows.any():
            return default
        return float(min((self.hazard * self.width)[rows].sum(), _MOST_WEIGHT))
