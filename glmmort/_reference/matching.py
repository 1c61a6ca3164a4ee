"""The reference population's rate for each row of the data."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glmmort._data.age_basis import AGE_BASIS
from glmmort._data.age_groups import AgeGroups
from glmmort._data.aggregate import SCALES
from glmmort._data.arrow import as_pandas
from glmmort._data.columns import check_present, find_column, numeric_column
from glmmort._data.labels import bounds, check_spelling
from glmmort._data.marks import marked_ends
from glmmort._data.table import combine
from glmmort._fit.fitted_model import fit_of
from glmmort._lifetables.life_table import LifeTable
from glmmort._lifetables.select_table import SelectTable
from glmmort._reference.experience import ColumnNames, Experience, RowKeys, fitted_rows, read_keys
from glmmort._reference.open_group import (
    check_last_group,
    is_finer,
    pooled_keys,
    pooled_rates,
    table_rates,
)
from glmmort._reference.standard_tables import (
    check_reference_basis,
    refuse_generational,
    select_rates,
    without_duration_marks,
)
from glmmort._utils.arrays import Floats, Ints, divide
from glmmort._utils.messages import name_rows, no_column, show, warn

_KINDS = (
    "a frame, a Series of rates by age, a LifeTable, a SelectTable, a fitted result or 'aggregate'"
)


class MatchedRates(NamedTuple):
    """The reference's ``rates`` with their ``keys``, and the place among them of each data row.

    The keys go by the data's names for the columns. Ages and years are lower bounds.
    """

    keys: dict[Any, Any]
    rates: Floats
    places: Ints


def reference_rates(
    rows: Experience, reference: Any, by: list[Any], duration: str = "duration"
) -> Floats:
    """One rate for each row; NaN where the reference has the cell but no exposure in it."""
    keys = rows.keys
    refuse_generational(reference)
    check_reference_basis(keys.frame.attrs.get(AGE_BASIS), reference)
    if isinstance(reference, SelectTable):
        remedy = "A select table goes by it. Name it with duration=, or give the table's .ultimate."
        column = find_column(keys.frame, duration, duration, remedy)
        check_present(column, column.isna().to_numpy())
        reference, pooled, _ = select_rates(reference, keys.frame, duration, rows.exposure)
        frame = keys.frame.assign(**{duration: pooled})
        frame.attrs = without_duration_marks(frame.attrs)
        rows, by = replace(rows, keys=replace(keys, frame=frame)), [*by, duration]
    if isinstance(reference, str) and reference == "aggregate":
        if np.ptp(keys.year) == 0:
            raise ValueError(
                "reference='aggregate' pools the population's own years, but the data has only "
                "one. Name the column of years with period=, or give another reference."
            )
        cell = combine([keys.group_codes(by), keys.age], len(keys.age))
        return divide(np.bincount(cell, rows.deaths), np.bincount(cell, rows.exposure))[cell]
    if (frame := reference_frame(rows, reference)) is not None:
        matched = match_frame(rows, frame, by)
        return matched.rates[matched.places]
    return np.asarray(reference.predict(keys.frame, which="rate"), dtype=float)


def reference_frame(rows: Experience, reference: Any) -> pd.DataFrame | None:
    """The reference as a frame, or None for a fit whose predictions suit the rows as they are."""
    keys, reference = rows.keys, as_pandas(reference)
    if isinstance(reference, LifeTable):
        reference = table_rates(keys, reference._columns())
    if isinstance(reference, pd.Series):
        if not isinstance(reference.index, pd.MultiIndex):
            reference = reference.rename_axis(keys.names.age)
        reference = reference.rename("rate").reset_index()
    if isinstance(reference, pd.DataFrame):
        return reference
    if not hasattr(reference, "predict"):
        given = repr(reference) if isinstance(reference, str | None) else type(reference).__name__
        raise ValueError(f"reference must be {_KINDS}, not {given}.")
    fitted = fitted_rows(reference)
    if fitted is not None and keys.names.age in fitted.columns:
        other = read_keys(fitted, ColumnNames(keys.names.age, None))
        if is_finer(keys, other):
            return fitted
        check_groups(rows, other, fit_of(reference).setup.inputs)
    return None


def check_groups(rows: Experience, other: RowKeys, inputs: list[str]) -> None:
    """Check the data's groups against those of a fit, which reads the columns ``inputs``."""
    _check_widths(rows.keys, other)
    closed = replace(other, age_end=np.where(np.isinf(other.age_end), np.nan, other.age_end))
    _check_widths(closed, rows.keys)
    check_last_group(rows, other)
    # Only the columns that the fit reads can make its rates finer than the data's groups.
    _check_pooled(rows.keys, other.frame[inputs])


