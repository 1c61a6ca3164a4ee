"""Split lives at birthdays, anniversaries and new years, and sum the pieces by cell.

A cell is one integer: from the high bits down, its group, year, age and completed policy years.
Lives that share a group, a year of birth and a year of issue form a stratum. In one calendar year
a stratum meets only four cells (before or after the birthday, before or after the anniversary), so
exposure is summed by stratum and no row is ever made for each piece of a life.
"""

import calendar
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from glmmort._data.amounts import SQUARES
from glmmort._exposure.records import INSTANT, Lives
from glmmort._utils.arrays import Floats, Ints

# What one more year of age, calendar year or group adds to a cell. A policy year adds 1.
_AGE, _YEAR, _GROUP = 1 << 8, 1 << 16, 1 << 31
_YEAR_ZERO = 1 << 14  # Keeps the year's bits positive on a time axis that starts before 0.
# From a life's cell to its cell a year later.
_NEXT_YEAR = _YEAR + _AGE + 1
# From a stratum's first cell of a year to each of the four, in the order of `_pieces`: before both
# dates, after the policy's anniversary only, after the birthday only, and after both.
_FOUR_CELLS = (0, 1, _AGE, _AGE + 1)
# Merging sorts all the cells, so it waits for this many new sums, which take 8 MB.
_LEAST_BACKLOG = 1 << 19


class CellTotals:
    """Running sums by cell, in memory proportional to the number of cells."""

    def __init__(self) -> None:
        self._keys: list[Ints] = [np.empty(0, np.int64)]
        self._values: list[Floats] = [np.empty(0)]
        self._backlog = 0

    def add(self, keys: Ints, values: Floats) -> None:
        self._keys.append(keys)
        self._values.append(values)
        self._backlog += len(keys)
        if self._backlog > max(_LEAST_BACKLOG, 2 * len(self._keys[0])):
            self.merge()

    def merge(self) -> tuple[Ints, Floats]:
        """Each cell once, in order, with its sum."""
        # The parts are sorted runs, which a stable sort merges faster than a hash table would.
        keys = np.concatenate(self._keys)
        order = np.argsort(keys, kind="stable")
        keys = keys[order]
        starts = np.flatnonzero(np.diff(keys, prepend=-1))
        keys, values = keys[starts], np.add.reduceat(np.concatenate(self._values)[order], starts)
        self._keys, self._values, self._backlog = [keys], [values], 0
        return keys, values


