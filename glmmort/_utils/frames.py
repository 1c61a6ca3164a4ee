"""Frames that print all their columns."""

import textwrap
from html import escape
from typing import Any

import pandas as pd

from glmmort._utils.markup import WIDTH
from glmmort._utils.messages import show

# A longer label is replaced by a number and listed under the table, to leave room for the columns.
_LONGEST_NAME = 30
# pandas prints this many rows in full by default. A longer frame is left for it to abridge.
_MOST_ROWS = 60
# Numbers in this range are printed with one decimal, which is easier to read than an exponent.
# Larger ones would be too wide for a column.
_FIXED_POINT_RANGE = (1000, 1e12)


class UnabridgedFrame(pd.DataFrame):
    """Prints every column, in as many blocks of 80 characters as that takes.

    A frame that is made from it is a plain one, and so is its pickle.
    """

    def __repr__(self) -> str:
        if not self._is_shown_whole():
            return super().__repr__()
        table, notes = self._printed()
        names = [show(name) for name in table.index]
        if max(map(len, names)) > _LONGEST_NAME:
            keys = [f"({number})" for number in range(1, len(names) + 1)]
            wrapper = textwrap.TextWrapper(WIDTH, subsequent_indent="    ")
            legend = [wrapper.fill(f"{key} {name}") for key, name in zip(keys, names, strict=True)]
            table, notes = table.set_axis(keys), legend + notes
        text = table.to_string(na_rep="NaN", float_format=_number, line_width=WIDTH - 2)
        return "\n".join([text, *notes])

    def _repr_html_(self) -> str | None:
        if not self._is_shown_whole():
            return super()._repr_html_()  # type: ignore[misc, no-any-return]
        table, notes = self._printed()
        return table.to_html(float_format=_number) + "".join(f"<p>{escape(x)}</p>" for x in notes)

    def __reduce__(self) -> tuple[Any, ...]:
        return pd.DataFrame, (), self.__getstate__()  # type: ignore[operator]

    def _is_shown_whole(self) -> bool:
        return not self.empty and self.columns.is_unique and len(self) <= _MOST_ROWS

    def _printed(self) -> tuple[pd.DataFrame, list[str]]:
        """The table as it is shown, and any lines to put under it."""
        return self, []


def _number(value: float) -> str:
    smallest, largest = _FIXED_POINT_RANGE
    return f"{value:.1f}" if smallest <= abs(value) < largest else f"{value:.4g}"
