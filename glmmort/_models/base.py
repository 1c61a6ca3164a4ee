"""The model that every estimator extends: its public methods, and the hooks of a named model.

The work is done in `construction`, `fitting` and `likelihood`, which know no model class.
"""

import copy
import inspect
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from types import SimpleNamespace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from patsy import EvalEnvironment
from statsmodels.base.model import LikelihoodModel
from statsmodels.genmod import families

from glmmort._data.marks import check_central
from glmmort._data.model_frame import RowFilter
from glmmort._data.table import ColumnTable
from glmmort._engine.families import Family, NegativeBinomial
from glmmort._engine.problem import Problem
from glmmort._fit.covariance import (
    add_covariance,
    read_clusters,
    sandwich_findings,
    with_group_columns,
)
from glmmort._fit.diagnosis import constraint_findings, mark_unknown
from glmmort._fit.estimate import Estimate
from glmmort._fit.fitted_model import Estimator, FitSettings, FittedModel, fit_of
from glmmort._fit.log_rates import NoLogarithmError
from glmmort._fit.penalised import likelihood_estimate
from glmmort._fit.scale import rule_before_fitting
from glmmort._formula import inputs
from glmmort._formula.builder import PredictorBuilder
from glmmort._formula.evaluator import FactorEvaluator
from glmmort._formula.r_arguments import argument_advice
from glmmort._formula.r_spelling import naming_our_spelling
from glmmort._formula.reference import Reference
from glmmort._formula.restrictions import read_constraints
from glmmort._formula.roles import default_name
from glmmort._formula.setup import Baseline, ModelSetup
from glmmort._formula.spec import ModelSpec
from glmmort._formula.variables import Variable
from glmmort._models import construction, fitting, labels, likelihood
from glmmort._models.options import resolve_family
from glmmort._quantities.prediction import predict, predicted_values
from glmmort._reference.offsets import ReferenceSource
from glmmort._results.glm_family import glm_family
from glmmort._results.results import MortalityResults
from glmmort._storage.files import register
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import Finding, collect_warnings, listing
from glmmort._utils.parallel import one_thread

# The roles that every model has an argument for.
_ROLES = ("exposure", "age", "period", "offset", "weights", "freq_weights")


