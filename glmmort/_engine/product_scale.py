"""The scale of a product that has a penalty, which must be held during the fit.

Otherwise the solver would shrink the penalised side, inflate the other, and smooth nothing.
"""

from dataclasses import dataclass

import numpy as np

from glmmort._engine.constraints import Constraint
from glmmort._engine.design import Design
from glmmort._engine.factors import LevelEffects
from glmmort._engine.terms import Bilinear
from glmmort._utils.arrays import Floats, Ints

# Moments whose singular values have a smaller ratio than this are too near singular to divide by.
_SINGULAR = 1e-8
# Each level is given this share of all the deaths besides its own, so that none has no weight.
_LEAST_SHARE = 1e-6


@dataclass(eq=False)
class ProductScale:
    """Holds ``weights.T @ params[left]`` at the identity matrix.

    For one factor, that is a mean loading of 1, weighted by deaths. Further factors hold the
    weighted slope, curvature and so on. ``flat`` has the polynomial loadings that meet this.
    """

    term: Bilinear
    left: Ints
    right: Ints
    weights: Floats
    flat: Floats

    def constraints(self) -> list[Constraint]:
        return [Constraint(own, weights) for own in self.left.T for weights in self.weights.T]

    def rescale(self, params: Floats) -> None:
        """Meet the constraints in place, without changing the product if that is possible."""
        moments = self.weights.T @ params[self.left]
        sizes = np.linalg.svd(moments, compute_uv=False)
        if sizes[-1] > _SINGULAR * sizes[0]:
            params[self.left] = np.linalg.solve(moments.T, params[self.left].T).T
            params[self.right] = params[self.right] @ moments.T
        else:
            params[self.left] = self.flat


def product_scales(design: Design, deaths: Floats) -> list[ProductScale]:
    """One for each group of each product with a penalty."""
    return [
        _product_scale(term, left, right, deaths)
        for term in design.bilinears
        if term.penalties
        for left, right in term.products()
    ]


def _product_scale(term: Bilinear, left: Ints, right: Ints, deaths: Floats) -> ProductScale:
    loading = term.loadings[0]
    reached, basis = loading.part(left[:, 0])
    totals = loading.index.total(deaths)[reached]
    shares = totals + _LEAST_SHARE * (totals.sum() or 1.0)
    shares /= shares.sum()
    # The polynomials are made orthonormal under those shares. The first few are then left out if
    # other terms have them as their loadings.
    powers = _polynomials(loading, basis.shape[1], term.absorbed + left.shape[1])
    triangle = np.linalg.qr(np.sqrt(shares)[:, None] * (basis @ powers))[1]
    orthonormal = powers @ np.linalg.inv(triangle) * np.sign(triangle.diagonal())
    flat = orthonormal[:, term.absorbed :]
    weights = (basis.T * shares) @ (basis @ flat)
    return ProductScale(term, left, right, weights, flat)


def _polynomials(loading: LevelEffects, size: int, count: int) -> Floats:
    """The parameters of a constant, a straight line and so on. A spline starts with them."""
    if loading.basis is not None:
        return np.eye(size, count)
    return np.vander(np.linspace(-1, 1, size), count, increasing=True)
