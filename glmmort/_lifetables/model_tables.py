"""Life tables and select tables from the rates that a fit or a forecast predicts."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.age_groups import read_ages, spacing
from glmmort._data.labels import bounds
from glmmort._fit.fitted_model import FittedModel
from glmmort._fit.linear_predictor import prediction_errors, row_predictor, warn_of_row_dependence
from glmmort._formula.grid import PredictionGrid
from glmmort._formula.selection import band_ends, duration_variables, first_duration
from glmmort._lifetables.attained_rates import AttainedRates
from glmmort._lifetables.inputs import follow, group_means, plain_labels
from glmmort._lifetables.intervals import central_rate
from glmmort._lifetables.life_table import LifeTable
from glmmort._lifetables.model_rows import Where as Where
from glmmort._lifetables.model_rows import (
    check_one_group,
    check_timeless,
    fitted_rows,
    other_durations,
    with_sex,
)
from glmmort._lifetables.select_table import SelectTable, estimated_table
from glmmort._utils.arrays import Floats, Ints, Mask
from glmmort._utils.messages import listing, show, warn, whole_number

# From this age on, a missing rate ends a life table even if older ages have one.
_THIN_AGE = 95
_UNSEEN = "That cohort, or that combination of levels, was not in the fit."


Columns = dict[str, pd.Series]


@dataclass(eq=False)
class ModelTables:
    """Tables of a fit in the ``years`` for which it has rates.

    ``rates`` takes the profiles and years of some rows of the prediction grid, and any columns
    that replace the profiles' own. It gives their rates with paths down and rows across.
    """

    fit: FittedModel
    years: Floats
    rates: Callable[[Ints, Floats, Columns], Floats]

    @property
    def grid(self) -> PredictionGrid:
        return self.fit.setup.grid

    def life_table(
        self,
        kind: Any,
        year: Any,
        cohort: Any,
        where: Where,
        sex: str | None,
        closure: str | None,
        oldest: float = np.inf,
    ) -> Any:
        """A `LifeTable` or a `LifeTableSample`, of the age groups that start by ``oldest``."""
        grid = self.grid
        profiles, sex = self.one_group(where, sex)
        profiles = profiles[grid.values(grid.age).to_numpy()[profiles] <= oldest]
        profiles, labels = self._longest(profiles)
        group, years = self._dates(year, cohort, labels)
        rates = self.rates(profiles[group], years, {})
        if grid.duration and grid.duration not in (where or {}):
            rates, lacking = self._ultimate(grid, profiles[group], years, rates)
            _warn_of_no_ultimate([labels[at] for at in np.unique(group[lacking])])
        rates, labels = group_means(rates, group), labels[group[0] :]
        kept = _usable(rates, labels)
        labels, rates, build = labels[kept], rates[:, kept], kind.from_rates
        if (gaps := np.isnan(rates).any(axis=0)).any():
            raise _no_rate([labels[at] for at in np.flatnonzero(gaps)])
        if self.fit.family.name == "binomial":
            lower, upper = bounds(labels, grid.age)
            single = (np.diff(lower) == 1).all() and not upper[-1] > lower[-1] + 1
            if single or self.fit.setup.baseline is not None:
                build = kind.from_probabilities
            else:  # Unlike a law's, the model's q is for one year, however wide its age group.
                rates = central_rate(rates, 0.5, 1.0)
        table = build(rates[0] if kind is LifeTable else rates, labels, sex=sex, closure=closure)
        table.age_basis = self.fit.setup.spec.age_basis
        return table

    def select_rates(
        self, year: Any, where: Where, sex: str | None
    ) -> tuple[AttainedRates, str | None]:
        """The select and ultimate rates of one year and group, and its sex if that is known."""
        grid = self.grid.by_duration()
        if not grid.duration or grid.duration in (where or {}):
            raise ValueError(
                "A select table needs a model with a selection effect, at all its durations. Use "
                "SelectLeeCarter, or select() or a column 'duration' in the formula. If the "
                "policy year has another name, give that as duration=."
            )
        self._check_reaches_reference(grid)
        profiles, sex = self.one_group(where, sex, grid)
        longest, labels = self._longest(profiles)
        years = np.full(len(longest), self.year(year))
        ultimate, lacking = self._ultimate(grid, longest, years, self.rates(longest, years, {}))
        durations, select = self._select_rates(grid, profiles, longest, years[:1])
        # Selection terms set the select period, unless the rates still change after it.
        effects = self.fit.setup.predictor.effects
        limits = [max(x.limits.values()) for x in duration_variables(effects)]
        changing = ~np.isclose(select[0], ultimate[:1].T, rtol=1e-9, atol=0) & ~np.isnan(select[0])
        needed = changing.any(axis=0) | (durations < max(limits, default=np.inf))
        count = int(np.flatnonzero(needed).max(initial=-1)) + 1
        kept = _usable(ultimate, labels)
        # No select life becomes ultimate at the youngest ages, so they need no such rate.
        ages = grid.values(grid.age).to_numpy()[longest]
        unreached = np.logical_and.accumulate(lacking) & (ages < ages[0] + count)
        ultimate[:, unreached] = np.nan
        _warn_of_no_ultimate([labels[at] for at in np.flatnonzero(lacking & ~unreached)])
        rates = np.concatenate([select[:, :, :count], ultimate[:, :, None]], axis=2)[:, kept]
        binomial, link = self.fit.family.name == "binomial", self.fit.family.link.name
        basis = self.fit.setup.spec.age_basis
        return AttainedRates(rates, pd.Index(labels[kept]), binomial, link, basis), sex

    def by_policy_year(
        self, issue_year: Any, where: Where, sex: str | None
    ) -> tuple[Floats, Floats, list[Any], str | None]:
        """The select and the ultimate rates of policies issued in one year, their ages and sex.

        Both go by path, policy year and age. The second has every year to the last that has rates.
        """
        grid, step = self.grid.by_duration(), spacing(self.years)
        if not self.years[0] <= whole_number("issue_year", issue_year) < self.years[-1] + step:
            raise ValueError(f"There are no rates for {issue_year}; they run from {self._span()}.")
        profiles, sex = self.one_group(where, sex, grid)
        longest, labels = self._longest(profiles)
        calendar = np.arange(issue_year, self.years[-1] + step)
        years = self.years[np.searchsorted(self.years, calendar + 1e-6) - 1]
        if (gaps := calendar >= years + step).any():
            raise ValueError(f"There are no rates for {listing(calendar[gaps])}. Start after that.")
        rows, dates = np.tile(longest, len(years)), np.repeat(years, len(longest))
        ultimate = self.rates(rows, dates, {})
        select = np.zeros((len(ultimate), 0, len(longest)))
        if grid.duration and grid.duration not in (where or {}):
            self._check_reaches_reference(grid)
            ultimate, lacking = self._ultimate(grid, rows, dates, ultimate)
            select = self._select_rates(grid, profiles, longest, years)[1].swapaxes(1, 2)
            ages = grid.values(grid.age).to_numpy()[longest]
            reached = lacking[: len(longest)] & (ages >= ages[0] + select.shape[1])
            _warn_of_no_ultimate([labels[at] for at in np.flatnonzero(reached)])
        ultimate = ultimate.reshape(len(ultimate), len(years), len(longest))
        kept = _usable(ultimate[:, -1], labels)
        return select[:, : len(years), kept], ultimate[:, :, kept], labels[kept], sex

    def select_table(
        self, year: Any, where: Where, sex: str | None, closure: str | None
    ) -> SelectTable:
        """The table of `with_errors` rates, which has intervals."""
        rates, sex = self.select_rates(year, where, sex)
        return estimated_table(
            rates, self.fit.df_inference if self.fit.use_t else np.inf, sex, closure
        )

    def one_group(
        self, where: Where, sex: str | None, grid: PredictionGrid | None = None
    ) -> tuple[Ints, str | None]:
        """The profiles that differ only in age and duration, and their sex if it is known."""
        grid = grid or self.grid
        if not grid.age:
            raise ValueError(
                "A table needs a model of age. If that column has another name, give it as age=."
            )
        where = with_sex(self.fit.setup, where, sex)
        profiles = np.flatnonzero(grid.where(where))
        check_one_group(grid, profiles)
        axes = [grid.values(x).iloc[profiles] for x in (grid.duration, grid.age) if x]
        known = where.get("sex") if where.get("sex") in ("female", "male") else None
        return profiles[np.lexsort(axes)], sex or known

    def year(self, year: Any) -> float:
        """The year that a user asked for, if there are rates for it."""
        if not self.grid.period:
            check_timeless(self.fit.setup, year)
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

    def _check_reaches_reference(self, grid: PredictionGrid) -> None:
        if len(self.fit.setup.later_durations(grid)):
            warn(
                f"The reference goes on changing after the data's last {grid.duration}, but the "
                "model's own terms have no value there, so the table takes that one as ultimate. "
                "To follow the reference, let only select() read the duration.",
                "last-duration-as-ultimate",
            )

    def _dates(self, year: Any, cohort: Any, labels: list[Any]) -> tuple[Ints, Floats]:
        """The age groups and years of the rates that a period's or a cohort's table takes."""
        check_one_date(year, cohort)
        if cohort is not None and self.grid.period:
            return self._follow(cohort, labels)
        if cohort is not None:
            check_timeless(self.fit.setup, None, cohort)
        return np.arange(len(labels)), np.full(len(labels), self.year(year))

    def _longest(self, profiles: Ints) -> tuple[Ints, list[Any]]:
        """Among profiles in order, the one of each age with its longest duration, and its label."""
        grid, open_age = self.grid, self.fit.setup.spec.open_age
        ages = grid.values(grid.age).to_numpy(float)
        profiles = profiles[np.append(np.diff(ages[profiles]) != 0, True)]
        labels = grid.profiles.columns[grid.age].iloc[profiles].tolist()
        return profiles, plain_labels(labels, open_age if ages.max() == open_age else None)

    def _at_durations(
        self, grid: PredictionGrid, profiles: Ints, years: Floats, rates: Floats, durations: Floats
    ) -> Floats:
        """The ``rates`` of some profiles, moved to durations that the data may lack at that age."""
        rates = rates.copy()
        moved = np.flatnonzero(grid.values(grid.duration).to_numpy()[profiles] != durations)
        if len(moved):
            known, labels = other_durations(self.fit.setup, grid, profiles[moved], durations[moved])
            rates[:, moved] = np.nan
            if len(at := moved[known]):
                rates[:, at] = self.rates(profiles[at], years[at], {grid.duration: labels})
        return rates

    def _ultimate(
        self, grid: PredictionGrid, profiles: Ints, years: Floats, rates: Floats
    ) -> tuple[Floats, Mask]:
        """The rates at the last duration, and where the given ``rates`` stand in for them."""
        last = np.full(len(profiles), grid.values(grid.duration).max())
        ultimate = self._at_durations(grid, profiles, years, rates, last)
        lacking = np.isnan(ultimate.sum(axis=0)) & ~np.isnan(rates.sum(axis=0))
        return np.where(lacking, rates, ultimate), lacking

    def _select_rates(
        self, grid: PredictionGrid, profiles: Ints, longest: Ints, years: Floats
    ) -> tuple[Floats, Floats]:
        """Each single duration before the last, and the rates by path, age and those durations.

        Each policy year has the next of the ``years``, and the last of them after that.
        """
        bands = band_ends(*bounds(grid.profiles.columns[grid.duration], grid.duration))
        starts = bands.index.to_numpy(float)
        if (starts % 1).any() or starts[0] < 0:
            raise ValueError(
                f"A select table needs whole policy years, but {grid.duration!r} has "
                f"{listing(starts)}. Refit with whole years, or use predict()."
            )
        singles = np.arange(first_duration(list(starts)), starts[-1])
        band = np.searchsorted(starts, singles, side="right") - 1
        durations = np.where(singles < bands.to_numpy()[band], starts[band], singles)[band >= 0]
        ages, own = (grid.values(x).to_numpy(float) for x in (grid.age, grid.duration))
        cells = pd.Series(profiles, index=[ages[profiles], own[profiles]])
        wanted = pd.MultiIndex.from_product([ages[longest], durations])
        found = cells[~cells.index.duplicated()].reindex(wanted).to_numpy()
        # A cell with no rows starts from its age's longest duration.
        rows = np.where(np.isnan(found), np.repeat(longest, len(durations)), found).astype(np.intp)
        dates = years[np.minimum(np.flatnonzero(band >= 0), len(years) - 1)]
        year, years = years[0], np.tile(dates, len(longest))
        rates = self.rates(np.append(rows, longest[0]), np.append(years, year), {})[:, :-1]
        rates = self._at_durations(grid, rows, years, rates, np.tile(durations, len(longest)))
        table = np.full((len(rates), len(longest), len(singles)), np.nan)
        table[:, :, band >= 0] = rates.reshape(len(rates), len(longest), len(durations))
        return singles, table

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
        setup = self.fit.setup
        if setup.reference or any(effect.timed is not None for effect in setup.predictor.effects):
            return f"Use {forecast}."
        return "The year is a number in this model, so predict() later years and build the table."

    def _span(self) -> str:
        return f"{show(self.years[0])} to {show(self.years[-1])}"


def check_one_date(year: Any, cohort: Any) -> None:
    if year is not None and cohort is not None:
        raise ValueError("Give year= for a period table or cohort= for a cohort table, not both.")


def _warn_of_no_ultimate(labels: list[Any]) -> None:
    if labels:
        warn(
            f"There is no ultimate rate at age {_listed(labels)}, so the table has the rate of the "
            "longest duration there. Refit with a shorter select period or wider age groups.",
            "no-ultimate-rate",
        )


def _no_rate(labels: list[Any]) -> ValueError:
    return ValueError(
        f"The fit does not determine the rate at age {_listed(labels)}. {_UNSEEN} Choose "
        "another year or cohort, or refit with wider age groups (glmmort.aggregate)."
    )


def _listed(labels: list[Any]) -> str:
    return listing(bounds(pd.Series(labels), "age")[0])


def _usable(rates: Floats, labels: list[Any]) -> slice:
    """The ages that a table can have: not those at either end that have no rate."""
    unknown = np.isnan(rates.sum(axis=0))
    if unknown.all():
        raise _no_rate(labels)
    start, stop = int(unknown.argmin()), len(labels) - int(unknown[::-1].argmin())
    ages = bounds(labels, "age")[0]
    old = ages >= _THIN_AGE
    if (gaps := np.flatnonzero(unknown & old)).max(initial=0) > start:
        stop = min(stop, int(gaps[gaps > start][0]))
    while stop > start + 1 and old[stop - 1] and (rates[:, stop - 1] == 0).any():
        stop -= 1
    if start:
        warn(
            f"The table starts at age {show(ages[start])}. The fit does not determine the rate at "
            f"{listing(ages[:start])}. {_UNSEEN}",
            "undetermined-rate",
        )
    if stop < len(labels):
        pool = "Pooling the oldest ages (glmmort.aggregate) avoids this."
        warn(
            f"The table ends at age {show(ages[stop - 1])}, because the fit has no positive rate "
            f"at {show(ages[stop])}. {pool if old[stop] else _UNSEEN}",
            "table-ends-early",
        )
    return slice(start, stop)


def with_errors(fit: FittedModel, eta: Floats, errors: Floats) -> Floats:
    """Rates, and below them the rates one standard error higher on the scale of the predictor."""
    return fit.family.link.inverse(np.array([eta, eta + np.nan_to_num(errors)]))


def fitted_tables(fit: FittedModel, errors: bool = False) -> ModelTables:
    """The tables of the fitted years. With ``errors``, their rates are `with_errors`."""

    def rates(profiles: Ints, years: Floats, columns: Columns) -> Floats:
        table = fitted_rows(fit.setup, profiles, years)
        table.columns |= columns
        design, eta = row_predictor(fit, table)
        if errors:
            return with_errors(fit, eta, prediction_errors(fit, design))
        return fit.family.link.inverse(eta)[None]

    warn_of_row_dependence(fit.setup)
    return ModelTables(fit, fit.setup.grid.periods, rates)
