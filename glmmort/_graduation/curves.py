"""Rows laid out as curves: one for each group and year, on evenly stepped ages."""

from typing import Any

import numpy as np
from scipy import stats

from glmmort._data.columns import as_names
from glmmort._data.table import combine, first_rows
from glmmort._graduation.experience import RowKeys
from glmmort._utils.arrays import Floats, Ints, Mask
from glmmort._utils.messages import listing


def positions(values: Floats) -> Ints:
    """Each value's place in order. A level that an even spacing lacks keeps an empty place."""
    levels, at = np.unique(values, return_inverse=True)
    gaps = np.round(np.diff(levels), 9)
    steps = np.round(gaps / stats.mode(gaps).mode, 6) if len(gaps) else gaps
    return np.append(0, np.cumsum(np.where(steps % 1 == 0, steps, 1))).astype(int)[at]


class CurveLayout:
    """The place of each row in an array with curves down and ages across."""

    def __init__(self, keys: RowKeys, by: Any) -> None:
        inferred = by is None
        by = keys.separating(keys.frame.columns) if inferred else as_names(by)
        by = [name for name in by if name != keys.names.period]
        self.keys, self.by = keys, by
        self.group = keys.group_codes(by)
        self.curve = combine([self.group, keys.year], len(keys.age))
        self.place = positions(keys.age)
        self.shape = (int(self.curve.max()) + 1, int(self.place.max()) + 1)
        flat = self.curve * self.shape[1] + self.place
        repeated = np.bincount(flat)[flat] > 1
        if repeated.any():
            raise ValueError(
                f"There are several rows for {keys.describe(np.flatnonzero(repeated)[:1], by)}. "
                "Name the columns that tell them apart with by=, or pool them with gm.aggregate."
            )
        whole = [name for name in by if inferred and keys.frame[name].dtype.kind in "iu"]
        if whole and len(flat) < self.shape[0] * self.shape[1] / 4:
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
        array = np.zeros(self.shape)
        array[self.curve, self.place] = values
        return array

    def gather(self, array: Floats) -> Floats:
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
