"""Reference rates as an offset of the predictor."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pandas as pd

from glmmort._data.age_groups import AgeGroups
from glmmort._data.labels import bounds
from glmmort._data.table import ColumnTable, combine
from glmmort._utils.arrays import Floats


class Reference(Protocol):
    """Known rates that a model's terms multiply."""

    @property
    def inputs(self) -> list[str]:
        """The columns that it reads."""

    def offset(self, table: ColumnTable) -> Floats:
        """Each row's rate on the scale of the predictor, or NaN where it has no positive one."""

    def values(self, name: str) -> Floats:
        """The lower bounds for which it has rates, in order, of a numeric column that it reads."""

    def age_groups(self, name: str) -> AgeGroups | None:
        """The groups for which it has rates, if ``name`` is the column of ages that it reads."""


def reference_name(name: str) -> str:
    """The name of a column that the reference reads in place of the one that the terms read.

    Beyond the data, the terms stay at its last age while the reference goes on.
    """
    return f"{name} in the reference"


def reference_column(table: ColumnTable, name: str) -> pd.Series:
    """A column as the reference is to read it."""
    return table.columns.get(reference_name(name), table.columns[name])


@dataclass(eq=False)
class TableReference:
    """An offset for each combination of the ``keys``.

    Attributes
    ----------
    axes
        The keys that are matched by their lower bounds. The others are labels.
    longest
        For a select table, the name of the duration and the value from which it is ultimate.
    bands
        For the age and the year, the bands whose rates hold throughout them. Formats 1 and 2 have
        none.
    """

    keys: dict[str, pd.Series]
    offsets: Floats
    axes: list[str]
    longest: tuple[str, float] | None = None
    bands: dict[str, AgeGroups] | None = None

    @property
    def inputs(self) -> list[str]:
        return list(self.keys)

    def values(self, name: str) -> Floats:
        return np.unique(bounds(self.keys[name], name)[0])

    def age_groups(self, name: str) -> AgeGroups:
        if self.bands and name in self.bands:
            return self.bands[name]
        return AgeGroups.infer(*bounds(self.keys[name], name))

    def offset(self, table: ColumnTable) -> Floats:
        columns = []
        for name, keys in self.keys.items():
            column = reference_column(table, name)
            values = bounds(column, name)[0] if name in self.axes else column.to_numpy(object)
            if self.bands and name in self.bands:
                values = self.bands[name].start_of(values)
            if self.longest is not None and name == self.longest[0]:
                values = np.minimum(values, self.longest[1])
            columns.append(np.concatenate([keys.to_numpy(values.dtype), values]))
        count = len(self.offsets)
        codes = combine(columns, count + len(table))
        known = np.full(codes.max() + 1, np.nan)
        known[codes[:count]] = self.offsets
        return known[codes[count:]]
