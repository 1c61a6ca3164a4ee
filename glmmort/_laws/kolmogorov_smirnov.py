"""The Kolmogorov-Smirnov comparison of two survival curves."""

import numpy as np
import pandas as pd
from scipy import stats

from glmmort._utils.arrays import Floats
from glmmort._utils.messages import positive, tails, warn


def largest_gap(first: Floats, second: Floats) -> float:
    """The largest difference between the survival curves of two runs of q."""
    return float(np.abs(np.cumprod(1 - first) - np.cumprod(1 - second)).max(initial=0))


def ks_verdict(statistic: float, ages: int, alpha: float, n: float | None) -> pd.Series:
    """The statistic against its large-sample critical value, for ``n`` or else that many ages."""
    tails(alpha)
    size = ages if n is None else positive("n", n)
    critical = float(stats.kstwobign.isf(alpha) / np.sqrt(size))
    if n is None and statistic <= critical:
        warn(
            f"This critical value takes the {ages} ages as a sample of {ages} lives, so even a "
            "poor law passes. Give the number of lives behind the table as n=, or test a fit to "
            "deaths with glmmort.graduation_tests.",
            "ages-as-sample",
        )
    found = {"statistic": statistic, "critical_value": critical, "n": size}
    return pd.Series(found | {"rejected": statistic > critical}, dtype=object)
