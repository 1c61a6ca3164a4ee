"""Rows laid out as curves: one for each group and year, on evenly stepped ages."""

from typing import Any

import numpy as np
from scipy import stats

from glmmort._data.columns import as_names
from glmmort._data.labels import OLDEST
from glmmort._data.table import combine, first_rows
from glmmort._reference.experience import RowKeys
from glmmort._utils.arrays import Floats, Ints, Mask
from glmmort._utils.messages import listing, name_rows, show

# The most steps along the ages or the years, unless the data fills half of them. More come from a
# mistyped value, and would make a huge grid that is nearly empty.
_MOST_STEPS = 500
# The banded factor of a surface takes memory in proportion to its cells times its shorter side.
_MOST_SURFACE_CELLS = 100_000
# Impossible ages in less than this share of the rows are mistakes. In more, the unit is not years.
_MISTYPED_SHARE = 0.25
# Groups that were inferred from integers must fill this share of their curves. With less, the
# integers are more likely to be counts or identifiers than groups.
_LEAST_FILLED = 0.25


def positions(values: Floats) -> Ints:
    """Each value's place in order. A level that an even spacing lacks keeps an empty place."""
    levels, at = np.unique(values, return_inverse=True)
    gaps = np.round(np.diff(levels), 9)
    steps = np.round(gaps / stats.mode(gaps).mode, 6) if len(gaps) else gaps
    # A gap that is no multiple of the commonest one counts as one step.
    steps = np.where(steps % 1 == 0, steps, 1)
    return np.append(0, np.cumsum(steps)).astype(int)[at]


def _check_size(keys: RowKeys, surface: bool) -> None:
    """Refuse a grid that is too large, as one mistyped age or year makes it."""
    old = keys.age > OLDEST
    if old.any() and old.mean() < _MISTYPED_SHARE:
        raise ValueError(
            f"Column {keys.names.age!r} has {show(keys.age.max())} in "
            f"{name_rows(keys.frame.index[old])}, and the limit is {OLDEST}. Correct it, or leave "
            "those rows out."
        )
    axes = [(keys.names.age, keys.age)]
    if surface:
        axes.append((keys.names.period, keys.year))
    cells = 1
    for name, values in axes:
        levels = np.unique(values)
        steps = int(positions(levels)[-1]) + 1
        cells *= steps
        overflowed = steps <= 0
        if overflowed or steps > max(_MOST_STEPS, 2 * len(levels)):
            raise ValueError(
                f"Column {name!r} runs from {show(levels[0])} to {show(levels[-1])} in mostly "
                f"empty steps, and the limit is {_MOST_STEPS}. Correct the first or the last "
                "value, or leave those rows out."
            )
    if surface and cells > _MOST_SURFACE_CELLS:
        raise ValueError(
            f"The surface has {cells:,} cells, and the limit is {_MOST_SURFACE_CELLS:,}. Group "
            "the ages or years with gm.aggregate."
        )


class CurveLayout:
    """The place of each row in an array with curves down and ages across."""

    def __init__(self, keys: RowKeys, by: Any, surface: bool) -> None:
        inferred = by is None
        by = keys.separating(keys.frame.columns) if inferred else as_names(by)
        by = [name for name in by if name != keys.names.period]
        self.keys, self.by = keys, by
        self.group = keys.group_codes(by)
        self.curve = combine([self.group, keys.year], len(keys.age))
        self.place = positions(keys.age)
        self.shape = (int(self.curve.max()) + 1, int(self.place.max()) + 1)
        _check_size(keys, surface)
        flat = self.curve * self.shape[1] + self.place
        repeated = np.bincount(flat)[flat] > 1
        if repeated.any():
            raise ValueError(
                f"There are several rows for {keys.describe(np.flatnonzero(repeated)[:1], by)}. "
                "Name the columns that tell them apart with by=, or pool them with gm.aggregate."
            )
        whole = [name for name in by if inferred and keys.frame[name].dtype.kind in "iu"]
        if whole and len(flat) < _LEAST_FILLED * self.shape[0] * self.shape[1]:
            raise ValueError(
                f"Rows of one age and year differ in {listing(whole)}, which leaves few ages in "
                f"each group. If those are the groups, pass by={by}; if not, pool the rows with "
                "gm.aggregate."
            )
        if self.shape[0] == len(flat):
            raise ValueError(
                f"Graduation needs several ages, but each year and group (by={by}) has one. Name "
                "the groups' columns with by=, or pool repeated cells with gm.aggregate."
            )

    def spread(self, values: Floats) -> Floats:
        """The rows' values in the array of curves, with 0 where there is no row."""
        array = np.zeros(self.shape)
        array[self.curve, self.place] = values
        return array

    def gather(self, array: Floats) -> Floats:
        """Each row's value in an array of curves."""
        return array[self.curve, self.place]

    def total(self, values: Floats) -> Floats:
        """For each row, the sum over its curve."""
        return np.bincount(self.curve, values)[self.curve]

    def name_curves(self, rows: Mask) -> str:
        chosen = np.flatnonzero(rows)
        return self.keys.describe(chosen[first_rows(self.curve[chosen])], self.by, age=False)

    def name_cells(self, rows: Mask) -> str:
        return self.keys.describe(np.flatnonzero(rows), self.by)

    def interpolate(self, values: Floats, wanted: Mask) -> Floats:
        """Values with the wanted ones taken from their curve's positive ones, on the log scale.

        Beyond the last positive value it is held; in a curve with none the result is NaN.
        """
        known = self.spread(np.where(wanted | ~(values > 0), 0, values))
        filled = np.full(self.shape, np.nan)
        places = np.arange(self.shape[1])
        for curve in np.unique(self.curve[wanted]):
            usable = known[curve] > 0
            if usable.any():
                logs = np.interp(places, places[usable], np.log(known[curve, usable]))
                filled[curve] = np.exp(logs)
        return np.where(wanted, self.gather(filled), values)
