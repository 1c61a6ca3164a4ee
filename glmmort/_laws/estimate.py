"""A law's estimate, its standard errors, and the parameters that are not identified."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from glmmort._engine.conditioning import condition
from glmmort._engine.covariance import DenseCovariance
from glmmort._engine.dispersion import dispersion_error
from glmmort._engine.families import NegativeBinomial
from glmmort._engine.likelihood import Likelihood
from glmmort._engine.scoring import Control
from glmmort._engine.terms import Factor, Linear
from glmmort._engine.zero_deaths import ZeroDeathLevels, find_zero_death_levels
from glmmort._fit.estimate import AppliedConstraints, Estimate, LawOptimum
from glmmort._fit.sandwich import Sandwich
from glmmort._laws.design import LawDesign
from glmmort._laws.objective import LawObjective
from glmmort._laws.optimizer import LawOptimizer
from glmmort._laws.search import first_start, minimise
from glmmort._laws.spec import LawSpec, gradient
from glmmort._utils.arrays import Floats, Mask
from glmmort._utils.messages import Finding, listing

# Standard errors of a log parameter: one that spans a factor of 50 each way, and a vast one.
_WIDE, _UNBOUNDED = 2.0, 1e3
# A standard error over what it would be if the other parameters were known, where they are aliased.
_ALIASED = 1e6
# The standard error of a standardised covariate's log hazard ratio that indicates separation.
_SEPARATED = 100.0


def fit_law(
    design: LawDesign,
    likelihood: Likelihood,
    relative: bool,
    control: Control,
    start: Floats | None,
    counted: bool = True,
) -> Estimate:
    """Fit a law. Rows that are not ``counted`` hold a table's q, which has no sampling model."""
    spec, own = design.spec, design.own
    deaths = likelihood.weighted_deaths
    zero_levels = find_zero_death_levels(design, deaths, np.zeros(design.size, dtype=bool))
    live = ~zero_levels.rows(design)
    basis, applied = _identify(design, live, zero_levels)
    objective = LawObjective(design, likelihood.without(~live), relative, basis)
    optimizer = minimise(objective, control, start)
    objective, point = optimizer.objective, optimizer.point

    rank = (basis if live.all() else _identify(design, live | True, ZeroDeathLevels())[0]).shape[1]
    k = spec.free_parameters - _redundant(objective, point) + rank
    if len(spec.weights):
        applied.rows = np.isin(np.arange(design.size), spec.weights)[None] * 1.0
        applied.texts.append(" + ".join(spec.names[i] for i in spec.weights) + " = 1")
    hazard = hazard_profile(spec, objective.params(point)) if spec.is_custom else None
    dispersion_se = None
    family, mu = objective.likelihood.family, objective.mean(point)
    if isinstance(family, NegativeBinomial) and family.estimated:
        k += 1
        dispersion_se = dispersion_error(objective.likelihood, mu, family.dispersion)

    free = optimizer.movable & ~optimizer.on_limit
    information = objective.quadratic(point)[1][np.ix_(free, free)]
    root = _inverse_root(information)
    bread = objective.lift(point)[:, free] @ root
    columns = objective.columns(point)[:, free] @ root * live[:, None]
    variance = 1.0
    if relative:
        columns *= (objective.relative_slope(mu) / likelihood.deaths)[:, None]
        variance = optimizer.loss / max(likelihood.count - k, 1)
    sandwich = Sandwich(lambda: bread, lambda: sparse.csr_array(columns))
    if not (relative and counted):
        sandwich.direct = lambda: DenseCovariance(bread @ bread.T)
        sandwich.inverse = None if relative else sandwich.direct

    undetermined = _undetermined(design, information, variance, free[:own])
    applied.unbounded, idle, doubts = _unsupported(optimizer, undetermined)
    applied.unbounded += _separated(objective, root)
    if spec.is_custom and (jumps := _jump_ages(objective, point, applied.unbounded)):
        applied.unbounded += jumps
        text = (
            f"The hazard jumps at an age that {listing([spec.names[i] for i in jumps])} sets. The "
            "fit then has many local optima, so that has no standard error, and the others' are "
            "too small. Fix the age in the function, and compare the fits for several ages."
        )
        doubts.append(Finding(text, "hazard-jump"))
    history = {
        "iteration": len(optimizer.losses),
        "loss" if relative else "deviance": optimizer.losses,
    }
    params, converged = objective.params(point), optimizer.converged
    estimate = Estimate(params, k, family, converged, applied, history, zero_levels)
    optimum = LawOptimum(optimizer.loss, idle, doubts, hazard)
    return replace(estimate, sandwich=sandwich, dispersion_se=dispersion_se, law=optimum)


