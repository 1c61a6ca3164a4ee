"""What a life table and a sample of them share: one survival curve that serves every age."""

from dataclasses import replace
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd

from glmmort._data.age_groups import AgeGroups
from glmmort._fit.fitted_model import FittedModel
from glmmort._lifetables.basis import FallingHazard, MortalityBasis
from glmmort._lifetables.generational import PolicyYearRates
from glmmort._lifetables.improvable import ImprovableTable
from glmmort._lifetables.improvement import multiplied
from glmmort._lifetables.intervals import BOTH_SEXES, single_sex, years_lived
from glmmort._lifetables.survival import SurvivalCurve
from glmmort._lifetables.valuation import exact_age
from glmmort._utils.arrays import Floats, divide
from glmmort._utils.messages import show, warn

Related = TypeVar("Related", bound="LifeTableBase")


class LifeTableBase(ImprovableTable):
    """A table, or a sample of tables, with the same curve for every age."""

    sex: str | None = None
    cohort: float | None = None
    _has_one_curve = True

    def __init__(self, basis: MortalityBasis) -> None:
        if not isinstance(basis, MortalityBasis):
            name = type(self).__name__
            raise TypeError(f"Build it with {name}.from_rates or {name}.from_probabilities.")
        self._basis = basis

    @property
    def ages(self) -> pd.Index:
        """The lower bounds of the age intervals."""
        return self._basis.ages.index

    @classmethod
    def _labelled(cls, basis: MortalityBasis, sex: Any, cohort: Any = None) -> Self:
        """The table of a basis, which remembers the ``sex`` and ``cohort`` it was built for."""
        table = cls(basis)
        table.sex, table.cohort = single_sex(sex), None if cohort is None else float(cohort)
        return table

    def _of_same_lives(self, table: Related) -> Related:
        """A table derived from this one, given the same sex, cohort and age basis."""
        table.sex, table.cohort = self.sex, self.cohort
        return self._derived(table)

    def _basis_at(self, age: float) -> MortalityBasis:
        return self._basis

    def _first_age(self) -> float:
        return float(self._basis.ages.lower[0])

    def _times(self, factors: Floats) -> Self:
        curve, falling = _rated(self._basis.curve, factors), self._basis.falling
        if falling is not None:
            falling = FallingHazard(_rated(falling.level, factors), falling.text)
        return self._of_same_lives(type(self)(replace(self._basis, curve=curve, falling=falling)))

    def _check_is_of_one_year(self) -> None:
        if self.cohort is not None:
            raise ValueError(
                f"This is the table of the cohort of {show(self.cohort)}. Each of its ages already "
                "has the mortality of its own calendar year, so improving it would count "
                "improvement twice. Use it as it is, or improve one year's table, as in "
                "life_table(year=2012).improve(scale, base_year=2012, ...). For a margin, use "
                "scaled()."
            )

    def _policy_year_rates(self) -> PolicyYearRates:
        basis, curve = self._basis, self._basis.curve
        if basis.falling is not None:
            warn(basis.falling.text, "falling-hazard")
        ages = np.arange(np.ceil(curve.lower[0]), curve.lower[-1] + 1)
        if np.array_equal(ages, curve.lower):
            q = curve.q
        else:
            alive = curve.survivors(np.append(ages, ages[-1] + 1))
            q = np.nan_to_num(1 - divide(alive[:, 1:], alive[:, :-1]), nan=1)
        closure = "constant" if basis.ending == "chosen" else None
        return PolicyYearRates(q[:, None], ages[0], ages, basis.ages.is_open, closure, sex=None)

    def _survivors(self, age: Any) -> pd.DataFrame:
        """Survival from an age up to the last one: ages down, paths across."""
        start = self._first_age() if age is None else exact_age(age)
        last = self.ages[-1]
        ages = np.append(np.arange(start, last), max(last, start))
        alive = self._basis.survivors_at(start)
        return pd.DataFrame(self._basis.curve.survivors(ages).T / alive, index=ages)

    def _describe(self) -> str:
        return f"ages {show(self.ages[0])} to {show(self.ages[-1])}"

    def _parts(self, remove_data: bool) -> tuple[None, dict[str, Any]]:
        basis, falling = self._basis, self._basis.falling
        return None, {
            "curve": basis.curve.columns,
            "ages": (basis.ages.lower, basis.ages.width, basis.ages.is_open),
            "falling": None if falling is None else (falling.level.columns, falling.text),
            "ending": basis.ending,
            "gap": basis.gap,
            "age_basis": self.age_basis,
            "name": self.name,
            "note": self.note,
            "sex": self.sex,
            "cohort": self.cohort,
        }

    def _restore(self, fit: FittedModel, parts: dict[str, Any]) -> None:
        curve, ages = SurvivalCurve(*parts["curve"]), AgeGroups(*parts["ages"])
        self._basis = MortalityBasis(curve, ages, parts["ending"], parts["gap"])
        if parts["falling"] is not None:
            level, text = parts["falling"]
            self._basis.falling = FallingHazard(SurvivalCurve(*level), text)
        self.age_basis, self.name = parts.get("age_basis"), parts.get("name")
        self.note = parts.get("note")
        self.sex, self.cohort = parts.get("sex"), parts.get("cohort")


def _rated(curve: SurvivalCurve, factors: Floats) -> SurvivalCurve:
    """The curve whose one-year probabilities are multiplied by a factor for each age.

    A group of ages takes the factor at its middle, on the one-year probability that compounds to
    the group's own.
    """
    ages, is_group = AgeGroups(curve.lower, curve.width), curve.width != 1
    yearly = np.where(is_group, 1 - (1 - curve.q) ** (1 / curve.width), curve.q)
    yearly = multiplied(yearly, factors, ages.middle)
    if not is_group.any():
        return SurvivalCurve(curve.lower, yearly, curve.a)
    q = np.where(is_group, 1 - (1 - yearly) ** curve.width, yearly)
    # Heavier mortality brings a group's deaths earlier, so a moves as the built-in rule's does.
    moved = curve.a * years_lived(q, ages, BOTH_SEXES) / years_lived(curve.q, ages, BOTH_SEXES)
    return SurvivalCurve(curve.lower, q, np.where(is_group, moved, curve.a))
