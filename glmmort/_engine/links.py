"""Link functions, which take a rate to the linear predictor."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np
from scipy.special import expit, logit

from glmmort._utils.arrays import Floats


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


class Log(Link):
    """The logarithm of a central rate."""

    name = "log"

    def __call__(self, rate: Floats) -> Floats:
        return np.log(rate)

    def inverse(self, eta: Floats) -> Floats:
        return np.exp(eta)

    def slope(self, rate: Floats) -> Floats:
        return rate


class Logit(Link):
    """The log odds of a probability."""

    name = "logit"

    def __call__(self, rate: Floats) -> Floats:
        return logit(rate)

    def inverse(self, eta: Floats) -> Floats:
        return expit(eta)

    def slope(self, rate: Floats) -> Floats:
        return rate * (1 - rate)
