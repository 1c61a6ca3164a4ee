"""How a formula on a survival curve becomes a table's value, at each age and on each path."""

from functools import cache
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd

from glmmort._data.labels import parse_label, tidy
from glmmort._lifetables.basis import MortalityBasis, Valuation
from glmmort._lifetables.closure_warnings import closure_warning
from glmmort._lifetables.improvement import EVERY_AGE
from glmmort._storage.files import Saveable
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import issue, positive

Derived = TypeVar("Derived", bound="TableBase")


class TableBase(Saveable):
    """Mortality with a leading axis of paths. A single table has one path.

    A kind of table supplies `_basis_at`, `_first_age` and `_times`.

    Attributes
    ----------
    age_basis : {None, "exact", "nearest", "last", "next"}
        The birthday by which the table counts ages, if that is known. It can be set.
    """

    age_basis: str | None = None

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
        factors = np.full(len(EVERY_AGE), positive("factor", factor))
        return self._with_age_basis(self._times(factors))

    def _basis_at(self, age: float) -> MortalityBasis:
        """The mortality that a life of this age goes on to meet, on every path."""
        raise NotImplementedError

    def _first_age(self) -> float:
        raise NotImplementedError

    def _times(self, factors: Floats) -> Self:
        """The table with its probabilities multiplied by a factor for each attained age."""
        raise NotImplementedError

    def _with_age_basis(self, table: Derived) -> Derived:
        """A table derived from this one, given the same ``age_basis``."""
        table.age_basis = self.age_basis
        return table

    def _evaluate(self, name: str, age: Any, reach: float, formula: Valuation) -> Any:
        """The labelled value of a formula at the age, or the list of ages, that a user gave.

        The formula reads the survival curve for ``reach`` years beyond each age.
        """
        if age is None:
            age = self._first_age()
        is_scalar = np.ndim(age) == 0
        labels = [np.asarray(age).item()] if is_scalar else age
        ages = [exact_age(label) for label in labels]
        if not ages:
            raise ValueError("age is empty. Give one age or a list of ages.")
        values = self._values([(x, formula) for x in ages], reach)
        return self._label(values, pd.Index(tidy(ages), name="age"), is_scalar, name)

    def _values(self, valuations: list[tuple[float, Valuation]], reach: float) -> Floats:
        """The values with paths down and a column for each pair of an age and a formula.

        Only the first value that depends on the table's closure gives a warning.
        """
        basis_at = cache(self._basis_at)
        columns, warning = [], None
        for age, formula in valuations:
            basis = basis_at(age)
            columns.append(basis.value(formula, age, reach))
            if warning is None:
                warning = closure_warning(basis, formula, age, reach)
        if warning is not None:
            issue([warning])
        return np.column_stack(columns)

    def _label(self, values: Floats, index: pd.Index, is_scalar: bool, name: str) -> Any:
        """The answer for the user, from values with paths down and ``index`` across."""
        if is_scalar:
            return float(values[0, 0])
        return pd.Series(values[0], index=index, name=name)


def exact_age(label: Any) -> float:
    """An age as a number. The label of a group stands for its lower bound."""
    parsed = parse_label(label)
    if parsed is None:
        raise ValueError(f"age must be a number or a list of numbers, but has {label!r}.")
    return parsed[0]
