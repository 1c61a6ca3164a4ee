"""Turn the ``reference=`` of a model into an offset for any rows."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.arrow import as_pandas
from glmmort._data.labels import bounds
from glmmort._data.model_frame import ModelFrame
from glmmort._engine.families import Family
from glmmort._fit.fitted_model import HasFit, fit_of
from glmmort._fit.fitted_reference import FittedReference
from glmmort._formula.reference import Reference, TableReference
from glmmort._formula.spec import AMOUNTS, SEXES, ModelSpec
from glmmort._lifetables.inputs import warn_if_named
from glmmort._lifetables.intervals import named_sexes, probability
from glmmort._lifetables.life_table import LifeTable
from glmmort._lifetables.select_table import SelectTable
from glmmort._reference.experience import ColumnNames, Experience, read_keys
from glmmort._reference.matching import check_groups, match_frame, reference_frame
from glmmort._reference.open_group import is_finer
from glmmort._reference.standard_tables import (
    check_reference_basis,
    refuse_generational,
    select_rates,
    without_duration_marks,
)
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import no_column, show, warn

_ROLES = ("age", "period", "duration")


class ReferenceSource:
    """What a user gave as the reference, before it is matched with the fitted rows."""

    def __init__(self, given: Any) -> None:
        given = as_pandas(given)
        refuse_generational(given)
        if not isinstance(given, pd.DataFrame | pd.Series | LifeTable | SelectTable | HasFit):
            raise TypeError(
                "reference must be a frame, a Series of rates by age, a LifeTable, a SelectTable "
                f"or a fitted result, not {type(given).__name__}. For a forecast of the ratio, "
                "give the fit and call forecast()."
            )
        self._fit = fit_of(given) if isinstance(given, HasFit) else None
        if isinstance(given, pd.Series) and isinstance(given.index, pd.MultiIndex):
            given = given.rename("rate").reset_index()
        if isinstance(given, pd.Series):
            warn_if_named(given, "probabilities", "For those, give LifeTable.from_probabilities().")
        self._given, self._attrs = given, dict[Any, Any]()

    def columns(
        self, available: pd.Index, roles: dict[str, str], attrs: dict[Any, Any]
    ) -> list[str]:
        """The data's columns by which the reference is matched."""
        self._attrs = dict(attrs)  # They say how far the last of some summed groups reaches.
        given, age = self._given, roles.get("age", "age")
        wanted = [age] if self._fit is None else list(self._names(roles).values())
        if isinstance(given, SelectTable):
            wanted.append(roles.get("duration", "duration"))
        elif isinstance(given, pd.DataFrame):
            period = roles.get("period")
            wanted += [period] if period and {period, "year"} & set(given.columns) else []
            counts = ("deaths", "exposure", "rate", roles.get("exposure"), *wanted)
            shared = [x for x in given.columns if x in available and x not in counts]
            names = [x if x in given.columns else y for x, y in ((age, "age"), (period, "year"))]
            try:
                wanted += read_keys(given, ColumnNames(*names)).separating(shared)
            except ValueError as error:
                raise ValueError(f"In the reference: {error}") from None
            wanted += ["sex"] if "sex" in shared and "sex" not in wanted else []
        for name in wanted:
            if name not in available:
                remedy = " For ultimate rates alone, give its .ultimate." * isinstance(
                    given, SelectTable
                )
                raise no_column(name, available, f"The reference's rates go by it.{remedy}")
        return wanted

    def bind(self, frame: ModelFrame, spec: ModelSpec, family: Family) -> Reference:
        """The reference for these fitted rows, after checking that their groups are alike."""
        given, roles, binomial = self._given, spec.roles, family.name == "binomial"
        data, cells = frame.rows().frame()[spec.reference_columns], frame.cells
        data.attrs = self._attrs | ({} if spec.open_age is None else {"open_age": spec.open_age})
        self._check_sex(spec)
        check_reference_basis(spec.age_basis, given)
        age, period = roles.get("age", "age"), roles.get("period")
        if self._fit is not None and age not in data:
            return FittedReference(self._fit, self._names(roles), family.link.name)
        longest = None
        if isinstance(given, SelectTable):
            name = roles.get("duration", "duration")
            given, data[name], ultimate = select_rates(given, data, name, cells.exposure)
            data.attrs = without_duration_marks(data.attrs)
            longest = name, ultimate
        keys = read_keys(data, ColumnNames(age, period if period in data else None))
        counts = cells.deaths, cells.exposure
        rows = Experience(keys, *counts, *counts, AMOUNTS in spec.flags)
        if self._fit is not None:
            given = self._pooled(rows, spec)
            if given is None:
                return FittedReference(self._fit, self._names(roles), family.link.name)
        table = reference_frame(rows, given)
        assert table is not None
        by = [x for x in data if x not in (age, period)]
        matched = match_frame(rows, table, by)
        with np.errstate(divide="ignore", invalid="ignore"):
            offsets = family.link(
                probability(matched.rates, 0.5, 1.0) if binomial else matched.rates
            )
        axes = [age, *([period] if period else []), *(longest[:1] if longest else [])]
        return TableReference(
            {name: pd.Series(values).infer_objects() for name, values in matched.keys.items()},
            np.where(np.isfinite(offsets), offsets, np.nan),
            [name for name in axes if name in matched.keys],
            longest,
        )

    def variances(self, reference: Reference, frame: ModelFrame) -> Floats:
        """The variance of each fitted row's log reference rate, where anything is known of it."""
        given, rows = self._given, frame.rows()
        if isinstance(reference, FittedReference):
            return reference.variances(rows)
        counted = (
            isinstance(given, pd.DataFrame) and "deaths" in given and "graduation" not in given
        )
        if counted and isinstance(reference, TableReference):
            deaths = pd.to_numeric(given["deaths"], errors="coerce").to_numpy(float)
            return np.nan_to_num(replace(reference, offsets=1 / deaths.clip(0.5)).offset(rows))
        return np.zeros(len(rows))

    def _check_sex(self, spec: ModelSpec) -> None:
        """Warn where the reference is of one sex, and the data has another with no term for it."""
        theirs = None if self._fit is None else self._fit.setup.spec.sex
        if isinstance(self._given, pd.DataFrame) and "sex" in self._given:
            theirs = self._given["sex"].iloc[0] if self._given["sex"].nunique() == 1 else None
        if isinstance(self._given, SelectTable):
            theirs = self._given.to_frame(long=True).attrs["sex"]
        if len(named_sexes(theirs) or ()) != 1:
            return
        pooled = SEXES in spec.flags and not any("sex" in x for term in spec.terms for x in term)
        if pooled or named_sexes(spec.sex) not in (None, named_sexes(theirs)):
            ours = "has both sexes" if pooled else f"has sex {spec.sex!r}"
            warn(f"The data {ours}, but the reference is of sex {theirs!r} alone.", "sex-mismatch")

    def _names(self, roles: dict[str, str]) -> dict[str, str]:
        assert self._fit is not None
        own = self._fit.setup.spec.roles
        renamed = {own[x]: roles[x] for x in _ROLES if x in own and x in roles}
        read = [*self._fit.setup.inputs, *([own["offset"]] if "offset" in own else [])]
        return {name: renamed.get(name, name) for name in read}

    def _pooled(self, rows: Experience, spec: ModelSpec) -> pd.DataFrame | None:
        """The fitted deaths, if they must be pooled over the data's open group."""
        assert self._fit is not None
        setup, names = self._fit.setup, self._names(spec.roles)
        if setup.stored_frame is None:
            fitted = setup.grid.profiles.frame()
        else:
            fitted = setup.frame.rows().frame()[list(names)]
            fitted = fitted.assign(deaths=self._fit.mu, exposure=self._fit.likelihood.exposure)
        fitted = fitted.rename(columns=names)
        fitted.attrs = {} if setup.spec.open_age is None else {"open_age": setup.spec.open_age}
        other = read_keys(fitted, ColumnNames(rows.keys.names.age, None))
        if not is_finer(rows.keys, other):
            check_groups(rows, other, [x for x in names.values() if x in fitted])
            return None
        if self._fit.family.name == "binomial" or setup.stored_frame is None:
            raise ValueError(
                f"The data's age group from {show(rows.keys.open_age)} is open, and this reference "
                "cannot be pooled over it. Fit the reference to the same age groups."
            )
        warn(
            "The reference's fitted deaths are pooled over the data's open age group, so it is "
            "taken as a table and has no forecast. For one, fit it to the same age groups.",
            "reference-without-forecast",
        )
        return fitted


