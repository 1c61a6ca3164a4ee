"""P-splines (Eilers and Marx, 1996), written in the eigenvectors of their penalties.

Every penalty is then diagonal, also in a tensor product, so that no lambda however large spoils
the conditioning of the information. The unpenalised polynomials are the first columns.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import null_space

from glmmort._utils.arrays import Floats, Mask

# The ages at the centres of the bell curves that follow the hump of young adults, and their width.
_YOUTH, _YOUTH_WIDTH = (8, 13, 18, 23, 28, 33), 4
# A column is aliased if the part that earlier ones leave is under this share of the largest entry,
# since dividing by so small a part would magnify rounding error.
_ALIASED = 1e-9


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
        """The value of each column (across) at each x (down)."""
        curves = _b_splines(self.low, self.high, self.coefficients)
        inside = np.clip(x, self.low, self.high)
        columns = curves(inside)
        beyond = x != inside
        if beyond.any():
            slopes = curves(inside[beyond], 1)
            columns[beyond] += slopes * (x - inside)[beyond, None]
        further = [column for part in self._further_columns(x).values() for column in part]
        return np.column_stack([columns, *further])

    def penalties(self) -> dict[str, Floats]:
        """The diagonal of each penalty, by the part of the curve that it is for.

        The smooth curve is the part with no name. A further part has a penalty on its squares.
        """
        part_of_column = [""] * len(self.roughness)
        for part, columns in self._further_columns(np.zeros(0)).items():
            part_of_column += [part] * len(columns)
        weights = np.append(self.roughness, np.ones(len(part_of_column) - len(self.roughness)))
        parts = dict.fromkeys(part_of_column)
        diagonals = {part: weights * (np.array(part_of_column) == part) for part in parts}
        return {part: diagonal for part, diagonal in diagonals.items() if diagonal.any()}

    def _further_columns(self, age: Floats) -> dict[str, list[Floats]]:
        parts = {}
        if self.infancy:
            parts["infancy"] = [np.clip(1 - age, 0, 1), np.exp(-np.maximum(age, 0) / 2)]
        if self.youth:
            parts["youth"] = [np.exp(-(((age - x) / _YOUTH_WIDTH) ** 2) / 2) for x in _YOUTH]
        if self.open_age is not None:
            parts["open age"] = [(age >= self.open_age) * 1.0]
        return parts

    @property
    def size(self) -> int:
        return self(np.array([self.low])).shape[1]


def p_spline(low: float, high: float, count: int, order: int, ends_at_zero: bool = False) -> Spline:
    """``count`` B-splines with a penalty on differences of this order.

    1. Coefficients on a polynomial of lower degree than the order have no such differences. They
       give the unpenalised columns.
    2. On the rest, the right singular vectors of the differences are the eigenvectors of the
       penalty, and the squared singular values are its diagonal.

    With ``ends_at_zero``, both sets are confined to the curves that are zero at ``high``.
    """
    polynomials = np.vander(np.linspace(-1, 1, count), order, increasing=True)
    at_end = np.zeros((count, 0))
    if ends_at_zero:
        at_end = _b_splines(low, high, np.eye(count))(high)[:, None]
        # B-splines sum to 1, so this subtracts each polynomial's last value. The constant is lost.
        polynomials = (polynomials - at_end.T @ polynomials)[:, 1:]
    polynomials = np.linalg.qr(polynomials)[0]

    rest = null_space(np.hstack([polynomials, at_end]).T)
    _, singular_values, vectors = np.linalg.svd(np.diff(rest, order, axis=0), full_matrices=False)
    smoothest_first = rest @ vectors[::-1].T
    columns = np.hstack([polynomials, smoothest_first])
    roughness = np.append(np.zeros(polynomials.shape[1]), singular_values[::-1] ** 2)

    # An eigenvector's sign is arbitrary. Uneven weights settle it for odd and even ones alike.
    uneven = np.exp(np.arange(count) / 1.7)
    columns *= np.where(uneven @ columns < 0, -1, 1)
    return Spline(low, high, columns, roughness)


def tensor_product(margins: list[Floats]) -> Floats:
    """Each row's products of one column from each margin, the first margin running slowest."""
    product = margins[0]
    for margin in margins[1:]:
        pairs = product[:, :, None] * margin[:, None, :]
        product = pairs.reshape(len(product), product.shape[1] * margin.shape[1])
    return product


def tensor_penalties(margins: list[Spline]) -> dict[tuple[int, str], Floats]:
    """The diagonal of each penalty of the tensor product, by its margin and part.

    Each is the Kronecker product of one margin's penalty with the other margins' identities.
    """
    identities = [np.ones(margin.size) for margin in margins]
    penalties = {}
    for number, margin in enumerate(margins):
        for part, diagonal in margin.penalties().items():
            factors = [*identities[:number], diagonal, *identities[number + 1 :]]
            penalties[number, part] = reduce(np.kron, factors)
    return penalties


def orthogonalise(basis: Floats, free: Mask) -> Floats | None:
    """A change of columns that keeps the penalties, or None if the ``free`` ones are aliased.

    The free columns come first and have mean square 1, and the others are orthogonal to them. If
    the free columns are QR, they become Q times the root of the number of rows. Each other column
    b becomes b - QQ'b, which moves only unpenalised parameters.
    """
    unpenalised, penalised = np.flatnonzero(free), np.flatnonzero(~free)
    count = len(unpenalised)
    directions, triangle = np.linalg.qr(basis[:, unpenalised])
    lengths = triangle.diagonal()
    if len(lengths) < count or (np.abs(lengths) < _ALIASED * np.abs(basis).max()).any():
        return None
    inverse = np.linalg.inv(triangle)
    change = np.eye(len(free))[:, np.append(unpenalised, penalised)]
    change[unpenalised, :count] = inverse * np.sign(lengths) * np.sqrt(len(basis))
    change[unpenalised, count:] = -inverse @ (directions.T @ basis[:, penalised])
    return change


def _b_splines(low: float, high: float, coefficients: Floats) -> BSpline:
    """Cubic splines with these coefficients, on even knots that run three beyond each end."""
    count = len(coefficients)
    knots = low + (high - low) / (count - 3) * np.arange(-3, count + 1)
    return BSpline(knots, coefficients, 3)
