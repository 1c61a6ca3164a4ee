"""The crude hazard by age, from which the laws read their starting values."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from glmmort._utils.arrays import Floats

Starts = list[list[float]]


class CrudeHazard(NamedTuple):
    """The observed hazard at the middle of each age interval that has deaths."""

    age: Floats
    width: Floats
    hazard: Floats
    weight: Floats

    def line(self, x: Floats, y: Floats, oldest: float = 1.0) -> Callable[[float], float]:
        """The weighted least-squares line through the oldest share of the ages."""
        rows = slice(-max(round(oldest * len(x)), 3), None)
        x, y, weight = x[rows], y[rows], self.weight[rows] / self.weight[rows].sum()
        centre, height = weight @ x, weight @ y
        slope = weight @ ((x - centre) * y) / max(weight @ (x - centre) ** 2, 1e-9)
        return lambda at: height + slope * (at - centre)

    def gompertz(self, oldest: float = 0.5, ceiling: float = np.inf) -> tuple[float, float]:
        """The level and slope of a rising log hazard, or of its logit under a ceiling."""
        hazard = np.minimum(self.hazard, 0.999 * ceiling)
        line = self.line(self.age, np.log(hazard / (1 - hazard / ceiling)), oldest)
        slope = float(np.clip(line(1) - line(0), 0.005, 0.5))
        middle = float(np.average(self.age, weights=self.weight * self.hazard))
        return float(np.exp(line(middle) - slope * middle)), slope

    def within(self, first: float, last: float, default: float) -> float:
        """The cumulative hazard between two ages."""
        rows = (self.age >= first) & (self.age < last)
        return float(min((self.hazard * self.width)[rows].sum(), 0.6)) if rows.any() else default
