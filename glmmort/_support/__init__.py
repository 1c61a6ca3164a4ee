"""Helpers that every layer may use, and that know nothing of mortality."""

from glmmort._support.messages import DataWarning, IdentificationWarning

__all__ = ["DataWarning", "IdentificationWarning"]
