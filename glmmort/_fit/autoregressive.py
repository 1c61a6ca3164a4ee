"""A cohort effect that is a stationary AR(1), fitted by the Laplace marginal likelihood."""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize, minimize_scalar

from glmmort._engine.constraints import Constraints
from glmmort._engine.problem import Problem, Quadratic
from glmmort._engine.scoring import Control, Solution, maximise
from glmmort._engine.starts import linear_start
from glmmort._engine.terms import Factor, Penalty
from glmmort._fit.estimate import Estimate
from glmmort._fit.maximum_likelihood import estimate_at, without_zero_death_levels
from glmmort._utils.arrays import Floats, Ints

# Bounds on atanh(phi) and log(sigma).
_BOUNDS = ((-5.0, 5.0), (np.log(1e-5), np.log(10.0)))


def precision(gaps: Ints, phi: float, sigma: float) -> tuple[Floats, float]:
    """The inverse covariance of an AR(1) seen at steps this far apart, and its log determinant."""
    carry = np.append(0.0, phi**gaps)
    spread = sigma * np.sqrt((1 - carry**2) / (1 - phi**2))
    whitening = (np.eye(len(carry)) - np.diag(carry[1:], -1)) / spread[:, None]
    return whitening.T @ whitening, -2 * float(np.log(spread).sum())


class _MarginalLikelihood:
    """The likelihood with the cohort effects integrated out, profiled over the other terms."""

    def __init__(
        self, problem: Problem, term: Factor, gaps: Ints, control: Control, start: Floats | None
    ) -> None:
        self.cohort, self.gaps, self.control = term.levels, gaps, control
        self.penalty = Penalty(term.levels.positions, precision(gaps, 0.5, 0.1)[0])
        terms = [
            replace(x, penalties=[self.penalty]) if x is term else x for x in problem.design.terms
        ]
        self.problem, self.zero_levels = without_zero_death_levels(problem.part(terms))
        self.params = linear_start(self.problem) if start is None else start

    def mode(self, phi: float, sigma: float) -> Solution:
        """The joint maximum over all effects."""
        self.penalty.matrix = precision(self.gaps, phi, sigma)[0]
        solution = maximise(self.problem, self.params, self.control)
        self.params = solution.params
        return solution

    def profile(self, phi: float, sigma: float) -> Solution:
        """As `mode`, but the fixed effects maximise the Laplace likelihood, determinant too."""
        solution, problem, index = self.mode(phi, sigma), self.problem, self.cohort.index
        params, design = solution.params, problem.design
        for _ in range(50 if solution.converged else 0):
            point = problem.at(params)
            inverse = np.linalg.inv(self._curvature(point.information))
            leverage = inverse.diagonal()[index.codes]
            absorbed = (inverse @ index.total(point.information * leverage))[index.codes]
            tilt = design.project(
                design.blocks(params), point.information * (leverage - absorbed) / 2
            )
            tilt[self.cohort.positions] = 0
            quadratic = Quadratic(problem, params, point)
            step, decrement = quadratic.step(quadratic.factor, quadratic.score - tilt)
            params = params + step
            if decrement <= self.control.tol:
                break
        return replace(solution, params=params, deviance=problem.at(params).deviance)

    def value(self, params: Floats, phi: float, sigma: float) -> float:
        """The marginal log-likelihood, less that of the saturated model."""
        point = self.problem.at(params)
        shrinkage = (
            precision(self.gaps, phi, sigma)[1]
            - np.linalg.slogdet(self._curvature(point.information))[1]
        )
        return float(shrinkage - point.deviance) / 2

    def _curvature(self, information: Floats) -> Floats:
        return self.penalty.matrix + np.diag(self.cohort.index.total(information))


def fit_autoregressive(
    problem: Problem,
    cohort: Factor,
    gaps: Ints,
    control: Control,
    constraints: Constraints,
    start: Floats | None,
    joint: bool,
) -> Estimate:
    """With ``joint``, go on to the interior maximum of the joint likelihood, if there is one."""
    laplace = _MarginalLikelihood(problem, cohort, gaps, control, start)

    def loss(x: Floats) -> float:
        phi, sigma = np.tanh(x[0]), np.exp(x[1])
        return -laplace.value(laplace.profile(phi, sigma).params, phi, sigma)

    grid = [np.array([a, np.log(s)]) for a in (0.0, 1.0, 2.5) for s in (0.01, 0.1)]
    options = {"ftol": 1e-12, "gtol": 1e-4}
    found = minimize(
        loss, min(grid, key=loss), method="L-BFGS-B", jac="3-point", bounds=_BOUNDS, options=options
    )
    phi, sigma = float(np.tanh(found.x[0])), float(np.exp(found.x[1]))
    inward = [
        np.clip(x - g, *limits) - x
        for x, g, limits in zip(found.x, found.jac, _BOUNDS, strict=True)
    ]
    settled = bool(found.success or np.abs(inward).max() < 1e-2)
    if joint:
        phi, sigma, settled = _interior_maximum(laplace, phi, sigma)
    solution = laplace.mode(phi, sigma) if joint else laplace.profile(phi, sigma)
    estimate = estimate_at(solution, constraints, laplace.zero_levels)

    saturated = problem.likelihood.loglike(problem.likelihood.deaths)
    marginal = saturated + laplace.value(estimate.params, phi, sigma)
    extras = {"phi": phi, "sigma": sigma, "llf_marginal": marginal}
    return replace(estimate, converged=estimate.converged and settled, extras=extras)


def _interior_maximum(
    laplace: _MarginalLikelihood, phi: float, sigma: float
) -> tuple[float, float, bool]:
    """Alternate between the effects and their AR(1); the likelihood is unbounded at sigma 0."""
    for _ in range(2000):
        effects = laplace.mode(phi, sigma).params[laplace.cohort.positions]

        def squares(phi: float, effects: Floats = effects) -> float:
            return float(effects @ precision(laplace.gaps, phi, 1.0)[0] @ effects) / len(effects)

        def loss(phi: float, count: int = len(effects)) -> float:
            return count * np.log(squares(phi)) - precision(laplace.gaps, phi, 1.0)[1]

        previous = sigma
        phi = minimize_scalar(
            loss, bounds=(-0.9999, 0.9999), method="bounded", options={"xatol": 1e-10}
        ).x
        sigma = squares(phi) ** 0.5
        if sigma < 1e-5:
            raise ValueError(
                "The joint likelihood has no interior maximum on this data: sigma goes to 0. Use "
                "variance='marginal'."
            )
        if abs(sigma / previous - 1) < 1e-7:
            return float(phi), sigma, True
    return float(phi), sigma, False
