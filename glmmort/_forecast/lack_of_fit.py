"""How wrong a model's forecasts tend to be, beyond what the model itself allows for."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.optimize import nnls

from glmmort._data.table import combine, first_rows
from glmmort._engine.matrix_roots import covariance_root
from glmmort._forecast.past_errors import PastErrors
from glmmort._formula.grid import PredictionGrid
from glmmort._utils.arrays import Floats, Ints
from glmmort._utils.messages import check_memory

# The widths, in years of age, over which past squared errors and the last misfit are pooled.
_WIDE, _NARROW = 8.0, 1.5
# A squared error counts as at most this many times its expected value, so that the wild forecasts
# of a few thin ages do not widen the intervals of all.
_MOST = 25.0


@dataclass(eq=False)
class LackOfFit:
    """The mean squared error of the predictor, for each age of each group, at a horizon of h steps.

    It is ``factors * (a + b h + c h^2) + misfit``, where ``growth`` holds a, b and c.

    Attributes
    ----------
    units
        For each profile, the number of its age and group. Durations share one.
    misfit
        The square of the error with which the forecast starts.
    correlation
        That of the units' errors.
    origins, tested
        The number of refits behind it, and the longest horizon that they tested.
    """

    units: Ints
    growth: Floats
    factors: Floats
    misfit: Floats
    correlation: Floats
    origins: int
    tested: int

    def variances(self, steps: int) -> Floats:
        """Profiles down and horizons across."""
        by_horizon = _powers(steps) @ self.growth
        return (np.outer(self.factors, by_horizon) + self.misfit[:, None])[self.units]

    def draw(self, rng: np.random.Generator, count: int, steps: int) -> Floats:
        """Paths of standard normal errors, by unit and then horizon.

        Over the horizons they are a lasting error, a random walk and an error of trend.
        """
        level, walk, trend = np.sqrt(self.growth + np.array([self.misfit.mean(), 1e-12, 0]))
        ahead = np.arange(1.0, steps + 1)[:, None]
        in_time = np.hstack([level + 0 * ahead, trend * ahead, walk * np.tri(steps)])
        in_time /= np.linalg.norm(in_time, axis=1, keepdims=True)
        across = covariance_root(self.correlation)
        normal = rng.standard_normal((count, across.shape[1], steps + 2))
        return (across @ (normal @ in_time.T)).reshape(count, -1)


def learn_lack_of_fit(grid: PredictionGrid, past: PastErrors, last: PastErrors | None) -> LackOfFit:
    """From past forecasts' errors and, if the forecast starts from them, the ``last`` residuals."""
    count = len(grid.profiles)
    ages = grid.values(grid.age).to_numpy(float) if grid.age else np.zeros(count)
    names = grid.by_duration().grouping(np.arange(count))[0]
    groups = combine([grid.profiles.columns[name] for name in names], count)
    units = combine([groups, ages], count)
    ages, groups = ages[first_rows(units)], groups[first_rows(units)]
    check_memory(20.0 * len(ages) ** 2, "Use uncertainty='full', or fewer groups.")
    gaps, alike = np.abs(ages[:, None] - ages), groups[:, None] == groups
    known = ~np.isnan(past.errors)
    if not known.any():
        raise ValueError("No past forecast can be compared with the data. Use uncertainty='full'.")
    squares, noise = np.nan_to_num(past.errors**2 - past.noise), np.nan_to_num(past.noise)
    # With few deaths, chance alone must not pass for lack of fit, so one standard error comes off.
    cells = known.sum(axis=(1, 2)).max()
    squares -= noise * np.sqrt(2 / cells)
    growth, squares = _growth(squares, noise, known)
    expected = np.maximum(_powers(known.shape[2]) @ growth, 1e-8)
    weights = known * expected / (expected + noise) ** 2

    def pooled(by_profile: Floats, width: float) -> Floats:
        return (alike * np.exp(-((gaps / width) ** 2) / 2)) @ np.bincount(units, by_profile)

    # An age's own record counts for half, and that of all ages for the rest.
    own, total = (pooled((weights * x).sum(axis=(0, 2)), _WIDE) for x in (squares, expected))
    factors = (1 + np.divide(own, total, out=np.ones(len(own)), where=total > 0).clip(0)) / 2
    misfit = np.zeros(len(ages))
    if last is not None:
        precisions = np.nan_to_num(1 / last.noise)
        information = precisions.sum(axis=(0, 2))
        variance = 1 / np.maximum(information, 1e-300)
        mean = np.nansum(precisions * last.errors, axis=(0, 2)) * variance
        share = np.where(information > 0, 1 / (variance + expected[0]).clip(max=1e100) ** 2, 0)
        total = np.maximum(pooled(share, _NARROW), 1e-300)
        # It counts only as far as it exceeds the noise by three standard errors.
        error = np.sqrt(2 * pooled((share * variance) ** 2, _NARROW / 2**0.5)) / total
        misfit = (pooled(share * (mean**2 - variance), _NARROW) / total - 3 * error).clip(0)
    correlation = _correlation(past, units, expected, gaps, alike)
    origins, tested = known.any(axis=(1, 2)).sum(), np.flatnonzero(known.any(axis=(0, 1)))[-1] + 1
    return LackOfFit(units, growth, factors, misfit, correlation, int(origins), int(tested))


