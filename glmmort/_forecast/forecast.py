"""The central forecast, with exact intervals."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, stats

from glmmort._fit.estimate import Estimate
from glmmort._fit.fitted_model import FittedModel
from glmmort._forecast.base import ForecastBase
from glmmort._forecast.design import IndexPaths
from glmmort._forecast.distribution import Distribution, degrees_of_freedom
from glmmort._forecast.pooled_design import PooledDesign
from glmmort._lifetables.forecast_generations import generational_table
from glmmort._lifetables.generational import GenerationalTable
from glmmort._lifetables.life_table import LifeTable
from glmmort._lifetables.model_rows import Where
from glmmort._lifetables.model_tables import Columns, ModelTables, with_errors
from glmmort._utils.arrays import Floats, Ints
from glmmort._utils.messages import collect_warnings, listing, warn


class Forecast(ForecastBase[LifeTable]):
    """A forecast of the indices and of the rates they give, from ``results.forecast``.

    The rates are those at the indices' expected values, so each is the median of its distribution.
    ``uncertainty`` says what the intervals allow for.
    """

    _table = LifeTable

    def __init__(self, projection: PooledDesign, estimate: Estimate) -> None:
        self._distribution, series = projection.distribution(estimate)
        mean = self._distribution.mean
        super().__init__(projection, [IndexPaths(estimate, mean, mean[None])])
        steps = {name: index.time.step for index in projection.indices for name in index.names}
        self._drift = {name: series[name].drift / step for name, step in steps.items()}
        self._sd = {name: series[name].sd / step**0.5 for name, step in steps.items()}
        self._check_plausible()

    @cached_property
    def rates(self) -> pd.DataFrame:
        """Ages down, years across. Covariates come before age in the index, and durations after."""
        return self._by_profile(self._rates(*self._future_rows())[0])

    @property
    def indices(self) -> pd.DataFrame:
        """The period indices, with years down."""
        return self._by_time(self._batches[0].mean, "period")

    @property
    def cohorts(self) -> pd.DataFrame:
        """The effects of the cohorts that the fit has not seen."""
        return self._by_time(self._batches[0].mean, "cohort")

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
        design, source = self._design, self
        fit = design.fit
        if not design.has_errors:
            with collect_warnings():  # They were issued for this forecast.
                parts = design.members, design.past, len(design.future), design.options
                design = PooledDesign(*parts, design.covariates, with_errors=True)
                source = Forecast(design, fit.estimate)

        def rates(profiles: Ints, years: Floats, columns: Columns) -> Floats:
            eta, errors, df = source._errors(profiles, years, columns)
            # The table's intervals are normal, and are made as wide as the t's at 95%.
            return with_errors(fit, eta, errors * stats.t.isf(0.025, df) / stats.norm.isf(0.025))

        return ModelTables(fit, self._design.years, rates).select_table(year, where, sex, closure)

    def _check_plausible(self) -> None:
        """Warn of a forecast that a few deaths, or erratic indices, make absurd."""
        count, ends = len(self._grid.profiles), self._design.future[[0, -1]]
        eta, errors, _ = self._errors(np.tile(np.arange(count), 2), np.repeat(ends, count))
        first, last = eta.reshape(2, count)
        if len(self._design.designs) > 1 and np.isnan(first).any():
            ages = listing(self._grid.index[np.isnan(first)])
            warn(
                f"One of the fits has no positive rate at {ages}, so the combination has none. "
                "Fit it with smooth=True, or pool those ages.",
                "no-combined-rate",
            )
        if (soaring := last > first + np.log(10)).any():
            warn(
                "Forecast mortality rises more than tenfold at "
                f"{listing(self._grid.index[soaring])}. "
                "That is usually noise from a few deaths: pool these ages (glmmort.aggregate).",
                "rising-forecast",
            )
        if {index.role for index in self._design.indices} == {
            "cohort"
        } and not self._design.options.is_full:
            warn(
                "The model has no period index, so the forecast has no uncertainty for the cohorts "
                "that the fit has seen. Add a period effect such as C(year).",
                "no-period-index",
            )
        noisy = np.median(errors[:count]) > 0.25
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
        parts |= {"root": self._distribution.root, "blocks": self._distribution.blocks}
        return fit, parts | {"drift": self._drift, "innovation_sd": self._sd}

    def _restore(self, fit: FittedModel, parts: dict[str, Any]) -> None:
        super()._restore(fit, parts)
        self._distribution = Distribution(
            self._batches[0].mean, parts["root"], parts.get("blocks", [])
        )
        self._drift, self._sd = parts["drift"], parts["innovation_sd"]

    def _errors(
        self, profiles: Ints, years: Floats, columns: Columns | None = None
    ) -> tuple[Floats, Floats, Floats]:
        """The centre, scale and degrees of freedom of each row's predictor, as a t distribution."""
        ((eta, slopes),) = self._design.predict(self._batches, profiles, years, columns)
        variances, doubts = self._distribution.spread(slopes)
        variances += np.ravel(self._design.extra_slopes(profiles, years).sum(axis=1)) ** 2
        return eta, np.sqrt(variances), degrees_of_freedom(variances, doubts)

    def _rate_quantiles(self, profiles: Ints, years: Floats, shares: list[float]) -> Floats:
        return self._link.inverse(_quantiles(*self._errors(profiles, years), shares))

    def _value_quantiles(self, shares: list[float]) -> Floats:
        mean = self._distribution.mean
        variances, doubts = self._distribution.spread(sparse.eye_array(len(mean), format="csr"))
        return _quantiles(mean, np.sqrt(variances), degrees_of_freedom(variances, doubts), shares)


def _quantiles(centre: Floats, scale: Floats, df: Floats, shares: list[float]) -> Floats:
    """Shares down. The t's quantiles are slow, so they are found once for nearly equal df."""
    inverses, places = np.unique(np.round(1 / df, 4), return_inverse=True)
    with np.errstate(divide="ignore"):
        found = stats.t.ppf(np.array(shares)[:, None], 1 / inverses)
    found[:, inverses == 0] = stats.norm.ppf(shares)[:, None]
    return centre + found[:, places] * scale
