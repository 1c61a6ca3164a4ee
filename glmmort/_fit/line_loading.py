"""Maximum likelihood for a product whose loading is a straight line in age, as in model M8."""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize_scalar

from glmmort._engine.constraints import Constraints
from glmmort._engine.dispersion import fit_dispersion
from glmmort._engine.families import NegativeBinomial
from glmmort._engine.problem import Problem
from glmmort._engine.scoring import Control, Solution, maximise
from glmmort._engine.starts import linear_start
from glmmort._engine.terms import Factor
from glmmort._fit.estimate import Estimate
from glmmort._fit.maximum_likelihood import estimate_at, without_zero_death_levels
from glmmort._utils.arrays import Floats

# The angles of the line that are tried first. They are dense near slope 0, but never at it.
_ANGLES = np.pi / 2 * np.linspace(-1, 1, 24) ** 3
# A rough fit at each of those angles is enough to rank them.
_ROUGH_TOL = 1e-4
# The search for the best angle goes on until rounding error in the deviance stops it.
_ANGLE_TOL = 1e-10


def fit_line_loading(
    problem: Problem, ages: list[float], constraints: Constraints, control: Control
) -> Estimate:
    """Profile the likelihood over the line's angle, given which the model is linear.

    The profile can have several maxima. Near the horizontal line the joint information is almost
    singular, so joint scoring steps would not converge.
    """
    problem, zero_levels = without_zero_death_levels(problem)
    centred, design = (np.array(ages) - np.mean(ages)) / np.ptp(ages), problem.design
    solution = _profile(problem, centred, control)
    family = problem.likelihood.family
    if isinstance(family, NegativeBinomial) and family.estimated:
        solution = fit_dispersion(
            solution,
            problem.likelihood,
            lambda x: problem.likelihood.mean(design.value(x.params)),
            lambda x, data: _profile(problem.on(data), centred, control),
            control.maxiter,
        )
    return estimate_at(solution, constraints, zero_levels, exact=True)


def _profile(problem: Problem, centred: Floats, control: Control) -> Solution:
    term, terms = problem.design.bilinears[0], problem.design.terms
    loading = term.loadings[0]

    def fit(angle: float, tol: float = _ROUGH_TOL) -> Solution:
        line = np.cos(angle) + np.sin(angle) * centred
        factor = Factor(term.indices[0], line[loading.index.codes])
        part = problem.part([factor if other is term else other for other in terms])
        solution = maximise(part, linear_start(part), Control(control.maxiter, tol))
        solution.params[loading.positions] = line
        return replace(solution, problem=problem, quadratic=None)

    best = int(np.argmin([fit(angle).deviance for angle in _ANGLES]))
    # Angles that differ by pi give the same line, so the first and the last have neighbours too.
    wrapped = np.concatenate([[_ANGLES[-2] - np.pi], _ANGLES, [_ANGLES[1] + np.pi]])
    around = wrapped[[best, best + 2]]
    found = minimize_scalar(
        lambda x: fit(x, control.tol).deviance, bounds=around, options={"xatol": _ANGLE_TOL}
    )
    return min((fit(x, control.tol) for x in (found.x, _ANGLES[best])), key=Solution.rank_key)
