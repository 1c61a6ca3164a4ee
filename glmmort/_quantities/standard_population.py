"""The population on which rates are standardised: the fitted exposure, or a user's standard."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glmmort._data.arrow import as_pandas
from glmmort._data.columns import as_frame, check_present, find_column, numeric_column
from glmmort._data.labels import bounds
from glmmort._data.table import ColumnTable, combine, first_rows
from glmmort._fit.fitted_model import FittedModel
from glmmort._formula.evaluator import is_axis
from glmmort._quantities.group_rates import RowGroups, key_column
from glmmort._quantities.standard_ages import FittedAges, nested, within_data
from glmmort._quantities.standards import STANDARD_NAMES, named_standard
from glmmort._utils.arrays import Floats, Ints
from glmmort._utils.messages import choose, listing, show

_SIZES = ("exposure", "population", "weight")


class StandardPopulation(NamedTuple):
    """The distinct ``rows`` of a population, and their ``shares``, for all groups or by group.

    ``title`` names a published standard, with its ages if the data lacks some.
    """

    rows: ColumnTable
    shares: Floats
    title: str


def standard_population(
    fit: FittedModel, columns: list[str], groups: RowGroups, standard: Any
) -> StandardPopulation:
    """The population in some ``columns``, for the rates of some ``groups`` of the fitted rows."""
    table, sizes = fit.setup.frame.rows(), fit.likelihood.copies * fit.likelihood.exposure
    age, title, bands = fit.setup.spec.roles.get("age", "age"), "", None
    has_ages = age in columns and is_axis(fit.setup.evaluator(), age)
    ages = FittedAges.of(fit, age) if has_ages else None
    if isinstance(standard, str):
        standard, title = _published(choose("standard", standard, STANDARD_NAMES), ages)
    if standard is not None:
        given, weights = _read_standard(fit, standard, columns, list(groups.keys))
        if ages is not None and age in given.columns:
            on_our_ages = nested(given, weights, ages)
            given, weights, bands = on_our_ages.rows, on_our_ages.sizes, on_our_ages.bands
        if len(given.columns) == len(columns):
            table, sizes = given, weights
        else:
            sizes = _reweighted(fit, table, sizes, given, weights)
    table, sizes = table.take(sizes > 0), sizes[sizes > 0]
    codes = combine([table.columns[name] for name in columns], len(table))
    rows = ColumnTable({name: table.columns[name] for name in columns}, table.index)
    rows, shares = rows.take(first_rows(codes)), np.bincount(codes, sizes) / sizes.sum()
    if ages is not None and bands is not None and len(np.unique(bands)) < len(bands):
        shares = shares * _own_mix_of_ages(ages, bands, groups, rows)
    return StandardPopulation(rows, shares, title)


def given_columns(standard: Any) -> list[Any]:
    """The names that a user's standard has for its columns or its index."""
    standard = as_pandas(standard)
    if isinstance(standard, pd.DataFrame):
        return [*standard.columns, *standard.index.names]
    if isinstance(standard, pd.Series):
        return list(standard.index.names)
    return list(standard) if isinstance(standard, dict) else []


def _published(name: str, ages: FittedAges | None) -> tuple[pd.Series, str]:
    """A named standard at the data's ages, and its title."""
    if ages is None:
        raise ValueError(
            f"{name} goes by age, so the model's rates must too, and by= must not name the age."
        )
    whole = named_standard(name)
    sizes = within_data(whole, ages)
    first, end = sizes.index[0].left, sizes.index[-1].right
    if np.isinf(end):
        return sizes, name if first == 0 else f"{name}, ages {show(first)}+"
    return sizes, f"{name}, ages {show(first)}-{show(end - 1)}"


def _own_mix_of_ages(ages: FittedAges, bands: Ints, groups: RowGroups, rows: ColumnTable) -> Floats:
    """By group, what multiplies the rows' shares so that each band has the group's own mix."""
    pooled = ages.shares_within(bands, np.zeros_like(groups.codes))
    factors = ages.shares_within(bands, groups.codes) / pooled
    places = pd.Index(ages.groups.lower).get_indexer(bounds(rows.columns[ages.name], ages.name)[0])
    return np.where(places < 0, 1.0, factors[:, places])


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
