"""References that go on into later years: improved tables, forecasts and combinations of fits."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.labels import OLDEST
from glmmort._data.table import ColumnTable
from glmmort._engine.families import Family, Poisson
from glmmort._fit.composite_reference import Share
from glmmort._fit.fitted_reference import StatedForecast
from glmmort._fit.grid_rows import GridRows
from glmmort._forecast.forecast import Forecast, own_path
from glmmort._forecast.options import CENTRAL_OPTIONS
from glmmort._formula.improved_reference import ImprovedReference
from glmmort._formula.reference import TableReference
from glmmort._lifetables.generational import GenerationalTable, improvement_of
from glmmort._lifetables.improvement import improvement_factors
from glmmort._lifetables.life_table import LifeTable
from glmmort._lifetables.select_table import SelectTable
from glmmort._lifetables.table_sample import TableSample
from glmmort._reference.bands import check_pooled
from glmmort._reference.by_group import SharedMatch
from glmmort._reference.fits import FitSource
from glmmort._reference.frames import TableMatch
from glmmort._reference.source import Columns, Match, MatchRequest, OffsetSource
from glmmort._reference.standard_tables import LifeTableSource, SelectTableSource
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import listing, no_column


@dataclass(frozen=True)
class ImprovedMatch:
    """A table that is known, so that it has no variances."""

    log_rates: ImprovedReference
    table: ColumnTable

    def rates(self) -> Floats:
        has_no_deaths = np.isnan(self.log_rates.base.offset(self.table))
        return np.where(has_no_deaths, 0, np.exp(self.log_rates.offset(self.table)))

    def as_offset(self, family: Family) -> ImprovedReference:
        return replace(self.log_rates, link=family.link.name)

    def log_variances(self) -> Floats:
        return np.zeros(len(self.table))

    def mean_log_variance(self, shares: Floats) -> float:
        return 0.0

    def is_extrapolated(self) -> bool:
        return False


class ImprovedSource(OffsetSource):
    """The table of ``improve``. Each row has its own calendar year's rate, whatever its issue."""

    def __init__(self, table: GenerationalTable) -> None:
        improvement = improvement_of(table)
        if improvement is None or isinstance(table, TableSample):
            raise ValueError(
                "This generational table is for one year of issue, so it cannot be a reference. "
                "Give the forecast that it comes from, or one table from improve()."
            )
        self._improvement, rates = improvement, improvement.base
        by_year = pd.DataFrame(rates.q[0].T, rates.ages.astype(int))
        by_year.columns = pd.Index([*range(1, by_year.shape[1]), "ultimate"])
        if rates.is_open:
            by_year.attrs["open_age"] = rates.ages[-1]
        self._base: LifeTableSource | SelectTableSource
        if by_year.shape[1] > 1:
            select = SelectTable.from_attained(by_year, probabilities=True, sex=rates.sex)
            self._base = SelectTableSource(select)
        else:
            life = LifeTable.from_probabilities(by_year["ultimate"], sex=rates.sex)
            self._base = LifeTableSource(life)
        self._table = table

    @property
    def age_basis(self) -> str | None:
        return self._table.age_basis

    @property
    def sex(self) -> Any:
        return self._improvement.base.sex

    def columns(self, available: Columns, roles: dict[str, str]) -> list[str]:
        return [*self._base.columns(available, roles), roles.get("period", "year")]

    def match(self, request: MatchRequest) -> ImprovedMatch:
        keys, (rates, scale, base_year) = request.rows.keys, self._improvement
        if not keys.has_year:
            remedy = "An improved table goes by the year. Name that column with period=."
            raise no_column(request.roles.get("period", "year"), keys.frame.columns, remedy)
        base: TableMatch = self._base.match(request)
        age, period = keys.names.age, keys.names.period
        first, last = np.floor(keys.year.min()), keys.year.max()
        # No life of the data is alive later than this, so no table or forecast needs later years.
        years = np.arange(min(first, base_year), last + OLDEST + 1)
        check_pooled(keys, pd.DataFrame({period: years}))
        factors = improvement_factors(scale, base_year, years, rates.ages)
        reference = ImprovedReference(base.as_offset(Poisson()), factors, years, age, period, "log")
        table = ColumnTable.from_frame(keys.frame, reference.inputs, "The reference reads it.")
        return ImprovedMatch(reference, table)


@dataclass(frozen=True)
class CombinationSource(OffsetSource):
    """The weighted mean of the log rates of some fits to the same data."""

    members: list[FitSource]
    weights: Floats

    @property
    def age_basis(self) -> str | None:
        return self.members[0].age_basis

    @property
    def sex(self) -> Any:
        return self.members[0].sex

    def columns(self, available: Columns, roles: dict[str, str]) -> list[str]:
        return self.members[0].columns(available, roles)

    def match(self, request: MatchRequest) -> Match:
        count = len(request.rows.deaths)
        pairs = zip(self.members, self.weights, strict=True)
        shares = [Share(x.match(request), weight=weight) for x, weight in pairs if weight]
        return SharedMatch(shares, [np.arange(count)] * len(shares), count)


def forecast_source(forecast: Forecast) -> CombinationSource:
    """A forecast's fits in their own years, and its central path in the others."""
    path = own_path(forecast)
    design, grid = path.design, path.design.grid
    if grid.varying:
        raise ValueError(
            f"This forecast rests on future values of {listing(grid.varying)}, so it cannot be a "
            "reference. Give its rates, as forecast.rates.stack()."
        )
    years = np.setdiff1d(path.years, path.fit.setup.years)
    rows = GridRows.crossed(np.arange(len(grid.profiles)), years)
    keys = {name: grid.values(name).iloc[rows.profiles] for name in grid.profiles.columns}
    keys[grid.period] = pd.Series(rows.years)
    keys = {name: column.reset_index(drop=True).infer_objects() for name, column in keys.items()}
    with np.errstate(divide="ignore"):
        predictors = path.fit.family.link(path.rates(rows)[0])
    table = TableReference(keys, predictors, [*grid.axes, grid.period])
    sources = []
    for fit, options in zip(
        design.members.fits, design.members.options(design.options), strict=True
    ):
        stated = {name: getattr(options, name) for name in CENTRAL_OPTIONS}
        sources.append(FitSource(fit, forecast=StatedForecast(table, stated)))
    return CombinationSource(sources, design.members.weights)
