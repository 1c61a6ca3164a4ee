"""The future of the covariates that change with time, which the user supplies."""

from typing import Any

import pandas as pd

from glmmort._data.columns import as_frame
from glmmort._data.labels import tidy
from glmmort._data.table import ColumnTable
from glmmort._fit.grid_rows import GridRows
from glmmort._formula.grid import PredictionGrid
from glmmort._utils.messages import listing, show


def read_future_covariates(grid: PredictionGrid, data: Any) -> pd.DataFrame | None:
    """One row for each year, and for each value of any of the grid's columns that ``data`` has."""
    if not grid.varying:
        if data is not None:
            raise ValueError(
                "data is for covariates that change with time, and this model has none."
            )
        return None
    remedy = (
        f"{listing(grid.varying)} changes with time, so a forecast needs its future: pass "
        f"data= with that column and {grid.period!r} for every forecast year."
    )
    if data is None:
        raise ValueError(remedy)
    frame = as_frame(data)
    keys = [grid.period, *(name for name in grid.profiles.columns if name in frame)]
    table = ColumnTable.from_frame(frame, [*keys, *grid.varying], remedy)
    supplied = table.frame().assign(**{grid.period: tidy(grid.years(table))}).drop_duplicates()
    if supplied.duplicated(keys).any():
        raise ValueError(
            f"data gives {listing(grid.varying)} more than once for some {listing(keys)}."
        )
    return supplied.reset_index(drop=True)


def future_rows(
    grid: PredictionGrid, rows: GridRows, covariates: pd.DataFrame | None
) -> ColumnTable:
    """The columns of some rows, with the supplied ``covariates`` joined on."""
    table = grid.rows(rows.profiles, rows.years, covariates)
    table.columns |= rows.columns
    if covariates is None:
        return table
    for name in grid.varying:
        absent = table.columns[name].isna()
        if absent.any():
            keys = covariates.columns.drop(grid.varying)
            where = ", ".join(f"{x} {show(table.columns[x][absent.idxmax()])}" for x in keys)
            raise ValueError(f"data has no {name!r} for {where}. Give it for every row.")
    return table
