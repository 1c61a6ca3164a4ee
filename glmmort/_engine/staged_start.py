"""A start from problems on a few terms and their merged rows.

Each holds the other terms fixed, and has far fewer rows than the whole problem.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from glmmort._engine.centring import level_effect, raise_levels
from glmmort._engine.design import Design
from glmmort._engine.factors import FactorCodes, LevelEffects
from glmmort._engine.families import Poisson
from glmmort._engine.merging import MergedRows, design_on, distinct_rows
from glmmort._engine.problem import Problem
from glmmort._engine.scoring import Control, Solution, maximise
from glmmort._engine.starts import linear_start
from glmmort._engine.terms import Bilinear, Factor, Term
from glmmort._utils.arrays import Floats

# Merging rows has its own cost, so stages pay only with this many rows, and this many to each
# merged one.
_FEWEST_ROWS, _LEAST_GAIN = 5_000, 4
# The most combinations of levels in one stage, which keeps each stage's own fit small.
_MOST_COMBINATIONS = 5_000
# A stage is fitted only roughly, since the next stage moves its maximum.
_ROUGH = Control(maxiter=8, tol=0.1)


def has_stages(problem: Problem) -> bool:
    """Whether the model is large, and is plain factors with at most one plain product."""
    design = problem.design
    if design.nobs < _FEWEST_ROWS or not isinstance(problem.likelihood.family, Poisson):
        return False
    if problem.coupled.any() or design.linear is not None or not len(design.constant):
        return False
    if any(getattr(term, "multiplier", None) is not None for term in design.terms):
        return False
    if any(levels.index.size * _LEAST_GAIN > design.nobs for levels in design.levels):
        return False
    if not design.bilinears:
        return True
    if len(design.bilinears) > 1 or design.has_cohorts:
        return False
    return _has_small_table(design, design.bilinears[0])


def _has_small_table(design: Design, term: Bilinear) -> bool:
    """Whether a product can be fitted on a two-way table that is small beside the data."""
    if len(term.loadings) > 1 or term.groups is not None:
        return False
    loading, index = term.loadings[0], term.indices[0]
    small = loading.index.size * index.index.size * _LEAST_GAIN <= design.nobs
    plain = loading.is_plain and index.is_plain
    return small and plain and level_effect(design, loading) is not None


def staged_start(problem: Problem, search: Callable[[Problem], Solution]) -> Floats | None:
    """Parameters near the maximum, or None if the product has no single finite maximum.

    Which maximum is best, and which loadings need ties, can be judged only on the whole problem.
    """
    design, params = problem.design, np.zeros(problem.design.size)
    stages = [_FactorStage(problem, terms) for terms in _groups(design)]
    # Each stage is fitted again once the later ones are in, which the last has no need of.
    for stage in stages + stages[:-1]:
        params = stage.fit(params)
    if design.bilinears:
        with_product = _fit_product(problem, design.bilinears[0], params, search)
        if with_product is None:
            return None
        params = with_product
        for stage in stages:
            params = stage.fit(params)
    return params


def _groups(design: Design) -> list[list[Term]]:
    """The factors, in groups whose combinations of levels are few beside the rows."""
    most = min(design.nobs / _LEAST_GAIN, _MOST_COMBINATIONS)
    groups: list[list[Term]] = []
    finest: list[FactorCodes] = []  # The latest group's indices that no later one refines.
    for term in design.terms:
        if not isinstance(term, Factor):
            continue
        index = term.levels.index
        finest = [x for x in finest if x.size > index.size or index.within(x) is None] + [index]
        combinations = np.prod([x.size for x in finest], dtype=float)
        if not groups or combinations > most:
            groups.append([])
            finest = [index]
        groups[-1].append(term)
    return groups


def _merged(design: Design) -> MergedRows:
    indices = dict.fromkeys(levels.index for levels in design.levels)
    return distinct_rows([(x.codes, x.size) for x in indices], design.nobs)


def _value_of_others(problem: Problem, terms: list[Term], params: Floats) -> Floats:
    """The predictor without some terms."""
    design = problem.design
    return design.with_terms([x for x in design.terms if x not in terms]).value(params)


class _FactorStage:
    """Some factors on their merged rows, with an intercept if they have none.

    That intercept is one more parameter, after those of the whole problem.
    """

    def __init__(self, problem: Problem, terms: list[Term]) -> None:
        self._problem, self._terms = problem, terms
        own = problem.design.with_terms(terms, extra=1)
        self._rows = _merged(own)
        design = design_on(own, self._rows.examples)
        if not len(own.constant):
            one_level = FactorCodes(np.zeros(design.nobs, dtype=np.intp), 1)
            intercept = Factor(LevelEffects(one_level, np.array([problem.design.size])))
            design = design.with_terms([*design.terms, intercept])
        self._design = design

    def fit(self, params: Floats) -> Floats:
        """The parameters with these factors refitted, and the other terms held."""
        held, used = _value_of_others(self._problem, self._terms, params), self._design.used
        part = Problem(self._design, self._rows.likelihood(self._problem.likelihood, held))
        extended = np.append(params, 0)
        start = extended if extended[used].any() else linear_start(part)
        fitted = np.where(used, maximise(part, start, _ROUGH).params, extended)
        fitted[self._problem.design.constant] += fitted[-1]
        return fitted[:-1]


def _fit_product(
    problem: Problem, term: Bilinear, params: Floats, search: Callable[[Problem], Solution]
) -> Floats | None:
    """Search on the product's two-way table, with a free level for each of its loadings."""
    design, own = problem.design, problem.design.with_terms([term])
    rows, loading, index = _merged(own), term.loadings[0], term.indices[0]
    down, across = (levels.index for levels in design_on(own, rows.examples).levels)
    # The table's parameters are the loadings, then the index, then the free levels.
    size = 2 * down.size + across.size
    left, right, shifts = np.split(np.arange(size), [down.size, down.size + across.size])
    product = replace(
        term, loadings=[LevelEffects(down, left)], indices=[LevelEffects(across, right)]
    )
    table = Design([Factor(LevelEffects(down, shifts)), product], len(down.codes), size)
    held = _value_of_others(problem, [term], params)
    found = search(Problem(table, rows.likelihood(problem.likelihood, held)))
    if not found.converged or found.multimodal:
        return None
    params, level = params.copy(), level_effect(design, loading)
    assert level is not None
    params[loading.positions], params[index.positions] = found.params[left], found.params[right]
    raise_levels(design, level, loading, params, found.params[shifts])
    return params
