"""The Li-Lee model for several populations."""

from typing import Any

import numpy as np
import pandas as pd

from glmmort._engine.factors import LevelEffects
from glmmort._engine.problem import Problem
from glmmort._engine.terms import Bilinear, Factor
from glmmort._fit.estimate import Estimate
from glmmort._fit.fitted_model import FitSettings
from glmmort._fit.log_rates import at_risk, fit_log_rates
from glmmort._fit.maximum_likelihood import maximum_likelihood
from glmmort._fit.sequential import join, trim
from glmmort._formula.builder import PredictorBuilder
from glmmort._formula.interaction import Interaction
from glmmort._formula.predictor import Effect
from glmmort._models.base import MortalityModel
from glmmort._models.options import log_rate_notes, not_maximised, only_for
from glmmort._results.results import MortalityResults
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import listing

# The largest change of log mortality that the mix of pooled populations is allowed to cause.
_MOST_MIX = 0.04


class LiLeeResults(MortalityResults):
    """A fitted `LiLee` model."""

    @property
    def explained_share(self) -> pd.DataFrame:
        """For each population, the share of the variation over time that the model explains.

        ``common`` is that of B K alone, and ``full`` adds the population's own factor. Both are
        measured against constant rates by age: in deviance for "ml", and for "svd" in squared log
        rates, which is Li and Lee's explanation ratio.
        """
        shares = self._fit.estimate.explained_share
        assert shares is not None
        return shares.copy()


