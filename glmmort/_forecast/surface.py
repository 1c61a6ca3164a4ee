"""From rates by profile and year to life tables and select tables."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from glmmort._forecast.outline import Outline, spacing
from glmmort._forecast.projection import lay_out
from glmmort._formula.request import SEXES
from glmmort._formula.selection import first_duration
from glmmort._rows.labels import bounds
from glmmort._solver.families import Family
from glmmort._support.arrays import Floats, Ints
from glmmort._support.messages import listing, show, warn
from glmmort._tables import LifeTable, SelectTable
from glmmort._tables.ages import read_ages
from glmmort._tables.intervals import central_rate
from glmmort._tables.surface import follow, group_means

Where = Mapping[str, Any] | None

# From this age on, a missing rate ends a life table and is no error.
_THIN_AGE = 95


class Surface:
    """Rates for each of an outline's profiles in some ``years``."""

    _model: Any
    _outline: Outline
    _family: Family
    _years: Floats

    def _rates(self, profiles: Ints, years: Floats) -> Floats:
        """Paths down, and pairs of a profile and a year across."""
        raise NotImplementedError

    def _table(
        self, kind: Any, year: Any, cohort: Any, where: Where, sex: str | None, closure: str | None
    ) -> Any:
        """A `LifeTable` or a `LifeTableSample`."""
        profiles, sex = self._one_group(where, sex)
        outline = self._outline
        ages = outline.values(outline.age).to_numpy(float)[profiles]
        profiles = profiles[np.append(ages[1:] != ages[:-1], True)]  # Each age's longest duration.
        labels = outline.profiles.columns[outline.age].iloc[profiles].tolist()
        if year is not None and cohort is not None:
            raise ValueError(
                "Give year= for a period table or cohort= for a cohort table, not both."
            )
        if cohort is None or not outline.period:
            group, years = np.arange(len(labels)), np.full(len(labels), self._year(year))
        else:
            group, years = self._follow(cohort, labels)
        rates = group_means(self._rates(profiles[group], years), group)
        labels = labels[group[0] :]
        kept = _usable(rates, labels)
        labels, rates, build = labels[kept], rates[:, kept], kind.from_rates
        if self._family.name == "binomial":
            lower, upper = bounds(labels, outline.age)
            if (np.diff(lower) == 1).all() and not upper[-1] > lower[-1] + 1:
                build = kind.from_probabilities
            else:  # The model's q is for one year, however wide its age group.
                rates = central_rate(rates, 0.5, 1.0)
        return build(rates[0] if kind is LifeTable else rates, labels, sex=sex, closure=closure)

    def _select_table(
        self, year: Any, where: Where, sex: str | None, closure: str | None
    ) -> SelectTable:
        outline = self._outline
        if not outline.duration or outline.duration in (where or {}):
            raise ValueError(
                "A select table needs a model with a selection effect, at all its durations."
            )
        profiles, sex = self._one_group(where, sex)
        ages, durations = (
            outline.values(x).to_numpy()[profiles] for x in (outline.age, outline.duration)
        )
        rates = self._rates(profiles, np.full(len(profiles), self._year(year)))[0]
        table = pd.Series(rates, index=[ages, durations]).unstack()
        variables = [x for effect in self._model._predictor.effects for x in effect.variables]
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
            outline.profiles.columns[outline.age].iloc[profiles].drop_duplicates().tolist()
        )
        binomial = self._family.name == "binomial"
        return SelectTable.from_attained(frame, probabilities=binomial, sex=sex, closure=closure)

    def _one_group(self, where: Where, sex: str | None) -> tuple[Ints, str | None]:
        """The profiles that differ only in age and duration, and their sex if it is known."""
        outline, where = self._outline, dict(where or {})
        if not outline.age:
            raise ValueError(
                "A table needs a model of age. If that column has another name, give it as age=."
            )
        where = with_sex(self._model, where, sex)
        profiles = np.flatnonzero(outline.where(where))
        for name, column in outline.profiles.columns.items():
            found = column.iloc[profiles].drop_duplicates().tolist()
            if name not in (outline.age, outline.duration) and len(found) > 1:
                ages = outline.values(outline.age).iloc[profiles]
                if column.iloc[profiles].groupby(ages).nunique().max() > 1:
                    raise ValueError(
                        f"The rates differ by {name} ({listing(found)}). Choose one, as in "
                        f"where={{{name!r}: {found[0]!r}}}."
                    )
        axes = [outline.values(x).iloc[profiles] for x in (outline.duration, outline.age) if x]
        known = where.get("sex") if where.get("sex") in ("female", "male") else None
        return profiles[np.lexsort(axes)], sex or known

    def _year(self, year: Any) -> float:
        if not self._outline.period:
            return np.nan
        if year is None and len(self._years) > 1:
            raise ValueError(f"Give year=, from {self._span()}, or cohort= with a year of birth.")
        wanted = self._years[0] if year is None else bounds([year], "year")[0][0]
        if not np.isclose(self._years, wanted, rtol=0, atol=1e-6).any():
            later = f" {self._further('a longer forecast')}" if wanted > self._years[-1] else ""
            raise ValueError(
                f"There are no rates for {show(wanted)}; the years run from {self._span()}.{later}"
            )
        return float(wanted)

    def _follow(self, cohort: float, labels: list[Any]) -> tuple[Ints, Floats]:
        """A cohort's age groups and years, from the first age that has rates to the last of all."""
        ages, step = read_ages(labels)[0], spacing(self._years)
        last = ages.lower[-1] + (0 if ages.is_open else ages.width[-1] - 1)
        if cohort + last >= self._years[-1] + step:
            steps = int((cohort + last - self._outline.periods[-1]) / step + 1e-6)
            raise ValueError(
                f"The cohort of {show(cohort)} reaches age {show(last)} in {show(cohort + last)}, "
                f"but the rates end in {show(self._years[-1])}. "
                + self._further(f"forecast({steps}) or longer")
            )
        group, places = follow(ages, self._years, cohort)
        return group, self._years[places]

    def _further(self, forecast: str) -> str:
        """How to get later years."""
        if any(effect.timed is not None for effect in self._model._predictor.effects):
            return f"Use {forecast}."
        return "The year is a number in this model, so predict() later years and build the table."

    def _span(self) -> str:
        return f"{show(self._years[0])} to {show(self._years[-1])}"


