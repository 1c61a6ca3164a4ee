"""The variance of each row's predictor, with no matrix of rows by parameters."""

import numpy as np

from glmmort._engine.covariance import Covariance
from glmmort._engine.design import Design
from glmmort._engine.factors import FactorCodes, LevelEffects, dense
from glmmort._engine.terms import JacobianBlock
from glmmort._utils.arrays import Floats, row_blocks

# The most numbers in a working array, which is 16 MB.
_AT_ONCE = 2_000_000
# A table of every pair of two effects' levels is formed if it has at most this many cells a row.
_MOST_CELLS_A_ROW = 10


def row_variances(design: Design, params: Floats, covariance: Covariance) -> Floats:
    """The diagonal of J V J', for the Jacobian J and a covariance V of the parameters."""
    blocks = [x for x in design.blocks(params) if len(x.levels.positions)]
    if design.linear is not None:
        rows = FactorCodes(np.arange(design.nobs), design.nobs)
        columns = LevelEffects(rows, design.linear.positions, basis=design.linear.matrix)
        blocks.append(JacobianBlock(columns, None))
    total = np.zeros(design.nobs)
    for i, first in enumerate(blocks):
        for second in blocks[i:]:
            both = _covariances(first.levels, second.levels, covariance)
            total += first.weigh(second.weigh(both)) * (1 if first is second else 2)
    return total


def mean_variance(design: Design, params: Floats, covariance: Covariance, shares: Floats) -> float:
    """The variance of the mean of the rows' predictors, in which they have these ``shares``."""
    gradient = design.gradient(params, shares)
    return float(gradient @ (covariance @ gradient))


def level_variances(levels: LevelEffects, covariance: Covariance) -> Floats:
    """The variance of each level's value."""
    if levels.basis is None:
        return levels.table(covariance.diagonal())
    own = covariance.block(levels.positions)
    if levels.grid is not None:
        return levels.grid.variances(own)
    half = levels.basis @ own
    return np.ravel((levels.basis * half).sum(axis=1))


def _covariances(first: LevelEffects, second: LevelEffects, covariance: Covariance) -> Floats:
    """For each row, the covariance of its values of two effects."""
    if first is second:
        return level_variances(first, covariance)[first.index.codes]
    if first.index.size > second.index.size:
        first, second = second, first
    down, across = first.index.codes, second.index.codes
    half = _by_level(first, covariance.between(first.positions, second.positions))
    cells = first.index.size * second.index.size
    if second.basis is None or cells <= _MOST_CELLS_A_ROW * len(down):
        return _by_level(second, half.T)[across, down]
    parts = row_blocks(len(down), max(_AT_ONCE // half.shape[1], 1))
    return np.concatenate(
        [np.einsum("ij,ij->i", half[down[x]], dense(second.basis[across[x]])) for x in parts]
    )


def _by_level(levels: LevelEffects, by_parameter: Floats) -> Floats:
    """Convert a row for each of an effect's parameters to a row for each of its levels."""
    if levels.basis is not None:
        return levels.basis @ by_parameter
    if levels.free is None:
        return by_parameter
    values = np.zeros((levels.index.size, by_parameter.shape[1]))
    values[levels.free] = by_parameter
    return values