def _powers(steps: int) -> Floats:
    return np.vander(np.arange(1.0, steps + 1), 3, increasing=True)


def _growth(squares: Floats, noise: Floats, known: Floats) -> tuple[Floats, Floats]:
    """The coefficients by weighted least squares, none negative, and the squares as used."""
    powers = _powers(squares.shape[2])
    expected = np.full(len(powers), 1e-3)
    for _ in range(8):
        weights, used = (
            known / (expected + noise) ** 2,
            squares.clip(max=_MOST * (expected + noise)),
        )
        root = np.sqrt(weights.sum(axis=(0, 1)))
        growth = nnls(
            powers * root[:, None], (weights * used).sum(axis=(0, 1)) / root.clip(1e-300)
        )[0]
        expected = np.maximum(powers @ growth, 1e-5)
    return growth, used


def _correlation(
    past: PastErrors, units: Ints, expected: Floats, gaps: Floats, alike: Floats
) -> Floats:
    """A part that is common to all ages and one that decays with their gap, lower between groups.

    It is the one nearest to the products of the past errors of different units.
    """
    weights = np.nan_to_num(expected / (expected + past.noise))
    limit = np.sqrt(_MOST * (expected + past.noise))
    scores = np.nan_to_num(past.errors.clip(-limit, limit) / np.sqrt(expected)) * weights
    sums, totals = np.zeros((2, len(gaps), scores.shape[0] * scores.shape[2]))
    for target, values in ((sums, scores), (totals, weights)):
        np.add.at(target, units, values.swapaxes(0, 1).reshape(len(units), -1))
    products, precisions = sums @ sums.T, totals @ totals.T
    np.fill_diagonal(products, 0)
    np.fill_diagonal(precisions, 0)
    lags, places = np.unique(np.where(alike, gaps, -1 - gaps), return_inverse=True)
    products, precisions = (np.bincount(places.ravel(), x.ravel()) for x in (products, precisions))
    distances = np.where(lags < 0, -1 - lags, lags)

    def shape(common: float, length: float, between: float) -> Floats:
        return (common + (1 - common) * np.exp(-distances / length)) * np.where(
            lags < 0, between, 1
        )

    shares = np.linspace(1, 0, 11)
    candidates = product(shares, 2.0 ** np.arange(6, -1, -1), shares if (lags < 0).any() else [1])
    best = min((shape(*x) for x in candidates), key=lambda x: precisions @ x**2 - 2 * products @ x)
    return best[places].reshape(gaps.shape)
