"""Simulated futures."""

import numpy as np
import pandas as pd

from glmmort._forecast.future import Future
from glmmort._forecast.surface import Where
from glmmort._support.arrays import Floats, Ints
from glmmort._tables import LifeTableSample

# Quantiles of rates are found this many numbers at a time.
_AT_ONCE = 4_000_000


class Simulation(Future):
    """Simulated paths, from ``results.simulate`` or ``bootstrap.simulate``.

    Only the indices are stored. Rates are worked out when asked for, so many paths need little
    memory. ``len(simulation)`` is the number of paths.
    """

    def __len__(self) -> int:
        return sum(len(paths) for _, _, paths in self._batches)

    @property
    def indices(self) -> pd.DataFrame:
        """The period indices, with a row for each path and year."""
        paths, count = self._paths(), len(self.years)
        columns: dict[str, Floats] = {}
        for track in (x for x in self._projection.tracks if x.clock.role == "period"):
            block = paths[:, track.start : track.stop].reshape(len(paths), len(track.names), -1)
            columns |= {name: block[:, i, -count:].ravel() for i, name in enumerate(track.names)}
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
        return self._by_profile(self._rate_quantiles(*self._grid(), [q])[0])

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
        index = self._outline.index
        rates = self._rates(np.arange(len(index)), np.full(len(index), self._year(year)))
        return pd.DataFrame(rates, pd.RangeIndex(len(rates), name="path"), index)

    def life_table(
        self,
        year: int | None = None,
        cohort: int | None = None,
        *,
        where: Where = None,
        sex: str | None = None,
        closure: str | None = None,
    ) -> LifeTableSample:
        """A life table for each path, which gives intervals for expectancies and premiums.

        Parameters
        ----------
        year, cohort, where, sex, closure
            As for `MortalityResults.life_table`.

        Returns
        -------
        LifeTableSample
        """
        return self._table(LifeTableSample, year, cohort, where, sex, closure)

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
