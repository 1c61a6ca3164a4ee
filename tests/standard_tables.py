"""Made-up standard tables, and the files in which they would be published."""

import io
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import glmmort as gm

AGES = np.arange(20, 131)


def makeham_q(age, select_year=None):
    """The q of mu(x) = 0.00022 + 2.7e-6 * 1.124^x, times 0.9^(2 - s) in a select year 1 or 2."""
    nodes, weights = np.polynomial.legendre.leggauss(12)
    t = (nodes + 1) / 2
    factor = 1 if select_year is None else 0.9 ** (2 - (select_year - 1 + t))
    force = (0.00022 + 2.7e-6 * 1.124 ** np.add.outer(age, t)) * factor
    return 1 - np.exp(-force @ weights / 2)


ULTIMATE = pd.Series(makeham_q(AGES), AGES).mask(AGES == 130, 1.0)
SELECT = pd.DataFrame({s: makeham_q(AGES[:71] + s - 1, s) for s in (1, 2)}, AGES[:71])


@cache
def ultimate_table():
    return gm.LifeTable.from_probabilities(ULTIMATE)


@cache
def select_table():
    return gm.SelectTable(SELECT, ULTIMATE)


def published(number, **options):
    if (spec := find_spec("pymort")) is None:
        pytest.skip("needs the tables in the package pymort")
    return gm.read_xtbml(Path(spec.origin).parent / f"table_xml/t{number}.xml", **options)


def axis_names(table):
    """The names of a table's index and columns, or the usual ones where it has none."""
    if table.ndim == 1:
        return [table.index.name or "Age"]
    across = "Year" if table.columns[0] > 1500 else "Duration"
    return [table.index.name or "Age", table.columns.name or across]


def xtbml(*tables, name="Made-up table", content="Insured Lives Mortality", note=""):
    """A Series by age is a table of one axis, and a frame one of two."""

    def row(values):
        cells = (f'<Y t="{t}">{"" if y != y else repr(float(y))}</Y>' for t, y in values.items())
        return f"<Axis>{''.join(cells)}</Axis>"

    parts = []
    for table in tables:
        axes, values = axis_names(table), row(table) if table.ndim == 1 else ""
        if table.ndim == 2:
            values = "".join(f'<Axis t="{x}">{row(q)}</Axis>' for x, q in table.iterrows())
        definitions = "".join(f"<AxisDef><AxisName>{x}</AxisName></AxisDef>" for x in axes)
        parts.append(
            f"<Table><MetaData><ScalingFactor>0</ScalingFactor><TableDescription>{note}"
            f"</TableDescription>{definitions}</MetaData><Values>{values}</Values></Table>"
        )
    return io.StringIO(
        '<?xml version="1.0" encoding="utf-8"?>\n<XTbML><ContentClassification>'
        f"<ContentType>{content}</ContentType><TableName>{name}</TableName>"
        f"</ContentClassification>{''.join(parts)}</XTbML>"
    )


def society_csv(*tables):
    lines = ["Table Name:,Made-up table ANB", "Content Type:,Insured Lives Mortality"]
    for number, table in enumerate(tables, 1):
        frame = table.to_frame(1) if table.ndim == 1 else table
        axes = ",".join(axis_names(table))
        lines += ["", f"Table # ,{number}", "Scaling Factor:,0"]
        lines += [f'"Row, Column (if applicable)->AxisName:",{axes}', ""]
        lines += [frame.rename_axis("Row\\Column").to_csv()]
    return io.StringIO("\n".join(lines))
