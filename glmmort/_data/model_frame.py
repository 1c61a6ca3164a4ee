"""The model frame: the rows given, and the deaths and exposure of those that can be fitted."""

import hashlib
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.columns import align_column
from glmmort._data.table import ColumnTable, private_copy
from glmmort._utils.arrays import Floats, Mask
from glmmort._utils.messages import warn


@dataclass(eq=False)
class Cells:
    """The rows a model is fitted to.

    Attributes
    ----------
    weights, frequencies
        What multiplies each row's log-likelihood, and the part of it that counts identical rows.
    kept
        Which rows of the model's table these are.
    left_out
        How many rows were left out, by reason.
    """

    deaths: Floats
    exposure: Floats
    offset: Floats | None
    weights: Floats | None
    kept: Mask
    left_out: dict[str, int] = field(default_factory=dict)
    frequencies: Floats | None = None


class RowFilter:
    """Leaves out unusable rows, and counts each under the first reason that applies."""

    def __init__(self, table: ColumnTable, strict: bool) -> None:
        """With ``strict``, a row that looks like a mistake raises, and is not left out."""
        self.table = table
        self.strict = strict
        self.kept = np.ones(len(table), dtype=bool)
        self.left_out: dict[str, int] = {}

    def drop(self, rows: Mask, reason: str) -> None:
        """Leave out some rows, for a reason that reads well after "12 with"."""
        count = int((rows & self.kept).sum())
        if count:
            self.left_out[reason] = self.left_out.get(reason, 0) + count
            self.kept &= ~rows

    def missing(self, rows: Mask, name: str) -> None:
        """Leave out the rows that have no value of ``name``."""
        if self.strict and (rows & self.kept).any():
            raise ValueError(
                f"{name!r} is missing in {self.table.name(rows & self.kept)}. Fill it in, or pass "
                "missing='drop' to leave these rows out."
            )
        self.drop(rows, f"missing {name}")

    def unexposed(self, deaths: Floats, exposure: Floats, name: str) -> None:
        """Leave out the rows with no exposure, and warn of any that have deaths."""
        impossible = (exposure == 0) & (deaths > 0) & self.kept
        if impossible.any():
            message = f"There are deaths but no {name!r} in {self.table.name(impossible)}."
            if self.strict:
                raise ValueError(f"{message} Correct it, or pass missing='drop' to leave it out.")
            warn(
                f"{message} They are left out of the fit; correct the exposure to keep them.",
                "deaths-without-exposure",
            )
        self.drop(impossible, "deaths but no exposure")
        self.drop(exposure == 0, "no exposure")

    def cells(
        self,
        deaths: Floats,
        exposure: Floats,
        offset: Floats | None,
        weights: Floats | None,
        frequencies: Floats | None,
    ) -> Cells:
        """The values in the rows that are kept, from those in all the rows."""
        kept = self.kept
        if not kept.any():
            reasons = ", ".join(f"{count:,} with {why}" for why, count in self.left_out.items())
            raise ValueError(f"The model needs rows to fit, but all were left out: {reasons}.")
        rows = slice(None) if kept.all() else kept
        if not deaths[rows].any():
            raise ValueError("The model needs deaths, but there are none in any usable row.")
        if frequencies is not None:
            weights = frequencies if weights is None else weights * frequencies
        return Cells(
            deaths=deaths[rows],
            exposure=exposure[rows],
            offset=None if offset is None else offset[rows],
            weights=None if weights is None else weights[rows],
            kept=kept,
            left_out=self.left_out,
            frequencies=None if frequencies is None else frequencies[rows],
        )


@dataclass(eq=False)
class ModelFrame:
    """All the rows given, and the cells among them that are fitted."""

    table: ColumnTable
    cells: Cells

    @property
    def index(self) -> pd.Index:
        """The labels of the fitted rows."""
        return self.table.index if self.cells.kept.all() else self.table.index[self.cells.kept]

    def rows(self) -> ColumnTable:
        """The columns in the fitted rows."""
        return self.table if self.cells.kept.all() else self.table.take(self.cells.kept)

    def align(self, values: Any, name: str) -> pd.Series:
        """A column of the fitted rows, from values given for those or for all the rows."""
        if len(values) != len(self.table):
            return private_copy(align_column(values, self.index, name))
        return private_copy(align_column(values, self.table.index, name)[self.cells.kept])

    def fingerprint(self) -> dict[str, Any]:
        """Digests that fits to the same data share in any row order, and the rows left out."""
        cells = self.cells
        weights = np.ones(len(cells.deaths)) if cells.weights is None else cells.weights
        return {
            "deaths": _digest(cells.deaths),
            "exposure": _digest(cells.deaths, cells.exposure),
            "weights": _digest(cells.deaths, weights),
            "left_out": dict(cells.left_out),
        }


def _digest(*columns: Floats) -> str:
    ordered = np.stack(columns)[:, np.lexsort(columns)] + 0.0  # The sum turns -0.0 into 0.0.
    return hashlib.sha256(ordered.astype("<f8").tobytes()).hexdigest()
