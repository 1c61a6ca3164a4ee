"""The dates in a file of records. The order of day and month is settled by all of them together."""

import datetime as dt
import re
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glmmort._io.layout import DATE, TextTable
from glmmort._io.numerals import Numerals
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import warn

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_COMPACT = re.compile(r"(1[89]\d\d|2[01]\d\d|9999)(\d\d)(\d\d)")
# The date of a spreadsheet's day number 0.
_SERIAL_ZERO = dt.datetime(1899, 12, 30)
# A greater number is no year of anyone's record, so it is a day number or a date in digits.
_LAST_DECIMAL_YEAR = 2300
# But this year is the usual code for a policy that is still in force.
_NO_END = 9999


class _DateParts(NamedTuple):
    """A date as text: its year, and its two other parts in the order in which they stand."""

    year: str
    first: str
    second: str
    starts_with_year: bool
    separator: str
    time: str


def read_dates(
    table: TextTable,
    numerals: Numerals,
    wanted: Collection[int],
    others: Collection[int],
    date_format: str | None,
) -> dict[int, Any]:
    """The ``wanted`` columns as dates or decimal years, and any ``others`` that hold only dates."""
    labels = {at: numerals.known_labels(at) for at in wanted}
    for at in others:
        if table.columns[at].dtype != float:
            known = numerals.known_labels(at)
            if known and all(map(_parts, known)):
                labels[at] = known
    day_first = _is_day_first(table, labels) if date_format is None else None
    found = {}
    for at, known in labels.items():
        years = _decimal_years(numerals, at, known) if date_format is None else None
        if years is not None:
            found[at] = years
            continue
        dates = {text: _date(text, day_first, date_format) for text in known}
        unread = [text for text in known if dates[text] is None]
        if unread and at in wanted:
            raise table.error(unread[0], at, _not_a_date(date_format))
        if unread:
            continue
        if "%y" in (date_format or ""):
            dates = _in_the_past(dates, f"{table.name}: column {table.header[at]!r}")
        found[at] = table.mapped(at, dates.get, "datetime64[us]")
    return found


def _decimal_years(numerals: Numerals, position: int, known: list[str]) -> Floats | None:
    """A column's numbers, if they are years and not dates such as 20100315."""
    if not known or not numerals.is_numeric(position) or all(map(_COMPACT.fullmatch, known)):
        return None
    (years,) = numerals.read([position], extras=[position])
    too_late = (years > _LAST_DECIMAL_YEAR) & (np.floor(years) != _NO_END)
    return None if too_late.any() else years


def _not_a_date(date_format: str | None) -> str:
    if date_format:
        return f"which is not a date of the form {date_format!r}. Correct it, or date_format."
    return (
        "which is not a whole date with a year of four digits. Correct it, list it in "
        "na_values=, or pass date_format=, such as '%d/%m/%y', or 'excel' for day numbers."
    )


def _in_the_past(dates: dict[str, Any], column: str) -> dict[str, Any]:
    """Dates with two-digit years, of which those in the future are moved back by a century."""
    now = dt.datetime.now()
    moved = {
        text: date.replace(year=date.year - 100)
        for text, date in dates.items()
        if date > now and _parts(text) is None
    }
    if moved:
        text, date = next(iter(moved.items()))
        warn(
            f"{column} has two-digit years, which are read as in the past: {text!r} is in "
            f"{date.year}. If some are in the future, save the file with four-digit years.",
            "two-digit-years",
        )
    return dates | moved


def _parts(text: str) -> _DateParts | None:
    """The parts of a date whose year has four digits; None for any other text."""
    match = DATE.fullmatch(text)
    if match is None:
        return None
    first, separator, second, last, time = match.groups("")
    if len(first) == 4 and first.isdecimal():
        return _DateParts(first, second, last, True, separator, time)
    if len(last) == 4:
        return _DateParts(last, first, second, False, separator, time)
    return None


def _is_day_first(table: TextTable, labels: dict[int, list[str]]) -> bool | None:
    """Whether the day comes first in dates such as 03/04/2010. Without such dates, it does."""
    # For each answer, the first date that proves it, and its column.
    proofs: dict[bool, tuple[str, int]] = {}
    doubtful = None
    for at, known in labels.items():
        for text in known:
            parts = _parts(text)
            if parts is None or parts.starts_with_year:
                continue
            if not (parts.first + parts.second).isdecimal():
                continue
            first, second = int(parts.first), int(parts.second)
            first_is_day, second_is_day = first > len(_MONTHS), second > len(_MONTHS)
            if first_is_day != second_is_day:
                proofs.setdefault(first_is_day, (text, at))
            elif first != second and parts.separator != ".":  # With points, the day is first.
                doubtful = doubtful or (text, at)
    if len(proofs) > 1:
        problem = f"with the month first, but {proofs[True][0]!r} has the day first. Use one form."
        raise table.error(*proofs[False], problem)
    if doubtful and not proofs:
        raise table.error(
            *doubtful,
            "and no date shows whether the day or the month comes first. Pass "
            "date_format='%d/%m/%Y' or '%m/%d/%Y', with the file's own separators.",
        )
    return next(iter(proofs), True)


def _date(text: str, day_first: bool | None, date_format: str | None) -> dt.datetime | None:
    """The date that a text stands for, or None if it cannot be read."""
    parts, compact = _parts(text), _COMPACT.fullmatch(text)
    # A workbook's own dates come with the year first, whatever the form of its dates in text.
    is_iso = parts is not None and parts.starts_with_year
    try:
        if date_format is not None and (not is_iso or date_format.startswith("%Y")):
            return _in_format(text, date_format)
        if parts is not None:
            return _from_parts(parts, day_first)
        if compact is not None:
            year, month, day = map(int, compact.groups())
            return dt.datetime(year, month, day)
    except (ValueError, OverflowError, re.error):
        pass
    return None


def _in_format(text: str, date_format: str) -> dt.datetime | None:
    if date_format == "excel":
        return _SERIAL_ZERO + dt.timedelta(float(text.replace(",", ".")))
    if text.isdecimal():  # As a number, the date may have lost a leading zero.
        width = len(_SERIAL_ZERO.strftime(date_format))
        if len(text) < width and date_format.startswith("%Y"):
            return None
        text = text.zfill(width)
    return dt.datetime.strptime(text, date_format).replace(tzinfo=None)


def _from_parts(parts: _DateParts, day_first: bool | None) -> dt.datetime:
    month, day = parts.first, parts.second
    by_order = day_first and parts.first.isdecimal() and not parts.starts_with_year
    if parts.second.isalpha() or by_order:
        month, day = day, month
    number = _MONTHS.index(month[:3].lower()) + 1 if month.isalpha() else int(month)
    clock = pd.Timestamp(f"2000-01-01 {parts.time}").time() if parts.time else dt.time()
    return dt.datetime.combine(dt.date(int(parts.year), number, int(day)), clock)
