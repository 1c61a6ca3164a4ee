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
# The relative error that a sum of squares may have from being rounded, as in a file.
_ROUNDING = 1e-6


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
    values = _numbers_or_zero(deaths)
    fractional = bool((values % 1).any())
    if counts is None:
        return bool(fractional or values.sum() > total)
    if not values.any() and not counts.any():
        return name == "deaths"
    could_be_counts = not fractional and not (values > counts).any()
    if could_be_counts or (values == counts).all():
        return False
    # Another decrement, such as lapses, also occurs where nobody died.
    return name == "deaths" or not values[counts == 0].any()


def check_same_weighting(weighted: bool, exposure: pd.Series, frame: pd.DataFrame) -> None:
    """Warn of amounts over person-years, and of counts over exposure weighted by amounts."""
    years = _optional(frame, PERSON_YEARS)
    amounts = None if years is None else _optional(frame, "exposure")
    if years is None or amounts is None or np.allclose(years, amounts):
        return
    other_kind = years if weighted else amounts
    if np.array_equal(_numbers_or_zero(exposure), other_kind):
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
    # For claims with a given sum, the sum of squares is least if they are equal, and greatest if
    # there is only one.
    least = np.where(died, deaths * claim, 0)
    greatest = deaths**2
    squares = _optional(frame, SQUARES)
    if squares is not None:
        # Squares outside these bounds belong to other amounts, as after a change of unit.
        outside = (squares < least * (1 - _ROUNDING)) | (squares > greatest * (1 + _ROUNDING))
        if not outside[exposure > 0].any():
            return np.where(died, squares, 0), at_risk, True
    if counts is None:
        return least, at_risk, False
    has_equal_claims = (counts == 1) | np.isclose(claim, at_risk)
    return least, at_risk, bool(has_equal_claims[died].all())


def _numbers_or_zero(column: pd.Series) -> Floats:
    return np.nan_to_num(pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan))


def _optional(source: Any, name: str) -> Floats | None:
    if not isinstance(source, pd.DataFrame) or name not in source.columns:
        return None
    return np.nan_to_num(numeric_column(find_column(source, name, name)))
