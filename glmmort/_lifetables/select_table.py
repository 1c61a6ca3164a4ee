"""Select and ultimate tables."""

import copy
from typing import Any, Self

import pandas as pd

from glmmort._data.columns import as_frame
from glmmort._fit.fitted_model import FittedModel
from glmmort._io.files import Source
from glmmort._lifetables.attained_rates import AttainedRates
from glmmort._lifetables.basis import MortalityBasis
from glmmort._lifetables.generational import PolicyYearRates
from glmmort._lifetables.improvable import ImprovableTable
from glmmort._lifetables.intervals import single_sex
from glmmort._lifetables.life_table import LifeTable
from glmmort._lifetables.select_frames import (
    frame_attrs,
    limit_frame,
    long_frame,
    select_frame,
    wide_frame,
)
from glmmort._lifetables.select_inputs import (
    read_by_attained_age,
    read_by_issue_age,
    read_model_rates,
    split_long_form,
)
from glmmort._lifetables.select_probabilities import SelectProbabilities
from glmmort._lifetables.select_wide_form import split_wide_form
from glmmort._lifetables.table_files import write_select_table
from glmmort._lifetables.table_notes import frame_age_basis, stated_labels
from glmmort._lifetables.valuation import exact_age
from glmmort._utils.arrays import Floats


class SelectTableBase(ImprovableTable):
    """A select table, or a sample of them, whose values come from its cells on every path."""

    _cells: SelectProbabilities

    def _basis_at(self, age: float) -> MortalityBasis:
        return self._cells.select_basis(age)

    def _first_age(self) -> float:
        return float(self._cells.issue_ages[0])

    def _policy_year_rates(self) -> PolicyYearRates:
        return self._cells.by_policy_year()


