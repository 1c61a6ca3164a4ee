"""The likelihood with only the random effects integrated out, as in glmmTMB.

The criterion is V of `RestrictedLikelihood`, with two differences.

- H is the information of the penalised directions u alone. What the penalties leave free, such as
  the straight line of a spline or the drift of a random walk, is a fixed effect.
- W is each row's observed information, as Laplace's method asks. It differs from the expected for
  the negative binomial and the cloglog link.

The fixed effects and any dispersion minimise the whole of V, its log|H| too. Let Z be the Jacobian
of u, s the slope of log|H| by each row's predictor, and r = H^-1 Z's. When something changes each
row's score by d and its information by e, u moves by H^-1 Z'd, and log|H| changes by

    sum(e diag(Z H^-1 Z')) + (Z r)'d.                                                     (1)
"""

from dataclasses import fields, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from glmmort._engine.constraints import Constraint, stack
from glmmort._engine.covariance import Covariance
from glmmort._engine.dispersion import fit_dispersion
from glmmort._engine.families import LogNormal, NegativeBinomial
from glmmort._engine.leverage import row_variances
from glmmort._engine.likelihood import Likelihood, WorkingValues
from glmmort._engine.penalties import AUTOREGRESSIVE, Penalty, summed
from glmmort._engine.problem import Problem, Quadratic
from glmmort._engine.scoring import Control, Solution, maximise
from glmmort._engine.terms import Factor
from glmmort._fit.smoothing import LEAST_SCALE, RestrictedLikelihood, information_slopes
from glmmort._utils.arrays import Floats

# A step that promises to gain more deviance than this, and more than the last one, is diverging.
_DIVERGING = 1.0
# The information is reused while each Newton decrement is this many times smaller than the last.
_FAST = 10
# A penalty's singular value under this share of the largest is a zero that carries rounding error.
_ZERO_SINGULAR_VALUE = 1e-12


class _ObservedLikelihood(Likelihood):
    """A likelihood whose information is the observed one."""

    def working(self, mu: Floats) -> tuple[Floats, Floats]:
        score, information = super().working(mu)
        excess = self.family.excess_information(self.deaths, mu, self.exposure)
        return score, information if excess is None else information + self.weigh(excess)


class _Response(NamedTuple):
    """The terms of (1) at one fit: H^-1 in the ``part`` that is integrated out, s, and r."""

    part: Problem
    inverse: Covariance
    slopes: Floats
    r: Floats


