"""The dates in a file of records. The order of day and month is settled by all of them together."""

import datetime as dt
import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from glmmort._io.layout import DATE, TextTable
from glmmort._io.numerals import Numerals
from glmmort._utils.messages import warn

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_COMPACT = re.compile(r"(1[89]\d\d|2[01]\d\d|9999)(\d\d)(\d\d)")
_SERIAL_ZERO, _LAST_DECIMAL_YEAR = dt.datetime(1899, 12, 30), 2300


def read_dates(
    table: TextTable,
    numerals: Numerals,
    wanted: Collection[int],
    others: Collection[int],
    date_format: str | None,
) -> dict[int, Any]:
    """The ``wanted`` columns as dates or decimal years, and any ``others`` that hold only dates."""
    labels = {at: [x for x in table.labels(at) if not numerals.is_unknown(x)] for at in wanted}
    for at in (x for x in others if table.columns[x].dtype != float):
        known = [x for x in table.labels(at) if not numerals.is_unknown(x)]
        if known and all(_parts(x) for x in known):
            labels[at] = known
    day_first, found = _is_day_first(table, labels) if date_format is None else None, {}
    for at, known in labels.items():
        if (
            known
            and date_format is None
            and numerals.is_numeric(at)
            and not all(map(_COMPACT.fullmatch, known))
        ):
            (years,) = numerals.read([at], [at])
            if not ((years > _LAST_DECIMAL_YEAR) & (np.floor(years) != 9999)).any():
                found[at] = years
                continue
        dates = {x: _date(x, day_first, date_format) for x in known}
        if unread := [x for x in known if dates[x] is None]:
            if at not in wanted:
                continue
            raise table.error(
                unread[0],
                at,
                f"which is not a date of the form {date_format!r}. Correct it, or date_format."
                if date_format
                else "which is not a whole date with a year of four digits. Correct it, list it in "
                "na_values=, or pass date_format=, such as '%d/%m/%y', or 'excel' for day numbers.",
            )
        if "%y" in (date_format or "") and any(x and x > dt.datetime.now() for x in dates.values()):
            dates = _in_the_past(dates, f"{table.name}: column {table.header[at]!r}")
        found[at] = table.mapped(at, dates.get, "datetime64[us]")
    return found


def _in_the_past(dates: dict[str, Any], column: str) -> dict[str, Any]:
    """Dates with two-digit years, of which those in the future are moved back by a century."""
    now = dt.datetime.now()
    moved = {x: y.replace(year=y.year - 100) for x, y in dates.items() if y > now and not _parts(x)}
    if moved:
        text, date = next(iter(moved.items()))
        warn(
            f"{column} has two-digit years, which are read as in the past: {text!r} is in "
            f"{date.year}. If some are in the future, save the file with four-digit years.",
            "two-digit-years",
        )
    return dates | moved


def _parts(text: str) -> tuple[str, str, str, str, str] | None:
    """A date's year, its two other parts in order, its separator, and any time of day."""
    if (match := DATE.fullmatch(text)) is None:
        return None
    first, separator, second, last, time = match.groups("")
    if len(first) == 4 and first.isdecimal():
        return first, second, last, "year", time
    return (last, first, second, separator, time) if len(last) == 4 else None


def _is_day_first(table: TextTable, labels: dict[int, list[str]]) -> bool | None:
    """Whether the day comes first in dates such as 03/04/2010, or None if there are none."""
    proofs: dict[bool, tuple[str, int]] = {}
    doubtful = None
    for at, known in labels.items():
        for text, parts in ((x, _parts(x)) for x in known):
            if parts and parts[3] != "year" and (parts[1] + parts[2]).isdecimal():
                first, second = int(parts[1]), int(parts[2])
                if max(first, second) > 12 >= min(first, second):
                    proofs.setdefault(first > 12, (text, at))
                elif first != second and parts[3] != ".":  # With points, the day is always first.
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
    parts, compact = _parts(text), _COMPACT.fullmatch(text)
    try:
        is_iso = parts and parts[3] == "year" and not str(date_format).startswith("%Y")
        if date_format is not None and not is_iso:
            if date_format == "excel":
                return _SERIAL_ZERO + dt.timedelta(float(text.replace(",", ".")))
            width = len(_SERIAL_ZERO.strftime(date_format)) if text.isdecimal() else 0
            if len(text) < width and date_format.startswith("%Y"):
                return None
            return dt.datetime.strptime(text.zfill(width), date_format).replace(tzinfo=None)
        if parts is None:
            return dt.datetime(*map(int, compact.groups())) if compact else None  # type: ignore[arg-type]
        year, month, day, separator, time = parts
        if day.isalpha() or (month.isdecimal() and separator != "year" and day_first):
            month, day = day, month
        number = _MONTHS.index(month[:3].lower()) + 1 if month.isalpha() else int(month)
        clock = pd.Timestamp(f"2000-01-01 {time}").time() if time else dt.time()
        return dt.datetime.combine(dt.date(int(year), number, int(day)), clock)
    except (ValueError, OverflowError, re.error):
        return None
