"""What the user must be told about smooth terms, random terms and a reference."""

from collections.abc import Iterator

import numpy as np
from scipy import stats

from glmmort._engine.leverage import level_variances, mean_variance, row_variances
from glmmort._engine.penalties import AUTOREGRESSIVE, INDEPENDENT, Penalty, by_lambda, summed
from glmmort._engine.terms import Factor
from glmmort._fit.composite_reference import fitted_shares
from glmmort._fit.fitted_model import FittedModel
from glmmort._fit.reference_error import harm_to_ratio
from glmmort._formula.penalised_effects import SmoothEffect, read_values
from glmmort._formula.spec import AMOUNTS
from glmmort._utils.arrays import Floats, Ints
from glmmort._utils.messages import Finding, listing

# A standard error of a log rate beyond which its Wald interval means little.
_VAGUE = 1.5
# Rates with a standard error above this rest on under 16 deaths each, and are mostly noise.
_NOISY_REFERENCE_ERROR = 0.25
# Every row gets this weight beside its deaths, so that a mean exists where there are none.
_LEAST_WEIGHT = 1e-9
# Levels that the penalty leaves less than this share of their own deviations are all but equal.
_VANISHING_SHARE = 0.05
# With more levels than this share of the rows, too few rows share a level to show a dispersion.
_MOST_LEVELS_A_ROW = 0.9
# A spline that uses more than this share of its parameters is held by its basis, not its penalty.
_MOST_USED_SHARE = 0.9
# Mortality falls steeply between these ages, at which the groups for the test of that fall end.
_EARLY_AGES = (1, 2, 5)
# The sizes of the two tests of a spline's fit. They are small because every fit takes the tests.
_EARLY_AGES_SIZE = 0.005
_MISFIT_SIZE = 1e-3
# A group with less information than one death's counts as having that, since its score is not near
# normal.
_LEAST_INFORMATION = 1.0


