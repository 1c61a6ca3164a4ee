"""Deterministic starting values, which do not depend on the order of the rows."""

import numpy as np
from scipy.linalg import eigh

from glmmort._engine.likelihood import WorkingValues
from glmmort._engine.problem import Problem, Quadratic
from glmmort._engine.scoring import Control, maximise, sweep
from glmmort._engine.table_sweeps import sweep_table
from glmmort._engine.terms import Bilinear, Factor
from glmmort._utils.arrays import Floats

# Further starts are tried above this ratio of the first unused singular value to the last used.
MULTIMODAL = 0.5


def linear_start(problem: Problem) -> Floats:
    """Weighted least squares on the observed rates, for a model with no bilinear term."""
    zero = np.zeros(problem.design.size)
    if not problem.design.terms:
        return zero
    target, weights = problem.likelihood.first_guess()
    term, *others = problem.design.terms
    if (
        isinstance(term, Factor)
        and not (others or problem.coupled.any())
        and term.levels.basis is None
    ):
        (block,) = term.blocks(zero)  # One factor needs only a weighted mean for each level.
        totals = block.project(block.weigh(weights))
        zero[term.levels.positions] = block.project(weights * target) / np.where(
            totals > 0, totals, np.inf
        )
        return zero
    origin = problem.origin
    target = target - problem.design.value(origin) if origin.any() else target
    quadratic = Quadratic(problem, zero, WorkingValues(0.0, weights * target, weights))
    return origin + quadratic.step(quadratic.factor)[0]


def additive_start(problem: Problem) -> Floats:
    """The fit without the bilinear terms, to rough accuracy."""
    part = problem.part([term for term in problem.design.terms if not isinstance(term, Bilinear)])
    params = linear_start(part)
    if part.design.terms and problem.likelihood.deaths.min() < 5:
        # Logarithms of small counts are biased, so move on to the likelihood.
        params = maximise(part, params, Control(8, 1.0)).params
    return params


def bilinear_start(
    problem: Problem, additive: Floats, variant: int = 0, maxiter: int = 20
) -> tuple[Floats, float]:
    """Start each product at the singular vectors of the residuals, then improve it by sweeps.

    Variant 0 takes the leading vectors, 1 makes the first loading constant, and later variants
    take later vectors. Also returns the ratio of the first singular value left out to the last
    one taken. When that is near 1, the likelihood may well have several maxima. A product with a
    penalty always starts from flat loadings.
    """
    params, singular_ratio = additive.copy(), 0.0
    for term in (x for x in problem.design.bilinears if not x.penalties):
        residuals, weights = _residual_table(problem, term, params)
        for left, right in term.products():
            cells = np.ix_(
                term.loadings[0].part(left[:, 0])[0], term.indices[0].part(right[:, 0])[0]
            )
            params[left], params[right], near = _factorise(
                residuals[cells], weights[cells], left.shape[1], variant
            )
            singular_ratio = max(singular_ratio, near)
        params = problem.restrict(params)
    if problem.scales:
        params = problem.restrict(params)
        linear = problem.given_loadings(params)
        return maximise(linear, params, Control(8, 1e-2)).params, singular_ratio
    point = problem.at(params)
    if len(problem.design.bilinears) == 1 and variant == 0 and singular_ratio < MULTIMODAL:
        alone = (
            problem.design.linear is None
            and sum(x.index.size > 1 for x in problem.design.levels) == 3
        )
        swept = sweep_table(
            problem, problem.design.bilinears[0], params, Control(maxiter, 1e-12 if alone else 1.0)
        )
        if swept is not None and (better := problem.at(swept)).deviance < point.deviance:
            if alone:
                return swept, singular_ratio
            params, point = swept, better
    for _ in range(2):
        params, point = sweep(problem, params, point)
    return params, singular_ratio


def _residual_table(problem: Problem, term: Bilinear, params: Floats) -> tuple[Floats, Floats]:
    """The residual log rates, and their information, on the product's two-way table."""
    point = problem.at(params)
    score, information = point.score, point.information
    if term.multiplier is not None:
        score, information = score * term.multiplier, information * term.multiplier**2
    down, across = term.loadings[0].index, term.indices[0].index
    scores, weights = down.cross(across, score), down.cross(across, information)
    if problem.likelihood.family.name == "lognormal" or term.multiplier is not None:
        return scores / np.where(weights > 0, weights, np.inf), weights
    return np.log(np.maximum(1 + scores / (weights + 0.5), 1e-3)), weights


def _factorise(
    table: Floats, weights: Floats, rank: int, variant: int
) -> tuple[Floats, Floats, float]:
    """Loadings and indices whose product is near the table, with rows and columns weighted."""
    down, across = np.sqrt(weights.sum(axis=1)), np.sqrt(weights.sum(axis=0))
    scaled = table * down[:, None] * across
    leading = [max(len(across) - rank - max(variant - 1, 1), 0), len(across) - 1]
    squares, vectors = eigh(scaled.T @ scaled, subset_by_index=leading, check_finite=False)
    squares, vectors = squares[::-1], vectors[:, ::-1]
    taken = np.arange(rank)
    taken[-1] += max(variant - 1, 0)
    vectors = vectors[:, taken % len(squares)]
    loadings = (scaled @ vectors) / np.where(down > 0, down, np.inf)[:, None]
    indices = vectors / np.where(across > 0, across, np.inf)[:, None]
    sizes = np.abs(loadings).max(axis=0)
    loadings = np.where(sizes > 0, loadings / np.where(sizes > 0, sizes, 1), 1.0)
    indices *= sizes
    if variant == 1:
        loadings[:, 0] = 1
        indices[:, 0] = (table * weights).sum(axis=0) / np.where(across > 0, across**2, np.inf)
    multimodal = len(squares) > rank and squares[rank - 1] > 1e-16 * weights.sum() ** 2
    ratio = np.sqrt(max(squares[rank], 0) / squares[rank - 1]) if multimodal else 0
    return loadings, indices, ratio
