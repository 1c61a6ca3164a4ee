"""What not knowing a lambda, or its phi, adds to the covariance of the parameters.

Their estimates are poor where the data are thin, and lambda is often infinite. The conditional
distribution of the parameters is therefore averaged over a grid of both, weighted by the restricted
likelihood of the quadratic approximation at the fit. The grid of lambda is one of sigma, the
standard deviation in log rate that its penalties allow.

1. Write the penalised parameters in coordinates z that have unit covariance at the fit. Their score
   at zero is then their estimate u. Let R be their precision without this lambda's penalties.
2. For each phi, let A be the precision that the penalties give z at a middling sigma. Find T with
   T'(R + A)T = I and T'AT = diag(e).
3. Another sigma multiplies A by m. With t = 1 - e + m e, z then has mean T diag(1 / t) T'u and
   covariance T diag(1 / t) T'. For the total penalty S, the restricted log-likelihood is

       (sum((T'u)^2 / t) - sum(log t) - log|R + A| + log|S|+) / 2 + a constant.

4. Average (z - u)(z - u)' over the grid, with that likelihood times the prior as weights.
5. Where that mean square exceeds the identity, carry the excess to all the parameters by their
   regression on z. So the standard errors are only ever widened.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, eigh

from glmmort._engine.covariance import Covariance
from glmmort._engine.penalties import (
    AUTOREGRESSIVE,
    RANDOM_WALK,
    Penalty,
    autoregression,
    positions_of,
    summed,
)
from glmmort._fit.smoothing import RestrictedLikelihood
from glmmort._utils.arrays import TINY, Floats, Ints

# Unless it is half-normal, the prior is half-Cauchy on sigma. Its median is for the innovations of
# a time series, and otherwise for an effect's distance from its unpenalised part.
_SERIES_MEDIANS, _OTHER_MEDIAN = {RANDOM_WALK: 0.05, AUTOREGRESSIVE: 0.25}, 1.0
# The grid runs from an effect that no data could show to one that no mortality could have.
_SIGMAS = np.exp(np.arange(np.log(1e-4), np.log(50), 0.05))
# The sigma of step 2 is near the middle of the grid, so that neither end magnifies rounding much.
_MIDDLE_SIGMA = 0.05
_MULTIPLES = (_MIDDLE_SIGMA / _SIGMAS) ** 2
# The grid is finer near 1, where the level and trend of an AR(1) are least determined.
_PHIS = np.sin(np.linspace(-np.pi / 2, np.pi / 2, 49)[1::2])
# A phi whose log mass is this far below the greatest has under a millionth of its weight.
_NO_MASS = 14.0
# A sigma with less weight than this would change the mean square only by rounding error.
_NO_WEIGHT = 1e-14
# A smaller eigenvalue of the correlations is rounding error, in a direction that is constrained.
_NO_VARIANCE = 1e-13


class Averaged(NamedTuple):
    """The mean of phi, the root mean square of sigma, and a root of the covariance to add."""

    phi: float
    sigma: float
    root: Floats


class _GivenPhi(NamedTuple):
    """The log of one phi's weight, and the means over sigma of sigma^2 and (z - u)(z - u)'."""

    log_mass: float
    variance: float
    mean_square: Floats


def average_over_smoothing(
    criterion: RestrictedLikelihood, number: int, params: Floats, inverse: Covariance, unit: float
) -> Averaged:
    """Average over one lambda. ``inverse`` is that of the information plus all the penalties.

    ``unit`` is the standard deviation in log rate that its penalties allow at a precision of 1.
    """
    own = positions_of(criterion.lambdas[number].penalties)
    root, whiten = _unit_coordinates(inverse, own, criterion.scale)
    grid = _SmoothingGrid(criterion, number, root, params[own] @ whiten, unit).walk()

    log_masses, variances, mean_squares = zip(*grid.values(), strict=True)
    weights = np.exp(np.array(log_masses) - max(log_masses))
    weights /= weights.sum()
    mean_square = np.tensordot(weights, mean_squares, 1)

    excess, directions = np.linalg.eigh(mean_square - np.eye(len(mean_square)))
    excess_root = directions[:, excess > 0] * np.sqrt(excess[excess > 0])
    added = criterion.scale * inverse.between(slice(None), own) @ (whiten @ excess_root)
    return Averaged(float(weights @ list(grid)), float(np.sqrt(weights @ variances) / unit), added)


def _unit_coordinates(inverse: Covariance, own: Ints, scale: float) -> tuple[Floats, Floats]:
    """Matrices with b = root z and z = whiten' b, where z has unit covariance."""
    errors = np.sqrt(np.maximum(inverse.diagonal()[own] * scale, 0))
    divisors = np.where(errors > 0, errors, np.inf)
    correlations = inverse.block(own) * scale / np.outer(divisors, divisors)
    values, vectors = np.linalg.eigh(correlations)
    varying = values > _NO_VARIANCE
    lengths, vectors = values[varying] ** 0.5, vectors[:, varying]
    return errors[:, None] * vectors * lengths, vectors / divisors[:, None] / lengths