class SelectTable(SelectTableBase):
    """Mortality by issue age and policy year, then by attained age alone.

    The methods are those of :class:`LifeTable`, with ``age`` the age at issue. A cell may be NaN:
    a value that needs it raises an error that names it.

    Parameters
    ----------
    select : DataFrame or mapping
        One-year probabilities of dying, with single issue ages down and the policy years across,
        numbered from 1 or from 0. A mapping goes from issue age to a list.
    ultimate : Series or mapping
        One-year probabilities by attained age. That of an age group holds at each of its ages,
        and the last age is open.
    sex, closure
        As for :meth:`LifeTable.from_rates`. The closure applies to the ultimate probabilities,
        and fills the empty select cells beyond their last age: each policy year keeps the ratio
        to ultimate mortality that it had at its last ages.

    Attributes
    ----------
    name : str or None
        The name in the file that it was read from. It can be set.

    Notes
    -----
    The ratio beyond the last age is that of the last five ages for "gompertz", and that of the last
    age for "constant". For an age that is not an issue age, use `ultimate`.

    Examples
    --------
    >>> table = SelectTable({40: [0.001, 0.002]}, {40: 0.003, 41: 0.0035, 42: 0.004})
    >>> round(table.insurance(40, 0.05, term=3), 8)
    0.00620962
    """

    # For a fit's table: its rates with their errors, and the degrees of freedom of those.
    _estimate: tuple[AttainedRates, float] | None = None
    # A sex that is known of the lives, but did not settle the rule for infants.
    _sex_label: str | None = None

    def __init__(
        self, select: Any, ultimate: Any, *, sex: str | None = None, closure: str | None = None
    ) -> None:
        self._cells = read_by_issue_age(select, ultimate, sex, closure)

    @classmethod
    def from_attained(
        cls,
        rates: pd.DataFrame,
        *,
        probabilities: bool = False,
        sex: str | None = None,
        closure: str | None = None,
    ) -> "SelectTable":
        """Build the table from mortality by attained age, as a selection model gives it.

        A life of issue age x is aged x + s - 1 in policy year s, so each row of the result is a
        diagonal of ``rates``.

        Parameters
        ----------
        rates : DataFrame
            Central death rates, with attained ages down and the policy years 1, 2, ... across,
            then a column "ultimate". The rate of an age group holds at each of its ages. Select
            rates go beyond the last age only if it is open, as in "70+", or with a ``closure``.
        probabilities : bool
            Whether ``rates`` holds one-year probabilities instead.
        sex, closure
            As for :meth:`LifeTable.from_rates`.

        Returns
        -------
        SelectTable
        """
        return _table_of(cls, read_by_attained_age(rates, probabilities, sex, closure))

    @classmethod
    def from_frame(
        cls,
        frame: pd.DataFrame,
        *,
        sex: str | None = None,
        closure: str | None = None,
        age_basis: str | None = None,
    ) -> "SelectTable":
        """Build the table from either of the forms that `to_frame` gives.

        Parameters
        ----------
        frame : DataFrame
            The wide form has ``issue_age`` as its index or a column, the policy years, and
            ``ultimate``. The long form has a row for each probability ``q``, with its
            ``policy_year``, ``issue_age`` and ``attained_age``. Its rows whose policy year is
            "ultimate" go by attained age alone, and the others by issue age.
        sex, closure
            As for the class. By default those in ``frame.attrs``.
        age_basis : {None, "exact", "nearest", "last", "next"}
            By default that in ``frame.attrs``.

        Returns
        -------
        SelectTable

        Notes
        -----
        A text file does not keep ``frame.attrs``, so pass ``sex``, ``age_basis`` and
        ``closure="constant"`` again. The wide form also keeps in its attrs the ultimate ages that
        its rows do not reach. Without those, or once its ultimate column is changed, it is refused
        unless you give a ``closure`` or that column shows the table's end: a blank, a q of 1, an
        open age, or the age of 120. The long form has every age in its rows.
        """
        data = as_frame(frame)
        if "ultimate" in data.columns:
            select, ultimate = split_wide_form(data, has_closure=closure is not None)
        else:
            select, ultimate = split_long_form(data)
        sex, closure = sex or data.attrs.get("sex"), closure or data.attrs.get("closure")
        table = cls(select, ultimate, sex=sex, closure=closure)
        table.age_basis = frame_age_basis(data, age_basis)
        return table

    @property
    def sex(self) -> str | None:
        """The sex that the table is for: "female", "male" or None. It can be set."""
        return self._sex_label or single_sex(self._cells.sex)

    @sex.setter
    def sex(self, label: str | None) -> None:
        self._sex_label = single_sex(label)

    @property
    def ages(self) -> pd.Index:
        """The issue ages."""
        return pd.Index(self._cells.issue_ages, name="issue_age")

    @property
    def select_period(self) -> int:
        """The number of policy years before the ultimate probabilities apply."""
        return self._cells.select_period

    @property
    def ultimate(self) -> LifeTable:
        """The life table of the ultimate probabilities, from the first age that has one."""
        return self._as_life_table(self._cells.ultimate_basis())

    def life_table(self, age: float) -> LifeTable:
        """The table that a life follows from its issue.

        Its values at later ages are those of a policy in force, as for reserves.

        Parameters
        ----------
        age : int
            The age at issue.

        Returns
        -------
        LifeTable
        """
        return self._as_life_table(self._basis_at(exact_age(age)))

    def to_frame(self, *, long: bool = False) -> pd.DataFrame:
        """The probabilities of dying, by issue age and policy year.

        Parameters
        ----------
        long : bool
            Give a row for each probability. Only this form shows the ultimate ages that no issue
            age reaches at the end of its select period. `from_frame` reads either form.

        Returns
        -------
        DataFrame
            Issue ages down. Across are the policy years 1 to n, ``ultimate``, and the
            ``attained_age`` at which that applies, the issue age plus n. A life reads along its
            row and then down the ultimate column. The long form has the columns ``issue_age``,
            ``policy_year`` (a number, or "ultimate"), ``attained_age`` and ``q``.
        """
        frame = long_frame(self._cells) if long else wide_frame(self._cells)
        frame.attrs = frame_attrs(self._cells, long) | stated_labels(age_basis=self.age_basis)
        return frame

    def to_xtbml(self, path: Source, *, name: str | None = None) -> None:
        """Write the table as XTbML, the format of the Society of Actuaries' tables.

        Parameters
        ----------
        path : path or file object
            Where to write. `glmmort.read_xtbml` gives a table with the same values.
        name : str, optional
            The table's name in the file; by default its ``name``.

        Notes
        -----
        The file has the select q by issue age and policy year, and then the ultimate q by attained
        age, to the last bit. A missing cell is blank. With a select period of 0 it is the file of
        a life table.

        XTbML has no place for the sex, the age basis or an open last age. They go in its keywords,
        which only `glmmort.read_xtbml` reads. Other programs must hold the last q at all older
        ages if it is below 1. The errors behind `conf_int` are not written; `save` keeps them.
        """
        name = self.name if name is None else name
        if self.select_period == 0:
            self.ultimate.to_xtbml(path, name=name)
        else:
            write_select_table(path, name, self._cells, self.age_basis)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Pointwise intervals for the probabilities of a fit's or a forecast's table.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            Its ``["lower"]`` and ``["upper"]`` are each laid out like `to_frame`, without the
            attained age. A cell that the closure filled has no interval. For intervals of
            premiums and other values, take the select table of a simulation.
        """
        if self._estimate is None:
            raise ValueError(
                "This table was given as known, or was rated or improved, so it has no intervals. "
                "Take the select_table() of a fit, a forecast or a simulation."
            )
        rates, df = self._estimate
        return limit_frame(rates, rates.wald_limits(alpha, df), self._cells.sex)

    def __repr__(self) -> str:
        return self._display(f"SelectTable, select period {self.select_period}", self.to_frame())

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Open a plain pickle. Those of releases a60be45 and 1f1b470 hold the cells in frames."""
        state = dict(state)
        if "_select" in state:
            names = ("_select", "_ultimate", "_is_open", "_sex", "_closure")
            state["_cells"] = _stored_cells(*(state.pop(name) for name in names))
        vars(self).update(state)

    def _as_life_table(self, basis: MortalityBasis) -> LifeTable:
        if basis.gap:
            raise ValueError(basis.gap)
        table = LifeTable(basis)
        table.sex = self.sex
        return self._derived(table)

    def _times(self, factors: Floats) -> Self:
        table = copy.copy(self)
        table._cells, table._estimate = self._cells.times(factors), None
        table.name = None  # Other rates are no longer the table of that name.
        return table

    def _parts(self, remove_data: bool) -> tuple[None, dict[str, Any]]:
        cells, estimate = self._cells, None
        if self._estimate is not None:
            rates, df = self._estimate
            estimate = tuple(rates), df
        return None, {
            "select": select_frame(cells),
            "ultimate": pd.Series(cells.ultimate[0], index=cells.ultimate_ages),
            "open": cells.is_open,
            "estimate": estimate,
            "sex": cells.sex,
            "closure": cells.closure,
            "age_basis": self.age_basis,
            "name": self.name,
            "note": self.note,
            "sex_label": self._sex_label,
        }

    def _restore(self, fit: FittedModel, parts: dict[str, Any]) -> None:
        self._cells = _stored_cells(
            parts["select"], parts["ultimate"], parts["open"], parts["sex"], parts["closure"]
        )
        self.age_basis, self.name = parts.get("age_basis"), parts.get("name")
        self.note, self._sex_label = parts.get("note"), parts.get("sex_label")
        if parts.get("estimate") is not None:
            rates, df = parts["estimate"]
            self._estimate = AttainedRates(*rates), df


