"""Lee-Carter with a cohort effect."""

from typing import Any

import numpy as np

from glmmort._engine.constraints import no_trend
from glmmort._engine.penalties import AUTOREGRESSIVE
from glmmort._engine.problem import Problem
from glmmort._fit.estimate import Estimate
from glmmort._fit.fitted_model import FitSettings
from glmmort._fit.sequential import fit_sequentially
from glmmort._formula.builder import PredictorBuilder
from glmmort._formula.penalised_products import sums_to_zero
from glmmort._models.cohorts import CohortModel
from glmmort._models.options import (
    age_smoother,
    loading_smoother,
    not_maximised,
    series_smoother,
    smoothed_effects,
)
from glmmort._results.results import MortalityResults
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import choose


class RenshawHaberman(CohortModel):
    """log m(x, t) = alpha(x) + beta(x) kappa(t) + beta0(x) gamma(t - x).

    Build it with `from_formula`, or on arrays as described for `MortalityModel`.

    Parameters
    ----------
    clip : int, default 0
        Leave out this many of the oldest and of the youngest cohorts.
    cohort_loading : {"one", "free"}
        Whether beta0 is 1, or estimated with sum(beta0) = 1 (model M2).
    cohort_trend : {"free", "zero"}
        "zero" is Hunt and Villegas' restriction that gamma has no linear trend. It costs one
        parameter and removes the near-flat ridge from the likelihood.
    smooth : bool or list of str, default False
        Smooth all of "alpha", "beta", "kappa", "gamma" and a free "beta0", or those listed. The
        first three are as in `LeeCarter`, and gamma becomes a stationary AR(1).
    """

    _title = "Renshaw-Haberman"
    _methods = ("ml", "sequential_apc", "sequential_acp", "autoregressive")

    def _configure(
        self,
        clip: int = 0,
        cohort_loading: str = "one",
        cohort_trend: str = "free",
        smooth: Any = False,
    ) -> None:
        super()._configure(clip)
        self.cohort_loading = choose("cohort_loading", cohort_loading, ("one", "free"))
        self.cohort_trend = choose("cohort_trend", cohort_trend, ("free", "zero"))
        effects = ["alpha", "beta", "kappa", "gamma"]
        if cohort_loading == "free":
            effects.append("beta0")
        self._smoothed = smoothed_effects(smooth, effects)
        self._remedy = self._ways_to_converge(all_smoothed=self._smoothed == effects)

    def _ways_to_converge(self, all_smoothed: bool) -> str:
        """The options that would steady the likelihood, and that are not in use yet."""
        ways = []
        if self.cohort_trend == "free":
            ways.append("cohort_trend='zero'")
        if self.cohort_loading == "free":
            ways.append("cohort_loading='one'")
        if not all_smoothed:
            ways.append("smooth=True")
        if not ways:
            return "Use a larger clip, or leave out ages with few deaths."
        return f"Use {' or '.join(ways)}."

    def _declare(self, builder: PredictorBuilder) -> None:
        age, period = self._axis(builder, "age"), self._axis(builder, "period")
        cohort, smoothed = self._cohort(builder), self._smoothed
        builder.factor("alpha", age, smoother=age_smoother(smoothed))
        beta = loading_smoother(smoothed, "beta")
        kappa = series_smoother(builder, smoothed, "kappa", period)
        builder.bilinear([("beta", "kappa")], age, period, smoothers=(beta, kappa))
        series = series_smoother(builder, smoothed, "gamma", cohort, AUTOREGRESSIVE)
        if self.cohort_loading == "free":
            smoothers = (loading_smoother(smoothed, "beta0"), series)
            _, gamma = builder.bilinear([("beta0", "gamma")], age, cohort, smoothers=smoothers)
        else:
            gamma = builder.factor("gamma", cohort, smoother=series)
        restrictions = builder.predictor.constraints.restrictions
        if series is not None:
            restrictions.extend(sums_to_zero(gamma))
        if self.cohort_trend == "zero":
            births = np.array(gamma.variables[0].levels, dtype=float)
            restrictions.append(no_trend("gamma", gamma.positions, births, 1))

    def fit(
        self,
        start_params: Any = None,
        *,
        method: str = "ml",
        maxiter: int = 200,
        tol: float = 1e-10,
        scale: str | float | None = None,
        cov_type: str = "nonrobust",
        cov_kwds: dict[str, Any] | None = None,
        use_t: bool | None = None,
    ) -> MortalityResults:
        """Fit the model.

        Parameters
        ----------
        method : {"ml", "sequential_apc", "sequential_acp", "autoregressive"}
            Maximum likelihood, from several starts along the ridge. The sequential methods fit
            age with period, then cohort with that as an offset; or age with cohort, then period.
            "autoregressive" makes gamma a stationary AR(1) about zero, which removes the ridge;
            the results then have ``phi``, ``sigma`` and ``llf_marginal``.
        start_params, maxiter, tol, scale, cov_type, cov_kwds, use_t
            As for `MortalityModel.fit`.

        Returns
        -------
        MortalityResults

        Notes
        -----
        beta sums to 1, and kappa and gamma sum to 0. A sequential fit's second index is not
        centred, because alpha is already fixed. Wang and Yue (2015) recommend the autoregressive
        method.
        """
        settings = FitSettings(method, {}, maxiter, tol, scale, cov_type, use_t=use_t)
        return self._fit(settings, start_params, cov_kwds)

    def _estimate(self, problem: Problem, settings: FitSettings, start: Floats | None) -> Estimate:
        if settings.method == "ml":
            return super()._estimate(problem, settings, start)
        constraints = self._setup.predictor.constraints
        if settings.method == "autoregressive":
            return self._autoregressive(problem, constraints, settings, start)
        _, period, cohort, *_ = problem.design.terms
        last = cohort if settings.method == "sequential_apc" else period
        first = [term for term in problem.design.terms if term is not last]
        estimate = fit_sequentially(problem, first, [last], constraints, settings.control, start)
        estimate.notes.append(
            f"{not_maximised('The sequential fit')} k is that of the joint model. Standard errors "
            "carry the first stage's uncertainty, and are approximate where that stage fits badly."
        )
        return estimate
