"""Tables in which each policy year has the mortality of its own calendar year."""

import operator
from collections.abc import Sized
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from glmmort._data.labels import tidy
from glmmort._fit.fitted_model import FittedModel
from glmmort._lifetables.basis import MortalityBasis, single_year_basis
from glmmort._lifetables.contingencies import LifeContingencies
from glmmort._lifetables.improvement import improvement_factors, multiplied
from glmmort._lifetables.summaries import by_path, summarise
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import check_memory, show, whole_number


@dataclass(frozen=True, eq=False)
class PolicyYearRates:
    """One-year probabilities ``q`` by path, policy year and attained age from ``first_age``.

    ``is_open`` and ``closure`` say what follows the last age. ``remedy`` says how to get a
    probability that is missing.
    """

    q: Floats
    first_age: float
    issue_ages: Floats
    is_open: bool
    closure: str | None
    sex: str | None
    remedy: str = "Supply it"

    @property
    def ages(self) -> Floats:
        return self.first_age + np.arange(self.q.shape[2])

    def followed(self, age: float) -> Floats:
        """The probabilities that a life meets from its issue to the last age; NaN where unknown."""
        places = np.arange(int(age - self.first_age), self.q.shape[2])
        years = np.arange(min(len(places), self.q.shape[1]))
        q = np.full((len(self.q), len(places)), np.nan)
        q[:, years] = self.q[:, years, places[years]]
        return q


class GenerationalTable(LifeContingencies):
    """The mortality of policies issued in one year, by issue age and policy year.

    Policy year s has the mortality of the calendar year ``issue_year + s - 1``. Get one from a
    table's ``improve``, or from ``forecast.select_table(issue_year=...)``. The methods are those of
    :class:`LifeTable`, with ``age`` the age at issue. A life that reaches the last age keeps the
    probability that it has there.

    Attributes
    ----------
    issue_year : int
    """

    def __init__(self, rates: PolicyYearRates, issue_year: int) -> None:
        self._rates, self.issue_year = rates, issue_year

    @property
    def ages(self) -> pd.Index:
        """The issue ages."""
        return pd.Index(tidy(self._rates.issue_ages), name="issue_age")

    def to_frame(self) -> pd.DataFrame:
        """The probabilities of dying, with issue ages down and policy years across.

        For a sample of tables they are the medians over its paths.
        """
        rows = [np.median(self._rates.followed(age), axis=0) for age in self._rates.issue_ages]
        frame = pd.DataFrame(map(pd.Series, rows), self.ages).dropna(axis=1, how="all")
        return frame.set_axis(pd.Index(frame.columns + 1, name="policy_year"), axis=1)

    def __repr__(self) -> str:
        return f"GenerationalTable, issued in {self.issue_year}\n{self.to_frame()!r}"

    def _first_age(self) -> float:
        return float(self._rates.issue_ages[0])

    def _basis_at(self, age: float) -> MortalityBasis:
        rates = self._rates
        if age not in rates.issue_ages:
            raise ValueError(
                f"The table has no issue age {show(age)}; its issue ages run from "
                f"{show(rates.issue_ages[0])} to {show(rates.issue_ages[-1])}."
            )

        def lacking(count: int) -> str:
            return (
                f"A life of age {show(age)} in {self.issue_year} needs age {show(age + count)} in "
                f"{self.issue_year + count}, for which the table has no probability. "
                f"{rates.remedy}, or keep within {count} years."
            )

        q = rates.followed(age)
        return single_year_basis(q, age, rates.is_open, rates.closure, rates.sex, lacking)

    def _times(self, factors: Floats) -> Self:
        q = multiplied(self._rates.q, factors, self._rates.ages)
        return type(self)(replace(self._rates, q=q), self.issue_year)

    def _parts(self, remove_data: bool) -> tuple[None, dict[str, Any]]:
        parts = {"rates": tuple(vars(self._rates).values()), "issue_year": self.issue_year}
        return None, parts | {"age_basis": self.age_basis}

    def _restore(self, fit: FittedModel, parts: dict[str, Any]) -> None:
        self._rates, self.issue_year = PolicyYearRates(*parts["rates"]), parts["issue_year"]
        self.age_basis = parts["age_basis"]


class GenerationalTableSample(GenerationalTable):
    """Generational tables on the same ages, one for each simulated path.

    Each value is a Series by path, as for :class:`LifeTableSample`. ``len(sample)`` is the number
    of paths, and ``sample[i]`` is one path's table.
    """

    def conf_int(
        self,
        quantity: str,
        age: Any = None,
        interest: Any = None,
        *,
        alpha: float = 0.05,
        **options: Any,
    ) -> pd.DataFrame:
        """Summarise a value over the paths, with a percentile interval.

        Parameters
        ----------
        quantity, age, interest, alpha, **options
            As for `LifeTableSample.conf_int`.

        Returns
        -------
        DataFrame
            By age, or by duration for several reserves: ``mean``, ``median``, ``sd``, ``lower``
            and ``upper``.
        """
        age = self._first_age() if age is None else age
        return summarise(self, quantity, age, alpha, {"interest": interest, **options})

    def __len__(self) -> int:
        return len(self._rates.q)

    def __getitem__(self, path: int) -> GenerationalTable:
        rates = replace(self._rates, q=self._rates.q[[operator.index(path)]])
        return self._like(GenerationalTable(rates, self.issue_year))

    def __repr__(self) -> str:
        return f"GenerationalTableSample, {len(self):,} paths, issued in {self.issue_year}"

    def _label(self, values: Floats, ages: pd.Index, scalar: bool, name: str) -> Any:
        return by_path(values, ages, scalar, name)


class ImprovableTable(LifeContingencies):
    """A table of one calendar year, which an improvement scale can carry to others."""

    def improve(
        self, scale: Any, *, base_year: int, issue_year: int | None = None, year: int | None = None
    ) -> Any:
        """The table with its mortality improved from the year that it describes.

        The q of year y is that of the year before, times 1 less the scale's rate for y at that
        attained age. Earlier years are reached by dividing. The scale's last year holds after it,
        and its first and last ages hold beyond them.

        Parameters
        ----------
        scale : float, Series or DataFrame
            The yearly fall in q, such as 0.015: one number, by age, or with ages down and
            calendar years across, as `glmmort.read_xtbml` gives.
        base_year : int
            The year whose mortality this table has.
        issue_year : int, optional
            Give the generational table of policies issued in this year.
        year : int, optional
            In place of ``issue_year``, give the table of this one calendar year.

        Returns
        -------
        GenerationalTable, GenerationalTableSample, or with ``year`` a table of this kind
        """
        if (issue_year is None) == (year is None):
            raise TypeError(
                "Give issue_year= for a generational table, or year= for one calendar year's."
            )
        rates = self._policy_year_rates()
        if year is not None:
            years = np.array([whole_number("year", year)])
            factors = improvement_factors(scale, base_year, years, rates.ages)
            return self._like(self._times(factors[0]))
        paths, known, count = rates.q.shape
        check_memory(paths * count**2, "Simulate fewer paths.")
        first, later = whole_number("issue_year", issue_year), np.arange(count)
        factors = improvement_factors(scale, base_year, first + later, rates.ages)
        q = multiplied(rates.q[:, np.minimum(later, known - 1)], factors, rates.ages)
        kind = GenerationalTableSample if isinstance(self, Sized) else GenerationalTable
        return self._like(kind(replace(rates, q=q), first))

    def _policy_year_rates(self) -> PolicyYearRates:
        """Those of the select years, and then the ultimate ones."""
        raise NotImplementedError
