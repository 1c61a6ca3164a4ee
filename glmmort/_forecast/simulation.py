"""Simulated futures."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.labels import bounds, tidy
from glmmort._fit.grid_rows import GridRows
from glmmort._forecast.base import ForecastBase
from glmmort._forecast.paths import ForecastPaths, SplicedPaths, with_drawn_parameters
from glmmort._lifetables.attained_rates import AttainedRates, without_certain
from glmmort._lifetables.forecast_generations import generational_table
from glmmort._lifetables.generational import GenerationalTableSample
from glmmort._lifetables.model_rows import Where
from glmmort._lifetables.model_tables import ModelTables
from glmmort._lifetables.sample import LifeTableSample
from glmmort._lifetables.select_sample import SelectTableSample
from glmmort._uncertainty.percentiles import percentile_limits
from glmmort._utils.arrays import Floats


class Simulation(ForecastBase[LifeTableSample]):
    """Simulated paths, from ``results.simulate`` or ``bootstrap.simulate``.

    Only the indices are stored. Rates are worked out when asked for, so many paths need little
    memory. ``len(simulation)`` is the number of paths.
    """

    _table = LifeTableSample

    def __len__(self) -> int:
        return len(self._paths)

    @property
    def indices(self) -> pd.DataFrame:
        """The period indices, with a row for each path and year."""
        paths = self._paths.vectors()
        columns: dict[str, Floats] = {}
        for x in (x for x in self._design.indices if x.role == "period"):
            block = x.series(paths)[:, :, x.time.place(self._design.future)]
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
        return self._by_profile(self._paths.quantiles(self._future_rows(), [q])[0])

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
        tables = self._tables
        rates = tables.draws.rates(GridRows.in_year(np.arange(len(index)), tables.year(year)))
        return pd.DataFrame(rates, pd.RangeIndex(len(rates), name="path"), index)

    def select_table(
        self,
        year: int | None = None,
        *,
        where: Where = None,
        sex: str | None = None,
        closure: str | None = None,
        issue_year: int | None = None,
    ) -> Any:
        """Every path's select and ultimate table of one year, or the generational table.

        Parameters
        ----------
        year, where, sex, closure
            As for `MortalityResults.life_table`.
        issue_year : int, optional
            In place of ``year``: give each policy year the rates of its own calendar year, for
            policies issued in this one. The model then needs no selection effect.

        Returns
        -------
        SelectTableSample or GenerationalTableSample
            It gives intervals for the probabilities, and for premiums and the like.
        """
        if issue_year is not None:
            kind = GenerationalTableSample
            table = generational_table(kind, self._tables, year, issue_year, where, sex, closure)
            self._check_select_coverage()
            return table
        rates, sex = self._tables.select_rates(year, where, sex)
        if self._tables.year(year) >= self._design.future[0]:
            self._check_select_coverage()
        return SelectTableSample(rates, sex, closure)

    def _check_select_coverage(self) -> None:
        self._check_table_coverage(None)
        if self._grid.by_duration().duration and not self._design.counts_parameters:
            self._design.fit.warn_once(
                "These paths take the select effects and the other parameters as known, so their "
                "intervals are too narrow. Use uncertainty='full', or bootstrap().simulate().",
                "parameters-as-known",
            )

    def select_factors(
        self, year: int | None = None, *, where: Where = None, alpha: float | None = None
    ) -> pd.DataFrame:
        """The median over the paths of select mortality over ultimate mortality.

        Parameters
        ----------
        year, where
            As for `MortalityResults.life_table`.
        alpha : float, optional
            Also give percentile intervals, which allow for the parameters; 0.05 gives 95%.

        Returns
        -------
        DataFrame
            Attained ages down and the select policy years, from 1, across. With ``alpha``, its
            ``["estimate"]``, ``["lower"]`` and ``["upper"]`` are each such a frame.
        """
        rates = ModelTables(self._paths).select_rates(year, where, None)[0]
        factors = np.median(_select_factors(rates), axis=0)
        ages = pd.Index(tidy(bounds(rates.ages, "age")[0]), name=self._grid.age)
        years = pd.RangeIndex(1, factors.shape[1] + 1, name="policy_year")
        median = pd.DataFrame(factors, ages, years)
        if alpha is None:
            return median
        drawn = _select_factors(self._tables_with_errors.select_rates(year, where, None)[0])
        limits = without_certain(percentile_limits(drawn, alpha), factors != 1)
        frames = [median, *(pd.DataFrame(x, ages, years) for x in limits)]
        return pd.concat(frames, axis=1, keys=["estimate", "lower", "upper"])

    @property
    def _tables(self) -> ModelTables:
        """Where the indices are known, the paths take their spread from the parameters alone."""
        design = self._design
        if design.counts_all_parameters:
            return ModelTables(self._paths)
        last_known = design.past[-1] if design.has_period_index else np.inf
        return ModelTables(SplicedPaths(self._paths, lambda: self._drawn_parameters, last_known))

    @property
    def _tables_with_errors(self) -> ModelTables:
        if self._design.counts_all_parameters:
            return ModelTables(self._paths)
        return ModelTables(self._drawn_parameters)

    @cached_property
    def _drawn_parameters(self) -> ForecastPaths:
        """The same paths of the indices, each with its own error of the parameters."""
        return with_drawn_parameters(self._paths)


def _select_factors(rates: AttainedRates) -> Floats:
    """By path, age and select policy year."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return rates.values[:, :, :-1] / rates.values[:, :, -1:]
