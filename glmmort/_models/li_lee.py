"""The Li-Lee model for several populations."""

from typing import Any

import numpy as np
import pandas as pd

from glmmort._engine.factors import FactorCodes, LevelEffects
from glmmort._engine.likelihood import Likelihood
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
from glmmort._utils.arrays import TINY, Floats, Mask
from glmmort._utils.messages import listing

# The largest change of log mortality that the mix of pooled populations is allowed to cause.
# K would take that change for one of mortality, and carry it into every population's forecast.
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
        design, predictor = problem.design, self._setup.predictor
        zero_deaths = settings.options.get("zero_deaths")
        alpha, common, own, *covariates = design.terms
        assert isinstance(alpha, Factor) and isinstance(common, Bilinear)

        def fit_stage(stage: Problem, start: Floats | None) -> Estimate:
            constraints, control = predictor.constraints, settings.control
            if settings.method == "svd":
                return fit_log_rates(stage, constraints, control, start, zero_deaths)
            return maximum_likelihood(stage, constraints, control, start)

        # 1. Fit B K to all the populations. That model has an alpha of its own, whose auxiliary
        # parameters follow the others and are not reported.
        mix_changes = _mix_changes(self._setup.problem(), predictor.effect("kappa"))
        levels = alpha.levels.index if mix_changes else common.loadings[0].index
        auxiliary = levels.size
        pooled_alpha = Factor(LevelEffects(levels, design.size + np.arange(auxiliary)))
        pooled = problem.part([pooled_alpha, common], extra=auxiliary)
        first = fit_stage(pooled, None)

        # 2. Fit the rest with B K as an offset, but not where the first stage has a rate of zero.
        carried = design.with_terms([common], auxiliary)
        separate = problem.part([alpha, own, *covariates], carried.value(first.params), auxiliary)
        separate = separate.on(separate.likelihood.without(first.zero_levels.rows(pooled.design)))
        if start is not None:
            start = np.append(start, np.zeros(auxiliary))
        second = fit_stage(separate, start)

        # 3. Join the two, so that the second's standard errors carry the first's.
        joined = join(design, (pooled.design, first), (separate, second), carried)
        estimate = trim(joined, design.size)
        estimate.k -= auxiliary
        shares = _explained_shares(problem, estimate, settings, predictor.effect("alpha"))
        estimate.explained_share = shares
        if settings.method == "svd":
            estimate.notes += log_rate_notes("The SVD", estimate, zero_deaths)
        else:
            estimate.notes.append(not_maximised("The two-stage fit"))
        estimate.notes += _stage_notes(mix_changes, first.k - auxiliary, second.k, shares)
        return estimate


def _stage_notes(
    mix_changes: bool, common_k: float, own_k: float, shares: pd.DataFrame
) -> list[str]:
    notes = []
    if mix_changes:
        notes.append(
            "The mix of populations changes over the years, so B and K are fitted with an "
            "alpha for each population, and not to the pooled deaths."
        )
    notes.append(
        f"Two stages: k counts B and K from the pooled fit ({common_k:g}), and each "
        f"population's alpha, beta and kappa with any covariates ({own_k:g}). Standard errors "
        "of the second stage carry the uncertainty of the first; they are approximate where a "
        "population's own factor is weak."
    )
    listed = [f"{name} {row.common:.3f}, {row.full:.3f}" for name, row in shares.iterrows()]
    return [*notes, f"Explained share (common, full): {'; '.join(listed)}."]


def _explained_shares(
    problem: Problem, estimate: Estimate, settings: FitSettings, alpha_effect: Effect
) -> pd.DataFrame:
    """For each population, 1 - loss / (the loss of constant rates), with B K and with all.

    With squared log rates as the loss, this is the explanation ratio of Li and Lee (2005),
    "Coherent mortality forecasts for a group of populations".
    """
    alpha, common, own, *_ = problem.design.terms
    assert isinstance(alpha, Factor)
    likelihood, cells = problem.likelihood, alpha.levels.index
    live = ~estimate.zero_levels.rows(problem.design)
    row_populations = alpha_effect.places[1][cells.codes]

    def losses(predictor: Floats) -> Floats:
        expected = np.where(live, likelihood.mean(predictor * live), 1.0)
        if settings.method == "svd":
            zero_deaths = settings.options.get("zero_deaths", 1)
            by_row = _squared_log_errors(likelihood.deaths, expected, cells, zero_deaths)
        else:
            by_row = _deviances(likelihood, expected, cells, live)
        return np.bincount(row_populations, likelihood.weigh(by_row * live))

    full = problem.design.value(estimate.params)
    with_common = full - own.value(estimate.params)
    constant = with_common - common.value(estimate.params)
    baseline = np.maximum(losses(constant), TINY)
    shares = {"common": 1 - losses(with_common) / baseline, "full": 1 - losses(full) / baseline}
    population = alpha_effect.variables[1]
    return pd.DataFrame(shares, pd.Index(population.levels, name=population.code))


def _squared_log_errors(
    deaths: Floats, expected: Floats, cells: FactorCodes, zero_deaths: float
) -> Floats:
    """Each row's squared error in log rate, once each of the ``cells`` has its best level."""
    errors = np.log(np.where(deaths > 0, deaths, zero_deaths) / expected)
    means = cells.total(errors) / cells.total()
    return (errors - means[cells.codes]) ** 2


def _deviances(likelihood: Likelihood, expected: Floats, cells: FactorCodes, live: Mask) -> Floats:
    """Each row's deviance, once each of the ``cells`` has its best level."""
    deaths = likelihood.deaths
    expected_totals = np.maximum(cells.total(likelihood.weigh(expected * live)), TINY)
    ratios = cells.total(likelihood.weigh(deaths)) / expected_totals
    return likelihood.family.deviance(deaths, expected * ratios[cells.codes], likelihood.exposure)


def _mix_changes(problem: Problem, kappa: Effect) -> bool:
    """Whether a population lacks some years, or shifts of exposure alone move the pooled rates."""
    if len(kappa.cells) < np.prod(kappa.shape):
        return True
    alpha, common, *_ = problem.design.terms
    assert isinstance(alpha, Factor) and isinstance(common, Bilinear)
    deaths, exposure = problem.likelihood.weighted_deaths, at_risk(problem.likelihood)
    ages, years = common.loadings[0].index, common.indices[0].index

    def yearly_deaths(cells: FactorCodes) -> Floats:
        """Each year's expected deaths, if the rate in each of the cells never changed."""
        rates = cells.total(deaths) / cells.total(exposure)
        return years.total(exposure * rates[cells.codes])

    separate, pooled = yearly_deaths(alpha.levels.index), yearly_deaths(ages)
    effect_of_mix = np.log(separate[pooled > 0] / pooled[pooled > 0])
    return bool(np.ptp(effect_of_mix) > _MOST_MIX)
