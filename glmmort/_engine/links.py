"""Link functions, which take a rate to the linear predictor."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np
from scipy.special import expit, logit, xlog1py

from glmmort._utils.arrays import Floats

# A probability is kept below this, so that the logarithm of its complement is finite.
NEARLY_CERTAIN = 1 - 1e-16


class Link(ABC):
    """Called with rates, gives the linear predictor."""

    name: ClassVar[str]

    @abstractmethod
    def __call__(self, rate: Floats) -> Floats: ...

    @abstractmethod
    def inverse(self, eta: Floats) -> Floats: ...

    @abstractmethod
    def slope(self, rate: Floats) -> Floats:
        """The derivative of the rate by the linear predictor."""

    @abstractmethod
    def slope_change(self, rate: Floats) -> Floats:
        """The derivative of `slope` by the rate."""


class Log(Link):
    """The logarithm of a central rate."""

    name = "log"

    def __call__(self, rate: Floats) -> Floats:
        return np.log(rate)

    def inverse(self, eta: Floats) -> Floats:
        return np.exp(eta)

    def slope(self, rate: Floats) -> Floats:
        return rate

    def slope_change(self, rate: Floats) -> Floats:
        return np.ones_like(rate)


class Logit(Link):
    """The log odds of a probability."""

    name = "logit"

    def __call__(self, rate: Floats) -> Floats:
        return logit(rate)

    def inverse(self, eta: Floats) -> Floats:
        return expit(eta)

    def slope(self, rate: Floats) -> Floats:
        return rate * (1 - rate)

    def slope_change(self, rate: Floats) -> Floats:
        return 1 - 2 * rate


class CLogLog(Link):
    """The logarithm of the constant hazard that gives a probability."""

    name = "cloglog"

    def __call__(self, rate: Floats) -> Floats:
        return np.log(-np.log1p(-rate))

    def inverse(self, eta: Floats) -> Floats:
        return -np.expm1(-np.exp(eta))

    def slope(self, rate: Floats) -> Floats:
        return -xlog1py(1 - rate, -rate)

    def slope_change(self, rate: Floats) -> Floats:
        return 1 + np.log1p(-np.minimum(rate, NEARLY_CERTAIN))


LINKS = {link.name: link for link in (Log(), Logit(), CLogLog())}
