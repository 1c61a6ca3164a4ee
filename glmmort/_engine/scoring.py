"""Alternating Newton sweeps, and the joint damped scoring that finishes them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np

from glmmort._engine.centring import recentre
from glmmort._engine.design import Design
from glmmort._engine.factors import LevelEffects
from glmmort._engine.likelihood import WorkingValues
from glmmort._engine.problem import Problem, Quadratic
from glmmort._engine.terms import Bilinear, Factor, JacobianBlock, times
from glmmort._utils.arrays import TINY, Floats, divide_or_zero

# The length of a sweep's Newton step is unchecked, so no predictor may move further than this.
_LONGEST_MOVE = 2.0
# A deviance above this has overflowed, or soon will.
_OVERFLOW = 1e100
# Deviances closer than this count as equal when fits are ranked, as no test could tell them apart.
_EQUAL_DEVIANCE = 1e-4
# Scoring converges slowly when products fit badly, and Newton's method does not. So Newton's step
# is tried when the decrement is below _NEAR, where the Hessian is likely to be definite, but is
# still above _SLOW times the last one.
_NEAR, _SLOW = 10.0, 0.005
# Below a decrement of _REUSE the information hardly changes, so it is reused while each decrement
# is under _FAST times the last one. The null space of a product moves with its parameters, so there
# they must be all but still.
_REUSE, _REUSE_WITH_PRODUCT, _FAST = 0.1, 1e-6, 0.02
# A scoring step that fails at this share of its length has a poor direction, which damping changes.
_SHORTEST_STEP = 0.01
# The range of damping, as a multiple of the diagonal. At the top, a step is too short to matter.
_LEAST_DAMPING, _MOST_DAMPING = 1e-6, 1e9
# The same for Newton's step. Damping as large as the diagonal leaves it no better than scoring.
_LEAST_NEWTON_DAMPING, _MOST_NEWTON_DAMPING = 1e-7, 1.0
# A step whose squared length is under this share of the parameters' hardly moves a product's scale.
_SHORT_STEP = 1e-4
# The rounding error of the deviance and of a penalty, as a share of the terms that they sum.
_DEVIANCE_ROUNDING, _PENALTY_ROUNDING = 1e-14, 1e-15


class Control(NamedTuple):
    """Stop after ``maxiter`` joint steps, or when the Newton decrement is below ``tol``.

    Like every threshold of the solver, ``tol`` is in the `Problem.unit` of the deviance.
    """

    maxiter: int = 200
    tol: float = 1e-10


@dataclass(eq=False)
class Solution:
    """Where the solver stopped.

    Attributes
    ----------
    quadratic
        The last approximation, made very near ``params`` if the fit converged.
    diverged
        The likelihood was still rising as some parameters grew without limit.
    multimodal
        Other starts reached a different deviance.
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
    diverged: bool = False
    multimodal: bool = False
    tied: list[int] = field(default_factory=list)

    def rank_key(self) -> float:
        """Lower is better. Among equal deviances, a converged fit wins."""
        if not np.isfinite(self.deviance):
            return np.inf
        deviance = self.deviance / self.problem.unit
        return deviance - _EQUAL_DEVIANCE if self.converged else deviance

    def after(self, earlier: "Solution") -> "Solution":
        """Put an earlier solution's history before this one's."""
        self.deviances[:0], self.decrements[:0] = earlier.deviances, earlier.decrements
        self.tied, self.multimodal = earlier.tied, earlier.multimodal
        return self


# Parameters, with the working values there.
_Position: TypeAlias = tuple[Floats, WorkingValues]


