"""How a formula becomes a table's value, for each policy and on each path."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd

from glmmort._data.labels import parse_label
from glmmort._lifetables.basis import MortalityBasis, too_old
from glmmort._lifetables.closure_warnings import RowWarning, closure_warning
from glmmort._lifetables.improvement import EVERY_AGE
from glmmort._lifetables.lives import Formula, InsuredLives
from glmmort._lifetables.policy_arguments import Policies
from glmmort._storage.files import Saveable
from glmmort._utils.arrays import Floats, Ints, row_blocks
from glmmort._utils.messages import issue, positive, show

# Policies are valued in blocks, so that the memory beyond the answer does not grow with their
# number. A block has at most so many policies, and at most so many values over all the paths.
_BLOCK_POLICIES = 2**14
_BLOCK_VALUES = 2**18

Derived = TypeVar("Derived", bound="TableBase")


class TableBase(Saveable):
    """Mortality with a leading axis of paths. A single table has one path.

    A kind of table supplies `_basis_at`, `_first_age` and `_times`.

    Attributes
    ----------
    age_basis : {None, "exact", "nearest", "last", "next"}
        The birthday by which the table counts ages, if that is known. It can be set.
    note : str or None
        What the display adds, such as where a fit's data ends and its reference takes over.
    """

    age_basis: str | None = None
    note: str | None = None
    # Whether lives of every age follow one curve. Otherwise each whole issue age has its own.
    _has_one_curve = False

    def scaled(self, factor: float) -> Self:
        """The rated table, whose one-year probabilities of dying are a multiple of these.

        Parameters
        ----------
        factor : float
            Such as 1.5. No probability goes above 1, and one that is 1 stays so.

        Returns
        -------
        table
            Of the same kind as this one.
        """
        factors = np.full(len(EVERY_AGE), positive("factor", factor))
        return self._derived(self._times(factors))

    def _basis_at(self, age: float) -> MortalityBasis:
        """The mortality that a life of this age goes on to meet, on every path."""
        raise NotImplementedError

    def _first_age(self) -> float:
        raise NotImplementedError

    def _times(self, factors: Floats) -> Self:
        """The table with its probabilities multiplied by a factor for each attained age."""
        raise NotImplementedError

    def _derived(self, table: Derived) -> Derived:
        """A table derived from this one, given the same ``age_basis`` and ``note``."""
        table.age_basis, table.note = self.age_basis, self.note
        return table

    def _display(self, title: str, frame: pd.DataFrame | None = None) -> str:
        return "\n".join(filter(None, [title, self.note, None if frame is None else repr(frame)]))

    def _policies(self, age: Any, **arguments: Any) -> Policies:
        """The policies of a user's arguments. With no age, they have the first of the table."""
        return Policies(age=self._first_age() if age is None else age, **arguments)

    def _evaluate(
        self,
        name: str,
        policies: Policies,
        reach: Floats,
        formula: Formula,
        durations: Floats | None = None,
    ) -> Any:
        """The labelled value of a formula, which reads ``reach`` years from each policy's age.

        It is the value of a life that is alive at issue, or else after ``durations``. Only the
        first policy whose value depends on the table's closure gives a warning.
        """
        values: Floats | None = None
        warning: RowWarning | None = None
        for bases, rows in self._blocks(policies):
            _check_within_table(bases, policies, rows, reach)
            lives = InsuredLives(policies, rows, [basis.curve for basis in bases])
            _check_alive(lives, lives.at_issue)
            own_values = formula(lives)
            if durations is not None:
                _check_alive(lives, own_values, durations)
            if values is None:
                values = np.empty((len(lives.at_issue), policies.count))
            values[:, rows] = own_values
            earlier = rows if warning is None else rows[rows < warning.row]
            warning = closure_warning(bases, policies, earlier, reach, formula) or warning
        if warning is not None:
            issue([warning.finding])
        assert values is not None
        return self._label(values, policies, name)

    def _blocks(self, policies: Policies) -> Iterator[tuple[list[MortalityBasis], Ints]]:
        """The policies by rising age, in blocks that have one basis or lie between the same two."""
        for bases, rows in self._by_basis(policies):
            size = min(max(_BLOCK_VALUES // len(bases[0].curve.q), 1), _BLOCK_POLICIES)
            for block in row_blocks(len(rows), size):
                yield bases, rows[block]

    def _by_basis(self, policies: Policies) -> Iterator[tuple[list[MortalityBasis], Ints]]:
        order = policies.ages.argsort()
        if self._has_one_curve:
            yield [self._basis_at(self._first_age())], order
            return
        ages = policies.ages[order]
        below, above = np.floor(ages), np.ceil(ages)
        (changes,) = np.nonzero((below[1:] != below[:-1]) | (above[1:] != above[:-1]))
        starts = [0, *(changes + 1)]
        basis_at = lru_cache(maxsize=2)(self._basis_at)
        for start, stop in zip(starts, [*starts[1:], len(ages)], strict=True):
            rows, issue_ages = order[start:stop], sorted({below[start], above[start]})
            try:
                bases = [basis_at(float(age)) for age in issue_ages]
            except ValueError as error:
                raise _issue_age_error(policies, rows, len(issue_ages), str(error)) from None
            yield bases, rows

    def _label(self, values: Floats, policies: Policies, name: str) -> Any:
        """The answer for the user, from values with paths down and policies across."""
        if policies.is_single:
            return float(values[0, 0])
        return pd.Series(values[0], index=policies.index, name=name)


def _check_within_table(
    bases: list[MortalityBasis], policies: Policies, rows: Ints, reach: Floats
) -> None:
    """Refuse a policy that is younger than its table, or that needs a probability it lacks."""
    ages, youngest = policies.ages, bases[0]
    too_young = ages[rows] < youngest.ages.lower[0]
    policies.refuse(rows[too_young], lambda row: youngest.too_young(ages[row]))
    for basis in bases:
        if basis.gap is None:
            continue
        # Only the row of an issue age has a gap, and it has an interval for each policy year.
        beyond = rows[reach[rows] > len(basis.ages.lower)]
        if len(beyond):
            raise _issue_age_error(policies, beyond, len(bases), basis.gap)


def _check_alive(lives: InsuredLives, values: Floats, durations: Floats | None = None) -> None:
    """Refuse a policy with a value of NaN, which says that nobody lives to be valued."""
    ages = lives.policies.ages
    lives.policies.refuse(
        lives.rows[np.isnan(values).any(axis=0)],
        lambda row: too_old(ages[row] + (0 if durations is None else durations[row])),
    )


def _issue_age_error(policies: Policies, rows: Ints, basis_count: int, text: str) -> ValueError:
    """The error about an issue age, for the first of the policies that need it."""
    row = int(rows.min())
    if basis_count > 1:
        text = f"Age {show(policies.ages[row])} needs the issue ages on both sides of it. {text}"
    return policies.error(row, text)


def exact_age(label: Any) -> float:
    """An age as a number. The label of a group stands for its lower bound."""
    parsed = parse_label(label)
    if parsed is None:
        raise ValueError(f"age must be a number or a list of numbers, but has {label!r}.")
    return parsed[0]
