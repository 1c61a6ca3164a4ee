"""Life tables and select tables from the rates that a fit or a forecast predicts."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.age_groups import read_ages, spacing
from glmmort._data.labels import bounds, tidy
from glmmort._fit.fitted_model import FittedModel
from glmmort._fit.linear_predictor import predict_rows
from glmmort._formula.grid import PredictionGrid
from glmmort._formula.selection import first_duration
from glmmort._formula.setup import ModelSetup
from glmmort._formula.spec import SEXES
from glmmort._lifetables.inputs import follow, group_means
from glmmort._lifetables.intervals import central_rate
from glmmort._lifetables.life_table import LifeTable
from glmmort._lifetables.select_table import SelectTable
from glmmort._utils.arrays import Floats, Ints
from glmmort._utils.messages import listing, show, warn

Where = Mapping[str, Any] | None

# From this age on, a missing rate ends a life table and is no error.
_THIN_AGE = 95


@dataclass(eq=False)
class ModelTables:
    """Tables of a fit in the ``years`` for which it has rates.

    ``rates`` takes the profiles and years of some rows of the prediction grid, and gives their
    rates with paths down and rows across.
    """

    fit: FittedModel
    years: Floats
    rates: Callable[[Ints, Floats], Floats]

    @property
    def grid(self) -> PredictionGrid:
        return self.fit.setup.grid

    def life_table(
        self, kind: Any, year: Any, cohort: Any, where: Where, sex: str | None, closure: str | None
    ) -> Any:
        """A `LifeTable` or a `LifeTableSample`."""
        profiles, sex = self.one_group(where, sex)
        grid = self.grid
        ages = grid.values(grid.age).to_numpy(float)[profiles]
        profiles = profiles[np.append(ages[1:] != ages[:-1], True)]  # Each age's longest duration.
        labels = grid.profiles.columns[grid.age].iloc[profiles].tolist()
        if year is not None and cohort is not None:
            raise ValueError(
                "Give year= for a period table or cohort= for a cohort table, not both."
            )
        if cohort is None or not grid.period:
            group, years = np.arange(len(labels)), np.full(len(labels), self.year(year))
        else:
            group, years = self._follow(cohort, labels)
        rates = group_means(self.rates(profiles[group], years), group)
        labels = labels[group[0] :]
        kept = _usable(rates, labels)
        labels, rates, build = labels[kept], rates[:, kept], kind.from_rates
        if self.fit.family.name == "binomial":
            lower, upper = bounds(labels, grid.age)
            if (np.diff(lower) == 1).all() and not upper[-1] > lower[-1] + 1:
                build = kind.from_probabilities
            else:  # The model's q is for one year, however wide its age group.
                rates = central_rate(rates, 0.5, 1.0)
        return build(rates[0] if kind is LifeTable else rates, labels, sex=sex, closure=closure)

    def select_table(
        self, year: Any, where: Where, sex: str | None, closure: str | None
    ) -> SelectTable:
        grid = self.grid
        if not grid.duration or grid.duration in (where or {}):
            raise ValueError(
                "A select table needs a model with a selection effect, at all its durations."
            )
        profiles, sex = self.one_group(where, sex)
        ages, durations = (grid.values(x).to_numpy()[profiles] for x in (grid.age, grid.duration))
        rates = self.rates(profiles, np.full(len(profiles), self.year(year)))[0]
        table = pd.Series(rates, index=[ages, durations]).unstack()
        variables = [x for effect in self.fit.setup.predictor.effects for x in effect.variables]
        pooled = [x.limits for x in variables if x.kind == "duration"]
        limits = pd.Series(pooled[0] if pooled else table.columns[-1], index=table.index)
        ultimate = table.ffill(axis=1).iloc[:, -1]  # The longest duration of each age.
        origin = first_duration(list(table.columns))
        columns: dict[int | str, pd.Series] = {}
        for duration in range(origin, int(min(limits.max(), table.columns[-1]))):
            group = table.columns[table.columns <= duration]
            select = table[group[-1]] if len(group) else np.nan
            columns[duration + 1 - origin] = ultimate.where(limits <= duration, select)
        frame = pd.DataFrame({**columns, "ultimate": ultimate})
        frame.index = pd.Index(
            grid.profiles.columns[grid.age].iloc[profiles].drop_duplicates().tolist()
        )
        binomial = self.fit.family.name == "binomial"
        return SelectTable.from_attained(frame, probabilities=binomial, sex=sex, closure=closure)

    def one_group(self, where: Where, sex: str | None) -> tuple[Ints, str | None]:
        """The profiles that differ only in age and duration, and their sex if it is known."""
        grid, where = self.grid, dict(where or {})
        if not grid.age:
            raise ValueError(
                "A table needs a model of age. If that column has another name, give it as age=."
            )
        where = with_sex(self.fit.setup, where, sex)
        profiles = np.flatnonzero(grid.where(where))
        for name, column in grid.profiles.columns.items():
            found = column.iloc[profiles].drop_duplicates().tolist()
            if name not in (grid.age, grid.duration) and len(found) > 1:
                ages = grid.values(grid.age).iloc[profiles]
                if column.iloc[profiles].groupby(ages).nunique().max() > 1:
                    raise ValueError(
                        f"The rates differ by {name} ({listing(found)}). Choose one, as in "
                        f"where={{{name!r}: {found[0]!r}}}."
                    )
        axes = [grid.values(x).iloc[profiles] for x in (grid.duration, grid.age) if x]
        known = where.get("sex") if where.get("sex") in ("female", "male") else None
        return profiles[np.lexsort(axes)], sex or known

    def year(self, year: Any) -> float:
        """The year that a user asked for, if there are rates for it."""
        if not self.grid.period:
            return np.nan
        if year is None and len(self.years) > 1:
            raise ValueError(f"Give year=, from {self._span()}, or cohort= with a year of birth.")
        wanted = self.years[0] if year is None else bounds([year], "year")[0][0]
        if not np.isclose(self.years, wanted, rtol=0, atol=1e-6).any():
            later = f" {self._further('a longer forecast')}" if wanted > self.years[-1] else ""
            raise ValueError(
                f"There are no rates for {show(wanted)}; the years run from {self._span()}.{later}"
            )
        return float(wanted)

    def _follow(self, cohort: float, labels: list[Any]) -> tuple[Ints, Floats]:
        """A cohort's age groups and years, from the first age that has rates to the last of all."""
        ages, step = read_ages(labels)[0], spacing(self.years)
        last = ages.lower[-1] + (0 if ages.is_open else ages.width[-1] - 1)
        if cohort + last >= self.years[-1] + step:
            steps = int((cohort + last - self.grid.periods[-1]) / step + 1e-6)
            raise ValueError(
                f"The cohort of {show(cohort)} reaches age {show(last)} in {show(cohort + last)}, "
                f"but the rates end in {show(self.years[-1])}. "
                + self._further(f"forecast({steps}) or longer")
            )
        group, places = follow(ages, self.years, cohort)
        return group, self.years[places]

    def _further(self, forecast: str) -> str:
        """How to get later years."""
        if any(effect.timed is not None for effect in self.fit.setup.predictor.effects):
            return f"Use {forecast}."
        return "The year is a number in this model, so predict() later years and build the table."

    def _span(self) -> str:
        return f"{show(self.years[0])} to {show(self.years[-1])}"


