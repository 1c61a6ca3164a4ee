"""The covariance that the user asked for: scaled, robust or clustered."""

from typing import Any

import pandas as pd

from glmmort._formula.sample import Sample
from glmmort._results.statistics import Statistics
from glmmort._solver.families import LogNormal
from glmmort._support.arrays import Ints
from glmmort._support.messages import listing


def read_clusters(sample: Sample, cov_type: str, keywords: dict[str, Any]) -> Ints | None:
    """The cluster of each fitted row, if the covariance needs one."""
    allowed = ("groups", "use_correction") if cov_type == "cluster" else ()
    if strays := [name for name in keywords if name not in allowed]:
        raise ValueError(f"cov_type={cov_type!r} takes no cov_kwds {strays[0]!r}.")
    if cov_type != "cluster":
        return None
    groups = keywords.get("groups")
    if groups is None or (isinstance(groups, str) and groups not in sample.table.columns):
        raise ValueError(
            "cov_type='cluster' needs cov_kwds={'groups': ...}: a "
            "Series, an array, or the name "
            f"of a column the model reads ({listing(sample.table.columns, 12)})."
        )
    if isinstance(groups, str):
        column = sample.table.columns[groups][sample.cells.kept]
    else:
        column = sample.align(groups, "groups")
    codes, found = pd.factorize(column)
    if (codes < 0).any():
        raise ValueError(f"groups is missing in {sample.rows().name(codes < 0)}. Fill it in.")
    if len(found) < 2:
        raise ValueError("Clustered errors need at least two groups.")
    return codes


def add_covariance(results: Statistics, clusters: Ints | None, correct: bool) -> None:
    """Fill in the fit's scale and covariance. ``correct`` asks for the small-sample factor."""
    fit, cells = results._fit, results._cells
    estimate, scale = fit.estimate, fit.settings.scale
    if isinstance(estimate.family, LogNormal):
        estimate.family = LogNormal(results.deviance / results.nobs)
        scale = scale or "X2"
    if isinstance(scale, str):
        if results.df_resid <= 0:
            raise ValueError("The scale cannot be estimated: no degrees of freedom are left.")
        scale = (results.pearson_chi2 if scale == "X2" else results.deviance) / results.df_resid
    fit.scale = float(scale or 1.0)
    assert estimate.influence is not None
    if fit.settings.cov_type == "nonrobust" and estimate.influence.direct is not None:
        fit.covariance = estimate.influence.direct()
    else:
        working = estimate.family.working(cells.deaths, results._mu, cells.exposure)
        score, information = map(results._likelihood.weigh, working)
        robust = fit.settings.cov_type != "nonrobust"
        fit.covariance = estimate.influence.sandwich(
            score if robust else information**0.5, clusters
        )
    if fit.settings.cov_type == "nonrobust":
        fit.covariance *= fit.scale
    elif clusters is not None and correct:
        count = clusters.max() + 1
        fit.covariance *= count / (count - 1) * (results.nobs - 1) / max(results.df_resid, 1)
    if estimate.influence.prior is not None:
        fit.covariance += estimate.influence.prior
    fixed = estimate.choice.fixed()
    fit.covariance[fixed] = fit.covariance[:, fixed] = 0
    estimate.influence = None
