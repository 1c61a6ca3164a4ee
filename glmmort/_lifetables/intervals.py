"""Within one age interval: the rate m, the probability q, and the years a lived by those who die.

Any two fix the third, since m = q / (n - (n - a) q) in an interval of n years. Arrays have paths
down and ages across.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import exprel

from glmmort._data.age_groups import AgeGroups
from glmmort._utils.arrays import Floats, Mask

BOTH_SEXES = ("female", "male")
_SEXES = {
    **dict.fromkeys(["female", "females", "f", "woman", "women"], ("female",)),
    **dict.fromkeys(["male", "males", "m", "man", "men"], ("male",)),
    **dict.fromkeys(["total", "both"], BOTH_SEXES),
}


class _Piece(NamedTuple):
    """A piece of a rule: a = intercept + slope * m(0), while m(0) is ``below`` a limit."""

    below: float
    intercept: float
    slope: float


# By sex, the pieces in order of m(0). The last piece is a constant.
_Rule = dict[str, tuple[_Piece, ...]]
# Andreev and Kingkade's rule for a(0).
_INFANT_RULE: _Rule = {
    "female": (
        _Piece(0.01724, 0.14903, -2.05527),
        _Piece(0.06891, 0.04667, 3.88089),
        _Piece(np.inf, 0.31411, 0),
    ),
    "male": (
        _Piece(0.02300, 0.14929, -1.99545),
        _Piece(0.08307, 0.02832, 3.26021),
        _Piece(np.inf, 0.29915, 0),
    ),
}
# Coale and Demeny's rule for a(1-4).
_CHILD_RULE: _Rule = {
    "female": (_Piece(0.107, 1.522, -1.518), _Piece(np.inf, 1.361, 0)),
    "male": (_Piece(0.107, 1.651, -2.816), _Piece(np.inf, 1.352, 0)),
}
# In a first group such as 0-4, the share of the deaths that is put in the first year.
INFANT_SHARE = 0.8
# A wider first group than 0-9 is not one of early childhood, and takes the rule for adults.
_WIDEST_CHILDHOOD_GROUP = 10
# Stands in for a probability of 1 where certain death would end a table or give an infinite rate.
NEARLY_CERTAIN = 0.999

# Below this tilt, the closed forms of the mean and the variance lose digits to cancellation.
_SMALL_TILT = 1e-2
# exp(-z) overflows a little below z = -700.
_LEAST_TILT = -600
# Steps of Newton's method for the tilt, and of the iteration from q to m. Both start close.
_TILT_STEPS = 4
_RATE_STEPS = 8
# Greville's correction is a first-order one. So that it stays modest, it stops growing at this
# value of n m, and the rise of log m across an interval is kept within these limits.
_MOST_CORRECTED_HAZARD = 2
_LEAST_RISE, _MOST_RISE = -1, 3


def named_sexes(label: Any) -> tuple[str, ...] | None:
    """The sexes that a label stands for, or None if it is not a known one."""
    return _SEXES.get(str(label).strip().lower())


def read_sex(sex: Any) -> tuple[str, ...]:
    """The sexes over which the rules for infants are averaged."""
    sexes = named_sexes("total" if sex is None else sex)
    if sexes is None:
        raise ValueError(f"sex must be 'female', 'male', or None for both, not {sex!r}.")
    return sexes


def known_sex(label: Any) -> str | None:
    """The word "female" or "male" for a label of one sex, and None for any other label."""
    sexes = named_sexes(label) or ()
    return sexes[0] if len(sexes) == 1 else None


def single_sex(sex: Any) -> str | None:
    """As `known_sex`, for a user's argument, which must name one sex or both."""
    read_sex(sex)
    return known_sex(sex)


def mean_share(z: Floats) -> Floats:
    """The mean of a density on (0, 1) that is proportional to exp(-z u): 1/z - 1/(exp(z) - 1)."""
    is_small = np.abs(z) < _SMALL_TILT
    series = 0.5 - z / 12 + z**3 / 720
    safe_z = np.where(is_small, 1.0, z)
    return np.where(is_small, series, (1 - 1 / exprel(safe_z)) / safe_z)


def tilt(share: Floats) -> Floats:
    """The z whose ``mean_share`` is this, by Newton's method from a rational approximation.

    The derivative of the mean by z is minus the variance of the density.
    """
    y = 1 - 2 * share
    z = 2 * y * (3 - y**2) / np.maximum(1 - y**2, 1e-12)
    if not y.any():  # Uniform deaths, as at most single ages.
        return z
    for _ in range(_TILT_STEPS):
        size = np.maximum(np.abs(z), _SMALL_TILT)
        variance = 1 / size**2 - np.exp(-size) / np.expm1(-size) ** 2
        z = z + (mean_share(z) - share) / variance
    return np.maximum(z, _LEAST_TILT)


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
    ordinary = 0.5 / a
    q = probability(np.minimum(m, ordinary), a, width)
    high = m > ordinary
    surviving = (1 - q[high]) * np.exp(-width[high] * (m[high] - ordinary[high]))
    q[high] = 1 - surviving
    a[high] = 1 / m[high] - width[high] * surviving / (1 - surviving)
    return q, a


