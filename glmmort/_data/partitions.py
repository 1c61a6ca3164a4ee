"""Sums over the partitions of a Dask DataFrame, made wherever Dask runs its tasks."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, TypeVar

import pandas as pd

from glmmort._utils.messages import Finding, collect_warnings, issue

Sums = TypeVar("Sums")

# The number of partial sums that one task adds up.
_PARTS_AT_ONCE = 8


def is_dask(data: Any) -> bool:
    library = type(data).__module__.partition(".")[0]
    return library in ("dask", "dask_expr") and type(data).__name__ == "DataFrame"


def sum_partitions(
    data: Any,
    wanted: Iterable[Any],
    task: Callable[[pd.DataFrame, int], Sums],
    add: Callable[[list[Sums]], Sums],
) -> Sums:
    """Run ``task`` on each partition with its number, and ``add`` the outcomes in order.

    Only the ``wanted`` columns are read. Dask may run a task twice, so neither function may change
    what it is given. Their warnings are issued here, each once.
    """
    from dask.delayed import delayed

    names = set(wanted)
    frames = data[[name for name in data.columns if name in names]].to_delayed()
    each, several = delayed(partial(_one, task)), delayed(partial(_several, add))
    parts = [each(frame, number) for number, frame in enumerate(frames)]
    while len(parts) > 1:
        starts = range(0, len(parts), _PARTS_AT_ONCE)
        parts = [several(*parts[start : start + _PARTS_AT_ONCE]) for start in starts]
    total: Sums
    total, findings = parts[0].compute()
    issue(findings)
    return total


def _one(
    task: Callable[[pd.DataFrame, int], Sums], frame: pd.DataFrame, number: int
) -> tuple[Sums, list[Finding]]:
    with collect_warnings() as found:
        return task(frame, number), found


def _several(
    add: Callable[[list[Sums]], Sums], *parts: tuple[Sums, list[Finding]]
) -> tuple[Sums, list[Finding]]:
    with collect_warnings() as found:
        total = add([sums for sums, _ in parts])
    earlier = [finding for _, findings in parts for finding in findings]
    return total, list(dict.fromkeys(earlier + found))
