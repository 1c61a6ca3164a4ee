"""Moving the mean of a product's index into the factor beside it, which changes no fitted value."""

import numpy as np

from glmmort._engine.design import Design
from glmmort._engine.factors import LevelEffects
from glmmort._engine.problem import Problem
from glmmort._engine.terms import Factor
from glmmort._utils.arrays import Floats, Ints


def level_effect(design: Design, loading: LevelEffects) -> LevelEffects | None:
    """A factor with a free intercept for each level of a loading, as alpha is for beta."""
    # An intercept can stand in for one baseline.
    most_baselines = 1 if len(design.constant) else 0
    for term in design.terms:
        if not isinstance(term, Factor) or term.multiplier is not None or term.penalties:
            continue
        levels = term.levels
        if levels.basis is not None or levels.index.size < loading.index.size:
            continue
        baselines = levels.index.size - len(levels.positions)
        if baselines <= most_baselines and levels.index.within(loading.index) is not None:
            return levels
    return None


def raise_levels(
    design: Design, level: LevelEffects, loading: LevelEffects, params: Floats, by: Floats
) -> None:
    """Add an amount for each of the loading's levels to the predictor, in place."""
    by = by[level.index.within(loading.index)]
    if len(level.positions) < level.index.size:  # The intercept takes the baseline's part.
        baseline = by[level.slots.argmin()]
        params[design.constant] += baseline
        by = by - baseline
    params[level.positions] += level.reduce(by)


def recentre(problem: Problem, params: Floats) -> Floats:
    """Centre any index that has drifted far from zero.

    Such an index makes its loading nearly collinear with alpha, and rounding error then hides the
    rank of the information.
    """
    for term in problem.design.bilinears:
        if term.multiplier is not None or term.penalties:
            continue
        for left, right in term.products():
            indices = params[right]
            # An index is near enough to zero if its mean is within one standard deviation of it.
            near_zero = np.abs(indices.sum(axis=0)) <= len(indices) * indices.std(axis=0)
            if not near_zero.all():
                params = _centred(problem, term.loadings[0], left, right, params)
    return params


def _centred(
    problem: Problem, loading: LevelEffects, left: Ints, right: Ints, params: Floats
) -> Floats:
    """The parameters with one product's indices centred, if a factor can take their means."""
    design = problem.design
    level = level_effect(design, loading)
    if level is None or problem.given[[*right.flat, *level.positions, *design.constant]].any():
        return params
    params, means = params.copy(), params[right].mean(axis=0)
    absorbed = np.zeros(len(params))
    absorbed[left[:, 0]] = params[left] @ means
    params[right] -= means
    raise_levels(design, level, loading, params, loading.table(absorbed))
    return params
