"""Tables with ages down and years across, or the other way round."""

import re

import numpy as np
import pandas as pd

from glmmort._io.headings import (
    UPPER,
    candidates,
    is_total,
    plain_name,
    read_label,
    read_scale,
    read_sex,
)
from glmmort._io.layout import TextTable
from glmmort._io.numerals import Numerals

_FIRST_YEAR = 1500
_MOST_STUBS = 4


def is_matrix_header(row: list[str], below: list[str]) -> bool:
    return _layout(row, below) is not None


def _heading(text: str) -> str:
    return re.sub(r"^X(?=\d)", "", text)  # R puts an X before a name that starts with a digit.


def _scale_of(text: str) -> str | None:
    label = read_label(_heading(text), "year")
    if label is None or np.isnan(label[0]):
        return None
    return "year" if label[0] >= _FIRST_YEAR else "age" if label[0] <= 150 else None


def _layout(row: list[str], below: list[str]) -> tuple[str, int] | None:
    """What runs across, and how many columns of labels come before it."""
    scales = [_scale_of(cell) for cell in row]
    stubs = next((position for position, scale in enumerate(scales) if scale), len(row))
    across_cells = zip(scales[stubs:], row[stubs:], strict=True)
    rest = {scale for scale, cell in across_cells if cell and not is_total(cell)}
    if stubs > _MOST_STUBS or len(rest) != 1 or (across := rest.pop()) is None:
        return None
    stubs = stubs or len(below) - len(row)
    down = {_scale_of(cell) for cell in below[:stubs]} - {across, None}
    found = stubs > 0 and len(below) >= len(row) - 1 and (down or is_total(below[stubs - 1]))
    return (across, stubs) if found else None


def matrix_cells(table: TextTable, numerals: Numerals, measure: str) -> pd.DataFrame:
    """One row per cell, with the values in the column ``measure``."""
    layout = _layout(table.header, [table.labels(i)[0] for i in range(len(table.header))])
    if layout is None:
        raise ValueError(f"{table.name} must have ages down and years across, or the reverse.")
    across, stubs = layout
    down = "age" if across == "year" else "year"
    roles = {found[0]: role for role, found in candidates(table.header[:stubs], {}).items()}
    side = next((position for position, role in roles.items() if role == down), stubs - 1)
    # The margins of a matrix are its own sums.
    table.keep([not any(is_total(str(cell)) for cell in row[:stubs]) for row in table.rows])

    base = pd.DataFrame(read_scale(table, side, down))
    for position in range(stubs):
        name = roles.get(position, plain_name(table.header[position]))
        if name and position != side:
            labels = table.labels(position)
            base[name] = read_sex(labels) if name == "sex" else labels
    headings = {}
    for position, heading in enumerate(table.header[stubs:], stubs):
        if heading and not is_total(heading):
            headings[position] = read_label(_heading(heading), across) or (np.nan, np.nan)
        elif not heading and any(table.labels(position)):
            raise ValueError(f"{table.name}: column {position + 1} has values but no {across}.")
    columns = zip(headings.values(), numerals.read(list(headings)), strict=True)
    parts = [base.assign(**{across: a, across + UPPER: b, measure: x}) for (a, b), x in columns]
    return pd.concat(parts, ignore_index=True).sort_values("year", kind="stable")
