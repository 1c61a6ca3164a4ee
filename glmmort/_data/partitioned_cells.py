"""The cells of a Dask DataFrame, with equal ones summed, as a frame that fits one machine."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.columns import find_column, numeric_column
from glmmort._data.partitions import sum_partitions
from glmmort._data.table import combine, first_rows
from glmmort._utils.messages import collect_warnings


def summed_cells(data: Any, keys: list[Any], counts: list[Any]) -> pd.DataFrame:
    """The ``counts`` by ``keys``. Each sum has the index label of its first row."""
    return sum_partitions(
        data, [*keys, *counts], partial(_partition, keys, counts), partial(_add, keys, counts)
    )


def _partition(
    keys: list[Any], counts: list[Any], frame: pd.DataFrame, number: int
) -> pd.DataFrame:
    with collect_warnings(f"In partition {number}: "):
        return _summed(keys, counts, frame)


def _add(keys: list[Any], counts: list[Any], parts: list[pd.DataFrame]) -> pd.DataFrame:
    return _summed(keys, counts, pd.concat([x for x in parts if len(x)] or parts[:1]))


def _summed(keys: list[Any], counts: list[Any], frame: pd.DataFrame) -> pd.DataFrame:
    values = {name: numeric_column(find_column(frame, name, "sums")) for name in counts}
    labels = {name: find_column(frame, name, "by") for name in keys}
    # Rows with a missing count or no exposure stay apart, since `aggregate` has rules for them.
    apart = [*labels.values(), *map(np.isnan, values.values())]
    if "exposure" in values:
        apart.append(values["exposure"] == 0)
    codes = combine(apart, len(frame))
    first = first_rows(codes)
    columns = {name: x.array[first] for name, x in labels.items()}
    columns |= {name: np.bincount(codes, x) for name, x in values.items()}
    cells = pd.DataFrame(columns, index=frame.index[first].rename(None))
    cells.attrs = dict(frame.attrs)
    return cells
