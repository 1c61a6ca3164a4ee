"""What a table knows besides its q, as the keywords of an XTbML file or the attrs of a frame."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self, get_args

import pandas as pd

from glmmort._data.age_basis import AGE_BASIS
from glmmort._lifetables.basis import Ending
from glmmort._utils.messages import choose, show

AGE_BASES = (None, "exact", "nearest", "last", "next")
# A file with this keyword states everything, so nothing is guessed from its name or its numbers.
_OUR_MARK = "Written by glmmort"
# The Society of Actuaries' words for each basis.
_BASIS_WORDS = {
    "exact": "Age Exact",
    "nearest": "Age Nearest Birthday",
    "last": "Age Last Birthday",
    "next": "Age Next Birthday",
}


@dataclass(frozen=True)
class TableNotes:
    """``ending`` is that of `MortalityBasis`. ``ax`` has the ages at which it is not 1/2."""

    sex: str | None
    age_basis: str | None
    is_open: bool
    ending: Ending
    cohort: float | None = None
    ax: dict[int, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        choose("sex", self.sex, (None, "female", "male"))
        choose("age_basis", self.age_basis, AGE_BASES)
        choose("The ending", self.ending, get_args(Ending))

    @classmethod
    def from_keywords(cls, keywords: Sequence[str]) -> Self | None:
        """The notes of a file that `keywords` described, and None for any other file."""
        if _OUR_MARK not in keywords:
            return None
        stated = dict(keyword.split(": ", 1) for keyword in keywords if ": " in keyword)
        pairs = (pair.partition("=") for pair in stated.get("ax", "").split())
        return cls(
            sex=stated.get("Sex"),
            age_basis=stated.get("Age basis"),
            is_open=stated.get("Last age") == "open",
            ending=stated.get("Ending", "held"),  # type: ignore[arg-type]
            cohort=float(stated["Cohort"]) if "Cohort" in stated else None,
            ax={int(age): float(years) for age, _, years in pairs},
        )

    def keywords(self) -> list[str]:
        stated = {
            "Sex": self.sex,
            "Age basis": self.age_basis,
            "Cohort": None if self.cohort is None else show(self.cohort),
            "Last age": "open" if self.is_open else None,
            "Ending": self.ending,
            "ax": " ".join(f"{age}={years!r}" for age, years in self.ax.items()),
        }
        return [_OUR_MARK, *(f"{key}: {value}" for key, value in stated.items() if value)]

    def description(self) -> str:
        """The notes for a person who reads the file."""
        sentences = ["One-year probabilities of dying."]
        if self.sex:
            sentences.append(f"Sex: {self.sex.capitalize()}.")
        if self.age_basis:
            sentences.append(f"Basis: {_BASIS_WORDS[self.age_basis]}.")
        if self.cohort is not None:
            sentences.append(f"Cohort born in {show(self.cohort)}.")
        return " ".join([*sentences, "The last rate holds at all older ages."])


def stated_labels(**labels: Any) -> dict[str, Any]:
    """The labels that a table has, for the attrs of its frame."""
    return {key: value for key, value in labels.items() if value is not None}


def frame_age_basis(frame: pd.DataFrame, given: str | None) -> str | None:
    """The basis that the user gave, or else that which the frame is marked with."""
    return choose("age_basis", given or frame.attrs.get(AGE_BASIS), AGE_BASES)
