"""The warning for rates of one sex that are set against lives of another."""

from collections.abc import Iterable
from typing import Any

from glmmort._lifetables.intervals import named_sexes
from glmmort._utils.messages import warn


def warn_of_other_sex(our_labels: Iterable[Any], their_label: Any, source: str) -> None:
    """``their_label`` is the sex of the rates, which come from the ``source``."""
    theirs = named_sexes(their_label) or ()
    named = {named_sexes(label): label for label in our_labels}
    others = [label for sexes, label in named.items() if sexes not in (None, theirs)]
    if len(theirs) == 1 and others:
        ours = "both sexes" if theirs in named else f"sex {others[0]!r}"
        warn(
            f"The data has {ours}, but the {source} is of sex {their_label!r} alone.",
            "sex-mismatch",
        )
