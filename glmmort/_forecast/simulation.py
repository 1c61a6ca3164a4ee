"""Simulated futures."""

import numpy as np
import pandas as pd

from glmmort._forecast.base import ForecastBase
from glmmort._lifetables.sample import LifeTableSample
from glmmort._utils.arrays import Floats, Ints

# Quantiles of rates are found this many numbers at a time.
_AT_ONCE = 4_000_000


class Simulation(ForecastBase[LifeTableSample]):
    """Simulated paths, from ``results.simulate`` or ``bootstrap.simulate``.

    Only the indices are stored. Rates are worked out when asked for, so many paths need little
    memory. ``len(simulation)`` is the number of paths.
    """

    _table = LifeTableSample

    def __len__(self) -> int:
        return sum(len(paths) for _, _, paths in self._batches)

    @property
    def indices(self) -> pd.DataFrame:
        """The period indices, with a row for each path and year."""
        paths, count = self._paths(), len(self.years)
        columns: dict[str, Floats] = {}
        for x in (x for x in self._design.indices if x.role == "period"):
            block = x.series(paths)[:, :, -count:]
            columns |= {name: block[:, i].ravel() for i, name in enumerate(x.names)}
        index = pd.MultiIndex.from_product([pd.RangeIndex(len(paths), name="path"), self.years])
        return pd.DataFrame(columns, index=index)

    @property
    def rates(self) -> pd.DataFrame:
        """The median rates, with ages down and years across."""
        return self.quantile(0.5)

    def quantile(self, q: float) -> pd.DataFrame:
        """A pointwise quantile of the rates.

        Parameters
        ----------
        q : float
            Between 0 and 1.

        Returns
        -------
        DataFrame
            Ages down, years across.
        """
        return self._by_profile(self._rate_quantiles(*self._future_rows(), [q])[0])

    def path_rates(self, year: int) -> pd.DataFrame:
        """Every path's rates in one year.

        Parameters
        ----------
        year : int
            A forecast or fitted year.

        Returns
        -------
        DataFrame
            Paths down, ages across.
        """
        index = self._grid.index
        rates = self._rates(np.arange(len(index)), np.full(len(index), self._tables.year(year)))
        return pd.DataFrame(rates, pd.RangeIndex(len(rates), name="path"), index)

    def _paths(self) -> Floats:
        return np.vstack([paths for _, _, paths in self._batches])

    def _rate_quantiles(self, profiles: Ints, years: Floats, shares: list[float]) -> Floats:
        size = max(_AT_ONCE // len(self), 1)
        parts = (slice(start, start + size) for start in range(0, len(years), size))
        return np.hstack(
            [np.quantile(self._rates(profiles[x], years[x]), shares, axis=0) for x in parts]
        )

    def _value_quantiles(self, shares: list[float]) -> Floats:
        return np.quantile(self._paths(), shares, axis=0)
