"""The bootstrap of a fit."""

from collections import Counter
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from glmmort._fit.diagnosis import mark_unknown
from glmmort._fit.estimate import Estimate
from glmmort._fit.fitted_model import HasFit
from glmmort._forecast.design import ForecastDesign, IndexPaths
from glmmort._forecast.index_forecast import ForecastOptions
from glmmort._forecast.simulation import Simulation
from glmmort._uncertainty.replicates import ReplicateFitter
from glmmort._utils.messages import choose, collect_warnings, listing, tails, warn, whole_number
from glmmort._utils.parallel import Seed, failure_reasons, run_all, spawn


class Bootstrap:
    """Refits to resampled deaths, from ``results.bootstrap``.

    Attributes
    ----------
    params : DataFrame
        A row for each replicate that succeeded, labelled with its number.
    n_failed : int
        How many replicates failed.
    failures : Series
        The reason for each failure, by the replicate's number.
    kind : str
        How the deaths were resampled.
    """

    def __init__(
        self, results: HasFit, n: int, seed: Seed, kind: str, n_jobs: int | None, progress: bool
    ) -> None:
        self.kind = choose("kind", kind, ("semiparametric", "residual", "parametric"))
        self._fit = fit = results._fit
        seeds = spawn(seed, whole_number("n", n, 1))
        outcomes = run_all(ReplicateFitter(fit, kind), seeds, n_jobs, progress, "bootstrap")
        self.failures = failure_reasons(range(n), outcomes)
        self.n_failed = len(self.failures)
        if self.n_failed:
            reasons = [f"{why} ({count})" for why, count in Counter(self.failures).most_common()]
            message = f"{self.n_failed} of {n} bootstrap replicates failed: {listing(reasons, 2)}."
            if self.n_failed == n:
                raise ValueError(message)
            warn(
                f"{message} They are left out, which can make intervals too narrow.",
                ConvergenceWarning,
            )
        kept = {i: x for i, x in enumerate(outcomes) if not isinstance(x, str)}
        self._estimates: list[Estimate] = list(kept.values())
        rows = np.array([mark_unknown(x, fit.setup.design)[0] for x in self._estimates])
        self.params = pd.DataFrame(rows, pd.Index(list(kept), name="replicate"), fit.setup.names)

    @property
    def bse(self) -> pd.Series:
        """The standard deviation over the replicates; NaN if any has no finite estimate."""
        return self.params.where(np.isfinite(self.params)).std(skipna=False)

    def cov_params(self) -> pd.DataFrame:
        """The covariance over the replicates."""
        return self.params.where(np.isfinite(self.params)).cov(min_periods=len(self.params))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Percentile intervals for the parameters.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            The lower bound in column 0 and the upper in column 1, as for the fit.
        """
        shares = list(tails(alpha))
        limits = np.quantile(np.maximum(self.params.to_numpy(), -1e300), shares, axis=0)
        return pd.DataFrame(np.where(limits < -1e280, -np.inf, limits).T, index=self.params.columns)

    def simulate(
        self,
        steps: int,
        n: int | None = None,
        seed: Seed = None,
        *,
        jump_off: str = "fitted",
        order: Any = None,
        cohort_order: Any = None,
        lookback: int | None = None,
        drift_uncertainty: bool = False,
        data: Any = None,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> Simulation:
        """Simulate the future from the replicates, so that it carries parameter uncertainty.

        Parameters
        ----------
        steps : int
            How many periods to simulate.
        n : int, optional
            The number of paths in all, shared evenly among the replicates. By default one each.
        seed : int or numpy.random.Generator, optional
            The same seed gives the same paths.
        jump_off, order, cohort_order, lookback, drift_uncertainty, data
            As for `MortalityResults.forecast`. Each replicate has its own time-series models.
        n_jobs, progress
            As for `MortalityResults.bootstrap`.

        Returns
        -------
        Simulation
        """
        options = ForecastOptions(jump_off, order, cohort_order, lookback, drift_uncertainty)
        design = ForecastDesign(self._fit, steps, options, data)
        total = len(self._estimates) if n is None else whole_number("n", n, 1)
        estimates = self._estimates[:total]
        counts = [len(part) for part in np.array_split(range(total), len(estimates))]
        tasks = list(zip(estimates, counts, spawn(seed, len(estimates)), strict=True))
        drawn = run_all(partial(_draw_paths, design), tasks, n_jobs, progress, "simulate")
        if troubled := sum(trouble for _, trouble in drawn):
            warn(
                f"The ARIMA models of {troubled} replicates did not converge. Try a smaller order.",
                ConvergenceWarning,
            )
        return Simulation(design, [paths for paths, _ in drawn])

    def __repr__(self) -> str:
        return f"<Bootstrap, {self.kind}: {len(self.params)} replicates, {self.n_failed} failed>"


def _draw_paths(
    design: ForecastDesign, task: tuple[Estimate, int, np.random.SeedSequence]
) -> tuple[IndexPaths, bool]:
    """One replicate's paths, and whether any of its time-series models failed to converge."""
    estimate, count, seed = task
    with collect_warnings() as caught:
        indices = design.extend(estimate)
    paths = indices.draw(np.random.default_rng(seed), count)
    return IndexPaths(estimate, indices.mean, paths), bool(caught)
