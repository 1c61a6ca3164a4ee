"""Interest, as one rate or as a curve of forward rates."""

from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.arrow import as_pandas
from glmmort._lifetables.improvement import FIRST_CALENDAR_YEAR
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import listing


@dataclass(frozen=True, eq=False)
class Discount:
    """The effective rate of each year from a valuation. The last holds for all later years."""

    rates: Floats

    def __call__(self, times: Floats) -> Floats:
        """The value of 1 that is paid so many years after the valuation."""
        forces, at_whole_years = self._forces
        year = np.minimum(times, self.uneven_years).astype(np.intp)
        return np.exp(-at_whole_years[year] - (times - year) * forces[year])

    @property
    def uneven_years(self) -> int:
        """The whole years after which the rate no longer changes."""
        return len(self.rates) - 1

    @cached_property
    def _forces(self) -> tuple[Floats, Floats]:
        """The force of interest in each year, and its sum over the years before."""
        forces = np.log1p(self.rates)
        return forces, np.concatenate([[0.0], forces[:-1].cumsum()])


NO_INTEREST = Discount(np.zeros(1))


def read_interest(interest: Any) -> Discount:
    """The discount for a user's rate, or list or Series of forward rates."""
    given = as_pandas(interest)
    if isinstance(given, pd.Series) and not _has_every_year(given.index):
        raise ValueError(
            "A curve of interest needs a forward rate for every year in order from the first, "
            f"but its index is {listing(given.index.tolist())}. Interpolate it, or pass its values."
        )
    rates = list(given) if np.ndim(given) == 1 else [given]
    if not rates or not all(_is_rate(rate) for rate in rates):
        raise ValueError(
            "interest must be one yearly rate between -1 and 1, such as 0.05 for 5%, or a list of "
            f"such forward rates, not {interest!r}."
        )
    return Discount(np.array(rates, dtype=float))


def _has_every_year(index: pd.Index) -> bool:
    """Whether an index counts the years from 0 or from 1, or is a run of calendar years."""
    years, count = index.tolist(), len(index)
    if years in (list(range(count)), list(range(1, count + 1))):
        return True
    are_calendar_years = index.dtype.kind in "iu" and years[0] > FIRST_CALENDAR_YEAR
    return are_calendar_years and bool((np.diff(years) == 1).all())


def _is_rate(value: Any) -> bool:
    """Whether a value can be a yearly rate. One of 1 or more is probably a percentage."""
    return isinstance(value, Real) and not isinstance(value, bool) and abs(float(value)) < 1
