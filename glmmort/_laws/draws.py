"""Draws of a law's parameters.

A law's log rates are close to normal, but its parameters are not: they lie along a curved ridge.
Normal draws of them leave that ridge, on any scale, and can give rates that are several standard
errors out. So the log rates are drawn, and the parameters are those that come nearest to each draw,
as in the randomize-then-optimize method of Bardsley and others (2014).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np

from glmmort._fit.fitted_model import FittedModel
from glmmort._fit.grid_rows import GridRows, fitted_rows
from glmmort._fit.linear_predictor import row_predictor
from glmmort._laws.design import LawDesign
from glmmort._uncertainty.delta import prediction_errors
from glmmort._uncertainty.draws import ParameterDraws, draws_at
from glmmort._uncertainty.sources import t_factors
from glmmort._utils.arrays import Floats

# This many rows, spread over the ages and groups, are enough to pin a law down.
_MOST_ROWS = 300
# The search ends when no log rate is further from its draw than this share of its standard error,
# or when a step has gained less than this share of the squared distance.
_NEAR_ENOUGH, _LEAST_GAIN = 0.02, 0.02
_MOST_STEPS = 20
# Levenberg's damping starts small, and is multiplied or divided by ten after each step.
_FIRST_DAMPING = 1e-3


def law_draws(fit: FittedModel, n: int, rng: np.random.Generator) -> ParameterDraws:
    """Draws whose log rates have the spread of the fit's own predictions."""
    design, errors = _design_with_errors(fit)
    params = fit.estimate.params
    changes = fit.covariance.draw(n, rng) * t_factors(fit, n, rng)
    targets = design.value(params) + (design.jacobian(params) @ changes.T).T
    search = _NearestLaw(design, errors, params, np.nan_to_num(fit.errors[design.own :]))
    with np.errstate(all="ignore"):
        return draws_at(fit, np.array([search.params_for(target) for target in targets]))


def _design_with_errors(fit: FittedModel) -> tuple[LawDesign, Floats]:
    """The design of some of the fit's cells, and the standard errors of their predictors."""
    setup, grid = fit.setup, fit.setup.grid
    if grid.varying:
        rows = setup.frame.rows()
    else:
        rows = fitted_rows(setup, GridRows.crossed(np.arange(len(grid.profiles)), grid.periods))
    design, predictor = row_predictor(fit, rows)
    errors = prediction_errors(fit, design)
    usable = np.flatnonzero(np.isfinite(predictor) & (errors > 0))
    # The same rows are picked each time. An even step could fall in with a cycle of the years.
    chosen = np.random.default_rng(0).permutation(usable)[:_MOST_ROWS]
    return cast(LawDesign, row_predictor(fit, rows.take(chosen))[0]), errors[chosen]


@dataclass(eq=False)
class _NearestLaw:
    """Least squares on predictors with these ``errors``, by steps from the ``estimate``.

    A point holds the law's parameters on the scale of its search, and then the covariates'. Those
    move in their ``units``, so that one with no standard error stays as it is.
    """

    design: LawDesign
    errors: Floats
    estimate: Floats
    units: Floats

    def params_for(self, target: Floats) -> Floats:
        own = self.design.own
        point = np.append(self.design.spec.internal(self.estimate[:own]), np.zeros(len(self.units)))
        misses, damping = self._misses(point, target), _FIRST_DAMPING
        for _ in range(_MOST_STEPS):
            if np.abs(misses).max() < _NEAR_ENOUGH:
                break
            slopes = self._slopes(point)
            damped = slopes.T @ slopes + damping * np.eye(len(point))
            trial = point + np.linalg.solve(damped, slopes.T @ misses)
            trial_misses = self._misses(trial, target)
            gain = 1 - (trial_misses @ trial_misses) / (misses @ misses)
            if not gain > 0:
                damping = max(10 * damping, 1.0)
                continue
            point, misses, damping = trial, trial_misses, damping / 10
            if gain < _LEAST_GAIN:
                break
        return self._params(point)

    @cached_property
    def _covariates(self) -> Floats:
        return self.design.covariates.toarray()[:, self.design.own :] * self.units

    def _params(self, point: Floats) -> Floats:
        own = self.design.own
        covariates = self.estimate[own:] + point[own:] * self.units
        return np.append(self.design.spec.natural(point[:own]), covariates)

    def _misses(self, point: Floats, target: Floats) -> Floats:
        return (target - self.design.value(self._params(point))) / self.errors

    def _slopes(self, point: Floats) -> Floats:
        design, params = self.design, self._params(point)
        by_theta, by_ratio = design.slopes(params)
        by_law = by_theta @ design.spec.slopes(params[: design.own])
        by_covariate = by_ratio[:, None] * self._covariates
        return np.nan_to_num(np.hstack([by_law, by_covariate]) / self.errors[:, None])
