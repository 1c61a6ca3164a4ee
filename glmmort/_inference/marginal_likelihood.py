"""A fit's marginal likelihood at its maximum, and the AIC that goes with it.

The fit's own estimates are by REML, so the maximum takes another search. It is made when first
asked for, and the fit keeps its result. The AIC counts the fixed effects, any dispersion, and each
variance and autocorrelation that was estimated.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from glmmort._engine.claims import COUNTS
from glmmort._engine.families import LogNormal
from glmmort._engine.penalties import AUTOREGRESSIVE, Penalty, by_lambda
from glmmort._engine.penalty_determinant import PenaltyDeterminant
from glmmort._engine.problem import Problem
from glmmort._engine.scoring import Solution
from glmmort._fit.autoregressive import cohort_penalty, with_penalty
from glmmort._fit.fitted_model import FittedModel
from glmmort._fit.marginal import MarginalLikelihood
from glmmort._fit.maximum_likelihood import without_zero_death_levels
from glmmort._inference.statistics import fit_loglike
from glmmort._utils.parallel import one_thread

# The search stops within about this of a maximum, so a smaller gain is no sign of another one.
_OTHER_MAXIMUM = 1e-3
_KEY = "marginal"
SAVED_WITHOUT_PENALTY = (
    "This autoregressive fit was saved by an earlier release, which kept only its phi, sigma and "
    "llf_marginal. Fit the model again."
)


class NoMarginalLikelihoodError(ValueError, AttributeError):
    """It is an AttributeError too, so that ``hasattr`` says whether a fit has the figure."""


class MarginalFit(NamedTuple):
    """The greatest marginal log-likelihood, and the number of parameters that it has."""

    llf: float
    k: float | None

    @property
    def aic(self) -> float:
        if self.k is None:
            raise NoMarginalLikelihoodError(SAVED_WITHOUT_PENALTY)
        return -2 * self.llf + 2 * self.k


def marginal_fit(fit: FittedModel) -> MarginalFit:
    """The marginal likelihood, which for a fit with no penalty is its likelihood."""
    if fit.estimate.smoothing is None:
        saved_llf = _own_llf(fit)
        if saved_llf is not None:
            return MarginalFit(saved_llf, None)
        return MarginalFit(fit_loglike(fit), fit.estimate.k)
    found = fit.statistic(_KEY, lambda: _figures_or_reason(fit))
    if isinstance(found, str):
        raise NoMarginalLikelihoodError(found)
    return MarginalFit(*found)


def has_marginal_fit(fit: FittedModel) -> bool:
    """Whether `marginal_fit` has an answer. The fit keeps that answer, or the reason for none."""
    try:
        marginal_fit(fit)
    except NoMarginalLikelihoodError:
        return False
    return True


def declared_problem(fit: FittedModel, merge: bool = False) -> Problem:
    """The problem that the estimator solved, with each penalty at a lambda of 1.

    With ``merge``, it is on the merged rows if the model has them.
    """
    setup = fit.setup
    problem = setup.problem()
    problem = problem.on(replace(problem.likelihood, claims=fit.settings.claims(setup)))
    if merge and setup.merged is not None:
        sums = setup.merged.rows.likelihood(problem.likelihood)
        problem = Problem(setup.merged.design, sums, problem.restrictions)
    problem = problem.part(problem.design.terms)  # A fit that `drop1` made lacks a term.
    if fit.estimate.autoregression is not None:
        problem = with_penalty(problem, _cohort_penalty(fit))
    return without_zero_death_levels(problem)[0]


def maximised(
    fit: FittedModel, problem: Problem, scale: float | None
) -> tuple[MarginalLikelihood, Solution]:
    """The criterion at its best point, and the fit there. No lambda has a prior.

    A smooth can have one maximum at a straight line and another at a curve. So the search starts
    again from the fit's own point if that is the better.
    """
    _check_products(fit)
    terms = [
        replace(term, penalties=[replace(x, prior_sd=None) for x in term.penalties])
        for term in problem.design.terms
    ]
    problem = replace(problem, design=problem.design.with_same_columns(terms))
    control, params = fit.settings.control, fit.estimate.params
    assert fit.estimate.smoothing is not None
    own_point = fit.estimate.smoothing.point

    first = MarginalLikelihood(problem, control, scale, params)
    solution = first.maximise()
    best = first.log_likelihood(solution) if solution.converged else -np.inf

    second = MarginalLikelihood(problem, control, scale, params)
    second.scale = first.scale
    at_own_point = second.fit(own_point)
    if at_own_point.converged and second.log_likelihood(at_own_point) > best + _OTHER_MAXIMUM:
        first, solution = second, second.maximise()
    if not solution.converged:
        raise NoMarginalLikelihoodError(
            "The search for the maximum of the marginal likelihood did not converge. Use aic, or "
            "a model with fewer terms."
        )
    return first, solution


def _cohort_penalty(fit: FittedModel) -> Penalty:
    """The penalty that the autoregressive estimator adds to those of the model."""
    series = {name for name, x in fit.estimate.processes.items() if x.kind == AUTOREGRESSIVE}
    own_effects = (x for term in fit.setup.predictor.own_terms for x in term.effects)
    return cohort_penalty(next(effect for effect in own_effects if effect.name in series))


def penalised_products(fit: FittedModel) -> list[str]:
    """The products with a smooth or random side, which leave a fit no marginal likelihood.

    The autoregressive estimator is the exception, since it reports the one that it maximised.
    """
    if _own_llf(fit) is not None:
        return []
    products, processes = fit.setup.predictor.products, fit.estimate.processes
    return [x.name for x in products if x.term.penalties or x.indices.name in processes]


def _check_products(fit: FittedModel) -> None:
    names = penalised_products(fit)
    if names:
        raise NoMarginalLikelihoodError(
            f"The product {names[0]} has a smooth or random side, whose variance depends on how "
            "the product is scaled, so the fit has no marginal likelihood. Use aic."
        )


def _own_llf(fit: FittedModel) -> float | None:
    """The marginal log-likelihood that the autoregressive estimator reports, if it has one."""
    cohort = fit.estimate.autoregression
    return None if cohort is None else cohort.llf_marginal


def _figures_or_reason(fit: FittedModel) -> tuple[float, float] | str:
    """The fields of a `MarginalFit` as plain values that can be saved, or why there is none."""
    try:
        _check_products(fit)
        llf = _own_llf(fit)
        if llf is None:
            llf = _greatest_llf(fit)
    except NoMarginalLikelihoodError as error:
        return str(error)
    return llf, _count_parameters(fit)


def _greatest_llf(fit: FittedModel) -> float:
    if fit.setup.stored_frame is None:
        raise NoMarginalLikelihoodError(
            "This fit was saved without its data by an earlier release, so it has no marginal "
            "likelihood. Fit the model again."
        )
    problem = declared_problem(fit, merge=True)
    if not isinstance(fit.family, LogNormal):  # As in llf, the deaths are taken as counts.
        problem = problem.on(replace(problem.likelihood, claims=COUNTS))
    with one_thread():
        criterion, solution = maximised(fit, problem, None)
        llf = criterion.log_likelihood(solution)
    if fit.setup.merged is None:
        return llf
    # Merging Poisson rows changes their log-likelihood by the same amount at any parameters.
    sums = problem.likelihood
    return llf + fit_loglike(fit) - sums.loglike(sums.mean(fit.estimate.value(problem.design)))


def _count_parameters(fit: FittedModel) -> float:
    """All the identified parameters, less those integrated out, plus those of their variances."""
    estimate, predictor = fit.estimate, fit.setup.predictor
    assert estimate.shrinkage is not None
    identified = round(estimate.k + estimate.shrinkage.sum())
    penalties = predictor.penalties
    if estimate.autoregression is not None:
        cohort = _cohort_penalty(fit)
        penalties = [x for x in penalties if x.name != cohort.name] + [cohort]
    restrictions, size = predictor.constraints.restrictions, len(estimate.params)
    integrated = PenaltyDeterminant(penalties, restrictions, size).value().rank
    firsts = [group[0] for group in by_lambda(penalties)]
    variances = sum(penalty.smoothing is None for penalty in firsts)
    correlations = sum(penalty.process == AUTOREGRESSIVE for penalty in firsts)
    return identified - integrated + variances + correlations
