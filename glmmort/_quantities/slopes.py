"""The slope of any prediction by one column of the data, from differences."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from glmmort._data.labels import bounds
from glmmort._data.table import ColumnTable
from glmmort._uncertainty.linearised import Linearised
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import collect_warnings

# The step of a central difference, as a share of the variable's range. Near the cube root of the
# machine's precision, the errors of truncation and of rounding are both small.
_STEP = 1e-5
# A slope across a jump halves when its step doubles. A true one changes by far less than this share
# of the steepest.
_STEADY = 0.1

Outcome = Callable[[ColumnTable], Linearised]


def row_slopes(outcome: Outcome, rows: ColumnTable, name: str, fitted: pd.Series) -> Linearised:
    """Each row's slope by a column, whose distinct ``fitted`` values are in order.

    It is the derivative if the outcome has one. Otherwise, as for a factor, a step or a reference
    table, it is the slope between the fitted values on either side.
    """
    with collect_warnings(), np.errstate(all="ignore"):  # They would be of rows that nobody gave.
        centre = outcome(rows)
        derivatives = _derivatives(outcome, rows, name, fitted, centre)
        if derivatives is not None:
            return derivatives
        known, values = bounds(fitted, name)[0], bounds(rows.columns[name], name)[0]
        below = (np.searchsorted(known, values, side="left") - 1).clip(0)
        above = np.searchsorted(known, values, side="right").clip(max=len(known) - 1)
        sides = [fitted.iloc[places].reset_index(drop=True) for places in (below, above)]
        return _between(outcome, rows, name, sides, centre)


def _derivatives(
    outcome: Outcome, rows: ColumnTable, name: str, fitted: pd.Series, centre: Linearised
) -> Linearised | None:
    if fitted.dtype.kind not in "iuf":
        return None
    values = rows.columns[name].to_numpy(float)
    low, high = min(fitted.iloc[0], values.min()), max(fitted.iloc[-1], values.max())

    def over(step: float, ends: tuple[float, float]) -> Linearised:
        sides = [pd.Series((values + move).clip(*ends)) for move in (-step, step)]
        return _between(outcome, rows, name, sides, centre)

    # A smooth in the year has no value beyond the data, so the steps may have to end there.
    for ends in ((-np.inf, np.inf), (low, high)):
        try:
            fine, coarse = (over(steps * _STEP * (high - low), ends) for steps in (1, 2))
            break
        except ValueError:
            continue
    else:  # The model has levels, and nothing between them.
        return None
    defined = np.isfinite(centre.values)
    changes = np.abs(fine.values - coarse.values)[defined]
    is_steady = (changes <= _STEADY * np.abs(coarse.values[defined]).max(initial=0)).all()
    return fine if is_steady else None


def _between(
    outcome: Outcome, rows: ColumnTable, name: str, sides: list[pd.Series], centre: Linearised
) -> Linearised:
    """The slope from the lower side to the upper. The row itself stands in for a side with none."""
    own = bounds(rows.columns[name], name)[0]
    ends = []
    for side in sides:
        there = outcome(ColumnTable(rows.columns | {name: side}, rows.index))
        has_value = np.isfinite(there.values)
        value = there.only(has_value) + centre.only(~has_value)
        ends.append((value, np.where(has_value, bounds(side, name)[0], own)))
    (low_value, low), (high_value, high) = ends
    width: Floats = np.where(high > low, high - low, np.nan)
    return (high_value - low_value) / width
