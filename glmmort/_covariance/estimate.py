"""What every estimator returns, and the maximum-likelihood estimator."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from glmmort._covariance.identification import Choice, Identification
from glmmort._covariance.influence import Influence
from glmmort._solver.dispersion import dispersion_error
from glmmort._solver.families import Family, NegativeBinomial
from glmmort._solver.problem import Problem
from glmmort._solver.runaway import structural_rank, vanishing_rows, without_flat_products
from glmmort._solver.scoring import Control, Solution, maximise
from glmmort._solver.search import solve
from glmmort._support.arrays import Floats, Ints, Mask
from glmmort._terms.boundary import Boundary, find_boundary
from glmmort._terms.constraints import Conditions
from glmmort._terms.design import Design
from glmmort._terms.terms import Factor


@dataclass(eq=False)
class Estimate:
    """Parameters, all finite, with what is needed to interpret them.

    Attributes
    ----------
    k
        The number of identified parameters, the family's own included.
    boundary
        The levels with rate zero; their entries in ``params`` mean nothing.
    tied, endless, contested
        As in the solver's `Solution`.
    notes
        Sentences for the summary.
    extras
        Numbers that only this estimator has.
    influence
        The source of the covariance. It is not saved.
    """

    params: Floats
    k: float
    family: Family
    converged: bool
    choice: Choice
    history: dict[str, Any] = field(default_factory=dict)
    boundary: Boundary = field(default_factory=Boundary)
    tied: list[int] = field(default_factory=list)
    endless: bool = False
    contested: bool = False
    notes: list[str] = field(default_factory=list)
    extras: dict[str, Any] = field(default_factory=dict)
    influence: Influence | None = None

    def known(self) -> Floats:
        """The parameters, with NaN where a lack of deaths leaves none to build on."""
        params = self.params.copy()
        params[self.choice.unbounded + (self.choice.void if self.boundary.empty else [])] = np.nan
        return params


def maximum_likelihood(
    problem: Problem, conditions: Conditions, control: Control, start: Floats | None = None
) -> Estimate:
    """Maximise, identify and linearise."""
    problem, boundary = without_empty_levels(problem)
    return conclude(solve(problem, control, start), conditions, boundary)


def without_empty_levels(problem: Problem) -> tuple[Problem, Boundary]:
    """Take the weight off the levels with no deaths."""
    likelihood = problem.likelihood
    boundary = find_boundary(problem.design, likelihood.weigh(likelihood.deaths), problem.coupled)
    if problem.penalty is not None:  # A prior keeps its levels finite.
        boundary.empty = {
            number: empty
            for number, empty in boundary.empty.items()
            if not problem.coupled[Boundary({number: empty}).positions(problem.design)].any()
        }
    if boundary.empty:
        problem = problem.on(likelihood.without(boundary.rows(problem.design)))
        empty = boundary.positions(problem.design)
        if problem.coupled[empty].any():
            rules = [rule.without(empty) for rule in problem.restrictions]
            problem = replace(problem, restrictions=rules)
    return problem, boundary


def conclude(solution: Solution, conditions: Conditions, boundary: Boundary) -> Estimate:
    """The identified estimate at a solution."""
    solution = without_flat_products(solution)
    problem, design = solution.problem, solution.problem.design
    found, faint = _identify(solution, conditions, boundary)
    if solution.converged and design.bilinears and faint is None:
        # The null space came from one step back. A constrained step removes the error that leaves,
        # unless the move was so long that the maximum must be found again.
        step, decrement = found.quadratic.step(found.quadratic.factor)
        if decrement > 1e-7:
            solution = maximise(problem, found.params, Control()).after(solution)
            found, faint = _identify(solution, conditions, boundary)
        elif np.abs(step := found.constrain(step)).max() < 1e-4 * np.abs(found.params).max():
            found.params += step
            found.params[found.choice.pinned + found.choice.anchors] = 0
    quadratic, params = found.quadratic, found.params

    k = count_parameters(problem, params) if boundary.empty or faint is not None else quadratic.rank
    family, extras = problem.likelihood.family, {}
    if isinstance(family, NegativeBinomial) and family.estimated:
        k += 1
        mu = problem.likelihood.mean(design.value(params))
        extras["dispersion_se"] = dispersion_error(problem.likelihood, mu, family.dispersion)

    influence = Influence(
        lambda: found.project(quadratic.inverse()),
        lambda: design.jacobian(params, internal=True),
        found.covariance,
    )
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
        found.choice,
        history,
        boundary,
        solution.tied,
        solution.endless,
        solution.contested,
        extras=extras,
        influence=influence,
    )


def _identify(
    solution: Solution, conditions: Conditions, boundary: Boundary
) -> tuple[Identification, Mask | None]:
    """The identification, and the rows that the fit drives to a bound, if any."""
    problem = solution.problem
    near = solution.quadratic if solution.converged else None
    faint = None if near is None else vanishing_rows(problem, solution.params, near.point)[0]
    if faint is not None and not faint.any():
        faint = None
    anchors = _anchors(problem.design, boundary)
    return Identification(problem, solution.params, conditions, near, anchors, faint), faint


def count_parameters(problem: Problem, params: Floats) -> int:
    """The rank on all rows: a rate estimated as zero has still been estimated."""
    generic = params.copy()
    for term in problem.design.bilinears:
        for levels in (*term.loadings, *term.indices):
            values = generic[levels.positions]
            filler = (np.abs(values).mean() or 1.0) * (1 + np.cos(levels.positions) / 2)
            generic[levels.positions] = np.where(values == 0, filler, values)
    every = np.ones(problem.design.nobs, dtype=bool)
    return structural_rank(replace(problem, penalty=None), generic, every)


def _anchors(design: Design, boundary: Boundary) -> list[Ints]:
    """The parameters of each factor whose baseline has no deaths."""
    terms = ((design.terms[number], empty) for number, empty in boundary.empty.items())
    return [
        term.levels.positions
        for term, empty in terms
        if isinstance(term, Factor)
        and term.levels.basis is None
        and (term.levels.slots[empty] < 0).any()
    ]
