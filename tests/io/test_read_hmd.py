import io

import numpy as np
import pandas as pd
import pytest
from support import shared, shared_path

import glmmort as gm

AGES = ("0", "1-4", "5-9", "110+")
YEARS = ("1920", "1921")
TITLES = {
    "deaths": "Utopia, Deaths (period 5x1), \tLast modified: 06 Sep 2019;  Methods Protocol: v6",
    "exposure": "Utopia, Exposure to risk (period 5x1)  Last modified: 08-Feb-2012, MPv5 (May07)",
    "rate": "Utopia, Death rates (period 5x1)",
    "population": "Utopia, Population size (abridged)",
}
VALUES = {
    "deaths": (10, 30, 40),
    "exposure": (1000, 1500, 2500),
    "population": (1000, 1500, 2500),
    "rate": (0.01, 0.02, 0.016),
}
LIFE_TABLE = (
    "Year Age mx qx ax lx dx Lx Tx ex\n1920 0 0.01 0.00995 0.5 100000 995 99502 7000000 70.0\n"
)


def text(kind, years=YEARS, ages=AGES, titled=True, growth=0):
    lines = [TITLES[kind], ""] * titled + ["  Year   Age   Female   Male   Total"]
    for step, year in enumerate(years):
        numbers = "   ".join(f"{value * (1 + growth * step):.6f}" for value in VALUES[kind])
        lines += [f"  {year}  {age:>7}   {numbers} " for age in ages]
    return "\r\n".join(lines)


def read(*texts, **options):
    return gm.read_hmd(*map(io.StringIO, texts), **options)


def real(name):
    return shared_path(f"data/hmd/{name}.txt")


EXPECTED = pd.DataFrame(
    {
        "sex": ["female"] * 8 + ["male"] * 8,
        "age": [0, 1, 5, 110] * 4,
        "year": np.tile(np.repeat([1920, 1921], 4), 2),
        "deaths": np.repeat([10.0, 30.0], 8),
        "exposure": np.repeat([1000.0, 1500.0], 8),
    }
)


@pytest.mark.parametrize("kind", ["deaths", "rate"])
@pytest.mark.parametrize("titles", [(True, True), (True, False), (False, True), (False, False)])
def test_pairs_and_swaps(kind, titles):
    pair = text(kind, titled=titles[0]), text("exposure", titled=titles[1])
    pd.testing.assert_frame_equal(read(*pair), EXPECTED)
    pd.testing.assert_frame_equal(gm.read_table(*map(io.StringIO, pair)), EXPECTED)
    with pytest.raises(ValueError, match="swapped"):
        read(*pair[::-1])


def test_deaths_with_rates():
    pd.testing.assert_frame_equal(read(text("deaths"), rates=io.StringIO(text("rate"))), EXPECTED)
    with pytest.raises(ValueError, match="rates=rates"):
        read(text("deaths"), text("rate"))


def test_the_file_name_stands_in_for_a_title(tmp_path):
    path = tmp_path / "UTO.Deaths_5x1.txt"
    path.write_text(text("deaths", titled=False))
    with pytest.raises(ValueError, match="death rates and deaths"):
        gm.read_hmd(io.StringIO(text("rate")), path)
    path = tmp_path / "exposures.txt"
    path.write_text(text("exposure", titled=False))
    assert gm.read_hmd(path).equals(EXPECTED.drop(columns="deaths"))


def test_one_sex_or_the_total():
    pair = text("deaths"), text("exposure")
    assert read(*pair, sex="male").equals(EXPECTED[8:].reset_index(drop=True))
    assert read(*pair, sex="total").iloc[0].to_dict() == {
        "age": 0,
        "year": 1920,
        "deaths": 40,
        "exposure": 2500,
    }


def test_dots_are_missing():
    data = read(text("deaths").replace("30.000000", "."), text("exposure"))
    assert data.deaths.isna().tolist() == [False] * 8 + [True] * 8


def test_grouped_years_match_by_both_ends():
    with pytest.warns(gm.DataWarning, match="overlap"):
        data = read(
            text("deaths", ["1921-1924", "1925-1929"]), text("exposure", ["1921-1924", "1925-1926"])
        )
    assert set(data.year) == {1921}


def test_a_change_of_territory_is_not_counted_twice():
    years = ["1919", "1920-", "1920+", "1921"]
    with pytest.warns(gm.DataWarning, match="1920 both before"):
        data = read(text("deaths", years, ["0"], growth=1), sex="female")
    assert data.deaths.tolist() == [10, 30, 40]
    with pytest.warns(gm.DataWarning, match="mean of two counts"):
        data = read(
            text("deaths", ["1919", "1920"], ["0"]), text("population", years, ["0"], growth=1)
        )
    assert data.exposure.tolist()[:2] == [1500, 3500]


