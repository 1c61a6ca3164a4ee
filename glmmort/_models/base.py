"""The model that every estimator extends."""

import inspect
import re
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from glmmort._covariance.estimate import Estimate, maximum_likelihood
from glmmort._covariance.influence import scale_rows
from glmmort._estimators.log_rates import NoLogarithmError
from glmmort._forecast.outline import Outline, outline
from glmmort._formula.request import AMOUNTS
from glmmort._models.construction import Construction
from glmmort._models.results import MortalityResults
from glmmort._models.storage import register
from glmmort._results.diagnosis import Finding, findings, mark_unknown
from glmmort._results.errors import add_covariance, read_clusters
from glmmort._results.fit import Fit, Settings
from glmmort._solver.families import Family, NegativeBinomial
from glmmort._solver.likelihood import Likelihood
from glmmort._solver.problem import Problem
from glmmort._solver.ridge import weak_split
from glmmort._support.arrays import Floats, Mask
from glmmort._support.messages import (
    DataWarning,
    IdentificationWarning,
    choose,
    listing,
    show,
    warn,
    whole_number,
)
from glmmort._support.threads import one_thread


class MortalityModel(Construction):
    """What all estimators share. Build one with `from_formula`, or on arrays.

    Parameters
    ----------
    endog : array_like
        Deaths. They need not be whole numbers.
    exog : array_like or DataFrame, optional
        Covariates. No constant is added.
    exposure, age, period, offset, weights : array_like
        One value a row; a Series is matched to ``endog`` by index. See `from_formula`.
    family, missing, **options
        As for `from_formula`.
    """

    _title: ClassVar[str] = "Mortality model"
    _methods: ClassVar[tuple[str, ...]] = ("ml",)
    _results: ClassVar[type[MortalityResults]] = MortalityResults
    _remedy: str = "Use fewer terms, or leave out or merge ages and years with few deaths."

    def __init_subclass__(cls) -> None:
        register(cls)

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
    ) -> MortalityResults:
        """Fit by maximum likelihood. The model is left unchanged.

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
            or by a number. The likelihood and AIC stay those of scale 1.
        cov_type : {"nonrobust", "HC0", "cluster"}
            The model's own covariance, or a sandwich over rows or over clusters of rows.
        cov_kwds : dict, optional
            For "cluster": ``groups``, one value a row or the name of a column the model reads,
            and ``use_correction`` (default True), statsmodels' small-sample factor.

        Returns
        -------
        MortalityResults
        """
        return self._fit(
            Settings(method, {}, maxiter, tol, scale, cov_type), start_params, cov_kwds
        )

    def loglike(self, params: Any) -> float:
        """The log-likelihood at ``params``. A dispersion still to be estimated is taken as 0."""
        likelihood = self._likelihood(self._family)
        with np.errstate(all="ignore"):
            return likelihood.loglike(likelihood.mean(self._design.value(self._vector(params))))

    def score(self, params: Any) -> Floats:
        """The gradient of `loglike`."""
        vector = self._vector(params)
        return self._design.jacobian(vector).T @ self._problem().at(vector).score

    def information(self, params: Any) -> Floats:
        """The expected information. It is singular where constraints identify the model."""
        vector = self._vector(params)
        jacobian = self._design.jacobian(vector)
        weights = self._problem().at(vector).information
        return (jacobian.T @ scale_rows(jacobian, weights)).toarray()

    def hessian(self, params: Any) -> Floats:
        """Minus the expected `information`, as statsmodels' GLM gives with ``observed=False``."""
        return -self.information(params)

    def _fit(self, settings: Settings, start_params: Any, cov_kwds: dict[str, Any] | None) -> Any:
        self._check(settings)
        clusters = read_clusters(self._rows(), settings.cov_type, cov_kwds or {})
        start = None if start_params is None else self._start(start_params)
        with one_thread():
            try:
                estimate = self._estimate(self._problem(), settings, start)
            except NoLogarithmError as error:
                raise self._no_logarithm(
                    error.rows, "zero_deaths" in inspect.signature(self.fit).parameters
                ) from None
            reported, unknown = mark_unknown(estimate, self._design)
            fit = Fit(estimate, settings, reported, unknown, np.zeros((0, 0)), 1.0, [])
            results = self._results(self, fit)
            add_covariance(results, clusters, (cov_kwds or {}).get("use_correction", True))
            for text, category in self._findings(fit):
                fit.notes.append(text)
                if category is not None:
                    warn(text, category)
        return results

    def _no_logarithm(self, rows: Mask, replaceable: bool) -> ValueError:
        table, roles = self._rows().rows(), self._recipe.roles
        first = int(rows.argmax())
        cell = ", ".join(f"{roles[x]} {show(table.columns[roles[x]][first])}" for x in self._needs)
        ways = "Pass zero_deaths=0.5, use method='ml'" if replaceable else "Use errors='poisson'"
        return ValueError(
            "This fit takes logarithms of rates, but there are no "
            f"deaths in {table.name(rows)} (the "
            f"first is {cell}). {ways}, or merge cells with glmmort.aggregate."
        )

    def _check(self, settings: Settings) -> None:
        choose("method", settings.method, self._methods)
        choose("cov_type", settings.cov_type, ("nonrobust", "HC0", "cluster"))
        whole_number("maxiter", settings.maxiter, 1)
        if not settings.tol > 0:
            raise ValueError(f"tol must be positive, not {settings.tol!r}.")
        if not (isinstance(settings.scale, int | float) and 0 < settings.scale < np.inf):
            choose("scale, unless a positive number,", settings.scale, (None, "X2", "dev"))
        if not self._maximises(settings) and self._family.name not in ("poisson", "lognormal"):
            raise ValueError(
                f"This kind of fit (method={settings.method!r}) needs the Poisson family."
            )

    def _findings(self, fit: Fit) -> list[Finding]:
        estimate, (notes, warnings) = fit.estimate, self._remarks
        found = findings(estimate, self._predictor, self._design, self._remedy)
        found += [(text, IdentificationWarning) for text in warnings]
        weak = estimate.converged and self._maximises(fit.settings)
        if weak and (error := weak_split(self._design, estimate.params, fit.covariance)):
            text = (
                "The split of the trend between period and cohort is barely determined: the cohort "
                f"effect's slope has a standard error of {error:.3f} a "
                "year. Fitted rates are sound, "
                f"but kappa, gamma and forecasts are fragile. {self._remedy}"
            )
            found.append((text, IdentificationWarning))
        plain = fit.settings.scale is None and fit.settings.cov_type == "nonrobust"
        if AMOUNTS in self._recipe.marks and plain and estimate.family.name == "poisson":
            text = (
                "The deaths are weighted by amounts, so Poisson errors are far too small and the "
                "AIC means little. Fit with scale='X2' or cov_type='HC0'."
            )
            found.append((text, DataWarning))
        if estimate.k >= self._design.nobs:
            text = (
                "The model has a parameter for every row, so it only repeats the data. Do not "
                "forecast from it or choose it by AIC; use fewer terms, or more ages and years."
            )
            found.append((text, IdentificationWarning if "period" in self._needs else None))
        if isinstance(family := estimate.family, NegativeBinomial):
            error = estimate.extras.get("dispersion_se")
            source = "as given" if error is None else f"standard error {error:.3g}; k counts it"
            found.append((f"Dispersion: {family.dispersion:.6g} ({source}).", None))
        return found + [(text, None) for text in notes + estimate.notes]

    def _vector(self, params: Any) -> Floats:
        if isinstance(params, pd.Series | dict):
            if absent := [name for name in self._names if name not in params]:
                raise ValueError(f"The parameters given lack {listing(absent)}.")
            params = pd.Series(params)[self._names]
        vector = np.array(params, dtype=float)
        if vector.shape != self._names.shape:
            raise ValueError(
                f"The model has {len(self._names)} parameters "
                f"({listing(self._names, 3)}), but those "
                f"given have shape {vector.shape}."
            )
        return np.nan_to_num(vector, neginf=-700)

    def _start(self, start_params: Any) -> Floats:
        start = self._vector(start_params)
        start[start <= -700] = 0  # A level with no deaths in an earlier fit.
        if not np.isfinite(self._problem().at(start).deviance):
            raise ValueError("The likelihood is not finite at start_params. Leave them out.")
        return start

    def _likelihood(self, family: Family) -> Likelihood:
        cells = self._rows().cells
        return Likelihood(family, cells.deaths, cells.exposure, cells.offset, cells.weights)

    def _problem(self) -> Problem:
        restrictions = self._predictor.conditions.restrictions
        return Problem(self._design, self._likelihood(self._family), restrictions)

    def _mean(self, estimate: Estimate) -> Floats:
        value = self._design.value(estimate.params)
        value[estimate.boundary.rows(self._design)] = -np.inf
        return self._likelihood(estimate.family).mean(value)

    def _constraints(self, estimate: Estimate) -> list[str]:
        """The constraints in words, with the effects' names filled in."""
        blocks = self._predictor.blocks
        owners = {
            "{" + str(at) + "}": name for name, positions in blocks.items() for at in positions
        }
        pattern = re.compile(r"\{\d+\}")
        texts = (pattern.sub(lambda x: owners.get(x[0], x[0]), x) for x in estimate.choice.texts)
        return list(dict.fromkeys(texts))

    def _label(self, method: str) -> str:
        """A short name for a table of fits."""
        details = [
            f"{name}={show(value)}" for name, value in self._options.items() if np.isscalar(value)
        ]
        details += [method] if method != self._methods[0] else []
        details += [self._family.name] if self._family.name != "poisson" else []
        covariates = self.formula.split("~", 1)[1].strip() if self.formula else "1"
        name = type(self).__name__ + (f"({', '.join(details)})" if details else "")
        return name if covariates == "1" else f"{name}: {covariates}"

    @cached_property
    def _outline(self) -> Outline:
        return outline(self._reader(), self._inputs, self._recipe.roles)

    def _without_data(self) -> Self:
        model = type(self).__new__(type(self))
        kept = {"_inputs": self._inputs, "_outline": self._outline, "_sample": None}
        model.__dict__.update({**self.__getstate__(), **kept})
        return model

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_design"}

    def __repr__(self) -> str:
        return f"<{self._label(self._methods[0])}, {len(self._names)} parameters, not fitted>"

    def _maximises(self, settings: Settings) -> bool:
        """Whether such a fit maximises the likelihood."""
        return settings.method == "ml"

    def _estimate(self, problem: Problem, settings: Settings, start: Floats | None) -> Estimate:
        """Estimate from arrays alone, so that a bootstrap can pass other deaths."""
        return maximum_likelihood(problem, self._predictor.conditions, settings.control, start)

    def _dynamics(self, estimate: Estimate) -> dict[str, Any]:
        """Time-series models that forecasts should use for some effects by default."""
        return {}
