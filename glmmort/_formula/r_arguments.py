"""Our spelling of what R's users give beside a formula: families, subsets and constraints."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from glmmort._formula import r_idioms
from glmmort._formula.r_syntax import tokens_of

# R's patterns in a condition on rows, and what pandas' queries have for them.
_IN_QUERIES: tuple[tuple[str, Any], ...] = (
    (r"\b\w+\$", ""),
    (r"\bis\.na\(([^()]*)\)", r"\1.isna()"),
    (r"%in% *(\d+):(\d+)", lambda x: f"in {list(range(int(x[1]), int(x[2]) + 1))}"),
    (r"%in% *c\(([^()]*)\)", r"in [\1]"),
    (r"!(?!=)", "not "),
    (r"&&", "&"),
    (r"\|\|", "|"),
    (r"%%", "%"),
    (r"%/%", "//"),
    (r"\^(?= *[\d.])", "**"),
    (r"\bTRUE\b", "True"),
    (r"\bFALSE\b", "False"),
)


def family_advice(family: Any) -> str:
    """A sentence to end the error for an unknown family, if that is one of R's."""
    letters = "".join(filter(str.isalpha, family.lower())) if isinstance(family, str) else ""
    ours = r_idioms.FAMILIES.get(letters)
    return f" For R's {family}, write {ours}." if ours else ""


def argument_advice(name: Any) -> str:
    """A sentence to end the error for an unknown keyword or method, if that is one of R's."""
    advice = r_idioms.ARGUMENTS.get(str(name).replace("na.", "na_"))
    return f" {advice}" if advice else ""


def constraint_advice(hypothesis: Any, names: list[str]) -> str:
    """A sentence with our spelling of a hypothesis that has R's names of parameters, or its ==."""
    if not isinstance(hypothesis, str):
        return ""
    our_names = {in_r: name for name in names for in_r in _names_in_r(name)}
    our_names |= {name: name for name in names}
    longest_first = sorted(our_names, key=len, reverse=True)
    pattern = r"(?<![\w.])(" + "|".join(map(re.escape, longest_first)) + r")(?![\w.])"
    ours = re.sub(pattern, lambda match: our_names[match[1]], hypothesis.replace("==", "="))
    return f' In our spelling it is "{ours}".' if ours != hypothesis else ""


def _names_in_r(name: str) -> list[str]:
    """R joins a factor's name and its level, as in sexmale and factor(age)60."""
    joined = re.sub(r"\[(?:T\.)?([^\]]*)\]", r"\1", name).replace(" ** ", "^")
    bare = re.sub(r"\bC\((\w+)\)", r"\1", joined)
    return [joined.replace("C(", "factor("), joined.replace("C(", "as.factor("), bare]


@contextmanager
def naming_our_subset(subset: Any) -> Iterator[None]:
    """If a subset cannot be evaluated and has R's idioms, raise with our spelling."""
    try:
        yield
    except ValueError as error:
        ours = _query_spelling(subset) if isinstance(subset, str) else None
        if ours is None or ours == subset:
            raise
        raise ValueError(f'The subset {subset!r} is written as in R. Write "{ours}".') from error


def _query_spelling(query: str) -> str:
    # The strings are put aside, so that no pattern matches within them.
    strings = [token for token in tokens_of(query) if token[0] in "'\"`"]
    for string in strings:
        query = query.replace(string, "\0", 1)
    for pattern, replacement in _IN_QUERIES:
        query = re.sub(pattern, replacement, query)
    for string in strings:
        query = query.replace("\0", string, 1)
    return query
