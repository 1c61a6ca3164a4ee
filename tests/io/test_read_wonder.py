import csv
import io

import numpy as np
import pandas as pd
import pytest
from support import expect_warnings, shared_path

import glmmort as gm

EXPORT = """\
"Notes"|"Gender"|"Gender Code"|"Ten-Year Age Groups"|\
"Ten-Year Age Groups Code"|Deaths|Population|Crude Rate
|"Female"|"F"|"< 1 year"|"1"|229|31525|726.4
|"Female"|"F"|"1-4 years"|"1-4"|12|130716|Unreliable
"Total"|"Female"|"F"|||241|162241|148.5
|"Male"|"M"|"85+ years"|"85+"|1159|Not Applicable|Not Applicable
|"Male"|"M"|"Not Stated"|"NS"|0|Not Applicable|Not Applicable
"""
FOOTER = """\
"Total"|||||1400|162241|862.9
"---"
"Dataset: Simulated deaths, 1999-2020"
"Year/Month: 2018"
"Show Suppressed: True"
"Show Zero Values: True"
"---"
Caveats:
"1. Ages ""Not Stated"" are in the totals, but in no age group."
"2020"
"""
EXPECTED = pd.DataFrame(
    {
        "sex": ["female", "female", "male", "male"],
        "age": [0, 1, 85, np.nan],
        "year": 2018,
        "deaths": [229.0, 12, 1159, 0],
        "exposure": [31525, 130716, np.nan, np.nan],
    }
)


def read(text, separator="\t", reader=gm.read_wonder):
    return reader(io.StringIO(text.replace("|", separator)))


@pytest.mark.parametrize("reader", [gm.read_wonder, gm.read_table])
@pytest.mark.parametrize("separator", ["\t", ","])
def test_both_styles(separator, reader):
    pd.testing.assert_frame_equal(read(EXPORT + FOOTER, separator, reader), EXPECTED)


def test_a_year_is_not_invented():
    for text in (EXPORT, EXPORT + FOOTER.replace("2018", "2018; 2019")):
        pd.testing.assert_frame_equal(read(text), EXPECTED.drop(columns="year"))


def test_totals_go_without_the_notes_column():
    text = "\n".join(line.split("|", 1)[1] for line in EXPORT.splitlines())
    pd.testing.assert_frame_equal(read(text), EXPECTED.drop(columns="year"))


def test_suppressed_is_missing():
    with pytest.warns(gm.DataWarning, match="suppressed in 2 rows.*hides small counts"):
        data = read(EXPORT.replace("|12|", "|Suppressed|").replace("|0|", "|Suppressed|"))
    assert data.deaths.isna().tolist() == [False, True, False, True]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("Suppressed: True", "Suppressed: False", "hides small counts"),
        ("Values: True", "Values: False", "rows without deaths"),
        ("2018", "2022 (provisional and partial)", "only part of"),
    ],
)
def test_queries_that_bias_rates_warn(old, new, message):
    with pytest.warns(gm.DataWarning, match=message):
        read(EXPORT + FOOTER.replace(old, new))


def test_another_file_names_the_reader():
    with pytest.raises(ValueError, match="read_table"):
        read("age,year,deaths,exposure\n60,2000,1,20\n")


@pytest.mark.parametrize(
    "name",
    [
        "sex_by_single_age.txt",
        "single_age_new_csv_style.csv",
        "year_by_5y_age_by_race.txt",
        "year_by_5y_age_hispanic.txt",
    ],
)
def test_real_exports(name):
    path = shared_path(f"data/wonder/wonder_{name}")
    lines = path.read_text().split('"---"')[0].splitlines()
    rows = list(csv.DictReader(lines, delimiter="," if name.endswith("csv") else "\t"))
    with expect_warnings("suppressed-counts", "partial-year", when="year_by" in name) as caught:
        data = gm.read_wonder(path)
    assert len(caught) == (2 if "year_by" in name else 0)
    for ours, theirs in (("deaths", "Deaths"), ("exposure", "Population")):
        expected = [float(row[theirs]) if row[theirs].isdigit() else np.nan for row in rows]
        np.testing.assert_array_equal(data[ours], expected)
    assert data.age[:2].tolist() == [0, 1]
    assert not data.duplicated([c for c in data if c not in ("deaths", "exposure")]).any()


@pytest.mark.parametrize(
    ("grouping", "labels", "message"),
    [
        ("Cause of death", ["#Septicemia", "Anemias"], "same population for each cause_of_death"),
        ("Infant Age Groups", ["1-6 days", "7-27 days"], "births"),
    ],
)
def test_a_population_that_is_not_the_exposure_of_its_row(grouping, labels, message):
    lines = [f'|"{x}"|"{i}"|{20 + i}|5000\n' for i, x in enumerate(labels)]
    with pytest.warns(gm.DataWarning, match=message):
        cells = read(f'"Notes"|"{grouping}"|"{grouping} Code"|Deaths|Population\n' + "".join(lines))
    assert cells.deaths.tolist() == [20, 21]


def test_pooled_years_with_a_partial_one():
    footer = FOOTER.replace("Month: 2018", "Month: 2022; 2023 (provisional and partial)")
    with pytest.warns(gm.DataWarning, match="only part of 2023"):
        read(EXPORT + footer)
