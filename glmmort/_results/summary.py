"""The printed account of a fit."""

import textwrap
from collections.abc import Sequence

import numpy as np
import pandas as pd

from glmmort._fit.fitted_model import FittedModel
from glmmort._results.statistics import effective_parameters
from glmmort._utils.markup import Summary, Summary2, SummaryTable

_WIDTH = 86
_STYLE = {"colsep": "  ", "table_dec_above": "=", "table_dec_below": "=", "header_dec_below": "-"}


def coefficient_summary(title: str, top: list[list[str]], *parts: pd.DataFrame) -> Summary:
    """Statistics in two pairs of columns, and then tables of estimates, tests and intervals."""
    summary = Summary()
    style = {**_STYLE, "data_aligns": "lrlr", "colwidths": [17, 26, 18, 19]}
    summary.tables.append(SummaryTable(top, title=title, txt_fmt=style))
    style = {**_STYLE, "data_aligns": "r", "colwidths": [_stub_width(parts), 9, 9, 9, 9, 9, 9]}
    for part in parts:
        cells = coefficient_cells(part)
        summary.tables.append(SummaryTable(cells, list(part), list(part.index), txt_fmt=style))
    return summary


def coefficient_cells(table: pd.DataFrame) -> list[list[str]]:
    return [
        [format_number(x, digits) for x, digits in zip(row, (4, 4, 3, 3, 4, 4), strict=True)]
        for row in table.to_numpy()
    ]


def _stub_width(parts: Sequence[pd.DataFrame]) -> int:
    return max(_WIDTH - 66, *(len(name) for part in parts for name in part.index))


def text_summary(
    fit: FittedModel, title: str | None, top: list[list[str]], table: pd.DataFrame, notes: list[str]
) -> Summary:
    parts = [table.iloc[positions] for positions in _sections(fit)]
    summary = coefficient_summary(title or f"{fit.estimator.title} results", top, *parts)
    stubs = _stub_width(parts)
    if (terms := _term_table(fit)) is not None:
        cells = [[str(count), f"{edf:.2f}"] for count, edf in terms.itertuples(index=False)]
        style = {**_STYLE, "data_aligns": "r", "colwidths": [stubs + 44, 10, 9]}
        summary.tables.append(SummaryTable(cells, list(terms), list(terms.index), txt_fmt=style))
    wrap = textwrap.TextWrapper(_WIDTH, subsequent_indent="  ", break_on_hyphens=False)
    summary.extra_txt = "\n".join(wrap.fill(note) for note in notes)
    return summary


def frame_summary(
    fit: FittedModel,
    title: str | None,
    top: list[list[str]],
    table: pd.DataFrame,
    notes: list[str],
    float_format: str,
) -> Summary2:
    summary = Summary2()
    summary.add_title(title or f"{fit.estimator.title} results")
    summary.add_df(pd.DataFrame(top), index=False, header=False, align="l")
    table = table.rename(columns={"coef": "Coef.", "std err": "Std.Err."})
    summary.add_df(table, float_format=float_format)
    if (terms := _term_table(fit)) is not None:
        summary.add_df(terms, float_format=float_format)
    for note in notes:
        summary.add_text(note)
    return summary


def _term_table(fit: FittedModel) -> pd.DataFrame | None:
    """For a fit with penalties, each term's parameters and their effective number."""
    if "smoothing" not in fit.estimate.extras:
        return None
    edf, blocks = effective_parameters(fit), fit.setup.predictor.blocks
    return pd.DataFrame({"parameters": [len(blocks.get(x, [0])) for x in edf.index], "edf": edf})


def _sections(fit: FittedModel) -> list[list[int]]:
    """The parameters of each table: a large term alone, and neighbouring small ones together."""
    sections: list[list[int]] = []
    open_ended = False
    for positions in fit.setup.predictor.blocks.values():
        small = len(positions) < 5
        if not (small and open_ended):
            sections.append([])
        sections[-1].extend(positions.tolist())
        open_ended = small
    return [section for section in sections if section]


def format_number(value: float, digits: int) -> str:
    plain = value == 0 or digits == 3 or 1e-3 <= abs(value) < 1e5 or not np.isfinite(value)
    return f"{value:.{digits}f}" if plain and not abs(value) >= 1e6 else f"{value:.2e}"
