"""The maximum-likelihood estimator, and the estimate at any solution."""

from dataclasses import replace
from functools import cache, partial

import numpy as np

from glmmort._engine.constraints import Constraints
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
        if decrement > 1e-7:
            again = maximise(problem, found.params, Control(50))
            if again.converged and again.deviance <= solution.deviance + 1e-6:
                solution = again.after(solution)
                found, separated = _identify(solution, constraints, zero_levels, exact)
        elif np.abs(step := found.constrain(step)).max() < 1e-4 * np.abs(found.params).max():
            step[found.applied.pinned + found.applied.anchors] = 0
            # A step of mere rounding error needs no check. Along a ridge, a short one can do harm.
            negligible = np.abs(step).max() < 1e-9
            if negligible or not _is_worse(problem.at(found.params + step).deviance, solution):
                found.params += step
    quadratic, params = found.quadratic, found.params
    sandwich = Sandwich(
        lambda: found.project(quadratic.inverse()),
        lambda: design.jacobian(params, internal=True),
        found.covariance,
        inverse=found.covariance,
    )
    k: float = found.rank
    family, shrinkage, dispersion_se = problem.likelihood.family, None, None
    if zero_levels.empty or separated is not None:
        k = count_parameters(problem, params)
    if design.penalties:
        shrinkage = _split_covariance(sandwich, found, design)
        k -= float(shrinkage.sum())
    if isinstance(family, NegativeBinomial) and family.estimated:
        k += 1
        mu = problem.likelihood.mean(design.value(params))
        dispersion_se = dispersion_error(problem.likelihood, mu, family.dispersion)

    steps = solution.deviances
    history = {"iteration": len(steps), "deviance": steps, "decrement": solution.decrements}
    estimate = Estimate(params, k, family, solution.converged, found.applied, history, zero_levels)
    estimate.diverged, estimate.multimodal = solution.diverged, solution.multimodal
    return replace(
        estimate,
        tied=solution.tied,
        shrinkage=shrinkage,
        dispersion_se=dispersion_se,
        sandwich=sandwich,
    )


def _split_covariance(sandwich: Sandwich, found: Identification, design: Design) -> Floats:
    """Split the Bayesian covariance V into the deaths' part and the penalties' part, V S V.

    Returns the diagonal of S V, which is the share of each parameter that the penalties S take.
    """
    covariance, shares = found.covariance(), np.zeros(design.size)
    for penalty in design.penalties:
        shares[penalty.positions] += penalty_shares(penalty, covariance)
    sandwich.prior = prior = cache(partial(prior_part, design.penalties, covariance))
    sandwich.direct = lambda: covariance - prior()
    return shares


def _identify(
    solution: Solution, constraints: Constraints, zero_levels: ZeroDeathLevels, exact: bool
) -> tuple[Identification, Mask | None]:
    """The identification, and the rows that the fit drives to a bound, if any."""
    problem = solution.problem
    near = solution.quadratic if solution.converged else None
    separated = None if near is None else separated_rows(problem, solution.params, near.point)[0]
    if separated is not None and not separated.any():
        separated = None
    anchors = _anchors(problem.design, zero_levels)
    identify = partial(Identification, problem, solution.params, constraints, near, anchors)
    found = identify(separated, exact)
    if _is_worse(found.quadratic.point.deviance, solution):
        found = identify(separated, exact=True)  # A nearly null direction was taken for a null one.
    return found, separated


def _is_worse(deviance: float, solution: Solution) -> bool:
    return not deviance <= solution.deviance + 1e-6 + 1e-10 * abs(solution.deviance)


def count_parameters(problem: Problem, params: Floats) -> int:
    """The rank of the Jacobian on all rows, with any penalties. A rate of zero counts."""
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