def estimated_table(
    rates: AttainedRates, df: float, sex: str | None, closure: str | None
) -> SelectTable:
    """The table of a fit's or a forecast's rates, whose standard errors give its intervals."""
    table = attained_table(rates, rates.values[0], sex, closure)
    table._estimate = rates, df
    return table


def attained_table(
    rates: AttainedRates,
    values: Floats,
    sex: str | None,
    closure: str | None,
    factors: Floats | None = None,
) -> SelectTable:
    """The table of one path's values, times any ``factors`` by attained age."""
    table = _table_of(SelectTable, read_model_rates(rates, values[None], sex, closure, factors))
    table.age_basis, table.note = rates.age_basis, rates.note
    return table


def _table_of(kind: type[SelectTable], cells: SelectProbabilities) -> SelectTable:
    """The table of cells that are already checked and closed."""
    table = object.__new__(kind)
    table._cells = cells
    return table


def _stored_cells(
    select: pd.DataFrame, ultimate: pd.Series, is_open: bool, sex: str | None, closure: str | None
) -> SelectProbabilities:
    """The cells of a saved or pickled table, in whose frames the closure is already applied."""
    return SelectProbabilities(
        select=select.to_numpy(float)[None],
        issue_ages=select.index.to_numpy(),
        ultimate=ultimate.to_numpy(float)[None],
        ultimate_ages=ultimate.index.to_numpy(float),
        is_open=is_open,
        sex=sex,
        closure=closure,
    )
