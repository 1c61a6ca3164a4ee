"""Survival at any age and the sums over it, for many paths at once."""

import math

import numpy as np
from scipy.special import exprel

from glmmort._lifetables.interest import Discount
from glmmort._lifetables.intervals import central_rate, mean_share, tilt
from glmmort._utils.arrays import TINY, Floats, Ints
from glmmort._utils.messages import show

# An age such as x + 12 * (1 / 12) may miss the start of an interval by rounding, up to this much.
_AGE_ROUNDING = 1e-9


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

    def survivors(self, ages: Floats) -> Floats:
        """The share of the first age's lives that reaches each age."""
        interval, repeats, part = self._locate(ages)
        alive = self.alive[:, interval]
        if repeats.any():
            alive[:, repeats > 0] *= (1 - self.q[:, -1:]) ** repeats[repeats > 0]
        inside = part > 0
        if inside.any():
            distinct, position = np.unique(interval[inside], return_inverse=True)
            z = tilt(self.a[:, distinct] / self.width[distinct])[:, position]
            alive[:, inside] *= 1 - self.q[:, interval[inside]] * _died(z, part[inside])
        return alive

    def at(self, age: float) -> Floats:
        """Each path's survivors at one age, l(x)."""
        return self.survivors(np.array([age]))[:, 0]

    def years_after(self, age: float) -> Floats:
        """The years lived beyond an age, T(x), for each life at the first age."""
        if math.isinf(age):
            return np.zeros(len(self.q))
        (interval,), (repeats,), (part,) = self._locate(np.array([age]))
        years = self.remaining[:, interval]
        if part > 0:
            q, width = self.q[:, interval], self.width[interval]
            z = tilt(self.a[:, interval] / width)
            died = q * _died(z, part)
            # Survivors have lived the whole of the part gone by, and the dead a share of it.
            spent = width * part * (1 - died + died * mean_share(z * part))
            years = years - self.alive[:, interval] * spent
        return years * (1 - self.q[:, -1]) ** repeats

    def discounted(
        self,
        start: float,
        years: float,
        discount: Discount,
        frequency: int = 1,
        deaths: bool = False,
    ) -> Floats:
        """The value at ``start`` of 1 a year in advance to those alive, or of 1 after each death.

        For each life at the first age, and with x the start, these are the sums over the years k of
        v(k) l(x + k), or of v(k + 1) (l(x + k) - l(x + k + 1)). The terms are added one by one up
        to a whole year in the last interval and at the last rate of interest.
        """
        uneven_years = max(math.ceil(self.lower[-1] - start), discount.uneven_years)
        summed_years = int(min(years, uneven_years + 1))
        if summed_years == 0:
            return np.zeros(len(self.q))
        payments = summed_years * frequency
        times = np.arange(payments + 1 if deaths else payments) / frequency
        amounts = self.survivors(start + times)
        weights = discount(times) / frequency
        if deaths:
            amounts, weights = amounts[:, :-1] - amounts[:, 1:], weights[1:]
        total = np.einsum("ij,j->i", amounts, weights)
        if years == summed_years:
            return total
        last_year = np.einsum("ij,j->i", amounts[:, -frequency:], weights[-frequency:])
        return total + self._later_years(last_year, years - summed_years, discount.rates[-1])

    def _later_years(self, last_year: Floats, years: float, interest: float) -> Floats:
        """The value of so many more years, each worth r = (1 - q) / (1 + i) times the one before.

        The geometric series r + ... + r^n is written with exprel, so that it holds at r = 1.
        """
        ratio = np.where(last_year > 0, (1 - self.q[:, -1]) / (1 + interest), 0.0)
        if math.isinf(years):
            if (ratio >= 1).any():
                raise ValueError(
                    f"At interest {show(interest)} the payments grow faster than the lives of "
                    f"age {show(self.lower[-1])} and over die, so the value is infinite. Give a "
                    "term, or closure='gompertz'."
                )
            return last_year * ratio / (1 - ratio)
        growth = np.log(np.maximum(ratio, TINY))
        return last_year * ratio * years * exprel(years * growth) / exprel(growth)

    def _locate(self, ages: Floats) -> tuple[Ints, Floats, Floats]:
        """Each age's interval, the whole years spent in the last one, and the share gone by."""
        interval = np.searchsorted(self.lower, ages + _AGE_ROUNDING, side="right") - 1
        part = (ages - self.lower[interval]) / self.width[interval]
        is_last = interval == len(self.lower) - 1
        repeats = np.where(is_last, np.floor(part + _AGE_ROUNDING), 0.0)
        part = part - repeats
        return interval, repeats, np.where(part > _AGE_ROUNDING, part, 0.0)


def _died(z: Floats, part: Floats) -> Floats:
    """The share of an interval's deaths in its first ``part``: (1 - e^(-z part)) / (1 - e^-z)."""
    return part * exprel(-z * part) / exprel(-z)
