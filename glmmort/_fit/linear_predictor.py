"""The one way from an estimate to rates. Predictions, tables and forecasts all come through it."""

import numpy as np

from glmmort._data.table import ColumnTable
from glmmort._engine.covariance import Covariance
from glmmort._engine.design import Design
from glmmort._engine.leverage import row_variances
from glmmort._fit.estimate import Estimate
from glmmort._fit.fitted_model import FittedModel
from glmmort._formula.penalised_effects import RandomEffect
from glmmort._formula.predictor import Predictor, RowDesign
from glmmort._formula.setup import ModelSetup
from glmmort._utils.arrays import Floats, Mask
from glmmort._utils.messages import issue, listing, warn


def linear_predictor(rows: RowDesign, estimate: Estimate) -> tuple[Floats, Mask]:
    """The predictor of any rows without their offset, and the rows that the fit does not determine.

    Those rows get NaN, as do rows with a missing value.
    """
    design, applied = rows.design, estimate.applied
    eta = estimate.value(design)
    arbitrary = design.depends_on(estimate.params, applied.uninformed)
    if applied.null.size and not estimate.diverged:  # Divergence leaves no true null space.
        moved = np.abs(design.jacobian(estimate.params) @ applied.null).max(axis=1) > 1e-5
        # A row that the fit drives to a rate of 0 or 1 stays there along the null space.
        arbitrary |= moved & (np.abs(eta) < 15) if applied.unbounded else moved
    undetermined = (rows.unseen | (arbitrary & ~np.isneginf(eta))) & ~rows.missing
    return np.where(undetermined | rows.missing, np.nan, eta), undetermined


def row_predictor(fit: FittedModel, table: ColumnTable) -> tuple[Design, Floats]:
    """The design of some rows, and their predictor with its offset: NaN if it is undetermined."""
    rows = fit.setup.apply(fit.setup.evaluator(table))
    return rows.design, linear_predictor(rows, fit.estimate)[0] + fit.setup.offset(table)


def predict_rows(
    fit: FittedModel, table: ColumnTable, terms: Predictor | None = None
) -> tuple[Design, Floats]:
    """The design and `linear_predictor` of new rows, with warnings; of ``terms`` alone if given."""
    rows = (terms or fit.setup).apply(fit.setup.evaluator(table))
    warn_of_row_dependence(fit.setup)
    issue(rows.cautions)
    eta, undetermined = linear_predictor(rows, fit.estimate)
    if undetermined.any():
        warn(
            f"The fit does not determine the rate in {table.name(undetermined)}, which get NaN: "
            "their cohort, or their combination of levels, was not in it.",
            "undetermined-rate",
        )
    return rows.design, eta


def prediction_errors(fit: FittedModel, design: Design) -> Floats:
    """The standard error of each row's predictor."""
    variances = predictor_variances(fit, design, fit.covariance)
    return fit.standard_errors(variances + _new_level_variances(fit, design))


def predictor_variances(fit: FittedModel, design: Design, covariance: Covariance) -> Floats:
    """The variance of each row's predictor under some covariance of the parameters."""
    if fit.setup.baseline is None:
        return row_variances(design, fit.estimate.params, covariance)
    return covariance.contrast_variances(design.jacobian(fit.estimate.params))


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
            total += variance * block.weigh(
                block.weigh(block.levels.index.codes == len(effect.cells))
            )
    return total


def warn_of_row_dependence(setup: ModelSetup) -> None:
    if unstable := setup.environment.unstable:
        warn(
            f"The value of {listing(unstable)} in one row depends on the other rows, so it may "
            "mean something else on new data. Use center(), standardize() or constants.",
            "row-dependent-term",
        )
