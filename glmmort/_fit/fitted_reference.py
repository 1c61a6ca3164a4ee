"""Another fit's rates as the offset of a model."""

from dataclasses import dataclass

import numpy as np

from glmmort._data.labels import bounds
from glmmort._data.table import ColumnTable
from glmmort._engine.leverage import mean_variance, row_variances
from glmmort._engine.links import LINKS
from glmmort._fit.fitted_model import FittedModel
from glmmort._fit.linear_predictor import linear_predictor, row_predictor
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import collect_warnings, issue


@dataclass(eq=False)
class FittedReference:
    """The predictions of ``fit``.

    Attributes
    ----------
    names
        For each column that the fit reads, its name in the model that has this reference.
    link
        The name of that model's link.
    """

    fit: FittedModel
    names: dict[str, str]
    link: str

    @property
    def inputs(self) -> list[str]:
        return list(self.names.values())

    def values(self, name: str) -> Floats:
        own = next(x for x in self.names if self.names[x] == name)
        if own == self.fit.setup.grid.period:
            return self.fit.setup.years
        column = self.fit.setup.grid.profiles.columns.get(own)
        return np.zeros(0) if column is None else np.unique(bounds(column, own)[0])

    def own_table(self, table: ColumnTable) -> ColumnTable:
        """Some rows with the fit's own names for the columns."""
        return ColumnTable({own: table.columns[x] for own, x in self.names.items()}, table.index)

    def offset(self, table: ColumnTable) -> Floats:
        setup, table = self.fit.setup, self.own_table(table)
        with collect_warnings("In the reference: ") as caught:
            rows = setup.apply(setup.evaluator(table))
            eta = linear_predictor(rows, self.fit.estimate)[0] + setup.offset(table)
            issue(rows.cautions)
        issue(caught)
        return self.convert(eta)[0]

    def extrapolates(self, table: ColumnTable) -> bool:
        """Whether some rows are of later years than the fit's."""
        grid = self.fit.setup.grid
        return bool(grid.period and (grid.years(self.own_table(table)) > grid.periods[-1]).any())

    def variances(self, table: ColumnTable) -> Floats:
        design = row_predictor(self.fit, self.own_table(table))[0]
        if self.fit.setup.baseline is not None:
            return np.zeros(len(table))
        return row_variances(design, self.fit.estimate.params, self.fit.covariance)

    def mean_variance(self, table: ColumnTable, shares: Floats) -> float:
        if self.fit.setup.baseline is not None:
            return 0.0
        design = row_predictor(self.fit, self.own_table(table))[0]
        return mean_variance(design, self.fit.estimate.params, self.fit.covariance, shares)

    def convert(self, eta: Floats) -> tuple[Floats, Floats]:
        """The fit's predictor as the other model's, and the slope of one by the other.

        A central rate m and a probability q are related by q = m / (1 + m / 2).
        """
        theirs, ours = self.fit.family.link, LINKS[self.link]
        with np.errstate(all="ignore"):
            slope = np.ones(len(eta))
            if theirs.name != ours.name:
                rate = theirs.inverse(eta)
                # It is 1 from m to q, -1 from q to m, and 0 between two links for q.
                direction = int(theirs.name == "log") - int(ours.name == "log")
                divisor = 1 + direction * rate / 2
                eta = ours(rate / divisor)
                slope = theirs.slope(rate) / divisor**2 / ours.slope(rate / divisor)
            return np.where(np.isfinite(eta), eta, np.nan), slope
