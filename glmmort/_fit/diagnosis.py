"""What the user must be told about an estimate."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from glmmort._engine.cohort_trend_search import uncertain_cohort_slope
from glmmort._engine.constraints import stack
from glmmort._engine.design import Design
from glmmort._engine.families import NegativeBinomial
from glmmort._engine.separation import extreme_loadings
from glmmort._fit.estimate import Estimate
from glmmort._fit.fitted_model import FittedModel
from glmmort._fit.identification import estimable_null_space
from glmmort._fit.penalised_diagnosis import penalised_findings
from glmmort._fit.rate_bias import bias_findings
from glmmort._formula.penalised_effects import SmoothEffect
from glmmort._formula.predictor import LinearSpec, Predictor
from glmmort._formula.setup import ModelSetup
from glmmort._utils.arrays import TINY, Floats, Mask
from glmmort._utils.messages import Finding, listing

# Where one side of a product has this much noise for its size, the other side's 95% intervals cover
# about 93%, and they fall below 92% a little beyond it. See `_noise`.
_WEAK = 0.25
# Pooling is advised only if it need not leave fewer ages or periods than this, which show a shape.
_FEWEST_POOLED_LEVELS = 8
_POOL = "Use wider age groups and periods (glmmort.aggregate), more years, or fewer products."
# Variances that are too small by this factor lower the coverage of a 95% interval to under 93%.
_MOST_UNDERSTATEMENT = 1.2
# A constraint that is missed by more than this share of its terms was not imposed at all.
_CONSTRAINT_ERROR = 1e-6
# A constraint of unit length that moves less than this along the null space does not identify it.
_LEAST_MOVEMENT = 1e-6


class _ProductSide(NamedTuple):
    """The loadings or the index of a product, in one group."""

    product: str
    levels: int
    noise: float
    scale_variance: float


def mark_unknown(estimate: Estimate, design: Design) -> tuple[Floats, Mask]:
    """The parameters as reported, and which of them have no standard error."""
    applied, reported = estimate.applied, estimate.params.copy()
    unknown = np.zeros(len(reported), dtype=bool)
    unknown[applied.uninformed + applied.pinned + applied.anchors + applied.unbounded] = True
    if estimate.zero_levels.empty:
        reported[applied.uninformed] = np.nan
        empty = estimate.zero_levels.positions(design)
        reported[empty], unknown[empty] = -np.inf, True
    if estimate.law is not None:
        reported[estimate.law.idle] = np.nan
    return reported, unknown


def findings(fit: FittedModel, remedy: str, smoothing: str) -> Iterator[Finding]:
    """Sentences for the summary, each with the code of the warning that it deserves, if any.

    ``smoothing`` is a sentence on how this model can be smoothed, for where deaths are too few.
    """
    estimate, setup, family = fit.estimate, fit.setup, fit.family
    if estimate.diverged:
        yield Finding(
            "The fit did not converge: the likelihood keeps rising as some parameters grow "
            f"without limit, so there is no finite optimum. {remedy}",
            "no-finite-optimum",
        )
    elif not estimate.converged:
        yield _not_converged(fit, remedy)
    yield from _unidentified(estimate, setup, smoothing)
    if estimate.multimodal and estimate.converged:
        yield Finding(
            "Other starting values ended elsewhere; this is the best finite maximum found.", None
        )
    yield from penalised_findings(fit)
    yield from setup.warnings
    yield from _weakly_determined(fit, remedy, smoothing)
    error = estimate.dispersion_se
    if error is not None and np.isfinite(error) and fit.understated_variance > _MOST_UNDERSTATEMENT:
        yield Finding(
            f"With {estimate.k:.0f} parameters for {fit.nobs:,} rows the dispersion is "
            f"underestimated, so intervals are too narrow. Fit with {fit.scale_advice} as well.",
            "underestimated-dispersion",
        )
    yield from bias_findings(fit)
    if fit.ignores_amounts:
        yield Finding(
            "The deaths are weighted by amounts, so the standard errors of counts are far too "
            f"small and the AIC means little. Fit with {fit.scale_advice} or cov_type='HC0'.",
            "amounts-as-counts",
        )
    if isinstance(family, NegativeBinomial):
        source = "as given" if error is None else f"standard error {error:.3g}; k counts it"
        yield Finding(f"Dispersion: {family.dispersion:.6g} ({source}).", None)


def _not_converged(fit: FittedModel, remedy: str) -> Finding:
    """A warning that advises more iterations only if the search ran out of them."""
    iterations = fit.estimate.history["iteration"]
    if iterations >= fit.settings.maxiter:
        advice = "Raise maxiter."
    else:
        advice = "It stalled before maxiter. Try a larger tol, or other start_params."
    return Finding(
        f"The fit did not converge in {iterations} iteration(s), so its figures are not final. "
        f"{advice} {remedy if fit.setup.design.bilinears else ''}",
        "not-converged",
    )


def constraint_findings(fit: FittedModel) -> list[Finding]:
    """Check that the user's constraints hold, and warn of any that only identify the model."""
    restrictions, params = fit.setup.predictor.constraints.restrictions, fit.estimate.params
    given = [rule for rule in restrictions if rule.given]
    if not (given and fit.estimate.converged):
        return []
    for rule in given:
        parts = rule.weights * params[rule.positions]
        if abs(parts.sum() - rule.value) > _CONSTRAINT_ERROR * (1 + np.abs(parts).sum()):
            raise ValueError(
                f"{rule.text} cannot be imposed, since it depends on how the products are "
                "rotated. Use one product, or leave it out."
            )
    free = replace(fit.penalised_problem(), restrictions=[x for x in restrictions if not x.given])
    null, units = estimable_null_space(free, params)
    rows = stack(given, len(params)) / units
    moved = rows / np.linalg.norm(rows, axis=1)[:, None] @ null
    count = np.linalg.matrix_rank(moved, _LEAST_MOVEMENT) if moved.size else 0
    if not count:
        return []
    identifying = np.abs(moved).max(axis=1) > _LEAST_MOVEMENT
    texts = [rule.text for rule in compress(given, identifying)]
    text = (
        f"The data do not determine what {listing(texts)} fixes, so {count} constraint(s) only "
        "take the place of the model's own identifying ones. That changes the effects, but not "
        "the fitted rates or k, and it cannot be tested."
    )
    return [Finding(text, "identifying-constraint")]


