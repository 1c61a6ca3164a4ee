"""Life tables and select tables from the rates that a fit or a forecast predicts."""

from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
import pandas as pd
from scipy import stats

from glmmort._data.age_groups import read_ages, spacing
from glmmort._data.labels import bounds
from glmmort._fit.fitted_model import FittedModel
from glmmort._fit.grid_rows import SAME_YEAR, GridRows
from glmmort._fit.linear_predictor import warn_of_row_dependence
from glmmort._formula.grid import PredictionGrid
from glmmort._formula.selection import duration_variables
from glmmort._lifetables.attained_rates import AttainedRates
from glmmort._lifetables.beyond_data import edge_note, following_reference, last_data_age
from glmmort._lifetables.cohorts import follow, group_means
from glmmort._lifetables.duration_cells import DurationCells, select_cells, ultimate_rates
from glmmort._lifetables.group_ages import Group, at_every_age
from glmmort._lifetables.inputs import plain_labels
from glmmort._lifetables.intervals import known_sex
from glmmort._lifetables.model_rows import Where as Where
from glmmort._lifetables.model_rows import check_one_group, check_timeless, with_sex
from glmmort._lifetables.select_table import SelectTable, estimated_table
from glmmort._lifetables.table_recipes import RatesByAge, RowMeans, TableChoice, TableRecipe
from glmmort._lifetables.usable_ages import check_every_age, usable_ages, warn_of_no_ultimate
from glmmort._uncertainty.draws import Draws, FittedRates, ParameterDraws, PointEstimate
from glmmort._uncertainty.wald import Wald
from glmmort._utils.arrays import Floats, Ints
from glmmort._utils.messages import listing, show, whole_number

# Two predictions of one rate differ by rounding error alone, which is far below this share of it.
_SAME_RATE = 1e-9


class PolicyYears(NamedTuple):
    """Rates by path, policy year and age. The ``ultimate`` has every year that has rates.

    After ``last_data_age`` they follow a reference, as the ``note`` says.
    """

    select: Floats
    ultimate: Floats
    labels: list[Any]
    sex: str | None
    last_data_age: float
    note: str | None


