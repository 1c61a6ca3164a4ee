"""Parametric laws of mortality: given, fitted, and followed through time."""

from glmmort._laws.law import Law
from glmmort._laws.model import MortalityLaw
from glmmort._laws.results import LawResults
from glmmort._laws.series import LawSeries
from glmmort._laws.trend import LawTrend

__all__ = ["Law", "LawResults", "LawSeries", "LawTrend", "MortalityLaw"]
