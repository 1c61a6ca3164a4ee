"""The dispersion of the negative binomial."""

from collections.abc import Callable
from dataclasses import replace
from typing import Protocol, TypeVar

import numpy as np
from scipy.optimize import brentq
from scipy.special import digamma, polygamma

from glmmort._engine.claims import COUNTS
from glmmort._engine.families import NegativeBinomial
from glmmort._engine.likelihood import Likelihood
from glmmort._utils.arrays import Floats

# The dispersion has settled if it changes by this share, which is far below its standard error.
_SETTLED = 1e-7
# Near zero the estimate has few digits. It has then settled if a row's variance changes by this
# share, for the median row or one with _FEWEST_DEATHS, whichever has more.
_SETTLED_VARIANCE, _FEWEST_DEATHS = 1e-6, 1e3
# The search is on the log scale, so it starts here if the moment estimate is not positive.
_LEAST_GUESS = 1e-6
# The dispersion is 0 if no row's variance would exceed the Poisson's by this share.
_AS_POISSON = 1e-5
# The search for an upper bound stops at this log dispersion, which no real deaths approach.
_MOST_LOG_DISPERSION = 20
# The root of the score is found well within _SETTLED.
_ROOT_TOLERANCE = 1e-10


class _Fit(Protocol):
    converged: bool


Fit = TypeVar("Fit", bound=_Fit)


def fit_dispersion(
    fit: Fit,
    likelihood: Likelihood,
    mean: Callable[[Fit], Floats],
    refit: Callable[[Fit, Likelihood], Fit],
    maxiter: int,
    leverages: Callable[[Fit], Floats] | None = None,
) -> Fit:
    """Alternate between the dispersion and the other parameters, which are nearly orthogonal.

    ``mean`` gives a fit's expected deaths, and ``refit`` continues it under another likelihood.
    With each row's ``leverages``, the dispersion maximises the restricted likelihood.
    """
    previous = 0.0
    for _ in range(maxiter):
        mu = mean(fit)
        dispersion = best_dispersion(likelihood, mu, 0.0 if leverages is None else leverages(fit))
        fit = refit(fit, replace(likelihood, family=NegativeBinomial(dispersion)))
        typical_deaths = max(float(np.median(mu)), _FEWEST_DEATHS * likelihood.claims.size)
        tolerance = max(_SETTLED * dispersion, _SETTLED_VARIANCE / typical_deaths)
        if abs(dispersion - previous) <= tolerance or not fit.converged:
            return fit
        previous = dispersion
    fit.converged = False
    return fit


def dispersion_error(
    likelihood: Likelihood, mu: Floats, dispersion: float, leverages: Floats | float = 0.0
) -> float:
    """The standard error of an estimated dispersion, from its observed information.

    Under the restricted likelihood, a row informs it only so far as the fit leaves it a residual.
    """
    if dispersion == 0:
        return np.nan
    likelihood, mu, claim = _as_counts(likelihood, mu)
    y, size = likelihood.deaths, 1 / (dispersion * claim)
    # Minus the second derivative of each row's log-likelihood by the size.
    curvature = polygamma(1, size) - polygamma(1, y + size) - 1 / size
    curvature += (2 * mu + size - y) / (mu + size) ** 2
    adjustment = leverages * (size**-2 - (mu + size) ** -2) / 2
    residual_shares = 1 - leverages / likelihood.copies
    information = ((likelihood.weigh(curvature) - adjustment) * residual_shares).sum()
    return float(dispersion**2 * claim / np.sqrt(information)) if information > 0 else np.nan


def _as_counts(likelihood: Likelihood, mu: Floats) -> tuple[Likelihood, Floats, float]:
    """The likelihood and the means in numbers of claims, and the size c of a claim.

    If those numbers have the dispersion a, the deaths have the variance c (mu + mu^2 a / c). So
    their dispersion is a / c, and c is part of the scale.
    """
    claims = likelihood.claims
    if claims == COUNTS:
        return likelihood, mu, 1.0
    claim = claims.poisson_size(likelihood.deaths, mu)
    counts = replace(
        likelihood,
        deaths=likelihood.deaths / claim,
        exposure=likelihood.exposure / claim,
        weights=likelihood.weigh(np.full(len(mu), 1 / claims.weight)),
        claims=COUNTS,
    )
    return counts, mu / claim, claim


def _score(likelihood: Likelihood, mu: Floats, dispersion: float) -> float:
    """The derivative of the negative binomial log-likelihood by the log of its dispersion."""
    y, size = likelihood.deaths, 1 / dispersion
    by_size = digamma(y + size) - digamma(size) - np.log1p(mu / size) + (mu - y) / (mu + size)
    return float(-size * likelihood.weigh(by_size).sum())


def best_dispersion(likelihood: Likelihood, mu: Floats, leverages: Floats | float = 0.0) -> float:
    """The best dispersion for given means, with Cox and Reid's adjustment for any leverages.

    The root of the score is bracketed by unit steps in log dispersion from the moment estimate.
    """
    likelihood, mu, claim = _as_counts(likelihood, mu)
    y = likelihood.deaths
    if likelihood.weights is not None:
        mu = np.where(likelihood.weights > 0, mu, y)
    excess = likelihood.weigh((y - mu) ** 2 - y).sum() + (leverages * mu).sum()
    guess = max(excess / likelihood.weigh(mu**2).sum(), _LEAST_GUESS)

    def score(log_dispersion: float) -> float:
        dispersion = float(np.exp(log_dispersion))
        adjustment = (leverages * mu / (mu + 1 / dispersion)).sum() / 2
        return _score(likelihood, mu, dispersion) + float(adjustment)

    low = high = np.log(guess)
    floor = np.log(_AS_POISSON / y.max())
    while score(low) <= 0:
        low -= 1
        underdispersed = excess <= 0 and low < np.log(guess) - 1
        if low < floor or underdispersed:
            return 0.0
    while score(high) > 0 and high < _MOST_LOG_DISPERSION:
        high += 1
    return float(np.exp(brentq(score, low, high, xtol=_ROOT_TOLERANCE))) / claim
