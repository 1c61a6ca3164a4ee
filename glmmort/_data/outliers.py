"""Find ages, years and durations that are typing errors or codes for "unknown"."""

import numpy as np
import pandas as pd

from glmmort._utils.arrays import Floats, Ints, Mask
from glmmort._utils.messages import listing, name_rows, warn

# Life tables stop at 130 or before.
LONGEST_LIFE = 130
# Values outside these ranges are not ages, durations or calendar years of mortality data.
_POSSIBLE = {
    "age": (-np.inf, LONGEST_LIFE),
    "duration": (-np.inf, LONGEST_LIFE),
    "year": (1500, 2500),
}
# More impossible levels than this mean another unit or origin, such as months or a centred age.
_MOST_IMPOSSIBLE = 5
# A column that stops at this value may be centred, so its one negative level need not be a code.
_LARGEST_CENTRED = 2
# The least gap that sets a few rows apart from the rest. Ages thin out gradually; years do not.
_GAPS = {"age": 25, "duration": 25, "year": 10}
# That gap is also this many times the usual one, so that widely spaced data has none.
_GAP_IN_STEPS = 10
# Rows that are set apart are errors if they are at most one in this many; more are a second study.
_FEW_ROWS = 50
# However many rows it has, a year or duration is an error if it is this many years from the rest,
# and further than twice their range.
_FAR_YEARS = 50
# With more runs of levels than this, long gaps belong to the design, and distance means nothing.
_MOST_RUNS = 3
# Over a wider range the values are sorted, since a count for every whole number could fill memory.
_WIDEST_COUNTED = 10_000


def check_outliers(values: Floats, scale: str, name: object, rows: pd.Index) -> None:
    """Warn of values far from all others. ``scale`` is "age", "year" or "duration"."""
    wild = _outliers(values, scale)
    if wild is not None:
        warn(
            f"Column {name!r} has {listing(np.unique(values[wild]))} in {name_rows(rows[wild])}, "
            f"which is not a likely {scale} beside the others, and is used as it stands. If it is "
            "a typing error or a code for unknown, correct it or leave those rows out.",
            "outlying-value",
        )


def _outliers(values: Floats, scale: str) -> Mask | None:
    """The rows with such values, if there are any."""
    levels, counts = _whole_levels(values)
    if len(levels) < 2:
        return None
    are_consecutive = levels[-1] - levels[0] < len(levels)
    if are_consecutive and levels[0] >= 0:
        return None
    wild = _impossible(levels, counts, scale) | _set_apart(levels, counts, scale)
    return np.isin(np.floor(values), levels[wild]) if wild.any() else None


def _impossible(levels: Floats, counts: Ints, scale: str) -> Mask:
    """The few levels that the scale cannot have, such as an age of 999 or -1."""
    low, high = _POSSIBLE[scale]
    possible = (levels >= low) & (levels <= high)
    most_rows_are_possible = counts[possible].sum() >= counts.sum() / 2
    are_few = (~possible).sum() <= _MOST_IMPOSSIBLE
    has_gap = np.diff(levels).max() > 1
    wild = ~possible & (most_rows_are_possible and are_few and has_gap)
    has_one_negative = levels[0] < 0 and levels[1] >= 0
    if scale != "year" and has_one_negative and levels[-1] > _LARGEST_CENTRED:
        wild[0] = True
    return wild


def _set_apart(levels: Floats, counts: Ints, scale: str) -> Mask:
    """The levels that a long gap parts from the bulk of the rows, if they are thin or far away."""
    gaps = np.diff(levels)
    usual_gap = np.sort(gaps)[(len(gaps) - 1) // 2]
    breaks = np.flatnonzero(gaps >= max(_GAP_IN_STEPS * usual_gap, _GAPS[scale]))
    if len(breaks) == 0:
        return np.zeros(len(levels), dtype=bool)

    # The long gaps cut the levels into runs. The bulk is the run that holds the median row.
    runs = np.searchsorted(breaks, np.arange(len(levels)))
    median_level = np.searchsorted(np.cumsum(counts), counts.sum() / 2)
    bulk = runs == runs[median_level]
    first, last = levels[bulk][0], levels[bulk][-1]

    are_few = counts[~bulk].sum() <= max(1, counts.sum() / _FEW_ROWS)
    suspect = are_few | (counts < np.median(counts[bulk]) / 2)
    if scale != "age" and len(breaks) < _MOST_RUNS:
        distance = np.abs(levels - np.clip(levels, first, last))
        suspect |= distance > max(_FAR_YEARS, 2 * (last - first))
    return ~bulk & suspect


def _whole_levels(values: Floats) -> tuple[Floats, Ints]:
    """The whole numbers that the known values round down to, and how many rows each has."""
    least = np.floor(values.min(initial=np.inf))
    if np.isnan(least):
        return _whole_levels(values[~np.isnan(values)])
    if not len(values) or values.max() - least > _WIDEST_COUNTED:
        return np.unique(np.floor(values), return_counts=True)
    counts = np.bincount((values - least).astype(np.intp))
    present = np.flatnonzero(counts)
    return present + least, counts[present]