def with_sex(setup: ModelSetup, where: Where, sex: str | None) -> dict[str, Any]:
    """``where``, with ``sex`` added if the model's rates go by sex."""
    where = dict(where or {})
    if sex is not None and "sex" in setup.inputs:
        if where.setdefault("sex", sex) in {"female", "male"} - {sex}:
            raise ValueError(f"sex={sex!r} contradicts where={where}. Give one of them.")
    elif sex is not None and SEXES in setup.spec.flags:
        raise ValueError(
            f"The model pools the sexes, so it has no table for sex={sex!r}. Add sex to the "
            "formula, fit one sex alone, or leave out sex= for a unisex table."
        )
    return where


def _usable(rates: Floats, labels: list[Any]) -> slice:
    """The ages that a table can have, without clipped cohorts and the oldest ages with no rate."""
    unknown = np.isnan(rates).any(axis=0)
    start, stop = int(unknown.argmin()), len(labels)
    old = bounds(labels, "age")[0] >= _THIN_AGE
    if (gaps := np.flatnonzero(unknown & old)).max(initial=0) > start:
        stop = int(gaps[gaps > start][0])
    while stop > start + 1 and old[stop - 1] and (rates[:, stop - 1] == 0).any():
        stop -= 1
    if stop < len(labels):
        warn(
            f"The table ends at age {show(labels[stop - 1])}, because the fit has no positive rate "
            f"at {show(labels[stop])}. Pooling the oldest ages (glmmort.aggregate) avoids this."
        )
    return slice(start, stop)


def fitted_tables(fit: FittedModel) -> ModelTables:
    """The tables of the fitted years."""
    setup, grid = fit.setup, fit.setup.grid

    def rates(profiles: Ints, years: Floats) -> Floats:
        table = grid.rows(profiles, years)
        if grid.period and (grid.varying or setup.stored_frame is not None):
            fitted = setup.frame.rows()
            if grid.varying:
                known = fitted.frame()[[*table.columns, *grid.varying]]
                known[grid.period] = tidy(grid.years(fitted))
                table = grid.rows(profiles, years, known.drop_duplicates())
            # A term such as C(year) matches the data's own labels for the years.
            labels = fitted.columns[grid.period].groupby(grid.years(fitted)).first()
            table.columns[grid.period] = labels.loc[years].reset_index(drop=True)
        return fit.family.link.inverse(predict_rows(fit, table)[1] + setup.offset(table))[None]

    return ModelTables(fit, grid.periods, rates)
