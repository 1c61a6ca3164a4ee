"""A cohort effect that is a stationary AR(1), fitted by the Laplace marginal likelihood."""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize_scalar

from glmmort._data.age_groups import spacing
from glmmort._engine.constraints import Constraints
from glmmort._engine.families import LogNormal
from glmmort._engine.penalties import AUTOREGRESSIVE, Penalty, autoregression
from glmmort._engine.problem import Problem
from glmmort._engine.scoring import Solution
from glmmort._engine.terms import levels_of
from glmmort._fit.estimate import CohortAutoregression, Estimate
from glmmort._fit.fitted_model import FitSettings
from glmmort._fit.marginal import MarginalLikelihood
from glmmort._fit.maximum_likelihood import without_zero_death_levels
from glmmort._fit.penalised import penalised_estimate
from glmmort._fit.smoothing import RestrictedLikelihood
from glmmort._formula.predictor import Effect
from glmmort._formula.smoothers import series_penalty
from glmmort._utils.arrays import Floats, Ints

# A cohort effect with fewer effective parameters than this is shrunk almost wholly to zero.
_NO_EFFECT = 0.05
# The joint likelihood is maximised by turns, which converge only linearly. So many are allowed, and
# they go on until log lambda has nearly stopped, with phi found more exactly than that.
_MOST_TURNS, _SETTLED, _PHI_TOLERANCE = 2000, 2e-7, 1e-10
# At a phi of 1 or -1, an AR(1) has no stationary distribution.
_MOST_PHI = 0.9999
# Innovations with a smaller variance move no rate visibly: the turns are heading for a sigma of 0.
_NO_VARIANCE = 1e-10


def cohort_penalty(effect: Effect) -> Penalty:
    """The penalty that makes a cohort effect an AR(1)."""
    times = np.asarray(effect.variables[0].times)
    gaps = np.diff(times) / spacing(times)
    return series_penalty(effect.positions, gaps, effect.name, AUTOREGRESSIVE)


def fit_autoregressive(
    problem: Problem,
    penalty: Penalty,
    constraints: Constraints,
    settings: FitSettings,
    start: Floats | None,
) -> Estimate:
    """Give the cohort effect this AR(1) ``penalty``, in place of any that it has.

    Beside other penalties it is chosen with them by REML. With ``variance="joint"``, go on to the
    interior maximum of the joint likelihood, if there is one.
    """
    problem, zero_levels = without_zero_death_levels(with_penalty(problem, penalty))
    alone = len(problem.design.penalties) == 1
    joint = settings.options.get("variance") == "joint"
    if joint and not alone:
        raise ValueError("variance='joint' cannot be combined with smooth or random terms.")
    criterion: RestrictedLikelihood
    if alone:
        criterion = MarginalLikelihood(problem, settings.control, None, start)
    else:
        criterion = RestrictedLikelihood(problem, settings.control, settings.scale, start)

    solution = _solution(criterion, settings.held, joint)
    llf_marginal = criterion.log_likelihood(solution) if alone else None
    searched = settings.held is None
    estimate = penalised_estimate(criterion, solution, constraints, zero_levels, searched)

    own_copy = criterion.penalties[problem.design.penalties.index(penalty)]
    phi = criterion.phi(criterion.number_of(own_copy))
    sigma = (criterion.scale / estimate.lambdas[penalty.name]) ** 0.5
    estimate.autoregression = CohortAutoregression(phi, sigma, llf_marginal)
    estimate.notes.append(_description(estimate.autoregression, joint))
    if alone and (settings.scale is not None or settings.cov_type != "nonrobust"):
        estimate.notes.append(
            "scale and cov_type change only the variance that comes from the deaths; phi and "
            "sigma still assume the family's variation."
        )
    if estimate.effective_shares[penalty.positions].sum() < _NO_EFFECT:
        estimate.notes.append(
            "sigma is at or near 0: there is no sign of a cohort effect, and phi means little."
        )
    return estimate


def with_penalty(problem: Problem, penalty: Penalty) -> Problem:
    """The problem with this penalty in place of any other on the same parameters."""
    first, terms = penalty.positions[0], []
    for term in problem.design.terms:
        if any(first in levels.positions for levels in levels_of(term)):
            others = [x for x in term.penalties if x.positions[0] != first]
            term = replace(term, penalties=[*others, penalty])
        terms.append(term)
    return problem.part(terms)


def _solution(criterion: RestrictedLikelihood, held: Floats | None, joint: bool) -> Solution:
    """The fit at the ``held`` point, or at the best one."""
    if held is not None:
        return _joint_fit(criterion, held) if joint else criterion.fit(held)
    solution = criterion.maximise()
    return _interior_maximum(criterion) if joint else solution


def _description(series: CohortAutoregression, joint: bool) -> str:
    how, value = "REML", ""
    if series.llf_marginal is not None:
        how = "the joint likelihood" if joint else "the Laplace marginal likelihood"
        value = f", marginal log-likelihood {series.llf_marginal:.3f}"
    return (
        f"AR(1) by {how}: phi = {series.phi:.4f}, sigma = {series.sigma:.4g}{value}. The "
        "log-likelihood and AIC above are conditional on the cohort effects, and k is their "
        "effective number. Standard errors allow for the uncertainty of phi and sigma."
    )


def _joint_fit(criterion: RestrictedLikelihood, point: Floats) -> Solution:
    """The penalised maximum, without the tilt that the marginal likelihood adds."""
    return RestrictedLikelihood.fit(criterion, point)


def _interior_maximum(criterion: RestrictedLikelihood) -> Solution:
    """Alternate between the effects and their AR(1); the likelihood is unbounded at sigma 0."""
    (penalty,), point = criterion.penalties, criterion.point
    for _ in range(_MOST_TURNS):
        solution = _joint_fit(criterion, point)
        likelihood, design = solution.problem.likelihood, solution.problem.design
        if isinstance(likelihood.family, LogNormal):
            squares = likelihood.at(design.value(solution.params)).deviance
            criterion.scale = squares / likelihood.count
        effects = solution.params[penalty.positions]
        phi, variance = _fit_series(effects, np.asarray(penalty.gaps))
        if variance < _NO_VARIANCE:
            raise ValueError(
                "The joint likelihood has no interior maximum on this data: sigma goes to 0. Use "
                "variance='marginal'."
            )
        last_log_lambda = point[0]
        point = np.array([np.log(criterion.scale / variance), np.arctanh(phi)])
        if abs(point[0] - last_log_lambda) < _SETTLED:
            return _joint_fit(criterion, point)
    return replace(solution, converged=False)


def _fit_series(effects: Floats, gaps: Ints) -> tuple[float, float]:
    """The maximum-likelihood phi and innovation variance of an AR(1) that is known exactly.

    For n effects b and the precision Q at unit innovations, the best variance is v = b'Qb / n. Then
    phi minimises n log v - log|Q|.
    """

    def variance(phi: float) -> float:
        return float(effects @ autoregression(gaps, phi) @ effects) / len(effects)

    def loss(phi: float) -> float:
        log_determinant = np.linalg.slogdet(autoregression(gaps, phi))[1]
        return len(effects) * np.log(variance(phi)) - log_determinant

    bounds, options = (-_MOST_PHI, _MOST_PHI), {"xatol": _PHI_TOLERANCE}
    phi = minimize_scalar(loss, bounds=bounds, method="bounded", options=options).x
    return phi, variance(phi)
