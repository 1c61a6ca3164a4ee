"""Tables of estimates, tests and intervals, laid out as statsmodels prints them."""

from collections.abc import Sequence

import pandas as pd

from glmmort._utils.markup import Summary, SummaryTable

WIDTH = 86
STYLE = {"colsep": "  ", "table_dec_above": "=", "table_dec_below": "=", "header_dec_below": "-"}


def coefficient_summary(title: str, top: list[list[str]], *parts: pd.DataFrame) -> Summary:
    """Statistics in two pairs of columns, and then tables of estimates, tests and intervals."""
    summary = Summary()
    style = {**STYLE, "data_aligns": "lrlr", "colwidths": [17, 26, 18, 19]}
    summary.tables.append(SummaryTable(top, title=title, txt_fmt=style))
    style = {**STYLE, "data_aligns": "r", "colwidths": [stub_width(parts), 9, 9, 9, 9, 9, 9]}
    for part in parts:
        cells = coefficient_cells(part)
        summary.tables.append(SummaryTable(cells, list(part), list(part.index), txt_fmt=style))
    return summary


def coefficient_cells(table: pd.DataFrame) -> list[list[str]]:
    return [
        [format_number(x, digits) for x, digits in zip(row, (4, 4, 3, 3, 4, 4), strict=True)]
        for row in table.to_numpy()
    ]


def stub_width(parts: Sequence[pd.DataFrame]) -> int:
    return max(WIDTH - 66, *(len(name) for part in parts for name in part.index))


def format_number(value: float, digits: int) -> str:
    """A number with fixed decimals, or in scientific notation where those would not show it."""
    # A test statistic or a p-value, which has three decimals, reads well as 0.000.
    smallest, largest = (0, 1e6) if digits == 3 else (1e-3, 1e5)
    if value == 0 or smallest <= abs(value) < largest:
        return f"{value:.{digits}f}"
    return f"{value:.2e}"
