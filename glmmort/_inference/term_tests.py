"""Wald tests of whole terms, which do not depend on the identifying constraints.

Only the estimable part of a term is tested: the combinations of its parameters that are orthogonal
to the null space. For a product these involve both sides, since neither has a scale of its own.
"""

from collections import Counter, defaultdict
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import null_space, orth
from statsmodels.stats.contrast import WaldTestResults

from glmmort._fit.diagnosis import check_products
from glmmort._fit.fitted_model import FittedModel
from glmmort._formula.predictor import Product
from glmmort._inference.hypotheses import inverse_covariance, split_by_constraints, wald_test
from glmmort._inference.null_distributions import (
    Roots,
    check_deaths,
    check_maximum,
    check_reference,
    check_variance,
    p_value,
)
from glmmort._inference.smooth_tests import penalised_blocks, smooth_test
from glmmort._inference.statistics import effective_parameters
from glmmort._utils.arrays import Floats, Ints
from glmmort._utils.messages import Finding, collect_warnings, issue, listing, warn


def term_tests(fit: FittedModel, skip_single: bool, extra: Any, combine: Any) -> WaldTestResults:
    blocks, loadings = fit.setup.predictor.blocks, {x.name for x in fit.setup.predictor.loadings}
    if fit.null_space is None:
        warn(
            "This fit was saved without its data by an earlier release, so a term's test may "
            "count a hypothesis that the data cannot test. Fit the model again.",
            "saved-without-data",
        )
    check_maximum(fit)
    labels = {name: f"{name} (all equal)" if name in loadings else name for name in blocks}
    chosen = [
        (labels[name], [name])
        for name, positions in blocks.items()
        if not skip_single or (~fit.unknown[positions]).sum() > 1 + (name in loadings)
    ]
    for text in combine or ():
        chosen.append((text, [name for name in blocks if text in labels[name]]))
        if not chosen[-1][1]:
            raise ValueError(
                f"No term's name contains {text!r}; they are {listing(labels.values(), 20)}."
            )
    rows, doubtful = [], defaultdict(list)
    for label, names in chosen:
        with collect_warnings() as caught:
            test = term_test(fit, names)
        rows += [] if test is None else [(label, *test)]
        for finding in caught:
            doubtful[finding].append(label)
    issue(
        Finding(f"{text} This concerns the test of {listing(x)}.", code)
        for (text, code), x in doubtful.items()
    )
    for name, hypothesis in extra or ():
        given = wald_test(fit, hypothesis)
        df = int(given.df_num if fit.use_t else given.df_denom)
        rows.append((name, given.statistic, float(given.pvalue), df))
    table = pd.DataFrame(rows, columns=["term", "statistic", "pvalue", "df_constraint"])
    table = table.set_index("term").rename_axis(None)
    if fit.use_t:
        table["df_denom"] = fit.df_inference
    return WaldTestResults(None, "F" if fit.use_t else "chi2", None, table=table)


def term_test(fit: FittedModel, names: list[str]) -> tuple[float, float, float] | None:
    """The statistic, p-value and degrees of freedom for some terms, or None if none are left.

    The statistic is the squared distance from the estimate to the null, in the metric of the
    precision. A product is absent if its index is named, and else its loadings are equal.
    """
    predictor, params = fit.setup.predictor, fit.estimate.params
    if set(names) & set(penalised_blocks(predictor)):
        if (found := smooth_test(fit, names)) is None:
            return None
        check_variance(fit)
        check_reference(fit, 1, fit.use_t, wald=False)
        return *found, float(effective_parameters(fit)[names].sum())
    absent = [x for x in predictor.products if x.indices.name in names]
    level = [
        x for x in predictor.products if x.loading.name in names and x.indices.name not in names
    ]
    own = np.concatenate([predictor.blocks[name] for name in names])
    gap = np.where(np.isin(np.arange(len(params)), own), params, 0)
    for x in absent:
        gap[x.loading.positions] = 0
    sides = [side.positions for x in absent + level for side in (x.loading, x.indices)]
    rows = estimable_rows(fit, np.concatenate([own, *sides]))
    if not len(rows):  # An intercept that other terms absorb is tested as it is reported.
        rows = np.eye(len(params))[own[~fit.unknown[own]]]
        rows = split_by_constraints(fit, rows)[0] @ rows if len(rows) and not sides else rows[:0]
    if not len(rows):
        return None
    inverse, df = inverse_covariance(fit, fit.covariance.contrast(rows))
    if np.isnan(inverse).any():
        return np.nan, np.nan, df
    gap = rows @ gap
    if level:
        values, vectors = np.linalg.eigh(inverse)
        whiten = (vectors * np.sqrt(np.maximum(values, 0))).T
        free = np.hstack(
            [_level_product(whiten @ rows, params, *g) for x in level for g in x.groups()]
        )
        basis, gap = orth(free, 1e-7), whiten @ gap
        gap, inverse, df = gap - basis @ (gap @ basis), np.eye(len(gap)), df - basis.shape[1]
    if df < 1:
        return None
    statistic, roots = float(gap @ inverse @ gap), wishart_roots(fit, absent, rows)
    check_reference(fit, df, fit.use_t)
    check_products(fit, [x.name for x in absent])
    check_deaths(fit, [x for x in predictor.effects if x.name in names], df, wald=True)
    pvalue = p_value(statistic, df, roots, fit.df_inference if fit.use_t else None)
    return statistic / (df if fit.use_t else 1), pvalue, df


