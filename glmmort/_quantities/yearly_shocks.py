"""How far whole years lie from a fit: winters and epidemics, which move every age together.

Each year's log rates are taken to have one shock, with the variance tau^2. In year t the deaths O
then vary about the fitted E by V + tau^2 E^2, where V is what the fit allows for. The fit absorbs a
part of each shock, and leaves df of the n years' worth; a straight line leaves n - 2. So

    X^2 = sum of (O - E)^2 / V    has about the mean    df (1 + tau^2 mean(E^2 / V)),

from which tau^2 is estimated, or is 0 if X^2 is below df.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from glmmort._data.labels import bounds
from glmmort._data.table import ColumnTable, combine
from glmmort._fit.fitted_model import FittedModel
from glmmort._fit.hat_matrix import response_to_offsets
from glmmort._utils.arrays import Floats, Ints, divide_or_zero

# A variance from less than this many degrees of freedom is too rough to use.
FEWEST_DF = 0.99


@dataclass(eq=False)
class YearlyShocks:
    """The ``years`` of a fit, and the number of each row's year among them in ``codes``.

    Attributes
    ----------
    response
        How the parameters (down) move with a shock of 1 to the deaths of each year (across).
    """

    fit: FittedModel
    years: Floats
    codes: Ints
    response: Floats
    df: float

    @classmethod
    def of(cls, fit: FittedModel) -> "YearlyShocks":
        years, codes = np.unique(years_of(fit, fit.setup.frame.rows()), return_inverse=True)
        if has_period_effect(fit):  # Its levels hold the shocks, so the rest is the ages' misfit.
            return cls(fit, years, codes, np.zeros((len(fit.reported), len(years))), len(years) - 2)
        by_year = sparse.csr_array((np.ones(len(codes)), (np.arange(len(codes)), codes)))
        response = -response_to_offsets(fit, by_year)
        expected = fit.likelihood.weigh(fit.mu)
        shares = sparse.csr_array(by_year.T * divide_or_zero(expected, (expected @ by_year)[codes]))
        absorbed = (shares @ fit.setup.design.jacobian(fit.estimate.params)) @ response
        return cls(fit, years, codes, response, len(years) - float(np.trace(absorbed)))

    def variances(self, rows: ColumnTable, groups: Ints) -> Floats:
        """For each group of some new rows, tau^2 among the fitted rows of its ages and kinds."""
        fit, data = self.fit, self.fit.likelihood
        if self.df < FEWEST_DF:
            return np.zeros(groups.max() + 1)
        fitted_kinds, members = self._kinds(rows, groups)

        def totals(by_row: Floats) -> Floats:
            """By group and year. A group with no fitted rows like its own takes them all."""
            entries = data.copies * by_row, (fitted_kinds, self.codes)
            by_kind = sparse.csr_array(entries, (members.shape[1], len(self.years)))
            own = (members @ by_kind).toarray()
            is_new = members @ np.bincount(fitted_kinds, minlength=members.shape[1]) == 0
            return np.where(is_new[:, None], np.ravel(by_kind.sum(axis=0)), own)

        expected = totals(fit.mu)
        allowed = fit.scale * totals(fit.family.variance(fit.mu, data.exposure))
        chi_squared = divide_or_zero((totals(data.deaths) - expected) ** 2, allowed).sum(axis=1)
        precision = divide_or_zero(expected**2, allowed).mean(axis=1)
        return divide_or_zero((chi_squared / self.df - 1).clip(0), precision)

    def _kinds(self, rows: ColumnTable, groups: Ints) -> tuple[Ints, sparse.csr_array]:
        """Each fitted row's kind, by age and labels, and which kinds each group of new rows has."""
        fitted, grid = self.fit.setup.frame.rows(), self.fit.setup.grid
        keys = []
        for name, column in grid.profiles.columns.items():
            both = pd.concat([fitted.columns[name], rows.columns[name]], ignore_index=True)
            if name in grid.axes:
                keys.append(bounds(both, name)[0])
            elif column.dtype.kind != "f":
                keys.append(both.to_numpy(object))
        kinds = combine(keys, len(fitted) + len(rows))
        entries = np.ones(len(rows)), (groups, kinds[len(fitted) :])
        counts = sparse.csr_array(entries, (groups.max() + 1, kinds.max() + 1))
        return kinds[: len(fitted)], sparse.csr_array(counts > 0, dtype=float)


def years_of(fit: FittedModel, rows: ColumnTable) -> Floats:
    """Each row's year. Rows that have none are all of one."""
    name = fit.setup.spec.roles.get("period")
    return bounds(rows.columns[name], name)[0] if name in rows.columns else np.zeros(len(rows))


def has_period_effect(fit: FittedModel) -> bool:
    """Whether each year has a level of its own, free or random."""
    effects = [effect for effect in fit.setup.predictor.effects if not effect.smoothed]
    return any(variable.role == "period" for effect in effects for variable in effect.variables)
