"""Least squares on log rates, which for Lee-Carter is the singular value decomposition."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from glmmort._data.table import combine
from glmmort._engine.constraints import Constraints
from glmmort._engine.design import Design
from glmmort._engine.families import LogNormal
from glmmort._engine.likelihood import Likelihood
from glmmort._engine.problem import Problem
from glmmort._engine.scoring import Control
from glmmort._engine.search import solve
from glmmort._engine.terms import Linear
from glmmort._engine.zero_deaths import ZeroDeathLevels
from glmmort._fit.estimate import Estimate
from glmmort._fit.maximum_likelihood import estimate_at
from glmmort._fit.sandwich import Sandwich
from glmmort._utils.arrays import Floats, Ints, Mask

# Newton's steps match each year's deaths to rounding error within a few iterations, so the fit's
# own ``maxiter`` may only raise their number. A log ratio that is left above the last has failed.
_FEWEST_STEPS = 50
_MATCHED = 1e-13
_UNMATCHED = 1e-9


class NoLogarithmError(ValueError):
    """Some ``rows`` have no deaths, so their log rates do not exist."""

    def __init__(self, rows: Mask) -> None:
        super().__init__("a cell has no deaths")
        self.rows = rows


def replace_zeros(deaths: Floats, zero_deaths: float | None) -> Floats:
    """The deaths with each zero replaced."""
    if deaths.all():
        return deaths
    if zero_deaths is None:
        raise NoLogarithmError(deaths == 0)
    return np.where(deaths > 0, deaths, zero_deaths)


def at_risk(likelihood: Likelihood) -> Floats:
    """Exposure with the offset and weights folded in."""
    return likelihood.weigh(likelihood.mean(np.zeros(len(likelihood.deaths))))


def pooled_rates(likelihood: Likelihood, cells: Ints, zero_deaths: float | None) -> Floats:
    """For each row, the total deaths of its cell over the total exposure."""
    deaths = np.bincount(cells, likelihood.weighted_deaths)[cells]
    rates = replace_zeros(deaths, zero_deaths) / np.bincount(cells, at_risk(likelihood))[cells]
    # An assumed death has the mean weight of its cell's rows, as an observed one would.
    weights = np.bincount(cells, likelihood.weigh(np.ones(len(cells))))
    return rates * np.where(deaths > 0, 1, (weights / np.bincount(cells, likelihood.copies))[cells])


def fit_log_rates(
    problem: Problem,
    constraints: Constraints,
    control: Control,
    start: Floats | None,
    zero_deaths: float | None,
) -> Estimate:
    """Unweighted least squares, after pooling the rows that the model cannot tell apart."""
    likelihood = problem.likelihood
    cells = distinct_cells(problem.design)
    rates = pooled_rates(likelihood, cells, zero_deaths)
    shares = 1 / np.bincount(cells)[cells]
    squares = problem.on(Likelihood(LogNormal(), rates, np.ones(len(rates)), weights=shares))
    estimate = estimate_at(solve(squares, control, start), constraints, ZeroDeathLevels())
    assert estimate.sandwich is not None
    mu = likelihood.weigh(likelihood.mean(problem.design.value(estimate.params)))
    sandwich = estimate.sandwich.reweighted(1 / np.bincount(cells, mu)[cells])
    replaced = int((np.bincount(cells, likelihood.deaths) == 0).sum())
    return replace(
        estimate,
        family=likelihood.family,
        sandwich=sandwich,
        observed_rates="logs",
        replaced_zeros=replaced,
    )


def match_yearly_deaths(problem: Problem, estimate: Estimate, control: Control) -> Estimate:
    """Refit the first index so that each year's fitted deaths equal the observed, and recentre."""
    design, likelihood = problem.design, problem.likelihood
    term = design.bilinears[0]
    loading, index = term.loadings[0], term.indices[0]
    params, beta = estimate.params.copy(), loading.rows(estimate.params)
    deaths = index.index.total(likelihood.weighted_deaths)
    for _ in range(max(control.maxiter, _FEWEST_STEPS)):
        mu = likelihood.weigh(likelihood.mean(design.value(params)))
        fitted, slopes = index.index.total(mu), index.index.total(mu * beta)
        with np.errstate(all="ignore"):
            gaps = np.log(deaths / fitted)
        if not np.abs(gaps).max() > _MATCHED or np.isinf(gaps).any():
            break
        reach = 1 / np.abs(beta).max()  # No step moves a log rate by more than 1.
        params[index.positions] += np.clip(gaps * fitted / slopes, -reach, reach)
    if not np.abs(gaps).max() < _UNMATCHED:
        raise ValueError(
            "No value of kappa gives the observed deaths in every year, as happens when a year has "
            "none or beta changes sign. Leave out refit_kappa, or use method='ml'."
        )
    # The refit is a second stage, with one equation for each year's total deaths.
    bread = np.zeros((design.size, design.size))
    bread[index.positions, index.positions] = 1 / slopes
    rows = np.arange(design.nobs)
    years = sparse.csr_array(
        (np.ones(design.nobs), (rows, index.slots[index.index.codes])), (design.nobs, design.size)
    )
    assert estimate.sandwich is not None
    unshifted = params.copy()
    sandwich = estimate.sandwich.then(
        Sandwich(lambda: bread, lambda: years), lambda: design.jacobian(unshifted), mu
    )
    alpha, loadings = design.constant, params[loading.positions]
    centre = params[index.positions].mean()

    def recentre(change: Floats) -> Floats:
        moved, shift = change.copy(), change[index.positions].mean(axis=0)
        moved[alpha] += centre * change[loading.positions] + np.outer(loadings, shift)
        moved[index.positions] -= shift
        return moved

    params[alpha] += centre * loadings
    params[index.positions] -= centre
    return replace(estimate, params=params, sandwich=sandwich.mapped(recentre))


def distinct_cells(design: Design) -> Ints:
    """Number the groups of rows that every term treats alike."""
    columns: list[np.ndarray] = list({id(x.index): x.index.codes for x in design.levels}.values())
    for term in design.terms:
        if isinstance(term, Linear):
            columns.extend(term.matrix.T)
        elif term.multiplier is not None:
            columns.append(term.multiplier)
    return combine(columns, design.nobs, sort=True)
