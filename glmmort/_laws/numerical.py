"""The integral and the derivatives of a hazard of which only the values are known."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from glmmort._data.labels import OLDEST
from glmmort._utils.arrays import Floats, Ints, Mask

# The ends of the panels: eighths of a year, crowded towards birth, where a hazard may be infinite.
_EDGES = np.concatenate(
    [np.geomspace(1e-100, 1e-6, 95), np.geomspace(2e-6, 0.9, 40), np.arange(1, 2 * OLDEST, 0.125)]
)
# The relative step of a central difference, near the cube root of the machine's precision.
_STEP = 1e-5
# No life outlasts this hazard, and sums of it do not overflow.
_HIGHEST = 1e200
# Two rules of the same degree on (-1, 1): Gauss's, and Lobatto's with its ends moved just inside.
# They differ on a panel wherever in it the hazard jumps.
_GAUSS = np.polynomial.legendre.leggauss(4)
_LOBATTO = (
    np.array([1e-9 - 1, -np.sqrt(3 / 7), 0, np.sqrt(3 / 7), 1 - 1e-9]),
    np.array([9, 49, 64, 49, 9]) / 90,
)
# A rough panel is cut into this many pieces, at most this many times over.
_PIECES, _DEPTH = 16, 12
# More rough panels than this mean noise and not jumps, and cutting them would exhaust the memory.
_MOST_ROUGH = 20_000
# The error that is accepted: relative to a panel's integral, and in all at the last depth.
_TOLERANCE = 1e-6
# An error below this in a cumulative hazard moves no probability, however small the integral is.
_NEGLIGIBLE_ERROR = 1e-12
# Nobody survives a cumulative hazard of this, so its precision does not matter.
_FATAL = 1e3
# Near birth, age times hazard measures the integral so far, and is ignored below the first of
# these. If it grows as a lower power of the age than the second, the integral diverges.
_NEGLIGIBLE_HEAD, _LEAST_POWER = 1e-14, 1e-6


class Panels(NamedTuple):
    """Intervals of age, with the points and weights of the two rules in log age, panels down."""

    lower: Floats
    upper: Floats
    ages: Floats
    weights: Floats
    check_ages: Floats
    check_weights: Floats


@dataclass(eq=False)
class NumericalHazard:
    """The functions of a `Hazard`, from ``values`` of the ages and a vector of real parameters.

    ``units`` holds the scale of each parameter that may have either sign, and 0 for the others.
    ``check`` is called before each use.
    """

    values: Callable[[Floats, Floats], Floats]
    units: Floats
    check: Callable[[], None]

    def hazard(self, x: Floats, *theta: Any) -> Any:
        def slope(up: Floats, down: Floats) -> Floats:
            return _change(self.values(x, up), self.values(x, down))

        self.check()
        values = self.values(x, _real(theta))
        # After birth an infinite hazard is an overflow, which would make a share of 0 NaN.
        return self._with_slopes(np.where(x > 0, values.clip(max=_HIGHEST), values), theta, slope)

    def cumulative(self, x: Floats, *theta: Any) -> Any:
        """The integral from birth. It passes over NaN, so it holds only away from the `gaps`."""
        self.check()
        panels, places = _grid(np.asarray(x, dtype=float).tobytes())
        parts, smooth = _integrate(partial(self._at, _real(theta)), panels)

        def total(parts: Floats) -> Floats:
            return np.append(0, np.cumsum(parts))[places]

        def slope(up: Floats, down: Floats) -> Floats:
            if not smooth:  # A jump may move with the parameters.
                high, low = (_integrate(partial(self._at, p), panels)[0] for p in (up, down))
                return total(high - low)
            change = _change(*(self._at(p, panels.ages) for p in (up, down)))
            return total(_sums(change, panels.weights))

        return self._with_slopes(total(parts), theta, slope)

    def gaps(self, theta: Floats) -> Floats:
        """The ages, on a fine grid, at which the hazard is negative, NaN or not integrable."""
        ages = _grid(_EDGES[-1:].tobytes())[0].ages.ravel()
        values = self.values(ages, theta)
        bad: Mask = ~(values >= 0)
        bad[0] |= _from_birth(ages, values) == np.inf
        return ages[bad]

    def _at(self, theta: Floats, ages: Floats) -> Floats:
        return self.values(ages.ravel(), theta).reshape(ages.shape)

    def _with_slopes(
        self, value: Floats, theta: Any, change: Callable[[Floats, Floats], Floats]
    ) -> Any:
        """Answer a complex step with central differences, which ``change`` gives.

        The user's function thus sees only real numbers, and need not be analytic.
        """
        params, real = np.array(theta).reshape(len(theta), -1), _real(theta)
        if not np.iscomplexobj(params):
            return value
        steps = np.diag(_STEP * np.where(self.units > 0, self.units, real))
        slopes = [change(real + step, real - step) / (2 * step.sum()) for step in steps]
        return value + 1j * (params.imag.T @ np.array(slopes))


def _real(theta: Any) -> Floats:
    return np.array(theta).reshape(len(theta), -1)[:, 0].real


def _change(high: Floats, low: Floats) -> Floats:
    with np.errstate(invalid="ignore"):
        change = high - low
    return np.where(np.abs(change) < _HIGHEST, change, 0)


def _sums(values: Floats, weights: Floats) -> Floats:
    finite = np.where(np.isnan(values), 0, values).clip(-_HIGHEST, _HIGHEST)
    return np.einsum("ij,ij->i", finite, weights)


def _from_birth(ages: Floats, values: Floats) -> float:
    """The integral before the first edge, where the hazard is taken to be a power of the age."""
    first, second = ages[:2] * values[:2]
    if not first > _NEGLIGIBLE_HEAD:
        return 0.0
    with np.errstate(all="ignore"):
        power = np.log(second / first) / np.log(ages[1] / ages[0])
    return first * (_EDGES[0] / ages[0]) ** power / power if power > _LEAST_POWER else np.inf


def _integrate(
    hazard: Callable[[Floats], Floats], panels: Panels, depth: int = 0
) -> tuple[Floats, bool]:
    """The integral over each panel, and whether the first rule was enough for them all."""
    values, others = hazard(panels.ages), hazard(panels.check_ages)
    parts = _sums(values, panels.weights)
    errors = np.abs(parts - _sums(others, panels.check_weights))
    rough = (errors > _TOLERANCE * parts + _NEGLIGIBLE_ERROR) & (parts < _FATAL)
    # Precision is no use where the hazard is invalid.
    rough[rough] = (values[rough] >= 0).all(axis=1) & (others[rough] >= 0).all(axis=1)
    if rough.sum() > _MOST_ROUGH or (depth == _DEPTH and errors[rough].sum() > _TOLERANCE):
        raise ValueError(
            "The hazard of the CustomLaw is too irregular to integrate near age "
            f"{panels.lower[rough][0]:.4g}. Make the function finite and piecewise smooth."
        )
    smooth = not rough.any()
    if not smooth and depth < _DEPTH:
        cuts = np.linspace(panels.lower[rough], panels.upper[rough], _PIECES + 1, axis=1)
        finer = _integrate(hazard, _panels(cuts[:, :-1].ravel(), cuts[:, 1:].ravel()), depth + 1)
        parts[rough] = finer[0].reshape(-1, _PIECES).sum(axis=1)
    if depth == 0:
        head = _from_birth(panels.ages[0], values[0])
        if 0 < head < np.inf:
            parts[0] += head
            smooth = False
    return parts, smooth


def _panels(lower: Floats, upper: Floats) -> Panels:
    halves = np.log1p((upper - lower) / lower)[:, None] / 2
    rules = []
    for roots, weights in (_GAUSS, _LOBATTO):
        ages = lower[:, None] * np.exp(halves * (roots + 1))
        rules += [ages, halves * weights * ages]
    return Panels(lower, upper, *rules)


@lru_cache(maxsize=8)
def _grid(key: bytes) -> tuple[Panels, Ints]:
    """The panels up to the oldest of some ages, and the panel edge that each of these is."""
    x = np.maximum(np.frombuffer(key), _EDGES[0])
    edges = np.union1d(_EDGES[: np.searchsorted(_EDGES, x.max(initial=1), side="right")], x)
    return _panels(edges[:-1], edges[1:]), np.searchsorted(edges, x)
