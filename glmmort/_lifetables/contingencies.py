"""The values that every kind of table offers: expectations, annuities, insurances, premiums."""

import math
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.labels import parse_label, tidy
from glmmort._lifetables.basis import MortalityBasis, Valuation
from glmmort._lifetables.survival import SurvivalCurve
from glmmort._storage.files import Saveable
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import warn, whole_number


class LifeContingencies(Saveable):
    """Life contingencies on the mortality basis that a subclass gives for each age."""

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
                "life_expectancy", age, years, lambda c, x: c.discounted(x + 1, years, 1.0)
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
        interest: float,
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
        interest : float
            Effective yearly rate, such as 0.05.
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
        v, years = _discount(interest), _term(term)
        times = whole_number("frequency", frequency, 1)
        wait = whole_number("deferral", deferral) + (0 if _flag("due", due) else 1 / times)
        return self._evaluate(
            "annuity",
            age,
            wait + years - 1 / times,
            lambda c, x: v**wait * c.discounted(x + wait, years, v, times),
        )

    def insurance(
        self,
        age: Any,
        interest: float,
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
        interest : float
            Effective yearly rate, such as 0.05.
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
        return self._evaluate("insurance", age, *_cover(interest, term, deferral, endowment))

    def premium(
        self,
        age: Any,
        interest: float,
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
        interest : float
            Effective yearly rate, such as 0.05.
        pay_years : int, optional
            The most premiums that are paid; by default until the cover ends.
        term, deferral, endowment
            The cover, as for ``insurance``.

        Returns
        -------
        float or Series
            Shaped as for ``life_expectancy``.
        """
        end, benefit = _cover(interest, term, deferral, endowment)
        paying = end if pay_years is None else whole_number("pay_years", pay_years, 1)
        if not 1 <= paying <= end:
            raise ValueError(
                f"The cover ends after {end} years, so it cannot be paid for over {paying}."
            )
        v = _discount(interest)
        return self._evaluate(
            "premium", age, end, lambda c, x: benefit(c, x) / c.discounted(x, paying, v) * c.at(x)
        )

    def _evaluate(self, name: str, age: Any, reach: float, formula: Valuation) -> Any:
        """Evaluate at each age a ``formula`` that gives the value times the survivors l(x)."""
        age = self._first_age() if age is None else age
        scalar = np.ndim(age) == 0
        ages = [exact_age(each) for each in ([np.asarray(age).item()] if scalar else age)]
        if not ages:
            raise ValueError("age is empty. Give one age or a list of ages.")
        columns, closure_warning = [], None
        for x in ages:
            basis = self._basis_at(x)
            columns.append(basis.value(formula, x, reach))
            closure_warning = closure_warning or basis.closure_warning(formula, x, reach)
        if closure_warning:
            warn(closure_warning)
        return self._label(np.column_stack(columns), pd.Index(tidy(ages), name="age"), scalar, name)


def _cover(interest: Any, term: Any, deferral: Any, endowment: Any) -> tuple[float, Valuation]:
    """When an insurance ends, and its formula."""
    v, years, wait = _discount(interest), _term(term), whole_number("deferral", deferral)
    if _flag("endowment", endowment) and term is None:
        raise ValueError("An endowment needs a term.")

    def benefit(curve: SurvivalCurve, age: float) -> Floats:
        value = curve.discounted(age + wait, years, v, deaths=True)
        if endowment:
            value = value + v**years * curve.at(age + wait + years)
        return v**wait * value

    return wait + years, benefit


def exact_age(label: Any) -> float:
    parsed = parse_label(label)
    if parsed is None:
        raise ValueError(f"age must be a number or a list of numbers, but has {label!r}.")
    return parsed[0]


def _discount(interest: Any) -> float:
    if isinstance(interest, bool) or not isinstance(interest, Real) or not -1 < float(interest) < 1:
        raise ValueError(
            f"interest must be one yearly rate between -1 and 1, such as 0.05 for 5%, not "
            f"{interest!r}."
        )
    return 1 / (1 + float(interest))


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
