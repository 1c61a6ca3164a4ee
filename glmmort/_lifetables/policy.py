"""An insurance of 1 and its level premiums, valued at any duration.

The terms are arrays with an entry for each policy, from which `InsuredLives` take their own rows.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from glmmort._lifetables.commutation import Annuity, DeathBenefit
from glmmort._lifetables.interest import Discount, read_interest
from glmmort._lifetables.lives import InsuredLives
from glmmort._lifetables.policy_arguments import Policies
from glmmort._utils.arrays import Floats, Mask, divide
from glmmort._utils.messages import show


@dataclass(frozen=True)
class Cover:
    """A payment of 1 at the end of the year of death, between ``start`` and ``end`` years on.

    An ``endowment`` also pays 1 to those who are alive at the end.
    """

    discount: Discount
    start: Floats
    end: Floats
    endowment: Mask

    @classmethod
    def read(cls, policies: Policies, interest: Any) -> Self:
        """The cover that a user's ``term``, ``deferral`` and ``endowment`` describe."""
        discount, years = read_discount(policies, interest), policies.terms("term")
        start, endowment = policies.whole_numbers("deferral"), policies.flags("endowment")
        (endless,) = np.nonzero(endowment & np.isinf(years))
        policies.refuse(endless, lambda _: "An endowment needs a term.")
        return cls(discount, start, start + years, endowment)

    def insurance(self, lives: InsuredLives) -> Floats:
        """The value of the whole cover at issue."""
        return self.benefits(lives, _at_issue(lives))[0]

    def benefits(self, lives: InsuredLives, durations: Floats) -> Floats:
        """The value at issue of the benefits that are left at each row of whole ``durations``."""
        starts, end = np.maximum(self.start[lives.rows], durations), self.end[lives.rows]
        value = lives.present_values(DeathBenefit(self.discount), starts, end)
        endowment = self.endowment[lives.rows]
        if endowment.any():
            maturity = np.where(endowment, end, 0.0)
            value = value + endowment * self.discount(maturity) * lives.survival(maturity)
        return value

    def check_in_force(self, policies: Policies, durations: Floats) -> None:
        (expired,) = np.nonzero(durations > self.end)
        policies.refuse(
            expired,
            lambda row: (
                f"The cover ends after {show(self.end[row])} years, before duration "
                f"{show(durations[row])}."
            ),
        )


@dataclass(frozen=True)
class LevelPremiumPolicy:
    """A cover that is bought by at most ``pay_years`` equal yearly premiums, paid in advance."""

    cover: Cover
    pay_years: Floats

    @classmethod
    def read(cls, policies: Policies, cover: Cover) -> Self:
        """The policy for a user's ``pay_years``, which with no limit last as long as the cover."""
        given = policies.terms("pay_years", least=1)
        years = np.where(np.isinf(given), cover.end, given)
        (unpayable,) = np.nonzero((years < 1) | (years > cover.end))
        policies.refuse(
            unpayable,
            lambda row: (
                f"The cover ends after {show(cover.end[row])} years, so it cannot be paid for over "
                f"{show(years[row])}. Change term or pay_years."
            ),
        )
        return cls(cover, years)

    def premium(self, lives: InsuredLives) -> Floats:
        """The net premium, by the equivalence principle: P = A(x) / a(x)."""
        return self.cover.insurance(lives) / self._annuity(lives, _at_issue(lives))[0]

    def reserve(self, lives: InsuredLives, durations: Floats) -> Floats:
        """The prospective reserve at duration t: V(t) = A(x + t) - P a(x + t).

        Within a policy year, the premium has been paid. What is left is the cover for the rest of
        that year, and the benefits and premiums from the next anniversary on.
        """
        cover, anniversary = self.cover, np.ceil(durations)
        in_force = lives.survival(durations)
        both_times = np.concatenate([_at_issue(lives), anniversary[None]])
        all_benefits, benefits = cover.benefits(lives, both_times)
        all_payments, payments = self._annuity(lives, both_times)
        has_claims = (durations < anniversary) & (durations > cover.start[lives.rows])
        if has_claims.any():
            deaths = in_force - lives.survival(anniversary)
            benefits = benefits + has_claims * cover.discount(anniversary) * deaths
        # In this order, the reserve at issue is 0 with no rounding error.
        premiums = all_benefits * (payments / all_payments)
        return divide(benefits - premiums, cover.discount(durations) * in_force)

    def _annuity(self, lives: InsuredLives, durations: Floats) -> Floats:
        """As `Cover.benefits`, for premiums of 1."""
        end = self.pay_years[lives.rows]
        return lives.present_values(Annuity(self.cover.discount), np.minimum(durations, end), end)


def _at_issue(lives: InsuredLives) -> Floats:
    """One row of durations, which are 0."""
    return np.zeros((1, len(lives.rows)))


def read_discount(policies: Policies, interest: Any) -> Discount:
    """The discount of all the policies. A column of theirs would be misread as forward rates."""
    if policies.has_column(interest):
        raise ValueError(
            "interest is a column of the policies, but a list of rates means the forward rate of "
            "each year. Value the policies of each rate apart, or pass forward rates as a list."
        )
    return read_interest(interest)