def _level_product(whitened: Floats, params: Floats, loading: Ints, index: Ints) -> Floats:
    """The directions in which a product with equal loadings can move, as columns.

    They are the common loading, and any change of the index other than its scale.
    """
    size, columns = whitened[:, index] @ params[index], whitened[:, index]
    columns = columns - np.outer(size, size @ columns) / max(size @ size, 1e-300)
    common = whitened[:, loading].sum(axis=1, keepdims=True)
    return np.hstack([x / max(np.linalg.norm(x), 1e-300) for x in (common, columns)])


def estimable_rows(fit: FittedModel, positions: Ints) -> Floats:
    """A basis, as rows, of the estimable hypotheses about some parameters alone."""
    applied, size = fit.estimate.applied, len(fit.reported)
    null, units = fit.null_space or (np.zeros((size, 0)), np.ones(size))
    positions = np.unique(positions)
    positions = positions[
        ~fit.unknown[positions] | np.isin(positions, applied.pinned + applied.anchors)
    ]
    turn, sizes, _ = np.linalg.svd(null[positions])
    rows = np.zeros((len(positions) - int((sizes > 1e-6).sum()), size))
    rows[:, positions] = turn[:, len(positions) - len(rows) :].T * units[positions]
    return split_by_constraints(fit, rows)[0] @ rows if len(rows) else rows


def wishart_roots(fit: FittedModel, absent: list[Product], rows: Floats) -> list[Roots]:
    """The dimensions of the noise that some products would fit, given their `estimable_rows`."""
    constraints = fit.estimate.applied.rows
    null, units = fit.null_space or (np.eye(rows.shape[1]), np.ones(rows.shape[1]))
    scaled = constraints / units
    changes_fit = np.linalg.norm(scaled @ null, axis=1) < 1e-6 * np.linalg.norm(scaled, axis=1)

    def dimension(side: Ints) -> int:
        allowed = null_space(np.vstack([scaled[changes_fit][:, side], np.zeros(len(side))]), 1e-8)
        moved = (rows / units / np.linalg.norm(rows / units, axis=1)[:, None])[:, side] @ allowed
        return int(np.linalg.matrix_rank(moved, 1e-7)) if moved.size else 0

    if fit.setup.stored_frame is not None and any(
        fit.likelihood.weighted_deaths.sum()
        < 20 * fit.scale * len(left) * len(right) * len(x.groups())
        for x in absent
        for left, right in x.groups()[:1]
    ):
        warn(
            "The cells have too few deaths for the test of a product, which is then conservative. "
            "Merge them (glmmort.aggregate).",
            "few-deaths-for-test",
        )
    ranks = Counter(x.term for x in absent)
    last = {x.term: x for x in absent}.values()
    if any(x.indices.variables[0].role == "cohort" for x in last):
        warn(
            "The test of a cohort product can be far from its level, since each age has only some "
            "cohorts. Compare it with a plain cohort effect by compare_lr_test.",
            "cohort-product-test",
        )
    return [
        (dimension(left), dimension(right), ranks[x.term])
        for x in last
        for left, right in x.groups()
    ]
