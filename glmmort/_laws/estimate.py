"""A law's estimate and its covariance, with the covariates that are not identified."""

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
from glmmort._fit.estimate import AppliedConstraints, Estimate, LawOptimum, ObservedRates
from glmmort._fit.sandwich import Sandwich
from glmmort._laws import support
from glmmort._laws.custom import PROFILE_AGES
from glmmort._laws.design import LawDesign
from glmmort._laws.objective import LawObjective
from glmmort._laws.search import minimise
from glmmort._laws.spec import LawSpec, gradient
from glmmort._utils.arrays import Floats, Mask

# An entry of a null vector below this is rounding error, and does not involve its parameter.
_ROUNDING = 1e-6
# Stands for age 0, at which the logarithm in Weibull's slope is not finite.
_YOUNGEST = 1e-3


def fit_law(
    design: LawDesign,
    likelihood: Likelihood,
    relative: bool,
    control: Control,
    start: Floats | None,
    counted: bool = True,
) -> Estimate:
    """Fit a law. Rows that are not ``counted`` hold a table's q, which has no sampling model.

    The search's free coordinates have the information I, and G takes them to the parameters. With
    R R' the inverse of I, the covariance is (G R)(G R)', and G R is the bread of any sandwich.
    """
    spec, own = design.spec, design.own
    deaths = likelihood.weighted_deaths
    zero_levels = find_zero_death_levels(design, deaths, np.zeros(design.size, dtype=bool))
    live = ~zero_levels.rows(design)
    basis, applied = _identify(design, live, zero_levels)
    # The search's thresholds are for counts, so it minimises the deviance over its unit.
    unit = 1.0 if relative else likelihood.claims.unit
    objective = LawObjective(design, _over(likelihood.without(~live), unit), relative, basis)
    optimizer = minimise(objective, control, start)
    objective, point = optimizer.objective, optimizer.point

    rank = basis.shape[1]
    if not live.all():  # A level with no deaths still counts as a parameter.
        rank = _identify(design, np.ones_like(live), ZeroDeathLevels())[0].shape[1]
    k = spec.free_parameters - support.redundant_count(objective, point) + rank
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
    root = support.inverse_root(information)
    bread = objective.lift(point)[:, free] @ root / unit**0.5
    columns = objective.columns(point)[:, free] @ root * live[:, None] / unit**0.5
    variance = likelihood.claims.poisson_size(likelihood.deaths, mu * live) / likelihood.claims.size
    if relative:
        columns *= (objective.relative_slope(mu) / likelihood.deaths)[:, None]
        variance = optimizer.loss / max(likelihood.count - k, 1)
    sandwich = Sandwich(lambda: bread, lambda: sparse.csr_array(columns))
    if not (relative and counted):
        sandwich.direct = lambda: DenseCovariance(bread @ bread.T)
        sandwich.inverse = None if relative else sandwich.direct

    undetermined = support.undetermined(design, information, variance, free[:own])
    applied.unbounded, idle, doubts = support.unsupported(optimizer, undetermined)
    applied.unbounded += support.separated(objective, root)
    jumps = support.jump_ages(objective, point, applied.unbounded)
    if jumps:
        applied.unbounded += jumps
        doubts.append(support.jump_finding(spec, jumps))
    history = {
        "iteration": len(optimizer.losses),
        "loss" if relative else "deviance": [loss * unit for loss in optimizer.losses],
    }
    params, converged = objective.params(point), optimizer.converged
    estimate = Estimate(params, k, family, converged, applied, history, zero_levels)
    use: ObservedRates | None = "divided" if relative else None
    optimum = LawOptimum(optimizer.loss * unit, idle, doubts, hazard)
    return replace(
        estimate, sandwich=sandwich, dispersion_se=dispersion_se, law=optimum, observed_rates=use
    )


def _over(likelihood: Likelihood, unit: float) -> Likelihood:
    """The likelihood with its weights, and so its deviance, divided by ``unit``."""
    if unit == 1:
        return likelihood
    weights = likelihood.weigh(np.full(len(likelihood.deaths), 1 / unit))
    claims = replace(likelihood.claims, weight=likelihood.claims.weight / unit)
    return replace(likelihood, weights=weights, claims=claims)


def law_optimum(estimate: Estimate) -> LawOptimum:
    """The record that `fit_law` gives every estimate of a law."""
    assert estimate.law is not None
    return estimate.law


def hazard_profile(spec: LawSpec, params: Floats) -> Floats:
    """The hazard by age, by which a function supplied at loading is known to be the fitted one."""
    with np.errstate(all="ignore"):
        return np.array(spec.hazard(PROFILE_AGES, params[: len(spec.names)]))


def _identify(
    design: LawDesign, rows: Mask, zero_levels: ZeroDeathLevels
) -> tuple[Floats, AppliedConstraints]:
    """Uncorrelated combinations of the covariates that the law and earlier ones do not explain."""
    own = design.own
    applied = AppliedConstraints(np.zeros((0, design.size)), np.zeros((design.size, 0)))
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
    with_law = np.abs(transform[:first]).max(axis=0) > _ROUNDING
    transform = transform[first:][order]

    aliased = ~kept & used
    applied.uninformed = (own + np.flatnonzero(~used)).tolist()
    for position in (own + np.flatnonzero(aliased)).tolist():
        if position in orphans:
            applied.anchors.append(position)
        else:
            applied.pinned.append(position)
    null = np.vstack([np.zeros((own, aliased.sum())), transform[:, aliased]])
    applied.confounded = np.flatnonzero((np.abs(null) > _ROUNDING).any(axis=1)).tolist()
    if (with_law & aliased).any():
        applied.confounded += design.spec.positions[design.spec.main].tolist()
    applied.null = null[:, ~with_law[aliased]]
    return transform[:, kept] * np.sqrt(len(covariates)), applied


def _shapes(design: LawDesign, rows: Mask) -> list[Floats]:
    """The columns that are aliased with the law: a level, and Gompertz's or Weibull's slope."""
    spec, ages = design.spec, np.maximum(design.lower[rows], _YOUNGEST)
    if not spec.scalable or len(spec.components) > 1:
        return [np.ones(len(ages))]
    theta = np.array([1.0, 0.1])  # Any values give columns with the same span.
    return [
        np.ones(len(ages)),
        gradient(spec.hazard, ages, theta)[:, 1] / spec.hazard(ages, theta),
    ]
