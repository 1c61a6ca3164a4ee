"""The bootstrap of a fit."""

from collections import Counter
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from glmmort._bootstrap.replicates import ReplicateFitter
from glmmort._bootstrap.sample import SampleBase
from glmmort._fit.diagnosis import check_products, mark_unknown
from glmmort._fit.estimate import Estimate
from glmmort._fit.fitted_model import FittedModel, HasFit, fit_of
from glmmort._forecast.design import IndexPaths
from glmmort._forecast.members import Members
from glmmort._forecast.options import ForecastOptions
from glmmort._forecast.pooled_design import PooledDesign
from glmmort._forecast.simulation import Simulation
from glmmort._formula.spec import GRADUATED
from glmmort._uncertainty.draws import ParameterDraws
from glmmort._uncertainty.percentiles import LOG_OF_ZERO, draw_quantiles, percentile_limits
from glmmort._uncertainty.sources import keep_responses
from glmmort._utils.arrays import Mask
from glmmort._utils.messages import (
    check_memory,
    choose,
    collect_warnings,
    listing,
    warn,
    whole_number,
)
from glmmort._utils.parallel import Seed, failure_reasons, one_thread, run_all, spawn

# Beside its parameters, each replicate holds about this many numbers' worth of objects.
_OVERHEAD = 1000
# A law's level that some replicate raises by this factor was, in the fit, zero but for rounding.
_FROM_ZERO = 1e3
# A bias of half a standard error takes a 95% percentile interval down to a coverage of 83%, since
# the bias of the estimate is in the replicates twice.
_LARGE_BIAS = 0.5
# A median of n draws has a standard error of 1.25 / sqrt(n) of theirs. Four of those allow for
# chance among the many parameters that are checked.
_MEDIAN_CHANCE = 5.0
# With fewer replicates, their 16% and 84% points are too rough to measure a standard error by.
_FEWEST_CHECKED = 20
# Replicates that span less than this are those of a parameter that a constraint fixes.
_NO_SPREAD = 1e-9


