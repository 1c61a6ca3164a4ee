"""The values that every kind of table offers: expectations, annuities, insurances, premiums."""

from typing import Any

import numpy as np

from glmmort._lifetables.commutation import Annuity
from glmmort._lifetables.interest import NO_INTEREST
from glmmort._lifetables.lives import InsuredLives
from glmmort._lifetables.policy import Cover, LevelPremiumPolicy, read_discount
from glmmort._lifetables.valuation import TableBase
from glmmort._utils.arrays import Floats


class LifeContingencies(TableBase):
    """The values of a table. Each public method here is one, which a sample's `conf_int` takes.

    A method reads its arguments as `Policies` and hands `_evaluate` a formula. The formula gets the
    `InsuredLives` of some of those policies, and returns their values with paths down.
    """

    def life_expectancy(self, age: Any = None, *, term: Any = None, curtate: Any = False) -> Any:
        """The expected years of life still to come.

        Parameters
        ----------
        age : float or list of float, optional
            Exact age; by default the first of the table.
        term : float or list of float, optional
            Count only the next ``term`` years: the temporary expectation. ``np.inf`` counts all.
        curtate : bool or list of bool
            Count only completed years.

        Returns
        -------
        float or Series
            A list, array or Series has an entry for each policy, and a single entry holds for all.
            If ``age`` is the only list, even as a Series, the answer is by age. Otherwise it has
            the index of the Series given, or numbers the policies. A sample of tables adds an axis
            of paths.
        """
        policies = self._policies(age, term=term, curtate=curtate)
        is_curtate, years = policies.flags("curtate"), policies.terms("term", whole=False)
        (broken,) = np.nonzero(is_curtate & (years != np.floor(years)))
        policies.refuse(broken, lambda _: "term must be a whole number for a curtate expectation.")

        def years_lived(lives: InsuredLives) -> Floats:
            values, completed = lives.years_lived(years[lives.rows]), is_curtate[lives.rows]
            if completed.any():  # l(x + 1) + l(x + 2) + ...
                end = years[lives.rows[completed]]
                annuity, start = Annuity(NO_INTEREST, due=False), np.zeros((1, len(end)))
                (values[:, completed],) = lives.only(completed).present_values(annuity, start, end)
            return values

        return self._evaluate("life_expectancy", policies, years, years_lived)

    def survival(self, age: Any, term: Any) -> Any:
        """The probability of living ``term`` more years.

        Parameters
        ----------
        age : float or list of float
            Exact age.
        term : float or list of float
            Years to survive.

        Returns
        -------
        float or Series
            Shaped as for ``life_expectancy``.
        """
        if term is None:
            raise ValueError("term must be a number of years, at least 0, not None.")
        policies = self._policies(age, term=term)
        years = policies.terms("term", whole=False)
        return self._evaluate(
            "survival", policies, years, lambda lives: lives.survival(years[lives.rows])
        )

    def annuity(
        self,
        age: Any,
        interest: Any,
        *,
        term: Any = None,
        deferral: Any = 0,
        due: Any = True,
        frequency: Any = 1,
    ) -> Any:
        """The expected present value of 1 a year, paid while alive.

        Parameters
        ----------
        age : float or list of float
            Exact age at valuation.
        interest : float or list of float
            Effective yearly rate, such as 0.05, or the forward rate of each year from ``age``. The
            last of those holds for all later years. All the policies have the same rates.
        term : int or list of int, optional
            Years of payment, counted from the end of the deferral. By default, or for ``np.inf``,
            they are for life.
        deferral : int or list of int
            Years before the payments start.
        due : bool or list of bool
            Pay in advance. If false, pay in arrears.
        frequency : int or list of int
            Instalments a year.

        Returns
        -------
        float or Series
            Shaped as for ``life_expectancy``.
        """
        policies = self._policies(age, term=term, deferral=deferral, due=due, frequency=frequency)
        discount, years = read_discount(policies, interest), policies.terms("term")
        instalments = policies.whole_numbers("frequency", least=1)
        start, is_due = policies.whole_numbers("deferral"), policies.flags("due")
        end = start + years
        last_payment = end - is_due / instalments

        def payments(lives: InsuredLives) -> Floats:
            values = np.empty_like(lives.at_issue)
            own_instalments, own_due = instalments[lives.rows], is_due[lives.rows]
            for count, in_advance in set(
                zip(own_instalments.tolist(), own_due.tolist(), strict=True)
            ):
                alike = (own_instalments == count) & (own_due == in_advance)
                annuity, rows = Annuity(discount, int(count), in_advance), lives.rows[alike]
                own_lives = lives.only(alike)
                (values[:, alike],) = own_lives.present_values(
                    annuity, start[None, rows], end[rows]
                )
            return values

        return self._evaluate("annuity", policies, last_payment, payments)

    def insurance(
        self,
        age: Any,
        interest: Any,
        *,
        term: Any = None,
        deferral: Any = 0,
        endowment: Any = False,
    ) -> Any:
        """The expected present value of 1, paid at the end of the year of death.

        Parameters
        ----------
        age : float or list of float
            Exact age at issue.
        interest : float or list of float
            Effective yearly rate, such as 0.05, or the forward rate of each year from ``age``. The
            last of those holds for all later years. All the policies have the same rates.
        term : int or list of int, optional
            Years of cover, counted from the end of the deferral. By default, or for ``np.inf``,
            it is for the whole of life.
        deferral : int or list of int
            Years before the cover starts.
        endowment : bool or list of bool
            Also pay 1 on survival to the end of the term. With ``term=0`` and a deferral this is
            a pure endowment.

        Returns
        -------
        float or Series
            Shaped as for ``life_expectancy``.
        """
        policies = self._policies(age, term=term, deferral=deferral, endowment=endowment)
        cover = Cover.read(policies, interest)
        return self._evaluate("insurance", policies, cover.end, cover.insurance)

    def premium(
        self,
        age: Any,
        interest: Any,
        pay_years: Any = None,
        *,
        term: Any = None,
        deferral: Any = 0,
        endowment: Any = False,
    ) -> Any:
        """The net level yearly premium, paid in advance, for an insurance of 1.

        Parameters
        ----------
        age : float or list of float
            Exact age at issue.
        interest : float or list of float
            Effective yearly rate, such as 0.05, or the forward rate of each year from ``age``. The
            last of those holds for all later years. All the policies have the same rates.
        pay_years : int or list of int, optional
            The most premiums that are paid. By default, or for ``np.inf``, they last as long as
            the cover.
        term, deferral, endowment
            The cover, as for ``insurance``.

        Returns
        -------
        float or Series
            Shaped as for ``life_expectancy``.
        """
        policies = self._policies(
            age, pay_years=pay_years, term=term, deferral=deferral, endowment=endowment
        )
        cover = Cover.read(policies, interest)
        policy = LevelPremiumPolicy.read(policies, cover)
        return self._evaluate("premium", policies, cover.end, policy.premium)

    def reserve(
        self,
        age: Any,
        interest: Any,
        duration: Any,
        pay_years: Any = None,
        *,
        term: Any = None,
        deferral: Any = 0,
        endowment: Any = False,
    ) -> Any:
        """The net premium reserve for an insurance of 1 that is still in force.

        It is the value of the remaining cover less that of the remaining premiums. At a whole
        duration that is before the premium then due. Within a policy year it is after that year's
        premium, so it jumps at each anniversary. Each path of a sample has its own premium.

        Parameters
        ----------
        age : float or list of float
            Exact age at issue.
        interest : float or list of float
            As for `premium`. A curve starts at issue.
        duration : float or list of float
            The years since issue.
        pay_years, term, deferral, endowment
            As for `premium`.

        Returns
        -------
        float or Series
            Shaped as for ``life_expectancy``, or by duration if that is the only list.
        """
        policies = self._policies(
            age,
            duration=duration,
            pay_years=pay_years,
            term=term,
            deferral=deferral,
            endowment=endowment,
        )
        cover = Cover.read(policies, interest)
        policy, durations = LevelPremiumPolicy.read(policies, cover), policies.years("duration")
        cover.check_in_force(policies, durations)

        def reserves(lives: InsuredLives) -> Floats:
            return policy.reserve(lives, durations[lives.rows])

        return self._evaluate("reserve", policies, cover.end, reserves, durations)


def value_names() -> list[str]:
    """The names of a table's values, in the order in which they are defined."""
    return [name for name in vars(LifeContingencies) if not name.startswith("_")]
