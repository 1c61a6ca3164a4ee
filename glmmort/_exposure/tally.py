"""The running totals of a tabulation, from frames of records or from other such totals."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import pandas as pd

from glmmort._data.columns import HEADINGS
from glmmort._exposure.groups import Groups
from glmmort._exposure.lexis import LexisDiagram
from glmmort._exposure.records import InvalidRecords, Study
from glmmort._utils.messages import warn

# Records are split this many at a time, so that the working memory does not grow with their number.
_BLOCK = 1 << 16


class Tally:
    """Deaths and exposure by cell, with what was found about the records."""

    def __init__(self, study: Study, by: list[Any], max_duration: int | None, invalid: str) -> None:
        self.study, self._invalid = replace(study), invalid
        self.groups, self.faults = Groups(by), InvalidRecords()
        self.diagram = LexisDiagram(study.leap_day, max_duration, "weights" in study.columns)
        self.has_births = False

    def add(self, frame: pd.DataFrame, where: str, is_first: bool) -> None:
        """Count the records of a frame. ``where`` follows each row that a message names."""
        selected = self.study.select(frame)
        labels = self.groups.select(frame)
        faults = self.faults
        self.has_births = "birth" in selected
        if is_first:
            _check_unused(frame, selected, self.study.age_basis)
        for position in range(0, len(frame), _BLOCK):
            rows = slice(position, position + _BLOCK)
            block = {role: column.iloc[rows] for role, column in selected.items()}
            lives = self.study.read(block, faults, where)
            if self._invalid == "drop" or not faults.records:
                self.diagram.add(lives, self.groups.number(labels, position + lives.rows))
        if faults.records and self._invalid == "raise":
            raise ValueError(
                f"Impossible records ({faults.records:,}):{faults}\nCorrect them, or pass "
                "invalid='drop'. A policy still in force needs end=, and then a blank exit or any "
                "later date."
            )

    def include(self, other: "Tally") -> None:
        self.diagram.include(other.diagram, self.groups.renumber(other.groups))
        self.faults.include(other.faults)
        self.study.checked += other.study.checked
        self.study.disagreeing += other.study.disagreeing
        self.study.has_fractional_ages |= other.study.has_fractional_ages
        self.has_births |= other.has_births


def tally_partition(empty: Callable[[], Tally], frame: pd.DataFrame, number: int) -> Tally:
    tally = empty()
    tally.add(frame, f" (partition {number})", number == 0)
    # Adding a tally to an empty one merges its repeated cells, so it is smaller to send.
    return add_tallies(empty, [tally])


def add_tallies(empty: Callable[[], Tally], parts: list[Tally]) -> Tally:
    total = empty()
    for part in parts:
        total.include(part)
    return total


def _check_unused(frame: pd.DataFrame, selected: dict[str, pd.Series], age_basis: str) -> None:
    # `read_records` gives this name to the dates of issue.
    unused = HEADINGS in frame.attrs and "issue" in frame.columns and "issue" not in selected
    if unused and not selected["entry"].equals(frame["issue"]):
        warn(
            "The records have a column 'issue', but policy years are counted from the entry. Pass "
            "issue='issue' to count from it, or issue= with the entry's column to confirm.",
            "issue-date-unused",
        )
    if age_basis == "exact" and {"birth", "issue_age"} <= set(selected):
        warn(
            "With age_basis='exact' the ages come from the births, and the issue age is not used. "
            "To use it, pass age_basis='last' or 'nearest'.",
            "issue-age-unused",
        )
