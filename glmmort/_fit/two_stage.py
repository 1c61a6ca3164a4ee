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
from glmmort._engine.claims import ClaimUnit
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
from glmmort._formula.predictor import TermKind
from glmmort._formula.setup import ModelSetup
from glmmort._utils.arrays import Floats, Ints

# Each round's Lee-Carter fit is taken to rounding error, so that only the rounds move the estimate.
_STAGE_TOL = 1e-14
# The rounds stop when nothing moves by this multiple of ``tol``, as the manual states. A ``tol``
# under the floor would ask for changes below rounding error.
_TOL_MULTIPLE = 100
_TOL_FLOOR = 1e-12


def select_term(setup: ModelSetup, design: Design) -> Factor:
    """The model's own select effect, in a design of the model's terms."""
    kinds = [term.kind for term in setup.predictor.own_terms]
    term = design.terms[kinds.index(TermKind.SELECTION)]
    assert isinstance(term, Factor)
    return term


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
    zero_deaths: float | None,
    *,
    svd: bool,
    printed: bool,
) -> Estimate:
    """Fit by the ``printed`` steps or the faster ones, summing the rows in each of the ``pools``.

    With ``svd`` the means are plain and Lee-Carter is fitted by least squares. Otherwise they are
    weighted by exposure, and it is fitted by the Poisson likelihood.
    """
    likelihood, design, levels = problem.likelihood, problem.design, select.levels
    exposure = at_risk(likelihood)
    observed = np.log(pooled_rates(likelihood, pools, zero_deaths))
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
    stage_control = Control(tol=min(control.tol, _STAGE_TOL))
    largest_change = max(control.tol, _TOL_FLOOR) * _TOL_MULTIPLE
    while len(rounds) < control.maxiter:
        # Step 1: Lee-Carter, on the mean over durations of the log rates less the select effects.
        rates = np.exp(np.bincount(cells, shares * (observed - select.value(params)))[cells])
        if svd:
            pseudo = Likelihood(LogNormal(), rates, np.ones(design.nobs), weights=shares)
        else:
            pseudo = Likelihood(
                Poisson(), rates * exposure, exposure, claims=ClaimUnit(problem.unit)
            )
            pseudo = pseudo.without(~live)
        solution = solve(base.on(pseudo), stage_control, params if rounds else start)
        first = estimate_at(solution, constraints, base_zeros)
        # Step 2: the select effects, as means of the residuals.
        previous, params = params, first.params.copy()
        residuals = observed - base.design.value(params)
        params[levels.positions] = (averaging @ residuals)[levels.positions]
        rounds.append(params)
        deviances.append(informed.at(params).deviance)
        moved = params - previous
        if not printed:
            moved = (design.value(params) - design.value(previous))[live]
        changes.append(float(np.abs(moved).max()))
        settled = first.converged and changes[-1] <= largest_change
        if settled or not first.converged:
            break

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
    # The score of a pool's log rate is that of its deaths, over their expected number.
    mu = likelihood.weigh(likelihood.mean(design.value(params)))
    by_log_rate = _sandwich(first, solution.problem, design.with_terms([select]), averaging, params)
    by_deaths = 1 / (_shares(weights, pools) * np.bincount(pools, mu)[pools])
    return replace(
        first,
        params=params,
        family=likelihood.family,
        converged=settled,
        zero_levels=zero_levels,
        sandwich=by_log_rate.reweighted(by_deaths),
        observed_rates="logs by duration" if svd else "logs, then Poisson",
    )


def _sandwich(
    first: Estimate, stage: Problem, select: Design, averaging: sparse.csr_array, params: Floats
) -> Sandwich:
    """How the estimate responds to the log rates y, from the two steps' equations together.

    With Jacobians J for Lee-Carter and K for the select effects, step 1 gives a = B Z'(y - K c),
    and step 2 gives c = A (y - J a), for the ``averaging`` A. The two have no parameter in common,
    so (I + B Z'K + A J)(a + c) = B Z'y + A y.
    """
    own = first.sandwich
    assert own is not None
    instruments = scale_rows(own.instruments(), stage.at(first.params).information)
    by_select, by_base = select.jacobian(params), stage.design.jacobian(params)

    def bread() -> Floats:
        first_bread, identity = own.bread(), np.eye(len(params))
        feedback = (instruments.T @ by_select).T @ first_bread.T
        system = identity + feedback.T + (averaging @ by_base).toarray()
        return np.linalg.solve(system, np.hstack([first_bread, identity]))

    return Sandwich(bread, lambda: sparse.hstack([instruments, averaging.T], format="csr"))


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


def poisson_excess(
    setup: ModelSetup, exposure: Floats, half_variances: Floats, pools: Ints
) -> Floats:
    """How far the Poisson stage lies above each row's mean of log rates: half its variance.

    The mean is over the rows that differ only in the select effect.
    """
    design, select = setup.design, select_term(setup, setup.design)
    cells = distinct_cells(design.with_terms([x for x in design.terms if x is not select]))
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
