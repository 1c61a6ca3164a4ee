"""One bootstrap replicate: new deaths, and the refit."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from glmmort._engine.problem import Problem
from glmmort._engine.warm_refit import warm_refit
from glmmort._fit.estimate import Estimate
from glmmort._fit.fitted_model import FittedModel
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import collect_warnings


class DeathSampler:
    """Draws deaths with the right mean, and the variance that the fit allows for."""

    def __init__(self, fit: FittedModel, kind: str) -> None:
        self._family, data = fit.family, fit.likelihood
        self._centre = data.deaths if kind == "semiparametric" else fit.mu
        self._exposure, scale = data.exposure, fit.scale
        self._resampled = np.zeros(fit.nobs, dtype=bool)
        if kind == "residual":
            if fit.df_resid <= 0:
                raise ValueError("The fit has no residuals to resample. Use kind='parametric'.")
            scale = fit.pearson_scale if fit.settings.scale is None else scale
        self._scale = max(scale, 1e-12) / data.weigh(np.ones(fit.nobs))
        if kind == "residual":
            self._pool(fit)

    def __call__(self, rng: np.random.Generator) -> Floats:
        deaths, rows = (
            self._family.draw(rng, self._centre, self._exposure, self._scale),
            self._resampled,
        )
        if rows.any():
            deaths[rows] = self._deaths(rng.choice(self._residuals, len(rows)))[rows]
        return deaths

    def _pool(self, fit: FittedModel) -> None:
        """Standardise the Pearson residuals, and find the rows that can take any of them.

        A row with few expected deaths could get negative deaths, so it is drawn from the family.
        """
        variance = self._family.variance(fit.mu, self._exposure)
        self._sd = np.sqrt(self._scale * variance)
        large = (fit.mu > 3 * self._sd) | (self._family.name == "lognormal")
        residuals = fit.pearson_residuals()[large]
        if len(residuals) < 10 or not residuals.std() > 0:
            return
        self._residuals = (residuals - residuals.mean()) / residuals.std()
        low, high = (self._deaths(x) for x in (self._residuals.min(), self._residuals.max()))
        most = self._exposure if self._family.name == "binomial" else np.inf
        self._resampled = large & (low >= 0) & (high <= most)

    def _deaths(self, residuals: Floats) -> Floats:
        if self._family.name == "lognormal":
            return self._centre * np.exp(residuals * np.sqrt(self._scale))
        return self._centre + residuals * self._sd


class ReplicateFitter:
    """Called with a seed, gives the replicate's estimate or the reason why it failed."""

    def __init__(self, fit: FittedModel, kind: str) -> None:
        estimate, self._fit, self._draw = fit.estimate, fit, DeathSampler(fit, kind)
        # Steps with the fit's own inverse information keep to its constraints if these are linear.
        regular = estimate.applied.linear and not (estimate.applied.unbounded or fit.setup.baseline)
        warm = regular and fit.estimator.maximises and fit.settings.cov_type == "nonrobust"
        self._inverse = fit.covariance / fit.scale if warm else None
        self._shift, self._prior = np.zeros(len(estimate.params)), None
        if not fit.estimator.maximises:
            self._calibrate(kind)

    def __call__(self, seed: np.random.SeedSequence) -> Estimate | str:
        rng = np.random.default_rng(seed)
        estimate = self._refit(self._draw(rng))
        if isinstance(estimate, str):
            return estimate
        params = estimate.params + self._shift
        if self._prior is not None:
            params += self._prior @ rng.standard_normal(self._prior.shape[1])
        return replace(estimate, params=params, sandwich=None, history={})

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_problem"}

    @cached_property
    def _problem(self) -> Problem:
        return self._fit.setup.problem().on(self._fit.known_dispersion())

    def _calibrate(self, kind: str) -> None:
        """Allow for an estimator that does not return its own estimate from its fitted deaths.

        A random effect also has a variance that new deaths alone cannot show.
        """
        fit, observed = self._fit, self._refit(self._problem.likelihood.deaths)
        if (
            isinstance(observed, Estimate)
            and observed.sandwich
            and observed.sandwich.prior is not None
        ):
            values, vectors = np.linalg.eigh(observed.sandwich.prior)
            self._prior = (vectors * np.sqrt(np.maximum(values, 0)))[:, values > 1e-12 * values[-1]]
        if kind != "semiparametric" and isinstance(expected := self._refit(fit.mu), Estimate):
            self._shift = fit.estimate.params - expected.params

    def _refit(self, deaths: Floats) -> Estimate | str:
        fit, problem, start = self._fit, self._problem, self._fit.estimate.params
        likelihood = replace(problem.likelihood, deaths=deaths)
        if self._inverse is not None:
            live = likelihood.without(fit.mu == 0) if fit.estimate.zero_levels.empty else likelihood
            params = warm_refit(problem.design, live, start, self._inverse, fit.settings.tol)
            if params is not None:
                return replace(fit.estimate, params=params)
        try:
            with collect_warnings(), np.errstate(all="ignore"):
                estimate = fit.estimator.estimate(problem.on(likelihood), start=start)
                if not estimate.converged:
                    estimate = fit.estimator.estimate(problem.on(likelihood), start=None)
        except (ValueError, np.linalg.LinAlgError) as error:
            return str(error).split(". ")[0]
        return estimate if estimate.converged else "no convergence"
