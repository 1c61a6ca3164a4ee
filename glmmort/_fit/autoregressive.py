"""A cohort effect that is a stationary AR(1), fitted by the Laplace marginal likelihood."""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize_scalar

from glmmort._engine.constraints import Constraints
from glmmort._engine.covariance import Covariance
from glmmort._engine.design import Design
from glmmort._engine.families import LogNormal
from glmmort._engine.penalties import Penalty, autoregression
from glmmort._engine.problem import Problem, Quadratic
from glmmort._engine.scoring import Solution
from glmmort._engine.terms import Factor, Term, levels_of
from glmmort._fit.estimate import CohortAutoregression, Estimate
from glmmort._fit.fitted_model import FitSettings
from glmmort._fit.maximum_likelihood import without_zero_death_levels
from glmmort._fit.penalised import penalised_estimate
from glmmort._fit.smoothing import RestrictedLikelihood, information_slopes
from glmmort._utils.arrays import Floats


class _MarginalLikelihood(RestrictedLikelihood):
    """The likelihood with only the cohort effect integrated out, as in glmmTMB."""

    def fit(self, point: Floats) -> Solution:
        """The other parameters maximise the whole approximation, its determinant too."""
        solution = super().fit(point)
        problem, params = solution.problem, solution.params
        if not solution.converged or solution.quadratic is None:
            return solution
        quadratic, previous = solution.quadratic, np.inf
        for _ in range(self._control.maxiter):
            working = problem.at(params)
            quadratic.move(params, working)
            step, decrement = quadratic.step(
                quadratic.factor, quadratic.score - self._tilt(quadratic, params)
            )
            if decrement <= self._control.tol:
                solution.params, solution.deviance = (
                    params + step,
                    problem.at(params + step).deviance,
                )
                return solution
            if not decrement < max(previous, 1.0):
                break
            params = params + step * (1 if decrement < previous else 0.5)
            if decrement > previous / 10:
                quadratic = Quadratic(problem, params, problem.at(params))
            previous = decrement
        solution.converged = False
        return solution

    def _tilt(self, quadratic: Quadratic, params: Floats) -> Floats:
        """The slope of half the log determinant by the other parameters, as the cohorts follow."""
        problem, design = quadratic.problem, quadratic.problem.design
        cohort, inverse = self._cohort(problem, params)
        slopes = information_slopes(problem, cohort, params, inverse)
        absorbed = cohort.value(inverse @ cohort.project(cohort.blocks(params), slopes))
        tilt = design.project(
            design.blocks(params), slopes - quadratic.point.information * absorbed
        )
        return np.where(cohort.used, 0, tilt / 2)

    def value(self, solution: Solution) -> float:
        problem, (penalty,) = solution.problem, self.penalties
        likelihood, allowed = problem.likelihood, self.unrestricted(penalty)
        if isinstance(likelihood.family, LogNormal):
            likelihood = replace(likelihood, family=LogNormal(self.scale))
        inverse = self._cohort(problem, solution.params)[1].block(penalty.positions)
        shrinkage = np.linalg.slogdet(allowed.T @ penalty.matrix @ inverse @ allowed)[1]
        return (
            likelihood.loglike(likelihood.deaths) + (shrinkage - solution.deviance / self.scale) / 2
        )

    def _cohort(self, problem: Problem, params: Floats) -> tuple[Design, Covariance]:
        """The cohort effect as a model of its own, and the inverse of its information."""
        (penalty,) = self.penalties
        block = next(
            x for x in problem.design.blocks(params) if penalty.positions[0] in x.levels.positions
        )
        part = problem.part([Factor(*block, penalties=[penalty])])
        return part.design, Quadratic(part, params, problem.at(params)).compact_inverse()

    def _integrated(self, quadratic: Quadratic, inverse: Covariance) -> tuple[Design, Covariance]:
        return self._cohort(quadratic.problem, quadratic.origin)

    def _estimate_scale(self, solution: Solution, rank: int, inverse: Covariance) -> float:
        estimated = isinstance(solution.problem.likelihood.family, LogNormal)
        return (
            max(solution.deviance / solution.problem.likelihood.count, 1e-12) if estimated else 1.0
        )


