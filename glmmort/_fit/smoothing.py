"""The restricted likelihood (REML) of a model's smoothing parameters, and its maximum.

The method is that of Wood (2011), "Fast stable restricted maximum likelihood and marginal
likelihood estimation of semiparametric generalized linear models", Journal of the Royal
Statistical Society B 73(1), 3-36, with the expected information in place of the observed.

    theta   the point: each log lambda, then atanh(phi) for each AR(1)
    S       the total penalty, the sum of each lambda times its penalties
    b       the parameters that minimise D(b) + b'Sb, where D is the deviance
    H       J'WJ + S, for the Jacobian J of the predictor and each row's information W
    c       the scale, so that the prior precision of the parameters is S / c

With every parameter integrated out by Laplace's method, minus twice the log-likelihood is

    V(theta) = (D(b) + b'Sb) / c + log|H| - log|S|+ + a constant.                         (1)

Write S_j and S_jk for the derivatives of S. For a log lambda, S_j and S_jj are both its own part
of S. The first term of (1) is at its minimum in b, so b's movement counts only through W, and

    db / d theta_j = -H^-1 S_j b.

Let s be the slope of log|H| by each row's predictor, and r = H^-1 J's. For any matrix A, let

    g(A) = b'Ab / c + tr(H^-1 A) - tr(S^- A) - r'Ab.                                      (2)

Then the gradient and the Hessian are

    dV / d theta_j            = g(S_j),                                                   (3)
    d2V / d theta_j d theta_k = g(S_jk) - 2 b'S_j H^-1 S_k b / c
                                - tr(H^-1 S_j H^-1 S_k) + tr(S^- S_j S^- S_k).            (4)

The gradient is exact under a canonical link, for a known scale and a predictor with no product.
The Hessian leaves out the further terms in which W changes, so it is exact only if W is constant.

A half-normal prior on the standard deviation that a lambda allows adds

    c w exp(-theta_j)                                                                     (5)

to V, where w is that lambda's `SmoothingParameter.prior_weight`.
"""

from dataclasses import replace
from itertools import combinations_with_replacement
from typing import TypeAlias

import numpy as np

from glmmort._engine.covariance import Covariance
from glmmort._engine.design import Design
from glmmort._engine.families import LogNormal
from glmmort._engine.leverage import row_variances
from glmmort._engine.penalised_covariance import (
    lift_covariance,
    pair_trace,
    penalty_pulls,
    penalty_shares,
)
from glmmort._engine.penalties import Penalty, summed
from glmmort._engine.penalty_determinant import PenaltyDeterminant
from glmmort._engine.problem import Problem, Quadratic
from glmmort._engine.product_scale import product_scales
from glmmort._engine.scoring import Control, Solution
from glmmort._engine.search import solve
from glmmort._engine.smoothness_search import Slopes, search_smoothness
from glmmort._fit.scale import estimate_scale
from glmmort._fit.smoothing_parameters import SmoothingParameter, smoothing_parameters
from glmmort._utils.arrays import TINY, Floats

# How far log lambda may go from where penalty and data balance. At _BELOW and _ABOVE, one of the
# two counts for nothing. A penalty that is not diagonal would hide the rank of the information if
# it were much stronger than _ABOVE_COUPLED allows.
_BELOW, _ABOVE, _ABOVE_COUPLED = 20.0, 25.0, 11.5
# This keeps the size of phi under about 0.9999. At 1, an AR(1) has no stationary distribution.
_MOST_ATANH = 5.0
# The search starts at a precision that lets an effect move log rates by about 0.1. It is kept at
# the balance or at most this far below it, where the criterion bends enough for Newton's method.
_START_PRECISION, _START_BELOW = 100, 8
# It starts with no standard deviation over half the scale of its prior, and with phi near 0.46.
_START_PRIOR_PRECISION, _START_ATANH = 4, 0.5
# While the slopes are steep, a fit with this Newton decrement gives them well enough.
_ROUGHEST = 1e-3
# The steps of central differences, which balance truncation against rounding error. A second
# difference divides by the square of its step, so it needs a longer one.
_FIRST_DIFFERENCE, _SECOND_DIFFERENCE = 1e-4, 1e-3
# Floors that keep an estimated scale finite and positive when the fit repeats the data.
_FEWEST_RESIDUAL_DF, LEAST_SCALE = 0.5, 1e-12

# A derivative of S, as the derivatives of the penalties that change.
_Derivative: TypeAlias = list[Penalty]