def sweep(problem: Problem, params: Floats, point: WorkingValues) -> _Position:
    """Update each effect in turn by one Newton step; keep the result only if it is better.

    The levels of one effect have no row in common, so each has its own step: its score over its
    information.
    """
    if problem.design.penalties:
        return params, point
    trial, latest = params.copy(), point
    value = problem.design.value(trial)
    for levels, partner, multiplier in _effects_in_turn(problem.design):
        if levels.basis is not None or problem.coupled[levels.positions].any():
            continue
        column = times(None if partner is None else partner.rows(trial), multiplier)
        block = JacobianBlock(levels, column)
        step = divide_or_zero(block.project(latest.score), block.information(latest.information))
        largest = 1.0 if column is None else max(column.max(), -column.min(), TINY)
        change = np.zeros(len(trial))
        change[levels.positions] = step.clip(-_LONGEST_MOVE / largest, _LONGEST_MOVE / largest)
        trial += change
        value += block.weigh(levels.rows(change))
        latest = problem.likelihood.at(value)
        if not latest.deviance < _OVERFLOW:
            return params, point
    return (trial, latest) if latest.deviance < point.deviance else (params, point)


def _effects_in_turn(
    design: Design,
) -> Iterator[tuple[LevelEffects, LevelEffects | None, Floats | None]]:
    """Each effect, with the other side of its product and its term's multiplier."""
    for term in design.terms:
        if isinstance(term, Factor):
            yield term.levels, None, term.multiplier
        elif isinstance(term, Bilinear):
            pairs = list(zip(term.loadings, term.indices, strict=True))
            for loading, index in pairs:
                yield index, loading, term.multiplier
            for loading, index in pairs:
                yield loading, index, term.multiplier


def maximise(
    problem: Problem,
    start: Floats,
    control: Control,
    abandon: Callable[[Solution], bool] | None = None,
) -> Solution:
    """Fisher scoring from ``start``, until the decrement is small or ``abandon`` says stop.

    With u the score and H the information, penalties included, each iteration does the following.

    1. Solve H s = u for the step s, within the restrictions. Near the maximum, the last H serves.
    2. The fit has converged if the Newton decrement u's is below the tolerance. That is the fall in
       the deviance that the step promises.
    3. Take the step, or else a shorter or damped one that lowers the deviance.
    """
    params = recentre(problem, problem.restrict(start))
    point = problem.at(params)
    solution = Solution(problem, params, point.deviance)
    line_search, last_decrement = _LineSearch(problem), np.inf
    unit = problem.unit
    reuse_below = _REUSE_WITH_PRODUCT if problem.design.bilinears else _REUSE
    while np.isfinite(point.deviance) and len(solution.deviances) < control.maxiter:
        quadratic, reused = solution.quadratic, False
        if quadratic is not None and last_decrement < reuse_below * unit:
            quadratic.move(params, point)
            step, decrement = quadratic.step(quadratic.factor)
            reused = decrement < _FAST * last_decrement
        if quadratic is None or not reused:
            quadratic = solution.quadratic = Quadratic(problem, params, point)
            step, decrement = quadratic.step(quadratic.factor)

        solution.converged = decrement <= control.tol * unit

        if solution.converged or reused:
            moved = line_search.attempt(quadratic, params, step, correct=False)
        else:
            slow_and_near = _SLOW * last_decrement < decrement < _NEAR * unit
            moved = line_search.advance(quadratic, params, step, newton=slow_and_near)
        if moved is not None:
            params, point = moved
        elif reused and not solution.converged:
            solution.quadratic = None  # The iteration is repeated with fresh information.
            continue
        if not solution.converged:
            params = recentre(problem, params)

        last_decrement = decrement
        solution.params, solution.deviance = params, point.deviance
        solution.deviances.append(point.deviance)
        solution.decrements.append(decrement)
        if solution.converged or moved is None:
            break
        if abandon is not None and abandon(solution):
            solution.diverged = True
            break
    return solution


