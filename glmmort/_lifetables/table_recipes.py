"""A model's life table as a function of a few numbers, such as its rate at each age.

Given draws of those numbers, the function makes a sample of tables. Given their gradient, any value
of the table has a standard error.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from glmmort._data.labels import bounds
from glmmort._fit.grid_rows import GridRows
from glmmort._lifetables.beyond_data import edge_note
from glmmort._lifetables.intervals import central_rate, known_sex
from glmmort._lifetables.life_table import LifeTable
from glmmort._lifetables.model_rows import Where
from glmmort._uncertainty.draws import Draws, PointEstimate
from glmmort._uncertainty.linearised import Linearised
from glmmort._utils.arrays import Floats, Ints


class TableChoice(NamedTuple):
    """The arguments of `MortalityResults.life_table`."""

    year: Any
    cohort: Any
    where: Where
    sex: str | None
    closure: str | None


class TableRecipe(Protocol):
    """One table's ``inputs``, with draws down, and the rule that makes the table of them."""

    inputs: Floats

    def linearised(self) -> Linearised:
        """The inputs of a point estimate, with their gradient."""

    def table(self, kind: Any, inputs: Floats) -> Any:
        """A `LifeTable` of the first draw of some inputs, or a `LifeTableSample` of all."""


class RowMeans(NamedTuple):
    """For each age group, the mean rate of the ``rows`` that have its number in ``groups``.

    A cohort has a row for each year that it spends in a group, and a period has one row.
    """

    draws: Draws
    rows: GridRows
    groups: Ints

    def linearised(self) -> Linearised:
        assert isinstance(self.draws, PointEstimate)
        shares = 1 / np.bincount(self.groups)[self.groups]
        means = sparse.csr_array((shares, (np.arange(len(shares)), self.groups)))
        return self.draws.linearised(self.rows) @ means


@dataclass(eq=False)
class RatesByAge:
    """The recipe whose inputs are a model's rates in the age groups that have these ``labels``."""

    inputs: Floats
    source: RowMeans
    labels: list[Any]
    sex: str | None
    closure: str | None

    def linearised(self) -> Linearised:
        return self.source.linearised()

    def table(self, kind: Any, inputs: Floats) -> Any:
        fit, build = self.source.draws.fit, kind.from_rates
        if fit.family.name == "binomial":
            lower, upper = bounds(self.labels, fit.setup.grid.age)
            single = (np.diff(lower) == 1).all() and not upper[-1] > lower[-1] + 1
            if single or fit.setup.baseline is not None:
                build = kind.from_probabilities
            else:  # Unlike a law's, the model's q is for one year, however wide its age group.
                inputs = central_rate(inputs, 0.5, 1.0)
        values = inputs[0] if kind is LifeTable else inputs
        table = build(values, self.labels, sex=self.sex, closure=self.closure)
        table.age_basis = fit.setup.spec.age_basis
        table.sex = table.sex or known_sex(fit.setup.spec.sex)
        table.note = edge_note(self.source.draws, self.labels)
        return table
