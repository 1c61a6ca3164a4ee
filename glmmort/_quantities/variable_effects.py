"""Marginal effects by variable, from the predictions at other values of each."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glmmort._data.group_labels import find_level
from glmmort._data.labels import bounds
from glmmort._data.table import ColumnTable
from glmmort._fit.fitted_model import FittedModel
from glmmort._fit.linear_predictor import predict_rows, row_predictor
from glmmort._fit.partial_fit import without_terms
from glmmort._formula.penalised_effects import RandomEffect
from glmmort._formula.predictor import TermKind, TermSpec
from glmmort._quantities.group_rates import (
    RowGroups,
    baseline_level,
    check_read,
    groups_of,
    other_columns,
    time_scales,
)
from glmmort._quantities.slopes import Outcome, row_slopes
from glmmort._quantities.variable_ratios import offset_columns
from glmmort._uncertainty.delta import linearised_predictor, predicted_rates
from glmmort._uncertainty.linearised import Linearised
from glmmort._uncertainty.new_levels import LevelNumbers
from glmmort._uncertainty.wald import IDENTITY, LOG
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import collect_warnings, show


class Margin(NamedTuple):
    """An effect at each point, and their mean."""

    by_point: Floats
    mean: Linearised


class RowSlopes(NamedTuple):
    """The slope of a part of the predictor by a variable in each fitted row, and its ``values``."""

    slopes: Linearised
    values: Floats


def variable_effects(
    fit: FittedModel, method: str, by_exposure: bool, atexog: Mapping[Any, Any], dummy: bool
) -> dict[str, Margin]:
    """The whole effect of each variable, or of each level of a factor, by the ``method``."""
    if not isinstance(atexog, Mapping):
        raise TypeError("atexog must be a mapping from variables to values, as in {'age': 70}.")
    check_read(fit, "atexog", list(atexog))
    fitted, data = fit.setup.frame.rows(), fit.likelihood
    cells = groups_of(fit, fitted, other_columns(fit, list(atexog)))
    rows = cells.rows
    for name, value in atexog.items():
        rows = _with_value(rows, name, value)
    scale = LOG if method.startswith("ey") else IDENTITY
    new_levels: LevelNumbers = {}

    def outcome(table: ColumnTable) -> Linearised:
        return predicted_rates(fit, table, new_levels).to_scale(scale)

    # A rate of zero has no log, so such rows are given the mean effect of the others.
    defined = np.flatnonzero(~np.isinf(outcome(rows).values))
    sizes = np.bincount(cells.codes, data.copies * (data.exposure if by_exposure else 1))[defined]
    margins = {}
    for name in _variables(fit):
        levels = groups_of(fit, fitted, [name])
        effects = _effects(fit, outcome, rows.take(defined), levels, method.endswith("ex"), dummy)
        for label, by_cell in effects.items():
            mean = by_cell.without(~np.isfinite(by_cell.values)) @ (sizes / sizes.sum())
            values = np.full(len(rows), mean.values[0])
            values[defined] = by_cell.values
            margins[label] = Margin(values[cells.codes], mean)
    if not margins:
        raise ValueError("The model's rates go by no variable, so it has no marginal effects.")
    return margins


def further_slopes(fit: FittedModel, columns: list[str]) -> dict[str, RowSlopes]:
    """For the effects by column, the slopes that are no parameter of one of the design's columns.

    Those are the slopes along smooths, and the slopes by a number that multiplies a smooth or that
    the reference reads. One that has the name of one of the ``columns`` adds to its parameter.
    """
    rows, smooths = fit.setup.frame.rows(), fit.setup.predictor.formula_terms(TermKind.SMOOTH)
    along: dict[str, list[TermSpec]] = {}
    times: dict[str, list[TermSpec]] = {}
    for term in smooths:
        for variable in term.effects[0].smoothed:
            if variable.kind == "axis" and variable.code in rows.columns:
                along.setdefault(variable.code, []).append(term)
        for name in fit.setup.columns_in(number.code for number in term.numeric_columns):
            if rows.columns[name].dtype.kind in "iuf" and term not in along.get(name, []):
                times.setdefault(name, []).append(term)

    found = {}
    for name in dict.fromkeys([*along, *times, *(x for x in columns if x in offset_columns(fit))]):
        in_offset = name in offset_columns(fit)
        if name in columns and name in along:
            found[f"{name} (smooth)"] = _slopes_of(fit, name, along.pop(name), with_offset=False)
        terms = along.get(name, []) + times.get(name, [])
        if terms or in_offset:
            found[name] = _slopes_of(fit, name, terms, with_offset=in_offset)
    return found


def _slopes_of(fit: FittedModel, name: str, terms: list[TermSpec], with_offset: bool) -> RowSlopes:
    kept = {effect.name for term in terms for effect in term.effects}
    part = without_terms(fit, [block for block in fit.setup.predictor.blocks if block not in kept])
    rows, predictor = fit.setup.frame.rows(), row_predictor if with_offset else predict_rows

    def outcome(table: ColumnTable) -> Linearised:
        return linearised_predictor(part, *predictor(part, table))

    fitted = groups_of(fit, rows, [name]).rows.columns[name]
    return RowSlopes(row_slopes(outcome, rows, name, fitted), bounds(rows.columns[name], name)[0])


def _variables(fit: FittedModel) -> list[str]:
    """The columns that the rates go by, apart from any that only name random levels."""
    setup = fit.setup
    codes = [code for code in setup.codes if code not in setup.predictor.codes()]
    codes += setup.spec.offsets + sorted(offset_columns(fit))
    for term in setup.predictor.terms:
        is_random = bool(term.effects) and isinstance(term.effects[0], RandomEffect)
        codes += [x for x in term.codes if not (is_random and x == term.variables[0].code)]
    read = setup.columns_in(codes)
    return [name for name in setup.inputs if name in read]


def _effects(
    fit: FittedModel,
    outcome: Outcome,
    rows: ColumnTable,
    levels: RowGroups,
    is_elasticity: bool,
    dummy: bool,
) -> dict[str, Linearised]:
    """One variable's effects in each row, by their labels."""
    (name,) = levels.keys
    values, labels = levels.rows.columns[name], levels.index
    if len(values) == 1:
        return {}
    is_dummy = dummy and labels.dtype.kind in "iuf" and set(labels) == {0, 1}
    if _is_number(fit, name, labels) and not is_dummy:
        slopes = row_slopes(outcome, rows, name, values)
        return {name: slopes * bounds(rows.columns[name], name)[0] if is_elasticity else slopes}
    if is_elasticity:
        return {}
    base = max(find_level(labels, baseline_level(fit, name)), 0)
    at_level = partial(_at_level, outcome, rows, levels)
    at_base = at_level(base)
    with np.errstate(invalid="ignore"):
        return {
            name if is_dummy else f"{name}[T.{show(label)}]": at_level(place) - at_base
            for place, label in enumerate(labels)
            if place != base
        }


