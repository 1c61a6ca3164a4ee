"""A hazard that falls in old age, and the closures that keep it from falling."""

import numpy as np

from glmmort._data.age_groups import AgeGroups
from glmmort._laws.intervals import LIMIT
from glmmort._laws.spec import LawSpec
from glmmort._lifetables.closure import NoTrendError, trend
from glmmort._lifetables.intervals import bounded
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import show, warn

_AGES = np.arange(50, LIMIT + 1)
TABLE_REMEDY = "For a table whose hazard does not fall, use life_table(closure='gompertz')."


def peak_age(spec: LawSpec, theta: Floats) -> float:
    """The whole age after 50 to which the hazard rises before it falls; infinite if none."""
    with np.errstate(all="ignore"):
        hazard = spec.hazard(_AGES, theta)
    at = int(np.argmax(hazard))
    # Nobody outlives a hazard of 100, so what follows one does not matter.
    falls = at > 0 and hazard[at:].min() < 0.99 * hazard[at] < 100
    return float(_AGES[at]) if falls else np.inf


def describe_peak(peak: float) -> str:
    return f"The law's hazard peaks at age {show(peak)} and then falls, as no human mortality does."


def warn_of_fall(spec: LawSpec, theta: Floats, ages: Floats) -> None:
    """Warn if the hazard at any of these ages is more than a tenth below an earlier peak."""
    peak = peak_age(spec, theta)
    later = np.unique(ages[ages > peak])
    if len(later):
        hazard = spec.hazard(np.append(peak, later), theta)
        if (low := hazard[1:] < 0.9 * hazard[0]).any():
            warn(
                f"{describe_peak(peak)} Mortality is too light from age {show(later[low][0])} on. "
                + TABLE_REMEDY,
                "falling-hazard",
            )


def continued(m: Floats, peak: float, ages: Floats, closure: str) -> tuple[Floats, Floats]:
    """The q and years lived at single ages after a peak, from the rates ``m`` before it."""
    rates = np.full(len(ages), m.max())
    if closure == "gompertz":
        before = AgeGroups(peak - len(m) + np.arange(len(m)), np.ones(len(m)))
        try:
            force, slope = trend(m[None], before, len(m))
        except NoTrendError:
            raise ValueError(
                f"The law's hazard hardly rises before its peak at age {show(peak)}, so Gompertz's "
                "law cannot continue it. Use closure='constant'."
            ) from None
        rates = np.maximum(rates, np.minimum(force * np.exp(slope * (ages + 0.5 - peak)), 5))
    q, a = bounded(rates)
    return q, 1 - (1 - a) * q
