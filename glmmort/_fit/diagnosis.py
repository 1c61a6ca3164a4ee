"""What the user must be told about an estimate."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from glmmort._engine.cohort_trend_search import uncertain_cohort_slope
from glmmort._engine.constraints import stack
from glmmort._engine.design import Design
from glmmort._engine.families import NegativeBinomial
from glmmort._engine.separation import extreme_loadings
from glmmort._fit.estimate import Estimate
from glmmort._fit.fitted_model import FittedModel
from glmmort._fit.identification import estimable_null_space
from glmmort._fit.log_rates import at_risk, distinct_cells
from glmmort._fit.penalised_diagnosis import penalised_findings
from glmmort._fit.two_stage import duration_cells, poisson_excess
from glmmort._formula.penalised_effects import SmoothEffect
from glmmort._formula.predictor import LinearSpec, Predictor
from glmmort._formula.setup import ModelSetup
from glmmort._utils.arrays import Floats, Mask
from glmmort._utils.messages import Finding, listing, warn

_WEAK = 0.25
# The methods that fit observed rates or their logs. The first two do so for the select effects,
# and fit Lee-Carter by the Poisson likelihood.
_POISSON_STAGE_METHODS = ("two_stage", "two_stage_printed")
_OBSERVED_RATE_METHODS = (*_POISSON_STAGE_METHODS, "two_stage_svd", "svd", "relative")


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
        yield Finding(
            f"The fit did not converge in {estimate.history['iteration']} iteration(s), so its "
            f"figures are not final. Raise maxiter. {remedy if setup.design.bilinears else ''}",
            "not-converged",
        )
    yield from _unidentified(estimate, setup, smoothing)
    if estimate.multimodal and estimate.converged:
        yield Finding(
            "Other starting values ended elsewhere; this is the best finite maximum found.", None
        )
    yield from penalised_findings(fit)
    yield from setup.warnings
    if fit.at_maximum and (
        se := uncertain_cohort_slope(setup.design, estimate.params, fit.covariance)
    ):
        yield Finding(
            "The split of the trend between period and cohort is barely determined: the cohort "
            f"effect's slope has a standard error of {se:.3f} a year. Fitted rates are sound, "
            f"but kappa, gamma and forecasts are fragile. {remedy}",
            "weak-cohort-trend",
        )
    elif weak := _weak_products(fit):
        fit.statistics["weak_products"] = weak
        yield Finding(_weak_product_finding(weak), "weak-product")
    error = estimate.dispersion_se
    if error is not None and np.isfinite(error) and fit.understated_variance > 1.2:
        yield Finding(
            f"With {estimate.k:.0f} parameters for {fit.nobs:,} rows the dispersion is "
            "underestimated, so intervals are too narrow. Fit with scale='X2' as well.",
            "underestimated-dispersion",
        )
    for text in _bias_findings(fit):
        yield Finding(text, "biased-estimator")
    if fit.ignores_amounts:
        yield Finding(
            "The deaths are weighted by amounts, so the standard errors of counts are far too "
            "small and the AIC means little. Fit with scale='X2' or cov_type='HC0'.",
            "amounts-as-counts",
        )
    if isinstance(family, NegativeBinomial):
        source = "as given" if error is None else f"standard error {error:.3g}; k counts it"
        yield Finding(f"Dispersion: {family.dispersion:.6g} ({source}).", None)


def constraint_findings(fit: FittedModel) -> list[Finding]:
    """Check that the user's constraints hold, and warn of any that only identify the model."""
    restrictions, params = fit.setup.predictor.constraints.restrictions, fit.estimate.params
    given = [rule for rule in restrictions if rule.given]
    if not (given and fit.estimate.converged):
        return []
    for rule in given:
        parts = rule.weights * params[rule.positions]
        if abs(parts.sum() - rule.value) > 1e-6 * (1 + np.abs(parts).sum()):
            raise ValueError(
                f"{rule.text} cannot be imposed, since it depends on how the products are "
                "rotated. Use one product, or leave it out."
            )
    free = replace(fit.penalised_problem(), restrictions=[x for x in restrictions if not x.given])
    null, units = estimable_null_space(free, params)
    rows = stack(given, len(params)) / units
    moved = rows / np.linalg.norm(rows, axis=1)[:, None] @ null
    if not moved.size or not (count := np.linalg.matrix_rank(moved, 1e-6)):
        return []
    texts = [x.text for x, row in zip(given, moved, strict=True) if np.abs(row).max() > 1e-6]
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
    aliased = [
        i for i in applied.pinned + ([] if has_zeros else applied.uninformed) if i not in empty
    ]
    if aliased and not estimate.diverged:
        text = f"Not identified, and set to 0 with no standard error: {names(aliased)}."
        if partners := [i for i in applied.confounded if i not in aliased]:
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
    if estimate.converged and (extreme := extreme_loadings(setup.design, estimate.params)):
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


