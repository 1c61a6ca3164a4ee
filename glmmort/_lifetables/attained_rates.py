"""A model's select and ultimate rates by attained age, from which select tables are built."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from glmmort._engine.links import LINKS
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import tails, warn


class AttainedRates(NamedTuple):
    """``values`` by path, age and policy year, of which the last is the ultimate.

    ``link`` names that of probabilities.
    """

    values: Floats
    ages: pd.Index
    probabilities: bool
    link: str = "logit"
    age_basis: str | None = None

    def frame(self, values: Floats) -> pd.DataFrame:
        """One path's values, as `SelectTable.from_attained` takes them."""
        return pd.DataFrame(values, self.ages, [*range(1, values.shape[1]), "ultimate"])

    def wald_limits(self, alpha: float, df: float) -> Floats:
        """Lower and upper limits, if the second path is one standard error above the first."""
        link = LINKS[self.link if self.probabilities else "log"]
        with np.errstate(divide="ignore", invalid="ignore"):
            eta, higher = link(self.values)
            reach = stats.t.isf(tails(alpha)[0], df) * (higher - eta)
        return link.inverse(np.array([eta - reach, eta + reach]).clip(max=20))


def without_certain(limits: Floats, considered: Floats | bool = True) -> Floats:
    """The limits, with NaN and a warning for intervals that have no width."""
    certain = np.isclose(limits[0], limits[1], rtol=1e-10, atol=0) & (limits[0] > 0) & considered
    if certain.any():
        warn(
            f"{certain.sum():,} values do not vary, since what they rest on is taken as known, "
            "so they have no interval and get NaN. A reference always is; a fit's parameters are "
            "not in bootstrap().simulate().",
            "no-interval",
        )
    return np.where(certain, np.nan, limits)
