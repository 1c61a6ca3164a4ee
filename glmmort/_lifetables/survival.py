"""Survival at any age and the years lived beyond it, for many paths at once."""

from functools import cached_property

import numpy as np
from scipy.special import exprel

from glmmort._lifetables.intervals import central_rate, mean_share, tilt
from glmmort._utils.arrays import Floats, Ints, Mask

# An age such as x + 12 * (1 / 12) may miss the start of an interval by rounding, up to this much.
AGE_ROUNDING = 1e-9


class SurvivalCurve:
    """Survival from q and a, with paths down and ages across.

    The last interval is one year wide and repeats for ever. Inside an interval the deaths have an
    exponential density with mean a, so they are uniform where a is half the width.

    ``alive``, ``lived`` and ``remaining`` are the life table's l, L and T, on a radix of 1.
    """

    def __init__(self, lower: Floats, q: Floats, a: Floats) -> None:
        self.lower, self.q, self.a = lower, q, a
        self.width = np.append(np.diff(lower), 1.0)
        self.alive = np.ones_like(q)
        np.cumprod(1 - q[:, :-1], axis=1, out=self.alive[:, 1:])
        self.lived = self.alive * (self.width - (self.width - a) * q)
        # The repeats of the last year sum to L / q. A select table can stop at a q of 0, and then
        # refuses any value that goes further.
        self.lived[:, -1] /= np.where(q[:, -1] > 0, q[:, -1], 1.0)
        self.remaining = np.cumsum(self.lived[:, ::-1], axis=1)[:, ::-1]

    @property
    def rates(self) -> Floats:
        return central_rate(self.q, self.a, self.width)

    @property
    def columns(self) -> tuple[Floats, Floats, Floats]:
        """The arguments that build the same curve."""
        return self.lower, self.q, self.a

    @cached_property
    def tilts(self) -> Floats:
        """The z of each interval, whose deaths have a density proportional to exp(-z u)."""
        z = np.zeros_like(self.q)
        z[:, self._is_tilted] = tilt((self.a / self.width)[:, self._is_tilted])
        return z

    def survivors(self, ages: Floats) -> Floats:
        """The share of the first age's lives that reaches each age, l(x), with paths down."""
        interval, repeats, part = self._locate(ages)
        alive = self.alive[:, interval]
        if repeats.any():
            is_beyond = repeats > 0
            alive[:, is_beyond] *= (1 - self.q[:, -1:]) ** repeats[is_beyond]
        if part.any():
            alive *= 1 - self._died(interval, part)
        return alive

    def years_after(self, ages: Floats) -> Floats:
        """The years lived beyond each age of a list, T(x), for each life at the first age."""
        interval, repeats, part = self._locate(ages)
        years = self.remaining[:, interval]
        if part.any():
            died = self._died(interval, part)
            # Survivors have lived the whole of the part gone by, and the dead a share of it.
            share = 1 - died + died * mean_share(self.tilts[:, interval] * part)
            years = years - self.alive[:, interval] * self.width[interval] * part * share
        if repeats.any():
            last_q, last_alive = self.q[:, -1:], self.alive[:, -1:]
            # After a last q of 0 only differences of T have a meaning, and every year is whole.
            years = years * (1 - last_q) ** repeats - (last_q == 0) * last_alive * repeats
        return years

    @cached_property
    def _is_tilted(self) -> Mask:
        """The intervals whose deaths are not uniform on every path."""
        return (self.a != self.width / 2).any(axis=0)

    def _died(self, interval: Ints, part: Floats) -> Floats:
        """The probability of dying in the first ``part`` of an interval.

        It is q (1 - e^(-z part)) / (1 - e^-z), which is q times the part where deaths are uniform.
        """
        died = self.q[:, interval] * part
        is_tilted = self._is_tilted[interval]
        if is_tilted.any():
            z = self.tilts[:, interval[is_tilted]]
            died[:, is_tilted] *= exprel(-z * part[is_tilted]) / exprel(-z)
        return died

    def _locate(self, ages: Floats) -> tuple[Ints, Floats, Floats]:
        """Each age's interval, the whole years spent in the last one, and the share gone by."""
        interval = self.lower.searchsorted(ages + AGE_ROUNDING, side="right") - 1
        part = (ages - self.lower[interval]) / self.width[interval]
        is_last = interval == len(self.lower) - 1
        repeats = np.where(is_last, np.floor(part + AGE_ROUNDING), 0.0)
        part = part - repeats
        return interval, repeats, np.where(part > AGE_ROUNDING, part, 0.0)
