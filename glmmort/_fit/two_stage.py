"""The two-stage iterations of the selection papers.

Each round fits Lee-Carter to the mean over durations of the log rates less the select effects.
Each select effect is then its cell's mean residual less that of its age's ultimate durations.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from glmmort._engine.constraints import Constraints
from glmmort._engine.factors import FactorCodes
from glmmort._engine.families import LogNormal, Poisson
from glmmort._engine.likelihood import Likelihood
from glmmort._engine.problem import Problem
from glmmort._engine.scoring import Control
from glmmort._engine.search import solve
from glmmort._engine.terms import Factor
from glmmort._engine.zero_deaths import ZeroDeathLevels
from glmmort._fit.estimate import Estimate
from glmmort._fit.log_rates import at_risk, distinct_cells, replace_zeros
from glmmort._fit.maximum_likelihood import count_parameters, estimate_at
from glmmort._fit.sandwich import Sandwich, scale_rows
from glmmort._utils.arrays import Floats


def fit_two_stage(
    problem: Problem,
    select: Factor,
    ages: FactorCodes,
    constraints: Constraints,
    control: Control,
    start: Floats | None,
    svd: bool,
    zero_deaths: float | None,
) -> Estimate:
    """With ``svd``, plain means and least squares; otherwise exposure weights and Poisson."""
    likelihood, design, levels = problem.likelihood, problem.design, select.levels
    base = problem.part([term for term in design.terms if term is not select])
    exposure = at_risk(likelihood)
    observed = np.log(likelihood.weigh(replace_zeros(likelihood.deaths, zero_deaths)) / exposure)
    weights = likelihood.copies if svd else exposure
    cells = distinct_cells(base.design)
    shares = weights / np.bincount(cells, weights)[cells]
    averaging = _averaging(problem, select, ages, weights)

    params = np.zeros(design.size) if start is None else start
    rounds: list[Floats] = []
    deviances, changes = [], []
    while len(rounds) < control.maxiter:
        rates = np.exp(np.bincount(cells, shares * (observed - select.value(params)))[cells])
        if svd:
            pseudo = Likelihood(LogNormal(), rates, np.ones(design.nobs), weights=shares)
        else:
            pseudo = Likelihood(Poisson(), rates * exposure, exposure)
        solution = solve(
            base.on(pseudo), Control(tol=min(control.tol, 1e-14)), params if rounds else start
        )
        first = estimate_at(solution, constraints, ZeroDeathLevels())
        previous, params = params, first.params.copy()
        params[levels.positions] = (averaging @ (observed - base.design.value(params)))[
            levels.positions
        ]
        rounds.append(params)
        deviances.append(problem.at(params).deviance)
        changes.append(float(np.abs(design.value(params) - design.value(previous)).max()))
        settled = first.converged and changes[-1] <= max(control.tol, 1e-12) * 100
        if settled or not first.converged:
            break

    # Linearise the two sets of equations in the log rates, whose variance is about 1 / mu.
    assert first.sandwich is not None
    inner, own = first.sandwich, solution.problem.at(first.params).information
    instruments = scale_rows(inner.instruments(), own)
    by_select = design.with_terms([select]).jacobian(params)
    by_base = base.design.jacobian(params)

    def bread() -> Floats:
        first_bread = inner.bread()
        feedback = (instruments.T @ by_select).T @ first_bread.T
        system = np.eye(design.size) + feedback.T + (averaging @ by_base).toarray()
        return np.linalg.solve(system, np.hstack([first_bread, np.eye(design.size)]))

    mu = likelihood.weigh(likelihood.mean(design.value(params)))
    sandwich = Sandwich(bread, lambda: sparse.hstack([instruments, averaging.T], format="csr"))
    first.k = count_parameters(replace(problem, restrictions=solution.problem.restrictions), params)
    first.history = {"iteration": len(rounds), "deviance": deviances, "change": changes}
    first.history["params"] = np.array(rounds)
    first.extras = {"replaced": int((likelihood.deaths == 0).sum())}
    first.sandwich = sandwich.reweighted(1 / mu)
    return replace(first, params=params, family=likelihood.family, converged=settled)


def _averaging(
    problem: Problem, select: Factor, ages: FactorCodes, weights: Floats
) -> sparse.csr_array:
    """The matrix that gives each cell's mean residual less that of its age's baseline."""
    levels, count = select.levels, problem.design.nobs
    index = levels.index
    shares = weights / index.total(weights)[index.codes]
    means = sparse.csr_array((shares, (index.codes, np.arange(count))), (index.size, count))
    age = index.within(ages)
    assert age is not None and levels.free is not None
    baseline = np.zeros(ages.size, dtype=np.intp)
    baseline[age[levels.slots < 0]] = np.flatnonzero(levels.slots < 0)
    return problem.design.coding(levels).T @ (means - means[baseline[age]])
