"""A law's rate over age intervals, and the derivatives of its logarithm.

Let H(t) be the hazard integrated from an interval's start to age t, and W its value at the end,
each times the row's hazard ratio. Then

    q = 1 - exp(-W),    L = the integral of exp(-H(t)) over the interval,    m = q / L.

So logit q = log q + W, and log m = log q - log L, where q is 1 in an open interval. Their
derivatives by any parameter are

    (logit q)' = W' / q,    (log m)' = W' / (exp(W) - 1) + the mean of H' over the years lived.

In the code W is ``whole``, and H at the quadrature points is ``partial``.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import exprel

from glmmort._laws.hazards import LARGEST_EXPONENT
from glmmort._laws.spec import LawSpec, gradient
from glmmort._utils.arrays import TINY, Floats, Ints

# Survival is cut to zero at this age, because some laws have no finite expectation of life.
LIMIT = 130.0


class Quadrature(NamedTuple):
    """Quadrature points, grouped by the interval that ``owner`` names."""

    ages: Floats
    weights: Floats
    owner: Ints


def _ranks(counts: Ints) -> tuple[Ints, Ints]:
    """For runs of these lengths, each item's run and its place in it."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]


def quadrature(lower: Floats, upper: Floats, order: int = 12) -> Quadrature:
    """Gauss-Legendre points in each year of age, crowded to its start, where survival is steep."""
    first = np.floor(lower)
    owner, year = _ranks(np.maximum(np.ceil(upper) - first, 1).astype(np.intp))
    start = np.maximum(first[owner] + year, lower[owner])
    width = np.minimum(first[owner] + year + 1, upper[owner]) - start
    roots, weights = np.polynomial.legendre.leggauss(order)
    roots = (roots + 1) / 2
    ages = start[:, None] + width[:, None] * roots**2
    return Quadrature(
        ages.ravel(), np.outer(width, weights * roots).ravel(), np.repeat(owner, order)
    )


@dataclass(eq=False)
class IntervalRates:
    """The predictor of cells, each in the age interval that ``interval`` names.

    ``measure`` is "central" for the log of deaths over years lived, "probability" for the logit
    of q, or "hazard" for the log hazard at the lower bound. An open interval ends at infinity.
    """

    spec: LawSpec
    measure: str
    lower: Floats
    upper: Floats
    interval: Ints
    order: int = 12

    def value(self, theta: Floats, log_ratio: Floats) -> Floats:
        """The predictor where the hazard is ``exp(log_ratio)`` times the law's."""
        value = self._value(theta, log_ratio)
        if self.spec.is_custom:
            ends = self.lower if self.measure == "hazard" else self._end
            value[self.spec.undefined(theta, self.lower, ends)[self.interval]] = np.nan
        return value

    def _value(self, theta: Floats, log_ratio: Floats) -> Floats:
        if self.measure == "hazard":
            return np.log(self.spec.hazard(self.lower, theta) + TINY)[self.interval] + log_ratio
        whole, partial = self._gathered(theta, np.exp(log_ratio))
        log_q = np.log(-np.expm1(-whole))
        if self.measure == "probability":
            return log_q + whole
        return np.where(self._open, 0, log_q) - np.log(self._total(self._lived(partial)))

    def slopes(self, theta: Floats, log_ratio: Floats) -> tuple[Floats, Floats]:
        """The derivatives of `value` by the parameters, and by ``log_ratio``."""
        if self.measure == "hazard":
            hazard = self.spec.hazard(self.lower, theta)[:, None] + TINY
            by_theta = gradient(self.spec.hazard, self.lower, theta) / hazard
            return by_theta[self.interval], np.ones(len(log_ratio))
        ratio = np.exp(log_ratio)
        whole, partial = self._gathered(theta, ratio)
        from_birth = self.spec.cumulative_slopes(self._ages, theta)
        whole_slopes, partial_slopes = self._from_start(from_birth)
        if self.measure == "probability":
            by_whole = -1 / np.expm1(-whole)
            return (by_whole * ratio)[:, None] * whole_slopes[self.interval], by_whole * whole
        odds = whole * exprel(np.minimum(whole, LARGEST_EXPONENT))  # exp(W) - 1
        by_whole = np.where(self._open, 0, 1 / odds)
        (cell, node), lived = self._pairs, self._lived(partial)
        shares = lived / self._total(lived)[cell]
        averaging = sparse.csr_array((shares, (cell, node)), (len(ratio), len(partial_slopes)))
        mean_slopes = averaging @ partial_slopes
        by_theta = ratio[:, None] * (by_whole[:, None] * whole_slopes[self.interval] + mean_slopes)
        return by_theta, by_whole * whole + self._total(shares * partial)

    def _gathered(self, theta: Floats, ratio: Floats) -> tuple[Floats, Floats]:
        """Each cell's cumulative hazard from its interval's start to the end, and to each node."""
        whole, partial = self._from_start(self.spec.cumulative(self._ages, theta))
        cell, node = self._pairs
        return np.maximum(ratio * whole[self.interval], TINY), ratio[cell] * partial[node]

    def _from_start(self, values: Floats) -> tuple[Floats, Floats]:
        """From values at `_ages`, their changes since the start: at each end, and at each node."""
        start, end, inside = np.split(values, [len(self.lower), 2 * len(self.lower)])
        return end - start, inside - start[self._nodes.owner]

    def _lived(self, partial: Floats) -> Floats:
        return self._nodes.weights[self._pairs[1]] * np.exp(-partial)

    def _total(self, by_pair: Floats) -> Floats:
        return np.bincount(self._pairs[0], by_pair, len(self.interval))

    @cached_property
    def _open(self) -> Floats:
        return np.isinf(self.upper)[self.interval]

    @cached_property
    def _end(self) -> Floats:
        return np.where(np.isinf(self.upper), LIMIT, self.upper)

    @cached_property
    def _nodes(self) -> Quadrature:
        """The quadrature points, of which only a central rate needs any."""
        needed = slice(None) if self.measure == "central" else slice(0)
        return quadrature(self.lower[needed], self._end[needed], self.order)

    @cached_property
    def _ages(self) -> Floats:
        return np.concatenate([self.lower, self._end, self._nodes.ages])

    @cached_property
    def _pairs(self) -> tuple[Ints, Ints]:
        """Every cell with each node of its interval."""
        counts = np.bincount(self._nodes.owner, minlength=len(self.lower))
        cell, place = _ranks(counts[self.interval])
        return cell, (np.cumsum(counts) - counts)[self.interval][cell] + place
