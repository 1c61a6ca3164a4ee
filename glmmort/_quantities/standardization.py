"""Direct standardisation: each group's predicted rate on one population."""

from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.columns import as_names
from glmmort._data.table import ColumnTable, combine, first_rows
from glmmort._fit.fitted_model import FittedModel
from glmmort._quantities.effects import find_level
from glmmort._quantities.standard_population import key_column, standard_population
from glmmort._uncertainty.delta import delta_method, predicted_rates
from glmmort._uncertainty.linearised import Linearised
from glmmort._uncertainty.wald import LOG
from glmmort._utils.arrays import Floats
from glmmort._utils.frames import UnabridgedFrame
from glmmort._utils.messages import (
    IdentificationWarning,
    check_memory,
    collect_warnings,
    issue,
    listing,
    warn,
)

# A rate of zero in no more than this share of the population, such as its oldest ages, is let pass.
_SHARE_WITHOUT_DEATHS = 0.01


def standardize(fit: FittedModel, by: Any, standard: Any, base: Any, alpha: float) -> pd.DataFrame:
    names = as_names(by)
    others = _other_columns(fit, names)
    population, shares = standard_population(fit, others, names, standard)
    _check_offset(fit, others)
    groups, index = _groups(fit, names)
    check_memory(len(groups) * len(population) / 2, f"Group {listing(names)} first.")

    with collect_warnings() as caught:
        by_group = [
            _standardised_rate(fit, _as_group(population, groups, place), shares)
            for place in range(len(groups))
        ]
    # One warning, which names the groups, replaces those that name rows of the population.
    issue(dict.fromkeys(x for x in caught if x.category is not IdentificationWarning))
    standardised = Linearised.concatenate(by_group)
    if np.isnan(standardised.values).any():
        warn(
            "The fit has no rate for part of the standard population in "
            f"{listing(index[np.isnan(standardised.values)])}, which gets NaN. Give a standard of "
            "ages and years that every group has, or use a smooth term.",
            "undetermined-rate",
        )

    place = 0 if base is None else find_level(index, base)
    if place < 0:
        raise ValueError(f"base must be one of the groups ({listing(index, 8)}), not {base!r}.")
    rates = delta_method(fit, standardised, LOG)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = delta_method(fit, standardised / standardised[place], LOG)
    table = rates.frame(index, alpha).rename(columns={"estimate": "rate"})
    table["ratio"] = ratios.estimate
    table["ratio_lower"], table["ratio_upper"] = ratios.limits(alpha)
    return UnabridgedFrame(table)


def _standardised_rate(fit: FittedModel, population: ColumnTable, shares: Floats) -> Linearised:
    rates = predicted_rates(fit, population)
    without_deaths = shares @ (rates.values == 0)
    if without_deaths > _SHARE_WITHOUT_DEATHS:
        warn(
            f"The fitted rate is 0, for lack of deaths, in {without_deaths:.0%} of the standard "
            "population. That makes a rate and its standard error too low. Merge those levels, "
            "or use a smooth term.",
            "standard-zero-rates",
        )
    return rates @ shares


def _other_columns(fit: FittedModel, by: list[str]) -> list[str]:
    """The columns that the rates go by, besides those that define the groups."""
    setup, roles = fit.setup, fit.setup.spec.roles
    if "exposure" not in roles or not fit.has_deaths:
        raise ValueError("The model has no exposure, so it has no rates to standardise.")
    strays = [name for name in by if name not in setup.inputs]
    if strays:
        raise ValueError(
            f"by names {strays[0]!r}, but the model's rates go by {listing(setup.inputs, 12)}. "
            "Put it in the formula."
        )
    offset = [roles["offset"]] if "offset" in roles else []
    return [name for name in dict.fromkeys(setup.inputs + offset) if name not in by]


def _groups(fit: FittedModel, by: list[str]) -> tuple[ColumnTable, pd.Index]:
    """A row for each group, in the columns that define the groups, and their labels."""
    rows = fit.setup.frame.rows()
    codes = combine([key_column(fit, rows, name) for name in by], len(rows), sort=True)
    groups = rows.take(first_rows(codes))
    keys = pd.DataFrame({name: key_column(fit, groups, name) for name in by})
    index = keys.set_index(by).index if by else pd.Index(["all"])
    return ColumnTable({name: groups.columns[name] for name in by}, groups.index), index


def _as_group(population: ColumnTable, groups: ColumnTable, place: int) -> ColumnTable:
    """The population, with every row given the values of one group."""
    group = groups.take(np.full(len(population), place))
    return ColumnTable(population.columns | group.columns, population.index)


def _check_offset(fit: FittedModel, others: list[str]) -> None:
    """Warn of a column that only an offset reads, if it may differ between the groups."""
    setup, rows = fit.setup, fit.setup.frame.rows()
    modelled = {
        *setup.columns_in(setup.predictor.codes()),
        *map(setup.spec.roles.get, ("age", "period", "duration")),
        *(setup.reference.inputs if setup.reference else []),
    }
    cells = [
        rows.columns[name]
        for name in others
        if name in modelled and key_column(fit, rows, name).dtype.kind != "f"
    ]
    for name in (x for x in others if x not in modelled):
        if combine([*cells, rows.columns[name]], len(rows)).max() > combine(cells, len(rows)).max():
            warn(
                f"The offset {name!r} differs between rows that are otherwise alike. Every group "
                "is given the standard population's, so the ratios leave out any difference in "
                "it. If it holds known rates by group, give those as reference=.",
                "standard-offset",
            )
