"""Arguments, and the turning of errors and warnings into messages."""

import argparse
import sys
from collections.abc import Sequence

import pandas as pd

from glmmort import __version__, datasets
from glmmort._cells.table import subset_rows
from glmmort._cli.report import demonstrate, report, telling
from glmmort._rows import read_table


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    options = _parser().parse_args(arguments)
    try:
        if options.file is None and not options.formula and options.subset is None:
            demonstrate()
        else:
            report(_rows(options), options.formula)
    except BrokenPipeError:
        return 0
    except (ValueError, OSError, ImportError) as error:
        print(f"glmmort: {error}", file=sys.stderr)
        return 1
    return 0


def _rows(options: argparse.Namespace) -> pd.DataFrame:
    if options.file is None:
        data = datasets.load_denmark()
    else:
        sheets = options.sheet
        with telling("Reading", set()):
            data = read_table(
                options.file,
                options.exposures,
                columns=dict(options.column),
                sheet=(sheets[0] if len(sheets) == 1 else tuple(sheets)) if sheets else None,
                encoding=options.encoding,
                decimal=options.decimal,
                na_values=options.na_value,
            )
    return data if options.subset is None else data[subset_rows(options.subset, data)]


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
    add(
        "file",
        nargs="?",
        metavar="FILE",
        help="CSV, TSV, xlsx, HMD or CDC WONDER file with age, year, deaths and exposure",
    )
    add(
        "--formula",
        action="append",
        default=[],
        metavar="F",
        help="fit this in place of the usual models; may be repeated",
    )
    add(
        "--subset",
        metavar="EXPR",
        help="the rows to use, such as \"sex == 'female' and age >= 50\"",
    )
    add("--version", action="version", version=f"glmmort {__version__}")
    add = parser.add_argument_group("reading the file").add_argument
    add("--exposures", metavar="FILE", help="the exposures, where they have a file of their own")
    add(
        "--column",
        action="append",
        default=[],
        type=_renaming,
        metavar="HEADING=NAME",
        help="say what a column holds; may be repeated",
    )
    add("--sheet", action="append", default=[], help="the sheet; twice for deaths, then exposures")
    add("--encoding", help="the code page, such as big5")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, '.' or ','")
    add(
        "--na-value",
        action="append",
        default=[],
        metavar="TEXT",
        help="an entry that means unknown; may be repeated",
    )
    return parser
