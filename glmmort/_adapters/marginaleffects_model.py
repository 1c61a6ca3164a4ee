"""A fit as a subclass of marginaleffects' ``ModelAbstract``.

marginaleffects finds a gradient by moving each parameter a little and predicting again. It is
given the predictions to first order, m + G (b - estimate), with the gradient G of our own delta
method. That has the same derivative as the model, with less rounding error, and takes one sparse
product for each parameter.
"""

from collections.abc import Collection
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import polars as pl
from marginaleffects.classes import ModelAbstract, ModelVault
from marginaleffects.utils import get_type_dictionary

from glmmort._data.table import first_rows, private_copy
from glmmort._engine.design import Design
from glmmort._fit.fitted_model import FittedModel
from glmmort._formula.penalised_effects import RandomEffect
from glmmort._formula.setup import ModelSetup
from glmmort._quantities.prediction import predict
from glmmort._uncertainty.delta import linearised_predictor
from glmmort._uncertainty.linearised import Linearised
from glmmort._uncertainty.sources import uncertain_shares
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import listing

# marginaleffects cannot parse our formulas, and silently drops the rows that lack a variable of the
# formula that it is given, or any value at all if it is given none. This one names no variable.
_FORMULA = "~ 1"
# marginaleffects refuses data that has a column with the name of one of its own.
_RESERVED = {
    *("rowid", "type", "group", "term", "contrast", "estimate", "std_error", "statistic"),
    *("p_value", "s_value", "conf_low", "conf_high"),
}
# The kinds of column that can be groups or weights. Others, such as lists, may not convert.
_PLAIN_KINDS = ("integer", "floating", "boolean", "string", "categorical", "interval")


class MarginaleffectsModel(ModelAbstract):
    """The model of `glmmort.to_marginaleffects`. Its parameters are those with standard errors."""

    def __init__(self, fit: FittedModel, which: str) -> None:
        self._fit, self._which = fit, which
        self._known = np.flatnonzero(~fit.unknown)
        # marginaleffects takes the degrees of freedom of its intervals from this name.
        self.df_resid = float(fit.df_wald)

        setup = fit.setup
        own = {setup.spec.response: pd.Series(fit.likelihood.deaths)} | setup.frame.rows().columns
        self._columns = PolarsColumns(own)
        others = PolarsColumns(_other_columns(setup, own))
        vault = ModelVault(
            coef=fit.reported[self._known],
            coefnames=setup.names[self._known].to_numpy(),
            formula=_FORMULA,
            modeldata=self._columns.frame.with_columns(others.frame),
            package="glmmort",
            variable_names=[setup.spec.response, *setup.inputs],
        )
        super().__init__(None, vault)

        by_level = _read_by_level(setup)
        for name, kind in get_type_dictionary(modeldata=self.get_modeldata()).items():
            is_category = name in by_level and kind in ("integer", "numeric")
            self.set_variable_type(name, "character" if is_category else kind)

    def get_vcov(self, vcov: Any = True) -> Floats | None:
        fit = self._fit
        if vcov is False:
            return None
        if vcov is not True:
            raise ValueError(
                f"vcov must be True, False or a matrix, not {vcov!r}. For a sandwich, give "
                "cov_type to fit()."
            )
        if uncertain_shares(fit):
            raise ValueError(
                "The reference is a fit, whose error marginaleffects would leave out. Pass "
                "vcov=False, or vcov=results.cov_params().to_numpy() to take it as known."
            )
        unbounded = fit.estimate.applied.unbounded
        if unbounded:  # Predictions vary with them, so they cannot be left out as the others are.
            raise ValueError(
                f"The data do not bound {listing(fit.setup.names[unbounded])}, so marginaleffects "
                "cannot have standard errors. Pass vcov=False, or use get_prediction()."
            )
        return fit.covariance.dense()[np.ix_(self._known, self._known)]

    def get_exog(self, newdata: pl.DataFrame) -> "PendingRows":
        return PendingRows(self, newdata)

    def get_predict(self, params: Floats, newdata: "PendingRows") -> pl.DataFrame:
        change = np.zeros(len(self._fit.reported))
        change[self._known] = params - self.get_coef()
        predictions = newdata.predictions
        estimates = predictions.values + predictions.gradient @ change
        frame = pl.DataFrame({"estimate": estimates}).with_row_index("rowid")
        # Without a group, avg_predictions ignores its weights unless it is also given by=.
        return frame.with_columns(pl.col("rowid").cast(pl.Int32), group=pl.lit(self._which))

    def get_df(self) -> NoReturn:
        """Only a joint test asks for this, and it would test the wrong parameters."""
        raise ValueError(
            "The joint tests of marginaleffects take the names of columns for those of parameters. "
            "Use wald_test() or wald_test_terms() of the results."
        )

    def linearised(self, rows: pl.DataFrame) -> Linearised:
        """The predictions for some rows, with their gradient."""
        fit = self._fit
        predicted = predict(fit, self._columns.to_pandas(rows), self._which, None, None)
        if _has_new_random_level(fit, predicted.design):
            raise ValueError(
                "Some rows are at a level of a random effect that the fit has not seen, whose "
                "variance marginaleffects would leave out. Use get_prediction() for them."
            )
        predictor = linearised_predictor(fit, predicted.design, predicted.predictor.to_numpy())
        if self._which == "linear":
            return predictor
        return predictor.from_scale(fit.family.link) * predicted.exposure

    def __repr__(self) -> str:
        return f"<{self._fit.estimator.label} for marginaleffects, which={self._which!r}>"


