"""Which combinations of the parameters the data determine."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import norm

from glmmort._fit.fitted_model import FittedModel
from glmmort._utils.arrays import Floats, Mask

# A combination is estimable if it is orthogonal to the null space of the information. That space is
# known only to about the root of the machine's precision, so a cosine below this counts as zero.
ORTHOGONAL = 1e-6


def undetermined(fit: FittedModel, combinations: Floats | sparse.csr_array) -> Mask:
    """Which rows depend on an identifying constraint, or on a parameter with no estimate."""
    rows = sparse.csr_array(combinations)[:, : len(fit.reported)]
    lacking = fit.unknown.copy()
    lacking[fit.estimate.applied.anchors] = False  # Each is exactly 0, in place of a baseline.
    uses_lacking = abs(rows) @ lacking > 0
    return arbitrary(fit, rows) | uses_lacking


def arbitrary(fit: FittedModel, combinations: Floats | sparse.csr_array) -> Mask:
    """Which rows depend on an identifying constraint. None does if the null space was not saved."""
    rows = sparse.csr_array(combinations)[:, : len(fit.reported)]
    if fit.null_space is None:
        return np.zeros(rows.shape[0], dtype=bool)
    null, units = fit.null_space
    scaled = sparse.csr_array(rows.multiply(1 / units))
    return np.linalg.norm(scaled @ null, axis=1) > ORTHOGONAL * norm(scaled, axis=1)
