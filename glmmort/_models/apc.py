"""The age-period-cohort model and its estimators."""

from dataclasses import replace
from typing import Any

import numpy as np

from glmmort._data.age_groups import spacing
from glmmort._engine.constraints import Constraints, no_trend
from glmmort._engine.families import Family, LogNormal
from glmmort._engine.problem import Problem
from glmmort._engine.terms import Factor
from glmmort._fit.autoregressive import fit_autoregressive
from glmmort._fit.estimate import Estimate
from glmmort._fit.fitted_model import FitSettings, FittedModel
from glmmort._fit.log_rates import replace_zeros
from glmmort._fit.maximum_likelihood import maximum_likelihood, without_zero_death_levels
from glmmort._fit.sequential import fit_sequentially
from glmmort._forecast.time_series import Autoregression
from glmmort._formula.builder import PredictorBuilder
from glmmort._models.apc_results import APCResults
from glmmort._models.cohorts import CohortModel
from glmmort._models.options import not_maximised, only_for
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import Finding, IdentificationWarning, choose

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

    References
    ----------
    Wang and Yue (2015), "Mortality, health, and marriage: a study based on Taiwan's population
    data".
    """

    _title = "Age-period-cohort"
    _methods = ("intrinsic", "autoregressive", "sequential_apc", "sequential_acp", "constrained")
    _results = APCResults

    def _configure(self, clip: int = 0, errors: str = "poisson") -> None:
        super()._configure(clip)
        self.errors = choose("errors", errors, ("poisson", "lognormal"))

    def _choose_family(self, family: Family) -> Family:
        if self.errors == "lognormal" and family.name not in ("poisson", "lognormal"):
            raise ValueError("errors='lognormal' takes the place of a family. Leave out family=.")
        return LogNormal() if self.errors == "lognormal" else family

    def _declare(self, builder: PredictorBuilder) -> None:
        variables = self._axis(builder, "age"), self._axis(builder, "period"), self._cohort(builder)
        builder.intercept()
        for name, variable in zip(_EFFECTS, variables, strict=True):
            builder.factor(name, variable)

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
        start_params, maxiter, tol, scale, cov_type, cov_kwds
            As for `MortalityModel.fit`.

        Returns
        -------
        APCResults
        """
        choose("variance", variance, (None, "marginal", "joint"))
        options = only_for(method, ("autoregressive",), variance=variance)
        if method == "autoregressive" and self.errors != "poisson":
            raise ValueError("method='autoregressive' needs errors='poisson'.")
        settings = FitSettings(method, options, maxiter, tol, scale, cov_type)
        return self._fit(settings, start_params, cov_kwds)

    def _maximises(self, settings: FitSettings) -> bool:
        return settings.method in ("intrinsic", "constrained")

    def _index_models(self, estimate: Estimate) -> dict[str, Any]:
        extras = estimate.extras
        return {"cohort": Autoregression(extras["phi"], extras["sigma"])} if "phi" in extras else {}

    def _findings(self, fit: FittedModel) -> list[Finding]:
        text = (
            "The autoregressive standard errors take phi and sigma as known, so the effects' "
            "intervals are too narrow, most of all when phi is high or deaths are few. For "
            "reliable ones, use second_differences() of a fit with method='constrained'."
        )
        return super()._findings(fit) + [(text, IdentificationWarning)] * (
            "phi" in fit.estimate.extras
        )

    def _constraints(self, problem: Problem, method: str) -> Constraints:
        blocks, cohort = self._setup.predictor.blocks, self._setup.predictor.effect("cohort")
        rules = [no_trend(name, blocks[name], None, 0) for name in _EFFECTS]
        least_norm = None
        if method == "constrained":
            rules.append(no_trend("cohort", cohort.positions, cohort.variables[0].times, 1))
        elif method == "intrinsic":
            empty = without_zero_death_levels(problem)[1].positions(problem.design)
            coded = [np.setdiff1d(blocks[name], empty)[:-1] for name in _EFFECTS]
            least_norm = np.concatenate([blocks["Intercept"], *coded])
        return replace(self._setup.predictor.constraints, conventions=rules, least_norm=least_norm)

    def _estimate(self, problem: Problem, settings: FitSettings, start: Floats | None) -> Estimate:
        method, control, terms = settings.method, settings.control, problem.design.terms
        if self.errors == "lognormal":
            replace_zeros(problem.likelihood.deaths, None)
        constraints = self._constraints(problem, method)
        if self._maximises(settings):
            estimate = maximum_likelihood(problem, constraints, control, start)
        elif method == "autoregressive":
            estimate = self._autoregressive(problem, constraints, settings, start)
        else:
            last = terms[3 if method == "sequential_apc" else 2]
            first = [term for term in terms if term is not last]
            estimate = fit_sequentially(
                problem, first, [terms[0], last], constraints, control, None
            )
            estimate.notes.append(
                f"{not_maximised('The sequential fit')} k is that of the joint model, and "
                "standard errors carry the first stage's uncertainty."
            )
        estimate.notes.insert(
            0, f"Identifying assumption: {_ASSUMPTIONS[method]} The data cannot test it."
        )
        if self.errors == "lognormal":
            estimate.notes.append(
                "Least squares on log rates: this AIC cannot be compared with a Poisson AIC."
            )
        return estimate

    def _autoregressive(
        self,
        problem: Problem,
        constraints: Constraints,
        settings: FitSettings,
        start: Floats | None,
    ) -> Estimate:
        cohort = problem.design.terms[3]
        assert isinstance(cohort, Factor) and cohort.levels.index.times is not None
        times, joint = cohort.levels.index.times, settings.options.get("variance") == "joint"
        gaps = np.round(np.diff(times) / spacing(times)).astype(np.intp)
        estimate = fit_autoregressive(
            problem, cohort, gaps, settings.control, constraints, start, joint
        )
        extras = estimate.extras
        estimate.notes.append(
            f"AR(1) by the {'joint' if joint else 'Laplace marginal'} likelihood: phi = "
            f"{extras['phi']:.4f}, sigma = {extras['sigma']:.4g}, marginal log-likelihood "
            f"{extras['llf_marginal']:.3f}. The log-likelihood and AIC above are conditional on "
            "the cohort effects, and k is their effective number."
        )
        if settings.scale is not None or settings.cov_type != "nonrobust":
            estimate.notes.append(
                "scale and cov_type change only the variance that comes from the deaths; "
                "phi and sigma still assume Poisson variation."
            )
        if extras["sigma"] < 1e-3:
            estimate.notes.append(
                "sigma is at or near 0: there is no sign of a cohort effect, and phi means little."
            )
        return estimate
