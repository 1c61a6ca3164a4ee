"""Wald tests of linear hypotheses, which respect the identifying constraints."""

from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy.linalg import orth
from statsmodels.stats.contrast import (
    ContrastResults,
    MultiCompResult,
    t_test_multi,
)

from glmmort._engine.design import Design
from glmmort._engine.matrix_roots import is_indefinite
from glmmort._fit.diagnosis import check_products
from glmmort._fit.fitted_model import FittedModel
from glmmort._formula.restrictions import read_hypothesis
from glmmort._inference.null_distributions import check_reference
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import choose, listing, warn


def t_test(
    fit: FittedModel, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
) -> ContrastResults:
    rows, targets = _hypothesis(fit, r_matrix)
    effect = rows @ fit.estimate.params
    errors = fit.standard_errors(np.diag(fit.contrast_covariance(rows, rows, cov_p)))
    free = np.linalg.norm(_unconstrained(fit, rows), axis=1) > 1e-8 * np.linalg.norm(rows, axis=1)
    _check_consistent(fit, rows[~free], targets[~free])
    if names := _unknown_in(fit, rows):
        warn(
            f"{listing(names)} has no standard error, so its tests are NaN.",
            "no-standard-error",
        )
        effect[rows[:, fit.unknown].any(axis=1)] = np.nan
    statistic = (effect - targets) / np.where(free & (errors > 0), errors, np.nan)
    check_products(fit)
    shared = {"effect": effect, "sd": errors, "df_denom": fit.df_inference}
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
    free, implied = split_by_constraints(fit, rows)
    _check_consistent(fit, implied @ rows, implied @ targets)
    if not (rank := len(free)):
        raise ValueError("The identifying constraints already imply this hypothesis.")
    gap = rows @ fit.estimate.params - targets
    if invcov is None:
        if rank < len(rows):
            rows, gap = free @ rows, free @ gap
        invcov, rank = inverse_covariance(fit, fit.contrast_covariance(rows, rows, cov_p))
    as_f = fit.use_t if use_f is None else use_f
    check_reference(fit, rank, as_f)
    check_products(fit)
    statistic: Any = float(gap @ invcov @ gap)
    statistic = statistic if scalar else np.array([[statistic]])
    df = rank if df_constraints is None else df_constraints
    if as_f:
        return ContrastResults(F=statistic / df, df_denom=fit.df_inference, df_num=df)
    return ContrastResults(statistic=statistic, df_denom=df, distribution="chi2", dist_args=(df,))


def split_by_constraints(fit: FittedModel, rows: Floats) -> tuple[Floats, Floats]:
    """The combinations of some hypotheses that the constraints leave free, and those they fix."""
    lengths = np.linalg.norm(rows, axis=1)[:, None]
    lengths[lengths == 0] = 1
    turn, sizes, _ = np.linalg.svd(_unconstrained(fit, rows) / lengths)
    turn, rank = (turn / lengths).T, int((sizes > 1e-8).sum())
    return turn[:rank], turn[rank:]


def inverse_covariance(fit: FittedModel, covariance: Floats) -> tuple[Floats, int]:
    """A generalised inverse of the hypotheses' covariance, and its rank."""
    if fit.statistics.get("indefinite") and is_indefinite(covariance):
        warn(
            "The two-way clustered covariance of these hypotheses is not positive, so they have no "
            "test. Cluster in one way, or fit with scale='X2'.",
            "indefinite-covariance",
        )
        return np.full(covariance.shape, np.nan), len(covariance)
    errors = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    correlation = covariance / np.outer(errors, errors)
    rank = int(np.linalg.matrix_rank(correlation, tol=1e-12, hermitian=True))
    if rank < len(errors):
        warn(
            f"The covariance supports only {rank} of the {len(errors)} hypotheses, as happens with "
            "few clusters. The test covers that part alone.",
            "few-clusters",
        )
    inverse = np.linalg.pinv(correlation, 1e-12 / len(errors), hermitian=True)
    return inverse / np.outer(errors, errors), rank


def pairwise_tests(
    fit: FittedModel, term_name: str, method: Any, alpha: float, factor_labels: Any
) -> MultiCompResult:
    effects = {x.name: x for x in fit.setup.predictor.effects if len(x.variables) == 1}
    effect = effects[choose("term_name", term_name, effects)]
    coding = Design([], 0, len(fit.setup.names)).coding(effect.levels()).toarray()
    labels = effect.labels() if factor_labels is None else list(factor_labels)
    number = next(i for i, x in enumerate(fit.setup.predictor.terms) if effect in x.effects)
    # A level that stands in for a baseline with no deaths is exactly 0, and is not unknown.
    coding[:, fit.estimate.applied.anchors] = 0
    empty = fit.estimate.zero_levels.empty.get(number, np.zeros(0, dtype=int))
    if len(empty) and effect is fit.setup.predictor.terms[number].effects[-1]:
        warn(
            f"{listing([labels[i] for i in empty])} has no deaths, so its pairs are left out.",
            "pairs-left-out",
        )
        coding, labels = np.delete(coding, empty, axis=0), np.delete(labels, empty).tolist()
    first, second = np.triu_indices(len(coding), 1)
    names = [f"{labels[j]}-{labels[i]}" for i, j in zip(first, second, strict=True)]
    contrasts = coding[second] - coding[first]
    tester = SimpleNamespace(t_test=partial(t_test, fit))  # All that statsmodels asks of results.
    table = t_test_multi(tester, contrasts, method=method, alpha=alpha, contrast_names=names)
    term = {"term": term_name, "term_encoding_matrix": coding[:, effect.positions]}
    return MultiCompResult(result_frame=table, contrasts=contrasts, contrast_labels=names, **term)


def _hypothesis(fit: FittedModel, r_matrix: Any) -> tuple[Floats, Floats]:
    return read_hypothesis(list(fit.setup.names), r_matrix, "hypothesis")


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
