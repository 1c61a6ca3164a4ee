"""The user's frame behind a model, for columns that the model itself does not read."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from glmmort._data.columns import align_column, find_column, has_column


@dataclass(eq=False)
class SourceRows:
    """A frame, and the positions or the mask in it of the model's rows. By default it is empty."""

    frame: pd.DataFrame = field(default_factory=pd.DataFrame)
    rows: Any = field(default_factory=lambda: slice(None))

    def has(self, name: str) -> bool:
        return has_column(self.frame, name)

    def column(self, name: str) -> pd.Series:
        """A column in the model's rows."""
        return find_column(self.frame, name, name).iloc[self.rows]

    def take(self, values: Any, name: str) -> pd.Series:
        """The model's rows of some values that are given for the whole frame."""
        return align_column(values, self.frame.index, name).iloc[self.rows]
