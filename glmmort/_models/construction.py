"""The two ways to build a model, and the state they leave."""

import copy
import inspect
import sys
from collections import ChainMap
from functools import cached_property
from types import SimpleNamespace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from patsy import EvalEnvironment
from statsmodels.base.model import LikelihoodModel

from glmmort._cells.checks import Sieve
from glmmort._cells.table import Table
from glmmort._formula import request
from glmmort._formula.builder import Builder
from glmmort._formula.covariates import add_covariates
from glmmort._formula.environment import Environment
from glmmort._formula.predictor import Applied, Predictor
from glmmort._formula.reader import Reader
from glmmort._formula.sample import Recipe, Sample, sift
from glmmort._formula.specials import add_specials
from glmmort._formula.variables import Variable
from glmmort._models.families import resolve_family
from glmmort._solver.families import Family
from glmmort._support.arrays import Floats
from glmmort._support.messages import listing
from glmmort._terms.design import Design


class Construction(LikelihoodModel):
    """Checks the rows and declares the terms. Estimators override the hooks at the end."""

    # The classifications the estimator's own terms need. Those after the period are options.
    _needs: ClassVar[tuple[str, ...]] = ("age", "period")
    # Whether the estimator's own terms hold the constant, so that the formula's is left out.
    _has_constant: ClassVar[bool] = True

    _recipe: Recipe
    _environment: Environment
    _predictor: Predictor
    _family: Family
    _options: dict[str, Any]
    _sample: Sample | None
    # Sentences for the summary; the second list is also issued as warnings by ``fit``.
    _remarks: tuple[list[str], list[str]]

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        exposure: Any,
        age: Any = None,
        period: Any = None,
        offset: Any = None,
        weights: Any = None,
        family: Any = None,
        missing: str = "drop",
        **options: Any,
    ) -> None:
        # statsmodels' constructor is left out: it would want a dense design matrix.
        roles = {
            "exposure": exposure,
            "age": age,
            "period": period,
            "offset": offset,
            "weights": weights,
        }
        roles |= {role: options.pop(role, None) for role in self._needs if role not in roles}
        self._set_options(options)
        self._build(*request.from_arrays(endog, exog, roles, self._needs, missing), family)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        exposure: Any = "exposure",
        age: Any = "age",
        period: Any = "year",
        offset: Any = None,
        weights: Any = None,
        subset: Any = None,
        family: Any = None,
        missing: str = "drop",
        eval_env: int | EvalEnvironment = 0,
        **options: Any,
    ) -> Self:
        """Build the model from a formula and a frame.

        A column is given by its name, as an array, or as a Series, which is matched by index.

        Parameters
        ----------
        formula : str
            Deaths on the left. On the right, the terms to add to the estimator's own, as in
            ``"deaths ~ 1"`` or ``"deaths ~ sex + smoker"``.
        data : DataFrame or mapping
            It is never modified.
        exposure : column or None
            Person-years, or lives at the start for the binomial family.
        age, period : column
            Numbers, or groups such as "5-9" and "85+", which their lower bounds name.
        offset : column, optional
            Added to the predictor, beside the log of the exposure.
        weights : column, optional
            Multiplies each row's log-likelihood.
        subset : str, boolean array or index labels, optional
            The rows to use, as in ``"age >= 50"``.
        family : {"poisson", "binomial", "negative_binomial"} or statsmodels family, optional
            Poisson by default. The negative binomial's dispersion is estimated, unless it comes
            as ``sm.families.NegativeBinomial(alpha=...)``.
        missing : {"drop", "raise"}
            Leave out rows with missing values and count them in the summary, or raise.
        eval_env : int or patsy.EvalEnvironment
            Where the formula's other names are found: 0 is the caller, 1 the caller's caller.
        **options
            The estimator's own, listed on its class. Any other name raises.

        Returns
        -------
        MortalityModel
        """
        if isinstance(eval_env, EvalEnvironment):
            scope = eval_env.namespace
        else:
            caller = sys._getframe(eval_env + 1)
            scope = ChainMap(caller.f_locals, caller.f_globals)
        roles = {
            "exposure": exposure,
            "age": age,
            "period": period,
            "offset": offset,
            "weights": weights,
        }
        roles |= {role: options.pop(role, role) for role in cls._needs if role not in roles}
        model = cls.__new__(cls)
        model._set_options(options)
        parts = request.from_formula(formula, data, roles, cls._needs, subset, missing, scope)
        model._build(*parts, family)
        return model

    def _set_options(self, options: dict[str, Any]) -> None:
        known = _option_names(type(self))
        if strays := [name for name in options if name not in known]:
            shared = list(inspect.signature(self.from_formula).parameters)[2:-1]
            allowed = dict.fromkeys([*known, *self._needs, *shared])
            raise TypeError(
                f"{type(self).__name__} has no keyword {strays[0]!r}. It "
                f"takes {listing(allowed, 20)}."
            )
        self._options = copy.deepcopy(options)
        self._configure(**self._options)

    def _build(self, recipe: Recipe, table: Table, environment: Environment, family: Any) -> None:
        self._recipe, self._environment = recipe, environment
        self._family = self._choose_family(resolve_family(family))
        self._sample, reader = sift(table, recipe, environment, self._needs, self._exclude)
        cells = self._sample.cells
        if self._family.name == "binomial" and (excess := cells.deaths > cells.exposure).any():
            raise ValueError(
                f"{recipe.response!r} exceeds the exposure in {reader.table.name(excess)}. The "
                "binomial family needs initial exposure (glmmort.convert_exposure). At the "
                "very oldest ages even that can fall short: pool them, or leave them out."
            )
        builder = Builder(reader, cells.deaths, recipe.roles.get("period"))
        self._declare(builder)
        own = len(builder.predictor.names)
        ordinary, special = recipe.split_terms()
        add_covariates(builder, ordinary, self._has_constant)
        if own:
            builder.predictor.conditions.yielding = np.arange(own, len(builder.predictor.names))
        add_specials(builder, special)
        self._predictor = builder.finish()
        if not self._predictor.names:
            raise ValueError("The formula has no terms. Write 'deaths ~ 1' for a single rate.")
        if request.GRADUATED in recipe.marks:
            builder.notes.append(
                "The data is graduated. The standard errors and AIC treat its smoothed values as "
                "counts, so they do not describe the uncertainty of the original deaths."
            )
        self._remarks = (builder.notes, builder.warnings)
        self.__dict__["_design"] = self._apply(reader).design

    def _on_rows(self, rows: Any) -> Self:
        """The same request on some of the rows given."""
        model, known = type(self).__new__(type(self)), self._environment
        model._set_options(self._options)
        environment = Environment(known.values, known.modules, lost=known.lost)
        model._build(self._recipe, self._rows().table.take(rows), environment, self._family)
        return model

    def _rows(self) -> Sample:
        if self._sample is None:
            raise ValueError(
                "This needs the data, which remove_data() has removed. Estimates, summaries, "
                "predict(data) and forecasts with jump_off='fitted' still work."
            )
        return self._sample

    def _reader(self) -> Reader:
        return Reader(self._rows().rows(), self._environment)

    @cached_property
    def _design(self) -> Design:
        return self._apply(self._reader()).design

    @cached_property
    def _names(self) -> pd.Index:
        return pd.Index(self._predictor.names)

    @cached_property
    def _inputs(self) -> list[str]:
        """The columns that the terms read."""
        table, read = self._rows().table, self._environment.columns_in
        return list(dict.fromkeys(x for code in self._codes() for x in read(code, table)))

    @property
    def formula(self) -> str | None:
        """The formula as given, or None for a model on arrays."""
        return self._recipe.formula

    @property
    def endog(self) -> Floats:
        """The deaths in the fitted rows."""
        return self._rows().cells.deaths.copy()

    @property
    def exposure(self) -> Floats:
        """The exposure in the fitted rows."""
        return self._rows().cells.exposure.copy()

    @property
    def endog_names(self) -> str:
        """The name of the deaths."""
        return self._recipe.response

    @property
    def exog_names(self) -> list[str]:
        """The names of the parameters."""
        return list(self._predictor.names)

    @property
    def data(self) -> Any:
        """The names, where statsmodels' tools look for them."""
        names = self.exog_names
        return SimpleNamespace(
            ynames=self.endog_names, xnames=names, param_names=names, cov_names=names
        )

    def _axis(self, builder: Builder, role: str, least: int = 2) -> Variable:
        """The age, period or duration as a classification with enough levels."""
        variable = builder.variable("axis", self._recipe.roles[role])
        if len(variable.levels) < least:
            noun = request.default_name(role)
            raise ValueError(
                f"{type(self).__name__} needs at least {least} {noun}s, but column "
                f"{variable.code!r} has only {listing(variable.levels)} in the usable rows."
            )
        return variable

    def _configure(self) -> None:
        """Check and keep the estimator's own options."""

    def _choose_family(self, family: Family) -> Family:
        return family

    def _exclude(self, sieve: Sieve, reader: Reader) -> None:
        """Leave out rows for the estimator's own reasons."""

    def _declare(self, builder: Builder) -> None:
        """Add the estimator's own terms."""

    def _codes(self) -> list[str]:
        """The code of everything that `_apply` reads."""
        return self._predictor.codes()

    def _apply(self, reader: Reader) -> Applied:
        """The design on any rows."""
        return self._predictor.apply(reader)


def _option_names(estimator: Any) -> list[str]:
    return list(inspect.signature(estimator._configure).parameters)[1:]
