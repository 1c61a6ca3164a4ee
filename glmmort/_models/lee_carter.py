"""The Lee-Carter model."""

from typing import Any

from glmmort._engine.problem import Problem
from glmmort._fit.estimate import Estimate
from glmmort._fit.fitted_model import FitSettings
from glmmort._fit.log_rates import fit_log_rates, match_yearly_deaths
from glmmort._formula.builder import PredictorBuilder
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
from glmmort._utils.messages import whole_number


class LeeCarter(MortalityModel):
    """log m(x, t) = alpha(x) + beta(x) kappa(t), with sum(beta) = 1 and sum(kappa) = 0.

    Build it with `from_formula`, or on arrays as described for `MortalityModel`.

    Parameters
    ----------
    n_factors : int, default 1
        The number of products. Several are named ``beta1``, ``kappa1``, ``beta2`` and so on, and
        are orthogonal, the largest first.
    smooth : bool or list of str, default False
        Smooth all of "alpha", "beta" and "kappa", or those listed, as small populations need.
        alpha and beta become splines in age, and kappa a random walk with drift that the deaths
        show with noise. Several smoothed products are not made orthogonal.
    """

    _title = "Lee-Carter"
    _methods = ("ml", "svd")

    def _configure(self, n_factors: int = 1, smooth: Any = False) -> None:
        self._smoothed = smoothed_effects(smooth, ("alpha", "beta", "kappa"))
        self.n_factors = whole_number("n_factors", n_factors, 1)

    def _declare(self, builder: PredictorBuilder) -> None:
        age, period = self._axis(builder, "age"), self._axis(builder, "period")
        numbers = [str(i + 1) for i in range(self.n_factors)] if self.n_factors > 1 else [""]
        builder.factor("alpha", age, smoother=age_smoother(self._smoothed))
        beta = loading_smoother(self._smoothed, "beta", rank=self.n_factors)
        kappa = series_smoother(builder, self._smoothed, "kappa", period)
        names = [(f"beta{number}", f"kappa{number}") for number in numbers]
        builder.bilinear(names, age, period, smoothers=(beta, kappa))

    def fit(
        self,
        start_params: Any = None,
        *,
        method: str = "ml",
        zero_deaths: float | None = None,
        refit_kappa: bool = False,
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
        method : {"ml", "svd"}
            Maximum likelihood, or Lee and Carter's singular value decomposition of the log rates.
            With missing cells or covariates, "svd" is the least-squares fit that generalises it.
        zero_deaths : float, optional
            For "svd", the deaths to assume in a cell that has none, such as 0.5. Without it such
            a cell is an error.
        refit_kappa : bool
            For "svd", refit the first kappa so that each year's total deaths are matched.
        start_params, maxiter, tol, scale, cov_type, cov_kwds, use_t
            As for `MortalityModel.fit`.

        Returns
        -------
        MortalityResults

        Notes
        -----
        The SVD pools rows that the model cannot tell apart, and counts every cell alike. Its
        ``llf`` and ``aic`` are the Poisson ones at its estimate. Its standard errors carry the
        variation of the deaths through it to first order. A refitted kappa is centred again.

        With several factors, a later beta often sums to nearly 0 before it is scaled to sum to 1.
        Its size and standard errors can then be large while the fitted rates are sound, and the fit
        warns that the product is weakly determined.
        """
        options = only_for(method, ("svd",), zero_deaths=zero_deaths, refit_kappa=refit_kappa)
        settings = FitSettings(method, options, maxiter, tol, scale, cov_type, use_t=use_t)
        return self._fit(settings, start_params, cov_kwds)

    def _estimate(self, problem: Problem, settings: FitSettings, start: Floats | None) -> Estimate:
        if settings.method == "ml":
            return super()._estimate(problem, settings, start)
        zero_deaths = settings.options.get("zero_deaths")
        estimate = fit_log_rates(
            problem, self._setup.predictor.constraints, settings.control, start, zero_deaths
        )
        estimate.notes += log_rate_notes("The SVD", estimate, zero_deaths)
        if settings.options.get("refit_kappa"):
            estimate = match_yearly_deaths(problem, estimate, settings.control)
            estimate.notes.append("kappa was refitted to each year's total deaths, then centred.")
        return estimate
