"""The maximum-likelihood estimator, and the estimate at any solution."""

from dataclasses import replace
from functools import cache, partial

import numpy as np

from glmmort._engine.constraints import Constraints
from glmmort._engine.covariance import Covariance, DenseCovariance
from glmmort._engine.design import Design
from glmmort._engine.dispersion import dispersion_error
from glmmort._engine.families import NegativeBinomial
from glmmort._engine.penalised_covariance import penalty_shares, prior_part
from glmmort._engine.problem import Problem
from glmmort._engine.scoring import Control, Solution, maximise
from glmmort._engine.search import solve
from glmmort._engine.separation import separated_rows, structural_rank, without_flat_products
from glmmort._engine.terms import Factor
from glmmort._engine.zero_deaths import ZeroDeathLevels, find_zero_death_levels
from glmmort._fit.estimate import Estimate
from glmmort._fit.identification import Identification
from glmmort._fit.sandwich import Sandwich
from glmmort._utils.arrays import Floats, Ints, Mask

# A covariance of up to this many parameters is reported as a whole matrix, of 8 MB at most.
# Seeded draws depend on its rounding, and scaling or adding factors would round it differently.
_MOST_REPORTED_WHOLE = 1000
# The deviance that one more step may promise, before the maximum is searched for again.
_LARGEST_DECREMENT = 1e-7
# That search starts beside the maximum, so it gets few steps.
_MOST_POLISHING_STEPS = 50
# A last step is a correction only if it is this small beside the largest parameter.
_LARGEST_CORRECTION = 1e-4
# A step this short is rounding error, and cannot change the deviance.
_NEGLIGIBLE_STEP = 1e-9
# Two deviances are the same to rounding error if they differ by this, plus this share of one.
_DEVIANCE_ERROR = 1e-6
_RELATIVE_DEVIANCE_ERROR = 1e-10


def maximum_likelihood(
    problem: Problem, constraints: Constraints, control: Control, start: Floats | None = None
) -> Estimate:
    """Maximise the likelihood, and identify the parameters at its maximum."""
    problem, zero_levels = without_zero_death_levels(problem)
    return estimate_at(solve(problem, control, start), constraints, zero_levels)


def without_zero_death_levels(problem: Problem) -> tuple[Problem, ZeroDeathLevels]:
    """The problem with no weight on the levels that have no deaths, and those levels."""
    likelihood = problem.likelihood
    zero_levels = find_zero_death_levels(
        problem.design, likelihood.weighted_deaths, problem.coupled, problem.given
    )
    if zero_levels.empty:
        problem = problem.on(likelihood.without(zero_levels.rows(problem.design)))
        empty = zero_levels.positions(problem.design)
        if problem.coupled[empty].any():
            rules = [rule.without(empty) for rule in problem.restrictions]
            problem = replace(problem, restrictions=rules)
    return problem, zero_levels


def estimate_at(
    solution: Solution, constraints: Constraints, zero_levels: ZeroDeathLevels, exact: bool = False
) -> Estimate:
    """The identified estimate at a solution. ``exact`` is as for `Identification`."""
    solution = without_flat_products(solution)
    problem, design = solution.problem, solution.problem.design
    found, separated = _identify(solution, constraints, zero_levels, exact)
    if solution.converged and design.bilinears and separated is None:
        # The null space was computed one iteration earlier. One constrained step removes the
        # resulting error, unless that is so large that the maximum must be found again.
        step, decrement = found.quadratic.step(found.quadratic.factor)
        if decrement > _LARGEST_DECREMENT * problem.unit:
            again = maximise(problem, found.params, Control(_MOST_POLISHING_STEPS))
            highest = solution.deviance + _DEVIANCE_ERROR * problem.unit
            if again.converged and again.deviance <= highest:
                solution = again.after(solution)
                found, separated = _identify(solution, constraints, zero_levels, exact)
        else:
            _take_last_step(found, found.constrain(step), solution)
    params, family = found.params, problem.likelihood.family

    # k is the rank of the information, less what the penalties take, plus any dispersion.
    k: float = found.rank
    if zero_levels.empty or separated is not None:
        k = count_parameters(problem, params)
    sandwich, shrinkage, dispersion_se = _sandwich(found, design), None, None
    if design.penalties:
        inverse = found.covariance()
        sandwich = _with_prior(sandwich, inverse, design)
        shrinkage = _shrinkage(inverse, design)
        k -= float(shrinkage.sum())
    if isinstance(family, NegativeBinomial) and family.estimated:
        k += 1
        mu = problem.likelihood.mean(design.value(params))
        dispersion_se = dispersion_error(problem.likelihood, mu, family.dispersion)

    history = {
        "iteration": len(solution.deviances),
        "deviance": solution.deviances,
        "decrement": solution.decrements,
    }
    return Estimate(
        params,
        k,
        family,
        solution.converged,
        found.applied,
        history,
        zero_levels,
        tied=solution.tied,
        diverged=solution.diverged,
        multimodal=solution.multimodal,
        sandwich=sandwich,
        dispersion_se=dispersion_se,
        shrinkage=shrinkage,
    )


