"""A table whose probabilities of dying change with the calendar year, as an offset."""

from dataclasses import dataclass

import numpy as np

from glmmort._data.age_groups import AgeGroups
from glmmort._data.labels import bounds
from glmmort._data.table import ColumnTable
from glmmort._engine.links import LINKS
from glmmort._formula.reference import TableReference, reference_column
from glmmort._utils.arrays import Floats


@dataclass(eq=False)
class ImprovedReference:
    """The log central rates of a ``base`` year, and what multiplies its probabilities in others.

    Attributes
    ----------
    factors
        With the ``years`` down, and the ages from 0 across.
    age, period
        The names of these columns.
    link
        The name of the model's link.
    """

    base: TableReference
    factors: Floats
    years: Floats
    age: str
    period: str
    link: str

    @property
    def inputs(self) -> list[str]:
        return [*self.base.inputs, self.period]

    def values(self, name: str) -> Floats:
        return self.years if name == self.period else self.base.values(name)

    def age_groups(self, name: str) -> AgeGroups | None:
        return self.base.age_groups(name)

    def offset(self, table: ColumnTable) -> Floats:
        """A central rate m and a probability q are related by q = m / (1 + m / 2)."""
        rates, factors = np.exp(self.base.offset(table)), self._factors_of(table)
        q = rates / (1 + rates / 2)
        is_certain = np.isclose(q, 1)
        q = np.minimum(q * np.where(is_certain & ~np.isnan(factors), 1, factors), 1)
        with np.errstate(divide="ignore", invalid="ignore"):
            offsets = LINKS[self.link](q / (1 - q / 2) if self.link == "log" else q)
        return np.where(np.isfinite(offsets), offsets, np.nan)

    def _factors_of(self, table: ColumnTable) -> Floats:
        ages = bounds(reference_column(table, self.age), self.age)[0]
        places = np.floor(bounds(table.columns[self.period], self.period)[0] - self.years[0])
        known = (places >= 0) & (places < len(self.years)) & (ages >= 0)
        columns = np.minimum(ages[known], self.factors.shape[1] - 1).astype(np.intp)
        factors = np.full(len(table), np.nan)
        factors[known] = self.factors[places[known].astype(np.intp), columns]
        return factors
