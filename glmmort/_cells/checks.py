"""Deaths, exposure, offset and weights as checked numbers, and the rows that can be used."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from glmmort._cells.table import Table
from glmmort._rows.labels import is_missing
from glmmort._support.arrays import Floats, Mask
from glmmort._support.messages import warn


@dataclass(eq=False)
class Cells:
    """The rows a model is fitted to.

    Attributes
    ----------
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


def numbers(values: Any, name: str, table: Table, signed: bool = False) -> Floats:
    """A column as floats, with NaN for what is missing."""
    column = values if isinstance(values, pd.Series) else pd.Series(values)
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iufb":
        result = column.to_numpy(dtype=float)
    else:
        text = column.astype(object)
        result = pd.to_numeric(text, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
        bad = np.isnan(result)
        bad[bad] = [not is_missing(value) for value in text[bad]]
        if bad.any():
            raise ValueError(
                f"Column {name!r} is not a number in {table.name(bad)} (the first is "
                f"{text[bad].iloc[0]!r}). Convert it, or read the file with glmmort.read_table."
            )
    bad = np.isinf(result) if signed else np.isinf(result) | (result < 0)
    if bad.any():
        fault = "infinite" if signed else "negative or infinite"
        raise ValueError(
            f"Column {name!r} is {fault} in {table.name(bad)}. Correct these values, or set them "
            "to NaN to leave the rows out."
        )
    return result


class Sieve:
    """Leaves rows out, and counts each under the first reason that applies."""

    def __init__(self, table: Table, strict: bool) -> None:
        self.table, self.strict = table, strict
        self.kept = np.ones(len(table), dtype=bool)
        self.left_out: dict[str, int] = {}

    def drop(self, rows: Mask, reason: str) -> None:
        if count := int((rows & self.kept).sum()):
            self.left_out[reason] = self.left_out.get(reason, 0) + count
            self.kept &= ~rows

    def missing(self, rows: Mask, name: str) -> None:
        if self.strict and (rows & self.kept).any():
            raise ValueError(
                f"{name!r} is missing in {self.table.name(rows & self.kept)}. Fill it in, or pass "
                "missing='drop' to leave these rows out."
            )
        self.drop(rows, f"missing {name}")

    def unexposed(self, deaths: Floats, exposure: Floats, name: str) -> None:
        impossible = (exposure == 0) & (deaths > 0) & self.kept
        if impossible.any():
            message = f"There are deaths but no {name!r} in {self.table.name(impossible)}."
            if self.strict:
                raise ValueError(f"{message} Correct it, or pass missing='drop' to leave it out.")
            warn(f"{message} They are left out of the fit; correct the exposure to keep them.")
        self.drop(impossible, "deaths but no exposure")
        self.drop(exposure == 0, "no exposure")

    def cells(
        self, deaths: Floats, exposure: Floats, offset: Floats | None, weights: Floats | None
    ) -> Cells:
        kept = self.kept
        if not kept.any():
            reasons = ", ".join(f"{count:,} with {why}" for why, count in self.left_out.items())
            raise ValueError(f"The model needs rows to fit, but all were left out: {reasons}.")
        if not deaths[kept].any():
            raise ValueError("The model needs deaths, but there are none in any usable row.")
        return Cells(
            deaths[kept],
            exposure[kept],
            None if offset is None else offset[kept],
            None if weights is None else weights[kept],
            kept,
            self.left_out,
        )
