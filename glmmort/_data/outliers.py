"""Find ages, years and durations that are typing errors or codes for "unknown"."""

import numpy as np
import pandas as pd

from glmmort._utils.arrays import Floats, Ints, Mask
from glmmort._utils.messages import listing, name_rows, warn

# Life tables stop at 130 or before.
LONGEST_LIFE = 130
_POSSIBLE = dict.fromkeys(("age", "duration"), (-np.inf, LONGEST_LIFE)) | {"year": (1500, 2500)}
# The least gap that sets a few rows apart from the rest. Ages thin out gradually; years do not.
_GAPS = {"age": 25, "duration": 25, "year": 10}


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
    if len(levels) < 2 or (levels[0] >= 0 and levels[-1] - levels[0] < len(levels)):
        return None
    middle = int(np.searchsorted(np.cumsum(counts), counts.sum() / 2))
    gaps = np.diff(levels)
    low, high = _POSSIBLE[scale]
    possible = (levels >= low) & (levels <= high)
    # Many impossible levels mean another unit or origin, such as months or a centred age.
    wild = ~possible & (counts[possible].sum() >= counts.sum() / 2) & ((~possible).sum() <= 5)
    wild &= gaps.max() > 1
    wild[0] |= scale != "year" and levels[0] < 0 <= levels[1] and levels[-1] > 2
    step = np.sort(gaps)[(len(gaps) - 1) // 2]
    if len(breaks := np.flatnonzero(gaps >= max(10 * step, _GAPS[scale]))):
        runs = np.searchsorted(breaks, np.arange(len(levels)))
        bulk = runs == runs[middle]
        few = counts[~bulk].sum() <= max(1, counts.sum() / 50)
        apart = np.abs(levels - np.clip(levels, levels[bulk][0], levels[bulk][-1]))
        far = (scale != "age") & (apart > max(50, 2 * np.ptp(levels[bulk])))
        wild |= ~bulk & (few | (counts < np.median(counts[bulk]) / 2) | (far & (runs.max() < 3)))
    return np.isin(np.floor(values), levels[wild]) if wild.any() else None


def _whole_levels(values: Floats) -> tuple[Floats, Ints]:
    """The whole numbers that the known values round down to, and how many rows each has."""
    least = np.floor(values.min(initial=np.inf))
    if np.isnan(least):
        return _whole_levels(values[~np.isnan(values)])
    if not len(values) or values.max() - least > 10_000:
        return np.unique(np.floor(values), return_counts=True)
    counts = np.bincount((values - least).astype(np.intp))
    present = np.flatnonzero(counts)
    return present + least, counts[present]
