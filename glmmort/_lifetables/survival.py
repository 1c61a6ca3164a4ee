"""Survival at any age and the sums over it, for many paths at once."""

import math

import numpy as np
from scipy.special import exprel

from glmmort._lifetables.interest import Discount
from glmmort._lifetables.intervals import central_rate, mean_share, tilt
from glmmort._utils.arrays import Floats, Ints
from glmmort._utils.messages import show


class SurvivalCurve:
    """Survival from q and a, with paths down and ages across.

    The last interval is one year wide and repeats for ever. Inside an interval the deaths have an
    exponential density with mean a, so they are uniform where a is half the width.
    """

    def __init__(self, lower: Floats, q: Floats, a: Floats) -> None:
        self.lower, self.q, self.a = lower, q, a
        self.width = np.append(np.diff(lower), 1.0)
        self.alive = np.ones_like(q)
        np.cumprod(1 - q[:, :-1], axis=1, out=self.alive[:, 1:])
        self.lived = self.alive * (self.width - (self.width - a) * q)
        # A select table can stop at a zero rate; it then refuses any value that goes further.
        self.lived[:, -1] /= np.where(q[:, -1] > 0, q[:, -1], 1.0)
        self.remaining = np.cumsum(self.lived[:, ::-1], axis=1)[:, ::-1]

    @property
    def rates(self) -> Floats:
        return central_rate(self.q, self.a, self.width)

    @property
    def columns(self) -> tuple[Floats, Floats, Floats]:
        """The arguments that build the same curve."""
        return self.lower, self.q, self.a

    def survivors(self, ages: Floats) -> Floats:
        """The share of the first age's lives that reaches each age."""
        at, repeats, part = self._locate(ages)
        alive = self.alive[:, at]
        if repeats.any():
            alive[:, repeats > 0] *= (1 - self.q[:, -1:]) ** repeats[repeats > 0]
        inside = part > 0
        if inside.any():
            used, position = np.unique(at[inside], return_inverse=True)
            z = tilt(self.a[:, used] / self.width[used])[:, position]
            alive[:, inside] *= 1 - self.q[:, at[inside]] * _died(z, part[inside])
        return alive

    def at(self, age: float) -> Floats:
        return self.survivors(np.array([age]))[:, 0]

    def years_after(self, age: float) -> Floats:
        """The years lived beyond an age, for each life at the first age."""
        if math.isinf(age):
            return np.zeros(len(self.q))
        at, repeats, part = (item[0] for item in self._locate(np.array([age])))
        years = self.remaining[:, at]
        if part > 0:
            q, width = self.q[:, at], self.width[at]
            z = tilt(self.a[:, at] / width)
            died = q * _died(z, part)
            spent = width * part * (1 - died + died * mean_share(z * part))
            years = years - self.alive[:, at] * spent
        return years * (1 - self.q[:, -1]) ** repeats

    def discounted(
        self, start: float, years: float, v: Discount, frequency: int = 1, deaths: bool = False
    ) -> Floats:
        """The value at ``start`` of 1 a year in advance to those alive, or of 1 after each death.

        It is for each life at the first age. Once in the last interval and at the last rate of
        interest, each year is a fixed multiple of the one before: a geometric series.
        """
        listed = int(min(years, max(math.ceil(self.lower[-1] - start), v.uneven_years) + 1))
        if listed == 0:
            return np.zeros(len(self.q))
        times = np.arange(listed * frequency + deaths) / frequency
        amounts = self.survivors(start + times)
        weights = v(times) / frequency
        if deaths:
            amounts, weights = amounts[:, :-1] - amounts[:, 1:], weights[1:]
        total = np.einsum("ij,j->i", amounts, weights)
        if years == listed:
            return total
        final = np.einsum("ij,j->i", amounts[:, -frequency:], weights[-frequency:])
        ratio = np.where(final > 0, (1 - self.q[:, -1]) / (1 + v.rates[-1]), 0.0)
        if math.isinf(years):
            if (ratio >= 1).any():
                raise ValueError(
                    f"At interest {show(v.rates[-1])} the payments grow faster than the lives of "
                    f"age {show(self.lower[-1])} and over die, so the value is infinite. Give a "
                    "term, or closure='gompertz'."
                )
            return total + final * ratio / (1 - ratio)
        growth, more = np.log(np.maximum(ratio, 1e-300)), years - listed
        return total + final * ratio * more * exprel(more * growth) / exprel(growth)

    def _locate(self, ages: Floats) -> tuple[Ints, Floats, Floats]:
        """Each age's interval, the whole years spent in the last one, and the share gone by."""
        at = np.searchsorted(self.lower, ages + 1e-9, side="right") - 1
        part = (ages - self.lower[at]) / self.width[at]
        repeats = np.where(at == len(self.lower) - 1, np.floor(part + 1e-9), 0.0)
        part = part - repeats
        return at, repeats, np.where(part > 1e-9, part, 0.0)


def _died(z: Floats, part: Floats) -> Floats:
    """The share of an interval's deaths that falls in its first ``part``."""
    return part * exprel(-z * part) / exprel(-z)
