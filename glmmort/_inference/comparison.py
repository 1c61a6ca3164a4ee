"""Rank fits by an information criterion, refusing those whose likelihoods cannot be compared.

A fit whose criterion exceeds the least by delta has an Akaike weight in proportion to
exp(-delta / 2) (Burnham and Anderson, 2002).
"""

from collections.abc import Hashable, Iterable, Mapping
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults

from glmmort._engine.families import NegativeBinomial
from glmmort._fit.fitted_model import FittedModel, HasFit, fit_of
from glmmort._formula.spec import AMOUNTS
from glmmort._inference.absorption import absorbed_difference
from glmmort._inference.marginal_likelihood import (
    NoMarginalLikelihoodError,
    marginal_fit,
    penalised_products,
)
from glmmort._inference.statistics import describe_scale, overdispersion
from glmmort._utils.frames import UnabridgedFrame
from glmmort._utils.messages import choose, positive, warn

CRITERIA = ("aic", "aicc", "qaic", "bic", "marginal")


class _ComparisonTable(UnabridgedFrame):
    def _printed(self) -> tuple[pd.DataFrame, list[str]]:
        criterion = self.attrs.get("criterion")
        column = _column_of(str(criterion))
        leading = ["k", column, f"delta_{column}", "weight"]
        order = [name for name in leading if name in self]
        order += [name for name in self if name not in leading]
        decimals = dict.fromkeys(order, 1) | {"weight": 3, "mape": 2}
        notes = [f"Scale: {self.attrs['scale']:.4g}"] if "scale" in self.attrs else []
        return self[order].round(decimals), notes


def _column_of(criterion: str) -> str:
    return "aic_marginal" if criterion == "marginal" else criterion


def compare(
    results: Mapping[Any, Any] | Iterable[Any],
    *,
    mape: str = "rate",
    criterion: str = "aic",
    scale: float | None = None,
) -> pd.DataFrame:
    """Compare fits to the same rows by AIC or another criterion.

    It warns if it ranks by AIC or AICc though every fit is overdispersed. It also warns if the fits
    differ in a covariate that a random effect of both can absorb, which only "marginal" sees.

    Parameters
    ----------
    results : mapping or list of MortalityResults
        A mapping's keys name the rows. A list is named by its models and formulas.
    mape : {"rate", "log"}
        Whether the percentage error is that of the rates or of their logarithms.
    criterion : {"aic", "aicc", "qaic", "bic", "marginal"}
        What orders and weights the fits. "aicc" corrects for few rows. "qaic" is
        ``-2 llf / scale + 2 k``, for overdispersed deaths. These three count a penalised fit's
        ``k_corrected``, and "bic" its ``k``.
        "marginal" is ``aic_marginal``, with the random effects integrated out.
    scale : float, optional
        For "qaic". By default it is Pearson's chi-squared over ``df_resid`` in the fit with the
        largest k, or Fletcher's estimate if the rows are sparse, or 1 if that is less. The one
        used is in the frame's ``attrs["scale"]``.

    Returns
    -------
    pandas.DataFrame
        ``k``, ``llf``, ``deviance``, ``aic``, ``delta_aic``, the Akaike ``weight``, ``bic``,
        ``mape`` (per cent, against the observed rates) and ``converged``, the best first. Another
        criterion adds its own columns, such as ``qaic`` and ``delta_qaic``, and sets the weights.

    Raises
    ------
    ValueError
        If the fits differ in rows, deaths, exposure, weights or kind of likelihood. Poisson and
        negative binomial fits can be compared, though their deviances are on different scales.

    Notes
    -----
    The rows may be in any order. Poisson and negative binomial fits do not compare with binomial or
    lognormal ones. A fit counts as overdispersed if that scale is over 1.1 by more than chance
    explains. To compare with a fit that clipped some cohorts, give the other models
    ``data.loc[fit.fittedvalues.index]``.
    """
    choose("mape", mape, ("rate", "log"))
    choose("criterion", criterion, CRITERIA)
    if scale is not None and criterion != "qaic":
        raise ValueError("scale is for criterion='qaic'.")
    named = named_results(results)
    if not named:
        raise ValueError("compare needs at least one fit.")
    fits = comparable_fits(named)
    table = _measures(named, mape)

    attrs: dict[Hashable, Any] = {"criterion": criterion}
    if criterion == "qaic":
        attrs["scale"] = _common_scale(named) if scale is None else positive("scale", scale)
        counts = np.array([fit.estimate.k_corrected for fit in fits])
        table["qaic"] = 2 * counts - 2 * table["llf"] / attrs["scale"]
    else:
        _check_dispersion(fits, criterion)
    if criterion == "aicc":
        table["aicc"] = [each.aicc for each in named.values()]
    if criterion == "marginal":
        table["aic_marginal"] = list(map(_marginal_aic, named, fits))
    else:
        _check_absorbed(fits, criterion)

    column = _column_of(criterion)
    deltas = table[column] - table[column].min()
    relative_likelihoods = np.exp(-deltas / 2)
    table[f"delta_{column}"] = deltas
    table["weight"] = relative_likelihoods / relative_likelihoods.sum()
    table = _ComparisonTable(table.sort_values(column, kind="stable"))
    table.attrs = attrs
    return table


