"""Check individual records, and cut them to the study window."""

import datetime as dt
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.columns import HEADINGS, find_column, has_column
from glmmort._data.labels import FLAGS, OLDEST, is_missing
from glmmort._exposure.dates import Times, read_times
from glmmort._utils.arrays import Floats, Ints, Mask
from glmmort._utils.messages import listing

# Moments closer than this, in years, are the same moment: 2010.3 - 1950.3 is exactly 60.
INSTANT = 1e-9

# A message names this many rows of each kind of fault, which is enough to find the cause.
_SHOWN = 5
# An exact age at issue may be this many years from the dates' own, since it is often rounded.
_ROUNDED_AGE = 1


@dataclass
class Lives:
    """The valid records within the study window. ``rows`` holds their positions in the block.

    Age rises on the anniversaries of ``birth``, at which it was ``first_age``. For ages by the last
    or nearest birthday, that date is the issue.
    """

    rows: Ints
    birth: Times
    first_age: Ints
    issue: Times
    entry: Floats
    exit: Floats
    death: Floats  # A moment inside the cell that counts the death; NaN for the others.
    weights: Floats | None


class InvalidRecords:
    """Counts impossible records by kind, and remembers the first rows of each kind."""

    def __init__(self) -> None:
        self.records = 0
        self.in_force = 0  # Those with no exit and no death, in a study with no end.
        self.kinds: dict[str, tuple[int, list[str]]] = {}

    def add(self, checks: dict[str, Mask], index: pd.Index, where: str) -> Any:
        """Note the records that fail a check, and return their mask."""
        for kind, failed in checks.items():
            if failed.any():
                count, rows = self.kinds.get(kind, (0, []))
                rows += [f"{label}{where}" for label in index[failed][: _SHOWN - len(rows)]]
                self.kinds[kind] = count + int(failed.sum()), rows
        bad = np.logical_or.reduce(list(checks.values()))
        self.records += int(bad.sum())
        return bad

    def include(self, other: "InvalidRecords") -> None:
        self.records += other.records
        self.in_force += other.in_force
        for kind, (more, later) in other.kinds.items():
            count, rows = self.kinds.get(kind, (0, []))
            self.kinds[kind] = count + more, (rows + later)[:_SHOWN]

    def __str__(self) -> str:
        lines = []
        for kind, (count, rows) in self.kinds.items():
            noun = "row" if count == 1 else "rows"
            others = f" and {count - len(rows):,} more" if count > len(rows) else ""
            lines.append(f"\n- {kind}: {noun} {listing(rows)}{others}")
        return "".join(lines)


