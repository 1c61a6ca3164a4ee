"""Deterministic starting values, which do not depend on the order of the rows."""

import numpy as np
from scipy.linalg import eigh

from glmmort._engine.families import LogNormal
from glmmort._engine.likelihood import WorkingValues
from glmmort._engine.problem import Problem, Quadratic
from glmmort._engine.scoring import Control, maximise, sweep
from glmmort._engine.table_sweeps import MOST_SWEEPS, sweep_table
from glmmort._engine.terms import Bilinear, Factor
from glmmort._utils.arrays import Floats, divide_or_zero

# Further starts are tried above this ratio of the first unused singular value to the last used,
# since the vectors left out then fit nearly as well as those taken.
MULTIMODAL = 0.5
# The logarithm of a count below this is biased, so a start by least squares is not good enough.
_FEW_DEATHS = 5
# A start needs only rough fits: of the additive terms, and of a product given its flat loadings.
_ROUGH_ADDITIVE, _ROUGH_GIVEN_LOADINGS = Control(maxiter=8, tol=1.0), Control(maxiter=8, tol=1e-2)
# Table sweeps go to the maximum if the table is the whole model. Otherwise scoring must follow.
_EXACT_SWEEPS, _ROUGH_SWEEPS = 1e-12, 1.0
# The least ratio of deaths to expected deaths in a table of residuals, which keeps its log finite.
_LEAST_RATIO = 1e-3
# A squared singular value under this share of the squared total weight is rounding error.
_ROUNDING = 1e-16


def linear_start(problem: Problem) -> Floats:
    """Weighted least squares on the observed rates, for a model with no bilinear term."""
    params = np.zeros(problem.design.size)
    if not problem.design.terms:
        return params
    target, weights = problem.likelihood.first_guess()
    term, alone = problem.design.terms[0], len(problem.design.terms) == 1
    free_factor = isinstance(term, Factor) and term.levels.basis is None
    if alone and free_factor and not problem.coupled.any():
        (block,) = term.blocks(params)  # One factor needs only a weighted mean for each level.
        means = divide_or_zero(block.project(weights * target), block.information(weights))
        params[block.levels.positions] = means
        return params
    origin = problem.origin
    if origin.any():
        target = target - problem.design.value(origin)
    quadratic = Quadratic(problem, params, WorkingValues(0.0, weights * target, weights))
    return origin + quadratic.step(quadratic.factor)[0]


def additive_start(problem: Problem) -> Floats:
    """The fit without the bilinear terms, to rough accuracy."""
    part = problem.part([term for term in problem.design.terms if not isinstance(term, Bilinear)])
    params = linear_start(part)
    fewest = problem.likelihood.deaths.min() / problem.likelihood.claims.size
    if part.design.terms and fewest < _FEW_DEATHS:
        params = maximise(part, params, _ROUGH_ADDITIVE).params
    return params


def bilinear_start(
    problem: Problem, additive: Floats, variant: int = 0, maxiter: int = MOST_SWEEPS
) -> tuple[Floats, float]:
    """Start each product at the singular vectors of the residuals, then improve it by sweeps.

    Variant 0 takes the leading vectors, 1 makes the first loading constant, and later variants
    take later vectors. Also returns the ratio of the first singular value left out to the last
    one taken. When that is near 1, the likelihood may well have several maxima. A product with a
    penalty always starts from flat loadings.
    """
    params, singular_ratio = _singular_vector_start(problem, additive, variant)
    if problem.scales:
        params = problem.restrict(params)
        linear = problem.given_loadings(params)
        return maximise(linear, params, _ROUGH_GIVEN_LOADINGS).params, singular_ratio
    design, point = problem.design, problem.at(params)
    if len(design.bilinears) == 1 and variant == 0 and singular_ratio < MULTIMODAL:
        # The table is the whole model if its only effects are alpha, beta and kappa.
        effects = sum(levels.index.size > 1 for levels in design.levels)
        whole_model = design.linear is None and effects == 3
        control = Control(maxiter, _EXACT_SWEEPS if whole_model else _ROUGH_SWEEPS)
        swept = sweep_table(problem, design.bilinears[0], params, control)
        if swept is not None:
            swept_point = problem.at(swept)
            if swept_point.deviance < point.deviance:
                if whole_model:
                    return swept, singular_ratio
                params, point = swept, swept_point
    for _ in range(2):
        params, point = sweep(problem, params, point)
    return params, singular_ratio


