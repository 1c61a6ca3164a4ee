"""The values that every kind of table offers: expectations, annuities, insurances, premiums."""

import math
from collections.abc import Callable
from functools import cache
from numbers import Real
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd

from glmmort._data.labels import parse_label, tidy
from glmmort._lifetables.basis import MortalityBasis, Valuation
from glmmort._lifetables.improvement import EVERY_AGE
from glmmort._lifetables.interest import NO_INTEREST, read_interest
from glmmort._lifetables.survival import SurvivalCurve
from glmmort._storage.files import Saveable
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import issue, positive, show, whole_number

# From a curve, an age at issue and the years since: a value then, times the survivors then.
Prospective = Callable[[SurvivalCurve, float, int], Floats]
Derived = TypeVar("Derived", bound="LifeContingencies")


class LifeContingencies(Saveable):
    """Life contingencies on the mortality basis that a subclass gives for each age.

    Attributes
    ----------
    age_basis : {None, "exact", "nearest", "last", "next"}
        The birthday by which the table counts ages, if that is known. It can be set.
    """

    age_basis: str | None = None

    def _basis_at(self, age: float) -> MortalityBasis:
        raise NotImplementedError

    def _first_age(self) -> float:
        raise NotImplementedError

    def _label(self, values: Floats, ages: pd.Index, scalar: bool, name: str) -> Any:
        """The result for the user, from values with paths down and ages across."""
        return float(values[0, 0]) if scalar else pd.Series(values[0], index=ages, name=name)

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
        if _flag("curtate", curtate):
            years = _term(term)
            return self._evaluate(
                "life_expectancy", age, years, lambda c, x: c.discounted(x + 1, years, NO_INTEREST)
            )
        years = math.inf if term is None else _span("term", term)
        return self._evaluate(
            "life_expectancy", age, years, lambda c, x: c.years_after(x) - c.years_after(x + years)
        )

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
        years = _span("term", term)
        return self._evaluate("survival", age, years, lambda c, x: c.at(x + years))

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
        v, years = read_interest(interest), _term(term)
        times = whole_number("frequency", frequency, 1)
        wait = whole_number("deferral", deferral) + (0 if _flag("due", due) else 1 / times)
        return self._evaluate(
            "annuity",
            age,
            wait + years - 1 / times,
            lambda c, x: v(wait) * c.discounted(x + wait, years, v.after(wait), times),
        )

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
        end, benefit = _cover(interest, term, deferral, endowment)
        return self._evaluate("insurance", age, end, lambda c, x: benefit(c, x, 0))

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
        end, benefit, annuity = _policy(interest, pay_years, term, deferral, endowment)
        return self._evaluate(
            "premium", age, end, lambda c, x: benefit(c, x, 0) / annuity(c, x, 0) * c.at(x)
        )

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
        end, benefit, annuity = _policy(interest, pay_years, term, deferral, endowment)

        def at(years: int) -> Valuation:
            if whole_number("duration", years) > end:
                raise ValueError(f"The cover ends after {end} years, before duration {years}.")

            def formula(c: SurvivalCurve, x: float) -> Floats:
                if not (alive := c.at(x + years)).all():
                    raise ValueError(f"Nobody in the table lives to age {show(x + years)}.")
                premium = benefit(c, x, 0) / annuity(c, x, 0)
                return (benefit(c, x, years) - premium * annuity(c, x, years)) / alive * c.at(x)

            return formula

        if np.ndim(duration) == 0:
            return self._evaluate("reserve", age, end, at(duration))
        if np.ndim(age) or not len(durations := list(duration)):
            raise ValueError("Give several ages or several durations, and one of the other.")
        values = self._values([(exact_age(age), at(years)) for years in durations], end)
        return self._label(values, pd.Index(durations, name="duration"), False, "reserve")

    def scaled(self, factor: float) -> Self:
        """The rated table, whose one-year probabilities of dying are a multiple of these.

        Parameters
        ----------
        factor : float
            Such as 1.5. No probability goes above 1, and one that is 1 stays so.

        Returns
        -------
        table
            Of the same kind as this one.
        """
        return self._like(self._times(np.full(len(EVERY_AGE), positive("factor", factor))))

    def _times(self, factors: Floats) -> Self:
        """The table with its probabilities multiplied by a factor for each attained age."""
        raise NotImplementedError

    def _like(self, table: Derived) -> Derived:
        table.age_basis = self.age_basis
        return table

    def _evaluate(self, name: str, age: Any, reach: float, formula: Valuation) -> Any:
        """Evaluate at each age a ``formula`` that gives the value times the survivors l(x)."""
        age = self._first_age() if age is None else age
        scalar = np.ndim(age) == 0
        ages = [exact_age(each) for each in ([np.asarray(age).item()] if scalar else age)]
        if not ages:
            raise ValueError("age is empty. Give one age or a list of ages.")
        values = self._values([(x, formula) for x in ages], reach)
        return self._label(values, pd.Index(tidy(ages), name="age"), scalar, name)

    def _values(self, valuations: list[tuple[float, Valuation]], reach: float) -> Floats:
        """Paths down, and across each pair of an age and a formula."""
        columns, closure_warning, basis_at = [], None, cache(self._basis_at)
        for x, formula in valuations:
            basis = basis_at(x)
            columns.append(basis.value(formula, x, reach))
            closure_warning = closure_warning or basis.closure_warning(formula, x, reach)
        if closure_warning:
            issue([closure_warning])
        return np.column_stack(columns)


def _cover(interest: Any, term: Any, deferral: Any, endowment: Any) -> tuple[float, Prospective]:
    """When an insurance ends, and the value of what is left of it."""
    v, years, wait = read_interest(interest), _term(term), whole_number("deferral", deferral)
    if _flag("endowment", endowment) and term is None:
        raise ValueError("An endowment needs a term.")

    def benefit(curve: SurvivalCurve, age: float, elapsed: int) -> Floats:
        start, end = max(wait, elapsed), wait + years
        value = curve.discounted(age + start, end - start, v.after(start), deaths=True)
        if endowment:
            value = value + v.after(start)(end - start) * curve.at(age + end)
        return v.after(elapsed)(start - elapsed) * value

    return wait + years, benefit


def _policy(
    interest: Any, pay_years: Any, term: Any, deferral: Any, endowment: Any
) -> tuple[float, Prospective, Prospective]:
    """As `_cover`, and the value of what is left of premiums of 1."""
    v, (end, benefit) = read_interest(interest), _cover(interest, term, deferral, endowment)
    paying = end if pay_years is None else whole_number("pay_years", pay_years, 1)
    if not 1 <= paying <= end:
        raise ValueError(
            f"The cover ends after {end} years, so it cannot be paid for over {paying}."
        )

    def annuity(curve: SurvivalCurve, age: float, elapsed: int) -> Floats:
        return curve.discounted(age + elapsed, max(paying - elapsed, 0), v.after(elapsed))

    return end, benefit, annuity


def exact_age(label: Any) -> float:
    parsed = parse_label(label)
    if parsed is None:
        raise ValueError(f"age must be a number or a list of numbers, but has {label!r}.")
    return parsed[0]


def _term(term: Any) -> float:
    return math.inf if term is None else whole_number("term", term)


def _span(name: str, years: Any) -> float:
    if isinstance(years, bool) or not isinstance(years, Real) or not 0 <= float(years) < math.inf:
        raise ValueError(f"{name} must be a number of years, at least 0, not {years!r}.")
    return float(years)


def _flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r}.")
    return bool(value)
