"""One bootstrap replicate: new deaths, and the refit."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from glmmort._bootstrap.death_sampler import DeathSampler
from glmmort._engine.matrix_roots import CovarianceRoot
from glmmort._engine.problem import Problem
from glmmort._engine.warm_refit import warm_refit
from glmmort._fit.estimate import Estimate
from glmmort._fit.fitted_model import FittedModel
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import collect_warnings


class ReplicateFitter:
    """Called with a seed, gives the replicate's estimate or the reason why it failed."""

    def __init__(self, fit: FittedModel, kind: str) -> None:
        estimate, self._fit, self._draw = fit.estimate, fit, DeathSampler(fit, kind)
        # Steps with the fit's own inverse information keep to its constraints if these are linear.
        regular = estimate.applied.linear and not (estimate.applied.unbounded or fit.setup.baseline)
        exact = fit.estimator.maximises and not fit.is_penalised
        warm = regular and exact and fit.settings.cov_type == "nonrobust"
        self._inverse = fit.covariance * (1 / fit.scale) if warm else None
        self._shift = np.zeros(len(estimate.params))
        self._prior: CovarianceRoot | None = None
        self._settings = fit.settings
        if not exact:
            self._calibrate(kind)

    def __call__(self, seed: np.random.SeedSequence) -> Estimate | str:
        rng = np.random.default_rng(seed)
        estimate = self._refit(self._draw(rng))
        if isinstance(estimate, str):
            return estimate
        params = estimate.params + self._shift
        if self._prior is not None:
            params += self._prior.times(rng.standard_normal(self._prior.width))
        if estimate.smoothing is not None:  # The replicate held the fit's smoothing parameters.
            own = self._fit.estimate
            estimate = replace(
                estimate,
                dispersion_se=own.dispersion_se,
                shrinkage=own.shrinkage,
                smoothing=own.smoothing,
                autoregression=own.autoregression,
            )
        return replace(estimate, params=params, sandwich=None, history={})

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_problem"}

    @cached_property
    def _problem(self) -> Problem:
        return self._fit.setup.problem().on(self._fit.known_dispersion())

    def _calibrate(self, kind: str) -> None:
        """Allow for an estimator that does not return its own estimate from its fitted deaths.

        A smooth or random effect also has a variance that new deaths alone cannot show. With it
        added, the replicates keep the fit's smoothing parameters.
        """
        fit, observed = self._fit, self._refit(self._problem.likelihood.deaths)
        if isinstance(observed, Estimate) and observed.sandwich and observed.sandwich.prior:
            self._prior = observed.sandwich.prior().root()
            self._settings = replace(fit.settings, held=observed.smoothing_point)
        if kind != "semiparametric":  # The other kinds draw about the fitted deaths.
            expected = self._refit(fit.mu)
            if isinstance(expected, Estimate):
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
                refit = partial(
                    fit.estimator.estimate, problem.on(likelihood), settings=self._settings
                )
                estimate = refit(start=start)
                if not estimate.converged:
                    estimate = refit(start=None)
        except (ValueError, np.linalg.LinAlgError) as error:
            return str(error).split(". ")[0]
        return estimate if estimate.converged else "no convergence"
