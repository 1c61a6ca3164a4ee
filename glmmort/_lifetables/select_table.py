"""Select and ultimate tables."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.age_groups import AgeGroups
from glmmort._data.columns import as_floats
from glmmort._data.labels import bounds, tidy
from glmmort._lifetables import intervals
from glmmort._lifetables.basis import CLOSURES, MortalityBasis, build
from glmmort._lifetables.closure import continuation
from glmmort._lifetables.contingencies import LifeContingencies, exact_age
from glmmort._lifetables.inputs import by_age, check_range, in_order
from glmmort._lifetables.life_table import LifeTable
from glmmort._lifetables.survival import SurvivalCurve
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import choose, listing, show


class SelectTable(LifeContingencies):
    """Mortality by issue age and policy year, then by attained age alone.

    The methods are those of :class:`LifeTable`, with ``age`` the age at issue. A cell may be NaN:
    it is never filled, and a value that needs it raises an error that names it.

    Parameters
    ----------
    select : DataFrame or mapping
        One-year probabilities of dying, with single issue ages down and the policy years across,
        numbered from 1 or from 0. A mapping goes from issue age to a list.
    ultimate : Series or mapping
        One-year probabilities by attained age. That of an age group holds at each of its ages,
        and the last age is open.
    sex, closure
        As for :meth:`LifeTable.from_rates`. The closure applies to the ultimate probabilities.

    Examples
    --------
    >>> table = SelectTable({40: [0.001, 0.002]}, {40: 0.003, 41: 0.0035, 42: 0.004})
    >>> round(table.insurance(40, 0.05, term=3), 8)
    0.00620962
    """

    def __init__(
        self, select: Any, ultimate: Any, *, sex: str | None = None, closure: str | None = None
    ) -> None:
        intervals.read_sex(sex)
        self._sex, self._closure = sex, choose("closure", closure, CLOSURES)
        self._select = _read_select(select)
        if not isinstance(ultimate, Mapping | pd.Series):
            raise TypeError("ultimate must be a Series or a mapping by attained age.")
        q, ages = by_age(ultimate, None, "ultimate")
        check_range(q, ages, "ultimate", 1)
        self._is_open = ages.is_open
        self._ultimate = _single_ages(q, ages, closure == "gompertz")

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
            rates go beyond the last age only if it is labelled open, as in "70+".
        probabilities : bool
            Whether ``rates`` holds one-year probabilities instead.
        sex, closure
            As for :meth:`LifeTable.from_rates`.

        Returns
        -------
        SelectTable
        """
        if not isinstance(rates, pd.DataFrame) or "ultimate" not in list(rates.columns):
            raise ValueError(
                "rates must be a frame with attained ages down, and across the policy years "
                "1, 2, ... and 'ultimate'."
            )
        years = [column for column in rates.columns if column != "ultimate"]
        columns = [*(years[at] for at in _policy_order(years)), "ultimate"]
        q, ages = in_order(as_floats(rates[columns], "rates").T, rates.index, "rates")
        check_range(q, ages, "rates", 1 if probabilities else np.inf)
        if not probabilities:
            yearly = AgeGroups(np.where(ages.width == 1, ages.lower, 1), np.ones(len(ages.lower)))
            known = intervals.from_rates(np.nan_to_num(q), yearly, intervals.read_sex(sex))[0]
            q = np.where(np.isnan(q), np.nan, known)
        issue, group = ages.single_years()
        policy = np.arange(len(years))
        attained = np.arange(len(issue))[:, None] + policy
        select = q[policy, group[np.minimum(attained, len(issue) - 1)]]
        if not ages.is_open:
            select[attained >= len(issue)] = np.nan
        labels = rates.index[np.argsort(bounds(rates.index, "age")[0])]
        ultimate = pd.Series(q[-1], index=labels)
        return cls(pd.DataFrame(select, index=issue), ultimate, sex=sex, closure=closure)

    @property
    def ages(self) -> pd.Index:
        """The issue ages."""
        return self._select.index

    @property
    def select_period(self) -> int:
        """The number of policy years before the ultimate probabilities apply."""
        return self._select.shape[1]

    @property
    def ultimate(self) -> LifeTable:
        """The life table of the ultimate probabilities, from the first age that has one."""
        first = self._ultimate.first_valid_index()
        if first is None:
            raise ValueError("The table has no ultimate probabilities.")
        return _whole(self._chain(float(first), np.empty(0)))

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
        return _whole(self._basis_at(exact_age(age)))

    def to_frame(self) -> pd.DataFrame:
        """The probabilities of dying, by issue age and policy year.

        Returns
        -------
        DataFrame
            Issue ages down. Across are the policy years 1 to n, ``ultimate``, and the
            ``attained_age`` at which that applies, the issue age plus n. A life reads along its
            row and then down the ultimate column.
        """
        attained = self.ages + self.select_period
        lookup = np.minimum(attained, self._ultimate.index[-1]) if self._is_open else attained
        frame = self._select.copy()
        frame["ultimate"] = self._ultimate.reindex(lookup).to_numpy()
        frame["attained_age"] = attained
        return frame

    def __repr__(self) -> str:
        return f"SelectTable, select period {self.select_period}\n{self.to_frame()!r}"

    def _first_age(self) -> float:
        return float(self.ages[0])

    def _basis_at(self, age: float) -> MortalityBasis:
        if age not in self.ages:
            raise ValueError(
                f"The table has no issue age {show(age)}; its issue ages run from "
                f"{show(self.ages[0])} to {show(self.ages[-1])}. For a policy in force, use "
                "life_table(issue_age)."
            )
        return self._chain(age, self._select.loc[age].to_numpy())

    def _chain(self, age: float, select: Floats) -> MortalityBasis:
        """The basis of a life with these select probabilities, as far as none is missing."""
        last, start = self._ultimate.index[-1], age + len(select)
        later = self._ultimate.reindex(np.arange(min(start, last), last + 1))
        q = np.append(select, later)
        lacking = np.append(np.isnan(q), q[-1] == 0)
        count = int(lacking.argmax()) if lacking.any() else len(q)
        ages = AgeGroups(age + np.arange(count), np.ones(count))
        if not lacking.any():
            closure = "constant" if self._closure else None
            return build(q[None], ages, probabilities=True, sex=self._sex, closure=closure)
        cell = f"policy year {count + 1}" if count < len(select) else "the ultimate column"
        gap = (
            f"A life of age {show(age)} needs {cell} at attained age {show(age + count)}, for "
            f"which the table has no probability. Supply it, or keep within {count} years."
        )
        if count == 0:
            raise ValueError(gap)
        q = q[None, :count]
        a = intervals.years_lived(q, ages, intervals.read_sex(self._sex))
        # Whatever follows certain death is not needed.
        return MortalityBasis(
            SurvivalCurve(ages.lower, q, a), ages, gap=None if (q == 1).any() else gap
        )


