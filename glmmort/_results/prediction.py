"""Predictions for fitted or new rows, with intervals."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from glmmort._cells.checks import numbers
from glmmort._cells.table import Table, as_frame, given_column, named_column
from glmmort._formula.predictor import Applied
from glmmort._formula.reader import Reader
from glmmort._formula.request import exog_columns
from glmmort._results.hypotheses import Hypotheses
from glmmort._support.arrays import Floats, Mask
from glmmort._support.messages import IdentificationWarning, choose, listing, warn


class Prediction:
    """Predictions with standard errors and confidence intervals.

    Intervals are for the expected value, and are formed on the linear scale.

    Attributes
    ----------
    predicted_mean, se_mean : pandas.Series
        The prediction and its standard error. ``predicted`` and ``se`` are the same.
    """

    def __init__(
        self, results: Any, which: str, eta: pd.Series, errors: Floats, exposure: Floats | float
    ) -> None:
        self._family, self._critical = results._family, results._critical
        self._which, self._eta, self._errors, self._exposure = which, eta, errors, exposure
        self.predicted_mean = self.predicted = self._on_scale(eta)
        slope = 1.0 if which == "linear" else exposure * self._family.slope(self._family.rate(eta))
        self.se_mean = self.se = pd.Series(errors * slope, index=eta.index)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The lower bound in column 0 and the upper in column 1; ``alpha`` 0.05 gives 95%."""
        reach = self._critical(alpha) * self._errors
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
            return eta if self._which == "linear" else self._exposure * self._family.rate(eta)


