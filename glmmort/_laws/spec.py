"""How components combine into a law, and the scale on which its parameters are estimated.

Parameters run down the first axis of ``theta``, and its other axes broadcast with the ages.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from glmmort._data.labels import OLDEST
from glmmort._laws.starts import CrudeHazard, Starts
from glmmort._utils.arrays import TINY, Floats, Ints, Mask

# A complex step subtracts nothing, so it can be small enough to leave no error of truncation.
_STEP = 1e-60
# The log weight that stands for an absent main component, so that the others' ratios are finite.
_LEAST_LOG_WEIGHT = -700
# The spacing, in years, of the ages that stand for a run of invalid ones.
_GAP_STEP = 1 / 32
_NONE = np.zeros(0)


class Parameter(NamedTuple):
    """A parameter with bounds, which apply to its ratio to any named in ``over``.

    It is positive and sought by its logarithm, unless it has a ``unit``. Then it may have either
    sign, and is sought as a multiple of that.
    """

    name: str
    low: float
    high: float
    over: str = ""
    unit: float = 0.0


class Component(NamedTuple):
    """One part of a law. Among several, its first parameter is its level, and 0 removes it."""

    name: str
    curve: Any
    parameters: tuple[Parameter, ...]

    @property
    def is_custom(self) -> bool:
        """Whether the curve is a user's function, which alone can be invalid at some ages."""
        return getattr(self.curve, "gaps", None) is not None


@dataclass(frozen=True)
class LawSpec:
    """A law whose components' hazards add up.

    ``starts`` gives starting values from the data. ``main`` is the component that is never removed.
    ``scalable`` says that a multiple of the hazard is the same law with other parameters, and
    ``singular_at_birth`` that the hazard at age 0 is zero or infinite. ``alike`` holds the groups
    of components that are the same law, and ``advice`` follows a message about a failed search.
    """

    title: str
    text: str
    components: tuple[Component, ...]
    starts: Callable[[CrudeHazard], Starts]
    main: int = -1
    scalable: bool = True
    singular_at_birth: bool = False
    alike: tuple[tuple[int, ...], ...] = ()
    advice: str = ""

    @cached_property
    def parameters(self) -> list[Parameter]:
        return [parameter for part in self.components for parameter in part.parameters]

    @cached_property
    def names(self) -> list[str]:
        return [parameter.name for parameter in self.parameters]

    @cached_property
    def positions(self) -> list[Ints]:
        """The parameters of each component."""
        ends = np.cumsum([len(part.parameters) for part in self.components])
        return np.split(np.arange(ends[-1]), ends[:-1])

    @cached_property
    def levels(self) -> Ints:
        """The parameters that may be 0."""
        first = np.array([own[0] for own in self.positions])
        return first if len(first) > 1 else first[:0]

    @property
    def weights(self) -> Ints:
        """The parameters that sum to 1."""
        return self.levels[:0]

    @cached_property
    def main_weight(self) -> Ints:
        """The weight, if there are any, against which the others are sought."""
        return self.weights[[self.main]] if len(self.weights) else self.weights

    @cached_property
    def signed(self) -> Mask:
        """The parameters that may have either sign."""
        return self._units > 0

    @cached_property
    def is_custom(self) -> bool:
        """Whether any component is a user's function."""
        return any(part.is_custom for part in self.components)

    @property
    def free_parameters(self) -> int:
        """The number of free parameters."""
        return len(self.names) - bool(len(self.weights))

    @cached_property
    def limits(self) -> tuple[Floats, Floats]:
        low, high = np.array([(x.low, x.high) for x in self.parameters], dtype=float).T
        return self._scaled(low), self._scaled(high)

    def cumulative(self, x: Floats, theta: Any) -> Any:
        """An integral of the hazard: minus the log of survival, plus a constant."""
        return sum(curve.cumulative(x, *own) for _, curve, own in self._present(theta))

    def parts(self, x: Floats, theta: Any) -> dict[str, Any]:
        """The share of the hazard of each component that is present."""
        return {name: curve.hazard(x, *own) for name, curve, own in self._present(theta)}

    def hazard(self, x: Floats, theta: Any) -> Any:
        return sum(self.parts(x, theta).values())

    def cumulative_slopes(self, x: Floats, theta: Floats) -> Floats:
        """The derivatives of `cumulative`, ages down and parameters across."""
        return gradient(self.cumulative, x, theta)

    def gaps(self, theta: Floats) -> Floats:
        """The ages, in order, at which a user's hazard is invalid."""
        if not self.is_custom:
            return _NONE
        # Outside a mixture, a user's hazard is the only component.
        return self.components[0].curve.gaps(theta[self.positions[0]])

    def undefined(self, theta: Floats, lower: Floats, upper: Floats) -> Mask:
        """The age intervals that meet any of the `gaps`."""
        gaps = self.gaps(theta)
        return np.searchsorted(gaps, upper, side="right") > np.searchsorted(gaps, lower)

    def in_order(self, theta: Floats) -> Floats:
        """The same law, with components that are alike running from the shortest-lived."""
        ordered, ages = theta.copy(), np.arange(0.5, 130)

        def lifetime(component: int) -> float:
            if theta[self.levels[component]] == 0:
                return -1.0
            return np.exp(-self.cumulative(ages, self.alone(theta, component))).sum()

        for group in self.alike:
            for place, source in zip(group, sorted(group, key=lifetime), strict=True):
                ordered[self.positions[place]] = theta[self.positions[source]]
        return ordered

    def alone(self, theta: Floats, component: int) -> Floats:
        """The parameters with every other component removed."""
        single = theta.copy()
        single[np.setdiff1d(self.levels, self.positions[component])] = 0
        return single

    def natural(self, internal: Floats) -> Floats:
        """From the search's logarithms, where minus infinity is 0, to parameters."""
        theta = np.exp(np.where(self.signed, 0, internal))
        theta[self.signed] = internal[self.signed] * self._units[self.signed]
        theta *= np.append(theta, 1.0)[self._over]
        theta[self.weights] /= theta[self.weights].sum()
        return theta

    def internal(self, theta: Floats) -> Floats:
        """The inverse of `natural`."""
        logs = self._scaled(theta / np.append(theta, 1.0)[self._over])
        logs[self.weights] -= np.maximum(logs[self.main_weight], _LEAST_LOG_WEIGHT)
        return logs

    def slopes(self, theta: Floats) -> Floats:
        """The derivative of `natural`, parameters down and logarithms across."""
        identity = np.eye(len(theta) + 1, len(theta))
        relative = identity[:-1] + identity[self._over]
        relative[np.ix_(self.weights, self.weights)] -= theta[self.weights]
        return np.where(self.signed, self._units, theta)[:, None] * relative

    def _scaled(self, values: Floats) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(self.signed, values / self._units, np.log(values))

    @cached_property
    def _units(self) -> Floats:
        return np.array([x.unit for x in self.parameters])

    @cached_property
    def _over(self) -> Ints:
        """The parameter of which each is sought as a multiple, or -1 for an appended 1."""
        return np.array([self.names.index(x.over) if x.over else -1 for x in self.parameters])

    def _present(self, theta: Any) -> Iterator[tuple[str, Any, Any]]:
        """The name, curve and parameters of each component whose level is not 0."""
        for part, own in zip(self.components, self.positions, strict=True):
            if not len(self.levels) or np.real(theta[own[0]]).any():
                yield part.name, part.curve, theta[own]