def law_optimum(estimate: Estimate) -> LawOptimum:
    """The record that `fit_law` gives every estimate of a law."""
    assert estimate.law is not None
    return estimate.law


def hazard_profile(spec: LawSpec, params: Floats) -> Floats:
    """The hazard by age, by which a function supplied at loading is known to be the fitted one."""
    with np.errstate(all="ignore"):
        return np.array(spec.hazard(np.arange(0.25, 130, 0.5), params[: len(spec.names)]))


def _identify(
    design: LawDesign, rows: Mask, zero_levels: ZeroDeathLevels
) -> tuple[Floats, AppliedConstraints]:
    """Uncorrelated combinations of the covariates that the law and earlier ones do not explain."""
    own, applied = (
        design.own,
        AppliedConstraints(np.zeros((0, design.size)), np.zeros((design.size, 0))),
    )
    if design.size == own:
        return np.zeros((0, 0)), applied
    covariates = design.covariates[np.flatnonzero(rows)][:, own:].toarray()
    used, order, orphans = covariates.any(axis=0), np.arange(design.size - own), []
    for number, empty in zero_levels.empty.items():
        term = design.terms[number]
        if isinstance(term, Factor) and (term.levels.slots[empty] < 0).any():
            # The baseline has no deaths. The next level is taken last, so it is set to zero.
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
    applied.uninformed = (own + np.flatnonzero(~used)).tolist()
    for position in (own + np.flatnonzero(aliased)).tolist():
        (applied.anchors if position in orphans else applied.pinned).append(position)
    null = np.vstack([np.zeros((own, aliased.sum())), transform[:, aliased]])
    applied.confounded = np.flatnonzero((np.abs(null) > 1e-6).any(axis=1)).tolist()
    if (with_law & aliased).any():
        applied.confounded += design.spec.positions[design.spec.main].tolist()
    applied.null = null[:, ~with_law[aliased]]
    return transform[:, kept] * np.sqrt(len(covariates)), applied


def _shapes(design: LawDesign, rows: Mask) -> list[Floats]:
    """The columns that are aliased with the law: a level, and Gompertz's or Weibull's slope."""
    spec, ages = design.spec, np.maximum(design.lower[rows], 1e-3)
    if not spec.scalable or len(spec.components) > 1:
        return [np.ones(len(ages))]
    theta = np.array([1.0, 0.1])
    return [
        np.ones(len(ages)),
        gradient(spec.hazard, ages, theta)[:, 1] / spec.hazard(ages, theta),
    ]


def _redundant(objective: LawObjective, point: Floats) -> int:
    """How many parameters of a user's law only repeat the others, at its estimate and its start."""
    spec, own = objective.design.spec, objective.design.own
    if not spec.is_custom or len(spec.components) > 1:
        return 0

    def count(theta: Floats) -> int:
        with np.errstate(all="ignore"):
            columns = objective.columns(np.append(theta, point[own:]))[:, :own]
        sizes = np.linalg.norm(columns, axis=0)
        columns = columns[:, sizes > 0] / sizes[sizes > 0]
        return columns.shape[1] - int(np.linalg.matrix_rank(columns, 1e-8)) if sizes.any() else 0

    found = count(point[:own])
    return found and min(found, count(spec.internal(first_start(objective))))


def _jump_ages(objective: LawObjective, point: Floats, unknown: list[int]) -> list[int]:
    """The parameters that move a component's integral although its hazard has no slope in them."""
    spec, ages, found = objective.design.spec, np.arange(0.25, 130, 0.5), []
    theta = objective.params(point)[: objective.design.own]
    for part, own in zip(spec.components, spec.positions, strict=True):
        shape = own[1:] if len(spec.weights) else own
        if getattr(part.curve, "gaps", None) and not np.isin(shape, unknown).all():
            slopes = gradient(lambda x, p, f=part.curve.hazard: f(x, *p), ages, theta[shape])
            found += shape[np.count_nonzero(slopes, axis=0) == 0].tolist()
    return [i for i in found if i not in unknown]