class RestrictedLikelihood:
    """Laplace's approximation to the likelihood with every parameter integrated out.

    Attributes
    ----------
    problem
        A copy of the problem given. Its ``penalties`` are rewritten at each point, and its
        products have their scales held.
    lambdas
        The smoothing parameters, in the order of the point. Their penalties are the copy's.
    determinant
        log|S|+ at the latest point.
    point, solution
        The latest theta, and the fit there.
    deviances
        The deviance at each point that the search has tried.
    """

    def __init__(
        self, problem: Problem, control: Control, scale: str | float | None, start: Floats | None
    ) -> None:
        self._control, self._start = control, start
        lognormal = isinstance(problem.likelihood.family, LogNormal)
        self._scale_rule = scale or ("X2" if lognormal else problem.unit)
        self.scale = problem.unit if isinstance(self._scale_rule, str) else float(self._scale_rule)

        self.problem = _working_copy(problem)
        design = self.problem.design
        self.penalties = design.penalties
        self._unscaled = dict(zip(self.penalties, problem.design.penalties, strict=True))
        self.lambdas = smoothing_parameters(self.problem)
        self.determinant = PenaltyDeterminant(
            self.penalties, self.problem.restrictions, design.size
        )

        # For the number of each lambda that has a phi, the place of that phi in the point.
        with_phi = [number for number, x in enumerate(self.lambdas) if x.has_phi]
        self.phi_places = {x: place for place, x in enumerate(with_phi, len(self.lambdas))}
        self.point = np.array(
            [*map(self._first_log_lambda, self.lambdas), *[_START_ATANH] * len(with_phi)]
        )
        self.solution: Solution | None = None
        self.deviances: list[float] = []
        self._hessian = np.zeros((len(self.point), len(self.point)))

    def number_of(self, penalty: Penalty) -> int:
        """The place in the point of the lambda of one of the ``penalties``."""
        return next(number for number, x in enumerate(self.lambdas) if penalty in x.penalties)

    def phi(self, number: int) -> float:
        """The autocorrelation that goes with one lambda, or 0 if it has none."""
        if number not in self.phi_places:
            return 0.0
        return float(np.tanh(self.point[self.phi_places[number]]))

    def fit(self, point: Floats, control: Control | None = None) -> Solution:
        """The penalised maximum at a point, from the last one that converged."""
        self.point = point
        for number, parameter in enumerate(self.lambdas):
            multiple, phi = np.exp(point[number]), self.phi(number)
            for penalty in parameter.penalties:
                penalty.matrix = self._unscaled[penalty].matrix_at(multiple, phi)
        solution = solve(self.problem, control or self._control, self._start, self.leverages)
        if solution.converged:
            if self.solution is not None:
                solution.tied += self.solution.tied
                solution.multimodal |= self.solution.multimodal
            self.problem, self._start = solution.problem, solution.params
        self.solution = solution
        return solution

    def hold_scale(self) -> None:
        """Take the latest scale as known from here on."""
        self._scale_rule = self.scale

    def maximise(self, held: int | None = None) -> Solution:
        """The fit at the best point. It has converged only if the search has too.

        The coordinate at the place ``held`` stays where it is.
        """
        low, high = self.bounds()
        if held is not None:
            low[held] = high[held] = self.point[held]
        # Beside a product, a cohort's trend lies on a ridge, where a rough fit stops anywhere.
        design = self.problem.design
        roughest = 0 if design.bilinears and design.has_cohorts else _ROUGHEST
        exact = control = self._control
        steepest = 1.0

        def rough_slopes(point: Floats) -> Slopes | None:
            """The slopes from a fit whose tolerance falls with the square of the last gradient."""
            nonlocal control, steepest
            control = Control(exact.maxiter, max(roughest * min(steepest, 1) ** 2, exact.tol))
            slopes = self.slopes(point, control)
            if slopes is not None:
                steepest = np.abs(slopes.gradient * (low < high)).max()
            return slopes

        best, found = search_smoothness(rough_slopes, self.point, low, high, exact.maxiter)
        solution = self.solution
        if solution is None or best is not self.point or control != exact:
            solution = self.fit(best)
        solution.converged &= found
        return solution

    def log_likelihood(self, solution: Solution) -> float:
        """-V / 2 by (1), for the fit at the latest point. It leaves out the priors of (5).

        The constant is the saturated log-likelihood, plus log(2 pi c) / 2 for each direction that
        is integrated out and has no penalty.
        """
        problem, params = solution.problem, solution.params
        likelihood = problem.likelihood
        if isinstance(likelihood.family, LogNormal):
            likelihood = replace(likelihood, family=LogNormal(self.scale))
        integrated = self._integrated(Quadratic(problem, params, problem.at(params)))
        prior = self.determinant.value()
        criterion = solution.deviance / self.scale + integrated.log_determinant() - prior.log
        unpenalised = (integrated.rank - prior.rank) * np.log(2 * np.pi * self.scale)
        return float(likelihood.loglike(likelihood.deaths) + (unpenalised - criterion) / 2)

    def slopes(self, point: Floats, control: Control | None = None) -> Slopes | None:
        """The gradient and Hessian of V at a point, or None if the fit there does not converge.

        1. Fit b, invert H, and estimate the scale c if it is not known.
        2. Find the derivatives of S, and g of each by (2).
        3. Put the gradient together by (3), and the Hessian by (4).
        4. Add the derivatives of the priors (5).
        """
        solution = self.fit(point, control)
        problem, params = solution.problem, solution.params
        working = problem.likelihood.at(problem.design.value(params))
        self.deviances.append(working.deviance)
        if not solution.converged:
            return None
        quadratic = Quadratic(problem, params, working)
        inverse = quadratic.inverse()
        self.scale = self._estimate_scale(solution, quadratic.rank, inverse)
        expansion = _Expansion(quadratic, inverse, self._integrated(quadratic), self.scale)

        derivatives = self._derivatives()
        traces, pair_traces = self.determinant.traces(derivatives)
        matrices = [summed(derivative) for derivative in derivatives]
        g = np.array([expansion.g(x, trace) for x, trace in zip(matrices, traces, strict=True)])

        count = len(point)
        gradient = g[:count]
        hessian = self._second_derivative_terms(g) - expansion.pair_terms(matrices[:count])
        hessian += pair_traces[:count, :count]

        weights = np.zeros(count)
        weights[: len(self.lambdas)] = [x.prior_weight for x in self.lambdas]
        priors = self.scale * weights * np.exp(-point)
        self._hessian = hessian + np.diag(priors)
        return Slopes(gradient - priors, self._hessian)

    def searched_directions(self) -> tuple[list[Penalty], Floats]:
        """S_j for each coordinate that is not given, and the precision of those coordinates.

        The precision is half of the Hessian of V at the last point whose slopes were found.
        """
        low, high = self.bounds()
        searched, derivatives = np.flatnonzero(low < high), self._derivatives()
        precision = self._hessian[np.ix_(searched, searched)] / 2
        return [summed(derivatives[place]) for place in searched], precision

    def leverages(self, solution: Solution) -> Floats:
        """Each row's leverage under the terms that are integrated out."""
        problem, params = solution.problem, solution.params
        part = self._integrated(Quadratic(problem, params, problem.at(params)))
        design = part.problem.design
        variances = row_variances(design, params, lift_covariance(design, part.inverse()))
        return np.clip(part.point.information * variances, 0, 1)

    def _integrated(self, quadratic: Quadratic) -> Quadratic:
        """The part of a quadratic approximation whose parameters are integrated out."""
        return quadratic

    def _estimate_scale(self, solution: Solution, rank: int, inverse: Covariance) -> float:
        """The scale at which smoothness is chosen: the estimate, but no less than one claim.

        With few deaths a rougher fit lowers the estimate, which would roughen the fit in turn.
        """
        if not isinstance(self._scale_rule, str):
            return self.scale
        likelihood = solution.problem.likelihood
        mu = likelihood.mean(solution.problem.design.value(solution.params))
        effective = rank - sum(penalty_shares(x, inverse).sum() for x in self.penalties)
        residual_df = max(likelihood.count - effective, _FEWEST_RESIDUAL_DF)
        least = LEAST_SCALE * likelihood.claims.unit
        if not isinstance(likelihood.family, LogNormal):
            least = max(least, likelihood.claims.least_scale(likelihood.deaths, mu))
        return max(estimate_scale(self._scale_rule, likelihood, mu, residual_df), least)

    def _first_log_lambda(self, parameter: SmoothingParameter) -> float:
        """The given log lambda, or else where the search starts."""
        if parameter.given is not None:
            return np.log(parameter.given)
        typical = np.log(_START_PRECISION * self.scale * parameter.spread)
        near_balance = np.clip(typical, parameter.balance - _START_BELOW, parameter.balance)
        within_prior = np.log(_START_PRIOR_PRECISION * self.scale * parameter.prior_weight + TINY)
        return max(near_balance, within_prior)

    def bounds(self) -> tuple[Floats, Floats]:
        """The least and the greatest point of the search. They hold a given lambda where it is."""
        low, high = np.full(len(self.point), -_MOST_ATANH), np.full(len(self.point), _MOST_ATANH)
        for number, parameter in enumerate(self.lambdas):
            if parameter.given is not None:
                low[number] = high[number] = self.point[number]
                continue
            diagonal = all(map(self.determinant.is_diagonal_at, parameter.penalties))
            low[number] = parameter.balance - _BELOW
            high[number] = parameter.balance + (_ABOVE if diagonal else _ABOVE_COUPLED)
        return low, high

    def _derivatives(self) -> list[_Derivative]:
        """S_j for each coordinate of the point, and after those S_jj for each phi."""
        by_log_lambda = [parameter.penalties for parameter in self.lambdas]
        by_phi = [self._by_phi(number, order) for order in (1, 2) for number in self.phi_places]
        return by_log_lambda + by_phi

    def _by_phi(self, number: int, order: int) -> _Derivative:
        """The first or second derivative of S by one atanh(phi), from central differences."""
        step = _FIRST_DIFFERENCE if order == 1 else _SECOND_DIFFERENCE
        multiple, centre = np.exp(self.point[number]), np.arctanh(self.phi(number))
        phis = [np.tanh(centre + move) for move in (-step, 0, step)]
        derivative = []
        for penalty in self.lambdas[number].penalties:
            down, here, up = (self._unscaled[penalty].matrix_at(multiple, phi) for phi in phis)
            matrix = (up - down) / (2 * step) if order == 1 else (up + down - 2 * here) / step**2
            derivative.append(replace(penalty, matrix=matrix))
        return derivative

    def _second_derivative_terms(self, g: Floats) -> Floats:
        """The matrix of g(S_jk) in (4), from g of each of the `_derivatives`."""
        terms = np.diag(g[: len(self.point)])
        for number, place in self.phi_places.items():
            terms[number, place] = terms[place, number] = g[place]
            terms[place, place] = g[place + len(self.phi_places)]
        return terms


