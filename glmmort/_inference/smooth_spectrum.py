"""Reduce penalised terms to independent components, from which `smooth_tests` tests them.

Let H and u be the information and the score of the tested parameters at their null values, once the
other parameters have been profiled out, and let S be the penalty.

1. H may be singular, and the fitted lambda may be almost infinite. So the terms' own penalties are
   replaced by a working penalty A that is about as strong as the data. One scoring step then gives
   the covariance V = (H + A)⁻¹ and the estimate V u.
2. Write V = R R'. In the coordinates of R's columns, the information is I - R'AR, the score is R'u
   and the penalty is R'SR.
3. The null space of the penalty gives the Wald statistic. In the rest, the eigenvalues of the
   information relative to the penalty are the ratios.
"""

from typing import NamedTuple

import numpy as np

from glmmort._engine.constraints import Constraint
from glmmort._engine.penalised_covariance import lift_covariance
from glmmort._engine.penalties import INDEPENDENT, Penalty
from glmmort._engine.problem import Problem, Quadratic
from glmmort._engine.product_scale import product_scales
from glmmort._fit.fitted_model import FittedModel
from glmmort._fit.smoothing_parameters import balanced_smoothing
from glmmort._utils.arrays import Floats, Ints, Mask

# The working penalty puts the eigenvalues below on a scale of about 1. Each of these limits tells a
# true zero, which is left with rounding error, from a small value.
_ZERO_VARIANCE = 1e-10  # A constraint fixes the direction.
_ZERO_PENALTY = 1e-12  # The direction is unpenalised.
_ZERO_INFORMATION = 1e-9  # An unpenalised direction is aliased with the other terms.
SMALLEST_RATIO = 1e-7  # So is a penalised direction.

# The rounding error of the ratios grows with the largest, so none below this share of it is kept.
_SMALLEST_RELATIVE_RATIO = 1e-11


class Spectrum(NamedTuple):
    """The Wald statistic of the unpenalised part, and the rest's independent components.

    Each component has the ratio of its information to its penalty, and its squared z-score.
    """

    wald: float
    df: int
    ratios: Floats
    squares: Floats


class _NullHypothesis(NamedTuple):
    """The parameters at the positions ``tested`` have the ``values`` given for them.

    The likelihood is expanded about ``params``, and the parameters move within ``restrictions``.
    """

    tested: Ints
    values: Floats
    params: Floats
    restrictions: list[Constraint]


def find_spectrum(fit: FittedModel, names: list[str]) -> Spectrum:
    """The spectrum of some terms together."""
    problem = fit.penalised_problem()
    null = _null_hypothesis(fit, problem, names)
    if len(null.tested) == 0:
        return Spectrum(0.0, 0, np.zeros(0), np.zeros(0))
    own = _own_penalties(problem, null.tested)

    # Step 1. The levels of one independent random effect are exchangeable: S and A are multiples of
    # the identity, so the solver keeps its blocks and one decomposition is enough.
    kinds = [(penalty.process, len(penalty.positions)) for penalty in own]
    exchangeable = kinds == [(INDEPENDENT, len(null.tested))]
    if exchangeable:
        ((penalty, multiple),) = own.items()
        working = Penalty(null.tested, multiple * penalty.diagonal)
    else:
        balanced = _summed_penalty(own, null.tested)
        working = Penalty(null.tested, balanced + np.diag(_ridge(problem, null)))
    estimate, covariance = _working_fit(problem, null, list(own), working)

    # Step 2.
    units = np.sqrt(working.diagonal)
    variances, vectors = np.linalg.eigh(covariance * np.outer(units, units))
    varies = variances > _ZERO_VARIANCE
    variances, vectors = variances[varies], vectors[:, varies]
    score = (estimate * units) @ vectors / np.sqrt(variances * fit.scale)

    # Step 3.
    if exchangeable:
        return _exchangeable_components(variances, score)
    root = vectors * np.sqrt(variances) / units[:, None]
    information = np.eye(len(variances)) - root.T @ working.matrix @ root
    return _components(information, score, root.T @ balanced @ root)


