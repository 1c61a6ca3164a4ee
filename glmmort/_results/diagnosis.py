"""What the user must be told about an estimate."""

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from glmmort._covariance.estimate import Estimate
from glmmort._formula.predictor import Predictor
from glmmort._solver.runaway import wild_loadings
from glmmort._support.arrays import Floats, Mask
from glmmort._support.messages import IdentificationWarning, listing
from glmmort._terms.design import Design

Finding = tuple[str, type[Warning] | None]


def mark_unknown(estimate: Estimate, design: Design) -> tuple[Floats, Mask]:
    """The parameters as reported, and which of them have no standard error."""
    choice, reported = estimate.choice, estimate.params.copy()
    unknown = np.zeros(len(reported), dtype=bool)
    unknown[choice.void + choice.pinned + choice.anchors + choice.unbounded] = True
    if estimate.boundary.empty:
        reported[choice.void] = np.nan
        empty = estimate.boundary.positions(design)
        reported[empty], unknown[empty] = -np.inf, True
    return reported, unknown


def findings(
    estimate: Estimate, predictor: Predictor, design: Design, remedy: str
) -> list[Finding]:
    """Sentences for the summary, each with the class of warning it deserves, if any."""
    found: list[Finding] = []
    choice = estimate.choice

    def names(positions: list[int]) -> str:
        return listing([predictor.names[i] for i in sorted(set(positions))], 8)

    if estimate.endless:
        text = "The fit did not converge: the likelihood keeps rising as some parameters grow"
        found.append(
            (f"{text} without limit, so there is no finite optimum. {remedy}", ConvergenceWarning)
        )
    elif not estimate.converged:
        text = f"The fit did not converge in {estimate.history['iteration']} iteration(s), so its"
        found.append(
            (
                f"{text} figures are not final. Raise maxiter. "
                f"{remedy if design.bilinears else ''}",
                ConvergenceWarning,
            )
        )
    empty = estimate.boundary.positions(design).tolist()
    if estimate.boundary.empty:
        text = (
            "There are no deaths at "
            f"{listing(_empty_levels(estimate, predictor), 8)}. Such a level "
            "has no finite estimate: it gets rate 0 and no standard error, and its rows do not "
            "affect the rest. To give it a rate, merge it with a neighbour (glmmort.aggregate)."
        )
        if choice.anchors:
            text += f" In place of a baseline with no deaths, {names(choice.anchors)} is set to 0."
        found.append((text, IdentificationWarning))
    aliased = [
        i
        for i in choice.pinned + ([] if estimate.boundary.empty else choice.void)
        if i not in empty
    ]
    if aliased and not estimate.endless:
        partners = [i for i in choice.confounded if i not in aliased]
        text = f"Not identified, and set to 0 with no standard error: {names(aliased)}."
        if partners:
            text += f" They are aliased with {names(partners)}, whose estimates take up their part."
        found.append((f"{text} Remove a redundant term, or merge levels.", IdentificationWarning))
    if choice.unbounded and not estimate.endless:
        text = (
            f"There is no finite estimate of {names(choice.unbounded)}: the fit drives some rows "
            "to a rate of 0 (or 1). The values shown are arbitrary. Merge the levels concerned."
        )
        found.append((text, IdentificationWarning))
    if estimate.tied:
        text = (
            "With so few deaths, the likelihood has no finite maximum with every loading free. Set "
            f"to the mean of the others, and not counted in k: {names(estimate.tied)}. Wider age "
            "groups (glmmort.aggregate) avoid this."
        )
        found.append((text, IdentificationWarning))
    if estimate.converged and (wild := wild_loadings(design, estimate.params)):
        text = (
            f"{names(wild)} would move mortality more than "
            "100,000-fold over the fitted years. That "
            "comes from too few deaths, so do not use these ages' rates or forecasts. Wider age "
            "groups (glmmort.aggregate) avoid this."
        )
        found.append((text, IdentificationWarning))
    if estimate.contested and estimate.converged:
        text = "Other starting values ended elsewhere; this is the best finite maximum found."
        found.append((text, None))
    return found


def _empty_levels(estimate: Estimate, predictor: Predictor) -> list[str]:
    """Such as "age 62", for each level with no deaths."""
    labels: list[str] = []
    for number, empty in estimate.boundary.empty.items():
        part = predictor.parts[number]
        if part.positions is not None:
            labels += [f"{predictor.names[i]} > 0" for i in part.positions[empty]]
            continue
        effect = part.effects[-1]
        places = effect.places
        for cell in empty:
            pairs = zip(effect.variables, places, strict=True)
            labels.append(" with ".join(f"{x.title} {x.name(at[cell])}" for x, at in pairs))
    return list(dict.fromkeys(labels))
