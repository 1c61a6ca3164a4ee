"""The values of a curve that several terms add up to, with their intervals.

Less its mean, a curve does not depend on the basis in which the formula writes it.
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import KDTree

from glmmort._data.labels import tidy
from glmmort._data.table import ColumnTable, combine, first_rows
from glmmort._fit.fitted_model import FittedModel
from glmmort._fit.linear_predictor import NULL_MOVEMENT, warn_of_row_dependence
from glmmort._formula.evaluator import FactorEvaluator
from glmmort._formula.predictor import Predictor
from glmmort._plots.canvas import by_group
from glmmort._quantities.curve_terms import Argument, Curve
from glmmort._uncertainty.delta import delta_method, parameters, wald_estimates
from glmmort._uncertainty.wald import Wald
from glmmort._utils.arrays import Floats, Ints, Mask
from glmmort._utils.messages import check_memory, show

# The most values of a variable at which a curve, and a surface, is evaluated.
_ALONG_CURVE, _ALONG_SURFACE = 200, 60
# A surface is blank further than this from the data, in a square of side 1.
_TOO_FAR = 0.06
# A weight in a contrast that is smaller than this is the rounding error of taking off a mean.
_NO_WEIGHT = 1e-10
# If more than this share of a curve is arbitrary, the rest is only where the arbitrary part happens
# to be zero, and gets no interval either.
_MOSTLY_ARBITRARY = 0.5

# Values of a curve's variable, by group.
Points = dict[Any, Floats]


def curve_table(
    fit: FittedModel, curve: Curve, alpha: float, centre: Points | None = None
) -> tuple[pd.DataFrame, str, str]:
    """The estimates by axes and groups, what they are measured from, and any remark on them.

    The mean that is taken off is that at the points ``centre``, or by default at all.
    """
    warn_of_row_dependence(fit.setup)
    source = fit.setup.evaluator(_source_rows(fit, curve))
    index, picks, near = _grid(source, curve)
    remarks = [] if near.all() else ["Blank where there is no data nearby."]
    for argument in curve.held:
        values = _values(source, argument)
        rows = first_rows(combine([values], len(values), sort=True))
        row = rows[(len(rows) - 1) // 2 if argument.is_numeric else 0]
        picks[argument] = np.full(len(index), row)
        remarks.append(f"At {argument.code} = {show(values.iloc[row])}.")
    # Each term has its own rows, so that year - age can be held while the age runs.
    tables = {}
    for block, arguments in curve.summed.items():
        columns = {
            name: source.table.columns[name].iloc[picks[x][near]].reset_index(drop=True)
            for x in reversed(arguments)
            for name in x.columns
        }
        tables[block] = ColumnTable(columns, pd.RangeIndex(int(near.sum())))
    wald, origin = _contrasts(fit, curve, tables, index[near], centre)
    if np.isnan(wald.errors[~np.isnan(wald.estimate)]).any():
        remarks.append(
            "Where there is no interval, the fit does not identify the curve: other terms can take "
            "part of it."
        )
    frame = wald.frame(index[near], alpha)
    return frame.reindex(index), origin, " ".join(remarks)


def shared_points(frames: list[pd.DataFrame]) -> Points:
    """In each group that some curves share, the sparsest one's points that all of them span."""
    curves = [by_group(frame.dropna(subset="estimate")) for frame in frames]
    points = {}
    for group in (x for x in curves[0] if all(len(own.get(x, ())) for own in curves)):
        values = [own[group].index.to_numpy(float) for own in curves]
        low, high = max(x.min() for x in values), min(x.max() for x in values)
        spanned = [x[(low <= x) & (x <= high)] for x in values]
        inside = [x for x in spanned if len(x)]
        if inside:
            points[group] = min(inside, key=len)
    return points


def _mean(basis: Floats, index: pd.Index, centre: Points | None) -> Floats:
    if not centre:
        return basis.mean(axis=0)
    groups, rows = by_group(pd.DataFrame(basis, index)), []
    for group, points in centre.items():
        at_points = partial(np.interp, points, groups[group].index.to_numpy(float))
        rows.append(np.apply_along_axis(at_points, 0, groups[group].to_numpy()))
    return np.vstack(rows).mean(axis=0)


def _contrasts(
    fit: FittedModel,
    curve: Curve,
    tables: dict[str, ColumnTable],
    index: pd.Index,
    centre: Points | None,
) -> tuple[Wald, str]:
    """The terms' sum in some rows less its mean, or failing that, less the first group's."""
    own = np.concatenate([fit.setup.predictor.blocks[name] for name in curve.summed])
    check_memory(len(index) * len(own), "Name fewer effects.")
    basis, known = _basis(fit, tables, own)
    if not known.any():
        nothing = np.full(len(index), np.nan)
        return wald_estimates(fit, nothing, nothing), "its mean"

    contrasts, origin = basis - _mean(basis[known], index[known], centre), "its mean"
    if curve.groups and _is_arbitrary(fit, contrasts, own)[known].all():
        levels = index.to_frame(index=False)
        places = combine([levels.iloc[:, i] for i in range(len(curve.axes))], len(index))
        first = first_rows(places)[places]
        groups = index.droplevel(list(range(len(curve.axes))))
        paired = known & known[first] & (groups[first] == groups[0])
        differences = basis - basis[first]
        if paired.any() and not _is_arbitrary(fit, differences, own)[paired].any():
            contrasts, known, origin = differences, paired, show(groups[0])

    values = parameters(fit, own) @ sparse.csr_array(contrasts).T
    wald = delta_method(fit, values.without(~known))
    lacking = np.isnan(wald.errors) | _is_arbitrary(fit, contrasts, own)
    if lacking[known].mean() > _MOSTLY_ARBITRARY:
        lacking[:] = True
    return wald.without_errors(lacking), origin


