"""The ages, years, cohorts and durations that lie between those of the data, but have no rows.

A penalised effect has a level at each of them, as it would if they had a negligible exposure.
"""

import numpy as np
import pandas as pd

from glmmort._data.age_groups import AgeGroups, spacing, widens_for_good
from glmmort._utils.arrays import Floats, Ints

# Values that agree to this many decimals are one value, as the years of birth of a cohort are.
_DECIMALS = 6
# With more absent values than this, a variable is continuous or has a stray value, and its data is
# not a table with gaps.
_MOST_ABSENT = 200
# Ages and years with more combinations than this are exact values, and not the margins of a table.
_LARGEST_TABLE = 1_000_000


def is_evenly_spaced(values: Floats) -> bool:
    """Whether sorted values are one step apart, in which case they have no gap to look for."""
    steps = np.diff(values).round(_DECIMALS)
    return bool((steps == steps[:1]).all())


def band_ends(lower: Floats, upper: Floats) -> pd.Series:
    """Where each distinct duration ends, by its start. ``upper`` is NaN for a bare number.

    A bare number reaches to the next one, unless single years follow: then those between are
    absent from the data.
    """
    stated = pd.Series(upper).groupby(lower).max()
    starts = stated.index.to_numpy(float)
    following = np.append(starts[1:], np.inf)
    is_single = following - starts == 1
    singles_follow = np.logical_or.accumulate(is_single[::-1])[::-1]
    assumed = pd.Series(np.where(singles_follow, starts + 1, np.inf), starts)
    return np.minimum(stated.fillna(assumed), following)


def absent_durations(lower: Floats, upper: Floats) -> Floats:
    """The starts of the absent durations, among rows with these bounds."""
    ends = band_ends(lower, upper)
    starts = ends.index.to_numpy(float)
    if (starts % 1).any():  # Exact durations are not policy years.
        return np.zeros(0)
    return _between(starts, ends.to_numpy() - starts)


def absent_ages(lower: Floats, upper: Floats) -> Floats:
    """The starts of the absent age groups, among rows with these bounds."""
    starts, widths = _stated_widths(lower, upper)
    if len(starts) < 2 or (starts % 1).any():  # Exact ages have no groups.
        return np.zeros(0)
    implied = AgeGroups.infer(starts, starts + widths).width
    steps = np.diff(starts, append=np.inf)
    # A bare age reaches to the next in an abridged table, or if no group has the implied width.
    is_uneven = np.append(widens_for_good(starts), False) | ~np.isin(implied, steps)
    return _between(starts, np.where(is_uneven & np.isnan(widths), steps, implied))


def absent_times(lower: Floats, upper: Floats) -> Floats:
    """The starts of the absent steps of a series, among rows with these bounds."""
    starts, widths = _stated_widths(lower, upper)
    return _between(starts, np.where(np.isnan(widths), spacing(starts), widths))


def absent_cohorts(births: Floats, ages: Floats, years: Floats) -> Floats:
    """The cohorts between the first and last ``births`` that a whole table would have too."""
    if len(ages) * len(years) > _LARGEST_TABLE:
        return np.zeros(0)
    possible = np.round(np.subtract.outer(years, ages), _DECIMALS)
    absent = np.setdiff1d(possible, np.round(births, _DECIMALS))
    absent = absent[(absent > births.min()) & (absent < births.max())]
    return absent if len(absent) <= _MOST_ABSENT else np.zeros(0)


def with_cells_between(cells: Ints, shape: tuple[int, ...], axis: int, wanted: Ints) -> Ints:
    """Some cells of a table, and those at the ``wanted`` places on one axis that lie between them.

    A cell is added if its line along that axis has a cell before it and a cell after it.
    """
    places, stride = np.unravel_index(cells, shape)[axis], int(np.prod(shape[axis + 1 :]))
    lines = pd.Series(places).groupby(cells - places * stride).agg(["min", "max"])
    first, last = lines["min"].to_numpy()[:, None], lines["max"].to_numpy()[:, None]
    line, place = np.nonzero((first < wanted) & (wanted < last))
    return np.union1d(cells, lines.index.to_numpy()[line] + wanted[place] * stride)


def share_their_ends(lower: Floats, upper: Floats) -> bool:
    """Whether the groups that adjoin are labelled as in "60-65" and "65-70". Some may be absent."""
    ranges = upper - lower > 1
    return bool(np.isin(upper[ranges] - 1, lower).any() and not np.isin(upper[ranges], lower).any())


def _stated_widths(lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """The distinct starts, and the width of each, which is NaN for a bare number."""
    starts, examples = np.unique(lower, return_index=True)
    widths = upper[examples] - starts
    if share_their_ends(lower, upper):
        widths = np.maximum(widths - 1, 1)
    return starts, widths


def _between(starts: Floats, widths: Floats) -> Floats:
    """The starts of the groups that fill each gap, as wide as the group before it if they fit.

    Values of which no two adjoin, such as the years of censuses, are uneven and have no gaps.
    """
    starts, widths, steps = starts[:-1], widths[:-1], np.diff(starts)
    gaps = np.round(steps - widths, _DECIMALS)
    has_gap = gaps > 0
    if has_gap.all() or not has_gap.any():
        return np.zeros(0)
    starts, widths, gaps = starts[has_gap], widths[has_gap], gaps[has_gap]
    counts = np.round(gaps / widths)
    counts = np.where(np.isclose(counts * widths, gaps), counts, 1)
    if counts.sum() > _MOST_ABSENT:
        return np.zeros(0)
    absent = [
        start + width * np.arange(1, count + 1)
        for start, width, count in zip(starts, widths, counts, strict=True)
    ]
    return np.round(np.concatenate(absent), _DECIMALS)
