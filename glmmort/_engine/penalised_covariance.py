"""Products of the penalties S with a covariance V, which keep V in factors if it has them."""

import numpy as np
from scipy import sparse

from glmmort._engine.covariance import Covariance, DenseCovariance, FactoredCovariance
from glmmort._engine.design import Design
from glmmort._engine.penalties import Penalty
from glmmort._utils.arrays import Floats


def lift_covariance(design: Design, internal: Covariance) -> Covariance:
    """Convert a covariance in the solver's coordinates to that of the parameters."""
    if not isinstance(internal, FactoredCovariance):
        return internal.mapped(design.lift)
    # The conversion reads only the numeric columns, and none of those is in a block.
    return FactoredCovariance(
        internal.blocks, design.lift(internal.left), design.lift(internal.right)
    )


def penalty_shares(penalty: Penalty, covariance: Covariance) -> Floats:
    """The diagonal of S V at the parameters of a penalty S, for a covariance V."""
    own = penalty.positions
    if penalty.is_diagonal:
        return penalty.matrix * covariance.diagonal()[own]
    return (penalty.matrix * covariance.block(own)).sum(axis=1)


def penalty_pulls(penalties: list[Penalty], params: Floats) -> Floats:
    """S b as a column, for each penalty S and the parameters b."""
    pulls = np.zeros((len(params), len(penalties)))
    for column, penalty in enumerate(penalties):
        pulls[penalty.positions, column] = penalty.times(params[penalty.positions])
    return pulls


def pair_trace(first: Penalty, second: Penalty, covariance: Covariance) -> float:
    """The trace of S V T V, for two penalties S and T."""
    down, across = first.positions, second.positions
    both_diagonal = first.is_diagonal and second.is_diagonal
    if not (both_diagonal and isinstance(covariance, FactoredCovariance)):
        part = covariance.between(down, across)
        return float((first.times(part) * second.times(part.T).T).sum())
    # With V = B + L R', the trace is tr(S B T B') + 2 tr(L' S B T R) + tr(L' S L R' T R).
    left, right = covariance.left[down], covariance.right[across]
    own = covariance.blocks[down][:, across].tocoo()
    weighted = first.times(left), second.times(right)
    squares = first.matrix[own.row] * second.matrix[own.col] @ own.data**2
    crossed = (weighted[0] * (own @ weighted[1])).sum()
    return float(squares + 2 * crossed + ((left.T @ weighted[0]) * (right.T @ weighted[1])).sum())


def prior_part(penalties: list[Penalty], covariance: Covariance) -> Covariance:
    """V S V, which is the part of a Bayesian covariance V that comes from the penalties S."""

    def penalised(matrix: Floats) -> Floats:
        product = np.zeros(matrix.shape)
        for penalty in penalties:
            product[penalty.positions] += penalty.times(matrix[penalty.positions])
        return product

    if not isinstance(covariance, FactoredCovariance):
        product = covariance @ penalised(covariance.dense())
        return DenseCovariance((product + product.T) / 2)
    # With V = B + L R', V S V = B S B + H R' + R H', where H = B S L + R L' S L / 2.
    # Only a diagonal penalty can be on the parameters of a block.
    blocks, left, right = covariance.blocks, covariance.left, covariance.right
    weights = penalised(np.ones((len(left), 1)))
    pulls = penalised(left)
    half = blocks @ pulls + right @ (left.T @ pulls) / 2
    squared = sparse.csr_array(blocks @ blocks.multiply(weights))
    return FactoredCovariance(squared, np.hstack([half, right]), np.hstack([right, half]))
