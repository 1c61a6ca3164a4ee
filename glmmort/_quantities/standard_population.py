"""The population on which rates are standardised: the fitted exposure, or a user's standard."""

from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.arrow import as_pandas
from glmmort._data.columns import as_frame, check_present, find_column, numeric_column
from glmmort._data.labels import bounds, tidy
from glmmort._data.table import ColumnTable, combine, first_rows
from glmmort._fit.fitted_model import FittedModel
from glmmort._formula.evaluator import is_axis
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import listing, show, warn

_SIZES = ("exposure", "population", "weight")


def key_column(fit: FittedModel, table: ColumnTable, name: str) -> pd.Series:
    """A column, with ages, years and durations as their lower bounds."""
    is_scale = name in map(fit.setup.spec.roles.get, ("age", "period", "duration"))
    if is_scale and is_axis(fit.setup.evaluator(table), name):
        return pd.Series(tidy(bounds(table.columns[name], name)[0]))
    return table.columns[name]


def standard_population(
    fit: FittedModel, columns: list[str], by: list[str], standard: Any
) -> tuple[ColumnTable, Floats]:
    """The distinct rows of the standard population in some columns, and their shares of it."""
    table, sizes = fit.setup.frame.rows(), fit.likelihood.copies * fit.likelihood.exposure
    if standard is not None:
        given, weights = _read_standard(fit, standard, columns, by)
        _check_ages(fit, given)
        if len(given.columns) == len(columns):
            table, sizes = given, weights
        else:
            sizes = _reweighted(fit, table, sizes, given, weights)
    table, sizes = table.take(sizes > 0), sizes[sizes > 0]
    codes = combine([table.columns[name] for name in columns], len(table))
    table = ColumnTable({name: table.columns[name] for name in columns}, table.index)
    return table.take(first_rows(codes)), np.bincount(codes, sizes) / sizes.sum()


def _read_standard(
    fit: FittedModel, standard: Any, columns: list[str], by: list[str]
) -> tuple[ColumnTable, Floats]:
    roles = fit.setup.spec.roles
    standard = as_pandas(standard)
    if isinstance(standard, dict) and not set(standard) & set(columns):
        standard = pd.Series(standard)
    if isinstance(standard, pd.Series):
        unnamed = standard.index.names == [None]
        standard = standard.rename_axis(roles.get("age", "age")) if unnamed else standard
        strays = [x for x in standard.index.names if x not in columns + by]
        if strays:
            raise ValueError(f"The standard goes by {strays[0]!r}, but the model's rates do not.")
        standard = standard.rename(roles["exposure"]).reset_index()
    frame = as_frame(standard)
    size = next((x for x in (roles["exposure"], *_SIZES) if x in frame.columns), None)
    shared = [x for x in columns if x in frame.columns or x in frame.index.names]
    if size is None or (columns and not shared):
        raise ValueError(
            f"The standard needs a column of sizes ({listing(_SIZES)}), and at least one of "
            f"{listing(columns, 12)}. It can also be a Series of sizes by age."
        )
    for name in [*shared, size]:
        check_present(find_column(frame, name, name))
    weights = numeric_column(find_column(frame, size, size))
    if not weights.sum() > 0:
        raise ValueError(f"The standard's {size!r} sums to zero.")
    return ColumnTable.from_frame(frame, shared, ""), weights


def _check_ages(fit: FittedModel, given: ColumnTable) -> None:
    """Refuse a standard whose age groups are not the data's, since each stands for its start."""
    name, evaluator = fit.setup.spec.roles.get("age"), fit.setup.evaluator()
    if name not in given.columns or not is_axis(evaluator, name):
        return
    lower, upper = bounds(given.columns[name], name)
    fitted = np.unique(evaluator.bounds(name)[0])
    end = np.where(np.isnan(upper), lower, upper).max()
    skipped = fitted[(fitted > lower.min()) & (fitted <= end) & ~np.isin(fitted, lower)]
    is_grouped = len(fitted) > 1 and np.diff(fitted).min() > 1
    finer = is_grouped and not np.isin(lower, fitted).all()
    if len(skipped) or finer:
        fault = f"it lacks {listing(skipped)}" if len(skipped) else "it has others"
        raise ValueError(
            f"The standard's {name} groups are not those of the data: {fault}. Fit the same groups "
            "(glmmort.aggregate), or split the standard's. To leave out an age, give it size 0."
        )
    beyond = fitted[(fitted < lower.min()) | (fitted > end)]
    if len(beyond):
        warn(
            f"The standard has no {name} {listing(beyond)}, so those are left out. If its last "
            "group is open, fit the same group (glmmort.aggregate). If not, give them size 0.",
            "standard-lacks-levels",
        )


def _reweighted(
    fit: FittedModel, table: ColumnTable, sizes: Floats, given: ColumnTable, weights: Floats
) -> Floats:
    """The sizes of the fitted rows, scaled to the standard's total in each of its cells."""
    keys = [
        pd.concat(
            [key_column(fit, x, name).astype(object) for x in (table, given)], ignore_index=True
        )
        for name in given.columns
    ]
    codes = combine(keys, len(table) + len(given))
    ours, theirs = codes[: len(table)], codes[len(table) :]
    fitted = np.bincount(ours, sizes, codes.max() + 1)
    wanted = np.bincount(theirs, weights, codes.max() + 1)
    absent = (fitted[theirs] == 0) & (weights > 0)
    if absent.any():
        first = ", ".join(f"{x} {show(y[absent.argmax()])}" for x, y in given.columns.items())
        raise ValueError(
            f"No fitted row matches {absent.sum():,} of the standard's (the first is {first}). "
            "Leave them out, or give the standard every column that the model reads."
        )
    return sizes * wanted[ours] / fitted[ours]