def with_sex(model: Any, where: Where, sex: str | None) -> dict[str, Any]:
    """``where``, with ``sex`` added if the model's rates go by sex."""
    where = dict(where or {})
    if sex is not None and "sex" in model._inputs:
        if where.setdefault("sex", sex) in {"female", "male"} - {sex}:
            raise ValueError(f"sex={sex!r} contradicts where={where}. Give one of them.")
    elif sex is not None and SEXES in model._recipe.marks:
        raise ValueError(
            f"The model pools the sexes, so it has no table for sex={sex!r}. Add sex to the "
            "formula, fit one sex alone, or leave out sex= for a unisex table."
        )
    return where


def _usable(rates: Floats, labels: list[Any]) -> slice:
    """The ages a table can have. Young cohorts may be clipped, and the oldest ages too thin."""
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


class FittedSurface(Surface):
    """The rates of the fitted years."""

    def __init__(self, results: Any) -> None:
        self._results, self._model, self._family = results, results.model, results._family
        self._outline = self._model._outline
        self._years = self._outline.periods

    def _rates(self, profiles: Ints, years: Floats) -> Floats:
        outline = self._outline
        frame = lay_out(outline, profiles, years).frame()
        if outline.period and (outline.varying or self._model._sample is not None):
            # The data's own labels for the years, and its values of what changes with time.
            rows = self._model._rows().rows()
            dates = bounds(rows.columns[outline.period], outline.period)[0]
            labels = rows.columns[outline.period].groupby(dates).first()
            frame[outline.period] = labels.loc[years].array
            if outline.varying:
                known = rows.frame()[[*frame, *outline.varying]].drop_duplicates()
                frame = frame.merge(known, how="left", on=list(frame))
                if len(frame) > len(profiles):
                    raise ValueError(
                        f"{listing(outline.varying)} varies within an age and year. Use predict()."
                    )
        return self._results.predict(frame, which="rate").to_numpy()[None]
