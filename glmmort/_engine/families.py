"""The distributions of deaths. ``n`` is exposure, ``mu`` expected deaths, ``eta`` the predictor."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import betainc, betaln, gammainc, gammaincc, gammaln, ndtr, xlogy

from glmmort._engine.links import NEARLY_CERTAIN, CLogLog, Link, Log, Logit
from glmmort._utils.arrays import TINY, Floats


class Family(ABC):
    """A distribution of deaths with its link. Each method gives one value for each row."""

    name: ClassVar[str]
    title: ClassVar[str]
    link: ClassVar[Link] = Log()
    # Families with the same sample space have likelihoods that can be compared.
    sample_space: ClassVar[str] = "deaths on central exposure"

    @abstractmethod
    def variance(self, mu: Floats, n: Floats) -> Floats: ...

    @abstractmethod
    def variance_slope(self, mu: Floats, n: Floats) -> Floats:
        """The derivative of the variance by ``mu``."""

    @abstractmethod
    def loglike(self, y: Floats, mu: Floats, n: Floats) -> Floats: ...

    @abstractmethod
    def deviance(self, y: Floats, mu: Floats, n: Floats) -> Floats: ...

    @abstractmethod
    def draw(self, rng: np.random.Generator, mu: Floats, n: Floats, scale: Floats) -> Floats:
        """Random deaths with mean ``mu``, and ``scale`` times the family's variance."""

    @abstractmethod
    def tails(self, y: Floats, mu: Floats, n: Floats) -> tuple[Floats, Floats]:
        """The probabilities of fewer deaths than ``y``, and of more. Both are smooth in ``y``."""

    def excess_information(self, y: Floats, mu: Floats, n: Floats) -> Floats | None:
        """The predictor's observed less its expected information; None under a canonical link."""
        return None

    def working(self, y: Floats, mu: Floats, n: Floats) -> tuple[Floats, Floats]:
        """The score and expected information for the predictor; here, under a canonical link."""
        return y - mu, self.variance(mu, n)

    def pearson(self, y: Floats, mu: Floats, n: Floats) -> Floats:
        spread = np.sqrt(self.variance(mu, n))
        return np.divide(y - mu, spread, out=np.zeros(len(y)), where=spread > 0)


@dataclass(frozen=True)
class Poisson(Family):
    """Poisson deaths on central exposure."""

    name = "poisson"
    title = "Poisson"

    def variance(self, mu: Floats, n: Floats) -> Floats:
        return mu

    def variance_slope(self, mu: Floats, n: Floats) -> Floats:
        return np.ones(len(mu))

    def loglike(self, y: Floats, mu: Floats, n: Floats) -> Floats:
        return xlogy(y, mu) - mu - gammaln(y + 1)

    def deviance(self, y: Floats, mu: Floats, n: Floats) -> Floats:
        return 2 * (_log_ratio(y, mu) - (y - mu))

    def draw(self, rng: np.random.Generator, mu: Floats, n: Floats, scale: Floats) -> Floats:
        return rng.poisson(mu / scale) * scale

    def tails(self, y: Floats, mu: Floats, n: Floats) -> tuple[Floats, Floats]:
        return np.where(y > 0, gammaincc(y, mu), 0), gammainc(y + 1, mu)


@dataclass(frozen=True)
class Binomial(Family):
    """Binomial deaths on initial exposure; the rate is a probability."""

    name = "binomial"
    title = "Binomial"
    link: ClassVar[Link] = Logit()
    sample_space = "deaths out of initial exposure"

    def variance(self, mu: Floats, n: Floats) -> Floats:
        return mu * (1 - mu / n)

    def variance_slope(self, mu: Floats, n: Floats) -> Floats:
        return 1 - 2 * mu / n

    def loglike(self, y: Floats, mu: Floats, n: Floats) -> Floats:
        ways = -betaln(y + 1, n - y + 1) - np.log(n + 1)
        return ways + xlogy(y, mu / n) + xlogy(n - y, 1 - mu / n)

    def deviance(self, y: Floats, mu: Floats, n: Floats) -> Floats:
        return 2 * (_log_ratio(y, mu) + _log_ratio(n - y, n - mu))

    def draw(self, rng: np.random.Generator, mu: Floats, n: Floats, scale: Floats) -> Floats:
        # A fractional exposure counts as whole lives and one life of smaller weight.
        lives, part = np.divmod(n / scale, 1)
        among_whole_lives = rng.binomial(lives.astype(np.int64), mu / n)
        return (among_whole_lives + part * rng.binomial(1, mu / n)) * scale

    def tails(self, y: Floats, mu: Floats, n: Floats) -> tuple[Floats, Floats]:
        fewer, more = betainc(n - y + 1, y, 1 - mu / n), betainc(y + 1, n - y, mu / n)
        return np.where(y > 0, fewer, 0), np.where(y < n, more, 0)


