"""Separation, in which estimates diverge, and the remedy where few deaths are the cause."""

from dataclasses import replace

import numpy as np

from glmmort._engine.constraints import Constraint
from glmmort._engine.design import Design
from glmmort._engine.likelihood import WorkingValues
from glmmort._engine.problem import Problem, Quadratic
from glmmort._engine.scoring import Control, Solution, maximise
from glmmort._engine.terms import Bilinear
from glmmort._utils.arrays import Floats, Ints, Mask

# No age's rate varies this many times over, so a loading that implies it is fitting noise.
_IMPLAUSIBLE_RATIO = 1e5
# A row may be separated if it has no deaths, or no survivors, and less information than this. A row
# with very little exposure has little at an ordinary rate too, so it must also have under that
# share of the deaths that the overall rate would give it.
_LEAST_INFORMATION, _LEAST_SHARE = 1e-5, 1e-3
# A product that moves log rates by less than this fits only rounding error.
_FLAT_PRODUCT = 1e-8
# A deviance that is higher by less than this is the same, within what convergence leaves.
_SAME_DEVIANCE = 1e-6
# A whole number of deaths, summed in another unit, can fall short by rounding error under this.
_SUM_ROUNDING = 1e-9


def log_rate_range(design: Design, params: Floats) -> float:
    """The widest range of log rates that one loading and its index imply."""
    return max(
        float(np.abs(loading.table(params)).max() * np.ptp(index.table(params)))
        for term in design.bilinears
        for loading, index in zip(term.loadings, term.indices, strict=True)
    )


def extreme_loadings(design: Design, params: Floats) -> list[int]:
    """Loadings that imply rates varying implausibly, in a model with no cohort effect."""
    if design.has_cohorts:
        return []
    extreme = []
    for term in design.bilinears:
        has_basis = term.loadings[0].basis is not None or term.indices[0].basis is not None
        if has_basis or term.multiplier is not None:
            continue
        for left, right in term.products():
            ranges = np.abs(params[left]) * np.ptp(params[right], axis=0)
            extreme += left[ranges > np.log(_IMPLAUSIBLE_RATIO)].tolist()
    return extreme


def structural_rank(problem: Problem, params: Floats, rows: Mask) -> int:
    """The rank of the Jacobian on some rows, whatever their fitted deaths."""
    return Quadratic(problem, params, WorkingValues(0.0, np.zeros(len(rows)), rows * 1.0)).rank


def separated_rows(problem: Problem, params: Floats, point: WorkingValues) -> tuple[Mask, bool]:
    """The rows whose fitted rate tends to 0 or 1, and whether a product is the cause.

    Rows with extreme deaths and almost no information are separated if the Jacobian loses rank
    without them, since some parameters then rest on them alone. A product is the cause if the
    other terms lose less.
    """
    likelihood = problem.likelihood
    live = likelihood.weigh(np.ones(problem.design.nobs)) > 0
    extreme = likelihood.deaths == 0
    if likelihood.family.name == "binomial":
        extreme |= likelihood.deaths == likelihood.exposure
    overall_rate = likelihood.deaths.sum() / likelihood.exposure.sum()
    least_information = _LEAST_INFORMATION * likelihood.claims.size
    least = np.minimum(least_information, _LEAST_SHARE * overall_rate * likelihood.exposure)
    separated = live & extreme & (point.information < likelihood.weigh(least))
    if not separated.any():
        return separated, False

    def lost_rank(part: Problem) -> int:
        whole = structural_rank(part, params, live)
        return whole - structural_rank(part, params, live & ~separated)

    lost = lost_rank(problem)
    if lost <= 0:
        return np.zeros_like(separated), False
    additive = [term for term in problem.design.terms if not isinstance(term, Bilinear)]
    lost_without_products = lost_rank(problem.part(additive)) if additive else 0
    return separated, lost > lost_without_products


def tie_thin_loadings(problem: Problem, fewest: float) -> tuple[Problem, list[int]]:
    """Set each loading with under ``fewest`` deaths equal to the mean of the other loadings.

    Returns the restricted problem and the positions of the tied parameters.
    """
    deaths = problem.likelihood.weighted_deaths / problem.unit
    rules, tied = [], []
    for term in problem.design.bilinears:
        levels = term.loadings[0]
        if problem.coupled[levels.positions].any():
            continue
        totals = np.zeros(problem.design.size)
        totals[levels.positions] = levels.reduce(levels.index.total(deaths))
        for loadings, _ in term.products():
            thin, solid = _thin_and_solid(loadings, totals[loadings[:, 0]], fewest)
            tied += thin.ravel().tolist()
            weights = np.append(np.full(len(solid), -1 / len(solid)), 1.0)
            for level in thin:
                for others, position in zip(solid.T, level, strict=True):
                    rules.append(Constraint(np.append(others, position), weights))
    return replace(problem, restrictions=problem.restrictions + rules), tied


def _thin_and_solid(loadings: Ints, deaths: Floats, fewest: float) -> tuple[Ints, Ints]:
    """The loadings to tie and those to leave free, as positions of levels by factors.

    As many levels as there are factors stay free. A level with no deaths at all is in neither.
    """
    factors = loadings.shape[1]
    solid = loadings[deaths >= fewest - _SUM_ROUNDING]
    if len(solid) < factors:
        solid = loadings[np.argsort(deaths)[-factors:]]
    return loadings[(deaths > 0) & ~np.isin(loadings[:, 0], solid)], solid


def without_flat_products(solution: Solution) -> Solution:
    """Set to zero any product that fits nothing but rounding error, as on constant rates."""
    problem, params = solution.problem, solution.params.copy()
    flat = [
        np.append(left, right)
        for term in problem.design.bilinears
        if not term.penalties
        for left, right in term.products()
        if np.abs(params[left]).max() * np.ptp(params[right], axis=0).max() < _FLAT_PRODUCT
    ]
    if not (flat and solution.converged):
        return solution
    params[np.concatenate(flat)] = 0
    refit = maximise(problem, params, Control()).after(solution)
    as_good = (
        refit.converged and refit.deviance <= solution.deviance + _SAME_DEVIANCE * problem.unit
    )
    return refit if as_good else solution
