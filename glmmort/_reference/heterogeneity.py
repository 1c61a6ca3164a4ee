"""How far the ratio to a reference varies between ages."""

import numpy as np

from glmmort._utils.arrays import Floats, Ints, divide


def heterogeneity(
    deaths: Floats, expected: Floats, curve: Ints, variance: Floats | None = None
) -> tuple[Floats, Floats]:
    """Each curve's SMR and Lee's h2, the variance of its ratios beyond chance. Rows are ages.

    With d the deaths, e the expected deaths and v the ``variance`` of d, by default d itself,

        h2 = max(sum((d - SMR e)^2 - v) / sum((SMR e)^2), 0).
    """
    if variance is None:
        variance = deaths
    ratio = divide(np.bincount(curve, deaths), np.bincount(curve, expected))
    fitted = expected * ratio[curve]
    excess = np.bincount(curve, (deaths - fitted) ** 2 - variance)
    h2 = np.maximum(divide(excess, np.bincount(curve, fitted**2)), 0)
    return ratio, np.where(ratio == 0, 0, h2)
