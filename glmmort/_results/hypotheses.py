"""Wald and likelihood-ratio tests that respect the identifying constraints."""

from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from patsy import DesignInfo, PatsyError
from scipy import stats
from scipy.linalg import orth
from statsmodels.stats.contrast import (
    ContrastResults,
    MultiCompResult,
    WaldTestResults,
    t_test_multi,
)

from glmmort._engine.design import Design
from glmmort._fit.fitted_model import FittedModel
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import IdentificationWarning, choose, listing, warn


def t_test(
    fit: FittedModel, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
) -> ContrastResults:
    rows, targets = _hypothesis(fit, r_matrix)
    effect = rows @ fit.estimate.params
    errors = np.sqrt(np.maximum(np.diag(fit.contrast_covariance(rows, rows, cov_p)), 0))
    free = np.linalg.norm(_unconstrained(fit, rows), axis=1) > 1e-8 * np.linalg.norm(rows, axis=1)
    _check_consistent(fit, rows[~free], targets[~free])
    if names := _unknown_in(fit, rows):
        warn(
            f"{listing(names)} has no standard error, so its tests are NaN.",
            IdentificationWarning,
        )
        effect[np.isnan(errors)] = np.nan
    statistic = (effect - targets) / np.where(free & (errors > 0), errors, np.nan)
    shared = {"effect": effect, "sd": errors, "df_denom": fit.df_resid}
    if fit.use_t if use_t is None else use_t:
        return ContrastResults(t=statistic, **shared)
    return ContrastResults(statistic=statistic, distribution="norm", **shared)


def wald_test(
    fit: FittedModel,
    r_matrix: Any,
    cov_p: Any = None,
    invcov: Any = None,
    use_f: bool | None = None,
    df_constraints: int | None = None,
    scalar: bool = True,
) -> ContrastResults:
    rows, targets = _hypothesis(fit, r_matrix)
    if names := _unknown_in(fit, rows):
        raise ValueError(f"{listing(names)} has no standard error. Leave it out of the hypothesis.")
    lengths = np.linalg.norm(rows, axis=1)[:, None]
    lengths[lengths == 0] = 1
    turn, sizes, _ = np.linalg.svd(_unconstrained(fit, rows) / lengths)
    turn, rank = (turn / lengths).T, int((sizes > 1e-8).sum())
    _check_consistent(fit, turn[rank:] @ rows, turn[rank:] @ targets)
    if rank == 0:
        raise ValueError("The identifying constraints already imply this hypothesis.")
    gap = rows @ fit.estimate.params - targets
    if invcov is None:
        if rank < len(rows):
            rows, gap = turn[:rank] @ rows, turn[:rank] @ gap
        covariance = fit.contrast_covariance(rows, rows, cov_p)
        errors = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
        correlation, gap = covariance / np.outer(errors, errors), gap / errors
        found = int(np.linalg.matrix_rank(correlation, tol=1e-12, hermitian=True))
        if found < rank:
            warn(
                f"The covariance supports only {found} of the {rank} hypotheses, as happens with "
                "few clusters. The test covers that part alone.",
                IdentificationWarning,
            )
        rank, invcov = found, np.linalg.pinv(correlation, 1e-12 / len(gap), hermitian=True)
    statistic: Any = float(gap @ invcov @ gap)
    statistic = statistic if scalar else np.array([[statistic]])
    df = rank if df_constraints is None else df_constraints
    if fit.use_t if use_f is None else use_f:
        return ContrastResults(F=statistic / df, df_denom=fit.df_resid, df_num=df)
    return ContrastResults(statistic=statistic, df_denom=df, distribution="chi2", dist_args=(df,))


def term_tests(
    fit: FittedModel, skip_single: bool, extra_constraints: Any, combine_terms: Any
) -> WaldTestResults:
    predictor, tests = fit.setup.predictor, {}
    loadings = {x.name for x in predictor.loadings}
    for name, positions in predictor.blocks.items():
        positions = positions[~fit.unknown[positions]]
        rows = np.zeros((len(positions), len(fit.setup.names)))
        rows[np.arange(len(positions)), positions] = 1
        rows = np.diff(rows, axis=0) if name in loadings else rows
        if np.abs(_unconstrained(fit, rows)).max(initial=0) > 1e-8:
            tests[f"{name} (all equal)" if name in loadings else name] = rows
    chosen: list[tuple[str, Any]] = [x for x in tests.items() if len(x[1]) > 1 or not skip_single]
    for text in combine_terms or ():
        if not (parts := [rows for name, rows in tests.items() if text in name]):
            raise ValueError(f"No term's name contains {text!r}; they are {listing(tests, 20)}.")
        chosen.append((text, np.vstack(parts)))
    chosen += list(extra_constraints or ())
    outcomes = [wald_test(fit, rows) for _, rows in chosen]
    table = pd.DataFrame(index=[name for name, _ in chosen])
    table["statistic"] = [x.statistic for x in outcomes]
    table["pvalue"] = [float(x.pvalue) for x in outcomes]
    table["df_constraint"] = [int(x.df_num if fit.use_t else x.df_denom) for x in outcomes]
    if fit.use_t:
        table["df_denom"] = fit.df_resid
    return WaldTestResults(None, "F" if fit.use_t else "chi2", None, table=table)


