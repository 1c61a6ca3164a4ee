"""The groups that records fall into, numbered as they are met."""

from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.aggregate import COUNTS, SCALES
from glmmort._data.columns import HEADINGS, find_column, has_column
from glmmort._data.labels import check_spelling
from glmmort._utils.arrays import Ints


class Groups:
    """Numbers the combinations of the grouping columns, alike in every block."""

    def __init__(self, names: list[Any]) -> None:
        for name in names:
            if name in (*SCALES, *COUNTS):
                raise ValueError(f"The result has its own column {name!r}. Rename the one in by=.")
        self._names = names
        self._numbers: dict[tuple[Any, ...], int] = {}
        self.labels: list[pd.DataFrame] = []

    def select(self, frame: pd.DataFrame) -> list[pd.Series]:
        """The grouping columns, which may be named by their headings in a file."""
        headings = frame.attrs.get(HEADINGS, {})
        columns = []
        for name in self._names:
            source = name if has_column(frame, name) else headings.get(name, name)
            columns.append(find_column(frame, source, "by").rename(name))
        return columns

    def number(self, columns: list[pd.Series], rows: Any) -> Ints:
        """The number of each of these rows' groups. A new group takes the next number."""
        codes = np.zeros(len(rows), np.int64)
        if not columns or not len(rows):
            return codes
        for column in columns:
            levels, labels = pd.factorize(column.iloc[rows])
            codes, found = pd.factorize(codes * (len(labels) + 1) + levels + 1)
        # One row of each group gives its labels.
        examples = np.empty(len(found), np.intp)
        examples[codes] = rows
        table = pd.DataFrame({column.name: column.array[examples] for column in columns})
        keys = table.astype(object).where(table.notna(), None).itertuples(index=False, name=None)
        known = len(self._numbers)
        numbers = np.array([self._numbers.setdefault(key, len(self._numbers)) for key in keys])
        if len(self._numbers) > known:
            self.labels.append(table[numbers >= known])
        return numbers[codes]

    def renumber(self, other: "Groups") -> Ints:
        """Our number for each of the other's groups, which are added if they are new."""
        parts = [self.number([x[name] for name in x], np.arange(len(x))) for x in other.labels]
        return np.concatenate(parts) if parts else np.zeros(1, np.int64)

    def label(self, groups: Ints, columns: dict[str, Any]) -> pd.DataFrame:
        """The cells with their groups' labels, sorted by group."""
        if not self.labels:
            return pd.DataFrame(columns)
        labels = pd.DataFrame(
            {name: _joined([part[name] for part in self.labels]) for name in self._names}
        )
        twice = labels.astype(str).duplicated()
        if twice.any():
            raise ValueError(
                f"The group {labels[twice].iloc[0].to_dict()} is written both as a number and as "
                "text. Read the grouping columns as text, with dtype= in pd.read_csv."
            )
        for name in self._names:
            check_spelling(labels[name])
        ranks = labels.groupby(self._names, dropna=False, observed=True).ngroup().to_numpy()
        order = np.argsort(ranks[groups], kind="stable")
        cells = labels.take(groups[order]).reset_index(drop=True)
        return cells.assign(**{name: values[order] for name, values in columns.items()})


def _joined(parts: list[pd.Series]) -> pd.Series:
    """Concatenate, keeping the type that the parts share."""
    if all(part.dtype == parts[0].dtype for part in parts):
        return pd.concat(parts, ignore_index=True)
    return pd.Series([value for part in parts for value in part])
