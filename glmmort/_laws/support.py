"""The parameters of a fitted law that the data do not determine, and what to tell the user."""

import numpy as np

from glmmort._laws.custom import PROFILE_AGES
from glmmort._laws.design import LawDesign
from glmmort._laws.objective import LawObjective
from glmmort._laws.optimizer import LEAST_EIGENVALUE, LawOptimizer
from glmmort._laws.search import first_start
from glmmort._laws.spec import LawSpec, curve_gradient
from glmmort._utils.arrays import Floats, Mask
from glmmort._utils.messages import Finding, listing

# Standard errors of a log parameter: one that spans a factor of 50 each way, and a vast one.
_WIDE, _UNBOUNDED = 2.0, 1e3
# A standard error over what it would be if the other parameters were known, where they are aliased.
_ALIASED = 1e6
# The standard error of a standardised covariate's log hazard ratio that indicates separation.
_SEPARATED = 100.0
# A coefficient takes part in a divergence if it moves the predictor by this share of the most that
# any does.
_TAKES_PART = 0.3
# A user's hazard has numerical derivatives, so a singular value of unit columns is 0 below this.
_DEPENDENT = 1e-8
# Added to the information's diagonal, so that a parameter with none can still be scaled.
_LEAST_INFORMATION = 1e-12


def inverse_root(information: Floats) -> Floats:
    """R with R R' the inverse; a direction with no information gets a huge but finite variance.

    Products with R keep that variance's rounding out of the other parameters.
    """
    units = np.sqrt(information.diagonal() + _LEAST_INFORMATION)
    values, vectors = np.linalg.eigh(information / np.outer(units, units))
    return vectors / np.sqrt(np.maximum(values, LEAST_EIGENVALUE)) / units[:, None]


def redundant_count(objective: LawObjective, point: Floats) -> int:
    """How many parameters of a user's law only repeat the others, at its estimate and its start."""
    spec, own = objective.design.spec, objective.design.own
    if not spec.is_custom or len(spec.components) > 1:
        return 0

    def count(theta: Floats) -> int:
        with np.errstate(all="ignore"):
            columns = objective.columns(np.append(theta, point[own:]))[:, :own]
        sizes = np.linalg.norm(columns, axis=0)
        if not sizes.any():
            return 0
        columns = columns[:, sizes > 0] / sizes[sizes > 0]
        return columns.shape[1] - int(np.linalg.matrix_rank(columns, _DEPENDENT))

    at_estimate = count(point[:own])
    if not at_estimate:
        return 0
    return min(at_estimate, count(spec.internal(first_start(objective))))


def undetermined(design: LawDesign, information: Floats, variance: float, free: Mask) -> Mask:
    """Which of the law's parameters the data do not determine.

    The covariates are held fixed, since one that is far from 0 inflates the levels' variances. The
    main level refers to age 0, so it can have a wide interval in a law that is well determined.
    """
    found, count = np.zeros(design.own, dtype=bool), int(free.sum())
    if count:
        errors = np.linalg.norm(inverse_root(information[:count, :count]), axis=1)
        main = np.flatnonzero(free) == design.spec.positions[design.spec.main][0]
        wide = (errors * np.sqrt(variance) > _WIDE) & ~main & ~design.spec.signed[free]
        aliased = errors * np.sqrt(information.diagonal()[:count]) > _ALIASED
        found[free] = (errors > _UNBOUNDED) | wide | (aliased & design.spec.is_custom)
    return found


def separated(objective: LawObjective, root: Floats) -> list[int]:
    """The coefficients that diverge as some rates tend to 0, apart from whole levels."""
    design, count = objective.design, objective.basis.shape[1]
    if not count:
        return []
    directions, errors, _ = np.linalg.svd(root[-count:], full_matrices=False)
    sizes = abs(design.covariates).max(axis=0).toarray().ravel()[design.own :]
    moved = np.abs(objective.basis @ directions[:, errors > _SEPARATED]) * sizes[:, None]
    diverging = (moved > _TAKES_PART * moved.max(axis=0)).any(axis=1)
    return (design.own + np.flatnonzero(diverging)).tolist()


def unsupported(optimizer: LawOptimizer, loose: Mask) -> tuple[list[int], list[int], list[Finding]]:
    """The parameters with no standard error, those with no value either, and the reasons.

    ``loose`` marks the parameters that are `undetermined`.
    """
    spec, on_limit = optimizer.objective.design.spec, optimizer.on_limit
    unknown, absent, findings = [], [], []
    for part, own in zip(spec.components, spec.positions, strict=True):
        is_absent = np.isinf(optimizer.point[own[0]])
        if is_absent:
            affected, verdict, advice = own, "do not support", ""
            fault = f"the best fit has {spec.names[own[0]]} = 0"
            absent += own[1:].tolist()
        elif on_limit[own].any():
            affected, verdict = own, "do not support"
            names = listing([spec.names[i] for i in own[on_limit[own]]])
            fault = f"{names} ran to the limit of the search"
            advice = " Check the bounds of the CustomLaw."
        elif loose[own].any():
            affected, verdict = own[loose[own]], "barely determine"
            fault = "the fit hardly changes over a wide range of values"
            advice = (
                " Check whether a parameter of the CustomLaw repeats another, or is kept from "
                "going below 0, as one that starts above 0 is unless it has bounds."
            )
        else:
            continue
        if not is_absent and np.isin(affected, spec.weights).any():
            affected = np.union1d(affected, spec.weights)  # The weights sum to 1.
        unknown += affected.tolist()
        if len(spec.components) > 1:
            subject = f"the {part.name} component"
            remedy = "Fit ages that show it, or a law without it."
        else:
            subject, remedy = f"the {spec.title} law", "Try another law."
        if part.is_custom:
            remedy += advice
        text = (
            f"The data {verdict} {subject}: {fault}. There is no standard error for "
            f"{listing([spec.names[i] for i in affected])}. Do not use the law beyond the fitted "
            f"ages. {remedy}"
        )
        findings.append(Finding(text, "unsupported-law"))
    return unknown, absent, findings


def jump_ages(objective: LawObjective, point: Floats, unknown: list[int]) -> list[int]:
    """The parameters that move a component's integral although its hazard has no slope in them."""
    spec, found = objective.design.spec, []
    theta = objective.params(point)[: objective.design.own]
    for part, own in zip(spec.components, spec.positions, strict=True):
        shape = own[1:] if len(spec.weights) else own
        if part.is_custom and not np.isin(shape, unknown).all():
            slopes = curve_gradient(part.curve.hazard, PROFILE_AGES, theta[shape])
            found += shape[np.count_nonzero(slopes, axis=0) == 0].tolist()
    return [i for i in found if i not in unknown]


def jump_finding(spec: LawSpec, jumps: list[int]) -> Finding:
    return Finding(
        f"The hazard jumps at an age that {listing([spec.names[i] for i in jumps])} sets. The "
        "fit then has many local optima, so that has no standard error, and the others' are "
        "too small. Fix the age in the function, and compare the fits for several ages.",
        "hazard-jump",
    )
