"""The best minimum among the starts."""

from dataclasses import replace

import numpy as np

from glmmort._engine.dispersion import fit_dispersion
from glmmort._engine.families import Binomial, Family, NegativeBinomial, Poisson
from glmmort._engine.likelihood import Likelihood
from glmmort._engine.scoring import Control
from glmmort._laws.design import LawDesign
from glmmort._laws.objective import LawObjective
from glmmort._laws.optimizer import SAME_LOSS, LawOptimizer
from glmmort._laws.spec import LawSpec
from glmmort._laws.starts import CrudeHazard
from glmmort._utils.arrays import Floats

# The iterations given to each start, and how many of the results are then fully minimised.
_FIRST_STEPS, _BEST_STARTS = 30, 3
# The starts need only be ranked, so they stop early, and use few quadrature points in each year.
_FIRST_TOLERANCE, _ROUGH_ORDER = 1e-6, 3
# A start may yet overtake the best if its loss is within this factor of the best's. A deviance is
# allowed some units more, since a small one differs that much by chance.
_RIVAL_FACTOR, _RIVAL_DEVIANCE = 1.2, 5
# Starts that end within this distance in every log parameter are bound for the same optimum.
_SAME_POINT = 0.1
# A log parameter is stuck near a level of 0 if it is this far below the law's own start, and has
# less than this information, which is a standard error of 10.
_FAR_BELOW, _NO_SLOPE = 2, 1e-2
# For starting values only: the width that an open group is given, and a cap on q that keeps its
# hazard finite.
_OPEN_WIDTH, _HIGHEST_Q = 8.0, 0.99


def minimise(objective: LawObjective, control: Control, start: Floats | None) -> LawOptimizer:
    """The minimum. Its ``objective`` carries any estimated dispersion."""
    spec, own = objective.design.spec, objective.design.own
    points = _starting_points(objective, control, start)
    found = [LawOptimizer(objective, x).run(control) for x in points if objective.loss(x) < np.inf]
    if not found:
        raise ValueError(
            f"The {spec.title} law cannot come near these rates from any start. Check that deaths "
            f"and exposure are in the same units, or choose another law.{spec.advice}"
        )
    # Among equal losses, a fit that has converged comes first.
    best = min(found, key=lambda x: x.loss * (1 - SAME_LOSS * x.converged))
    theta = spec.natural(best.point[:own])
    ordered = spec.in_order(theta)
    if not np.array_equal(ordered, theta):
        best.point[:own] = _inside(spec.internal(ordered), spec)
        best.run(control)
    family = objective.likelihood.family
    if isinstance(family, NegativeBinomial) and family.estimated:

        def refit(earlier: LawOptimizer, data: Likelihood) -> LawOptimizer:
            later = LawOptimizer(replace(objective, likelihood=data), earlier.point).run(control)
            later.losses = earlier.losses + (later.losses or [later.loss])
            return later

        return fit_dispersion(
            best, objective.likelihood, lambda x: objective.mean(x.point), refit, control.maxiter
        )
    return best


def _starting_points(
    objective: LawObjective, control: Control, start: Floats | None
) -> list[Floats]:
    """The best of the law's own starts, or else the user's ``start``, on the search's scale."""
    spec, own, pooled = objective.design.spec, objective.design.own, _pooled(objective)
    covariates = np.zeros(objective.basis.shape[1])
    guesses = [spec.internal(np.array(theta)) for theta in spec.starts(_crude(pooled))]
    if start is None:
        guesses = [np.clip(guess, *spec.limits) for guess in guesses]
        return [np.append(x, covariates) for x in _best_starts(pooled, guesses, control)]
    given = spec.internal(start[:own])
    for positions in spec.positions:  # A component that an earlier fit lacked starts afresh.
        if not np.isfinite(given[positions]).all():
            given[positions] = guesses[0][positions]
    if len(covariates):
        covariates = np.linalg.lstsq(objective.basis, start[own:], rcond=None)[0]
    point = np.append(np.clip(given, *spec.limits), covariates)
    if spec.is_custom:
        return [point, *_revived(objective, point, guesses[0])]
    return [point]


def first_start(objective: LawObjective) -> Floats:
    """The law's parameters at the first of its own starts."""
    return np.array(objective.design.spec.starts(_crude(_pooled(objective)))[0])


def _revived(objective: LawObjective, point: Floats, guess: Floats) -> list[Floats]:
    """A second start, if a positive parameter is so near 0 that its logarithm has no slope."""
    own, signed = objective.design.own, objective.design.spec.signed
    low = ~signed & (point[:own] < guess - _FAR_BELOW)
    if not low.any() or objective.loss(point) == np.inf:
        return []
    stuck = low & (objective.quadratic(point)[1].diagonal()[:own] < _NO_SLOPE)
    return [np.append(np.where(stuck, guess, point[:own]), point[own:])] if stuck.any() else []


def _inside(point: Floats, spec: LawSpec) -> Floats:
    """The point within the limits, with any absent component still absent."""
    return np.where(np.isneginf(point), point, np.clip(point, *spec.limits))


def _pooled(objective: LawObjective) -> LawObjective:
    """The law alone, on the totals of each age interval."""
    design, data = objective.design, objective.likelihood
    lower, upper, interval = design.intervals
    exposure = data.exposure if data.offset is None else data.exposure * np.exp(data.offset)
    deaths, exposure = (np.bincount(interval, data.weigh(x)) for x in (data.deaths, exposure))
    family: Family = Poisson()
    kept = exposure > 0
    if isinstance(data.family, Binomial):
        family, exposure = Binomial(), np.maximum(exposure, deaths)
    ages = (design.spec, design.measure, lower[kept], upper[kept])
    rough = LawDesign([], int(kept.sum()), design.own, *ages, order=_ROUGH_ORDER)
    weights = np.bincount(interval, data.weigh(np.ones(design.nobs)))[kept]
    totals = Likelihood(family, deaths[kept], exposure[kept])
    totals.weights = weights if objective.relative else None
    return LawObjective(rough, totals, objective.relative, np.zeros((0, 0)))


def _crude(pooled: LawObjective) -> CrudeHazard:
    design, data = pooled.design, pooled.likelihood
    width = np.where(np.isinf(design.upper), _OPEN_WIDTH, design.upper - design.lower)
    hazard = data.deaths / data.exposure
    if design.measure == "probability":
        hazard = -np.log1p(-np.minimum(hazard, _HIGHEST_Q)) / width
    age = design.lower if design.measure == "hazard" else design.lower + width / 2
    weight = np.ones(len(age)) if pooled.relative else data.deaths
    return CrudeHazard(*(x[data.deaths > 0] for x in (age, width, hazard, weight)))


def _best_starts(pooled: LawObjective, guesses: list[Floats], control: Control) -> list[Floats]:
    """The best few distinct points that the starts reach on the totals by age."""
    steps = min(control.maxiter, _FIRST_STEPS)
    usable = [guess for guess in guesses if pooled.loss(guess) < np.inf]
    ends = [LawOptimizer(pooled, guess).trust_region(steps, _FIRST_TOLERANCE) for guess in usable]
    ends.sort(key=lambda end: end.loss)
    chosen: list[Floats] = []
    allowance = 0 if pooled.relative else _RIVAL_DEVIANCE
    for end in ends:
        is_rival = end.loss <= _RIVAL_FACTOR * ends[0].loss + allowance
        if is_rival and all(np.abs(end.point - other).max() > _SAME_POINT for other in chosen):
            chosen.append(end.point)
    return chosen[:_BEST_STARTS]
