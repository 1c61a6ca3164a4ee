"""Arguments, and the turning of errors and warnings into messages."""

import argparse
import sys
from collections.abc import Sequence
from functools import partial
from typing import Any

import pandas as pd

from glmmort import __version__, datasets
from glmmort._cli.report import demonstrate, printing_warnings, report
from glmmort._data.columns import subset_rows
from glmmort._formula.r_arguments import naming_our_subset
from glmmort._inference.comparison import CRITERIA
from glmmort._io.tables import read_table


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    options = _parser().parse_args(arguments)
    asked_for = options.file, options.subset, options.criterion
    is_bare = not options.formula and all(option is None for option in asked_for)
    try:
        if is_bare:
            demonstrate()
        else:
            report(_rows(options), options.formula, options.criterion or "aic")
    except BrokenPipeError:
        return 0
    except (ValueError, OSError, ImportError) as error:
        print(f"glmmort: {error}", file=sys.stderr)
        return 1
    return 0


def _rows(options: argparse.Namespace) -> pd.DataFrame:
    data = datasets.load_denmark() if options.file is None else _read_file(options)
    with naming_our_subset(options.subset):
        return data if options.subset is None else data[subset_rows(options.subset, data)]


def _read_file(options: argparse.Namespace) -> pd.DataFrame:
    sheet: Any = None
    if len(options.sheet) == 1:
        sheet = options.sheet[0]
    elif options.sheet:
        sheet = tuple(options.sheet)
    with printing_warnings("Reading", set()):
        return read_table(
            options.file,
            options.exposures,
            columns=dict(options.column),
            sheet=sheet,
            encoding=options.encoding,
            decimal=options.decimal,
            na_values=options.na_value,
            values=options.values,
            counted_on=options.counted_on,
        )


def _renaming(text: str) -> tuple[str, str]:
    heading, _, name = text.rpartition("=")
    if not (heading and name):
        raise argparse.ArgumentTypeError(
            f"write HEADING=NAME, such as Lives=exposure, not {text!r}"
        )
    return heading, name


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m glmmort",
        description="Fit mortality models and compare them by AIC. With no file, use the bundled "
        "Danish data.",
    )
    add = parser.add_argument
    repeat = partial(add, action="append", default=[])
    add("file", nargs="?", metavar="FILE", help="a CSV, TSV, workbook, HMD or CDC WONDER file")
    repeat("--formula", metavar="F", help="fit this in place of the usual models; may be repeated")
    add("--subset", metavar="EXPR", help="the rows to use, such as \"sex == 'male' and age >= 50\"")
    add("--criterion", choices=CRITERIA, help="what ranks the models; by default aic")
    add("--version", action="version", version=f"glmmort {__version__}")
    add = parser.add_argument_group("reading the file").add_argument
    repeat = partial(add, action="append", default=[])
    add("--exposures", metavar="FILE", help="the exposures, where they have a file of their own")
    repeat(
        "--column", type=_renaming, metavar="HEADING=NAME", help="name a column; may be repeated"
    )
    add("--values", choices=["deaths", "rate"], help="what the first of two files holds")
    add("--counted-on", metavar="DAY", help="of head counts: '1 January' or '31 December'")
    repeat("--sheet", help="the sheet; twice for deaths, then exposures")
    add("--encoding", help="the code page, such as big5")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, '.' or ','")
    repeat("--na-value", metavar="TEXT", help="an entry that means unknown; may be repeated")
    return parser
