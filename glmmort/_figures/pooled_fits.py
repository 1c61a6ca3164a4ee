"""The observed and expected deaths of several fits, pooled over the rows that they all use."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glmmort._data.model_frame import ModelFrame
from glmmort._figures.plots import pooled_counts, rate_name
from glmmort._fit.fitted_model import FittedModel
from glmmort._plots.canvas import by_group
from glmmort._utils.arrays import Mask
from glmmort._utils.messages import collect_warnings, issue, show

# Totals of the same rows, added in another order, differ by far less than this share.
_SAME_TOTAL = 1e-9


class PooledFits(NamedTuple):
    """The frames of `pooled_counts`, by the heading of their panel and then by fit.

    ``label`` says what the rates are, and ``remark`` which rows are left out.
    """

    panels: dict[str, dict[Any, pd.DataFrame]]
    label: str
    remark: str


class _SharedRows(NamedTuple):
    """Which of each fit's rows to use, or None for all, and how many rows that leaves out."""

    masks: dict[Any, Mask | None]
    left_out: int


def pooled_fits(fits: dict[Any, FittedModel], by: Any, group: Any, ages: Any) -> PooledFits:
    """The totals of some named fits, with the arguments of `plot_fits`."""
    shared = _shared_rows({name: fit.setup.frame for name, fit in fits.items()})
    by, group = _from_any_fit(fits, by), _from_any_fit(fits, group)
    totals, remarks = {}, {}
    for name, fit in fits.items():
        with collect_warnings(f"In {show(name)}: ") as findings:
            totals[name], remarks[name] = pooled_counts(fit, by, group, ages, shared.masks[name])
        issue(findings)
    _check_same_counts(totals)

    panels: dict[str, dict[Any, pd.DataFrame]] = {}
    for name, frame in totals.items():
        for value, part in by_group(frame).items():
            heading = "" if value is None else f"{frame.index.names[1]} = {show(value)}"
            panels.setdefault(heading, {})[name] = part

    last = list(fits)[-1]  # The fits have the same counts, so one of them speaks for all.
    remark = remarks[last]
    if shared.left_out:
        remark = f"Rows that only some of the fits use are not drawn: {shared.left_out:,}. {remark}"
    return PooledFits(panels, rate_name(fits[last]), remark.strip())


def _shared_rows(frames: dict[Any, ModelFrame]) -> _SharedRows:
    """The rows that every fit uses. Fits that were given the same table are matched by position."""
    first = next(iter(frames.values()))
    if not all(frame.table.index.equals(first.table.index) for frame in frames.values()):
        return _shared_labels(frames)
    kept = np.array([frame.cells.kept for frame in frames.values()])
    in_all, in_any = np.logical_and.reduce(kept), np.logical_or.reduce(kept)
    masks: dict[Any, Mask | None] = {
        name: in_all[frame.cells.kept] for name, frame in frames.items()
    }
    return _SharedRows(masks, int((in_any & ~in_all).sum()))


def _shared_labels(frames: dict[Any, ModelFrame]) -> _SharedRows:
    """The shared rows of subsets of one table, in which a label has the same counts in every fit.

    If the labels do not identify the rows in that way, all the rows are used.
    """
    labels = {name: frame.index.to_flat_index() for name, frame in frames.items()}
    rows = {
        name: pd.MultiIndex.from_arrays([labels[name], frame.cells.deaths, frame.cells.exposure])
        for name, frame in frames.items()
    }
    in_all = _intersection(list(rows.values()))
    labels_in_all = _intersection(list(labels.values()))
    labels_agree = labels_in_all.isin(in_all.get_level_values(0)).all()
    if len(in_all) == 0 or not labels_agree:
        return _SharedRows(dict.fromkeys(frames), 0)
    in_any = _union(list(rows.values()))
    masks: dict[Any, Mask | None] = {name: own.isin(in_all) for name, own in rows.items()}
    return _SharedRows(masks, int((~in_any.isin(in_all)).sum()))


def _intersection(indexes: list[pd.Index]) -> pd.Index:
    shared, *others = indexes
    for other in others:
        shared = shared[shared.isin(other)]
    return shared


def _union(indexes: list[pd.Index]) -> pd.Index:
    first, *others = indexes
    return first.append(others).unique()


def _from_any_fit(fits: dict[Any, FittedModel], source: Any) -> Any:
    """A column's name, or where only some fits have kept that column, its values in one of them."""
    if not isinstance(source, str):
        return source
    tables = [fit.setup.frame.table for fit in fits.values()]
    having = [table for table in tables if source in table.columns]
    if not having or len(having) == len(tables):
        return source
    values = having[0].columns[source].set_axis(having[0].index).rename(source)
    indexes = [table.index for table in tables]
    if all(index.equals(indexes[0]) for index in indexes):
        return values
    if all(index.is_unique for index in indexes):
        return values.reindex(_union(indexes))
    return source


def _check_same_counts(totals: dict[Any, pd.DataFrame]) -> None:
    (first_name, first), *others = totals.items()
    observed = ["deaths", "exposure"]
    for name, other in others:
        is_same = other.index.equals(first.index) and np.allclose(
            other[observed].to_numpy(), first[observed].to_numpy(), rtol=_SAME_TOTAL, atol=0
        )
        if not is_same:
            raise ValueError(
                f"{first_name!r} and {name!r} have different deaths, exposures or weights, so they "
                "share no observed rates. Fit both to the same rows, or draw each with plot_fit()."
            )
