"""Moving the mean of a product's index into the factor beside it, which changes no fitted value."""

import numpy as np

from glmmort._engine.design import Design
from glmmort._engine.factors import LevelEffects
from glmmort._engine.problem import Problem
from glmmort._engine.terms import Factor
from glmmort._utils.arrays import Floats


def level_effect(design: Design, loading: LevelEffects) -> LevelEffects | None:
    """A factor with a free intercept for each level of a loading, as alpha is for beta."""
    for term in design.terms:
        if isinstance(term, Factor) and term.multiplier is None and term.levels.basis is None:
            levels = term.levels
            baselines = levels.index.size - len(levels.positions)
            nested = (
                levels.index.size >= loading.index.size
                and levels.index.within(loading.index) is not None
            )
            if nested and not term.penalties and baselines <= min(len(design.constant), 1):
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
    design = problem.design
    for term in design.bilinears:
        for left, right in (
            term.products() if term.multiplier is None and not term.penalties else ()
        ):
            values = params[right]
            if (np.abs(values.sum(axis=0)) <= len(values) * values.std(axis=0)).all():
                continue
            loading = term.loadings[0]
            level = level_effect(design, loading)
            moved = [] if level is None else [*right.flat, *level.positions, *design.constant]
            if level is not None and not problem.given[moved].any():
                params, centres = params.copy(), values.mean(axis=0)
                absorbed = np.zeros(len(params))
                absorbed[left[:, 0]] = params[left] @ centres
                params[right] -= centres
                raise_levels(design, level, loading, params, loading.table(absorbed))
    return params
