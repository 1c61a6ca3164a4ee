"""The covariates that a random effect can stand in for, as random(area) can for an area's income.

Without such a covariate the random effect takes its part, and the fitted deaths hardly change. So
the conditional likelihood cannot see it, and the evidence for it is only that of the levels.

1. Take a combination x of the covariate's columns.
2. Fit x by least squares on the other terms, with the fit's weights and penalties: once without the
   random effect, and once with it but with no penalty on it.
3. The covariate is absorbed if the second fit leaves almost nothing of what the first leaves.

A test of it has the residual degrees of freedom of a regression on the levels: the rank that the
random effect, without its penalty, adds to all the other terms.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from glmmort._engine.likelihood import WorkingValues
from glmmort._engine.problem import Problem, Quadratic
from glmmort._engine.terms import Factor, Linear, Term
from glmmort._fit.fitted_model import FittedModel
from glmmort._fit.null_space import natural_units
from glmmort._formula.setup import ModelSetup
from glmmort._inference.marginal_likelihood import declared_problem
from glmmort._utils.arrays import Floats, Ints
from glmmort._utils.parallel import one_thread

# A covariate that varies a little within the levels, as an area's income does over the years, is
# absorbed all the same. This is the most of its sum of squares that may lie within them.
_MOST_WITHIN = 0.05
# A covariate is aliased with the fixed terms if they leave this share of it, a rounding error.
_ALIASED = 1e-10
_KEY = "random effects that absorb "


def absorbers(fit: FittedModel, name: str) -> dict[str, float]:
    """The random effects that absorb a term, each with its levels' residual degrees of freedom.

    The fit keeps them, so that they outlive the data.
    """
    if name not in absorbable(fit):
        return {}
    if fit.setup.stored_frame is None:
        return fit.statistics.get(_KEY + name, {})
    return fit.statistic(_KEY + name, partial(_find_absorbers, fit, name))


def absorbed_difference(fit: FittedModel, other: FittedModel) -> tuple[str, str] | None:
    """A term that the other fit lacks or constrains, and a random effect of both to absorb it."""
    shared = set(_random_effects(fit)) & set(_random_effects(other))
    if not shared:
        return None
    own_rules, other_rules = fit.setup.spec.constraints, other.setup.spec.constraints
    constrained = {name for rule in other_rules if rule not in own_rules for name in rule[0]}
    other_names = set(other.setup.names) - constrained
    for name in absorbable(fit):
        if other_names.issuperset(fit.setup.names[fit.setup.predictor.blocks[name]]):
            continue
        effects = [effect for effect in absorbers(fit, name) if effect in shared]
        if effects and not _is_replaced(fit, name, other):
            return name, effects[0]
    return None


def _is_replaced(fit: FittedModel, name: str, other: FittedModel) -> bool:
    """Whether the other fit has in a term's place one of the same columns that is not absorbed.

    A random cohort effect can absorb ``age`` beside ``year``, but not the bends of ``smooth(age)``.
    """

    def columns(setup: ModelSetup, block: str) -> set[str]:
        return set(setup.columns_in(setup.predictor.codes([block])))

    only_other = [x for x in absorbable(other) if x not in fit.setup.predictor.blocks]
    alike = [x for x in only_other if columns(other.setup, x) == columns(fit.setup, name)]
    return any(not absorbers(other, x) for x in alike)


def absorbable(fit: FittedModel) -> list[str]:
    """The terms of a fit with a random effect that are neither random nor in a product."""
    random, predictor = _random_effects(fit), fit.setup.predictor
    if not random:
        return []
    sides = {x.name for product in predictor.products for x in (product.loading, product.indices)}
    return [name for name in predictor.blocks if name not in random and name not in sides]


def _random_effects(fit: FittedModel) -> list[str]:
    """The names of the effects that follow a random process, outside any product."""
    predictor, processes = fit.setup.predictor, fit.estimate.processes
    in_products = [product.term for product in predictor.products]
    return [
        effect.name
        for term in predictor.terms
        if term not in in_products
        for effect in term.effects
        if effect.name in processes or any(penalty.process for penalty in term.penalties)
    ]


def _find_absorbers(fit: FittedModel, name: str) -> dict[str, float]:
    blocks, params = fit.setup.predictor.blocks, fit.estimate.params
    with one_thread():
        problem = _fitted_problem(fit)
        design, own = problem.design, blocks[name]
        weights = problem.at(params).information
        # Unequal multiples of the columns, so that no pattern among them cancels.
        direction = np.zeros(design.size)
        direction[own] = np.cos(own) / natural_units(design, params)[own]
        x = design.value(params + direction) - design.value(params)

        def regression(terms: list[Term]) -> tuple[float, int]:
            return _regression(problem.part(terms), params, x, weights)

        others, found = _without(design.terms, own), {}
        for effect in _random_effects(fit):
            levels = blocks[effect]
            before, _ = regression(_without(others, levels))
            after, _ = regression(_unpenalised(others, levels))
            if before > _ALIASED * (weights @ x**2) and after < _MOST_WITHIN * before:
                _, rank_without = regression(_without(design.terms, levels))
                _, rank_with = regression(_unpenalised(design.terms, levels))
                found[effect] = float(rank_with - rank_without)
    return found


def _fitted_problem(fit: FittedModel) -> Problem:
    """The problem with each penalty and any dispersion as estimated."""
    problem, estimate = declared_problem(fit, merge=True), fit.estimate
    terms = []
    for term in problem.design.terms:
        penalties = []
        for penalty in term.penalties:
            process = estimate.processes.get(penalty.name)
            phi = 0.0 if process is None else process.phi
            matrix = penalty.matrix_at(estimate.lambdas[penalty.name], phi)
            penalties.append(replace(penalty, matrix=matrix))
        terms.append(replace(term, penalties=penalties))
    return problem.on(replace(problem.likelihood, family=fit.family)).part(terms)


def _regression(problem: Problem, params: Floats, x: Floats, weights: Floats) -> tuple[float, int]:
    """The penalised residual sum of squares of x on a problem's terms, and their rank."""
    total = float(weights @ x**2)
    if not problem.design.terms:
        return total, 0
    design = problem.design
    quadratic = Quadratic(problem, params, WorkingValues(0.0, weights * x, weights))
    sums = design.project(design.blocks(params), weights * x)
    _, explained = quadratic.step(quadratic.factor, sums)
    return total - explained, quadratic.rank


def _without(terms: list[Term], positions: Ints) -> list[Term]:
    """The terms less the columns of some parameters, which are in no product."""
    kept: list[Term] = []
    for term in terms:
        if isinstance(term, Linear):
            others = ~np.isin(term.positions, positions)
            if others.any():
                kept.append(Linear(term.matrix[:, others], term.positions[others]))
        elif not _is_effect_at(term, positions):
            kept.append(term)
    return kept


def _unpenalised(terms: list[Term], positions: Ints) -> list[Term]:
    """The terms, with no penalty on the effect that has these parameters."""
    return [replace(x, penalties=[]) if _is_effect_at(x, positions) else x for x in terms]


def _is_effect_at(term: Term, positions: Ints) -> bool:
    return isinstance(term, Factor) and bool(np.isin(term.levels.positions, positions).any())
