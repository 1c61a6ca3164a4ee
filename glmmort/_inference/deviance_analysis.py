"""The tables of the analysis of deviance: nested fits in turn, and the fit without each term.

`submodels` makes the smaller fits. Each pair is tested by `likelihood_ratio`, or by `added_terms`
if the larger fit is penalised.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.columns import as_names
from glmmort._engine.families import NegativeBinomial
from glmmort._fit.fitted_model import FittedModel
from glmmort._inference.added_terms import added_terms_p_value, fixed_effects_test, used_blocks
from glmmort._inference.comparison import comparable_fits, named_results
from glmmort._inference.likelihood_ratio import likelihood_ratio_test
from glmmort._inference.statistics import (
    describe_scale,
    fit_aic,
    fit_deviance,
    fit_loglike,
    overdispersion,
)
from glmmort._inference.submodels import refit_quietly, removals, sequential_fits
from glmmort._utils.frames import UnabridgedFrame
from glmmort._utils.messages import choose, warn
from glmmort._utils.table_warnings import TableWarnings

# The k of a penalised fit is not a whole number. A difference in k that rounds to no parameter does
# not say which fit is the larger, and is no divisor for an F statistic.
_HALF_A_PARAMETER = 0.5


def anova(*fits: Any) -> pd.DataFrame:
    """The analysis of deviance of nested fits, or of one fit's terms in turn.

    Each fit is tested against the one before it, at the scale of the largest. The tests are F
    tests if that fit estimates its scale or has ``use_t``, and otherwise chi-squared ones. They
    allow for a product that the smaller fit lacks, as `MortalityResults.compare_lr_test` does.
    Where the fits have smooth or random terms, the p-value is that of
    `MortalityResults.wald_test_terms` for the added terms, which allows for their smoothness.

    Parameters
    ----------
    *fits : MortalityResults, or one mapping or list of them
        Fits to the same rows, from the smallest to the largest or the reverse. For a single fit,
        the terms of its formula are added in order, with the interactions last.

    Returns
    -------
    pandas.DataFrame
        Each fit's ``k``, ``df_resid``, ``deviance`` and ``aic``. Then for each test ``df``, the
        fall ``delta_deviance``, ``lr`` (twice the gain in log-likelihood, over the scale), any
        ``F``, and the ``pvalue``.

    Notes
    -----
    The p-values of products and penalised terms are therefore larger than gnm's and mgcv's, and
    those of penalised terms do not follow from ``lr`` and ``df``.

    In a penalised fit, unpenalised terms and the constraints of ``fit_constrained`` have a Wald
    test, and ``df`` is their own number of parameters. A random effect may absorb them, as
    ``random(area)`` does a covariate of the areas. The deviance and ``aic`` then hardly change, so
    ``lr`` is twice the gain in ``llf_marginal``, or Wald's chi-squared if there is a scale. The
    test is then an F test on the residual degrees of freedom of that effect's levels.
    """
    is_collection = len(fits) == 1 and isinstance(fits[0], Mapping | list | tuple)
    named = named_results(fits[0] if is_collection else fits)
    if not named:
        raise ValueError("anova needs at least one fit.")
    models = dict(zip(named, comparable_fits(named), strict=True))
    is_sequential = len(models) == 1
    warnings = TableWarnings()
    if is_sequential:
        (only,) = models.values()
        models = sequential_fits(only, warnings)
    largest = _source_of_scale(max(models.values(), key=lambda each: each.estimate.k))

    rows = [_fit_columns(fit) for fit in models.values()]
    for row, (previous, name) in zip(rows[1:], pairwise(models), strict=True):
        smaller, larger = models[previous], models[name]
        if not is_sequential and _is_larger(smaller, larger):
            smaller, larger = larger, smaller
        with warnings.row(f"{name!r} against {previous!r}"):
            row |= _test_columns(larger, smaller, largest, nested=is_sequential)
    warnings.issue()
    return _table(rows, list(models), "model", largest)


def drop1(fit: FittedModel, terms: str | Sequence[str] | None) -> pd.DataFrame:
    """The table of `MortalityResults.drop1`."""
    if not fit.has_deaths:
        raise ValueError("The law was not fitted to deaths, so it has no likelihood or AIC.")
    possible = removals(fit)
    if terms is None:
        chosen = [name for name, removal in possible.items() if not removal.is_marginal]
    else:
        chosen = [choose("Each of terms", name, possible) for name in as_names(terms)]
    if not chosen:
        raise ValueError(
            "The model has no term to drop. Its own terms can be dropped only from a fit by "
            "maximum likelihood, and no term with a constrained parameter can."
        )
    largest = _source_of_scale(fit)
    full_aic = _fit_columns(fit)["aic"]

    rows, warnings = [], TableWarnings()
    for name in chosen:
        smaller = refit_quietly(possible[name].refit, warnings, "Without", name)
        with warnings.row(name):
            row = _fit_columns(smaller)
            row["delta_aic"] = row["aic"] - full_aic
            row |= _test_columns(fit, smaller, largest, nested=True)
        rows.append(row)
    warnings.issue()
    return _table(rows, chosen, "term", largest)


def _is_larger(first: FittedModel, second: FittedModel) -> bool:
    """Whether the first fit is the larger. A penalised term can add nothing to k, or lower it."""
    first_terms, second_terms = used_blocks(first), used_blocks(second)
    if first_terms < second_terms:
        return False
    if first_terms > second_terms:
        return True
    first_constraints, second_constraints = (len(x.setup.spec.constraints) for x in (first, second))
    if first.setup.names.equals(second.setup.names) and first_constraints != second_constraints:
        return first_constraints < second_constraints
    if abs(first.estimate.k - second.estimate.k) < _HALF_A_PARAMETER:
        return len(first.reported) > len(second.reported)
    return first.estimate.k > second.estimate.k


def _source_of_scale(largest: FittedModel) -> FittedModel:
    """The largest fit, set to give F tests if it estimates its scale.

    A fit that has no scale, but whose deaths are overdispersed, gets a warning.
    """
    ratio = overdispersion(largest) if largest.uses_family_variance else None
    if ratio is not None:
        found = describe_scale(largest.sound_scale_rule, f"{ratio:.3g}")
        has_dispersion = isinstance(largest.family, NegativeBinomial)
        or_family = "" if has_dispersion else ", or use the negative binomial family"
        largest.warn_once(
            f"The deaths are overdispersed: {found}, so these tests and the AIC favour too large a "
            f"model. Fit with {largest.scale_advice} for F tests{or_family}.",
            "overdispersion",
        )
    return replace(largest, use_t=largest.use_t or largest.estimates_scale)


def _fit_columns(fit: FittedModel) -> dict[str, float]:
    return {
        "k": fit.estimate.k,
        "df_resid": fit.df_resid,
        "deviance": fit_deviance(fit),
        "aic": fit_aic(fit),
    }


def _test_columns(
    fit: FittedModel, smaller: FittedModel, largest: FittedModel, nested: bool
) -> dict[str, float]:
    df = fit.estimate.k - smaller.estimate.k
    twice_gain = 2 * (fit_loglike(fit) - fit_loglike(smaller))
    fall = fit_deviance(smaller) - fit_deviance(fit)
    # Each lognormal likelihood has its own variance, so the sums of squares are compared instead.
    unscaled = fall if fit.family.name == "lognormal" else twice_gain
    lr = unscaled / largest.scale
    fixed = fixed_effects_test(fit, smaller, largest, nested)
    if fixed is None:
        pvalue = _p_value(fit, smaller, twice_gain, largest, nested)
    else:
        df, pvalue = fixed.df, fixed.pvalue
        lr = lr if fixed.marginal_statistic is None else fixed.marginal_statistic
    return {
        "df": df,
        "delta_deviance": fall,
        "lr": lr,
        "F": lr / df if df > _HALF_A_PARAMETER else np.nan,
        "pvalue": pvalue,
    }


def _p_value(
    fit: FittedModel, smaller: FittedModel, twice_gain: float, largest: FittedModel, nested: bool
) -> float:
    if not (fit.estimate.converged and smaller.estimate.converged):
        warn("A fit did not converge, so there is no test.", "not-converged")
        return np.nan
    if fit.estimate.smoothing is not None:
        pvalue = added_terms_p_value(fit, smaller, largest, nested)
        if pvalue is not None:
            return pvalue
    if nested and fit.estimate.k <= smaller.estimate.k:  # The term is aliased with the others.
        return np.nan
    _, pvalue, _ = likelihood_ratio_test(fit, smaller, twice_gain, largest, nested)
    return pvalue


def _table(
    rows: list[dict[str, float]], names: list[Any], title: str, largest: FittedModel
) -> pd.DataFrame:
    table = pd.DataFrame(rows, pd.Index(names, name=title, tupleize_cols=False))
    if not largest.use_t:
        table = table.drop(columns="F")
    return UnabridgedFrame(table)
