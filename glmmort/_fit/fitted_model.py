"""The fitted model: what results, tables, forecasts and the bootstrap are all computed from."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from glmmort._engine.claims import COUNTS, ClaimUnit
from glmmort._engine.covariance import Covariance, DenseCovariance
from glmmort._engine.families import Family, LogNormal, NegativeBinomial
from glmmort._engine.likelihood import Likelihood
from glmmort._engine.penalties import Penalty, by_lambda
from glmmort._engine.problem import Problem
from glmmort._engine.scoring import Control
from glmmort._fit.estimate import Estimate
from glmmort._fit.identification import estimable_null_space
from glmmort._fit.scale import are_far_apart, estimate_scale, is_sparse
from glmmort._formula.setup import ModelSetup
from glmmort._formula.spec import AMOUNTS
from glmmort._utils.arrays import Floats, Mask
from glmmort._utils.messages import Doubt, Finding, issue


@dataclass(eq=False)
class FitSettings:
    """The arguments of ``fit``; ``options`` holds those of one estimator only.

    ``held`` is for refits that keep an earlier estimate's smoothing parameters.
    """

    method: str = "ml"
    options: dict[str, Any] = field(default_factory=dict)
    maxiter: int = Control().maxiter
    tol: float = Control().tol
    scale: str | float | None = None
    cov_type: str = "nonrobust"
    held: Floats | None = None
    use_t: bool | None = None

    @property
    def control(self) -> Control:
        return Control(self.maxiter, self.tol)

    def claims(self, setup: ModelSetup) -> ClaimUnit:
        """The unit of the deaths. A fit that keeps the family's variance takes them as counts."""
        free_variance = self.scale is not None or isinstance(setup.family, LogNormal)
        # Smoothness is chosen at the scale, which a robust covariance leaves at 1.
        only_sandwich = self.cov_type != "nonrobust" and not setup.predictor.penalties
        return setup.claims if free_variance or only_sandwich else COUNTS


class Estimator(NamedTuple):
    """What a model class contributes to a fit, beside its terms.

    Attributes
    ----------
    model, options
        The class and its own keywords, from which a saved model is rebuilt.
    title, label
        Its name at the head of a summary, and with its formula in a table of fits.
    maximises
        Whether the chosen method maximises the likelihood.
    estimate
        Estimates by that method from a problem and optional starting values.
    index_models
        For an estimate, the time-series models that some indices follow by default.
    refit
        Fits the same model to the years that a function of them keeps.
    without
        Fits the same model to the same rows, less some terms of its formula.
    variant
        The options and the method in brackets, as they stand in the label, or nothing.
    fits_table
        Whether the rows are a table's q or m, and not deaths.
    """

    model: type
    options: dict[str, Any]
    title: str
    label: str
    maximises: bool
    estimate: Callable[..., Estimate]
    index_models: Callable[[Estimate], dict[str, Any]]
    refit: Callable[[Callable[[Floats], Mask]], "FittedModel"]
    without: Callable[[list[tuple[str, ...]]], "FittedModel"]
    variant: str
    fits_table: bool = False