def fit_autoregressive(
    problem: Problem,
    penalty: Penalty,
    constraints: Constraints,
    settings: FitSettings,
    start: Floats | None,
) -> Estimate:
    """Give the cohort effect this AR(1) ``penalty``, in place of any that it has.

    Beside other penalties it is chosen with them by REML. With ``variance="joint"``, go on to the
    interior maximum of the joint likelihood, if there is one.
    """
    held, joint = settings.held, settings.options.get("variance") == "joint"

    def with_penalty(term: Term) -> Term:
        if not any(penalty.positions[0] in x.positions for x in levels_of(term)):
            return term
        others = [x for x in term.penalties if x.positions[0] != penalty.positions[0]]
        return replace(term, penalties=[*others, penalty])

    problem, zero_levels = without_zero_death_levels(
        problem.part([with_penalty(term) for term in problem.design.terms])
    )
    alone, number = len(problem.design.penalties) == 1, problem.design.penalties.index(penalty)
    if joint and not alone:
        raise ValueError("variance='joint' cannot be combined with smooth or random terms.")
    criterion = (_MarginalLikelihood if alone else RestrictedLikelihood)(
        problem, settings.control, None if alone else settings.scale, start
    )
    if held is not None:
        solution = RestrictedLikelihood.fit(criterion, held) if joint else criterion.fit(held)
    else:
        solution = criterion.maximise()
        solution = _interior_maximum(criterion) if joint else solution
    marginal = criterion.value(solution) if isinstance(criterion, _MarginalLikelihood) else None
    estimate = penalised_estimate(criterion, solution, constraints, zero_levels, held is None)
    phi = criterion.phi(number)
    sigma = (criterion.scale / estimate.lambdas[penalty.name]) ** 0.5
    llf_marginal = None if marginal is None else float(marginal)
    estimate.autoregression = CohortAutoregression(phi, sigma, llf_marginal)
    how = "REML" if not alone else f"the {'joint' if joint else 'Laplace marginal'} likelihood"
    value = "" if marginal is None else f", marginal log-likelihood {marginal:.3f}"
    estimate.notes.append(
        f"AR(1) by {how}: phi = {phi:.4f}, sigma = {sigma:.4g}{value}. The "
        "log-likelihood and AIC above are conditional on the cohort effects, and k is their "
        "effective number. Standard errors allow for the uncertainty of phi and sigma."
    )
    if alone and (settings.scale is not None or settings.cov_type != "nonrobust"):
        estimate.notes.append(
            "scale and cov_type change only the variance that comes from the deaths; phi and "
            "sigma still assume the family's variation."
        )
    if estimate.effective_shares[penalty.positions].sum() < 0.05:
        estimate.notes.append(
            "sigma is at or near 0: there is no sign of a cohort effect, and phi means little."
        )
    return estimate


def _interior_maximum(criterion: RestrictedLikelihood) -> Solution:
    """Alternate between the effects and their AR(1); the likelihood is unbounded at sigma 0."""
    (penalty,), point = criterion.penalties, criterion.point
    gaps = np.asarray(penalty.gaps)
    for _ in range(2000):
        solution = RestrictedLikelihood.fit(criterion, point)
        effects = solution.params[penalty.positions]
        if isinstance(solution.problem.likelihood.family, LogNormal):
            design = solution.problem.design
            squares = solution.problem.likelihood.at(design.value(solution.params)).deviance
            criterion.scale = squares / solution.problem.likelihood.count

        def variance(phi: float, effects: Floats = effects) -> float:
            return float(effects @ autoregression(gaps, phi) @ effects) / len(effects)

        def loss(phi: float, count: int = len(effects)) -> float:
            return count * np.log(variance(phi)) - np.linalg.slogdet(autoregression(gaps, phi))[1]

        phi = minimize_scalar(
            loss, bounds=(-0.9999, 0.9999), method="bounded", options={"xatol": 1e-10}
        ).x
        if variance(phi) < 1e-10:
            raise ValueError(
                "The joint likelihood has no interior maximum on this data: sigma goes to 0. Use "
                "variance='marginal'."
            )
        previous, point = (
            point,
            np.array([np.log(criterion.scale / variance(phi)), np.arctanh(phi)]),
        )
        if abs(point[0] - previous[0]) < 2e-7:
            return RestrictedLikelihood.fit(criterion, point)
    return replace(solution, converged=False)
