"""P-splines, written in the eigenvectors of their penalties.

Every penalty is then diagonal, also in a tensor product, so that no lambda however large spoils
the conditioning of the information. The unpenalised polynomials are the first columns.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import null_space

from glmmort._utils.arrays import Floats, Mask

_YOUTH = (8, 13, 18, 23, 28, 33)


@dataclass(eq=False)
class Spline:
    """Cubic B-splines on even knots from ``low`` to ``high``, and straight lines beyond.

    Attributes
    ----------
    coefficients
        The B-spline coefficients (down) of each column (across).
    roughness
        Each column's sum of squared differences of those coefficients.
    infancy, youth, open_age
        Further columns, each kind with its own penalty, for what one smooth curve cannot follow:
        the fall after birth, the hump of young adults, and the step up to an open age group.
    """

    low: float
    high: float
    coefficients: Floats
    roughness: Floats
    infancy: bool = False
    open_age: float | None = None
    youth: bool = False

    def __call__(self, x: Floats) -> Floats:
        curves = _b_splines(self.low, self.high, self.coefficients)
        inside = np.clip(x, self.low, self.high)
        columns = curves(inside)
        if (beyond := x != inside).any():
            columns[beyond] += curves(inside[beyond], 1) * (x - inside)[beyond, None]
        further = [np.clip(1 - x, 0, 1), np.exp(-np.maximum(x, 0) / 2)] if self.infancy else []
        further += [np.exp(-(((x - age) / 4) ** 2) / 2) for age in _YOUTH] if self.youth else []
        further += [] if self.open_age is None else [(x >= self.open_age) * 1.0]
        return np.column_stack([columns, *further])

    def penalties(self) -> dict[str, Floats]:
        """The diagonal of each penalty, by the part of the curve that it is for."""
        parts = [""] * len(self.roughness) + ["infancy"] * 2 * self.infancy
        parts += ["youth"] * len(_YOUTH) * self.youth + ["open age"] * (self.open_age is not None)
        weights = np.append(self.roughness, np.ones(len(parts) - len(self.roughness)))
        found = {part: weights * (np.array(parts) == part) for part in dict.fromkeys(parts)}
        return {part: diagonal for part, diagonal in found.items() if diagonal.any()}

    @property
    def size(self) -> int:
        return self(np.array([self.low])).shape[1]


def p_spline(low: float, high: float, count: int, order: int, ends_at_zero: bool = False) -> Spline:
    """``count`` B-splines with a penalty on differences of this order."""
    free = np.vander(np.linspace(-1, 1, count), order, increasing=True)
    held = np.zeros((count, 0))
    if ends_at_zero:
        held = _b_splines(low, high, np.eye(count))(high)[:, None]
        free = (free - held.T @ free)[:, 1:]
    free = np.linalg.qr(free)[0]
    rest = null_space(np.hstack([free, held]).T)
    _, sizes, turn = np.linalg.svd(np.diff(rest, order, axis=0), full_matrices=False)
    columns = np.hstack([free, rest @ turn[::-1].T])
    # An eigenvector's sign is arbitrary. Uneven weights settle it for odd and even ones alike.
    columns *= np.where(np.exp(np.arange(count) / 1.7) @ columns < 0, -1, 1)
    return Spline(low, high, columns, np.append(np.zeros(free.shape[1]), sizes[::-1] ** 2))


def tensor_product(margins: list[Floats]) -> Floats:
    """Each row's products of one column from each margin, the first margin running slowest."""
    return reduce(
        lambda a, b: (a[:, :, None] * b[:, None, :]).reshape(len(a), a.shape[1] * b.shape[1]),
        margins,
    )


def tensor_penalties(margins: list[Spline]) -> dict[tuple[int, str], Floats]:
    """The diagonal of each penalty of the tensor product, by its margin and part."""
    ones = [np.ones(x.size) for x in margins]
    return {
        (number, part): reduce(np.kron, [*ones[:number], diagonal, *ones[number + 1 :]])
        for number, margin in enumerate(margins)
        for part, diagonal in margin.penalties().items()
    }


def orthogonalise(basis: Floats, free: Mask) -> Floats | None:
    """A change of columns that keeps the penalties, or None if the ``free`` ones are aliased.

    The free columns come first and have mean square 1, and the others are orthogonal to them.
    """
    own, others = np.flatnonzero(free), np.flatnonzero(~free)
    directions, triangle = np.linalg.qr(basis[:, own])
    sizes = triangle.diagonal()
    if len(sizes) < len(own) or (np.abs(sizes) < 1e-9 * np.abs(basis).max()).any():
        return None
    inverse = np.linalg.inv(triangle)
    change = np.eye(len(free))[:, np.append(own, others)]
    change[own, : len(own)] = inverse * np.sign(sizes) * np.sqrt(len(basis))
    change[own, len(own) :] = -inverse @ (directions.T @ basis[:, others])
    return change


def _b_splines(low: float, high: float, coefficients: Floats) -> BSpline:
    count = len(coefficients)
    return BSpline(low + (high - low) / (count - 3) * np.arange(-3, count + 1), coefficients, 3)
