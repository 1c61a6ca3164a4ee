"""Fit some terms, then others with the first as an offset."""

from dataclasses import replace

import numpy as np

from glmmort._engine.constraints import Constraints
from glmmort._engine.design import Design
from glmmort._engine.problem import Problem
from glmmort._engine.scoring import Control
from glmmort._engine.terms import Term
from glmmort._engine.zero_deaths import ZeroDeathLevels
from glmmort._fit.estimate import AppliedConstraints, Estimate
from glmmort._fit.maximum_likelihood import count_parameters, maximum_likelihood
from glmmort._utils.arrays import Floats

_POSITIONS = ("pinned", "confounded", "anchors", "uninformed", "unbounded")


def fit_sequentially(
    problem: Problem,
    first: list[Term],
    second: list[Term],
    constraints: Constraints,
    control: Control,
    start: Floats | None,
) -> Estimate:
    """A term in both stages, such as the intercept, gets the sum of its two estimates."""
    early = problem.part(first)
    one = maximum_likelihood(early, constraints, control, start)
    late = problem.part(second, early.design.value(one.params))
    late = late.on(late.likelihood.without(one.zero_levels.rows(early.design)))
    two = maximum_likelihood(late, constraints, control, start)
    estimate = join(problem.design, (early.design, one), (late, two), early.design)
    estimate.k = count_parameters(problem, estimate.params) - len(estimate.tied)
    return estimate


def join(
    design: Design,
    first: tuple[Design, Estimate],
    second: tuple[Problem, Estimate],
    carried: Design,
) -> Estimate:
    """One estimate of ``design`` from two stages, the second of which had ``carried`` as offset."""
    (early, one), (late, two) = first, second
    assert one.sandwich is not None and two.sandwich is not None
    live = late.likelihood.without(two.zero_levels.rows(late.design))
    information = live.at(late.design.value(two.params)).information
    sandwich = one.sandwich.then(two.sandwich, lambda: carried.jacobian(one.params), information)
    empty = {
        design.terms.index(part.terms[number]): levels
        for part, estimate in ((late.design, two), (early, one))
        for number, levels in estimate.zero_levels.empty.items()
        if part.terms[number] in design.terms
    }
    a, b = one.applied, two.applied
    lists = {name: getattr(a, name) + getattr(b, name) for name in ("texts", *_POSITIONS)}
    applied = AppliedConstraints(np.vstack([a.rows, b.rows]), np.hstack([a.null, b.null]), **lists)
    applied.linear = a.linear and b.linear
    history = {key: one.history[key] + two.history[key] for key in one.history}
    sums = {name: getattr(one, name) + getattr(two, name) for name in ("params", "k", "tied")}
    both = replace(two, applied=applied, history=history, sandwich=sandwich, **sums)
    both.converged, both.zero_levels = one.converged and two.converged, ZeroDeathLevels(empty)
    both.diverged, both.multimodal = one.diverged or two.diverged, one.multimodal or two.multimodal
    return both


def trim(estimate: Estimate, size: int) -> Estimate:
    """Leave out the auxiliary parameters, which come after the first ``size``."""
    applied = estimate.applied
    lists = {x: [i for i in getattr(applied, x) if i < size] for x in _POSITIONS}
    rows = applied.rows[~applied.rows[:, size:].any(axis=1), :size]
    assert estimate.sandwich is not None
    applied = replace(applied, rows=rows, null=np.zeros((size, 0)), **lists)  # type: ignore[arg-type]
    sandwich = estimate.sandwich.mapped(lambda change: change[:size])
    return replace(estimate, params=estimate.params[:size], applied=applied, sandwich=sandwich)
