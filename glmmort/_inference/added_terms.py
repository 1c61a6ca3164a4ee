"""The test of the terms that a penalised fit adds to a smaller fit.

The likelihood ratio of penalised fits has no chi-squared distribution, since their smoothness is
estimated. So where two fits differ only by some terms, those terms are tested in the larger fit.

Fixed effects and constraints get a Wald test, on their own number of parameters. The covariance has
the random effects integrated out, so the test is a marginal one. If a random effect absorbs what is
tested, its variance rests on its levels alone, and the statistic is referred to F (`absorption`).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from glmmort._engine.constraints import stack
from glmmort._fit.fitted_model import FittedModel
from glmmort._formula.restrictions import given_restrictions
from glmmort._formula.setup import ModelSetup
from glmmort._inference.absorption import absorbers
from glmmort._inference.hypotheses import wald_test
from glmmort._inference.marginal_likelihood import has_marginal_fit, marginal_fit
from glmmort._inference.null_distributions import p_value
from glmmort._inference.smooth_tests import penalised_blocks, smooth_test, spectrum, without_spectra
from glmmort._inference.term_tests import TermTest, term_test
from glmmort._uncertainty.delta import combinations, parameters
from glmmort._uncertainty.estimability import undetermined


class FixedEffectsTest(NamedTuple):
    """The test of fixed effects in a penalised fit.

    ``marginal_statistic`` is None unless a random effect absorbs them. It is then twice the gain in
    marginal log-likelihood, or Wald's chi-squared if the fits have a scale or no such likelihood.
    """

    df: float
    pvalue: float
    marginal_statistic: float | None = None


def used_blocks(fit: FittedModel) -> set[str]:
    """The names of a fit's terms. A fit that `drop1` made still lists the block that it lacks."""
    return set(_penalised_by_block(fit))


def fixed_effects_test(
    fit: FittedModel, smaller: FittedModel, largest: FittedModel, nested: bool
) -> FixedEffectsTest | None:
    """The test of the unpenalised terms that a fit adds, or of the constraints that it lifts.

    It is None if the fits differ in any other way, or if there is nothing to test. The arguments
    are those of `added_terms_p_value`.
    """
    converged = fit.estimate.converged and smaller.estimate.converged
    if fit.estimate.smoothing is None or not converged:
        return None
    in_larger, in_smaller = _penalised_by_block(fit), _penalised_by_block(smaller)
    names = [name for name in in_larger if name not in in_smaller]
    only_adds_fixed = in_smaller.items() <= in_larger.items() and not any(map(in_larger.get, names))
    if not only_adds_fixed or not (nested or _have_same_inputs(fit, smaller)):
        return None

    scaled, test = _at_scale_of(fit, largest), None
    if not names:
        names, test = _lifted_constraints_test(scaled, smaller)
    elif _have_same_constraints(fit, smaller) and not _is_aliased(scaled, names):
        test = term_test(scaled, names)
    if test is None:
        return None

    df, levels_df = float(test.df), _levels_df(fit, names)
    if levels_df is None:
        return FixedEffectsTest(df, test.pvalue)
    wald = test.statistic * df if scaled.use_t else test.statistic
    pvalue = p_value(wald, df, df_resid=min(levels_df, fit.df_inference))
    has_scale = largest.estimates_scale or largest.scale != 1
    if has_scale or not (has_marginal_fit(fit) and has_marginal_fit(smaller)):
        return FixedEffectsTest(df, pvalue, wald)
    gain = marginal_fit(fit).llf - marginal_fit(smaller).llf
    return FixedEffectsTest(df, pvalue, max(2 * gain, 0.0))


def _lifted_constraints_test(
    fit: FittedModel, smaller: FittedModel
) -> tuple[list[str], TermTest | None]:
    """The terms in the constraints that only the smaller fit has, and the Wald test of those."""
    own, theirs = fit.setup.spec.constraints, smaller.setup.spec.constraints
    lifted = [rule for rule in theirs if rule not in own]
    is_nested = fit.setup.names.equals(smaller.setup.names) and all(x in theirs for x in own)
    if not (lifted and is_nested):
        return [], None
    predictor = fit.setup.predictor
    rules = given_restrictions(predictor, lifted)
    rows, values = stack(rules, len(fit.reported)), np.array([rule.value for rule in rules])
    if rows[:, fit.unknown].any() or undetermined(fit, combinations(fit, rows).gradient).any():
        return [], None
    test = wald_test(fit, (rows, values))
    # statsmodels keeps the degrees of freedom of a chi-squared test in df_denom.
    df = float(test.df_num if fit.use_t else test.df_denom)
    names = [name for name, positions in predictor.blocks.items() if rows[:, positions].any()]
    return names, TermTest(float(test.statistic), float(test.pvalue), df)


