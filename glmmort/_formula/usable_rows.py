"""Check the rows given to a model, and leave out those that it cannot use."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from glmmort._data.model_frame import Cells, ModelFrame, RowFilter
from glmmort._data.table import ColumnTable
from glmmort._engine.families import Family
from glmmort._formula.environment import Categories, Environment
from glmmort._formula.evaluator import FactorEvaluator, is_axis
from glmmort._formula.plausibility import check_inputs
from glmmort._formula.spec import ModelSpec, offset_values
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import warn

# Leaves out rows for an estimator's own reasons, given the column of each role.
Exclusion = Callable[[RowFilter, FactorEvaluator, dict[str, str]], None]


class UsableRows(NamedTuple):
    """A model frame, an evaluator of the rows that it keeps, and all the code that terms read."""

    frame: ModelFrame
    evaluator: FactorEvaluator
    codes: list[str]


class _Counts(NamedTuple):
    """The numbers of the likelihood in all the rows given, in the order of `RowFilter.cells`."""

    deaths: Floats
    exposure: Floats
    offset: Floats | None
    weights: Floats | None
    frequencies: Floats | None


def model_frame(
    table: ColumnTable,
    spec: ModelSpec,
    environment: Environment,
    needed: tuple[str, ...],
    exclude: Exclusion,
    family: Family,
) -> UsableRows:
    """The rows to fit. ``needed`` lists the roles that the model's own terms read.

    A row is counted under the first reason for leaving it out, so the order of the steps shows in
    the summary.
    """
    if not len(table):
        raise ValueError("The model needs rows to fit, but the data (or its subset) has none.")
    evaluator = FactorEvaluator(table, environment)
    row_filter = RowFilter(table, strict=spec.missing == "raise")

    # 1. Leave out the rows with a missing value.
    counts = _read_counts(spec, evaluator, row_filter)
    axes, covariates = _codes_read(spec, needed, evaluator)
    for code in axes:
        row_filter.missing(np.isnan(evaluator.bounds(code)[0]), code)
    for code in covariates:
        row_filter.missing(evaluator.missing(code), code)

    # 2. Leave out those that add nothing to the likelihood, and any that the estimator excludes.
    row_filter.unexposed(counts.deaths, counts.exposure, spec.roles.get("exposure", "exposure"))
    for weights in (counts.weights, counts.frequencies):
        if weights is not None:
            row_filter.drop(weights == 0, "zero weight")
    if counts.frequencies is not None:
        _check_frequencies(counts.frequencies, row_filter)
    if row_filter.kept.any():
        exclude(row_filter, evaluator, spec.roles)

    # 3. Check that the rest can mean what the model takes them to mean.
    cells = row_filter.cells(*counts)
    evaluator = evaluator.take(cells.kept)
    check_inputs(evaluator, cells, spec.roles, axes + covariates)
    if family.name == "binomial":
        _check_initial_exposure(cells, spec.response, evaluator.table)
    return UsableRows(ModelFrame(table, cells), evaluator, axes + covariates)


def _read_counts(spec: ModelSpec, evaluator: FactorEvaluator, row_filter: RowFilter) -> _Counts:
    """Read the deaths, exposure, offsets and weights, and leave out rows that lack one."""
    table = evaluator.table

    def read(code: str, signed: bool = False) -> Floats:
        values = evaluator.environment.evaluate(code, table)
        if isinstance(values, Categories) or np.shape(values) != (len(table),):
            raise ValueError(f"{code} must give one number for each row.")
        numbers = table.numbers(values, code, signed=signed)
        row_filter.missing(np.isnan(numbers), code)
        return numbers

    roles = spec.roles
    deaths = read(spec.response)
    exposure = read(roles["exposure"]) if "exposure" in roles else np.ones(len(table))
    offset = read(roles["offset"], signed=True) if "offset" in roles else None
    weights = read(roles["weights"]) if "weights" in roles else None
    frequencies = read(roles["freq_weights"]) if "freq_weights" in roles else None
    for code in spec.offsets:
        values = offset_values(code, evaluator)
        row_filter.missing(np.isnan(values), code)
        offset = values.copy() if offset is None else offset + values
    return _Counts(deaths, exposure, offset, weights, frequencies)


def _codes_read(
    spec: ModelSpec, needed: tuple[str, ...], evaluator: FactorEvaluator
) -> tuple[list[str], list[str]]:
    """The code that is read as an axis, whose labels may be groups such as "5-9", and the rest."""
    axes = [spec.roles[role] for role in needed if role != "population"]
    covariates = [spec.roles[role] for role in needed if role == "population"]
    age, period, duration = (spec.roles.get(role) for role in ("age", "period", "duration"))
    for code in dict.fromkeys(code for term in spec.terms for code in term):
        call = spec.call(code)
        if call is None:
            covariates.append(code)
            continue
        for argument in call.inputs():
            if argument in (age, period) or is_axis(evaluator, argument):
                axes.append(argument)
            else:
                covariates.append(argument)
    for name in spec.reference_columns:
        if name in (age, period, duration):
            axes.append(name)
        else:
            covariates.append(name)
    return axes, covariates


def _check_frequencies(frequencies: Floats, row_filter: RowFilter) -> None:
    fractional = row_filter.kept & (frequencies % 1 > 0)
    if fractional.any():
        warn(
            f"freq_weights counts identical rows, but is not a whole number in "
            f"{row_filter.table.name(fractional)}. The degrees of freedom and standard errors take "
            "its sum as the number of rows. For survey weights, use weights= with cov_type='HC0'.",
            "fractional-frequencies",
        )


def _check_initial_exposure(cells: Cells, response: str, table: ColumnTable) -> None:
    excess = cells.deaths > cells.exposure
    if excess.any():
        raise ValueError(
            f"{response!r} exceeds the exposure in {table.name(excess)}. The "
            "binomial family needs initial exposure (glmmort.convert_exposure). At the "
            "very oldest ages even that can fall short: pool them, or leave them out."
        )
