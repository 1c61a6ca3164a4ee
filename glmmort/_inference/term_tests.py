"""Wald tests of whole terms, which do not depend on the identifying constraints.

Only the estimable part of a term is tested. With a basis L of the estimable hypotheses about it,
the covariance V, and the gap d from the null hypothesis to the estimate, the statistic is

    W = (L d)' (L V L')⁻¹ (L d).

For a product, L involves both sides, since neither has a scale of its own. Naming its index tests
that the product is absent, and W is then referred to Wishart roots (`null_distributions`). Naming
only its loading tests that the loadings are equal, and W is then the distance to the nearest such
product. Smooth and random terms have a test of their own, in `smooth_tests`.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import orth
from statsmodels.stats.contrast import WaldTestResults

from glmmort._fit.diagnosis import check_products
from glmmort._fit.fitted_model import FittedModel
from glmmort._formula.predictor import Product
from glmmort._inference.absent_products import noise_tables, product_positions
from glmmort._inference.hypotheses import inverse_covariance, wald_test
from glmmort._inference.null_distributions import p_value
from glmmort._inference.smooth_tests import penalised_blocks, smooth_test
from glmmort._inference.statistics import effective_parameters
from glmmort._inference.testable import estimable_rows, free_rows
from glmmort._inference.validity import (
    check_deaths,
    check_distribution,
    check_maximum,
    check_variance,
)
from glmmort._uncertainty.delta import parameters
from glmmort._utils.arrays import TINY, Floats, Ints
from glmmort._utils.messages import listing
from glmmort._utils.table_warnings import TableWarnings

# Among the directions that keep a product's loadings equal, one whose singular value is below this
# share of the largest is rounding error, and takes no degree of freedom from the test.
_DEPENDENT_DIRECTION = 1e-7
_NAMING_THE_ROWS = "{text} This concerns the test of {rows}."


class TermTest(NamedTuple):
    statistic: float
    pvalue: float
    df: float


def term_tests(fit: FittedModel, skip_single: bool, extra: Any, combine: Any) -> WaldTestResults:
    """The table of `MortalityResults.wald_test_terms`."""
    if fit.null_space is None:
        fit.warn_once(
            "This fit was saved without its data by an earlier release, so a term's test may "
            "count a hypothesis that the data cannot test. Fit the model again.",
            "saved-without-data",
        )
    check_maximum(fit)
    rows: list[tuple[str, float, float, float]] = []
    warnings = TableWarnings()
    for label, names in _chosen_terms(fit, skip_single, combine):
        with warnings.row(label, _NAMING_THE_ROWS):
            of_term = term_test(fit, names)
        if of_term is not None:
            rows.append((label, *of_term))
    for label, hypothesis in extra or ():
        with warnings.row(label, _NAMING_THE_ROWS):
            test = wald_test(fit, hypothesis)
        # statsmodels keeps the degrees of freedom of a chi-squared test in df_denom.
        df = int(test.df_num if fit.use_t else test.df_denom)
        rows.append((label, test.statistic, float(test.pvalue), df))
    warnings.issue()

    table = pd.DataFrame(rows, columns=["term", "statistic", "pvalue", "df_constraint"])
    table = table.set_index("term").rename_axis(None)
    if fit.use_t:
        table["df_denom"] = fit.df_inference
    return WaldTestResults(None, "F" if fit.use_t else "chi2", None, table=table)


def _chosen_terms(fit: FittedModel, skip_single: bool, combine: Any) -> list[tuple[str, list[str]]]:
    """The label of each row of the table, and the names of the terms that it tests together."""
    predictor = fit.setup.predictor
    loadings = {effect.name for effect in predictor.loadings}
    labels = {
        name: f"{name} (all equal)" if name in loadings else name for name in predictor.blocks
    }
    chosen = []
    for name, positions in predictor.blocks.items():
        hypotheses = (~fit.unknown[positions]).sum()
        if name in loadings:
            hypotheses -= 1  # Their common value is not tested.
        if hypotheses > 1 or not skip_single:
            chosen.append((labels[name], [name]))
    for text in combine or ():
        names = [name for name, label in labels.items() if text in label]
        if not names:
            raise ValueError(
                f"No term's name contains {text!r}; they are {listing(labels.values(), 20)}."
            )
        chosen.append((text, names))
    return chosen


def term_test(fit: FittedModel, names: list[str]) -> TermTest | None:
    """The test of some terms together, or None if they leave no hypothesis to test."""
    if set(names).isdisjoint(penalised_blocks(fit.setup.predictor)):
        return _unpenalised_test(fit, names)
    test = smooth_test(fit, names)
    if test is None:
        return None
    check_variance(fit)
    check_distribution(fit, 1, fit.use_t, wald=False)
    return TermTest(test.statistic, test.pvalue, float(effective_parameters(fit)[names].sum()))


def _unpenalised_test(fit: FittedModel, names: list[str]) -> TermTest | None:
    predictor, params = fit.setup.predictor, fit.estimate.params
    absent, equal_loadings = [], []
    for product in predictor.products:
        if product.indices.name in names:
            absent.append(product)
        elif product.loading.name in names:
            equal_loadings.append(product)
    own = np.concatenate([predictor.blocks[name] for name in names])

    rows = _hypotheses(fit, own, absent + equal_loadings)
    if len(rows) == 0:
        return None
    precision, df = inverse_covariance(fit, fit.covariance.contrast(rows))
    if np.isnan(precision).any():
        return TermTest(np.nan, np.nan, df)

    gap = np.zeros(len(params))
    gap[own] = params[own]
    for product in absent:  # An index of zero removes the product, whatever its loadings.
        gap[product.loading.positions] = 0
    contrasts = rows @ gap
    if equal_loadings:
        statistic, dimension = _equal_loadings_distance(
            fit, equal_loadings, rows, contrasts, precision
        )
        df -= dimension
    else:
        statistic = float(contrasts @ precision @ contrasts)
    if df < 1:
        return None

    tables = noise_tables(fit, absent, rows)
    check_distribution(fit, df, fit.use_t)
    check_products(fit, [product.name for product in absent])
    check_deaths(fit, [x for x in predictor.effects if x.name in names], df, wald=True)
    if fit.use_t:
        return TermTest(statistic / df, p_value(statistic, df, tables, fit.df_inference), df)
    return TermTest(statistic, p_value(statistic, df, tables), df)


def _hypotheses(fit: FittedModel, own: Ints, products: list[Product]) -> Floats:
    """The matrix L, for the terms with the parameters ``own``, which involve these products."""
    rows = estimable_rows(fit, np.concatenate([own, *product_positions(products)]))
    if len(rows) or products:
        return rows
    # An intercept that other terms absorb is tested as it is reported.
    reported = parameters(fit, own[~fit.unknown[own]])
    return free_rows(fit, reported.gradient.toarray())


def _equal_loadings_distance(
    fit: FittedModel, products: list[Product], rows: Floats, contrasts: Floats, precision: Floats
) -> tuple[float, int]:
    """The squared distance to the nearest products with equal loadings, and their dimension.

    The hypotheses are whitened, so that the distance is a residual sum of squares.
    """
    values, vectors = np.linalg.eigh(precision)
    whiten = (vectors * np.sqrt(np.maximum(values, 0))).T
    white_rows, white_contrasts = whiten @ rows, whiten @ contrasts
    directions = [
        _equal_loadings_directions(white_rows, fit.estimate.params, loading, index)
        for product in products
        for loading, index in product.groups()
    ]
    basis = orth(np.hstack(directions), _DEPENDENT_DIRECTION)
    residuals = white_contrasts - basis @ (white_contrasts @ basis)
    return float(residuals @ residuals), basis.shape[1]


def _equal_loadings_directions(
    white_rows: Floats, params: Floats, loading: Ints, index: Ints
) -> Floats:
    """The directions in which a product with equal loadings can move, as columns.

    They are the common loading, and any change of the index other than its scale.
    """
    common_loading = white_rows[:, loading].sum(axis=1, keepdims=True)
    index_changes = white_rows[:, index]
    rescaling = index_changes @ params[index]
    along_rescaling = np.outer(rescaling, rescaling @ index_changes)
    other_changes = index_changes - along_rescaling / max(rescaling @ rescaling, TINY)
    parts = [common_loading, other_changes]
    return np.hstack([part / max(np.linalg.norm(part), TINY) for part in parts])
