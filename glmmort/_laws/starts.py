"""Starting values, read from the crude hazard by age."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from glmmort._support.arrays import Floats

Starts = list[list[float]]


class Crude(NamedTuple):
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


def _weibull(crude: Crude) -> Starts:
    line = crude.line(np.log(crude.age + 1e-3), np.log(crude.hazard))
    shape = float(np.clip(1 + line(1) - line(0), 0.2, 30))
    middle = np.log(np.average(crude.age + 1e-3, weights=crude.weight))
    m = np.exp((np.log(shape) + (shape - 1) * middle - line(middle)) / shape)
    return [[m, m / shape]]


def _inverse_weibull(crude: Crude) -> Starts:
    places = np.quantile(crude.age, [0.3, 0.8]) + 0.1
    return [[m, m / shape] for m in places for shape in (0.2, 1.5, 6)]


def _makeham(crude: Crude) -> Starts:
    least = crude.hazard.min()
    return [[*crude.gompertz(), 0.5 * least], [*crude.gompertz(1.0), 0.05 * least]]


def _siler(crude: Crude) -> Starts:
    infants, least = crude.within(0, 3, 0.01), crude.hazard.min()
    return [[infants * b, b, 0.5 * least, *crude.gompertz()] for b in (3.0, 0.7)]


def _carriere(crude: Crude) -> Starts:
    level, slope = crude.gompertz()
    infants, young = 0.6 * crude.within(0, 8, 0.01), 0.5 * crude.within(15, 35, 0.02)
    elderly = [np.log(slope / level) / slope, 1 / slope]
    adults = [(0.4 * young, 20, 6), (young, 25, 3), (2 * young, 45, 1.5), (0.1, 60, 4)]
    return [
        [weight, m1, m1 / shape1, rho2, m2, m2 / shape2, max(1 - weight - rho2, 0.1), *elderly]
        for weight, m1, shape1 in [(1.5 * infants, 1, 0.5), (3 * infants, 20, 0.3)]
        for rho2, m2, shape2 in adults
    ]


def _heligman_pollard(crude: Crude) -> Starts:
    level, slope = crude.gompertz()
    child, young = crude.within(1, 5, 0.002) / 2, crude.within(15, 35, 0.02) / 40
    return [
        [child, shift, 0.12, young, sharpness, peak, level, np.exp(slope)]
        for shift in (0.02, 0.5)
        for sharpness, peak in [(12, 21), (3, 30), (2, 55)]
    ]


STARTS: dict[str, Callable[[Crude], Starts]] = {
    "carriere": _carriere,
    "gompertz": lambda crude: [[*crude.gompertz(1.0)]],
    "weibull": _weibull,
    "inverse_weibull": _inverse_weibull,
    "makeham": _makeham,
    "kannisto": lambda crude: [[*crude.gompertz(1.0, ceiling=1.0)]],
    "siler": _siler,
    "heligman_pollard": _heligman_pollard,
}