def _at_level(outcome: Outcome, rows: ColumnTable, levels: RowGroups, place: int) -> Linearised:
    (name,) = levels.keys
    column = levels.rows.take(np.full(len(rows), place)).columns[name]
    with collect_warnings():  # An effect that is NaN has a warning of its own.
        values = outcome(ColumnTable(rows.columns | {name: column}, rows.index))
    # A level with no deaths has a rate of zero, whose error the delta method cannot give.
    return values.without(np.full(len(rows), not values.values.any()))


def _is_number(fit: FittedModel, name: str, labels: pd.Index) -> bool:
    """Whether a column is a measurement, and not labels or codes that only C() reads."""
    if labels.dtype.kind not in "iuf":
        return False
    if name in time_scales(fit) or name in offset_columns(fit):
        return True
    setup = fit.setup
    for term in setup.predictor.terms:
        if name in setup.columns_in(number.code for number in term.numeric_columns):
            return True
        for variable in term.variables:
            is_own_factor = variable.kind == "label" and len(variable.levels) == len(labels)
            if name in setup.columns_in(variable.codes) and not is_own_factor:
                return True
    return False


def _with_value(rows: ColumnTable, name: str, value: Any) -> ColumnTable:
    return ColumnTable(rows.columns | {name: pd.Series([value] * len(rows))}, rows.index)