def _take_last_step(found: Identification, step: Floats, solution: Solution) -> None:
    """Add a step to the identified parameters, if it is small and does no harm."""
    is_correction = np.abs(step).max() < _LARGEST_CORRECTION * np.abs(found.params).max()
    if not is_correction:
        return
    step[found.applied.pinned + found.applied.anchors] = 0
    # Along a ridge even a short step can raise the deviance.
    negligible = np.abs(step).max() < _NEGLIGIBLE_STEP
    if negligible or not _is_worse(solution.problem.at(found.params + step).deviance, solution):
        found.params += step


def _sandwich(found: Identification, design: Design) -> Sandwich:
    """The sandwich of maximum likelihood, whose own covariance is the inverse information."""

    def inverse() -> Covariance:
        return _as_reported(found.covariance())

    return Sandwich(
        bread=lambda: found.project(found.quadratic.inverse().dense()),
        instruments=lambda: design.jacobian(found.params, internal=True),
        direct=inverse,
        inverse=inverse,
    )


def _with_prior(sandwich: Sandwich, inverse: Covariance, design: Design) -> Sandwich:
    """Split the Bayesian covariance V = (I + S)⁻¹ between the deaths and the penalties S.

    V = V I V + V S V. A scale or a robust covariance replaces only the first part.
    """

    @cache
    def prior() -> Covariance:
        return _as_reported(prior_part(design.penalties, inverse))

    return replace(sandwich, direct=lambda: _as_reported(inverse) - prior(), prior=prior)


def _shrinkage(inverse: Covariance, design: Design) -> Floats:
    """The diagonal of S V, which is the share of each parameter that the penalties S take."""
    shares = np.zeros(design.size)
    for penalty in design.penalties:
        shares[penalty.positions] += penalty_shares(penalty, inverse)
    return shares


def _as_reported(covariance: Covariance) -> Covariance:
    if covariance.size > _MOST_REPORTED_WHOLE:
        return covariance
    return DenseCovariance(covariance.dense())


def _identify(
    solution: Solution, constraints: Constraints, zero_levels: ZeroDeathLevels, exact: bool
) -> tuple[Identification, Mask | None]:
    """The identification, and the rows that the fit drives to a bound, if any."""
    problem = solution.problem
    near = solution.quadratic if solution.converged else None
    separated = None
    if near is not None:
        rows = separated_rows(problem, solution.params, near.point)[0]
        separated = rows if rows.any() else None
    anchors = _anchors(problem.design, zero_levels)
    identify = partial(Identification, problem, solution.params, constraints, near, anchors)
    found = identify(separated, exact)
    if _is_worse(found.quadratic.point.deviance, solution):
        found = identify(separated, exact=True)  # A nearly null direction was taken for a null one.
    return found, separated


def _is_worse(deviance: float, solution: Solution) -> bool:
    """Whether a deviance is above the solution's by more than rounding error, or is NaN."""
    relative_error = _RELATIVE_DEVIANCE_ERROR * abs(solution.deviance)
    return (
        not deviance <= solution.deviance + _DEVIANCE_ERROR * solution.problem.unit + relative_error
    )


def count_parameters(problem: Problem, params: Floats) -> int:
    """The rank of the Jacobian on all rows, with any penalties. A rate of zero counts."""
    # A zero on one side of a product would hide the other side, so unequal values replace zeros.
    generic = params.copy()
    for term in problem.design.bilinears:
        for levels in (*term.loadings, *term.indices):
            values = generic[levels.positions]
            filler = (np.abs(values).mean() or 1.0) * (1 + np.cos(levels.positions) / 2)
            generic[levels.positions] = np.where(values == 0, filler, values)
    every = np.ones(problem.design.nobs, dtype=bool)
    return structural_rank(problem, generic, every)


def _anchors(design: Design, zero_levels: ZeroDeathLevels) -> list[Ints]:
    """The parameters of each factor whose baseline has no deaths."""
    terms = ((design.terms[number], empty) for number, empty in zero_levels.empty.items())
    return [
        term.levels.positions
        for term, empty in terms
        if isinstance(term, Factor)
        and term.levels.basis is None
        and (term.levels.slots[empty] < 0).any()
    ]