class LiLee(MortalityModel):
    """log m(x, t, i) = alpha(x, i) + B(x) K(t) + beta(x, i) kappa(t, i), for populations i.

    B and K are those of Lee-Carter on the pooled populations, or with an alpha for each if their
    mix changes over the years. Each population is then fitted with B K as an offset.
    Forecasts are coherent: K is a random walk with drift, and each kappa a
    stationary AR(1). Build it with `from_formula`, or on arrays as described for `MortalityModel`.

    Parameters
    ----------
    population : column, default "population"
        Each row's population. Parameters are named like ``kappa[2001,east]``.
    """

    _title = "Li-Lee"
    _needs = ("age", "period", "population")
    _methods = ("ml", "svd")
    _results = LiLeeResults

    def _declare(self, builder: PredictorBuilder) -> None:
        age, period = self._axis(builder, "age"), self._axis(builder, "period")
        population = builder.variable("label", self._setup.spec.roles["population"])
        if len(population.levels) < 2:
            raise ValueError(
                f"LiLee needs at least 2 populations, but column {population.code!r} has only "
                f"{listing(population.levels)}. For one population, use LeeCarter."
            )
        each = Interaction((population,), inline=True)
        builder.factor("alpha", age, each)
        builder.bilinear([("B", "K")], age, period)
        builder.bilinear([("beta", "kappa")], age, period, each)

    def fit(
        self,
        start_params: Any = None,
        *,
        method: str = "ml",
        zero_deaths: float | None = None,
        maxiter: int = 200,
        tol: float = 1e-10,
        scale: str | float | None = None,
        cov_type: str = "nonrobust",
        cov_kwds: dict[str, Any] | None = None,
        use_t: bool | None = None,
    ) -> LiLeeResults:
        """Fit the model in its two stages.

        Parameters
        ----------
        method : {"ml", "svd"}
            Fit each stage by Poisson likelihood, or by the SVD of log rates.
        zero_deaths : float, optional
            For "svd", the deaths to assume in a cell that has none, such as 0.5.
        start_params, maxiter, tol, scale, cov_type, cov_kwds, use_t
            As for `MortalityModel.fit`.

        Returns
        -------
        LiLeeResults

        Notes
        -----
        Neither method maximises the joint likelihood. B and each beta sum to 1, and K and each
        kappa sum to 0. The first stage has no covariates. Pooled rates also move when the mix of
        populations does, so that stage has an alpha for each population if one of them lacks some
        years, or if shifts of exposure alone would move pooled mortality by over 4%. The summary
        then says so.

        ``k`` is the sum over both stages, less the pooled model's own alpha. The second stage's
        standard errors carry the first's uncertainty, and are approximate where a population's own
        factor is weak.
        """
        options = only_for(method, ("svd",), zero_deaths=zero_deaths)
        settings = FitSettings(method, options, maxiter, tol, scale, cov_type, use_t=use_t)
        return self._fit(settings, start_params, cov_kwds)

    def _maximises(self, settings: FitSettings) -> bool:
        return False

    def _index_models(self, estimate: Estimate) -> dict[str, Any]:
        return {"kappa": (1, 0, 0)}

    def _estimate(self, problem: Problem, settings: FitSettings, start: Floats | None) -> Estimate:
        design, constraints = problem.design, self._setup.predictor.constraints
        zero_deaths = settings.options.get("zero_deaths")
        alpha, common, own, *covariates = design.terms
        assert isinstance(alpha, Factor) and isinstance(common, Bilinear)

        def stage(part: Problem, start: Floats | None) -> Estimate:
            if settings.method == "svd":
                return fit_log_rates(part, constraints, settings.control, start, zero_deaths)
            return maximum_likelihood(part, constraints, settings.control, start)

        # The pooled model has levels of its own, which are not reported.
        mix_changes = _mix_changes(self._setup.problem(), self._setup.predictor.effect("kappa"))
        ages = alpha.levels.index if mix_changes else common.loadings[0].index
        pooled_alpha = Factor(LevelEffects(ages, design.size + np.arange(ages.size)))
        pooled = problem.part([pooled_alpha, common], extra=ages.size)
        one = stage(pooled, None)
        carried = design.with_terms([common], ages.size)
        late = problem.part([alpha, own, *covariates], carried.value(one.params), ages.size)
        late = late.on(late.likelihood.without(one.zero_levels.rows(pooled.design)))
        two = stage(late, None if start is None else np.append(start, np.zeros(ages.size)))
        estimate = trim(join(design, (pooled.design, one), (late, two), carried), design.size)
        estimate.k -= ages.size
        estimate.explained_share = shares = self._explained(problem, estimate, settings)
        if settings.method == "svd":
            estimate.notes += log_rate_notes("The SVD", estimate, zero_deaths)
        else:
            estimate.notes.append(not_maximised("The two-stage fit"))
        if mix_changes:
            estimate.notes.append(
                "The mix of populations changes over the years, so B and K are fitted with an "
                "alpha for each population, and not to the pooled deaths."
            )
        estimate.notes += [
            f"Two stages: k counts B and K from the pooled fit ({one.k - ages.size:g}), and each "
            f"population's alpha, beta and kappa with any covariates ({two.k:g}). Standard errors "
            "of the second stage carry the uncertainty of the first; they are approximate where a "
            "population's own factor is weak.",
            "Explained share (common, full): "
            + "; ".join(
                f"{name} {row.common:.3f}, {row.full:.3f}" for name, row in shares.iterrows()
            )
            + ".",
        ]
        return estimate

    def _explained(
        self, problem: Problem, estimate: Estimate, settings: FitSettings
    ) -> pd.DataFrame:
        """Each of three nested predictors is given its own best level for each age."""
        alpha, common, own, *_ = problem.design.terms
        assert isinstance(alpha, Factor)
        likelihood, cells, params = problem.likelihood, alpha.levels.index, estimate.params
        effect = self._setup.predictor.effect("alpha")
        full = problem.design.value(params)
        live = ~estimate.zero_levels.rows(problem.design)
        without_own = full - own.value(params)
        losses = []
        for value in (without_own - common.value(params), without_own, full):
            mu, deaths = np.where(live, likelihood.mean(value * live), 1.0), likelihood.deaths
            if settings.method == "svd":
                gaps = np.log(
                    np.where(deaths > 0, deaths, settings.options.get("zero_deaths", 1)) / mu
                )
                loss = (gaps - (cells.total(gaps) / cells.total())[cells.codes]) ** 2
            else:
                totals = cells.total(likelihood.weigh(deaths)) / cells.total(
                    likelihood.weigh(mu * live)
                ).clip(1e-300)
                loss = likelihood.family.deviance(
                    deaths, mu * totals[cells.codes], likelihood.exposure
                )
            losses.append(np.bincount(effect.places[1][cells.codes], likelihood.weigh(loss * live)))
        population = effect.variables[1]
        shares = 1 - np.array(losses[1:]).T / np.maximum(losses[0], 1e-300)[:, None]
        return pd.DataFrame(
            shares, pd.Index(population.levels, name=population.code), ["common", "full"]
        )


def _mix_changes(problem: Problem, kappa: Effect) -> bool:
    """Whether a population lacks some years, or shifts of exposure alone move the pooled rates."""
    if len(kappa.cells) < np.prod(kappa.shape):
        return True
    alpha, common, *_ = problem.design.terms
    assert isinstance(alpha, Factor) and isinstance(common, Bilinear)
    deaths, exposure = problem.likelihood.weighted_deaths, at_risk(problem.likelihood)
    separate, pooled = (
        common.indices[0].index.total(exposure * (x.total(deaths) / x.total(exposure))[x.codes])
        for x in (alpha.levels.index, common.loadings[0].index)
    )
    mix = np.log(separate[pooled > 0] / pooled[pooled > 0])
    return bool(np.ptp(mix) > _MOST_MIX)