class MixtureSpec(LawSpec):
    """A law whose survival is a weighted mean of its components' survival."""

    @property
    def weights(self) -> Ints:
        return self.levels

    def cumulative(self, x: Floats, theta: Any) -> Any:
        shares, largest = self._shares(x, theta)
        return -(largest + np.log(shares.sum(axis=0))) * (x > 0)

    def parts(self, x: Floats, theta: Any) -> dict[str, Any]:
        shares = self._shares(x, theta)[0]
        pairs = zip(self._present(theta), shares / shares.sum(axis=0), strict=True)
        return {name: share * curve.hazard(x, *own[1:]) for (name, curve, own), share in pairs}

    def cumulative_slopes(self, x: Floats, theta: Floats) -> Floats:
        # With s_i the share of the survivors in component i, the derivative by its own parameters
        # is s_i times that of its cumulative hazard, and by its weight 1 / sum(rho) - s_i / rho_i.
        shares = self._shares(x, theta)[0]
        slopes = np.zeros((len(x), len(theta)))
        present = [i for i, level in enumerate(self.levels) if theta[level]]
        for i, share in zip(present, shares / shares.sum(axis=0), strict=True):
            curve, level, rest = self.components[i].curve, self.levels[i], self.positions[i][1:]
            own = curve_gradient(curve.cumulative, x, theta[rest])
            slopes[:, rest] = share[:, None] * own
            slopes[:, level] = 1 / theta[self.weights].sum() - share / theta[level]
        return slopes

    def gaps(self, theta: Floats) -> Floats:
        # The shares of the components at any age depend on their hazards at all earlier ones.
        found = [f.gaps(own[1:]) for _, f, own in self._present(theta) if f.gaps]
        first = np.concatenate([_NONE, *found]).min(initial=np.inf)
        return np.arange(first, 2 * OLDEST, _GAP_STEP) if first < np.inf else _NONE

    def _shares(self, x: Floats, theta: Any) -> tuple[Any, Floats]:
        """Each component's survivors over the largest one's, and the log of the largest."""
        total = theta[self.weights].sum(axis=0)
        present = self._present(theta)
        logs = np.array([np.log(p[0] / total) - f.cumulative(x, *p[1:]) for _, f, p in present])
        largest = logs.real.max(axis=0)
        return np.exp(logs - largest), largest


class OddsSpec(LawSpec):
    """A law whose components add up to q / (1 - q) at whole ages, with a level hazard between."""

    def cumulative(self, x: Floats, theta: Any) -> Any:
        whole = np.floor(x).astype(np.intp)
        yearly = self.hazard(np.arange(whole.max(initial=0) + 1.0), theta)
        return (np.cumsum(yearly, axis=-1) - yearly)[..., whole] + (x - whole) * yearly[..., whole]

    def parts(self, x: Floats, theta: Any) -> dict[str, Any]:
        odds = {name: curve(np.floor(x), *own) for name, curve, own in self._present(theta)}
        total = sum(odds.values()) + TINY
        return {name: part / total * np.log1p(total) for name, part in odds.items()}


def gradient(function: Callable[..., Any], x: Floats, theta: Floats) -> Floats:
    """A function's derivatives, ages down and parameters across, exact to rounding.

    For an analytic f, f'(theta) = Im f(theta + i h) / h, with an error of order h^2 (Squire and
    Trapp, 1998).
    """
    steps = _STEP * np.where(theta > 0, theta, 1.0)
    shifted = theta[:, None] + 1j * np.diag(steps)
    return function(x, shifted[:, :, None]).imag.T / steps


def curve_gradient(function: Callable[..., Any], x: Floats, theta: Floats) -> Floats:
    """As `gradient`, for a function that takes each parameter as an argument of its own."""
    return gradient(lambda ages, shifted: function(ages, *shifted), x, theta)
