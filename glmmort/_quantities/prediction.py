"""Predictions for fitted or new rows, with intervals."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glmmort._data.columns import as_frame, as_names, find_column, numeric_column
from glmmort._data.table import ColumnTable
from glmmort._engine.design import Design
from glmmort._fit.fitted_model import FittedModel, HasFit, fit_of
from glmmort._fit.linear_predictor import predict_rows
from glmmort._fit.partial_fit import PartialFit, without_terms
from glmmort._formula.inputs import exog_columns
from glmmort._formula.spec import ModelSpec
from glmmort._uncertainty.delta import prediction_errors, reference_variances, wald_estimates
from glmmort._uncertainty.draws import ParameterDraws
from glmmort._uncertainty.new_levels import new_levels
from glmmort._uncertainty.wald import IDENTITY, Wald
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import choose, warn


class Prediction:
    """Predictions with standard errors and confidence intervals.

    Intervals are for the expected value, and are formed on the linear scale.

    Attributes
    ----------
    predicted_mean, se_mean : pandas.Series
        The prediction and its standard error. ``predicted`` and ``se`` are the same.
    """

    def __init__(
        self, results: HasFit, which: str, eta: pd.Series, errors: Floats, exposure: Floats | float
    ) -> None:
        fit = fit_of(results)
        scale = IDENTITY if which == "linear" else fit.family.link
        self._wald = wald_estimates(fit, eta.to_numpy(), errors, scale)
        self._exposure = 1.0 if which == "linear" else exposure
        self.predicted = pd.Series(self._exposure * self._wald.estimate, eta.index)
        self.se = pd.Series(self._exposure * self._wald.se, eta.index)
        self.predicted_mean, self.se_mean = self.predicted, self.se

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The lower bound in column 0 and the upper in column 1; ``alpha`` 0.05 gives 95%."""
        with np.errstate(over="ignore"):
            lower, upper = self._exposure * self._wald.limits(alpha)
        return pd.DataFrame({0: lower, 1: upper}, self.predicted.index)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``, as for a GLM."""
        columns = np.column_stack([self.predicted, self.se, self.conf_int(alpha)])
        names = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
        return pd.DataFrame(columns, index=self.predicted.index, columns=names)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_wald" not in state:  # Earlier releases pickled its parts.
            is_linear = state.pop("_which") == "linear"
            link, distribution = state.pop("_link"), state.pop("_distribution")
            (df,) = getattr(distribution, "args", [np.inf])
            centre, errors = state.pop("_eta").to_numpy(), state.pop("_errors")
            state["_wald"] = Wald(centre, errors, df, IDENTITY if is_linear else link)
        vars(self).update(state)


def new_rows(data: Any, exog: Any) -> Any:
    """The rows to predict, which statsmodels calls ``exog``."""
    if data is not None and exog is not None:
        raise TypeError("data and exog are two names for the rows to predict. Give one of them.")
    return exog if data is None else data


class PredictedRows(NamedTuple):
    """Some rows' design, their predictor with every offset, and what multiplies their rates.

    ``fit`` is the one that they come from, which lacks any terms that were excluded.
    """

    design: Design
    predictor: pd.Series
    exposure: Floats | float
    fit: FittedModel
    table: ColumnTable


def predict(
    fit: FittedModel, data: Any, which: str, exposure: Any, offset: Any, exclude: Any = None
) -> PredictedRows:
    """A user's rows, or the fitted ones. ``exposure`` and ``offset`` replace the model's own."""
    choose("which", which, ("mean", "rate", "linear", "ratio"))
    if which == "ratio" and fit.setup.reference is None:
        raise ValueError("which='ratio' is the ratio to a reference, and the model has none.")
    # Under the log link the ratio is the rate without the reference, and needs none of its columns.
    is_own_rate = which == "ratio" and fit.family.link.name == "log"
    if is_own_rate or exclude is not None:
        fit = without_terms(fit, as_names(exclude), as_ratio=is_own_rate)
    setup, roles = fit.setup, fit.setup.spec.roles
    if data is None:
        table, design = setup.frame.rows(), setup.design
        frame, predictor = table.frame(), fit.estimate.value(design) + setup.formula_offset()
    else:
        frame = _as_frame(setup.spec, data)
        remedy = "The model reads it, so predict needs it."
        table = ColumnTable.from_frame(frame, setup.inputs, remedy)
        formula_offset = setup.formula_offset(table)  # The next step warns of its code too.
        design, predictor = predict_rows(fit, table)
        predictor = predictor + formula_offset

    multiplier: Floats | float = 1.0
    if setup.reference is not None:
        reference = setup.reference.offset(table)
        lacking = np.isnan(reference) & ~np.isnan(predictor)
        if lacking.any():
            warn(
                f"The reference has no positive rate for {table.name(lacking)}, which get NaN.",
                "no-reference-rate",
            )
        predictor = predictor + reference
        if which == "ratio":
            multiplier = 1 / fit.family.link.inverse(reference)
    if offset is None:
        offset = roles.get("offset")
    if offset is not None:
        remedy = "The model has an offset: add that column, or pass offset= to predict."
        column = find_column(frame, offset, "offset", remedy)
        predictor = predictor + numeric_column(column, signed=True)

    if exposure is None:
        exposure = roles.get("exposure")
    if which == "mean" and exposure is not None:
        remedy = 'Expected deaths need it, or exposure=. For rates, pass which="rate".'
        multiplier = numeric_column(find_column(frame, exposure, "exposure", remedy))
    return PredictedRows(design, pd.Series(predictor, index=frame.index), multiplier, fit, table)


def predictor_errors(rows: PredictedRows, which: str) -> Floats:
    """The standard error of each row's predictor. A ratio takes the reference as it is."""
    further = new_levels(rows.fit, rows.design, rows.table).variances
    if which != "ratio":
        further = further + reference_variances(rows.fit, rows.table)
    return prediction_errors(rows.fit, rows.design, further)


def drawn_predictions(draws: ParameterDraws, rows: PredictedRows, which: str) -> Floats:
    """The predictions of some rows, with draws down."""
    fit, estimate = rows.fit, rows.predictor.to_numpy()
    if isinstance(fit, PartialFit):
        draws = draws.of_part(fit)
    has_no_deaths = np.isneginf(estimate)
    offset = estimate - np.where(has_no_deaths, 0, fit.estimate.value(rows.design))
    predictors = draws.predictors(rows.design, rows.table) + offset
    if which != "ratio":
        predictors += draws.reference_errors(rows.design, rows.table)
    return predicted_values(fit, predictors, rows.exposure, which)


def predicted_values(fit: FittedModel, predictor: Any, exposure: Floats | float, which: str) -> Any:
    """The predictions alone, which cost far less than their standard errors."""
    if which == "linear":
        return predictor
    with np.errstate(over="ignore"):
        return exposure * fit.family.link.inverse(predictor)


def _as_frame(spec: ModelSpec, data: Any) -> pd.DataFrame:
    """A model on arrays also takes a matrix like its ``exog``."""
    if spec.formula is None and isinstance(data, np.ndarray | list) and np.ndim(data):
        names = [name for term in spec.terms for name in term]
        columns = list(exog_columns(data).values())
        if len(columns) != len(names):
            raise ValueError(f"data has {len(columns)} columns, but exog had {len(names)}.")
        data = dict(zip(names, columns, strict=True))
    return as_frame(data)
