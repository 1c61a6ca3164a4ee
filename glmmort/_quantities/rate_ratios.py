"""The ratios of rates between the levels of a term."""

from typing import Any, NamedTuple

import pandas as pd

from glmmort._fit.fitted_model import FittedModel
from glmmort._formula.predictor import Effect
from glmmort._quantities.covariates import listed_covariates
from glmmort._quantities.effects import find_level, level_index
from glmmort._uncertainty.delta import combinations, delta_method, level_coding, parameters
from glmmort._uncertainty.estimability import undetermined
from glmmort._uncertainty.linearised import Linearised
from glmmort._uncertainty.wald import LOG
from glmmort._utils.messages import choose, listing, warn

# The odds q / (1 - q) are 11% above a probability of this size, so ratios of the two part company.
LARGE_PROBABILITY = 0.1


class _LogRatios(NamedTuple):
    values: Linearised
    labels: pd.Index


def rate_ratios(fit: FittedModel, name: str | None, base: Any, alpha: float) -> pd.DataFrame:
    if name is None:
        by_term = _of_every_covariate(fit, base)
    else:
        choose("name", name, fit.setup.predictor.blocks)
        by_term = {name: _of_named_term(fit, name, base)}
    parts = list(by_term.values())
    log_ratios = Linearised.concatenate([part.values for part in parts])
    labels = parts[0].labels.append([part.labels for part in parts[1:]])

    arbitrary = undetermined(fit, log_ratios.gradient)
    if arbitrary.any():
        warn(
            f"The data do not determine the ratio of {listing(labels[arbitrary])}, which gets NaN: "
            "a level has no deaths, or the ratio depends on an identifying constraint. "
            "standardize() compares predicted rates, which depend on none.",
            "undetermined-effect",
        )
    ratios = delta_method(fit, log_ratios.without(arbitrary)).reported_as(LOG)
    lower, upper = ratios.limits(alpha)
    columns = {"ratio": ratios.estimate, "lower": lower, "upper": upper, "pvalue": ratios.pvalues}
    table = pd.DataFrame(columns, labels)

    if table["pvalue"].notna().any():
        _check_conditional(fit, list(by_term))
    if fit.family.link.name == "logit" and fit.setup.baseline is None:
        table.columns.name = "odds ratio"
        _check_odds(fit)
    return table


def _of_every_covariate(fit: FittedModel, base: Any) -> dict[str, _LogRatios]:
    predictor = fit.setup.predictor
    if base is not None:
        raise ValueError("base is a level of one term. Name that term as well.")
    found = {name: _of_covariate(fit, name) for name in listed_covariates(fit.setup)}
    by_term = {name: ratios for name, ratios in found.items() if ratios is not None}
    if not by_term:
        raise ValueError(
            "The model has no covariate with a rate ratio. Name an effect to compare its "
            f"levels ({listing(predictor.blocks, 9)}), or use standardize()."
        )
    return by_term


def _of_covariate(fit: FittedModel, name: str) -> _LogRatios | None:
    """Each category against the first, or a number for one unit.

    A spline has no such ratios, and nor has an interaction that is coded as a mean for each cell.
    """
    predictor, effect = fit.setup.predictor, _sole_effect(fit, name)
    has_baseline = effect is not None and effect.basis is None and effect.free is not None
    if effect is not None and not has_baseline:
        if len(effect.variables) > 1:
            return None
        levels = combinations(fit, level_coding(fit, effect))
        labels = [f"{name}[T.{label}]" for label in effect.labels()[1:]]
        return _LogRatios(levels[1:] - levels[0], pd.Index(labels))
    terms = predictor.block_terms(name)
    has_basis = any(x.basis is not None for term in terms for x in term.effects)
    is_matrix = any(number.column for term in terms for number in term.numeric_columns)
    if has_basis or is_matrix:
        return None
    own = predictor.blocks[name]
    return _LogRatios(parameters(fit, own), fit.setup.names[own])


def _of_named_term(fit: FittedModel, name: str, base: Any) -> _LogRatios:
    """Each of a term's levels against ``base``, or a covariate's own ratios if it has none."""
    effect = _sole_effect(fit, name)
    if effect is None or effect.is_selection:
        ratios = _of_covariate(fit, name) if name in fit.setup.predictor.covariates() else None
        if ratios is None or base is not None:
            raise ValueError(
                f"{name} has no levels whose difference is a log rate ratio. Use standardize() to "
                "compare predicted rates, or select_factors() for a selection effect."
            )
        return ratios
    coding, labels = level_coding(fit, effect), level_index(effect)
    if base is None:
        is_baseline = abs(coding).sum(axis=1) == 0
        place = int(is_baseline.argmax())  # The first level, if there is no baseline.
    else:
        place = find_level(labels, base)
    if place < 0:
        raise ValueError(f"{name} has no level {base!r}; it has {listing(labels, 8)}.")
    levels = combinations(fit, coding)
    return _LogRatios(levels - levels[place], labels)


def _sole_effect(fit: FittedModel, name: str) -> Effect | None:
    """The one effect that a block consists of, if its levels are log rates."""
    predictor = fit.setup.predictor
    terms = [term for term in predictor.terms if any(x.name == name for x in term.effects)]
    if len(terms) != 1 or len(terms[0].effects) > 1 or terms[0].numbers:
        return None
    (effect,) = terms[0].effects
    is_whole = len(effect.positions) == len(predictor.blocks[name])
    return effect if is_whole and effect.variables else None


def _check_conditional(fit: FittedModel, names: list[str]) -> None:
    """Warn of a term whose variables also enter through another term, an offset or a reference."""
    setup, predictor = fit.setup, fit.setup.predictor
    reads = {name: set(setup.columns_in(predictor.codes([name]))) for name in predictor.blocks}
    reference_inputs = setup.reference.inputs if setup.reference else []
    offsets_read = set(setup.columns_in(setup.spec.offsets + reference_inputs))

    def is_partial(name: str) -> bool:
        others = [columns for other, columns in reads.items() if other != name]
        return any(reads[name] <= columns for columns in [*others, offsets_read])

    partial = [name for name in names if reads[name] and is_partial(name)]
    if partial:
        warn(
            f"The variables of {listing(partial)} also enter the model through another term or a "
            "reference, so these ratios are only a part of their effect. For the whole, use "
            "standardize(by=...).",
            "partial-effect",
        )


def _check_odds(fit: FittedModel) -> None:
    has_data = fit.setup.stored_frame is not None
    if not has_data or (fit.mu / fit.likelihood.exposure).max() > LARGE_PROBABILITY:
        fit.warn_once(
            "Under the logit link these are ratios of odds, which differ from ratios of rates "
            "where q is over about 0.1. For ratios of hazards, use family='cloglog'.",
            "not-rate-ratios",
        )