@dataclass(eq=False)
class FittedModel:
    """An estimate as it is reported, with the model that it belongs to.

    Attributes
    ----------
    reported
        The parameters, with minus infinity or NaN where there is no finite estimate.
    unknown
        Which parameters have no standard error.
    covariance
        Finite throughout; it means nothing where a parameter is ``unknown``.
    statistics
        The figures computed so far, which are kept when the data is removed.
    """

    setup: ModelSetup
    estimator: Estimator
    estimate: Estimate
    settings: FitSettings
    reported: Floats
    unknown: Mask
    covariance: Covariance = field(default_factory=lambda: DenseCovariance(np.zeros((0, 0))))
    scale: float = 1.0
    notes: list[str] = field(default_factory=list)
    statistics: dict[str, Any] = field(default_factory=dict)
    use_t: bool = False

    def statistic(self, key: str, compute: Callable[[], Any]) -> Any:
        """A figure that is computed once, and saved under ``key``."""
        if key not in self.statistics:
            self.statistics[key] = compute()
        return self.statistics[key]

    def warn_once(self, text: str, code: str, topic: str | None = None) -> None:
        """Warn of a doubt about this fit, unless the fit itself or an earlier call has done so.

        Doubts are the same if they have the same ``topic``, which by default is the code.
        """
        issue([Doubt.about(self.estimate, topic or code, Finding(text, code))])

    @cached_property
    def refits(self) -> dict[Any, Any]:
        """What was learnt from refits to some of the years. It is kept in memory alone."""
        return {}

    @property
    def whole(self) -> "FittedModel":
        """The fit with all its terms, which is itself unless it is a `PartialFit`."""
        return self

    @property
    def family(self) -> Family:
        return self.estimate.family

    @property
    def likelihood(self) -> Likelihood:
        return self.setup.likelihood(self.family)

    def known_dispersion(self) -> Likelihood:
        """The likelihood, with any dispersion held at its estimate."""
        family = self.family
        if isinstance(family, NegativeBinomial):
            family = replace(family, estimated=False)
        return replace(self.setup.likelihood(family), claims=self.settings.claims(self.setup))

    @property
    def nobs(self) -> int:
        return self.statistic("nobs", lambda: len(self.likelihood.deaths))

    @property
    def df_resid(self) -> float:
        return self.wnobs - self.estimate.k

    @property
    def wnobs(self) -> float:
        """The number of observations, which a row with a frequency weight has several of."""
        if "freq_weights" not in self.setup.spec.roles:
            return self.nobs
        return self.statistic("wnobs", lambda: self.likelihood.count)

    @property
    def df_inference(self) -> float:
        """The degrees of freedom of t and F tests: ``df_resid``, or one less than the clusters."""
        if self.settings.cov_type == "cluster" and "independent_units" in self.statistics:
            return self.statistics["independent_units"] - 1
        return self.df_resid

    @property
    def df_wald(self) -> float:
        """The degrees of freedom of Wald intervals, which are infinite for the normal."""
        return self.df_inference if self.use_t else np.inf

    @property
    def fingerprint(self) -> dict[str, Any]:
        return self.statistic("_data", lambda: self.setup.frame.fingerprint())

    @cached_property
    def mu(self) -> Floats:
        """The expected deaths in the fitted rows."""
        merged = self.setup.merged
        if merged is not None:
            return self.likelihood.mean(self.estimate.value(merged.design)[merged.rows.places])
        return self.likelihood.mean(self.estimate.value(self.setup.design))

    @property
    def errors(self) -> Floats:
        """The standard errors, NaN where a parameter has none."""
        return np.where(self.unknown, np.nan, self.standard_errors(self.covariance.diagonal()))

    def standard_errors(self, variances: Floats) -> Floats:
        """The roots of variances that come from the covariance.

        A negative one is rounding error, unless two-way clusters make it so. It then gets NaN.
        """
        indefinite = self.statistics.get("indefinite", False)
        return np.sqrt(np.where(variances < 0, np.nan if indefinite else 0, variances))

    def deviance_residuals(self) -> Floats:
        size = np.sqrt(np.maximum(self.likelihood.deviance(self.mu), 0))
        return np.sign(self.likelihood.deaths - self.mu) * size

    def pearson_residuals(self) -> Floats:
        return self.likelihood.pearson(self.mu)

    def estimated_scale(self, rule: str) -> float:
        """The scale by one of the `SCALE_RULES`, whatever scale the fit uses."""
        return estimate_scale(rule, self.likelihood, self.mu, self.df_resid)

    @property
    def sound_scale_rule(self) -> str:
        """The rule to rely on and to advise: Pearson's, or Fletcher's where the rows are sparse."""
        if self.setup.stored_frame is None:
            return self.statistics.get("sound_scale_rule", "X2")

        def choose() -> str:
            if self.estimator.fits_table:
                return "X2"
            sparse = is_sparse(self.likelihood, self.mu, self.setup.claims.size)
            if sparse and "pearson_variance" in self.statistics:
                # The fit was saved with advice from Pearson's scale, which it keeps if that holds.
                sparse = are_far_apart(self.estimated_scale("X2"), self.estimated_scale("fletcher"))
            return "fletcher" if sparse else "X2"

        return self.statistic("sound_scale_rule", choose)

    @property
    def sound_scale(self) -> float:
        """The scale by the `sound_scale_rule`."""
        if self.setup.stored_frame is None and "sound_scale" not in self.statistics:
            return self.statistics["pearson_chi2"] / self.df_resid
        return self.statistic("sound_scale", lambda: self.estimated_scale(self.sound_scale_rule))

    @property
    def scale_advice(self) -> str:
        """The argument of ``fit`` that allows for overdispersion in these rows."""
        return f"scale={self.sound_scale_rule!r}"

    @cached_property
    def claim(self) -> ClaimUnit:
        """The unit in which the fit's warnings count deaths."""
        claims = self.settings.claims(self.setup)
        return replace(claims, size=claims.poisson_size(self.likelihood.deaths, self.mu))

    @property
    def at_maximum(self) -> bool:
        """Whether the estimator maximises the likelihood, and has converged."""
        return self.estimate.converged and self.estimator.maximises

    @property
    def is_penalised(self) -> bool:
        """Whether the model has smooth or random terms."""
        return bool(self.setup.predictor.penalties)

    def reported_lambdas(self) -> dict[str, str]:
        """For the name under which each lambda is reported, the name of a penalty that has it.

        A shared lambda is reported once. Rescaling products to report them can leave its penalties
        with different lambdas, and then each is listed.
        """
        lambdas, titles = self.estimate.lambdas, {}
        sharing = [x for x in self.setup.predictor.penalties if x.shared]
        for penalties in by_lambda(sharing):
            if len({lambdas[x.name] for x in penalties}) == 1:
                titles.update({x.name: x.shared for x in penalties})
        return {titles.get(name, name): name for name in lambdas}

    def penalised_problem(self) -> Problem:
        """The problem on the reported scale, with the penalties and dispersion as estimated."""
        estimate, design = self.estimate, self.setup.design

        def chosen(penalty: Penalty) -> Penalty:
            process = estimate.processes.get(penalty.name)
            phi = 0.0 if process is None else process.phi
            return replace(penalty, matrix=penalty.matrix_at(estimate.lambdas[penalty.name], phi))

        terms = [replace(x, penalties=list(map(chosen, x.penalties))) for x in design.terms]
        live = self.known_dispersion().without(self.estimate.zero_levels.rows(design))
        return Problem(
            design.with_terms(terms), live, self.setup.predictor.constraints.restrictions
        )

    @property
    def has_deaths(self) -> bool:
        """False for a law fitted to a table, which has a loss in place of a likelihood."""
        return not np.isnan(self.statistics.get("llf", 0))

    @property
    def estimates_scale(self) -> bool:
        return isinstance(self.settings.scale, str) or self.family.name == "lognormal"

    @property
    def estimates_dispersion(self) -> bool:
        return self.estimate.dispersion_se is not None

    @property
    def uses_family_variance(self) -> bool:
        """Whether neither a scale nor a robust covariance replaces the family's variance."""
        return self.settings.scale is None and self.settings.cov_type == "nonrobust"

    @property
    def ignores_amounts(self) -> bool:
        """Whether deaths that are weighted by amounts get the variance of counts."""
        counts = self.uses_family_variance and self.family.name != "lognormal"
        return AMOUNTS in self.setup.spec.flags and counts

    @property
    def understated_variance(self) -> float:
        """The factor by which a maximum-likelihood dispersion leaves the variances too small."""
        estimated = self.uses_family_variance and self.estimates_dispersion
        cohort = self.estimate.autoregression
        by_marginal_likelihood = cohort is not None and cohort.llf_marginal is not None
        restricted = self.is_penalised and not by_marginal_likelihood
        if restricted or not estimated:  # REML allows for the parameters that were estimated.
            return 1.0
        return self.wnobs / max(self.df_resid, 1)

    @property
    def null_space(self) -> tuple[Floats, Floats] | None:
        """As `estimable_null_space`, or None for a fit that was saved without it or its data."""
        if self.setup.baseline is not None:
            return np.linalg.qr(self.estimate.applied.null)[0], np.ones(len(self.reported))
        if self.setup.stored_frame is None:
            return self.statistics.get("null_space")
        return self.statistic(
            "null_space",
            lambda: estimable_null_space(self.penalised_problem(), self.estimate.params),
        )

    def contrast_covariance(self, left: Floats, right: Floats, cov_p: Any = None) -> Floats:
        """``left @ covariance @ right.T``, NaN where a parameter has no standard error."""
        unknown, covariance = self.unknown, self.covariance
        if cov_p is not None:
            covariance = DenseCovariance(np.asarray(cov_p, dtype=float))
        if unknown.any():
            covariance = covariance.without(unknown)
        undefined_left, undefined_right = (x[..., unknown].any(axis=-1) for x in (left, right))
        undefined = np.logical_or.outer(undefined_left, undefined_right)
        found = np.where(undefined, np.nan, left @ (covariance @ right.T))
        return found[()]  # Two vectors give a number, not an array with no axes.

    def constraint_texts(self) -> list[str]:
        """The constraints in words, with the effects' names filled in."""
        blocks = self.setup.predictor.blocks
        names = {f"{{{at}}}": name for name, positions in blocks.items() for at in positions}

        def name_of(placeholder: re.Match[str]) -> str:
            return names.get(placeholder[0], placeholder[0])

        texts = [re.sub(r"{\d+}", name_of, text) for text in self.estimate.applied.texts]
        return list(dict.fromkeys(texts))


@runtime_checkable
class HasFit(Protocol):
    """Results, as the layers below them see them."""

    _fit: FittedModel


def fit_of(results: HasFit) -> FittedModel:
    return results._fit