def pairwise_tests(
    fit: FittedModel, term_name: str, method: Any, alpha: float, factor_labels: Any
) -> MultiCompResult:
    effects = {x.name: x for x in fit.setup.predictor.effects if len(x.variables) == 1}
    effect = effects[choose("term_name", term_name, effects)]
    coding = Design([], 0, len(fit.setup.names)).coding(effect.levels()).toarray()
    labels = effect.labels() if factor_labels is None else list(factor_labels)
    first, second = np.triu_indices(len(coding), 1)
    names = [f"{labels[j]}-{labels[i]}" for i, j in zip(first, second, strict=True)]
    contrasts = coding[second] - coding[first]
    tester = SimpleNamespace(t_test=partial(t_test, fit))  # All that statsmodels asks of results.
    table = t_test_multi(tester, contrasts, method=method, alpha=alpha, contrast_names=names)
    term = {"term": term_name, "term_encoding_matrix": coding[:, effect.positions]}
    return MultiCompResult(result_frame=table, contrasts=contrasts, contrast_labels=names, **term)


def likelihood_ratio_test(
    fit: FittedModel, restricted: FittedModel, statistic: float
) -> tuple[float, float, float]:
    k, fewer = fit.estimate.k, restricted.estimate.k
    df = k - fewer
    if df <= 0:
        raise ValueError(
            f"The restricted fit has {fewer:g} parameters and this one {k:g}. Call "
            "the test on the larger model, and compare models that are not nested by AIC."
        )
    if not all(x.estimate.converged and x.estimator.maximises for x in (fit, restricted)):
        warn(
            "A fit is not at its maximum likelihood, so the test is approximate.",
            IdentificationWarning,
        )
    elif statistic < -1e-6:
        raise ValueError(
            "The smaller model fits better, so it is not nested in this one. Compare by AIC."
        )
    if fit.settings.cov_type != "nonrobust" and fit.settings.scale is None:
        warn(
            f"This test ignores cov_type={fit.settings.cov_type!r}, and takes the family's "
            "variance as right. Use wald_test, or fit with scale='X2'.",
            IdentificationWarning,
        )
    if fit.family.name != "lognormal":
        statistic /= fit.scale
    return statistic, float(stats.chi2.sf(statistic, df)), df


def _hypothesis(fit: FittedModel, r_matrix: Any) -> tuple[Floats, Floats]:
    try:
        parsed = DesignInfo(list(fit.setup.names)).linear_constraint(r_matrix)
    except (PatsyError, ValueError) as error:
        raise ValueError(
            f"The hypothesis cannot be read: {error}\nThe "
            f"parameters are {listing(fit.setup.names)}."
        ) from None
    return parsed.coefs, parsed.constants.ravel()


def _unknown_in(fit: FittedModel, rows: Floats) -> list[str]:
    return list(fit.setup.names[fit.unknown & rows.any(axis=0)])


def _unconstrained(fit: FittedModel, rows: Floats) -> Floats:
    """What is left of each row outside the span of the constraints."""
    fixed = fit.estimate.applied.rows
    if not len(fixed):
        return rows
    basis = orth((fixed / np.linalg.norm(fixed, axis=1)[:, None]).T)
    return rows - rows @ basis @ basis.T


def _check_consistent(fit: FittedModel, rows: Floats, targets: Floats) -> None:
    """The constraints fix these combinations, so the estimate shows their only value."""
    params = fit.estimate.params
    if (np.abs(rows @ params - targets) > 1e-6 * (1 + np.abs(rows) @ np.abs(params))).any():
        raise ValueError(
            "The hypothesis contradicts a constraint that identifies the model "
            f"({'; '.join(fit.constraint_texts())}). Test differences "
            "between levels instead."
        )
