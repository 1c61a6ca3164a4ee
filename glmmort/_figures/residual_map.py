"""The squares of a map of residuals: their values and their edges."""

import numpy as np
import pandas as pd

from glmmort._data.age_groups import CHILDHOOD, AgeGroups, spacing
from glmmort._fit.fitted_model import FittedModel
from glmmort._plots.residuals import ResidualMap
from glmmort._utils.arrays import Floats, Ints


def pooled_residuals(fit: FittedModel, keys: list[pd.Series]) -> tuple[pd.Series, pd.Series]:
    """The scaled deviance residual of each group's pooled deaths, and its expected deaths.

    It is the residual of the group's mean row, with the weight that the variance of that mean
    gives it. For Poisson deaths, that is the residual of the total.
    """
    data, family = fit.likelihood, fit.likelihood.family
    rows = {"weight": 1.0, "deaths": data.deaths, "mu": fit.mu, "exposure": data.exposure}
    rows["variance"] = family.variance(fit.mu, data.exposure)
    sums = pd.DataFrame(rows).apply(data.weigh)
    sums = sums.where(sums["mu"].notna(), axis=0).groupby(keys).sum(min_count=1)
    weight, totals = sums["weight"].to_numpy(), sums.drop(columns="weight").to_numpy().T
    deaths, mu, exposure, variance = totals / weight
    ratio = np.divide(family.variance(mu, exposure), variance, np.ones(len(mu)), where=variance > 0)
    deviance = np.maximum(family.deviance(deaths, mu, exposure), 0) * weight * ratio
    return pd.Series(np.sign(deaths - mu) * np.sqrt(deviance / fit.scale), sums.index), sums["mu"]


def residual_map(fit: FittedModel, residuals: pd.Series, remark: str) -> ResidualMap:
    """From residuals by the lower bounds of their ages and years."""
    table, evaluator = residuals.unstack(), fit.setup.evaluator()
    (ages, down), (years, across) = (_edges(*evaluator.bounds(x)) for x in residuals.index.names)
    values = np.full((len(ages) - 1, len(years) - 1), np.nan)
    values[np.ix_(down, across)] = table.to_numpy()
    squares = pd.DataFrame(values, ages[:-1], years[:-1])
    squares = squares.rename_axis(index=table.index.name, columns=table.columns.name)
    return ResidualMap(squares, (years, ages), remark)


def _edges(lower: Floats, upper: Floats) -> tuple[Floats, Ints]:
    """The edges of the groups and of any gaps between them, and the place of each group.

    Bare numbers leave a gap only where they are missing from a regular run.
    """
    starts = np.unique(lower)
    adult = starts[starts >= CHILDHOOD] if (starts >= CHILDHOOD).sum() > 1 else starts
    irregular = np.median(np.diff(adult)) > 1.01 * spacing(adult)
    groups = AgeGroups.infer(lower, upper, adjoining=bool(irregular))
    ends, following = groups.lower + groups.width, np.append(groups.lower[1:], np.inf)
    edges = np.union1d(groups.lower, ends[ends < following - 0.01 * groups.width])
    return edges, np.searchsorted(edges, groups.lower)
