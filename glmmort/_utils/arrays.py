"""Names for the array types used throughout, and safe division."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

# The first two differ for the reader only: NumPy's stubs lose the dtype in bincount and the like.
Floats: TypeAlias = NDArray[Any]
Ints: TypeAlias = NDArray[Any]
Mask: TypeAlias = NDArray[np.bool_]

# A floor that keeps a logarithm or a quotient finite, and changes no number of ordinary size.
TINY = 1e-300
# A column of this many floats takes 512 kB, so a few of them fit in a processor's cache.
_BLOCK_ROWS = 65_536


def divide(top: Floats, bottom: Floats) -> Floats:
    """A ratio that is NaN where the denominator is not positive."""
    return top / np.where(bottom > 0, bottom, np.nan)


def divide_or_zero(top: Floats | float, bottom: Floats) -> Floats:
    """A ratio that is zero where the denominator is not positive."""
    return top / np.where(bottom > 0, bottom, np.inf)


def row_blocks(count: int, size: int = _BLOCK_ROWS) -> list[slice]:
    """Runs of rows that are short enough for their working arrays to stay in the cache."""
    return [slice(start, min(start + size, count)) for start in range(0, max(count, 1), size)]
