"""The age interval that a law takes each row to cover."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.age_groups import CHILDHOOD, AgeGroups, spacing
from glmmort._data.labels import OLDEST
from glmmort._formula.evaluator import FactorEvaluator
from glmmort._formula.predictor import RowDesign
from glmmort._laws.catalogue import LawChoice, find_law
from glmmort._laws.design import LawDesign
from glmmort._laws.intervals import LIMIT
from glmmort._lifetables.inputs import exclusive_ends
from glmmort._utils.arrays import Floats, Mask
from glmmort._utils.messages import Finding, listing, show

_MEANINGS = {
    "central": (
        "A row's rate is the law's central rate over its age interval ({}), so a single age x has "
        "about the hazard at x + 0.5. If the rates are hazards at exact ages, pass rate='hazard'."
    ),
    "probability": "A row's rate is the law's probability of dying in its age interval ({}).",
    "hazard": (
        "A row's rate is the law's hazard at exactly its age. For deaths by age last birthday, use "
        "rate='central': this fit's life table would be half a year out."
    ),
}


def convention(design: LawDesign) -> list[str]:
    lower, upper, _ = design.intervals
    ratios = " Covariates are log hazard ratios." if design.terms else ""
    return [
        f"Law, at exact age x: {design.spec.text}.{ratios}",
        _MEANINGS[design.measure].format(describe(lower, upper)),
    ]


def cautions(design: LawDesign, exposure: Floats, bare: Mask, names: list[str]) -> list[Finding]:
    """Warnings of a last age that looks open, and of covariates whose origin distorts the law."""
    found = []
    lower, upper, interval = design.intervals
    totals = np.bincount(interval, exposure)
    unstated = design.measure == "central" and bare[interval.argmax()] and np.isfinite(upper[-1])
    if unstated and len(totals) > 4 and lower[-1] >= 70:
        falling = (totals[-4:-1] < 0.95 * totals[-5:-2]).all()
        if falling and totals[-1] > totals[-2] > 100:
            last = show(lower[-1])
            text = (
                f"Age {last} has more exposure than the age before it, as if it held all older "
                f"ages, but it is taken to end at {show(upper[-1])}. If it is open, pass "
                f"open_age={last}; if not, label the ages as groups."
            )
            found.append(Finding(text, "open-age-as-closed"))
    if design.linear is not None and not design.spec.scalable:
        matrix = design.linear.matrix
        spread = np.ptp(matrix, axis=0)
        far = (np.abs(matrix).min(axis=0) > 3 * spread) & (spread > 0)
        if distant := [names[i] for i in design.linear.positions[far]]:
            text = (
                f"The law describes lives with {listing(distant)} = 0, far from the data, and a "
                f"multiple of the {design.spec.title} hazard need not be the same law. Centre the "
                "covariate, as in I(year - 2000)."
            )
            found.append(Finding(text, "uncentred-covariate"))
    return found


Widths = dict[float, float]


def check_width(width: Any) -> float | Widths | None:
    """The ``width`` option in plain numbers."""
    several = isinstance(width, Mapping | pd.Series)
    given = dict(width) if several else {0: 1 if width is None else width}
    numeric = all(
        isinstance(x, Real) and not isinstance(x, bool) for x in (*given, *given.values())
    )
    if not (given and numeric and min(given.values()) > 0 and (several or given[0] < np.inf)):
        raise ValueError(
            "width must be a positive number of years, or a mapping from the age at which each "
            f"width starts, such as {{0: 1, 1: 4, 5: 5}}, not {width!r}."
        )
    if several:
        return {float(age): float(given[age]) for age in sorted(given)}
    return None if width is None else float(width)


def infer_widths(lower: Floats, upper: Floats, name: str) -> tuple[Widths, list[Finding]]:
    """The width at each age, as `AgeGroups` infers it, and a warning if the spacing is uneven."""
    bare = np.unique(lower[np.isnan(upper) & ~np.isnan(lower)])
    if (fractional := bare % 1 != 0).any():
        raise ValueError(
            f"Column {name!r} has ages that are not whole ({listing(bare[fractional], 3)}). For "
            "exact ages or midpoints, pass rate='hazard'; if they start intervals, pass width=."
        )
    groups, adult, cautions = AgeGroups.infer(lower, upper), bare[bare >= CHILDHOOD], []
    step, gaps = spacing(adult), np.diff(adult)
    if (gaps > step).any() and (step > 1 or (gaps >= 4).sum() > 2 or groups.width[-1] > 1):
        text = (
            f"The ages are unevenly spaced. The groups are taken to cover "
            f"{describe(groups.lower, groups.upper)}. Label them, as in '25-34', or pass width=."
        )
        cautions.append(Finding(text, "uneven-ages"))
    widths = groups.upper - groups.lower
    return dict(zip(groups.lower.tolist(), widths.tolist(), strict=True)), cautions


def upper_bounds(lower: Floats, upper: Floats, width: Any, open_age: float | None) -> Floats:
    """Each row's upper bound. An age that ``width`` lacks has the width of the one before it."""
    known = width if isinstance(width, dict) else {0.0: width or 1.0}
    closed = {age: years for age, years in known.items() if years < np.inf} or {0.0: 1.0}
    place = np.maximum(np.searchsorted(list(closed), lower, side="right") - 1, 0)
    opened = [age for age in known if age not in closed] + [
        np.nan if open_age is None else open_age
    ]
    guessed = np.where(np.isin(lower, opened), np.inf, lower + np.array([*closed.values()])[place])
    return np.where(np.isnan(upper), guessed, upper)


