"""The generational table that a forecast gives the policies of one issue year."""

from typing import Any

import numpy as np

from glmmort._data.age_groups import AgeGroups, read_ages
from glmmort._lifetables import intervals
from glmmort._lifetables.basis import CLOSURES
from glmmort._lifetables.closure import continuation
from glmmort._lifetables.generational import GenerationalTable, PolicyYearRates
from glmmort._lifetables.model_tables import ModelTables, Where
from glmmort._utils.arrays import Floats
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
    if year is not None:
        raise ValueError("Give year= for one calendar year's table or issue_year=, not both.")
    choose("closure", closure, CLOSURES)
    select, ultimate, labels, sex = tables.by_policy_year(issue_year, where, sex)
    if tables.fit.family.name == "binomial":
        select, ultimate = (intervals.central_rate(x, 0.5, 1.0) for x in (select, ultimate))
    ages = read_ages(labels)[0]
    single, group = ages.single_years()
    rates = np.concatenate([select, ultimate[:, select.shape[1] :]], axis=1)
    if closure == "gompertz":
        rates = _continued(rates, ultimate, ages)
    else:
        rates = rates[:, :, group[single <= ages.lower[-1]] if ages.is_open else group]
    yearly = AgeGroups(single[0] + np.arange(rates.shape[2]), np.ones(rates.shape[2]))
    flat = rates.reshape(-1, rates.shape[2])
    if tables.fit.family.name == "binomial":
        q = np.minimum(intervals.probability(flat, 0.5, 1.0), 1)
    else:
        q = intervals.from_rates(np.nan_to_num(flat), yearly, intervals.read_sex(sex))[0]
    q = np.where(np.isnan(flat), np.nan, q).reshape(rates.shape)
    issued, is_open = single[single <= yearly.lower[-1]], ages.is_open and closure != "gompertz"
    table = kind(
        PolicyYearRates(q, single[0], issued, is_open, closure, sex, "Forecast further"), issue_year
    )
    table.age_basis = tables.fit.setup.spec.age_basis
    return table


def _continued(rates: Floats, ultimate: Floats, ages: AgeGroups) -> Floats:
    """The rates at single ages to 120, by Gompertz's law through each year's ultimate rates.

    Each policy year keeps its ratio to those at its last five ages. The ages that the closure
    adds have the last year's rates after the forecast ends.
    """
    paths, years, _ = ultimate.shape
    count, _, older = continuation(ultimate.reshape(paths * years, -1), ages)
    known = np.where(np.isnan(rates), np.nan, ultimate)[:, :, -5:]
    with np.errstate(invalid="ignore"):
        ratios = np.nan_to_num(np.nansum(rates[:, :, -5:], 2) / np.nansum(known, 2), nan=1)
    older, group = older.reshape(paths, years, -1), ages.single_years()[1]
    fitted = rates[:, :, group[group < count]]
    later = np.concatenate([np.full_like(fitted[:, -1:], np.nan), older[:, -1:]], axis=2)
    within = np.concatenate([fitted, older * ratios[:, :, None]], axis=2)
    return np.concatenate([within, later.repeat(older.shape[2], axis=1)], axis=1)
