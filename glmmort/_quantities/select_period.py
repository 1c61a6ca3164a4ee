"""The length of the select period at each age."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from glmmort._fit.fitted_model import FittedModel
from glmmort._formula.selection import first_duration
from glmmort._quantities.select_effects import SelectEffects
from glmmort._utils.messages import choose, listing, warn

# The chances of a false alarm of raised mortality: at any one age, and at all ages together. They
# are small because a factor a little above 1 is common where selection has worn off.
_FALSE_ALARM_ALONE, _FALSE_ALARM_TOGETHER = 0.001, 0.005


def select_period(
    fit: FittedModel,
    effects: SelectEffects,
    rule: str,
    threshold: float,
    alpha: float,
    direction: str | None,
) -> pd.Series:
    """The number of leading policy years whose log factors lie far enough from 0."""
    values = effects.values
    margins = _margins(fit, effects, rule, threshold, alpha)
    below, above = values < -margins, values > margins
    sides = {None: below, "below": below, "above": above, "either": below | above}
    counted = sides[choose("direction", direction, sides)]
    # A cell with no estimate neither counts nor stops the count.
    unbroken = (counted | values.isna()).cummin(axis=1)
    if direction is None:
        stops = ~unbroken & ((~unbroken).cumsum(axis=1) == 1)
        _warn_of_high_factors(effects, stops & above)
    durations = values.columns.to_numpy()
    ends = np.append(durations[1:], durations[-1] + 1) - first_duration(list(durations))
    lengths = ((unbroken & counted).to_numpy() * ends).max(axis=1)
    return pd.Series(np.ceil(lengths).astype(int), index=values.index, name="select_period")


def _margins(
    fit: FittedModel, effects: SelectEffects, rule: str, threshold: float, alpha: float
) -> Any:
    """How far from 0 a log factor must lie to count: one number, or one for each cell."""
    if choose("rule", rule, ("threshold", "test")) == "test":
        return effects.factors(fit).margins(alpha)
    if not 0 < threshold <= 1:
        raise ValueError(f"threshold must lie between 0 and 1, not {threshold!r}.")
    return -np.log(threshold)


def _warn_of_high_factors(effects: SelectEffects, stops: pd.DataFrame) -> None:
    """Warn if the factors above 1 at which the count ``stops`` are too high to be chance.

    That is so if one is by itself, or if those of the first duration are together.
    """
    values, errors = effects
    scores = values / errors.where(errors > 0)
    # Bonferroni's correction allows for the number of ages.
    is_extreme = scores > stats.norm.isf(_FALSE_ALARM_ALONE / len(values))
    high_alone = (stops & is_extreme).any(axis=1)

    # The z statistic of the first duration's mean log factor, with each age weighted by precision.
    first_scores = scores.iloc[:, 0].dropna()
    weights = 1 / errors.iloc[:, 0][first_scores.index]
    critical = stats.norm.isf(_FALSE_ALARM_TOGETHER) * np.linalg.norm(weights)
    stops_at_first = stops.iloc[:, 0]
    high_together = first_scores @ weights > critical or stops_at_first.all()

    high = high_alone | (stops_at_first & high_together)
    if high.any():
        warn(
            f"At age {listing(values.index[high])} the count stops at a factor above 1, so a "
            "refit with these lengths would pool that raised mortality with the ultimate. Pass "
            "direction='either' to count it, or direction='below' to leave it out.",
            "raised-select-mortality",
        )
