"""The cells of select tables as arrays, with a leading axis of paths.

A single table has one path, so it is built, closed and followed by the same code as a sample.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from glmmort._data.age_groups import AgeGroups
from glmmort._data.labels import tidy
from glmmort._lifetables import intervals
from glmmort._lifetables.alike_paths import alike_paths, joined
from glmmort._lifetables.basis import CLOSURES, MortalityBasis, single_year_basis
from glmmort._lifetables.closure import RATIO_AGES, continuation
from glmmort._lifetables.generational import PolicyYearRates
from glmmort._lifetables.improvement import multiplied
from glmmort._lifetables.inputs import until_certain_death
from glmmort._lifetables.survival import SurvivalCurve
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import choose, show


@dataclass(frozen=True, eq=False)
class SelectProbabilities:
    """One-year probabilities of dying, which are NaN where a table has none.

    ``select`` goes by path, issue age and policy year, and ``ultimate`` by path and single attained
    age. ``is_open`` says that the last ultimate age stands for all older ones.
    """

    select: Floats
    issue_ages: Floats
    ultimate: Floats
    ultimate_ages: Floats
    is_open: bool
    sex: str | None
    closure: str | None

    @classmethod
    def closed(
        cls,
        select: Floats,
        issue_ages: Floats,
        ultimate: Floats,
        ages: AgeGroups,
        sex: str | None,
        closure: str | None,
    ) -> Self:
        """From ``ultimate`` probabilities by age group, with the closure applied to both parts.

        The paths must be alike in the sense of `alike_paths`.
        """
        ultimate, ages = until_certain_death(ultimate, ages)
        ultimate, single_ages = _at_single_ages(ultimate, ages, closure == "gompertz")
        table = cls(select, issue_ages, ultimate, single_ages, ages.is_open, sex, closure)
        if closure is None:
            return table
        return table._filled_from(ages.lower[-1] + ages.width[-1])

    @classmethod
    def from_attained(
        cls, q: Floats, ages: AgeGroups, sex: str | None, closure: str | None
    ) -> "SelectProbabilities":
        """From probabilities by path, policy year and age group. The last year is the ultimate."""
        choose("closure", closure, CLOSURES)
        issue_ages = tidy(ages.single_years()[0])
        groups, tables = alike_paths(q), []
        for paths in groups:
            select = _by_issue_age(q[paths], ages, closure)
            tables.append(cls.closed(select, issue_ages, q[paths, -1], ages, sex, closure))
        return replace(
            tables[0],
            select=joined([table.select for table in tables], groups),
            ultimate=joined([table.ultimate for table in tables], groups),
        )

    @property
    def select_period(self) -> int:
        return self.select.shape[2]

    @property
    def attained_ages(self) -> Floats:
        """The attained age of each select cell, with issue ages down and policy years across."""
        return self.issue_ages[:, None] + np.arange(self.select_period)

    def ultimate_at(self, ages: Floats, hold_last: bool = False) -> Floats:
        """The ultimate probabilities at some ages, with paths down; NaN outside the table."""
        return _at_ages(self.ultimate, self.ultimate_ages, ages, hold_last)

    def times(self, factors: Floats) -> Self:
        """The probabilities multiplied by a factor for each attained age."""
        return replace(
            self,
            select=multiplied(self.select, factors, self.attained_ages),
            ultimate=multiplied(self.ultimate, factors, self.ultimate_ages),
        )

    def select_basis(self, age: float) -> MortalityBasis:
        """The mortality of a life issued at this age."""
        (rows,) = np.nonzero(self.issue_ages == age)
        if len(rows) == 0:
            raise ValueError(
                f"The table has no issue age {show(age)}; its issue ages run from "
                f"{show(self.issue_ages[0])} to {show(self.issue_ages[-1])}. For a life that is "
                "not select, use .ultimate, and for a policy in force, life_table(issue_age)."
            )
        return self._basis(age, self.select[:, rows[0]])

    def ultimate_basis(self) -> MortalityBasis:
        """The mortality of a life that is not select, from the first age with a probability."""
        known_ages = self.ultimate_ages[~np.isnan(self.ultimate).any(axis=0)]
        if len(known_ages) == 0:
            raise ValueError("The table has no ultimate probabilities.")
        return self._basis(float(known_ages[0]), np.empty((len(self.ultimate), 0)))

    def by_policy_year(self) -> PolicyYearRates:
        """The same probabilities by attained age, up to the last ultimate age."""
        first, last = min(self.issue_ages[0], self.ultimate_ages[0]), self.ultimate_ages[-1]
        ages, attained = np.arange(first, last + 1), self.attained_ages
        q = np.full((len(self.select), self.select_period + 1, len(ages)), np.nan)
        row, year = np.nonzero(attained <= last)
        place = (attained[row, year] - first).astype(np.intp)
        q[:, year, place] = self.select[:, row, year]
        q[:, -1] = self.ultimate_at(ages)
        issue_ages = self.issue_ages[self.issue_ages <= last]
        return PolicyYearRates(q, float(first), issue_ages, self.is_open, self.closure, self.sex)

    def _basis(self, age: float, select: Floats) -> MortalityBasis:
        """The mortality of a life that meets these select probabilities, and then the ultimate."""
        select_years, last = select.shape[1], self.ultimate_ages[-1]
        later_ages = np.arange(min(age + select_years, last), last + 1)
        q = np.hstack([select, self.ultimate_at(later_ages)])

        def lacking(years: int) -> str:
            cell = f"policy year {years + 1}" if years < select_years else "the ultimate column"
            hint = " A table built with closure='gompertz' has it." if age + years > last else ""
            return (
                f"A life of age {show(age)} needs {cell} at attained age {show(age + years)}, for "
                f"which the table has no probability. Supply it, or keep within {years} years."
                f"{hint}"
            )

        groups = alike_paths(q)
        bases = [
            single_year_basis(q[paths], age, self.is_open, self.closure, self.sex, lacking)
            for paths in groups
        ]
        if len(bases) == 1:
            return bases[0]
        # The first path's ending decides the warnings and refusals about the last age.
        curve = SurvivalCurve(
            bases[0].curve.lower,
            joined([basis.curve.q for basis in bases], groups),
            joined([basis.curve.a for basis in bases], groups),
        )
        return replace(bases[0], curve=curve)

    def _filled_from(self, end: float) -> Self:
        """The table with its empty select cells filled from the attained age ``end`` on.

        Each policy year keeps the ratio to the ultimate rates that it has at its last known ages.
        """
        window = RATIO_AGES if self.closure == "gompertz" else 1
        select = self.select.copy()
        for year, attained in enumerate(self.attained_ages.T):
            q, ultimate = select[:, :, year], self.ultimate_at(attained, hold_last=True)
            is_blank = np.isnan(q).any(axis=0)
            known = np.flatnonzero(~is_blank & (ultimate > 0).all(axis=0))[-window:]
            ratio = np.ones(len(q))
            if len(known):
                ratio = _rate(q[:, known]).sum(axis=1) / _rate(ultimate[:, known]).sum(axis=1)
            to_fill = is_blank & (attained >= end)
            select[:, to_fill, year] = _rate_times(ultimate[:, to_fill], ratio[:, None])
        return replace(self, select=select)


def _by_issue_age(q: Floats, ages: AgeGroups, closure: str | None) -> Floats:
    """The select cells of probabilities by path, policy year and age group.

    A life issued at age x is aged x + s - 1 in policy year s, so each row is a diagonal of ``q``.
    """
    single_ages, group_of_age = ages.single_years()
    years = np.arange(q.shape[1] - 1)
    attained = np.arange(len(single_ages))[:, None] + years  # Counted from the first age.
    group = group_of_age[np.minimum(attained, len(single_ages) - 1)]
    select = q[:, years, group]
    if not ages.is_open:
        select[:, attained >= len(single_ages)] = np.nan
        return select
    ultimate, open_q = q[:, -1], q[:, -1, -1:]
    if closure == "gompertz" and ((open_q > 0) & (open_q < 1)).all():
        # The open group's select rates are spread over single ages as its ultimate rate is.
        in_open_group = group == group_of_age[-1]
        spread, spread_ages = _at_single_ages(ultimate, ages, continued=True)
        cell_ages = single_ages[0] + attained[in_open_group]
        cell_ultimate = _at_ages(spread, spread_ages, cell_ages, hold_last=True)
        ratios = _rate(select[:, in_open_group]) / _rate(open_q)
        select[:, in_open_group] = _rate_times(cell_ultimate, ratios)
    return select


def _at_single_ages(q: Floats, ages: AgeGroups, continued: bool) -> tuple[Floats, Floats]:
    """One-year probabilities at each single age, and those ages; by Gompertz's law if continued."""
    single_ages, group = ages.single_years()
    if not continued:
        return q[:, group], single_ages
    m = _rate(q)
    m[q[:, -1] == 1, -1] = np.nan  # A last probability of 1 only marks the end of the table.
    # Each path is closed as its own table would be, so the rates of every one must rise.
    kept_groups, older_ages, older_rates = continuation(m, ages, rising_share=1.0)
    kept = group < kept_groups
    older_q = intervals.bounded(older_rates)[0]
    return np.hstack([q[:, group[kept]], older_q]), np.append(single_ages[kept], older_ages)


def _at_ages(q: Floats, ages: Floats, wanted: Floats, hold_last: bool) -> Floats:
    """The columns of ``q`` at the ``wanted`` ages, and NaN at those that ``ages`` lacks."""
    if hold_last:
        wanted = np.minimum(wanted, ages[-1])
    place = np.minimum(np.searchsorted(ages, wanted), len(ages) - 1)
    return np.where(ages[place] == wanted, q[:, place], np.nan)


def _rate(q: Floats) -> Floats:
    """The central rates of one-year probabilities."""
    return intervals.central_rate(q, 0.5, 1.0)


def _rate_times(q: Floats, ratio: Any) -> Floats:
    """The probabilities whose central rates are ``ratio`` times those of ``q``.

    A high ratio does not make death certain, since that would end the table.
    """
    scaled = intervals.probability(_rate(q) * ratio, 0.5, 1.0)
    return np.minimum(scaled, np.maximum(q, intervals.NEARLY_CERTAIN))
