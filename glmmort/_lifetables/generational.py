"""Tables in which each policy year has the mortality of its own calendar year."""

import operator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, NoReturn, Self

import numpy as np
import pandas as pd

from glmmort._data.labels import tidy
from glmmort._fit.fitted_model import FittedModel
from glmmort._lifetables.basis import MortalityBasis, single_year_basis
from glmmort._lifetables.contingencies import LifeContingencies
from glmmort._lifetables.improvement import multiplied
from glmmort._lifetables.table_sample import TableSample
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import show


@dataclass(frozen=True, eq=False)
class PolicyYearRates:
    """One-year probabilities ``q`` by path, policy year and attained age from ``first_age``.

    ``is_open`` and ``closure`` say what follows the last age. ``remedy`` says how to get a
    probability that is missing. Saved tables hold the fields in this order.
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
        path_count, year_count, age_count = self.q.shape
        attained = np.arange(int(age - self.first_age), age_count)
        years = np.arange(min(len(attained), year_count))
        q = np.full((path_count, len(attained)), np.nan)
        q[:, years] = self.q[:, years, attained[years]]
        return q


class Improvement(NamedTuple):
    """The probabilities of one year, and the scale that carries them to any other."""

    base: PolicyYearRates
    scale: pd.DataFrame | pd.Series
    base_year: int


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

    _improvement: Improvement | None = None

    def __init__(
        self, rates: PolicyYearRates, issue_year: int, improvement: Improvement | None = None
    ) -> None:
        self._rates, self.issue_year, self._improvement = rates, issue_year, improvement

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

    def to_xtbml(self, path: Any, *, name: str | None = None) -> NoReturn:
        """Refuse, since XTbML would show this as a select table of one calendar year."""
        raise TypeError(
            "XTbML cannot say that each policy year has its own calendar year. Keep the table with "
            "save(path), or write that of one issue age x: take q = table.to_frame().loc[x]"
            ".dropna(), and then LifeTable.from_probabilities(q, ages=x + q.index - 1)."
        )

    def __repr__(self) -> str:
        return self._display(f"GenerationalTable, issued in {self.issue_year}", self.to_frame())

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
        def times(rates: PolicyYearRates) -> PolicyYearRates:
            return replace(rates, q=multiplied(rates.q, factors, rates.ages))

        improvement = self._improvement
        if improvement is not None:
            improvement = Improvement(times(improvement.base), *improvement[1:])
        return type(self)(times(self._rates), self.issue_year, improvement)

    def _parts(self, remove_data: bool) -> tuple[None, dict[str, Any]]:
        parts = {"rates": tuple(vars(self._rates).values()), "issue_year": self.issue_year}
        if self._improvement is not None:
            base, scale, base_year = self._improvement
            parts["improvement"] = tuple(vars(base).values()), scale, base_year
        return None, parts | {"age_basis": self.age_basis, "note": self.note}

    def _restore(self, fit: FittedModel, parts: dict[str, Any]) -> None:
        self._rates, self.issue_year = PolicyYearRates(*parts["rates"]), parts["issue_year"]
        self.age_basis, self.note = parts["age_basis"], parts.get("note")
        if "improvement" in parts:
            base, scale, base_year = parts["improvement"]
            self._improvement = Improvement(PolicyYearRates(*base), scale, base_year)


def improvement_of(table: GenerationalTable) -> Improvement | None:
    """What ``improve`` made the table from. A forecast's table has none."""
    return table._improvement


class GenerationalTableSample(TableSample, GenerationalTable):
    """Generational tables on the same ages, one for each simulated path.

    Each value is a Series by path, as for :class:`LifeTableSample`. ``len(sample)`` is the number
    of paths, and ``sample[i]`` is one path's table.
    """

    def __len__(self) -> int:
        return len(self._rates.q)

    def __getitem__(self, path: int) -> GenerationalTable:
        rates = replace(self._rates, q=self._rates.q[[operator.index(path)]])
        return self._derived(GenerationalTable(rates, self.issue_year))

    def __repr__(self) -> str:
        title = f"GenerationalTableSample, {len(self):,} paths, issued in {self.issue_year}"
        return self._display(title)
