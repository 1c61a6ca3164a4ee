"""Find and check the columns of a user's frame. Every function that takes a frame uses these."""

import re
from collections.abc import Hashable, Mapping, Set
from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.arrow import as_pandas, columns_of, is_made_up
from glmmort._data.labels import check_spelling, is_missing
from glmmort._data.partitions import is_dask
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import name_rows, no_column

# The arguments that can be one number for all rows.
_CONSTANT = ("exposure", "offset")
# The key in ``attrs`` of what a file's columns are called in the frame, by their headings.
HEADINGS = "headings"
# The first whole number that a signed integer of 64 bits cannot hold.
_INT64_END = 2**63


def as_frame(data: Any) -> pd.DataFrame:
    data = as_pandas(data)
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        return pd.DataFrame([data.to_dict()])
    if isinstance(data, Mapping):
        data = {name: as_pandas(value) for name, value in data.items()}
        single = all(np.ndim(value) == 0 for value in data.values())
        return pd.DataFrame([data] if single else dict(data))
    if isinstance(data, np.ndarray) and data.dtype.names:
        return pd.DataFrame(data)
    if is_dask(data):
        raise TypeError(
            "Only aggregate and tabulate take a Dask DataFrame. Sum it to cells with one of them, "
            "or pass data.compute()."
        )
    raise TypeError(f"data must be a DataFrame or a mapping of columns, not {type(data).__name__}.")


def has_column(data: pd.DataFrame, name: Hashable) -> bool:
    return name in data.columns or (name is not None and name in data.index.names)


def find_column(data: pd.DataFrame, source: Any, role: str, remedy: str = "") -> pd.Series:
    """The column that the argument ``role`` gives by name, as an array or as a Series.

    The result is on the data's index. It may share the user's memory, so it must not be changed.
    """
    source = as_pandas(source)
    is_column = isinstance(source, Hashable) and has_column(data, source)
    if not is_column:
        is_name = isinstance(source, str) or (np.ndim(source) == 0 and role not in _CONSTANT)
        if is_name:
            raise no_column(source, data.columns, remedy or f"Name the right column with {role}=.")
        return align_column(source, data.index, role)
    if source not in data.columns:
        return _from_arrow(data.index.get_level_values(source).to_series(data.index))
    column = data[source]
    if column.ndim > 1:
        raise ValueError(f"The data has more than one column named {source!r}. Keep one of them.")
    return _from_arrow(column)


def _from_arrow(column: pd.Series) -> pd.Series:
    """Arrow's dates, decimals and dictionaries as the columns that pandas has for them."""
    if not isinstance(column.dtype, pd.ArrowDtype) or column.dtype.kind not in "MO":
        return column
    arrow = column.array.__arrow_array__()  # type: ignore[attr-defined]
    values = arrow.to_pandas(date_as_object=False)
    if str(arrow.type).startswith("decimal"):
        values = values.astype(float)
    return pd.Series(values.array, index=column.index, name=column.name)


def widened(column: pd.Series) -> pd.Series:
    """Numbers in 64 bits with a sign, so that arithmetic on them neither wraps nor rounds."""
    dtype = getattr(column.dtype, "numpy_dtype", column.dtype)
    if not isinstance(dtype, np.dtype) or dtype.kind not in "iuf" or dtype in (np.int64, float):
        return column
    if dtype.kind == "f" or column.hasnans:
        return pd.Series(column.to_numpy(float, na_value=np.nan), column.index, name=column.name)
    would_wrap = len(column) > 0 and column.max() >= _INT64_END
    return column if would_wrap else column.astype(np.int64)


def align_column(values: Any, index: pd.Index, name: str) -> pd.Series:
    """An array or a number as a column; a Series is matched to the rows by its index."""
    given, values = values, as_pandas(values)
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = columns_of(values, given)[0]
    if isinstance(values, pd.Series) and not values.index.equals(index):
        if is_made_up(index):
            raise ValueError(
                f"A Polars or Arrow table has no index by which to match the Series given as {name}"
                ". Give a column name, or an array in the order of the rows."
            )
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
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    return _from_arrow(pd.Series(getattr(values, "array", values), index=index, name=name))


