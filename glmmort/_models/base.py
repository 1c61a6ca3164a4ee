"""The model that every estimator extends."""

import copy
import inspect
import sys
from collections import ChainMap
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from patsy import EvalEnvironment
from statsmodels.base.model import LikelihoodModel

from glmmort._data.marks import check_central
from glmmort._data.model_frame import RowFilter
from glmmort._data.table import ColumnTable
from glmmort._engine.families import Family, LogNormal
from glmmort._engine.merging import design_on
from glmmort._engine.problem import Problem
from glmmort._fit.covariance import COV_TYPES, add_covariance, read_clusters, sandwich_findings
from glmmort._fit.diagnosis import constraint_findings, findings, mark_unknown
from glmmort._fit.estimate import Estimate
from glmmort._fit.fitted_model import Estimator, FitSettings, FittedModel, fit_of
from glmmort._fit.fitted_reference import FittedReference
from glmmort._fit.log_rates import NoLogarithmError
from glmmort._fit.merged_estimate import merged_estimate
from glmmort._fit.penalised import likelihood_estimate
from glmmort._fit.sandwich import scale_rows
from glmmort._formula import inputs
from glmmort._formula.builder import PredictorBuilder
from glmmort._formula.environment import Environment
from glmmort._formula.evaluator import FactorEvaluator
from glmmort._formula.formula_terms import add_formula_terms
from glmmort._formula.merged_model import MergedDesign, merge_rows
from glmmort._formula.reference import Reference
from glmmort._formula.restrictions import read_constraints
from glmmort._formula.roles import default_name
from glmmort._formula.setup import Baseline, ModelSetup
from glmmort._formula.spec import ModelSpec
from glmmort._formula.usable_rows import model_frame
from glmmort._formula.variables import Variable
from glmmort._models.options import resolve_family
from glmmort._reference.offsets import ReferenceSource, add_reference
from glmmort._results.results import MortalityResults
from glmmort._storage.files import register
from glmmort._utils.arrays import Floats, Mask
from glmmort._utils.messages import (
    Finding,
    check_memory,
    choose,
    collect_warnings,
    issue,
    listing,
    positive,
    show,
    whole_number,
)
from glmmort._utils.parallel import one_thread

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
    _methods: ClassVar[tuple[str, ...]] = ("ml",)
    _results: ClassVar[type[MortalityResults]] = MortalityResults
    # The columns that the model's own terms need. Those after the period are given as options.
    _needs: ClassVar[tuple[str, ...]] = ("age", "period")
    # Whether the model's own terms hold the constant, so that the formula's is left out.
    _has_constant: ClassVar[bool] = True
    # Whether the rows are a table's q or m, and not deaths.
    _fits_table: ClassVar[bool] = False
    _remedy: str = "Use fewer terms, or leave out or merge ages and years with few deaths."

    _setup: ModelSetup
    # The warnings about the rows, which were issued when the model was built.
    _cautions: Sequence[str] = ()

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
        roles = dict(
            zip(_ROLES, (exposure, age, period, offset, weights, freq_weights), strict=True)
        )
        roles |= {role: options.pop(role, None) for role in self._needs if role not in roles}
        roles |= {"duration": options.pop("duration")} if "duration" in options else {}
        self._set_options(options)
        source = None if reference is None else ReferenceSource(reference)
        matched_by = None if source is None else source.columns
        parts = inputs.from_arrays(endog, exog, roles, self._needs, missing, matched_by)
        self._build(*parts, family, source)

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
            The rows to use, as in ``"age >= 50"``.
        family : {"poisson", "binomial", "cloglog", "negative_binomial"} or family, optional
            Poisson by default. "cloglog" is the binomial with the complementary log-log link. The
            negative binomial's dispersion is estimated, unless it comes as statsmodels'
            ``sm.families.NegativeBinomial(alpha=...)``.
        missing : {"drop", "raise"}
            Leave out rows with missing values and count them in the summary, or raise.
        eval_env : int or patsy.EvalEnvironment
            Where the formula's other names are found: 0 is the caller, 1 the caller's caller.
        reference : DataFrame, Series, LifeTable, SelectTable or MortalityResults, optional
            Known rates that the model multiplies, so that its terms describe the ratio to them.
            A frame has ``rate``, or ``deaths`` and ``exposure``, and is matched on the age, the
            year and the groups that it has. A Series holds central rates by age. The rates carry
            into predictions, tables and forecasts.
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
        standard error of the ratio. A young portfolio's select table follows the reference into the
        policy years that the data has not reached, provided that only ``select()`` reads the
        duration in the model itself.

        **Limits.** A model has at most 10,000 parameters, and a formula at most 5,000 terms. A
        spline has at most 500 columns, or one for each distinct value if that is more. The numeric
        columns of one term hold at most 10^9 numbers. A category that no row has gets no parameter,
        unless ``C(x, levels=...)`` lists it. Code such as ``I(x - x.mean())`` means something else
        on new rows, and ``predict`` warns of it; use ``center(x)``.
        """
        if isinstance(eval_env, EvalEnvironment):
            scope = eval_env.namespace
        else:
            caller = sys._getframe(eval_env + 1)
            scope = ChainMap(caller.f_locals, caller.f_globals)
        roles = dict(
            zip(_ROLES, (exposure, age, period, offset, weights, freq_weights), strict=True)
        )
        roles |= {role: options.pop(role, role) for role in cls._needs if role not in roles}
        roles |= {"duration": options.pop("duration")} if "duration" in options else {}
        model = cls._with_options(options)
        source = None if reference is None else ReferenceSource(reference)
        matched_by = None if source is None else source.columns
        log_link = resolve_family(family).link.name == "log"
        if log_link:
            check_central(data, roles["exposure"])
        parts = inputs.from_formula(
            formula, data, roles, cls._needs, subset, missing, scope, matched_by, log_link
        )
        return model._build(*parts, family, source)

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
        scale : {None, "X2", "dev"} or float
            Multiply the covariance by the Pearson chi-squared or the deviance over ``df_resid``,
            or by a number. The likelihood and AIC stay those of scale 1. Smoothness is chosen
            at this scale, so overdispersed data is then smoothed more.
        cov_type : {"nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster"}
            The model's own covariance, or a sandwich over rows or over clusters of rows. HC1 is
            HC0 times ``wnobs / df_resid``. HC2 divides each squared score by 1 less the row's
            leverage, and HC3 by the square of that.
        cov_kwds : dict, optional
            For "cluster": ``groups``, one value a row or the name of a column the model reads,
            or two such for two-way clusters; and ``use_correction`` (default True), statsmodels'
            small-sample factor.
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
            model = self._rebuilt(spec, setup.frame.table, setup.reference, spec.terms)
        return model.fit(start_params, **fit_kwds)

    def loglike(self, params: Any) -> float:
        """The log-likelihood at ``params``. A dispersion still to be estimated is taken as 0."""
        likelihood = self._setup.likelihood()
        with np.errstate(all="ignore"):
            return likelihood.loglike(
                likelihood.mean(self._setup.design.value(self._vector(params)))
            )

    def score(self, params: Any) -> Floats:
        """The gradient of `loglike`."""
        vector = self._vector(params)
        return self._setup.design.jacobian(vector).T @ self._setup.problem().at(vector).score

    def score_obs(self, params: Any) -> Floats:
        """Each row's part of `score`, with rows down and parameters across."""
        vector, design = self._vector(params), self._setup.design
        check_memory(design.nobs * design.size, "Merge rows with glmmort.aggregate.")
        return scale_rows(design.jacobian(vector), self._setup.problem().at(vector).score).toarray()

    def information(self, params: Any) -> Floats:
        """The expected information. It is singular where constraints identify the model."""
        vector = self._vector(params)
        jacobian = self._setup.design.jacobian(vector)
        weights = self._setup.problem().at(vector).information
        return (jacobian.T @ scale_rows(jacobian, weights)).toarray()

    def hessian(self, params: Any) -> Floats:
        """Minus the expected `information`, as statsmodels' GLM gives with ``observed=False``."""
        return -self.information(params)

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
        setup = self._setup
        if setup.baseline is not None or setup.predictor.products:
            raise AttributeError(
                "This model is not linear in its parameters, so it has no exog. score_obs() and "
                "information() give what is usually computed from it."
            )
        if setup.stored_frame is None:
            raise AttributeError("exog needs the data, which remove_data() has removed.")
        check_memory(setup.design.nobs * setup.design.size, "Merge rows with glmmort.aggregate.")
        return setup.design.jacobian(np.zeros(setup.design.size)).toarray()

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
        return f"<{self._label(self._methods[0])}, {len(self._setup.names)} parameters, not fitted>"

    # The methods from here to `_index_models` are those that a named model overrides.

    def _configure(self) -> None:
        """Check and keep the estimator's own options."""

    def _choose_family(self, family: Family) -> Family:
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

    def _maximises(self, settings: FitSettings) -> bool:
        """Whether such a fit maximises the likelihood."""
        return settings.method == "ml"

    def _estimate(self, problem: Problem, settings: FitSettings, start: Floats | None) -> Estimate:
        """Estimate from arrays alone, so that a bootstrap can pass other deaths."""
        return likelihood_estimate(problem, self._setup.predictor.constraints, settings, start)

    def _index_models(self, estimate: Estimate) -> dict[str, Any]:
        """Time-series models that forecasts should use for some effects by default."""
        return {}

    @classmethod
    def _with_options(cls, options: dict[str, Any]) -> Self:
        model = cls.__new__(cls)
        model._set_options(options)
        return model

    def _set_options(self, options: dict[str, Any]) -> None:
        known = list(inspect.signature(self._configure).parameters)
        if strays := [name for name in options if name not in known]:
            shared = list(inspect.signature(self.from_formula).parameters)[2:-1]
            allowed = dict.fromkeys([*known, *self._needs, *shared])
            raise TypeError(
                f"{type(self).__name__} has no keyword {strays[0]!r}. It "
                f"takes {listing(allowed, 20)}."
            )
        self._options = copy.deepcopy(options)
        self._configure(**self._options)

    def _build(
        self,
        spec: ModelSpec,
        table: ColumnTable,
        environment: Environment,
        family: Any,
        source: ReferenceSource | Reference | None = None,
        read: list[tuple[str, ...]] | None = None,
    ) -> Self:
        """Check the rows, and declare the model's own terms and then the formula's."""
        family = self._choose_family(resolve_family(family))
        with collect_warnings() as caught:
            frame, evaluator, codes = model_frame(
                table,
                replace(spec, terms=read or spec.terms),
                environment,
                self._needs,
                self._exclude,
                family,
            )
            reference = None if source is None else add_reference(source, frame, spec, family)
        issue(caught)
        builder = PredictorBuilder(
            evaluator, frame.cells.deaths, spec.roles, spec.open_age, reference is not None
        )
        self._setup = setup = ModelSetup(
            spec, environment, builder.predictor, family, frame, builder.notes, builder.warnings
        )
        setup.baseline, setup.reference = self._baseline(setup), reference
        rows = None if setup.baseline else merge_rows(evaluator, codes, family)
        if rows is not None:
            builder.evaluator = evaluator = evaluator.take(rows.examples)
            builder.deaths = rows.total(builder.deaths)
        builder.notes += [text for text, _ in caught]
        self._cautions = [text for text, _ in caught]
        self._declare(builder)
        add_formula_terms(builder, spec, self._has_constant)
        design = setup.apply(evaluator).design
        if rows is None:
            setup.design = design
        else:
            setup.merged = MergedDesign(rows, design_on(design, slice(None), narrow=True))
        return self

    def _on_years(self, keep: Callable[[Floats], Mask]) -> Self:
        """The same model on the years that are kept, to which a fitted reference is refitted."""
        setup, reference = self._setup, self._setup.reference
        if (
            isinstance(reference, FittedReference)
            and not keep(reference.fit.setup.grid.periods).all()
        ):
            if reference.fit.setup.stored_frame is None:
                raise ValueError(
                    "The reference must be refitted without some of its years, but it has no "
                    "data. Give a reference whose data has not been removed."
                )
            reference = replace(reference, fit=reference.fit.estimator.refit(keep))
        table = setup.frame.table.take(keep(setup.grid.years(setup.frame.table)))
        return self._rebuilt(setup.spec, table, reference, setup.spec.terms)

    def _rebuilt(
        self,
        spec: ModelSpec,
        table: ColumnTable,
        reference: Reference | None,
        read: list[tuple[str, ...]],
    ) -> Self:
        """The same kind of model, on the rows that have values for the terms ``read``."""
        known = self._setup.environment
        environment = Environment(known.values, known.modules, lost=known.lost)
        model = self._with_options(self._options)
        return model._build(spec, table, environment, self._setup.family, reference, read)

    @classmethod
    def _restore(
        cls, options: dict[str, Any], setup: ModelSetup, fields: dict[str, Any]
    ) -> MortalityResults:
        """Results from their saved parts."""
        model = cls._with_options(options)
        model._setup, setup.baseline = setup, model._baseline(setup)
        return model._new_results(**fields)

    def _without_data(self, fit: FittedModel) -> tuple[Self, FittedModel]:
        """A copy of the model, and of one of its fits, that hold no rows."""
        model = copy.copy(self)
        model._setup = setup = self._setup.without_data()
        return model, replace(fit, setup=setup, estimator=model._estimator(fit.settings))

    def _estimator(self, settings: FitSettings) -> Estimator:
        kind, label = type(self), self._label(settings.method)
        estimate, maximises = partial(self._estimate, settings=settings), self._maximises(settings)
        return Estimator(
            kind,
            self._options,
            self._title,
            label,
            maximises,
            estimate,
            self._index_models,
            partial(self._refit, settings),
            partial(self._without_terms, settings),
            self._count_own_terms,
            self._variant(settings.method),
            self._fits_table,
        )

    def _refit(self, settings: FitSettings, keep: Callable[[Floats], Mask]) -> FittedModel:
        # Clusters are not kept, so a robust fit's overdispersion is allowed for by a scale.
        if settings.cov_type == "cluster":
            settings = replace(settings, cov_type="nonrobust", scale=settings.scale or "X2")
        return fit_of(self._on_years(keep)._fit(settings, None, None))

    def _count_own_terms(self) -> int:
        return len(self._setup.predictor.own_terms)

    def _without_terms(self, settings: FitSettings, terms: list[tuple[str, ...]]) -> FittedModel:
        setup = self._setup
        spec = replace(setup.spec, terms=[x for x in setup.spec.terms if x not in terms])
        # The terms' missing values still leave their rows out.
        model = self._rebuilt(spec, setup.frame.table, setup.reference, setup.spec.terms)
        return fit_of(model._fit(replace(settings, cov_type="nonrobust"), None, None))

    def _new_results(self, settings: FitSettings, **fields: Any) -> MortalityResults:
        fit = FittedModel(self._setup, self._estimator(settings), settings=settings, **fields)
        fit.use_t = fields.get(
            "use_t",
            isinstance(fit.family, LogNormal) if settings.use_t is None else bool(settings.use_t),
        )
        return self._results(self, fit)

    def _fit(
        self, settings: FitSettings, start_params: Any, cov_kwds: dict[str, Any] | None
    ) -> Any:
        self._check(settings)
        setup, cov_kwds = self._setup, cov_kwds or {}
        clusters = read_clusters(setup.frame, settings.cov_type, cov_kwds)
        start = None if start_params is None else self._start(start_params)
        with one_thread():
            try:
                estimator = partial(self._estimate, settings=settings, start=start)
                # Smoothness that depends on an estimated scale needs the rows' own residuals.
                scaled = setup.predictor.penalties and isinstance(settings.scale, str)
                if setup.merged is not None and self._maximises(settings) and not scaled:
                    estimate = merged_estimate(setup, setup.merged, estimator)
                else:
                    estimate = estimator(setup.problem())
            except NoLogarithmError as error:
                raise self._no_logarithm(error.rows) from None
            reported, unknown = mark_unknown(estimate, setup.design)
            results = self._new_results(
                settings, estimate=estimate, reported=reported, unknown=unknown
            )
            fit = fit_of(results)
            fit.scale = _estimate_scale(results, estimate, settings.scale)
            add_covariance(fit, clusters, cov_kwds.get("use_correction", True))
            found = self._findings(fit) + sandwich_findings(fit, clusters)
            found += constraint_findings(fit)
        estimate.sandwich = None
        fit.notes += [text for text, _ in found]
        fit.statistics["warnings"] = [
            text for text, code in found if code or text in self._cautions
        ]
        issue(found)
        return results

    def _findings(self, fit: FittedModel) -> list[Finding]:
        smoothing = " A smooth() or random() term borrows strength from the other levels."
        if "smooth" in inspect.signature(self._configure).parameters:
            smoothing = " With smooth=True each level borrows strength from its neighbours."
        elif self._needs:
            smoothing = " LeeCarter and APC with smooth=True borrow strength from neighbours."
        found = list(
            findings(fit, self._remedy, "" if self._options.get("smooth") is True else smoothing)
        )
        if fit.df_resid <= 0:
            text = (
                "The model has a parameter for every row, so it only repeats the data. Do not "
                "forecast from it or choose it by AIC; use fewer terms, or more ages and years."
            )
            found.append(Finding(text, "saturated" if "period" in self._needs else None))
        return found + [Finding(text, None) for text in fit.setup.notes + fit.estimate.notes]

    def _no_logarithm(self, rows: Mask) -> ValueError:
        table, roles = self._setup.frame.rows(), self._setup.spec.roles
        first = int(rows.argmax())
        cell = ", ".join(f"{roles[x]} {show(table.columns[roles[x]][first])}" for x in self._needs)
        replaceable = "zero_deaths" in inspect.signature(self.fit).parameters
        ways = "Pass zero_deaths=0.5, use method='ml'" if replaceable else "Use errors='poisson'"
        return ValueError(
            "This fit takes logarithms of rates, but there are no "
            f"deaths in {table.name(rows)} (the "
            f"first is {cell}). {ways}, or merge cells with glmmort.aggregate."
        )

    def _check(self, settings: FitSettings) -> None:
        choose("method", settings.method, self._methods)
        choose("cov_type", settings.cov_type, COV_TYPES)
        choose("use_t", settings.use_t, (None, True, False))
        whole_number("maxiter", settings.maxiter, 1)
        positive("tol", settings.tol)
        if not (isinstance(settings.scale, int | float) and 0 < settings.scale < np.inf):
            choose("scale, unless a positive number,", settings.scale, (None, "X2", "dev"))
        if self._setup.predictor.penalties and not (
            self._maximises(settings) or settings.method == "autoregressive"
        ):
            raise ValueError(
                f"Smooth and random terms need a joint fit of the likelihood, which this one of "
                f"{type(self).__name__} is not. Use the default method with no further options, "
                "or write the model for glmmort.glm."
            )
        if self._setup.spec.constraints and not self._maximises(settings):
            raise ValueError(
                f"Constraints need a joint fit of the likelihood, which this one of "
                f"{type(self).__name__} is not. Use the default method with no further options, "
                "or write the model for glmmort.glm."
            )
        if not self._maximises(settings) and self._setup.family.name not in (
            "poisson",
            "lognormal",
        ):
            raise ValueError(
                f"This kind of fit (method={settings.method!r}) needs the Poisson family."
            )

    def _vector(self, params: Any) -> Floats:
        if isinstance(params, pd.Series | dict):
            if absent := [name for name in self._setup.names if name not in params]:
                raise ValueError(f"The parameters given lack {listing(absent)}.")
            params = pd.Series(params)[self._setup.names]
        vector = np.array(params, dtype=float)
        if vector.shape != self._setup.names.shape:
            raise ValueError(
                f"The model has {len(self._setup.names)} parameters "
                f"({listing(self._setup.names, 3)}), but those "
                f"given have shape {vector.shape}."
            )
        return np.nan_to_num(vector, neginf=-700)

    def _start(self, start_params: Any) -> Floats:
        start = self._vector(start_params)
        start[start <= -700] = 0  # A level with no deaths in an earlier fit.
        if not np.isfinite(self._setup.problem().at(start).deviance):
            raise ValueError("The likelihood is not finite at start_params. Leave them out.")
        return start

    def _label(self, method: str) -> str:
        """A short name for a table of fits."""
        name = type(self).__name__ + self._variant(method)
        covariates = self.formula.split("~", 1)[1].strip() if self.formula else "1"
        return name if covariates == "1" else f"{name}: {covariates}"

    def _variant(self, method: str) -> str:
        """What sets a fit apart from its class's default, such as "(clip=3, svd)"."""
        details = [
            f"{name}={show(value)}"
            for name, value in self._options.items()
            if np.isscalar(value) or name in ("smooth", "law")
        ]
        details += [] if self._setup.reference is None else ["reference"]
        details += [method] if method != self._methods[0] else []
        family = self._setup.family
        details += [family.name] if family.name != "poisson" else []
        details += [family.link.name] if family.link.name == "cloglog" else []
        details += ["constrained parameters"] if self._setup.spec.constraints else []
        return f"({', '.join(details)})" if details else ""

    def _axis(self, builder: PredictorBuilder, role: str, least: int = 2) -> Variable:
        """The age, period or duration as a classification with enough levels."""
        variable = builder.variable("axis", self._setup.spec.roles[role])
        if len(variable.levels) < least:
            noun = default_name(role)
            raise ValueError(
                f"{type(self).__name__} needs at least {least} {noun}s, but column "
                f"{variable.code!r} has only {listing(variable.levels)} in the usable rows."
            )
        return variable


def _estimate_scale(
    results: MortalityResults, estimate: Estimate, scale: str | float | None
) -> float:
    if isinstance(estimate.family, LogNormal):
        estimate.family = LogNormal(results.deviance / results.wnobs)
        scale = scale or "X2"
    if not isinstance(scale, str):
        return float(scale or 1.0)
    if results.df_resid <= 0:
        raise ValueError("The scale cannot be estimated: no degrees of freedom are left.")
    return (results.pearson_chi2 if scale == "X2" else results.deviance) / results.df_resid or 1.0
