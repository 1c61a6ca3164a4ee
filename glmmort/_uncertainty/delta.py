"""The delta method, from a fit's covariance to the standard error of anything read off the fit.

A quantity with gradient g in the parameters has the variance g V g', where V is their covariance.
Every Wald interval of a fit comes from this module.
"""

import numpy as np
from scipy import sparse

from glmmort._data.table import ColumnTable
from glmmort._engine.design import Design
from glmmort._engine.factors import LevelEffects
from glmmort._engine.leverage import level_variances
from glmmort._engine.links import Link
from glmmort._fit.fitted_model import FittedModel
from glmmort._fit.linear_predictor import predict_rows, predictor_variances
from glmmort._formula.penalised_effects import RandomEffect
from glmmort._formula.predictor import Effect
from glmmort._uncertainty.linearised import Linearised
from glmmort._uncertainty.wald import IDENTITY, Wald
from glmmort._utils.arrays import Floats, Ints


def predicted_rates(fit: FittedModel, rows: ColumnTable) -> Linearised:
    """The rates of any rows, with any offset and reference. It warns of rows that have none."""
    design, predictor = predict_rows(fit, rows)
    predictor = predictor + fit.setup.offset(rows)
    return linearised_predictor(fit, design, predictor).from_scale(fit.family.link)


def linearised_predictor(fit: FittedModel, design: Design, predictor: Floats) -> Linearised:
    """The ``predictor`` of the rows of a design, with its gradient."""
    return Linearised.of(predictor, design.jacobian(fit.estimate.params))


def parameters(fit: FittedModel, positions: Ints | list[int]) -> Linearised:
    """Some of the parameters themselves."""
    identity = sparse.eye_array(len(fit.reported), format="csr")
    return combinations(fit, identity[positions])


def combinations(fit: FittedModel, matrix: Floats | sparse.csr_array) -> Linearised:
    """Linear combinations of the parameters, which have a column each."""
    return Linearised.of(matrix @ fit.estimate.params, matrix)


def level_coding(fit: FittedModel, effect: Effect) -> sparse.csr_array:
    """The matrix that takes the parameters to the effect's value at each of its levels."""
    return Design([], 0, len(fit.reported)).coding(effect.levels())


def delta_method(fit: FittedModel, quantity: Linearised, scale: Link = IDENTITY) -> Wald:
    """A quantity with its standard errors, for intervals that are symmetric on some scale."""
    scaled = quantity.to_scale(scale)
    errors = fit.standard_errors(fit.covariance.contrast_variances(scaled.gradient))
    return wald_estimates(fit, scaled.values, errors, scale)


def joint_covariance(fit: FittedModel, quantity: Linearised) -> Floats:
    """The covariance matrix of a quantity's values, with NaN for those that are not finite."""
    finite = np.isfinite(quantity.values)
    return np.where(np.outer(finite, finite), fit.covariance.contrast(quantity.gradient), np.nan)


def delta_method_by_row(fit: FittedModel, design: Design, predictor: Floats) -> Wald:
    """The rate of each row of a design. No gradient is formed, so there can be millions."""
    return wald_estimates(fit, predictor, prediction_errors(fit, design), fit.family.link)


def prediction_errors(fit: FittedModel, design: Design) -> Floats:
    """The standard error of each row's predictor."""
    variances = predictor_variances(fit, design, fit.covariance)
    return fit.standard_errors(variances + _new_level_variances(fit, design))


def delta_method_by_level(fit: FittedModel, levels: LevelEffects, values: Floats) -> Wald:
    """The ``values`` of one effect at its levels. A surface's come from its margins alone."""
    errors = fit.standard_errors(level_variances(levels, fit.covariance))
    return wald_estimates(fit, values, errors)


def wald_estimates(
    fit: FittedModel, centre: Floats, errors: Floats, scale: Link = IDENTITY
) -> Wald:
    """Estimates with the fit's normal or t distribution. One that is not finite has no error."""
    return Wald(centre, np.where(np.isfinite(centre), errors, np.nan), fit.df_wald, scale)


def _new_level_variances(fit: FittedModel, design: Design) -> Floats:
    """The variance of each random effect at the levels that the fit has not seen."""
    total, processes = np.zeros(design.nobs), fit.estimate.processes
    if not processes:
        return total
    effects = [(term, x) for term in fit.setup.predictor.terms for x in term.effects]
    for (term, effect), block in zip(effects, design.blocks(fit.estimate.params), strict=True):
        if isinstance(effect, RandomEffect):
            own = [x for x in term.penalties if x.positions[0] in effect.positions]
            # Where each group has its own variance, a new level is given the largest.
            variance = max(processes[x.name].sigma for x in own) ** 2
            is_new = block.levels.index.codes == len(effect.cells)
            total += variance * block.weigh(block.weigh(is_new))  # Any multiplier is squared.
    return total
