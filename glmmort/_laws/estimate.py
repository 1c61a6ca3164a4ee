"""A law's estimate: the covariates that can be fitted, the errors, and what the data leave open."""

from typing import Any

import numpy as np
from scipy import sparse

from glmmort._covariance.estimate import Estimate
from glmmort._covariance.identification import Choice
from glmmort._covariance.influence import Influence
from glmmort._laws.descent import Descent
from glmmort._laws.design import LawDesign
from glmmort._laws.forms import gradient
from glmmort._laws.objective import Objective
from glmmort._laws.search import minimise
from glmmort._solver.dispersion import dispersion_error
from glmmort._solver.families import NegativeBinomial
from glmmort._solver.likelihood import Likelihood
from glmmort._solver.scoring import Control
from glmmort._support.arrays import Floats, Mask
from glmmort._support.messages import listing
from glmmort._terms.boundary import Boundary, find_boundary
from glmmort._terms.conditioning import condition
from glmmort._terms.terms import Factor, Linear

# Standard errors of a logarithm: one that spans a factor of 50 each way, and one that is endless.
_VAGUE, _ENDLESS = 2.0, 1e3
# The same for a standardised covariate's log hazard ratio.
_RUNAWAY = 100.0


def fit_law(
    design: LawDesign,
    likelihood: Likelihood,
    law: str,
    relative: bool,
    control: Control,
    start: Floats | None,
    counted: bool = True,
) -> Estimate:
    """Fit a law. Rows that are not ``counted`` hold a table's q, which has no sampling model."""
    form, own = design.form, design.own
    deaths = likelihood.weigh(likelihood.deaths)
    boundary = find_boundary(design, deaths, np.zeros(design.size, dtype=bool))
    live = ~boundary.rows(design)
    basis, choice = _identify(design, live, boundary)
    objective = Objective(design, likelihood.without(~live), relative, basis)
    descent = minimise(objective, law, control, start)
    objective, point = descent.objective, descent.point

    rank = (basis if live.all() else _identify(design, live | True, Boundary())[0]).shape[1]
    k = form.freedom + rank
    if len(form.weights):
        choice.rows = np.isin(np.arange(design.size), form.weights)[None] * 1.0
        choice.texts.append(" + ".join(form.names[i] for i in form.weights) + " = 1")
    extras: dict[str, Any] = {"loss": descent.loss}
    family, mu = objective.likelihood.family, objective.mean(point)
    if isinstance(family, NegativeBinomial) and family.estimated:
        k += 1
        extras["dispersion_se"] = dispersion_error(objective.likelihood, mu, family.dispersion)

    free = descent.movable & ~descent.on_limit
    information = objective.quadratic(point)[1][np.ix_(free, free)]
    root = _inverse_root(information)
    bread = objective.lift(point)[:, free] @ root
    columns = objective.columns(point)[:, free] @ root * live[:, None]
    variance = 1.0
    if relative:
        columns *= (objective.relative_slope(mu) / likelihood.deaths)[:, None]
        variance = descent.loss / max(design.nobs - k, 1)
    influence = Influence(lambda: bread, lambda: sparse.csr_array(columns))
    if not (relative and counted):
        influence.direct = lambda: bread @ bread.T

    vague = _vague(design, information, variance, free[:own])
    choice.unbounded, extras["idle"], extras["doubts"] = _unsupported(descent, vague)
    choice.unbounded += _runaway(objective, root)
    history = {"iteration": len(descent.losses), "loss" if relative else "deviance": descent.losses}
    return Estimate(
        objective.params(point),
        k,
        family,
        descent.converged,
        choice,
        history,
        boundary,
        extras=extras,
        influence=influence,
    )


def _identify(design: LawDesign, rows: Mask, boundary: Boundary) -> tuple[Floats, Choice]:
    """Uncorrelated combinations of the covariates that the law and earlier ones do not explain."""
    own, choice = design.own, Choice(np.zeros((0, design.size)), np.zeros((design.size, 0)))
    if design.size == own:
        return np.zeros((0, 0)), choice
    covariates = design.covariates[np.flatnonzero(rows)][:, own:].toarray()
    used, order, orphans = covariates.any(axis=0), np.arange(design.size - own), []
    for number, empty in boundary.empty.items():
        term = design.terms[number]
        if isinstance(term, Factor) and (term.levels.slots[empty] < 0).any():
            # The baseline has no deaths. Taken last, the next level is the one that gives way.
            order[term.levels.positions - own] = term.levels.positions[::-1] - own
            orphans += term.levels.positions.tolist()
    shapes = _shapes(design, rows)
    matrix, first = np.column_stack([*shapes, covariates[:, order]]), len(shapes)
    found = condition(Linear(matrix, np.arange(matrix.shape[1])), np.zeros(0, dtype=np.intp))
    transform = found.transform[:, first:][:, order]
    kept = found.matrix[:, first:][:, order].any(axis=0)
    with_law = np.abs(transform[:first]).max(axis=0) > 1e-6
    transform = transform[first:][order]

    aliased = ~kept & used
    choice.void = (own + np.flatnonzero(~used)).tolist()
    for position in (own + np.flatnonzero(aliased)).tolist():
        (choice.anchors if position in orphans else choice.pinned).append(position)
    null = np.vstack([np.zeros((own, aliased.sum())), transform[:, aliased]])
    choice.confounded = np.flatnonzero((np.abs(null) > 1e-6).any(axis=1)).tolist()
    if (with_law & aliased).any():
        choice.confounded += design.form.positions[design.form.main].tolist()
    choice.null = null[:, ~with_law[aliased]]
    return transform[:, kept] * np.sqrt(len(covariates)), choice


