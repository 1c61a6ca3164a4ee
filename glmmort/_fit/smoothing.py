"""The restricted likelihood of a model's smoothing parameters, and its maximum."""

from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np
from scipy.linalg import null_space

from glmmort._engine.constraints import stack
from glmmort._engine.covariance import Covariance
from glmmort._engine.design import Design
from glmmort._engine.factors import LevelEffects
from glmmort._engine.leverage import row_variances
from glmmort._engine.penalised_covariance import (
    lift_covariance,
    pair_trace,
    penalty_shares,
)
from glmmort._engine.penalties import AUTOREGRESSIVE, Penalty, autoregression
from glmmort._engine.problem import Problem, Quadratic
from glmmort._engine.product_scale import product_scales
from glmmort._engine.scoring import Control, Solution
from glmmort._engine.search import solve
from glmmort._engine.smoothness_search import Slopes, search_smoothness
from glmmort._engine.terms import Bilinear, Term, levels_of
from glmmort._utils.arrays import Floats, Mask

# How far log lambda may go from where penalty and data balance. A penalty that is not diagonal
# would hide the rank of the information if it were much stronger.
_BELOW, _ABOVE, _ABOVE_DENSE = 20.0, 25.0, 11.5
_MOST_ATANH = 5.0


class RestrictedLikelihood:
    """Laplace's approximation to the likelihood with every parameter integrated out.

    Its argument, ``point``, holds log lambda for each penalty and then atanh(phi) for each AR(1).
    Lambda is in units of deviance, so the prior precision is lambda over the ``scale``.

    With few deaths, a product can run off towards wild loadings on a vanishing index. So a smooth
    loading's standard deviation about its mean of 1 has a standard half-normal prior.

    Attributes
    ----------
    problem
        A copy of the problem given. Its ``penalties`` are rewritten at each point, and its
        products have their scales held.
    balance
        As `balanced_smoothing`.
    spreads, on_loadings
        The variance of a typical level that each penalty allows at a precision of 1, and whether
        it is on a loading.
    solution
        The fit at the latest point.
    """

    def __init__(
        self, problem: Problem, control: Control, scale: str | float | None, start: Floats | None
    ) -> None:
        self._given, self._control, self._start = problem.design.penalties, control, start
        self._scale_rule = scale or ("X2" if problem.likelihood.family.name == "lognormal" else 1.0)
        self.scale = 1.0 if isinstance(self._scale_rule, str) else float(self._scale_rule)
        design = problem.design.with_terms(
            [replace(x, penalties=list(map(replace, x.penalties))) for x in problem.design.terms]
        )
        design.__dict__["numeric"] = problem.design.numeric
        scales = product_scales(design, problem.likelihood.weighted_deaths)
        rules = problem.restrictions + [rule for x in scales for rule in x.constraints()]
        self.problem = Problem(design, problem.likelihood, rules, scales)
        self.penalties, self.balance = design.penalties, balanced_smoothing(problem)
        self._serial = [i for i, x in enumerate(self.penalties) if x.process == AUTOREGRESSIVE]
        self.spreads, self.on_loadings = _spreads(design)
        limits = [
            1.0 if x else y.prior_sd for x, y in zip(self.on_loadings, self.penalties, strict=True)
        ]
        prior_sds = np.array([np.inf if x is None else x for x in limits])
        self._prior_weights = np.append(self.spreads / prior_sds**2, np.zeros(len(self._serial)))
        # The start lets each effect move log rates by about 0.1, or less where deaths are few.
        logs = np.clip(np.log(100 * self.scale * self.spreads), self.balance - 8, self.balance)
        self.point = np.append(logs, np.full(len(self._serial), 0.5))
        self.point = np.maximum(self.point, np.log(4 * self.scale * self._prior_weights + 1e-300))
        for i, given in enumerate(self._given):
            self.point[i] = self.point[i] if given.smoothing is None else np.log(given.smoothing)
        self.solution: Solution | None = None
        self.deviances: list[float] = []

    def phi(self, number: int) -> float:
        """The autocorrelation of one penalty's process, or 0 if it has none."""
        if number not in self._serial:
            return 0.0
        return float(np.tanh(self.point[len(self.penalties) + self._serial.index(number)]))

    def assign(self, point: Floats) -> None:
        self.point = point
        for i, penalty in enumerate(self.penalties):
            penalty.matrix = self._matrix(i, self.phi(i))

    def fit(self, point: Floats) -> Solution:
        """The penalised maximum at a point, from the last one that converged."""
        self.assign(point)
        solution = solve(self.problem, self._control, self._start, self.leverages)
        if solution.converged:
            if self.solution is not None:
                solution.tied += self.solution.tied
                solution.multimodal |= self.solution.multimodal
            self.problem, self._start = solution.problem, solution.params
        self.solution = solution
        return solution

    def maximise(self) -> Solution:
        """The fit at the best point. It has converged only if the search has too."""
        free = np.array([x.smoothing is None for x in self._given])
        above = np.array([_ABOVE if x.is_diagonal else _ABOVE_DENSE for x in self._given])
        limits = np.full(len(self._serial), _MOST_ATANH)
        logs = self.point[: len(free)]
        low = np.append(np.where(free, self.balance - _BELOW, logs), -limits)
        high = np.append(np.where(free, self.balance + above, logs), limits)
        given_control, gradient = self._control, np.ones(1)
        # Beside a product, a cohort's trend lies on a ridge, where a rough fit stops anywhere.
        design = self.problem.design
        ridge = design.bilinears and design.has_cohorts
        roughest = 0 if ridge else 1e-3

        def slopes(point: Floats) -> Slopes | None:
            """Far from the best point, a rough fit gives the slopes well enough."""
            nonlocal gradient
            rough = roughest * min(np.abs(gradient).max(), 1) ** 2
            self._control = Control(given_control.maxiter, max(rough, given_control.tol))
            if (found := self.slopes(point)) is not None:
                gradient = found.gradient * (low < high)
            return found

        point, found = search_smoothness(slopes, self.point, low, high, self._control.maxiter)
        exact, self._control = self._control == given_control, given_control
        solution = self.solution if point is self.point and exact else self.fit(point)
        assert solution is not None
        solution.converged &= found
        return solution

    def slopes(self, point: Floats) -> Slopes | None:
        """Those of minus twice the log-likelihood. The Hessian holds the information fixed."""
        solution = self.fit(point)
        problem, params = solution.problem, solution.params
        working = problem.likelihood.at(problem.design.value(params))
        self.deviances.append(working.deviance)
        if not solution.converged:
            return None
        quadratic = Quadratic(problem, params, working)
        inverse = quadratic.compact_inverse()
        self.scale = self._estimate_scale(solution, quadratic.rank, inverse)
        design, integrated = self._integrated(quadratic, inverse)
        response = integrated @ design.project(
            design.blocks(params), information_slopes(problem, design, params, integrated)
        )
        priors = [self._prior_covariance(penalty) for penalty in self.penalties]

        def slope(number: int, change: Penalty) -> float:
            own = params[change.positions]
            pull = change.times(own)
            trace = penalty_shares(change, integrated).sum() - _own_trace(
                change.times(priors[number])
            )
            return float(own @ pull / self.scale + trace - response[change.positions] @ pull)

        changes = list(enumerate(self.penalties)) + [self._by_phi(i, 1) for i in self._serial]
        gradient = np.array([slope(*change) for change in changes])
        hessian = np.diag(
            np.append(gradient[: len(priors)], [slope(*self._by_phi(i, 2)) for i in self._serial])
        )
        for j, i in enumerate(self._serial, len(priors)):
            hessian[i, j] = gradient[j]
        pulls = np.zeros((len(params), len(changes)))
        for j, (_, change) in enumerate(changes):
            pulls[change.positions, j] = change.times(params[change.positions])
        responses = pulls.T @ (inverse @ pulls)
        shares = [x.times(priors[i]) for i, x in changes]
        for j, k in combinations_with_replacement(range(len(changes)), 2):
            first, second = changes[j][1], changes[k][1]
            hessian[j, k] -= 2 * responses[j, k] / self.scale + pair_trace(
                first, second, integrated
            )
            if first.positions[0] == second.positions[0]:
                hessian[j, k] += (shares[j] * shares[k].T).sum()
            hessian[k, j] = hessian[j, k]
        variances = self.scale * self._prior_weights * np.exp(-point)
        return Slopes(gradient - variances, hessian + np.diag(variances))

    def leverages(self, solution: Solution) -> Floats:
        """Each row's leverage under the terms that are integrated out."""
        problem, params = solution.problem, solution.params
        quadratic = Quadratic(problem, params, problem.at(params))
        design, inverse = self._integrated(quadratic, quadratic.compact_inverse())
        variances = row_variances(design, params, lift_covariance(design, inverse))
        return np.clip(quadratic.point.information * variances, 0, 1)

    def _integrated(self, quadratic: Quadratic, inverse: Covariance) -> tuple[Design, Covariance]:
        """The terms that are integrated out, and the inverse of their information."""
        return quadratic.problem.design, inverse

    def _estimate_scale(self, solution: Solution, rank: int, inverse: Covariance) -> float:
        if not isinstance(self._scale_rule, str):
            return self.scale
        likelihood, design = solution.problem.likelihood, solution.problem.design
        mu = likelihood.mean(design.value(solution.params))
        squares = (
            likelihood.pearson(mu) ** 2 if self._scale_rule == "X2" else likelihood.deviance(mu)
        )
        k = rank - sum(penalty_shares(x, inverse).sum() for x in self.penalties)
        return max(float(np.nansum(squares)) / max(likelihood.count - k, 0.5), 1e-12)

    def _matrix(self, number: int, phi: float) -> Floats:
        given = self._given[number]
        if number in self._serial and given.gaps is not None:
            return np.exp(self.point[number]) * autoregression(given.gaps, phi)
        return np.exp(self.point[number]) * given.matrix

    def _by_phi(self, number: int, order: int) -> tuple[int, Penalty]:
        """The first or second derivative of a penalty by atanh(phi)."""
        width = 1e-4 if order == 1 else 1e-3
        down, here, up = (
            self._matrix(number, np.tanh(np.arctanh(self.phi(number)) + width * side))
            for side in (-1, 0, 1)
        )
        matrix = (up - down) / (2 * width) if order == 1 else (up + down - 2 * here) / width**2
        return number, replace(self.penalties[number], matrix=matrix)

    def _prior_covariance(self, penalty: Penalty) -> Floats:
        """The generalised inverse of all the penalties on these parameters."""
        if penalty.is_diagonal:
            total = sum(x.matrix for x in self.penalties if x.positions[0] == penalty.positions[0])
            return 1 / np.where(np.greater(total, 0), total, np.inf)
        allowed = self.unrestricted(penalty)
        if penalty.process == AUTOREGRESSIVE and allowed.shape[0] == allowed.shape[1]:
            return np.linalg.inv(penalty.matrix)
        return (
            allowed @ np.linalg.pinv(allowed.T @ penalty.matrix @ allowed, 1e-13, True) @ allowed.T
        )

    def unrestricted(self, penalty: Penalty) -> Floats:
        """A basis of the values that the restrictions allow a penalty's parameters."""
        own = [
            x for x in self.problem.restrictions if np.isin(x.positions, penalty.positions).all()
        ]
        if not own:
            return np.eye(len(penalty.positions))
        return null_space(stack(own, self.problem.design.size)[:, penalty.positions])


