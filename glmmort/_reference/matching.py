"""The one matcher of references: read what the user gave, and find its rates on the data's rows."""

from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.age_basis import AGE_BASIS, check_age_basis
from glmmort._data.arrow import as_pandas
from glmmort._data.table import combine
from glmmort._fit.fitted_model import HasFit
from glmmort._lifetables.generational import GenerationalTable
from glmmort._lifetables.life_table import LifeTable
from glmmort._lifetables.select_table import SelectTable
from glmmort._reference.experience import Experience
from glmmort._reference.fits import FitSource, PredictionSource
from glmmort._reference.frames import FrameSource, SeriesSource
from glmmort._reference.source import Match, MatchRequest, OffsetSource, RateSource
from glmmort._reference.standard_tables import LifeTableSource, SelectTableSource
from glmmort._utils.arrays import Floats, divide


def read_reference(given: Any) -> RateSource:
    """The typed value for a user's ``reference``. Nothing else asks what kind of thing that is."""
    given = as_pandas(given)
    if isinstance(given, GenerationalTable):
        raise ValueError(
            "A generational table is for one year of issue, so it cannot be a reference. Give the "
            "table of the study's middle year, from improve(..., year=...)."
        )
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
        return FitSource(given)
    if isinstance(given, str) and given == "aggregate":
        return PooledYearsSource()
    return PredictionSource(given)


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
    check_age_basis(keys.frame.attrs.get(AGE_BASIS), source.age_basis)
    roles = {"age": keys.names.age, "duration": duration}
    if keys.has_year:
        roles["period"] = keys.names.period
    request = MatchRequest(rows, groups, roles, own_names_first=True)
    if not isinstance(source, OffsetSource):
        return source.rates(request), None
    match = source.match(request)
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
