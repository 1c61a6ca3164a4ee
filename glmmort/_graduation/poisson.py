"""Whittaker smoothing of log rates by penalised Poisson likelihood, on a line or a grid.

A surface has a parameter for each of thousands of cells, so its solver is banded. The search for
lambda is that of the models' smooth terms.

With d the deaths, e the expected deaths and eta their log ratio, the means are mu = e exp(eta). The
fit minimises deviance(eta) + eta' S eta, where S sums lambda D'D over the axes and D takes
differences. The Hessian of half of that is H = diag(mu) + S, and H^-1 is the Bayesian covariance.
"""

import math
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.special import xlogy

from glmmort._engine.smoothness_search import numerical_slopes, search_smoothness
from glmmort._graduation.banded import TOO_STIFF, inverse_diagonal, penalty_bands, penalty_spectrum
from glmmort._utils.arrays import TINY, Floats

_MAXITER, _MOST_HALVINGS = 200, 50
# Newton's decrement, score' H^-1 score, is the fall in the objective that a full step promises. The
# fit has converged below the first of these. Below the second, rounding in the objective could
# reject a good step, so the step is taken untested.
_CONVERGED, _TRUSTED = 1e-12, 1e-4
# The range of lambda, from next to no smoothing to a polynomial. The upper end is in units of the
# mean deaths of a cell, against which the penalty works.
_LEAST_LAMBDA, _MOST_LAMBDA = 1e-3, 1e8
# The points of the coarse scan of log lambda, fewer for a surface since each costs more; and the
# most steps of the search that follows.
_CURVE_SCAN, _SURFACE_SCAN, _SEARCH_STEPS = 14, 9, 30
# The grid of falls in log lambda over which the posterior is averaged. It is left once a log weight
# is `_NEGLIGIBLE` below the greatest, which makes that weight a four-hundredth of it.
_WEAKENINGS, _NEGLIGIBLE = np.arange(-3.0, 40, 1.5), 6
# Keeps the exponential of a wild trial step finite.
_HIGHEST_LOG_RATIO = 200


@dataclass
class WhittakerFit:
    """Log ratios of deaths to expected deaths, with their Bayesian standard errors.

    ``se`` is conditional on lambda, and ``total_se`` also allows for its having been estimated.
    """

    log_ratio: Floats
    se: Floats
    total_se: Floats
    smoothing: Floats
    edf: float
    converged: bool


def feasible_orders(deaths: Floats, orders: tuple[int, ...]) -> tuple[int, ...]:
    """The orders, lowered until the cells with deaths fix every polynomial the penalty leaves free.

    That ensures a finite estimate. An axis of one point has order 0, which means no penalty.
    """
    lowered = [min(order, size - 1) for order, size in zip(orders, deaths.shape, strict=True)]
    while max(lowered) > 1:
        bases: list[Floats] = [
            np.vander(np.linspace(-1, 1, size), max(order, 1))
            for size, order in zip(deaths.shape, lowered, strict=True)
        ]
        free = reduce(np.kron, bases)[deaths.ravel() > 0]
        if np.linalg.matrix_rank(free) == free.shape[1]:
            break
        lowered[int(np.argmax(lowered))] -= 1
    return tuple(lowered)


def smooth(
    deaths: Floats, expected: Floats, orders: tuple[int, ...], smoothing: str | Floats
) -> WhittakerFit:
    """Minimise the deviance plus, for each axis, lambda times the squared differences.

    ``smoothing`` holds each axis's lambda, or is "reml" or "aic".
    """
    # With the longer axis outermost the band is narrowest.
    turn = slice(None, None, -1 if deaths.shape[0] < deaths.shape[-1] else 1)
    axes = tuple(range(deaths.ndim))[turn]
    problem = _PenalisedPoisson(deaths.transpose(axes), expected.transpose(axes), orders[turn])
    lambdas = problem.choose(smoothing) if isinstance(smoothing, str) else smoothing[turn]
    try:
        factor, mean, converged = problem.solve(lambdas)
    except np.linalg.LinAlgError:
        raise ValueError(TOO_STIFF) from None
    variance = inverse_diagonal(factor)
    eta, total = problem.eta, variance
    edf = float(variance @ mean)
    if isinstance(smoothing, str) and problem.axes:
        total = np.maximum(problem.posterior_variance(lambdas), variance)
    arrays = (x.reshape(problem.shape).transpose(axes) for x in (eta, variance**0.5, total**0.5))
    log_ratio, se, total_se = arrays
    return WhittakerFit(log_ratio, se, total_se, lambdas[turn], edf, converged)


