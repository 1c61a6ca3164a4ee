"""Wald tests of linear hypotheses, which respect the identifying constraints.

For the hypothesis R b = q, and the covariance V of the estimate b, the statistic is

    W = (R b - q)' (R V R')⁻¹ (R b - q).

It is chi-squared on the rank of R V R', and over that rank it is referred to F. Any part of the
hypothesis that the constraints fix has no variance, so it is checked and then left out.
"""

from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, t_test_multi

from glmmort._engine.covariance import DenseCovariance
from glmmort._engine.matrix_roots import is_indefinite
from glmmort._fit.diagnosis import check_products
from glmmort._fit.fitted_model import FittedModel
from glmmort._formula.predictor import Effect
from glmmort._formula.restrictions import read_hypothesis
from glmmort._inference.testable import is_left_free, split_by_constraints
from glmmort._inference.validity import check_distribution
from glmmort._uncertainty.delta import combinations, delta_method, level_coding
from glmmort._utils.arrays import TINY, Floats, Ints, divide
from glmmort._utils.messages import choose, listing, warn

# An eigenvalue of the hypotheses' correlation matrix below this is rounding error.
_ZERO_EIGENVALUE = 1e-12

# A hypothesis that the constraints fix must hold at the estimate to this share of the size of its
# terms, which is far more than the rounding error in imposing them.
_CONTRADICTION = 1e-6


def t_test(
    fit: FittedModel, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
) -> ContrastResults:
    """Test each row of a hypothesis by itself. One that the constraints fix gets NaN."""
    rows, targets = _read(fit, r_matrix)
    is_free = is_left_free(fit, rows)
    has_no_parameter = ~rows.any(axis=1)
    _check_possible(rows[has_no_parameter], targets[has_no_parameter])
    _check_consistent(fit, rows[~is_free], targets[~is_free])
    unknown = _unknown_names(fit, rows)
    if unknown:
        warn(
            f"{listing(unknown)} has no standard error, so its tests are NaN.",
            "no-standard-error",
        )
    check_products(fit)

    contrasts = combinations(fit, rows).without(rows[:, fit.unknown].any(axis=1))
    wald = delta_method(_with_covariance(fit, cov_p), contrasts)
    statistic = np.where(is_free, divide(wald.centre - targets, wald.errors), np.nan)
    shared = {"effect": wald.centre, "sd": wald.errors, "df_denom": fit.df_inference}
    as_t = fit.use_t if use_t is None else use_t
    if as_t:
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
    """Test the rows of a hypothesis together. The arguments are those of statsmodels."""
    rows, targets = _read(fit, r_matrix)
    unknown = _unknown_names(fit, rows)
    if unknown:
        raise ValueError(
            f"{listing(unknown)} has no standard error. Leave it out of the hypothesis."
        )
    free, fixed = split_by_constraints(fit, rows)
    if len(fixed):
        _check_possible(rows, targets)
    _check_consistent(fit, fixed @ rows, fixed @ targets)
    rank = len(free)
    if rank == 0:
        raise ValueError("The identifying constraints already imply this hypothesis.")

    gap = rows @ fit.estimate.params - targets
    if invcov is None:
        if rank < len(rows):
            rows, gap = free @ rows, free @ gap
        covariance = _with_covariance(fit, cov_p).covariance
        invcov, rank = inverse_covariance(fit, covariance.contrast(rows))
    as_f = fit.use_t if use_f is None else use_f
    check_distribution(fit, rank, as_f)
    check_products(fit)

    value = float(gap @ invcov @ gap)
    statistic = value if scalar else np.array([[value]])
    df = rank if df_constraints is None else df_constraints
    if as_f:
        return ContrastResults(F=statistic / df, df_denom=fit.df_inference, df_num=df)
    return ContrastResults(statistic=statistic, df_denom=df, distribution="chi2", dist_args=(df,))


