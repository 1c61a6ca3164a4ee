"""What the user must be told about an estimate."""

from collections.abc import Iterator

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from glmmort._engine.cohort_trend_search import uncertain_cohort_slope
from glmmort._engine.design import Design
from glmmort._engine.families import NegativeBinomial
from glmmort._engine.separation import extreme_loadings
from glmmort._fit.estimate import Estimate
from glmmort._fit.fitted_model import FittedModel
from glmmort._formula.predictor import LinearSpec, Predictor
from glmmort._formula.setup import ModelSetup
from glmmort._formula.spec import AMOUNTS
from glmmort._utils.arrays import Floats, Mask
from glmmort._utils.messages import DataWarning, Finding, IdentificationWarning, listing


def mark_unknown(estimate: Estimate, design: Design) -> tuple[Floats, Mask]:
    """The parameters as reported, and which of them have no standard error."""
    applied, reported = estimate.applied, estimate.params.copy()
    unknown = np.zeros(len(reported), dtype=bool)
    unknown[applied.uninformed + applied.pinned + applied.anchors + applied.unbounded] = True
    if estimate.zero_levels.empty:
        reported[applied.uninformed] = np.nan
        empty = estimate.zero_levels.positions(design)
        reported[empty], unknown[empty] = -np.inf, True
    reported[estimate.extras.get("idle", [])] = np.nan  # The shape of a law's absent component.
    return reported, unknown


def findings(fit: FittedModel, remedy: str) -> Iterator[Finding]:
    """Sentences for the summary, each with the class of warning that it deserves, if any."""
    estimate, setup, family = fit.estimate, fit.setup, fit.family
    if estimate.diverged:
        yield (
            "The fit did not converge: the likelihood keeps rising as some parameters grow "
            f"without limit, so there is no finite optimum. {remedy}",
            ConvergenceWarning,
        )
    elif not estimate.converged:
        yield (
            f"The fit did not converge in {estimate.history['iteration']} iteration(s), so its "
            f"figures are not final. Raise maxiter. {remedy if setup.design.bilinears else ''}",
            ConvergenceWarning,
        )
    for text in _unidentified(estimate, setup):
        yield text, IdentificationWarning
    if estimate.multimodal and estimate.converged:
        yield "Other starting values ended elsewhere; this is the best finite maximum found.", None
    for text in setup.warnings:
        yield text, IdentificationWarning
    at_maximum = estimate.converged and fit.estimator.maximises
    if at_maximum and (se := uncertain_cohort_slope(setup.design, estimate.params, fit.covariance)):
        yield (
            "The split of the trend between period and cohort is barely determined: the cohort "
            f"effect's slope has a standard error of {se:.3f} a year. Fitted rates are sound, "
            f"but kappa, gamma and forecasts are fragile. {remedy}",
            IdentificationWarning,
        )
    plain = fit.settings.scale is None and fit.settings.cov_type == "nonrobust"
    if AMOUNTS in setup.spec.flags and plain and family.name == "poisson":
        yield (
            "The deaths are weighted by amounts, so Poisson standard errors are far too small and "
            "the AIC means little. Fit with scale='X2' or cov_type='HC0'.",
            DataWarning,
        )
    if isinstance(family, NegativeBinomial):
        error = estimate.extras.get("dispersion_se")
        source = "as given" if error is None else f"standard error {error:.3g}; k counts it"
        yield f"Dispersion: {family.dispersion:.6g} ({source}).", None


def _unidentified(estimate: Estimate, setup: ModelSetup) -> Iterator[str]:
    """A sentence for each reason why the data do not determine some parameters."""
    applied, has_zeros = estimate.applied, bool(estimate.zero_levels.empty)

    def names(positions: list[int]) -> str:
        return listing([setup.predictor.names[i] for i in sorted(set(positions))], 8)

    if has_zeros:
        baseline = f" In place of a baseline with no deaths, {names(applied.anchors)} is set to 0."
        yield (
            f"There are no deaths at {listing(_zero_death_labels(estimate, setup.predictor), 8)}. "
            "Such a level has no finite estimate: it gets rate 0 and no standard error, and its "
            "rows do not affect the rest. To give it a rate, merge it with a neighbour "
            f"(glmmort.aggregate).{baseline if applied.anchors else ''}"
        )
    empty = estimate.zero_levels.positions(setup.design).tolist()
    aliased = [
        i for i in applied.pinned + ([] if has_zeros else applied.uninformed) if i not in empty
    ]
    if aliased and not estimate.diverged:
        text = f"Not identified, and set to 0 with no standard error: {names(aliased)}."
        if partners := [i for i in applied.confounded if i not in aliased]:
            text += f" They are aliased with {names(partners)}, whose estimates take up their part."
        yield f"{text} Remove a redundant term, or merge levels."
    # A law's own parameters, which belong to no term, have warnings of their own.
    unbounded = [i for i in applied.unbounded if setup.design.used[i]]
    if unbounded and not estimate.diverged:
        yield (
            f"There is no finite estimate of {names(unbounded)}: the fit drives some rows to a "
            "rate of 0 (or 1). The values shown are arbitrary. Merge the levels concerned."
        )
    if estimate.tied:
        yield (
            "With so few deaths, the likelihood has no finite maximum with every loading free. Set "
            f"to the mean of the others, and not counted in k: {names(estimate.tied)}. Wider age "
            "groups (glmmort.aggregate) avoid this."
        )
    if estimate.converged and (extreme := extreme_loadings(setup.design, estimate.params)):
        yield (
            f"{names(extreme)} would move mortality more than 100,000-fold over the fitted years. "
            "That comes from too few deaths, so do not use these ages' rates or forecasts. Wider "
            "age groups (glmmort.aggregate) avoid this."
        )


def _zero_death_labels(estimate: Estimate, predictor: Predictor) -> list[str]:
    """Such as "age 62", for each level with no deaths."""
    labels: list[str] = []
    for number, empty in estimate.zero_levels.empty.items():
        term = predictor.terms[number]
        if isinstance(term, LinearSpec):
            labels += [f"{predictor.names[i]} > 0" for i in term.positions[empty]]
            continue
        effect = term.effects[-1]
        places = effect.places
        for cell in empty:
            pairs = zip(effect.variables, places, strict=True)
            labels.append(" with ".join(f"{x.title} {x.name(at[cell])}" for x, at in pairs))
    return list(dict.fromkeys(labels))