def describe(lower: Floats, upper: Floats) -> str:
    """Such as "1 year from age 0, 4 years from age 1, open at 85", for intervals in order."""
    widths = np.round(upper - lower, 9)
    changes = np.append(True, widths[1:] != widths[:-1])
    words = [
        f"open at {show(age)}"
        if np.isinf(years)
        else f"{show(years)} year{'s' * bool(years != 1)} from age {show(age)}"
        for age, years in zip(lower[changes], widths[changes], strict=True)
    ]
    return listing(words, 6) + ("" if np.isinf(upper[-1]) else f", ending at {show(upper[-1])}")


@dataclass(eq=False)
class LawBaseline:
    """A law on the column ``age``. ``measure`` is as for `IntervalRates`.

    ``shared_ends`` says that the label "60-65" ends at exact age 65.
    """

    law: LawChoice
    age: str
    measure: str
    width: Any
    open_age: float | None
    shared_ends: bool = False

    def bounds(self, evaluator: FactorEvaluator) -> tuple[Floats, Floats, Floats]:
        """Where each row's interval starts, any end that its label states, and where it ends."""
        lower, stated = evaluator.bounds(self.age)
        stated = exclusive_ends(lower, stated) if self.shared_ends else stated
        known = np.where(np.isnan(lower), 1.0, lower)
        return lower, stated, upper_bounds(known, stated, self.width, self.open_age)

    def apply(self, terms: RowDesign, evaluator: FactorEvaluator) -> RowDesign:
        spec, name = find_law(self.law), self.age
        lower, stated, upper = self.bounds(evaluator)
        absent = np.isnan(lower)
        lower = np.where(absent, 1.0, lower)
        faults = {
            f"is not between 0 and {OLDEST}": (lower < 0) | (lower > OLDEST),
            f"is open, and not below {show(LIMIT)},": np.isinf(upper) & (lower >= LIMIT),
        }
        if self.measure == "probability":
            faults["is an open group, whose q is 1,"] = np.isinf(upper)
        if self.measure == "hazard":
            faults["is a group, which needs rate='central',"] = ~np.isnan(stated)
            faults["is 0, where this hazard is 0 or infinite,"] = (
                lower == 0
            ) & spec.singular_at_birth
        for fault, rows in faults.items():
            if (rows := rows & ~absent).any():
                raise ValueError(
                    f"Column {name!r} {fault} in {evaluator.table.name(rows)}. Correct these "
                    "ages, or leave the rows out."
                )
        ratios = terms.design
        design = LawDesign(ratios.terms, ratios.nobs, ratios.size, spec, self.measure, lower, upper)
        return RowDesign(design, terms.missing | absent, terms.unseen)
