"""The central forecast, with exact intervals."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from glmmort._fit.estimate import Estimate
from glmmort._fit.fitted_model import FittedModel
from glmmort._fit.grid_rows import GridRows
from glmmort._forecast.base import ForecastBase
from glmmort._forecast.distribution import Distribution
from glmmort._forecast.paths import CentralPath
from glmmort._forecast.pooled_design import PooledDesign
from glmmort._lifetables.forecast_generations import generational_table
from glmmort._lifetables.generational import GenerationalTable
from glmmort._lifetables.life_table import LifeTable
from glmmort._lifetables.model_rows import Where
from glmmort._lifetables.model_tables import ModelTables
from glmmort._utils.messages import collect_warnings, listing, warn

# Mortality at one age does not rise by this factor from a trend, only from noise in a loading.
_ABSURD_RISE = 10
# With this standard error of a log rate, a 95% interval for next year spans a factor of 2.7.
_NOISY_ERROR = 0.25


class Forecast(ForecastBase[LifeTable]):
    """A forecast of the indices and of the rates they give, from ``results.forecast``.

    The rates are those at the indices' expected values, so each is the median of its distribution.
    ``uncertainty`` says what the intervals allow for.
    """

    _table = LifeTable
    _paths: CentralPath

    def __init__(self, projection: PooledDesign, estimate: Estimate) -> None:
        distribution, series = projection.distribution(estimate)
        self._hold(CentralPath(projection, estimate, distribution))
        steps = {name: index.time.step for index in projection.indices for name in index.names}
        self._drift = {name: series[name].drift / step for name, step in steps.items()}
        self._sd = {name: series[name].sd / step**0.5 for name, step in steps.items()}
        self._check_plausible()

    @cached_property
    def rates(self) -> pd.DataFrame:
        """Ages down, years across. Covariates come before age in the index, and durations after."""
        return self._by_profile(self._paths.rates(self._future_rows())[0])

    @property
    def indices(self) -> pd.DataFrame:
        """The period indices, with years down."""
        return self._by_time(self._paths.distribution.mean, "period")

    @property
    def cohorts(self) -> pd.DataFrame:
        """The effects of the cohorts that the fit has not seen."""
        return self._by_time(self._paths.distribution.mean, "cohort")

    @property
    def drift(self) -> pd.Series:
        """Each index's mean change in a calendar year; 0 for a stationary one."""
        return pd.Series(self._drift, dtype=float)

    @property
    def innovation_sd(self) -> pd.Series:
        """The standard deviation of each index's shocks, scaled to one calendar year."""
        return pd.Series(self._sd, dtype=float)

    def select_table(
        self,
        year: int | None = None,
        *,
        where: Where = None,
        sex: str | None = None,
        closure: str | None = None,
        issue_year: int | None = None,
    ) -> Any:
        """The select and ultimate table of one year, or the generational table.

        Parameters
        ----------
        year, where, sex, closure
            As for `MortalityResults.life_table`.
        issue_year : int, optional
            In place of ``year``: give each policy year the rates of its own calendar year, for
            policies issued in this one. The model then needs no selection effect.

        Returns
        -------
        SelectTable or GenerationalTable
            The first has ``conf_int``, which includes the error of the fitted parameters.
        """
        if issue_year is not None:
            return generational_table(
                GenerationalTable, self._tables, year, issue_year, where, sex, closure
            )
        return self._tables_with_errors.select_table(year, where, sex, closure)

    @cached_property
    def _with_parameter_errors(self) -> CentralPath:
        """The same central path, with a spread that includes the error of the fitted parameters."""
        if self._design.counts_all_parameters:
            return self._paths
        design = self._design.with_parameter_errors()
        with collect_warnings():  # They were issued for this forecast.
            distribution = design.distribution(design.fit.estimate)[0]
        return CentralPath(design, design.fit.estimate, distribution)

    @property
    def _tables_with_errors(self) -> ModelTables:
        return ModelTables(self._with_parameter_errors)

    def _check_plausible(self) -> None:
        """Warn of a forecast that a few deaths, or erratic indices, make absurd."""
        count, ends = len(self._grid.profiles), self._design.future[[0, -1]]
        wald = self._paths.wald(GridRows(np.tile(np.arange(count), 2), np.repeat(ends, count)))
        first, last = wald.centre.reshape(2, count)
        if len(self._design.designs) > 1 and np.isnan(first).any():
            ages = listing(self._grid.index[np.isnan(first)])
            warn(
                f"One of the fits has no positive rate at {ages}, so the combination has none. "
                "Fit it with smooth=True, or pool those ages.",
                "no-combined-rate",
            )
        soaring = last > first + np.log(_ABSURD_RISE)
        if soaring.any():
            warn(
                "Forecast mortality rises more than tenfold at "
                f"{listing(self._grid.index[soaring])}. "
                "That is usually noise from a few deaths: pool these ages (glmmort.aggregate).",
                "rising-forecast",
            )
        roles = {index.role for index in self._design.indices}
        if roles == {"cohort"} and not self._design.options.is_full:
            warn(
                "The model has no period index, so the forecast has no uncertainty for the cohorts "
                "that the fit has seen. Add a period effect such as C(year).",
                "no-period-index",
            )
        noisy = np.median(wald.errors[:count]) > _NOISY_ERROR
        if noisy and self._design.has_errors:
            observed = self._design.options.jump_off == "observed"
            warn(
                "The first year's rates have standard errors of over a quarter, so the forecast is "
                "mostly noise. "
                + ("Use jump_off='fitted'." if observed else "Use a simpler model."),
                "noisy-forecast",
            )
        elif noisy:
            warn(
                "The indices jump by more than a quarter of mortality from one period to the next, "
                "so the forecast is mostly noise. Look at plot_effects(), and use a simpler model "
                "or wider periods.",
                "noisy-forecast",
            )

    def _parts(self, remove_data: bool) -> tuple[FittedModel | None, dict[str, Any]]:
        fit, parts = super()._parts(remove_data)
        parts["sources"] = self._paths.distribution.stored()
        return fit, parts | {"drift": self._drift, "innovation_sd": self._sd}

    def _restore(self, fit: FittedModel, parts: dict[str, Any]) -> None:
        super()._restore(fit, parts)
        self._centre_on(Distribution.restored(self._paths.batches[0].mean, parts))
        self._drift, self._sd = parts["drift"], parts["innovation_sd"]

    def __setstate__(self, state: dict[str, Any]) -> None:
        distribution = state.pop("_distribution", None)  # Earlier releases pickled it apart.
        super().__setstate__(state)
        if distribution is not None:
            self._centre_on(distribution)

    def _centre_on(self, distribution: Distribution) -> None:
        """Make the one path that was restored a central one, with this distribution."""
        self._hold(CentralPath(self._design, self._paths.batches[0].estimate, distribution))


def own_path(forecast: Forecast) -> CentralPath:
    """A forecast's rates, with the spread that it reports itself."""
    return forecast._paths


def central_path(forecast: Forecast) -> CentralPath:
    """A forecast's rates, with a spread that includes the error of the fitted parameters."""
    return forecast._with_parameter_errors
