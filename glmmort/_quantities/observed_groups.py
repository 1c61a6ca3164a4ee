"""Check that observed rows have the age groups and periods for which a baseline has rates.

A group is named by its lower bound, so a wider one would silently get the rate of its first age.
"""

import numpy as np
import pandas as pd

from glmmort._data.age_groups import SAME_BOUND, AgeGroups, age_bounds, marked_open_age, spacing
from glmmort._data.labels import bounds
from glmmort._fit.fitted_model import FittedModel
from glmmort._utils.arrays import Floats, Mask
from glmmort._utils.messages import show


def check_same_groups(fit: FittedModel, observed: pd.DataFrame) -> None:
    """A law has a rate for an age group of any width."""
    grid = fit.setup.grid
    if grid.age and fit.setup.baseline is None:
        _check_ages(fit, observed, grid.age)
    if grid.period and len(grid.periods) > 1:
        _check_periods(spacing(grid.periods), observed, grid.period)


def _check_ages(fit: FittedModel, observed: pd.DataFrame, name: str) -> None:
    fitted = fit.setup.fitted_ages
    lower, upper = age_bounds(observed[name], name, marked_open_age(observed))
    if (fitted.lower % 1).any() or (lower % 1).any():  # Exact ages are not groups.
        return
    seen = AgeGroups.infer(lower, upper)
    holding = (np.searchsorted(fitted.lower, seen.lower, side="right") - 1).clip(0)
    differs = np.abs(seen.width - fitted.width[holding]) > SAME_BOUND
    if len(seen.lower) == 1 and np.isnan(upper).all():  # One bare number shows no width.
        differs[0] = _pools_beyond(observed, "age", seen.lower + fitted.width[holding])[0]
    if fitted.is_open:
        in_open_group = seen.lower >= fitted.lower[-1]
        differs[in_open_group] = seen.lower[in_open_group] > fitted.lower[-1]
    if seen.is_open:
        differs[-1] |= seen.lower[-1] < fitted.lower[-1]
    if differs.any():
        raise _unlike(f"{name} group", seen.lower[differs][0])


def _check_periods(step: float, observed: pd.DataFrame, name: str) -> None:
    """Observed years may be far apart, so only a label or a mark shows that they are periods."""
    lower, upper = bounds(observed[name], name)
    years = np.unique(lower)
    is_wider = (upper > lower + step + SAME_BOUND) | _pools_beyond(observed, "year", lower + step)
    if is_wider.any():
        raise _unlike("period", lower[is_wider][0])
    if len(years) > 1 and spacing(years) < step - SAME_BOUND:
        raise _unlike("period", years[0])


def _pools_beyond(observed: pd.DataFrame, scale: str, ends: Floats) -> Mask:
    """Whether `aggregate` has marked the last group as reaching from before each end to past it."""
    start, last_level = observed.attrs.get(f"last_{scale}", (np.nan, np.nan))
    return np.asarray((start < ends) & (ends <= last_level))


def _unlike(group: str, start: float) -> ValueError:
    return ValueError(
        f"The {group} from {show(start)} is not as wide in observed as in the baseline. Give "
        "observed all the rows of the baseline's own groups, and report bands of them with by=."
    )
