"""A model's side of the matcher: its rows go in, and an offset for any rows comes out."""

from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.labels import bounds
from glmmort._data.model_frame import ModelFrame
from glmmort._data.table import ColumnTable
from glmmort._engine.families import Family
from glmmort._formula.reference import Reference
from glmmort._formula.spec import AMOUNTS, SEXES, ModelSpec
from glmmort._lifetables.inputs import warn_if_named
from glmmort._lifetables.intervals import BOTH_SEXES
from glmmort._reference.experience import ColumnNames, Experience, RowKeys, read_keys
from glmmort._reference.frames import SeriesSource
from glmmort._reference.matching import offset_source
from glmmort._reference.source import Columns, Match, MatchRequest
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import no_column, show, warn

# Added to each row's deaths, so that rows with no deaths at all still have a weighted mean.
_LEAST_WEIGHT = 1e-9


class ReferenceSource:
    """A model's ``reference=``, from when it is given until the fitted rows are known."""

    def __init__(self, given: Any) -> None:
        source = offset_source(given)
        if isinstance(source, SeriesSource):
            remedy = "For those, give LifeTable.from_probabilities()."
            warn_if_named(source.series, "probabilities", remedy)
        self._source = source
        self._attrs: dict[Any, Any] = {}

    def columns(
        self, available: Columns, roles: dict[str, str], attrs: dict[Any, Any]
    ) -> list[str]:
        """The data's columns by which the reference is matched.

        The ``attrs`` are kept, since they say how far the last of some summed groups reaches.
        """
        self._attrs = dict(attrs)
        wanted = self._source.columns(available, roles)
        for name in wanted:
            if name not in available:
                raise no_column(name, pd.Index(list(available)), self._source.missing_column_advice)
        return wanted

    def match(self, frame: ModelFrame, spec: ModelSpec) -> Match:
        """Match the reference with the fitted rows."""
        data = frame.rows().frame()[spec.reference_columns]
        data.attrs = dict(self._attrs)
        if spec.open_age is not None:
            data.attrs["open_age"] = spec.open_age
        age, period = spec.roles.get("age", "age"), spec.roles.get("period")
        names = ColumnNames(age, period if period in data else None)
        keys = read_keys(data, names) if age in data else RowKeys.without_axes(data, names)
        deaths, exposure = frame.cells.deaths, frame.cells.exposure
        rows = Experience(keys, deaths, exposure, deaths, exposure, AMOUNTS in spec.flags)
        groups = [name for name in data if name not in (age, period)]
        request = MatchRequest(
            rows, groups, spec.roles, _pooled_sexes(spec), spec.age_basis, wants_forecast=True
        )
        return self._source.checked_match(request)


def add_reference(
    source: ReferenceSource | Reference, frame: ModelFrame, spec: ModelSpec, family: Family
) -> Reference:
    """Add a reference's rates to the offset of the fitted rows. A refit's is already matched."""
    rows = frame.rows()
    if not isinstance(source, ReferenceSource):
        _add_offset(source, frame, rows)
        return source
    match = source.match(frame, spec)
    reference = match.as_offset(family)
    offset = _add_offset(reference, frame, rows)
    _check_first_duration(reference, rows, spec.roles.get("duration", ""))
    weights = frame.cells.deaths + _LEAST_WEIGHT
    spec.reference_variance = float(np.average(match.log_variances(), weights=weights))
    expected = frame.cells.exposure * family.link.inverse(offset)
    if frame.cells.weights is not None:
        expected = expected * frame.cells.weights
    spec.reference_total_variance = match.mean_log_variance(expected / expected.sum())
    return reference


def _add_offset(reference: Reference, frame: ModelFrame, rows: ColumnTable) -> Floats:
    """Add the reference's part of the offset, and return that part."""
    offset = reference.offset(rows)
    lacking = np.isnan(offset)
    if lacking.any():
        first = ", ".join(
            f"{name} {show(rows.columns[name][lacking.argmax()])}" for name in reference.inputs
        )
        raise ValueError(
            f"The reference has no positive rate for {rows.name(lacking)} (the first is {first}). "
            "Leave those rows out, or graduate the reference, or fit it with smooth=True."
        )
    cells = frame.cells
    cells.offset = offset if cells.offset is None else cells.offset + offset
    return offset


def _pooled_sexes(spec: ModelSpec) -> list[Any]:
    """The sexes that share one ratio to the reference."""
    has_term = any("sex" in code for term in spec.terms for code in term)
    if SEXES in spec.flags:
        return [] if has_term else list(BOTH_SEXES)
    return [spec.sex]


def _check_first_duration(reference: Reference, rows: ColumnTable, name: str) -> None:
    if name not in reference.inputs:
        return
    theirs_from_zero = reference.values(name).min(initial=1) < 1
    if theirs_from_zero and bounds(rows.columns[name], name)[0].min() >= 1:
        warn(
            f"The reference's {name} starts at 0 and the data's does not, but equal numbers "
            "are matched. If both start with the first policy year, number them alike.",
            "duration-origin",
        )