class Predictions(Hypotheses):
    """The part of the results that predicts."""

    def predict(
        self, data: Any = None, which: str = "mean", *, exposure: Any = None, offset: Any = None
    ) -> pd.Series:
        """Expected deaths, rates or log rates.

        Parameters
        ----------
        data : DataFrame or mapping, optional
            Rows to predict, with the columns the model reads. By default the fitted rows.
        which : {"mean", "rate", "linear"}
            Expected deaths, rates, or the predictor without the exposure: log rates, or logits
            of probabilities for the binomial family.
        exposure, offset : str or array_like, optional
            In place of the columns the model was fitted with.

        Returns
        -------
        pandas.Series
            On the index of the rows. A row with a missing value gets NaN.

        Raises
        ------
        ValueError
            For an age, year or category that was not in the fit. For later years see `forecast`.
        """
        _, eta, scale = self._predict(data, which, exposure, offset)
        return Prediction(self, which, eta, np.zeros(len(eta)), scale).predicted

    def get_prediction(
        self, data: Any = None, which: str = "mean", *, exposure: Any = None, offset: Any = None
    ) -> Prediction:
        """Predictions with standard errors and confidence intervals.

        Parameters
        ----------
        data, which, exposure, offset
            As for `predict`.

        Returns
        -------
        Prediction
        """
        applied, eta, scale = self._predict(data, which, exposure, offset)
        jacobian = applied.design.jacobian(self._fit.estimate.params)
        errors = np.sqrt(np.maximum(_quadratic_forms(jacobian, self._fit.covariance), 0))
        return Prediction(self, which, eta, np.where(np.isfinite(eta), errors, np.nan), scale)

    def fitted_frame(self) -> pd.DataFrame:
        """The fitted rows with the model's columns, and the fit in place of the observations.

        Returns
        -------
        pandas.DataFrame
            ``deaths`` holds expected deaths and ``rate`` the fitted rate.
        """
        frame, exposure = self.model._rows().rows().frame(), self._cells.exposure
        if self.model.endog_names in frame:
            frame[self.model.endog_names] = self._mu
        return frame.assign(deaths=self._mu, exposure=exposure, rate=self._mu / exposure)

    def _predict(
        self, data: Any, which: str, exposure: Any, offset: Any
    ) -> tuple[Applied, pd.Series, Floats | float]:
        choose("which", which, ("mean", "rate", "linear"))
        model, roles = self.model, self.model._recipe.roles
        if data is None:
            table = model._rows().rows()
            none = np.zeros(len(table), dtype=bool)
            frame, applied = table.frame(), Applied(model._design, none, none)
        else:
            frame = self._as_frame(data)
            remedy = "The model reads it, so predict needs it."
            table = Table({x: named_column(frame, x, remedy) for x in model._inputs}, frame.index)
            applied = model._apply(Reader(table, model._environment))
            if unstable := model._environment.unstable:
                warn(
                    f"The value of {listing(unstable)} in one row depends on the other rows, so it "
                    "may mean something else on new data. Use center(), standardize() or constants."
                )
        eta = self._linear(applied, table, new=data is not None)
        offset = roles.get("offset") if offset is None else offset
        if offset is not None:
            remedy = "The model has an offset: add that column, or pass offset= to predict."
            eta = eta + _read(offset, frame, table, "offset", remedy)
        exposure = roles.get("exposure") if exposure is None else exposure
        scale: Floats | float = 1.0
        if which == "mean" and exposure is not None:
            remedy = 'Expected deaths need it, or exposure=. For rates, pass which="rate".'
            scale = _read(exposure, frame, table, "exposure", remedy)
        return applied, pd.Series(eta, index=table.index), scale

    def _as_frame(self, data: Any) -> pd.DataFrame:
        """A model on arrays also takes a matrix like its ``exog``."""
        recipe = self.model._recipe
        if recipe.formula is None and isinstance(data, np.ndarray | list) and np.ndim(data):
            names = [name for term in recipe.terms for name in term]
            columns = list(exog_columns(data).values())
            if len(columns) != len(names):
                raise ValueError(f"data has {len(columns)} columns, but exog had {len(names)}.")
            data = dict(zip(names, columns, strict=True))
        return as_frame(data)

    def _linear(self, applied: Applied, table: Table, new: bool) -> Floats:
        estimate = self._fit.estimate
        eta = applied.design.value(estimate.params)
        zero = estimate.boundary.rows(applied.design)
        unknown = applied.unseen | (self._undetermined(applied, eta) & ~zero if new else False)
        if (unknown := unknown & ~applied.missing).any():
            warn(
                "The fit does not determine the rate in "
                f"{table.name(unknown)}, which get NaN: their "
                "cohort, or their combination of levels, was not in it.",
                IdentificationWarning,
            )
        return np.where(unknown | applied.missing, np.nan, np.where(zero, -np.inf, eta))

    def _undetermined(self, applied: Applied, eta: Floats) -> Mask:
        """Rows whose prediction would change with an arbitrary choice of the fit."""
        choice = self._fit.estimate.choice
        if not (choice.void or choice.null.size):
            return np.zeros(len(eta), dtype=bool)
        jacobian = applied.design.jacobian(self._fit.estimate.params)
        moved = np.abs(jacobian @ choice.null).max(axis=1, initial=0) > 1e-5
        if choice.unbounded:
            moved &= np.abs(eta) < 15  # Rows driven to a bound stay there.
        return moved | (abs(jacobian[:, choice.void]).sum(axis=1) > 0)


def _read(source: Any, frame: pd.DataFrame, table: Table, role: str, remedy: str) -> Floats:
    if isinstance(source, str):
        return numbers(named_column(frame, source, remedy), source, table, role == "offset")
    return numbers(given_column(source, frame.index, role), role, table, role == "offset")


def _quadratic_forms(rows: sparse.csr_array, matrix: Floats) -> Floats:
    """The diagonal of ``rows @ matrix @ rows.T``, in bounded memory."""
    size = max(2_000_000 // len(matrix), 1)
    parts = (rows[start : start + size] for start in range(0, rows.shape[0], size))
    return np.concatenate(
        [np.zeros(0)] + [np.ravel(x.multiply(x @ matrix).sum(axis=1)) for x in parts]
    )
