"""Maximum likelihood with select factors that never fall with duration and end at 1.

Given the other terms, an age's best factors are the isotonic regression of its ratios of observed
to expected deaths. That pools some durations; the model is refitted with those pools, and the two
steps alternate until the pools stay the same. Each step raises the likelihood.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import isotonic_regression

from glmmort._engine.constraints import Constraints
from glmmort._engine.factors import FactorCodes, LevelEffects
from glmmort._engine.problem import Problem
from glmmort._engine.scoring import Control
from glmmort._engine.terms import Factor
from glmmort._fit.estimate import Estimate
from glmmort._fit.maximum_likelihood import maximum_likelihood
from glmmort._utils.arrays import TINY, Floats, Ints

# Each round raises the likelihood, so the pools must settle. This only guards against rounding.
_MOST_ROUNDS = 50
# Factors that differ by less than this share are one pool, or k would depend on rounding error.
_SAME_FACTOR = 1e-9


def fit_monotone(
    problem: Problem,
    select: Factor,
    ages: FactorCodes,
    constraints: Constraints,
    control: Control,
    start: Floats | None,
) -> Estimate:
    """Fit the model. The levels of ``select`` must be in order of age, then duration."""
    levels, design, likelihood = select.levels, problem.design, problem.likelihood
    number = design.terms.index(select)
    others = design.with_terms([term for term in design.terms if term is not select])
    age = levels.index.within(ages)
    assert age is not None
    deaths = levels.index.total(likelihood.weighted_deaths)
    estimate = maximum_likelihood(problem, constraints, control, start)
    pools, settled, deviances = None, False, []
    for _ in range(_MOST_ROUNDS):
        mu = likelihood.weigh(likelihood.mean(others.value(estimate.params)))
        empty = {key: value for key, value in estimate.zero_levels.empty.items() if key != number}
        mu[replace(estimate.zero_levels, empty=empty).rows(design)] = 0
        found = _pool(deaths, levels.index.total(mu), age)
        settled = pools is not None and np.array_equal(found, pools)
        if settled:
            break
        pools = found
        pooled, source = _pooled_term(select, pools)
        terms = [pooled if term is select else term for term in design.terms]
        warm = estimate.params if estimate.converged and not estimate.tied else None
        estimate = maximum_likelihood(problem.part(terms), constraints, control, warm)
        deviances += estimate.history["deviance"][-1:]
    assert pools is not None and estimate.sandwich is not None

    def spread(values: Floats) -> Floats:
        """Give each duration its pool's value, on the first axis."""
        whole = values.copy()
        whole[levels.positions] = np.where(source >= 0, values[source].T, 0).T
        return whole

    # Each tie is a constraint. A tie to the baseline, numbered -1, fills a spare last column.
    ties = np.flatnonzero(source != levels.positions)
    rows = np.zeros((len(ties), design.size + 1))
    rows[np.arange(len(ties)), levels.positions[ties]] = 1
    rows[np.arange(len(ties)), source[ties]] = -1
    applied = replace(estimate.applied, rows=np.vstack([estimate.applied.rows, rows[:, :-1]]))
    applied.texts = [*applied.texts, "select factors do not fall with duration"]
    if number in estimate.zero_levels.empty:
        estimate.zero_levels.empty[number] = np.flatnonzero(
            np.isin(pools, estimate.zero_levels.empty[number])
        )
    estimate.params, estimate.sandwich = spread(estimate.params), estimate.sandwich.mapped(spread)
    estimate.history = {"iteration": len(deviances), "deviance": deviances}
    return replace(estimate, converged=estimate.converged and settled, applied=applied)


def _pool(deaths: Floats, expected: Floats, age: Ints) -> Ints:
    """Number the runs of durations that share a factor."""
    starts = np.zeros(len(deaths), dtype=bool)
    for rows in np.split(np.arange(len(age)), np.flatnonzero(np.diff(age)) + 1):
        weights = np.maximum(expected[rows], TINY)
        factors = isotonic_regression(deaths[rows] / weights, weights=weights).x
        starts[rows] = np.append(True, np.diff(factors) > _SAME_FACTOR * factors[1:])
    return np.cumsum(starts) - 1


def _pooled_term(select: Factor, pools: Ints) -> tuple[Factor, Ints]:
    """The term with a level for each pool, and each select parameter's pooled one, or -1."""
    levels = select.levels
    slots = np.full(pools[-1] + 1, np.iinfo(np.intp).max)
    np.minimum.at(slots, pools, levels.slots)  # A pool with the baseline in it is the baseline.
    free = np.flatnonzero(slots >= 0)
    index = FactorCodes(pools[levels.index.codes], len(slots))
    return Factor(LevelEffects(index, slots[free], free)), slots[pools][levels.free]