def _bias_findings(fit: FittedModel) -> Iterator[str]:
    """Whether a fit to observed rates or their logs has a bias of half a standard error.

    A log rate is too low by 1 / (2 deaths), and a fit by the relative loss by 2 / deaths.
    """
    method, setup, sandwich = fit.settings.method, fit.setup, fit.estimate.sandwich
    if method not in _OBSERVED_RATE_METHODS or not fit.has_deaths:
        return
    text = (
        "With so few deaths in a cell this estimator is biased, by enough that its intervals are "
        "not reliable."
    )
    if method == "relative":
        if 2 * (1 / np.maximum(fit.mu, 0.5)).sum() ** 0.5 > 0.45:
            yield f"{text} Use loss='poisson'."
        return
    cells = distinct_cells(setup.design) if method == "svd" else duration_cells(setup)
    deaths = np.bincount(cells, fit.likelihood.copies * fit.mu)
    shortfall = (deaths > 0) * 0.5 / np.maximum(deaths, 0.5)
    if (shortfall.sum() / 2 / fit.estimate.k) ** 0.5 > 0.45:
        yield f"{text} Use method='ml'."
    elif sandwich is not None and fit.estimate.converged:
        # That is the mean over all parameters. One that many thin cells share can be far worse.
        net = shortfall[cells]
        if method in _POISSON_STAGE_METHODS:
            net -= poisson_excess(setup.design, at_risk(fit.likelihood), shortfall, cells)
        score = fit.likelihood.weigh(fit.mu) * net
        bias = np.abs(sandwich.bread() @ (sandwich.instruments().T @ score))
        # Data much smoother than the family implies, such as expected deaths, has less bias.
        bias *= min(2 * fit.pearson_scale, 1) if fit.df_resid > 0 else 1
        ratios = bias / np.where(fit.errors > 1e-10, fit.errors, np.inf)
        if (biased := ratios > 0.5).any():
            yield (
                f"{text} The bias of {listing(setup.names[biased])} is up to "
                f"{ratios.max():.1f} standard errors. Use method='ml'."
            )


def check_products(fit: FittedModel, absent: Iterable[str] = ()) -> None:
    """Warn of a weakly determined product, unless its absence is what is being tested."""
    if weak := [x for x in fit.statistics.get("weak_products", []) if x not in absent]:
        warn(_weak_product_finding(weak), "weak-product")


def _weak_product_finding(names: list[str]) -> str:
    return (
        f"The scale of the product {listing(names)} is weakly determined, so intervals are too "
        "narrow and tests are approximate, most of all for its own parameters. Use wider age "
        "groups and periods (glmmort.aggregate), more years, or fewer products."
    )


def _weak_products(fit: FittedModel) -> list[str]:
    """The products in which either side has standard errors above a quarter of its own size."""
    params, variances = fit.estimate.params, fit.covariance.diagonal()
    weak: dict[str, float] = {}
    for product in fit.setup.predictor.products:
        # A smooth side is shrunk where the data leave it in doubt, and has its scale held.
        smooth = any(isinstance(x, SmoothEffect) for x in (product.loading, product.indices))
        for sides in () if smooth else product.groups():
            loading, index = (side[~fit.unknown[side]] for side in sides)
            if len(loading) and len(index) and (spread := params[index].var()) > 0:
                noise = variances[loading].mean() / np.mean(params[loading] ** 2)
                name = product.name
                weak[name] = max(weak.get(name, 0), noise, variances[index].mean() / spread)
    if not fit.estimate.converged or max(weak.values(), default=0) <= _WEAK**2:
        return []
    # Data much smoother than the family implies, such as expected deaths, has less noise.
    share = min(fit.pearson_scale / fit.scale, 1) if fit.df_resid > 0 else 1
    return [name for name, noise in weak.items() if noise * share > _WEAK**2]
