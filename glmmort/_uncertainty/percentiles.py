"""Percentile intervals, from draws of any origin."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from glmmort._utils.arrays import Floats
from glmmort._utils.messages import tails

# NumPy cannot interpolate from minus infinity, the log of a rate of zero, so a number stands in for
# it. A quantile to which that number has contributed is far below any real one.
LOG_OF_ZERO, _BELOW_ANY_REAL = -1e300, -1e280


def draw_quantiles(draws: Floats, shares: Sequence[float]) -> Floats:
    """Quantiles over the first axis, with shares down. One NaN among the draws gives NaN."""
    if not np.isneginf(draws).any():
        return np.quantile(draws, shares, axis=0)
    quantiles = np.quantile(np.maximum(draws, LOG_OF_ZERO), shares, axis=0)
    return np.where(quantiles < _BELOW_ANY_REAL, -np.inf, quantiles)


def percentile_limits(draws: Floats, alpha: float) -> Floats:
    """The lower limits, and below them the upper limits, of values whose draws run down."""
    return draw_quantiles(draws, tails(alpha))


def draws_frame(draws: Floats, index: pd.Index, alpha: float) -> pd.DataFrame:
    """As `Wald.frame`, with the median for the estimate, of values whose draws run down."""
    lower, upper = percentile_limits(draws, alpha)
    spread = pd.DataFrame(draws).std(skipna=False).to_numpy()
    columns = {"estimate": np.median(draws, axis=0), "se": spread, "lower": lower, "upper": upper}
    return pd.DataFrame(columns, index)
