"""A few ages whose sums of payments give those of any number of exact ages, to rounding error.

Take payments m times a year, and cut the ages into pieces of 1 / m years. As a life's age moves
across a piece, each of its payments stays inside one interval of the table. So where deaths are
uniform, a sum of the survivors at its payments is a straight line in the age, and the two ends of
the piece give it exactly. Where their density is exp(-z u) across the piece, the polynomial through
p Chebyshev points misses by at most (1 + z) (z / 4)^(p - 1) / p! of the deaths, by Cauchy's
remainder. We take the least p that puts this below the rounding error of a float.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from glmmort._lifetables.survival import SurvivalCurve
from glmmort._utils.arrays import Floats, Ints

_ROUNDING_ERROR = np.finfo(float).eps
# Enough for z up to 20, which is twice that of infants. A steeper table is summed age by age.
_MOST_NODES = 36


class AgeNodes(NamedTuple):
    """Life i has the sum over j of ``weights[i, j]`` times the value at ``ages[group[i], j]``."""

    ages: Floats
    group: Ints
    weights: Floats

    @property
    def are_own_ages(self) -> bool:
        return self.ages.shape[1] == 1

    def of_groups(self, groups: slice) -> tuple[slice, "AgeNodes"]:
        """The lives of a run of groups, and their nodes."""
        if groups.stop - groups.start == len(self.ages):
            return slice(None), self
        lives = slice(*self.group.searchsorted([groups.start, groups.stop]))
        return lives, AgeNodes(
            self.ages[groups], self.group[lives] - groups.start, self.weights[lives]
        )

    def interpolated(self, values_at: Callable[[Ints], Floats]) -> Floats:
        """The lives' values, from a function that takes a position in ``ages.flat`` for each."""
        if self.are_own_ages:
            return values_at(self.group)
        first_node = self.group * self.ages.shape[1]
        terms = (weights * values_at(first_node + j) for j, weights in enumerate(self.weights.T))
        return np.asarray(sum(terms))


def age_nodes(curve: SurvivalCurve, ages: Floats, frequency: int) -> AgeNodes:
    """The nodes for some ages in rising order: those ages themselves, unless fewer will do."""
    distinct, own_group = _runs(ages)
    own_nodes = AgeNodes(distinct[:, None], own_group, np.ones((len(ages), 1)))
    if len(distinct) <= 2:  # No piece has fewer nodes.
        return own_nodes
    steps = (ages - curve.lower[0]) * frequency
    pieces, group = _runs(np.floor(steps))
    count = _node_count(curve, ages[0], frequency)
    if count is None or len(distinct) <= count * len(pieces):
        return own_nodes
    points = (1 - np.cos(np.linspace(0, np.pi, count))) / 2
    node_ages = curve.lower[0] + (pieces[:, None] + points) / frequency
    return AgeNodes(node_ages, group, _lagrange_weights(points, steps - pieces[group]))


def _runs(values: Floats) -> tuple[Floats, Ints]:
    """The distinct ones of some sorted values, and the position of each value among them."""
    is_new = np.ones(len(values), dtype=bool)
    is_new[1:] = values[1:] != values[:-1]
    return values[is_new], is_new.cumsum() - 1


def _node_count(curve: SurvivalCurve, youngest: float, frequency: int) -> int | None:
    """The points that a piece needs, or None if a polynomial will not do."""
    if (curve.width != np.round(curve.width)).any():
        return None
    is_ahead = np.append(curve.lower[1:], math.inf) > youngest
    z = (np.abs(curve.tilts) / curve.width)[:, is_ahead].max() / frequency
    for count in range(2, _MOST_NODES + 1):
        if (1 + z) * (z / 4) ** (count - 1) / math.factorial(count) < _ROUNDING_ERROR:
            return count
    return None


def _lagrange_weights(points: Floats, places: Floats) -> Floats:
    """The weight of each Chebyshev point at each place, by the barycentric formula."""
    signs = (-1.0) ** np.arange(len(points))
    signs[[0, -1]] /= 2
    distances = places[:, None] - points
    is_on_point = distances == 0
    weights = signs / np.where(is_on_point, 1.0, distances)
    on_a_point = is_on_point.any(axis=1)
    weights[on_a_point] = is_on_point[on_a_point]
    return weights / weights.sum(axis=1, keepdims=True)
