"""The cells of a select table, read from a user's frames or from a model's rates."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.age_groups import AgeGroups
from glmmort._data.columns import as_floats, find_column
from glmmort._data.labels import bounds, tidy
from glmmort._lifetables import intervals
from glmmort._lifetables.attained_rates import AttainedRates
from glmmort._lifetables.basis import CLOSURES
from glmmort._lifetables.inputs import by_age, check_range, in_order, open_age_of
from glmmort._lifetables.select_probabilities import SelectProbabilities
from glmmort._utils.arrays import Floats, Ints
from glmmort._utils.messages import choose, listing


def read_by_issue_age(
    select: Any, ultimate: Any, sex: str | None, closure: str | None
) -> SelectProbabilities:
    """The cells from the arguments of `SelectTable`."""
    intervals.read_sex(sex)
    choose("closure", closure, CLOSURES)
    select_q, issue_ages = _read_select(select)
    if not isinstance(ultimate, Mapping | pd.Series):
        raise TypeError("ultimate must be a Series or a mapping by attained age.")
    q, ages = by_age(ultimate, None, "ultimate")
    check_range(q, ages, "ultimate", 1)
    return SelectProbabilities.closed(select_q[None], issue_ages, q[None], ages, sex, closure)


def read_by_attained_age(
    rates: Any, probabilities: bool, sex: str | None, closure: str | None
) -> SelectProbabilities:
    """The cells from the arguments of `SelectTable.from_attained`."""
    if not isinstance(rates, pd.DataFrame) or "ultimate" not in list(rates.columns):
        raise ValueError(
            "rates must be a frame with attained ages down, and across the policy years "
            "1, 2, ... and 'ultimate'."
        )
    years = [column for column in rates.columns if column != "ultimate"]
    columns = [years[at] for at in _policy_order(years)] + ["ultimate"]
    by_year = as_floats(rates[columns], "rates").T
    values, ages = in_order(by_year[None], rates.index, "rates", open_age_of(rates))
    return _from_attained(values, ages, probabilities, sex, closure)


def read_model_rates(
    rates: AttainedRates,
    values: Floats,
    sex: str | None,
    closure: str | None,
    factors: Floats | None = None,
) -> SelectProbabilities:
    """The cells of ``values``, which are laid out as those of ``rates`` with any number of paths.

    ``factors`` multiply the probabilities, by attained age.
    """
    values, ages = in_order(values.swapaxes(1, 2), rates.ages, "rates")
    cells = _from_attained(values, ages, rates.probabilities, sex, closure)
    if rates.note is not None and cells.select_period:
        count = issue_age_count(cells.select[:, :, 0])
        cells = replace(cells, select=cells.select[:, :count], issue_ages=cells.issue_ages[:count])
    return cells if factors is None else cells.times(factors)


def issue_age_count(first_year: Floats) -> int:
    """How many ages a table that follows its reference has, up to the last one that is issued.

    ``first_year`` has the probabilities of the first policy year, with paths down and ages across.
    """
    return int(np.flatnonzero(~np.isnan(first_year).all(axis=0)).max(initial=0)) + 1


def split_long_form(data: pd.DataFrame) -> tuple[pd.DataFrame, pd.Series]:
    """The select and the ultimate probabilities of a frame that has a row for each."""
    remedy = "It needs the form of to_frame(), with a column 'ultimate', or of to_frame(long=True)."
    issue_age, policy_year, attained_age, q = (
        find_column(data, name, name, remedy).to_numpy()
        for name in ("issue_age", "policy_year", "attained_age", "q")
    )
    is_ultimate = pd.Series(policy_year).astype(str).to_numpy() == "ultimate"
    keys = [
        bounds(issue_age[~is_ultimate], "issue_age")[0],
        bounds(policy_year[~is_ultimate], "policy_year")[0],
    ]
    cells = pd.Series(q[~is_ultimate], index=keys)
    if not cells.index.is_unique:
        raise ValueError(
            f"The issue age and policy year {listing(cells.index[cells.index.duplicated()])} "
            "appear more than once. Choose one year and one group."
        )
    ultimate = pd.Series(q[is_ultimate], index=attained_age[is_ultimate])
    ultimate.attrs = data.attrs
    select = cells.unstack() if len(cells) else pd.DataFrame(index=ultimate.index)
    return select, ultimate


def _from_attained(
    values: Floats, ages: AgeGroups, probabilities: bool, sex: str | None, closure: str | None
) -> SelectProbabilities:
    """The cells of rates or probabilities by path, policy year and age group."""
    q = values.reshape(-1, len(ages.lower))
    check_range(q, ages, "rates", 1 if probabilities else np.inf)
    sexes = intervals.read_sex(sex)
    if not probabilities:
        # Each rate is for one year of age. Only a single age 0 takes the rule for infants, so
        # a group stands at age 1.
        q = intervals.yearly_probabilities(q, np.where(ages.width == 1, ages.lower, 1), sexes)
    issue_ages = ages.single_years()[0]
    _check_issue_ages(issue_ages, issue_ages + 1)
    return SelectProbabilities.from_attained(q.reshape(values.shape), ages, sex, closure)


def _read_select(select: Any) -> tuple[Floats, Floats]:
    """The probabilities by issue age and policy year, and the issue ages, both in order."""
    if isinstance(select, Mapping):
        select = pd.DataFrame([list(row) for row in select.values()], index=list(select))
    if not isinstance(select, pd.DataFrame) or len(select) == 0:
        raise TypeError("select must be a frame with issue ages down and policy years across.")
    issue_ages, upper = bounds(select.index, "issue age")
    _check_issue_ages(issue_ages, upper)
    q = as_floats(select, "select")[:, _policy_order(list(select.columns))]
    check_range(q.T, AgeGroups(issue_ages, np.ones(len(issue_ages))), "select", 1)
    order = np.argsort(issue_ages)
    return q[order], tidy(issue_ages[order])


def _check_issue_ages(lower: Floats, upper: Floats) -> None:
    are_whole = (lower == np.round(lower)).all()
    has_groups = (upper > lower + 1).any()
    has_repeats = len(np.unique(lower)) < len(lower)
    if not are_whole or has_groups or has_repeats:
        raise ValueError(
            "The issue ages of select must be single whole ages, each appearing once. For groups "
            "of attained ages, use SelectTable.from_attained."
        )


def _policy_order(labels: list[Any]) -> Ints:
    """The order that sorts the labels of policy years, which may count from 0 or from 1."""
    years, _ = bounds(pd.Series(labels, dtype=object), "policy year")
    ordered, from_zero = np.sort(years), np.arange(len(years))
    if not (np.array_equal(ordered, from_zero) or np.array_equal(ordered, from_zero + 1)):
        raise ValueError(f"The policy years must be 1, 2, ... with no gap, not {listing(labels)}.")
    return np.argsort(years)
