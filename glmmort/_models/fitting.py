"""The steps of a fit that are the same for every model, before and after its estimator."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from glmmort._engine.families import LogNormal
from glmmort._engine.problem import Problem
from glmmort._fit.covariance import COV_TYPES
from glmmort._fit.diagnosis import findings
from glmmort._fit.estimate import Estimate
from glmmort._fit.fitted_model import FitSettings, FittedModel, fit_of
from glmmort._fit.merged_estimate import merged_estimate
from glmmort._fit.scale import SCALE_RULES, are_far_apart
from glmmort._formula.r_arguments import argument_advice
from glmmort._formula.setup import ModelSetup
from glmmort._formula.spec import AMOUNTS
from glmmort._results.results import MortalityResults
from glmmort._utils.arrays import Mask
from glmmort._utils.messages import (
    Finding,
    choose,
    issue,
    note_raised,
    positive,
    show,
    whole_number,
)


def check_settings(settings: FitSettings, methods: tuple[str, ...]) -> None:
    """Check each argument of ``fit`` on its own."""
    try:
        choose("method", settings.method, methods)
    except ValueError as error:
        raise ValueError(f"{error}{argument_advice(settings.method)}") from None
    choose("cov_type", settings.cov_type, COV_TYPES)
    choose("use_t", settings.use_t, (None, True, False))
    whole_number("maxiter", settings.maxiter, 1)
    positive("tol", settings.tol)
    is_positive_number = isinstance(settings.scale, int | float) and 0 < settings.scale < np.inf
    if not is_positive_number:
        choose("scale, unless a positive number,", settings.scale, (None, *SCALE_RULES))


def check_other_estimator(setup: ModelSetup, method: str, model_name: str) -> None:
    """Refuse what a method cannot fit, given that it does not maximise the likelihood."""
    reason = (
        f"need a joint fit of the likelihood, which this one of {model_name} is not. Use the "
        "default method with no further options, or write the model for glmmort.glm."
    )
    if setup.predictor.penalties and method != "autoregressive":
        raise ValueError(f"Smooth and random terms {reason}")
    if setup.spec.constraints:
        raise ValueError(f"Constraints {reason}")
    if setup.family.name not in ("poisson", "lognormal"):
        raise ValueError(f"This kind of fit (method={method!r}) needs the Poisson family.")


def run_estimator(
    estimator: Callable[[Problem], Estimate],
    setup: ModelSetup,
    settings: FitSettings,
    maximises: bool,
) -> Estimate:
    """Estimate from the merged rows where those give the same answer, or else from all the rows."""
    # Smoothness that depends on an estimated scale needs the rows' own residuals.
    needs_residuals = bool(setup.predictor.penalties) and isinstance(settings.scale, str)
    if setup.merged is not None and maximises and not needs_residuals:
        return merged_estimate(setup, setup.merged, settings.claims(setup), estimator)
    return estimator(in_claims(setup.problem(), setup, settings))


def in_claims(problem: Problem, setup: ModelSetup, settings: FitSettings) -> Problem:
    """A problem on the model's rows, with the unit of the model's own deaths."""
    claims = settings.claims(setup)
    if claims == problem.likelihood.claims:
        return problem
    return problem.on(replace(problem.likelihood, claims=claims))


def no_logarithm_error(
    setup: ModelSetup, rows: Mask, roles: tuple[str, ...], takes_zero_deaths: bool
) -> ValueError:
    """The error of a fit to log rates, for ``rows`` with no deaths. ``roles`` locate a cell."""
    table, first = setup.frame.rows(), int(rows.argmax())
    names = [setup.spec.roles[role] for role in roles]
    cell = ", ".join(f"{name} {show(table.columns[name][first])}" for name in names)
    ways = "Use errors='poisson'"
    if takes_zero_deaths:
        # An empty level can make large counts look like amounts, so whole numbers need the mark.
        as_counts = setup.claims.step == 1 and AMOUNTS not in setup.spec.flags
        half_a_claim = 0.5 if as_counts else setup.claims.size / 2
        ways = f"Pass zero_deaths={half_a_claim:.3g}, use method='ml'"
    return ValueError(
        f"This fit takes logarithms of rates, but there are no deaths in {table.name(rows)} (the "
        f"first is {cell}). {ways}, or merge cells with glmmort.aggregate."
    )


def uses_t(fit: FittedModel) -> bool:
    """Whether tests use t and F distributions. By default only least-squares fits do."""
    if fit.settings.use_t is None:
        return isinstance(fit.family, LogNormal)
    return bool(fit.settings.use_t)


def set_scale(results: MortalityResults) -> None:
    """Settle what multiplies the covariance, and the spread of any log-normal errors."""
    fit = fit_of(results)
    rule = fit.settings.scale
    if isinstance(fit.family, LogNormal):
        fit.estimate.family = LogNormal(results.deviance / results.wnobs)
        rule = rule or "X2"
    if not isinstance(rule, str):
        fit.scale = float(rule or 1.0)
        return
    if results.df_resid <= 0:
        raise ValueError("The scale cannot be estimated: no degrees of freedom are left.")
    if fit.estimator.fits_table:  # Its residuals are those of the relative loss.
        scale = results.pearson_chi2 / results.df_resid
    else:
        scale = fit.estimated_scale(rule)
    fit.scale = scale or 1.0  # A perfect fit keeps the family's variance.


def _unsound_scale(fit: FittedModel) -> list[Finding]:
    """A warning if sparse rows have thrown out Pearson's scale or the deviance's."""
    rule = fit.settings.scale
    if rule not in ("X2", "dev") or fit.sound_scale_rule != "fletcher":
        return []
    claims = fit.setup.claims
    single_deaths = claims.are_counts and round(fit.likelihood.deaths.max() / claims.size) == 1
    if not (single_deaths or are_far_apart(fit.scale, fit.sound_scale)):
        return []
    text = (
        f"The rows have too few expected deaths for scale={rule!r}. It gives {fit.scale:.3g}, and "
        f"Fletcher's estimate, which holds on such rows, is {fit.sound_scale:.3g}. Use "
        "scale='fletcher'."
    )
    if single_deaths:
        text += " No row has two deaths, so these rows cannot show overdispersion."
    return [Finding(text, "sparse-scale")]


def shared_findings(
    fit: FittedModel, remedy: str, smoothing_advice: str, has_period: bool
) -> list[Finding]:
    """The warnings and notes that any model can have.

    ``remedy`` is for a fit that does not converge, and ``smoothing_advice`` for thin data.
    """
    found = list(findings(fit, remedy, smoothing_advice)) + _unsound_scale(fit)
    if fit.df_resid <= 0:
        text = (
            "The model has a parameter for every row, so it only repeats the data. Do not "
            "forecast from it or choose it by AIC; use fewer terms, or more ages and years."
        )
        found.append(Finding(text, "saturated" if has_period else None))
    return found + [Finding(text, None) for text in fit.setup.notes + fit.estimate.notes]


def report(fit: FittedModel, found: list[Finding], cautions: Sequence[str]) -> None:
    """Keep the findings for the summary, and issue those that are warnings.

    ``cautions`` are the warnings about the rows. They were issued when the model was built, so
    they come as notes, but the summary lists them as warnings.
    """
    fit.notes += [text for text, _ in found]
    fit.statistics["warnings"] = [text for text, code in found if code or text in cautions]
    issue(found)
    note_raised(fit.estimate, [code for _, code in found if code])