def _basis(fit: FittedModel, tables: dict[str, ColumnTable], own: Ints) -> tuple[Floats, Mask]:
    """The columns of the parameters ``own``, and the rows in which the curve has a value."""
    predictor, applied = fit.setup.predictor, fit.estimate.applied
    parts, unseen = [], []
    for name, table in tables.items():
        terms = Predictor(predictor.block_terms(name), predictor.names)
        rows = terms.apply(fit.setup.evaluator(table))
        parts.append(rows.design.jacobian(fit.estimate.params)[:, predictor.blocks[name]].toarray())
        unseen.append(rows.missing | rows.unseen)
    basis = np.hstack(parts)
    # A level with no deaths has no finite estimate, whatever number stands in its place.
    lacking = ~np.isfinite(fit.reported[own]) & ~np.isin(own, applied.pinned + applied.uninformed)
    return basis, ~np.any(unseen, axis=0) & ~basis[:, lacking].any(axis=1)


def _is_arbitrary(fit: FittedModel, contrasts: Floats, own: Ints) -> Mask:
    """Which contrasts of the parameters ``own`` can change while the fitted rates do not."""
    applied = fit.estimate.applied
    uninformed = np.abs(contrasts[:, np.isin(own, applied.uninformed)])
    arbitrary = uninformed.max(axis=1, initial=0) > _NO_WEIGHT
    if applied.null.size:
        arbitrary |= np.abs(contrasts @ applied.null[own]).max(axis=1) > NULL_MOVEMENT
    return arbitrary


def _grid(source: FactorEvaluator, curve: Curve) -> tuple[pd.Index, dict[Argument, Ints], Mask]:
    """The points, a row of the data for each variable at each, and which points are near the data.

    A group's points stay within the range of its own rows.
    """
    axes = [_values(source, x).to_numpy(float) for x in curve.axes]
    labels = [_values(source, x) for x in curve.groups]
    codes = combine(labels, len(source.table), sort=True)
    most = _ALONG_CURVE if len(axes) == 1 else _ALONG_SURFACE
    spread = [spread_rows(x, most) for x in axes]
    sides = np.array([np.ptp(x) or 1 for x in axes])
    parts, near = [], []
    for members in pd.Series(codes).groupby(codes).indices.values():
        ends = [members[[x[members].argmin(), x[members].argmax()]] for x in axes]
        inside = [
            np.append(rows[(x[low] < x[rows]) & (x[rows] < x[high])], [low, high])
            for x, rows, (low, high) in zip(axes, spread, ends, strict=True)
        ]
        inside = [
            rows[np.unique(x[rows], return_index=True)[1]]
            for x, rows in zip(axes, inside, strict=True)
        ]
        rows = [x.ravel() for x in np.meshgrid(*inside, indexing="ij")]
        parts.append([*rows, *[np.full(len(rows[0]), members[0])] * len(labels)])
        near.append(np.ones(len(rows[0]), dtype=bool))
        if len(axes) == 2:
            data = np.unique(np.column_stack([x[members] for x in axes]), axis=0)
            points = np.column_stack([x[at] for x, at in zip(axes, rows, strict=True)])
            near[-1] = KDTree(data / sides).query(points / sides)[0] <= _TOO_FAR
    picks = dict(zip([*curve.axes, *curve.groups], np.hstack(parts), strict=True))
    values = [*(pd.Series(tidy(x)) for x in axes), *labels]
    levels = [
        x.iloc[rows].rename(y.code) for x, (y, rows) in zip(values, picks.items(), strict=True)
    ]
    index = pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else pd.Index(levels[0])
    return index, picks, np.concatenate(near)


def spread_rows(values: Floats, most: int) -> Ints:
    """A row with each distinct value, or if those are many, with some that are evenly spread."""
    distinct, rows = np.unique(values, return_index=True)
    if len(distinct) <= 2 * most:
        return rows
    return rows[np.unique(np.searchsorted(distinct, np.linspace(distinct[0], distinct[-1], most)))]


def has_values(fit: FittedModel, curve: Curve) -> bool:
    """Whether the values of a curve's variables are known, which `remove_data` may have ended."""
    grid = fit.setup.grid
    if fit.setup.stored_frame is not None:
        return True
    return not any(
        name in grid.varying or (name == grid.period and not x.is_numeric)
        for x in (*curve.axes, *curve.groups, *curve.held)
        for name in x.columns
    )


def _source_rows(fit: FittedModel, curve: Curve) -> ColumnTable:
    """The fitted rows, or without them the prediction grid."""
    if fit.setup.stored_frame is not None:
        return fit.setup.frame.rows()
    grid, arguments = fit.setup.grid, (*curve.axes, *curve.groups, *curve.held)
    timed = any(grid.period in x.columns for x in arguments)
    years, count = grid.periods if timed else np.zeros(1), len(grid.profiles)
    return grid.rows(np.repeat(np.arange(count), len(years)), np.tile(years, count))


def _values(source: FactorEvaluator, argument: Argument) -> pd.Series:
    if argument.is_numeric:
        return pd.Series(tidy(source.bounds(argument.code)[0]))
    codes, levels = source.labels(argument.code, declared=False)
    return pd.Series(levels).iloc[codes].reset_index(drop=True)
