"""Values that carry their gradient in a fit's parameters through ordinary arithmetic.

A quantity is written as a function of an array of rates, with rows on the last axis. Given draws of
the rates, that function gives draws of the quantity. Given `Linearised` rates, the same function
gives the quantity and its gradient, by the chain rule.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import sparse

from glmmort._engine.links import Link
from glmmort._utils.arrays import Floats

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


@dataclass(frozen=True, eq=False)
class Linearised(NDArrayOperatorsMixin):
    """A vector of ``values``, and their ``gradient`` with values down and parameters across.

    It supports ``+``, ``-``, ``*``, ``/``, ``np.exp``, ``np.log``, indexing, and ``@`` for weighted
    sums. A single value is a vector of length one, and broadcasts as an array does.
    """

    values: Floats
    gradient: sparse.csr_array

    @classmethod
    def concatenate(cls, parts: Sequence["Linearised"]) -> "Linearised":
        gradient = sparse.csr_array(sparse.vstack([part.gradient for part in parts]))
        return cls(np.concatenate([part.values for part in parts]), gradient)

    def __len__(self) -> int:
        return len(self.values)

    def __array__(self, *args: Any, **kwargs: Any) -> Floats:
        raise TypeError("This function has no rule for a gradient. Apply it to draws.")

    def __getitem__(self, key: Any) -> "Linearised":
        places = np.atleast_1d(np.arange(len(self))[key])
        return Linearised(self.values[places], self.gradient[places])

    def __matmul__(self, weights: Any) -> "Linearised":
        """A weighted sum for a vector of weights, or one for each column of a matrix."""
        by_sum = weights.T if weights.ndim == 2 else weights[None]
        return Linearised(by_sum @ self.values, sparse.csr_array(by_sum @ self.gradient))

    def __array_ufunc__(
        self, function: np.ufunc, method: str, *arguments: Any, **options: Any
    ) -> Any:
        if function not in _DERIVATIVES or method != "__call__" or options:
            return NotImplemented
        plain = [x.values if isinstance(x, Linearised) else x for x in arguments]
        values = function(*plain)
        with np.errstate(all="ignore"):  # A value that is not finite gets no standard error.
            derivatives = _DERIVATIVES[function](values, *plain)
        gradients = [
            argument.chain(values, derivative).gradient
            for argument, derivative in zip(arguments, derivatives, strict=True)
            if isinstance(argument, Linearised)
        ]
        return Linearised(values, sum(gradients[1:], gradients[0]))

    def chain(self, values: Floats, derivatives: Floats | float) -> "Linearised":
        """The ``values`` of a function of each value, given that function's ``derivatives``."""
        gradient = self.gradient
        if len(self) != len(values):  # One value meets many.
            gradient = gradient[np.zeros(len(values), dtype=np.intp)]
        by_entry = np.repeat(np.broadcast_to(derivatives, len(values)), np.diff(gradient.indptr))
        with np.errstate(invalid="ignore"):
            entries = gradient.data * by_entry
        scaled = sparse.csr_array((entries, gradient.indices, gradient.indptr), gradient.shape)
        return Linearised(values, scaled)

    def to_scale(self, scale: Link) -> "Linearised":
        """The values on the scale of a link."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.chain(scale(self.values), 1 / scale.slope(self.values))

    def from_scale(self, scale: Link) -> "Linearised":
        """The rates of which these values are the link."""
        rates = scale.inverse(self.values)
        return self.chain(rates, scale.slope(rates))

    def without(self, lacking: Any) -> "Linearised":
        """The same values, with NaN where a mask says that there is no estimate."""
        return Linearised(np.where(lacking, np.nan, self.values), self.gradient)
