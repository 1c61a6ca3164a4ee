"""Tests of smooth and random terms, which allow for their smoothness having been estimated.

The other terms stay as they were fitted. In the quadratic approximation, the statistic is a Wald
statistic for the unpenalised part plus the restricted likelihood ratio for the variance of the
rest. Its null distribution depends only on some eigenvalues, and is simulated from them, as
Crainiceanu and Ruppert (2004) do for linear mixed models.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from glmmort._engine.constraints import Constraint
from glmmort._engine.penalised_covariance import lift_covariance
from glmmort._engine.penalties import INDEPENDENT, Penalty
from glmmort._engine.problem import Problem, Quadratic
from glmmort._engine.product_scale import product_scales
from glmmort._fit.fitted_model import FittedModel
from glmmort._fit.smoothing_parameters import balanced_smoothing
from glmmort._formula.predictor import Predictor
from glmmort._utils.arrays import Floats, Ints, Mask

_DRAWS, _BATCH = 10_000, 1_000

# How the keys of the spectra start, among a fit's saved statistics.
_SPECTRUM_KEY = "spectrum of "


class Spectrum(NamedTuple):
    """The Wald statistic of the unpenalised part, and the rest's independent components.

    Each component has the ratio of its information to its penalty, and its squared z-score.
    """

    wald: float
    df: int
    ratios: Floats
    squares: Floats


def penalised_blocks(predictor: Predictor) -> list[str]:
    """The names of the effects that have a penalty, or are in a product that has one."""
    return [x.name for term in predictor.terms if term.penalties for x in term.effects]


def spectrum(fit: FittedModel, names: list[str]) -> Spectrum:
    """That of some terms together. It is kept, so that it outlives the data."""
    key = _SPECTRUM_KEY + " + ".join(names)
    return Spectrum(*fit.statistic(key, lambda: tuple(_spectrum(fit, names))))


def without_spectra(statistics: dict[str, Any]) -> dict[str, Any]:
    """A fit's statistics less the kept spectra, which hold only for its own covariance."""
    return {key: x for key, x in statistics.items() if not key.startswith(_SPECTRUM_KEY)}


def smooth_test(
    fit: FittedModel, names: list[str], whole: bool = True
) -> tuple[float, float] | None:
    """The statistic and its p-value, or None if the data cannot test these terms.

    Unless the ``whole`` term is tested, its unpenalised part, such as a straight line, is kept.
    """
    wald, df, ratios, squares = spectrum(fit, names)
    wald, df = wald * whole, df * whole
    if not df + len(ratios):
        return None
    variances = np.exp(np.arange(-6, 30, 0.5)) / ratios.max(initial=1e-7)
    shrunk = np.outer(ratios, variances)
    gains, costs = shrunk / (1 + shrunk), np.log1p(shrunk).sum(axis=0)
    statistic = wald + max((squares @ gains - costs).max(), 0)
    rng, draws = np.random.default_rng(0), np.zeros(0)
    # A statistic far beyond the first draws needs no more of them.
    while len(draws) < _DRAWS and not (len(draws) and statistic > draws.max() + 10):
        scales = (
            rng.chisquare(fit.df_resid, _BATCH) / fit.df_resid if fit.use_t else np.ones(_BATCH)
        )
        ratio = rng.standard_normal((_BATCH, len(ratios))) ** 2 @ gains / scales[:, None] - costs
        draws = np.append(draws, ratio.max(axis=1).clip(0) + rng.gamma(df / 2, 2, _BATCH) / scales)
    edge = np.quantile(draws, 0.995)
    if statistic <= edge:
        return float(statistic), float(np.mean(draws >= statistic))
    # Further out, the tail falls as that of a chi-squared with one more degree of freedom.
    count = df + bool(len(ratios))
    tail = stats.f(count, fit.df_resid, scale=count) if fit.use_t else stats.chi2(count)
    return float(statistic), float(0.005 * tail.sf(statistic) / tail.sf(edge))


