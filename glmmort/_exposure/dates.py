"""Turn dates into decimal years, and find where their anniversaries fall."""

import datetime as dt
import re
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from glmmort._data.labels import is_missing
from glmmort._utils.arrays import Floats, Ints

_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d{1,2})[-/.](\d{1,2})([ T].+)?")
_DECIMAL = re.compile(r"\d{4}(\.\d+)?")
_DIGITS = {"%Y": 4, "%j": 3} | dict.fromkeys(("%y", "%m", "%d", "%H", "%M", "%S"), 2)
_NUMERIC_FORMAT = re.compile(r"((?:%[YjymdHMS])+)(?:\.((?:%[YjymdHMS])+))?")
# The last year that Python's dates can hold. A greater number is a date written as digits.
_LAST_YEAR = 9999
# Above this, a float of 32 bits cannot hold every whole number.
_LARGEST_EXACT_FLOAT32 = 2**24
# Days of the year before 29 February.
_LEAP_DAY = 59
# This part of a day keeps rounding error from moving a midnight into the day before.
_DAY_ROUNDING = 1e-7
# By year from 0: its first day, counted from 1970 as NumPy does, and its length.
_NEW_YEARS = (np.arange(_LAST_YEAR + 2) - 1970).astype("datetime64[Y]").astype("datetime64[D]")
_YEAR_START = _NEW_YEARS.astype(np.int64)
_YEAR_DAYS = np.diff(_YEAR_START)
_MEAN_YEAR_DAYS = 365.2425
_MICROSECONDS_IN_DAY = 86_400e6


@dataclass
class Times:
    """Moments as decimal years, NaN where missing."""

    years: Floats
    are_dates: bool

    def anniversaries(self, leap_day: str) -> tuple[Ints, Floats]:
        """The calendar years, and the part of a year that has passed at each anniversary.

        The second array has a row for common years and a row for leap years.
        """
        whole = np.floor(self.years).astype(np.int64)
        part = self.years - whole
        if not self.are_dates:
            return whole, np.broadcast_to(part, (2, len(part)))
        length = _YEAR_DAYS[whole]
        day = np.floor(part * length + _DAY_ROUNDING)
        # The same date's day in a leap year: from March on, it is one later than in a common year.
        in_leap = day + ((length == 365) & (day >= _LEAP_DAY))
        # And in a common year, where 29 February keeps its number if it becomes 1 March.
        first_moved = _LEAP_DAY if leap_day == "february" else _LEAP_DAY + 1
        in_common = in_leap - (in_leap >= first_moved)
        return whole, np.stack([in_common / 365, in_leap / 366])

    def age_at(self, later: "Times", leap_day: str) -> Floats:
        """The years from these moments to later ones, whole on each anniversary; NaN if missing."""
        known = ~np.isnan(self.years + later.years)
        # Any valid year can stand in for a missing one, whose result is discarded.
        start = np.where(known, self.years, 2000)
        end = np.where(known, later.years, 2000)
        born, birthday = Times(start, self.are_dates).anniversaries(leap_day)
        leap = (_YEAR_DAYS[np.floor(end).astype(np.int64)] == 366).astype(np.intp)
        return np.where(known, end - born - birthday[leap, np.arange(len(leap))], np.nan)

    def take(self, rows: Any) -> "Times":
        return Times(self.years[rows], self.are_dates)


def read_times(column: pd.Series, name: str, date_format: str | None) -> Times:
    """Read a column of dates, text or decimal years. ``name`` opens an error message."""
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        column = column.dt.tz_localize(None)
    if column.dtype.kind == "M":
        return Times(_decimal_years(column.to_numpy(dtype="datetime64[us]")), True)
    if column.dtype.kind in "iuf":
        years = column.to_numpy(dtype=float, na_value=np.nan)
        beyond = np.abs(years) > _LAST_YEAR + 1
        if not beyond.any() and not _may_be_small(date_format):
            return Times(years, False)
        dtype = np.dtype(getattr(column.dtype, "numpy_dtype", column.dtype))
        if dtype == np.float32 and (np.abs(years) > _LARGEST_EXACT_FLOAT32).any():
            raise ValueError(
                f"{name} holds 32-bit floats, which lose the last digit of such dates. Read the "
                "column again as integers or as text."
            )
        if date_format is None:
            raise ValueError(
                f"{name} has {years[beyond][0]:.12g} in row {column.index[beyond][0]}, which is "
                "not a year. Numbers are read as decimal years. For 20100315 pass "
                "date_format='%Y%m%d'; turn a spreadsheet's day numbers into dates first."
            )
    return _read_objects(column, name, date_format)


def _read_objects(column: pd.Series, name: str, date_format: str | None) -> Times:
    codes, uniques = pd.factorize(column)
    values = np.asarray(uniques, dtype=object)
    stamps = np.full(len(values) + 1, "NaT", dtype="datetime64[us]")  # The last is for code -1.
    if pd.api.types.infer_dtype(values) == "string":
        stamps[:-1] = _read_plain_dates(values, date_format)
    numbers = np.full(len(stamps), np.nan)
    for code in np.flatnonzero(np.isnat(stamps[:-1])):
        try:
            moment = _read_one(values[code], date_format)
        except ValueError:
            row = column.index[(codes == code).argmax()]
            raise ValueError(
                f"{name} has {values[code]!r} in row {row}, {_not_a_date(date_format)}"
            ) from None
        if isinstance(moment, float):
            numbers[code] = moment
        else:
            stamps[code] = moment
    dated, decimal = ~np.isnat(stamps), ~np.isnan(numbers)
    if dated.any() and decimal.any():
        code = decimal.argmax()
        raise ValueError(
            f"{name} holds dates, but has {values[code]!r} in row "
            f"{column.index[(codes == code).argmax()]}. Give that row a full date."
        )
    if decimal.any():
        return Times(numbers[codes], False)
    return Times(_decimal_years(stamps)[codes], True)