@dataclass(eq=False)
class ModelTables:
    """The tables of some ``draws``: a fit, a forecast, or the paths of a simulation."""

    draws: Draws

    @property
    def fit(self) -> FittedModel:
        return self.draws.fit

    @property
    def years(self) -> Floats:
        """The years for which there are rates."""
        return self.draws.years

    @property
    def grid(self) -> PredictionGrid:
        return self.fit.setup.grid

    def life_table(self, kind: Any, choice: TableChoice) -> Any:
        """A `LifeTable` or a `LifeTableSample`."""
        recipe = self.recipe(choice)
        table = recipe.table(kind, recipe.inputs)
        if choice.cohort is not None and self.grid.period:
            table.cohort = float(choice.cohort)
        return table

    def recipe(self, choice: TableChoice, oldest: float = np.inf) -> TableRecipe:
        """The rates of a life table, in the age groups that start by ``oldest``."""
        reached = self._last_age_of(choice.cohort)
        whole, sex = self._at_every_age(choice.where, choice.sex, self.grid, reached)
        draws, grid, profiles = whole
        profiles = profiles[grid.values(grid.age).to_numpy()[profiles] <= oldest]
        profiles, labels = self._longest(grid, profiles)
        group, years = self._dates(choice.year, choice.cohort, labels)
        rows = GridRows(profiles[group], years)
        if grid.duration and grid.duration not in (choice.where or {}):
            cells, rates, lacking = ultimate_rates(draws, grid, rows)
            warn_of_no_ultimate(labels, np.isin(np.arange(len(labels)), group[lacking]))
            rows, has_row = cells.rows(self.fit.setup, grid)
        else:
            rates, has_row = draws.rates(rows), np.ones(len(rows), dtype=bool)
        rates, labels = group_means(rates, group), labels[group[0] :]
        kept = usable_ages(rates, labels)
        check_every_age(rates[:, kept], labels[kept])

        places = (group - group[0])[has_row]
        used = np.flatnonzero((kept.start <= places) & (places < kept.stop))
        source = RowMeans(draws, rows.take(used), places[used] - kept.start)
        return RatesByAge(rates[:, kept], source, labels[kept], sex, choice.closure)

    def select_rates(
        self, year: Any, where: Where, sex: str | None
    ) -> tuple[AttainedRates, str | None]:
        """The select and ultimate rates of one year and group, and its sex if that is known."""
        group, sex = self.one_select_group(where, sex)
        return self._select_and_ultimate(year, group)[0], sex

    def select_table(
        self, year: Any, where: Where, sex: str | None, closure: str | None
    ) -> SelectTable:
        """The table of a fit or of a central forecast, with the standard error of each rate."""
        group, sex = self.one_select_group(where, sex)
        assert isinstance(group.draws, PointEstimate)
        rates, cells = self._select_and_ultimate(year, group)
        rows, known = cells.rows(self.fit.setup, group.grid)
        errors = np.full(known.shape, np.nan)
        errors[known] = _errors_for_one_df(group.draws.wald(rows))
        table = estimated_table(rates._replace(errors=errors), self.fit.df_wald, sex, closure)
        table.sex = sex or known_sex(self.fit.setup.spec.sex)
        return table

    def by_policy_year(self, issue_year: Any, where: Where, sex: str | None) -> PolicyYears:
        """The rates of policies issued in one year."""
        grid, step = self.grid.by_duration(), spacing(self.years)
        if not self.years[0] <= whole_number("issue_year", issue_year) < self.years[-1] + step:
            raise ValueError(f"There are no rates for {issue_year}; they run from {self._span()}.")
        (draws, grid, profiles), sex = self._at_every_age(where, sex, grid)
        longest, labels = self._longest(grid, profiles)
        calendar = np.arange(issue_year, self.years[-1] + step)
        years = self.years[np.searchsorted(self.years, calendar + SAME_YEAR) - 1]
        gaps = calendar >= years + step
        if gaps.any():
            raise ValueError(f"There are no rates for {listing(calendar[gaps])}. Start after that.")
        rows = GridRows(np.tile(longest, len(years)), np.repeat(years, len(longest)))
        if grid.duration and grid.duration not in (where or {}):
            _, ultimate, lacking = ultimate_rates(draws, grid, rows)
            cells = select_cells(grid, profiles, longest, years)[1]
            select = cells.rates(draws, grid).swapaxes(1, 2)
            ages = grid.values(grid.age).to_numpy()[longest]
            reached = ages >= ages[0] + select.shape[1]
            warn_of_no_ultimate(labels, lacking[: len(longest)] & reached)
        else:
            ultimate = draws.rates(rows)
            select = np.zeros((len(ultimate), 0, len(longest)))
        ultimate = ultimate.reshape(len(ultimate), len(years), len(longest))
        kept = usable_ages(ultimate[:, -1], labels)
        select, ultimate, labels = select[:, : len(years), kept], ultimate[:, :, kept], labels[kept]
        note = edge_note(draws, labels)
        return PolicyYears(select, ultimate, labels, sex, last_data_age(draws), note)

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
        known = where.get("sex") if where.get("sex") in ("female", "male") else None
        return grid.in_order(profiles), sex or known

    def year(self, year: Any) -> float:
        """The year that a user asked for, if there are rates for it."""
        if not self.grid.period:
            check_timeless(self.fit.setup, year)
            return np.nan
        if year is None and len(self.years) > 1:
            raise ValueError(f"Give year=, from {self._span()}, or cohort= with a year of birth.")
        wanted = self.years[0] if year is None else bounds([year], "year")[0][0]
        if not np.isclose(self.years, wanted, rtol=0, atol=SAME_YEAR).any():
            later = f" {self._further('a longer forecast')}" if wanted > self.years[-1] else ""
            raise ValueError(
                f"There are no rates for {show(wanted)}; the years run from {self._span()}.{later}"
            )
        return float(wanted)

    def _at_every_age(
        self, where: Where, sex: str | None, grid: PredictionGrid, oldest: float = np.inf
    ) -> tuple[Group, str | None]:
        """As `one_group`, with the ages that the group lacks but the model has rates for.

        Those of a reference go on after the data's, up to the age ``oldest``.
        """
        profiles, sex = self.one_group(where, sex, grid)
        group = at_every_age(Group(self.draws, grid, profiles), where)
        return following_reference(group, where, oldest), sex

    def _last_age_of(self, cohort: Any) -> float:
        """The age of a cohort in the last year that has rates."""
        if cohort is None or not self.grid.period or not isinstance(cohort, Real):
            return np.inf
        return self.years[-1] + spacing(self.years) - 1 - float(cohort)

    def one_select_group(self, where: Where, sex: str | None) -> tuple[Group, str | None]:
        """The group of a select table, which needs all the durations, and its sex."""
        grid = self.grid.by_duration()
        if not grid.duration or grid.duration in (where or {}):
            raise ValueError(
                "A select table needs a model with a selection effect, at all its durations. Use "
                "SelectLeeCarter, or select() or a column 'duration' in the formula. If the "
                "policy year has another name, give that as duration=."
            )
        return self._at_every_age(where, sex, grid)

    def _select_and_ultimate(self, year: Any, group: Group) -> tuple[AttainedRates, DurationCells]:
        """A group's select and ultimate rates in one year, and the cell of each rate."""
        draws, grid, profiles = group
        longest, labels = self._longest(grid, profiles)
        rows = GridRows.in_year(longest, self.year(year))
        ultimate_cells, ultimate, lacking = ultimate_rates(draws, grid, rows)
        durations, cells = select_cells(grid, profiles, longest, rows.years[:1])
        select = cells.rates(draws, grid)
        period = self._select_period(durations, select[0], ultimate[0])
        kept = usable_ages(ultimate, labels)

        # No select life becomes ultimate at the youngest ages, so they need no such rate.
        ages = grid.values(grid.age).to_numpy()[longest]
        unreached = np.logical_and.accumulate(lacking) & (ages < ages[0] + period)
        ultimate[:, unreached] = np.nan
        warn_of_no_ultimate(labels, lacking & ~unreached)

        def side_by_side(select: Floats, ultimate: Floats) -> Floats:
            return np.concatenate([select[..., kept, :period], ultimate[..., kept, None]], axis=-1)

        family = self.fit.family
        rates = AttainedRates(
            side_by_side(select, ultimate),
            pd.Index(labels[kept]),
            family.name == "binomial",
            family.link.name,
            self.fit.setup.spec.age_basis,
            note=edge_note(draws, labels[kept]),
        )
        return rates, DurationCells(*map(side_by_side, cells, ultimate_cells))

    def _select_period(self, durations: Floats, select: Floats, ultimate: Floats) -> int:
        """The length that the selection terms give, or longer if the rates still change after it.

        ``select`` has ages down and the ``durations`` across.
        """
        variables = duration_variables(self.fit.setup.predictor.effects)
        limit = max((max(x.limits.values()) for x in variables), default=np.inf)
        is_ultimate = np.isclose(select, ultimate[:, None], rtol=_SAME_RATE, atol=0)
        changing = ~is_ultimate & ~np.isnan(select)
        needed = changing.any(axis=0) | (durations < limit)
        return int(np.flatnonzero(needed).max(initial=-1)) + 1

    def _dates(self, year: Any, cohort: Any, labels: list[Any]) -> tuple[Ints, Floats]:
        """The age groups and years of the rates that a period's or a cohort's table takes."""
        check_one_date(year, cohort)
        if cohort is not None and self.grid.period:
            return self._follow(cohort, labels)
        if cohort is not None:
            check_timeless(self.fit.setup, None, cohort)
        return np.arange(len(labels)), np.full(len(labels), self.year(year))

    def _longest(self, grid: PredictionGrid, profiles: Ints) -> tuple[Ints, list[Any]]:
        """Among profiles in order, the one of each age with its longest duration, and its label."""
        open_age = self.fit.setup.spec.open_age
        ages = grid.values(grid.age).to_numpy(float)
        profiles = profiles[np.append(np.diff(ages[profiles]) != 0, True)]
        labels = grid.profiles.columns[grid.age].iloc[profiles].tolist()
        return profiles, plain_labels(labels, open_age if ages.max() == open_age else None)

    def _follow(self, cohort: float, labels: list[Any]) -> tuple[Ints, Floats]:
        """A cohort's age groups and years, from the first age that has rates to the last of all."""
        ages, step = read_ages(labels)[0], spacing(self.years)
        last = ages.lower[-1] + (0 if ages.is_open else ages.width[-1] - 1)
        if cohort + last >= self.years[-1] + step:
            steps = int((cohort + last - self.grid.periods[-1]) / step + SAME_YEAR)
            raise ValueError(
                f"The cohort of {show(cohort)} reaches age {show(last)} in {show(cohort + last)}, "
                f"but the rates end in {show(self.years[-1])}. "
                + self._further(f"forecast({steps}) or longer")
                + self._to_follow_reference(cohort, last)
            )
        group, places = follow(ages, self.years, cohort)
        return group, self.years[places]

    def _to_follow_reference(self, cohort: float, last: float) -> str:
        """The further advice for a cohort whose table can go on after the age ``last``."""
        theirs = self.fit.setup.reference_ages
        if theirs is None or theirs.lower[-1] <= last:
            return ""
        years = cohort + theirs.lower[-1] - self.grid.periods[-1]
        steps = int(np.ceil(years / spacing(self.years) - SAME_YEAR))
        return f" To reach the reference's age {show(theirs.lower[-1])}, use forecast({steps})."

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


@runtime_checkable
class HasOwnTables(Protocol):
    """A baseline whose tables go beyond the fitted ages, as a law's do."""

    def tables(self, draws: Draws) -> ModelTables: ...


def fitted_tables(fit: FittedModel, draws: ParameterDraws | None = None) -> ModelTables:
    """The tables of the fitted years, at the estimate or for some draws of the parameters."""
    warn_of_row_dependence(fit.setup)
    rates = FittedRates(fit) if draws is None else draws
    baseline = fit.setup.baseline
    return baseline.tables(rates) if isinstance(baseline, HasOwnTables) else ModelTables(rates)


def _errors_for_one_df(wald: Wald) -> Floats:
    """Standard errors for a table, whose cells all have the same degrees of freedom.

    Each rate of a forecast has its own. Its error is widened until the normal's 95% interval is
    that of its t distribution.
    """
    if np.ndim(wald.df) == 0:
        return wald.errors
    return wald.errors * stats.t.isf(0.025, wald.df) / stats.norm.isf(0.025)