def _spectrum(fit: FittedModel, names: list[str]) -> Spectrum:
    problem, params = fit.penalised_problem(), fit.estimate.params.copy()
    tested, null, rules = _hypothesis(fit, problem, names, params)
    if not len(tested):
        return Spectrum(0.0, 0, np.zeros(0), np.zeros(0))
    # The tested parameters get balanced penalties and a ridge, so that the inverse is accurate.
    design = problem.design
    own = [
        (penalty, np.exp(log))
        for penalty, log in zip(design.penalties, balanced_smoothing(problem), strict=True)
        if np.isin(penalty.positions, tested).all()
    ]
    point = problem.at(params)
    jacobian = design.jacobian(params)[:, tested]
    ridge = point.information @ jacobian.multiply(jacobian)
    # Independent levels with one variance keep a diagonal penalty, and need one decomposition.
    exchangeable = [(x.process, len(x.positions)) for x, _ in own] == [(INDEPENDENT, len(tested))]
    if exchangeable:
        added = Penalty(tested, np.full(len(tested), own[0][1]))
    else:
        shape = np.zeros((len(tested), len(tested)))
        for penalty, multiple in own:
            at = np.searchsorted(tested, penalty.positions)
            shape[np.ix_(at, at)] += multiple * penalty.dense()
        added = Penalty(tested, shape + np.diag(np.where(ridge > 0, ridge, 1.0)))
    for penalty, _ in own:
        penalty.matrix = 0 * penalty.matrix
    design.penalties.append(added)
    problem = Problem(design, problem.likelihood, problem.restrictions + rules)
    quadratic = Quadratic(problem, params, point)
    quadratic.score[tested] += added.times(null[tested])
    estimate = (params + quadratic.step(quadratic.factor)[0] - null)[tested]
    inverse = lift_covariance(design, quadratic.compact_inverse()).block(tested)
    units = np.sqrt(added.diagonal)
    values, vectors = np.linalg.eigh(inverse * np.outer(units, units))
    values, vectors = values[values > 1e-10], vectors[:, values > 1e-10]
    score = (estimate * units) @ vectors / np.sqrt(values * fit.scale)
    if exchangeable:
        ratios = 1 / values - 1
        kept = _informative(ratios)
        return Spectrum(0.0, 0, ratios[kept], score[kept] ** 2 / (1 - values[kept]))
    root = vectors * np.sqrt(values) / units[:, None]
    return _split(np.eye(len(values)) - root.T @ added.matrix @ root, score, root.T @ shape @ root)


def _informative(ratios: Floats) -> Mask:
    return ratios > max(1e-11 * ratios.max(initial=0), 1e-7)


def _split(information: Floats, score: Floats, penalty: Floats) -> Spectrum:
    values, vectors = np.linalg.eigh(penalty)
    free, penalised = (
        vectors[:, values < 1e-12],
        vectors[:, values >= 1e-12] / np.sqrt(values[values >= 1e-12]),
    )
    sizes, turn = np.linalg.eigh(free.T @ information @ free)
    free = free @ turn[:, sizes > 1e-9] / np.sqrt(sizes[sizes > 1e-9])
    penalised -= free @ (free.T @ information @ penalised)
    ratios, turn = np.linalg.eigh(penalised.T @ information @ penalised)
    kept = _informative(ratios)
    squares = (score @ penalised @ turn[:, kept]) ** 2 / ratios[kept]
    return Spectrum(float(((score @ free) ** 2).sum()), free.shape[1], ratios[kept], squares)


def _hypothesis(
    fit: FittedModel, problem: Problem, names: list[str], params: Floats
) -> tuple[Ints, Floats, list[Constraint]]:
    """The parameters tested, their values under the null, and what is held while they move.

    A product is absent if its index is named. Its loading is then held flat, in ``params``,
    since the fitted one would flatter the product. Otherwise its loadings are equal.
    """
    blocks, size = fit.setup.predictor.blocks, len(params)
    named, null, rules = np.zeros(size, dtype=bool), np.zeros(size), []
    named[np.concatenate([blocks[name] for name in names])] = True
    for held in product_scales(problem.design, problem.likelihood.weighted_deaths):
        for j, (left, right) in enumerate(zip(held.left.T, held.right.T, strict=True)):
            flat = held.flat[:, j] * (held.weights[:, j] @ params[left])
            if named[right[0]]:
                params[left], named[left] = flat, False
                rules += [Constraint(left, row) for row in np.eye(len(left))]
            elif j or held.term.absorbed:
                named[left] = False
            else:
                null[left] = flat
                rules.append(Constraint(left, held.weights[:, j]))
    return np.flatnonzero(named), null, rules
