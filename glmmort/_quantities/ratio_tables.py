"""Log rate ratios as a table, with pointwise intervals and, along a curve, simultaneous ones."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from glmmort._data.table import combine
from glmmort._fit.fitted_model import FittedModel
from glmmort._uncertainty.delta import delta_method, joint_covariance
from glmmort._uncertainty.linearised import Linearised
from glmmort._uncertainty.simultaneous import bonferroni_multiple, simultaneous_multiple
from glmmort._uncertainty.wald import LOG
from glmmort._utils.arrays import Floats
from glmmort._utils.frames import UnabridgedFrame
from glmmort._utils.messages import listing, warn

# The covariance of a longer curve takes too long to decompose, so it gets Bonferroni's band.
_LONGEST_CURVE = 1000
_FEWEST_POINTS = 3


class LogRatios(NamedTuple):
    """Log ratios, which are NaN where the data do not determine them, and what they are of."""

    values: Linearised
    labels: pd.Index
    heading: str | None = None


def ratio_table(fit: FittedModel, log_ratios: LogRatios, alpha: float) -> pd.DataFrame:
    values, labels, heading = log_ratios
    lacking = ~np.isfinite(values.values)
    if lacking.any():
        warn(
            f"The data do not determine the ratio of {listing(labels[lacking])}, which gets NaN: "
            "a level has no deaths, or the ratio depends on an identifying constraint. "
            "standardize() compares predicted rates, which depend on none.",
            "undetermined-effect",
        )
    values = values.without(lacking)
    ratios = delta_method(fit, values).reported_as(LOG)
    lower, upper = ratios.limits(alpha)
    columns = {"ratio": ratios.estimate, "lower": lower, "upper": upper, "pvalue": ratios.pvalues}
    axis = curve_axis(labels)
    if axis is not None:
        margins = _band_multiples(fit, values, labels, axis, alpha) * ratios.errors
        with np.errstate(over="ignore"):
            columns["simultaneous_lower"] = np.exp(ratios.centre - margins)
            columns["simultaneous_upper"] = np.exp(ratios.centre + margins)
    table = pd.DataFrame(columns, labels).rename_axis(columns=heading)
    return table if axis is None else UnabridgedFrame(table)


def curve_axis(labels: pd.Index) -> int | None:
    """The level of the index along which the ratios make curves: the last that holds numbers."""
    for level in reversed(range(labels.nlevels)):
        values = labels.get_level_values(level)
        if values.dtype.kind in "iuf" and values.nunique() >= _FEWEST_POINTS:
            return level
    return None


def _band_multiples(
    fit: FittedModel, values: Linearised, labels: pd.Index, axis: int, alpha: float
) -> Floats:
    """For each ratio, how many standard errors the band of its own curve reaches."""
    others = [labels.get_level_values(level) for level in range(labels.nlevels) if level != axis]
    curves, multiples = combine(others, len(labels)), np.zeros(len(labels))
    for points in pd.Series(curves).groupby(curves).indices.values():
        if len(points) > _LONGEST_CURVE:
            multiples[points] = bonferroni_multiple(len(points), fit.df_wald, alpha)
        else:
            covariance = joint_covariance(fit, values[points])
            multiples[points] = simultaneous_multiple(covariance, fit.df_wald, alpha)
    return multiples
