"""Add to an information matrix of which only the inverse is held, and keep that in factors."""

import numpy as np
from scipy import sparse

from glmmort._engine.covariance import FactoredCovariance
from glmmort._engine.matrix_roots import block_eigenvectors
from glmmort._utils.arrays import divide_or_zero


def add_information(inverse: FactoredCovariance, extra: sparse.csr_array) -> FactoredCovariance:
    """(I + V E)⁻¹ V, which is (V⁻¹ + E)⁻¹ if the inverse information V has an inverse.

    The ``extra`` information E is symmetric, and like the information itself it does not link two
    blocks. With V = B + L R', Woodbury's identity gives

        C + (L - C E L) [I + R'E (L - C E L)]⁻¹ (R - C E R)',   where C = (I + B E)⁻¹ B.

    C is block diagonal, and the factors are as narrow as L and R.
    """
    blocks = _add_to_blocks(inverse.blocks, extra)
    left = inverse.left - blocks @ (extra @ inverse.left)
    right = inverse.right - blocks @ (extra @ inverse.right)
    middle = np.eye(left.shape[1]) + inverse.right.T @ (extra @ left)
    return FactoredCovariance(blocks, left, np.linalg.solve(middle, right.T).T)


def _add_to_blocks(blocks: sparse.csr_array, extra: sparse.csr_array) -> sparse.csr_array:
    """(I + B E)⁻¹ B. With B = F F' and F'E F = Q D Q', it is F Q (I + D)⁻¹ Q'F'."""
    errors = np.sqrt(blocks.diagonal())[:, None]
    per_error = divide_or_zero(1.0, errors)
    vectors, values = block_eigenvectors(blocks.multiply(per_error).multiply(per_error.T))
    root = sparse.csr_array(vectors.multiply(errors).multiply(np.sqrt(values.clip(0))[None, :]))

    rotation, gains = block_eigenvectors(root.T @ extra @ root)
    rotated = root @ rotation
    return sparse.csr_array(rotated.multiply(1 / (1 + gains)[None, :]) @ rotated.T)
