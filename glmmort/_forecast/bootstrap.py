"""The bootstrap of a fit."""

import warnings
from collections import Counter
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from glmmort._covariance.estimate import Estimate
from glmmort._forecast.dynamics import Options
from glmmort._forecast.projection import Projection
from glmmort._forecast.replicates import Replicator, nearby_inverse
from glmmort._forecast.simulation import Simulation
from glmmort._results.diagnosis import mark_unknown
from glmmort._results.parameters import check_alpha
from glmmort._support.arrays import Floats
from glmmort._support.messages import choose, listing, warn, whole_number
from glmmort._support.parallel import Seed, run_all, spawn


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
        self, results: Any, n: int, seed: Seed, kind: str, n_jobs: int | None, progress: bool
    ) -> None:
        self.kind = choose("kind", kind, ("semiparametric", "residual", "parametric"))
        self._results, model, fit = results, results.model, results._fit
        whole_number("n", n, 1)
        if not results.converged:
            raise ValueError("The fit did not converge, so it cannot be bootstrapped.")
        if (
            kind != "residual"
            and results._cells.weights is not None
            and results._family.name not in ("poisson", "binomial")
        ):
            raise ValueError(
                "With weights, this family has no distribution to draw from. Use kind='residual'."
            )
        overdispersed = results.scale > 1.2 and results._family.name != "lognormal"
        if kind != "residual" and (overdispersed or results.cov_type != "nonrobust"):
            warn(
                f"The fit allows for overdispersion, but kind={kind!r} "
                "draws from the family alone, "
                "so its intervals may be too narrow. Use kind='residual'."
            )
        residuals = results.resid_deviance.to_numpy()
        task = Replicator(
            model, fit.estimate, fit.settings, kind, results._mu, residuals, nearby_inverse(results)
        )
        outcomes = dict(enumerate(run_all(task, spawn(seed, n), n_jobs, progress, "bootstrap")))
        self.failures = pd.Series(
            {i: x for i, x in outcomes.items() if isinstance(x, str)}, dtype=object
        )
        self.n_failed = len(self.failures)
        if self.n_failed:
            reasons = listing(
                [f"{why} ({count})" for why, count in Counter(self.failures).most_common()], 2
            )
            message = f"{self.n_failed} of {n} bootstrap replicates failed: {reasons}."
            if self.n_failed == n:
                raise ValueError(message)
            warn(
                f"{message} They are left out, which can make intervals too narrow.",
                ConvergenceWarning,
            )
        kept = {i: x for i, x in outcomes.items() if not isinstance(x, str)}
        self._estimates: list[Estimate] = list(kept.values())
        rows = [mark_unknown(estimate, model._design)[0] for estimate in self._estimates]
        self.params = pd.DataFrame(
            np.array(rows), pd.Index(list(kept), name="replicate"), results.params.index
        )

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
        shares = [check_alpha(alpha) / 2, 1 - alpha / 2]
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
        options = Options(jump_off, order, cohort_order, lookback, drift_uncertainty)
        projection = Projection(self._results, steps, options, data)
        total = len(self._estimates) if n is None else whole_number("n", n, 1)
        estimates = self._estimates[:total]
        counts = [len(part) for part in np.array_split(range(total), len(estimates))]
        tasks = list(zip(estimates, counts, spawn(seed, len(estimates)), strict=True))
        drawn = run_all(partial(_draw_paths, projection), tasks, n_jobs, progress, "simulate")
        if troubled := sum(trouble for _, _, trouble in drawn):
            warn(
                f"The ARIMA models of {troubled} replicates did not converge. Try a smaller order.",
                ConvergenceWarning,
            )
        return Simulation(
            projection, [(x, paths[0], paths[1]) for x, paths in zip(estimates, drawn, strict=True)]
        )

    def __repr__(self) -> str:
        return f"<Bootstrap, {self.kind}: {len(self.params)} replicates, {self.n_failed} failed>"


def _draw_paths(
    projection: Projection, task: tuple[Estimate, int, np.random.SeedSequence]
) -> tuple[Floats, Floats, bool]:
    estimate, count, seed = task
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        dynamics = projection.dynamics(estimate)
    trouble = any(issubclass(x.category, ConvergenceWarning) for x in caught)
    return dynamics.mean, dynamics.draw(np.random.default_rng(seed), count), trouble
