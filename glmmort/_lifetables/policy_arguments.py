"""The arguments of a table's value, each of which is one entry or has an entry for each policy."""

import math
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.arrow import as_pandas
from glmmort._data.labels import parse_label, tidy
from glmmort._lifetables.survival import AGE_ROUNDING
from glmmort._utils.arrays import Floats, Ints, Mask
from glmmort._utils.messages import show

# When one of these is the only list, the answer is a table by its entries, not by policy.
_LABELLING = ("age", "duration")
_FLAG_TYPES = (bool, np.bool_)


class Policies:
    """The policies that some arguments describe. A single entry holds for all of them.

    Attributes
    ----------
    count : int
    ages : ndarray
    is_single : bool
        Whether every argument is a single entry.
    """

    def __init__(self, **arguments: Any) -> None:
        self._entries = {name: _entries(name, given) for name, given in arguments.items()}
        self._lists = [name for name, entries in self._entries.items() if entries.ndim]
        self.is_single = not self._lists
        self.count = _common_length({name: self._entries[name] for name in self._lists})
        self._series_index = _common_index(arguments)
        ages = _ages(self._entries["age"])
        self._check("age", np.isfinite(ages), "a number or a list of numbers, but has")
        self.ages = np.full(self.count, _without_rounding(ages))

    @property
    def index(self) -> pd.Index:
        """The labels of the values."""
        if self.is_single or self._is_by_entry:
            (name,) = self._lists or ["age"]
            return pd.Index(tidy(_ages(self._entries[name]).ravel()), name=name)
        if self._series_index is None:
            return pd.RangeIndex(self.count, name="policy")
        return self._series_index

    def has_column(self, given: Any) -> bool:
        """Whether a Series comes from the frame by whose rows the values are labelled."""
        if self._series_index is None or self._is_by_entry or not isinstance(given, pd.Series):
            return False
        return self.count > 1 and given.index.is_(self._series_index)

    def whole_numbers(self, name: str, least: int = 0) -> Floats:
        numbers = _numbers(self._entries[name])
        is_sound = np.isfinite(numbers) & (numbers >= least) & (numbers == np.floor(numbers))
        self._check(name, is_sound, f"a whole number of at least {least}, not")
        return np.full(self.count, numbers)

    def years(self, name: str) -> Floats:
        """Times that may hold a fraction of a year."""
        numbers = _numbers(self._entries[name])
        is_sound = np.isfinite(numbers) & (numbers >= 0)
        self._check(name, is_sound, "a number of years, at least 0, not")
        return np.full(self.count, _without_rounding(numbers))

    def terms(self, name: str, least: int = 0, whole: bool = True) -> Floats:
        """Numbers of years that are infinite where they have no limit.

        None says so for all the policies. In a list it is a missing entry, as NaN is.
        """
        entries = self._entries[name]
        if entries.ndim == 0 and entries.item() is None:
            return np.full(self.count, math.inf)
        numbers = _numbers(entries)
        is_sound = numbers >= least
        if whole:
            is_sound &= numbers == np.floor(numbers)
        wanted = "a whole number of" if whole else "a number of years,"
        self._check(name, is_sound, f"{wanted} at least {least}, or np.inf for no limit, not")
        return np.full(self.count, numbers)

    def flags(self, name: str) -> Mask:
        entries = self._entries[name]
        if entries.dtype != bool:
            is_flag = [isinstance(entry, _FLAG_TYPES) for entry in entries.flat]
            self._check(name, np.array(is_flag), "True or False, not")
        return np.full(self.count, entries, dtype=bool)

    def error(self, row: int, text: str) -> ValueError:
        """The error about the policy in this position, which names its row if it is in a list."""
        if self.is_single:
            return ValueError(text)
        label = row if self._series_index is None else self._series_index[row]
        return ValueError(f"In row {show(label)}: {text}")

    def refuse(self, rows: Ints, text: Callable[[int], str]) -> None:
        """If there are any such ``rows``, raise the error whose ``text`` describes the first."""
        if len(rows):
            first = int(rows.min())
            raise self.error(first, text(first))

    @property
    def _is_by_entry(self) -> bool:
        return len(self._lists) == 1 and self._lists[0] in _LABELLING

    def _check(self, name: str, is_sound: Mask, wanted: str) -> None:
        if is_sound.all():
            return
        row, entries = int(is_sound.argmin()), self._entries[name]
        text = f"{name} must be {wanted} {entries.item(row)!r}."
        raise self.error(row, text) if entries.ndim else ValueError(text)


def _entries(name: str, given: Any) -> np.ndarray:
    """An argument as an array, which has no axis for a single entry."""
    given = as_pandas(given)
    if np.ma.isMaskedArray(given):
        given = given.tolist()  # A masked entry becomes None.
    # NumPy would turn a True among numbers into 1, and a number among labels into text.
    entries = np.asarray(given, dtype=object if isinstance(given, list | tuple) else None)
    if entries.ndim > 1:
        raise ValueError(
            f"{name} must be one entry, or a list with one for each policy, but has shape "
            f"{entries.shape}."
        )
    if entries.size == 0:
        raise ValueError(f"{name} is empty. Give one {name} or a list of them.")
    return entries


def _common_length(lists: dict[str, np.ndarray]) -> int:
    lengths = {len(entries) for entries in lists.values()}
    if len(lengths) > 1:
        found = ", ".join(f"{name} has {len(entries):,}" for name, entries in lists.items())
        raise ValueError(
            f"The lists have different lengths: {found}. Give each of them an entry for every "
            "policy, or one number for all."
        )
    return max(lengths, default=1)


def _common_index(arguments: dict[str, Any]) -> pd.Index | None:
    """The index of the arguments that are Series, if any is."""
    indexes = {name: x.index for name, x in arguments.items() if isinstance(x, pd.Series)}
    if not indexes:
        return None
    first, *others = indexes
    for name in others:
        if not indexes[name].equals(indexes[first]):
            raise ValueError(
                f"{first} and {name} are Series with different indexes. Take them from one frame, "
                "or pass .to_numpy() to match them by position."
            )
    return indexes[first]


def _numbers(entries: np.ndarray) -> Floats:
    """The entries as floats, with NaN for any that is not a number."""
    if entries.dtype.kind in "iuf":
        return entries.astype(float)
    if all(map(_is_number_type, set(map(type, entries.flat)))):
        return entries.astype(float)
    numbers = [float(x) if _is_number_type(type(x)) else math.nan for x in entries.flat]
    return np.reshape(numbers, entries.shape)


def _without_rounding(years: Floats) -> Floats:
    """Years that miss a whole number by rounding alone, put on it.

    Just after an anniversary a premium has been paid, and just after an issue age the next one is
    needed.
    """
    nearest = np.rint(years)
    return np.where(np.abs(years - nearest) < AGE_ROUNDING, nearest, years)


def _is_number_type(kind: type) -> bool:
    """Python counts a flag as a number, and NumPy a span of time, in whatever unit."""
    return issubclass(kind, Real) and not issubclass(kind, bool | np.timedelta64)


def _ages(entries: np.ndarray) -> Floats:
    """As `_numbers`, but the label of a group stands for its lower bound."""
    ages = _numbers(entries)
    if entries.dtype.kind in "iuf":
        return ages
    for place in np.flatnonzero(np.isnan(ages)):
        label = entries.flat[place]
        bounds = parse_label(label) if isinstance(label, str | pd.Interval) else None
        if bounds is not None:
            ages.flat[place] = bounds[0]
    return ages
