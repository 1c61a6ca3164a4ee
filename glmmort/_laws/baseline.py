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
from glmmort._laws.tables import LawTables
from glmmort._lifetables.inputs import exclusive_ends
from glmmort._uncertainty.draws import Draws
from glmmort._utils.arrays import Floats, Mask
from glmmort._utils.messages import Finding, listing, show

# A bare last age looks open if it is this old, and its exposure rises after falling by a twentieth
# at each of the three ages before. With under so many person-years, such a rise can be chance.
_OLD_AGE, _FALLING, _LEAST_EXPOSURE = 70, 0.95, 100
# A covariate is far from 0 if its nearest value is this many times its range away.
_FAR = 3
# Among single ages, a few wide gaps are missing ages. More than two gaps of four years or more, the
# width of the narrowest usual group, are taken for groups.
_WIDE_GAP, _MOST_WIDE_GAPS = 4, 2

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
    if unstated and _looks_open(lower[-1], totals):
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
        far = (np.abs(matrix).min(axis=0) > _FAR * spread) & (spread > 0)
        distant = [names[i] for i in design.linear.positions[far]]
        if distant:
            text = (
                f"The law describes lives with {listing(distant)} = 0, far from the data, and a "
                f"multiple of the {design.spec.title} hazard need not be the same law. Centre the "
                "covariate, as in I(year - 2000)."
            )
            found.append(Finding(text, "uncentred-covariate"))
    return found


def _looks_open(last_age: float, exposure: Floats) -> bool:
    """Whether the last of some exposures by age rises, after the three before it have fallen."""
    if len(exposure) < 5 or last_age < _OLD_AGE:
        return False
    falling = (exposure[-4:-1] < _FALLING * exposure[-5:-2]).all()
    return bool(falling and exposure[-1] > exposure[-2] and exposure[-2] > _LEAST_EXPOSURE)


Widths = dict[float, float]


def check_width(width: Any) -> float | Widths | None:
    """The ``width`` option in plain numbers."""
    if width is None:
        return None
    if isinstance(width, Mapping | pd.Series):
        given = dict(width)
        numeric = all(map(_is_number, [*given, *given.values()]))
        if given and numeric and min(given.values()) > 0:
            return {float(age): float(given[age]) for age in sorted(given)}
    elif _is_number(width) and 0 < width < np.inf:
        return float(width)
    raise ValueError(
        "width must be a positive number of years, or a mapping from the age at which each "
        f"width starts, such as {{0: 1, 1: 4, 5: 5}}, not {width!r}."
    )


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def infer_widths(lower: Floats, upper: Floats, name: str) -> tuple[Widths, list[Finding]]:
    """The width at each age, as `AgeGroups` infers it, and a warning if the spacing is uneven."""
    bare = np.unique(lower[np.isnan(upper) & ~np.isnan(lower)])
    fractional = bare % 1 != 0
    if fractional.any():
        raise ValueError(
            f"Column {name!r} has ages that are not whole ({listing(bare[fractional], 3)}). For "
            "exact ages or midpoints, pass rate='hazard'; if they start intervals, pass width=."
        )
    groups, adult, cautions = AgeGroups.infer(lower, upper), bare[bare >= CHILDHOOD], []
    step, gaps = spacing(adult), np.diff(adult)
    grouped = step > 1 or (gaps >= _WIDE_GAP).sum() > _MOST_WIDE_GAPS or groups.width[-1] > 1
    if grouped and (gaps > step).any():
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
    opened = [age for age in known if age not in closed]
    if open_age is not None:
        opened.append(open_age)
    guessed = np.where(np.isin(lower, opened), np.inf, lower + np.array([*closed.values()])[place])
    return np.where(np.isnan(upper), guessed, upper)


def describe(lower: Floats, upper: Floats) -> str:
    """Such as "1 year from age 0, 4 years from age 1, open at 85", for intervals in order."""
    widths = np.round(upper - lower, 9)
    changes = np.append(True, widths[1:] != widths[:-1])
    words = []
    for age, years in zip(lower[changes], widths[changes], strict=True):
        if np.isinf(years):
            words.append(f"open at {show(age)}")
        else:
            words.append(f"{show(years)} {'year' if years == 1 else 'years'} from age {show(age)}")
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

    def tables(self, draws: Draws) -> LawTables:
        return LawTables(draws, self.law, at_exact_ages=self.measure == "hazard")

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
            if spec.singular_at_birth:
                faults["is 0, where this hazard is 0 or infinite,"] = lower == 0
        for fault, faulty in faults.items():
            rows = faulty & ~absent
            if rows.any():
                raise ValueError(
                    f"Column {name!r} {fault} in {evaluator.table.name(rows)}. Correct these "
                    "ages, or leave the rows out."
                )
        ratios = terms.design
        design = LawDesign(ratios.terms, ratios.nobs, ratios.size, spec, self.measure, lower, upper)
        return RowDesign(design, terms.missing | absent, terms.unseen)
