"""The printed account of a fit."""

import textwrap

import pandas as pd

from glmmort._fit.fitted_model import FittedModel
from glmmort._inference.statistics import effective_parameters
from glmmort._utils.coefficient_table import STYLE, WIDTH, coefficient_summary, stub_width
from glmmort._utils.markup import Summary, Summary2, SummaryTable

# A term with fewer parameters than this shares a table with its neighbours, to save their headings.
_OWN_TABLE = 5


def text_summary(
    fit: FittedModel, title: str | None, top: list[list[str]], table: pd.DataFrame, notes: list[str]
) -> Summary:
    parts = [table.iloc[positions] for positions in _sections(fit)]
    summary = coefficient_summary(title or f"{fit.estimator.title} results", top, *parts)
    stubs = stub_width(parts)
    terms = _term_table(fit)
    if terms is not None:
        cells = [[str(count), f"{edf:.2f}"] for count, edf in terms.itertuples(index=False)]
        style = {**STYLE, "data_aligns": "r", "colwidths": [stubs + 44, 10, 9]}
        summary.tables.append(SummaryTable(cells, list(terms), list(terms.index), txt_fmt=style))
    wrap = textwrap.TextWrapper(WIDTH, subsequent_indent="  ", break_on_hyphens=False)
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
    terms = _term_table(fit)
    if terms is not None:
        summary.add_df(terms, float_format=float_format)
    for note in notes:
        summary.add_text(note)
    return summary


def _term_table(fit: FittedModel) -> pd.DataFrame | None:
    """For a fit with penalties, each term's parameters and their effective number."""
    if fit.estimate.smoothing is None:
        return None
    edf, blocks = effective_parameters(fit), fit.setup.predictor.blocks
    return pd.DataFrame({"parameters": [len(blocks.get(x, [0])) for x in edf.index], "edf": edf})


def _sections(fit: FittedModel) -> list[list[int]]:
    """The parameters of each table: a large term alone, and neighbouring small ones together."""
    sections: list[list[int]] = []
    open_ended = False
    for positions in fit.setup.predictor.blocks.values():
        small = len(positions) < _OWN_TABLE
        if not (small and open_ended):
            sections.append([])
        sections[-1].extend(positions.tolist())
        open_ended = small
    return [section for section in sections if section]
