"""The best minimum among the starts."""

from dataclasses import replace

import numpy as np

from glmmort._laws.descent import Descent
from glmmort._laws.design import RoughDesign
from glmmort._laws.objective import Objective
from glmmort._laws.starts import STARTS, Crude
from glmmort._solver.dispersion import best_dispersion
from glmmort._solver.families import Binomial, NegativeBinomial, Poisson
from glmmort._solver.likelihood import Likelihood
from glmmort._solver.scoring import Control
from glmmort._support.arrays import Floats

# The steps given to each start, and how many of the distinct ends are followed further.
_FIRST_STEPS, _FINALISTS = 30, 3


def minimise(objective: Objective, law: str, control: Control, start: Floats | None) -> Descent:
    """The minimum. Its ``objective`` carries any estimated dispersion."""
    pooled, own = _pooled(objective), objective.design.own
    form, rest = objective.design.form, np.zeros(objective.basis.shape[1])
    guesses = [form.internal(np.array(theta)) for theta in STARTS[law](_crude(pooled))]
    if start is None:
        guesses = [np.clip(guess, *form.limits) for guess in guesses]
        points = [np.append(x, rest) for x in _finalists(pooled, guesses, control)]
    else:
        given = form.internal(start[:own])
        for positions in form.positions:  # A component that an earlier fit lacked starts afresh.
            if not np.isfinite(given[positions]).all():
                given[positions] = guesses[0][positions]
        if len(rest):
            rest = np.linalg.lstsq(objective.basis, start[own:], rcond=None)[0]
        points = [np.append(np.clip(given, *form.limits), rest)]
    found = [Descent(objective, x).run(control) for x in points if objective.loss(x) < np.inf]
    if not found:
        raise ValueError(
            f"The {form.title} law cannot come near these rates from any start. Check that deaths "
            "and exposure are in the same units, or choose another law."
        )
    best = min(found, key=lambda x: x.loss * (1 - 1e-7 * x.converged))
    family = objective.likelihood.family
    if isinstance(family, NegativeBinomial) and family.estimated:
        return _with_dispersion(best, control)
    return best


def _pooled(objective: Objective) -> Objective:
    """The law alone, on the totals of each age interval."""
    design, data = objective.design, objective.likelihood
    lower, upper, interval = design.intervals
    exposure = data.exposure if data.offset is None else data.exposure * np.exp(data.offset)
    deaths, exposure = (np.bincount(interval, data.weigh(x)) for x in (data.deaths, exposure))
    kept, family = exposure > 0, Poisson()
    if isinstance(data.family, Binomial):
        family, exposure = Binomial(), np.maximum(exposure, deaths)
    rough = RoughDesign(
        [], int(kept.sum()), design.own, design.form, design.measure, lower[kept], upper[kept]
    )
    weights = np.bincount(interval, data.weigh(np.ones(design.nobs)))[kept]
    totals = Likelihood(family, deaths[kept], exposure[kept])
    totals.weights = weights if objective.relative else None
    return Objective(rough, totals, objective.relative, np.zeros((0, 0)))


def _crude(pooled: Objective) -> Crude:
    design, data = pooled.design, pooled.likelihood
    width = np.where(np.isinf(design.upper), 8.0, design.upper - design.lower)
    hazard = data.deaths / data.exposure
    if design.measure == "probability":
        hazard = -np.log1p(-np.minimum(hazard, 0.99)) / width
    age = design.lower if design.measure == "hazard" else design.lower + width / 2
    weight = np.ones(len(age)) if pooled.relative else data.deaths
    return Crude(*(x[data.deaths > 0] for x in (age, width, hazard, weight)))


def _finalists(pooled: Objective, guesses: list[Floats], control: Control) -> list[Floats]:
    """The best few places to which the starts lead, on rough totals."""
    steps = min(control.maxiter, _FIRST_STEPS)
    usable = [guess for guess in guesses if pooled.loss(guess) < np.inf]
    ends = [Descent(pooled, guess).trust_region(steps, 1e-6) for guess in usable]
    ends.sort(key=lambda end: end.loss)
    chosen: list[Floats] = []
    for end in ends:
        close = end.loss <= 1.2 * ends[0].loss + (0 if pooled.relative else 5)
        if close and all(np.abs(end.point - other).max() > 0.1 for other in chosen):
            chosen.append(end.point)
    return chosen[:_FINALISTS]


def _with_dispersion(descent: Descent, control: Control) -> Descent:
    """Alternate between the negative binomial's dispersion and the parameters."""
    previous = 0.0
    for _ in range(control.maxiter):
        objective = descent.objective
        dispersion = best_dispersion(objective.likelihood, objective.mean(descent.point))
        likelihood = replace(objective.likelihood, family=NegativeBinomial(dispersion))
        earlier = descent.losses
        descent = Descent(replace(objective, likelihood=likelihood), descent.point).run(control)
        descent.losses[:0] = earlier
        if abs(dispersion - previous) <= 1e-7 * dispersion or not descent.converged:
            return descent
        previous = dispersion
    descent.converged = False
    return descent
