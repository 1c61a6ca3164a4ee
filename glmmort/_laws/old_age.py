"""A hazard that falls in old age, and the closures that keep it from falling."""

import numpy as np

from glmmort._data.age_groups import AgeGroups
from glmmort._laws.intervals import LIMIT
from glmmort._laws.spec import LawSpec
from glmmort._lifetables.closure import NoTrendError, trend
from glmmort._lifetables.intervals import bounded
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import show, warn

# A peak is sought in old age alone, since the hazard truly falls after birth and after the hump.
_AGES = np.arange(50, LIMIT + 1)
# A hazard falls if it goes below this share of its peak. One that only levels off does not.
_FALLEN = 0.99
# A user is warned of ages at which it is below this share, where the fall is material.
_FAR_FALLEN = 0.9
# Nobody outlives a hazard of this, so what follows one does not matter.
_FATAL_HAZARD = 100
# A continued rate stops rising here, where a life lasts only weeks.
_HIGHEST_RATE = 5
TABLE_REMEDY = "For a table whose hazard does not fall, use life_table(closure='gompertz')."


def peak_age(spec: LawSpec, theta: Floats) -> float:
    """The whole age after 50 to which the hazard rises before it falls; infinite if none."""
    with np.errstate(all="ignore"):
        hazard = spec.hazard(_AGES, theta)
    at = int(np.argmax(hazard))
    level = _FALLEN * hazard[at]
    falls = hazard[at:].min() < level
    return float(_AGES[at]) if at > 0 and falls and level < _FATAL_HAZARD else np.inf


def describe_peak(peak: float) -> str:
    return f"The law's hazard peaks at age {show(peak)} and then falls, as no human mortality does."


def warn_of_fall(spec: LawSpec, theta: Floats, ages: Floats) -> None:
    """Warn if the hazard at any of these ages is more than a tenth below an earlier peak."""
    peak = peak_age(spec, theta)
    later = np.unique(ages[ages > peak])
    if len(later):
        hazard = spec.hazard(np.append(peak, later), theta)
        low = hazard[1:] < _FAR_FALLEN * hazard[0]
        if low.any():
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
        rising = force * np.exp(slope * (ages + 0.5 - peak))
        rates = np.maximum(rates, np.minimum(rising, _HIGHEST_RATE))
    q, a = bounded(rates)
    return q, 1 - (1 - a) * q