class _LineSearch:
    """Finds steps that lower the deviance, starting from the last step length and damping."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._length = 1.0
        self._damping = 0.0
        self._newton_damping = 0.0

    def advance(
        self, quadratic: Quadratic, params: Floats, step: Floats, newton: bool
    ) -> _Position | None:
        """Try Newton's step if asked, then ever shorter scoring steps, then damped ones."""
        moved = None
        if newton and self._problem.design.bilinears:
            moved = self._newton_step(quadratic, params)
        if moved is None and self._damping == 0:
            moved = self._shortened_step(quadratic, params, step)
        if moved is None:
            moved = self._damped_step(quadratic, params)
        return moved

    def attempt(
        self, quadratic: Quadratic, params: Floats, step: Floats, correct: bool = True
    ) -> _Position | None:
        """The parameters and working values after a step, or None if the deviance rises.

        With ``correct``, a step that fails is corrected for the curvature of any products.
        """
        problem = self._problem
        highest = self._highest_deviance(quadratic.point, params)
        curved = correct and bool(problem.design.bilinears)
        if curved and step @ step > _SHORT_STEP * (params @ params):
            step = quadratic.least_norm(step)
        trial = params + step
        point = problem.at(trial)
        if curved and not point.deviance <= highest:
            trial = self._corrected(quadratic.point, params, trial)
            point = problem.at(trial)
        return (trial, point) if point.deviance <= highest else None

    def _newton_step(self, quadratic: Quadratic, params: Floats) -> _Position | None:
        """Two tries with the observed information, the second with more damping."""
        self._newton_damping = _relaxed(self._newton_damping, _LEAST_NEWTON_DAMPING)
        for _ in range(2):
            hessian = quadratic.observed(self._newton_damping)
            if hessian.definite:
                moved = self.attempt(quadratic, params, quadratic.step(hessian)[0])
                if moved is not None:
                    return moved
            stronger = max(self._newton_damping * 10, _LEAST_NEWTON_DAMPING)
            self._newton_damping = min(stronger, _MOST_NEWTON_DAMPING)
        return None

    def _shortened_step(
        self, quadratic: Quadratic, params: Floats, step: Floats
    ) -> _Position | None:
        self._length = min(2 * self._length, 1.0)
        while self._length > _SHORTEST_STEP:
            moved = self.attempt(quadratic, params, self._length * step)
            if moved is not None:
                return moved
            self._length /= 4
        return None

    def _damped_step(self, quadratic: Quadratic, params: Floats) -> _Position | None:
        """Levenberg and Marquardt's step, which adds a multiple of the information's diagonal."""
        self._damping = max(self._damping, _LEAST_DAMPING)
        self._length = 0.1  # Undamped steps start short again.
        while self._damping < _MOST_DAMPING:
            step = quadratic.step(quadratic.damped(self._damping))[0]
            moved = self.attempt(quadratic, params, step)
            if moved is not None:
                self._damping = _relaxed(self._damping, _LEAST_DAMPING)
                return moved
            self._damping *= 10
        return None

    def _highest_deviance(self, before: WorkingValues, params: Floats) -> float:
        """The deviance before a step, plus its rounding error."""
        size_of_terms = abs(before.deviance) + 10 * before.information.sum()
        highest = before.deviance + _DEVIANCE_ROUNDING * size_of_terms
        for penalty in self._problem.design.penalties:
            if not penalty.is_diagonal:  # Its large entries cancel, and leave their rounding error.
                highest += _PENALTY_ROUNDING * penalty.diagonal @ params[penalty.positions] ** 2
        return highest

    def _corrected(self, before: WorkingValues, params: Floats, trial: Floats) -> Floats:
        """A trial with the same loadings, and the other parameters that suit them best.

        A step ignores the curvature of the products. Given the new loadings the model is linear, so
        one least-squares solve fits it to the working values from before the step.
        """
        design = self._problem.design
        gap = design.value(params) - design.value(trial)
        aim = WorkingValues(0.0, before.score + before.information * gap, before.information)
        with np.errstate(all="ignore"):
            linear = Quadratic(self._problem.given_loadings(trial), trial, aim)
            return trial + linear.step(linear.factor)[0]


def _relaxed(damping: float, least: float) -> float:
    """A tenth of some damping, or none if it is already the least."""
    return damping / 10 if damping > least else 0.0
