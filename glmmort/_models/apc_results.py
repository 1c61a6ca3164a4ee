"""Results of the age-period-cohort model, with the figures that need no identification."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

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
from glmmort._lifetables.model_rows import Where
from glmmort._quantities.apc_effects import EFFECTS, cells, fitted_effects
from glmmort._quantities.apc_functions import (
    age_curve,
    drift_ratios,
    has_own_drift,
    local_drifts,
    warn_of_other_trend,
)
from glmmort._quantities.rate_ratios import one_name, rate_ratios, term_ratios
from glmmort._results.results import MortalityResults
from glmmort._uncertainty.delta import combinations, delta_method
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
        warn_of_other_trend(self._fit)
        row, effects = np.zeros(len(self._fit.setup.names)), fitted_effects(self._fit)
        for name in ("period", "cohort"):
            times = effects[name].times
            # Unequal widths leave periodic patterns unidentified, so slopes are within phase.
            phase = pd.Series(times).groupby(self._phases(times))
            centred = times - phase.transform("mean").to_numpy()
            if not centred.any():
                raise ValueError(
                    f"The {name}s span less than one age group, so the drift is not identified."
                )
            row += centred @ effects[name].matrix / (centred @ centred)
        return self._contrasts(row[None], pd.Index(["net drift"]), alpha).iloc[0]

    def local_drifts(self, alpha: float = 0.05) -> pd.DataFrame:
        """The yearly change in log rates at each age.

        It is the least-squares slope of the period and cohort effects over the periods in which
        that age has both. The change in per cent a year is ``100 * np.expm1(estimate)``.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper`` by age.
        """
        return local_drifts(self._fit, alpha)

    def age_curve(
        self, cohort: Any = None, *, period: Any = None, where: Where = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The longitudinal age curve: one cohort's rates, without the periods' deviations.

        Parameters
        ----------
        cohort : optional
            The year of birth. By default the middle one.
        period : optional
            In place of ``cohort``: the cross-section of this period, without the cohorts'
            deviations.
        where : mapping, optional
            The group, as in ``{"sex": "female"}``. By default each group has a curve.
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            The rate's ``estimate``, ``se``, ``lower`` and ``upper``, by any group and by age. If
            the reference changes with the year, the curve is the ratio to it, as its heading says.
        """
        return age_curve(self._fit, cohort, period, where, alpha)

    def rate_ratios(
        self,
        name: str | None = None,
        base: Any = None,
        alpha: float = 0.05,
        *,
        by: str | Sequence[str] | None = None,
        variable: str | None = None,
        drift: str | None = None,
    ) -> pd.DataFrame:
        """As for `MortalityResults`, with the ratios of cohorts, periods and ages for a drift.

        Parameters
        ----------
        name, base, alpha, by, variable
            As for `MortalityResults.rate_ratios`. For "cohort", "period" and "age", the base is by
            default the middle level. The effect that has no drift is by default set against its
            own mean.
        drift : {"cohort", "period"}, optional
            The effect that holds the linear trend. The other has none, by least squares with equal
            weights for the cells of the table, which is Epi's ``dr.extr="Holford"``. By default it
            is "cohort", unless the fit's own penalties or constraints identify the effects.

        Returns
        -------
        DataFrame
        """
        name = one_name(name, variable)
        choose("drift", drift, (None, "cohort", "period"))
        if drift is not None and name == self._fit.setup.grid.period:
            name = "period"
        if name is None or name not in EFFECTS or by is not None:
            if drift is not None:
                raise ValueError("drift= is for 'cohort', 'period' or 'age', and takes no by=.")
            return rate_ratios(self._fit, name, base, by, alpha)
        if drift is None and has_own_drift(self._fit):
            return term_ratios(self._fit, name, base, alpha)
        return drift_ratios(self._fit, name, base, drift or "cohort", alpha)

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
        effect = fitted_effects(self._fit)[choose("name", name, EFFECTS)]
        times, coding, levels = effect.times, effect.matrix, effect.places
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
                rows.append(weights @ coding[[before[-1], after[0], middle]])
                middles.append(levels[middle])
        index = effect.labels[np.array(middles, dtype=np.intp)]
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
        effects = fitted_effects(self._fit)
        age, period, cohort = cells(effects)
        periods, years = effects["period"].matrix, effects["period"].times
        by_cell = periods[period] + effects["cohort"].matrix[cohort]
        start = np.flatnonzero((np.diff(age) == 0) & (np.diff(period) == 1))
        steps = np.diff(years)[period[start]].sum() / spacing(years)
        row = (by_cell[start + 1] - by_cell[start]).sum(axis=0) / steps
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
        effects = fitted_effects(self._fit)
        age, period = (spacing(effects[name].times) for name in ("age", "period"))
        return age * period / spacing(np.array([0, age, age + period]))

    def _phases(self, times: Floats) -> Floats:
        return np.round(times % self._cycle, 6) % self._cycle

    def _contrasts(self, rows: Floats, index: pd.Index, alpha: float) -> pd.DataFrame:
        """Linear combinations of the parameters, with NaN where they are not identified."""
        fit = self._fit
        identified = np.abs(rows @ fit.estimate.applied.null).max(axis=1, initial=0) < _ORTHOGONAL
        return delta_method(fit, combinations(fit, rows).without(~identified)).frame(index, alpha)
