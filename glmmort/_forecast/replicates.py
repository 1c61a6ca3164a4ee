"""One bootstrap replicate: new deaths, and the refit."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from glmmort._covariance.estimate import Estimate
from glmmort._results.fit import Settings
from glmmort._solver.chord import refit_nearby
from glmmort._solver.families import Family
from glmmort._solver.likelihood import Likelihood
from glmmort._solver.problem import Problem
from glmmort._support.arrays import Floats
from glmmort._terms.design import Design


@dataclass(eq=False)
class Replicator:
    """Called with a seed, gives the replicate's estimate or the reason it failed.

    ``inverse`` is the fit's inverse information, where steps with it alone can reach a replicate.
    """

    model: Any
    estimate: Estimate
    settings: Settings
    kind: str
    mu: Floats
    residuals: Floats
    inverse: Floats | None

    def __call__(self, seed: np.random.SeedSequence) -> Estimate | str:
        deaths = self._draw(np.random.default_rng(seed))
        if self.inverse is not None:
            likelihood = replace(self._live, deaths=deaths)
            params = refit_nearby(
                self._problem.design,
                likelihood,
                self.estimate.params,
                self.inverse,
                self.settings.tol,
            )
            if params is not None:
                return replace(self.estimate, params=params, history={})
        problem = self._problem.on(replace(self._problem.likelihood, deaths=deaths))
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                estimate = self.model._estimate(problem, self.settings, self.estimate.params)
        except (ValueError, np.linalg.LinAlgError) as error:
            return str(error).split(". ")[0]
        return (
            replace(estimate, influence=None, history={})
            if estimate.converged
            else "no convergence"
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    @cached_property
    def _problem(self) -> Problem:
        return self.model._problem()

    @cached_property
    def _live(self) -> Likelihood:
        return self._problem.likelihood.without(self.mu == 0)

    def _draw(self, rng: np.random.Generator) -> Floats:
        likelihood, family = self._problem.likelihood, self.estimate.family
        exposure, weights = likelihood.exposure, likelihood.weights
        if self.kind == "residual":
            drawn = rng.choice(self.residuals[self.mu > 0], len(self.mu))
            return _invert(
                family, drawn if weights is None else drawn / weights**0.5, self.mu, exposure
            )
        centre = likelihood.deaths if self.kind == "semiparametric" else self.mu
        if weights is None:
            return family.draw(rng, centre, exposure)
        return family.draw(rng, centre * weights, exposure * weights) / weights


def nearby_inverse(results: Any) -> Floats | None:
    """The inverse information, if steps with it keep to every constraint of this fit."""
    fit, model = results._fit, results.model
    estimate = fit.estimate
    plain = type(model._design) is Design and model._maximises(fit.settings)
    fixed = estimate.choice.linear and not (estimate.choice.unbounded or estimate.extras)
    return (
        fit.covariance / fit.scale if plain and fixed and results.cov_type == "nonrobust" else None
    )


def _invert(family: Family, residuals: Floats, mu: Floats, exposure: Floats) -> Floats:
    """The deaths that have these deviance residuals, or the nearest possible, by bisection."""
    live = mu > 0
    mu, exposure, residuals = mu[live], exposure[live], residuals[live]
    size = np.abs(residuals)
    far = (
        mu * np.exp(size)
        if family.name == "lognormal"
        else mu + (1 + size) ** 2 * (1 + family.variance(mu, exposure) ** 0.5)
    )
    far = np.minimum(far, exposure) if family.name == "binomial" else far
    near, far = mu, np.where(residuals > 0, far, 0.0)
    for _ in range(40):
        middle = (near + far) / 2
        inside = family.deviance(middle, mu, exposure) < residuals**2
        near, far = np.where(inside, middle, near), np.where(inside, far, middle)
    deaths = np.zeros(len(live))
    deaths[live] = far
    return deaths
