"""The squares of a map of residuals: their values and their edges."""

import numpy as np
import pandas as pd

from glmmort._data.age_groups import CHILDHOOD, AgeGroups, spacing
from glmmort._fit.fitted_model import FittedModel
from glmmort._plots.residuals import ResidualMap
from glmmort._utils.arrays import Floats, Ints

# Two widths are taken as equal if they differ by less than this share, since bounds such as
# twelfths of a year are written rounded.
_SAME_WIDTH = 0.01


def pooled_residuals(fit: FittedModel, keys: list[pd.Series]) -> tuple[pd.Series, pd.Series]:
    """The scaled deviance residual of each group's pooled deaths, and its expected deaths.

    It is the residual of the group's mean row. That row has the group's total weight, times the
    family's variance at the mean over the mean of the variances. For Poisson deaths this gives the
    residual of the total.
    """
    data, family = fit.likelihood, fit.likelihood.family
    rows = pd.DataFrame(
        {
            "weight": 1.0,
            "deaths": data.deaths,
            "mu": fit.mu,
            "exposure": data.exposure,
            "variance": family.variance(fit.mu, data.exposure),
        }
    )
    weighted = rows.apply(data.weigh)
    sums = weighted.where(weighted["mu"].notna(), axis=0).groupby(keys).sum(min_count=1)
    weight = sums["weight"].to_numpy()
    deaths, mu, exposure, variance = (
        sums[name].to_numpy() / weight for name in ("deaths", "mu", "exposure", "variance")
    )
    variance_ratio = np.divide(
        family.variance(mu, exposure), variance, out=np.ones(len(mu)), where=variance > 0
    )
    deviance = np.maximum(family.deviance(deaths, mu, exposure), 0) * weight * variance_ratio
    residuals = np.sign(deaths - mu) * np.sqrt(deviance / fit.scale)
    return pd.Series(residuals, sums.index), sums["mu"]


def summed_residuals(fit: FittedModel, residuals: pd.Series, keys: list[pd.Series]) -> pd.Series:
    """Each group's sum of residuals over the root of their number, which keeps their variance."""
    copies = pd.Series(fit.likelihood.copies) * residuals.notna()
    sums = (residuals * copies).groupby(keys).sum()
    return sums / np.sqrt(copies.groupby(keys).sum())


def residual_map(fit: FittedModel, residuals: pd.Series, remark: str) -> ResidualMap:
    """The map of ``residuals``, which are indexed by the lower bounds of their ages and years."""
    evaluator = fit.setup.evaluator()
    age, year = residuals.index.names
    age_edges, age_places = _edges(*evaluator.bounds(age))
    year_edges, year_places = _edges(*evaluator.bounds(year))
    values = np.full((len(age_edges) - 1, len(year_edges) - 1), np.nan)
    values[np.ix_(age_places, year_places)] = residuals.unstack().to_numpy()
    squares = pd.DataFrame(values, age_edges[:-1], year_edges[:-1])
    return ResidualMap(
        squares.rename_axis(index=age, columns=year), (year_edges, age_edges), remark
    )


def _edges(lower: Floats, upper: Floats) -> tuple[Floats, Ints]:
    """The edges of the groups and of any gaps between them, and the place of each group.

    Bare numbers leave a gap only where they are missing from a regular run.
    """
    starts = np.unique(lower)
    adult = starts[starts >= CHILDHOOD]
    if len(adult) < 2:
        adult = starts
    is_irregular = np.median(np.diff(adult)) > (1 + _SAME_WIDTH) * spacing(adult)
    groups = AgeGroups.infer(lower, upper, adjoining=bool(is_irregular))

    ends = groups.lower + groups.width
    next_starts = np.append(groups.lower[1:], np.inf)
    leaves_gap = ends < next_starts - _SAME_WIDTH * groups.width
    edges = np.union1d(groups.lower, ends[leaves_gap])
    return edges, np.searchsorted(edges, groups.lower)
