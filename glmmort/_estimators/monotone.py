"""Maximum likelihood with select factors that never fall with duration and end at 1.

Given the other terms, an age's best factors are the isotonic regression of its ratios of observed
to expected deaths. That pools some durations; the model is refitted with those pools, and the two
steps alternate until the pools stay the same. Each step raises the likelihood.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import isotonic_regression

from glmmort._covariance.estimate import Estimate, maximum_likelihood
from glmmort._solver.problem import Problem
from glmmort._solver.scoring import Control
from glmmort._support.arrays import Floats, Ints
from glmmort._terms.constraints import Conditions
from glmmort._terms.index import Index, Levels
from glmmort._terms.terms import Factor

_MOST_ROUNDS = 50


def fit_monotone(
    problem: Problem,
    select: Factor,
    ages: Index,
    conditions: Conditions,
    control: Control,
    start: Floats | None,
) -> Estimate:
    """The levels of ``select`` must be in order of age, then duration."""
    levels, design, likelihood = select.levels, problem.design, problem.likelihood
    number = design.terms.index(select)
    others = design.with_terms([term for term in design.terms if term is not select])
    age = levels.index.within(ages)
    assert age is not None
    deaths = levels.index.total(likelihood.weigh(likelihood.deaths))
    estimate = maximum_likelihood(problem, conditions, control, start)
    pools, settled, deviances = None, False, []
    for _ in range(_MOST_ROUNDS):
        mu = likelihood.weigh(likelihood.mean(others.value(estimate.params)))
        empty = {key: value for key, value in estimate.boundary.empty.items() if key != number}
        mu[replace(estimate.boundary, empty=empty).rows(design)] = 0
        found = _pool(deaths, levels.index.total(mu), age)
        if settled := pools is not None and np.array_equal(found, pools):
            break
        pools = found
        pooled, source = _pooled_term(select, pools)
        terms = [pooled if term is select else term for term in design.terms]
        warm = estimate.params if estimate.converged and not estimate.tied else None
        estimate = maximum_likelihood(problem.part(terms), conditions, control, warm)
        deviances += estimate.history["deviance"][-1:]
    assert pools is not None and estimate.influence is not None

    def spread(values: Floats) -> Floats:
        """Give each duration its pool's value, on the first axis."""
        whole = values.copy()
        whole[levels.positions] = np.where(source >= 0, values[source].T, 0).T
        return whole

    ties = np.flatnonzero(source != levels.positions)
    rows = np.zeros((len(ties), design.size + 1))
    rows[np.arange(len(ties)), levels.positions[ties]] = 1
    rows[np.arange(len(ties)), source[ties]] = -1
    choice = replace(estimate.choice, rows=np.vstack([estimate.choice.rows, rows[:, :-1]]))
    choice.texts = [*choice.texts, "select factors do not fall with duration"]
    if number in estimate.boundary.empty:
        estimate.boundary.empty[number] = np.flatnonzero(
            np.isin(pools, estimate.boundary.empty[number])
        )
    return replace(
        estimate,
        params=spread(estimate.params),
        converged=estimate.converged and settled,
        choice=choice,
        history={"iteration": len(deviances), "deviance": deviances},
        influence=estimate.influence.mapped(spread),
    )


def _pool(deaths: Floats, expected: Floats, age: Ints) -> Ints:
    """Number the runs of durations that share a factor."""
    starts = np.zeros(len(deaths), dtype=bool)
    for rows in np.split(np.arange(len(age)), np.flatnonzero(np.diff(age)) + 1):
        weights = np.maximum(expected[rows], 1e-300)
        starts[rows[isotonic_regression(deaths[rows] / weights, weights=weights).blocks[:-1]]] = (
            True
        )
    return np.cumsum(starts) - 1


def _pooled_term(select: Factor, pools: Ints) -> tuple[Factor, Ints]:
    """The term on the pools, and for each select parameter the one that stands for it, or -1."""
    levels = select.levels
    slots = np.full(pools[-1] + 1, np.iinfo(np.intp).max)
    np.minimum.at(slots, pools, levels.slots)  # A pool with the baseline in it is the baseline.
    free = np.flatnonzero(slots >= 0)
    index = Index(pools[levels.index.codes], len(slots))
    return Factor(Levels(index, slots[free], free)), slots[pools][levels.free]
