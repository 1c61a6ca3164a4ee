"""The estimate of a model with smooth or random terms."""

from dataclasses import replace
from functools import cache

import numpy as np

from glmmort._engine.constraints import Constraints
from glmmort._engine.covariance import Covariance, Rescaling
from glmmort._engine.dispersion import dispersion_error
from glmmort._engine.families import NegativeBinomial
from glmmort._engine.problem import Problem
from glmmort._engine.product_scale import ProductScale
from glmmort._engine.scoring import Solution
from glmmort._engine.zero_deaths import ZeroDeathLevels
from glmmort._fit.corrected_aic import smoothness_parameters
from glmmort._fit.estimate import Estimate, FittedProcess, Smoothing
from glmmort._fit.fitted_model import FitSettings
from glmmort._fit.maximum_likelihood import (
    estimate_at,
    maximum_likelihood,
    without_zero_death_levels,
)
from glmmort._fit.null_space import natural_units
from glmmort._fit.smoothing import RestrictedLikelihood
from glmmort._fit.smoothing_uncertainty import Averaged, average_over_smoothing
from glmmort._utils.arrays import Floats

# Loadings whose sum is under this share of their total size nearly cancel. Dividing by that sum
# would give them an arbitrary scale.
_LEAST_LOADING_SUM = 1e-3
# An entry of a constraint under this share of its largest is rounding error.
_NEGLIGIBLE_WEIGHT = 1e-12


def likelihood_estimate(
    problem: Problem, constraints: Constraints, settings: FitSettings, start: Floats | None
) -> Estimate:
    """Maximise the likelihood less any penalties, whose smoothing parameters REML chooses."""
    if not problem.design.penalties:
        return maximum_likelihood(problem, constraints, settings.control, start)
    problem, zero_levels = without_zero_death_levels(problem)
    criterion = RestrictedLikelihood(problem, settings.control, settings.scale, start)
    held = settings.held
    solution = criterion.maximise() if held is None else criterion.fit(held)
    return penalised_estimate(criterion, solution, constraints, zero_levels, searched=held is None)


def penalised_estimate(
    criterion: RestrictedLikelihood,
    solution: Solution,
    constraints: Constraints,
    zero_levels: ZeroDeathLevels,
    searched: bool,
) -> Estimate:
    """The estimate at a criterion's latest point, which was ``searched`` for or else given."""
    estimate = estimate_at(solution, constraints, zero_levels)
    if estimate.dispersion_se is not None:
        estimate.dispersion_se = _restricted_dispersion_error(criterion, solution)
    if searched:
        estimate.history = {"iteration": len(criterion.deviances), "deviance": criterion.deviances}
    averages, added_parameters = {}, 0.0
    if searched:
        added_parameters = _added_parameters(criterion, estimate)
    if searched and solution.converged:
        averages = _averages(criterion, solution.problem, estimate)
    _widen_prior(estimate, criterion.scale, list(averages.values()))
    multipliers = np.ones(len(estimate.params))
    for product in solution.problem.scales:
        multipliers *= _report_scale(estimate, product)
    estimate.smoothing = _smoothing(criterion, averages, multipliers, added_parameters)
    return estimate


def _restricted_dispersion_error(criterion: RestrictedLikelihood, solution: Solution) -> float:
    """The standard error of a dispersion, from the likelihood that allows for the leverages."""
    likelihood = solution.problem.likelihood
    assert isinstance(likelihood.family, NegativeBinomial)
    mu = likelihood.mean(solution.problem.design.value(solution.params))
    leverages = criterion.leverages(solution)
    return dispersion_error(likelihood, mu, likelihood.family.dispersion, leverages)


def _added_parameters(criterion: RestrictedLikelihood, estimate: Estimate) -> float:
    """What the AIC counts beside k, because the smoothness was estimated."""
    sandwich = estimate.sandwich
    assert sandwich is not None and sandwich.inverse is not None and sandwich.prior is not None
    return smoothness_parameters(criterion, estimate.params, sandwich.inverse(), sandwich.prior())