def _whole(basis: MortalityBasis) -> LifeTable:
    if basis.gap:
        raise ValueError(basis.gap)
    return LifeTable(basis)


def _read_select(select: Any) -> pd.DataFrame:
    if isinstance(select, Mapping):
        select = pd.DataFrame([list(row) for row in select.values()], index=list(select))
    if not isinstance(select, pd.DataFrame) or len(select) == 0:
        raise TypeError("select must be a frame with issue ages down and policy years across.")
    issue, upper = bounds(select.index, "issue age")
    if (issue != np.round(issue)).any() or (upper > issue + 1).any() or len({*issue}) < len(issue):
        raise ValueError(
            "The issue ages of select must be single whole ages, each appearing once. For groups "
            "of attained ages, use SelectTable.from_attained."
        )
    q = as_floats(select, "select")[:, _policy_order(list(select.columns))]
    check_range(q.T, AgeGroups(issue, np.ones(len(issue))), "select", 1)
    columns = pd.Index(range(1, q.shape[1] + 1), dtype=object, name="policy_year")
    return pd.DataFrame(q, pd.Index(tidy(issue), name="issue_age"), columns).sort_index()


def _policy_order(labels: list[Any]) -> Any:
    years, _ = bounds(pd.Series(labels, dtype=object), "policy year")
    if not any(np.array_equal(np.sort(years), np.arange(len(years)) + start) for start in (0, 1)):
        raise ValueError(f"The policy years must be 1, 2, ... with no gap, not {listing(labels)}.")
    return np.argsort(years)


def _single_ages(q: Floats, ages: AgeGroups, continued: bool) -> pd.Series:
    """One-year probabilities at each single age, continued by Gompertz's law if asked."""
    single, group = ages.single_years()
    series = pd.Series(q[group], index=single)
    if not continued:
        return series
    m = intervals.central_rate(q, np.array(0.5), 1.0)
    m[-1] = np.nan if q[-1] == 1 else m[-1]
    count, older, rates = continuation(m[None], ages)
    return pd.concat([series[group < count], pd.Series(intervals.bounded(rates)[0][0], older)])
