"""Rank fits by AIC, refusing those whose likelihoods cannot be compared."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults

from glmmort._fit.fitted_model import FittedModel, HasFit, fit_of
from glmmort._formula.spec import AMOUNTS
from glmmort._utils.messages import choose, warn


def compare(results: Mapping[Any, Any] | Iterable[Any], *, mape: str = "rate") -> pd.DataFrame:
    """Compare fits to the same rows by AIC.

    Parameters
    ----------
    results : mapping or list of MortalityResults
        A mapping's keys name the rows. A list is named by its models and formulas.
    mape : {"rate", "log"}
        Whether the percentage error is that of the rates or of their logarithms.

    Returns
    -------
    pandas.DataFrame
        ``k``, ``llf``, ``deviance``, ``aic``, ``delta_aic``, the Akaike ``weight``, ``bic``,
        ``mape`` (per cent, against the observed rates) and ``converged``, the best first.

    Raises
    ------
    ValueError
        If the fits differ in rows, deaths, exposure, weights or kind of likelihood. Poisson and
        negative binomial fits can be compared, though their deviances are on different scales.
    """
    choose("mape", mape, ("rate", "log"))
    named = named_results(results)
    if not named:
        raise ValueError("compare needs at least one fit.")
    if any(AMOUNTS in fit.setup.spec.flags for fit in comparable_fits(named)):
        warn(
            "The deaths are weighted by amounts, so the AIC counts each unit of money as a death "
            "and always prefers the larger model. Compare fits to the unweighted deaths."
        )
    fits = list(named.values())
    table = pd.DataFrame(
        {name: [getattr(fit, name) for fit in fits] for name in ("k", "llf", "deviance", "aic")},
        index=pd.Index(list(named), name="model", tupleize_cols=False),
    )
    table["delta_aic"] = table["aic"] - table["aic"].min()
    support = np.exp(-table["delta_aic"] / 2)
    table["weight"] = support / support.sum()
    table["bic"] = [fit.bic for fit in fits]
    table["mape"] = [fit.mape(mape) for fit in fits]
    table["converged"] = [fit.converged for fit in fits]
    return table.sort_values("aic", kind="stable")


def named_results(results: Mapping[Any, Any] | Iterable[Any]) -> dict[Any, Any]:
    if isinstance(results, LikelihoodModelResults):
        results = [results]
    return dict(results) if isinstance(results, Mapping) else _name(list(results))


def comparable_fits(named: Mapping[Any, Any]) -> list[FittedModel]:
    """The fits behind some results, or an error if their likelihoods cannot be compared."""
    fits = {name: checked_fit(results, repr(name)) for name, results in named.items()}
    first = next(iter(fits))
    for name, fit in fits.items():
        if np.isnan(named[name].llf):
            raise ValueError(f"{name!r} was not fitted to deaths, so it has no likelihood or AIC.")
        if reason := _difference(fits[first], fit):
            raise ValueError(f"{first!r} and {name!r} cannot be compared: {reason}")
    return list(fits.values())


def checked_fit(candidate: object, name: str) -> FittedModel:
    if not isinstance(candidate, HasFit) or not isinstance(fit := fit_of(candidate), FittedModel):
        raise TypeError(
            f"{name} is a {type(candidate).__name__}, not a glmmort fit. Call fit() on a model."
        )
    return fit


def _difference(first: FittedModel, second: FittedModel) -> str | None:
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
    if first.fingerprint["deaths"] != second.fingerprint["deaths"]:
        return "their responses differ, or they are other rows. Fit both to the same deaths."
    exposed = all("exposure" in fit.setup.spec.roles for fit in (first, second))
    if (exposed or one.name != "poisson") and first.fingerprint["exposure"] != second.fingerprint[
        "exposure"
    ]:
        return "their rows have different exposures. Fit both to the same rows."
    if first.fingerprint["weights"] != second.fingerprint["weights"]:
        return "their likelihoods differ, because their weights do. Use the same weights."
    return None


def _name(fits: list[Any]) -> dict[str, Any]:
    named: dict[str, Any] = {}
    for number, fit in enumerate(fits, 1):
        name = checked_fit(fit, f"Item {number}").estimator.label
        named[f"{name} ({number})" if name in named else name] = fit
    return named
