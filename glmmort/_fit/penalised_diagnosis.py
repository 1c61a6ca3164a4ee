"""What the user must be told about smooth terms, random terms and a reference."""

from collections.abc import Iterator

import numpy as np
from scipy import stats

from glmmort._engine.leverage import level_variances, row_variances
from glmmort._engine.penalties import AUTOREGRESSIVE, INDEPENDENT, Penalty, by_lambda, summed
from glmmort._engine.terms import Factor
from glmmort._fit.fitted_model import FittedModel
from glmmort._formula.penalised_effects import SmoothEffect, read_values
from glmmort._formula.spec import AMOUNTS
from glmmort._utils.arrays import Floats, Ints
from glmmort._utils.messages import Finding, listing

# A standard error of a log rate beyond which its Wald interval means little.
_VAGUE = 1.5


def penalised_findings(fit: FittedModel) -> Iterator[Finding]:
    if fit.setup.reference is not None:
        yield _reference_finding(fit)
    if not fit.is_penalised:
        return
    yield Finding(_smoothing_note(fit), None)
    if (
        AMOUNTS in fit.setup.spec.flags
        and fit.settings.scale is None
        and fit.family.name != "lognormal"
    ):
        yield Finding(
            "The deaths are weighted by amounts but their smoothness is chosen as for counts, so "
            "they are hardly smoothed. Fit with scale='X2'.",
            "amounts-as-counts",
        )
    if fit.estimate.converged:
        for check in (_vanishing_variances, _confounded_variances, _rigid_curves, _vague_levels):
            yield from check(fit)


def _smoothing_note(fit: FittedModel) -> str:
    parts = []
    for title, name in fit.reported_lambdas().items():
        part = f"{title} {fit.estimate.lambdas[name]:.4g}"
        process = fit.estimate.processes.get(name)
        if process is not None:
            phi = f", phi {process.phi:.3f}" if process.kind == AUTOREGRESSIVE else ""
            part += f" ({process.kind}, sd {process.sigma:.4g}{phi})"
        parts.append(part)
    chosen = any(x.smoothing is None for x in fit.setup.predictor.penalties)
    return (
        f"Smoothing parameters{', by REML unless given' * chosen}: {'; '.join(parts)}. k is the "
        "effective number of parameters, and the standard errors are Bayesian."
    )


def _reference_finding(fit: FittedModel) -> Finding:
    """A warning if the reference's own error is material, and large beside that of the ratio."""
    text = "The terms describe the ratio to the reference, whose rates are taken as known."
    error = fit.setup.spec.reference_variance**0.5
    if not error > 0:
        return Finding(text, None)
    variances = row_variances(fit.setup.design, fit.estimate.params, fit.covariance)
    own = np.average(variances, weights=fit.likelihood.deaths + 1e-9) ** 0.5
    text += f" Their standard error is about {error:.1%}, beside {own:.1%} for the ratio."
    if error < max(0.02, 0.7 * own):
        return Finding(text, None)
    return Finding(
        f"{text} The reference has too few deaths for that to be ignored, so the intervals of "
        "rates are too narrow. Use a larger reference, or fit it with smooth=True.",
        "uncertain-reference",
    )


def _independent_effects(fit: FittedModel) -> list[Penalty]:
    """One penalty for each variance of independent levels, on all the levels that share it."""
    groups = by_lambda(fit.setup.predictor.penalties)
    return [summed(penalties) for penalties in groups if penalties[0].process == INDEPENDENT]


def _vanishing_variances(fit: FittedModel) -> Iterator[Finding]:
    shares = fit.estimate.effective_shares
    for penalty in _independent_effects(fit):
        if shares[penalty.positions].mean() < 0.05:
            yield Finding(
                f"The variance of {penalty.lambda_name} is estimated at or near 0. The standard "
                "errors take that as known, so they are too small for its levels and for new ones. "
                "To see what the data allow, fit the levels as a factor.",
                "zero-variance",
            )


def _confounded_variances(fit: FittedModel) -> Iterator[Finding]:
    for penalty in _independent_effects(fit) if fit.estimates_dispersion else ():
        if len(penalty.positions) > 0.9 * fit.wnobs:
            yield Finding(
                f"Nearly every row has its own level of {penalty.lambda_name}, so the data cannot "
                "tell its variance from the dispersion. Use the Poisson family, or leave the term "
                "out.",
                "confounded-variance",
            )


def _vague_levels(fit: FittedModel) -> Iterator[Finding]:
    """A sentence for each effect that rests on no deaths somewhere, and is in much doubt there."""
    setup, deaths = fit.setup, fit.likelihood.weighted_deaths
    terms = [
        (term, spec.effects[0])
        for term, spec in zip(setup.design.terms, setup.predictor.terms, strict=True)
        if isinstance(term, Factor) and term.penalties and term.multiplier is None
    ]
    for term, effect in terms:
        index, first = term.levels.index, effect.variables[0]
        empty = (index.total(deaths) == 0)[index.codes]
        if not empty.any():
            continue
        vague = (level_variances(term.levels, fit.covariance) > _VAGUE**2)[index.codes] & empty
        if isinstance(effect, SmoothEffect):
            values = read_values(first, setup.evaluator())
            infants = (values < 1) * effect.margins[0].infancy
            vague |= infants & (deaths @ infants == 0)
        else:
            values = np.array(first.names)[first.locate(setup.evaluator())]
        if (vague := vague & (fit.mu > 0)).any():
            yield Finding(
                f"There are no deaths at or near {first.title} {listing(np.unique(values[vague]))}"
                f", so {effect.name} says little there, and its rates may be many times too high "
                "or too low. Give a reference=, or leave those rows out.",
                "vague-levels",
            )


def _rigid_curves(fit: FittedModel) -> Iterator[Finding]:
    """A sentence for each spline whose basis cannot follow the deaths."""
    setup, shares = fit.setup, fit.estimate.effective_shares
    for term, spec in zip(setup.design.terms, setup.predictor.terms, strict=True):
        if not (isinstance(term, Factor) and isinstance(effect := spec.effects[0], SmoothEffect)):
            continue
        age = setup.spec.roles.get("age")
        in_age = any(x.code == age and x.kind == "axis" for x in effect.variables)
        if in_age and not any(x.infancy for x in effect.margins):
            ages = setup.evaluator().bounds(str(age))[0]
            early = _scores(fit, np.searchsorted([1, 2, 5], ages, "right"))[:3]
            if 0 <= ages.min() < 1 and early @ early > stats.chi2.isf(0.005, 3):
                yield Finding(
                    f"{effect.name} cannot follow the fall in mortality after birth, so the rates "
                    f"of the first ages are wrong. Leave out df=, or add I({age} == 0).",
                    "rigid-smooth",
                )
                continue
        count, index = len(effect.positions), term.levels.index
        edf = shares[effect.positions].sum()
        if edf > 0.9 * count and index.size > count + 1 and term.multiplier is None:
            squares = (_scores(fit, index.codes) ** 2).sum()
            if stats.chi2.sf(squares, index.size - edf) < 1e-3:
                yield Finding(
                    f"{effect.name} uses {edf:.1f} of its {count} parameters and still misses the "
                    "deaths, so it is biased and its intervals are too narrow. Raise df, or leave "
                    "the effect unsmoothed.",
                    "rigid-smooth",
                )


def _scores(fit: FittedModel, groups: Ints) -> Floats:
    """Each group's observed less expected deaths, in standard deviations."""
    score, information = (np.bincount(groups, x) for x in fit.likelihood.working(fit.mu))
    return score / np.sqrt(fit.scale * np.maximum(information, 1.0))
