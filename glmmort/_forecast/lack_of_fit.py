"""How wrong a model's forecasts tend to be, beyond what the model itself allows for."""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import nnls

from glmmort._data.table import combine, first_rows
from glmmort._engine.matrix_roots import covariance_root
from glmmort._forecast.past_errors import PastErrors
from glmmort._formula.grid import PredictionGrid
from glmmort._utils.arrays import TINY, Floats, Ints, Mask
from glmmort._utils.messages import check_memory

# The widths, in years of age, over which past squared errors and the last misfit are pooled.
_WIDE, _NARROW = 8.0, 1.5
# A squared error counts as at most this many times its expected value, so that the wild forecasts
# of a few thin ages do not widen the intervals of all.
_MOST = 25.0
# The last misfit counts only as far as it exceeds the noise by this many standard errors, since it
# is tried at every age.
_MISFIT_MARGIN = 3
# The weights of the growth curve depend on the curve, so it is refitted this many times. It starts
# from errors of about 3%, and is kept above 0.3% so that no horizon takes all the weight.
_PASSES, _FIRST_VARIANCE, _LEAST_WEIGHTING_VARIANCE = 8, 1e-3, 1e-5
# These keep divisors above zero where the past errors show no lack of fit at all.
_LEAST_VARIANCE, _LEAST_WALK = 1e-8, 1e-12
# The correlations that are tried: shares from 1 to 0 in tenths, and lengths of 64 years down to 1.
_SHARES, _LENGTHS = np.linspace(1, 0, 11), 2.0 ** np.arange(6, -1, -1)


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
    steps
        The step of the errors' own path, from 0, that each future year takes. They differ from 0,
        1, 2 and so on where the errors are those of a reference with other years.
    """

    units: Ints
    growth: Floats
    factors: Floats
    misfit: Floats
    correlation: Floats
    origins: int
    tested: int
    steps: Ints | None = None

    def variances(self, steps: int) -> Floats:
        """Profiles down and horizons across."""
        by_horizon = _powers(steps) @ self.growth
        return (np.outer(self.factors, by_horizon) + self.misfit[:, None])[self.units]

    def draw(self, rng: np.random.Generator, count: int, steps: int) -> Floats:
        """Paths of standard normal errors, by unit and then horizon."""
        across = covariance_root(self.correlation)
        in_time = self._root_in_time(steps)
        normal = rng.standard_normal((count, across.shape[1], in_time.shape[1]))
        return (across @ (normal @ in_time.T)).reshape(count, -1)

    def sum_variances(self, weights: sparse.csr_array, steps: int) -> Floats:
        """The variance of each sum of those errors whose weights run across."""
        in_time, variances = self._root_in_time(steps), []
        for row in range(weights.shape[0]):
            by_unit = weights[[row]].toarray().reshape(-1, steps) @ in_time
            variances.append((by_unit * (self.correlation @ by_unit)).sum())
        return np.array(variances)

    def _root_in_time(self, years: int) -> Floats:
        """Over the horizons, the errors are a lasting one, a random walk and an error of trend."""
        level, walk, trend = np.sqrt(self.growth + np.array([self.misfit.mean(), _LEAST_WALK, 0]))
        taken = np.arange(years) if self.steps is None else self.steps
        steps = taken[-1] + 1
        ahead = np.arange(1.0, steps + 1)[:, None]
        root = np.hstack([np.full((steps, 1), level), trend * ahead, walk * np.tri(steps)])
        return (root / np.linalg.norm(root, axis=1, keepdims=True))[taken]


class _Units(NamedTuple):
    """The ages of each group, which the profiles of different durations share.

    Attributes
    ----------
    of_profile
        The number of each profile's unit.
    age_gaps, same_group
        For each pair of units, the years between their ages, and whether they are of one group.
    """

    of_profile: Ints
    age_gaps: Floats
    same_group: Mask

    def pooled(self, by_profile: Floats, width: float) -> Floats:
        """For each unit, a sum over its group's profiles with a normal kernel in age."""
        kernel = self.same_group * np.exp(-((self.age_gaps / width) ** 2) / 2)
        return kernel @ np.bincount(self.of_profile, by_profile)


def learn_lack_of_fit(grid: PredictionGrid, past: PastErrors, last: PastErrors | None) -> LackOfFit:
    """From past forecasts' errors and, if the forecast starts from them, the ``last`` residuals.

    The steps are listed under "calibrated" in the notes of `MortalityResults.forecast`.
    """
    units = _units(grid)
    known = ~np.isnan(past.errors)
    if not known.any():
        raise ValueError("No past forecast can be compared with the data. Use uncertainty='full'.")
    squares, noise = np.nan_to_num(past.errors**2 - past.noise), np.nan_to_num(past.noise)
    # With few deaths, chance alone must not pass for lack of fit, so one standard error comes off.
    cells = known.sum(axis=(1, 2)).max()
    squares -= noise * np.sqrt(2 / cells)

    growth, squares = _growth(squares, noise, known)
    expected = np.maximum(_powers(known.shape[2]) @ growth, _LEAST_VARIANCE)
    factors = _age_factors(units, squares, expected, known * expected / (expected + noise) ** 2)
    misfit = np.zeros(len(factors)) if last is None else _misfit(units, last, expected[0])
    return LackOfFit(
        units.of_profile,
        growth,
        factors,
        misfit,
        _correlation(units, past, expected),
        origins=int(known.any(axis=(1, 2)).sum()),
        tested=int(np.flatnonzero(known.any(axis=(0, 1)))[-1]) + 1,
    )


