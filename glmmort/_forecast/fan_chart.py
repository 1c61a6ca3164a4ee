"""The data behind a fan chart."""

from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.labels import tidy
from glmmort._fit.grid_rows import SAME_YEAR, GridRows
from glmmort._forecast.observations import ObservedCells, observations
from glmmort._forecast.paths import ForecastPaths
from glmmort._forecast.pooled_design import PooledDesign
from glmmort._formula.spec import GRADUATED
from glmmort._lifetables.model_rows import Where
from glmmort._lifetables.model_tables import ModelTables
from glmmort._plots.ages import chosen_ages
from glmmort._plots.canvas import rate_label
from glmmort._plots.colours import MOST_IN_LEGEND
from glmmort._plots.forecasts import Fan, draw_index_fans, draw_rate_fans
from glmmort._utils.arrays import Ints, Mask
from glmmort._utils.messages import listing, show

# The lower limits of the 95%, 80% and 50% bands, the median, and the upper limits.
_SHARES = [0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975]


def plot_indices(paths: ForecastPaths, counted: str, ax: Any) -> Any:
    design, found, fans = paths.design, paths.index_quantiles(_SHARES), {}
    for index in design.indices:
        for name, block in zip(index.names, index.series(found).swapaxes(0, 1), strict=True):
            fans[name] = _fan(pd.DataFrame(block.T, index.times), index.future)
    # A model's past errors are those of its rates, and no part of its indices.
    if design.lack_of_fit is not None:
        counted = "the indices' shocks, drift and variance"
    return draw_index_fans(fans, f"The bands allow for {counted}.", ax)


def profiles_at(tables: ModelTables, ages: Any, where: Where) -> Ints:
    """One group's profile at each of some ages, with that age's longest duration."""
    grid = tables.grid
    others = {name: value for name, value in (where or {}).items() if name != grid.age}
    known = grid.values(grid.age)[grid.where(others)] if grid.age else None
    wanted = [ages] if known is None else chosen_ages(known, ages)
    return np.array([tables.one_group(others | {grid.age: x}, None)[0][-1] for x in wanted])


def plot_rates(paths: ForecastPaths, profiles: Ints, counted: str, ax: Any) -> Any:
    design = paths.design
    grid, setup = design.grid, design.with_shocks
    times = pd.Index(tidy(design.years), name=grid.period)
    found = paths.quantiles(GridRows.crossed(profiles, design.years), _SHARES)
    found = found.T.reshape(len(profiles), len(times), -1)
    remark, cells = "", None
    if setup.stored_frame is None:
        lost = "observed and fitted" if grid.varying else "observed"
        remark += f" The {lost} rates were removed with the data."
    else:
        cells = ObservedCells(setup, grid, design.past)
        absent = np.setdiff1d(design.past, setup.grid.periods)
        if len(absent):
            remark += f" The observed rates of the shocks, {listing(absent)}, were not kept."
    heading, labels = _labels(design, profiles)
    fans = {}
    for profile, label, table in zip(profiles, labels, found, strict=True):
        frame = pd.DataFrame(table, times)
        if grid.varying and cells is not None:
            past = _fitted_rates(paths, profile)
            frame = pd.concat([pd.DataFrame(dict.fromkeys(frame, past)), frame])
        fan = _fan(frame, frame.index.to_numpy() > grid.periods[-1] + SAME_YEAR)
        if cells is not None:
            own = cells.profiles == profile
            counts = {"deaths": cells.deaths[own], "exposure": cells.exposure[own]}
            fan.observed = pd.DataFrame(counts, tidy(design.past[cells.steps[own]]))
        if not (fan.centre.iloc[-1] > 0):
            remark += f" Age {show(label)} has no positive forecast."
        fans[label] = fan
    bare = [label for label, fan in fans.items() if not fan.bands]
    if bare:
        which = "" if len(bare) == len(fans) else f" at age {listing(bare)}"
        remark += f" There are no bands{which}, as the rates depend on no random index."
        remark += " uncertainty='calibrated' gives some."
    if len(bare) < len(fans):
        remark = f"The bands allow for {counted}.{remark}"
    points = "graduated" if GRADUATED in setup.spec.flags else "observed"
    return draw_rate_fans(
        fans, rate_label(design.fit.family.name), heading, remark.strip(), points, ax
    )


def _fitted_rates(paths: ForecastPaths, profile: int) -> pd.Series:
    """A profile's rates by past year, at the data's values of the covariates that change."""
    grid = paths.design.grid
    rows = observations(paths.design.with_shocks, grid, grid.periods)
    known = [rows.table.columns[name].notna() for name in grid.varying]
    own = (rows.profiles == profile) & np.all(known, axis=0)
    table, exposure = rows.table.take(own), rows.exposure[own]
    years, columns = grid.years(table), {name: table.columns[name] for name in grid.varying}
    rates = paths.rates(GridRows(rows.profiles[own], years, columns))
    expected = exposure * np.median(rates, axis=0)
    totals = pd.DataFrame({"expected": expected, "exposure": exposure}).dropna()
    totals = totals.groupby(pd.Series(tidy(years), name=grid.period)).sum()
    return totals["expected"] / totals["exposure"]


def _fan(quantiles: pd.DataFrame, later: Mask) -> Fan:
    """From the quantiles at `_SHARES` by time, of which some times are ``later`` than the data."""
    quantiles = quantiles.set_axis(_SHARES, axis=1)
    ahead = quantiles[np.append(later[1:], True)]  # Joined to the last fitted value.
    bands = {
        round(100 * (high - low)): ahead[[low, high]].set_axis(["lower", "upper"], axis=1)
        for low, high in zip(_SHARES[:3], _SHARES[::-1], strict=False)
    }
    is_certain = (ahead[_SHARES[0]] == ahead[_SHARES[-1]]).all() and (ahead[0.5] != 0).any()
    return Fan(quantiles.loc[~later, 0.5], ahead[0.5], {} if is_certain else bands)


def _labels(design: PooledDesign, profiles: Ints) -> tuple[str, list[Any]]:
    """What the profiles have in common, and the label of each: its age, and any own duration."""
    grid, open_age = design.grid.by_duration(), design.fit.setup.spec.open_age
    rows = grid.profiles.frame().iloc[profiles]
    groups = grid.grouping(np.arange(len(grid.profiles)))[0]
    common = [x for x in rows if x in (*groups, grid.duration) and rows[x].nunique() == 1]
    heading = ", ".join(f"{name} = {show(rows[name].iloc[0])}" for name in common)
    own_durations = bool(grid.duration) and grid.duration not in common
    if len(profiles) > MOST_IN_LEGEND:
        longest = f"each age's longest {grid.duration}" if own_durations else ""
        heading = ", ".join(filter(None, [heading, longest]))
        return heading, grid.values(grid.age).iloc[profiles].tolist()
    labels = [f"{show(x)}+" if x == open_age else x for x in rows[grid.age].tolist()]
    if own_durations:
        pairs = zip(labels, rows[grid.duration], strict=True)
        labels = [f"{show(age)} ({grid.duration} {show(x)})" for age, x in pairs]
    return heading, labels
