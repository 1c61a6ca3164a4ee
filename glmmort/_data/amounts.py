"""Recognise deaths that are weighted by amounts, and find their variance."""

from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.columns import find_column, numeric_column
from glmmort._utils.arrays import Floats, divide
from glmmort._utils.messages import warn

DEATH_COUNTS, PERSON_YEARS, SQUARES = "unweighted_deaths", "unweighted_exposure", "squared_amounts"
# The key in ``attrs`` of the number of deaths behind cells that are weighted by amounts. It
# outlasts the renaming and selection of columns, and no column of counts can add up to more.
DEATH_TOTAL = "unweighted_deaths"


def mark_amounts(cells: pd.DataFrame, source: pd.DataFrame | None = None) -> None:
    """Mark cells of our own making, if they or their ``source`` are weighted by amounts."""
    if DEATH_COUNTS in cells.columns:
        cells.attrs[DEATH_TOTAL] = float(cells[DEATH_COUNTS].sum())
    elif source is not None and DEATH_TOTAL in source.attrs:
        cells.attrs[DEATH_TOTAL] = source.attrs[DEATH_TOTAL]


def is_weighted(deaths: pd.Series, name: Any, source: Any) -> bool:
    """Whether deaths are amounts, by the columns or the mark of the data that they come from."""
    counts = _optional(source, DEATH_COUNTS)
    total = getattr(source, "attrs", {}).get(DEATH_TOTAL)
    if name == DEATH_COUNTS or (counts is None and total is None):
        return False
    values = np.nan_to_num(pd.to_numeric(deaths, errors="coerce").to_numpy(float, na_value=np.nan))
    fractional = bool((values % 1).any())
    if counts is None:
        return bool(fractional or values.sum() > total)
    if not (values.any() or counts.any()):
        return name == "deaths"
    if (values == counts).all() or not (fractional or (values > counts).any()):
        return False
    # Another decrement, such as lapses, also occurs where nobody died.
    return name == "deaths" or not values[counts == 0].any()


def check_same_weighting(weighted: bool, exposure: pd.Series, frame: pd.DataFrame) -> None:
    """Warn of amounts over person-years, and of counts over exposure weighted by amounts."""
    years = _optional(frame, PERSON_YEARS)
    amounts = None if years is None else _optional(frame, "exposure")
    if years is None or amounts is None or np.allclose(years, amounts):
        return
    given = np.nan_to_num(pd.to_numeric(exposure, errors="coerce").to_numpy(float, na_value=np.nan))
    if np.array_equal(given, years if weighted else amounts):
        warn(
            "Only one of the deaths and the exposure is weighted by amounts, so their ratio is "
            f"not a death rate. Use {DEATH_COUNTS!r} with exposure={PERSON_YEARS!r}, or 'deaths' "
            "with exposure='exposure'.",
            "amounts-with-counts",
        )


def squared_claims(
    deaths: Floats, exposure: Floats, frame: pd.DataFrame
) -> tuple[Floats, Floats, bool]:
    """By row, the sum of the squared claims and the mean amount at risk; NaN where unknown.

    The squares estimate the variance of a compound Poisson sum. The last value says whether they
    are exact, and not those of equal claims within each row.
    """
    counts, years = _optional(frame, DEATH_COUNTS), _optional(frame, PERSON_YEARS)
    at_risk = np.full(len(deaths), np.nan) if years is None else divide(exposure, years)
    claim = at_risk if counts is None else np.where(counts > 0, divide(deaths, counts), at_risk)
    died = deaths > 0
    least = np.where(died, deaths * claim, 0)
    squares = _optional(frame, SQUARES)
    # Squares outside these bounds belong to other amounts, as after a change of unit.
    if squares is not None:
        outside = (squares < least * (1 - 1e-6)) | (squares > deaths**2 * (1 + 1e-6))
        if not outside[exposure > 0].any():
            return np.where(died, squares, 0), at_risk, True
    equal = counts is not None and ((counts == 1) | np.isclose(claim, at_risk))[died].all()
    return least, at_risk, bool(equal)


def _optional(source: Any, name: str) -> Floats | None:
    if not isinstance(source, pd.DataFrame) or name not in source.columns:
        return None
    return np.nan_to_num(numeric_column(find_column(source, name, name)))
