"""The search for models with both a period and a cohort effect, one of them in a product.

A linear trend moves almost freely between the two effects, so the likelihood has a long ridge.
The ridge runs to infinity in both directions and its ends meet: a start that runs off one end has
its optimum on the other side. Each start therefore fixes a different cohort slope.
"""

import numpy as np

from glmmort._solver.problem import Problem
from glmmort._solver.scoring import Control, Solution, maximise
from glmmort._solver.starts import additive_start, bilinear_start, linear_start
from glmmort._support.arrays import Floats
from glmmort._terms.boundary import carrier
from glmmort._terms.design import Design
from glmmort._terms.index import Levels
from glmmort._terms.terms import Bilinear, Factor, Linear, Term

# Slopes of the cohort effect, in log rate a year. Mortality itself improves by about 0.02.
_SLOPES = (-0.05, -0.02, 0.0, 0.02, 0.06)
_SUSPECT, _HOPELESS = 0.25, 3.0
_WEAK = 0.02


def cohort_term(design: Design) -> Factor | Bilinear | None:
    """The cohort term, if the model has the ridge."""
    timed = [(t, carrier(t).index.role) for t in design.terms if not isinstance(t, Linear)]
    cohorts = [term for term, role in timed if role == "cohort" and term.multiplier is None]
    periods = [term for term, role in timed if role == "period"]
    if cohorts and periods and any(isinstance(t, Bilinear) for t in (cohorts[0], *periods)):
        return cohorts[0]
    return None


def slope_weights(levels: Levels) -> Floats:
    """Weights on the levels of a cohort effect that give its least-squares slope."""
    assert levels.index.times is not None
    centred = levels.index.times - levels.index.times.mean()
    return centred / max(centred @ centred, 1e-300)


def search_ridge(
    problem: Problem, term: Factor | Bilinear, control: Control, start: Floats | None
) -> Solution:
    """The best fit from starts spread along the ridge, or the fit from the one given."""
    levels = carrier(term)
    weights = slope_weights(levels)

    def steepness(params: Floats) -> float:
        reach = np.abs(term.loadings[0].table(params)).max() if isinstance(term, Bilinear) else 1
        return float(reach * (weights @ levels.table(params)))

    def run(start: Floats, limit: float, steps: int) -> Solution:
        budget = control._replace(maxiter=steps)
        return maximise(problem, start, budget, lambda params: abs(steepness(params)) > limit)

    def finish(solution: Solution) -> Solution:
        if solution.converged or len(solution.deviances) >= control.maxiter:
            return solution
        steps = control.maxiter - len(solution.deviances)
        return run(solution.params, _HOPELESS, steps).after(solution)

    if start is not None:
        return run(start, _HOPELESS, control.maxiter)
    shape = _additive_cohort_effect(problem, levels)
    slopes = (0.0,) if problem.coupled[levels.positions].any() else _SLOPES
    trial = min(control.maxiter, 40)
    found = [run(_start(problem, term, shape, slope), _SUSPECT, trial) for slope in slopes]
    best = finish(min(found, key=Solution.merit))
    if not best.converged and len(slopes) > 1 and control.maxiter > trial:
        far_side = -np.sign(steepness(best.params)) * _SUSPECT
        mirrored = run(_start(problem, term, shape, far_side), _HOPELESS, control.maxiter)
        best = min(best, mirrored, key=Solution.merit)
    return best


def _additive_cohort_effect(problem: Problem, levels: Levels) -> Floats:
    """The cohort effect of the model with every loading constant, without its trend."""
    terms: list[Term] = [
        Factor(term.indices[0], term.multiplier) if isinstance(term, Bilinear) else term
        for term in problem.design.terms
    ]
    additive = problem.part(terms)
    effect = levels.table(maximise(additive, linear_start(additive), Control(10, 1e-2)).params)
    assert levels.index.times is not None
    informed = levels.index.total(problem.likelihood.weigh(problem.likelihood.deaths)) > 0
    times = levels.index.times - levels.index.times.mean()
    line = np.polynomial.polynomial.polyfit(times[informed], effect[informed], 1)
    return (effect - line[0] - line[1] * times) * informed


def _start(problem: Problem, term: Factor | Bilinear, shape: Floats, slope: float) -> Floats:
    """Fit the other terms with the cohort effect held at ``shape`` plus a slope."""
    levels = carrier(term)
    assert levels.index.times is not None
    held = np.zeros(problem.design.size)
    held[levels.positions] = levels.reduce(
        shape + slope * (levels.index.times - levels.index.times.mean())
    )
    if isinstance(term, Bilinear):
        for factor, loading in enumerate(term.loadings):  # Further factors start small.
            waves = np.cos(factor * np.linspace(0, np.pi, len(loading.positions)))
            held[loading.positions] = waves
    rest = problem.part([t for t in problem.design.terms if t is not term], term.value(held))
    params = bilinear_start(rest, additive_start(rest))[0]
    return maximise(rest, params, Control(2, 1.0)).params + held


def weak_split(design: Design, params: Floats, covariance: Floats) -> float | None:
    """The standard error of the cohort slope, if it is as large as mortality improvement itself."""
    term = cohort_term(design)
    if term is None:
        return None
    levels = carrier(term)
    weights = levels.reduce(slope_weights(levels))
    if isinstance(term, Bilinear):
        weights = weights * np.abs(term.loadings[0].table(params)).mean()
    variance = weights @ covariance[np.ix_(levels.positions, levels.positions)] @ weights
    return float(np.sqrt(variance)) if variance > _WEAK**2 else None
