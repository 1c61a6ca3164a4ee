"""Many select tables at once, one for each simulated path."""

import operator
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from glmmort._fit.fitted_model import FittedModel
from glmmort._lifetables.attained_rates import AttainedRates, without_certain
from glmmort._lifetables.basis import MortalityBasis
from glmmort._lifetables.generational import ImprovableTable, PolicyYearRates
from glmmort._lifetables.select_table import SelectTable, attained_table, limit_frame
from glmmort._lifetables.summaries import by_path, summarise
from glmmort._lifetables.survival import SurvivalCurve
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import tails


class SelectTableSample(ImprovableTable):
    """Select tables on the same ages, one for each path of ``simulation.select_table``.

    The values are those of :class:`SelectTable`. Each method gives a Series by path, or for a list
    of issue ages a frame with paths down and ages across. ``len(sample)`` is the number of paths,
    and ``sample[i]`` is one path's table.
    """

    def __init__(
        self,
        rates: AttainedRates,
        sex: str | None,
        closure: str | None,
        factors: Floats | None = None,
    ) -> None:
        self._rates, self._sex, self._closure, self._factors = rates, sex, closure, factors
        self.age_basis = rates.age_basis
        self._median = self.median()

    def median(self) -> SelectTable:
        """The table of each cell's median over the paths."""
        values = np.median(self._rates.values, axis=0)
        return attained_table(self._rates, values, self._sex, self._closure, self._factors)

    def conf_int(
        self,
        quantity: str = "q",
        age: Any = None,
        interest: Any = None,
        *,
        alpha: float = 0.05,
        **options: Any,
    ) -> pd.DataFrame:
        """Percentile intervals for the probabilities of dying, or for a value.

        Parameters
        ----------
        quantity : str
            "q" for the table's own cells, or the method to call, such as "premium".
        age : int or list of int, optional
            The age at issue; by default the first of the table.
        interest : float or list of float, optional
            Effective yearly rate or forward rates, for the methods that need one.
        alpha : float
            The share of paths outside the interval.
        **options
            Passed to the method, such as ``term``. One that it does not take raises.

        Returns
        -------
        DataFrame
            For "q", as `SelectTable.conf_int`. Otherwise as `LifeTableSample.conf_int`.
        """
        if quantity != "q":
            age = self._first_age() if age is None else age
            table = summarise(self, quantity, age, alpha, {"interest": interest, **options})
            table[["lower", "upper"]] = without_certain(table[["lower", "upper"]].to_numpy().T).T
            return table
        if options or age is not None or interest is not None:
            raise TypeError("The intervals of q take only alpha. Name another quantity first.")
        limits = np.quantile(self._rates.values, tails(alpha), axis=0)
        return limit_frame(self._median, self._rates, limits, self._sex, self._factors)

    def __len__(self) -> int:
        return len(self._rates.values)

    def __getitem__(self, path: int) -> SelectTable:
        values = self._rates.values[operator.index(path)]
        return attained_table(self._rates, values, self._sex, self._closure, self._factors)

    def __repr__(self) -> str:
        return f"SelectTableSample, {len(self):,} paths, select period {self._median.select_period}"

    @cached_property
    def _tables(self) -> list[SelectTable]:
        return [self[path] for path in range(len(self))]

    def _first_age(self) -> float:
        return float(self._median.ages[0])

    def _basis_at(self, age: float) -> MortalityBasis:
        bases = [table._basis_at(age) for table in self._tables]
        _check_alike({len(x.curve.lower) for x in bases})
        q, a = np.vstack([x.curve.q for x in bases]), np.vstack([x.curve.a for x in bases])
        return replace(bases[0], curve=SurvivalCurve(bases[0].curve.lower, q, a))

    def _times(self, factors: Floats) -> Self:
        product = factors if self._factors is None else factors * self._factors
        return type(self)(self._rates, self._sex, self._closure, product)

    def _policy_year_rates(self) -> PolicyYearRates:
        each = [table._policy_year_rates() for table in self._tables]
        _check_alike({x.q.shape[2] for x in each})
        return replace(each[0], q=np.concatenate([x.q for x in each]))

    def _label(self, values: Floats, ages: pd.Index, scalar: bool, name: str) -> Any:
        return by_path(values, ages, scalar, name)

    def _parts(self, remove_data: bool) -> tuple[None, dict[str, Any]]:
        parts = {"rates": tuple(self._rates), "sex": self._sex, "closure": self._closure}
        return None, parts | {"factors": self._factors, "age_basis": self.age_basis}

    def _restore(self, fit: FittedModel, parts: dict[str, Any]) -> None:
        self._rates, self._sex = AttainedRates(*parts["rates"]), parts["sex"]
        self._closure, self._factors = parts["closure"], parts.get("factors")
        self.age_basis = parts.get("age_basis")
        self._median = self.median()


def _check_alike(lengths: set[int]) -> None:
    if len(lengths) > 1:
        raise ValueError(
            "The paths' tables end at different ages, because the oldest rates are too "
            "uncertain. Leave out closure= and give a term, or fit with smooth=True."
        )