def _averages(
    criterion: RestrictedLikelihood, problem: Problem, estimate: Estimate
) -> dict[int, Averaged]:
    """By number, the average over each lambda whose uncertainty the standard errors allow for."""
    numbers = [i for i, parameter in enumerate(criterion.lambdas) if parameter.averaged]
    if not numbers:
        return {}
    sandwich = estimate.sandwich
    assert sandwich is not None and sandwich.direct is not None and sandwich.prior is not None
    inverse = sandwich.direct() + sandwich.prior()
    mode = estimate.params + inverse @ _score(problem, estimate.params)
    for product in problem.scales:  # A penalty shrinks a loading towards the flat one.
        mode[product.left] -= product.flat
    units, averages = natural_units(problem.design, estimate.params), {}
    for number in numbers:
        parameter = criterion.lambdas[number]
        size = 1.0 if parameter.on_loadings else units[parameter.penalties[0].positions[0]]
        unit = size * parameter.spread**0.5
        averages[number] = average_over_smoothing(criterion, number, mode, inverse, unit)
    return averages


def _widen_prior(estimate: Estimate, scale: float, averages: list[Averaged]) -> None:
    """Put the penalties' part of the covariance on the fit's scale, and add the averages' part."""
    sandwich = estimate.sandwich
    assert sandwich is not None and sandwich.prior is not None
    unscaled = sandwich.prior

    @cache
    def prior() -> Covariance:
        scaled = scale * unscaled()
        return scaled.plus_squares(np.hstack([x.root for x in averages])) if averages else scaled

    sandwich.prior = prior


def _smoothing(
    criterion: RestrictedLikelihood,
    averages: dict[int, Averaged],
    multipliers: Floats,
    added_parameters: float,
) -> Smoothing:
    """The smoothing parameters, for parameters that are reported times these ``multipliers``."""
    lambdas, processes = {}, {}
    for number, parameter in enumerate(criterion.lambdas):
        fitted_lambda = np.exp(criterion.point[number])
        if number in averages:
            phi, sigma = averages[number].phi, averages[number].sigma
        else:
            phi, sigma = criterion.phi(number), (criterion.scale / fitted_lambda) ** 0.5
        for penalty in parameter.penalties:
            multiplier = multipliers[penalty.positions[0]]
            lambdas[penalty.name] = float(fitted_lambda / multiplier**2)
            if penalty.process:
                reported_sigma = float(sigma * abs(multiplier))
                processes[penalty.name] = FittedProcess(penalty.process, phi, reported_sigma)
    return Smoothing(criterion.point, lambdas, processes, added_parameters)


def _score(problem: Problem, params: Floats) -> Floats:
    """The penalised score, which is not zero at an estimate by marginal likelihood."""
    score = problem.design.gradient(params, problem.at(params).score)
    for penalty in problem.design.penalties:
        score[penalty.positions] -= penalty.times(params[penalty.positions])
    return score


def _report_scale(estimate: Estimate, product: ProductScale) -> Floats:
    """Rescale a product so that its first loading sums to 1. Returns the multipliers.

    With s the sum of the loading b, the reported b / s and s k have the same product as b and k.
    To first order, a change of the parameters is multiplied in the same way, and then moved along
    (b, -k) until it leaves the sum at 1.
    """
    applied, size = estimate.applied, len(estimate.params)
    loading, index = product.left[:, 0], product.right[:, 0]
    basis = product.term.loadings[0].part(loading)[1]
    values = basis @ estimate.params[loading]
    multipliers = np.ones(size)
    if product.left.shape[1] > 1:
        applied.texts.append("the loadings have fixed moments, weighted by deaths")
    if product.term.absorbed or abs(values.sum()) < _LEAST_LOADING_SUM * np.abs(values).sum():
        applied.texts.append(f"{{{loading[0]}}} has a fixed size, weighted by deaths")
        return multipliers
    multipliers[loading], multipliers[index] = 1 / values.sum(), values.sum()
    params = estimate.params * multipliers  # A new array: the sandwich reads the fit's own.
    along, sum_gradient = np.zeros(size), np.zeros(size)
    along[loading], along[index] = params[loading], -params[index]
    sum_gradient[loading] = basis.sum(axis=0)
    change = Rescaling(multipliers, along, sum_gradient)

    # The sum takes the place of the constraint that held the scale.
    rows = applied.rows / multipliers
    pulls = rows @ along
    rows = rows + np.outer(pulls, sum_gradient - pulls @ rows / (pulls @ pulls))
    rows[np.abs(rows) < _NEGLIGIBLE_WEIGHT * np.abs(rows).max(axis=1, keepdims=True)] = 0
    texts = [f"sum({{{loading[0]}}}) = 1", *applied.texts]

    assert estimate.sandwich is not None
    estimate.params = params
    estimate.applied = replace(applied, rows=rows, null=change(applied.null), texts=texts)
    estimate.sandwich = estimate.sandwich.mapped(change)
    return multipliers