def _units(grid: PredictionGrid) -> _Units:
    count = len(grid.profiles)
    ages = grid.values(grid.age).to_numpy(float) if grid.age else np.zeros(count)
    names = grid.by_duration().grouping(np.arange(count))[0]
    groups = combine([grid.profiles.columns[name] for name in names], count)
    units = combine([groups, ages], count)
    ages, groups = ages[first_rows(units)], groups[first_rows(units)]
    check_memory(20.0 * len(ages) ** 2, "Use uncertainty='full', or fewer groups.")
    return _Units(units, np.abs(ages[:, None] - ages), groups[:, None] == groups)


def _powers(steps: int) -> Floats:
    """The columns 1, h and h^2 for the horizons h."""
    return np.vander(np.arange(1.0, steps + 1), 3, increasing=True)


def _growth(squares: Floats, noise: Floats, known: Mask) -> tuple[Floats, Floats]:
    """The curve's coefficients by weighted least squares, none negative, and the capped squares.

    A squared normal error has a variance in proportion to the square of its expected value.
    """
    powers = _powers(squares.shape[2])
    expected = np.full(len(powers), _FIRST_VARIANCE)
    for _ in range(_PASSES):
        weights = known / (expected + noise) ** 2
        capped = squares.clip(max=_MOST * (expected + noise))
        # The squares of one horizon enter through their weighted mean.
        root = np.sqrt(weights.sum(axis=(0, 1)))
        targets = (weights * capped).sum(axis=(0, 1)) / root.clip(TINY)
        growth = nnls(powers * root[:, None], targets)[0]
        expected = np.maximum(powers @ growth, _LEAST_WEIGHTING_VARIANCE)
    return growth, capped


def _age_factors(units: _Units, squares: Floats, expected: Floats, weights: Floats) -> Floats:
    """Each unit's multiple of the curve. Its own record counts for half, and 1 for the rest."""
    own = units.pooled((weights * squares).sum(axis=(0, 2)), _WIDE)
    on_curve = units.pooled((weights * expected).sum(axis=(0, 2)), _WIDE)
    ratios = np.divide(own, on_curve, out=np.ones(len(own)), where=on_curve > 0)
    return (1 + ratios.clip(0)) / 2


def _misfit(units: _Units, last: PastErrors, first_variance: float) -> Floats:
    """The square of each unit's mean residual in the last periods, less what noise explains."""
    precisions = np.nan_to_num(1 / last.noise)
    information = precisions.sum(axis=(0, 2))
    variance = 1 / np.maximum(information, TINY)
    mean = np.nansum(precisions * last.errors, axis=(0, 2)) * variance
    with np.errstate(over="ignore"):  # A profile with no information gets no weight.
        weights = np.where(information > 0, 1 / (variance + first_variance) ** 2, 0)
    total = np.maximum(units.pooled(weights, _NARROW), TINY)
    excess = units.pooled(weights * (mean**2 - variance), _NARROW) / total
    # A squared mean has the variance 2 v^2, and the square of a normal kernel is a narrower one.
    error = np.sqrt(2 * units.pooled((weights * variance) ** 2, _NARROW / 2**0.5)) / total
    return (excess - _MISFIT_MARGIN * error).clip(0)


def _correlation(units: _Units, past: PastErrors, expected: Floats) -> Floats:
    """The correlation of the units' errors, as (c + (1 - c) exp(-age gap / length)) b.

    Here c is the part common to all ages, and b is 1 within a group and at most 1 between groups.
    They are those of a grid that come nearest to the products of different units' past errors.
    """
    weights = np.nan_to_num(expected / (expected + past.noise))
    limit = np.sqrt(_MOST * (expected + past.noise))
    scores = np.nan_to_num(past.errors.clip(-limit, limit) / np.sqrt(expected)) * weights

    # Pairs of units with the same gap, within a group or between two, have the same correlation.
    signed_gaps = np.where(units.same_group, units.age_gaps, -1 - units.age_gaps)
    kinds, kind_of_pair = np.unique(signed_gaps, return_inverse=True)
    is_between = kinds < 0
    gaps = np.where(is_between, -1 - kinds, kinds)

    def products_by_kind(values: Floats) -> Floats:
        by_profile = values.swapaxes(0, 1).reshape(len(units.of_profile), -1)
        by_unit = np.zeros((len(signed_gaps), by_profile.shape[1]))
        np.add.at(by_unit, units.of_profile, by_profile)
        by_pair = by_unit @ by_unit.T
        np.fill_diagonal(by_pair, 0)
        return np.bincount(kind_of_pair.ravel(), by_pair.ravel())

    products, precisions = products_by_kind(scores), products_by_kind(weights)
    grid = product(_SHARES, _LENGTHS, _SHARES if is_between.any() else [1])
    candidates = (
        (common + (1 - common) * np.exp(-gaps / length)) * np.where(is_between, between, 1)
        for common, length, between in grid
    )
    # This is the weighted sum of squared distances from the products, less a constant.
    best = min(candidates, key=lambda x: precisions @ x**2 - 2 * products @ x)
    return best[kind_of_pair].reshape(signed_gaps.shape)