def inverse_covariance(fit: FittedModel, covariance: Floats) -> tuple[Floats, int]:
    """A generalised inverse of the hypotheses' covariance, and its rank.

    Both come from the correlation matrix, so that the units of the hypotheses do not matter.
    """
    count = len(covariance)
    if fit.statistics.get("indefinite") and is_indefinite(covariance):
        warn(
            "The two-way clustered covariance of these hypotheses is not positive, so they have no "
            f"test. Cluster in one way, or fit with {fit.scale_advice}.",
            "indefinite-covariance",
        )
        return np.full(covariance.shape, np.nan), count
    errors = np.sqrt(np.maximum(covariance.diagonal(), TINY))
    correlation = covariance / np.outer(errors, errors)
    rank = int(np.linalg.matrix_rank(correlation, tol=_ZERO_EIGENVALUE, hermitian=True))
    if rank < count:
        warn(
            f"The covariance supports only {rank} of the {count} hypotheses, as happens with "
            "few clusters. The test covers that part alone.",
            "few-clusters",
        )
    # This tolerance is relative to the largest eigenvalue, which is at most the count.
    inverse = np.linalg.pinv(correlation, _ZERO_EIGENVALUE / count, hermitian=True)
    return inverse / np.outer(errors, errors), rank


def pairwise_tests(
    fit: FittedModel, term_name: str, method: Any, alpha: float, factor_labels: Any
) -> MultiCompResult:
    """Test the difference of each pair of a factor's levels, and correct for their number."""
    effects = {x.name: x for x in fit.setup.predictor.effects if len(x.variables) == 1}
    effect = effects[choose("term_name", term_name, effects)]
    labels = effect.labels() if factor_labels is None else list(factor_labels)
    coding = level_coding(fit, effect).toarray()
    # A level that stands in for a baseline with no deaths is exactly 0, and is not unknown.
    coding[:, fit.estimate.applied.anchors] = 0
    empty = _levels_without_deaths(fit, effect)
    if len(empty):
        warn(
            f"{listing([labels[i] for i in empty])} has no deaths, so its pairs are left out.",
            "pairs-left-out",
        )
        coding = np.delete(coding, empty, axis=0)
        labels = np.delete(labels, empty).tolist()

    first, second = np.triu_indices(len(coding), 1)
    names = [f"{labels[j]}-{labels[i]}" for i, j in zip(first, second, strict=True)]
    contrasts = coding[second] - coding[first]
    tester = SimpleNamespace(t_test=partial(t_test, fit))  # All that statsmodels asks of results.
    table = t_test_multi(tester, contrasts, method=method, alpha=alpha, contrast_names=names)
    return MultiCompResult(
        result_frame=table,
        contrasts=contrasts,
        contrast_labels=names,
        term=term_name,
        term_encoding_matrix=coding[:, effect.positions],
    )


def _levels_without_deaths(fit: FittedModel, effect: Effect) -> Ints:
    """The fit records these by term, and only a term's last effect can have any."""
    for number, levels in fit.estimate.zero_levels.empty.items():
        if effect in fit.setup.predictor.terms[number].effects[-1:]:
            return levels
    return np.zeros(0, dtype=int)


def _read(fit: FittedModel, r_matrix: Any) -> tuple[Floats, Floats]:
    return read_hypothesis(list(fit.setup.names), r_matrix, "hypothesis")


def _with_covariance(fit: FittedModel, cov_p: Any) -> FittedModel:
    """The fit with any covariance that the user gave, which may be NaN for unknown parameters."""
    if cov_p is None:
        return fit
    given = DenseCovariance(np.asarray(cov_p, dtype=float))
    return replace(fit, covariance=given.without(fit.unknown))


def _unknown_names(fit: FittedModel, rows: Floats) -> list[str]:
    """The parameters in a hypothesis that have no standard error."""
    return list(fit.setup.names[fit.unknown & rows.any(axis=0)])


def _check_possible(rows: Floats, targets: Floats) -> None:
    """Refuse hypotheses that no parameters could meet together, whatever the model."""
    lengths = np.linalg.norm(rows, axis=1)
    lengths[lengths == 0] = 1
    rows, targets = rows / lengths[:, None], targets / lengths
    nearest = np.linalg.lstsq(rows, targets, rcond=None)[0]
    if (np.abs(rows @ nearest - targets) > _CONTRADICTION * np.abs(targets).max(initial=0)).any():
        raise ValueError(
            "The hypothesis contradicts itself: no values of the parameters meet all its parts. "
            "Test them separately."
        )


def _check_consistent(fit: FittedModel, rows: Floats, targets: Floats) -> None:
    """Refuse hypotheses that the constraints fix at other values than the ``targets``."""
    params = fit.estimate.params
    gaps = np.abs(rows @ params - targets)
    sizes = 1 + np.abs(rows) @ np.abs(params)
    if (gaps > _CONTRADICTION * sizes).any():
        raise ValueError(
            "The hypothesis contradicts a constraint that identifies the model "
            f"({'; '.join(fit.constraint_texts())}). Test differences "
            "between levels instead."
        )