class _Expansion:
    """The terms of (2) and (4) that come from one fit, whose H has this ``inverse``.

    The H of log|H| is that of the ``part`` that is integrated out, but b moves by the whole H.
    """

    def __init__(
        self, quadratic: Quadratic, inverse: Covariance, part: Quadratic, scale: float
    ) -> None:
        self._params, self._inverse, self._scale = quadratic.origin, inverse, scale
        self._part_inverse = inverse if part is quadratic else part.inverse()
        design = part.problem.design
        s = information_slopes(quadratic.problem, design, self._params, self._part_inverse)
        self._r = self._part_inverse @ design.project(design.blocks(self._params), s)

    def g(self, matrix: Penalty, prior_trace: float) -> float:
        """g(A) by (2), for a matrix A and its tr(S^- A)."""
        own = self._params[matrix.positions]
        pull = matrix.times(own)
        traces = penalty_shares(matrix, self._part_inverse).sum() - prior_trace
        return float(own @ pull / self._scale + traces - self._r[matrix.positions] @ pull)

    def pair_terms(self, derivatives: list[Penalty]) -> Floats:
        """2 b'S_j H^-1 S_k b / c + tr(H^-1 S_j H^-1 S_k), for each pair of derivatives."""
        count = len(derivatives)
        pulls = penalty_pulls(derivatives, self._params)
        movements = pulls.T @ (self._inverse @ pulls)
        terms = np.zeros((count, count))
        for j, k in combinations_with_replacement(range(count), 2):
            trace = pair_trace(derivatives[j], derivatives[k], self._part_inverse)
            terms[j, k] = terms[k, j] = 2 * movements[j, k] / self._scale + trace
        return terms


def information_slopes(
    problem: Problem, part: Design, params: Floats, inverse: Covariance
) -> Floats:
    """The slope s of log|H| by each row's predictor, where ``inverse`` is H^-1 for some terms.

    For a row with information w and Jacobian x, that is the slope of w times x' H^-1 x.
    """
    value = problem.design.value(params)
    down = problem.likelihood.at(value - _FIRST_DIFFERENCE).information
    up = problem.likelihood.at(value + _FIRST_DIFFERENCE).information
    variances = row_variances(part, params, lift_covariance(part, inverse))
    return (up - down) / (2 * _FIRST_DIFFERENCE) * variances


def _working_copy(problem: Problem) -> Problem:
    """The problem with its own copy of each penalty, and the scale of each product held."""
    terms = [
        replace(term, penalties=[replace(penalty) for penalty in term.penalties])
        for term in problem.design.terms
    ]
    design = problem.design.with_same_columns(terms)
    scales = product_scales(design, problem.likelihood.weighted_deaths)
    restrictions = problem.restrictions + [rule for x in scales for rule in x.constraints()]
    return Problem(design, problem.likelihood, restrictions, scales)