def _inverse_root(information: Floats) -> Floats:
    """R with R R' the inverse; a direction with no information gets a huge but finite variance.

    Products with R keep that variance's rounding out of the other parameters.
    """
    units = np.sqrt(information.diagonal() + 1e-12)
    values, vectors = np.linalg.eigh(information / np.outer(units, units))
    return vectors / np.sqrt(np.maximum(values, 1e-14)) / units[:, None]


def _undetermined(design: LawDesign, information: Floats, variance: float, free: Mask) -> Mask:
    """Which of the law's parameters the data do not determine.

    The covariates are held fixed, since one that is far from 0 inflates the levels' variances. The
    main level refers to age 0, so it can have a wide interval in a law that is well determined.
    """
    undetermined, count = np.zeros(design.own, dtype=bool), int(free.sum())
    if count:
        errors = np.linalg.norm(_inverse_root(information[:count, :count]), axis=1)
        main = np.flatnonzero(free) == design.spec.positions[design.spec.main][0]
        wide = (errors * np.sqrt(variance) > _WIDE) & ~main & ~design.spec.signed[free]
        aliased = errors * np.sqrt(information.diagonal()[:count]) > _ALIASED
        undetermined[free] = (errors > _UNBOUNDED) | wide | (aliased & design.spec.is_custom)
    return undetermined


def _separated(objective: LawObjective, root: Floats) -> list[int]:
    """The coefficients that diverge as some rates tend to 0, apart from whole levels."""
    design, count = objective.design, objective.basis.shape[1]
    if not count:
        return []
    directions, errors, _ = np.linalg.svd(root[-count:], full_matrices=False)
    sizes = abs(design.covariates).max(axis=0).toarray().ravel()[design.own :]
    moved = np.abs(objective.basis @ directions[:, errors > _SEPARATED]) * sizes[:, None]
    return (design.own + np.flatnonzero((moved > 0.3 * moved.max(axis=0)).any(axis=1))).tolist()


def _unsupported(
    optimizer: LawOptimizer, undetermined: Mask
) -> tuple[list[int], list[int], list[Finding]]:
    """The parameters with no standard error, those with no value either, and the reasons."""
    design, limit = optimizer.objective.design, optimizer.on_limit
    spec, unknown, absent, cautions = design.spec, [], [], []
    for part, own in zip(spec.components, spec.positions, strict=True):
        several, verdict, advice = len(spec.components) > 1, "do not support", ""
        if np.isinf(optimizer.point[own[0]]):
            affected, fault = own, f"the best fit has {spec.names[own[0]]} = 0"
            absent += own[1:].tolist()
        elif limit[own].any():
            names = listing([spec.names[i] for i in own[limit[own]]])
            affected, fault = own, f"{names} ran to the limit of the search"
            advice = " Check the bounds of the CustomLaw."
        elif undetermined[own].any():
            affected, fault = (
                own[undetermined[own]],
                "the fit hardly changes over a wide range of values",
            )
            verdict = "barely determine"
            advice = (
                " Check whether a parameter of the CustomLaw repeats another, or is kept from "
                "going below 0, as one that starts above 0 is unless it has bounds."
            )
        else:
            continue
        if np.isfinite(optimizer.point[own[0]]) and np.isin(affected, spec.weights).any():
            affected = np.union1d(affected, spec.weights)  # They sum to 1.
        unknown += affected.tolist()
        subject = f"the {part.name} component" if several else f"the {spec.title} law"
        remedy = "Fit ages that show it, or a law without it." if several else "Try another law."
        text = (
            f"The data {verdict} {subject}: {fault}. There is no standard error for "
            f"{listing([spec.names[i] for i in affected])}. Do not use the law beyond the fitted "
            f"ages. {remedy}{advice if getattr(part.curve, 'gaps', None) else ''}"
        )
        cautions.append(Finding(text, "unsupported-law"))
    return unknown, absent, cautions
