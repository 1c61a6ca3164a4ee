"""Lee-Carter with a selection effect, and the reduced model."""

from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.labels import tidy
from glmmort._engine.constraints import straight_line
from glmmort._engine.problem import Problem
from glmmort._engine.terms import Factor
from glmmort._fit.estimate import Estimate
from glmmort._fit.fitted_model import FitSettings, FittedModel
from glmmort._fit.monotone import fit_monotone
from glmmort._fit.two_stage import duration_cells, fit_two_stage, mean_residuals, select_term
from glmmort._formula.builder import PredictorBuilder
from glmmort._formula.selection import add_selection
from glmmort._models.base import MortalityModel
from glmmort._models.options import (
    age_smoother,
    loading_smoother,
    log_rate_notes,
    only_for,
    series_smoother,
    smoothed_effects,
)
from glmmort._results.results import MortalityResults
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import Finding, choose, listing

# A bias of this many standard errors takes the coverage of a 95% interval down to 92%.
_MOST_BIAS = 0.5


class SelectLeeCarter(MortalityModel):
    """log m(x, t, s) = alpha(x) + beta(x) kappa(t) + select(x, s), at attained age x.

    The select effect is zero in the ultimate policy years s, so alpha is ultimate mortality. Build
    it with `from_formula`, or on arrays as described for `MortalityModel`.

    Parameters
    ----------
    duration : column, default "duration"
        The policy year, from 1. If it starts at 0, that is taken as the first policy year.
    select_period : int or mapping from age, optional
        How many policy years are select; all later ones are pooled as ultimate. By default only
        the last duration present is ultimate. ``results.select_period()`` estimates it.
    smooth : bool or list of str, default False
        Smooth all of "alpha", "beta", "kappa" and "select", or those listed, as single ages or few
        deaths need. The first three are as in `LeeCarter`. The select effect becomes a surface in
        age and duration that reaches zero where the ultimate durations start.

    References
    ----------
    Yue, Lin, Yang, Chen, Tsai and Leong (2022), "Selection effect modification to the Lee-Carter
    model", and Yue's earlier draft, "Lee-Carter model and select period effect".
    """

    _title = "Select Lee-Carter"
    _needs = ("age", "period", "duration")
    _methods = ("ml", "two_stage_printed", "two_stage", "two_stage_svd")

    def _configure(self, select_period: Any = None, smooth: Any = False) -> None:
        self._smoothed = smoothed_effects(smooth, ("alpha", "beta", "kappa", "select"))
        self.select_period = select_period

    def _declare(self, builder: PredictorBuilder) -> None:
        age, period = self._axis(builder, "age"), self._axis(builder, "period")
        smoothed, duration = self._smoothed, self._setup.spec.roles["duration"]
        builder.factor("alpha", age, smoother=age_smoother(smoothed))
        beta = loading_smoother(smoothed, "beta")
        kappa = series_smoother(builder, smoothed, "kappa", period)
        builder.bilinear([("beta", "kappa")], age, period, smoothers=(beta, kappa))
        add_selection(
            builder,
            "select",
            age,
            duration,
            self.select_period,
            age_effect="alpha" not in smoothed,
            smooth="select" in smoothed,
        )

    def fit(
        self,
        start_params: Any = None,
        *,
        method: str = "ml",
        monotone: bool = False,
        zero_deaths: float | None = None,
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
        method : {"ml", "two_stage_printed", "two_stage", "two_stage_svd"}
            "ml" is maximum likelihood. "two_stage_printed" follows the 2022 paper's steps, with
            exposure-weighted means of log rates and Poisson Lee-Carter. "two_stage" is a faster
            variant, which measures each select effect from its age's ultimate durations.
            "two_stage_svd" is that variant with the draft's plain means and SVD.
        monotone : bool
            For "ml", keep each age's factors from falling with duration or exceeding 1.
        zero_deaths : float, optional
            For the two-stage methods, the deaths to assume in a cell that has none, such as 0.5.
            Without it such a cell is an error. Rows that share an age, year, duration and
            covariates are summed into one cell. A whole level with no deaths has rate 0.
        start_params, maxiter, tol, scale, cov_type, cov_kwds, use_t
            As for `MortalityModel.fit`.

        Returns
        -------
        MortalityResults

        Notes
        -----
        The printed steps stop when no parameter moves by 100 ``tol``, and the faster variants when
        no log rate does. ``fit_history`` has each round's ``"params"``, and that ``"change"``.

        The printed step 2 estimates an effect at every duration, although the model uses only those
        within the select period. ``fit_history["mean_residuals"]`` has them all on the log scale,
        with the rounds down, and age and duration across.
        """
        options = only_for(method, ("ml",), monotone=monotone)
        options |= only_for(method, self._methods[1:], zero_deaths=zero_deaths)
        settings = FitSettings(method, options, maxiter, tol, scale, cov_type, use_t=use_t)
        results = self._fit(settings, start_params, cov_kwds)
        history = results.fit_history
        if "params" in history:
            rounds = pd.RangeIndex(1, len(history["params"]) + 1, name="iteration")
            history["params"] = pd.DataFrame(history["params"], rounds, self._setup.names)
        if method == "two_stage_printed":
            history["mean_residuals"] = self._mean_residuals(history["params"], zero_deaths)
        return results

    def _mean_residuals(self, rounds: pd.DataFrame, zero_deaths: float | None) -> pd.DataFrame:
        """What the printed step 2 finds at every age and duration, in each round."""
        problem, evaluator = self._setup.problem(), self._setup.evaluator()
        names = [self._setup.spec.roles[role] for role in ("age", "duration")]
        pairs = pd.MultiIndex.from_arrays([tidy(evaluator.bounds(x)[0]) for x in names])
        cells, labels = pairs.factorize(sort=True)
        select = select_term(self._setup, problem.design)
        pools = duration_cells(self._setup)
        means = mean_residuals(problem, select, cells, pools, rounds.to_numpy(), zero_deaths)
        return pd.DataFrame(means, rounds.index, labels.set_names(names))

    def _findings(self, fit: FittedModel) -> list[Finding]:
        found = super()._findings(fit)
        bias = fit.estimate.alpha_bias
        if bias is None:
            return found
        alpha = fit.setup.predictor.effect("alpha")
        errors = fit.errors[alpha.positions]
        if not fit.estimate.converged:
            text = (
                "The printed steps are slow where little of an age's exposure is ultimate, or "
                "where a covariate changes with duration. Use method='two_stage' or 'ml'."
            )
            return [*found, Finding(text, "slow-printed-steps")]
        biased = bias > _MOST_BIAS * errors
        if biased.any():
            names = listing(fit.setup.names[alpha.positions[biased]])
            text = (
                f"The printed steps put {names} too high, by up to {bias[biased].max():.2g} and by "
                "over half a standard error, and the select effects too low by as much. That "
                "happens where little exposure is ultimate, or where Lee-Carter fits badly. Use "
                "method='two_stage' or 'ml'."
            )
            return [*found, Finding(text, "biased-printed-steps")]
        return found

    def _maximises(self, settings: FitSettings) -> bool:
        return settings.method == "ml" and not settings.options.get("monotone")

    def _estimate(self, problem: Problem, settings: FitSettings, start: Floats | None) -> Estimate:
        if self._maximises(settings):
            return super()._estimate(problem, settings, start)
        alpha, select = problem.design.terms[0], select_term(self._setup, problem.design)
        assert isinstance(alpha, Factor)
        ages, constraints = alpha.levels.index, self._setup.predictor.constraints
        shared = (problem, select, ages, constraints, settings.control, start)
        if settings.method == "ml":
            estimate = fit_monotone(*shared)
            estimate.notes.append(
                "Monotone fit: durations whose factors would fall share one parameter, and k "
                "counts each such pool once. Standard errors take the pools as given, so they "
                "are approximate; a factor pooled with the ultimate is 1 with no standard error. "
                "bootstrap() allows for the choice of pools."
            )
            return estimate
        zero_deaths = settings.options.get("zero_deaths")
        estimate = fit_two_stage(
            *shared,
            duration_cells(self._setup),
            zero_deaths,
            svd=settings.method == "two_stage_svd",
            printed=settings.method == "two_stage_printed",
        )
        estimate.notes += log_rate_notes("The two-stage algorithm", estimate, zero_deaths)
        return estimate


class ReducedSelect(MortalityModel):
    """log m(x, s) = alpha(x) + beta(x) kappa(s): Lee-Carter in policy year, with no calendar time.

    It is a quick look for a selection effect, and takes no account of mortality improvement. Build
    it with `from_formula`, or on arrays as described for `MortalityModel`.

    Parameters
    ----------
    duration : column, default "duration"
        The policy year.
    linear : bool, default True
        Whether kappa is a straight line in the policy year (the 2022 paper) or free (the draft).
    """

    _title = "Reduced selection model"
    _needs = ("age", "duration")

    def _configure(self, linear: bool = True) -> None:
        self.linear = choose("linear", linear, (True, False))

    def _declare(self, builder: PredictorBuilder) -> None:
        age, duration = self._axis(builder, "age"), self._axis(builder, "duration")
        builder.factor("alpha", age)
        _, kappa = builder.bilinear([("beta", "kappa")], age, duration)
        if self.linear:
            line = straight_line("kappa", kappa.positions, np.array(duration.levels, dtype=float))
            builder.predictor.constraints.restrictions += line