def _unidentified(estimate: Estimate, setup: ModelSetup, smoothing: str) -> Iterator[Finding]:
    """A sentence for each reason why the data do not determine some parameters."""
    applied, has_zeros = estimate.applied, bool(estimate.zero_levels.empty)

    def names(positions: list[int]) -> str:
        return listing([setup.predictor.names[i] for i in sorted(set(positions))], 8)

    if has_zeros:
        baseline = f" In place of a baseline with no deaths, {names(applied.anchors)} is set to 0."
        yield Finding(
            f"There are no deaths at {listing(_zero_death_labels(estimate, setup.predictor), 8)}. "
            "Such a level has no finite estimate: it gets rate 0 and no standard error, and its "
            "rows leave the other estimates alone. To give it a rate, merge it with a neighbour "
            f"(glmmort.aggregate).{smoothing}{baseline if applied.anchors else ''}",
            "no-deaths",
        )
    empty = estimate.zero_levels.positions(setup.design).tolist()
    set_to_zero = applied.pinned if has_zeros else applied.pinned + applied.uninformed
    aliased = [i for i in set_to_zero if i not in empty]
    if aliased and not estimate.diverged:
        text = f"Not identified, and set to 0 with no standard error: {names(aliased)}."
        partners = [i for i in applied.confounded if i not in aliased]
        if partners:
            text += f" They are aliased with {names(partners)}, whose estimates take up their part."
        yield Finding(f"{text} Remove a redundant term, or merge levels.", "aliased")
    # A law's own parameters, which belong to no term, have warnings of their own.
    unbounded = [i for i in applied.unbounded if setup.design.used[i]]
    if unbounded and not estimate.diverged:
        yield Finding(
            f"There is no finite estimate of {names(unbounded)}: the fit drives some rows to a "
            "rate of 0 (or 1). The values shown are arbitrary. Merge the levels concerned."
            + smoothing,
            "separation",
        )
    if estimate.tied:
        yield Finding(
            "With so few deaths, the likelihood has no finite maximum with every loading free. Set "
            f"to the mean of the others, and not counted in k: {names(estimate.tied)}. Wider age "
            f"groups (glmmort.aggregate) avoid this.{smoothing}",
            "tied-loadings",
        )
    extreme = extreme_loadings(setup.design, estimate.params) if estimate.converged else []
    if extreme:
        yield Finding(
            f"{names(extreme)} would move mortality more than 100,000-fold over the fitted years. "
            "That comes from too few deaths, so do not use these ages' rates or forecasts. Wider "
            f"age groups (glmmort.aggregate) avoid this.{smoothing}",
            "extreme-loadings",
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


def _weakly_determined(fit: FittedModel, remedy: str, smoothing: str) -> list[Finding]:
    """A warning of a cohort trend that is barely determined, or else of such a product."""
    if fit.at_maximum:
        error = uncertain_cohort_slope(fit.setup.design, fit.estimate.params, fit.covariance)
        if error is not None:
            text = (
                "The split of the trend between period and cohort is barely determined: the cohort "
                f"effect's slope has a standard error of {error:.3f} a year. Fitted rates are "
                f"sound, but kappa, gamma and forecasts are fragile. {remedy}"
            )
            return [Finding(text, "weak-cohort-trend")]
    sides = list(_sides_of_products(fit)) if fit.estimate.converged else []
    weak = _weak_products(fit, sides)
    if not weak:
        return _scale_notes(sides)
    fit.statistics["weak_products"] = list(weak)
    if max(weak.values()) > _WEAK**2:
        fit.statistics["weak_product_remedy"] = (
            f"Wider groups would not be enough. Use more years or fewer products.{smoothing}"
        )
    return [Finding(_weak_product_finding(fit, list(weak)), "weak-product")]


def check_products(fit: FittedModel, absent: Iterable[str] = ()) -> None:
    """Warn of a weakly determined product, unless its absence is what is being tested."""
    weak = [x for x in fit.statistics.get("weak_products", []) if x not in absent]
    if weak:
        fit.warn_once(_weak_product_finding(fit, weak), "weak-product")


def _weak_product_finding(fit: FittedModel, names: list[str]) -> str:
    remedy = fit.statistics.get("weak_product_remedy", _POOL)
    return (
        f"The scale of the product {listing(names)} is weakly determined, so intervals are too "
        f"narrow and tests are approximate, most of all for its own parameters. {remedy}"
    )


def _weak_products(fit: FittedModel, sides: list[_ProductSide]) -> dict[str, float]:
    """The products in which one side is too noisy for the other side's intervals to hold.

    Each has the noise that would be left after pooling, which lowers it with the number of levels.
    """
    noisy = [side for side in sides if side.noise > _WEAK**2]
    if not noisy:
        return {}
    # Data much smoother than the family implies, such as expected deaths, has less noise.
    assumed_scale = fit.scale if fit.estimates_scale or fit.settings.scale else fit.claim.unit
    share = min(fit.sound_scale / assumed_scale, 1) if fit.df_resid > 0 else 1
    weak: dict[str, float] = {}
    for product, levels, noise, _ in noisy:
        if noise * share > _WEAK**2:
            pooled_noise = noise * share * min(_FEWEST_POOLED_LEVELS / levels, 1)
            weak[product] = max(weak.get(product, 0), pooled_noise)
    return weak


def _scale_notes(sides: list[_ProductSide]) -> list[Finding]:
    """A note of the products that are well determined, but for how their scale is shared."""
    names = dict.fromkeys(side.product for side in sides if side.scale_variance > _WEAK**2)
    if not names:
        return []
    text = (
        f"The sum of the loadings of {listing(names)} is uncertain, as when they have both signs. "
        "It is scaled to 1, so the intervals of those parameters are rough. Rates, forecasts and "
        "tests of whole terms do not depend on that scale."
    )
    return [Finding(text, None)]


def _sides_of_products(fit: FittedModel) -> Iterator[_ProductSide]:
    params = fit.estimate.params
    for product in fit.setup.predictor.products:
        if any(isinstance(x, SmoothEffect) for x in (product.loading, product.indices)):
            continue  # A smooth side is shrunk where the data are in doubt, and has its scale held.
        for sides in product.groups():
            loading, index = (side[~fit.unknown[side]] for side in sides)
            if len(loading) and len(index) and params[index].var() > 0:
                loadings, centred_index = params[loading], params[index] - params[index].mean()
                covariance = fit.covariance.block(np.concatenate([loading, index]))
                variances, of_scale = _variances_at_one_scale(loadings, centred_index, covariance)
                of_loadings, of_index = np.split(variances, [len(loading)])
                yield _ProductSide(
                    product.name, len(loading), _noise(loadings, of_loadings), of_scale
                )
                yield _ProductSide(
                    product.name, len(index), _noise(centred_index, of_index), of_scale
                )


def _variances_at_one_scale(
    loadings: Floats, index: Floats, covariance: Floats
) -> tuple[Floats, float]:
    """The variances of a product's loadings b and index k, if b were held at its length.

    Loadings of both signs have an uncertain sum. Making that sum 1 moves b and k in opposite
    proportions, which changes no rate. So the errors lose s (b, -k), with s = b'(error of b) / b'b.
    The variance of s is returned too.
    """
    rescaling = np.concatenate([loadings, -index])
    measure = np.concatenate([loadings / max(loadings @ loadings, TINY), np.zeros(len(index))])
    with_scale = covariance @ measure
    scale_variance = measure @ with_scale
    variances = covariance.diagonal() - 2 * rescaling * with_scale + rescaling**2 * scale_variance
    return variances, float(scale_variance)


def _noise(values: Floats, variances: Floats) -> float:
    """The variance of one side of a product over its squared size, as the other side feels it.

    Each side is a weighted regression on the other. Noise in the regressor, as a share r of its
    square, overstates the information by 1 + r and adds r to the variance. So Wald variances are
    too small by about (1 + r)^2, where

        r = 1 / mean(value^2 / variance).

    A level with few deaths has a large variance but little weight, and so hardly counts.
    """
    is_free = variances > TINY
    if not is_free.any():
        return 0.0
    signal = np.mean(values[is_free] ** 2 / variances[is_free])
    return float(1 / max(signal, TINY))
