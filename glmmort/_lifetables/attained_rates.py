"""A model's select and ultimate rates by attained age, from which select tables are built."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from glmmort._engine.links import LINKS
from glmmort._uncertainty.wald import Wald
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import warn

# A predictor of this size gives a probability of death of 1 under every link. A higher upper limit
# would say no more, and could overflow.
_CERTAIN_DEATH = 20.0
# Limits that are closer than this share of their size differ by rounding error alone.
_NO_WIDTH = 1e-10


class AttainedRates(NamedTuple):
    """``values`` by path, age and policy year, of which the last is the ultimate.

    ``link`` names that of probabilities. An estimate has one path, and the standard ``errors`` of
    its predictor by age and policy year. The ``note`` is for the table's display.
    """

    values: Floats
    ages: pd.Index
    probabilities: bool
    link: str = "logit"
    age_basis: str | None = None
    errors: Floats | None = None
    note: str | None = None

    def wald_limits(self, alpha: float, df: float) -> Floats:
        """The lower and the upper limits of an estimate's rates."""
        link = LINKS[self.link if self.probabilities else "log"]
        with np.errstate(divide="ignore", invalid="ignore"):
            predictors = link(self.values)
            # Formats 1 and 2 hold the errors as a second path, one standard error higher.
            errors = predictors[1] - predictors[0] if self.errors is None else self.errors
        wald = Wald(predictors[0], np.nan_to_num(errors), df, link)
        limits = wald.without_errors(~np.isfinite(wald.centre)).limits(alpha)
        return np.minimum(limits, link.inverse(np.array(_CERTAIN_DEATH)))


def without_certain(limits: Floats, considered: Floats | bool = True) -> Floats:
    """The limits, with NaN and a warning for intervals that have no width."""
    lower, upper = limits
    certain = np.isclose(lower, upper, rtol=_NO_WIDTH, atol=0) & (lower > 0) & considered
    if certain.any():
        warn(
            f"{certain.sum():,} values do not vary, since what they rest on is taken as known, "
            "so they have no interval and get NaN. A table that is the reference always is.",
            "no-interval",
        )
    return np.where(certain, np.nan, limits)
