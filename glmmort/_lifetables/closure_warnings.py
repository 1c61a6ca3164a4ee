"""Warnings for a value that owes much to the way its table ends."""

from typing import NamedTuple

import numpy as np

from glmmort._lifetables.basis import FallingHazard, MortalityBasis
from glmmort._lifetables.lives import Formula, InsuredLives
from glmmort._lifetables.policy_arguments import Policies
from glmmort._utils.arrays import Floats, Ints, Mask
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


class RowWarning(NamedTuple):
    """A warning, and the position of the policy that it is about."""

    row: int
    finding: Finding


def closure_warning(
    bases: list[MortalityBasis], policies: Policies, rows: Ints, reach: Floats, formula: Formula
) -> RowWarning | None:
    """A warning for the first of ``rows`` whose value depends on the closure.

    A value reads ``reach`` years from its policy's age. A sample is judged by the mean of its
    paths, and a life between two issue ages by the ending of the older.
    """
    basis = bases[-1]
    if len(rows) == 0:
        return None
    if basis.falling is not None:
        lives = InsuredLives(policies, rows, [basis.mean_curve])
        return _falling_hazard_warning(lives, basis.falling, formula)
    if basis.ending == "chosen":
        return None
    last = basis.ages.lower[-1]
    # A closed last interval with a rate of its own is data up to its upper bound.
    has_closed_end = basis.ending == "held" and not basis.ages.is_open
    end_of_data = last + basis.ages.width[-1] if has_closed_end else last
    rows = rows[policies.ages[rows] + reach[rows] > end_of_data]
    if len(rows) == 0 or _is_complete(basis):
        return None
    lives = InsuredLives(policies, rows, [each.mean_curve for each in bases])
    found = _effect_of_ending(bases, lives, formula)
    if found is None:
        return None
    place, effect = found
    row, age = int(rows[place]), lives.ages[place]
    cause = {
        "held": f"holds its rate, {basis.mean_curve.rates[0, -1]:.3g}, for the rest of life",
        "certain": "lets everyone left die within a year",
        "estimated": "has only an extrapolated rate from there on (ax= can give the true one)",
    }[basis.ending]
    term = "a shorter term" if np.isfinite(reach[row]) else "a term"
    hint = f" If that rate is for all older ages, label it '{show(last)}+'."
    finding = Finding(
        f"The table stops at age {show(last)} and {cause}. The value at age {show(age)} "
        f"{effect}. Give {term}, {_REMEDY}{hint if has_closed_end else ''}",
        "table-closure",
    )
    return RowWarning(row, finding)


def _is_complete(basis: MortalityBasis) -> bool:
    """Whether the table goes on for as long as a table can be expected to."""
    rates = basis.mean_curve.rates[0]
    is_long = basis.ages.lower[-1] >= COMPLETE_AGE
    if basis.ending == "held":
        return is_long and rates[-1] >= _COMPLETE_RATE
    ends_naturally = basis.ending == "certain" and rates[-2:].min() >= _NATURAL_END_RATE
    return is_long or ends_naturally


def _effect_of_ending(
    bases: list[MortalityBasis], lives: InsuredLives, formula: Formula
) -> tuple[int, str] | None:
    """The first life whose value the table's ending changes enough to mention, and how in words."""
    basis = bases[-1]
    if basis.ending != "estimated" and basis.continued_curve is not None:
        curves = [each.continued_curve or each.mean_curve for each in bases]
        values = _values(lives, formula)
        continued = _values(InsuredLives(lives.policies, lives.rows, curves), formula)
        place = _first(lives, np.abs(values - continued) > _CLOSURE_TOLERANCE * np.abs(continued))
        if place is None:
            return None
        value, other = values[place], continued[place]
        return place, f"is {value:.4g}, against about {other:.3g} if the rates went on rising"
    # There is no other closure to compare with, so the lives that reach the end are counted.
    shares = lives.survival(np.maximum(basis.ages.lower[-1] - lives.ages, 0))[0]
    place = _first(lives, shares >= _FEW_SURVIVORS)
    if place is None or _ends_on_plateau(basis):
        return None
    return place, f"depends on that, as {shares[place]:.0%} of the lives get there"


def _ends_on_plateau(basis: MortalityBasis) -> bool:
    if basis.ending != "held" or basis.ages.lower[-1] < _PLATEAU_AGE:
        return False
    last_rates = basis.mean_curve.rates[0, -_PLATEAU_INTERVALS:]
    return last_rates[-1] >= _PLATEAU_SHARE * last_rates.max()


def _falling_hazard_warning(
    lives: InsuredLives, falling: FallingHazard, formula: Formula
) -> RowWarning | None:
    """A warning if the value of some lives depends on the fall of a law's hazard in old age."""
    values = _values(lives, formula)
    level = _values(InsuredLives(lives.policies, lives.rows, [falling.level]), formula)
    place = _first(lives, np.abs(values - level) > _FALLING_TOLERANCE * np.abs(level))
    if place is None:
        return None
    finding = Finding(
        f"The value at age {show(lives.ages[place])} is {values[place]:.4g}, against "
        f"{level[place]:.4g} if the hazard did not fall. {falling.text}",
        "falling-hazard",
    )
    return RowWarning(int(lives.rows[place]), finding)


def _values(lives: InsuredLives, formula: Formula) -> Floats:
    """The values on curves of one path, which are 0 where nobody lives to the age."""
    return np.nan_to_num(formula(lives)[0])


def _first(lives: InsuredLives, is_affected: Mask) -> int | None:
    """The place among some lives of the affected one that the user listed first."""
    (places,) = np.nonzero(is_affected)
    return int(places[lives.rows[places].argmin()]) if len(places) else None