class LexisDiagram:
    """Deaths and exposure by cell, summed over blocks of lives."""

    def __init__(self, leap_day: str, max_duration: int | None, weighted: bool) -> None:
        self._leap_day = leap_day
        self.longest = 0  # The last policy year met, before any are pooled.
        self._most_completed_years = min(max_duration or _AGE, _AGE) - 1
        prefixes = ("", "unweighted_") if weighted else ("",)
        self.sums = {p + name: CellTotals() for p in prefixes for name in ("deaths", "exposure")}
        if weighted:
            self.sums[SQUARES] = CellTotals()

    def add(self, lives: Lives, groups: Ints) -> None:
        born, birthday = lives.birth.anniversaries(self._leap_day)
        born = born - lives.first_age
        issued, anniversary = lives.issue.anniversaries(self._leap_day)
        # The cell of year 0 before both anniversaries. Its fields are in range in observed years.
        origins = groups * _GROUP + _YEAR_ZERO * _YEAR - (born + 1) * _AGE - (issued + 1)
        self._add_deaths(lives, origins, birthday, anniversary)
        self._add_exposure(lives, origins, birthday, anniversary)

    def _add_deaths(
        self, lives: Lives, origins: Ints, birthday: Floats, anniversary: Floats
    ) -> None:
        dead = np.flatnonzero(~np.isnan(lives.death))
        years = np.floor(lives.death[dead]).astype(np.int64)
        leap = ((years % 4 == 0) & ((years % 100 != 0) | (years % 400 == 0))).astype(np.intp)
        part = lives.death[dead] - years
        cells = origins[dead] + years * _NEXT_YEAR
        cells += (part >= birthday[leap, dead]) * _AGE + (part >= anniversary[leap, dead])
        for prefix, weights in _weightings(lives).items():
            amounts = np.ones(len(dead)) if weights is None else weights[dead]
            self._put(prefix + "deaths", cells, amounts)
        if lives.weights is not None:
            self._put(SQUARES, cells, lives.weights[dead] ** 2)

    def _add_exposure(
        self, lives: Lives, origins: Ints, birthday: Floats, anniversary: Floats
    ) -> None:
        strata, codes = np.unique(origins, return_inverse=True)
        for rows, shift, time in _pieces(lives, birthday, anniversary):
            stratum = codes[rows]
            for offset, piece in zip(_FOUR_CELLS, time, strict=True):
                step = shift + offset
                for prefix, weights in _weightings(lives).items():
                    sums: Any = np.bincount(
                        stratum, piece if weights is None else piece * weights[rows]
                    )
                    met = np.flatnonzero(sums > 0)
                    self._put(prefix + "exposure", strata[met] + step, sums[met])

    def include(self, other: "LexisDiagram", groups: Ints) -> None:
        """Add another diagram's sums. ``groups`` has our number for each of its groups."""
        self.longest = max(self.longest, other.longest)
        for name, totals in other.sums.items():
            keys, values = totals.merge()
            self.sums[name].add(groups[keys // _GROUP] * _GROUP + keys % _GROUP, values)

    def _put(self, name: str, cells: Ints, values: Floats) -> None:
        """Add values to their cells, with the policy years beyond ``max_duration`` pooled."""
        completed_years = cells % _AGE
        self.longest = max(self.longest, int(completed_years.max(initial=0)) + 1)
        excess = np.maximum(completed_years - self._most_completed_years, 0)
        self.sums[name].add(cells - excess, values)

    def cells(self) -> tuple[Ints, dict[str, NDArray[Any]]]:
        """The group of each cell that has time or a death, and its other columns."""
        merged = {name: totals.merge() for name, totals in self.sums.items()}
        keys = np.sort(np.concatenate([keys for keys, _ in merged.values()]), kind="stable")
        keys = keys[np.diff(keys, prepend=-1) > 0]
        columns: dict[str, NDArray[Any]] = {
            "age": keys % _YEAR // _AGE,
            "year": keys % _GROUP // _YEAR - _YEAR_ZERO,
            "duration": keys % _AGE + 1,
        }
        for name, (cells, values) in merged.items():
            columns[name] = np.zeros(len(keys))
            columns[name][np.searchsorted(keys, cells)] = values
        return keys // _GROUP, columns


def _weightings(lives: Lives) -> dict[str, Floats | None]:
    """The weights of each set of sums, by the prefix of its columns."""
    return {"": None} if lives.weights is None else {"": lives.weights, "unweighted_": None}


def _pieces(
    lives: Lives, birthday: Floats, anniversary: Floats
) -> Iterator[tuple[Ints, int, Floats]]:
    """For each calendar year: who is observed, the year's key, and their time in its four cells."""
    if not len(lives.rows):
        return
    for year in range(int(np.floor(lives.entry.min())), int(np.ceil(lives.exit.max()))):
        rows = np.flatnonzero((lives.entry < year + 1) & (lives.exit > year))
        first = np.maximum(lives.entry[rows] - year, 0)
        last = np.minimum(lives.exit[rows] - year, 1)
        leap = int(calendar.isleap(year))
        # The birthday and the policy's anniversary, each moved into the time that is observed.
        older = np.minimum(np.maximum(birthday[leap][rows], first), last)
        renewed = np.minimum(np.maximum(anniversary[leap][rows], first), last)
        time = np.empty((4, len(rows)))
        np.subtract(np.minimum(older, renewed), first, out=time[0])
        np.subtract(older, renewed, out=time[1])
        np.negative(time[1], out=time[2])
        np.subtract(last, np.maximum(older, renewed), out=time[3])
        time *= time > INSTANT  # Of the two middle cells, the one with negative time is not met.
        yield rows, year * _NEXT_YEAR, time
