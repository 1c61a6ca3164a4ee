"""From a problem to its maximum: the starts to try, and what to do when none ends."""

from glmmort._solver.dispersion import fit_dispersion
from glmmort._solver.families import NegativeBinomial
from glmmort._solver.problem import Problem
from glmmort._solver.ridge import cohort_term, search_ridge
from glmmort._solver.runaway import swing, tie_thin_loadings, vanishing_rows
from glmmort._solver.scoring import Control, Solution, maximise
from glmmort._solver.starts import CONTESTED, additive_start, bilinear_start, linear_start
from glmmort._support.arrays import Floats

# Ranges of log rates, implied by one loading, that end a search at once or after some steps.
_HOPELESS, _SUSPECT, _PATIENCE = 300.0, 30.0, 50
# The numbers of deaths below which loadings are tied, in the order tried.
_THIN = (5, 10, 20, 40, 80, 160)


def solve(problem: Problem, control: Control, start: Floats | None = None) -> Solution:
    """The maximum. Its ``problem`` carries any estimated dispersion and tied loadings."""
    if start is not None:
        start = start * problem.design.used
        loadings = (x.positions for term in problem.design.bilinears for x in term.loadings)
        if not all(start[positions].any() for positions in loadings):
            start = None  # A product that starts at zero has no gradient, and would stay there.
    solution = _search(problem, control, start)
    if solution.endless and cohort_term(problem.design) is None:
        solution = _with_ties(problem, control) or solution
    family = problem.likelihood.family
    if isinstance(family, NegativeBinomial) and family.estimated and not solution.endless:
        return fit_dispersion(solution, control)
    return solution


def _with_ties(problem: Problem, control: Control) -> Solution | None:
    """The finite maximum that ties the fewest loadings."""
    count = 0
    for fewest in _THIN:
        restricted, tied = tie_thin_loadings(problem, fewest)
        if len(tied) > count:
            count = len(tied)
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
        return _check_bounded(search_ridge(problem, term, control, start))
    if start is not None:
        return _climb(problem, start, control)
    additive = additive_start(problem)
    start, rivalry = bilinear_start(problem, additive, 0, control.maxiter)
    found = [_climb(problem, start, control)]
    if rivalry > CONTESTED or problem.restrictions or not found[0].converged:
        others = (bilinear_start(problem, additive, variant)[0] for variant in (1, 2, 3))
        found += [_climb(problem, other, control) for other in others]
    finite = [solution for solution in found if solution.converged]
    best = min(finite or found, key=Solution.merit)
    best.contested = any(abs(other.deviance - best.deviance) > 1e-3 for other in found)
    return best


def _climb(problem: Problem, start: Floats, control: Control) -> Solution:
    def adrift(solution: Solution) -> bool:
        limit = _HOPELESS if len(solution.deviances) < _PATIENCE else _SUSPECT
        return swing(problem.design, solution.params) > limit and solution.decrements[-1] > 1e-6

    return _check_bounded(maximise(problem, start, control, adrift))


def _check_bounded(solution: Solution) -> Solution:
    """The decrement also vanishes when a loading drives rows with no deaths to rate zero."""
    if solution.converged and solution.quadratic is not None:
        point = solution.quadratic.point
        if vanishing_rows(solution.problem, solution.params, point)[1]:
            solution.converged, solution.endless = False, True
    return solution
