"""Gather the columns a model needs into a table of its own."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmmort._support.arrays import Mask
from glmmort._support.messages import name_rows, no_column


@dataclass(eq=False)
class Table:
    """Columns by name, each on a range index, and the user's labels for the rows."""

    columns: dict[str, pd.Series]
    index: pd.Index

    def __len__(self) -> int:
        return len(self.index)

    def take(self, rows: Any) -> "Table":
        columns = {name: x.iloc[rows].reset_index(drop=True) for name, x in self.columns.items()}
        return Table(columns, self.index[rows])

    def frame(self) -> pd.DataFrame:
        return pd.DataFrame(self.columns, index=pd.RangeIndex(len(self))).set_axis(self.index)

    def name(self, rows: Mask) -> str:
        """Such as "rows 3, 8", for a message."""
        return name_rows(self.index[rows])


def as_frame(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        return pd.DataFrame([data.to_dict()])
    if isinstance(data, Mapping):
        single = all(np.ndim(value) == 0 for value in data.values())
        return pd.DataFrame([data] if single else dict(data))
    if isinstance(data, np.ndarray) and data.dtype.names:
        return pd.DataFrame(data)
    raise TypeError(f"data must be a DataFrame or a mapping of columns, not {type(data).__name__}.")


def has_column(data: pd.DataFrame, name: str) -> bool:
    return name in data.columns or name in data.index.names


def named_column(data: pd.DataFrame, name: str, remedy: str) -> pd.Series:
    """A private copy of a column, or of a level of the index."""
    if not has_column(data, name):
        raise no_column(name, data.columns, remedy)
    values = data[name] if name in data.columns else data.index.get_level_values(name)
    if values.ndim > 1:
        raise ValueError(f"The data has more than one column named {name!r}. Keep one of them.")
    return _own(values)


def given_column(values: Any, index: pd.Index, name: str) -> pd.Series:
    """An array or a number as a column; a Series is matched to the rows by its index."""
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if isinstance(values, pd.Series) and not values.index.equals(index):
        if not values.index.is_unique:
            raise ValueError(
                f"The Series given as {name} cannot be matched to the rows, because its index "
                "repeats and differs from the data's. Give a column name or an array."
            )
        places = values.index.get_indexer(index)
        if (places < 0).any():
            raise ValueError(
                f"The Series given as {name} lacks {name_rows(index[places < 0])} of the data. A "
                "Series is matched by index; give an array to match by position."
            )
        if not index.is_unique and len(values) == len(index):
            raise ValueError(
                f"The data's index repeats, so the Series given as {name} cannot be matched to "
                "it. Give a column name or an array, or reset the data's index."
            )
        values = values.iloc[places]
    if np.ndim(values) == 0:
        values = np.full(len(index), values)
    if np.ndim(values) != 1 or len(values) != len(index):
        raise ValueError(
            f"{name} has shape {np.shape(values)}, but the data has {len(index):,} rows. Give one "
            "value a row."
        )
    return _own(values)


def subset_rows(subset: Any, data: pd.DataFrame) -> Any:
    """The rows that a mask, a query or a list of index labels selects."""
    if isinstance(subset, str):
        try:
            selected = data.eval(subset)
        except Exception as error:
            raise ValueError(
                f"The subset {subset!r} cannot be evaluated ({error}). Write a condition on the "
                "columns, such as \"sex == 'female' and age >= 50\"."
            ) from None
        if getattr(getattr(selected, "dtype", None), "kind", "") != "b":
            raise ValueError(f"The subset {subset!r} is not true or false for each row.")
        subset = selected
    if pd.api.types.infer_dtype(subset) == "boolean":
        return given_column(subset, data.index, "subset").to_numpy() == 1
    labels = pd.Index(subset)
    if not labels.isin(data.index).all():
        absent = labels[~labels.isin(data.index)]
        raise ValueError(f"subset names {name_rows(absent)}, which the data does not have.")
    return data.index.isin(labels)


def _own(values: Any) -> pd.Series:
    """A copy on a range index, in which NaN stands for ``pd.NA`` as patsy needs."""
    if isinstance(values, pd.Series | pd.Index):
        values = values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array
    elif isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    column = pd.Series(values, copy=True)
    dtype = column.dtype
    if not isinstance(dtype, np.dtype) and dtype.kind in "iufb":
        if not column.hasnans:
            return column.astype(getattr(dtype, "numpy_dtype", float))
        kind = object if dtype.kind == "b" else float
        return pd.Series(column.to_numpy(dtype=kind, na_value=np.nan))
    if dtype == np.dtype(object) and column.hasnans:
        return column.mask(column.isna(), np.nan).infer_objects()
    return column.infer_objects() if dtype == np.dtype(object) else column