def numeric_column(
    column: pd.Series, signed: bool = False, name: Any = None, rows: pd.Index | None = None
) -> Floats:
    """A column as finite floats, with NaN where it is missing. Only ``signed`` ones may be < 0."""
    name = name or column.name
    if rows is None:
        rows = column.index
    if column.dtype.kind in "iufb":
        plain = isinstance(column.dtype, np.dtype)
        values = column.to_numpy(float) if plain else column.to_numpy(float, na_value=np.nan)
    else:
        text = column.astype(object)
        values = pd.to_numeric(text, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
        bad = np.isnan(values)
        bad[bad] = [not is_missing(value) for value in text[bad]]
        if bad.any():
            raise ValueError(
                f"Column {name!r} is not a number in {name_rows(rows[bad])} (the "
                f"first is {text[bad].iloc[0]!r}). Convert it, or read the file with "
                "glmmort.read_table."
            )
    bad = np.isinf(values) if signed else np.isinf(values) | (values < 0)
    if bad.any():
        raise ValueError(
            f"Column {name!r} is {'' if signed else 'negative or '}infinite in "
            f"{name_rows(rows[bad])}. Correct these values, or set them to NaN."
        )
    return values


def check_present(column: pd.Series, missing: Any = None) -> pd.Series:
    """Return a column that must have a value in every row, and raise otherwise.

    Without a mask of the ``missing`` rows the values are labels, whose spelling is checked too.
    """
    if missing is None:
        check_spelling(column)
        missing = column.isna().to_numpy()
    if missing.any():
        raise ValueError(
            f"Column {column.name!r} is missing in {name_rows(column.index[missing])}. Fill it "
            "in, or leave those rows out."
        )
    return column


def as_floats(values: Any, name: str) -> Floats:
    """A float copy of an array of any shape, with NaN for whatever stands for a missing value."""
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "iuf":
            flat = [np.nan if is_missing(value) else float(value) for value in array.ravel()]
            array = np.reshape(flat, array.shape)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold numbers only, in a regular shape: {error}") from None
    return array.astype(float)


def as_names(given: Any) -> list[Any]:
    """Column names as a list without repeats, from None, one name or several."""
    if given is None:
        return []
    names = [given] if np.ndim(given) == 0 else list(given)
    if isinstance(given, pd.Series) or not all(isinstance(name, Hashable) for name in names):
        raise ValueError("Give grouping and summed columns by name; add them to the frame first.")
    return list(dict.fromkeys(names))


def subset_rows(subset: Any, data: pd.DataFrame) -> Any:
    """The rows that a subset selects: a mask for a mask or a query, and positions for labels.

    As in statsmodels, labels select what ``data.loc`` does, in their order and with their repeats.
    """
    subset = as_pandas(subset(data) if callable(subset) else subset)
    positions = pd.Series(np.arange(len(data)), data.index)
    if isinstance(subset, slice):
        return positions.loc[subset].to_numpy()
    if isinstance(subset, str):
        subset = _evaluate_query(subset, data)
    if pd.api.types.infer_dtype(subset) == "boolean":
        return align_column(subset, data.index, "subset").isin([True]).to_numpy()
    labels = pd.Index(subset)
    known = data.index if labels.nlevels > 1 else data.index.get_level_values(0)
    if not labels.isin(known).all():
        absent = labels[~labels.isin(known)]
        raise ValueError(f"subset names {name_rows(absent)}, which the data does not have.")
    rows = positions.loc[labels].to_numpy()
    return np.sort(rows) if isinstance(subset, Set) else rows  # A set has no order of its own.


def _evaluate_query(query: str, data: pd.DataFrame) -> Any:
    """Whether each row meets a condition that is written as text."""
    named = [x for x in data.columns.drop_duplicates(keep=False) if _is_named(x, query)]
    for name in named:
        check_spelling(data[name])
    try:
        selected = data.eval(query, resolvers=[{x: widened(data[x]) for x in named}])
    except Exception as error:
        raise ValueError(
            f"The subset {query!r} cannot be evaluated ({error}). Write a condition on the "
            "columns, such as \"sex == 'female' and age >= 50\"."
        ) from None
    dtype = getattr(selected, "dtype", None)
    if getattr(dtype, "kind", "") != "b":
        raise ValueError(f"The subset {query!r} is not true or false for each row.")
    return selected


def _is_named(name: Any, query: str) -> bool:
    return isinstance(name, str) and bool(re.search(rf"\b{re.escape(name)}\b", query))
