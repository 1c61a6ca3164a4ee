"""The parameters that the AIC must count for smoothness having been chosen on the same data.

The method is that of Wood, Pya and Safken (2016), "Smoothing parameter and model selection for
general smooth models", Journal of the American Statistical Association 111(516), section 4. With
the information I, the penalty S, the scale c and V = (I + S)^-1, the effective number of parameters
is k = tr(V I). That takes the point theta of `RestrictedLikelihood` as known. Its uncertainty, with
covariance C, adds two terms to V, and so to k. Write S_j for the slope of S by theta_j, and
G = V I V.

1. The estimate b moves with theta, by -V S_j b. That adds

       sum over i and j of C_ij (S_i b)' G (S_j b) / c.

2. So does a root of V. That adds

       sum over i and j of C_ij tr(S_i V S_j G) / 2.

   The paper's root is triangular, and its term changes with the basis and the order of the
   parameters. A triangular root's slope has its entries on one side of the diagonal, so their
   squares sum to at most half of those of V's own. This is that half, which no basis changes.

3. The corrected count is at most tr(2 V I - V I V I), as in mgcv. So at most tr(S G) is added.
"""

from itertools import combinations_with_replacement

import numpy as np

from glmmort._engine.covariance import Covariance
from glmmort._engine.penalised_covariance import pair_trace, penalty_pulls, penalty_shares
from glmmort._engine.penalties import Penalty
from glmmort._fit.smoothing import RestrictedLikelihood
from glmmort._utils.arrays import Floats

# Where the likelihood is flat in theta, its precision is taken to be this. The first term is then
# zero if the estimate does not move with theta, and otherwise reaches the bound.
_LEAST_PRECISION = 1e-6
# In the second term theta has a prior precision, which keeps lambda within a factor of about 500 of
# its estimate. Without it an infinite lambda would have an infinite term. The value is mgcv's.
_PRIOR_PRECISION = 0.1


def smoothness_parameters(
    criterion: RestrictedLikelihood, params: Floats, inverse: Covariance, prior: Covariance
) -> float:
    """What the search for a criterion's point adds to k. ``inverse`` is V, and ``prior`` V S V."""
    derivatives, precision = criterion.searched_directions()
    if not derivatives:
        return 0.0
    precisions, axes = np.linalg.eigh(precision)
    covariance = (axes / np.maximum(precisions, _LEAST_PRECISION)) @ axes.T
    bounded_covariance = (axes / (np.maximum(precisions, 0) + _PRIOR_PRECISION)) @ axes.T

    from_deaths = inverse - prior  # This is G.
    movements = from_deaths.contrast(penalty_pulls(derivatives, params).T)
    of_estimate = (covariance * movements).sum()
    of_root = (bounded_covariance * _cross_traces(derivatives, inverse, from_deaths)).sum() / 2
    bound = sum(penalty_shares(penalty, from_deaths).sum() for penalty in criterion.penalties)
    return float(max(min(of_estimate / criterion.scale + of_root, bound), 0))


def _cross_traces(
    derivatives: list[Penalty], inverse: Covariance, from_deaths: Covariance
) -> Floats:
    """tr(S_i V S_j G) for each pair, as 4 x y = (x + y)^2 - (x - y)^2 gives a product."""
    both, difference = inverse + from_deaths, inverse - from_deaths
    traces = np.zeros((len(derivatives), len(derivatives)))
    for i, j in combinations_with_replacement(range(len(derivatives)), 2):
        pair = derivatives[i], derivatives[j]
        traces[i, j] = traces[j, i] = (pair_trace(*pair, both) - pair_trace(*pair, difference)) / 4
    return traces
