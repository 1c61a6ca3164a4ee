"""Mappings from the names of groups to their tables, as users give them."""

from collections.abc import Mapping
from typing import Any

from glmmort._utils.messages import show


def check_groups(tables: Any, kinds: tuple[type, ...], wanted: str) -> None:
    """Raise unless every name maps to one of these kinds, which ``wanted`` puts in words."""
    check_mapping(tables, wanted)
    for name, table in tables.items():
        if not isinstance(table, kinds):
            raise TypeError(f"{name!r} must be {wanted}, not {type(table).__name__}.")


def check_mapping(tables: Any, wanted: str) -> None:
    if not isinstance(tables, Mapping) or len(tables) == 0:
        raise TypeError(f"tables must map the name of each group to {wanted}.")


def nest_tuple_keys(tables: Mapping[Any, Any]) -> Mapping[Any, Any]:
    """A mapping with keys such as ("male", 2000) as a mapping of mappings; any other unchanged.

    The last part of a key names the table, and the parts before it name the outer group.
    """
    if not all(isinstance(key, tuple) and len(key) > 1 for key in tables):
        return tables
    nested: dict[str, dict[Any, Any]] = {}
    for (*outer, name), table in tables.items():
        nested.setdefault(", ".join(map(show, outer)), {})[name] = table
    return nested
