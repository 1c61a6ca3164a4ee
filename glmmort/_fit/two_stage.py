"""The two-stage iterations of the selection papers.

Each round fits Lee-Carter to the mean over durations of the log rates less the select effects.
In the 2022 paper's printed steps, each select effect is then its cell's mean residual, and each
round multiplies the error by the share of the exposure that is select. The faster variants subtract
the mean residual of the age's ultimate durations, which removes that error at once.

Rows that share an age, year, duration and covariates are summed before any logarithm is taken.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from glmmort._data.table import combine
from glmmort._engine.constraints import Constraints
from glmmort._engine.design import Design
from glmmort._engine.factors import FactorCodes
from glmmort._engine.families import LogNormal, Poisson
from glmmort._engine.likelihood import Likelihood
from glmmort._engine.problem import Problem
from glmmort._engine.scoring import Control
from glmmort._engine.search import solve
from glmmort._engine.terms import Factor
from glmmort._engine.zero_deaths import ZeroDeathLevels
from glmmort._fit.estimate import Estimate
from glmmort._fit.log_rates import at_risk, distinct_cells, pooled_rates
from glmmort._fit.maximum_likelihood import count_parameters, estimate_at, without_zero_death_levels
from glmmort._fit.sandwich import Sandwich, scale_rows
from glmmort._formula.setup import ModelSetup
from glmmort._utils.arrays import Floats, Ints


def duration_cells(setup: ModelSetup) -> Ints:
    """Number the groups of rows that are summed. The ultimate durations are kept apart."""
    durations = setup.evaluator().bounds(setup.spec.roles["duration"])[0]
    return combine([distinct_cells(setup.design), durations], len(durations), sort=True)


def fit_two_stage(
    problem: Problem,
    select: Factor,
    ages: FactorCodes,
    constraints: Constraints,
    control: Control,
    start: Floats | None,
    pools: Ints,
    method: str,
    zero_deaths: float | None,
) -> Estimate:
    """Plain means and least squares for "two_stage_svd"; otherwise exposure weights and Poisson."""
    svd, printed = method == "two_stage_svd", method == "two_stage_printed"
    likelihood, design, levels = problem.likelihood, problem.design, select.levels
    exposure, observed = at_risk(likelihood), np.log(pooled_rates(likelihood, pools, zero_deaths))
    # As in maximum likelihood, a level with no deaths has rate 0 and leaves the others alone.
    informed, zero_levels = without_zero_death_levels(problem)
    live = ~zero_levels.rows(design)
    base = informed.part([term for term in design.terms if term is not select])
    base_zeros = ZeroDeathLevels(
        {
            base.design.terms.index(design.terms[number]): empty
            for number, empty in zero_levels.empty.items()
            if design.terms[number] is not select
        }
    )
    weights = 1 / np.bincount(pools)[pools] if svd else exposure
    cells = distinct_cells(base.design)
    shares = _shares(weights * live, cells)
    averaging = _averaging(problem, select, None if printed else ages, weights * live)

    params = np.zeros(design.size) if start is None else start
    rounds: list[Floats] = []
    deviances, changes = [], []
    while len(rounds) < control.maxiter:
        rates = np.exp(np.bincount(cells, shares * (observed - select.value(params)))[cells])
        if svd:
            pseudo = Likelihood(LogNormal(), rates, np.ones(design.nobs), weights=shares)
        else:
            pseudo = Likelihood(Poisson(), rates * exposure, exposure).without(~live)
        solution = solve(
            base.on(pseudo), Control(tol=min(control.tol, 1e-14)), params if rounds else start
        )
        first = estimate_at(solution, constraints, base_zeros)
        previous, params = params, first.params.copy()
        params[levels.positions] = (averaging @ (observed - base.design.value(params)))[
            levels.positions
        ]
        rounds.append(params)
        deviances.append(informed.at(params).deviance)
        moved = params - previous
        if not printed:
            moved = (design.value(params) - design.value(previous))[live]
        changes.append(float(np.abs(moved).max()))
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
    k = count_parameters(replace(problem, restrictions=solution.problem.restrictions), params)
    if k < count_parameters(solution.problem, params) + len(levels.positions):
        raise ValueError(
            "The select effects are aliased with the rest of the model, as with a covariate of "
            "duration, so the two stages cannot separate them. Give a shorter select_period, "
            "or use method='ml', which names the parameters concerned."
        )
    first.k = k
    first.history = {"iteration": len(rounds), "deviance": deviances, "change": changes}
    first.history["params"] = np.array(rounds)
    no_deaths = (np.bincount(pools, likelihood.deaths) == 0)[pools]
    first.replaced_zeros = len(np.unique(pools[live & no_deaths]))
    unseen = levels.slots[(levels.index.total(live * 1.0) == 0) & (levels.slots >= 0)]
    first.applied.uninformed += unseen.tolist()
    if printed:
        # A Poisson fit lies above the mean of the log rates by half their variance. Only the
        # ultimate durations can take up that gap, so it is divided by their share of the exposure.
        squares = exposure * live * (np.log(rates) - base.design.value(params)) ** 2
        ultimate = exposure * (levels.slots < 0)[levels.index.codes]
        first.alpha_bias = ages.total(squares) / ages.total(ultimate) / 2
    first.sandwich = sandwich.reweighted(
        1 / (_shares(weights, pools) * np.bincount(pools, mu)[pools])
    )
    first.zero_levels = zero_levels
    return replace(first, params=params, family=likelihood.family, converged=settled)


def mean_residuals(
    problem: Problem,
    select: Factor,
    cells: Ints,
    pools: Ints,
    rounds: Floats,
    zero_deaths: float | None,
) -> Floats:
    """The printed step 2 in any ``cells``, the ultimate ones too, with the rounds down."""
    base = problem.design.with_terms([x for x in problem.design.terms if x is not select])
    observed = np.log(pooled_rates(problem.likelihood, pools, zero_deaths))
    shares = _shares(at_risk(without_zero_death_levels(problem)[0].likelihood), cells)
    means = [np.bincount(cells, shares * (observed - base.value(x))) for x in rounds]
    return np.where(np.bincount(cells, shares) > 0, means, np.nan)


def poisson_excess(design: Design, exposure: Floats, half_variances: Floats, pools: Ints) -> Floats:
    """How far the Poisson stage lies above each row's mean of log rates: half its variance.

    The mean is over the rows that differ only in the third term, which is the select effect.
    """
    cells = distinct_cells(design.with_terms(design.terms[:2] + design.terms[3:]))
    shares = _shares(exposure, cells)
    return np.bincount(cells, shares * (np.bincount(pools, shares) * half_variances)[pools])[cells]


def _shares(weights: Floats, cells: Ints) -> Floats:
    """Each row's share of its cell's weight, or 0 if the cell has none."""
    return weights / np.where(weights > 0, np.bincount(cells, weights)[cells], 1)


def _averaging(
    problem: Problem, select: Factor, ages: FactorCodes | None, weights: Floats
) -> sparse.csr_array:
    """The matrix that gives each cell's mean residual, less any baseline of its ``ages``."""
    levels, count = select.levels, problem.design.nobs
    index = levels.index
    shares = _shares(weights, index.codes)
    means = sparse.csr_array((shares, (index.codes, np.arange(count))), (index.size, count))
    if ages is None:
        return problem.design.coding(levels).T @ means
    age = index.within(ages)
    assert age is not None and levels.free is not None
    baseline = np.zeros(ages.size, dtype=np.intp)
    baseline[age[levels.slots < 0]] = np.flatnonzero(levels.slots < 0)
    gaps = scale_rows(means - means[baseline[age]], 1.0 * (index.total(weights) > 0))
    return problem.design.coding(levels).T @ gaps
