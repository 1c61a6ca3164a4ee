"""Another fit's rates as the offset of a model."""

from dataclasses import dataclass

import numpy as np

from glmmort._data.labels import bounds
from glmmort._data.table import ColumnTable
from glmmort._engine.leverage import row_variances
from glmmort._fit.fitted_model import FittedModel
from glmmort._fit.linear_predictor import linear_predictor, row_predictor
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import collect_warnings, issue, warn


@dataclass(eq=False)
class FittedReference:
    """The predictions of ``fit``.

    Attributes
    ----------
    names
        For each column that the fit reads, its name in the model that has this reference.
    binomial
        Whether that model is of probabilities.
    """

    fit: FittedModel
    names: dict[str, str]
    binomial: bool

    @property
    def inputs(self) -> list[str]:
        return list(self.names.values())

    def values(self, name: str) -> Floats:
        own = next(x for x in self.names if self.names[x] == name)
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
            for text in rows.cautions:
                warn(text)
        issue(caught)
        return self.convert(eta)[0]

    def variances(self, table: ColumnTable) -> Floats:
        design = row_predictor(self.fit, self.own_table(table))[0]
        if self.fit.setup.baseline is not None:
            return np.zeros(len(table))
        return row_variances(design, self.fit.estimate.params, self.fit.covariance)

    def convert(self, eta: Floats) -> tuple[Floats, Floats]:
        """The fit's predictor as the other model's, and the slope of one by the other.

        With q = m / (1 + m / 2), the odds are m / (1 - m / 2).
        """
        sign = int(self.fit.family.name == "binomial") - int(self.binomial)
        with np.errstate(all="ignore"):
            divisor = 1 + sign * np.exp(eta) / 2
            eta = eta - np.log(divisor)
            return np.where(np.isfinite(eta), eta, np.nan), 1 / divisor
