"""The central forecast, with exact intervals."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from glmmort._fit.estimate import Estimate
from glmmort._fit.fitted_model import FittedModel
from glmmort._forecast.base import ForecastBase
from glmmort._forecast.design import ForecastDesign, IndexPaths
from glmmort._lifetables.life_table import LifeTable
from glmmort._lifetables.model_rows import Where
from glmmort._lifetables.model_tables import Columns, ModelTables, with_errors
from glmmort._lifetables.select_table import SelectTable
from glmmort._utils.arrays import Floats, Ints
from glmmort._utils.messages import collect_warnings, listing, warn


class Forecast(ForecastBase[LifeTable]):
    """A forecast of the indices and of the rates they give, from ``results.forecast``.

    The rates are those at the indices' expected values, so each is the median of its distribution.
    The intervals take the fitted parameters as known, unless the model has smooth or random terms
    or a reference; ``bootstrap().simulate()`` never does.
    """

    _table = LifeTable

    def __init__(self, projection: ForecastDesign, estimate: Estimate) -> None:
        indices = projection.extend(estimate)
        super().__init__(projection, [IndexPaths(estimate, indices.mean, indices.mean[None])])
        steps = {name: index.time.step for index in projection.indices for name in index.names}
        self._root = indices.root
        self._drift = {name: indices.series[name].drift / step for name, step in steps.items()}
        self._sd = {name: indices.series[name].sd / step**0.5 for name, step in steps.items()}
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
        return pd.Series(self._drift)

    @property
    def innovation_sd(self) -> pd.Series:
        """The standard deviation of each index's shocks, scaled to one calendar year."""
        return pd.Series(self._sd)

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
            Its ``conf_int`` has the forecast's intervals, with the error of the fitted parameters.
        """
        design, source = self._design, self
        fit = design.fit
        if not design.has_errors:
            with collect_warnings():  # They were issued for this forecast.
                steps = len(design.future)
                design = ForecastDesign(
                    fit, steps, design.options, design.covariates, with_errors=True
                )
                source = Forecast(design, fit.estimate)

        def rates(profiles: Ints, years: Floats, columns: Columns) -> Floats:
            return with_errors(fit, *source._normal(profiles, years, columns))

        return ModelTables(fit, self._design.years, rates).select_table(year, where, sex, closure)

    def _check_plausible(self) -> None:
        """Warn of a forecast that a few deaths, or erratic indices, make absurd."""
        count, ends = len(self._grid.profiles), self._design.future[[0, -1]]
        eta, errors = self._normal(np.tile(np.arange(count), 2), np.repeat(ends, count))
        first, last = eta.reshape(2, count)
        if (soaring := last > first + np.log(10)).any():
            warn(
                "Forecast mortality rises more than tenfold at "
                f"{listing(self._grid.index[soaring])}. "
                "That is usually noise from a few deaths: pool these ages (glmmort.aggregate)."
            )
        if not any(index.role == "period" for index in self._design.indices):
            warn(
                "The model has no period index, so the forecast has no uncertainty for the cohorts "
                "that the fit has seen. Add a period effect such as C(year)."
            )
        noisy = np.median(errors[:count]) > 0.25
        if noisy and self._design.has_errors:
            observed = self._design.options.jump_off == "observed"
            warn(
                "The first year's rates have standard errors of over a quarter, so the forecast is "
                "mostly noise. "
                + ("Use jump_off='fitted'." if observed else "Use a simpler model.")
            )
        elif noisy:
            warn(
                "The indices jump by more than a quarter of mortality from one period to the next, "
                "so the forecast is mostly noise. Look at plot_effects(), and use a simpler model "
                "or wider periods."
            )

    def _parts(self, remove_data: bool) -> tuple[FittedModel | None, dict[str, Any]]:
        fit, parts = super()._parts(remove_data)
        return fit, parts | {"root": self._root, "drift": self._drift, "innovation_sd": self._sd}

    def _restore(self, fit: FittedModel, parts: dict[str, Any]) -> None:
        super()._restore(fit, parts)
        self._root, self._drift, self._sd = parts["root"], parts["drift"], parts["innovation_sd"]

    def _normal(
        self, profiles: Ints, years: Floats, columns: Columns | None = None
    ) -> tuple[Floats, Floats]:
        """The mean and the standard deviation of the linear predictor in each row."""
        ((eta, slopes),) = self._design.predict(self._batches, profiles, years, columns)
        root = self._root
        size = max(4_000_000 // max(root.shape[1], 1), 1)
        parts = (slopes[start : start + size] @ root for start in range(0, len(years), size))
        return eta, np.concatenate([np.linalg.norm(part, axis=1) for part in parts])

    def _rate_quantiles(self, profiles: Ints, years: Floats, shares: list[float]) -> Floats:
        eta, errors = self._normal(profiles, years)
        return self._link.inverse(eta + np.outer(stats.norm.ppf(shares), errors))

    def _value_quantiles(self, shares: list[float]) -> Floats:
        errors = np.linalg.norm(self._root, axis=1)
        return self._batches[0].mean + np.outer(stats.norm.ppf(shares), errors)
