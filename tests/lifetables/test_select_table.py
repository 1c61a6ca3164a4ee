import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmmort as gm

ULTIMATE = {40: 0.003, 41: 0.0035, 42: 0.004}


def attained(ages, factors=(0.5, 0.7, 0.9)):
    ultimate = pd.Series(3e-5 * np.exp(0.095 * np.array(ages)), index=ages)
    columns = {year: factor * ultimate for year, factor in enumerate(factors, 1)}
    return pd.DataFrame({**columns, "ultimate": ultimate})


@pytest.mark.parametrize(
    "select",
    [
        {40: [0.001, 0.002]},
        pd.DataFrame([[0.001, 0.002]], index=[40]),
        pd.DataFrame({"2": [0.002], "1": [0.001]}, index=[40]),
    ],
)
def test_three_year_term(select):
    table = gm.SelectTable(select, ULTIMATE)
    assert_allclose(table.insurance(40, 0.05, term=3), 0.00620962, atol=5e-9)
    assert_allclose(table.ultimate.insurance(40, 0.05, term=3), 0.00945515, atol=5e-9)
    assert list(table.to_frame().columns) == [1, 2, "ultimate", "attained_age"]
    assert list(table.to_frame().loc[40]) == [0.001, 0.002, 0.004, 42]
    with pytest.warns(gm.DataWarning, match="stops at age 42"):
        table.insurance(40, 0.05)


def test_rows_are_diagonals_of_attained_age():
    rates = attained(range(20, 101))
    table = gm.SelectTable.from_attained(rates.iloc[::-1, ::-1])
    m = pd.Series([rates.loc[50, 1], rates.loc[51, 2], rates.loc[52, 3], *rates.ultimate.loc[53:]])
    assert_allclose(table.to_frame().loc[50].iloc[:4], (m / (1 + m / 2))[:4])
    own = gm.LifeTable.from_rates(m, range(50, 101))
    assert_allclose(table.premium(50, 0.03, 20), own.premium(50, 0.03, 20))
    assert_allclose(table.life_table(50).annuity(52, 0.03), own.annuity(52, 0.03))
    assert table.life_expectancy(50) > table.ultimate.life_expectancy(50)


def test_without_selection_it_is_the_life_table():
    rates = attained(range(101), factors=(1, 1))
    table = gm.SelectTable.from_attained(rates, sex="male")
    plain = gm.LifeTable.from_rates(rates.ultimate, sex="male")
    assert_allclose(table.life_expectancy([0, 40, 99]), plain.life_expectancy([0, 40, 99]))


def test_a_groups_rate_holds_over_its_ages():
    rates = attained(range(15, 75, 5))
    frame = gm.SelectTable.from_attained(rates, probabilities=True).to_frame()
    assert list(frame.index) == list(range(15, 75))
    expected = [rates.loc[40, 1], rates.loc[40, 2], rates.loc[45, 3], rates.ultimate[45], 46]
    assert list(frame.loc[43]) == expected
    assert list(frame.loc[73].isna()) == [False, False, True, True, False]
    opened = gm.SelectTable.from_attained(rates.rename(index={70: "70+"}), probabilities=True)
    assert list(opened.to_frame().loc[74].iloc[:4]) == list(rates.loc[70])


def test_gompertz_closure_continues_the_groups():
    rates = attained(range(15, 75, 5))
    table = gm.SelectTable.from_attained(rates, closure="gompertz")
    abridged = gm.LifeTable.from_rates(rates.ultimate, closure="gompertz")
    assert_allclose(table.ultimate.to_frame().qx.loc[75:], abridged.to_frame().qx.loc[75:])
    assert_allclose(table.insurance(40, 0), 1)


def test_a_missing_cell_stops_only_the_values_that_need_it():
    rates = attained(range(20, 101))
    full = gm.SelectTable.from_attained(rates)
    rates.loc[32, 3] = rates.loc[20:22, "ultimate"] = np.nan
    table = gm.SelectTable.from_attained(rates)
    assert np.isnan(table.to_frame().loc[30, 3]) and table.ultimate.ages[0] == 23
    assert_allclose(table.premium([20, 31], 0.03), full.premium([20, 31], 0.03))
    for method in ("insurance", "premium", "annuity"):
        assert_allclose(*(getattr(each, method)(30, 0.03, term=2) for each in (table, full)))
    assert_allclose(table.annuity(30, 0.03, term=3), full.annuity(30, 0.03, term=3))
    for call in (lambda: table.insurance(30, 0.03, term=3), lambda: table.life_table(30)):
        with pytest.raises(ValueError, match="policy year 3 at attained age 32"):
            call()
    rates.loc[100, "ultimate"] = np.nan
    with pytest.raises(ValueError, match="ultimate column at attained age 100"):
        gm.SelectTable.from_attained(rates).life_expectancy(50)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gm.SelectTable({40: [1.5]}, ULTIMATE), "between 0 and 1"),
        (lambda: gm.SelectTable({"40-44": [0.1]}, ULTIMATE), "single whole ages"),
        (lambda: gm.SelectTable({40: [0.1]}, ULTIMATE).annuity(41, 0.03), "no issue age 41"),
        (lambda: gm.SelectTable({30: [0.1]}, ULTIMATE).annuity(30, 0.03), "attained age 31"),
        (lambda: gm.SelectTable.from_attained(attained([40, 41]).drop(columns=2)), "no gap"),
        (lambda: gm.SelectTable.from_attained(attained([40, 41])[[1, 2]]), "'ultimate'"),
        (lambda: gm.SelectTable.from_attained(-attained([40, 41])), "not negative"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
