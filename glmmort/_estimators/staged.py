"""Fit some terms, then others with the first as an offset."""

from dataclasses import replace

import numpy as np

from glmmort._covariance.estimate import Estimate, count_parameters, maximum_likelihood
from glmmort._covariance.identification import Choice
from glmmort._solver.problem import Problem
from glmmort._solver.scoring import Control
from glmmort._support.arrays import Floats
from glmmort._terms.boundary import Boundary
from glmmort._terms.constraints import Conditions
from glmmort._terms.design import Design
from glmmort._terms.terms import Term

_POSITIONS = ("pinned", "confounded", "anchors", "void", "unbounded")


def fit_in_turn(
    problem: Problem,
    first: list[Term],
    second: list[Term],
    conditions: Conditions,
    control: Control,
    start: Floats | None,
) -> Estimate:
    """A term in both stages, such as the intercept, gets the sum of its two estimates."""
    early = problem.part(first)
    one = maximum_likelihood(early, conditions, control, start)
    late = problem.part(second, early.design.value(one.params))
    late = late.on(late.likelihood.without(one.boundary.rows(early.design)))
    two = maximum_likelihood(late, conditions, control, start)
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
    assert one.influence is not None and two.influence is not None
    live = late.likelihood.without(two.boundary.rows(late.design))
    information = live.at(late.design.value(two.params)).information
    influence = one.influence.then(two.influence, lambda: carried.jacobian(one.params), information)
    empty = {
        design.terms.index(part.terms[number]): levels
        for part, estimate in ((late.design, two), (early, one))
        for number, levels in estimate.boundary.empty.items()
        if part.terms[number] in design.terms
    }
    a, b = one.choice, two.choice
    lists = {name: getattr(a, name) + getattr(b, name) for name in ("texts", *_POSITIONS)}
    choice = Choice(np.vstack([a.rows, b.rows]), np.hstack([a.null, b.null]), **lists)
    choice.linear = a.linear and b.linear
    history = {key: one.history[key] + two.history[key] for key in one.history}
    return replace(
        two,
        params=one.params + two.params,
        k=one.k + two.k,
        converged=one.converged and two.converged,
        choice=choice,
        history=history,
        boundary=Boundary(empty),
        tied=one.tied + two.tied,
        endless=one.endless or two.endless,
        contested=one.contested or two.contested,
        influence=influence,
    )


def trim(estimate: Estimate, size: int) -> Estimate:
    """Leave out the auxiliary parameters, which come after the first ``size``."""
    choice = estimate.choice
    lists = {x: [i for i in getattr(choice, x) if i < size] for x in _POSITIONS}
    rows = choice.rows[~choice.rows[:, size:].any(axis=1), :size]
    assert estimate.influence is not None
    return replace(
        estimate,
        params=estimate.params[:size],
        choice=replace(choice, rows=rows, null=np.zeros((size, 0)), **lists),  # type: ignore[arg-type]
        influence=estimate.influence.mapped(lambda change: change[:size]),
    )
