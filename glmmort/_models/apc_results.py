"""Results of the age-period-cohort model, with the figures that need no identification."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import stats

from glmmort._covariance.estimate import Estimate, maximum_likelihood
from glmmort._forecast.outline import spacing
from glmmort._models.results import MortalityResults
from glmmort._results.parameters import level_index
from glmmort._solver.families import NegativeBinomial
from glmmort._solver.problem import Problem
from glmmort._support.arrays import Floats
from glmmort._support.messages import choose
from glmmort._support.threads import one_thread
from glmmort._terms.constraints import Conditions
from glmmort._terms.index import Levels
from glmmort._terms.terms import Factor, Term


class APCResults(MortalityResults):
    """A fitted `APC` model."""

    @property
    def phi(self) -> float:
        """The cohort effect's autocorrelation, for ``method="autoregressive"``."""
        return self._extra("phi")

    @property
    def sigma(self) -> float:
        """The standard deviation of the cohort effect's innovations, for that method."""
        return self._extra("sigma")

    @property
    def llf_marginal(self) -> float:
        """The Laplace marginal log-likelihood, for that method."""
        return self._extra("llf_marginal")

    def net_drift(self, alpha: float = 0.05) -> pd.Series:
        """The sum of the period and cohort slopes: the yearly change in log rates at a fixed age.

        Each slope is that of the least-squares line through the effect's levels.

        Parameters
        ----------
        alpha : float
            0.05 gives a 95% interval.

        Returns
        -------
        Series
            ``estimate``, ``se``, ``lower`` and ``upper``.
        """
        row = np.zeros(len(self._names))
        for name in ("period", "cohort"):
            positions, times = self._live_levels(name)
            # Unequal widths leave periodic patterns open, so slopes are taken within each phase.
            phase = pd.Series(times).groupby(self._phases(times))
            centred = times - phase.transform("mean").to_numpy()
            if not centred.any():
                raise ValueError(
                    f"The {name}s span less than one age group, so the drift is not identified."
                )
            row[positions] = centred / (centred @ centred)
        return self._contrasts(row[None], pd.Index(["net drift"]), alpha).iloc[0]

    def second_differences(self, name: str, alpha: float = 0.05) -> pd.DataFrame:
        """The curvature of an effect: f(x + h) - 2 f(x) + f(x - h).

        The step h is the width of the groups. Where ages and periods differ in width it is their
        least common multiple, the shortest step that the data identify. Between unevenly spaced
        ages it is the change in slope, times the mean of the two steps.

        Parameters
        ----------
        name : {"age", "period", "cohort"}
            The effect.
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper`` by the middle level; NaN where the data
            do not identify it.
        """
        positions, times = self._live_levels(choose("name", name, ("age", "period", "cohort")))
        phases = self._phases(times)
        rows, middles = [], []
        for middle, (time, phase) in enumerate(zip(times, phases, strict=True)):
            before, after = (
                np.flatnonzero((phases == phase) & side) for side in (times < time, times > time)
            )
            if len(before) and len(after):
                steps = np.array([time - times[before[-1]], times[after[0]] - time])
                outer = steps.mean() / steps
                rows.append(np.zeros(len(self._names)))
                rows[-1][positions[[before[-1], middle, after[0]]]] = (
                    outer[0],
                    -outer.sum(),
                    outer[1],
                )
                middles.append(positions[middle])
        effect = self.model._predictor.effect(name)
        index = level_index(effect)[np.searchsorted(effect.positions, middles)]
        return self._contrasts(np.reshape(rows, (-1, len(self._names))), index, alpha)

    def mean_reduction(self, alpha: float = 0.05) -> pd.Series:
        """The mean change of period plus cohort effect from one period to the next.

        This is table 2 of Wang and Yue (2015). The mean is over all ages and all pairs of
        neighbouring periods for which both cohorts have an estimate.

        Parameters
        ----------
        alpha : float
            0.05 gives a 95% interval.

        Returns
        -------
        Series
            The ``change`` with its ``se``, and the ``reduction`` in mortality, 1 - exp(change),
            with its ``lower`` and ``upper`` bounds.
        """
        ages = self._live_levels("age")[1]
        (periods, years), (cohorts, births) = (
            self._live_levels("period"),
            self._live_levels("cohort"),
        )
        born = pd.Index(np.round(births, 6)).get_indexer(np.round(years - ages[:, None], 6).ravel())
        born = born.reshape(len(ages), len(years))
        age, start = np.nonzero((born[:, :-1] >= 0) & (born[:, 1:] >= 0))
        row = np.zeros(len(self._names))
        for shift, sign in ((1, 1.0), (0, -1.0)):
            np.add.at(row, periods[start + shift], sign)
            np.add.at(row, cohorts[born[age, start + shift]], sign)
        row /= np.diff(years)[start].sum() / spacing(years)
        change, error, lower, upper = self._contrasts(row[None], pd.RangeIndex(1), alpha).iloc[0]
        reduction = dict(
            zip(("reduction", "lower", "upper"), -np.expm1([change, upper, lower]), strict=True)
        )
        return pd.Series({"change": change, "se": error, **reduction})

    def deviance_table(self) -> pd.DataFrame:
        """Maximum-likelihood fits of the submodels, each with the covariates.

        Returns
        -------
        DataFrame
            For age, age-drift, age-period, age-cohort and age-period-cohort: ``k``, ``df_resid``,
            ``deviance`` and ``aic``, then the ``lr`` statistic, ``df`` and ``pvalue`` of the test
            against the full model. The statistic is divided by this fit's ``scale``.
        """
        problem = self._joint
        intercept, age, period, cohort, *covariates = problem.design.terms
        assert isinstance(period, Factor) and period.levels.index.times is not None
        assert isinstance(intercept, Factor)
        years = period.levels.index.times[period.levels.index.codes]
        drift = Factor(
            Levels(intercept.levels.index, period.levels.positions[:1]), years - years.mean()
        )
        submodels: dict[str, list[Term]] = {
            "age": [],
            "age-drift": [drift],
            "age-period": [period],
            "age-cohort": [cohort],
            "age-period-cohort": [period, cohort],
        }
        rows = {}
        for name, terms in submodels.items():
            part = problem.part([intercept, age, *terms, *covariates])
            with one_thread():
                estimate = maximum_likelihood(part, Conditions(), self._fit.settings.control)
            value = np.where(
                estimate.boundary.rows(part.design), -np.inf, part.design.value(estimate.params)
            )
            mu = part.likelihood.mean(value)
            deviance, likelihood = self._deviance(mu), part.likelihood
            if self._family.name == "lognormal":
                likelihood = replace(likelihood, family=type(self._family)(deviance / self.nobs))  # type: ignore[call-arg]
            k = estimate.k + ("dispersion_se" in self._fit.estimate.extras)
            rows[name] = (k, self.nobs - k, deviance, 2 * k - 2 * likelihood.loglike(mu))
        table = pd.DataFrame.from_dict(rows, "index", columns=["k", "df_resid", "deviance", "aic"])
        table["lr"] = (table["deviance"] - table["deviance"].iloc[-1]) / self.scale
        table["df"] = table["k"].iloc[-1] - table["k"]
        table["pvalue"] = stats.chi2.sf(table["lr"], table["df"].where(table["df"] > 0))
        return table.rename_axis("model")

    @property
    def _joint(self) -> Problem:
        """The full model, with any dispersion held at its estimate."""
        problem, family = self.model._problem(), self._family
        if isinstance(family, NegativeBinomial):
            family = replace(family, estimated=False)
        return problem.on(replace(problem.likelihood, family=family))

    @cached_property
    def _cycle(self) -> float:
        """The least common multiple of the widths of ages and periods."""
        age, period = (spacing(self._live_levels(name)[1]) for name in ("age", "period"))
        return age * period / spacing(np.array([0, age, age + period]))

    def _phases(self, times: Floats) -> Floats:
        return np.round(times % self._cycle, 6) % self._cycle

    def _live_levels(self, name: str) -> tuple[np.ndarray, Floats]:
        effect = self.model._predictor.effect(name)
        live = ~self._fit.unknown[effect.positions]
        return effect.positions[live], np.array(effect.variables[0].levels, dtype=float)[live]

    def _contrasts(self, rows: Floats, index: pd.Index, alpha: float) -> pd.DataFrame:
        estimate: Estimate = self._fit.estimate
        identified = np.abs(rows @ estimate.choice.null).max(axis=1, initial=0) < 1e-6
        values = np.where(identified, rows @ estimate.params, np.nan)
        errors = np.where(
            identified, np.sqrt(np.abs(((rows @ self._fit.covariance) * rows).sum(axis=1))), np.nan
        )
        reach = self._critical(alpha) * errors
        return pd.DataFrame(
            {"estimate": values, "se": errors, "lower": values - reach, "upper": values + reach},
            index,
        )

    def _extra(self, name: str) -> float:
        if name not in self._fit.estimate.extras:
            raise AttributeError(f"Only method='autoregressive' has {name}.")
        return self._fit.estimate.extras[name]
