"""The test of the terms that a penalised fit adds to a smaller fit.

The likelihood ratio of penalised fits has no chi-squared distribution, since their smoothness is
estimated. So where two fits differ only by some terms, those terms are tested in the larger fit.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from glmmort._fit.fitted_model import FittedModel
from glmmort._formula.setup import ModelSetup
from glmmort._inference.smooth_tests import penalised_blocks, smooth_test, spectrum, without_spectra
from glmmort._inference.term_tests import term_test
from glmmort._uncertainty.delta import parameters
from glmmort._uncertainty.estimability import undetermined


def used_blocks(fit: FittedModel) -> set[str]:
    """The names of a fit's terms. A fit that `drop1` made still lists the block that it lacks."""
    return set(_penalised_by_block(fit))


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
    if not added or not (nested or _have_same_inputs(fit, smaller)):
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


def _have_same_inputs(fit: FittedModel, smaller: FittedModel) -> bool:
    """Whether two fits have the same family, constraints and offsets, and read the same values."""
    if type(fit.family) is not type(smaller.family):
        return False
    if fit.setup.spec.constraints != smaller.setup.spec.constraints:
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
