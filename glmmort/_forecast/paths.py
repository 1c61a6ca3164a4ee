"""The paths of a forecast's vector, as draws of the rates that they give."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from glmmort._engine.links import Link
from glmmort._fit.estimate import Estimate
from glmmort._fit.grid_rows import GridRows
from glmmort._forecast.design import IndexPaths
from glmmort._forecast.distribution import Distribution
from glmmort._forecast.pooled_design import PooledDesign
from glmmort._uncertainty.draws import Draws, PointEstimate, generator_from
from glmmort._uncertainty.linearised import Linearised
from glmmort._uncertainty.percentiles import draw_quantiles
from glmmort._uncertainty.wald import IDENTITY, Wald
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import collect_warnings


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

    def linearised(self, rows: GridRows) -> Linearised:
        """The gradient is in the members' vectors, and then in any lack of fit."""
        ((predictor, slopes),) = self.design.predict(self.batches, rows)
        gradient = sparse.hstack([slopes, self.design.extra_slopes(rows)], format="csr")
        return Linearised.of(predictor, gradient).from_scale(self.fit.family.link)

    def delta_method(self, quantity: Linearised, scale: Link = IDENTITY) -> Wald:
        scaled, size = quantity.to_scale(scale), len(self.distribution.mean)
        lack_of_fit, added = self.design.lack_of_fit, np.zeros(len(quantity))
        if lack_of_fit is not None:
            added = lack_of_fit.sum_variances(scaled.gradient[:, size:], len(self.design.future))
        scales, df = self.distribution.t_approximation(scaled.gradient[:, :size], added)
        return Wald(scaled.values, scales, df, scale)

    def index_quantiles(self, shares: Sequence[float]) -> Floats:
        mean = self.distribution.mean
        scales, df = self.distribution.t_approximation(sparse.eye_array(len(mean), format="csr"))
        return Wald(mean, scales, df).quantiles(shares)


class SplicedPaths(Draws):
    """The ``paths`` of a simulation, but with the rates of ``others`` up to the year ``last``."""

    def __init__(self, paths: ForecastPaths, others: Callable[[], Draws], last: float) -> None:
        self.fit, self.years = paths.fit, paths.years
        self._paths, self._others, self._last = paths, others, last

    def __len__(self) -> int:
        return len(self._paths)

    def rates(self, rows: GridRows) -> Floats:
        rates, early = self._paths.rates(rows), np.flatnonzero(rows.years <= self._last)
        if len(early):
            rates[:, early] = self._others().rates(rows.take(early))
        return rates


def with_drawn_parameters(paths: ForecastPaths) -> ForecastPaths:
    """The same paths of the indices, each with an error of the parameters as well.

    A member's longer vector starts with its shorter one, whose own errors are therefore kept.
    """
    short, (batch,) = paths.design, paths.batches
    long = short.with_parameter_errors()
    with collect_warnings():  # They were issued for the simulation.
        distribution = long.extend(batch.estimate)[0]
    starts = zip(long.starts, short.designs, strict=False)
    kept = np.concatenate([start + np.arange(design.size) for start, design in starts])
    added = [x for x in distribution.sources if x.is_sampling and x.span.stop - 1 not in kept]
    rng = generator_from(batch.paths, "parameters")
    vectors = Distribution(distribution.mean, added).draw(rng, len(paths))
    vectors[:, kept] += batch.paths - batch.mean
    return ForecastPaths(long, [IndexPaths(batch.estimate, distribution.mean, vectors)])
