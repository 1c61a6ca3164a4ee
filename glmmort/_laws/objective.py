"""What a fit minimises, as a sum of squares on a well-conditioned scale."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from glmmort._engine.likelihood import Likelihood
from glmmort._laws.design import LawDesign
from glmmort._utils.arrays import Floats

# A loss above this counts as infinite, before the optimiser's products of it can overflow.
HOPELESS = 1e100
# Within this relative error of a perfect fit the deviance is mostly rounding, and the Pearson
# residual is equal to the deviance residual.
_NEARLY_EXACT = 1e-5


@dataclass(eq=False)
class LawObjective:
    """The deviance, or the ``relative`` loss.

    A point holds the logarithms that `LawSpec.natural` reads, then coordinates that ``basis`` takes
    to the covariates' coefficients.
    """

    design: LawDesign
    likelihood: Likelihood
    relative: bool
    basis: Floats
    _last: tuple[bytes, Floats] | None = field(default=None, init=False)

    @cached_property
    def limits(self) -> tuple[Floats, Floats]:
        (low, high), free = self.design.spec.limits, np.full(self.basis.shape[1], np.inf)
        return np.append(low, -free), np.append(high, free)

    def params(self, point: Floats) -> Floats:
        own = self.design.own
        return np.append(self.design.spec.natural(point[:own]), self.basis @ point[own:])

    def lift(self, point: Floats) -> Floats:
        """The derivative of `params`."""
        spec = self.design.spec
        return block_diag(spec.slopes(spec.natural(point[: self.design.own])), self.basis)

    def mean(self, point: Floats) -> Floats:
        """Expected deaths. A row with no weight gets an arbitrary finite value."""
        if self._last is None or self._last[0] != point.tobytes():
            data = self.likelihood
            with np.errstate(all="ignore"):
                mu = data.mean(self.design.value(self.params(point)))
            if data.weights is not None:
                mu = np.where(data.weights > 0, mu, data.exposure / 2)
            self._last = (point.tobytes(), mu)
        return self._last[1]

    def columns(self, point: Floats) -> Floats:
        """The derivative of each row's predictor."""
        params, own = self.params(point), self.design.own
        by_theta, by_ratio = self.design.slopes(params)
        law = by_theta @ self.design.spec.slopes(params[:own])
        return np.nan_to_num(
            np.hstack([law, by_ratio[:, None] * self._covariates]), posinf=0, neginf=0
        )

    def working(self, mu: Floats) -> tuple[Floats, Floats]:
        """Each row's score and information for its predictor."""
        data = self.likelihood
        if not self.relative:
            return data.working(mu)
        slope = self.relative_slope(mu)
        return data.weigh((1 - mu / data.deaths) * slope), data.weigh(slope**2)

    def relative_slope(self, mu: Floats) -> Floats:
        """The derivative of fitted over observed by the predictor."""
        data = self.likelihood
        return data.exposure * data.family.link.slope(mu / data.exposure) / data.deaths

    def residuals(self, mu: Floats) -> Floats:
        """The relative errors or the deviance residuals, whose squares sum to the loss."""
        data = self.likelihood
        y, size = data.deaths, np.sqrt(data.weigh(np.ones(len(mu))))
        with np.errstate(all="ignore"):
            if self.relative:
                return size * (1 - mu / y)
            far = np.sign(y - mu) * np.sqrt(np.abs(data.family.deviance(y, mu, data.exposure)))
            near = data.family.pearson(y, mu, data.exposure)
            return size * np.where(np.abs(y - mu) < _NEARLY_EXACT * mu, near, far)

    def jacobian(self, point: Floats) -> Floats:
        """The derivative of the residuals.

        The score of a row is minus half the derivative of r^2, so the derivative of r is minus the
        score over r. Where r is 0, that ratio tends to the root of the information.
        """
        mu = self.mean(point)
        residuals, (score, information) = self.residuals(mu), self.working(mu)
        slope = np.divide(score, residuals, out=np.sqrt(information), where=residuals != 0)
        return -slope[:, None] * self.columns(point)

    def loss(self, point: Floats) -> float:
        with np.errstate(all="ignore"):
            total = float(np.square(self.residuals(self.mean(point))).sum())
        return total if total < HOPELESS else np.inf

    def quadratic(self, point: Floats) -> tuple[Floats, Floats]:
        """The score and the expected information."""
        columns, (score, information) = self.columns(point), self.working(self.mean(point))
        return score @ columns, columns.T @ (information[:, None] * columns)

    @cached_property
    def _covariates(self) -> Floats:
        if not self.basis.size:
            return np.zeros((self.design.nobs, 0))
        return self.design.covariates[:, self.design.own :] @ self.basis