def _measures(named: Mapping[Any, Any], mape: str) -> pd.DataFrame:
    """The columns that every criterion's table has. The weights are left to be filled in."""
    table = pd.DataFrame(index=pd.Index(list(named), name="model", tupleize_cols=False))
    for measure in ("k", "llf", "deviance", "aic"):
        table[measure] = [getattr(results, measure) for results in named.values()]
    table["delta_aic"] = table["aic"] - table["aic"].min()
    table["weight"] = np.nan
    table["bic"] = [results.bic for results in named.values()]
    table["mape"] = [results.mape(mape) for results in named.values()]
    table["converged"] = [results.converged for results in named.values()]
    return table


def _marginal_aic(name: Any, fit: FittedModel) -> float:
    try:
        return marginal_fit(fit).aic
    except NoMarginalLikelihoodError as error:
        raise ValueError(f"{name!r} has no marginal AIC. {error}") from None


def _check_absorbed(fits: list[FittedModel], criterion: str) -> None:
    """Warn if one fit has a covariate that the random effect of another stands in for."""
    for fit, other in permutations(fits, 2):
        absorbed = absorbed_difference(fit, other)
        if absorbed is not None:
            term, effect = absorbed
            # The marginal AIC has no scale, so it is no answer where the quasi-AIC is needed.
            has_marginal = criterion != "qaic" and not any(map(penalised_products, fits))
            remedy = "Use criterion='marginal'." if has_marginal else "Test it with anova()."
            warn(
                f"The fits differ in {term}, which {effect} can absorb. This criterion is "
                f"conditional on the random effects, so it cannot see that term. {remedy}",
                "absorbed-covariate",
            )
            return


def _common_scale(named: Mapping[Any, Any]) -> float:
    """The scale of the largest fit, which leaves the least of the mean in its residuals."""
    for name, results in named.items():
        family = fit_of(results).family
        if family.name not in ("poisson", "binomial"):
            raise ValueError(
                f"{name!r} estimates its own variance ({family.title}), so it has no quasi-AIC. "
                "Compare by AIC, or leave it out."
            )
    candidates = [results for results in named.values() if results.df_resid >= 1]
    if not candidates:
        raise ValueError("No fit has degrees of freedom left to estimate a scale. Give scale=.")
    largest = max(candidates, key=lambda each: (each.k, each.llf))
    fit = fit_of(largest)
    one_claim = 1.0 if fit.setup.stored_frame is None else fit.claim.unit
    return max(fit.sound_scale, one_claim)


