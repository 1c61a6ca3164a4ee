"""Observed deaths with their family: all that the solver knows of the data."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from glmmort._engine.claims import COUNTS, ClaimUnit, find_claims, mean_weight
from glmmort._engine.families import Binomial, Family, LogNormal, Poisson
from glmmort._utils.arrays import Floats, Mask, row_blocks


class WorkingValues(NamedTuple):
    """The deviance at one predictor, and each row's score and information there."""

    deviance: float
    score: Floats
    information: Floats


@dataclass(eq=False)
class Likelihood:
    """``weights`` multiply each row's log-likelihood, and ``offset`` adds to its predictor.

    ``frequencies`` is the factor of the weights that counts identical rows. ``claims`` is the
    unit in which the solver counts deaths and measures the deviance.
    """

    family: Family
    deaths: Floats
    exposure: Floats
    offset: Floats | None = None
    weights: Floats | None = None
    frequencies: Floats | None = None
    claims: ClaimUnit = COUNTS

    @property
    def copies(self) -> Floats:
        """The number of observations that each row stands for."""
        return np.ones(len(self.deaths)) if self.frequencies is None else self.frequencies

    @property
    def count(self) -> float:
        """The number of observations."""
        return len(self.deaths) if self.frequencies is None else float(self.frequencies.sum())

    def own_claims(self) -> ClaimUnit:
        """The unit that these deaths and weights show. Log rates have only that of the weights."""
        weights = None if self.weights is None else self.weights / self.copies
        if isinstance(self.family, LogNormal):
            return ClaimUnit(weight=mean_weight(weights))
        return find_claims(self.deaths, weights)

    def shifted(self, offset: Floats) -> "Likelihood":
        return replace(self, offset=offset if self.offset is None else self.offset + offset)

    def without(self, rows: Mask) -> "Likelihood":
        """The same, with no weight on some rows."""
        return replace(self, weights=self.weigh(~rows * 1.0)) if rows.any() else self

    def weigh(self, by_row: Floats) -> Floats:
        return by_row if self.weights is None else by_row * self.weights

    def mean(self, value: Floats) -> Floats:
        eta = value if self.offset is None else value + self.offset
        return self.exposure * self.family.link.inverse(eta)

    def at(self, value: Floats) -> WorkingValues:
        """Evaluate at a predictor. Overflow gives a deviance that is not finite."""
        with np.errstate(all="ignore"):
            if self.weights is not None:
                value = np.where(self.weights > 0, value, self._crude)
            mu = self.mean(value)
            score, information = self.working(mu)
            if isinstance(self.family, Poisson):
                # The deviance is 2 sum(y log(y / mu) - (y - mu)), and that logarithm is at hand as
                # the saturated predictor less this one.
                total = 2 * (self.weighted_deaths @ (self._crude - value) - score.sum())
            else:
                total = self.deviance(mu).sum()
        return WorkingValues(float(total), score, information)

    def loglike(self, mu: Floats) -> float:
        return float(self.weigh(self._in_blocks(self.family.loglike, mu)).sum())

    def deviance(self, mu: Floats) -> Floats:
        """Each row's share of the deviance."""
        return self.weigh(self._in_blocks(self.family.deviance, mu))

    def pearson(self, mu: Floats) -> Floats:
        """Each row's Pearson residual."""
        residuals = self._in_blocks(self.family.pearson, mu)
        return residuals if self.weights is None else residuals * self.weights**0.5

    def working(self, mu: Floats) -> tuple[Floats, Floats]:
        """Each row's score and expected information for its predictor."""
        score, information = self.family.working(self.deaths, mu, self.exposure)
        return self.weigh(score), self.weigh(information)

    def first_guess(self) -> tuple[Floats, Floats]:
        """The empirical predictor, made finite, and weights for fitting it by least squares.

        Half a death is added to each row, or what the overall rate gives it if that is less. A
        binomial row is also kept short of losing every life.
        """
        if isinstance(self.family, LogNormal):
            return self._crude, self.weigh(np.ones(len(self.deaths)))
        claim = self.claims.size
        mu = self.deaths + np.minimum(claim / 2, self.exposure * self._overall_rate)
        if isinstance(self.family, Binomial):
            mu = np.minimum(mu, self.exposure * (self.deaths + claim / 2) / (self.deaths + claim))
        return self._predictor(mu), self.working(mu)[1]

    def _in_blocks(self, by_row: Callable[[Floats, Floats, Floats], Floats], mu: Floats) -> Floats:
        """A function of deaths, means and exposure, with short working arrays on many rows."""
        blocks = row_blocks(len(self.deaths))
        if len(blocks) == 1:
            return by_row(self.deaths, mu, self.exposure)
        result = np.empty(len(self.deaths))
        for rows in blocks:
            result[rows] = by_row(self.deaths[rows], mu[rows], self.exposure[rows])
        return result

    @cached_property
    def _overall_rate(self) -> float:
        return float(self.deaths.sum() / self.exposure.sum())

    @cached_property
    def weighted_deaths(self) -> Floats:
        return self.weigh(self.deaths)

    @cached_property
    def _crude(self) -> Floats:
        """The saturated predictor; any finite value serves where there is none."""
        usable = self.deaths > 0
        if isinstance(self.family, Binomial):
            usable &= self.deaths < self.exposure
        return self._predictor(np.where(usable, self.deaths, self.exposure / 2))

    def _predictor(self, mu: Floats) -> Floats:
        eta = self.family.link(mu / self.exposure)
        return eta if self.offset is None else eta - self.offset
