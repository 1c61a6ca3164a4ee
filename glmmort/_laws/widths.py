"""The age interval that each row covers, where a bare number does not say."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from glmmort._support.arrays import Floats
from glmmort._support.messages import listing, show

Widths = dict[float, float]

# Below this age an abridged table's groups are narrower than its others.
_CHILDHOOD = 5


def check_width(width: Any) -> float | Widths | None:
    """The ``width`` option in plain numbers."""
    several = isinstance(width, Mapping | pd.Series)
    given = dict(width) if several else {0: 1 if width is None else width}
    numeric = all(
        isinstance(x, Real) and not isinstance(x, bool) for x in (*given, *given.values())
    )
    if not (given and numeric and min(given.values()) > 0 and (several or given[0] < np.inf)):
        raise ValueError(
            "width must be a positive number of years, or a mapping from the age at which each "
            f"width starts, such as {{0: 1, 1: 4, 5: 5}}, not {width!r}."
        )
    if several:
        return {float(age): float(given[age]) for age in sorted(given)}
    return None if width is None else float(width)


def infer(lower: Floats, upper: Floats, name: str) -> tuple[Widths, list[str]]:
    """The width at each age, from its label or else the ages' spacing, and any doubt about it."""
    stated = pd.Series(upper - lower).groupby(lower).max()
    ages, widths = stated.index.to_numpy(float), stated.to_numpy(float, copy=True)
    bare, doubts = np.isnan(widths), []
    if (fractional := ages[bare] % 1 != 0).any():
        raise ValueError(
            f"Column {name!r} has ages that are not whole ({listing(ages[bare][fractional], 3)}). "
            "If they are exact ages or midpoints, pass rate='hazard'; if they start intervals, "
            "pass width=."
        )
    gaps = np.append(np.diff(ages), np.nan)
    later = gaps[:-1][ages[:-1] >= _CHILDHOOD]
    step = int(np.gcd.reduce(np.round(later).astype(int))) or 1
    widths[bare] = np.where((ages < _CHILDHOOD) & (gaps < 2 * step), gaps, step)[bare]
    holes = bare & (gaps > widths)
    if holes.any() and (step > 1 or (gaps[holes] >= 4).sum() > 2):
        doubts.append(
            f"The ages are unevenly spaced. {listing(ages[holes])} are taken to cover {step} "
            "year(s) each, with gaps after them. Label the groups, as in '25-34', or pass width=."
        )
    return dict(zip(ages.tolist(), widths.tolist(), strict=True)), doubts


def upper_bounds(lower: Floats, upper: Floats, width: Any, open_age: float | None) -> Floats:
    """Each row's upper bound. An age that ``width`` lacks has the width of the one before it."""
    known = width if isinstance(width, dict) else {0.0: width or 1.0}
    closed = {age: years for age, years in known.items() if years < np.inf} or {0.0: 1.0}
    place = np.maximum(np.searchsorted(list(closed), lower, side="right") - 1, 0)
    opened = [age for age in known if age not in closed] + [
        np.nan if open_age is None else open_age
    ]
    guessed = np.where(np.isin(lower, opened), np.inf, lower + np.array([*closed.values()])[place])
    return np.where(np.isnan(upper), guessed, upper)


def describe(lower: Floats, upper: Floats) -> str:
    """Such as "1 year from age 0, 4 years from age 1, open at 85", for intervals in order."""
    widths = np.round(upper - lower, 9)
    changes = np.append(True, widths[1:] != widths[:-1])
    words = [
        f"open at {show(age)}"
        if np.isinf(years)
        else f"{show(years)} year{'s' * bool(years != 1)} from age {show(age)}"
        for age, years in zip(lower[changes], widths[changes], strict=True)
    ]
    return listing(words, 6) + ("" if np.isinf(upper[-1]) else f", ending at {show(upper[-1])}")
