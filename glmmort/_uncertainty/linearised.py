"""Values that carry their gradient in a fit's parameters through ordinary arithmetic.

A quantity is written as a function of an array of rates, with rows on the last axis. Given draws of
the rates, that function gives draws of the quantity. Given `Linearised` rates, the same function
gives the quantity and its gradient, by the chain rule.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import sparse

from glmmort._engine.links import Link
from glmmort._utils.arrays import Floats, Ints, Mask

# The derivatives of each function by its arguments, given its result y and those arguments.
_DERIVATIVES: dict[np.ufunc, Callable[..., tuple[Any, ...]]] = {
    np.add: lambda y, a, b: (1, 1),
    np.subtract: lambda y, a, b: (1, -1),
    np.multiply: lambda y, a, b: (b, a),
    np.divide: lambda y, a, b: (1 / b, -y / b),
    np.negative: lambda y, a: (-1,),
    np.exp: lambda y, a: (y,),
    np.log: lambda y, a: (1 / a,),
}
# A one-sided difference with this step is right to about six digits.
_RELATIVE_STEP = 1e-6


class _Part(NamedTuple):
    """A part of a gradient: for each value, its multiple of a row of ``matrix``.

    The matrix has a row for each value, or one row that all share. Arithmetic changes only the
    ``multiples``, so that a function of a million rates never copies their gradient.
    """

    multiples: Floats
    matrix: sparse.csr_array

    @property
    def is_shared(self) -> bool:
        return self.matrix.shape[0] == 1

    def take(self, places: Ints) -> "_Part":
        return _Part(self.multiples[places], self.matrix if self.is_shared else self.matrix[places])

    def summed(self, weights: Floats | sparse.csr_array) -> sparse.csr_array:
        """The gradient of the weighted sums whose weights run across."""
        if self.is_shared:
            return sparse.csr_array((weights @ self.multiples)[:, None]) @ self.matrix
        return sparse.csr_array((weights * self.multiples) @ self.matrix)

    def whole(self) -> sparse.csr_array:
        rows = (
            self.matrix[np.zeros(len(self.multiples), np.intp)] if self.is_shared else self.matrix
        )
        entries = rows.data * np.repeat(self.multiples, np.diff(rows.indptr))
        return sparse.csr_array((entries, rows.indices, rows.indptr), rows.shape)


@dataclass(frozen=True, eq=False)
class Linearised(NDArrayOperatorsMixin):
    """A vector of ``values``, and their gradient as a sum of ``parts``.

    It supports ``+``, ``-``, ``*``, ``/``, ``np.exp``, ``np.log``, indexing, and ``@`` for weighted
    sums. A single value is a vector of length one, and broadcasts as an array does.
    """

    values: Floats
    parts: tuple[_Part, ...]

    @classmethod
    def of(cls, values: Floats, gradient: Floats | sparse.csr_array) -> "Linearised":
        return cls(values, (_Part(np.ones(len(values)), sparse.csr_array(gradient)),))

    @classmethod
    def concatenate(cls, vectors: Sequence["Linearised"]) -> "Linearised":
        if len(vectors) == 1:
            return vectors[0]
        values = np.concatenate([vector.values for vector in vectors])
        return cls.of(values, sparse.vstack(_aligned([vector.gradient for vector in vectors])))

    @cached_property
    def gradient(self) -> sparse.csr_array:
        """Values down, and across them the parameters and any further sources of error."""
        with np.errstate(invalid="ignore"):
            return reduce(add, _aligned([part.whole() for part in self.parts]))

    def __len__(self) -> int:
        return len(self.values)

    def __array__(self, *args: Any, **kwargs: Any) -> Floats:
        raise TypeError("This function has no rule for a gradient. Apply it to draws.")

    def __getitem__(self, key: Any) -> "Linearised":
        places = np.arange(len(self))[key]
        if places.ndim > 1 and places.size > 1:
            raise TypeError("Linearised values are a vector, and cannot be given another axis.")
        places = np.ravel(places)
        return Linearised(self.values[places], tuple(part.take(places) for part in self.parts))

    def __matmul__(self, weights: Any) -> "Linearised":
        """A weighted sum for a vector of weights, or one for each column of a matrix."""
        if not sparse.issparse(weights):
            weights = np.asarray(weights)
        by_sum = weights.T if weights.ndim == 2 else weights[None]
        with np.errstate(invalid="ignore"):
            gradient = reduce(add, _aligned([part.summed(by_sum) for part in self.parts]))
        return Linearised.of(by_sum @ self.values, gradient)

    def __array_ufunc__(
        self, function: np.ufunc, method: str, *arguments: Any, **options: Any
    ) -> Any:
        if function not in _DERIVATIVES or method != "__call__" or options:
            return NotImplemented
        plain = [x.values if isinstance(x, Linearised) else x for x in arguments]
        values = function(*plain)
        with np.errstate(all="ignore"):  # A value that is not finite gets no standard error.
            derivatives = _DERIVATIVES[function](values, *plain)
        parts: list[_Part] = []
        for argument, derivative in zip(arguments, derivatives, strict=True):
            if isinstance(argument, Linearised):
                parts += argument.chain(values, derivative).parts
        return Linearised(values, _collected(parts))

    def chain(self, values: Floats, derivatives: Floats | float) -> "Linearised":
        """The ``values`` of a function of each value, given that function's ``derivatives``."""
        by_value = np.broadcast_to(derivatives, len(values))
        with np.errstate(invalid="ignore"):
            parts = tuple(_Part(x.multiples * by_value, x.matrix) for x in self.parts)
        return Linearised(values, parts)

    def through(self, function: Callable[[Floats], Floats]) -> "Linearised":
        """A function that has no rule for its gradient, such as a life table's, by differences.

        It takes and returns arrays with draws down. Its first draw is the values, and each later
        one lowers one of them a little, which keeps a probability in its range.
        """
        steps = _RELATIVE_STEP * self.values
        outcomes = function(np.vstack([self.values, self.values - np.diag(steps)]))
        changes = outcomes[0] - outcomes[1:]
        slopes = changes / np.where(steps == 0, np.inf, steps)[:, None]
        return Linearised(outcomes[0], (self @ slopes).parts)

    def to_scale(self, scale: Link) -> "Linearised":
        """The values on the scale of a link."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.chain(scale(self.values), 1 / scale.slope(self.values))

    def from_scale(self, scale: Link) -> "Linearised":
        """The rates of which these values are the link."""
        rates = scale.inverse(self.values)
        return self.chain(rates, scale.slope(rates))

    def only(self, chosen: Mask) -> "Linearised":
        """The values that are chosen, and in place of the others a zero with no gradient."""
        parts = tuple(_Part(np.where(chosen, x.multiples, 0), x.matrix) for x in self.parts)
        return Linearised(np.where(chosen, self.values, 0), parts)

    def without(self, lacking: Any) -> "Linearised":
        """The same values, with NaN where a mask says that there is no estimate."""
        return Linearised(np.where(lacking, np.nan, self.values), self.parts)


def widened(gradient: sparse.csr_array, width: int) -> sparse.csr_array:
    """A gradient with at least ``width`` columns. It is zero in those that it lacked."""
    if gradient.shape[1] >= width:
        return gradient
    entries = gradient.data, gradient.indices, gradient.indptr
    return sparse.csr_array(entries, (gradient.shape[0], width))


def _aligned(gradients: list[sparse.csr_array]) -> list[sparse.csr_array]:
    width = max(gradient.shape[1] for gradient in gradients)
    return [widened(gradient, width) for gradient in gradients]


def _collected(parts: list[_Part]) -> tuple[_Part, ...]:
    """The same sum, with one part for each matrix."""
    by_matrix: dict[int, _Part] = {}
    for multiples, matrix in parts:
        if id(matrix) in by_matrix:
            with np.errstate(invalid="ignore"):
                multiples = multiples + by_matrix[id(matrix)].multiples
        by_matrix[id(matrix)] = _Part(multiples, matrix)
    return tuple(by_matrix.values())