class _PenalisedPoisson:
    """One curve or surface. ``eta`` is the last solution, from which the next one starts."""

    def __init__(self, deaths: Floats, expected: Floats, orders: tuple[int, ...]) -> None:
        self.shape, self.orders = deaths.shape, orders
        self.deaths, self.expected = deaths.ravel(), expected.ravel()
        self.axes = [axis for axis, order in enumerate(orders) if order > 0]
        self.eta = np.full(deaths.size, np.log(deaths.sum() / expected.sum()))
        self.saturated = xlogy(self.deaths, self.deaths / np.maximum(self.expected, TINY)).sum()
        strides = [math.prod(self.shape[axis + 1 :]) for axis in range(deaths.ndim)]
        depth = max(order * stride for order, stride in zip(orders, strides, strict=True))
        self.bands = np.zeros((deaths.ndim, depth + 1, deaths.size))
        place = np.indices(self.shape).reshape(deaths.ndim, -1)
        for axis in self.axes:
            own = penalty_bands(self.shape[axis], orders[axis])
            self.bands[axis, np.arange(orders[axis] + 1) * strides[axis]] = own[:, place[axis]]

    def solve(self, lambdas: Floats) -> tuple[Floats, Floats, bool]:
        """Newton's method with step halving: the Hessian's factor, the means, and success."""
        penalty = np.tensordot(lambdas, self.bands, 1)
        eta, converged = self.eta, False
        value, pull = self._objective(eta, lambdas)
        for _ in range(_MAXITER):
            mean = self._mean(eta)
            hessian = penalty.copy()
            hessian[0] += mean
            factor = cholesky_banded(hessian, overwrite_ab=True, lower=True, check_finite=False)
            score = self.deaths - mean - pull
            step = cho_solve_banded((factor, True), score, check_finite=False)
            decrement = score @ step
            converged = decrement < _CONVERGED
            if converged:
                eta = eta + step
                break
            for _ in range(_MOST_HALVINGS):
                trial, pull = self._objective(eta + step, lambdas)
                if trial <= value or decrement < _TRUSTED:
                    break
                step = step / 2
            eta, value = eta + step, trial
        self.eta = eta
        return factor, mean, bool(converged)

    def choose(self, criterion: str) -> Floats:
        """The best lambdas: a coarse scan, since there can be several minima, then the search."""
        count, lambdas = len(self.axes), np.zeros(len(self.shape))
        low, high = np.log(_LEAST_LAMBDA), np.log(_MOST_LAMBDA * max(self.deaths.mean(), 1))

        def score(logs: Floats) -> float:
            lambdas[self.axes] = np.exp(logs)
            return self._criterion(lambdas, criterion)

        scan = np.linspace(high, low, _CURVE_SCAN if count == 1 else _SURFACE_SCAN)
        start = min((np.full(count, x) for x in scan), key=score)
        if count > 1:  # After the lambdas together, each by itself.
            for axis in np.eye(count, dtype=bool):
                start = min((np.where(axis, x, start) for x in scan), key=score)
        limits = np.full(count, low), np.full(count, high)
        slopes = partial(numerical_slopes, score)
        found = search_smoothness(slopes, start, *limits, _SEARCH_STEPS)[0]
        lambdas[self.axes] = np.exp(found)
        return lambdas

    def posterior_variance(self, lambdas: Floats) -> Floats:
        """The mean squared distance from the current fit, averaged over weaker penalties too.

        The weights are the restricted likelihood, under a flat prior on the penalty's standard
        deviation. Without this, a curve that is nearly straight gets the intervals of a line.
        """
        estimate = self.eta
        log_weights: list[float] = []
        squares = []
        for step in _WEAKENINGS:
            weaker = lambdas * np.exp(-step)
            criterion = self._criterion(weaker, "reml")
            if not np.isfinite(criterion):
                continue
            # The standard deviation goes as exp(step / 2), and so does its flat prior on this grid.
            log_weights.append((step - criterion) / 2)
            variance = inverse_diagonal(self.solve(weaker)[0])
            squares.append(variance + (self.eta - estimate) ** 2)
            if log_weights[-1] < max(log_weights) - _NEGLIGIBLE or weaker.max() < _LEAST_LAMBDA:
                break
        weights = np.exp(np.array(log_weights) - max(log_weights))
        return np.average(squares, axis=0, weights=weights)

    def _criterion(self, lambdas: Floats, criterion: str) -> float:
        """AIC, or minus twice the Laplace restricted likelihood, each up to a constant.

        AIC  = deviance + 2 trace(H^-1 diag(mu))
        REML = deviance + eta' S eta + log det H - the sum of the logs of S's positive eigenvalues
        """
        try:
            factor, mean, _ = self.solve(lambdas)
        except np.linalg.LinAlgError:
            return np.inf
        if criterion == "aic":
            edf = float(inverse_diagonal(factor) @ mean)
            return self._objective(self.eta, 0 * lambdas)[0] + 2 * edf
        spectra = [
            lambdas[axis] * penalty_spectrum(self.shape[axis], self.orders[axis])
            for axis in self.axes
        ]
        prior = reduce(np.add.outer, spectra)
        log_determinants = 2 * np.log(factor[0]).sum() - np.log(prior[prior > 0]).sum()
        return self._objective(self.eta, lambdas)[0] + log_determinants

    def _mean(self, eta: Floats) -> Floats:
        return self.expected * np.exp(np.minimum(eta, _HIGHEST_LOG_RATIO))

    def _objective(self, eta: Floats, lambdas: Floats) -> tuple[float, Floats]:
        """The penalised deviance, and the penalty's pull S eta, both from differences."""
        value = 2 * (self.saturated - self.deaths @ eta + (self._mean(eta) - self.deaths).sum())
        grid, pull = eta.reshape(self.shape), np.zeros(self.shape)
        for axis in self.axes:
            order = self.orders[axis]
            change = np.diff(grid.swapaxes(0, axis), order, axis=0)
            value += lambdas[axis] * (change**2).sum()
            padded = np.zeros((len(change) + 2 * order, *change.shape[1:]))
            padded[order:-order] = change
            pull += lambdas[axis] * (-1) ** order * np.diff(padded, order, axis=0).swapaxes(0, axis)
        return float(value), pull.ravel()
