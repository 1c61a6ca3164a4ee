"""Minimise from one start. The minimum may lack a component, or lie on a bound."""

from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import least_squares

from glmmort._engine.scoring import Control
from glmmort._laws.objective import HOPELESS, LawObjective
from glmmort._utils.arrays import Floats, Mask

# Added to the diagonal of the information, so that flat directions do not prevent convergence.
_RIDGE = 1e-4
# A log parameter within this distance of a bound counts as on the bound.
_NEAR = 1e-3
# The trust region hands over to Newton's method after this many steps.
_ROUND = 40
# Newton's method converges in a few steps or not at all, so after this many it hands back.
_NEWTON_STEPS = 10
# The relative change in the loss at which a round of the trust region stops; and a smaller one, for
# the tests that should never stop it first and for a fit that must match another's loss.
_ROUND_TOLERANCE, _FINE_TOLERANCE = 1e-10, 1e-12
# Losses within this share of each other are equal, as far as the search can tell.
SAME_LOSS = 1e-7
# The fit is repeated without a component only if its mere removal adds less than this to the loss.
_SMALL_RISE = 0.1
# An optimum counts as inside a bound only if it is more than rounding away from it, and if its
# information gives the coordinate a standard error below 1.
_TOUCHING, _INFORMED = 1e-8, 1
# No log parameter moves further than this in one step. A step that fails is cut to a third, and so
# on through these divisors.
_LONGEST_STEP, _DIVISORS = 2, 3.0 ** np.arange(8)
# A step may raise the loss by its rounding error: these shares of the loss and of the information.
_LOSS_ROUNDING, _INFORMATION_ROUNDING = 1e-11, 1e-14
# The step of a forward difference, near the square root of the machine's precision.
_DIFFERENCE = 1e-7
# An eigenvalue of a matrix with a unit diagonal is rounding error below this.
LEAST_EIGENVALUE = 1e-14