def _singular_vector_start(
    problem: Problem, additive: Floats, variant: int
) -> tuple[Floats, float]:
    """Fit each unpenalised product in turn to the residuals of what is there before it."""
    params, largest_ratio = additive.copy(), 0.0
    for term in problem.design.bilinears:
        if term.penalties:
            continue
        residuals, weights = _residual_table(problem, term, params)
        for left, right in term.products():
            rows, _ = term.loadings[0].part(left[:, 0])
            columns, _ = term.indices[0].part(right[:, 0])
            cells = np.ix_(rows, columns)
            params[left], params[right], ratio = _factorise(
                residuals[cells], weights[cells] / problem.unit, left.shape[1], variant
            )
            largest_ratio = max(largest_ratio, ratio)
        params = problem.restrict(params)
    return params, largest_ratio


def _residual_table(problem: Problem, term: Bilinear, params: Floats) -> tuple[Floats, Floats]:
    """The residual log rates, and their information, on the product's two-way table."""
    point = problem.at(params)
    score, information = point.score, point.information
    if term.multiplier is not None:
        score, information = score * term.multiplier, information * term.multiplier**2
    down, across = term.loadings[0].index, term.indices[0].index
    scores, weights = down.cross(across, score), down.cross(across, information)
    if isinstance(problem.likelihood.family, LogNormal) or term.multiplier is not None:
        return divide_or_zero(scores, weights), weights
    # For Poisson deaths, this is (deaths + 1/2) / (expected deaths + 1/2).
    ratios = 1 + scores / (weights + problem.unit / 2)
    return np.log(np.maximum(ratios, _LEAST_RATIO)), weights


def _factorise(
    table: Floats, weights: Floats, rank: int, variant: int
) -> tuple[Floats, Floats, float]:
    """Loadings and indices whose product is near the table, with rows and columns weighted.

    ``variant``, and the ratio that is returned last, are as for `bilinear_start`.
    """
    down, across = np.sqrt(weights.sum(axis=1)), np.sqrt(weights.sum(axis=0))
    scaled = table * down[:, None] * across
    skipped = max(variant - 1, 0)
    # At least one more vector than the rank is found, for the ratio.
    leading = [max(len(across) - rank - max(skipped, 1), 0), len(across) - 1]
    squares, vectors = eigh(scaled.T @ scaled, subset_by_index=leading, check_finite=False)
    squares, vectors = squares[::-1], vectors[:, ::-1]
    taken = np.arange(rank)
    taken[-1] += skipped
    vectors = vectors[:, taken % len(squares)]

    loadings = divide_or_zero(scaled @ vectors, down[:, None])
    indices = divide_or_zero(vectors, across[:, None])
    # Each loading is scaled so that its largest entry is 1. One that is all zero becomes constant.
    largest = np.abs(loadings).max(axis=0)
    loadings = np.where(largest > 0, divide_or_zero(loadings, largest), 1.0)
    indices *= largest
    if variant == 1:
        loadings[:, 0] = 1
        indices[:, 0] = divide_or_zero((table * weights).sum(axis=0), across**2)

    has_ratio = len(squares) > rank and squares[rank - 1] > _ROUNDING * weights.sum() ** 2
    ratio = np.sqrt(max(squares[rank], 0) / squares[rank - 1]) if has_ratio else 0
    return loadings, indices, ratio
