"""Least squares on log rates, which for Lee-Carter is the singular value decomposition."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from glmmort._covariance.estimate import Estimate, conclude
from glmmort._covariance.influence import Influence
from glmmort._solver.families import LogNormal
from glmmort._solver.likelihood import Likelihood
from glmmort._solver.problem import Problem
from glmmort._solver.scoring import Control
from glmmort._solver.search import solve
from glmmort._support.arrays import Floats, Mask
from glmmort._terms.boundary import Boundary
from glmmort._terms.constraints import Conditions


class NoLogarithmError(ValueError):
    """Some ``rows`` have no deaths."""

    def __init__(self, rows: Mask) -> None:
        super().__init__("a cell has no deaths")
        self.rows = rows


def loggable(deaths: Floats, zero_deaths: float | None) -> Floats:
    """The deaths with each zero replaced."""
    if deaths.all():
        return deaths
    if zero_deaths is None:
        raise NoLogarithmError(deaths == 0)
    return np.where(deaths > 0, deaths, zero_deaths)


def at_risk(likelihood: Likelihood) -> Floats:
    """Exposure with the offset and weights folded in."""
    return likelihood.weigh(likelihood.mean(np.zeros(len(likelihood.deaths))))


def fit_log_rates(
    problem: Problem,
    conditions: Conditions,
    control: Control,
    start: Floats | None,
    zero_deaths: float | None,
) -> Estimate:
    """Every cell counts alike. Rows that the model cannot tell apart are pooled into one cell."""
    likelihood = problem.likelihood
    cells = problem.design.cells()
    exposure = at_risk(likelihood)
    deaths = np.bincount(cells, likelihood.weigh(likelihood.deaths))
    rates = loggable(deaths[cells], zero_deaths) / np.bincount(cells, exposure)[cells]
    shares = 1 / np.bincount(cells)[cells]
    squares = problem.on(Likelihood(LogNormal(), rates, np.ones(len(rates)), weights=shares))
    estimate = conclude(solve(squares, control, start), conditions, Boundary())
    assert estimate.influence is not None
    mu = likelihood.weigh(likelihood.mean(problem.design.value(estimate.params)))
    influence = estimate.influence.reweighted(1 / np.bincount(cells, mu)[cells])
    replaced = int((deaths == 0).sum())
    return replace(
        estimate, family=likelihood.family, influence=influence, extras={"replaced": replaced}
    )


def match_yearly_deaths(problem: Problem, estimate: Estimate, control: Control) -> Estimate:
    """Refit the first index so that each year's fitted deaths equal the observed, and recentre."""
    design, likelihood = problem.design, problem.likelihood
    term = design.bilinears[0]
    loading, index = term.loadings[0], term.indices[0]
    params, beta = estimate.params.copy(), loading.rows(estimate.params)
    deaths = index.index.total(likelihood.weigh(likelihood.deaths))
    for _ in range(max(control.maxiter, 50)):
        mu = likelihood.weigh(likelihood.mean(design.value(params)))
        fitted, slopes = index.index.total(mu), index.index.total(mu * beta)
        with np.errstate(all="ignore"):
            gaps = np.log(deaths / fitted)
        if not np.abs(gaps).max() > 1e-13 or np.isinf(gaps).any():
            break
        reach = 1 / np.abs(beta).max()
        params[index.positions] += np.clip(gaps * fitted / slopes, -reach, reach)
    if not np.abs(gaps).max() < 1e-9:
        raise ValueError(
            "No value of kappa gives the observed deaths in every year, as happens when a year has "
            "none or beta changes sign. Leave out refit_kappa, or use method='ml'."
        )
    bread = np.zeros((design.size, design.size))
    bread[index.positions, index.positions] = 1 / slopes
    rows = np.arange(design.nobs)
    years = sparse.csr_array(
        (np.ones(design.nobs), (rows, index.slots[index.index.codes])), (design.nobs, design.size)
    )
    assert estimate.influence is not None
    unshifted = params.copy()
    influence = estimate.influence.then(
        Influence(lambda: bread, lambda: years), lambda: design.jacobian(unshifted), mu
    )
    alpha, centre, loadings = (
        design.constant,
        params[index.positions].mean(),
        params[loading.positions],
    )

    def recentre(change: Floats) -> Floats:
        moved, shift = change.copy(), change[index.positions].mean(axis=0)
        moved[alpha] += centre * change[loading.positions] + np.outer(loadings, shift)
        moved[index.positions] -= shift
        return moved

    params[alpha] += centre * loadings
    params[index.positions] -= centre
    return replace(estimate, params=params, influence=influence.mapped(recentre))
