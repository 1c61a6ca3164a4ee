"""The reference's part of a forecast: each of its shares is forecast, or else keeps its rates."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import sparse

from glmmort._data.table import ColumnTable
from glmmort._fit.composite_reference import Share
from glmmort._fit.sandwich import scale_rows
from glmmort._forecast.distribution import Distribution
from glmmort._forecast.index_forecast import IndexForecast
from glmmort._forecast.reference import parameter_errors
from glmmort._uncertainty import sources
from glmmort._utils.arrays import Floats, Ints, Mask

if TYPE_CHECKING:
    from glmmort._forecast.design import ForecastDesign


@dataclass(frozen=True, eq=False)
class History:
    """The design whose past errors stand for those of some rows: their own, or a reference's.

    Attributes
    ----------
    start
        Where its vector starts within that of the rows' own design.
    rows, weight
        The rows that it stands for, and its weight in their predictor.
    profiles, slopes
        Each row's nearest profile in its grid, and the slope of the row's predictor by that one's.
    """

    design: "ForecastDesign"
    start: int
    rows: Ints
    weight: float
    profiles: Ints
    slopes: Floats
    is_borrowed: bool


class ShareRows(NamedTuple):
    """The ``places`` of a share's rows among a ``total``, and what it has prepared of them."""

    places: Ints
    total: int
    prepared: Any


@dataclass(eq=False)
class FixedShare:
    """A share with no forecast: a table, or a fit that predicts any year.

    ``has_errors`` says that the vector has the errors of that fit's parameters.
    """

    share: Share
    has_errors: bool = False

    @property
    def size(self) -> int:
        return sources.width(self.share.reference.fit) if self.has_errors else 0

    def distribution(self) -> Distribution:
        if self.has_errors:
            return parameter_errors(self.share.reference.fit)
        return Distribution(np.zeros(0))

    def error_columns(self) -> sparse.csr_array:
        return sparse.eye_array(sources.width(self.share.reference.fit), self.size, format="csr")

    def prepare(self, table: ColumnTable, later: Mask | None) -> tuple[Floats, sparse.csr_array]:
        source = self.share.reference
        if self.has_errors:
            return source.offset(table), sources.offset_gradient(source, table)
        return source.offset(table), sparse.csr_array((len(table), 0))

    def evaluate(self, prepared: Any, mean: Floats) -> tuple[Floats, sparse.csr_array]:
        return prepared


@dataclass(eq=False)
class ForecastShare:
    """A share whose fit has its own ``design``. The ``prefix`` goes before its indices' names."""

    share: Share
    design: "ForecastDesign"
    prefix: str

    @property
    def size(self) -> int:
        return self.design.size

    def distribution(self) -> IndexForecast:
        return self._forecast

    def error_columns(self) -> sparse.csr_array:
        return self.design.error_columns()

    def prepare(self, table: ColumnTable, later: Mask | None) -> Any:
        """A forecast that was given as the reference has its own jump-off in all its years."""
        source = self.share.reference
        if source.forecast is not None:
            later = np.ones(len(table), dtype=bool)
        return self.design.rows(source.own_table(table), later)

    def evaluate(self, prepared: Any, mean: Floats) -> tuple[Floats, sparse.csr_array]:
        source = self.share.reference
        theirs, slopes = self.design.evaluate(prepared, source.fit.estimate, mean)
        offset, factors = source.convert(theirs)
        return offset, scale_rows(slopes, np.where(np.isnan(offset), 0, factors))

    def histories(self, table: ColumnTable, mean: Floats, start: int) -> list[History]:
        """Those of the share's rows, if its vector has this ``mean`` and begins at ``start``."""
        source, places = self.share.reference, self.share.rows(table)
        if not len(places):
            return []
        own = source.own_table(table.take(places))
        predictor = self.design.evaluate(self.design.rows(own), source.fit.estimate, mean)[0]
        slopes = np.nan_to_num(source.convert(predictor)[1])
        return [
            replace(
                found,
                start=start + found.start,
                rows=places[found.rows],
                weight=self.share.weight * found.weight,
                slopes=found.slopes * slopes[found.rows],
            )
            for found in self.design.histories(own, mean)
        ]

    @cached_property
    def _forecast(self) -> IndexForecast:
        return self.design.extend(self.share.reference.fit.estimate)


@dataclass(eq=False)
class ReferenceDesign:
    """The shares of a fit's reference, whose vectors follow one another. There may be none."""

    parts: list[FixedShare | ForecastShare]

    @property
    def starts(self) -> list[int]:
        """Where each part's vector starts, and lastly where all end."""
        return np.cumsum([0, *(part.size for part in self.parts)]).tolist()

    @property
    def forecast_parts(self) -> list[ForecastShare]:
        return [part for part in self.parts if isinstance(part, ForecastShare)]

    def distribution(self) -> Distribution:
        whole = Distribution(np.zeros(0))
        for part in self.parts:
            whole.append(part.distribution())
        return whole

    def error_columns(self, uncertain: list[Share]) -> sparse.csr_array:
        """The matrix that takes the vector to the columns of some shares in `sources`."""
        references = [share.reference for share in uncertain]
        blocks = [
            part.error_columns()
            if any(part.share.reference is x for x in references)
            else sparse.csr_array((0, part.size))
            for part in self.parts
        ]
        return sparse.csr_array(sparse.block_diag([sparse.csr_array((0, 0)), *blocks]))

    def rows(self, table: ColumnTable, later: Mask | None) -> list[ShareRows]:
        found = []
        for part in self.parts:
            places, prepared = part.share.rows(table), None
            if len(places):
                own_later = None if later is None else later[places]
                prepared = part.prepare(table.take(places), own_later)
            found.append(ShareRows(places, len(table), prepared))
        return found

    def evaluate(self, rows: list[ShareRows], mean: Floats) -> tuple[Floats, sparse.csr_array]:
        """The offset at the vector's ``mean``, and its slopes by the vector."""
        count, blocks = rows[0].total, []
        total, has_share = np.zeros(count), np.zeros(count, dtype=bool)
        for part, start, (places, _, prepared) in zip(self.parts, self.starts, rows, strict=False):
            if not len(places):
                blocks.append(sparse.csr_array((count, part.size)))
                continue
            offset, slopes = part.evaluate(prepared, mean[start : start + part.size])
            total[places] += part.share.weight * offset
            has_share[places] = True
            blocks.append(part.share.spread(slopes, places, count))
        return np.where(has_share, total, np.nan), sparse.hstack(blocks, format="csr")

    def histories(self, table: ColumnTable, mean: Floats, start: int) -> list[History]:
        found = []
        for part, own in zip(self.parts, self.starts, strict=False):
            if isinstance(part, ForecastShare):
                found += part.histories(table, mean[own : own + part.size], start + own)
        return found
