"""The methods by which results reach forecasts, bootstraps and tables."""

from typing import Any

import numpy as np

from glmmort._forecast.bootstrap import Bootstrap
from glmmort._forecast.dynamics import Options
from glmmort._forecast.forecast import Forecast
from glmmort._forecast.projection import Projection
from glmmort._forecast.simulation import Simulation
from glmmort._forecast.surface import FittedSurface, Where
from glmmort._results.summary import Summaries
from glmmort._support.messages import whole_number
from glmmort._support.parallel import Seed
from glmmort._support.threads import one_thread
from glmmort._tables import LifeTable


class Forecasts(Summaries):
    """The part of the results that looks ahead."""

    def forecast(
        self,
        steps: int,
        jump_off: str = "fitted",
        *,
        order: Any = None,
        cohort_order: Any = None,
        lookback: int | None = None,
        drift_uncertainty: bool = False,
        data: Any = None,
    ) -> Forecast:
        """Forecast the period and cohort indices, and the rates they give.

        Parameters
        ----------
        steps : int
            How many periods, at the data's own spacing.
        jump_off : {"fitted", "observed"}
            Start from the last year's fitted rates, or from its observed ones.
        order : (p, d, q) or mapping, optional
            An ARIMA order for every period index, or for those named. It has a drift if d is 1
            and a mean if d is 0. By default the indices are a random walk with drift. Their shocks
            are correlated as their residuals were.
        cohort_order : (p, d, q) or mapping, optional
            The same for cohorts that the fit has not seen. By default (1, 1, 0).
        lookback : int, optional
            Fit the period indices' models to this many last periods only.
        drift_uncertainty : bool
            Whether the intervals allow for the error in the estimated drift.
        data : DataFrame, optional
            The future of covariates that change with time, by year and any of the model's other
            columns. Other covariates, and durations, carry through by themselves.

        Returns
        -------
        Forecast
        """
        options = Options(jump_off, order, cohort_order, lookback, drift_uncertainty)
        with one_thread():
            return Forecast(Projection(self, steps, options, data), self._fit.estimate)

    def simulate(
        self,
        steps: int,
        n: int = 1000,
        seed: Seed = None,
        *,
        jump_off: str = "fitted",
        order: Any = None,
        cohort_order: Any = None,
        lookback: int | None = None,
        drift_uncertainty: bool = False,
        data: Any = None,
    ) -> Simulation:
        """Simulate paths of the indices, taking the fitted parameters as known.

        Parameters
        ----------
        steps : int
            How many periods.
        n : int
            How many paths.
        seed : int or numpy.random.Generator, optional
            The same seed gives the same paths.
        jump_off, order, cohort_order, lookback, drift_uncertainty, data
            As for `forecast`.

        Returns
        -------
        Simulation
        """
        options = Options(jump_off, order, cohort_order, lookback, drift_uncertainty)
        projection, estimate = Projection(self, steps, options, data), self._fit.estimate
        with one_thread():
            dynamics = projection.dynamics(estimate)
            paths = dynamics.draw(np.random.default_rng(seed), whole_number("n", n, 1))
        return Simulation(projection, [(estimate, dynamics.mean, paths)])

    def bootstrap(
        self,
        n: int = 1000,
        seed: Seed = None,
        kind: str = "semiparametric",
        n_jobs: int | None = None,
        *,
        progress: bool = True,
    ) -> Bootstrap:
        """Refit to resampled deaths, each time starting from this fit.

        Parameters
        ----------
        n : int
            How many replicates. Those that fail are counted and reported.
        seed : int or numpy.random.Generator, optional
            The same seed gives the same replicates, for any ``n_jobs``.
        kind : {"semiparametric", "residual", "parametric"}
            Draw from the family about the observed deaths; resample deviance residuals, which
            carries overdispersion along; or draw from the family about the fitted deaths.
        n_jobs : int, optional
            Processes to use; -1 is all cores. By default joblib's current setting, so
            ``joblib.parallel_config`` can send the work to a cluster.
        progress : bool
            Whether to show a progress bar on long work.

        Returns
        -------
        Bootstrap
        """
        return Bootstrap(self, n, seed, kind, n_jobs, progress)

    def life_table(
        self,
        year: int | None = None,
        cohort: int | None = None,
        *,
        where: Where = None,
        sex: str | None = None,
        closure: str | None = None,
    ) -> LifeTable:
        """The life table of one year or of one cohort, from the fitted rates.

        Parameters
        ----------
        year : int, optional
            The year of a period table.
        cohort : int, optional
            The year of birth to follow. The table starts at the first age that has a rate.
        where : mapping, optional
            The group, as in ``{"sex": "female"}``. A selection model gives ultimate mortality
            unless this names a duration.
        sex, closure
            As for `LifeTable.from_rates`. ``sex`` also picks that group, if the model has it.

        Returns
        -------
        LifeTable
        """
        return FittedSurface(self)._table(LifeTable, year, cohort, where, sex, closure)
