"""A law and its covariates as a design."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from glmmort._covariance.influence import scale_rows
from glmmort._laws.forms import Form
from glmmort._laws.intervals import Rates
from glmmort._support.arrays import Floats, Ints
from glmmort._support.codes import combine
from glmmort._terms.design import Design


@dataclass(eq=False)
class LawDesign(Design):
    """The law's parameters come first. The terms give the log of each row's hazard ratio."""

    form: Form
    measure: str
    lower: Floats
    upper: Floats

    @property
    def own(self) -> int:
        """How many parameters the law has."""
        return len(self.form.names)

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
        law = sparse.csr_array(by_theta) @ self._place(np.arange(self.own))
        return law + scale_rows(self.covariates, by_ratio)

    @cached_property
    def _merged(self) -> tuple[Rates, Ints, Ints]:
        """The rates of the distinct cells, a row of each cell, and the cell of each row."""
        lower, upper, interval = self.intervals
        cell = combine([interval, self.cells()], self.nobs, sort=True)
        first = np.unique(cell, return_index=True)[1]
        return Rates(self.form, self.measure, lower, upper, interval[first]), first, cell


class RoughDesign(LawDesign):
    """The same with few quadrature points, for the search among starts."""

    @cached_property
    def _merged(self) -> tuple[Rates, Ints, Ints]:
        rows = np.arange(self.nobs)
        return Rates(self.form, self.measure, self.lower, self.upper, rows, order=3), rows, rows
