"""What summed cells record in ``attrs``, since their columns cannot show it."""

from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.age_basis import AGE_BASIS
from glmmort._data.age_groups import is_closed_age
from glmmort._data.labels import bounds
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import warn

# The key under which the name of a column of initial exposure is kept.
INITIAL = "initial_exposure"


def is_experience(cells: pd.DataFrame) -> bool:
    return "duration" in cells.columns or AGE_BASIS in cells.attrs


def mark_bands(cells: pd.DataFrame, source: pd.DataFrame, name: str, grouping: Any) -> None:
    """Record the width or the bounds of the groups, which a selection of rows would hide."""
    key = f"{name}_bands"
    if isinstance(grouping, Real):
        cells.attrs[key] = grouping
    elif grouping is not None:
        cells.attrs[key] = tuple(bounds(list(grouping), name)[0])
    elif key in source.attrs:
        cells.attrs[key] = source.attrs[key]


def marked_ends(cells: pd.DataFrame, name: str, lower: Floats) -> Floats:
    """Where the recorded groups with these lower bounds end; NaN if that is not known."""
    bands = cells.attrs.get(f"{name}_bands", ())
    if isinstance(bands, Real):
        origin = 1 if name == "duration" else 0
        starts_band = (lower - origin) % bands == 0
        return np.where(starts_band, lower + bands, np.nan)
    return pd.Series(bands[1:], bands[:-1], dtype=float).reindex(lower).to_numpy()


def marked_age_groups(cells: pd.DataFrame) -> tuple[tuple[float, float], ...]:
    """The start and the end of each age group whose width the spacing of the ages may hide."""
    bands = cells.attrs.get("age_bands", ())
    groups = [] if isinstance(bands, Real) else list(pairwise(map(float, bands)))
    if "last_age" in cells.attrs:
        start, last_level = cells.attrs["last_age"]
        if is_closed_age(last_level):
            groups.append((float(start), last_level + 1.0))
    return tuple(groups)


def check_central(cells: Any, exposure: Any) -> None:
    """Warn if the column named ``exposure`` is known to hold initial exposure."""
    if isinstance(exposure, str) and getattr(cells, "attrs", {}).get(INITIAL) == exposure:
        warn(
            f"Column {exposure!r} was converted to initial exposure, and this takes it as central. "
            f"Use the cells from before the conversion, or delete attrs[{INITIAL!r}] if it is.",
            "initial-as-central",
        )
