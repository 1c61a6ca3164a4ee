"""Observed deaths with their family: all that the solver knows of the data."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from glmmort._solver.families import Binomial, Family, LogNormal, Poisson
from glmmort._support.arrays import Floats, Mask


class Point(NamedTuple):
    """The deviance at one predictor, and each row's score and information there."""

    deviance: float
    score: Floats
    information: Floats


@dataclass(eq=False)
class Likelihood:
    """``weights`` multiply each row's log-likelihood, and ``offset`` adds to its predictor."""

    family: Family
    deaths: Floats
    exposure: Floats
    offset: Floats | None = None
    weights: Floats | None = None

    def shifted(self, offset: Floats) -> "Likelihood":
        return replace(self, offset=offset if self.offset is None else self.offset + offset)

    def without(self, rows: Mask) -> "Likelihood":
        """The same, with no weight on some rows."""
        return replace(self, weights=self.weigh(~rows * 1.0)) if rows.any() else self

    def weigh(self, by_row: Floats) -> Floats:
        return by_row if self.weights is None else by_row * self.weights

    def mean(self, value: Floats) -> Floats:
        eta = value if self.offset is None else value + self.offset
        return self.exposure * self.family.rate(eta)

    def at(self, value: Floats) -> Point:
        """Evaluate at a predictor. Overflow gives a deviance that is not finite."""
        with np.errstate(all="ignore"):
            if self.weights is not None:
                value = np.where(self.weights > 0, value, self._crude)
            mu = self.mean(value)
            score, information = self.family.working(self.deaths, mu, self.exposure)
            score, information = self.weigh(score), self.weigh(information)
            if type(self.family) is Poisson:  # The common case needs no logarithm.
                total = 2 * (self._weighted_deaths @ (self._crude - value) - score.sum())
            else:
                total = self.weigh(self.family.deviance(self.deaths, mu, self.exposure)).sum()
        return Point(float(total), score, information)

    def loglike(self, mu: Floats) -> float:
        return float(self.weigh(self.family.loglike(self.deaths, mu, self.exposure)).sum())

    def first_guess(self) -> tuple[Floats, Floats]:
        """A finite predictor near the data, and weights to fit it by least squares."""
        if isinstance(self.family, LogNormal):
            return self._crude, self.weigh(np.ones(len(self.deaths)))
        mu = self.deaths + np.minimum(0.5, self.exposure * self._overall)
        if isinstance(self.family, Binomial):
            mu = np.minimum(mu, self.exposure * (self.deaths + 0.5) / (self.deaths + 1))
        information = self.family.working(self.deaths, mu, self.exposure)[1]
        return self._predictor(mu), self.weigh(information)

    @cached_property
    def _overall(self) -> float:
        return float(self.deaths.sum() / self.exposure.sum())

    @cached_property
    def _weighted_deaths(self) -> Floats:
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
