"""The generational table that a forecast gives the policies of one issue year."""

from typing import Any

import numpy as np

from glmmort._data.age_groups import AgeGroups, read_ages
from glmmort._lifetables import intervals
from glmmort._lifetables.basis import CLOSURES
from glmmort._lifetables.closure import RATIO_AGES, continuation
from glmmort._lifetables.closure_warnings import COMPLETE_AGE
from glmmort._lifetables.generational import GenerationalTable, PolicyYearRates
from glmmort._lifetables.model_tables import ModelTables, Where
from glmmort._lifetables.select_inputs import issue_age_count
from glmmort._utils.arrays import Floats, Mask
from glmmort._utils.messages import choose


def generational_table(
    kind: type[GenerationalTable],
    tables: ModelTables,
    year: Any,
    issue_year: int,
    where: Where,
    sex: str | None,
    closure: str | None,
) -> GenerationalTable:
    """The table, or the sample of them, in which each policy year has its own calendar year."""
    if year is not None:
        raise ValueError("Give year= for one calendar year's table or issue_year=, not both.")
    choose("closure", closure, CLOSURES)
    select, ultimate, labels, sex, last_data_age, note = tables.by_policy_year(
        issue_year, where, sex
    )
    is_binomial = tables.fit.family.name == "binomial"
    if is_binomial:  # The closure works on central rates.
        select = intervals.central_rate(select, 0.5, 1.0)
        ultimate = intervals.central_rate(ultimate, 0.5, 1.0)

    # The rates by path, policy year and single age. One more year repeats the last ultimate rates.
    ultimate = np.concatenate([ultimate, ultimate[:, -1:]], axis=1)
    ages = read_ages(labels)[0]
    single_ages, group = ages.single_years()
    rates = np.concatenate([select, ultimate[:, select.shape[1] :]], axis=1)
    if closure == "gompertz":
        rates, last_modelled = _continued(rates, ultimate, ages)
        last_data_age = min(last_data_age, last_modelled)
    elif ages.is_open:  # The open group is one last age.
        rates = rates[:, :, group[single_ages <= ages.lower[-1]]]
    else:
        rates = rates[:, :, group]

    attained = single_ages[0] + np.arange(rates.shape[2])
    is_closed = closure is not None or last_data_age >= COMPLETE_AGE
    rates = _with_later_years(rates, is_closed & (attained > last_data_age))
    if is_binomial:
        q = np.minimum(intervals.probability(rates, 0.5, 1.0), 1)
    else:
        rows = rates.reshape(-1, len(attained))
        q = intervals.yearly_probabilities(rows, attained, intervals.read_sex(sex))
    issue_ages = single_ages[single_ages <= attained[-1]]
    if note is not None:
        issue_ages = issue_ages[: issue_age_count(rates[:, 0])]
    by_policy_year = PolicyYearRates(
        q=q.reshape(rates.shape),
        first_age=single_ages[0],
        issue_ages=issue_ages,
        is_open=ages.is_open and closure != "gompertz",
        closure=closure,
        sex=sex,
        remedy="Forecast further",
    )
    table = kind(by_policy_year, issue_year)
    table.age_basis, table.note = tables.fit.setup.spec.age_basis, note
    return table


def _continued(rates: Floats, ultimate: Floats, ages: AgeGroups) -> tuple[Floats, float]:
    """The rates at single ages to 120, and the last age that keeps the model's own.

    The others come from Gompertz's law through each year's ultimate rates. Each policy year keeps
    its ratio to the ultimate rates at its last ages.
    """
    path_count, year_count, _ = ultimate.shape
    kept, _, older = continuation(ultimate.reshape(path_count * year_count, -1), ages)
    older = older.reshape(path_count, year_count, -1)

    last_rates = rates[:, :, -RATIO_AGES:]
    last_ultimate = np.where(np.isnan(last_rates), np.nan, ultimate[:, :, -RATIO_AGES:])
    with np.errstate(invalid="ignore"):
        ratios = np.nansum(last_rates, axis=2) / np.nansum(last_ultimate, axis=2)
    ratios = np.nan_to_num(ratios, nan=1)

    group = ages.single_years()[1]
    modelled = rates[:, :, group[group < kept]]
    last_modelled = ages.lower[0] + modelled.shape[2] - 1
    return np.concatenate([modelled, older * ratios[:, :, None]], axis=2), last_modelled


def _with_later_years(rates: Floats, is_added: Mask) -> Floats:
    """The forecast's years, and then the last of the ``rates`` for the ages that were added.

    So a forecast need only reach the data's last age, if that is as late as a table can end or the
    user has chosen a closure. A life needs one later year at most for each added age.
    """
    later_year = np.where(is_added, rates[:, -1:], np.nan)
    return np.concatenate([rates[:, :-1], later_year.repeat(is_added.sum(), axis=1)], axis=1)
