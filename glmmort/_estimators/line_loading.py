"""A start for a product whose loading is a straight line in age."""

import numpy as np
from scipy.optimize import minimize_scalar

from glmmort._covariance.estimate import without_empty_levels
from glmmort._solver.problem import Problem
from glmmort._solver.scoring import Control, Solution, maximise
from glmmort._solver.starts import linear_start
from glmmort._support.arrays import Floats
from glmmort._terms.terms import Bilinear, Factor

_ANGLES = 24


def best_line(problem: Problem, term: Bilinear, ages: list[float]) -> Floats:
    """Profile the likelihood over the line's angle; given that, the model is linear.

    The profile can have several dips, and one can be narrow, beside the level line.
    """
    problem = without_empty_levels(problem)[0]
    loading, centred = term.loadings[0], (np.array(ages) - np.mean(ages)) / np.ptp(ages)

    def fit(angle: float) -> Solution:
        line = np.cos(angle) + np.sin(angle) * centred
        factor = Factor(term.indices[0], line[loading.index.codes])
        part = problem.part([factor if other is term else other for other in problem.design.terms])
        solution = maximise(part, linear_start(part), Control(20, 1e-4))
        solution.params[loading.positions] = line
        return solution

    grid = np.pi / 2 * np.linspace(-1, 1, _ANGLES) ** 3  # Dense near the level line, but not on it.
    best = int(np.argmin([fit(angle).deviance for angle in grid]))
    around = np.concatenate([[grid[-2] - np.pi], grid, [grid[1] + np.pi]])[[best, best + 2]]
    angle = minimize_scalar(lambda x: fit(x).deviance, bounds=around, method="bounded").x
    return min(fit(angle), fit(grid[best]), key=Solution.merit).params
