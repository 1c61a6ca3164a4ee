"""The covariance that the user asked for: scaled, robust or clustered."""

from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.arrow import as_pandas, columns_of
from glmmort._data.model_frame import ModelFrame
from glmmort._data.table import combine
from glmmort._engine.covariance import Covariance, FactoredCovariance
from glmmort._engine.matrix_roots import is_indefinite
from glmmort._fit.fitted_model import FittedModel
from glmmort._fit.hat_matrix import (
    FITTED_EXACTLY,
    NO_HAT_MATRIX,
    leverages,
    observed_correction,
    observed_inverse,
)
from glmmort._fit.sandwich import Sandwich, scale_rows, sum_rows, unit_scores
from glmmort._formula.setup import ModelSetup
from glmmort._utils.arrays import Floats, Ints, Mask
from glmmort._utils.messages import Finding, listing

# A sandwich's 95% interval covers under about 92% if fewer independent units than this lie behind
# a parameter, or if the mean leverage is higher than this.
_FEWEST_UNITS, _MOST_LEVERAGE = 15, 0.15
COV_TYPES = ("nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster")


def read_clusters(setup: ModelSetup, cov_type: str, keywords: dict[str, Any]) -> list[Ints]:
    """The cluster of each fitted row, in each of the ways that the covariance clusters them."""
    allowed = ("groups", "use_correction") if cov_type == "cluster" else ()
    strays = [name for name in keywords if name not in allowed]
    if strays:
        raise ValueError(f"cov_type={cov_type!r} takes no cov_kwds {strays[0]!r}.")
    if cov_type != "cluster":
        return []
    frame = setup.frame
    groups = as_pandas(keywords.get("groups"))
    row_counts = (len(frame.table), len(frame.index))
    if isinstance(groups, pd.DataFrame):
        ways = columns_of(groups, keywords["groups"])
    elif isinstance(groups, np.ndarray) and groups.ndim == 2:
        ways = list(groups.T)
    elif isinstance(groups, list | tuple) and len(groups) not in row_counts:
        ways = list(groups) if all(isinstance(x, str) or np.ndim(x) for x in groups) else [groups]
    else:
        ways = [groups]
    if len(ways) not in (1, 2):
        raise ValueError(f"groups has {len(ways)} columns, and clusters go in one or two ways.")
    return [_codes(frame, _groups_column(setup, way)) for way in ways]


def with_group_columns(setup: ModelSetup, fit_options: dict[str, Any]) -> dict[str, Any]:
    """The options of ``fit``, with the values of any groups that only the user's frame has.

    They then serve a refit to some of the rows, and a model that is sent to another process.
    """
    source = setup.source
    keywords = fit_options.get("cov_kwds") or {}
    groups = keywords.get("groups")
    names: list[Any] = list(groups) if isinstance(groups, list | tuple) else [groups]
    are_columns = all(isinstance(name, str) and source.has(name) for name in names)
    if not are_columns or all(name in setup.frame.table.columns for name in names):
        return fit_options
    columns = pd.concat([source.column(name) for name in names], axis=1)
    return fit_options | {"cov_kwds": keywords | {"groups": columns}}


def _groups_column(setup: ModelSetup, groups: Any) -> pd.Series:
    """One way's groups in the fitted rows, from a name or from values.

    The values may be for the fitted rows, for those of the subset, or for the whole data.
    """
    frame, source = setup.frame, setup.source
    kept = frame.cells.kept
    if isinstance(groups, str) and groups in frame.table.columns:
        return frame.table.columns[groups][kept]
    if isinstance(groups, str) and source.has(groups):
        return source.column(groups)[kept]
    if groups is None or np.ndim(groups) == 0:
        names = dict.fromkeys([*frame.table.columns, *source.frame.columns])
        given = "" if groups is None else f" There is no column {groups!r}."
        raise ValueError(
            "cov_type='cluster' needs cov_kwds={'groups': ...}: a Series, an array, or the name "
            f"of a column ({listing(names, 12)}).{given}"
        )
    if isinstance(groups, pd.Series):
        is_for_whole_data = groups.index.equals(source.frame.index)
    else:
        is_for_model = len(groups) in (len(frame.table), len(frame.index))
        is_for_whole_data = len(groups) == len(source.frame) and not is_for_model
    if is_for_whole_data:
        return source.take(groups, "groups")[kept]
    return frame.align(groups, "groups")


def _codes(frame: ModelFrame, column: pd.Series) -> Ints:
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
        covariance = _robust(fit, sandwich, clusters, correct)
    elif sandwich.direct is not None:
        covariance = fit.scale * sandwich.direct()
    else:
        information = fit.likelihood.working(fit.mu)[1]  # It is the variance of a row's score.
        covariance = fit.scale * sandwich.covariance(information**0.5)
    if sandwich.prior is not None:
        covariance = covariance + sandwich.prior()
    fixed = fit.estimate.applied.fixed()
    fit.covariance = covariance.without(fixed) if len(fixed) else covariance
    counts = [int(codes.max()) + 1 for codes in clusters]
    fit.statistics["independent_units"] = min(counts, default=fit.wnobs)
    if len(clusters) == 2:
        known = np.flatnonzero(~fit.unknown)
        fit.statistics["indefinite"] = is_indefinite(fit.covariance.block(known))


