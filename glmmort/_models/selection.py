"""Lee-Carter with a selection effect, and the reduced model."""

from typing import Any

import numpy as np
import pandas as pd

from glmmort._covariance.estimate import Estimate
from glmmort._estimators.monotone import fit_monotone
from glmmort._estimators.two_stage import fit_two_stage
from glmmort._formula.builder import Builder
from glmmort._formula.selection import add_selection
from glmmort._models.base import MortalityModel
from glmmort._models.notes import check_zero_deaths, log_rate_notes, only_for
from glmmort._models.results import MortalityResults
from glmmort._results.fit import Settings
from glmmort._results.parameters import level_index
from glmmort._solver.problem import Problem
from glmmort._support.arrays import Floats
from glmmort._support.messages import choose
from glmmort._terms.constraints import straight_line
from glmmort._terms.terms import Factor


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

    References
    ----------
    Yue, Lin, Yang, Chen, Tsai and Leong (2022), "Selection effect modification to the Lee-Carter
    model", and Yue's earlier draft, "Lee-Carter model and select period effect".
    """

    _title = "Select Lee-Carter"
    _needs = ("age", "period", "duration")
    _methods = ("ml", "two_stage", "two_stage_svd")

    def _configure(self, select_period: Any = None) -> None:
        self.select_period = select_period

    def _declare(self, builder: Builder) -> None:
        age, period = self._axis(builder, "age"), self._axis(builder, "period")
        builder.factor("alpha", age)
        builder.bilinear([("beta", "kappa")], age, period)
        add_selection(builder, "select", age, self._recipe.roles["duration"], self.select_period)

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
    ) -> MortalityResults:
        """Fit the model.

        Parameters
        ----------
        method : {"ml", "two_stage", "two_stage_svd"}
            Maximum likelihood; the 2022 paper's iteration (exposure-weighted means of log rates,
            and Poisson Lee-Carter); or the draft's (plain means, and SVD). The iterations stop
            when no log rate moves by 100 ``tol``, and keep each round in ``fit_history["params"]``.
        monotone : bool
            For "ml", keep each age's factors from falling with duration or exceeding 1.
        zero_deaths : float, optional
            For the two-stage methods, the deaths to assume in a row that has none, such as 0.5.
            Without it such a row is an error.
        start_params, maxiter, tol, scale, cov_type, cov_kwds
            As for `MortalityModel.fit`.

        Returns
        -------
        MortalityResults
        """
        options = only_for(method, ("ml",), monotone=monotone)
        options |= only_for(method, self._methods[1:], zero_deaths=check_zero_deaths(zero_deaths))
        results = self._fit(
            Settings(method, options, maxiter, tol, scale, cov_type), start_params, cov_kwds
        )
        if "params" in (history := results.fit_history):
            rounds = pd.RangeIndex(1, len(history["params"]) + 1, name="iteration")
            history["params"] = pd.DataFrame(history["params"], rounds, self._names)
        return results

    def _maximises(self, settings: Settings) -> bool:
        return settings.method == "ml" and not settings.options.get("monotone")

    def _estimate(self, problem: Problem, settings: Settings, start: Floats | None) -> Estimate:
        if self._maximises(settings):
            return super()._estimate(problem, settings, start)
        alpha, _, select = problem.design.terms[:3]
        assert isinstance(alpha, Factor) and isinstance(select, Factor)
        shared = (
            problem,
            select,
            alpha.levels.index,
            self._predictor.conditions,
            settings.control,
            start,
        )
        if settings.method == "ml":
            estimate = fit_monotone(*shared)
            estimate.notes.append(
                "Monotone fit: durations whose factors would fall share "
                "one parameter, and k counts "
                "each such pool once. Standard errors take the pools as given, so they are "
                "approximate; a factor pooled with the ultimate is 1 with no error. bootstrap() "
                "allows for the choice of pools."
            )
            return estimate
        zero_deaths = settings.options.get("zero_deaths")
        estimate = fit_two_stage(*shared, settings.method == "two_stage_svd", zero_deaths)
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

    def _declare(self, builder: Builder) -> None:
        age, duration = self._axis(builder, "age"), self._axis(builder, "duration")
        builder.factor("alpha", age)
        _, kappa = builder.bilinear([("beta", "kappa")], age, duration)
        if self.linear:
            line = straight_line("kappa", kappa.positions, np.array(duration.levels, dtype=float))
            builder.predictor.conditions.restrictions += line

    def _select_effects(self, results: MortalityResults) -> tuple[pd.DataFrame, pd.DataFrame]:
        """``beta (kappa - the last kappa)``, with errors by the delta method."""
        beta, kappa = (self._predictor.effect(name) for name in ("beta", "kappa"))
        params, covariance = results.params.to_numpy(), results.cov_params().to_numpy()
        gaps = np.eye(len(kappa.positions)) - np.eye(len(kappa.positions))[-1]
        b, g = (
            params[beta.positions][:, None],
            gaps @ np.nan_to_num(params[kappa.positions], neginf=np.nan),
        )
        own = np.einsum(
            "ij,jk,ik->i", gaps, covariance[np.ix_(kappa.positions, kappa.positions)], gaps
        )
        cross = covariance[np.ix_(beta.positions, kappa.positions)] @ gaps.T
        variance = (
            covariance.diagonal()[beta.positions][:, None] * g**2 + 2 * b * g * cross + b**2 * own
        )
        labels = level_index(beta), level_index(kappa)
        return pd.DataFrame(b * g, *labels), pd.DataFrame(np.sqrt(np.maximum(variance, 0)), *labels)
