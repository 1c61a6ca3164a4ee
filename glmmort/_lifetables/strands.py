"""How a life of any age follows survival curves. Its survivors are the sum of one or two strands.

A life table has one curve, which a life follows from its exact age.

A select or generational table has a row for each whole issue age. A life issued at x + f has a
birthday 1 - f into each policy year. Before the birthday it has the deaths of row x in that policy
year, and after it those of row x + 1. The second row starts with the first's survivors at age
x + 1. With A(t) and B(t) the survivors of the two rows at duration t, those at n + u are

    A(n + min(f + u, 1)) - f A(n + 1)   +   B(n + max(f + u - 1, 0)) - (1 - f) B(n).

At whole durations that is (1 - f) A(n) + f B(n), since a row's deaths are uniform in every year of
age but the first of life. It is row x at f = 0 and row x + 1 at f = 1. If the rows are parts of
one life table, it is that table's l(x + f + n + u).

Ages and times have the same number of axes and broadcast together. Answers add an axis of paths.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from glmmort._lifetables.survival import SurvivalCurve
from glmmort._utils.arrays import Floats


@dataclass(frozen=True, eq=False)
class Strand:
    """The lives that follow one curve from their exact age."""

    curve: SurvivalCurve

    def survivors(self, ages: Floats, times: Floats) -> Floats:
        """The lives that are left so many years after these ages."""
        return self.curve.survivors(ages + times)

    def years_after(self, ages: Floats, times: Floats) -> Floats:
        """The integral of ``survivors`` from these times on."""
        return self.curve.years_after(ages + times)


class BeforeBirthday(Strand):
    """The lives that die on the row of the issue age below theirs."""

    def survivors(self, ages: Floats, times: Floats) -> Floats:
        f, year_start, u = self._place(ages, times)
        alive = self.curve.survivors(year_start + np.minimum(f + u, 1))
        return alive - f * self.curve.survivors(year_start + 1)

    def years_after(self, ages: Floats, times: Floats) -> Floats:
        f, year_start, u = self._place(ages, times)
        reached = np.minimum(f + u, 1)
        alive_at_end = self.curve.survivors(year_start + 1)
        years_after_end = self.curve.years_after(year_start + 1)
        until_birthday = self.curve.years_after(year_start + reached) - years_after_end
        this_year = until_birthday + (reached - u - (1 - u) * f) * alive_at_end
        return this_year + (1 - f) * (years_after_end - f * alive_at_end / 2)

    def _place(self, ages: Floats, times: Floats) -> tuple[Floats, Floats, Floats]:
        """The fraction f of the issue age, the row's age as the policy year starts, and u."""
        row_age = self.curve.lower[0]
        # An anniversary counts as the end of a year, so a term never reads the year after it.
        completed = np.maximum(np.ceil(times) - 1, 0)
        return ages - row_age, row_age + completed, times - completed


@dataclass(frozen=True, eq=False)
class AfterBirthday(Strand):
    """The lives that die on the row of the issue age above theirs, which starts with ``radix``."""

    radix: Floats

    def survivors(self, ages: Floats, times: Floats) -> Floats:
        f, year_start, u = self._place(ages, times)
        alive = self.curve.survivors(year_start + np.maximum(f + u - 1, 0))
        return self._on_radix(alive - (1 - f) * self.curve.survivors(year_start))

    def years_after(self, ages: Floats, times: Floats) -> Floats:
        f, year_start, u = self._place(ages, times)
        reached = np.maximum(f + u - 1, 0)
        curve = self.curve
        from_birthday = curve.years_after(year_start + reached) - curve.years_after(year_start + f)
        this_year = from_birthday + (reached - u * f) * curve.survivors(year_start)
        later = curve.years_after(year_start + 1) + (1 - f) * curve.survivors(year_start + 1) / 2
        return self._on_radix(this_year + f * later)

    def _place(self, ages: Floats, times: Floats) -> tuple[Floats, Floats, Floats]:
        """As for `BeforeBirthday`, but an anniversary starts a year, which leaves f B(n)."""
        row_age, completed = self.curve.lower[0], np.floor(times)
        return ages - (row_age - 1), row_age + completed, times - completed

    def _on_radix(self, values: Floats) -> Floats:
        return (values.T * self.radix).T


def strands_of(curves: Sequence[SurvivalCurve]) -> list[Strand]:
    """The strands of the lives on one curve, or between the rows of two issue ages."""
    if len(curves) == 1:
        return [Strand(curves[0])]
    younger, older = curves
    return [BeforeBirthday(younger), AfterBirthday(older, radix=1 - younger.q[:, 0])]
