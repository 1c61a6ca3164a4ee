"""A model's own copy of the columns that it reads, and codes for their distinct rows."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from glmmort._data.columns import find_column, numeric_column, widened
from glmmort._utils.arrays import Floats, Ints, Mask
from glmmort._utils.messages import name_rows

# From version 3, pandas copies a shared column when either owner writes to it.
_COPIES_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3
# A column of more rows is then shared with the user's frame, to save memory.
_LONG = 1_000_000


def combine(columns: Iterable[Any], length: int, sort: bool = False) -> Ints:
    """Codes 0, 1, ... for the distinct rows, in order of first appearance or else sorted."""
    codes = np.zeros(length, dtype=np.int64)
    for column in columns:
        own, labels = pd.factorize(column, sort=sort, use_na_sentinel=False)
        codes = pd.factorize(codes * len(labels) + own, sort=sort)[0]
    return codes


def first_rows(codes: Ints) -> Ints:
    """The first row with each code."""
    return np.unique(codes, return_index=True)[1]


@dataclass(eq=False)
class ColumnTable:
    """Columns by name, each on a range index, and the user's labels for the rows."""

    columns: dict[str, pd.Series]
    index: pd.Index

    def __len__(self) -> int:
        return len(self.index)

    @classmethod
    def from_frame(cls, data: pd.DataFrame, names: Iterable[str], remedy: str) -> Self:
        return cls({x: private_copy(find_column(data, x, x, remedy)) for x in names}, data.index)

    def numbers(self, values: Any, name: str, signed: bool = False) -> Floats:
        """One value for each row as checked numbers; errors name the user's rows."""
        column = values if isinstance(values, pd.Series) else pd.Series(values)
        return numeric_column(column, signed, name, self.index)

    def take(self, rows: Any) -> "ColumnTable":
        index = self.index[rows]
        places = pd.RangeIndex(len(index))
        columns = {
            name: pd.Series(_values(x)[rows], places, x.dtype, x.name, copy=False)
            for name, x in self.columns.items()
        }
        return ColumnTable(columns, index)

    def frame(self) -> pd.DataFrame:
        return pd.DataFrame(self.columns, index=pd.RangeIndex(len(self))).set_axis(self.index)

    def name(self, rows: Mask) -> str:
        """Such as "rows 3, 8", for a message."""
        return name_rows(self.index[rows])


def _values(column: pd.Series) -> Any:
    return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array


def private_copy(column: pd.Series) -> pd.Series:
    """A copy on a range index, with 64-bit numbers, and NaN for ``pd.NA`` as patsy needs."""
    column = widened(column)
    dtype = column.dtype
    if len(column) > _LONG and _COPIES_ON_WRITE:
        column = column.reset_index(drop=True).rename(None)
    else:
        column = pd.Series(_values(column), copy=True)
    is_nullable_number = not isinstance(dtype, np.dtype) and dtype.kind in "iufb"
    if is_nullable_number:
        if not column.hasnans:
            return column.astype(getattr(dtype, "numpy_dtype", float))
        kind = object if dtype.kind == "b" else float
        return pd.Series(column.to_numpy(dtype=kind, na_value=np.nan))
    if column.dtype == np.dtype(object):
        column = column.mask(column.isna(), np.nan).infer_objects()
        is_decimal = pd.api.types.infer_dtype(column) == "decimal"
        return column.astype(float) if is_decimal else widened(column)
    return column
