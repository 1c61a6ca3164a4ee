"""The one matcher of references: read what the user gave, and find its rates on the data's rows."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.age_basis import AGE_BASIS
from glmmort._data.arrow import as_pandas
from glmmort._data.table import combine
from glmmort._fit.fitted_model import HasFit, fit_of
from glmmort._forecast.forecast import Forecast
from glmmort._lifetables.generational import GenerationalTable
from glmmort._lifetables.life_table import LifeTable
from glmmort._lifetables.select_table import SelectTable
from glmmort._reference.by_group import GroupSource
from glmmort._reference.experience import Experience
from glmmort._reference.fits import FitSource, PredictionSource
from glmmort._reference.frames import FrameSource, SeriesSource
from glmmort._reference.projections import CombinationSource, ImprovedSource, forecast_source
from glmmort._reference.source import Match, MatchRequest, OffsetSource, RateSource
from glmmort._reference.standard_tables import LifeTableSource, SelectTableSource
from glmmort._results.combination import Combination, members_of
from glmmort._utils.arrays import Floats, divide


def read_reference(given: Any) -> RateSource:
    """The typed value for a user's ``reference``. Nothing else asks what kind of thing that is."""
    given = as_pandas(given)
    if isinstance(given, Mapping):
        return GroupSource({key: offset_source(x) for key, x in given.items()})
    if isinstance(given, GenerationalTable):
        return ImprovedSource(given)
    if isinstance(given, Forecast):
        return forecast_source(given)
    if isinstance(given, Combination):
        members = members_of(given)
        return CombinationSource([FitSource(x) for x in members.fits], members.weights)
    if isinstance(given, pd.DataFrame):
        return FrameSource(given)
    if isinstance(given, pd.Series) and isinstance(given.index, pd.MultiIndex):
        return FrameSource(given.rename("rate").reset_index())
    if isinstance(given, pd.Series):
        return SeriesSource(given)
    if isinstance(given, LifeTable):
        return LifeTableSource(given)
    if isinstance(given, SelectTable):
        return SelectTableSource(given)
    if isinstance(given, HasFit):
        return FitSource(fit_of(given), given)
    if isinstance(given, str) and given == "aggregate":
        return PooledYearsSource()
    return PredictionSource(given)


def offset_source(given: Any) -> OffsetSource:
    """As `read_reference`, for the kinds that a model can keep."""
    source = read_reference(given)
    if not isinstance(source, OffsetSource):
        raise TypeError(
            "reference must be a frame, a Series of rates by age, a table, a fitted result, a "
            "forecast, a combination, or a mapping of those by group, not "
            f"{type(as_pandas(given)).__name__}."
        )
    return source


def reference_rates(
    rows: Experience, reference: Any, groups: list[Any], duration: str = "duration"
) -> Floats:
    """One central rate for each row; NaN where the reference has the cell but no exposure in it."""
    return match_reference(rows, reference, groups, duration)[0]


def match_reference(
    rows: Experience, reference: Any, groups: list[Any], duration: str
) -> tuple[Floats, Match | None]:
    """The `reference_rates`, and for a kind that a model can keep, the match that gave them."""
    source, keys = read_reference(reference), rows.keys
    roles = {"age": keys.names.age, "duration": duration}
    if keys.has_year:
        roles["period"] = keys.names.period
    sexes = list(keys.column("sex").unique()) if "sex" in keys.frame else []
    age_basis = keys.frame.attrs.get(AGE_BASIS)
    request = MatchRequest(rows, groups, roles, sexes, age_basis, own_names_first=True)
    if not isinstance(source, OffsetSource):
        return source.rates(request), None
    match = source.checked_match(request)
    return match.rates(), match


class PooledYearsSource(RateSource):
    """The reference "aggregate": each group's own rate at each age, over all its years."""

    def rates(self, request: MatchRequest) -> Floats:
        rows, keys = request.rows, request.rows.keys
        if np.ptp(keys.year) == 0:
            raise ValueError(
                "reference='aggregate' pools the population's own years, but the data has only "
                "one. Name the column of years with period=, or give another reference."
            )
        cell = combine([keys.group_codes(request.groups), keys.age], len(keys.age))
        return divide(np.bincount(cell, rows.deaths), np.bincount(cell, rows.exposure))[cell]