def add_reference(
    source: ReferenceSource | Reference, frame: ModelFrame, spec: ModelSpec, family: Family
) -> Reference:
    """Match a reference with the fitted rows, and add its rates to their offset."""
    cells, rows = frame.cells, frame.rows()
    reference = source.bind(frame, spec, family) if isinstance(source, ReferenceSource) else source
    offset = reference.offset(rows)
    if (lacking := np.isnan(offset)).any():
        first = ", ".join(
            f"{x} {show(rows.columns[x][lacking.argmax()])}" for x in reference.inputs
        )
        raise ValueError(
            f"The reference has no positive rate for {rows.name(lacking)} (the first is {first}). "
            "Leave those rows out, or graduate the reference, or fit it with smooth=True."
        )
    cells.offset = offset if cells.offset is None else cells.offset + offset
    if isinstance(source, ReferenceSource):
        name = spec.roles.get("duration", "")
        if (
            name in reference.inputs
            and reference.values(name).min(initial=1)
            < 1
            <= bounds(rows.columns[name], name)[0].min()
        ):
            warn(
                f"The reference's {name} starts at 0 and the data's does not, but equal numbers "
                "are matched. If both start with the first policy year, number them alike.",
                "duration-origin",
            )
        variances = source.variances(reference, frame)
        spec.reference_variance = float(np.average(variances, weights=cells.deaths + 1e-9))
    return reference
