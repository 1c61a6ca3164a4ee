"""The lives of some policies on their survival curves, from which every value is made."""

from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np

from glmmort._lifetables.commutation import Payments, summed
from glmmort._lifetables.policy_arguments import Policies
from glmmort._lifetables.strands import Strand, strands_of
from glmmort._lifetables.survival import SurvivalCurve
from glmmort._utils.arrays import Floats, Ints, Mask
from glmmort._utils.messages import show


class InsuredLives:
    """The policies in ``rows``, which are in rising order of age, on one curve or between two.

    Times are years from issue, one for each life. Values are for one life at issue, with paths down
    and lives across. They are NaN at an age that nobody reaches.
    """

    def __init__(self, policies: Policies, rows: Ints, curves: Sequence[SurvivalCurve]) -> None:
        self.policies, self.rows, self.curves = policies, rows, curves
        self.ages = policies.ages[rows]
        self._strands = strands_of(curves)
        alive = self._survivors(np.zeros(len(rows)))
        self.at_issue = np.where(alive > 0, alive, np.nan)

    def only(self, chosen: Mask) -> "InsuredLives":
        return self if chosen.all() else InsuredLives(self.policies, self.rows[chosen], self.curves)

    def survival(self, times: Floats) -> Floats:
        """The probability of living so many years."""
        return _until_the_end(self._survivors, times) / self.at_issue

    def years_lived(self, times: Floats) -> Floats:
        """The expected years of life within so many years."""
        in_all = self._years_after(np.zeros(len(times)))
        return (in_all - _until_the_end(self._years_after, times)) / self.at_issue

    def present_values(self, payments: Payments, starts: Floats, end: Floats) -> Floats:
        """The expected value at issue of the payments between two whole durations.

        It is found for each row of ``starts``, and those make a first axis.
        """
        total = self._added(lambda strand: summed(payments, strand, self.ages, starts, end))
        self.policies.refuse(
            self.rows[np.isinf(total).any(axis=(0, 1))],
            lambda _: (
                f"At interest {show(payments.discount.rates[-1])} the payments grow faster than "
                f"the lives of age {show(self.curves[0].lower[-1])} and over die, so the value is "
                "infinite. Give a term, or closure='gompertz'."
            ),
        )
        return total / self.at_issue

    def _survivors(self, times: Floats) -> Floats:
        return self._added(lambda strand: strand.survivors(self.ages, times))

    def _years_after(self, times: Floats) -> Floats:
        return self._added(lambda strand: strand.years_after(self.ages, times))

    def _added(self, of_strand: Callable[[Strand], Floats]) -> Floats:
        return reduce(np.add, map(of_strand, self._strands))


# A value of a table: from some lives, each one's value on each path.
Formula = Callable[[InsuredLives], Floats]


def _until_the_end(column: Callable[[Floats], Floats], times: Floats) -> Floats:
    """A column of the life table at some times. It has fallen to 0 at an infinite time."""
    is_endless = np.isinf(times)
    if not is_endless.any():
        return column(times)
    if is_endless.all():
        return np.zeros((1, len(times)))
    return np.where(is_endless, 0.0, column(np.where(is_endless, 0.0, times)))
