"""Results of the age-period-cohort model, with the figures that need no identification."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from glmmort._data.age_groups import spacing
from glmmort._engine.constraints import Constraints
from glmmort._engine.factors import LevelEffects
from glmmort._engine.terms import Factor, Term
from glmmort._fit.maximum_likelihood import maximum_likelihood
from glmmort._inference.null_distributions import p_value
from glmmort._inference.statistics import deviance, loglike
from glmmort._inference.validity import check_deaths, check_distribution, check_variance
from glmmort._quantities.effects import level_estimates, level_index
from glmmort._results.results import MortalityResults
from glmmort._uncertainty.delta import combinations, delta_method, level_coding
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import choose
from glmmort._utils.parallel import one_thread

# A contrast that moves by less than this along the null space is identified, but for rounding.
_ORTHOGONAL = 1e-6


class APCResults(MortalityResults):
    """A fitted `APC` model."""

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
        row = np.zeros(len(self._fit.setup.names))
        for name in ("period", "cohort"):
            positions, times = self._live_positions(name)
            # Unequal widths leave periodic patterns unidentified, so slopes are within phase.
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
        effect = self._fit.setup.predictor.effect(choose("name", name, ("age", "period", "cohort")))
        coding = level_coding(self._fit, effect).toarray()
        levels, times = self._live_levels(name)
        phases = self._phases(times)
        rows, middles = [], []
        for middle, (time, phase) in enumerate(zip(times, phases, strict=True)):
            before, after = (
                np.flatnonzero((phases == phase) & side) for side in (times < time, times > time)
            )
            if len(before) and len(after):
                steps = np.array([time - times[before[-1]], times[after[0]] - time])
                outer = steps.mean() / steps
                weights = np.append(outer, -outer.sum())
                rows.append(weights @ coding[levels[[before[-1], after[0], middle]]])
                middles.append(levels[middle])
        index = level_index(effect)[np.array(middles, dtype=np.intp)]
        return self._contrasts(np.reshape(rows, (-1, len(self._fit.setup.names))), index, alpha)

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
            self._live_positions("period"),
            self._live_positions("cohort"),
        )
        born = pd.Index(np.round(births, 6)).get_indexer(np.round(years - ages[:, None], 6).ravel())
        born = born.reshape(len(ages), len(years))
        age, start = np.nonzero((born[:, :-1] >= 0) & (born[:, 1:] >= 0))
        row = np.zeros(len(self._fit.setup.names))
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
            against the full model. The statistic is divided by this fit's ``scale``, and with
            ``use_t`` the test is an F test. A negative binomial's deviances and tests are at this
            fit's dispersion, while each AIC is at the submodel's own.
        """
        if self._fit.is_penalised:
            raise ValueError(
                "The analysis of deviance is for free effects. Test smooth and random ones with "
                "wald_test_terms(), or fit the model without them."
            )
        problem = self._fit.setup.problem().on(self._fit.known_dispersion())
        intercept, age, period, cohort, *covariates = problem.design.terms
        assert isinstance(period, Factor) and period.levels.index.times is not None
        assert isinstance(intercept, Factor)
        years = period.levels.index.times[period.levels.index.codes]
        drift = Factor(
            LevelEffects(intercept.levels.index, period.levels.positions[:1]), years - years.mean()
        )
        submodels: dict[str, list[Term]] = {
            "age": [],
            "age-drift": [drift],
            "age-period": [period],
            "age-cohort": [cohort],
            "age-period-cohort": [period, cohort],
        }
        rows, control = {}, self._fit.settings.control
        estimated = self._fit.estimates_dispersion
        for name, terms in submodels.items():
            part = problem.part([intercept, age, *terms, *covariates])
            with one_thread():
                estimate = maximum_likelihood(part, Constraints(), control)
            mu = part.likelihood.mean(estimate.value(part.design))
            k = estimate.k + estimated
            own, fitted = part.likelihood, mu
            if estimated:  # The tests hold the dispersion fixed, but an AIC must not.
                with one_thread():
                    free = maximum_likelihood(part.on(self._fit.likelihood), Constraints(), control)
                own = replace(own, family=free.family)
                fitted = own.mean(free.value(part.design))
            aic = 2 * k - 2 * loglike(own, fitted)
            rows[name] = (k, self.wnobs - k, deviance(part.likelihood, mu), aic)
        table = pd.DataFrame.from_dict(rows, "index", columns=["k", "df_resid", "deviance", "aic"])
        table["lr"] = (table["deviance"] - table["deviance"].iloc[-1]) / self.scale
        table["df"] = table["k"].iloc[-1] - table["k"]
        df_resid = self.df_resid if self.use_t else None
        tests = table[["lr", "df"]].itertuples(index=False)
        table["pvalue"] = [p_value(lr, df, (), df_resid) if df > 0 else np.nan for lr, df in tests]
        check_variance(self._fit)
        check_distribution(self._fit, max(table["df"].max(), 1), self.use_t, wald=False)
        check_deaths(
            self._fit,
            self._fit.setup.predictor.effects[3:4],
            max(table["df"].iloc[2], 1),
            wald=False,
        )
        return table.rename_axis("model")

    @cached_property
    def _cycle(self) -> float:
        """The least common multiple of the widths of ages and periods."""
        age, period = (spacing(self._live_levels(name)[1]) for name in ("age", "period"))
        return age * period / spacing(np.array([0, age, age + period]))

    def _phases(self, times: Floats) -> Floats:
        return np.round(times % self._cycle, 6) % self._cycle

    def _live_levels(self, name: str) -> tuple[np.ndarray, Floats]:
        """The numbers and the values of the levels that have an estimate."""
        effect = self._fit.setup.predictor.effect(name)
        live = np.flatnonzero(~np.isnan(level_estimates(self._fit, effect).errors))
        return live, np.array(effect.variables[0].levels, dtype=float)[live]

    def _live_positions(self, name: str) -> tuple[np.ndarray, Floats]:
        """As `_live_levels`, with the parameters of the period's or the cohort's levels."""
        live, times = self._live_levels(name)
        return self._fit.setup.predictor.blocks[name][live], times

    def _contrasts(self, rows: Floats, index: pd.Index, alpha: float) -> pd.DataFrame:
        """Linear combinations of the parameters, with NaN where they are not identified."""
        fit = self._fit
        identified = np.abs(rows @ fit.estimate.applied.null).max(axis=1, initial=0) < _ORTHOGONAL
        return delta_method(fit, combinations(fit, rows).without(~identified)).frame(index, alpha)
