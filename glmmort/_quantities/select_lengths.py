"""A Series of select periods that shows which of them are censored."""

from typing import Any

import numpy as np
import pandas as pd


class SelectPeriod(pd.Series):
    """The length of the select period by age, from ``results.select_period()``.

    It is a Series of whole numbers, and can be passed as ``select_period=``. A length at which the
    evidence ran out is printed as "at least". The marks stay with any selection of the ages, but
    not with a length that is changed, nor in a frame or a file: add `at_least` as a column there.

    Parameters
    ----------
    *args, **kwargs
        As for a Series.
    censored : Series, optional
        The lengths that are only lower bounds, by age.
    """

    # pandas hands these attributes on to each Series that is derived from this one.
    _metadata = ["_name", "_censored"]  # noqa: RUF012
    _censored: pd.Series | None = None

    def __init__(self, *args: Any, censored: pd.Series | None = None, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._censored = censored

    @property
    def at_least(self) -> pd.Series:
        """Whether each length is only a lower bound."""
        censored, marks = self._censored, np.zeros(len(self), dtype=bool)
        holds_lengths = self.dtype.kind in "iuf"
        if censored is not None and holds_lengths and self.index.names == censored.index.names:
            lengths = self.to_numpy(float, na_value=np.nan)
            marks = censored.reindex(self.index).to_numpy(float) == lengths
        return pd.Series(marks, self.index, name="at_least")

    def __repr__(self) -> str:
        marks = self.at_least
        if not marks.any():
            return super().__repr__()
        texts = [f"at least {x}" if mark else str(x) for x, mark in zip(self, marks, strict=True)]
        return f"{pd.Series(texts, self.index).to_string()}\nName: {self.name}, dtype: {self.dtype}"

    @property
    def _constructor(self) -> type["SelectPeriod"]:
        return SelectPeriod
