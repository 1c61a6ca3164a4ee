"""Sums of discounted payments over a range of policy years, for many lives and paths at once.

These are the textbook's commutation columns, kept by issue age because a curve of interest starts
at issue. The value of each policy year is found once for an age, and a policy takes the difference
of two running totals. From the last age and the last rate of interest on, the years form a
geometric series.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import exprel

from glmmort._lifetables.age_nodes import AgeNodes, age_nodes
from glmmort._lifetables.interest import Discount
from glmmort._lifetables.strands import Strand
from glmmort._utils.arrays import TINY, Floats, Ints, row_blocks

# The most survivors that are held at once, unless one age has more. They take 2 MB, and the steps
# of a sum hold about ten such arrays.
_BLOCK_SURVIVORS = 2**18


@dataclass(frozen=True)
class Annuity:
    """1 a year to those alive, in ``frequency`` instalments, in advance if it is ``due``."""

    discount: Discount
    frequency: int = 1
    due: bool = True

    def by_year(self, strand: Strand, ages: Floats, years: int) -> Floats:
        """The value at issue of each year's payments, by path, age and policy year."""
        instalments = np.arange(years * self.frequency) + (0 if self.due else 1)
        times = instalments / self.frequency
        alive = strand.survivors(ages[:, None], times[None])
        alive *= self.discount(times) / self.frequency
        if self.frequency == 1:
            return alive
        return np.einsum("paym->pay", alive.reshape(len(alive), len(ages), years, self.frequency))


@dataclass(frozen=True)
class DeathBenefit:
    """1 at the end of the policy year of death."""

    discount: Discount
    frequency = 1

    def by_year(self, strand: Strand, ages: Floats, years: int) -> Floats:
        """The value at issue of each year's claims, by path, age and policy year."""
        times = np.arange(years + 1.0)
        alive = strand.survivors(ages[:, None], times[None])
        claims = alive[..., :-1] - alive[..., 1:]
        claims *= self.discount(times[1:])
        return claims


Payments = Annuity | DeathBenefit


def summed(payments: Payments, strand: Strand, ages: Floats, starts: Floats, end: Floats) -> Floats:
    """The value at issue of the payments between whole durations, by start, path and life.

    The lives are in rising order of age, and go across ``starts``, whose rows share the work. A sum
    that does not converge is infinite.
    """
    curve, discount = strand.curve, payments.discount
    nodes = age_nodes(curve, ages, payments.frequency)
    uneven_years = max(math.ceil(curve.lower[-1] - nodes.ages[0, 0]), discount.uneven_years)
    longest = end.max()
    years = int(min(max(longest, 1), uneven_years + 1))
    first, last = np.minimum(starts, years).astype(np.intp), np.minimum(end, years).astype(np.intp)

    path_count, (group_count, node_count) = len(curve.q), nodes.ages.shape
    group_size = path_count * node_count * years * payments.frequency
    total = np.empty((len(starts), path_count, len(ages)))
    last_year = np.empty((path_count, len(ages)))
    for groups in row_blocks(group_count, max(_BLOCK_SURVIVORS // group_size, 1)):
        lives, block = nodes.of_groups(groups)
        by_year = payments.by_year(strand, block.ages.ravel(), years)
        total[..., lives] = _between(by_year, block, first[:, lives], last[lives])
        if longest > years:
            last_year[:, lives] = block.interpolated(partial(by_year[..., -1].take, axis=1))

    if longest > years:
        ratio = (1 - curve.q[:, -1:]) / (1 + discount.rates[-1])
        begin = np.maximum(starts[:, None], years)
        total += _later_years(last_year, ratio, begin - years, np.maximum(end - begin, 0))
    return total


def _between(by_year: Floats, nodes: AgeNodes, starts: Ints, end: Ints) -> Floats:
    """The totals of the nodes' years between two durations, by start, path and life."""
    path_count, node_count, years = by_year.shape
    if nodes.are_own_ages and node_count == len(end):  # No two lives would share running totals.
        year = np.arange(years)
        is_counted = (year >= starts[..., None]) & (year < end[:, None])
        return np.einsum("ply,sly->spl", by_year, is_counted.astype(float))

    before, after = np.zeros((2, path_count, node_count, years + 1))
    by_year.cumsum(axis=2, out=before[..., 1:])
    by_year[..., ::-1].cumsum(axis=2, out=after[..., -2::-1])

    def totals(node: Ints) -> Floats:
        before_end, after_start = before[:, node, end[None]], after[:, node, starts]
        forwards = before_end - before[:, node, starts]
        backwards = after_start - after[:, node, end[None]]
        # The difference of the smaller totals loses fewer digits.
        return np.where(before_end < after_start, forwards, backwards)

    return nodes.interpolated(totals).swapaxes(0, 1)


def _later_years(last_year: Floats, ratio: Floats, skipped: Floats, count: Floats) -> Floats:
    """The value of ``count`` years after ``skipped`` more, each worth r times the one before.

    The series 1 + r + ... + r^(n - 1) is written with exprel, so that it holds at r = 1.
    """
    ratio = np.where(last_year > 0, ratio, 0.0)
    is_endless = np.isinf(count)
    series = np.divide(1, 1 - ratio, out=np.full(ratio.shape, math.inf), where=ratio < 1)
    if not is_endless.all():
        growth, years = np.log(np.maximum(ratio, TINY)), np.where(is_endless, 0.0, count)
        series = np.where(is_endless, series, years * exprel(years * growth) / exprel(growth))
    return last_year * ratio ** (skipped + 1) * series