@dataclass
class Study:
    """What is read from each record, and which part of its time counts."""

    columns: dict[str, Any]
    start: float
    end: float
    boundary: str
    date_format: str | None
    age_basis: str
    leap_day: str
    # The records that have both a birth and an issue age, and those in which the two disagree.
    checked: int = 0
    disagreeing: int = 0
    has_fractional_ages: bool = False

    def select(self, frame: pd.DataFrame) -> dict[str, pd.Series]:
        """The frame's column for each role."""
        columns = dict(self.columns)
        headings = frame.attrs.get(HEADINGS, {})
        for role, given in columns.items():
            if isinstance(given, str) and not has_column(frame, given):
                columns[role] = headings.get(given, given)
        # The roles that were left at their default name, which the frame does not have.
        absent = {
            role
            for role, given in columns.items()
            if isinstance(given, str) and given == role and not has_column(frame, role)
        }
        if "birth" in absent and "issue_age" in columns:
            del columns["birth"]
        if "entry" in absent and ("issue" in columns or has_column(frame, "issue")):
            columns["entry"] = columns.get("issue", "issue")
        remedies = {"birth": "Name the right column with birth=, or give issue_age=."}
        return {
            x: find_column(frame, given, x, remedies.get(x, "")) for x, given in columns.items()
        }

    def read(self, block: dict[str, pd.Series], faults: InvalidRecords, where: str) -> Lives:
        """The lives of a block of records. Those that are impossible go to ``faults``."""
        names = {role: repr(column.name) for role, column in block.items()}
        times: dict[str, Times] = {
            role: read_times(block[role], f"Column {names[role]}{where}", self.date_format)
            for role in ("birth", "entry", "exit", "issue")
            if role in block
        }
        issued = times.get("issue", times["entry"])
        entry, leave = times["entry"].years, times["exit"].years
        stated = _numbers(block["issue_age"]) if "issue_age" in block else None
        origin, first_age = self._ages(times.get("birth"), issued, stated)
        birth = origin.years - first_age
        died = _flags(block["died"], where)
        blank = {role: np.isnan(moments.years) for role, moments in times.items()}
        if blank["exit"].any():
            in_force = blank["exit"] & (died != 1)
            if self.end < np.inf:
                leave, died = np.where(in_force, self.end, leave), np.where(in_force, 0, died)
                blank["exit"] &= ~in_force
            else:
                faults.in_force += int(in_force.sum())
        first, last = np.maximum(entry, self.start), np.minimum(leave, self.end)

        checks = {f"{names[role]} is missing": mask for role, mask in blank.items()}
        checks[f"{names['died']} is missing"] = np.isnan(died)
        checks |= self._date_checks(times, names, birth, last)
        weights = _numbers(block["weights"]) if "weights" in block else None
        checks |= self._number_checks(stated, weights, names)
        bad = faults.add(checks, block["entry"].index, where)

        # A record of no length has no earlier cell, so its death stays where it entered.
        earlier_cell = (leave - entry > 2 * INSTANT) & (self.boundary == "earlier")
        death = np.where(earlier_cell, leave - INSTANT, np.maximum(leave, entry) + INSTANT)
        counted = (died == 1) & (death > self.start) & (death < self.end)
        rows = np.flatnonzero(~bad & (counted | (last > first)))
        return Lives(
            rows=rows,
            birth=origin.take(rows),
            first_age=first_age[rows].astype(np.int64),
            issue=issued.take(rows),
            entry=first[rows],
            exit=last[rows],
            death=np.where(counted, death, np.nan)[rows],
            weights=None if weights is None else weights[rows],
        )

    def _date_checks(
        self, times: dict[str, Times], names: dict[str, str], birth: Floats, last: Floats
    ) -> dict[str, Mask]:
        """The records with each fault in their dates. ``last`` is the end of their observation."""
        checks = {}
        order = [role for role in ("birth", "issue", "entry", "exit") if role in times]
        for earlier, later in pairwise(order):
            is_reversed = times[later].years < times[earlier].years - INSTANT
            checks[f"{names[later]} is before {names[earlier]}"] = is_reversed
        checks[f"the age at {names['exit']} is over {OLDEST}"] = last - birth > OLDEST
        if "%y" in (self.date_format or ""):
            future = np.fmax(birth, times["entry"].years) > dt.date.today().year + 1
            checks["a two-digit year below 69 is read as 20xx, and lies in the future"] = future
        return checks

    def _number_checks(
        self, issue_ages: Floats | None, weights: Floats | None, names: dict[str, str]
    ) -> dict[str, Mask]:
        """The records with a fault in their issue age or their weight."""
        checks = {}
        if issue_ages is not None:
            usable, kind = issue_ages >= 0, "a number"
            if self.age_basis != "exact":
                usable, kind = usable & (issue_ages % 1 == 0), "a whole number"
            checks[f"{names['issue_age']} is missing, negative or not {kind}"] = ~usable
        if weights is not None:
            usable = np.isfinite(weights) & (weights >= 0)
            checks[f"{names['weights']} is missing, negative or not a number"] = ~usable
        return checks

    def _ages(
        self, birth: Times | None, issue: Times, stated: Floats | None
    ) -> tuple[Times, Floats]:
        """The date on whose anniversaries each life's age rises, and its age at that date."""
        is_exact = self.age_basis == "exact"
        age_zero = np.zeros(len(issue.years))
        if birth is None:
            assert stated is not None
            if is_exact and (stated % 1 > 0).any():
                self.has_fractional_ages = True
                return Times(issue.years - stated, False), age_zero
            return issue, stated
        if is_exact:
            if stated is not None:
                self._compare_ages(stated, birth.age_at(issue, self.leap_day), _ROUNDED_AGE)
            return birth, age_zero
        rounding = 0.5 if self.age_basis == "nearest" else 0
        whole = np.floor(birth.age_at(issue, self.leap_day) + INSTANT + rounding)
        if stated is None:
            return issue, whole
        self._compare_ages(stated, whole, 0)
        return issue, stated

    def _compare_ages(self, stated: Floats, from_dates: Floats, tolerance: float) -> None:
        gaps = np.abs(stated - from_dates)
        self.checked += int(np.isfinite(gaps).sum())
        self.disagreeing += int((gaps > tolerance).sum())


def _numbers(column: pd.Series) -> Floats:
    numbers = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    return np.where(np.isfinite(numbers), numbers, np.nan)


def _flags(column: pd.Series, where: str) -> Floats:
    """1 for a death, 0 for any other exit, NaN where missing."""
    codes, values = pd.factorize(column)
    flags = np.full(len(values) + 1, np.nan)
    for code, value in enumerate(values):
        if is_missing(value):
            continue
        text = str(value).strip().lower()
        if text not in FLAGS:
            raise ValueError(
                f"Column {column.name!r}{where} has '{value}' in row "
                f"{column.index[(codes == code).argmax()]}. It must say whether the exit was a "
                "death: True or False, 1 or 0, yes or no. Derive it from a status with "
                "status == 'death', or from a date of death with date.notna()."
            )
        flags[code] = FLAGS[text]
    return flags[codes]
