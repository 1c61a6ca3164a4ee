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
_MOST_IMPROVEMENT, _FIRST_YEAR = 0.2, 1500
# Published scales start by this age and end after that one, and stand for the ages beyond.
_YOUNG, _OLD = 20, 95


def multiplied(q: Floats, factors: Floats, ages: Floats) -> Floats:
    """One-year probabilities at some ages, times factors for `EVERY_AGE`. Certain death stays."""
    own = factors[..., np.minimum(ages, OLDEST).astype(np.intp)]
    return np.where(q == 1, 1.0, np.minimum(q * own, 1))


def improvement_factors(scale: Any, base_year: int, years: Floats, ages: Floats) -> Floats:
    """What multiplies the base year's q, with years down and `EVERY_AGE` across.

    A year's rate takes q from the year before to that year. ``ages`` are those of the table.
    """
    rates, lower, known = _read_scale(scale)
    if lower[0] > max(ages.min(), _YOUNG) or lower[-1] < min(ages.max(), _OLD):
        warn(
            f"The scale has ages {show(lower[0])} to {show(lower[-1])}, and the table "
            f"{show(ages.min())} to {show(ages.max())}. The others take the nearest age's rates.",
            "improvement-ages",
        )
    first = min(whole_number("base_year", base_year), int(years.min()))
    steps = np.arange(first + 1, max(base_year, years.max()) + 1)
    if len(steps) and steps[0] < known[0]:
        raise ValueError(
            f"The scale starts in {show(known[0])}, but these years need it from {steps[0]:g}. "
            "Add the earlier years to it."
        )
    rates = rates[np.maximum(np.searchsorted(lower, EVERY_AGE, "right") - 1, 0)]
    logs = np.log1p(-rates[:, np.minimum(steps - known[0], len(known) - 1).astype(np.intp)])
    totals = np.vstack([np.zeros(len(EVERY_AGE)), logs.T.cumsum(axis=0)])
    return np.exp(totals[(years - first).astype(np.intp)] - totals[base_year - first])


def _read_scale(scale: Any) -> tuple[Floats, Floats, Floats]:
    """The rates with ages down and years across, the ages' lower bounds, and the years."""
    if isinstance(scale, Real) and not isinstance(scale, bool):
        scale = pd.Series(float(scale), [0, OLDEST])
    scale = pd.Series(scale) if isinstance(scale, Mapping) else scale
    if not isinstance(scale, pd.Series | pd.DataFrame) or scale.index.nlevels > 1 or scale.empty:
        raise TypeError(
            "scale must be a number, a Series by age, or a frame with ages down and years across."
        )
    frame, years = pd.DataFrame(scale), np.zeros(1)
    if frame.shape[1] > 1 or (parse_label(frame.columns[0]) or [0])[0] >= _FIRST_YEAR:
        years = bounds(frame.columns, "year")[0] if isinstance(scale, pd.DataFrame) else years
    if len(years) > 1 and (years.min() < _FIRST_YEAR or (np.diff(np.sort(years)) != 1).any()):
        raise ValueError("The columns of scale must be calendar years, with none left out.")
    lower, rates = bounds(frame.index, "age")[0], as_floats(frame, "scale")
    if not (lower <= OLDEST).all() or len(np.unique(lower)) < len(lower):
        raise ValueError("The index of scale must be ages, each appearing once.")
    if (bad := ~(np.abs(rates) <= _MOST_IMPROVEMENT)).any():
        raise ValueError(
            f"scale is {show(rates[bad][0])} at age {show(lower[bad.any(axis=1)][0])}. It must be "
            f"the yearly fall in q, such as 0.015 for 1.5%, of size {_MOST_IMPROVEMENT} at most."
        )
    return rates[np.argsort(lower)][:, np.argsort(years)], np.sort(lower), np.sort(years)
