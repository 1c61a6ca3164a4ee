"""Alternating Newton sweeps, and the joint damped scoring that finishes them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from glmmort._solver.likelihood import Point
from glmmort._solver.problem import Problem, Quadratic
from glmmort._support.arrays import Floats
from glmmort._terms.terms import Bilinear, Block, Factor, times

# No row's predictor moves further than this in one sweep.
_LONGEST_MOVE = 2.0


class Control(NamedTuple):
    """Stop after ``maxiter`` joint steps, or when the Newton decrement is below ``tol``."""

    maxiter: int = 200
    tol: float = 1e-10


@dataclass(eq=False)
class Solution:
    """Where the solver stopped.

    Attributes
    ----------
    quadratic
        The last approximation, made one step before ``params``.
    endless
        The likelihood was still rising along a path with no end.
    contested
        Other starts ended elsewhere.
    tied
        Loadings that were tied to the mean of the others to give a finite maximum.
    """

    problem: Problem
    params: Floats
    deviance: float
    converged: bool = False
    deviances: list[float] = field(default_factory=list)
    decrements: list[float] = field(default_factory=list)
    quadratic: Quadratic | None = None
    endless: bool = False
    contested: bool = False
    tied: list[int] = field(default_factory=list)

    def merit(self) -> float:
        """Lower is better. Among equal deviances, a converged fit wins."""
        return (self.deviance if np.isfinite(self.deviance) else np.inf) - 1e-4 * self.converged

    def after(self, earlier: "Solution") -> "Solution":
        """This solution, as the continuation of an earlier one."""
        self.deviances[:0], self.decrements[:0] = earlier.deviances, earlier.decrements
        self.tied, self.contested = earlier.tied, earlier.contested
        return self


def sweep(problem: Problem, params: Floats, point: Point) -> tuple[Floats, Point]:
    """Update each effect in turn by one Newton step; keep the result only if it is better."""
    trial, latest = params.copy(), point
    value = problem.design.value(trial)
    for term in problem.design.terms:
        if isinstance(term, Factor):
            sides = [(term.levels, None)]
        elif isinstance(term, Bilinear):
            pairs = list(zip(term.indices, term.loadings, strict=True))
            sides = pairs + [pair[::-1] for pair in pairs]  # type: ignore[assignment]
        else:
            continue
        for levels, partner in sides:
            if levels.basis is not None or problem.coupled[levels.positions].any():
                continue
            column = times(None if partner is None else partner.rows(trial), term.multiplier)
            block = Block(levels, column)
            curvature = block.project(block.weigh(latest.information))
            step = block.project(latest.score) / np.where(curvature > 0, curvature, np.inf)
            reach = 1.0 if column is None else max(column.max(), -column.min(), 1e-300)
            change = np.zeros(len(trial))
            change[levels.positions] = step.clip(-_LONGEST_MOVE / reach, _LONGEST_MOVE / reach)
            trial += change
            value += block.weigh(levels.rows(change))
            latest = problem.likelihood.at(value)
            if not latest.deviance < 1e100:
                return params, point
    better = problem.penalty is None and latest.deviance < point.deviance
    return (trial, latest) if better else (params, point)


def maximise(
    problem: Problem,
    start: Floats,
    control: Control,
    abandon: Callable[[Floats], bool] | None = None,
) -> Solution:
    """Take joint steps from ``start`` until the decrement is small or ``abandon`` says stop."""
    params = problem.restrict(start)
    point = problem.at(params)
    solution = Solution(problem, params, point.deviance)
    damping = 0.0
    while np.isfinite(point.deviance) and len(solution.deviances) < control.maxiter:
        quadratic = solution.quadratic = Quadratic(problem, params, point)
        step, decrement = quadratic.step(quadratic.factor)
        slow = bool(solution.decrements) and decrement > 0.02 * solution.decrements[-1]
        solution.converged = decrement <= control.tol
        if slow and problem.design.bilinears and damping == 0:
            hessian = quadratic.observed()
            if hessian.definite:
                step = quadratic.step(hessian)[0]
        moved = _advance(quadratic, params, step, damping, solution.converged)
        if moved is not None:
            params, point, damping = moved
        solution.params, solution.deviance = params, point.deviance
        solution.deviances.append(point.deviance)
        solution.decrements.append(decrement)
        if solution.converged or moved is None:
            break
        if abandon is not None and abandon(params):
            solution.endless = True
            break
    return solution


def _advance(
    quadratic: Quadratic, params: Floats, step: Floats, damping: float, last: bool
) -> tuple[Floats, Point, float] | None:
    """Find a step that lowers the deviance, and the damping to try next time."""
    problem, before = quadratic.problem, quadratic.point
    rounding = 1e-14 * (abs(before.deviance) + 10 * before.information.sum())
    while damping < 1e9:
        if damping > 0 and not last:
            step = quadratic.step(quadratic.damped(damping))[0]
        trial = params + step
        point = problem.at(trial)
        if before.deviance + rounding < point.deviance < 1e100 and problem.design.bilinears:
            # A straight step leaves a curved valley; a sweep drops back into it.
            trial, point = sweep(problem, trial, point)
        if point.deviance <= before.deviance + rounding:
            return trial, point, damping / 10 if damping > 1e-8 else 0.0
        if last:
            break
        damping = max(damping * 10, 1e-6)
    return None