def match_frame(rows: Experience, frame: pd.DataFrame, by: list[Any]) -> MatchedRates:
    """Rates matched on age, and on the year and the groups where the reference has them."""
    keys = rows.keys
    own = zip(keys.names, ColumnNames(), strict=True)
    names = ColumnNames(*(name if name in frame.columns else usual for name, usual in own))
    try:
        other = read_keys(frame, names)
        rates = _rates(frame, names)
    except ValueError as error:
        raise ValueError(f"In the reference: {error}") from None
    alike = pooled_keys(keys, other)
    _check_widths(keys, alike)
    shared = [name for name in keys.frame.columns if name in frame.columns]
    labels = other.separating(shared)
    for name in by:
        if name in shared:
            both = [*keys.frame[name].unique(), *frame[name].unique()]
            check_spelling(pd.Series(both, dtype=object), name)
        # A constant label that the data lacks is the name of the reference, not a group.
        if name in shared and name not in labels:
            values = frame[name]
            if values.nunique() > 1 or keys.frame[name].isin(values.iloc[:1]).any():
                labels.append(name)
    pairs: list[Any] = [(other.age, keys.age)]
    pairs += [(other.year, keys.year)] * (keys.has_year and other.has_year)
    pairs += [[x[name].to_numpy(dtype=object) for x in (frame, keys.frame)] for name in labels]
    codes = combine((np.concatenate(pair) for pair in pairs), len(frame) + len(keys.age))
    theirs, ours = codes[: len(frame)], codes[len(frame) :]
    if theirs.max() + 1 < len(frame):
        repeated = np.flatnonzero(np.bincount(theirs)[theirs] > 1)
        raise ValueError(
            f"The reference has several rows for {other.describe(repeated[:1], labels)}, and no "
            "column of the data tells them apart. Choose one group, or pool with gm.aggregate."
        )
    lacking = np.flatnonzero(ours >= len(frame))
    if len(lacking):
        raise ValueError(
            f"The reference has no row for {keys.describe(lacking, labels)}. Restrict the data "
            "to what it covers. To use one year or group of it for all, drop that column from it."
        )
    _check_ends(keys, alike, ours)
    _check_pooled(keys, frame)
    check_last_group(rows, other)
    if alike is not other:
        pairs[0] = (alike.age,)
        rates = pooled_rates(other, rates, combine((pair[0] for pair in pairs), len(frame)))
    matched = [keys.names.age, *[keys.names.period] * (keys.has_year and other.has_year), *labels]
    return MatchedRates({x: pair[0] for x, pair in zip(matched, pairs, strict=True)}, rates, ours)


def _rates(frame: pd.DataFrame, names: ColumnNames) -> Floats:
    stated = numeric_column(find_column(frame, "rate", "rate")) if "rate" in frame.columns else None
    absent = [name for name in (names.deaths, names.exposure) if name not in frame.columns]
    if absent:
        if stated is None:
            raise no_column(absent[0], frame.columns, "Give deaths and exposure, or a 'rate'.")
        return stated
    deaths = numeric_column(find_column(frame, names.deaths, "deaths"))
    rates = divide(deaths, numeric_column(find_column(frame, names.exposure, "exposure")))
    if stated is None:
        return rates
    differs = np.abs(stated - rates) > 0.01 * rates + 1e-5
    if differs.any():
        raise ValueError(
            f"'rate' is not deaths over exposure in {name_rows(frame.index[differs])}. Drop the "
            "columns that are not to be used."
        )
    return np.where(np.isnan(rates), stated, rates)


