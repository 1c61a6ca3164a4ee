"""Many select tables at once, one for each simulated path."""

import operator
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from glmmort._fit.fitted_model import FittedModel
from glmmort._lifetables.attained_rates import AttainedRates, without_certain
from glmmort._lifetables.select_frames import limit_frame
from glmmort._lifetables.select_inputs import read_model_rates
from glmmort._lifetables.select_probabilities import SelectProbabilities
from glmmort._lifetables.select_table import SelectTable, SelectTableBase, attained_table
from glmmort._lifetables.table_sample import TableSample
from glmmort._uncertainty.percentiles import percentile_limits
from glmmort._utils.arrays import Floats, Mask
from glmmort._utils.messages import collect_warnings

# A value depends on mortality if a rating this slight moves it by more than rounding error does.
_SLIGHT_RATING = 0.999
_ROUNDING_ERROR = 1e-12


class SelectTableSample(TableSample, SelectTableBase):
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
        self.age_basis, self.note = rates.age_basis, rates.note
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
        age : float or list of float, optional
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
        if quantity == "q":
            if options or age is not None or interest is not None:
                raise TypeError("The intervals of q take only alpha. Name another quantity first.")
            limits = percentile_limits(self._rates.values, alpha)
            return limit_frame(self._rates, limits, self._sex, self._factors)
        summary = super().conf_int(quantity, age, interest, alpha=alpha, **options)
        # Rates that follow a reference are the same on every path, and so may a value be.
        limits = summary[["lower", "upper"]].to_numpy().T
        is_contingent = self._depends_on_mortality(quantity, age, {"interest": interest, **options})
        summary["lower"], summary["upper"] = without_certain(limits, is_contingent)
        return summary

    def __len__(self) -> int:
        return len(self._rates.values)

    def __getitem__(self, path: int) -> SelectTable:
        values = self._rates.values[operator.index(path)]
        return attained_table(self._rates, values, self._sex, self._closure, self._factors)

    def __repr__(self) -> str:
        period = self._median.select_period
        return self._display(f"SelectTableSample, {len(self):,} paths, select period {period}")

    @cached_property
    def _cells(self) -> SelectProbabilities:  # type: ignore[override]
        """Built on first use, since the median and the limits of q need no path to be closed."""
        rates = self._rates
        return read_model_rates(rates, rates.values, self._sex, self._closure, self._factors)

    def _depends_on_mortality(self, quantity: str, age: Any, options: dict[str, Any]) -> Mask:
        """Which policies' values do. That of an endowment in its last year is rightly certain."""
        given = {name: value for name, value in options.items() if value is not None}
        tables = self._median, self._median.scaled(_SLIGHT_RATING)
        with collect_warnings():  # The sample has given its own.
            standard, rated = (getattr(table, quantity)(age, **given) for table in tables)
        return ~np.isclose(standard, rated, rtol=_ROUNDING_ERROR, atol=0)

    def _times(self, factors: Floats) -> Self:
        product = factors if self._factors is None else factors * self._factors
        return type(self)(self._rates, self._sex, self._closure, product)

    def _parts(self, remove_data: bool) -> tuple[None, dict[str, Any]]:
        return None, {
            "rates": tuple(self._rates),
            "sex": self._sex,
            "closure": self._closure,
            "factors": self._factors,
            "age_basis": self.age_basis,
        }

    def _restore(self, fit: FittedModel, parts: dict[str, Any]) -> None:
        self._rates, self._sex = AttainedRates(*parts["rates"]), parts["sex"]
        self._closure, self._factors = parts["closure"], parts.get("factors")
        self.age_basis, self.note = parts.get("age_basis"), self._rates.note
        self._median = self.median()
