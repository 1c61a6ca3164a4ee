"""The covariance that the user asked for: scaled, robust or clustered."""

from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.model_frame import ModelFrame
from glmmort._fit.fitted_model import FittedModel
from glmmort._fit.sandwich import scale_rows, sum_rows
from glmmort._utils.arrays import Ints
from glmmort._utils.messages import Finding, IdentificationWarning, listing

# A sandwich's 95% interval covers under about 92% if fewer independent units than this lie behind
# a parameter, or if the mean leverage is higher than this.
_FEWEST_UNITS, _MOST_LEVERAGE = 15, 0.15


def read_clusters(frame: ModelFrame, cov_type: str, keywords: dict[str, Any]) -> Ints | None:
    """The cluster of each fitted row, if the covariance needs one."""
    allowed = ("groups", "use_correction") if cov_type == "cluster" else ()
    if strays := [name for name in keywords if name not in allowed]:
        raise ValueError(f"cov_type={cov_type!r} takes no cov_kwds {strays[0]!r}.")
    if cov_type != "cluster":
        return None
    groups = keywords.get("groups")
    if groups is None or (isinstance(groups, str) and groups not in frame.table.columns):
        raise ValueError(
            "cov_type='cluster' needs cov_kwds={'groups': ...}: a "
            "Series, an array, or the name "
            f"of a column the model reads ({listing(frame.table.columns, 12)})."
        )
    if isinstance(groups, str):
        column = frame.table.columns[groups][frame.cells.kept]
    else:
        column = frame.align(groups, "groups")
    codes, found = pd.factorize(column)
    if (codes < 0).any():
        raise ValueError(f"groups is missing in {frame.rows().name(codes < 0)}. Fill it in.")
    if len(found) < 2:
        raise ValueError("Clustered standard errors need at least two groups.")
    return codes


def add_covariance(fit: FittedModel, clusters: Ints | None, correct: bool) -> None:
    """Fill in the covariance at the fit's scale. ``correct`` asks for the small-sample factor."""
    sandwich, robust = fit.estimate.sandwich, fit.settings.cov_type != "nonrobust"
    assert sandwich is not None
    if sandwich.direct is not None and not robust:
        fit.covariance = sandwich.direct()
    else:
        score, information = fit.likelihood.working(fit.mu)
        fit.covariance = sandwich.covariance(score if robust else information**0.5, clusters)
    if not robust:
        fit.covariance *= fit.scale
    elif clusters is not None and correct:
        count = clusters.max() + 1
        fit.covariance *= count / (count - 1) * (fit.nobs - 1) / max(fit.df_resid, 1)
    if sandwich.prior is not None:
        fit.covariance += sandwich.prior()
    fit.statistics["independent_units"] = fit.nobs if clusters is None else int(clusters.max()) + 1
    fixed = fit.estimate.applied.fixed()
    fit.covariance[fixed] = fit.covariance[:, fixed] = 0
    fit.estimate.sandwich = None


def sandwich_findings(fit: FittedModel, clusters: Ints | None) -> list[Finding]:
    """A warning of the parameters whose information lies in too few rows or clusters.

    The residuals there are small by construction, and so are the robust standard errors.
    """
    if fit.settings.cov_type == "nonrobust":
        return []
    jacobian = fit.setup.design.jacobian(fit.estimate.params)
    shares = scale_rows(jacobian.multiply(jacobian), fit.likelihood.working(fit.mu)[1])
    shares = shares if clusters is None else sum_rows(shares, clusters)
    totals, squares = np.ravel(shares.sum(axis=0)), np.ravel(shares.multiply(shares).sum(axis=0))
    few = (totals**2 < _FEWEST_UNITS * squares) & ~fit.unknown
    if not few.any() and fit.df_resid >= (1 - _MOST_LEVERAGE) * fit.nobs:
        return []
    units = "rows" if clusters is None else "clusters"
    cause = (
        f"{listing(fit.setup.names[few])} rest on the equivalent of under {_FEWEST_UNITS} {units}"
        if few.any()
        else f"the model has {fit.estimate.k:g} parameters for only {fit.nobs:,} rows"
    )
    text = (
        f"Some robust standard errors are too small, and can be 0: {cause}. The same holds for "
        "predictions that use them. Fit with scale='X2' to allow for overdispersion."
    )
    return [(text, IdentificationWarning)]
