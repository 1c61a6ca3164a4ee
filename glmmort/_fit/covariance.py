"""The covariance that the user asked for: scaled, robust or clustered."""

from typing import Any

import pandas as pd

from glmmort._data.model_frame import ModelFrame
from glmmort._fit.fitted_model import FittedModel
from glmmort._utils.arrays import Ints
from glmmort._utils.messages import listing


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
        fit.covariance += sandwich.prior
    fixed = fit.estimate.applied.fixed()
    fit.covariance[fixed] = fit.covariance[:, fixed] = 0
    fit.estimate.sandwich = None
