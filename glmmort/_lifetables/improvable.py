"""Carrying a table of one calendar year to other years, by an improvement scale."""

from dataclasses import replace
from typing import Any

import numpy as np

from glmmort._lifetables.contingencies import LifeContingencies
from glmmort._lifetables.generational import (
    GenerationalTable,
    GenerationalTableSample,
    Improvement,
    PolicyYearRates,
)
from glmmort._lifetables.improvement import improvement_factors, multiplied, plain_scale
from glmmort._lifetables.table_sample import TableSample
from glmmort._utils.messages import check_memory, whole_number


class ImprovableTable(LifeContingencies):
    """A table of one calendar year, which an improvement scale can carry to others."""

    name: str | None = None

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

        Raises
        ------
        ValueError
            For a cohort's table, which has its improvement in it already.
        """
        self._check_is_of_one_year()
        if (issue_year is None) == (year is None):
            raise TypeError(
                "Give issue_year= for a generational table, or year= for one calendar year's."
            )
        rates = self._policy_year_rates()
        if year is not None:
            years = np.array([whole_number("year", year)])
            factors = improvement_factors(scale, base_year, years, rates.ages)
            return self._derived(self._times(factors[0]))

        # The youngest life has as many policy years as the table has ages.
        path_count, year_count, age_count = rates.q.shape
        check_memory(path_count * age_count**2, "Simulate fewer paths.")
        first_year = whole_number("issue_year", issue_year)
        durations = np.arange(age_count)
        factors = improvement_factors(scale, base_year, first_year + durations, rates.ages)
        base_q = rates.q[:, np.minimum(durations, year_count - 1)]
        improved = replace(rates, q=multiplied(base_q, factors, rates.ages))
        kind = GenerationalTableSample if isinstance(self, TableSample) else GenerationalTable
        base = replace(rates, sex=getattr(self, "sex", None))  # A select sample has no such name.
        improvement = Improvement(base, plain_scale(scale), base_year)
        return self._derived(kind(improved, first_year, improvement))

    def _check_is_of_one_year(self) -> None:
        """Raise if the table is known to follow its lives through the calendar years."""

    def _policy_year_rates(self) -> PolicyYearRates:
        """The probabilities of each select year, and as a last year the ultimate ones."""
        raise NotImplementedError
