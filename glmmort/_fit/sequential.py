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
    return replace(
        two,
        params=one.params + two.params,
        k=one.k + two.k,
        converged=one.converged and two.converged,
        applied=_both(one.applied, two.applied),
        history={key: one.history[key] + two.history[key] for key in one.history},
        zero_levels=ZeroDeathLevels(empty),
        tied=one.tied + two.tied,
        diverged=one.diverged or two.diverged,
        multimodal=one.multimodal or two.multimodal,
        sandwich=sandwich,
    )


def _both(first: AppliedConstraints, second: AppliedConstraints) -> AppliedConstraints:
    return AppliedConstraints(
        rows=np.vstack([first.rows, second.rows]),
        null=np.hstack([first.null, second.null]),
        texts=first.texts + second.texts,
        pinned=first.pinned + second.pinned,
        confounded=first.confounded + second.confounded,
        anchors=first.anchors + second.anchors,
        uninformed=first.uninformed + second.uninformed,
        unbounded=first.unbounded + second.unbounded,
        linear=first.linear and second.linear,
    )


def trim(estimate: Estimate, size: int) -> Estimate:
    """Leave out the auxiliary parameters, which come after the first ``size``."""

    def kept(positions: list[int]) -> list[int]:
        return [position for position in positions if position < size]

    whole = estimate.applied
    is_auxiliary = whole.rows[:, size:].any(axis=1)
    applied = replace(
        whole,
        rows=whole.rows[~is_auxiliary, :size],
        null=np.zeros((size, 0)),
        pinned=kept(whole.pinned),
        confounded=kept(whole.confounded),
        anchors=kept(whole.anchors),
        uninformed=kept(whole.uninformed),
        unbounded=kept(whole.unbounded),
    )
    assert estimate.sandwich is not None
    sandwich = estimate.sandwich.mapped(lambda change: change[:size])
    return replace(estimate, params=estimate.params[:size], applied=applied, sandwich=sandwich)
