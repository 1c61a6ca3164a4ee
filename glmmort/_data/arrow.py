"""Polars and Arrow tables as pandas frames. Neither library is imported here."""

from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import pandas as pd

# The indexes that were made for tables which had none.
_MADE_UP: WeakValueDictionary[int, pd.Index] = WeakValueDictionary()


def as_pandas(given: Any) -> Any:
    """A Polars or Arrow table as a frame, and a column as an array. Anything else is unchanged.

    A column has no index, so it is matched to rows by position.
    """
    library, kind = type(given).__module__.partition(".")[0], type(given).__name__
    if library == "polars" and kind in ("DataFrame", "LazyFrame"):
        table = given.collect() if kind == "LazyFrame" else given
        return _unlabelled(pd.DataFrame({x.name: _from_polars(x) for x in table.get_columns()}))
    if library == "polars" and kind == "Series":
        return _from_polars(given)
    if library == "pyarrow" and kind in ("Table", "RecordBatch"):
        if given.schema.pandas_metadata:  # It restores the index and the order of categories.
            return given.to_pandas(date_as_object=False)
        columns = pd.DataFrame(dict(enumerate(map(_from_arrow, given.columns))))
        return _unlabelled(columns.set_axis(given.schema.names, axis=1))
    if library == "pyarrow" and kind.endswith("Array"):
        return _from_arrow(given)
    return given


def columns_of(table: pd.DataFrame, given: Any) -> list[Any]:
    """The columns of ``as_pandas(given)``. They have an index only if the user's table had one."""
    return [column if table is given else column.array for _, column in table.items()]


def is_made_up(index: pd.Index) -> bool:
    """Whether an index only numbers the rows of a Polars or Arrow table."""
    return any(index.is_(x) for x in list(_MADE_UP.values()))


def _unlabelled(frame: pd.DataFrame) -> pd.DataFrame:
    _MADE_UP[id(frame.index)] = frame.index
    return frame


def _from_polars(column: Any) -> Any:
    """A column as an array. Polars' own ``to_pandas`` would need Arrow to be installed."""
    kind = column.dtype.base_type().__name__
    if kind == "Enum":
        codes = column.to_physical().cast(int).fill_null(-1).to_numpy()
        return pd.Categorical.from_codes(codes, column.dtype.categories.to_list(), ordered=True)
    if kind == "Datetime" and column.dtype.time_zone:
        return (
            pd.DatetimeIndex(column.to_numpy(), tz="UTC").tz_convert(column.dtype.time_zone).array
        )
    values = (column.cast(float) if kind == "Decimal" else column).to_numpy()
    return values.astype("datetime64[s]") if kind == "Date" else values


def _from_arrow(column: Any) -> Any:
    values = column.to_pandas(date_as_object=False)
    if str(column.type).startswith("decimal"):
        return values.to_numpy(float, na_value=np.nan)
    if isinstance(values.dtype, pd.CategoricalDtype) and not values.dtype.ordered:
        # A dictionary's order is that of first appearance, which must not choose the baseline.
        values = values.cat.reorder_categories(values.dtype.categories.sort_values())
    return values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array