def _shapes(design: LawDesign, rows: Mask) -> list[Floats]:
    """The shapes that are the law's to fit: a level, and Gompertz's or Weibull's slope."""
    form, ages = design.form, np.maximum(design.lower[rows], 1e-3)
    if not form.scalable or len(form.components) > 1:
        return [np.ones(len(ages))]
    theta = np.array([1.0, 0.1])
    return [np.ones(len(ages)), gradient(form.hazard, ages, theta)[:, 1] / form.hazard(ages, theta)]


def _inverse_root(information: Floats) -> Floats:
    """R with R R' the inverse; a direction with no information gets a huge but finite variance.

    Products with R keep that variance's rounding out of the other parameters.
    """
    units = np.sqrt(information.diagonal() + 1e-12)
    values, vectors = np.linalg.eigh(information / np.outer(units, units))
    return vectors / np.sqrt(np.maximum(values, 1e-14)) / units[:, None]


def _vague(design: LawDesign, information: Floats, variance: float, free: Mask) -> Mask:
    """Which of the law's parameters the data do not determine.

    The covariates are held, since one that is far from 0 blurs every level. The main level is at
    age 0, perhaps far from the data, so it can be vague in a law that is well determined.
    """
    vague, count = np.zeros(design.own, dtype=bool), int(free.sum())
    if count:
        errors = np.linalg.norm(_inverse_root(information[:count, :count]), axis=1)
        main = np.flatnonzero(free) == design.form.positions[design.form.main][0]
        vague[free] = (errors > _ENDLESS) | ((errors * np.sqrt(variance) > _VAGUE) & ~main)
    return vague


def _runaway(objective: Objective, root: Floats) -> list[int]:
    """The coefficients that drive some rows' rates to 0 without being a level of their own."""
    design, count = objective.design, objective.basis.shape[1]
    if not count:
        return []
    directions, errors, _ = np.linalg.svd(root[-count:], full_matrices=False)
    sizes = abs(design.covariates).max(axis=0).toarray().ravel()[design.own :]
    moved = np.abs(objective.basis @ directions[:, errors > _RUNAWAY]) * sizes[:, None]
    return (design.own + np.flatnonzero((moved > 0.3 * moved.max(axis=0)).any(axis=1))).tolist()


def _unsupported(descent: Descent, vague: Mask) -> tuple[list[int], list[int], list[str]]:
    """The parameters with no standard error, those with no value either, and the reasons."""
    design, limit = descent.objective.design, descent.on_limit
    form, unknown, idle, doubts = design.form, [], [], []
    for part, own in zip(form.components, form.positions, strict=True):
        several, verdict = len(form.components) > 1, "do not support"
        if np.isinf(descent.point[own[0]]):
            affected, fault = own, f"the best fit has {form.names[own[0]]} = 0"
            idle += own[1:].tolist()
        elif limit[own].any():
            names = listing([form.names[i] for i in own[limit[own]]])
            affected, fault = own, f"{names} ran to the limit of the search"
        elif vague[own].any():
            affected, fault = own[vague[own]], "the fit hardly changes over a wide range of values"
            verdict = "barely determine"
        else:
            continue
        if np.isfinite(descent.point[own[0]]) and np.isin(affected, form.weights).any():
            affected = np.union1d(affected, form.weights)  # They sum to 1.
        unknown += affected.tolist()
        subject = f"the {part.name} component" if several else f"the {form.title} law"
        remedy = "Fit ages that show it, or a law without it." if several else "Try another law."
        doubts.append(
            f"The data {verdict} {subject}: {fault}. There is no standard error for "
            f"{listing([form.names[i] for i in affected])}. Do not use the law beyond the fitted "
            f"ages. {remedy}"
        )
    return unknown, idle, doubts
