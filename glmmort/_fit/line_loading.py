"""A start for a product whose loading is a straight line in age."""

import numpy as np
from scipy.optimize import minimize_scalar

from glmmort._engine.problem import Problem
from glmmort._engine.scoring import Control, Solution, maximise
from glmmort._engine.starts import linear_start
from glmmort._engine.terms import Bilinear, Factor
from glmmort._fit.maximum_likelihood import without_zero_death_levels
from glmmort._utils.arrays import Floats

_ANGLES = 24


def best_line(problem: Problem, term: Bilinear, ages: list[float]) -> Floats:
    """Profile the likelihood over the line's angle, given which the model is linear.

    The profile can have several maxima, and one near the horizontal line can be narrow.
    """
    problem = without_zero_death_levels(problem)[0]
    loading, centred = term.loadings[0], (np.array(ages) - np.mean(ages)) / np.ptp(ages)

    def fit(angle: float) -> Solution:
        line = np.cos(angle) + np.sin(angle) * centred
        factor = Factor(term.indices[0], line[loading.index.codes])
        part = problem.part([factor if other is term else other for other in problem.design.terms])
        solution = maximise(part, linear_start(part), Control(20, 1e-4))
        solution.params[loading.positions] = line
        return solution

    grid = np.pi / 2 * np.linspace(-1, 1, _ANGLES) ** 3  # Dense near slope 0, but never at it.
    best = int(np.argmin([fit(angle).deviance for angle in grid]))
    around = np.concatenate([[grid[-2] - np.pi], grid, [grid[1] + np.pi]])[[best, best + 2]]
    angle = minimize_scalar(lambda x: fit(x).deviance, bounds=around, method="bounded").x
    return min(fit(angle), fit(grid[best]), key=Solution.rank_key).params