def _check_dispersion(fits: list[FittedModel], criterion: str) -> None:
    """Warn where the likelihood overstates the evidence, so that the AIC favours large models."""
    if any(AMOUNTS in fit.setup.spec.flags for fit in fits):
        warn(
            "The deaths are weighted by amounts, so the AIC counts each unit of money as a death "
            "and always prefers the larger model. Compare fits to the unweighted deaths.",
            "amounts-as-counts",
        )
        return
    differ_in_size = np.ptp([fit.estimate.k for fit in fits]) > 0
    if criterion == "bic" or not differ_in_size:
        return
    judged = [fit for fit in fits if fit.df_resid >= 1]
    if judged and all(overdispersion(fit) for fit in judged):
        least = min(judged, key=lambda each: each.sound_scale)
        found = describe_scale(least.sound_scale_rule, f"at least {least.sound_scale:.3g}")
        warn(
            f"The deaths are overdispersed: {found} in every fit, so the AIC favours too large a "
            f"model. {_overdispersion_remedy(fits, criterion, least.scale_advice)}",
            "overdispersion",
        )


def _overdispersion_remedy(fits: list[FittedModel], criterion: str, scale_advice: str) -> str:
    """The quasi-AIC is conditional, and is not for a family that has its own dispersion."""
    has_dispersion = any(isinstance(fit.family, NegativeBinomial) for fit in fits)
    if criterion == "marginal":
        or_family = "" if has_dispersion else ", or use the negative binomial family"
        return f"Fit with {scale_advice} and test the terms with anova(){or_family}."
    if has_dispersion:
        return "Compare Poisson fits with criterion='qaic'."
    return "Use criterion='qaic', or the negative binomial family."


def named_results(results: Mapping[Any, Any] | Iterable[Any]) -> dict[Any, Any]:
    """Results by name. Those of a list take their labels, with their number where one repeats."""
    if isinstance(results, Mapping):
        return dict(results)
    if isinstance(results, LikelihoodModelResults):
        results = [results]
    named: dict[Any, Any] = {}
    for number, each in enumerate(results, 1):
        label = checked_fit(each, f"Item {number}").estimator.label
        name = f"{label} ({number})" if label in named else label
        named[name] = each
    return named


def comparable_fits(named: Mapping[Any, Any]) -> list[FittedModel]:
    """The fits behind some results, or an error if their likelihoods cannot be compared."""
    fits = {name: checked_fit(results, repr(name)) for name, results in named.items()}
    first = next(iter(fits))
    for name, fit in fits.items():
        if np.isnan(named[name].llf):
            raise ValueError(f"{name!r} was not fitted to deaths, so it has no likelihood or AIC.")
        reason = _why_incomparable(fits[first], fit)
        if reason is not None:
            raise ValueError(f"{first!r} and {name!r} cannot be compared: {reason}")
    return list(fits.values())


def checked_fit(candidate: object, name: str) -> FittedModel:
    """The fit behind some results, or an error that calls the ``candidate`` by this name."""
    fit = fit_of(candidate) if isinstance(candidate, HasFit) else None
    if not isinstance(fit, FittedModel):
        raise TypeError(
            f"{name} is a {type(candidate).__name__}, not a glmmort fit. Call fit() on a model."
        )
    return fit


def _why_incomparable(first: FittedModel, second: FittedModel) -> str | None:
    one, other = first.family, second.family
    if one.sample_space != other.sample_space:
        return (
            f"their likelihoods differ. One is {one.title}, of {one.sample_space}; the other is "
            f"{other.title}, of {other.sample_space}. Use the same family."
        )
    if first.nobs != second.nobs:
        return (
            f"their rows differ ({first.nobs:,} and {second.nobs:,}). Fit both to the same rows: "
            "clip, subset and missing covariates all leave rows out. A fit's rows are "
            "data.loc[fit.fittedvalues.index]."
        )

    def differ_in(column: str) -> bool:
        return first.fingerprint[column] != second.fingerprint[column]

    if differ_in("deaths"):
        return "their responses differ, or they are other rows. Fit both to the same deaths."
    # A Poisson fit with no column of exposure may have it in an offset.
    both_have_exposure = all("exposure" in fit.setup.spec.roles for fit in (first, second))
    if (both_have_exposure or one.name != "poisson") and differ_in("exposure"):
        return "their rows have different exposures. Fit both to the same rows."
    if differ_in("weights") or first.wnobs != second.wnobs:
        return "their likelihoods differ, because their weights do. Use the same weights."
    return None