class PendingRows:
    """Stands for a design matrix, and is predicted once, when it is first used.

    marginaleffects pads its rows with made-up ones and then cuts those off. They can be at levels
    that have no rate, so they must not be predicted.
    """

    def __init__(self, model: MarginaleffectsModel, rows: pl.DataFrame) -> None:
        self._model, self._rows = model, rows
        self.shape = rows.shape

    def __getitem__(self, kept: slice) -> "PendingRows":
        return PendingRows(self._model, self._rows[kept])

    @cached_property
    def predictions(self) -> Linearised:
        return self._model.linearised(self._rows)


class PolarsColumns:
    """Some columns as a Polars ``frame``, in which labels of any type are enumerated text."""

    def __init__(self, columns: dict[str, pd.Series]) -> None:
        # For each column of labels, its distinct values on an index of their text.
        self._labels: dict[str, pd.Series] = {}
        self.frame = pl.DataFrame([self._to_polars(name, x) for name, x in columns.items()])

    def _to_polars(self, name: str, column: pd.Series) -> pl.Series:
        values = np.asarray(column)
        if values.dtype.kind in "iufb":
            return pl.Series(name, values)
        present = column.dropna()
        distinct = present.iloc[first_rows(pd.factorize(present, sort=True)[0])]
        texts = [str(label) for label in distinct]
        self._labels[name] = distinct.set_axis(texts)
        labels = [None if pd.isna(label) else str(label) for label in column]
        return pl.Series(name, labels, dtype=pl.Enum(texts))

    def to_pandas(self, rows: pl.DataFrame) -> pd.DataFrame:
        """These columns of some rows, with their labels as the model knows them."""
        columns = {}
        for name in self.frame.columns:
            if name not in rows.columns:
                continue
            values = rows[name].to_numpy()
            if name in self._labels:
                values = self._labels[name].reindex(values).array
            columns[name] = values
        return pd.DataFrame(columns, index=pd.RangeIndex(rows.height))


def _has_new_random_level(fit: FittedModel, design: Design) -> bool:
    """Whether any row has the code that a random effect keeps for the levels it lacks."""
    return any(
        isinstance(effect, RandomEffect) and (levels.index.codes >= len(effect.cells)).any()
        for effect, levels in zip(fit.setup.predictor.effects, design.levels, strict=True)
    )


def _other_columns(setup: ModelSetup, own: Collection[str]) -> dict[str, pd.Series]:
    """The rest of the user's frame in the fitted rows, since ``by=`` ignores a column it lacks."""
    others = {}
    for name in setup.source.frame.columns.drop_duplicates(keep=False):
        if not isinstance(name, str) or name in own or name in _RESERVED:
            continue
        column = private_copy(setup.source.column(name)[setup.frame.cells.kept])
        if pd.api.types.infer_dtype(column) in _PLAIN_KINDS:
            others[name] = column
    return others


def _read_by_level(setup: ModelSetup) -> set[str]:
    """The columns between whose values the model has no rate, so that they have no slope."""
    names = set()
    columns = setup.frame.rows().columns
    for effect in setup.predictor.effects:
        for variable in effect.variables:
            if variable in effect.smoothed:
                continue
            for name in setup.columns_in(variable.codes):
                # A factor with fewer levels, such as I(age >= 65), has a value at any number.
                merges_values = len(variable.levels) < columns[name].nunique()
                if not (variable.kind == "label" and merges_values):
                    names.add(name)
    return names