class MortalityModel(LikelihoodModel):
    """What all estimators share. Build one with `from_formula`, or on arrays.

    Parameters
    ----------
    endog : array_like
        Deaths. They need not be whole numbers.
    exog : array_like or DataFrame, optional
        Covariates. No constant is added.
    exposure, age, period, offset, weights, freq_weights : array_like
        One value a row; a Series is matched to ``endog`` by index. See `from_formula`.
    family, missing, reference, **options
        As for `from_formula`.
    """

    _title: ClassVar[str] = "Mortality model"
    # The methods of `fit`, the default first.
    _methods: ClassVar[tuple[str, ...]] = ("ml",)
    _results: ClassVar[type[MortalityResults]] = MortalityResults
    # The columns that the model's own terms need. Those after the period are given as options.
    _needs: ClassVar[tuple[str, ...]] = ("age", "period")
    # Whether the model's own terms hold the constant, so that the formula's is left out.
    _has_constant: ClassVar[bool] = True
    # Whether the rows are a table's q or m, and not deaths.
    _fits_table: ClassVar[bool] = False
    # What to do if a fit does not converge.
    _remedy: str = "Use fewer terms, or leave out or merge ages and years with few deaths."

    _setup: ModelSetup
    # The warnings about the rows, which were issued when the model was built.
    _cautions: Sequence[str] = ()
    # Plain pickles from formats 1 and 2 look this name up, and their migration discards it.
    _count_own_terms = None

    def __init_subclass__(cls) -> None:
        register(cls, cls._restore)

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
        reference: Any = None,
        freq_weights: Any = None,
        **options: Any,
    ) -> None:
        # statsmodels' constructor is left out, since it would want a dense design matrix.
        given = (exposure, age, period, offset, weights, freq_weights)
        roles = dict(zip(_ROLES, given, strict=True))
        roles |= construction.pop_further_roles(options, self._needs, named_by_default=False)
        self._set_options(options)
        source = None if reference is None else ReferenceSource(reference)
        matched_by = None if source is None else source.columns
        parts = inputs.from_arrays(endog, exog, roles, self._needs, missing, matched_by)
        self._build(parts, family, source)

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
        reference: Any = None,
        freq_weights: Any = None,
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
            The rows to use, as in ``"age >= 50"``. Labels select what ``data.loc`` does, in their
            order and with their repeats.
        family : {"poisson", "binomial", "cloglog", "negative_binomial"} or family, optional
            Poisson by default. "cloglog" is the binomial with the complementary log-log link. The
            negative binomial's dispersion is estimated, unless it comes as statsmodels'
            ``sm.families.NegativeBinomial(alpha=...)``.
        missing : {"drop", "raise"}
            Leave out rows with missing values and count them in the summary, or raise.
        eval_env : int or patsy.EvalEnvironment
            Where the formula's other names are found: 0 is the caller, 1 the caller's caller.
        reference : DataFrame, Series, table, results, Forecast, Combination or mapping, optional
            Known rates that the model multiplies, so that its terms describe the ratio to them.
            A frame has ``rate``, or ``deaths`` and ``exposure``, and is matched on the age, the
            year and the groups that it has. A Series holds central rates by age. A mapping has
            one reference for each group, and its keys are values of the data's columns, or tuples
            of them. The rates carry into predictions, tables and forecasts.
        freq_weights : column, optional
            The number of identical observations that each row stands for. The fit is that of the
            rows repeated, with their degrees of freedom.
        **options
            The estimator's own, listed on its class, and ``duration``, the column of policy years
            for select tables. Any other name raises.

        Returns
        -------
        MortalityModel

        Notes
        -----
        **Columns.** A ``pd.Interval`` starts at its left end, so use ``pd.cut(..., right=False)``
        on whole ages. The columns of a Polars or Arrow table are matched by position, so a Series
        beside one must have the index 0, 1, 2, ... Results are always pandas objects.

        **Checks.** The model warns of an age, year or duration far from all others, of labels that
        differ only in blanks or case, and of an open group below age 95 that enters the formula as
        a number. It uses such data as it stands. Deaths weighted by amounts give a warning unless
        the fit has a ``scale`` or a sandwich covariance.

        **Missing values.** A row is left out if it has no exposure or no weight, or if a value that
        the model reads is NaN, ``pd.NA``, or "." in a count or an age. An expression is missing
        wherever a column that it reads is, so ``I(sex == "male")`` does not count an unknown sex as
        female. Code that tests for missing values or fills them, such as ``x.fillna(0)``, keeps its
        rows, and so does a branch of ``np.where`` that is not taken.

        **Offsets.** An offset is part of the rate. The model adds the log of the exposure itself,
        so an offset that is the log of the exposure in any unit is an error. An offset or covariate
        that closely follows it gives a warning, and so does an offset that looks like the log of
        expected deaths. With ``exposure=None``, the x of ``offset(np.log(x))`` is taken as the
        exposure, for rates and tables too. A binomial rate is the one-year q, also in an age group.

        **References.** Each fitted row needs a positive reference rate. A binomial model converts
        the rates by q = m / (1 + m/2). The summary gives the standard error of the reference's
        rates where it can, and the fit warns if that is over 2% and also over 0.7 times the
        standard error of the ratio. The fit's tables follow the reference to its last age and
        policy year, at the ratio of the data's last ones.

        **Limits.** A model has at most 10,000 parameters, and a formula at most 5,000 terms. A
        spline has at most 500 columns, or one for each distinct value if that is more. The numeric
        columns of one term hold at most 10^9 numbers. A category that no row has gets no parameter,
        unless ``C(x, levels=...)`` lists it. A summary of a column, such as ``x.mean()``, keeps
        its fitted value on new rows. Code such as ``x.rank()`` cannot, and ``predict`` warns.
        """
        scope = construction.caller_scope(eval_env)
        given = (exposure, age, period, offset, weights, freq_weights)
        roles = dict(zip(_ROLES, given, strict=True))
        roles |= construction.pop_further_roles(options, cls._needs, named_by_default=True)
        model = cls._with_options(options)
        source = None if reference is None else ReferenceSource(reference)
        matched_by = None if source is None else source.columns
        log_link = resolve_family(family).link.name == "log"
        if log_link:
            check_central(data, roles["exposure"])
        with naming_our_spelling(formula, data, scope, roles, log_link):
            parts = inputs.from_formula(
                formula, data, roles, cls._needs, subset, missing, scope, matched_by, log_link
            )
            return model._build(parts, family, source)

    def fit(
        self,
        start_params: Any = None,
        *,
        method: str = "ml",
        maxiter: int = 200,
        tol: float = 1e-10,
        scale: str | float | None = None,
        cov_type: str = "nonrobust",
        cov_kwds: dict[str, Any] | None = None,
        use_t: bool | None = None,
    ) -> MortalityResults:
        """Fit by maximum likelihood. The model is left unchanged.

        With smooth or random terms the likelihood is penalised, and REML chooses their smoothness.

        Parameters
        ----------
        start_params : array_like or Series, optional
            Start here alone, in place of the model's own search. A Series is matched by name.
        method : {"ml"}
            Some estimators offer others.
        maxiter : int
            The most steps from any one start.
        tol : float
            Stop when the Newton decrement, about the deviance still to be gained, is below this.
        scale : {None, "X2", "dev", "fletcher"} or float
            Multiply the covariance by the Pearson chi-squared or the deviance over ``df_resid``,
            by Fletcher's estimate, which also holds on sparse cells and individual rows, or by a
            number. The likelihood and AIC stay those of scale 1. Smoothness is chosen at this
            scale, so overdispersed data is then smoothed more. An estimate below 1 does not
            make counts smoothed less.
        cov_type : {"nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster"}
            The model's own covariance, or a sandwich over rows or over clusters of rows. HC1 is
            HC0 times ``wnobs / df_resid``. HC2 divides each squared score by 1 less the row's
            leverage, and HC3 by the square of that.
        cov_kwds : dict, optional
            For "cluster": ``groups``, one value a row or the name of a column of the data, or two
            such for two-way clusters; and ``use_correction`` (default True), statsmodels'
            small-sample factor. A model that has been saved has only the columns that it reads.
        use_t : bool, optional
            Use t and F distributions, on ``df_resid`` or on one less than the number of clusters.
            By default only least-squares fits do.

        Returns
        -------
        MortalityResults

        Notes
        -----
        The starts come from the log rates and their singular vectors. Alternating Newton sweeps are
        followed by joint scoring steps, and ``fit_history`` has the deviance and the decrement at
        each of those. With penalties, that fit is repeated inside Newton steps for the smoothing
        parameters, and ``fit_history`` has the deviance after each. A smooth Lee-Carter on data
        with no trend can need some dozens of them.

        Standard errors come from the joint information of all parameters. Two-way clusters can give
        a negative variance, whose standard error is then NaN, with a warning.
        """
        settings = FitSettings(method, {}, maxiter, tol, scale, cov_type, use_t=use_t)
        return self._fit(settings, start_params, cov_kwds)

    def fit_constrained(
        self, constraints: Any, start_params: Any = None, **fit_kwds: Any
    ) -> MortalityResults:
        """Fit by maximum likelihood under linear constraints. Each lowers ``k`` by one.

        The parameters of a product can only be tied to one another, within one of its sides, and
        those of a smooth or random term cannot be constrained.

        Parameters
        ----------
        constraints : str or tuple
            As for `MortalityResults.t_test`, such as ``"smoker[T.yes] = 0.7"``, or the pair R, q
            of ``R @ params = q``.
        start_params, **fit_kwds
            As for `fit`.

        Returns
        -------
        MortalityResults
            Its ``model`` keeps the constraints, for bootstraps, backtests and further fits.

        Notes
        -----
        A constraint that only replaces an identifying one, such as two equal cohorts in an
        age-period-cohort model, changes neither the rates nor ``k``, and the fit says so.
        """
        setup = self._setup
        if setup.baseline is not None:
            raise ValueError("A law takes no constraints. Fix a covariate's effect with offset().")
        given = setup.spec.constraints + read_constraints(setup.predictor, constraints)
        with collect_warnings():  # Those about the rows have been issued.
            spec = replace(setup.spec, constraints=given)
            model = self._rebuilt(spec, setup.frame.table, setup.reference)
        return model.fit(start_params, **with_group_columns(setup, fit_kwds))

    def loglike(self, params: Any) -> float:
        """The log-likelihood at ``params``. A dispersion still to be estimated is taken as 0."""
        return likelihood.loglike(self._setup, params)

    def score(self, params: Any) -> Floats:
        """The gradient of `loglike`."""
        return likelihood.score(self._setup, params)

    def score_obs(self, params: Any) -> Floats:
        """Each row's part of `score`, with rows down and parameters across."""
        return likelihood.score_by_row(self._setup, params)

    def information(self, params: Any) -> Floats:
        """The expected information. It is singular where constraints identify the model."""
        return likelihood.information(self._setup, params)

    def hessian(self, params: Any) -> Floats:
        """Minus the expected `information`, as statsmodels' GLM gives with ``observed=False``."""
        return -self.information(params)

    def predict(
        self,
        params: Any,
        exog: Any = None,
        exposure: Any = None,
        offset: Any = None,
        which: str = "mean",
    ) -> pd.Series:
        """Expected deaths, rates or log rates at any parameters.

        Parameters
        ----------
        params : array_like, Series or dict
            A Series or a dict is matched by name. As in a fit's ``params``, minus infinity gives a
            level the rate 0, and the rows that depend on a NaN get NaN.
        exog : DataFrame or mapping, optional
            Rows to predict, with the columns that the model reads. By default the fitted rows.
            Only a model on arrays takes a matrix.
        exposure, offset, which
            As for `MortalityResults.predict`.

        Returns
        -------
        pandas.Series

        Notes
        -----
        A factor's baseline has no parameter. If it has no deaths, its rate is 0 whenever another
        level's parameter is exactly 0, which is how a fit reports that.

        The parameters are taken as given, so a new row gets a value even where they are aliased
        and `MortalityResults.predict` gives NaN. This method needs the model's data.
        """
        estimate = likelihood.as_estimate(self._setup, params)
        settings = FitSettings(self._methods[0])
        reported, unknown = mark_unknown(estimate, self._setup.design)
        estimator = self._estimator(settings)
        fit = FittedModel(self._setup, estimator, estimate, settings, reported, unknown)
        rows = predict(fit, exog, which, exposure, offset)
        has_no_value = rows.design.depends_on(estimate.params, estimate.applied.uninformed)
        predictor = rows.predictor.mask(has_no_value & ~np.isneginf(rows.predictor))
        return predicted_values(fit, predictor, rows.exposure, which)

    @cached_property
    def df_resid(self) -> float:
        """The number of observations less that of the parameters which the rows identify.

        It is the ``df_resid`` of a maximum-likelihood fit: aliased columns and the constraints of a
        product do not count, and an estimated dispersion does. A law's count depends on its
        estimate, so a law is fitted to find it.

        With smooth or random terms it counts every parameter in full, as if there were no penalty.
        It is then a lower bound for the fit's ``df_resid``, which counts effective parameters.
        """
        if self._setup.baseline is not None:
            with collect_warnings():
                return self.fit().df_resid
        with one_thread():
            return self._setup.likelihood().count - likelihood.free_parameters(self._setup)

    @property
    def df_model(self) -> float:
        """One less than the number of parameters that `df_resid` counts."""
        return self._setup.likelihood().count - self.df_resid - 1

    @property
    def family(self) -> families.Family:
        """The distribution as one of statsmodels' families. Only a fit has an estimated one."""
        family = self._setup.family
        if isinstance(family, NegativeBinomial) and family.estimated:
            raise AttributeError("The dispersion is estimated, so read family from the results.")
        return glm_family(family, self._setup)

    @property
    def formula(self) -> str | None:
        """The formula as given, or None for a model on arrays."""
        return self._setup.spec.formula

    @property
    def endog(self) -> Floats:
        """The deaths in the fitted rows."""
        return self._setup.frame.cells.deaths.copy()

    @property
    def exog(self) -> Floats:
        """The design matrix of the fitted rows, if the model is linear. It is built on each use."""
        return likelihood.design_matrix(self._setup)

    @property
    def exposure(self) -> Floats:
        """The exposure in the fitted rows."""
        return self._setup.frame.cells.exposure.copy()

    @property
    def endog_names(self) -> str:
        """The name of the deaths."""
        return self._setup.spec.response

    @property
    def exog_names(self) -> list[str]:
        """The names of the parameters."""
        return list(self._setup.predictor.names)

    @property
    def data(self) -> Any:
        """The names, where statsmodels' tools look for them."""
        names = self.exog_names
        return SimpleNamespace(
            ynames=self.endog_names, xnames=names, param_names=names, cov_names=names
        )

    def __repr__(self) -> str:
        name = type(self).__name__ + labels.variant(self._setup, self._options, None)
        count = len(self._setup.names)
        return f"<{labels.label(name, self.formula)}, {count} parameters, not fitted>"

    # What a named model overrides, in the order in which it is called.

    def _configure(self) -> None:
        """Check and keep the estimator's own options, which are this method's arguments."""

    def _choose_family(self, family: Family) -> Family:
        """The family to fit, given the one that the user asked for."""
        return family

    def _exclude(
        self, row_filter: RowFilter, evaluator: FactorEvaluator, roles: dict[str, str]
    ) -> None:
        """Leave out rows for the estimator's own reasons."""

    def _baseline(self, setup: ModelSetup) -> Baseline | None:
        """The hazard that the terms multiply, for a model that has one."""
        return None

    def _declare(self, builder: PredictorBuilder) -> None:
        """Add the estimator's own terms."""

    def _check(self, settings: FitSettings) -> None:
        """Refuse settings with which this model cannot be fitted."""
        fitting.check_settings(settings, self._methods)
        if not self._maximises(settings):
            fitting.check_other_estimator(self._setup, settings.method, type(self).__name__)

    def _maximises(self, settings: FitSettings) -> bool:
        """Whether such a fit maximises the likelihood."""
        return settings.method == "ml"

    def _start(self, start_params: Any) -> Floats:
        """The user's starting values, checked and in order."""
        return likelihood.starting_vector(self._setup, start_params)

    def _estimate(self, problem: Problem, settings: FitSettings, start: Floats | None) -> Estimate:
        """Estimate from arrays alone, so that a bootstrap can pass other deaths."""
        return likelihood_estimate(problem, self._setup.predictor.constraints, settings, start)

    def _findings(self, fit: FittedModel) -> list[Finding]:
        """The warnings and notes of a fit."""
        if self._options.get("smooth") is True:
            advice = ""
        elif "smooth" in inspect.signature(self._configure).parameters:
            advice = " With smooth=True each level borrows strength from its neighbours."
        elif self._needs:
            advice = " LeeCarter and APC with smooth=True borrow strength from neighbours."
        else:
            advice = " A smooth() or random() term borrows strength from the other levels."
        return fitting.shared_findings(fit, self._remedy, advice, "period" in self._needs)

    def _index_models(self, estimate: Estimate) -> dict[str, Any]:
        """Time-series models that forecasts should use for some effects by default."""
        return {}

    # Building.

    @classmethod
    def _with_options(cls, options: dict[str, Any]) -> Self:
        """A model that has its options, but no setup yet."""
        model = cls.__new__(cls)
        model._set_options(options)
        return model

    def _set_options(self, options: dict[str, Any]) -> None:
        known = list(inspect.signature(self._configure).parameters)
        unknown = [name for name in options if name not in known]
        if unknown:
            # All of its arguments but the formula, the data and **options.
            shared = list(inspect.signature(self.from_formula).parameters)[2:-1]
            allowed = dict.fromkeys([*known, *self._needs, *shared])
            raise TypeError(
                f"{type(self).__name__} has no keyword {unknown[0]!r}. It "
                f"takes {listing(allowed, 20)}.{argument_advice(unknown[0])}"
            )
        self._options = copy.deepcopy(options)
        self._configure(**self._options)

    def _build(
        self,
        parts: inputs.ModelInputs,
        family: Any,
        source: ReferenceSource | Reference | None,
        complete_in: list[tuple[str, ...]] | None = None,
    ) -> Self:
        """Check the rows, and declare the model's own terms and then the formula's."""
        family = self._choose_family(resolve_family(family))
        draft = construction.DraftSetup(
            parts, family, source, self._needs, self._exclude, complete_in
        )
        self._setup, self._cautions = draft.setup, draft.cautions
        draft.setup.baseline = self._baseline(draft.setup)
        draft.declare(self._declare, self._has_constant)
        return self

    def _axis(self, builder: PredictorBuilder, role: str, least: int = 2) -> Variable:
        """For `_declare`: the age, period or duration, which must have ``least`` levels."""
        variable = builder.variable("axis", self._setup.spec.roles[role])
        if len(variable.levels) < least:
            raise ValueError(
                f"{type(self).__name__} needs at least {least} {default_name(role)}s, but column "
                f"{variable.code!r} has only {listing(variable.levels)} in the usable rows."
            )
        return variable

    def _rebuilt(self, spec: ModelSpec, table: ColumnTable, reference: Reference | None) -> Self:
        """The same kind of model with another specification, on some of this one's rows.

        A term that ``spec`` lacks still leaves out the rows in which it is missing.
        """
        setup = self._setup
        parts = construction.inputs_again(setup, spec, table)
        model = self._with_options(self._options)
        return model._build(parts, setup.family, reference, complete_in=setup.spec.terms)

    def _on_years(self, keep: construction.YearFilter) -> Self:
        """The same model on the years that are kept."""
        setup = self._setup
        reference = construction.reference_in_years(setup.reference, keep)
        return self._rebuilt(setup.spec, construction.rows_in_years(setup, keep), reference)

    # Fitting.

    def _fit(
        self, settings: FitSettings, start_params: Any, cov_kwds: dict[str, Any] | None
    ) -> Any:
        """What every public ``fit`` does, once it has gathered its arguments."""
        self._check(settings)
        cov_kwds = cov_kwds or {}
        clusters = read_clusters(self._setup, settings.cov_type, cov_kwds)
        start = None if start_params is None else self._start(start_params)
        with one_thread():
            estimate = self._run_estimator(settings, start)
            reported, unknown = mark_unknown(estimate, self._setup.design)
            results = self._new_results(
                settings, estimate=estimate, reported=reported, unknown=unknown
            )
            fit = fit_of(results)
            fitting.set_scale(results)
            add_covariance(fit, clusters, cov_kwds.get("use_correction", True))
            found = self._findings(fit) + sandwich_findings(fit, clusters)
            found += constraint_findings(fit)
        estimate.sandwich = None  # It is as long as the data, and the covariance has been made.
        fitting.report(fit, found, self._cautions)
        return results

    def _run_estimator(self, settings: FitSettings, start: Floats | None) -> Estimate:
        setup = self._setup
        estimator = partial(self._estimate, settings=settings, start=start)
        try:
            return fitting.run_estimator(estimator, setup, settings, self._maximises(settings))
        except NoLogarithmError as error:
            has_option = "zero_deaths" in inspect.signature(self.fit).parameters
            raise fitting.no_logarithm_error(setup, error.rows, self._needs, has_option) from None

    def _new_results(self, settings: FitSettings, **fields: Any) -> MortalityResults:
        """Results around a `FittedModel` with these fields."""
        fit = FittedModel(self._setup, self._estimator(settings), settings=settings, **fields)
        if "use_t" not in fields:
            fit.use_t = fitting.uses_t(fit)
        return self._results(self, fit)

    @classmethod
    def _restore(
        cls, options: dict[str, Any], setup: ModelSetup, fields: dict[str, Any]
    ) -> MortalityResults:
        """Results from their saved parts."""
        model = cls._with_options(options)
        setup.baseline = model._baseline(setup)
        model._setup = setup
        return model._new_results(**fields)

    def _without_data(self, fit: FittedModel) -> tuple[Self, FittedModel]:
        """A copy of the model, and of one of its fits, that hold no rows."""
        setup = self._setup.without_data()
        model = copy.copy(self)
        model._setup = setup
        return model, replace(fit, setup=setup, estimator=model._estimator(fit.settings))

    # What the lower layers are handed. Plain pickles name the methods that it holds.

    def _estimator(self, settings: FitSettings) -> Estimator:
        other_method = None if settings.method == self._methods[0] else settings.method
        variant = labels.variant(self._setup, self._options, other_method)
        return Estimator(
            model=type(self),
            options=self._options,
            title=self._title,
            label=labels.label(type(self).__name__ + variant, self.formula),
            maximises=self._maximises(settings),
            estimate=partial(self._estimate, settings=settings),
            index_models=self._index_models,
            refit=partial(self._refit, settings),
            without=partial(self._without_terms, settings),
            variant=variant,
            fits_table=self._fits_table,
        )

    def _refit(self, settings: FitSettings, keep: construction.YearFilter) -> FittedModel:
        # Clusters are not kept, so a robust fit's overdispersion is allowed for by a scale.
        if settings.cov_type == "cluster":
            rule = rule_before_fitting(self._setup.frame.cells.deaths)
            settings = replace(settings, cov_type="nonrobust", scale=settings.scale or rule)
        return fit_of(self._on_years(keep)._fit(settings, None, None))

    def _without_terms(self, settings: FitSettings, terms: list[tuple[str, ...]]) -> FittedModel:
        setup = self._setup
        spec = replace(setup.spec, terms=[term for term in setup.spec.terms if term not in terms])
        model = self._rebuilt(spec, setup.frame.table, setup.reference)
        return fit_of(model._fit(replace(settings, cov_type="nonrobust"), None, None))
