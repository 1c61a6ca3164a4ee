"""The one way from an estimate to rates. Predictions, tables and forecasts all come through it."""

import numpy as np

from glmmort._data.table import ColumnTable
from glmmort._engine.covariance import Covariance
from glmmort._engine.design import Design
from glmmort._engine.leverage import row_variances
from glmmort._fit.estimate import Estimate
from glmmort._fit.fitted_model import FittedModel
from glmmort._formula.predictor import Predictor, RowDesign
from glmmort._formula.setup import ModelSetup
from glmmort._utils.arrays import Floats, Mask
from glmmort._utils.messages import issue, listing, warn

# A value that moves by more than this along a unit vector of the null space is not determined. That
# space comes from a fit that has converged only to a tolerance, so a zero is never exact.
NULL_MOVEMENT = 1e-5
# A predictor beyond this size is a rate within one in three million of 0 or 1.
_AT_LIMIT = 15


def linear_predictor(rows: RowDesign, estimate: Estimate) -> tuple[Floats, Mask]:
    """The predictor of any rows without their offset, and the rows that the fit does not determine.

    Those rows get NaN, as do rows with a missing value.
    """
    design, applied = rows.design, estimate.applied
    eta = estimate.value(design)
    arbitrary = design.depends_on(estimate.params, applied.uninformed)
    if applied.null.size and not estimate.diverged:  # Divergence leaves no true null space.
        movements = np.abs(design.jacobian(estimate.params) @ applied.null)
        moved = movements.max(axis=1) > NULL_MOVEMENT
        if applied.unbounded:
            # A row that the fit drives to a rate of 0 or 1 stays there along the null space.
            moved &= np.abs(eta) < _AT_LIMIT
        arbitrary |= moved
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
    try:
        rows = (terms or fit.setup).apply(fit.setup.evaluator(table))
    finally:
        warn_of_row_dependence(fit.setup)  # It also explains a level that qcut() has made anew.
    issue(rows.cautions)
    eta, undetermined = linear_predictor(rows, fit.estimate)
    if undetermined.any():
        warn(
            f"The fit does not determine the rate in {table.name(undetermined)}, which get NaN: "
            "their cohort, or their combination of levels, was not in it.",
            "undetermined-rate",
        )
    return rows.design, eta


def predictor_variances(fit: FittedModel, design: Design, covariance: Covariance) -> Floats:
    """The variance of each row's predictor under some covariance of the parameters."""
    if fit.setup.baseline is None:
        return row_variances(design, fit.estimate.params, covariance)
    return covariance.contrast_variances(design.jacobian(fit.estimate.params))


def warn_of_row_dependence(setup: ModelSetup) -> None:
    unstable = [code for code in setup.environment.unstable if code != setup.spec.response]
    if unstable:
        warn(
            f"The value of {listing(unstable)} in one row depends on the other rows, so it may "
            "mean something else on new data. Put it in the data as a column.",
            "row-dependent-term",
        )
