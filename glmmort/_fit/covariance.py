"""The covariance that the user asked for: scaled, robust or clustered."""

from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.arrow import as_pandas, columns_of
from glmmort._data.model_frame import ModelFrame
from glmmort._data.table import combine
from glmmort._engine.covariance import Covariance
from glmmort._engine.matrix_roots import is_indefinite
from glmmort._fit.fitted_model import FittedModel
from glmmort._fit.hat_matrix import NO_HAT_MATRIX, leverages, observed_correction
from glmmort._fit.sandwich import Sandwich, scale_rows, sum_rows
from glmmort._utils.arrays import Ints
from glmmort._utils.messages import Finding, listing

# A sandwich's 95% interval covers under about 92% if fewer independent units than this lie behind
# a parameter, or if the mean leverage is higher than this.
_FEWEST_UNITS, _MOST_LEVERAGE = 15, 0.15
COV_TYPES = ("nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster")


def read_clusters(frame: ModelFrame, cov_type: str, keywords: dict[str, Any]) -> list[Ints]:
    """The cluster of each fitted row, in each of the ways that the covariance clusters them."""
    allowed = ("groups", "use_correction") if cov_type == "cluster" else ()
    if strays := [name for name in keywords if name not in allowed]:
        raise ValueError(f"cov_type={cov_type!r} takes no cov_kwds {strays[0]!r}.")
    if cov_type != "cluster":
        return []
    groups = as_pandas(keywords.get("groups"))
    if isinstance(groups, pd.DataFrame):
        ways = columns_of(groups, keywords["groups"])
    elif isinstance(groups, np.ndarray) and groups.ndim == 2:
        ways = list(groups.T)
    elif isinstance(groups, list | tuple) and len(groups) not in (
        len(frame.table),
        len(frame.index),
    ):
        ways = list(groups) if all(isinstance(x, str) or np.ndim(x) for x in groups) else [groups]
    else:
        ways = [groups]
    if not 0 < len(ways) < 3:
        raise ValueError(f"groups has {len(ways)} columns, and clusters go in one or two ways.")
    return [_codes(frame, way) for way in ways]


def _codes(frame: ModelFrame, groups: Any) -> Ints:
    if groups is None or (isinstance(groups, str) and groups not in frame.table.columns):
        raise ValueError(
            "cov_type='cluster' needs cov_kwds={'groups': ...}: a Series, an array, or the name "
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


def add_covariance(fit: FittedModel, clusters: list[Ints], correct: bool) -> None:
    """Fill in the covariance at the fit's scale. ``correct`` asks for the small-sample factor."""
    sandwich = fit.estimate.sandwich
    assert sandwich is not None
    if fit.settings.cov_type != "nonrobust":
        fit.covariance = _robust(fit, sandwich, clusters, correct)
    else:
        own = sandwich.direct or (
            lambda: sandwich.covariance(fit.likelihood.working(fit.mu)[1] ** 0.5)
        )
        fit.covariance = own() * fit.scale
    if sandwich.prior is not None:
        fit.covariance += sandwich.prior()
    fit.statistics["independent_units"] = min(
        (int(x.max()) + 1 for x in clusters), default=fit.wnobs
    )
    fixed = fit.estimate.applied.fixed()
    if len(fixed):
        fit.covariance = fit.covariance.without(fixed)
    if len(clusters) == 2:
        known = np.flatnonzero(~fit.unknown)
        fit.statistics["indefinite"] = is_indefinite(fit.covariance.block(known))


def _robust(
    fit: FittedModel, sandwich: Sandwich, clusters: list[Ints], correct: bool
) -> Covariance:
    """The sandwich covariance. As in statsmodels, its bread is the observed information."""
    kind, copies = fit.settings.cov_type, fit.likelihood.copies
    score, inverse = fit.likelihood.working(fit.mu)[0], sandwich.inverse and sandwich.inverse()
    if kind in ("HC2", "HC3"):
        if inverse is None:
            raise ValueError(f"{NO_HAT_MATRIX} Use cov_type='HC1'.")
        left = 1 - leverages(fit, inverse) / copies
        # A row that is fitted exactly has no score, and sandwich_findings warns of that.
        score = score / np.where(left > 1e-8, left, np.inf) ** (1 if kind == "HC3" else 0.5)
    if inverse is not None and (correction := observed_correction(fit, inverse)) is not None:
        sandwich = sandwich.mapped(correction.__matmul__)
    if not clusters:
        factor = fit.wnobs / max(fit.df_resid, 1) if kind == "HC1" else 1
        return factor * sandwich.covariance(score / copies**0.5)

    def clustered(codes: Ints) -> Covariance:
        count = codes.max() + 1
        factor = count / (count - 1) * (fit.wnobs - 1) / max(fit.df_resid, 1) if correct else 1
        return factor * sandwich.covariance(score, codes)

    if len(clusters) == 1:
        return clustered(clusters[0])
    return clustered(clusters[0]) + clustered(clusters[1]) - clustered(combine(clusters, fit.nobs))


def sandwich_findings(fit: FittedModel, clusters: list[Ints]) -> list[Finding]:
    """A warning of the parameters whose information lies in too few rows or clusters.

    The residuals there are small by construction, and so are the robust standard errors.
    """
    if fit.settings.cov_type == "nonrobust":
        return []
    found = []
    if fit.statistics.get("indefinite"):
        found.append(
            Finding(
                "The two-way clustered covariance gives some parameters or combinations of them a "
                "negative variance, so their standard errors are NaN, and others may be too small. "
                "Cluster in one way, or fit with scale='X2'.",
                "indefinite-covariance",
            )
        )
    jacobian, few = fit.setup.design.jacobian(fit.estimate.params), np.zeros_like(fit.unknown)
    shares = scale_rows(jacobian.multiply(jacobian), fit.likelihood.working(fit.mu)[1])
    totals = np.ravel(shares.sum(axis=0))
    rows = [] if clusters else [scale_rows(shares, fit.likelihood.copies**-0.5)]
    for parts in rows + [sum_rows(shares, codes) for codes in clusters]:
        few |= totals**2 < _FEWEST_UNITS * np.ravel(parts.multiply(parts).sum(axis=0))
    few &= ~fit.unknown
    corrected = fit.settings.cov_type in ("HC1", "HC2", "HC3")
    if few.any() or (fit.df_resid < (1 - _MOST_LEVERAGE) * fit.wnobs and not corrected):
        units = "clusters" if clusters else "rows"
        cause = (
            f"{listing(fit.setup.names[few])} rest on the equivalent of under {_FEWEST_UNITS} "
            + units
            if few.any()
            else f"the model has {fit.estimate.k:g} parameters for only {fit.nobs:,} rows"
        )
        fault = "unreliable" if corrected else "too small"
        found.append(
            Finding(
                f"Some robust standard errors are {fault}, and can be 0: {cause}. The same holds "
                "for predictions that use them. Fit with scale='X2' to allow for overdispersion.",
                "few-clusters",
            )
        )
    return found
