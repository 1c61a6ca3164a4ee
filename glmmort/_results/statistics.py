"""Measures of fit, fitted values and residuals."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults

from glmmort._cells.checks import Cells
from glmmort._cells.table import given_column
from glmmort._results.fit import Fit
from glmmort._solver.families import Family, NegativeBinomial
from glmmort._solver.likelihood import Likelihood
from glmmort._solver.problem import Problem
from glmmort._solver.scoring import Control
from glmmort._solver.search import solve
from glmmort._support.arrays import Floats
from glmmort._support.messages import choose
from glmmort._terms.design import Design
from glmmort._terms.index import Index, Levels
from glmmort._terms.terms import Factor

# The statistics that are worked out before the data is removed or the results are saved.
LASTING = ("nobs", "llf", "llnull", "null_deviance", "deviance", "pearson_chi2", "_mapes", "_data")


def lasting(method: Callable[[Any], Any]) -> Any:
    """A property that is worked out once and kept with the fit."""

    @functools.wraps(method)
    def get(self: Any) -> Any:
        statistics = self._fit.statistics
        if method.__name__ not in statistics:
            statistics[method.__name__] = method(self)
        return statistics[method.__name__]

    return property(get)


class Statistics(LikelihoodModelResults):
    """The part of the results that measures the fit."""

    def __init__(self, model: Any, fit: Fit) -> None:
        # statsmodels' constructor only assigns attributes, which here are read from the fit.
        self.model, self._fit = model, fit
        self._use_t = fit.estimate.family.name == "lognormal"

    @property
    def converged(self) -> bool:
        """Whether the estimator reached its solution."""
        return bool(self._fit.estimate.converged)

    @property
    def method(self) -> str:
        """The ``method`` given to ``fit``."""
        return self._fit.settings.method

    @property
    def fit_history(self) -> dict[str, Any]:
        """The number of iterations, and the deviance after each."""
        return self._fit.estimate.history

    @property
    def scale(self) -> float:
        """The factor by which the covariance allows for overdispersion."""
        return self._fit.scale

    @property
    def dispersion(self) -> float:
        """The negative binomial's a in variance = mu + a mu^2, and 0 for other families."""
        return getattr(self._family, "dispersion", 0.0)

    @property
    def dispersion_se(self) -> float:
        """The standard error of an estimated ``dispersion``, and otherwise NaN."""
        return self._fit.estimate.extras.get("dispersion_se", np.nan)

    @lasting
    def nobs(self) -> int:
        """The number of rows fitted."""
        return len(self._cells.deaths)

    @property
    def k(self) -> float:
        """The number of identified parameters."""
        return self._fit.estimate.k

    @property
    def df_model(self) -> float:
        """``k - 1``."""
        return self.k - 1

    @property
    def df_resid(self) -> float:
        """``nobs - k``."""
        return self.nobs - self.k

    @lasting
    def llf(self) -> float:
        """The log-likelihood at the estimate, whatever ``scale`` is."""
        return self._likelihood.loglike(self._mu)

    @lasting
    def deviance(self) -> float:
        """Twice the log-likelihood's distance below the saturated model's."""
        return self._deviance(self._mu)

    @lasting
    def llnull(self) -> float:
        """The log-likelihood of one rate for all rows, with the same exposure and offset."""
        likelihood = self._likelihood
        if self._family.name == "lognormal":
            family = type(self._family)(self.null_deviance / self.nobs)  # type: ignore[call-arg]
            likelihood = self.model._likelihood(family)
        return likelihood.loglike(self._null_mu)

    @lasting
    def null_deviance(self) -> float:
        """The deviance of one rate for all rows."""
        return self._deviance(self._null_mu)

    @lasting
    def pearson_chi2(self) -> float:
        """The sum of the squared Pearson residuals."""
        return float((self.resid_pearson**2).sum())

    @property
    def aic(self) -> float:
        """``-2 llf + 2 k``."""
        return -2 * self.llf + 2 * self.k

    @property
    def bic(self) -> float:
        """``-2 llf + k log(nobs)``."""
        return -2 * self.llf + self.k * float(np.log(self.nobs))

    @property
    def fittedvalues(self) -> pd.Series:
        """Expected deaths in the fitted rows."""
        return self._by_row(self._mu)

    @property
    def resid_response(self) -> pd.Series:
        """Observed less expected deaths."""
        return self._by_row(self._cells.deaths - self._mu)

    @property
    def resid_pearson(self) -> pd.Series:
        """Response residuals over their standard deviations at scale 1."""
        cells = self._cells
        residuals = self._family.pearson(cells.deaths, self._mu, cells.exposure)
        return self._by_row(residuals if cells.weights is None else residuals * cells.weights**0.5)

    @property
    def resid_deviance(self) -> pd.Series:
        """Signed square roots of each row's share of the deviance."""
        cells = self._cells
        shares = self._family.deviance(cells.deaths, self._mu, cells.exposure)
        size = np.sqrt(np.maximum(self._likelihood.weigh(shares), 0))
        return self._by_row(np.sign(cells.deaths - self._mu) * size)

    def mape(self, kind: str = "rate", truth: Any = None) -> float:
        """The mean absolute percentage error of the fitted rates.

        Parameters
        ----------
        kind : {"rate", "log"}
            Measure the error of the rates, or of their logarithms.
        truth : array_like or Series, optional
            Rates to measure against, one for each fitted row. By default the observed rates.

        Returns
        -------
        float
            In per cent. Rows whose true or observed value is zero have no percentage error and
            do not count.
        """
        choose("kind", kind, ("rate", "log"))
        if truth is None:
            return self._mapes[kind]
        if isinstance(truth, str):
            raise TypeError(f"truth must be the rates themselves, such as data[{truth!r}].")
        return self._mape(
            kind, given_column(truth, self.model._rows().index, "truth").to_numpy(float)
        )

    @lasting
    def _mapes(self) -> dict[str, float]:
        observed = self._cells.deaths / self._cells.exposure
        return {kind: self._mape(kind, observed) for kind in ("rate", "log")}

    def _mape(self, kind: str, truth: Floats) -> float:
        rows = (truth > 0) & ((truth != 1) | (kind == "rate"))
        fitted, truth = (self._mu / self._cells.exposure)[rows], truth[rows]
        with np.errstate(divide="ignore"):
            ratio = fitted / truth if kind == "rate" else np.log(fitted) / np.log(truth)
        return 100 * float(np.abs(ratio - 1).mean()) if rows.any() else np.nan

    @lasting
    def _data(self) -> dict[str, Any]:
        """What identifies the data, and which rows were left out."""
        sample = self.model._rows()
        return {**sample.fingerprint(), "left_out": dict(sample.cells.left_out)}

    @property
    def _family(self) -> Family:
        return self._fit.estimate.family

    @property
    def _cells(self) -> Cells:
        return self.model._rows().cells

    @property
    def _likelihood(self) -> Likelihood:
        return self.model._likelihood(self._family)

    @functools.cached_property
    def _mu(self) -> Floats:
        return self.model._mean(self._fit.estimate)

    @functools.cached_property
    def _null_mu(self) -> Floats:
        family, rows = self._family, np.zeros(self.nobs, dtype=np.intp)
        if isinstance(family, NegativeBinomial):
            family = NegativeBinomial(family.dispersion, estimated=False)
        likelihood = self.model._likelihood(family)
        design = Design([Factor(Levels(Index(rows, 1), rows[:1]))], self.nobs, 1)
        return likelihood.mean(design.value(solve(Problem(design, likelihood), Control()).params))

    def _deviance(self, mu: Floats) -> float:
        cells = self._cells
        shares = self._family.deviance(cells.deaths, mu, cells.exposure)
        return max(float(self._likelihood.weigh(shares).sum()), 0.0)

    def _by_row(self, values: Floats) -> pd.Series:
        return pd.Series(values, index=self.model._rows().index, copy=True)
