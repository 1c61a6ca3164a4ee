"""The age-period-cohort model and its estimators."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from glmmort._engine.constraints import Constraints, no_trend
from glmmort._engine.families import Family, LogNormal
from glmmort._engine.problem import Problem
from glmmort._fit.estimate import Estimate
from glmmort._fit.fitted_model import FitSettings
from glmmort._fit.log_rates import replace_zeros
from glmmort._fit.maximum_likelihood import without_zero_death_levels
from glmmort._fit.penalised import likelihood_estimate
from glmmort._fit.sequential import fit_sequentially
from glmmort._formula.builder import PredictorBuilder
from glmmort._models.apc_results import APCResults
from glmmort._models.cohorts import CohortModel
from glmmort._models.options import (
    age_smoother,
    not_maximised,
    only_for,
    series_smoother,
    smoothed_effects,
)
from glmmort._utils.arrays import Floats, Ints
from glmmort._utils.messages import choose

_EFFECTS = ("age", "period", "cohort")
_ASSUMPTIONS = {
    "intrinsic": "the intrinsic estimator, whose effects have the least norm in sum-to-zero "
    "coding with each last level omitted. Another coding gives other effects.",
    "constrained": "the cohort effect has no linear trend, so all drift goes to the period.",
    "autoregressive": "the cohort effect is a stationary AR(1) about zero, so a "
    "lasting trend goes to age and period.",
    "sequential_apc": "age and period are fitted first and take all the drift; "
    "cohort is fitted to what they leave.",
    "sequential_acp": "age and cohort are fitted first and take all the drift; "
    "period is fitted to what they leave.",
}


class APC(CohortModel):
    """log m(x, t) = Intercept + age(x) + period(t) + cohort(t - x).

    The data cannot say how a linear trend divides among the three effects; each ``method`` of
    `fit` assumes an answer. Ages and periods may have any widths, and cells may be missing. Build
    it with `from_formula`, or on arrays as described for `MortalityModel`.

    Parameters
    ----------
    clip : int, default 0
        Leave out this many of the oldest and of the youngest cohorts.
    errors : {"poisson", "lognormal"}
        "lognormal" is least squares on the log rates. Its AIC compares only with its own kind.
    smooth : bool or list of str, default False
        Smooth all of "age", "period" and "cohort", or those listed. The age effect becomes a
        spline, and the other two random walks with drift. Each method keeps its assumption about
        the trend; the sequential ones do not take it.

    References
    ----------
    Wang and Yue (2015), "Mortality, health, and marriage: a study based on Taiwan's population
    data".
    """

    _title = "Age-period-cohort"
    _methods = ("intrinsic", "autoregressive", "sequential_apc", "sequential_acp", "constrained")
    _results = APCResults
    _cohort_effect = "cohort"

    def _configure(self, clip: int = 0, errors: str = "poisson", smooth: Any = False) -> None:
        super()._configure(clip)
        self._smoothed = smoothed_effects(smooth, _EFFECTS)
        self.errors = choose("errors", errors, ("poisson", "lognormal"))

    def _choose_family(self, family: Family) -> Family:
        if self.errors == "lognormal" and family.name not in ("poisson", "lognormal"):
            raise ValueError("errors='lognormal' takes the place of a family. Leave out family=.")
        return LogNormal() if self.errors == "lognormal" else family

    def _declare(self, builder: PredictorBuilder) -> None:
        age, period = self._axis(builder, "age"), self._axis(builder, "period")
        cohort, smoothed = self._cohort(builder), self._smoothed
        builder.intercept()
        builder.factor("age", age, smoother=age_smoother(smoothed, "age"))
        for name, time in (("period", period), ("cohort", cohort)):
            builder.factor(name, time, smoother=series_smoother(builder, smoothed, name, time))

    def fit(
        self,
        start_params: Any = None,
        *,
        method: str = "intrinsic",
        variance: str | None = None,
        maxiter: int = 200,
        tol: float = 1e-10,
        scale: str | float | None = None,
        cov_type: str = "nonrobust",
        cov_kwds: dict[str, Any] | None = None,
        use_t: bool | None = None,
    ) -> APCResults:
        """Fit the model.

        Parameters
        ----------
        method : {"intrinsic", "autoregressive", "sequential_apc", "sequential_acp", "constrained"}
            "intrinsic" and "constrained" are the same maximum-likelihood fit, with the effects of
            least norm or with no cohort trend. "autoregressive" makes the cohort effect a
            stationary AR(1). The sequential methods fit age with period and then cohort, or age
            with cohort and then period.
        variance : {"marginal", "joint"}, optional
            For "autoregressive": estimate phi and sigma by the Laplace marginal likelihood (the
            default), or at the interior local maximum of the joint likelihood, as in the paper.
        start_params, maxiter, tol, scale, cov_type, cov_kwds, use_t
            As for `MortalityModel.fit`.

        Returns
        -------
        APCResults

        Notes
        -----
        The intrinsic estimator takes the least norm in sum-to-zero coding with each last level
        omitted, which is Stata's convention. Covariates stay outside the norm. Every level is
        reported, and each effect sums to zero, apart from the autoregressive cohort effect.

        Unequal widths leave more than the trend open: five-year ages by single years leave five
        directions. "constrained" takes the smoothest cohort effect in the other four.

        The sequential standard errors carry the first stage's uncertainty, and are right for what
        that estimator converges to. Effects that divide the trend in another way can lie many
        standard errors from it.

        The autoregressive fit has ``phi``, ``sigma`` and ``llf_marginal``. Its ``llf`` and ``aic``
        are conditional on the cohort effects, ``k`` is the effective number of parameters, and the
        standard errors are averaged over phi and sigma. ``variance="joint"`` raises if there is no
        interior maximum. Beside smooth or random terms, phi and sigma are chosen with their lambdas
        by REML, and ``llf_marginal`` is at the maximum-likelihood values of them all.

        ``errors="lognormal"`` needs a death in every row, and uses t tests. The autoregressive
        method takes it too.
        """
        choose("variance", variance, (None, "marginal", "joint"))
        options = only_for(method, ("autoregressive",), variance=variance)
        settings = FitSettings(method, options, maxiter, tol, scale, cov_type, use_t=use_t)
        return self._fit(settings, start_params, cov_kwds)

    def _maximises(self, settings: FitSettings) -> bool:
        return settings.method in ("intrinsic", "constrained")

    def _constraints(self, problem: Problem, method: str) -> Constraints:
        """The predictor's, with the method's conventions in place of those of the three effects."""
        predictor = self._setup.predictor
        effects = [predictor.effect(name) for name in _EFFECTS]
        # Each effect sums to zero, as a spline does already.
        rules = [no_trend(x.name, x.positions, None, 0) for x in effects if not x.smoothed]
        least_norm, norm = None, None
        if method == "constrained":
            cohort = predictor.effect("cohort")
            rules.append(no_trend("cohort", cohort.positions, cohort.variables[0].times, 1))
        elif method == "intrinsic":
            least_norm, norm = self._intrinsic_norm(problem)
        last_own = max(effect.positions.max() for effect in effects)
        rules += [x for x in predictor.constraints.conventions if x.positions[0] > last_own]
        return replace(predictor.constraints, conventions=rules, least_norm=least_norm, norm=norm)

    def _intrinsic_norm(self, problem: Problem) -> tuple[Ints, Floats | None]:
        """The parameters whose norm the intrinsic estimator minimises, and any matrix on them.

        They are the intercept, and each effect's levels that have deaths, but for the last.
        """
        predictor = self._setup.predictor
        blocks = predictor.blocks
        _, zero_levels = without_zero_death_levels(problem)
        empty = zero_levels.positions(problem.design)
        age, period, cohort = (np.setdiff1d(blocks[name], empty)[:-1] for name in _EFFECTS)
        if "age" not in self._smoothed:
            return np.concatenate([blocks["Intercept"], age, period, cohort]), None
        # A spline enters the norm by its values at those ages, and not by its parameters.
        to_values = predictor.effect("age").levels().basis[:-1]
        others = np.concatenate([blocks["Intercept"], period, cohort])
        return np.concatenate([blocks["age"], others]), block_diag(to_values, np.eye(len(others)))

    def _estimate(self, problem: Problem, settings: FitSettings, start: Floats | None) -> Estimate:
        method = settings.method
        if self.errors == "lognormal":
            replace_zeros(problem.likelihood.deaths, None)  # It raises if a row has no deaths.
        constraints = self._constraints(problem, method)
        if self._maximises(settings):
            estimate = likelihood_estimate(problem, constraints, settings, start)
        elif method == "autoregressive":
            estimate = self._autoregressive(problem, constraints, settings, start)
        else:
            estimate = _sequential_estimate(problem, constraints, settings)
        estimate.notes.insert(
            0, f"Identifying assumption: {_ASSUMPTIONS[method]} The data cannot test it."
        )
        if self.errors == "lognormal":
            estimate.notes.append(
                "Least squares on log rates: this AIC cannot be compared with a Poisson AIC."
            )
        return estimate


def _sequential_estimate(
    problem: Problem, constraints: Constraints, settings: FitSettings
) -> Estimate:
    """Fit all the terms but one, and then that one and the intercept to what they leave."""
    intercept, _, period, cohort, *_ = problem.design.terms
    last = cohort if settings.method == "sequential_apc" else period
    first = [term for term in problem.design.terms if term is not last]
    second = [intercept, last]
    estimate = fit_sequentially(problem, first, second, constraints, settings.control, None)
    estimate.notes.append(
        f"{not_maximised('The sequential fit')} k is that of the joint model, and "
        "standard errors carry the first stage's uncertainty."
    )
    return estimate
