"""What every kind of reference is asked, and what it answers."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol

import pandas as pd

from glmmort._data.age_basis import check_age_basis
from glmmort._engine.families import Family
from glmmort._formula.reference import Reference
from glmmort._lifetables.sexes import warn_of_other_sex
from glmmort._reference.experience import Experience
from glmmort._utils.arrays import Floats, Ints

# The data's columns by name.
Columns = Mapping[Any, pd.Series]


@dataclass(frozen=True)
class MatchRequest:
    """The rows that want a reference's rates, and the choices in which the callers differ.

    Attributes
    ----------
    groups
        The data's columns of labels. A frame is matched on those that it has too.
    roles
        The data's names for the "age", "period" and "duration", where it has them.
    own_names_first
        A fit that is the reference may call its age "x" where the data's is "age". It then reads
        the data's "age", as it does for a model. With this choice, which `smr` and `graduate`
        make, it reads the data's "x" if there is such a column, as its ``predict`` would.
    sexes
        The labels of the rows' sexes, unless a term of the model lets the ratio differ by sex.
    age_basis
        The birthday by which the data counts ages, if that is known.
    wants_forecast
        Whether to warn when a fit must be taken as a table, which has no forecast.
    whole
        All the data, if the rows are only one group of it.
    """

    rows: Experience
    groups: list[Any]
    roles: dict[str, Any]
    sexes: list[Any]
    age_basis: str | None
    own_names_first: bool = False
    wants_forecast: bool = False
    whole: Experience | None = None

    def of_rows(self, rows: Ints) -> "MatchRequest":
        return replace(self, rows=self.rows.take(rows), whole=self.whole or self.rows)


class Match(Protocol):
    """A reference that has been checked against the rows of a request."""

    def rates(self) -> Floats:
        """The central rate of each of those rows, which may be 0, or NaN if it is unknown."""

    def as_offset(self, family: Family) -> Reference:
        """The rule by which a model of this family finds the offset of those and of new rows."""

    def log_variances(self) -> Floats:
        """The variance of each row's log rate, or 0 where nothing is known of it."""

    def mean_log_variance(self, shares: Floats) -> float:
        """The variance of the mean of the rows' log rates, in which they have these ``shares``."""

    def is_extrapolated(self) -> bool:
        """Whether the reference is a fit, and some rows are of later years than its own."""


class RateSource(ABC):
    """A user's reference, read once. Each kind of reference is a subclass."""

    @abstractmethod
    def rates(self, request: MatchRequest) -> Floats:
        """The central rate of each row, which may be 0, or NaN if it is unknown."""


class OffsetSource(RateSource):
    """A kind of reference that a model can keep, to find the rates of new rows."""

    # What a user can do about a column that the reference goes by and the data lacks.
    missing_column_advice = "The reference's rates go by it."

    @property
    def age_basis(self) -> str | None:
        """The birthday by which the reference counts ages, if that is known."""
        return None

    @property
    def sex(self) -> Any:
        """The reference's label for its sex, if it has only one."""
        return None

    def columns(self, available: Columns, roles: dict[str, str]) -> list[str]:
        """The data's columns that a model must keep, because the reference is matched on them."""
        return [roles.get("age", "age")]

    @abstractmethod
    def match(self, request: MatchRequest) -> Match:
        """Check that the reference has the rows' groups of ages and years, and find their rates."""

    def checked_match(self, request: MatchRequest) -> Match:
        """As `match`, with the warnings that every kind of reference and every caller share."""
        warn_of_other_sex(request.sexes, self.sex, "reference")
        check_age_basis(request.age_basis, self.age_basis)
        return self.match(request)

    def rates(self, request: MatchRequest) -> Floats:
        return self.checked_match(request).rates()
