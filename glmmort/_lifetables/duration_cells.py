"""The cells of a select table by attained age and duration, and a model's rates in them.

The data need not have every duration at every age. A cell that it lacks starts from the profile of
its age's longest duration, and is moved to its own duration where the model has a rate there.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from glmmort._data.labels import bounds
from glmmort._fit.grid_rows import GridRows
from glmmort._formula.gaps import band_ends
from glmmort._formula.grid import PredictionGrid
from glmmort._formula.selection import first_duration
from glmmort._formula.setup import ModelSetup
from glmmort._lifetables.model_rows import other_durations
from glmmort._uncertainty.draws import Draws
from glmmort._utils.arrays import Floats, Ints, Mask
from glmmort._utils.messages import listing


class DurationCells(NamedTuple):
    """A profile, a year and a duration for each cell, as three arrays of one shape.

    A duration of NaN marks a cell that comes before the data's first.
    """

    profiles: Ints
    years: Floats
    durations: Floats

    def rows(self, setup: ModelSetup, grid: PredictionGrid) -> tuple[GridRows, Mask]:
        """The rows of the cells at which the model has a rate, and a mask of those cells."""
        profiles, years, durations = (np.ravel(x) for x in self)
        known = ~np.isnan(durations)
        own_durations = grid.values(grid.duration).to_numpy()[profiles]
        moved = np.flatnonzero(known & (own_durations != durations))
        rows = GridRows(profiles, years)
        if len(moved):
            reachable, new_labels = other_durations(setup, grid, profiles[moved], durations[moved])
            known[moved] = reachable
            if reachable.any():
                labels = grid.profiles.columns[grid.duration].iloc[profiles]
                labels = _replaced(labels, moved[reachable], new_labels)
                rows = GridRows(profiles, years, {grid.duration: labels})
        return rows.take(np.flatnonzero(known)), known.reshape(self.profiles.shape)

    def rates(self, draws: Draws, grid: PredictionGrid) -> Floats:
        """By draw and then by cell, with NaN where the model has no rate."""
        rows, known = self.rows(draws.fit.setup, grid)
        rates = np.full((len(draws), *known.shape), np.nan)
        if known.any():
            rates[:, known] = draws.rates(rows)
        return rates


class UltimateRates(NamedTuple):
    """The ``rates`` of some ``cells`` by draw, at the last duration unless that is ``lacking``."""

    cells: DurationCells
    rates: Floats
    lacking: Mask


def ultimate_rates(draws: Draws, grid: PredictionGrid, longest: GridRows) -> UltimateRates:
    """The rates of some rows at the last duration, or failing that at their own."""
    durations = grid.values(grid.duration).to_numpy(float)
    own, last = durations[longest.profiles], np.full(len(longest), durations.max())
    rates = DurationCells(longest.profiles, longest.years, last).rates(draws, grid)
    lacking = np.isnan(rates).any(axis=0) & (own != last)
    if lacking.any():
        own_rates = draws.rates(longest)
        lacking &= ~np.isnan(own_rates).any(axis=0)
        rates = np.where(lacking, own_rates, rates)
    cells = DurationCells(longest.profiles, longest.years, np.where(lacking, own, last))
    return UltimateRates(cells, rates, lacking)


def select_cells(
    grid: PredictionGrid, profiles: Ints, longest: Ints, years: Floats
) -> tuple[Floats, DurationCells]:
    """Each single duration before the last, and the cells by age and those durations.

    ``profiles`` are one group's, and ``longest`` is the one of each age with its longest duration.
    Each policy year has the next of the ``years``, and the last of them after that.
    """
    singles, durations = _single_durations(grid)
    ages = grid.values(grid.age).to_numpy(float)
    own_durations = grid.values(grid.duration).to_numpy(float)
    by_cell = pd.Series(profiles, index=[ages[profiles], own_durations[profiles]])
    by_cell = by_cell[~by_cell.index.duplicated()]
    wanted = pd.MultiIndex.from_product([ages[longest], durations])
    found = by_cell.reindex(wanted).to_numpy().reshape(len(longest), len(singles))
    cell_profiles = np.where(np.isnan(found), longest[:, None], found).astype(np.intp)
    cell_years = years[np.minimum(np.arange(len(singles)), len(years) - 1)]
    return singles, DurationCells(*np.broadcast_arrays(cell_profiles, cell_years, durations))


def _single_durations(grid: PredictionGrid) -> tuple[Floats, Floats]:
    """Each single duration before the last, and the duration at which the model gives its rate.

    That is the start of its band, or the duration itself between bands, or NaN before the first.
    """
    bands = band_ends(*bounds(grid.profiles.columns[grid.duration], grid.duration))
    starts, ends = bands.index.to_numpy(float), bands.to_numpy()
    if (starts % 1).any() or starts[0] < 0:
        raise ValueError(
            f"A select table needs whole policy years, but {grid.duration!r} has "
            f"{listing(starts)}. Refit with whole years, or use predict()."
        )
    singles = np.arange(first_duration(list(starts)), starts[-1])
    band = np.searchsorted(starts, singles, side="right") - 1
    durations = np.where(singles < ends[band], starts[band], singles)
    return singles, np.where(band >= 0, durations, np.nan)


def _replaced(labels: pd.Series, places: Ints, new_labels: pd.Series) -> pd.Series:
    """A column with new labels at some places, in a dtype that holds both."""
    sources = np.arange(len(labels))
    sources[places] = len(labels) + np.arange(len(places))
    return pd.concat([labels, new_labels]).iloc[sources].reset_index(drop=True)
