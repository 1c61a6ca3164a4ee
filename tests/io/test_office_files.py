"""The statistical offices' own files, where the folder of real data is at hand."""

import pytest
from support import expect_warnings, shared_path

import glmmort as gm


def read(*names, **options):
    return gm.read_table(*(shared_path(f"data/offices/{x}") for x in names), **options)


def test_lexis_triangles():
    with pytest.raises(ValueError, match="Lexis triangles"):
        read("ktdb_faustl.txt")


def test_social_security_administration():
    tables = read("ssa_PerLifeTables_M_Hist_TR2020.csv")
    table = gm.LifeTable.from_probabilities(tables.query("year == 2017").set_index("age").qx)
    assert round(table.life_expectancy(65), 2) == 17.89 and "exposure" not in tables


@pytest.mark.slow
def test_office_for_national_statistics():
    births = read("ons_nationallifetables3yearuk.xlsx", sheet="2017-2019").query("age == 0")
    assert births[["sex", "qx", "ex"]].to_numpy().tolist() == [
        ["male", 0.004267, 79.37],
        ["female", 0.003536, 83.06],
    ]


def test_destatis():
    with expect_warnings("totals-left-out", "missing-labels"):
        deaths = read("destatis_12613-0003.csv", values="deaths")
    assert deaths.query("year == 2019").deaths.sum() == 939_520
    with pytest.warns(gm.DataWarning, match="31 December.*mean of two counts"):
        sums = read("destatis_12411-0005.csv", values="exposure").groupby("year").sum()
    assert sums.population[2019] == 83_166_711
    assert sums.exposure[2019] == sums.population[[2018, 2019]].mean()


def test_eurostat():
    with expect_warnings("totals-left-out"):
        counts = read("eurostat_demo_pjan_1_Data.csv", values="population")
    assert counts.query("sex == 'male'").population.sum() == 217_069_355
    assert counts.attrs["open_age"] == 100


def test_statistics_sweden():
    counts = read("scb_population_0000053A.csv", values="population")
    assert counts.query("year == 2019").population.sum() == 10_327_589


def test_lone_matrices():
    austria = read("austria_Sterbetafeln_1947-2022.xlsx", sheet="M", values="probability")
    assert austria.query("year == 2019").qx.sum() == pytest.approx(4.692228, abs=1e-6)
    japan = read("wpp2019_mxM.txt", values="rate").query("name == 'Japan' and year == 2015")
    table = gm.LifeTable.from_rates(japan.set_index("age").rate, sex="male")
    assert round(table.life_expectancy(), 2) == 81.28


def test_insee():
    with pytest.warns(gm.DataWarning, match="age reached"):
        q = read("insee_hyp_mortalite_FM.xls", sheet="centralH", values="probability")
    assert q.query("age == 0 and year == 2013").qx.item() == pytest.approx(0.00318054, abs=5e-9)
