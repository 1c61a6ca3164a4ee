"""Warnings for a value that owes much to the way its table ends."""

import numpy as np

from glmmort._lifetables.basis import FallingHazard, MortalityBasis, Valuation
from glmmort._lifetables.survival import SurvivalCurve
from glmmort._utils.arrays import TINY
from glmmort._utils.messages import Finding, show

# The relative change that warns, if the Gompertz closure would make it. `LifeTable` documents it.
_CLOSURE_TOLERANCE = 0.005
# The relative change that warns, if holding a law's hazard at its peak would make it.
_FALLING_TOLERANCE = 0.01
# A table that reaches this age is as long as a national one, and older ages are seldom to be had.
COMPLETE_AGE = 95
# Such a table may hold its last rate if that is at least this: it leaves five years of life at
# most. A lower rate at so great an age is suspect.
_COMPLETE_RATE = 0.2
# Lives at this rate have four years left at most, so a probability of 1 after it is a table's
# natural end, at whatever age.
_NATURAL_END_RATE = 0.25
# From this age on, rates that show no rise are taken as a plateau, on which the last one can stay.
_PLATEAU_AGE = 80
# A last rate below this share of the highest in the last so many intervals is a dip, not a plateau.
_PLATEAU_SHARE = 0.5
_PLATEAU_INTERVALS = 10
# If a smaller share of the lives reaches the last age, a value owes little to what follows it.
_FEW_SURVIVORS = 0.01

_REMEDY = (
    "supply older ages (for a cohort, later years), or build the table with "
    "closure='gompertz' to continue the rise in its rates; closure='constant' accepts it as it is."
)


def closure_warning(
    basis: MortalityBasis, formula: Valuation, age: float, reach: float
) -> Finding | None:
    """A warning if a value, which reads ``reach`` years from ``age``, depends on the closure.

    A sample is judged by the mean of its paths.
    """
    if basis.falling is not None:
        return _falling_hazard_warning(basis.mean_curve, basis.falling, formula, age)
    last = basis.ages.lower[-1]
    # A closed last interval with a rate of its own is data up to its upper bound.
    has_closed_end = basis.ending == "held" and not basis.ages.is_open
    end_of_data = last + basis.ages.width[-1] if has_closed_end else last
    if basis.ending == "chosen" or age + reach <= end_of_data or _is_complete(basis):
        return None
    effect = _effect_of_ending(basis, formula, age)
    if effect is None:
        return None
    cause = {
        "held": f"holds its rate, {basis.mean_curve.rates[0, -1]:.3g}, for the rest of life",
        "certain": "lets everyone left die within a year",
        "estimated": "has only an extrapolated rate from there on (ax= can give the true one)",
    }[basis.ending]
    term = "a shorter term" if np.isfinite(reach) else "a term"
    hint = f" If that rate is for all older ages, label it '{show(last)}+'."
    return Finding(
        f"The table stops at age {show(last)} and {cause}. The value at age {show(age)} "
        f"{effect}. Give {term}, {_REMEDY}{hint if has_closed_end else ''}",
        "table-closure",
    )


def _is_complete(basis: MortalityBasis) -> bool:
    """Whether the table goes on for as long as a table can be expected to."""
    rates = basis.mean_curve.rates[0]
    is_long = basis.ages.lower[-1] >= COMPLETE_AGE
    if basis.ending == "held":
        return is_long and rates[-1] >= _COMPLETE_RATE
    ends_naturally = basis.ending == "certain" and rates[-2:].min() >= _NATURAL_END_RATE
    return is_long or ends_naturally


def _effect_of_ending(basis: MortalityBasis, formula: Valuation, age: float) -> str | None:
    """In words, what the table's ending does to a value; None if that is too little to mention."""
    curve = basis.mean_curve
    if basis.ending != "estimated" and basis.continued_curve is not None:
        value = _value(curve, formula, age)
        continued = _value(basis.continued_curve, formula, age)
        if abs(value - continued) <= _CLOSURE_TOLERANCE * abs(continued):
            return None
        return f"is {value:.4g}, against about {continued:.3g} if the rates went on rising"
    # There is no other closure to compare with, so the lives that reach the end are counted.
    share = min(curve.at(basis.ages.lower[-1])[0] / curve.at(age)[0], 1)
    if _ends_on_plateau(basis) or share < _FEW_SURVIVORS:
        return None
    return f"depends on that, as {share:.0%} of the lives get there"


def _ends_on_plateau(basis: MortalityBasis) -> bool:
    if basis.ending != "held" or basis.ages.lower[-1] < _PLATEAU_AGE:
        return False
    last_rates = basis.mean_curve.rates[0, -_PLATEAU_INTERVALS:]
    return last_rates[-1] >= _PLATEAU_SHARE * last_rates.max()


def _falling_hazard_warning(
    curve: SurvivalCurve, falling: FallingHazard, formula: Valuation, age: float
) -> Finding | None:
    """A warning if a value on ``curve`` depends on the fall of a law's hazard in old age."""
    value, level = _value(curve, formula, age), _value(falling.level, formula, age)
    if abs(value - level) <= _FALLING_TOLERANCE * abs(level):
        return None
    return Finding(
        f"The value at age {show(age)} is {value:.4g}, against {level:.4g} if the hazard did "
        f"not fall. {falling.text}",
        "falling-hazard",
    )


def _value(curve: SurvivalCurve, formula: Valuation, age: float) -> float:
    """The value on a curve of one path, which is 0 if nobody on it lives to the age."""
    return formula(curve, age)[0] / max(curve.at(age)[0], TINY)
