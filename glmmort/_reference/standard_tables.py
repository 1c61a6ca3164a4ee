"""A standard table as a reference: its select rates, and its age basis."""

from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.age_basis import AGE_BASIS, check_age_basis
from glmmort._data.labels import bounds, tidy
from glmmort._data.marks import marked_ends
from glmmort._fit.fitted_model import HasFit, fit_of
from glmmort._formula.selection import band_ends, first_duration
from glmmort._lifetables.generational import GenerationalTable
from glmmort._lifetables.intervals import central_rate, named_sexes
from glmmort._lifetables.select_table import SelectTable
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import show, warn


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
    table: SelectTable, data: pd.DataFrame, name: str, exposure: Floats
) -> tuple[pd.DataFrame, Floats, float]:
    """A select table's central rates by attained age and duration.

    Also returns the data's durations with the ultimate ones pooled, and the first of those.
    """
    lower, upper = bounds(data[name], name)
    bands = band_ends(lower, np.fmin(upper, marked_ends(data, "duration", lower)))
    origin = first_duration(list(np.unique(lower[exposure > 0])))
    ultimate = origin + table.select_period
    wide = (bands.index < ultimate) & (bands > bands.index + 1) & np.isfinite(bands)
    start, end = data.attrs.get("last_duration", (np.nan, np.nan))
    summed = start == bands.index[-1] and end >= start + 1
    stated = (summed or np.isinf(upper).any()) and bands.index[-1] < ultimate
    if wide.any() or stated:
        raise ValueError(
            f"The band of {name} from {show(bands.index[wide.argmax() if wide.any() else -1])} has "
            f"several policy years of the reference's select period, {table.select_period}. Use "
            "single policy years that far."
        )
    totals = pd.Series(exposure).groupby(lower).sum()
    if bands.index[-1] < ultimate and len(totals) > 1 and totals.iloc[-1] > 1.5 * totals.iloc[-2]:
        warn(
            f"The last {name}, {show(bands.index[-1])}, has much more exposure than the one "
            "before, but gets the select rate of that one policy year. If it pools later years, "
            f"tabulate single ones through the select period, {table.select_period}.",
            "pooled-last-duration",
        )
    cells = table.to_frame(long=True)
    theirs = named_sexes(cells.attrs["sex"]) or ()
    labels = data["sex"].unique() if "sex" in data and len(theirs) == 1 else []
    if others := [x for x in labels if named_sexes(x) not in (None, theirs)]:
        warn(
            f"The data has sex {others[0]!r}, but the reference is of sex {theirs[0]!r} alone.",
            "sex-mismatch",
        )
    years = pd.to_numeric(cells["policy_year"], errors="coerce").fillna(table.select_period + 1)
    q = cells["q"].to_numpy(float)
    frame = {"age": cells["attained_age"], name: years.astype(int) + origin - 1}
    pooled = tidy(np.minimum(lower, ultimate))
    return pd.DataFrame(frame).assign(rate=central_rate(q, 0.5, 1.0)), pooled, float(ultimate)


def without_duration_marks(attrs: dict[Any, Any]) -> dict[Any, Any]:
    """The marks that still hold once `select_rates` has pooled the ultimate durations."""
    return {name: x for name, x in attrs.items() if "duration" not in str(name)}
