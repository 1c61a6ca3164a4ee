"""The delta method, from a fit's covariance to the standard error of anything read off the fit.

A quantity with gradient g in the parameters has the variance g V g', where V is their covariance.
The other `sources` of error add theirs. Every Wald interval of a fit comes from this module.
"""

import numpy as np
from scipy import sparse

from glmmort._data.table import ColumnTable, combine, first_rows
from glmmort._engine.design import Design
from glmmort._engine.factors import LevelEffects
from glmmort._engine.leverage import level_variances
from glmmort._engine.links import Link
from glmmort._fit.fitted_model import FittedModel
from glmmort._fit.linear_predictor import predict_rows, predictor_variances, row_predictor
from glmmort._formula.predictor import Effect
from glmmort._formula.reference import reference_column
from glmmort._uncertainty import sources
from glmmort._uncertainty.linearised import Linearised
from glmmort._uncertainty.new_levels import LevelNumbers, new_levels
from glmmort._uncertainty.wald import IDENTITY, Wald
from glmmort._utils.arrays import Floats, Ints, row_blocks

# A row's slopes by a reference's parameters are dense, so few rows are taken at a time.
_ROWS_AT_ONCE = 10_000


def predicted_rates(
    fit: FittedModel, rows: ColumnTable, numbers: LevelNumbers | None = None
) -> Linearised:
    """The rates of any rows, with any offset and reference. It warns of rows that have none.

    Calls whose rates are to be combined share their ``numbers``, so that a random level which the
    fit has not seen is one source of error in all of them.
    """
    design, predictor = predict_rows(fit, rows)
    predictor = predictor + fit.setup.offset(rows)
    gradient = sources.predictor_gradient(fit, design, rows)
    new = new_levels(fit, design, rows)
    if new.names:
        new_columns = new.numbered({} if numbers is None else numbers)
        gradient = sparse.hstack([gradient, new_columns], format="csr")
    return Linearised.of(predictor, gradient).from_scale(fit.family.link)


def linearised_predictor(fit: FittedModel, design: Design, predictor: Floats) -> Linearised:
    """The ``predictor`` of the rows of a design, with its gradient in the fit's own parameters."""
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
    errors = fit.standard_errors(sources.variances(fit, scaled.gradient))
    return wald_estimates(fit, scaled.values, errors, scale)


def joint_covariance(fit: FittedModel, quantity: Linearised) -> Floats:
    """The covariance matrix of a quantity's values, with NaN for those that are not finite."""
    finite = np.isfinite(quantity.values)
    return np.where(np.outer(finite, finite), sources.covariance(fit, quantity.gradient), np.nan)


def delta_method_by_row(fit: FittedModel, rows: ColumnTable) -> Wald:
    """The rate of each row. No whole gradient is formed, so there can be millions."""
    design, predictor = row_predictor(fit, rows)
    further = new_levels(fit, design, rows).variances + reference_variances(fit, rows)
    return wald_estimates(fit, predictor, prediction_errors(fit, design, further), fit.family.link)


def prediction_errors(fit: FittedModel, design: Design, further: Floats | float = 0.0) -> Floats:
    """The standard error of each row's predictor, with any ``further`` variance added."""
    return fit.standard_errors(predictor_variances(fit, design, fit.covariance) + further)


def reference_variances(fit: FittedModel, rows: ColumnTable) -> Floats:
    """What the error of a fitted reference adds to the variance of each row's predictor."""
    if not sources.uncertain_shares(fit) or not len(rows):
        return np.zeros(len(rows))
    columns = [rows.columns[name] for name in fit.setup.inputs]
    cells = combine(columns + [reference_column(rows, x) for x in fit.setup.inputs], len(rows))
    distinct, by_block = first_rows(cells), []
    for block in row_blocks(len(distinct), _ROWS_AT_ONCE):
        some = rows.take(distinct[block])
        design = fit.setup.apply(fit.setup.evaluator(some)).design
        by_block.append(sources.variances(fit, sources.reference_gradient(fit, design, some)))
    return np.concatenate(by_block)[cells]


def delta_method_by_level(fit: FittedModel, levels: LevelEffects, values: Floats) -> Wald:
    """The ``values`` of one effect at its levels. A surface's come from its margins alone."""
    errors = fit.standard_errors(level_variances(levels, fit.covariance))
    return wald_estimates(fit, values, errors)


def wald_estimates(
    fit: FittedModel, centre: Floats, errors: Floats, scale: Link = IDENTITY
) -> Wald:
    """Estimates with the fit's normal or t distribution. One that is not finite has no error."""
    return Wald(centre, np.where(np.isfinite(centre), errors, np.nan), fit.df_wald, scale)