def _penalty_shares(precision: Floats, rest: Floats) -> tuple[Floats, Floats]:
    """The penalty's share of the whole precision in each direction, and those directions."""
    try:
        return eigh(precision, rest + precision, check_finite=False)
    except LinAlgError:
        # The data may say nothing of a direction, as of the loadings of an index that is zero.
        # Rounding can then make their information negative.
        values, vectors = np.linalg.eigh(rest)
        floor = max(-values.min(), np.finfo(float).eps * len(values))
        rest = (vectors * np.maximum(values, floor)) @ vectors.T
        return eigh(precision, rest + precision, check_finite=False)


class _SmoothingGrid:
    """Steps 2 to 4 for one lambda, whose parameters are ``root`` times z."""

    def __init__(
        self,
        criterion: RestrictedLikelihood,
        number: int,
        root: Floats,
        estimate: Floats,
        unit: float,
    ) -> None:
        self._criterion, self._number, self._parameter = (
            criterion,
            number,
            criterion.lambdas[number],
        )
        self._root, self._estimate, self._unit = root, estimate, unit
        fitted = summed(self._parameter.penalties)
        self._rest = np.eye(len(estimate)) - root.T @ fitted.times(root) / criterion.scale
        self._log_prior = _log_prior(fitted)

    def walk(self) -> dict[float, _GivenPhi]:
        """Visit the values of phi outwards from its estimate, until no mass is left."""
        if not self._parameter.has_phi:
            return {0.0: self._given(0.0)}
        nearest = int(np.abs(_PHIS - self._criterion.phi(self._number)).argmin())
        found: dict[float, _GivenPhi] = {}
        for side in (_PHIS[nearest:], _PHIS[:nearest][::-1]):
            for phi in side:
                found[phi] = self._given(phi)
                if found[phi].log_mass < max(x.log_mass for x in found.values()) - _NO_MASS:
                    break
        return found

    def _given(self, phi: float) -> _GivenPhi:
        middling = {x: self._middling(x, phi) for x in self._parameter.penalties}
        precision = self._root.T @ summed(list(middling.values())).times(self._root)
        shares, turn = _penalty_shares(precision, self._rest)
        shares, score = shares.clip(0, 1), self._estimate @ turn

        # These have a row for each sigma.
        totals = np.maximum(1 - shares + np.outer(_MULTIPLES, shares), TINY)
        fits = (score**2 / totals - np.log(totals)).sum(axis=1)
        log_weights = (fits + self._log_determinants(middling, shares)) / 2 + self._log_prior
        weights = np.exp(log_weights - log_weights.max())
        # The prior of phi is uniform, and the width of its cell goes as sqrt(1 - phi^2).
        log_mass = log_weights.max() + np.log(weights.sum()) + np.log1p(-(phi**2)) / 2
        weights /= weights.sum()

        kept = weights > _NO_WEIGHT
        shifts = (score / totals)[kept] @ turn.T - self._estimate
        covariance = (turn * (weights @ (1 / totals))) @ turn.T
        mean_square = covariance + (shifts.T * weights[kept]) @ shifts
        return _GivenPhi(log_mass, weights @ _SIGMAS**2, mean_square)

    def _middling(self, penalty: Penalty, phi: float) -> Penalty:
        """The prior precision that one penalty gives at this phi and the middle sigma."""
        if self._parameter.has_phi and penalty.gaps is not None:
            matrix = autoregression(penalty.gaps, phi)
        else:
            matrix = penalty.matrix / np.exp(self._criterion.point[self._number])
        return replace(penalty, matrix=matrix * (self._unit / _MIDDLE_SIGMA) ** 2)

    def _log_determinants(self, middling: dict[Penalty, Penalty], shares: Floats) -> Floats:
        """log|S|+ - log|R + A| at each sigma, less a constant."""
        if self._parameter.has_phi:
            # Both change with phi. An AR(1) has full rank, so their ratio is the product of m e.
            return np.log(np.outer(_MULTIPLES, np.maximum(shares, TINY))).sum(axis=1)
        return self._criterion.determinant.profile(middling, _MULTIPLES, self._criterion.scale)


def _log_prior(penalty: Penalty) -> Floats:
    """The log of the prior density of log sigma on its grid, less a constant."""
    if penalty.prior_sd is not None:
        return np.log(_SIGMAS) - (_SIGMAS / penalty.prior_sd) ** 2 / 2
    median = _SERIES_MEDIANS.get(penalty.process, _OTHER_MEDIAN)
    return np.log(_SIGMAS / (1 + (_SIGMAS / median) ** 2))
