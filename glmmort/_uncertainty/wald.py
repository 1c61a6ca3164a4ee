"""Wald intervals and tests: an estimate give or take a multiple of its standard error."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import stats

from glmmort._engine.links import LINKS, Link
from glmmort._utils.arrays import Floats, Mask, divide
from glmmort._utils.messages import tails

# Quantiles of the t distribution are slow to compute, so estimates share one where the reciprocals
# of their degrees of freedom agree to this many decimals.
_SHARED_DECIMALS = 4


class Identity(Link):
    """The scale of the values themselves."""

    name = "identity"

    def __call__(self, rate: Floats) -> Floats:
        return rate

    def inverse(self, eta: Floats) -> Floats:
        return eta

    def slope(self, rate: Floats) -> Floats:
        return np.ones_like(rate)

    def slope_change(self, rate: Floats) -> Floats:
        return np.zeros_like(rate)


IDENTITY, LOG = Identity(), LINKS["log"]


@dataclass(frozen=True, eq=False)
class Wald:
    """Estimates whose errors have a normal or a t distribution on some scale.

    Attributes
    ----------
    centre, errors
        The estimates and their standard errors on that scale. An error is NaN if there is none.
    df
        The degrees of freedom, for all estimates or for each. Infinity gives the normal.
    scale
        Takes the reported values to that scale. It is `LOG` for a ratio, for instance.
    """

    centre: Floats
    errors: Floats
    df: Floats | float = np.inf
    scale: Link = IDENTITY

    @property
    def estimate(self) -> Floats:
        """The estimates as they are reported."""
        return self._reported(self.centre)

    @property
    def se(self) -> Floats:
        """The standard errors of the reported estimates."""
        return self.errors * self.scale.slope(self.estimate)

    @property
    def statistics(self) -> Floats:
        """The z or t statistic for each centre being zero; NaN where it cannot vary."""
        return divide(self.centre, self.errors)

    @property
    def pvalues(self) -> Floats:
        """The two-sided p-values of the `statistics`."""
        sizes = np.abs(self.statistics)
        if np.isinf(self.df).all():
            return 2 * stats.norm.sf(sizes)
        return 2 * stats.t.sf(sizes, self.df)

    def margins(self, alpha: float) -> Floats:
        """How far each interval reaches on either side of its centre."""
        return -_standard_quantiles(tails(alpha)[:1], self.df)[0] * self.errors

    def limits(self, alpha: float) -> Floats:
        """The lower limits, and below them the upper limits, of the reported estimates."""
        margins = self.margins(alpha)
        return self._reported(np.array([self.centre - margins, self.centre + margins]))

    def quantiles(self, shares: Sequence[float]) -> Floats:
        """Quantiles of the reported values, with shares down and estimates across."""
        return self._reported(self.centre + _standard_quantiles(shares, self.df) * self.errors)

    def frame(self, index: pd.Index, alpha: float) -> pd.DataFrame:
        """The columns ``estimate``, ``se``, ``lower`` and ``upper``."""
        columns = np.column_stack([self.estimate, self.se, *self.limits(alpha)])
        return pd.DataFrame(columns, index, ["estimate", "se", "lower", "upper"])

    def reported_as(self, scale: Link) -> "Wald":
        """The same centres, taken as being on this scale. `LOG` reports log ratios as ratios."""
        return replace(self, scale=scale)

    def without_errors(self, lacking: Mask) -> "Wald":
        """The same estimates, of which some have no standard error."""
        return replace(self, errors=np.where(lacking, np.nan, self.errors))

    def _reported(self, values: Floats) -> Floats:
        with np.errstate(over="ignore"):  # An estimate from very few deaths has no upper limit.
            return self.scale.inverse(values)


def _standard_quantiles(shares: Sequence[float], df: Floats | float) -> Floats:
    """Quantiles of the standard normal or t, with shares down and the values of ``df`` across."""
    down = np.array(shares)[:, None]
    if np.ndim(df) == 0:
        return stats.norm.ppf(down) if np.isinf(df) else stats.t.ppf(down, df)
    reciprocals, places = np.unique(np.round(1 / df, _SHARED_DECIMALS), return_inverse=True)
    with np.errstate(divide="ignore"):
        quantiles = stats.t.ppf(down, 1 / reciprocals)
    quantiles[:, reciprocals == 0] = stats.norm.ppf(down)
    return quantiles[:, places]
