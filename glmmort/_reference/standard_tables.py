"""A life table or a select table as a reference."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.columns import check_present, find_column
from glmmort._data.labels import bounds, tidy
from glmmort._data.marks import marked_ends
from glmmort._formula.gaps import band_ends
from glmmort._formula.selection import first_duration
from glmmort._lifetables.intervals import central_rate
from glmmort._lifetables.life_table import LifeTable
from glmmort._lifetables.select_table import SelectTable
from glmmort._reference.frames import SeriesSource, TableMatch, match_frame
from glmmort._reference.open_group import table_rates
from glmmort._reference.source import Columns, MatchRequest, OffsetSource
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import show, warn

# Lapses and deaths make exposure fall from one policy year to the next. A last year that has this
# many times the exposure of the one before it probably holds the later years too.
_POOLED_DURATION_RATIO = 1.5


@dataclass(frozen=True)
class LifeTableSource(OffsetSource):
    """A life table's central rates."""

    table: LifeTable

    @property
    def age_basis(self) -> str | None:
        return self.table.age_basis

    @property
    def sex(self) -> Any:
        return self.table.sex

    def match(self, request: MatchRequest) -> TableMatch:
        return SeriesSource(table_rates(request.rows.keys, self.table)).match(request)


@dataclass(frozen=True)
class SelectTableSource(OffsetSource):
    """A select table's central rates, q / (1 - q / 2), by attained age and policy year."""

    table: SelectTable

    missing_column_advice = (
        "The reference's rates go by it. For ultimate rates alone, give its .ultimate."
    )

    @cached_property
    def cells(self) -> pd.DataFrame:
        return self.table.to_frame(long=True)

    @property
    def age_basis(self) -> str | None:
        return self.table.age_basis

    @property
    def sex(self) -> Any:
        return self.table.sex

    def columns(self, available: Columns, roles: dict[str, str]) -> list[str]:
        return [roles.get("age", "age"), roles.get("duration", "duration")]

    def match(self, request: MatchRequest) -> TableMatch:
        rows, name = request.rows, request.roles.get("duration", "duration")
        data, select_period = rows.keys.frame, self.table.select_period
        remedy = "A select table goes by it. Name it with duration=, or give the table's .ultimate."
        column = find_column(data, name, name, remedy)
        check_present(column, column.isna().to_numpy())
        durations, ends = bounds(column, name)
        whole = request.whole or rows
        exposed = bounds(whole.keys.frame[name], name)[0][whole.exposure > 0]
        origin = first_duration(list(np.unique(exposed)))
        ultimate = origin + select_period
        self._check_single_years(data, name, durations, ends, ultimate)
        self._check_last_duration(name, durations, rows.exposure, ultimate)

        # All the ultimate durations become the first of them, so the marks of bands do not hold.
        pooled = data.assign(**{name: tidy(np.minimum(durations, ultimate))})
        pooled.attrs = {key: x for key, x in data.attrs.items() if "duration" not in str(key)}
        rows = replace(rows, keys=replace(rows.keys, frame=pooled))
        request = replace(request, rows=rows, groups=[*request.groups, name])
        match = match_frame(request, self._rates(name, origin))
        axes = [*match.axes, name] if name in match.keys else match.axes
        return replace(match, axes=axes, longest=(name, float(ultimate)))

    def _rates(self, name: str, origin: int) -> pd.DataFrame:
        """The table as a frame, with its first policy year numbered ``origin`` as the data's is."""
        policy_years = pd.to_numeric(self.cells["policy_year"], errors="coerce")
        policy_years = policy_years.fillna(self.table.select_period + 1).astype(int)
        keys = pd.DataFrame({"age": self.cells["attained_age"], name: policy_years + origin - 1})
        keys.attrs = {key: x for key, x in self.cells.attrs.items() if key == "open_age"}
        return keys.assign(rate=central_rate(self.cells["q"].to_numpy(float), 0.5, 1.0))

    def _check_single_years(
        self, data: pd.DataFrame, name: str, durations: Floats, ends: Floats, ultimate: int
    ) -> None:
        """Refuse a band that is known to hold several policy years of the select period."""
        bands = band_ends(durations, np.fmin(ends, marked_ends(data, "duration", durations)))
        starts = bands.index
        several = np.array(np.isfinite(bands) & (bands > starts + 1))
        summed_from, summed_to = data.attrs.get("last_duration", (np.nan, np.nan))
        last_is_summed = summed_from == starts[-1] and summed_to >= summed_from + 1
        if last_is_summed or np.isinf(ends).any():
            several[-1] = True
        refused = starts[several & (starts < ultimate)]
        if len(refused):
            raise ValueError(
                f"The band of {name} from {show(refused[0])} has several policy years of the "
                f"reference's select period, {self.table.select_period}. Use single policy years "
                "that far."
            )

    def _check_last_duration(
        self, name: str, durations: Floats, exposure: Floats, ultimate: int
    ) -> None:
        """Warn of a last select duration that has the exposure of several policy years."""
        totals = pd.Series(exposure).groupby(durations).sum()
        last = totals.index[-1]
        if len(totals) < 2 or last >= ultimate:
            return
        if totals.iloc[-1] > _POOLED_DURATION_RATIO * totals.iloc[-2]:
            warn(
                f"The last {name}, {show(last)}, has much more exposure than the one before, but "
                "gets the select rate of that one policy year. If it pools later years, tabulate "
                f"single ones through the select period, {self.table.select_period}.",
                "pooled-last-duration",
            )
