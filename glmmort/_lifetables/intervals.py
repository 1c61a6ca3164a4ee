"""Within one age interval: the rate m, the probability q, and the years a lived by those who die.

Any two fix the third, since m = q / (n - (n - a) q) in an interval of n years. Arrays have paths
down and ages across.
"""

from typing import Any

import numpy as np
from scipy.special import exprel

from glmmort._data.age_groups import AgeGroups
from glmmort._utils.arrays import Floats

_SEXES = {
    **dict.fromkeys(["female", "females", "f", "woman", "women"], ("female",)),
    **dict.fromkeys(["male", "males", "m", "man", "men"], ("male",)),
    **dict.fromkeys(["total", "both"], ("female", "male")),
}
# Andreev and Kingkade's a(0) from m(0): two breaks, two lines, then a constant.
_INFANT = {
    "female": (0.01724, 0.06891, (0.14903, -2.05527), (0.04667, 3.88089), 0.31411),
    "male": (0.02300, 0.08307, (0.14929, -1.99545), (0.02832, 3.26021), 0.29915),
}
# Coale and Demeny's a(1-4) from m(0): a line up to m(0) = 0.107, then a constant.
_CHILD = {"female": (1.522, -1.518, 1.361), "male": (1.651, -2.816, 1.352)}
# In a first group such as 0-4, the share of the deaths that is put in the first year.
INFANT_SHARE = 0.8


def named_sexes(label: Any) -> tuple[str, ...] | None:
    """The sexes that a label stands for, or None if it is not a known one."""
    return _SEXES.get(str(label).strip().lower())


def read_sex(sex: Any) -> tuple[str, ...]:
    """The sexes over which the rules for infants are averaged."""
    sexes = named_sexes("total" if sex is None else sex)
    if sexes is None:
        raise ValueError(f"sex must be 'female', 'male', or None for both, not {sex!r}.")
    return sexes


def mean_share(z: Floats) -> Floats:
    """The mean of a density on (0, 1) that is proportional to exp(-z u)."""
    small = np.abs(z) < 1e-2
    safe = np.where(small, 1.0, z)
    return np.where(small, 0.5 - z / 12 + z**3 / 720, (1 - 1 / exprel(safe)) / safe)


def tilt(share: Floats) -> Floats:
    """The inverse of ``mean_share``, by Newton's method from a rational approximation."""
    y = 1 - 2 * share
    z = 2 * y * (3 - y**2) / np.maximum(1 - y**2, 1e-12)
    for _ in range(4 if y.any() else 0):
        size = np.maximum(np.abs(z), 1e-2)
        variance = 1 / size**2 - np.exp(-size) / np.expm1(-size) ** 2
        z = z + (mean_share(z) - share) / variance
    return np.maximum(z, -600)


def central_rate(q: Floats, a: Any, width: Any) -> Floats:
    return q / (width - (width - a) * q)


def probability(m: Floats, a: Any, width: Any) -> Floats:
    return width * m / (1 + (width - a) * m)


def bounded(m: Floats, a: Any = 0.5, width: Any = 1.0) -> tuple[Floats, Floats]:
    """The q and a of rates, given the a that holds at ordinary rates.

    A fixed a gives q > 1 once m > 1 / a. So the part of a rate above 1 / (2 a) acts as a constant
    force, which keeps q continuous, rising in m and below 1.
    """
    a, width = np.broadcast_to(a, m.shape).copy(), np.broadcast_to(width, m.shape)
    q = probability(np.minimum(m, 0.5 / a), a, width)
    high = m > 0.5 / a
    p = (1 - q[high]) * np.exp(-width[high] * (m[high] - 0.5 / a[high]))
    q[high], a[high] = 1 - p, 1 / m[high] - width[high] * p / (1 - p)
    return q, a


