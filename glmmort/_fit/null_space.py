"""The directions in which parameters can move without changing the fit."""

import numpy as np
from scipy import sparse

from glmmort._engine.design import Design
from glmmort._utils.arrays import Floats, Ints, Mask

# The null space comes from the information, which has half the digits of the Jacobian. A component
# of one of its unit vectors is therefore taken as zero below this.
_NEGLIGIBLE = 1e-5
# Some rows of the null space's orthonormal basis span nothing with a singular value below this.
_UNSPANNED = 1e-9
# A parameter that moves the predictor by less than this has no units of its own.
_NO_EFFECT = 1e-100
# A parameter is pinned only if its component is at least this share of the largest. Pinning a
# smaller one would move the other parameters far.
PINNED_SHARE = 0.3


def natural_units(design: Design, params: Floats) -> Floats:
    """How far the predictor typically moves when each parameter moves by one."""
    units = np.ones(design.size)
    for levels, values in design.blocks(params):
        if values is not None:
            units[levels.positions] = np.sqrt(values @ values / len(values))
    if design.linear is not None:
        units[design.linear.positions] = np.sqrt((design.linear.matrix**2).mean(axis=0))
    return np.where(units > _NO_EFFECT, units, 1.0)


class NullSpace:
    """A null space, from which each identifying constraint removes one dimension."""

    def __init__(self, null: Floats, units: Floats) -> None:
        self._units = units
        self._whole = self._open = np.linalg.qr(null * units[:, None])[0] if null.size else null
        self.rows: list[Floats] = []

    @property
    def count(self) -> int:
        """How many directions remain."""
        return self._open.shape[1]

    @property
    def directions(self) -> Floats:
        """The directions that remain, as columns of parameter changes."""
        return self._open / self._units[:, None]

    def hold(self, positions: Ints) -> "NullSpace":
        """Keep only the directions that leave some parameters unchanged."""
        if len(positions) and self.count:
            _, sizes, turn = np.linalg.svd(np.linalg.qr(self._whole[positions], mode="r"))
            self._whole = self._whole @ turn[int((sizes > _NEGLIGIBLE).sum()) :].T
            self._whole[positions] = 0
            self._open = self._whole
        return self

    def offers(self, positions: Ints, shape: Floats) -> bool:
        """Whether a direction in the null space changes these parameters by ``shape``."""
        if not (self.count and shape.any()):
            return False
        spanned, sizes, _ = np.linalg.svd(self._whole[positions], full_matrices=False)
        spanned = spanned[:, sizes > _UNSPANNED]
        shape = shape * self._units[positions]
        rest = shape - spanned @ (shape @ spanned)
        return bool(rest @ rest <= _NEGLIGIBLE**2 * (shape @ shape))

    def take(self, row: Floats) -> bool:
        """Impose the constraint with this gradient, if it removes a dimension."""
        scaled = row / self._units
        pull = scaled @ self._open
        length = np.sqrt(pull @ pull)
        if not length > _NEGLIGIBLE * np.sqrt(scaled @ scaled):
            return False
        pull[0] += np.copysign(length, pull[0])  # A reflection that puts that direction first.
        reflected = self._open - np.outer(self._open @ pull, 2 * pull / (pull @ pull))
        self._open = reflected[:, 1:]
        self.rows.append(row)
        return True

    def minimise(self, measure: sparse.csr_array) -> int:
        """Impose the least norm of ``measure @ params``, and return the dimensions removed."""
        if not (self.count and measure.shape[0]):
            return 0
        unit = self._units[measure.indices].mean()
        moved, sizes, _ = np.linalg.svd(measure @ self.directions * unit, full_matrices=False)
        return sum(self.take(row) for row in (measure.T @ moved[:, sizes > _NEGLIGIBLE]).T)

    def involved(self, share: float) -> Mask:
        """The parameters whose components in the remaining directions pass a share of the most."""
        sizes = np.sqrt((self._open**2).sum(axis=1))
        return sizes > max(_NEGLIGIBLE, share * sizes.max())

    def pin(self, candidates: Ints, share: float = PINNED_SHARE) -> list[int]:
        """Set candidates to zero, from the last, for as long as each removes a dimension."""
        pinned = []
        while self.count:
            loose = candidates[self.involved(share)[candidates]]
            if not len(loose):
                break
            row = np.zeros(len(self._units))
            row[loose[-1]] = 1
            if not self.take(row):
                break
            pinned.append(int(loose[-1]))
        return pinned

    def correction(self) -> tuple[Floats, Floats]:
        """Matrices A and C such that ``x - A @ C @ x`` meets the constraints taken."""
        rows = np.array(self.rows).reshape(-1, len(self._units))
        if not len(rows):
            return rows.T, rows
        scaled = rows / self._units
        lengths = np.linalg.norm(scaled, axis=1)
        moves = self._whole @ np.linalg.pinv(scaled @ self._whole / lengths[:, None]) / lengths
        return moves / self._units[:, None], rows
