"""The hazards and cumulative hazards from which the laws are made.

Cumulative hazards and hazards are differentiated by a complex step, so every function here must be
analytic in its parameters: no ``abs``, and comparisons on real parts only.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from glmmort._utils.arrays import TINY

# exp overflows just above 709. This leaves room to multiply the result.
LARGEST_EXPONENT = 600.0
# The inverse Weibull's share of deaths is exp(-power), which has underflowed once log power is 7.
_LARGEST_LOG_POWER = 7.0
# log(1 - exp(-x)) is most precise by expm1 below about log 2, and by log1p above it.
_LOG_2 = 0.7


class Hazard(NamedTuple):
    """Two functions of the age and then the parameters.

    A user's hazard also has ``gaps``, the ages at which a vector of parameters makes it invalid.
    """

    hazard: Callable[..., Any]
    cumulative: Callable[..., Any]
    gaps: Callable[[Any], Any] | None = None


def _capped(exponent: Any, most: float = LARGEST_EXPONENT) -> Any:
    """An exponential that does not overflow."""
    return np.exp(np.where(np.real(exponent) < most, exponent, most))


def _softplus(y: Any) -> Any:
    high = np.real(y) > 0
    return np.where(high, y, 0) + np.log1p(np.exp(np.where(high, -y, y)))


def _log_power(x: Any, m: Any, sigma: Any) -> Any:
    """The log of (x / m)^(m / sigma), with 1 in place of age 0."""
    return m / sigma * (np.log(np.where(x > 0, x, 1.0)) - np.log(m))


def _weibull_cumulative(x: Any, m: Any, sigma: Any) -> Any:
    return _capped(_log_power(x, m, sigma)) * (x > 0)


def _weibull_hazard(x: Any, m: Any, sigma: Any) -> Any:
    shape = m / sigma
    at_birth = np.select([np.real(shape) < 1, np.real(shape) > 1], [np.inf, 0.0], 1 / m)
    return np.where(x > 0, shape * _weibull_cumulative(x, m, sigma) / np.where(x, x, 1), at_birth)


def _inverse_power(x: Any, m: Any, sigma: Any) -> Any:
    """(x / m)^(-m / sigma). The inverse Weibull's survival is 1 - exp(-that power)."""
    return _capped(-_log_power(x, m, sigma), _LARGEST_LOG_POWER) + TINY


def _inverse_weibull_cumulative(x: Any, m: Any, sigma: Any) -> Any:
    power = _inverse_power(x, m, sigma)
    early = np.real(power) > _LOG_2
    dead = np.exp(-np.where(early, power, 1.0))
    return -np.where(early, np.log1p(-dead), np.log(-np.expm1(-power))) * (x > 0)


def _inverse_weibull_hazard(x: Any, m: Any, sigma: Any) -> Any:
    power = _inverse_power(x, m, sigma)
    return m / sigma * power * np.exp(-power) / -np.expm1(-power) * (x > 0) / np.where(x, x, 1)


WEIBULL = Hazard(_weibull_hazard, _weibull_cumulative)
INVERSE_WEIBULL = Hazard(_inverse_weibull_hazard, _inverse_weibull_cumulative)
CONSTANT = Hazard(lambda x, c: c + 0 * x, lambda x, c: c * x)
RISING = Hazard(lambda x, a, b: a * _capped(b * x), lambda x, a, b: a / b * np.expm1(b * x))
# Counted from infinity, so that differences at later ages keep their digits.
FALLING = Hazard(lambda x, a, b: a * np.exp(-b * x), lambda x, a, b: -a / b * np.exp(-b * x))
MODAL_GOMPERTZ = Hazard(
    lambda x, m, sigma: _capped((x - m) / sigma) / sigma,
    lambda x, m, sigma: -_capped((x - m) / sigma) * np.expm1(-x / sigma),
)
LOGISTIC = Hazard(
    lambda x, a, b: 1 / (1 + _capped(-np.log(a) - b * x)),
    lambda x, a, b: (_softplus(np.log(a) + b * x) - _softplus(np.log(a))) / b,
)


def childhood_odds(x: Any, level: Any, shift: Any, decline: Any) -> Any:
    return np.exp(np.log(level) * np.exp(decline * np.log(x + shift)))


def hump_odds(x: Any, level: Any, sharpness: Any, peak: Any) -> Any:
    distance = np.log(np.where(x > 0, x, 1.0)) - np.log(peak)
    return level * np.exp(-sharpness * distance * distance) * (x > 0)


def senescent_odds(x: Any, level: Any, growth: Any) -> Any:
    return level * _capped(x * np.log(growth))