class Bootstrap(SampleBase):
    """Refits to resampled deaths, from ``results.bootstrap``. Each is a draw, as in a `Sample`.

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
        fit = fit_of(results)
        check_memory(whole_number("n", n, 1) * (len(fit.reported) + _OVERHEAD), "Use a smaller n.")
        _check_fit(fit)
        with one_thread():
            task = ReplicateFitter(fit, kind)
        outcomes = run_all(task, spawn(seed, n), n_jobs, progress, "bootstrap")
        self.failures = failure_reasons(range(n), outcomes)
        self.n_failed = len(self.failures)
        if self.n_failed:
            reasons = [f"{why} ({count})" for why, count in Counter(self.failures).most_common()]
            message = f"{self.n_failed} of {n} bootstrap replicates failed: {listing(reasons, 2)}."
            if self.n_failed == n:
                raise ValueError(message)
            warn(
                f"{message} They are left out, which can make intervals too narrow.",
                "failed-replicates",
            )
        kept = {i: x for i, x in enumerate(outcomes) if not isinstance(x, str)}
        self._draws = ParameterDraws(fit, list(kept.values()))
        rows = np.array([mark_unknown(x, fit.setup.design)[0] for x in self._draws.estimates])
        self.params = pd.DataFrame(rows, pd.Index(list(kept), name="replicate"), fit.setup.names)
        self._check_centred()
        undetermined = self._undetermined
        if undetermined.any():
            warn(
                f"The fit does not determine {listing(self.params.columns[undetermined], 9)}. The "
                "replicates start from its values and can stay near them, so these have no "
                "bootstrap standard error or interval either. Fit a law with fewer parameters.",
                "undetermined-replicates",
            )

    @property
    def bse(self) -> pd.Series:
        """The standard deviation over the replicates; NaN if any has no finite estimate."""
        return self._finite.std(skipna=False)

    def cov_params(self) -> pd.DataFrame:
        """The covariance over the replicates."""
        return self._finite.cov(min_periods=len(self.params))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Percentile intervals for the parameters.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            The lower bound in column 0 and the upper in column 1, as for the fit. They are NaN for
            a parameter of a law that the fit does not determine, unless it is a level at 0.
        """
        limits = percentile_limits(self.params.to_numpy(), alpha)
        limits[:, self._undetermined] = np.nan
        return pd.DataFrame(limits.T, index=self.params.columns)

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
        past = self._fit.setup.grid.periods
        design = PooledDesign(Members([self._fit]), past, steps, options, data, resampled=True)
        total = len(self._draws) if n is None else whole_number("n", n, 1)
        design.check_paths(total)
        estimates = self._draws.estimates[:total]
        counts = [len(part) for part in np.array_split(range(total), len(estimates))]
        tasks = list(zip(estimates, counts, spawn(seed, len(estimates)), strict=True))
        drawn = run_all(partial(_draw_paths, design), tasks, n_jobs, progress, "simulate")
        troubled = sum(trouble for _, trouble in drawn)
        if troubled:
            warn(
                f"The ARIMA models of {troubled} replicates did not converge. Try a smaller order.",
                "arima-not-converged",
            )
        return Simulation(design, [paths for paths, _ in drawn])

    def __repr__(self) -> str:
        return f"<Bootstrap, {self.kind}: {len(self.params)} replicates, {self.n_failed} failed>"

    def _parts(self, remove_data: bool) -> tuple[FittedModel | None, dict[str, Any]]:
        keep_responses(self._fit)
        parts = {"kind": self.kind, "params": self.params, "estimates": self._draws.estimates}
        return self._fit, parts | {"failures": self.failures}

    def _restore(self, fit: FittedModel, parts: dict[str, Any]) -> None:
        self._draws, self.kind = ParameterDraws(fit, parts["estimates"]), parts["kind"]
        self.params, self.failures = parts["params"], parts["failures"].astype(object)
        self.n_failed = len(self.failures)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_draws" not in state:  # Earlier releases pickled its parts.
            state["_draws"] = ParameterDraws(state.pop("_fit"), state.pop("_estimates"))
        vars(self).update(state)

    @property
    def _fit(self) -> FittedModel:
        return self._draws.fit

    @property
    def _finite(self) -> pd.DataFrame:
        return self.params.where(np.isfinite(self.params) & ~self._undetermined)

    @property
    def _undetermined(self) -> Mask:
        """The parameters of a law on which the spread of the replicates says nothing.

        A level at 0 has no standard error either, but new deaths do show how far it can rise.
        """
        fit, found = self._fit, np.zeros(self.params.shape[1], dtype=bool)
        if fit.setup.baseline is not None:
            found[fit.estimate.applied.unbounded] = True
        size, values = np.abs(fit.reported), self.params.to_numpy()
        rises = (values.max(axis=0) > _FROM_ZERO * size) & (values.min(axis=0) >= 0)
        at_zero = (size == 0) | (rises & (found.sum() == 1))
        return found & ~at_zero & ~np.isnan(size)

    def _check_centred(self) -> None:
        """Warn of a bias that would leave percentile intervals well short of their level."""
        count = len(self.params)
        finite = np.maximum(self.params.to_numpy(), LOG_OF_ZERO)
        low, median, high = draw_quantiles(finite, [0.16, 0.5, 0.84])
        with np.errstate(all="ignore"):
            spread = high - low  # Two standard errors, which an outlier does not disturb.
            bias = np.abs(median - self._fit.reported) / (spread / 2)
        is_large = bias > _LARGE_BIAS + _MEDIAN_CHANCE / count**0.5
        biased = is_large & (spread > _NO_SPREAD) & ~self._fit.unknown
        if count >= _FEWEST_CHECKED and biased.any():
            warn(
                f"The replicates of {listing(self.params.columns[biased])} are not centred on the "
                "estimate, because the estimator is biased with so few deaths. Their percentile "
                "intervals are not reliable. Pool cells with glmmort.aggregate.",
                "biased-bootstrap",
            )


def _draw_paths(
    design: PooledDesign, task: tuple[Estimate, int, np.random.SeedSequence]
) -> tuple[IndexPaths, bool]:
    """One replicate's paths, and whether any of its time-series models failed to converge."""
    estimate, count, seed = task
    with collect_warnings() as caught:
        indices = design.extend(estimate)[0]
    paths = indices.draw(np.random.default_rng(seed), count)
    return IndexPaths(estimate, indices.mean, paths), bool(caught)


def _check_fit(fit: FittedModel) -> None:
    """Refuse, or warn of, a fit whose uncertainty new deaths cannot show."""
    if not fit.has_deaths:
        raise ValueError("A table of q has no deaths to resample. Fit deaths and exposure.")
    if not fit.estimate.converged:
        raise ValueError("The fit did not converge, so it cannot be bootstrapped.")
    check_products(fit)
    if GRADUATED in fit.setup.spec.flags:
        fit.warn_once(
            "The data is graduated, but the replicates add noise that is not smoothed again, so "
            "their spread is not that of this fit. Bootstrap a fit to raw_deaths.",
            "graduated-data",
        )
    if fit.settings.cov_type != "nonrobust":
        fit.warn_once(
            f"The fit allows for overdispersion with cov_type={fit.settings.cov_type!r}, but the "
            "bootstrap takes rows as independent, with one scale. Its intervals may be too "
            f"narrow. Use the fit's own conf_int(), or fit with {fit.scale_advice}.",
            "bootstrap-ignores-covariance",
        )
    elif fit.ignores_amounts:
        warn(
            "The deaths are weighted by amounts, so draws of counts vary far too little. Fit with "
            f"{fit.scale_advice}.",
            "amounts-as-counts",
        )
