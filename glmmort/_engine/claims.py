"""The unit of the deaths: how much of them, and of their weighted sum, stands for one death.

Deaths may be counts, counts in thousands, or amounts in any currency. The solver's tolerances and
its thresholds of few deaths are stated for counts, and `ClaimUnit` takes them to the data's unit.
Each rule here gives an answer in proportion to the deaths, so that a fit is the same in any unit.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from glmmort._utils.arrays import Floats, Mask

# Statistical offices round counts to these multiples for privacy. One death is then still 1.
_ROUNDING_BASES = (3, 5)
# A step is sought among this many fractions of the least gap between two values, at first on this
# many of the values, which keeps the search short.
_MOST_FRACTIONS, _TRIAL_VALUES = 1000, 20
# A multiple is whole within this error. Above the second number, rounding could hide that it is.
_WHOLE, _LARGEST_MULTIPLE = 1e-6, 1e7
# Where some rows have no deaths, the smallest of the others have about one. This quantile of those
# is taken as one claim: a low one, since a steep gradient leaves few rows with just one.
_SINGLE_CLAIM_QUANTILE = 0.1
# Counts do not leap from none to more than this, and their median row does not pass the second.
_MOST_IN_SMALL_ROW, _MOST_IN_MEDIAN_ROW = 20, 1e5
# Amounts with no empty row do not show their size. They have many claims a row, and any such
# number keeps the solver's tolerances clear of both rounding and sampling error.
_CLAIMS_IN_DENSE_ROW = 1000
# Rows that expect fewer claims than this vary mostly by the claims' own chance, not by a misfit.
_FEW_CLAIMS = 5
# Deaths with a Pearson ratio in this range can be counts as they stand, even with fractions. It
# runs from below what chance gives to what a crude model of a nation leaves.
_LEAST_RATIO_OF_COUNTS, _MOST_RATIO_OF_COUNTS = 0.5, 1000


@dataclass(frozen=True)
class ClaimUnit:
    """What one death is in the data. The default is that of unweighted counts.

    Attributes
    ----------
    size
        A typical claim, in the unit of the deaths.
    weight
        The mean of the weights, other than frequencies.
    step
        What all the deaths are whole multiples of, or 0 if there is no such number.
    """

    size: float = 1.0
    weight: float = 1.0
    step: float = 1.0

    @property
    def unit(self) -> float:
        """What a typical claim adds to the weighted deaths. It is the unit of the deviance too."""
        return self.size * self.weight

    @property
    def are_counts(self) -> bool:
        """Whether every claim is one step."""
        return self.size == self.step

    def poisson_size(self, deaths: Floats, mu: Floats) -> float:
        """The unit in which deaths with these means have about the Poisson's variance.

        `size` need only be of the right order. This is for estimates that depend on the unit.
        """
        if self.are_counts and self.step >= 1:
            return self.step
        live = mu > 0
        ratio = float(np.mean((deaths[live] - mu[live]) ** 2 / mu[live]))
        if _LEAST_RATIO_OF_COUNTS <= ratio <= _MOST_RATIO_OF_COUNTS:
            return 1.0
        return self.step if self.are_counts else ratio or self.size

    def least_scale(self, deaths: Floats, mu: Floats) -> float:
        """The scale that the claims have with no overdispersion, so far as the data show it.

        For counts it is the step. For amounts X that arrive at random it is E[X^2] / E[X], which
        the rows with few claims estimate by sum((y - mu)^2) / sum(y). Unlike Pearson's ratio, that
        hardly falls as a rougher fit raises mu in the rows that have a claim.
        """
        least = self.step
        if not self.are_counts:
            mean_claim = _mean_claim(deaths[mu > 0], mu[mu > 0])
            few = mu < _FEW_CLAIMS * mean_claim
            if deaths[few].any():
                from_few = ((deaths - mu)[few] ** 2).sum() / deaths[few].sum()
                least = max(least, mean_claim, float(from_few))
        return least * self.weight


COUNTS = ClaimUnit()


def find_claims(deaths: Floats, weights: Floats | None) -> ClaimUnit:
    """Tell counts from amounts. The ``weights`` leave out any frequencies."""
    weight = mean_weight(weights)
    died = deaths[deaths > 0]
    if not len(died):
        return ClaimUnit(weight=weight)
    step = _common_step(died)
    if not step and weights is not None:  # Rates, weighted by exposure, are counts too.
        weighted = (deaths * weights / weight)[(deaths > 0) & (weights > 0)]
        step = _common_step(weighted)
        died = weighted if step else died

    empty = np.count_nonzero(deaths == 0)
    if empty:
        small = float(np.quantile(np.sort(died)[:empty], _SINGLE_CLAIM_QUANTILE))
        are_counts = small <= (_MOST_IN_SMALL_ROW + _WHOLE) * step
        return ClaimUnit(step if are_counts else small, weight, step)
    median = float(np.median(died))
    are_counts = median <= (_MOST_IN_MEDIAN_ROW + _WHOLE) * step
    return ClaimUnit(step if are_counts else median / _CLAIMS_IN_DENSE_ROW, weight, step)


def mean_weight(weights: Floats | None) -> float:
    return 1.0 if weights is None else float(weights[weights > 0].mean())


def _mean_claim(deaths: Floats, mu: Floats) -> float:
    """The mean claim m that gives as many empty rows as there are, or 0 if they do not show it.

    A row is empty with probability exp(-mu / m).
    """
    empty = np.count_nonzero(deaths == 0)
    if empty in (0, len(deaths)):
        return 0.0

    def excess_of_empty_rows(log_claim: float) -> float:
        return float(np.exp(-mu / np.exp(log_claim)).sum() - empty)

    low, high = np.log(mu.mean() / _CLAIMS_IN_DENSE_ROW), np.log(2 * mu.sum())
    if excess_of_empty_rows(low) >= 0:  # The fit itself accounts for the empty rows.
        return 0.0
    return float(np.exp(brentq(excess_of_empty_rows, low, high)))


def _common_step(values: Floats) -> float:
    """The largest number of which some positive values are all whole multiples, or else 0."""
    values = np.unique(values)
    largest = values[-1]
    if largest <= _LARGEST_MULTIPLE and not (values % 1).any():
        step = float(np.gcd.reduce(values.astype(np.int64)))
        return 1.0 if step in _ROUNDING_BASES else step

    # The step divides every gap between values, and the largest value gives it most accurately.
    gaps = np.diff(values, prepend=0)
    least_gap = gaps[gaps > _WHOLE * largest / _LARGEST_MULTIPLE].min()
    multiples = np.round(largest / least_gap * np.arange(1, _MOST_FRACTIONS + 1))
    steps = largest / multiples[multiples <= _LARGEST_MULTIPLE]
    for step in steps[_are_whole(values[:_TRIAL_VALUES] / steps[:, None])]:
        if _are_whole(values / step):
            return float(f"{step:.12g}")  # So that a step of 1 or of 0.001 is exact.
    return 0.0


def _are_whole(multiples: Floats) -> Mask:
    """Whether all on the last axis are whole numbers."""
    return np.asarray(np.abs(multiples - np.round(multiples)).max(axis=-1) < _WHOLE)
