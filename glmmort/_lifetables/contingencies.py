"""The values that every kind of table offers: expectations, annuities, insurances, premiums."""

import math
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from glmmort._lifetables.basis import Valuation
from glmmort._lifetables.interest import NO_INTEREST, read_interest
from glmmort._lifetables.policy import Cover, LevelPremiumPolicy, read_flag, read_term
from glmmort._lifetables.survival import SurvivalCurve
from glmmort._lifetables.valuation import TableBase, exact_age
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import whole_number


class LifeContingencies(TableBase):
    """The values of a table. Each public method here is one, which a sample's `conf_int` takes.

    A method checks its arguments and hands `_evaluate` a formula. The formula gets the survival
    curve of all the paths and an age x, and returns each path's value times its survivors l(x).
    """

    def life_expectancy(
        self, age: Any = None, *, term: float | None = None, curtate: bool = False
    ) -> Any:
        """The expected years of life still to come.

        Parameters
        ----------
        age : float or list of float, optional
            Exact age; by default the first of the table.
        term : float, optional
            Count only the next ``term`` years: the temporary expectation.
        curtate : bool
            Count only completed years.

        Returns
        -------
        float or Series
            A Series by age for a list of ages. A sample of tables adds an axis of paths.
        """
        is_curtate = read_flag("curtate", curtate)
        years = read_term(term) if is_curtate or term is None else _exact_term(term)

        def years_lived(curve: SurvivalCurve, x: float) -> Floats:
            if is_curtate:  # l(x + 1) + l(x + 2) + ...
                return curve.discounted(x + 1, years, NO_INTEREST)
            return curve.years_after(x) - curve.years_after(x + years)

        return self._evaluate("life_expectancy", age, years, years_lived)

    def survival(self, age: Any, term: float) -> Any:
        """The probability of living ``term`` more years.

        Parameters
        ----------
        age : float or list of float
            Exact age.
        term : float
            Years to survive.

        Returns
        -------
        float or Series
            Shaped as for ``life_expectancy``.
        """
        years = _exact_term(term)
        return self._evaluate("survival", age, years, lambda curve, x: curve.at(x + years))

    def annuity(
        self,
        age: Any,
        interest: Any,
        *,
        term: int | None = None,
        deferral: int = 0,
        due: bool = True,
        frequency: int = 1,
    ) -> Any:
        """The expected present value of 1 a year, paid while alive.

        Parameters
        ----------
        age : float or list of float
            Exact age at valuation.
        interest : float or list of float
            Effective yearly rate, such as 0.05, or the forward rate of each year from ``age``. The
            last of those holds for all later years.
        term : int, optional
            Years of payment, counted from the end of the deferral; by default for life.
        deferral : int
            Years before the payments start.
        due : bool
            Pay in advance. If false, pay in arrears.
        frequency : int
            Instalments a year.

        Returns
        -------
        float or Series
            Shaped as for ``life_expectancy``.
        """
        discount, years = read_interest(interest), read_term(term)
        instalments = whole_number("frequency", frequency, 1)
        first_payment: float = whole_number("deferral", deferral)
        if not read_flag("due", due):
            first_payment += 1 / instalments
        last_payment = first_payment + years - 1 / instalments

        def payments(curve: SurvivalCurve, x: float) -> Floats:
            later_discount = discount.after(first_payment)
            at_first = curve.discounted(x + first_payment, years, later_discount, instalments)
            return discount(first_payment) * at_first

        return self._evaluate("annuity", age, last_payment, payments)

    def insurance(
        self,
        age: Any,
        interest: Any,
        *,
        term: int | None = None,
        deferral: int = 0,
        endowment: bool = False,
    ) -> Any:
        """The expected present value of 1, paid at the end of the year of death.

        Parameters
        ----------
        age : float or list of float
            Exact age at issue.
        interest : float or list of float
            Effective yearly rate, such as 0.05, or the forward rate of each year from ``age``. The
            last of those holds for all later years.
        term : int, optional
            Years of cover, counted from the end of the deferral; by default whole life.
        deferral : int
            Years before the cover starts.
        endowment : bool
            Also pay 1 on survival to the end of the term. With ``term=0`` and a deferral this is
            a pure endowment.

        Returns
        -------
        float or Series
            Shaped as for ``life_expectancy``.
        """
        cover = Cover.read(interest, term, deferral, endowment)
        return self._evaluate("insurance", age, cover.end, cover.benefits)

    def premium(
        self,
        age: Any,
        interest: Any,
        pay_years: int | None = None,
        *,
        term: int | None = None,
        deferral: int = 0,
        endowment: bool = False,
    ) -> Any:
        """The net level yearly premium, paid in advance, for an insurance of 1.

        Parameters
        ----------
        age : float or list of float
            Exact age at issue.
        interest : float or list of float
            Effective yearly rate, such as 0.05, or the forward rate of each year from ``age``. The
            last of those holds for all later years.
        pay_years : int, optional
            The most premiums that are paid; by default until the cover ends.
        term, deferral, endowment
            The cover, as for ``insurance``.

        Returns
        -------
        float or Series
            Shaped as for ``life_expectancy``.
        """
        cover = Cover.read(interest, term, deferral, endowment)
        policy = LevelPremiumPolicy.read(cover, pay_years)
        return self._evaluate("premium", age, cover.end, policy.premium)

    def reserve(
        self,
        age: Any,
        interest: Any,
        duration: Any,
        pay_years: int | None = None,
        *,
        term: int | None = None,
        deferral: int = 0,
        endowment: bool = False,
    ) -> Any:
        """The net premium reserve for an insurance of 1 that is still in force.

        It is the value of the remaining cover less that of the remaining premiums, at the end of a
        policy year and before the next premium. Each path of a sample has its own premium.

        Parameters
        ----------
        age : float or list of float
            Exact age at issue.
        interest : float or list of float
            As for `premium`. A curve starts at issue.
        duration : int or list of int
            The policy years completed. A list needs a single age.
        pay_years, term, deferral, endowment
            As for `premium`.

        Returns
        -------
        float or Series
            Shaped as for ``life_expectancy``, or by duration for a list of them.
        """
        cover = Cover.read(interest, term, deferral, endowment)
        policy = LevelPremiumPolicy.read(cover, pay_years)

        def reserve_after(years: int) -> Valuation:
            if whole_number("duration", years) > cover.end:
                raise ValueError(
                    f"The cover ends after {cover.end} years, before duration {years}."
                )
            return partial(policy.reserve, duration=years)

        if np.ndim(duration) == 0:
            return self._evaluate("reserve", age, cover.end, reserve_after(duration))
        durations = list(duration)
        if np.ndim(age) > 0 or not durations:
            raise ValueError("Give several ages or several durations, and one of the other.")
        valuations = [(exact_age(age), reserve_after(years)) for years in durations]
        values = self._values(valuations, cover.end)
        return self._label(values, pd.Index(durations, name="duration"), False, "reserve")


def value_names() -> list[str]:
    """The names of a table's values, in the order in which they are defined."""
    return [name for name in vars(LifeContingencies) if not name.startswith("_")]


def _exact_term(term: Any) -> float:
    """A term that may hold a fraction of a year."""
    if isinstance(term, bool) or not isinstance(term, Real) or not 0 <= float(term) < math.inf:
        raise ValueError(f"term must be a number of years, at least 0, not {term!r}.")
    return float(term)
