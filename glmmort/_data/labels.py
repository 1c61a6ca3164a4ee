"""Read ages, years and durations from the labels people give them."""

import math
import re
import unicodedata
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from glmmort._utils.arrays import Floats
from glmmort._utils.messages import listing, show, warn

# A greater age is refused. It is far beyond any recorded life, and the end of any table.
OLDEST = 150

# A column with more labels than this holds identifiers, whose spelling is not worth checking.
_MOST_LABELS = 20_000

# The words for whether a life died.
FLAGS = dict.fromkeys(
    ["1", "1.0", "true", "t", "yes", "y", "dead", "died", "wahr", "ja", "vrai", "oui"], True
)
FLAGS |= dict.fromkeys(
    ["0", "0.0", "false", "f", "no", "n", "alive", "falsch", "nein", "faux", "non"], False
)

_MISSING = frozenset({"", ".", "na", "n/a", "nan"})
_NUMBER = r"(\d+(?:\.\d+)?)"
_UNITS = re.compile(r"(?<![a-z])(?:ages?|aged|years?|yrs?|y|old|of)(?![a-z])\.?|[歲岁歳年]")
_SINGLE = re.compile(rf"-?{_NUMBER}")
_RANGE = re.compile(rf"{_NUMBER}(?:to|--|[-_~\u2010-\u2015\u2212\uff5e]){_NUMBER}")
_OPEN = re.compile(
    rf"{_NUMBER}(?:\+|plus|以上|(?:and|or|&)(?:over|above|older|more|up))|(?:>=|\u2265){_NUMBER}"
)
_BELOW = re.compile(rf"(?:<|under|lessthan){_NUMBER}")
_INTERVAL = re.compile(rf"[\[(]{_NUMBER},(inf|\d+(?:\.\d+)?)[\])]")


def is_missing(label: Any) -> bool:
    """Whether a value is NaN, None, ``pd.NA`` or text such as "." that stands for them."""
    return label.strip().lower() in _MISSING if isinstance(label, str) else bool(pd.isna(label))


def parse_label(label: Any) -> tuple[float, float] | None:
    """The lower bound and the exclusive upper bound of a group, or None for other text.

    "5-9" gives (5, 10) and "85+" gives (85, inf). A bare number does not state its width, so its
    upper bound is NaN.
    """
    if isinstance(label, pd.Interval) and isinstance(label.left, Real):
        return _interval(float(label.left), float(label.right), label.closed == "both")
    if isinstance(label, Real) and not isinstance(label, bool):
        return (float(label), math.nan) if math.isfinite(label) else None
    if not isinstance(label, str):
        return None
    text = "".join(_UNITS.sub("", label.lower()).split())
    if _SINGLE.fullmatch(text):
        return float(text), math.nan
    if match := _RANGE.fullmatch(text):
        lower, last = float(match[1]), float(match[2])
        return (lower, last + 1) if last >= lower else None
    if match := _OPEN.fullmatch(text):
        return float(match[1] or match[2]), math.inf
    if match := _BELOW.fullmatch(text):
        return 0.0, float(match[1])
    if match := _INTERVAL.fullmatch(text):
        is_closed = text.startswith("[") and text.endswith("]")
        return _interval(float(match[1]), float(match[2]), is_closed)
    return None


def _interval(left: float, right: float, is_closed: bool) -> tuple[float, float]:
    """An interval that holds both its ends, such as [5, 9], lasts to the end of its last year."""
    return (left, right + 1) if is_closed else (left, right)


def bounds(values: Any, name: str) -> tuple[Floats, Floats]:
    """The lower and upper bound of each row's label, NaN where the label is missing."""
    column = values if isinstance(values, pd.Series) else pd.Series(values)
    if column.dtype.kind in "iuf":
        plain = isinstance(column.dtype, np.dtype)
        lower = column.to_numpy(float) if plain else column.to_numpy(float, na_value=np.nan)
        if np.isinf(lower).any():
            raise _unreadable(name, math.inf, column.index[np.isinf(lower).argmax()])
        return lower, np.broadcast_to(np.nan, len(lower))
    codes, labels = pd.factorize(column)
    table = np.full((len(labels) + 1, 2), np.nan)  # Code -1, a missing label, takes the last row.
    for code, label in enumerate(labels):
        if is_missing(label):
            continue
        parsed = parse_label(label)
        if parsed is None:
            raise _unreadable(name, label, column.index[(codes == code).argmax()])
        table[code] = parsed
    return table[codes, 0], table[codes, 1]


def check_closed(ages: Any) -> None:
    """Warn of intervals like pd.cut's default, whose first whole age is not their lower bound."""
    for label in ages:
        if isinstance(label, pd.Interval) and label.closed == "right":
            warn(
                f"The age group {label} is taken to start at exact age {show(label.left)}. If it "
                f"holds whole ages from {show(label.left + 1)}, every age is a year too low: cut "
                "with right=False, or use glmmort.aggregate.",
                "right-closed-ages",
            )
            return


def check_spelling(column: pd.Series, name: Any = None) -> None:
    """Warn of labels that differ only in blanks or case, which make groups of their own."""
    if column.dtype.kind not in "OU":
        return
    labels = column.unique()
    if len(labels) > _MOST_LABELS:
        return
    spellings: dict[str, list[str]] = {}
    for label in labels:
        if isinstance(label, str):
            key = "".join(unicodedata.normalize("NFKC", label).casefold().split())
            spellings.setdefault(key.strip("\ufeff\u200b"), []).append(repr(label))
    alike = [" and ".join(found) for found in spellings.values() if len(found) > 1]
    if alike:
        name = name or column.name
        warn(
            f"Column {name!r} has {listing(alike, 3)}, which differ only in blanks or case and "
            "are taken as different. If they are the same, write them alike, as with "
            f"data[{name!r}].str.replace(r'\\s', '', regex=True).str.lower().",
            "similar-labels",
        )


def tidy(numbers: Any) -> NDArray[Any]:
    """Numbers as integers when all are whole, so that they label rows and columns plainly."""
    array = np.asarray(numbers, dtype=float)
    whole = np.isfinite(array).all() and (array == np.round(array)).all()
    return array.astype(np.int64) if whole else array


def _unreadable(name: str, label: Any, row: Any) -> ValueError:
    return ValueError(
        f"Column {name!r} has {label!r} in row {row}, which is not a number or a group such as "
        "'5-9', '<1' or '85+'. Leave out totals and unknowns, and turn dates into years."
    )
