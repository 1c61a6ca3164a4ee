"""Maximise a likelihood: the starts to try, and the remedy when all of them diverge."""

from collections.abc import Callable

import numpy as np

from glmmort._engine.cohort_trend_search import cohort_term, search_cohort_trend
from glmmort._engine.design import Design
from glmmort._engine.dispersion import fit_dispersion
from glmmort._engine.families import NegativeBinomial
from glmmort._engine.likelihood import Likelihood
from glmmort._engine.problem import Problem
from glmmort._engine.scoring import Control, Solution, maximise
from glmmort._engine.separation import log_rate_range, separated_rows, tie_thin_loadings
from glmmort._engine.staged_start import has_stages, staged_start
from glmmort._engine.starts import MULTIMODAL, additive_start, bilinear_start, linear_start
from glmmort._utils.arrays import Floats

# A fit is taken to diverge if a loading implies a range of log rates over _DIVERGED. No mortality
# spans even _SUSPECT, but a fit can pass that far on its way, so it is given _PATIENCE steps.
_DIVERGED, _SUSPECT, _PATIENCE = 300.0, 30.0, 50
# A fit whose Newton decrement is below this is about to converge, so it is not abandoned.
_NEARLY_CONVERGED = 1e-6
# Two starts reached different maxima if their deviances differ by more than convergence leaves.
_OTHER_MAXIMUM = 1e-3
# The numbers of deaths below which loadings are tied. They double, so that few are tied in vain.
_THIN = (5, 10, 20, 40, 80, 160)


def solve(
    problem: Problem,
    control: Control,
    start: Floats | None = None,
    leverages: Callable[[Solution], Floats] | None = None,
) -> Solution:
    """The maximum. Its ``problem`` carries any estimated dispersion and tied loadings.

    ``leverages`` is as for `fit_dispersion`.
    """
    start = _usable_start(problem.design, start)
    if start is None and has_stages(problem):
        staged = _by_stages(problem, control)
        if staged is not None:
            return staged
    solution = _search(problem, control, start)
    if solution.diverged and cohort_term(problem.design) is None:
        solution = _with_ties(problem, control) or solution
    family = problem.likelihood.family
    if isinstance(family, NegativeBinomial) and family.estimated and not solution.diverged:
        return _with_dispersion(problem, solution, control, leverages)
    return solution


def _usable_start(design: Design, start: Floats | None) -> Floats | None:
    """None for a start with a product at zero, which has no gradient and would stay there."""
    if start is None:
        return None
    start = start * design.used
    loadings = [loading for term in design.bilinears for loading in term.loadings]
    return start if all(start[loading.positions].any() for loading in loadings) else None


def _with_dispersion(
    problem: Problem,
    solution: Solution,
    control: Control,
    leverages: Callable[[Solution], Floats] | None,
) -> Solution:
    """Go on from a solution to the maximum over the negative binomial's dispersion too."""

    def mean(fit: Solution) -> Floats:
        return problem.likelihood.mean(problem.design.value(fit.params))

    def refit(fit: Solution, likelihood: Likelihood) -> Solution:
        return maximise(fit.problem.on(likelihood), fit.params, control).after(fit)

    return fit_dispersion(solution, problem.likelihood, mean, refit, control.maxiter, leverages)


def _by_stages(problem: Problem, control: Control) -> Solution | None:
    """The maximum from a staged start, or None if that does not reach one."""
    start = staged_start(problem, lambda part: _search(part, control, None))
    if start is None or not np.isfinite(start).all():
        return None
    solution = _search(problem, control, start)
    return solution if solution.converged else None


def _with_ties(problem: Problem, control: Control) -> Solution | None:
    """The finite maximum that ties the fewest loadings."""
    already_tied = 0
    for fewest in _THIN:
        restricted, tied = tie_thin_loadings(problem, fewest)
        if len(tied) > already_tied:
            already_tied = len(tied)
            solution = _search(restricted, control, None)
            if solution.converged:
                solution.tied = tied
                return solution
    return None


def _search(problem: Problem, control: Control, start: Floats | None) -> Solution:
    if not problem.design.bilinears:
        return maximise(problem, linear_start(problem) if start is None else start, control)
    term = cohort_term(problem.design)
    if term is not None:
        return _check_bounded(search_cohort_trend(problem, term, control, start))
    if start is not None:
        return _maximise_from(problem, start, control)
    return _best_of_starts(problem, control)


def _best_of_starts(problem: Problem, control: Control) -> Solution:
    """The maximum from the usual start, or the best of four if there may be several maxima."""
    additive = additive_start(problem)
    start, singular_ratio = bilinear_start(problem, additive, 0, control.maxiter)
    found = [_maximise_from(problem, start, control)]
    doubtful = singular_ratio > MULTIMODAL or problem.restrictions or not found[0].converged
    has_other_starts = any(not term.penalties for term in problem.design.bilinears)
    if doubtful and has_other_starts:
        for variant in (1, 2, 3):
            start = bilinear_start(problem, additive, variant)[0]
            found.append(_maximise_from(problem, start, control))
    converged = [solution for solution in found if solution.converged]
    best = min(converged or found, key=Solution.rank_key)
    gaps = [abs(other.deviance - best.deviance) for other in found]
    best.multimodal = any(gap > _OTHER_MAXIMUM * problem.unit for gap in gaps)
    return best


def _maximise_from(problem: Problem, start: Floats, control: Control) -> Solution:
    def is_diverging(solution: Solution) -> bool:
        limit = _DIVERGED if len(solution.deviances) < _PATIENCE else _SUSPECT
        too_wide = log_rate_range(problem.design, solution.params) > limit
        return too_wide and solution.decrements[-1] > _NEARLY_CONVERGED * problem.unit

    return _check_bounded(maximise(problem, start, control, is_diverging))


def _check_bounded(solution: Solution) -> Solution:
    """Mark separation as divergence, since the Newton decrement vanishes there too."""
    if solution.converged and solution.quadratic is not None:
        point = solution.quadratic.point
        _, caused_by_product = separated_rows(solution.problem, solution.params, point)
        if caused_by_product:
            solution.converged, solution.diverged = False, True
    return solution
