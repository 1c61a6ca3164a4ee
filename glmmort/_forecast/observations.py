"""What was observed in some years, by the rows of a prediction grid."""

from typing import NamedTuple

import numpy as np

from glmmort._data.table import ColumnTable
from glmmort._fit.fitted_model import FittedModel
from glmmort._formula.grid import PredictionGrid
from glmmort._formula.setup import ModelSetup
from glmmort._utils.arrays import Floats, Ints


class Observations(NamedTuple):
    """Rows of the data, their profiles in a prediction grid, and their weighted counts."""

    table: ColumnTable
    profiles: Ints
    deaths: Floats
    exposure: Floats
    weights: Floats
    frequencies: Floats


def observations(setup: ModelSetup, grid: PredictionGrid, years: Floats) -> Observations:
    """The usable rows of some years. Clipped cohorts count: they were observed, if not fitted."""
    table, roles = setup.frame.table, setup.spec.roles
    table = table.take(np.isin(grid.years(table), years))
    names = [setup.spec.response, *map(roles.get, ("exposure", "weights", "freq_weights"))]
    deaths, exposure, weights, frequencies = (
        np.ones(len(table)) if x is None else table.numbers(setup.environment.evaluate(x, table), x)
        for x in names
    )
    weights = weights * frequencies
    profiles, deaths, exposure = grid.match(table), deaths * weights, exposure * weights
    usable = (profiles >= 0) & (deaths >= 0) & (exposure > 0)
    columns = (x[usable] for x in (profiles, deaths, exposure, weights, frequencies))
    return Observations(table.take(usable), *columns)


class ObservedCells:
    """The rows of some years, summed to a cell for each of the ``profiles`` and ``steps``."""

    def __init__(self, setup: ModelSetup, grid: PredictionGrid, years: Floats) -> None:
        self._rows = rows = observations(setup, grid, years)
        steps = np.searchsorted(years, grid.years(rows.table))
        cells, self._places = np.unique(rows.profiles * len(years) + steps, return_inverse=True)
        self.deaths, self.exposure = (
            np.bincount(self._places, x) for x in (rows.deaths, rows.exposure)
        )
        self.profiles, self.steps = np.divmod(cells, len(years))

    def noise(self, fit: FittedModel, rates: Floats) -> Floats:
        """The standard error of each cell's observed rate, if these are the true ones."""
        lives, weights = self._rows.exposure / self._rows.weights, self._rows.weights
        variances = fit.family.variance(rates[self._places] * lives, lives) * weights**2
        # An estimated scale is that of a row with weight 1.
        variances /= weights if fit.estimates_scale else self._rows.frequencies
        return np.sqrt(fit.scale * np.bincount(self._places, variances, len(rates))) / self.exposure