def _null_hypothesis(fit: FittedModel, problem: Problem, names: list[str]) -> _NullHypothesis:
    """The named terms are zero, except that a product's loadings are equal.

    A product is absent if its index is named.
    """
    params = fit.estimate.params.copy()
    values = np.zeros(len(params))
    is_tested = np.zeros(len(params), dtype=bool)
    for name in names:
        is_tested[fit.setup.predictor.blocks[name]] = True
    restrictions = []
    for scale in product_scales(problem.design, problem.likelihood.weighted_deaths):
        for rank, (loading, index) in enumerate(zip(scale.left.T, scale.right.T, strict=True)):
            weights = scale.weights[:, rank]
            flat = scale.flat[:, rank] * (weights @ params[loading])
            if is_tested[index[0]]:
                # The fitted loading was chosen to suit the index, and would overstate the evidence.
                params[loading] = flat
                is_tested[loading] = False
                restrictions += [Constraint(loading, row) for row in np.eye(len(loading))]
            elif rank > 0 or scale.term.absorbed:
                # Another term has taken the constant, so these loadings cannot be equal.
                is_tested[loading] = False
            else:
                values[loading] = flat
                restrictions.append(Constraint(loading, weights))
    tested = np.flatnonzero(is_tested)
    return _NullHypothesis(tested, values[tested], params, restrictions)


def _own_penalties(problem: Problem, tested: Ints) -> dict[Penalty, float]:
    """The penalties on the tested parameters, each with the multiple that balances the data."""
    logs = balanced_smoothing(problem)
    return {
        penalty: np.exp(log_multiple)
        for penalty, log_multiple in zip(problem.design.penalties, logs, strict=True)
        if np.isin(penalty.positions, tested).all()
    }


def _summed_penalty(multiples: dict[Penalty, float], tested: Ints) -> Floats:
    """The matrix S, with a row and a column for each tested parameter."""
    total = np.zeros((len(tested), len(tested)))
    for penalty, multiple in multiples.items():
        places = np.searchsorted(tested, penalty.positions)
        total[np.ix_(places, places)] += multiple * penalty.dense()
    return total


def _ridge(problem: Problem, null: _NullHypothesis) -> Floats:
    """The information on each tested parameter alone, or 1 if there is none."""
    jacobian = problem.design.jacobian(null.params)[:, null.tested]
    information = problem.at(null.params).information @ jacobian.multiply(jacobian)
    return np.where(information > 0, information, 1.0)


def _working_fit(
    problem: Problem, null: _NullHypothesis, own: list[Penalty], working: Penalty
) -> tuple[Floats, Floats]:
    """The tested parameters less their null values, and their covariance, after one scoring step.

    The ``working`` penalty takes the place of their ``own`` in the problem's design, which is
    changed. It shrinks them towards their null values.
    """
    design, tested = problem.design, null.tested
    for penalty in own:
        penalty.matrix = 0 * penalty.matrix
    design.penalties.append(working)
    restricted = Problem(design, problem.likelihood, problem.restrictions + null.restrictions)
    quadratic = Quadratic(restricted, null.params, restricted.at(null.params))
    quadratic.score[tested] += working.times(null.values)
    step, _ = quadratic.step(quadratic.factor)
    estimate = (null.params + step)[tested] - null.values
    covariance = lift_covariance(design, quadratic.inverse())
    return estimate, covariance.block(tested)


def _exchangeable_components(variances: Floats, score: Floats) -> Spectrum:
    """The spectrum if S = A = a I. Information h then gives the scaled variance a / (h + a)."""
    ratios = 1 / variances - 1
    information = 1 - variances
    kept = _is_informative(ratios)
    return Spectrum(0.0, 0, ratios[kept], score[kept] ** 2 / information[kept])


def _components(information: Floats, score: Floats, penalty: Floats) -> Spectrum:
    """The spectrum of any penalty. Each basis below has its directions as columns."""
    strengths, directions = np.linalg.eigh(penalty)
    is_free = strengths < _ZERO_PENALTY
    free = directions[:, is_free]
    penalised = directions[:, ~is_free] / np.sqrt(strengths[~is_free])

    # Give the unpenalised directions unit information, so that their scores are z-scores.
    sizes, rotation = np.linalg.eigh(free.T @ information @ free)
    informed = sizes > _ZERO_INFORMATION
    free = free @ rotation[:, informed] / np.sqrt(sizes[informed])
    wald = float(((score @ free) ** 2).sum())

    # Make the penalised directions independent of the unpenalised ones, and then of one another.
    penalised -= free @ (free.T @ information @ penalised)
    ratios, rotation = np.linalg.eigh(penalised.T @ information @ penalised)
    kept = _is_informative(ratios)
    squares = (score @ penalised @ rotation[:, kept]) ** 2 / ratios[kept]
    return Spectrum(wald, free.shape[1], ratios[kept], squares)


def _is_informative(ratios: Floats) -> Mask:
    return ratios > max(_SMALLEST_RELATIVE_RATIO * ratios.max(initial=0), SMALLEST_RATIO)
