"""One bootstrap replicate: new deaths, and the refit."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from glmmort._engine.families import Family
from glmmort._engine.problem import Problem
from glmmort._engine.warm_refit import warm_refit
from glmmort._fit.estimate import Estimate
from glmmort._fit.fitted_model import FittedModel
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import collect_warnings, warn


class ReplicateFitter:
    """Called with a seed, gives the replicate's estimate or the reason why it failed."""

    def __init__(self, fit: FittedModel, kind: str) -> None:
        estimate, family, robust = fit.estimate, fit.family, fit.settings.cov_type != "nonrobust"
        if np.isnan(fit.statistics.get("llf", 0)):
            raise ValueError("A table of q has no deaths to resample. Fit deaths and exposure.")
        if not estimate.converged:
            raise ValueError("The fit did not converge, so it cannot be bootstrapped.")
        if kind != "residual":
            if fit.likelihood.weights is not None and family.name not in ("poisson", "binomial"):
                raise ValueError(
                    "With weights, this family cannot be drawn from. Use kind='residual'."
                )
            if robust or (fit.scale > 1.2 and family.name != "lognormal"):
                warn(
                    f"The fit allows for overdispersion, but kind={kind!r} draws from the family "
                    "alone, so its intervals may be too narrow. Use kind='residual'."
                )
        self.fit, self.kind, self.residuals = fit, kind, fit.deviance_residuals()[fit.mu > 0]
        # Steps with the fit's own inverse information keep to its constraints if these are linear.
        regular = estimate.applied.linear and not (estimate.applied.unbounded or estimate.extras)
        warm = regular and fit.estimator.maximises and not robust
        self.inverse = fit.covariance / fit.scale if warm else None

    def __call__(self, seed: np.random.SeedSequence) -> Estimate | str:
        fit, problem, start = self.fit, self._problem, self.fit.estimate.params
        likelihood = replace(problem.likelihood, deaths=self._draw(np.random.default_rng(seed)))
        if self.inverse is not None:
            live = likelihood.without(fit.mu == 0)
            params = warm_refit(problem.design, live, start, self.inverse, fit.settings.tol)
            if params is not None:
                return replace(fit.estimate, params=params, history={})
        try:
            with collect_warnings(), np.errstate(all="ignore"):
                estimate = fit.estimator.estimate(problem.on(likelihood), start=start)
        except (ValueError, np.linalg.LinAlgError) as error:
            return str(error).split(". ")[0]
        if not estimate.converged:
            return "no convergence"
        return replace(estimate, sandwich=None, history={})

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_problem"}

    @cached_property
    def _problem(self) -> Problem:
        return self.fit.setup.problem()

    def _draw(self, rng: np.random.Generator) -> Floats:
        likelihood, family, mu = self._problem.likelihood, self.fit.family, self.fit.mu
        exposure, weights = likelihood.exposure, likelihood.weights
        if self.kind == "residual":
            drawn = rng.choice(self.residuals, len(mu))
            return _invert(family, drawn if weights is None else drawn / weights**0.5, mu, exposure)
        centre = likelihood.deaths if self.kind == "semiparametric" else mu
        if weights is None:
            return family.draw(rng, centre, exposure)
        return family.draw(rng, centre * weights, exposure * weights) / weights


def _invert(family: Family, residuals: Floats, mu: Floats, exposure: Floats) -> Floats:
    """The deaths that have these deviance residuals, or the nearest possible, by bisection."""
    live = mu > 0
    mu, exposure, residuals = mu[live], exposure[live], residuals[live]
    size = np.abs(residuals)
    far = mu + (1 + size) ** 2 * (1 + family.variance(mu, exposure) ** 0.5)
    far = mu * np.exp(size) if family.name == "lognormal" else far
    far = np.minimum(far, exposure) if family.name == "binomial" else far
    near, far = mu, np.where(residuals > 0, far, 0.0)
    for _ in range(40):
        middle = (near + far) / 2
        inside = family.deviance(middle, mu, exposure) < residuals**2
        near, far = np.where(inside, middle, near), np.where(inside, far, middle)
    deaths = np.zeros(len(live))
    deaths[live] = far
    return deaths
