"""Errors and warnings: how they are issued, their shared wording, and checks on arguments."""

import difflib
import math
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice
from numbers import Real
from types import FrameType
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from glmmort._utils.warning_codes import CATEGORIES
from glmmort._utils.warning_codes import DataWarning as DataWarning
from glmmort._utils.warning_codes import IdentificationWarning as IdentificationWarning

# This many floats take 2 GB, which is as much as most computers can spare for one call.
_MOST_NUMBERS = 250_000_000
# An error shows a wrong argument in full unless it is an array or a frame with more values.
_MOST_VALUES_SHOWN = 8
# An error for a missing column lists this many of the columns that the data does have.
_MOST_COLUMNS_SHOWN = 12


class Finding(NamedTuple):
    """A sentence for the user, with the code of its warning, or None if it is only a note."""

    text: str
    code: str | None

    @property
    def category(self) -> type[Warning] | None:
        return None if self.code is None else CATEGORIES[self.code]

    def reworded(self, text: str) -> "Finding":
        return Finding(text, self.code)


# For each estimate that is in memory, the topics of the doubts that have been raised about it. They
# are no part of the estimate, so a fit that is loaded or unpickled starts with none.
RAISED_DOUBTS: WeakKeyDictionary[object, set[str]] = WeakKeyDictionary()


class Doubt(Finding):
    """A finding about a fit, not about a call's own arguments or rows. It is issued only once.

    It counts as raised when it reaches the user, and not when `collect_warnings` holds it back.
    """

    estimate: object
    topic: str

    @classmethod
    def about(cls, estimate: object, topic: str, finding: Finding) -> "Doubt":
        doubt = cls(finding.text, finding.code)
        doubt.estimate, doubt.topic = estimate, topic
        return doubt

    def reworded(self, text: str) -> "Doubt":
        return Doubt.about(self.estimate, self.topic, Finding(text, self.code))

    def was_raised(self) -> bool:
        return self.topic in RAISED_DOUBTS.get(self.estimate, ())


def note_raised(estimate: object, topics: Iterable[str]) -> None:
    """Record that the user has been told of these doubts about an estimate."""
    RAISED_DOUBTS.setdefault(estimate, set()).update(topics)


# The list to which `warn` appends, inside `collect_warnings`. Each thread has its own.
_collector: ContextVar[list[Finding] | None] = ContextVar("collector", default=None)


def warn(text: str, code: str) -> None:
    """Issue the warning that has this code, pointing at the first caller outside this package."""
    issue([Finding(text, code)])


def issue(findings: Iterable[Finding]) -> None:
    """Issue the findings that have a code, except for doubts that have been raised before."""
    collected = _collector.get()
    for finding in findings:
        if finding.code is None or (isinstance(finding, Doubt) and finding.was_raised()):
            continue
        if collected is not None:
            collected.append(finding)
            continue
        _show_warning(finding.text, finding.code)
        if isinstance(finding, Doubt):
            note_raised(finding.estimate, [finding.topic])


def _show_warning(text: str, code: str) -> None:
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("glmmort."):
        frame, level = frame.f_back, level + 1
    warning: Any = CATEGORIES[code](f"{text} [{code}]")
    warning.code = code
    warnings.warn(warning, stacklevel=level)


@contextmanager
def collect_warnings(prefix: str = "") -> Iterator[list[Finding]]:
    """Collect this thread's warnings in a list, and put ``prefix`` before them and any error."""
    collected: list[Finding] = []
    token = _collector.set(collected)
    try:
        yield collected
    except ValueError as error:
        if not prefix:
            raise
        raise ValueError(f"{prefix}{error}") from None
    finally:
        _collector.reset(token)
        collected[:] = [finding.reworded(prefix + finding.text) for finding in collected]


def show(value: Any) -> str:
    """A label as a user would write it: 65 for 65.0, and text unchanged."""
    if isinstance(value, float | np.floating):
        return f"{value:.12g}"
    if isinstance(value, tuple):
        return "(" + ", ".join(show(part) for part in value) + ")"
    return str(value)


def listing(values: Any, most: int = 5) -> str:
    """The first few of a sized collection, and how many more there are."""
    text = ", ".join(show(value) for value in islice(values, most))
    return text if len(values) <= most else f"{text} and {len(values) - most:,} more"


def name_rows(labels: Any) -> str:
    """Such as "row 3" or "rows 3, 8, 9", from index labels."""
    return f"{'row' if len(labels) == 1 else 'rows'} {listing(labels)}"


def no_column(name: Any, columns: Iterable[Any], remedy: str) -> ValueError:
    """The error for a column that the data lacks, with the nearest name it has."""
    names = {str(column).lower(): str(column) for column in columns}
    near = difflib.get_close_matches(str(name).lower(), names, n=1)
    hint = f" Did you mean {names[near[0]]!r}?" if near else ""
    present = listing(names.values(), _MOST_COLUMNS_SHOWN)
    return ValueError(f"The data has no column {name!r}; it has {present}.{hint} {remedy}")


def choose(name: str, value: Any, allowed: Iterable[Any]) -> Any:
    """Return ``value`` if the argument ``name`` allows it, and raise otherwise."""
    options = list(allowed)
    if not isinstance(value, str | int | None) or value not in options:
        is_large = getattr(value, "size", 0) > _MOST_VALUES_SHOWN
        given = f"a {type(value).__name__}" if is_large else repr(value)
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {given}.")
    return value


def whole_number(name: str, value: Any, least: int = 0) -> int:
    """Return ``value`` if it is an integer of at least ``least``, and raise otherwise."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def positive(name: str, value: Any) -> float:
    """Return ``value`` if it is a finite number above 0, and raise otherwise."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


def tails(alpha: Any) -> tuple[float, float]:
    """The two probabilities that bound an equal-tailed interval."""
    if not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
        raise ValueError(f"alpha must lie between 0 and 1 (0.05 for 95% intervals), not {alpha!r}.")
    return float(alpha) / 2, 1 - float(alpha) / 2


def check_memory(numbers: float, remedy: str) -> None:
    """Refuse work that would hold more numbers at once than most computers have room for."""
    if numbers > _MOST_NUMBERS:
        raise ValueError(
            f"This would hold {numbers:,.0f} numbers in memory, and the limit is "
            f"{_MOST_NUMBERS:,} (2 GB). {remedy}"
        )