@dataclass(frozen=True)
class BinomialCLogLog(Binomial):
    """Binomial deaths whose predictor is the log of the hazard over the year."""

    link = CLogLog()

    def working(self, y: Floats, mu: Floats, n: Floats) -> tuple[Floats, Floats]:
        q = np.clip(mu / n, TINY, NEARLY_CERTAIN)
        hazard_over_q = -np.log1p(-q) / q
        return (y - mu) * hazard_over_q, self.variance(mu, n) * hazard_over_q**2

    def excess_information(self, y: Floats, mu: Floats, n: Floats) -> Floats:
        q = np.clip(mu / n, TINY, NEARLY_CERTAIN)
        return -self.working(y, mu, n)[0] * (1 - self.link.slope(q) / q)


@dataclass(frozen=True)
class NegativeBinomial(Family):
    """Variance ``mu + dispersion * mu**2``. A dispersion of zero is the Poisson."""

    name = "negative_binomial"
    title = "Negative binomial"

    dispersion: float = 0.0
    estimated: bool = True

    def variance(self, mu: Floats, n: Floats) -> Floats:
        return mu * (1 + self.dispersion * mu)

    def variance_slope(self, mu: Floats, n: Floats) -> Floats:
        return 1 + 2 * self.dispersion * mu

    def working(self, y: Floats, mu: Floats, n: Floats) -> tuple[Floats, Floats]:
        shrink = 1 / (1 + self.dispersion * mu)
        return (y - mu) * shrink, mu * shrink

    def excess_information(self, y: Floats, mu: Floats, n: Floats) -> Floats:
        score, information = self.working(y, mu, n)
        return self.dispersion * (score * information)

    def tails(self, y: Floats, mu: Floats, n: Floats) -> tuple[Floats, Floats]:
        if self.dispersion == 0:
            return Poisson().tails(y, mu, n)
        size = 1 / self.dispersion
        fewer = np.where(y > 0, betainc(size, y, size / (size + mu)), 0)
        return fewer, betainc(y + 1, size, mu / (size + mu))

    def loglike(self, y: Floats, mu: Floats, n: Floats) -> Floats:
        if self.dispersion == 0:
            return Poisson().loglike(y, mu, n)
        size, excess = 1 / self.dispersion, self.dispersion * mu
        ways = -betaln(y + 1, size) - np.log(y + size)
        return ways + xlogy(y, excess) - (y + size) * np.log1p(excess)

    def deviance(self, y: Floats, mu: Floats, n: Floats) -> Floats:
        if self.dispersion == 0:
            return Poisson().deviance(y, mu, n)
        size = 1 / self.dispersion
        return 2 * (_log_ratio(y, mu) - (y + size) * np.log1p((y - mu) / (mu + size)))

    def draw(self, rng: np.random.Generator, mu: Floats, n: Floats, scale: Floats) -> Floats:
        if self.dispersion > 0:
            mu = rng.gamma(1 / (self.dispersion * scale), self.dispersion * scale * mu)
        return Poisson().draw(rng, mu, n, scale)


@dataclass(frozen=True)
class LogNormal(Family):
    """Normal errors on log rates: least squares. ``spread`` is the error variance."""

    name = "lognormal"
    title = "Normal on log rates"
    sample_space = "log rates"

    spread: float = 1.0

    def variance(self, mu: Floats, n: Floats) -> Floats:
        return mu**2

    def variance_slope(self, mu: Floats, n: Floats) -> Floats:
        return 2 * mu

    def working(self, y: Floats, mu: Floats, n: Floats) -> tuple[Floats, Floats]:
        return np.log(y / mu), np.ones(len(y))

    def loglike(self, y: Floats, mu: Floats, n: Floats) -> Floats:
        return -0.5 * (self.deviance(y, mu, n) / self.spread + np.log(2 * np.pi * self.spread))

    def deviance(self, y: Floats, mu: Floats, n: Floats) -> Floats:
        return np.log(y / mu) ** 2

    def pearson(self, y: Floats, mu: Floats, n: Floats) -> Floats:
        return np.log(y / mu)

    def draw(self, rng: np.random.Generator, mu: Floats, n: Floats, scale: Floats) -> Floats:
        return mu * rng.lognormal(0, np.sqrt(scale))

    def tails(self, y: Floats, mu: Floats, n: Floats) -> tuple[Floats, Floats]:
        score = np.log(y / mu) / self.spread**0.5
        return ndtr(score), ndtr(-score)


def _log_ratio(y: Floats, mu: Floats) -> Floats:
    """``y log(y / mu)``, which is zero where y is."""
    with np.errstate(divide="ignore"):
        return y * np.log(np.divide(y, mu, out=np.ones(len(y)), where=y > 0))
