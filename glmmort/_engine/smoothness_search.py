"""Newton's method for the logarithms of smoothing parameters.

The criterion is minimised, and is in units of deviance. Only its slopes are used, since with a
product or an estimated scale they are not exactly those of any one function.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from glmmort._utils.arrays import Floats, Mask

# The search stops when no slope exceeds this: a unit of log lambda then gains nothing that matters.
_FLAT = 2e-4
# A lambda with no curvature and less slope than this is left alone while the others move. It is
# well under _FLAT, so that such a lambda does not keep the search from stopping.
_LEVEL = _FLAT / 4
# The criterion is far from quadratic in log lambda, so no step changes a lambda over 20-fold.
_LONGEST_STEP = 3.0
# The search has failed if it trusts no step longer than this, which would change no lambda.
_SHORTEST_STEP = 1e-6
# A step has overshot if the slope along it turns from -g to over this share of g. On a quadratic,
# such a step gains only about half of what it could.
_OVERSHOOT = 0.7
# After an overshoot, the next step may be at least this share as long, lest the search stall.
_LEAST_SHARE = 0.2
# The squared lengths of step, in the Hessian's units, from which a secant update is made. Over a
# shorter step the gradient's change is rounding error, and over a longer one the Hessian changes.
_SHORTEST_SECANT, _LONGEST_SECANT = 1e-14, 0.5
# A curvature is raised by this, so that a level direction causes no division by zero.
_LEAST_CURVATURE = 1e-12
# The least Newton step s that is lengthened to log(1 + s). It gives about -_LONGEST_STEP.
_LEAST_EXPONENTIAL_STEP = -0.95
# A lambda is on its way to infinity if little is left to gain, which is its slope, and if its
# curvature is within this share of minus its slope, as for exp(-x).
_TAIL_SLOPE, _TAIL_MISMATCH = 0.03, 0.1
# The step of numerical slopes: short beside the criterion's bends, and long beside a fit's error.
_DIFFERENCE = 0.02


class Slopes(NamedTuple):
    """The gradient of a criterion, and an approximation to its Hessian."""

    gradient: Floats
    hessian: Floats


def search_smoothness(
    slopes_at: Callable[[Floats], Slopes | None],
    start: Floats,
    low: Floats,
    high: Floats,
    maxiter: int,
) -> tuple[Floats, bool]:
    """The point within the bounds at which the criterion is flat, and whether it was reached.

    ``slopes_at`` gives None where there is no fit. Unless the search fails, its last call is at
    the point returned. Each iteration does the following.

    1. Stop if every slope is flat, or leads out of the bounds.
    2. Take Newton's step in the other coordinates, cut to the length that is trusted.
    3. Correct the Hessian from the change of the gradient.
    4. Accept the step and trust a longer one, unless there is no fit there or it overshot.
    """
    point, slopes, trusted = start, slopes_at(start), _LONGEST_STEP
    correction = np.zeros((len(start), len(start)))
    for _ in range(maxiter):
        if slopes is None or trusted < _SHORTEST_STEP:
            break
        gradient = slopes.gradient
        blocked = np.where(gradient < 0, point >= high, point <= low)
        if np.abs(gradient[~blocked]).max(initial=0) < _FLAT:
            return point, True

        level = (np.abs(gradient) < _LEVEL) & (np.abs(slopes.hessian.diagonal()) < _FLAT)
        units = _units(slopes.hessian)
        corrected = Slopes(gradient, slopes.hessian + correction * np.outer(units, units))
        step = _newton_step(corrected, ~blocked & ~level)
        step *= trusted / max(np.abs(step).max(initial=0), trusted)
        trial, length = np.clip(point + step, low, high), np.abs(step).max(initial=0)
        trial_slopes = slopes_at(trial)
        if trial_slopes is None:
            trusted = length / 4
            continue

        moved = trial - point
        correction = _secant_update(correction, slopes, trial_slopes, moved)

        slope_before, slope_after = gradient @ moved, trial_slopes.gradient @ moved
        overshot = slope_before < 0 and slope_after > -_OVERSHOOT * slope_before
        if overshot:
            # By the secant, the least value lies at this share of the step.
            share = slope_before / (slope_before - slope_after)
            trusted = length * max(share, _LEAST_SHARE)
            improved = share > 1 / 2
        else:
            trusted, improved = min(1.5 * trusted, _LONGEST_STEP), True
        if improved:
            point, slopes = trial, trial_slopes
    return point, False


def numerical_slopes(criterion: Callable[[Floats], float], point: Floats) -> Slopes | None:
    """The slopes by differences, for a criterion that is cheap and has no derivative at hand."""
    steps = _DIFFERENCE * np.eye(len(point))
    up = np.array([criterion(point + step) for step in steps])
    down = np.array([criterion(point - step) for step in steps])
    pairs = list(zip(*np.triu_indices(len(point), 1), strict=True))
    corners = [criterion(point + steps[i] + steps[j]) for i, j in pairs]
    centre = criterion(point)
    if not np.isfinite([*up, *down, *corners, centre]).all():
        return None
    hessian = np.diag(up + down - 2 * centre)
    for (i, j), corner in zip(pairs, corners, strict=True):
        hessian[i, j] = hessian[j, i] = corner - up[i] - up[j] + centre
    return Slopes((up - down) / (2 * _DIFFERENCE), hessian / _DIFFERENCE**2)


def _units(hessian: Floats) -> Floats:
    """The scale of each coordinate that gives the Hessian a unit diagonal."""
    return np.sqrt(np.abs(hessian.diagonal()) + _LEAST_CURVATURE)


def _secant_update(correction: Floats, first: Slopes, last: Slopes, step: Floats) -> Floats:
    """What the Hessian lacks, in its own units, from the change of the gradient over a step.

    With few deaths the information moves with lambda, and Newton's steps would swing to and fro.
    This is Powell's symmetric update. For a step s, over which the corrected Hessian misses r of
    the gradient's change, it adds

        (r s' + s r') / s's - (r's) s s' / (s's)^2.
    """
    hessian = (first.hessian + last.hessian) / 2
    units = _units(hessian)
    moved = step * units
    squared_length = moved @ moved
    if not _SHORTEST_SECANT < squared_length < _LONGEST_SECANT:
        return np.zeros_like(correction)
    missed = (last.gradient - first.gradient - hessian @ step) / units - correction @ moved
    along_step = moved * (missed @ moved) / (2 * squared_length)
    half = np.outer(missed - along_step, moved) / squared_length
    return (correction + half + half.T).clip(-1, 1)


def _newton_step(slopes: Slopes, moving: Mask) -> Floats:
    """Newton's step in the ``moving`` coordinates, longer where the criterion is exponential."""
    gradient, hessian = slopes.gradient[moving], slopes.hessian[np.ix_(moving, moving)]
    # Curvatures are made positive, and large enough that no one direction takes the whole step.
    values, vectors = np.linalg.eigh(hessian)
    along = gradient @ vectors
    curvatures = np.maximum(np.abs(values), np.abs(along) / _LONGEST_STEP + _LEAST_CURVATURE)
    # Each eigenvector is given the sign with which it raises the lambdas.
    signs = np.where(vectors.sum(axis=0) < 0, -1, 1)
    rises = -along / curvatures * signs
    # Where lambda is too large the criterion is a exp(x) - b x. If Newton's step on that is s, the
    # least value is further off, at log(1 + s).
    rises = np.where(rises < 0, np.log1p(np.maximum(rises, _LEAST_EXPONENTIAL_STEP)), rises)
    # Towards an infinite lambda the criterion is exp(-x), on which Newton's steps are only 1.
    exponential = np.abs(hessian.diagonal() + gradient) < -_TAIL_MISMATCH * gradient
    in_tail = exponential & (gradient > -_TAIL_SLOPE)
    step = np.zeros(len(moving))
    step[moving] = np.where(in_tail, _LONGEST_STEP, vectors @ (signs * rises))
    return step