def test_cohorts_are_not_called_years():
    rates, exposure = (text(kind).replace("(period", "(cohort") for kind in ("rate", "exposure"))
    assert list(read(rates, exposure)) == ["sex", "age", "cohort", "deaths", "exposure"]
    with pytest.raises(ValueError, match="birth cohort"):
        read(rates, text("exposure"))


def test_life_tables():
    males = "Utopia, Life tables (period 1x1), Males\tLast modified: 2019\n\n" + LIFE_TABLE
    row = read(males).iloc[0]
    assert (row.sex, row.rate, row.lx, row.Lx, row.ex) == ("male", 0.01, 100000, 99502, 70)
    exposure = text("exposure", ["1920"], ["0"])
    assert read(males, exposure).deaths.tolist() == [15]
    assert read(LIFE_TABLE, exposure, sex="female").deaths.tolist() == [10]
    with pytest.raises(ValueError, match="Pass sex="):
        read(LIFE_TABLE, exposure)


def test_different_populations_warn():
    with pytest.warns(gm.DataWarning, match="'Utopia' and 'Erewhon'"):
        read(text("deaths"), text("exposure").replace("Utopia", "Erewhon"))


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        ([text("deaths"), text("exposure", ages=["0", "1", "2"])], "different age groups"),
        ([text("deaths"), text("exposure", ["1950"])], "no cell in common"),
        ([text("deaths"), text("deaths")], "deaths and deaths"),
        ([text("deaths", titled=False)] * 2, "same numbers"),
        ([text("deaths", ["1920", "1920"])], "line 8.*repeat"),
        ([text("deaths")[:-14]], "line 11: 4 fields"),
        (["<!DOCTYPE html>\n<html><body>Sign in</body></html>"], "login page"),
        (["Year Age Cohort Female Male Total\n1920 0 1920 1 1 2\n"], "Lexis triangles"),
    ],
)
def test_bad_files(texts, message):
    with pytest.raises(ValueError, match=message):
        read(*texts)


def test_read_table_names_the_reader():
    with pytest.raises(ValueError, match="read_hmd"):
        gm.read_table(io.StringIO(text("deaths")))


@pytest.mark.parametrize(
    ("name", "column"),
    [
        *((f"{n}.Deaths_1x1", "deaths") for n in ("BEL", "JMD", "NZL_MA")),
        *((f"{n}.Exposures_1x1", "exposure") for n in ("JMD", "NZL_MA", "TWN")),
        ("CAN.Deaths_5x1", "deaths"),
        ("TWN.Deaths_1x1.title_removed", "deaths"),
        ("CAN.Mx_5x1", "rate"),
        ("TWN.Mx_1x1", "rate"),
    ],
)
def test_real_files_value_by_value(name, column):
    raw = pd.read_csv(real(name), sep=r"\s+", skiprows=0 if "removed" in name else 2, na_values=".")
    np.testing.assert_allclose(
        gm.read_hmd(real(name))[column], [*raw.Female, *raw.Male], rtol=1e-14
    )


def test_real_life_table():
    raw = pd.read_csv(real("USA.bltper_1x1"), sep=r"\s+", skiprows=2)
    np.testing.assert_allclose(
        gm.read_hmd(real("USA.bltper_1x1")).iloc[:, 2:], raw.iloc[:, 2:], rtol=1e-14
    )


@pytest.mark.slow
def test_real_pairs():
    maori = gm.read_hmd(real("NZL_MA.Deaths_1x1"), real("NZL_MA.Exposures_1x1"))
    pd.testing.assert_frame_equal(maori, shared("data/maori.csv"), rtol=1e-14, atol=0)
    taiwan = gm.read_hmd(real("TWN.Mx_1x1"), real("TWN.Exposures_1x1"))
    pd.testing.assert_frame_equal(taiwan, shared("data/taiwan.csv"), rtol=0, atol=0.00501)
    with pytest.warns(gm.DataWarning, match="year 1970-2010"):
        gm.read_hmd(real("TWN.Deaths_1x1.title_removed"), real("TWN.Exposures_1x1"))


def test_two_populations_of_one_country_are_told_apart():
    deaths = text("deaths").replace("Utopia", "France, Total Population")
    exposure = text("exposure").replace("Utopia", "France, Civilian Population")
    with pytest.warns(gm.DataWarning, match="different populations"):
        read(deaths, exposure)
    assert len(read(deaths, exposure.replace("Civilian", "Total"))) == len(EXPECTED)


def test_period_deaths_with_an_untitled_cohort_file():
    unreached = "".join(f"\n1921 {age} . . ." for age in AGES[2:])
    cohorts = text("exposure", titled=False).rsplit("\r\n", 2)[0] + unreached
    with pytest.warns(gm.DataWarning, match="seems to be by birth cohort"):
        read(text("deaths"), cohorts)
