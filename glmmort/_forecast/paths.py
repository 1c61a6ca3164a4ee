"""The paths of a forecast's vector, as draws of the rates that they give."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from glmmort._fit.estimate import Estimate
from glmmort._fit.grid_rows import GridRows
from glmmort._forecast.design import IndexPaths
from glmmort._forecast.distribution import Distribution
from glmmort._forecast.pooled_design import PooledDesign
from glmmort._uncertainty.draws import Draws, PointEstimate
from glmmort._uncertainty.percentiles import draw_quantiles
from glmmort._uncertainty.wald import Wald
from glmmort._utils.arrays import Floats


class ForecastPaths(Draws):
    """Simulated paths in ``batches``: one for a fit, or one for each bootstrap replicate."""

    def __init__(self, design: PooledDesign, batches: list[IndexPaths]) -> None:
        self.design, self.batches = design, batches
        self.fit, self.years = design.fit, design.years

    def __len__(self) -> int:
        return sum(len(batch.paths) for batch in self.batches)

    def rates(self, rows: GridRows) -> Floats:
        """The predictor is linear in the vector, so one evaluation serves a batch's paths."""
        predictions = self.design.predict(self.batches, rows)
        lack_of_fit_slopes = self.design.extra_slopes(rows)
        predictors = []
        for (at_mean, slopes), batch in zip(predictions, self.batches, strict=True):
            members, lack_of_fit = np.hsplit(batch.paths, [len(batch.mean)])
            predictor = at_mean + (slopes @ (members - batch.mean).T).T
            if lack_of_fit.size:
                predictor += (lack_of_fit_slopes @ lack_of_fit.T).T
            predictors.append(predictor)
        return self.fit.family.link.inverse(np.vstack(predictors))

    def vectors(self) -> Floats:
        """Paths down, and the values of all indices across."""
        return np.vstack([batch.paths for batch in self.batches])

    def index_quantiles(self, shares: Sequence[float]) -> Floats:
        """Shares down, and the values of all indices across."""
        return draw_quantiles(self.vectors(), shares)


class CentralPath(ForecastPaths, PointEstimate):
    """The path at the mean of a ``distribution``, from which its spread is known exactly."""

    def __init__(
        self, design: PooledDesign, estimate: Estimate, distribution: Distribution
    ) -> None:
        mean = distribution.mean
        super().__init__(design, [IndexPaths(estimate, mean, mean[None])])
        self.distribution = distribution

    def wald(self, rows: GridRows) -> Wald:
        ((predictor, slopes),) = self.design.predict(self.batches, rows)
        lack_of_fit = np.ravel(self.design.extra_slopes(rows).sum(axis=1)) ** 2
        scales, df = self.distribution.t_approximation(slopes, lack_of_fit)
        return Wald(predictor, scales, df, self.fit.family.link)

    def index_quantiles(self, shares: Sequence[float]) -> Floats:
        mean = self.distribution.mean
        scales, df = self.distribution.t_approximation(sparse.eye_array(len(mean), format="csr"))
        return Wald(mean, scales, df).quantiles(shares)