def penalised_findings(fit: FittedModel) -> Iterator[Finding]:
    if fit.setup.reference is not None:
        yield _reference_finding(fit)
    if not fit.is_penalised:
        return
    yield Finding(_smoothing_note(fit), None)
    scale_of_counts = fit.settings.scale is None and not fit.estimates_scale
    if AMOUNTS in fit.setup.spec.flags and scale_of_counts:
        yield Finding(
            "The deaths are weighted by amounts but their smoothness is chosen as for counts, so "
            f"they are hardly smoothed. Fit with {fit.scale_advice}.",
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
    source = ", by REML unless given" if chosen else ""
    return (
        f"Smoothing parameters{source}: {'; '.join(parts)}. k is the effective number of "
        "parameters, and the standard errors are Bayesian."
    )


def _reference_finding(fit: FittedModel) -> Finding:
    """A warning if the reference's own error spoils the ratio's intervals, or swamps the rates."""
    text = "The terms describe the ratio to the reference, whose rates are taken as known."
    error = fit.setup.spec.reference_variance**0.5
    if not error > 0:
        return Finding(text, None)
    variances = row_variances(fit.setup.design, fit.estimate.params, fit.covariance)
    own = np.average(variances, weights=fit.likelihood.deaths + _LEAST_WEIGHT) ** 0.5
    text += f" Their standard error is about {error:.1%}, beside {own:.1%} for the ratio."
    shares = fitted_shares(fit.setup.reference)
    if error > max(_NOISY_REFERENCE_ERROR, own):
        fault = "rates are mostly noise" if shares else "intervals of rates are too narrow"
        harm: str | None = (
            f"The reference has too few deaths for that to be ignored, so the {fault}. Use a "
            "larger reference, or fit it with smooth=True."
        )
    else:
        expected = fit.likelihood.weigh(fit.mu) + _LEAST_WEIGHT
        weights = expected / expected.sum()
        counted = mean_variance(fit.setup.design, fit.estimate.params, fit.covariance, weights)
        rows = fit.setup.frame.rows()
        is_extrapolated = any(x.reference.extrapolates(rows.take(x.rows(rows))) for x in shares)
        omitted = fit.setup.spec.reference_total_variance
        harm = harm_to_ratio(counted, omitted, error, is_extrapolated)
    if harm is None:
        return Finding(text, None)
    return Finding(f"{text} {harm}", "uncertain-reference")


def _independent_effects(fit: FittedModel) -> list[Penalty]:
    """One penalty for each variance of independent levels, on all the levels that share it."""
    groups = by_lambda(fit.setup.predictor.penalties)
    return [summed(penalties) for penalties in groups if penalties[0].process == INDEPENDENT]


def _vanishing_variances(fit: FittedModel) -> Iterator[Finding]:
    shares = fit.estimate.effective_shares
    for penalty in _independent_effects(fit):
        if shares[penalty.positions].mean() < _VANISHING_SHARE:
            yield Finding(
                f"The variance of {penalty.lambda_name} is estimated at or near 0. The standard "
                "errors take that as known, so they are too small for its levels and for new ones. "
                "variance_components() shows how large it may be.",
                "zero-variance",
            )


def _confounded_variances(fit: FittedModel) -> Iterator[Finding]:
    if not fit.estimates_dispersion:
        return
    for penalty in _independent_effects(fit):
        if len(penalty.positions) > _MOST_LEVELS_A_ROW * fit.wnobs:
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
        vague &= fit.mu > 0
        if vague.any():
            yield Finding(
                f"There are no deaths at or near {first.title} {listing(np.unique(values[vague]))}"
                f", so {effect.name} says little there, and its rates may be many times too high "
                "or too low. Give a reference=, or leave those rows out.",
                "vague-levels",
            )


def _rigid_curves(fit: FittedModel) -> Iterator[Finding]:
    """A sentence for each spline whose basis cannot follow the deaths."""
    for term, spec in zip(fit.setup.design.terms, fit.setup.predictor.terms, strict=True):
        if not isinstance(term, Factor):
            continue
        effect = spec.effects[0]
        if not isinstance(effect, SmoothEffect):
            continue
        edf = fit.estimate.effective_shares[effect.positions].sum()
        if _misses_early_ages(fit, effect):
            age = fit.setup.spec.roles["age"]
            yield Finding(
                f"{effect.name} cannot follow the fall in mortality after birth, so the rates of "
                f"the first ages are wrong. Leave out df=, or add I({age} == 0).",
                "rigid-smooth",
            )
        elif _has_too_small_a_basis(fit, term, edf):
            yield Finding(
                f"{effect.name} uses {edf:.1f} of its {len(effect.positions)} parameters and still "
                "misses the deaths, so it is biased and its intervals are too narrow. Raise df, or "
                "leave the effect unsmoothed.",
                "rigid-smooth",
            )


def _misses_early_ages(fit: FittedModel, effect: SmoothEffect) -> bool:
    """Whether a spline in age with no term for infancy fails a chi-square test at ages 0 to 4."""
    age = fit.setup.spec.roles.get("age")
    in_age = any(x.code == age and x.kind == "axis" for x in effect.variables)
    if not in_age or any(x.infancy for x in effect.margins):
        return False
    ages, count = fit.setup.evaluator().bounds(str(age))[0], len(_EARLY_AGES)
    starts_at_birth = 0 <= ages.min() < 1
    if not starts_at_birth:
        return False
    scores = _scores(fit, np.searchsorted(_EARLY_AGES, ages, "right"))[:count]
    return bool(scores @ scores > stats.chi2.isf(_EARLY_AGES_SIZE, count))


def _has_too_small_a_basis(fit: FittedModel, term: Factor, edf: float) -> bool:
    """Whether a spline uses nearly all its parameters, and fails a chi-square test by level."""
    count, index = len(term.levels.positions), term.levels.index
    has_spare_levels = index.size > count + 1
    if edf > _MOST_USED_SHARE * count and has_spare_levels and term.multiplier is None:
        squares = (_scores(fit, index.codes) ** 2).sum()
        return bool(stats.chi2.sf(squares, index.size - edf) < _MISFIT_SIZE)
    return False


def _scores(fit: FittedModel, groups: Ints) -> Floats:
    """Each group's observed less expected deaths, in standard deviations."""
    score, information = (np.bincount(groups, x) for x in fit.likelihood.working(fit.mu))
    least = _LEAST_INFORMATION * fit.claim.unit
    return score / np.sqrt(fit.scale * np.maximum(information, least))