def from_rates(m: Floats, ages: AgeGroups, sexes: tuple[str, ...]) -> tuple[Floats, Floats]:
    """The q and a of closed intervals.

    In a group of adult ages, Greville's formula is -log(1 - q) = x (1 + excess x), where x = n m
    and the excess is a twelfth of the rise of log m across the group.
    """
    a, is_group = _years_by_rule(m, ages, sexes)
    q, a = bounded(m, a, ages.width)
    if is_group.any():
        x = (m * ages.width)[:, is_group]
        excess = _log_rise(m, ages)[:, is_group] / 12
        q[:, is_group] = -np.expm1(-x * _greville_factor(x, excess))
        a[:, is_group] = ages.width[is_group] * _greville_share(x, excess)
    return q, a


def yearly_probabilities(m: Floats, ages: Floats, sexes: tuple[str, ...]) -> Floats:
    """The q of rates that each hold for one year from these ages. A missing rate gives NaN."""
    q, _ = from_rates(np.nan_to_num(m), AgeGroups(ages, np.ones(len(ages))), sexes)
    return np.where(np.isnan(m), np.nan, q)


def years_lived(q: Floats, ages: AgeGroups, sexes: tuple[str, ...]) -> Floats:
    """The a of closed intervals: that of the rates which give these probabilities.

    The rules give a from m, and m follows from q and a, so the two are found in turn.
    """
    # Certain death in a wide group would otherwise come at its very start.
    q = np.minimum(q, NEARLY_CERTAIN)
    hazard = -np.log1p(-q)
    m = hazard / ages.width
    for _ in range(_RATE_STEPS):
        a, is_group = _years_by_rule(m, ages, sexes)
        if is_group.any():
            excess = _log_rise(m, ages)[:, is_group] / 12
            x = _greville_inverse(hazard[:, is_group], excess)
            a[:, is_group] = ages.width[is_group] * _greville_share(x, excess)
        # In a complete table only a(0) depends on the rates.
        moving = slice(None) if is_group.any() else slice(1)
        m[:, moving] = central_rate(q[:, moving], a[:, moving], ages.width[moving])
    return a


def _years_by_rule(m: Floats, ages: AgeGroups, sexes: tuple[str, ...]) -> tuple[Floats, Mask]:
    """The a of single years and of early childhood, and which intervals are neither."""
    a = np.broadcast_to(ages.width / 2, m.shape).copy()
    is_group = ages.width > 1
    first_width = ages.width[0]
    if ages.lower[0] > 0 or not 1 <= first_width <= _WIDEST_CHILDHOOD_GROUP:
        return a, is_group
    is_group[0] = False
    if first_width == 1:
        a[:, 0] = _apply_rule(_INFANT_RULE, m[:, 0], sexes)
        if len(is_group) > 1 and ages.width[1] == 4:
            a[:, 1] = _apply_rule(_CHILD_RULE, m[:, 0], sexes)
            is_group[1] = False
        return a, is_group
    infant_rate = m[:, 0] * (first_width * INFANT_SHARE)
    infant = _apply_rule(_INFANT_RULE, infant_rate, sexes)
    # The four years of the rule for children are stretched over the rest of the group.
    child = 1 + _apply_rule(_CHILD_RULE, infant_rate, sexes) * (first_width - 1) / 4
    a[:, 0] = INFANT_SHARE * infant + (1 - INFANT_SHARE) * child
    return a, is_group


def _apply_rule(rule: _Rule, infant_rate: Floats, sexes: tuple[str, ...]) -> Floats:
    """The a that a rule gives at m(0), averaged over the sexes."""
    a = np.zeros(len(infant_rate))
    for sex in sexes:
        *pieces, constant = rule[sex]
        applies = [infant_rate < piece.below for piece in pieces]
        lines = [piece.intercept + piece.slope * infant_rate for piece in pieces]
        a += np.select(applies, lines, constant.intercept) / len(sexes)
    return a


def _log_rise(m: Floats, ages: AgeGroups) -> Floats:
    """The rise of log m across each interval, from its neighbours; 0 next to a zero rate."""
    position = np.arange(m.shape[1])
    # The first year of life is left out of the slopes at later ages.
    first = 1 if ages.lower[0] == 0 else 0
    before = np.minimum(np.maximum(position - 1, first), position)
    after = np.minimum(position + 1, position[-1])
    known = (m[:, before] > 0) & (m[:, after] > 0) & (after > before)
    log_rates = np.log(np.where(m > 0, m, 1.0))
    span = np.where(after > before, ages.middle[after] - ages.middle[before], 1.0)
    rise = (log_rates[:, after] - log_rates[:, before]) / span * ages.width
    return np.clip(np.where(known, rise, 0.0), _LEAST_RISE, _MOST_RISE)


def _greville_factor(x: Floats, excess: Floats) -> Floats:
    """The cumulative hazard of a group, -log(1 - q), over x = n m."""
    return 1 + excess * np.minimum(x, _MOST_CORRECTED_HAZARD)


def _greville_inverse(hazard: Floats, excess: Floats) -> Floats:
    """The x = n m of a cumulative hazard: the root of a quadratic, or beyond the cap of a line."""
    capped_factor = 1 + excess * _MOST_CORRECTED_HAZARD
    root = 2 * hazard / (1 + np.sqrt(np.maximum(1 + 4 * excess * hazard, 0)))
    return np.where(hazard > _MOST_CORRECTED_HAZARD * capped_factor, hazard / capped_factor, root)


def _greville_share(x: Floats, excess: Floats) -> Floats:
    """The share a / n = 1 / x - (1 - q) / q, in a form that holds as x goes to 0."""
    factor = _greville_factor(x, excess)
    corrected_share = _MOST_CORRECTED_HAZARD / np.maximum(x, _MOST_CORRECTED_HAZARD)
    return excess * corrected_share / factor + mean_share(x * factor)
