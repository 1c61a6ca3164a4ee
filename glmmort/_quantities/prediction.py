"""Predictions for fitted or new rows, with intervals."""

from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.columns import as_frame, find_column, numeric_column
from glmmort._data.table import ColumnTable
from glmmort._engine.design import Design
from glmmort._fit.fitted_model import FittedModel, HasFit, fit_of
from glmmort._fit.linear_predictor import predict_rows
from glmmort._formula.inputs import exog_columns
from glmmort._formula.spec import ModelSpec
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import choose, tails, warn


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
        self._link, self._distribution = fit.family.link, fit.distribution
        self._which, self._eta, self._errors, self._exposure = which, eta, errors, exposure
        self.predicted_mean = self.predicted = self._on_scale(eta)
        slope = 1.0 if which == "linear" else exposure * self._link.slope(self._link.inverse(eta))
        self.se_mean = self.se = pd.Series(errors * slope, index=eta.index)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The lower bound in column 0 and the upper in column 1; ``alpha`` 0.05 gives 95%."""
        reach = self._distribution.isf(tails(alpha)[0]) * self._errors
        return pd.DataFrame(
            {0: self._on_scale(self._eta - reach), 1: self._on_scale(self._eta + reach)}
        )

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``, as for a GLM."""
        columns = np.column_stack([self.predicted, self.se, self.conf_int(alpha)])
        names = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
        return pd.DataFrame(columns, index=self._eta.index, columns=names)

    def _on_scale(self, eta: pd.Series) -> pd.Series:
        with np.errstate(over="ignore"):
            return eta if self._which == "linear" else self._exposure * self._link.inverse(eta)


def new_rows(data: Any, exog: Any) -> Any:
    """The rows to predict, which statsmodels calls ``exog``."""
    if data is not None and exog is not None:
        raise TypeError("data and exog are two names for the rows to predict. Give one of them.")
    return exog if data is None else data


def predict(
    fit: FittedModel, data: Any, which: str, exposure: Any, offset: Any
) -> tuple[Design, pd.Series, Floats | float]:
    """The design and the predictor of a user's rows, and what turns their rates into ``which``."""
    choose("which", which, ("mean", "rate", "linear"))
    setup, roles = fit.setup, fit.setup.spec.roles
    if data is None:
        table, design = setup.frame.rows(), setup.design
        frame, eta = table.frame(), fit.estimate.value(design)
    else:
        frame = _as_frame(setup.spec, data)
        remedy = "The model reads it, so predict needs it."
        table = ColumnTable.from_frame(frame, setup.inputs, remedy)
        design, eta = predict_rows(fit, table)
    eta = eta + setup.formula_offset(table)
    if setup.reference is not None:
        known = setup.reference.offset(table)
        if (lacking := np.isnan(known) & ~np.isnan(eta)).any():
            warn(
                f"The reference has no positive rate for {table.name(lacking)}, which get NaN.",
                "no-reference-rate",
            )
        eta = eta + known
    if (offset := roles.get("offset") if offset is None else offset) is not None:
        remedy = "The model has an offset: add that column, or pass offset= to predict."
        eta = eta + numeric_column(find_column(frame, offset, "offset", remedy), signed=True)
    scale: Floats | float = 1.0
    exposure = roles.get("exposure") if exposure is None else exposure
    if which == "mean" and exposure is not None:
        remedy = 'Expected deaths need it, or exposure=. For rates, pass which="rate".'
        scale = numeric_column(find_column(frame, exposure, "exposure", remedy))
    return design, pd.Series(eta, index=frame.index), scale


def _as_frame(spec: ModelSpec, data: Any) -> pd.DataFrame:
    """A model on arrays also takes a matrix like its ``exog``."""
    if spec.formula is None and isinstance(data, np.ndarray | list) and np.ndim(data):
        names = [name for term in spec.terms for name in term]
        columns = list(exog_columns(data).values())
        if len(columns) != len(names):
            raise ValueError(f"data has {len(columns)} columns, but exog had {len(names)}.")
        data = dict(zip(names, columns, strict=True))
    return as_frame(data)
