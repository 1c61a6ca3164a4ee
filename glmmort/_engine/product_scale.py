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
        if sizes[-1] > 1e-8 * sizes[0]:
            params[self.left] = np.linalg.solve(moments.T, params[self.left].T).T
            params[self.right] = params[self.right] @ moments.T
        else:
            params[self.left] = self.flat


def product_scales(design: Design, deaths: Floats) -> list[ProductScale]:
    """One for each group of each product with a penalty."""
    scales = []
    for term in design.bilinears:
        loading = term.loadings[0]
        totals = loading.index.total(deaths)
        for left, right in term.products() if term.penalties else ():
            reached, basis = loading.part(left[:, 0])
            shares = totals[reached] + 1e-6 * (totals[reached].sum() or 1.0)
            shares /= shares.sum()
            flat = _polynomials(loading, basis.shape[1], term.absorbed + left.shape[1])
            triangle = np.linalg.qr(np.sqrt(shares)[:, None] * (basis @ flat))[1]
            flat = (flat @ np.linalg.inv(triangle) * np.sign(triangle.diagonal()))[
                :, term.absorbed :
            ]
            weights = (basis.T * shares) @ (basis @ flat)
            scales.append(ProductScale(term, left, right, weights, flat))
    return scales


def _polynomials(loading: LevelEffects, size: int, count: int) -> Floats:
    """The parameters of a constant, a straight line and so on. A spline starts with them."""
    if loading.basis is not None:
        return np.eye(size, count)
    return np.vander(np.linspace(-1, 1, size), count, increasing=True)
