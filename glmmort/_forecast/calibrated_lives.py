"""The lives at which a calibrated forecast learns its errors."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from glmmort._data.labels import tidy
from glmmort._data.table import combine
from glmmort._fit.fitted_model import FittedModel
from glmmort._fit.grid_rows import GridRows
from glmmort._formula.reference import reference_name
from glmmort._utils.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class CalibratedLives:
    """A fit's profiles, and then the reference's later ages, to which its tables go on.

    Each later age has the ``profiles`` entry that stands in for it, and its own entry in ``ages``.
    ``column`` is the name by which the reference reads those, or "" if there are none.
    """

    profiles: Ints
    ages: Floats
    column: str

    @classmethod
    def of(cls, fit: FittedModel, follows_reference: bool) -> "CalibratedLives":
        grid = fit.setup.grid
        own = np.arange(len(grid.profiles))
        theirs = fit.setup.reference_ages if follows_reference else None
        if theirs is None:
            return cls(own, np.zeros(len(own)), "")
        ages = grid.values(grid.age).to_numpy(float)
        others = [x for name, x in grid.profiles.columns.items() if name != grid.age]
        oldest = pd.Series(ages).groupby(combine(others, len(own))).idxmax().to_numpy()
        edge, later = np.nonzero(ages[oldest, None] < theirs.lower)
        profiles, ages = np.append(own, oldest[edge]), np.append(ages, theirs.lower[later])
        return cls(profiles, ages, reference_name(grid.age))

    def __len__(self) -> int:
        return len(self.profiles)

    def in_years(self, years: Floats) -> GridRows:
        """The first life in every year, then the second, and so on."""
        rows = GridRows.crossed(self.profiles, years)
        if not self.column:
            return rows
        ages = pd.Series(tidy(np.repeat(self.ages, len(years))))
        return GridRows(rows.profiles, rows.years, {self.column: ages})

    def find(self, rows: GridRows) -> Ints:
        """For each row, the oldest life of its profile that is no older than the row."""
        if self.column not in rows.columns:
            return rows.profiles
        ages = rows.columns[self.column].to_numpy(float)
        span = max(ages.max(initial=0), self.ages.max()) + 1
        keys = self.profiles * span + self.ages
        order = np.argsort(keys)
        places = order[np.searchsorted(keys[order], rows.profiles * span + ages, side="right") - 1]
        is_found = (self.profiles[places] == rows.profiles) & (self.ages[places] <= ages)
        return np.where(is_found, places, rows.profiles)
