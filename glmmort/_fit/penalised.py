"""The estimate of a model with smooth or random terms."""

from dataclasses import replace
from functools import cache

import numpy as np

from glmmort._engine.constraints import Constraints
from glmmort._engine.dispersion import dispersion_error
from glmmort._engine.families import NegativeBinomial
from glmmort._engine.penalties import Penalty
from glmmort._engine.problem import Problem
from glmmort._engine.product_scale import ProductScale
from glmmort._engine.scoring import Solution
from glmmort._engine.zero_deaths import ZeroDeathLevels
from glmmort._fit.estimate import Estimate, FittedProcess, Smoothing
from glmmort._fit.fitted_model import FitSettings
from glmmort._fit.maximum_likelihood import (
    estimate_at,
    maximum_likelihood,
    without_zero_death_levels,
)
from glmmort._fit.null_space import natural_units
from glmmort._fit.smoothing import RestrictedLikelihood
from glmmort._fit.smoothing_uncertainty import average_over_smoothing
from glmmort._utils.arrays import Floats


def likelihood_estimate(
    problem: Problem, constraints: Constraints, settings: FitSettings, start: Floats | None
) -> Estimate:
    """Maximise the likelihood less any penalties, whose smoothing parameters REML chooses."""
    if not problem.design.penalties:
        return maximum_likelihood(problem, constraints, settings.control, start)
    problem, zero_levels = without_zero_death_levels(problem)
    criterion, held = (
        RestrictedLikelihood(problem, settings.control, settings.scale, start),
        settings.held,
    )
    solution = criterion.maximise() if held is None else criterion.fit(held)
    return penalised_estimate(criterion, solution, constraints, zero_levels, held is None)


def penalised_estimate(
    criterion: RestrictedLikelihood,
    solution: Solution,
    constraints: Constraints,
    zero_levels: ZeroDeathLevels,
    searched: bool,
) -> Estimate:
    """The estimate at a criterion's latest point."""
    estimate = estimate_at(solution, constraints, zero_levels)
    if estimate.dispersion_se is not None and isinstance(estimate.family, NegativeBinomial):
        data, value = solution.problem.likelihood, solution.problem.design.value(solution.params)
        estimate.dispersion_se = dispersion_error(
            data, data.mean(value), estimate.family.dispersion, criterion.leverages(solution)
        )
    sandwich, scale = estimate.sandwich, criterion.scale
    assert sandwich is not None and sandwich.direct is not None and sandwich.prior is not None
    units, shrinkage = natural_units(solution.problem.design, estimate.params), sandwich.prior
    processes: dict[Penalty, tuple[float, float]] = {}
    roots = [np.zeros((len(units), 0))]
    averaged = searched and solution.converged and any(x.averaged for x in criterion.penalties)
    if averaged:
        inverse = sandwich.direct() + shrinkage()
        mode = estimate.params + inverse @ _score(solution.problem, estimate.params)
        for held in solution.problem.scales:  # A penalty shrinks a loading towards the flat one.
            mode[held.left] -= held.flat
    for number, parameter in enumerate(criterion.lambdas):
        phi, sigma = criterion.phi(number), (scale / np.exp(criterion.point[number])) ** 0.5
        if averaged and parameter.averaged:
            size = 1.0 if parameter.on_loadings else units[parameter.penalties[0].positions[0]]
            unit = size * parameter.spread**0.5
            phi, sigma, root = average_over_smoothing(criterion, number, mode, inverse, unit)
            roots.append(root)
        processes |= dict.fromkeys(parameter.penalties, (phi, sigma))
    added = np.hstack(roots)
    if averaged or scale != 1:
        sandwich.prior = cache(lambda: (scale * shrinkage()).plus_squares(added))
    growth = np.ones(len(units))
    for held in solution.problem.scales:
        growth *= _report_scale(estimate, held)
    if searched:
        estimate.history = {"iteration": len(criterion.deviances), "deviance": criterion.deviances}
    logs = [(x, criterion.point[n]) for n, y in enumerate(criterion.lambdas) for x in y.penalties]
    estimate.smoothing = Smoothing(
        criterion.point,
        {x.name: float(np.exp(log) / growth[x.positions[0]] ** 2) for x, log in logs},
        {
            x.name: FittedProcess(x.process, phi, float(sigma * abs(growth[x.positions[0]])))
            for x, (phi, sigma) in processes.items()
            if x.process
        },
    )
    return estimate


def _score(problem: Problem, params: Floats) -> Floats:
    """The penalised score, which is not zero at an estimate by marginal likelihood."""
    score = problem.design.gradient(params, problem.at(params).score)
    for penalty in problem.design.penalties:
        score[penalty.positions] -= penalty.times(params[penalty.positions])
    return score


def _report_scale(estimate: Estimate, held: ProductScale) -> Floats:
    """Rescale a product so that its first loading sums to 1. Returns the multipliers."""
    params, applied, left, right = (
        estimate.params,
        estimate.applied,
        held.left[:, 0],
        held.right[:, 0],
    )
    basis, growth = held.term.loadings[0].part(left)[1], np.ones(len(params))
    values = basis @ params[left]
    if held.left.shape[1] > 1:
        applied.texts.append("the loadings have fixed moments, weighted by deaths")
    if held.term.absorbed or abs(values.sum()) < 1e-3 * np.abs(values).sum():
        applied.texts.append(f"{{{left[0]}}} has a fixed size, weighted by deaths")
        return growth
    growth[left], growth[right] = 1 / values.sum(), values.sum()
    estimate.params = params = params * growth  # The sandwich keeps the fit's own parameters.
    along, row = np.zeros((2, len(params)))
    along[left], along[right], row[left] = params[left], -params[right], basis.sum(axis=0)

    def change(by_parameter: Floats) -> Floats:
        scaled = by_parameter * growth[:, None]
        return scaled - np.outer(along, row @ scaled)

    # The sum takes the place of the constraint that held the scale.
    rows = applied.rows / growth
    pulls = rows @ along
    rows = rows + np.outer(pulls, row - pulls @ rows / (pulls @ pulls))
    rows[np.abs(rows) < 1e-12 * np.abs(rows).max(axis=1, keepdims=True)] = 0
    estimate.applied = replace(applied, rows=rows, null=change(applied.null))
    applied.texts.insert(0, f"sum({{{left[0]}}}) = 1")
    assert estimate.sandwich is not None
    estimate.sandwich = estimate.sandwich.mapped(change)
    return growth