class MarginalLikelihood(RestrictedLikelihood):
    """Laplace's approximation to the likelihood with the penalised directions integrated out.

    Without a given ``scale``, log rates have the one that maximises it, and deaths `_one_claim`.
    """

    def __init__(
        self, problem: Problem, control: Control, scale: float | None, start: Floats | None
    ) -> None:
        data = problem.likelihood
        observed = _ObservedLikelihood(**{x.name: getattr(data, x.name) for x in fields(data)})
        family = data.family
        self._estimates_dispersion = isinstance(family, NegativeBinomial) and family.estimated
        self._scale_is_one_claim = scale is None and not isinstance(family, LogNormal)
        if isinstance(family, NegativeBinomial):
            observed.family = replace(family, estimated=False)
        super().__init__(problem.on(observed), control, scale, start)

    def hold_scale(self) -> None:
        super().hold_scale()
        self._scale_is_one_claim = False

    def fit(self, point: Floats, control: Control | None = None) -> Solution:
        """The fit at which the fixed effects and any dispersion minimise V."""
        control = control or self._control
        solution = self._tilted(super().fit(point, control), control)
        if not (self._estimates_dispersion and solution.converged):
            return solution

        def mean(fit: Solution) -> Floats:
            return fit.problem.likelihood.mean(fit.problem.design.value(fit.params))

        def refit(fit: Solution, likelihood: Likelihood) -> Solution:
            assert isinstance(likelihood.family, NegativeBinomial)
            known = replace(likelihood, family=replace(likelihood.family, estimated=False))
            return self._tilted(maximise(fit.problem.on(known), fit.params, control), control)

        likelihood = solution.problem.likelihood
        self.solution = solution = fit_dispersion(
            solution, likelihood, mean, refit, control.maxiter, self._dispersion_leverages
        )
        if solution.converged:
            self.problem = solution.problem
        return solution

    def _tilted(self, solution: Solution, control: Control) -> Solution:
        """Go on from a penalised maximum, by scoring steps on the score less the `_tilt`."""
        problem, params = solution.problem, solution.params
        if not solution.converged or solution.quadratic is None:
            return solution
        if self._scale_is_one_claim:
            self.scale = _one_claim(solution)
        quadratic, previous = solution.quadratic, np.inf
        for _ in range(control.maxiter):
            working = problem.at(params)
            quadratic.move(params, working)
            score = quadratic.score - self.scale * self._tilt(problem, params, working)
            step, decrement = quadratic.step(quadratic.factor, score)
            if decrement <= control.tol * problem.unit:
                solution.params = params + step
                solution.deviance = problem.at(solution.params).deviance
                return solution
            if not decrement < max(previous, _DIVERGING * problem.unit):
                break
            params = params + (step if decrement < previous else step / 2)
            if decrement > previous / _FAST:
                quadratic = Quadratic(problem, params, problem.at(params))
            previous = decrement
        solution.converged = False
        return solution

    def _tilt(self, problem: Problem, params: Floats, working: WorkingValues) -> Floats:
        """The slope of log|H| / 2 by the fixed effects, as the random effects follow them.

        By (1) it is X'(s - W Z r) / 2, for their Jacobian X. Of a penalised effect, only the held
        directions are fixed effects.
        """
        part, _, slopes, r = self._response(problem, params, working)
        design = problem.design
        by_row = slopes - working.information * part.design.value(r)
        by_parameter = design.project(design.blocks(params), by_row) / 2
        tilt = np.where(part.design.used, 0, by_parameter)
        for held in self._held_directions:
            tilt[held.positions] += held.weights * (held.weights @ by_parameter[held.positions])
        return tilt

    def _dispersion_leverages(self, solution: Solution) -> Floats:
        """The numbers h that make Cox and Reid's adjustment the exact slope of log|H|.

        With the dispersion a and g = 1 + a mu, a row has the score (y - mu) / g and the information
        mu (1 + a y) / g^2. Their slopes by a, put in (1), give -sum(h mu / g), where

            h = diag(Z H^-1 Z') (2 mu + a y mu - y) / g^2 + Z r (y - mu) / g.
        """
        problem, params = solution.problem, solution.params
        likelihood = problem.likelihood
        assert isinstance(likelihood.family, NegativeBinomial)
        part, inverse, _, r = self._response(problem, params, problem.at(params))
        y, mu = likelihood.deaths, likelihood.mean(problem.design.value(params))
        a = likelihood.family.dispersion
        g = 1 + a * mu
        direct = row_variances(part.design, params, inverse) * (2 * mu + a * y * mu - y) / g**2
        return likelihood.weigh(direct + part.design.value(r) * (y - mu) / g)

    def _response(self, problem: Problem, params: Floats, working: WorkingValues) -> _Response:
        part = self._random_part(problem, params)
        design, inverse = part.design, Quadratic(part, params, working).inverse()
        slopes = information_slopes(problem, design, params, inverse)
        r = inverse @ design.project(design.blocks(params), slopes)
        return _Response(part, inverse, slopes, r)

    def _random_part(self, problem: Problem, params: Floats) -> Problem:
        """The problem of the penalised effects alone, with their unpenalised directions held."""
        effects = [
            Factor(block.levels, block.values, penalties=term.penalties_on(block.levels))
            for term in problem.design.terms
            for block in term.blocks(params)
            if term.penalties_on(block.levels)
        ]
        part = problem.part(effects)
        return replace(part, restrictions=part.restrictions + self._held_directions)

    @cached_property
    def _held_directions(self) -> list[Constraint]:
        """Orthonormal constraints on the directions of each effect that its penalties miss."""
        design, held = self.problem.design, []
        for term in design.terms:
            for levels in design.with_terms([term]).levels:
                penalties = [self._unscaled[x] for x in term.penalties_on(levels)]
                if penalties:
                    total = summed(penalties, levels.positions)
                    held += _unpenalised(total, self.problem.restrictions, design.size)
        return held

    def _integrated(self, quadratic: Quadratic) -> Quadratic:
        part = self._random_part(quadratic.problem, quadratic.origin)
        return Quadratic(part, quadratic.origin, quadratic.point)

    def _estimate_scale(self, solution: Solution, rank: int, inverse: Covariance) -> float:
        """The error variance of log rates that maximises the likelihood, unless it is given."""
        if not isinstance(self._scale_rule, str):
            return self.scale
        problem = solution.problem
        return max(solution.deviance / problem.likelihood.count, LEAST_SCALE * problem.unit)


def _one_claim(solution: Solution) -> float:
    """The scale that leaves the claims the family's variance. For unweighted counts it is 1."""
    likelihood = solution.problem.likelihood
    mu = likelihood.mean(solution.problem.design.value(solution.params))
    return likelihood.claims.poisson_size(likelihood.deaths, mu) * likelihood.claims.weight


def _unpenalised(penalty: Penalty, restrictions: list[Constraint], size: int) -> list[Constraint]:
    """Constraints that span the null space of a penalty, within the restrictions on its effect."""
    positions = penalty.positions
    if penalty.is_diagonal:
        return [Constraint(np.array([at]), np.ones(1)) for at in positions[penalty.diagonal == 0]]
    if penalty.process == AUTOREGRESSIVE:
        return []
    own = [rule for rule in restrictions if np.isin(rule.positions, positions).all()]
    rows = np.vstack([penalty.dense(), stack(own, size)[:, positions]])
    return [Constraint(positions, x) for x in null_space(rows, _ZERO_SINGULAR_VALUE).T]
