"""An insurance of 1 and its level premiums, valued at any duration.

Every value here is for each life at the first age of the curve, so it is the textbook's value
times the survivors l(x + t). Dividing by the survivors is left to the caller.
"""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from glmmort._lifetables.interest import Discount, read_interest
from glmmort._lifetables.survival import SurvivalCurve
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import show, whole_number


@dataclass(frozen=True)
class Cover:
    """A payment of 1 at the end of the year of death, between ``start`` and ``end`` years on.

    An ``endowment`` also pays 1 to those who are alive at the end.
    """

    discount: Discount
    start: int
    end: float
    endowment: bool

    @classmethod
    def read(cls, interest: Any, term: Any, deferral: Any, endowment: Any) -> Self:
        """The cover that a user's arguments describe."""
        discount, years = read_interest(interest), read_term(term)
        start = whole_number("deferral", deferral)
        if read_flag("endowment", endowment) and term is None:
            raise ValueError("An endowment needs a term.")
        return cls(discount, start, start + years, bool(endowment))

    def benefits(self, curve: SurvivalCurve, age: float, duration: int = 0) -> Floats:
        """The value of the remaining cover, ``duration`` years after its issue at ``age``."""
        start = max(self.start, duration)
        years, discount = self.end - start, self.discount.after(start)
        value = curve.discounted(age + start, years, discount, deaths=True)
        if self.endowment:
            value = value + discount(years) * curve.at(age + self.end)
        return self.discount.after(duration)(start - duration) * value


@dataclass(frozen=True)
class LevelPremiumPolicy:
    """A cover that is bought by at most ``pay_years`` equal yearly premiums, paid in advance."""

    cover: Cover
    pay_years: float

    @classmethod
    def read(cls, cover: Cover, pay_years: Any) -> Self:
        """The policy for a user's ``pay_years``, which by default last as long as the cover."""
        years = cover.end if pay_years is None else whole_number("pay_years", pay_years, 1)
        if not 1 <= years <= cover.end:
            raise ValueError(
                f"The cover ends after {cover.end} years, so it cannot be paid for over {years}."
            )
        return cls(cover, years)

    def premium(self, curve: SurvivalCurve, age: float) -> Floats:
        """The net premium, by the equivalence principle."""
        return self._net_premium(curve, age) * curve.at(age)

    def reserve(self, curve: SurvivalCurve, age: float, duration: int) -> Floats:
        """The prospective reserve at duration t: V(t) = A(x + t) - P a(x + t).

        Like the premium, it is multiplied by the survivors at issue.
        """
        in_force = curve.at(age + duration)
        if not in_force.all():
            raise ValueError(f"Nobody in the table lives to age {show(age + duration)}.")
        benefits = self.cover.benefits(curve, age, duration)
        premiums = self._net_premium(curve, age) * self._annuity(curve, age, duration)
        return (benefits - premiums) / in_force * curve.at(age)

    def _net_premium(self, curve: SurvivalCurve, age: float) -> Floats:
        """P = A(x) / a(x), in which the survivors cancel."""
        return self.cover.benefits(curve, age) / self._annuity(curve, age, 0)

    def _annuity(self, curve: SurvivalCurve, age: float, duration: int) -> Floats:
        """The value of the remaining premiums, if each is 1."""
        years = max(self.pay_years - duration, 0)
        return curve.discounted(age + duration, years, self.cover.discount.after(duration))


def read_term(term: Any) -> float:
    """A term in whole years, which is infinite for the whole of life."""
    return math.inf if term is None else whole_number("term", term)


def read_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r}.")
    return bool(value)
