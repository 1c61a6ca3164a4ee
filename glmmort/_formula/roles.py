"""Find the column that plays each role in a model: the exposure, the age, the period and so on.

A role is given as a column's name, as an array or Series, or as None.
"""

from typing import Any

import pandas as pd

from glmmort._data.columns import align_column, find_column, has_column
from glmmort._data.table import private_copy
from glmmort._formula.parsing import SpecialTerm

# The roles of the two arguments of these special terms.
_ROLES_OF_ARGUMENTS = {"cohort": ("age", "period"), "select": ("age", "duration")}
# These have a column's name by default, though a model that does not need them may lack the column.
_OPTIONAL_ROLES = ("age", "period")


def default_name(role: str) -> str:
    """The usual name of a role's column."""
    return "year" if role == "period" else role


def implied_roles(
    calls: list[SpecialTerm], roles: dict[str, Any], columns: dict[str, pd.Series]
) -> dict[str, Any]:
    """The roles, with those left at their defaults taken from ``cohort()`` and ``select()``.

    So ``cohort(x, t)`` makes x the age, unless the formula also reads a column named "age".
    ``columns`` are those that the formula reads.
    """
    roles = dict(roles)
    for call in calls:
        call_roles = _ROLES_OF_ARGUMENTS.get(call.function, ())
        for role, argument in zip(call_roles, call.arguments, strict=False):
            if argument not in columns:
                continue
            usual = default_name(role)
            given = roles.setdefault(role, usual)
            is_default = isinstance(given, str) and given == usual
            if is_default and usual not in columns:
                roles[role] = argument
    return roles


def gather_roles(
    frame: pd.DataFrame,
    roles: dict[str, Any],
    needed: tuple[str, ...],
    columns: dict[str, pd.Series],
) -> dict[str, str]:
    """Add each role's column to ``columns``, and return the names that they go by."""
    names = {}
    for role, given in roles.items():
        if given is None:
            if role in needed:
                raise TypeError(f"This model needs {role}=.")
        elif not isinstance(given, str):
            column = private_copy(align_column(given, frame.index, role))
            names[role] = _name_for(role, getattr(given, "name", None), column, frame, columns)
            columns[names[role]] = column
        elif given in columns:
            names[role] = given
        elif not _is_optional(role, given, needed) or has_column(frame, given):
            names[role] = given
            columns[given] = private_copy(find_column(frame, given, given, _remedy(role)))
    return names


def _is_optional(role: str, name: str, needed: tuple[str, ...]) -> bool:
    """Whether neither the model nor the user has asked for this column."""
    return role in _OPTIONAL_ROLES and role not in needed and name == default_name(role)


def _remedy(role: str) -> str:
    ending = ", or None for a model without one." if role == "exposure" else "."
    return f"Pass {role}= with the name of the column that holds the {role}{ending}"


def _name_for(
    role: str, own_name: Any, column: pd.Series, frame: pd.DataFrame, columns: dict[str, pd.Series]
) -> str:
    """A name for a role that is given as an array, which no different column already has."""

    def is_taken(name: str) -> bool:
        return name in columns or name in frame.columns

    def is_same_column(name: str) -> bool:
        if name in columns:
            return columns[name].equals(column)
        return private_copy(find_column(frame, name, name)).equals(column)

    if isinstance(own_name, str) and is_taken(own_name) and is_same_column(own_name):
        return own_name
    name = default_name(role)
    while is_taken(name) and not is_same_column(name):
        name += "_"
    return name
