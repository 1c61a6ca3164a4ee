"""Improvement scales, and the probabilities that they and ratings give."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.columns import as_floats
from glmmort._data.labels import OLDEST, bounds, parse_label
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import show, warn, whole_number

EVERY_AGE = np.arange(OLDEST + 1)
# A number from here on is a calendar year, and not an age, a duration or a position.
FIRST_CALENDAR_YEAR = 1500
# Mortality does not change by a fifth in a year, so a larger rate is probably a percentage.
_MOST_IMPROVEMENT = 0.2
# Published scales start by the first of these ages and reach the second, and their end rates are
# meant for the ages beyond. A scale that stops short of either is warned of.
_SCALE_STARTS_BY = 20
_SCALE_REACHES = 95


def multiplied(q: Floats, factors: Floats, ages: Floats) -> Floats:
    """One-year probabilities at some ages, times factors for `EVERY_AGE`. Certain death stays."""
    own = factors[..., np.minimum(ages, OLDEST).astype(np.intp)]
    return np.where(q == 1, 1.0, np.minimum(q * own, 1))


def improvement_factors(scale: Any, base_year: int, years: Floats, ages: Floats) -> Floats:
    """What multiplies the base year's q, with years down and `EVERY_AGE` across.

    A year's rate r takes q from the year before to that year, so the factor of year y is the
    product of 1 - r over the years after the base year up to y. ``ages`` are those of the table.
    """
    rates, scale_ages, scale_years = _read_scale(scale)
    _warn_of_uncovered_ages(scale_ages, ages)
    earliest = min(whole_number("base_year", base_year), int(years.min()))
    steps = np.arange(earliest + 1, max(base_year, years.max()) + 1)
    if len(steps) and steps[0] < scale_years[0]:
        raise ValueError(
            f"The scale starts in {show(scale_years[0])}, but these years need it from "
            f"{steps[0]:g}. Add the earlier years to it."
        )
    rows = np.maximum(np.searchsorted(scale_ages, EVERY_AGE, "right") - 1, 0)
    columns = np.minimum(steps - scale_years[0], len(scale_years) - 1).astype(np.intp)
    log_changes = np.log1p(-rates[rows][:, columns]).T
    # The log of q over that of the earliest year, with the years from that one down.
    log_levels = np.vstack([np.zeros(len(EVERY_AGE)), log_changes.cumsum(axis=0)])
    return np.exp(log_levels[(years - earliest).astype(np.intp)] - log_levels[base_year - earliest])


def plain_scale(scale: Any) -> pd.DataFrame | pd.Series:
    """A checked copy of a scale: by age and year, or by age alone if it holds in every year."""
    rates, ages, years = _read_scale(scale)
    return pd.DataFrame(rates, ages, years) if years[0] else pd.Series(rates[:, 0], ages)


def _warn_of_uncovered_ages(scale_ages: Floats, ages: Floats) -> None:
    starts_late = scale_ages[0] > max(ages.min(), _SCALE_STARTS_BY)
    ends_early = scale_ages[-1] < min(ages.max(), _SCALE_REACHES)
    if starts_late or ends_early:
        warn(
            f"The scale has ages {show(scale_ages[0])} to {show(scale_ages[-1])}, and the table "
            f"{show(ages.min())} to {show(ages.max())}. The others take the nearest age's rates.",
            "improvement-ages",
        )


def _read_scale(scale: Any) -> tuple[Floats, Floats, Floats]:
    """The rates with ages down and years across, the ages' lower bounds, and the years."""
    if isinstance(scale, Real) and not isinstance(scale, bool):
        scale = pd.Series(float(scale), [0, OLDEST])
    elif isinstance(scale, Mapping):
        scale = pd.Series(scale)
    if not isinstance(scale, pd.Series | pd.DataFrame) or scale.index.nlevels > 1 or scale.empty:
        raise TypeError(
            "scale must be a number, a Series by age, or a frame with ages down and years across."
        )
    years, ages = _scale_years(scale), bounds(scale.index, "age")[0]
    rates = as_floats(pd.DataFrame(scale), "scale")
    if not (ages <= OLDEST).all() or len(np.unique(ages)) < len(ages):
        raise ValueError("The index of scale must be ages, each appearing once.")
    bad = np.isnan(rates) | (np.abs(rates) > _MOST_IMPROVEMENT)
    if bad.any():
        raise ValueError(
            f"scale is {show(rates[bad][0])} at age {show(ages[bad.any(axis=1)][0])}. It must be "
            f"the yearly fall in q, such as 0.015 for 1.5%, of size {_MOST_IMPROVEMENT} at most."
        )
    return rates[np.argsort(ages)][:, np.argsort(years)], np.sort(ages), np.sort(years)


def _scale_years(scale: pd.Series | pd.DataFrame) -> Floats:
    """The calendar year of each column. Rates by age alone hold from the year 0, so always."""
    if isinstance(scale, pd.Series):
        return np.zeros(1)
    if scale.shape[1] == 1:
        label = parse_label(scale.columns[0])
        is_year = label is not None and label[0] >= FIRST_CALENDAR_YEAR
        return bounds(scale.columns, "year")[0] if is_year else np.zeros(1)
    years = bounds(scale.columns, "year")[0]
    if years.min() < FIRST_CALENDAR_YEAR or (np.diff(np.sort(years)) != 1).any():
        raise ValueError("The columns of scale must be calendar years, with none left out.")
    return years
