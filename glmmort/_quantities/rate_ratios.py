"""The ratios of rates between the levels of a variable, or of one term."""

from collections.abc import Collection
from typing import Any

import pandas as pd

from glmmort._data.columns import as_names
from glmmort._data.group_labels import find_level
from glmmort._fit.fitted_model import FittedModel
from glmmort._formula.predictor import Effect
from glmmort._quantities.covariates import listed_covariates
from glmmort._quantities.effects import level_index
from glmmort._quantities.ratio_tables import LogRatios, ratio_table
from glmmort._quantities.variable_ratios import offset_columns, term_columns, variable_ratios
from glmmort._uncertainty.delta import combinations, level_coding, parameters
from glmmort._uncertainty.estimability import undetermined
from glmmort._uncertainty.linearised import Linearised
from glmmort._utils.messages import choose, listing, warn

# The odds q / (1 - q) are 11% above a probability of this size, so ratios of the two part company.
LARGE_PROBABILITY = 0.1


def rate_ratios(
    fit: FittedModel, name: str | None, base: Any, by: Any, alpha: float
) -> pd.DataFrame:
    """From predictions for a column of the data, and from the parameters for a term."""
    setup, by = fit.setup, as_names(by)
    if name is not None:
        choose("name", name, dict.fromkeys([*setup.inputs, *setup.predictor.blocks]))
    if name in setup.inputs and not _has_own_ratios(fit, name, base, by):
        return ratio_table(fit, variable_ratios(fit, name, base, by), alpha)
    if by:
        raise ValueError(
            f"by= is for the whole effect of a variable. Name one of {listing(setup.inputs, 12)}."
        )
    return term_ratios(fit, name, base, alpha)


def one_name(name: str | None, variable: str | None) -> str | None:
    if name is not None and variable is not None:
        raise TypeError("name and variable are two names for one argument. Give one of them.")
    return variable if name is None else name


def _has_own_ratios(fit: FittedModel, name: str, base: Any, by: list[str]) -> bool:
    """Whether a column is a term too, whose parameters are its whole effect or all there is."""
    setup = fit.setup
    if by or name not in setup.predictor.blocks:
        return False
    if _sole_effect(fit, name) is None and base is not None:
        return False  # A number has a ratio for one unit, and none against a base.
    readers = [term for term, read in term_columns(fit).items() if name in read]
    is_age_of_law = setup.baseline is not None and name == setup.spec.roles["age"]
    is_whole = readers == [name] and name not in offset_columns(fit) and not is_age_of_law
    return is_whole or setup.stored_frame is None


def term_ratios(fit: FittedModel, name: str | None, base: Any, alpha: float) -> pd.DataFrame:
    if name is None:
        by_term = _of_every_covariate(fit, base)
    else:
        by_term = {name: _of_named_term(fit, name, base)}
    parts = list(by_term.values())
    values = Linearised.concatenate([part.values for part in parts])
    labels = parts[0].labels.append([part.labels for part in parts[1:]])
    determined = values.without(undetermined(fit, values.gradient))
    heading = "odds ratio" if has_odds(fit) else None
    table = ratio_table(fit, LogRatios(determined, labels, heading), alpha)
    if table["pvalue"].notna().any():
        warn_if_partial(fit, list(by_term))
    if has_odds(fit):
        check_odds(fit)
    return table


def _of_every_covariate(fit: FittedModel, base: Any) -> dict[str, LogRatios]:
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


def _of_covariate(fit: FittedModel, name: str) -> LogRatios | None:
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
        return LogRatios(levels[1:] - levels[0], pd.Index(labels))
    terms = predictor.block_terms(name)
    has_basis = any(x.basis is not None for term in terms for x in term.effects)
    is_matrix = any(number.column for term in terms for number in term.numeric_columns)
    if has_basis or is_matrix:
        return None
    own = predictor.blocks[name]
    return LogRatios(parameters(fit, own), fit.setup.names[own])


def _of_named_term(fit: FittedModel, name: str, base: Any) -> LogRatios:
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
    return LogRatios(levels - levels[place], labels)


def _sole_effect(fit: FittedModel, name: str) -> Effect | None:
    """The one effect that a block consists of, if its levels are log rates."""
    predictor = fit.setup.predictor
    terms = [term for term in predictor.terms if any(x.name == name for x in term.effects)]
    if len(terms) != 1 or len(terms[0].effects) > 1 or terms[0].numbers:
        return None
    (effect,) = terms[0].effects
    is_whole = len(effect.positions) == len(predictor.blocks[name])
    return effect if is_whole and effect.variables else None


def warn_if_partial(fit: FittedModel, names: list[str], apart_from: Collection[str] = ()) -> None:
    """Warn of a term whose variables also enter through another term, an offset or a reference."""
    setup, predictor = fit.setup, fit.setup.predictor
    reads = {name: set(setup.columns_in(predictor.codes([name]))) for name in predictor.blocks}

    def is_partial(name: str) -> bool:
        others = [x for other, x in reads.items() if x and other not in (name, *apart_from)]
        effect = _sole_effect(fit, name)
        is_crossing = effect is not None and len(effect.variables) > 1
        # The levels of smooth(age):smoker also differ in the terms of the age or of smoker alone.
        has_margins = is_crossing and any(columns < reads[name] for columns in others)
        return has_margins or any(reads[name] <= x for x in [*others, offset_columns(fit)])

    partial = [name for name in names if reads[name] and is_partial(name)]
    if partial:
        warn(
            f"The variables of {listing(partial)} also enter the model through another term or a "
            "reference, so these ratios are only a part of their effect. For the whole, use "
            "rate_ratios(variable, by=...) or standardize(by=...).",
            "partial-effect",
        )


def has_odds(fit: FittedModel) -> bool:
    """Whether differences of the terms are log ratios of odds."""
    return fit.family.link.name == "logit" and fit.setup.baseline is None


def check_odds(fit: FittedModel) -> None:
    has_data = fit.setup.stored_frame is not None
    if not has_data or (fit.mu / fit.likelihood.exposure).max() > LARGE_PROBABILITY:
        fit.warn_once(
            "Under the logit link these are ratios of odds, which differ from ratios of rates "
            "where q is over about 0.1. For ratios of hazards, use family='cloglog'.",
            "not-rate-ratios",
        )
