"""The scale and rotation of bilinear terms."""

from itertools import combinations

import numpy as np

from glmmort._support.arrays import Floats, Ints, Mask
from glmmort._terms.design import Design


class Normalisation:
    """Rescales ``params`` in place: loadings sum to 1, and several factors are orthogonal.

    Loadings that sum to nothing get unit length instead.

    Attributes
    ----------
    rows
        The gradients of the constraints imposed.
    texts
        Their wording, with ``{position}`` standing for the name of that parameter's effect.
    linear
        Whether all of them are linear.
    """

    def __init__(self, design: Design, params: Floats, live: Mask) -> None:
        self.rows: list[Floats] = []
        self.texts: list[str] = []
        self.linear = True
        self._params = params
        for term in design.bilinears:
            for left, right in term.products():
                left, right = left[live[left[:, 0]]], right[live[right[:, 0]]]
                if min(len(left), len(right)) >= left.shape[1]:
                    self._normalise(left, right)

    def _normalise(self, left: Ints, right: Ints) -> None:
        params = self._params
        if left.shape[1] > 1:
            down, first = np.linalg.qr(params[left])
            across, second = np.linalg.qr(params[right])
            u, sizes, vt = np.linalg.svd(first @ second.T)
            params[left], params[right] = down @ u, across @ vt.T * sizes
        for loading, index in zip(left.T, right.T, strict=True):
            values = params[loading]
            by_sum = abs(values.sum()) > 1e-6 * np.abs(values).sum()
            size = values.sum()
            if not by_sum:
                size = np.copysign(np.linalg.norm(values), values[np.abs(values).argmax()])
            if size == 0:
                continue
            params[loading] /= size
            params[index] *= size
            self.linear &= by_sum
            text = "sum({%d}) = 1" if by_sum else "sum({%d}^2) = 1"
            self._add(loading, np.ones(len(loading)) if by_sum else values, text % loading[0])
        for side in (left, right):
            for one, other in combinations(side.T, 2):
                self.linear = False
                text = f"{{{one[0]}}} is orthogonal to {{{other[0]}}}"
                self._add(np.append(one, other), params[np.append(other, one)], text)

    def _add(self, positions: Ints, gradient: Floats, text: str) -> None:
        row = np.zeros(len(self._params))
        row[positions] = gradient
        self.rows.append(row)
        self.texts.append(text)