@dataclass(eq=False)
class LawOptimizer:
    """The current ``point`` of a minimisation. A removed component has level minus infinity."""

    objective: LawObjective
    point: Floats
    losses: list[float] = field(default_factory=list)
    converged: bool = False

    @property
    def loss(self) -> float:
        return self.objective.loss(self.point)

    @property
    def movable(self) -> Mask:
        """The free coordinates: all but removed components and a mixture's main weight."""
        spec, movable = self.objective.design.spec, np.ones(len(self.point), dtype=bool)
        movable[spec.main_weight] = False
        for own in spec.positions:
            movable[own] &= np.isfinite(self.point[own[0]])
        return movable

    @property
    def on_limit(self) -> Mask:
        """The coordinates that a bound holds, and not those with an optimum just inside one."""
        (low, high), free = self.objective.limits, self.movable
        room = np.minimum(self.point[free] - low[free], high[free] - self.point[free])
        held = free.copy()
        held[free] = room < _NEAR
        if held.any():
            score, information = self.objective.quadratic(self.point)
            step = _solve(information[np.ix_(free, free)], score[free])
            stays_clear = (room > _TOUCHING) & (np.abs(step) < room / 2)
            informed = information.diagonal()[free] > _INFORMED
            held[free] &= ~(stays_clear & informed)
        return held

    def run(self, control: Control) -> "LawOptimizer":
        """Alternate the trust region, the removal of components and Newton's method."""
        self.converged = False
        while not self.converged and len(self.losses) < control.maxiter:
            before, steps_left = self.loss, control.maxiter - len(self.losses)
            self.trust_region(min(steps_left, _ROUND), _ROUND_TOLERANCE)
            removed = self._remove_unneeded(control)
            self._newton(control)
            if not (removed or self.loss < before):
                break
        return self

    def trust_region(self, steps: int, tolerance: float) -> "LawOptimizer":
        """Take at most so many Gauss-Newton steps within the bounds."""
        objective, free, start = self.objective, self.movable, self.point
        low, high = (limit[free] - start[free] for limit in objective.limits)

        def placed(move: Floats) -> Floats:
            point = start.copy()
            point[free] += move
            return point

        def residuals(move: Floats) -> Floats:
            found = objective.residuals(objective.mean(placed(move)))
            return found if found @ found < HOPELESS else np.full(len(found), np.inf)

        def jacobian(move: Floats) -> Floats:
            if move.any():  # It is asked for once after each step taken.
                self.losses.append(objective.loss(placed(move)))
            return objective.jacobian(placed(move))[:, free]

        with np.errstate(all="ignore"):
            found = least_squares(
                residuals,
                np.clip(0.0, low, high),
                jacobian,
                (low, high),
                ftol=tolerance,
                xtol=_FINE_TOLERANCE,
                gtol=_FINE_TOLERANCE,
                max_nfev=steps + 1,
            )
        self.point = placed(found.x)
        return self

    def _remove_unneeded(self, control: Control) -> bool:
        """Remove each component without which the fit is as good."""
        spec, removed = self.objective.design.spec, False
        for level in np.setdiff1d(spec.levels, spec.positions[spec.main]):
            trial, loss = LawOptimizer(self.objective, self.point.copy()), self.loss
            trial.point[level] = -np.inf
            if np.isfinite(self.point[level]) and trial.loss < loss + _SMALL_RISE:
                trial.trust_region(min(control.maxiter, _ROUND), _FINE_TOLERANCE)
                if trial.loss <= loss * (1 + SAME_LOSS) + control.tol:
                    self.point, removed = trial.point, True
        return removed

    def _newton(self, control: Control) -> None:
        """Finish by Newton's method, since the Gauss-Newton curvature can be far out."""
        objective, (low, high) = self.objective, self.objective.limits
        steps = min(control.maxiter - len(self.losses), _NEWTON_STEPS)
        for remaining in range(steps, -1, -1):
            score, information = objective.quadratic(self.point)
            outward = np.where(score > 0, self.point > high - _NEAR, self.point < low + _NEAR)
            free = self.movable & ~outward
            step = _solve(information[np.ix_(free, free)], score[free])
            self.converged = bool(step @ score[free] <= control.tol)
            if self.converged or not remaining:
                return
            step = _solve(self._curvature(score, information, free), score[free])
            if not self._step_downhill(step, free):
                return

    def _step_downhill(self, step: Floats, free: Mask) -> bool:
        """Take the longest share of a step that does not raise the loss, if there is one."""
        objective, (low, high), loss = self.objective, self.objective.limits, self.loss
        information = objective.working(objective.mean(self.point))[1].sum()
        rounding = _LOSS_ROUNDING * loss + _INFORMATION_ROUNDING * information
        for share in min(1.0, _LONGEST_STEP / np.abs(step).max()) / _DIVISORS:
            trial = self.point.copy()
            trial[free] = np.clip(trial[free] + share * step, low[free], high[free])
            reached = objective.loss(trial)
            if reached <= loss + rounding:
                self.point = trial
                self.losses.append(reached)
                return True
        return False

    def _curvature(self, score: Floats, information: Floats, free: Mask) -> Floats:
        """The observed information: by differences of the score for the law's own parameters."""
        observed = information.copy()
        for j in np.flatnonzero(free[: self.objective.design.own]):
            moved = self.point.copy()
            moved[j] += _DIFFERENCE
            moved_score = self.objective.quadratic(moved)[0]
            observed[j] = observed[:, j] = (score - moved_score) / _DIFFERENCE
        return observed[np.ix_(free, free)]


def _solve(curvature: Floats, score: Floats) -> Floats:
    """Newton's step, turned downhill where the curvature is negative."""
    units = np.sqrt(np.abs(curvature.diagonal()) + _RIDGE)
    scaled = (curvature + _RIDGE * np.eye(len(score))) / np.outer(units, units)
    values, vectors = np.linalg.eigh(scaled)
    curvatures = np.maximum(np.abs(values), LEAST_EIGENVALUE)
    return vectors @ ((score / units) @ vectors / curvatures) / units