def _check_widths(keys: RowKeys, other: RowKeys) -> None:
    """Refuse to match a group of ages with only the first of the reference's ages in it."""
    ours, theirs = AgeGroups.infer(keys.age, keys.age_end), np.unique(other.age)
    split = ((ours.lower[:, None] < theirs) & (theirs < ours.upper[:, None] - 1e-6)).any(axis=1)
    if split.any():
        raise _unlike("age", ours.lower[split][0])


def _check_ends(keys: RowKeys, other: RowKeys, match: Ints) -> None:
    """Refuse to match groups whose labels state different widths."""
    for name, lower, ours, their_lower, theirs in (
        ("age", keys.age, keys.age_end, other.age, other.age_end),
        ("year", keys.year, keys.year_end, other.year, other.year_end),
    ):
        if np.isnan(ours).all() and np.isnan(theirs).all():
            continue
        if name == "year" and not (keys.has_year and other.has_year):
            continue
        differs = (_next(lower) < theirs[match]) | (_next(their_lower)[match] < ours)
        differs |= (ours < theirs[match]) | (ours > theirs[match])
        if differs.any():
            raise _unlike(name, lower[differs][0])


def _may_be_periods(ours: Floats, theirs: Floats) -> bool:
    """Warn where the data's bare years may be periods of which only the first year is matched."""
    if len(ours) < 2 or np.ptp(np.diff(ours)):
        return False
    step = ours[1] - ours[0]
    if not (1 < step <= 10 and np.isin(ours[:-1, None] + np.arange(step), theirs).all()):
        return False
    warn(
        f"The data's years are {show(step)} apart, and are matched with single years of the "
        "reference. If they are periods, give the reference the same ones with gm.aggregate; "
        "if not, keep only those years in it.",
        "reference-grouping",
    )
    return True


def _check_pooled(keys: RowKeys, reference: pd.DataFrame) -> None:
    """Warn where a band of the data would be matched with only its first level in the reference.

    Such a band shows in its label, in a gap between durations, or in the marks of `aggregate`.
    """
    for scale, name in zip(SCALES, (keys.names.age, keys.names.period, "duration"), strict=True):
        if name not in keys.frame or name not in reference:
            continue
        try:
            lower, upper = bounds(keys.frame[name].drop_duplicates(), name)
            theirs = bounds(reference[name].drop_duplicates(), name)[0]
        except ValueError:  # Labels that are not numbers are matched as they are.
            continue
        if scale == "year" and np.isnan(upper).all() and _may_be_periods(np.unique(lower), theirs):
            continue
        if scale == "duration":
            order = np.argsort(lower)
            lower, upper = lower[order], np.fmin(upper[order], np.append(lower[order][1:], np.nan))
        start, end = keys.frame.attrs.get(f"last_{scale}", (np.nan, np.nan))
        upper = np.where(lower == start, end + 1e-6, np.nan if scale == "age" else upper)
        upper = np.fmax(upper, marked_ends(keys.frame, scale, lower))
        if (split := ((lower[:, None] < theirs) & (theirs < upper[:, None])).any(axis=1)).any():
            warn(
                f"The data's {name} group from {show(lower[split][0])} covers several of the "
                "reference's, but is matched with the first alone. Give the reference the same "
                "groups with gm.aggregate.",
                "reference-grouping",
            )


def _next(lower: Floats) -> Floats:
    levels, at = np.unique(lower, return_inverse=True)
    return np.append(levels[1:], np.inf)[at]


def _unlike(name: str, lower: float) -> ValueError:
    return ValueError(
        f"The {name} group from {show(lower)} is not as wide in the data as in the reference. "
        "Give both the same groups with gm.aggregate. Against a life table or a select table, keep "
        "the data at every single age, and report bands of them with by=."
    )
