"""The rows that a table or a forecast needs, named by their places in a fit's prediction grid."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from glmmort._data.labels import tidy
from glmmort._data.table import ColumnTable
from glmmort._formula.setup import ModelSetup
from glmmort._utils.arrays import Floats, Ints

# Years that differ by less than this are one year, written with rounding error.
SAME_YEAR = 1e-6


@dataclass(frozen=True, eq=False)
class GridRows:
    """A row for each pair of a profile of the prediction grid and a year.

    Any ``columns`` replace the profiles' own, as for a duration that the data lacks at some age.
    """

    profiles: Ints
    years: Floats
    columns: Mapping[str, pd.Series] = field(default_factory=dict)

    @classmethod
    def crossed(cls, profiles: Ints, years: Floats) -> "GridRows":
        """The first profile in every year, then the second, and so on.

        A model that does not read the year has no ``years``, and gets one row for each profile.
        """
        years = years if len(years) else np.array([np.nan])
        return cls(np.repeat(profiles, len(years)), np.tile(years, len(profiles)))

    @classmethod
    def in_year(cls, profiles: Ints, year: float) -> "GridRows":
        return cls(profiles, np.full(len(profiles), year))

    def __len__(self) -> int:
        return len(self.profiles)

    def take(self, places: Ints | slice) -> "GridRows":
        columns = {name: x.iloc[places].reset_index(drop=True) for name, x in self.columns.items()}
        return GridRows(self.profiles[places], self.years[places], columns)


def fitted_rows(setup: ModelSetup, rows: GridRows) -> ColumnTable:
    """The columns of some rows in fitted years, with the data's values of any that change."""
    grid = setup.grid
    table = grid.rows(rows.profiles, rows.years)
    if grid.period and (grid.varying or setup.stored_frame is not None):
        fitted = setup.frame.rows()
        if grid.varying:
            known = fitted.frame()[[*table.columns, *grid.varying]]
            known[grid.period] = tidy(grid.years(fitted))
            by_year = known[[grid.period, *grid.varying]].drop_duplicates()
            known = by_year if by_year[grid.period].is_unique else known.drop_duplicates()
            table = grid.rows(rows.profiles, rows.years, known)
        # A term such as C(year) matches the data's own labels for the years.
        labels = fitted.columns[grid.period].groupby(grid.years(fitted)).first()
        if np.isin(rows.years, labels.index).all():  # No such term has a value in an absent year.
            table.columns[grid.period] = labels.loc[rows.years].reset_index(drop=True)
    table.columns |= rows.columns
    return table
