"""A fitted model as a reference."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.age_basis import POPULATION_BASIS
from glmmort._data.age_groups import AgeGroups, spacing, year_groups
from glmmort._data.table import ColumnTable
from glmmort._engine.families import Family
from glmmort._fit.fitted_model import FittedModel
from glmmort._fit.fitted_reference import FittedReference, StatedForecast
from glmmort._lifetables.intervals import central_rate
from glmmort._reference.bands import check_nested, check_pooled, check_widths
from glmmort._reference.experience import ColumnNames, Experience, RowKeys, read_keys
from glmmort._reference.frames import match_frame
from glmmort._reference.open_group import check_last_group, is_finer
from glmmort._reference.source import Columns, Match, MatchRequest, OffsetSource, RateSource
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import show, warn

_AXES = ("age", "period", "duration")


@dataclass(frozen=True)
class FitMatch:
    """A fit whose predictions suit the rows of ``frame`` as they are.

    ``names`` has the data's name for each column that the fit reads. The ``predict`` of any
    ``results`` may add warnings, such as that a law's hazard has fallen.
    """

    fit: FittedModel
    names: dict[str, str]
    frame: pd.DataFrame
    results: Any
    forecast: StatedForecast | None

    def rates(self) -> Floats:
        if self.results is None or self.fit.setup.reference is not None:
            return np.exp(self.log_rates.offset(self._table))
        frame = self.frame.copy(deep=False)
        for own, ours in self.names.items():
            if own != ours:
                frame[own] = self.frame[ours]
            if ours in self.frame and own in self.log_rates.bands:
                frame[own] = self.log_rates.in_bands(own, self.frame[ours]).array
        rates = self.results.predict(frame, which="rate").to_numpy()
        if self.fit.family.name == "binomial":
            return central_rate(rates, 0.5, 1.0)
        return rates

    def as_offset(self, family: Family) -> FittedReference:
        return FittedReference(self.fit, self.names, family.link.name, self.forecast)

    def log_variances(self) -> Floats:
        return self.log_rates.variances(self._table)

    def mean_log_variance(self, shares: Floats) -> float:
        return self.log_rates.mean_variance(self._table, shares)

    def is_extrapolated(self) -> bool:
        return self.log_rates.extrapolates(self._table)

    @cached_property
    def log_rates(self) -> FittedReference:
        return FittedReference(self.fit, self.names, "log", self.forecast)

    @cached_property
    def _table(self) -> ColumnTable:
        return ColumnTable.from_frame(self.frame, self.names.values(), "The reference reads it.")


@dataclass(frozen=True)
class FitSource(OffsetSource):
    """A fit: its predictions, or its fitted deaths where they must be pooled over an open group."""

    fit: FittedModel
    results: Any = None
    forecast: StatedForecast | None = None

    @property
    def age_basis(self) -> str | None:
        spec = self.fit.setup.spec
        is_population = "duration" not in [*spec.roles, *self.fit.setup.inputs]
        return spec.age_basis or (POPULATION_BASIS if is_population else None)

    @property
    def sex(self) -> Any:
        return self.fit.setup.spec.sex

    def columns(self, available: Columns, roles: dict[str, str]) -> list[str]:
        """Only what the fit reads. If that is not the age, a model's ages are not matched."""
        return list(self._names_by_role(roles).values())

    def match(self, request: MatchRequest) -> Match:
        ours, names = request.rows.keys, self._names(request)
        predictions = FitMatch(self.fit, names, ours.frame, self.results, self.forecast)
        self._check_forecast_reaches(ours)
        if ours.names.age not in ours.frame:
            return predictions
        fitted = self._fitted_rows(names, ours)
        if ours.names.age not in fitted:
            return predictions
        theirs = read_keys(fitted, ColumnNames(ours.names.age, None))
        if is_finer(ours, theirs):
            return self._pooled(request, fitted)
        _check_groups(request.rows, theirs, [name for name in names.values() if name in fitted])
        self._check_narrower(ours, theirs, predictions.log_rates.bands)
        return predictions

    def _check_forecast_reaches(self, ours: RowKeys) -> None:
        if self.forecast is None or not ours.has_year:
            return
        grid = self.fit.setup.grid
        last = self.forecast.predictors.values(grid.period)[-1]
        if ours.year.max() >= last + spacing(grid.periods):
            raise ValueError(
                f"The data goes on to {show(ours.year.max())}, but the forecast that is the "
                f"reference ends in {show(last)}. Forecast more steps."
            )

    def _check_narrower(self, ours: RowKeys, theirs: RowKeys, bands: dict[str, AgeGroups]) -> None:
        """The data's groups may be narrower than the fit's where each lies in one of its bands."""
        grid = self.fit.setup.grid
        if grid.age in bands:
            check_nested("age", AgeGroups.infer(ours.age, ours.age_end), bands[grid.age])
        else:  # The fit's open group is left to `check_last_group`.
            ends = np.where(np.isinf(theirs.age_end), np.nan, theirs.age_end)
            check_widths(replace(theirs, age_end=ends), ours)
        if grid.period in bands and ours.has_year:
            check_nested("year", year_groups(ours.year, ours.year_end), bands[grid.period])

    def _names_by_role(self, roles: dict[str, str]) -> dict[str, str]:
        """For each column that the fit reads, the data's column of the same role, or name."""
        setup = self.fit.setup
        own_roles = setup.spec.roles
        renamed = {own_roles[x]: roles[x] for x in _AXES if x in own_roles and x in roles}
        read = list(setup.inputs)
        if "offset" in own_roles:
            read.append(own_roles["offset"])
        return {name: renamed.get(name, name) for name in read}

    def _names(self, request: MatchRequest) -> dict[str, str]:
        names, available = self._names_by_role(request.roles), request.rows.keys.frame.columns
        if request.own_names_first:
            for own, ours in names.items():
                if own in available or ours not in available:
                    names[own] = own
        return names

    def _fitted_rows(self, names: dict[str, str], ours: RowKeys) -> pd.DataFrame:
        """The fit's rows by the data's names, with its fitted deaths unless it has no data."""
        fit, setup = self.fit, self.fit.setup
        if setup.stored_frame is None:
            fitted = setup.grid.profiles.frame().rename(columns=names)
        else:
            stored = setup.frame.rows().frame()
            # A column that the fit does not read, such as the year, may still tell its rows apart.
            ours_too = [*ours.frame.columns, "year"] if ours.has_year else list(ours.frame.columns)
            taken = [*names, *names.values(), ours.names.deaths, ours.names.exposure]
            unread = [name for name in stored if name in ours_too and name not in taken]
            exposure = fit.likelihood.exposure
            fitted = stored[[*names, *unread]].rename(columns=names)
            fitted = fitted.assign(deaths=fit.mu, exposure=exposure, rate=fit.mu / exposure)
        fitted.attrs = {} if setup.spec.open_age is None else {"open_age": setup.spec.open_age}
        return fitted

    def _pooled(self, request: MatchRequest, fitted: pd.DataFrame) -> Match:
        if self.fit.family.name == "binomial" or self.fit.setup.stored_frame is None:
            raise ValueError(
                f"The data's age group from {show(request.rows.keys.open_age)} is open, and this "
                "reference cannot be pooled over it. Fit the reference to the same age groups."
            )
        if request.wants_forecast:
            warn(
                "The reference's fitted deaths are pooled over the data's open age group, so it is "
                "taken as a table and has no forecast. For one, fit it to the same age groups.",
                "reference-without-forecast",
            )
        return match_frame(request, fitted)


@dataclass(frozen=True)
class PredictionSource(RateSource):
    """Anything else that has ``predict``. Nothing is checked."""

    given: Any

    def rates(self, request: MatchRequest) -> Floats:
        if not hasattr(self.given, "predict"):
            given = self.given
            kind = repr(given) if isinstance(given, str | None) else type(given).__name__
            raise ValueError(
                "reference must be a frame, a Series of rates by age, a LifeTable, a SelectTable, "
                f"a fitted result or 'aggregate', not {kind}."
            )
        return np.asarray(self.given.predict(request.rows.keys.frame, which="rate"), dtype=float)


def _check_groups(rows: Experience, theirs: RowKeys, read: list[str]) -> None:
    """Check the data's groups against those of a fit, which reads the columns ``read``."""
    check_widths(rows.keys, theirs)
    check_last_group(rows, theirs)
    # Only the columns that the fit reads can make its rates finer than the data's groups.
    check_pooled(rows.keys, theirs.frame[read])
