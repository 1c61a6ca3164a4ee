import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import shared

import glmmort as gm

SINGLE = np.arange(121)
TRUTH = gm.LifeTable.from_rates(
    0.005 * 0.05**SINGLE + 2e-4 + 2e-5 * np.exp(0.1 * (SINGLE + 0.5)), SINGLE
).to_frame(radix=1e7)


def stationary(lower):
    rows = TRUTH.reset_index().rename(columns={"dx": "deaths", "Lx": "exposure"})
    rows = rows[rows.age >= lower[0]]
    return gm.aggregate(rows[["age", "deaths", "exposure"]], age=list(lower))


@pytest.mark.parametrize("lower", [range(15, 101, 5), range(0, 86, 5), [0, 1, *range(5, 91, 5)]])
def test_single_ages_are_recovered_from_groups(lower):
    frame = gm.graduated_life_table(stationary(lower)).to_frame()
    assert list(frame.index) == list(range(lower[0], 121))
    assert_allclose(frame.mx.loc[30:100], TRUTH.mx.loc[30:100], rtol=0.02)
    assert_allclose(frame.ex.loc[[lower[0], 65]], TRUTH.ex.loc[[lower[0], 65]], atol=0.03)


def test_the_spline_keeps_each_groups_graduated_rate():
    data = stationary(range(30, 101, 5))
    frame = gm.graduated_life_table(data, "whittaker", order=3).to_frame().loc[:79]
    groups = frame.groupby(frame.index // 5).sum()
    assert_allclose(groups.dx / groups.Lx, gm.graduate(data[:-1], "whittaker", order=3).rate[:10])


def test_the_tail_is_weighted_least_squares():
    rng = np.random.default_rng(6)
    data = pd.DataFrame({"age": range(50, 100), "exposure": np.linspace(5000, 100, 50)})
    data["deaths"] = rng.poisson(data.exposure * 3e-5 * np.exp(0.095 * data.age))
    used = data[(data.age >= 75) & (data.age < 99)]
    line = np.polyfit(used.age, np.log(used.deaths / used.exposure), 1, w=used.deaths**0.5)
    rates = gm.graduated_life_table(data, tail_from=85, fit_from=75).to_frame().mx.loc[85:]
    assert_allclose(rates, np.exp(np.polyval(line, rates.index)))


def test_a_table_for_each_group_with_years_pooled():
    data = gm.aggregate(gm.datasets.load_denmark().query("year >= 2010"), age=5)
    tables = gm.graduated_life_table(data, by="sex")
    men = gm.aggregate(data[data.sex == "male"], year="all")
    assert_allclose(tables["male"].to_frame(), gm.graduated_life_table(men).to_frame())
    assert set(tables) == {"female", "male"}
    with pytest.raises(ValueError, match="several groups of sex"):
        gm.graduated_life_table(data)


def test_too_few_groups():
    with pytest.raises(ValueError, match="three closed"):
        gm.graduated_life_table(stationary([70, 75, 80]))
    with pytest.raises(ValueError, match="lower fit_from"):
        gm.graduated_life_table(stationary(range(40, 86, 5)), fit_from=80)


@pytest.mark.parametrize("sex", ["female", "male"])
def test_taiwan_from_five_year_groups(sex):
    rows = shared("data/taiwan.csv").query("sex == @sex and year == 2007 and age >= 15")
    single = rows[rows.age <= 100]
    direct = gm.LifeTable.from_rates(single.deaths / single.exposure, single.age)
    groups = gm.aggregate(rows, age=list(range(15, 101, 5)))
    for method, most in [("whittaker_poisson", 0.11), ("whittaker", 0.33)]:
        table = gm.graduated_life_table(groups, method)
        assert_allclose(
            table.life_expectancy([15, 65]), direct.life_expectancy([15, 65]), atol=most
        )
        assert_allclose(table.premium(30, 0.05, 20), direct.premium(30, 0.05, 20), rtol=0.01)
