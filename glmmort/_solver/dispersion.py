"""The dispersion of the negative binomial."""

from dataclasses import replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import digamma, polygamma

from glmmort._solver.families import NegativeBinomial
from glmmort._solver.likelihood import Likelihood
from glmmort._solver.scoring import Control, Solution, maximise
from glmmort._support.arrays import Floats


def fit_dispersion(solution: Solution, control: Control) -> Solution:
    """Alternate between the dispersion and the parameters, which are nearly orthogonal."""
    family = NegativeBinomial()
    for _ in range(control.maxiter):
        problem = solution.problem
        mu = problem.likelihood.mean(problem.design.value(solution.params))
        previous, family = family, NegativeBinomial(best_dispersion(problem.likelihood, mu))
        problem = problem.on(replace(problem.likelihood, family=family))
        solution = maximise(problem, solution.params, control).after(solution)
        settled = abs(family.dispersion - previous.dispersion) <= 1e-7 * family.dispersion
        if settled or not solution.converged:
            return solution
    solution.converged = False
    return solution


def dispersion_error(likelihood: Likelihood, mu: Floats, dispersion: float) -> float:
    """The standard error of an estimated dispersion, from its observed information."""
    if dispersion == 0:
        return np.nan
    y, size = likelihood.deaths, 1 / dispersion
    bend = (
        polygamma(1, size)
        - polygamma(1, y + size)
        - 1 / size
        + (2 * mu + size - y) / (mu + size) ** 2
    )
    return float(dispersion**2 / np.sqrt(likelihood.weigh(bend).sum()))


def _score(likelihood: Likelihood, mu: Floats, dispersion: float) -> float:
    """The derivative of the negative binomial log-likelihood by the log of its dispersion."""
    y, size = likelihood.deaths, 1 / dispersion
    by_size = digamma(y + size) - digamma(size) - np.log1p(mu / size) + (mu - y) / (mu + size)
    return float(-size * likelihood.weigh(by_size).sum())


def best_dispersion(likelihood: Likelihood, mu: Floats) -> float:
    """The maximum-likelihood dispersion for given means."""
    y = likelihood.deaths
    if likelihood.weights is not None:
        mu = np.where(likelihood.weights > 0, mu, y)
    excess = likelihood.weigh((y - mu) ** 2 - y).sum()
    guess = max(excess / likelihood.weigh(mu**2).sum(), 1e-6)

    def score(log_dispersion: float) -> float:
        return _score(likelihood, mu, float(np.exp(log_dispersion)))

    low = high = np.log(guess)
    floor = np.log(1e-5 / y.max())  # Below this, no row's variance differs from the Poisson's.
    while score(low) <= 0:
        low -= 1
        if low < floor or (excess <= 0 and low < np.log(guess) - 1):
            return 0.0
    while score(high) > 0 and high < 20:
        high += 1
    return float(np.exp(brentq(score, low, high, xtol=1e-10)))