def _levels_df(fit: FittedModel, names: list[str]) -> float | None:
    """The fewest degrees of freedom among the random effects that absorb any of these terms."""
    dfs = [df for name in names for df in absorbers(fit, name).values()]
    return min((df for df in dfs if df > 0), default=None)


def added_terms_p_value(
    fit: FittedModel, smaller: FittedModel, largest: FittedModel, nested: bool
) -> float | None:
    """The p-value at the scale of the ``largest`` fit, or NaN if there is nothing to test.

    It is None if the fits differ in some other way than by added terms. ``nested`` says that the
    smaller fit was made from this one, so that their inputs need no check.
    """
    in_larger, in_smaller = _penalised_by_block(fit), _penalised_by_block(smaller)
    added = [name for name in in_larger if name not in in_smaller]
    removed = [name for name in in_smaller if name not in in_larger]
    if not added or not _have_same_constraints(fit, smaller):
        return None
    if not (nested or _have_same_inputs(fit, smaller)):
        return None
    if any(in_larger[name] != in_smaller[name] for name in in_larger if name in in_smaller):
        return None

    fit = _at_scale_of(fit, largest)
    if not removed:
        adds_penalty = any(in_larger[name] for name in added)
        if not adds_penalty and _is_aliased(fit, added):
            return np.nan
        whole = term_test(fit, added)
        return np.nan if whole is None else whole.pvalue

    only_adds_penalised = all(in_larger[name] for name in added)
    removes_penalty = any(in_smaller[name] for name in removed)
    if only_adds_penalised and not removes_penalty and _replaces_line(fit, added, smaller, removed):
        curvature = smooth_test(fit, added, whole=False)
        return np.nan if curvature is None else curvature.pvalue
    return None


def _penalised_by_block(fit: FittedModel) -> dict[str, bool]:
    """Whether each term in use is penalised."""
    predictor = fit.setup.predictor
    used, penalised = predictor.used(), penalised_blocks(predictor)
    return {
        name: name in penalised
        for name, positions in predictor.blocks.items()
        if np.isin(positions, used).any()
    }


def _at_scale_of(fit: FittedModel, largest: FittedModel) -> FittedModel:
    """A fit with the scale of another, and its choice between chi-squared and F tests."""
    ratio = largest.scale / fit.scale
    if ratio == 1:
        return replace(fit, use_t=largest.use_t)
    return replace(
        fit,
        use_t=largest.use_t,
        scale=largest.scale,
        covariance=fit.covariance * ratio,
        statistics=without_spectra(fit.statistics),
    )


def _is_aliased(fit: FittedModel, names: list[str]) -> bool:
    positions = np.concatenate([fit.setup.predictor.blocks[name] for name in names])
    return bool(undetermined(fit, parameters(fit, positions).gradient).all())


def _replaces_line(
    fit: FittedModel, added: list[str], smaller: FittedModel, removed: list[str]
) -> bool:
    """Whether the ``removed`` terms are the straight line that the ``added`` leave unpenalised."""
    columns = _columns(fit.setup, added)
    are_plain_columns = set(removed) <= columns
    if not are_plain_columns or columns != _columns(smaller.setup, removed):
        return False
    removed_parameters = sum(len(smaller.setup.predictor.blocks[name]) for name in removed)
    return spectrum(fit, added).df == removed_parameters


def _columns(setup: ModelSetup, blocks: list[str]) -> set[str]:
    return set(setup.columns_in(setup.predictor.codes(blocks)))


def _have_same_constraints(fit: FittedModel, smaller: FittedModel) -> bool:
    return fit.setup.spec.constraints == smaller.setup.spec.constraints


def _have_same_inputs(fit: FittedModel, smaller: FittedModel) -> bool:
    """Whether two fits have the same family and offsets, and read the same values."""
    if type(fit.family) is not type(smaller.family):
        return False
    if fit.setup.stored_frame is None or smaller.setup.stored_frame is None:
        # Without the data, two offsets cannot be compared.
        return not (_has_offset(fit.setup) or _has_offset(smaller.setup))
    shared = list(smaller.setup.inputs)
    if not set(shared) <= set(fit.setup.inputs):
        return False
    return _digest(fit, shared) == _digest(smaller, shared)


def _has_offset(setup: ModelSetup) -> bool:
    return bool(setup.reference or setup.spec.offsets or "offset" in setup.spec.roles)


def _digest(fit: FittedModel, names: list[str]) -> int:
    """A hash of some columns, the deaths and the offset, which ignores the order of the rows."""
    rows, likelihood = fit.setup.frame.rows(), fit.likelihood
    offset = np.zeros(fit.nobs) if likelihood.offset is None else likelihood.offset
    columns = [rows.columns[name] for name in names] + [likelihood.deaths, offset]
    hashes = pd.util.hash_pandas_object(pd.DataFrame(dict(enumerate(columns))), index=False)
    return int(hashes.to_numpy().sum())
