"""Direct standardisation: each group's predicted rate on one population."""

from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.columns import as_names
from glmmort._data.group_labels import base_places
from glmmort._data.table import ColumnTable, combine
from glmmort._fit.fitted_model import FittedModel
from glmmort._quantities.group_rates import (
    MeanRates,
    RowGroups,
    check_read,
    groups_of,
    key_column,
    mean_rates,
    other_columns,
    time_scales,
)
from glmmort._quantities.standard_population import given_columns, standard_population
from glmmort._uncertainty.delta import delta_method
from glmmort._uncertainty.wald import LOG
from glmmort._utils.frames import UnabridgedFrame
from glmmort._utils.messages import listing, warn

# A rate of zero in no more than this share of the population, such as its oldest ages, is let pass.
_SHARE_WITHOUT_DEATHS = 0.01


def standardize(fit: FittedModel, by: Any, standard: Any, base: Any, alpha: float) -> pd.DataFrame:
    names = as_names(by)
    if "exposure" not in fit.setup.spec.roles or not fit.has_deaths:
        raise ValueError("The model has no exposure, so it has no rates to standardise.")
    check_read(fit, "by", names)
    groups = groups_of(fit, fit.setup.frame.rows(), names)
    own = names + [x for x in _traits(fit, groups) if x not in given_columns(standard)]
    others = other_columns(fit, own)
    population = standard_population(fit, others, groups, standard)
    _check_offset(fit, others)

    values = ColumnTable({name: groups.rows.columns[name] for name in own}, groups.rows.index)
    means = mean_rates(fit, population.rows, values, population.shares)
    _check_rates(means, groups.index)
    is_first = base is None or (not names and base == "all")
    bases = np.zeros(len(values), dtype=np.intp) if is_first else base_places(groups.keys, base)
    rates, of_base = means.rates, means.rates[bases].without(bases < 0)

    table = delta_method(fit, rates, LOG).frame(groups.index, alpha)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = delta_method(fit, rates / of_base, LOG)
    differences = delta_method(fit, rates - of_base)
    for name, contrasts in (("ratio", ratios), ("difference", differences)):
        table[name] = contrasts.estimate
        table[f"{name}_lower"], table[f"{name}_upper"] = contrasts.limits(alpha)
    heading = _heading(fit, population.title, others if names else [])
    return UnabridgedFrame(table.rename(columns={"estimate": "rate"}).rename_axis(columns=heading))


def _traits(fit: FittedModel, groups: RowGroups) -> list[str]:
    """The other columns that have one value in each group, such as an area's region or income.

    The values of a dose are not groups of lives, and have no traits.
    """
    rows, count = fit.setup.frame.rows(), len(groups.rows)
    if count == 1 or any(column.dtype.kind == "f" for _, column in groups.keys.items()):
        return []
    candidates = [x for x in other_columns(fit, list(groups.keys)) if x not in time_scales(fit)]
    finer = {name: combine([groups.codes, rows.columns[name]], len(rows)) for name in candidates}
    return [name for name, codes in finer.items() if codes.max() < count]


def _heading(fit: FittedModel, title: str, others: list[str]) -> str | None:
    """The name of the standard, and the numeric covariates whose differences it removes."""
    columns = fit.setup.frame.table.columns
    covariates = [x for x in others if x in fit.setup.inputs and x not in time_scales(fit)]
    numbers = [name for name in covariates if columns[name].dtype.kind in "iuf"]
    adjusted = f"adjusted for {listing(numbers)}" if numbers else ""
    return ", ".join(part for part in (title, adjusted) if part) or None


def _check_rates(means: MeanRates, index: pd.Index) -> None:
    without_deaths = means.without_deaths.max()
    if without_deaths > _SHARE_WITHOUT_DEATHS:
        warn(
            f"The fitted rate is 0, for lack of deaths, in {without_deaths:.0%} of the standard "
            "population. That makes a rate and its standard error too low. Merge those levels, "
            "or use a smooth term.",
            "standard-zero-rates",
        )
    lacking = np.isnan(means.rates.values)
    if lacking.any():
        warn(
            f"The fit has no rate for part of the standard population in {listing(index[lacking])}"
            ", which gets NaN. Give a standard of ages and years that every group has, or use a "
            "smooth term.",
            "undetermined-rate",
        )


def _check_offset(fit: FittedModel, others: list[str]) -> None:
    """Warn of a column that only an offset reads, if it may differ between the groups."""
    setup, rows = fit.setup, fit.setup.frame.rows()
    modelled = {
        *setup.columns_in(setup.predictor.codes()),
        *time_scales(fit),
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
