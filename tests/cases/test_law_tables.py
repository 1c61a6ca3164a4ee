"""Laws whose hazard falls in old age, and laws fitted to rates or to probabilities."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import fit, shared

import glmmort as gm

MIXTURE = gm.Law("carriere", [0.013, 3.13, 7.62, 0.0287, 26.0, 11.2, 0.9583, 79.85, 11.26])
GOMPERTZ = gm.Law("gompertz", [5e-6, 0.125])


def falls():
    return pytest.warns(gm.DataWarning, match="peaks at age 98 and then falls")


def never_falls(table):
    frame = table.to_frame().loc[60:]
    return (np.diff(frame.mx) > -1e-6).all() and (np.diff(frame.ex) < 1e-6).all()


def test_taiwanese_men_in_1990():
    res = fit(gm.MortalityLaw, shared("data/taiwan.csv").query("sex == 'male' and year == 1990"))
    table = res.life_table()
    for age, years in {90: 3.96, 100: 9.37, 105: 18.59}.items():
        with falls():
            assert table.life_expectancy(age) == pytest.approx(years, abs=0.005)
    assert table.life_expectancy(0) == pytest.approx(71.57, abs=0.005)
    assert "peaks at age 98" in str(res.summary())
    assert all(never_falls(res.life_table(closure=x)) for x in ("constant", "gompertz"))


def test_every_value_that_depends_on_the_fall_warns():
    table = MIXTURE.life_table()
    trend = gm.LawSeries(dict.fromkeys(range(2000, 2005), MIXTURE)).fit_trend("m3")
    for call in (
        table.to_frame,
        lambda: table.annuity(95, 0.03),
        lambda: table.survival(95, 10),
        lambda: pickle.loads(pickle.dumps(table)).insurance(95, 0.03),
        lambda: gm.premium_table({"men": table}, 95, 0.03),
        lambda: MIXTURE.life_table(last_age=90).life_expectancy(90),
        lambda: MIXTURE.q(105),
        lambda: MIXTURE.hazard([60, 105]),
        lambda: MIXTURE.partial_expectation(100),
        lambda: trend.life_table(2010).life_expectancy(100),
    ):
        with falls():
            call()
    assert_allclose(table.survival(60, 30), MIXTURE.survival(90) / MIXTURE.survival(60))
    assert never_falls(trend.life_table(2010, closure="gompertz"))


@pytest.mark.slow
def test_a_fit_warns_of_predictions_after_the_peak():
    data = MIXTURE.life_table(closure="constant").to_frame(1e7).loc[:97].reset_index()
    res = fit(gm.MortalityLaw, data, "dx ~ 1", exposure="Lx")
    for predict in (res.predict, res.get_prediction):
        with falls():
            predict({"age": [105]}, which="rate")
    assert_allclose(res.predict({"age": [90]}, which="rate"), data.mx[90], rtol=1e-4)
    hazards = pd.DataFrame({"age": range(1, 90), "exposure": 1e6})
    hazards["deaths"] = 1e6 * MIXTURE.hazard(hazards.age)
    for each in (res, fit(gm.MortalityLaw, hazards, rate="hazard")):
        assert never_falls(each.life_table(closure="gompertz"))


@pytest.mark.parametrize("closure", ["constant", "gompertz"])
def test_a_closure_keeps_the_law_up_to_its_peak(closure):
    table = MIXTURE.life_table(closure=closure)
    frame = table.to_frame()
    assert never_falls(table)
    assert_allclose(frame.qx.loc[:97], MIXTURE.q(range(98)))
    if closure == "constant":
        assert_allclose(frame.mx.loc[98:109], frame.mx[97])
    else:
        line = np.polyfit(range(83, 98), np.log(frame.mx.loc[83:97]), 1)
        assert_allclose(frame.mx[105], np.exp(np.polyval(line, 105)))
    same = [GOMPERTZ.life_table(closure=x).to_frame() for x in (None, closure)]
    pd.testing.assert_frame_equal(*same)


def test_closing_a_table_never_gives_it_a_falling_hazard():
    table = gm.LifeTable.from_probabilities(MIXTURE.q(range(60, 90)))
    with falls():
        held = MIXTURE.close(table)
    assert never_falls(held) and never_falls(MIXTURE.close(table, closure="gompertz"))
    assert held.annuity(65, 0.03) == MIXTURE.close(table, closure="constant").annuity(65, 0.03)


def test_a_hazard_that_hardly_rises_can_only_be_held():
    law = gm.Law("inverse_weibull", [65, 43], hazard_ratio=12)
    with pytest.raises(ValueError, match="closure='constant'"):
        law.life_table(closure="gompertz")
    assert never_falls(law.life_table(closure="constant"))


@pytest.mark.parametrize("name", ["mx", "m", "rate", "death_rate"])
def test_central_rates_are_given_as_m(name):
    m = GOMPERTZ.life_table(60).to_frame().mx.loc[:95].rename(name)
    assert_allclose(
        gm.MortalityLaw.from_rates(m=m, law="gompertz").fit().params, [5e-6, 0.125], 1e-6
    )
    with pytest.warns(gm.DataWarning, match="as if it held rates.* m=.*from_probabilities"):
        assert gm.MortalityLaw.from_rates(m, "gompertz").fit().params["b"] > 0.13
    q = GOMPERTZ.q(range(60, 96)).rename(name)
    assert_allclose(
        gm.MortalityLaw.from_probabilities(q, "gompertz").fit().params, [5e-6, 0.125], 1e-6
    )


def test_rates_of_a_table_and_of_a_series_of_years():
    table = GOMPERTZ.life_table(60, 90)
    res = gm.MortalityLaw.from_rates(m=table, law="gompertz").fit()
    assert_allclose(pickle.loads(pickle.dumps(res)).law().params, GOMPERTZ.params, 1e-6)
    assert "fitted m / given m" in " ".join(str(res.summary()).split())
    frame = table.to_frame().loc[:89]
    by_m = gm.LawSeries.from_rates(m=frame.mx.to_frame(2000), law="gompertz")
    by_q = gm.LawSeries.from_probabilities(frame.qx.to_frame(2000), "gompertz")
    assert_allclose([*by_m.params.values, *by_q.params.values], [GOMPERTZ.params] * 2, 1e-6)
    for given in ({}, {"q": frame.qx, "m": frame.mx}):
        with pytest.raises(TypeError, match="either q"):
            gm.MortalityLaw.from_rates(**given)


def test_a_laws_q_for_a_group_is_not_taken_for_one_years():
    q = GOMPERTZ.q(range(60, 95, 5), width=5)
    table = gm.MortalityLaw.from_probabilities(q, "gompertz").fit().life_table(closure="constant")
    assert_allclose(table.survival(60, 20), GOMPERTZ.survival(80) / GOMPERTZ.survival(60), 1e-6)


def test_a_law_on_every_fifth_age_has_no_table_of_its_fitted_ages():
    rows = GOMPERTZ.life_table(60).to_frame().loc[60:90:5].reset_index()
    res = fit(gm.MortalityLaw, rows, "dx ~ 1", exposure="Lx", law="gompertz", width=1)
    with pytest.raises(ValueError, match=r"no row from age 61.*law\(\).life_table"):
        res.life_table(closure="gompertz")
    assert_allclose(res.law().life_table().survival(60, 1), 1 - GOMPERTZ.q(60))


def test_a_law_reads_labels_that_share_their_ends():
    frame = GOMPERTZ.life_table(60).to_frame().loc[:89]
    rows = frame.groupby(frame.index // 5 * 5).sum()
    rows = rows.assign(age=[f"{x}-{x + 5}" for x in rows.index])
    res = fit(gm.MortalityLaw, rows.reset_index(drop=True), "dx ~ 1", exposure="Lx", law="gompertz")
    assert_allclose(res.params, GOMPERTZ.params, 1e-6)
    rate = pickle.loads(pickle.dumps(res)).predict({"age": ["70-75"]}, which="rate")
    assert_allclose(rate, rows.dx[70] / rows.Lx[70], 1e-6)
