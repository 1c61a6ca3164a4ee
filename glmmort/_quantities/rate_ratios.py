"""The ratios of rates between the levels of a term."""

from typing import Any

import numpy as np
import pandas as pd

from glmmort._engine.design import Design
from glmmort._fit.fitted_model import FittedModel
from glmmort._formula.predictor import Effect, LinearSpec
from glmmort._inference.hypotheses import undetermined
from glmmort._quantities.effects import find_level, level_index
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import choose, listing, warn


def rate_ratios(fit: FittedModel, name: str | None, base: Any, alpha: float) -> pd.DataFrame:
    predictor = fit.setup.predictor
    if name is None:
        if base is not None:
            raise ValueError("base is a level of one term. Name that term as well.")
        found = {
            x: rows for x in predictor.covariates() if (rows := _contrasts(fit, x)) is not None
        }
        if not found:
            raise ValueError(
                "The model has no covariate with a rate ratio. Name an effect to compare its "
                f"levels ({listing(predictor.blocks, 9)}), or use standardize()."
            )
    else:
        found = {name: _named_contrasts(fit, choose("name", name, predictor.blocks), base)}
    contrasts = pd.concat(found.values())
    table = _ratios(fit, contrasts.to_numpy(), contrasts.index, alpha)
    if table["pvalue"].notna().any():
        _check_conditional(fit, list(found))
    if fit.family.link.name == "logit" and fit.setup.baseline is None:
        table.columns.name = "odds ratio"
        _check_odds(fit)
    return table


def _effect(fit: FittedModel, name: str) -> Effect | None:
    """The one effect that a block consists of, if its levels are log rates."""
    found = [(t, x) for t in fit.setup.predictor.terms for x in t.effects if x.name == name]
    if len(found) != 1 or len(found[0][0].effects) > 1 or found[0][0].numbers:
        return None
    effect = found[0][1]
    whole = len(effect.positions) == len(fit.setup.predictor.blocks[name])
    return effect if whole and effect.variables else None


def _coding(fit: FittedModel, effect: Effect) -> Floats:
    return Design([], 0, len(fit.reported)).coding(effect.levels()).toarray()


def _contrasts(fit: FittedModel, name: str) -> pd.DataFrame | None:
    """Those of a covariate, with parameters across; None for a spline, or for means by cell."""
    predictor, effect = fit.setup.predictor, _effect(fit, name)
    own = predictor.blocks[name]
    against = effect is not None and effect.basis is None and effect.free is not None
    if effect is not None and len(effect.variables) == 1 and not against:
        coding = _coding(fit, effect)
        return pd.DataFrame(coding[1:] - coding[0], [f"{name}[T.{x}]" for x in effect.labels()[1:]])
    terms = [t for t in predictor.terms if any(x.name == name for x in t.effects)]
    numbers = [x for term in terms for product in term.numbers for x in product]
    for term in (x for x in predictor.terms if isinstance(x, LinearSpec)):
        pairs = zip(term.numbers, term.positions, strict=True)
        numbers += [x for product, at in pairs if at in own for x in product]
    coded = any(x.basis is not None for term in terms for x in term.effects)
    if coded or any(x.column for x in numbers) or (effect is not None and not against):
        return None
    return pd.DataFrame(np.eye(len(fit.reported))[own], fit.setup.names[own])


def _named_contrasts(fit: FittedModel, name: str, base: Any) -> pd.DataFrame:
    effect = _effect(fit, name)
    if effect is None or any(x.kind == "duration" for x in effect.variables):
        plain = _contrasts(fit, name) if name in fit.setup.predictor.covariates() else None
        if plain is None or base is not None:
            raise ValueError(
                f"{name} has no levels whose difference is a log rate ratio. Use standardize() to "
                "compare predicted rates, or select_factors() for a selection effect."
            )
        return plain
    coding, levels = _coding(fit, effect), level_index(effect)
    if base is None:
        baselines = np.flatnonzero(~coding.any(axis=1))
        place = baselines[0] if len(baselines) else 0
    elif (place := find_level(levels, base)) < 0:
        raise ValueError(f"{name} has no level {base!r}; it has {listing(levels, 8)}.")
    return pd.DataFrame(coding - coding[place], levels)


def _ratios(fit: FittedModel, rows: Floats, index: pd.Index, alpha: float) -> pd.DataFrame:
    estimate = rows @ fit.estimate.params
    errors = fit.standard_errors(fit.covariance.contrast_variances(rows))
    if (arbitrary := undetermined(fit, rows)).any():
        warn(
            f"The data do not determine the ratio of {listing(index[arbitrary])}, which gets NaN: "
            "a level has no deaths, or the ratio depends on an identifying constraint. "
            "standardize() compares predicted rates, which depend on none.",
            "undetermined-effect",
        )
    estimate[arbitrary], reach = np.nan, fit.critical(alpha) * errors
    with np.errstate(over="ignore"):
        limits = np.exp([estimate, estimate - reach, estimate + reach])
    pvalues = 2 * fit.distribution.sf(np.abs(estimate) / np.where(errors > 0, errors, np.nan))
    return pd.DataFrame(
        np.column_stack([*limits, pvalues]), index, ["ratio", "lower", "upper", "pvalue"]
    )


def _check_conditional(fit: FittedModel, names: list[str]) -> None:
    """Warn of a term whose variables also enter through another term."""
    setup, predictor = fit.setup, fit.setup.predictor
    reads = {
        name: set(setup.environment.columns_in(predictor.codes([name]), setup.inputs))
        for name in predictor.blocks
    }
    if setup.reference is not None or setup.spec.offsets:
        codes = setup.spec.offsets + (setup.reference.inputs if setup.reference else [])
        reads[""] = set(setup.environment.columns_in(codes, setup.inputs))
    shared = [x for x in names if any(y != x and reads[x] <= reads[y] for y in reads)]
    if shared := [x for x in shared if reads[x]]:
        warn(
            f"The variables of {listing(shared)} also enter the model through another term or a "
            "reference, so these ratios are only a part of their effect. For the whole, use "
            "standardize(by=...).",
            "partial-effect",
        )


def _check_odds(fit: FittedModel) -> None:
    has_data = fit.setup.stored_frame is not None
    if not has_data or (fit.mu / fit.likelihood.exposure).max() > 0.1:
        warn(
            "Under the logit link these are ratios of odds, which differ from ratios of rates "
            "where q is over about 0.1. For ratios of hazards, use family='cloglog'.",
            "not-rate-ratios",
        )