def information_slopes(
    problem: Problem, part: Design, params: Floats, inverse: Covariance
) -> Floats:
    """The slope of the log determinant of a part's information, by each row's predictor."""
    value = problem.design.value(params)
    down, up = (problem.likelihood.at(value + step).information for step in (-1e-4, 1e-4))
    return (up - down) / 2e-4 * row_variances(part, params, lift_covariance(part, inverse))


def _own_trace(matrix: Floats) -> float:
    return float(matrix.sum() if matrix.ndim == 1 else matrix.trace())


def _spreads(design: Design) -> tuple[Floats, Mask]:
    spreads, on_loadings = [], []
    for term in design.terms:
        for penalty in term.penalties:
            levels = _levels_under(term, penalty)
            on_loadings.append(isinstance(term, Bilinear) and levels in term.loadings)
            if levels.basis is None:
                spreads.append(1.0)
                continue
            diagonal, basis = penalty.diagonal, levels.part(penalty.positions)[1]
            by_level = np.einsum(
                "ij,ij,j->i", basis, basis, 1 / np.where(diagonal > 0, diagonal, np.inf)
            )
            spreads.append(by_level @ by_level / (by_level.sum() or 1.0) or 1.0)
    return np.array(spreads), np.array(on_loadings)


def _levels_under(term: Term, penalty: Penalty) -> LevelEffects:
    return next(x for x in levels_of(term) if penalty in term.penalties_on(x))


def balanced_smoothing(problem: Problem) -> Floats:
    """For each penalty, the log of the multiple that makes it about as strong as the data."""
    weights, logs = problem.likelihood.first_guess()[1], []
    for term in problem.design.terms:
        for penalty in term.penalties:
            levels = _levels_under(term, penalty)
            multiplier = getattr(term, "multiplier", None)
            totals = levels.index.total(weights if multiplier is None else weights * multiplier**2)
            if isinstance(term, Bilinear) and levels in term.loadings:
                totals = totals * 0.1**2  # An index moves log rates by about this much.
            if levels.grid is not None:
                by_parameter = levels.grid.gram(totals).diagonal()
            elif levels.basis is not None:
                by_parameter = totals @ levels.basis**2
            else:
                by_parameter = levels.reduce(totals)
            own = by_parameter[np.searchsorted(levels.positions, penalty.positions)]
            active = penalty.diagonal > 0
            logs.append(np.log(own[active].mean() or 1.0) - np.log(penalty.diagonal[active]).mean())
    return np.array(logs)
