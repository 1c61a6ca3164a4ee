"""A standard table as a reference: its select rates, and its age basis."""

from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.age_basis import AGE_BASIS, check_age_basis
from glmmort._data.labels import bounds, tidy
from glmmort._fit.fitted_model import HasFit, fit_of
from glmmort._formula.selection import band_ends, first_duration
from glmmort._lifetables.generational import GenerationalTable
from glmmort._lifetables.intervals import central_rate
from glmmort._lifetables.select_table import SelectTable
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import show


def check_reference_basis(basis: str | None, reference: Any) -> None:
    """Warn if a reference is known to count ages otherwise than the data."""
    if isinstance(reference, pd.DataFrame | pd.Series):
        theirs = reference.attrs.get(AGE_BASIS)
    elif isinstance(reference, HasFit):
        theirs = fit_of(reference).setup.spec.age_basis
    else:
        theirs = getattr(reference, "age_basis", None)
    check_age_basis(basis, theirs)


def refuse_generational(reference: Any) -> None:
    if isinstance(reference, GenerationalTable):
        raise ValueError(
            "A generational table is for one year of issue, so it cannot be a reference. Give the "
            "table of the study's middle year, from improve(..., year=...)."
        )


def select_rates(
    table: SelectTable, data: pd.DataFrame, name: str
) -> tuple[pd.DataFrame, Floats, float]:
    """A select table's central rates by attained age and duration.

    Also returns the data's durations with the ultimate ones pooled, and the first of those.
    """
    bands = band_ends(*bounds(data[name], name))
    origin = first_duration(list(bands.index))
    ultimate = origin + table.select_period
    wide = (bands.index < ultimate) & (bands > bands.index + 1) & np.isfinite(bands)
    start, end = data.attrs.get("last_duration", (np.nan, np.nan))
    summed = start == bands.index[-1] and end >= start + 1
    stated = (summed or np.isinf(bounds(data[name], name)[1]).any()) and bands.index[-1] < ultimate
    if wide.any() or stated:
        raise ValueError(
            f"The band of {name} from {show(bands.index[wide.argmax() if wide.any() else -1])} has "
            f"several policy years of the reference's select period, {table.select_period}. Use "
            "single policy years that far."
        )
    cells = table.to_frame(long=True)
    years = pd.to_numeric(cells["policy_year"], errors="coerce").fillna(table.select_period + 1)
    q = cells["q"].to_numpy(float)
    frame = {"age": cells["attained_age"], name: years.astype(int) + origin - 1}
    pooled = tidy(np.minimum(bounds(data[name], name)[0], ultimate))
    return pd.DataFrame(frame).assign(rate=central_rate(q, 0.5, 1.0)), pooled, float(ultimate)