def from_rates(m: Floats, ages: AgeGroups, sexes: tuple[str, ...]) -> tuple[Floats, Floats]:
    """The q and a of closed intervals."""
    a, wide = _plain_years(m, ages, sexes)
    q, a = bounded(m, a, ages.width)
    if wide.any():
        x = (m * ages.width)[:, wide]
        excess = _slope(m, ages)[:, wide] / 12
        q[:, wide] = -np.expm1(-x * (1 + excess * np.minimum(x, 2)))
        a[:, wide] = ages.width[wide] * _greville_share(x, excess)
    return q, a


def years_lived(q: Floats, ages: AgeGroups, sexes: tuple[str, ...]) -> Floats:
    """The a of closed intervals: that of the rates which give these probabilities."""
    # Certain death in a wide group would otherwise come at its very start.
    q = np.minimum(q, 0.999)
    hazard = -np.log1p(-q)
    m = hazard / ages.width
    for _ in range(8):
        a, wide = _plain_years(m, ages, sexes)
        if wide.any():
            excess, total = _slope(m, ages)[:, wide] / 12, hazard[:, wide]
            root = 2 * total / (1 + np.sqrt(np.maximum(1 + 4 * excess * total, 0)))
            x = np.where(total > 2 * (1 + 2 * excess), total / (1 + 2 * excess), root)
            a[:, wide] = ages.width[wide] * _greville_share(x, excess)
        # In a complete table only a(0) depends on the rates.
        moving = slice(None) if wide.any() else slice(1)
        m[:, moving] = central_rate(q[:, moving], a[:, moving], ages.width[moving])
    return a


def _plain_years(m: Floats, ages: AgeGroups, sexes: tuple[str, ...]) -> tuple[Floats, Any]:
    """The a of single years and for early childhood, and which intervals are neither."""
    a = np.broadcast_to(ages.width / 2, m.shape).copy()
    wide = ages.width > 1
    first = ages.width[0]
    if ages.lower[0] > 0 or not 1 <= first <= 10:
        return a, wide
    m0 = m[:, 0] * (1 if first == 1 else first * INFANT_SHARE)
    infant, child = np.zeros(len(m)), np.zeros(len(m))
    for sex in sexes:
        low, high, falling, rising, top = _INFANT[sex]
        lines = [falling[0] + falling[1] * m0, rising[0] + rising[1] * m0]
        infant += np.select([m0 < low, m0 < high], lines, top) / len(sexes)
        level, slope, top = _CHILD[sex]
        child += np.where(m0 < 0.107, level + slope * m0, top) / len(sexes)
    later = 1 + child * (first - 1) / 4
    a[:, 0] = infant if first == 1 else INFANT_SHARE * infant + (1 - INFANT_SHARE) * later
    wide[0] = False
    if first == 1 and len(wide) > 1 and ages.width[1] == 4:
        a[:, 1], wide[1] = child, False
    return a, wide


def _slope(m: Floats, ages: AgeGroups) -> Floats:
    """The rise of log m across each interval, from its neighbours; 0 next to a zero rate."""
    position = np.arange(m.shape[1])
    # The first year of life is left out of the slopes at later ages.
    start = int(ages.lower[0] == 0)
    before = np.minimum(np.maximum(position - 1, start), position)
    after = np.minimum(position + 1, position[-1])
    known = (m[:, before] > 0) & (m[:, after] > 0) & (after > before)
    logs = np.log(np.where(m > 0, m, 1.0))
    span = np.where(after > before, ages.middle[after] - ages.middle[before], 1.0)
    rise = (logs[:, after] - logs[:, before]) / span * ages.width
    return np.clip(np.where(known, rise, 0.0), -1, 3)


def _greville_share(x: Floats, excess: Floats) -> Floats:
    """The share a / n when the cumulative hazard is x (1 + excess min(x, 2)), with x = n m."""
    factor = 1 + excess * np.minimum(x, 2)
    return excess * 2 / np.maximum(x, 2) / factor + mean_share(x * factor)
