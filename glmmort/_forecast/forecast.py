"""The central forecast, with exact intervals."""

from functools import cached_property

import numpy as np
import pandas as pd
from scipy import stats

from glmmort._covariance.estimate import Estimate
from glmmort._forecast.future import Future
from glmmort._forecast.projection import Projection
from glmmort._forecast.surface import Where
from glmmort._support.arrays import Floats, Ints
from glmmort._support.messages import listing, warn
from glmmort._tables import LifeTable, SelectTable


class Forecast(Future):
    """A forecast of the indices and of the rates they give, from ``results.forecast``.

    The rates are those at the indices' expected values, so each is the median of its distribution.
    The intervals take the fitted parameters as known; ``bootstrap().simulate()`` does not.
    """

    def __init__(self, projection: Projection, estimate: Estimate) -> None:
        self._estimate, self._dynamics = estimate, projection.dynamics(estimate)
        super().__init__(projection, [(estimate, self._dynamics.mean, self._dynamics.mean[None])])
        self._check_plausible()

    @cached_property
    def rates(self) -> pd.DataFrame:
        """Ages down, years across. Covariates come before age in the index, and durations after."""
        return self._by_profile(self._rates(*self._grid())[0])

    @property
    def indices(self) -> pd.DataFrame:
        """The period indices, with years down."""
        return self._by_time(self._dynamics.mean, "period")

    @property
    def cohorts(self) -> pd.DataFrame:
        """The effects of the cohorts that the fit has not seen."""
        return self._by_time(self._dynamics.mean, "cohort")

    @property
    def drift(self) -> pd.Series:
        """Each index's mean change in a calendar year; 0 for a stationary one."""
        return pd.Series(
            {name: self._dynamics.paths[name].drift / step for name, step in self._steps()}
        )

    @property
    def innovation_sd(self) -> pd.Series:
        """The standard deviation of each index's shocks, scaled to one calendar year."""
        return pd.Series(
            {name: self._dynamics.paths[name].sd / step**0.5 for name, step in self._steps()}
        )

    def life_table(
        self,
        year: int | None = None,
        cohort: int | None = None,
        *,
        where: Where = None,
        sex: str | None = None,
        closure: str | None = None,
    ) -> LifeTable:
        """The life table of one year or of one cohort, from fitted and forecast rates.

        Parameters
        ----------
        year, cohort, where, sex, closure
            As for `MortalityResults.life_table`.

        Returns
        -------
        LifeTable
        """
        return self._table(LifeTable, year, cohort, where, sex, closure)

    def select_table(
        self,
        year: int | None = None,
        *,
        where: Where = None,
        sex: str | None = None,
        closure: str | None = None,
    ) -> SelectTable:
        """The select and ultimate table of one year.

        Parameters
        ----------
        year, where, sex, closure
            As for `MortalityResults.life_table`.

        Returns
        -------
        SelectTable
        """
        return self._select_table(year, where, sex, closure)

    def _check_plausible(self) -> None:
        """Warn of a forecast that a few deaths, or erratic indices, make absurd."""
        profiles, future = np.arange(len(self._outline.profiles)), self._projection.future
        first, last = (
            self._linear(profiles, np.full(len(profiles), x))[0] for x in future[[0, -1]]
        )
        if (soaring := last > first + np.log(10)).any():
            warn(
                "Forecast mortality rises more than tenfold at "
                f"{listing(self._outline.index[soaring])}. "
                "That is usually noise from a few deaths: pool these ages (glmmort.aggregate)."
            )
        if np.median(self._errors(profiles, np.full(len(profiles), future[0]))) > 0.25:
            warn(
                "The indices jump by more than a quarter of mortality from one period to the next, "
                "so the forecast is mostly noise. Look at plot_effects(), and use a simpler model "
                "or wider periods."
            )

    def _steps(self) -> list[tuple[str, float]]:
        return [(name, track.step) for track in self._projection.tracks for name in track.names]

    def _errors(self, profiles: Ints, years: Floats) -> Floats:
        """The standard deviation of the predictor in each row."""
        loads, root = (
            self._projection.rows(profiles, years).linear(self._estimate)[1],
            self._dynamics.root,
        )
        size = max(4_000_000 // max(root.shape[1], 1), 1)
        parts = (loads[start : start + size] @ root for start in range(0, len(years), size))
        return np.concatenate([np.linalg.norm(part, axis=1) for part in parts])

    def _rate_quantiles(self, profiles: Ints, years: Floats, shares: list[float]) -> Floats:
        reach = np.outer(stats.norm.ppf(shares), self._errors(profiles, years))
        return self._family.rate(self._linear(profiles, years) + reach)

    def _value_quantiles(self, shares: list[float]) -> Floats:
        errors = np.linalg.norm(self._dynamics.root, axis=1)
        return self._dynamics.mean + np.outer(stats.norm.ppf(shares), errors)
