"""A law and its covariates as a design."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from glmmort._data.table import combine, first_rows
from glmmort._engine.design import Design
from glmmort._fit.log_rates import distinct_cells
from glmmort._fit.sandwich import scale_rows
from glmmort._laws.intervals import IntervalRates
from glmmort._laws.spec import LawSpec
from glmmort._utils.arrays import Floats, Ints


@dataclass(eq=False)
class LawDesign(Design):
    """The law's parameters come first. The terms give the log of each row's hazard ratio."""

    spec: LawSpec
    measure: str
    lower: Floats
    upper: Floats
    order: int = 12  # The number of quadrature points in each year of age.

    @property
    def own(self) -> int:
        """How many parameters the law has."""
        return len(self.spec.names)

    @cached_property
    def intervals(self) -> tuple[Floats, Floats, Ints]:
        """The bounds of the distinct age intervals, in order, and the interval of each row."""
        ends, end = np.unique(self.upper, return_inverse=True)
        start = np.unique(self.lower, return_inverse=True)[1]
        _, first, codes = np.unique(start * len(ends) + end, True, True)
        return self.lower[first], self.upper[first], codes

    @cached_property
    def covariates(self) -> sparse.csr_array:
        """The terms' columns, with empty ones in the place of the law's parameters."""
        return super().jacobian(np.zeros(self.size))

    def log_ratio(self, params: Floats) -> Floats:
        return super().value(params)

    def value(self, params: Floats) -> Floats:
        rates, first, cell = self._merged
        with np.errstate(all="ignore"):
            return rates.value(params[: self.own], self.log_ratio(params)[first])[cell]

    def slopes(self, params: Floats) -> tuple[Floats, Floats]:
        """Each row's derivatives by the law's parameters, and by its log hazard ratio."""
        rates, first, cell = self._merged
        with np.errstate(all="ignore"):
            by_theta, by_ratio = rates.slopes(params[: self.own], self.log_ratio(params)[first])
        return by_theta[cell], by_ratio[cell]

    def jacobian(self, params: Floats, internal: bool = False) -> sparse.csr_array:
        by_theta, by_ratio = self.slopes(params)
        law = sparse.csr_array(by_theta) @ self.selector(np.arange(self.own))
        return law + scale_rows(self.covariates, by_ratio)

    @cached_property
    def _merged(self) -> tuple[IntervalRates, Ints, Ints]:
        """The rates of the distinct cells, a row of each cell, and the cell of each row."""
        lower, upper, interval = self.intervals
        cell = combine([interval, distinct_cells(self)], self.nobs, sort=True)
        first = first_rows(cell)
        rates = IntervalRates(self.spec, self.measure, lower, upper, interval[first], self.order)
        return rates, first, cell
