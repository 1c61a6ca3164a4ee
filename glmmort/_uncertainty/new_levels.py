"""Random levels that a fit has not seen. Each has the effect 0, give or take the levels' spread."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from glmmort._data.table import ColumnTable, combine, first_rows
from glmmort._engine.design import Design
from glmmort._fit.fitted_model import FittedModel
from glmmort._formula.penalised_effects import RandomEffect
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import show

# The column of each new level, by its name.
LevelNumbers = dict[str, int]


@dataclass(eq=False)
class NewLevels:
    """The ``slopes`` of some rows' predictors (down) by a standard normal error for each name."""

    names: list[str]
    slopes: sparse.csr_array

    @property
    def variances(self) -> Floats:
        return np.ravel(self.slopes.multiply(self.slopes).sum(axis=1))

    def numbered(self, numbers: LevelNumbers) -> sparse.csr_array:
        """The slopes in the columns that ``numbers`` gives, which takes up any further names."""
        columns = np.array([numbers.setdefault(name, len(numbers)) for name in self.names])
        entries = self.slopes.data, columns[self.slopes.indices], self.slopes.indptr
        return sparse.csr_array(entries, (self.slopes.shape[0], len(numbers)))


def new_levels(fit: FittedModel, design: Design, rows: ColumnTable) -> NewLevels:
    """The new levels among some rows, whose design this is."""
    names: list[str] = []
    slopes = [sparse.csr_array((len(rows), 0))]
    processes = fit.estimate.processes
    if not processes:
        return NewLevels(names, slopes[0])
    effects = [(term, x) for term in fit.setup.predictor.terms for x in term.effects]
    for (term, effect), block in zip(effects, design.blocks(fit.estimate.params), strict=True):
        if not isinstance(effect, RandomEffect):
            continue
        new_rows = np.flatnonzero(block.levels.index.codes == len(effect.cells))
        if not len(new_rows):
            continue
        own = [x for x in term.penalties if x.positions[0] in effect.positions]
        # Where each group has its own variance, a new level is given the largest.
        deviation = max(processes[x.name].sigma for x in own)
        by_row = block.weigh(np.full(len(rows), deviation))[new_rows]

        evaluator = fit.setup.evaluator(rows.take(new_rows))
        read = [variable.read(evaluator) for variable in effect.variables]
        levels = combine([found.codes for found in read], len(new_rows))
        for row in first_rows(levels):
            labels = tuple(x.levels[x.codes[row]] if x.codes[row] >= 0 else None for x in read)
            names.append(f"{effect.name} {show(labels)}")
        slopes.append(sparse.csr_array((by_row, (new_rows, levels)), (len(rows), levels.max() + 1)))
    return NewLevels(names, sparse.hstack(slopes, format="csr"))