def _robust(
    fit: FittedModel, sandwich: Sandwich, clusters: list[Ints], correct: bool
) -> Covariance:
    """The sandwich covariance. As in statsmodels, its bread is the observed information."""
    inverse = None if sandwich.inverse is None else sandwich.inverse()
    score = _robust_score(fit, inverse)
    factored_bread = None
    # The difference that two-way clusters take may be indefinite, which factors cannot be.
    if isinstance(inverse, FactoredCovariance) and len(clusters) < 2:
        factored_bread = observed_inverse(fit, inverse)
    elif inverse is not None:
        correction = observed_correction(fit, inverse)
        if correction is not None:
            sandwich = sandwich.mapped(lambda change: correction @ change)

    def covariance(score: Floats, codes: Ints | None = None) -> Covariance:
        if isinstance(factored_bread, FactoredCovariance):
            jacobian = fit.setup.design.jacobian(fit.estimate.params)
            return factored_bread.sandwich(unit_scores(jacobian, score, codes))
        return sandwich.covariance(score, codes)

    def clustered(codes: Ints) -> Covariance:
        count = codes.max() + 1
        factor = count / (count - 1) * (fit.wnobs - 1) / max(fit.df_resid, 1) if correct else 1
        return factor * covariance(score, codes)

    if not clusters:
        factor = fit.wnobs / max(fit.df_resid, 1) if fit.settings.cov_type == "HC1" else 1
        return factor * covariance(score / fit.likelihood.copies**0.5)
    if len(clusters) == 1:
        return clustered(clusters[0])
    # Cameron, Gelbach and Miller (2011): each way, less the clusters that the two ways share.
    return clustered(clusters[0]) + clustered(clusters[1]) - clustered(combine(clusters, fit.nobs))


def _robust_score(fit: FittedModel, inverse: Covariance | None) -> Floats:
    """Each row's score. HC3 divides it by 1 less the leverage, and HC2 by the root of that."""
    kind, score = fit.settings.cov_type, fit.likelihood.working(fit.mu)[0]
    if kind not in ("HC2", "HC3"):
        return score
    if inverse is None:
        raise ValueError(f"{NO_HAT_MATRIX} Use cov_type='HC1'.")
    residual_share = 1 - leverages(fit, inverse) / fit.likelihood.copies
    # A row that is fitted exactly has no score, and sandwich_findings warns of that.
    divisor = np.where(residual_share > FITTED_EXACTLY, residual_share, np.inf)
    return score / divisor ** (1 if kind == "HC3" else 0.5)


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
                f"Cluster in one way, or fit with {fit.scale_advice}.",
                "indefinite-covariance",
            )
        )
    few = _rests_on_few_units(fit, clusters)
    corrected = fit.settings.cov_type in ("HC1", "HC2", "HC3")
    high_leverage = fit.df_resid < (1 - _MOST_LEVERAGE) * fit.wnobs
    if few.any() or (high_leverage and not corrected):
        units = "clusters" if clusters else "rows"
        if few.any():
            names = listing(fit.setup.names[few])
            cause = f"{names} rest on the equivalent of under {_FEWEST_UNITS} {units}"
        else:
            cause = f"the model has {fit.estimate.k:g} parameters for only {fit.nobs:,} rows"
        fault = "unreliable" if corrected else "too small"
        found.append(
            Finding(
                f"Some robust standard errors are {fault}, and can be 0: {cause}. The same holds "
                f"for predictions that use them. Fit with {fit.scale_advice} to allow for "
                "overdispersion.",
                "few-clusters",
            )
        )
    return found


def _rests_on_few_units(fit: FittedModel, clusters: list[Ints]) -> Mask:
    """Which parameters have their information in too few rows, or clusters of either way.

    Units that hold the information w count as sum(w)^2 / sum(w^2) equal ones.
    """
    jacobian = fit.setup.design.jacobian(fit.estimate.params)
    by_row = scale_rows(jacobian.multiply(jacobian), fit.likelihood.working(fit.mu)[1])
    totals = np.ravel(by_row.sum(axis=0))
    if clusters:
        ways = [sum_rows(by_row, codes) for codes in clusters]
    else:
        ways = [scale_rows(by_row, fit.likelihood.copies**-0.5)]
    few = np.zeros_like(fit.unknown)
    for by_unit in ways:
        few |= totals**2 < _FEWEST_UNITS * np.ravel(by_unit.multiply(by_unit).sum(axis=0))
    return few & ~fit.unknown
