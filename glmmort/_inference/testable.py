"""Which linear hypotheses can be tested, given the identifying constraints and the null space.

A hypothesis is a row of weights, with a column for each parameter.
"""

import numpy as np
from scipy.linalg import orth

from glmmort._fit.fitted_model import FittedModel
from glmmort._uncertainty.estimability import ORTHOGONAL
from glmmort._utils.arrays import Floats, Ints, Mask

# The constraints fix a hypothesis if less than this share of its length lies outside their span.
# That is about the root of the machine's precision, so only rounding error is left.
_IN_SPAN = 1e-8


def constraint_basis(fit: FittedModel) -> Floats:
    """Orthonormal columns that span the fit's constraints."""
    rows = fit.estimate.applied.rows
    if len(rows) == 0:
        return np.zeros((len(fit.reported), 0))
    return orth((rows / np.linalg.norm(rows, axis=1)[:, None]).T)


def is_left_free(fit: FittedModel, rows: Floats) -> Mask:
    """Whether the constraints leave each hypothesis free to be false."""
    outside = np.linalg.norm(_outside_constraints(fit, rows), axis=1)
    return outside > _IN_SPAN * np.linalg.norm(rows, axis=1)


def split_by_constraints(fit: FittedModel, rows: Floats) -> tuple[Floats, Floats]:
    """The combinations of some hypotheses that the constraints leave free, and those they fix."""
    lengths = np.linalg.norm(rows, axis=1)[:, None]
    lengths[lengths == 0] = 1
    vectors, sizes = _left_singular_vectors(_outside_constraints(fit, rows) / lengths)
    combinations = (vectors / lengths).T
    rank = int((sizes > _IN_SPAN).sum())
    return combinations[:rank], combinations[rank:]


def free_rows(fit: FittedModel, rows: Floats) -> Floats:
    """A basis of the part of some hypotheses that the constraints leave free."""
    if len(rows) == 0:
        return rows
    free, _ = split_by_constraints(fit, rows)
    return free @ rows


def estimable_rows(fit: FittedModel, positions: Ints) -> Floats:
    """A basis of the estimable hypotheses about some parameters alone.

    A hypothesis is estimable if it is orthogonal to the null space of the information (Searle,
    1971). The parameters that have no estimate are left out.
    """
    size, applied = len(fit.reported), fit.estimate.applied
    null, units = fit.null_space or (np.zeros((size, 0)), np.ones(size))
    positions = np.unique(positions)
    is_set_to_zero = np.isin(positions, applied.pinned + applied.anchors)
    positions = positions[~fit.unknown[positions] | is_set_to_zero]

    vectors, sizes = _left_singular_vectors(null[positions])
    null_rank = int((sizes > ORTHOGONAL).sum())
    orthogonal = vectors[:, null_rank:].T
    rows = np.zeros((len(orthogonal), size))
    rows[:, positions] = orthogonal * units[positions]
    return free_rows(fit, rows)


def _outside_constraints(fit: FittedModel, rows: Floats) -> Floats:
    """What is left of each row outside the span of the constraints."""
    basis = constraint_basis(fit)
    return rows - rows @ basis @ basis.T


def _left_singular_vectors(matrix: Floats) -> tuple[Floats, Floats]:
    """The square U of the decomposition U D V', and the singular values.

    For a wide matrix, the square V would have a row and a column for every parameter.
    """
    is_tall = matrix.shape[0] > matrix.shape[1]
    vectors, sizes, _ = np.linalg.svd(matrix, full_matrices=is_tall)
    return vectors, sizes
