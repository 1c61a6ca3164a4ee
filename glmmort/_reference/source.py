"""What every kind of reference is asked, and what it answers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Protocol

import pandas as pd

from glmmort._engine.families import Family
from glmmort._formula.reference import Reference
from glmmort._reference.experience import Experience
from glmmort._utils.arrays import Floats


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
    wants_forecast
        Whether to warn when a fit must be taken as a table, which has no forecast.
    """

    rows: Experience
    groups: list[Any]
    roles: dict[str, Any]
    own_names_first: bool = False
    wants_forecast: bool = False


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

    @property
    def age_basis(self) -> str | None:
        """The birthday by which the reference counts ages, if that is known."""
        return None

    @abstractmethod
    def rates(self, request: MatchRequest) -> Floats:
        """The central rate of each row, which may be 0, or NaN if it is unknown."""


class OffsetSource(RateSource):
    """A kind of reference that a model can keep, to find the rates of new rows."""

    # What a user can do about a column that the reference goes by and the data lacks.
    missing_column_advice = "The reference's rates go by it."

    @property
    def sex(self) -> Any:
        """The reference's label for its sex, if it has only one."""
        return None

    def columns(self, available: pd.Index, roles: dict[str, str]) -> list[str]:
        """The data's columns that a model must keep, because the reference is matched on them."""
        return [roles.get("age", "age")]

    @abstractmethod
    def match(self, request: MatchRequest) -> Match:
        """Check that the reference has the rows' groups of ages and years, and find their rates."""

    def rates(self, request: MatchRequest) -> Floats:
        return self.match(request).rates()