def _read_plain_dates(texts: NDArray[Any], date_format: str | None) -> NDArray[np.datetime64]:
    """The dates that pandas reads quickly and rightly. The rest are NaT, for `_read_one`."""
    is_word = (texts == "now") | (texts == "today")  # pandas takes these for dates.
    digits = _digits(date_format)
    if digits is not None:  # Shorter texts have lost a zero, and pandas would misread them.
        texts = np.where([len(text.strip()) == digits.length for text in texts], texts, "")
    try:
        dates = pd.to_datetime(texts, format=date_format or "%Y-%m-%d", errors="coerce")
        stamps = dates.tz_localize(None).to_numpy(dtype="datetime64[us]")
    except (ValueError, AttributeError):  # Mixed time zones, or a bad format.
        return np.full(len(texts), "NaT", dtype="datetime64[us]")
    return np.where(is_word, np.datetime64("NaT", "us"), stamps)


class _DateDigits(NamedTuple):
    """The number of characters in a date that looks like a number, and its decimal places."""

    length: int
    places: int


def _digits(date_format: str | None) -> _DateDigits | None:
    """The digits of a format such as "%Y%m%d" or "%d.%m"; None if it is not like a number."""
    match = _NUMERIC_FORMAT.fullmatch(date_format or "")
    if match is None:
        return None
    before_point, after_point = match.groups("")
    whole = sum(_DIGITS[code] for code in re.findall("%.", before_point))
    places = sum(_DIGITS[code] for code in re.findall("%.", after_point))
    return _DateDigits(whole + 1 + places if places else whole, places)


def _may_be_small(date_format: str | None) -> bool:
    """Whether a date in this format can be a number no larger than a year."""
    digits = _digits(date_format)
    return digits is not None and (digits.places > 0 or "%Y" not in str(date_format))


def _read_number(value: Any, date_format: str | None) -> Any:
    """A date that has lost its outer zeros by being a number, or else a decimal year."""
    is_year = abs(float(value)) <= _LAST_YEAR
    if is_year and not _may_be_small(date_format):
        return float(value)
    digits = _digits(date_format)
    places = 0 if digits is None else digits.places
    text = f"{float(value):.{places}f}"
    try:
        return _read_one(text if float(text) == value else str(value), date_format)
    except ValueError:
        if is_year:
            return float(value)
        raise


def _read_one(value: Any, date_format: str | None) -> Any:
    """A datetime, or a float for a decimal year or a missing value."""
    if is_missing(value):
        return np.nan
    if isinstance(value, dt.datetime):
        return value.replace(tzinfo=None)
    if isinstance(value, dt.date | np.datetime64):
        return np.array(value, dtype="datetime64[us]")[()]
    if isinstance(value, Real) and not isinstance(value, bool):
        return _read_number(value, date_format)
    text = str(value).strip()
    if date_format is not None:
        digits = _digits(date_format)
        if digits is not None and digits.places == 0 and len(text) < digits.length:
            if date_format.startswith("%Y"):
                raise ValueError(text)  # Such as 2010115, which may be January or November.
            text = text.zfill(digits.length)
        try:
            return dt.datetime.strptime(text, date_format).replace(tzinfo=None)
        except (ValueError, re.error):
            raise ValueError(text) from None
    if _DECIMAL.fullmatch(text):
        return float(text)
    if match := _YEAR_FIRST.fullmatch(text):
        iso = f"{match[1]}-{match[2]:0>2}-{match[3]:0>2}{match[4] or ''}"
        return dt.datetime.fromisoformat(iso).replace(tzinfo=None)
    raise ValueError(text)


def read_moment(value: Any, name: str, date_format: str | None) -> float:
    """One date or decimal year given as an argument. Year-first text needs no format."""
    is_year = isinstance(value, Real) and abs(float(value)) <= _LAST_YEAR
    formats = [None] if is_year else [date_format, None]
    for form in formats:
        try:
            moment = _read_one(value, form)
        except ValueError:
            continue
        if not isinstance(moment, float):
            return float(_decimal_years(np.array([moment], dtype="datetime64[us]"))[0])
        if not np.isnan(moment):
            return moment
    raise ValueError(f"{name} is {value!r}, {_not_a_date(date_format)}")


def _not_a_date(date_format: str | None) -> str:
    if date_format is not None:
        return f"which is not a date of the form {date_format!r}. Correct it, or date_format."
    return (
        "which is neither a date such as '2010-03-15' nor a decimal year. Day and month are never "
        "guessed: pass date_format, such as '%d/%m/%Y' or '%m/%d/%Y'."
    )


def _decimal_years(stamps: NDArray[np.datetime64]) -> Floats:
    """A day is 1/365 of a common year and 1/366 of a leap year."""
    missing = np.isnat(stamps)
    days = np.where(missing, 0, stamps.view(np.int64)) / _MICROSECONDS_IN_DAY
    days = np.clip(days, _YEAR_START[1], _YEAR_START[-1] - 1)
    # A new year is within two days of where years of the mean length would put it. So this is the
    # right year or the one before.
    year = ((days - _YEAR_START[0] - 2) / _MEAN_YEAR_DAYS).astype(np.int64)
    year += days >= _YEAR_START[year + 1]
    years: Floats = year + (days - _YEAR_START[year]) / _YEAR_DAYS[year]
    years[missing] = np.nan
    return years
