"""Every estimator's fit can be tested by age, and its forecast priced by year of issue."""

import numpy as np
import pytest
from estimators import (
    CASES,
    CROSSED,
    STAGED,
    TIMELESS,
    UNBOUNDED,
    crossed_data,
    crossed_fit,
    data_of,
    fitted,
)
from numpy.testing import assert_allclose
from support import expect_warnings

import glmmort as gm

VARIANTS = [x for x in CROSSED if x[1] in ("plain", "sparse", "grouped", "weighted")]
MEN = {"where": {"sex": "male"}}


@pytest.mark.parametrize(("name", "variant"), VARIANTS)
def test_graduation_tests_sum_the_deviations_of_the_fit(name, variant):
    res, data = crossed_fit(name, variant), crossed_data(name, variant)
    refusals = {
        "no hat matrix": name in STAGED,
        "to rates": name == "apc_lognormal",
        "nothing to test": name == "glm_smooth" and variant != "sparse",
        "did not converge": (name, variant) == UNBOUNDED,
    }
    if reason := next((x for x, holds in refusals.items() if holds), None):
        with pytest.raises(ValueError, match=reason):
            gm.graduation_tests(res, by="sex")
        return
    tests = gm.graduation_tests(res, by="sex", least_expected=1e-9)
    assert tests.pvalue.between(0, 1).all()
    if CASES[name][3].get("family", "poisson") == "poisson":
        weights = data.w if variant == "weighted" else 1
        men = data.assign(gap=(data.deaths - res.fittedvalues) * weights)
        men = men.assign(mu=res.fittedvalues * weights).query("sex == 'male'")
        sums = men.groupby("age")[["gap", "mu"]].sum()
        found = tests.loc[("male", "chi-squared")]
        assert found.statistic == pytest.approx((sums.gap**2 / sums.mu).sum())
        assert 1 <= found.df <= len(sums)


def cohort_options(res):
    return {"cohort_order": (0, 1, 0)} if "cohort" in str(res.effect_names) else {}


@pytest.mark.parametrize("name", [x for x in CASES if x not in TIMELESS])
def test_a_generation_meets_each_year_of_the_forecast_in_turn(name):
    res, data = fitted(name), data_of(name)
    if "duration" in data:  # Its durations start at 6, and a table needs the first.
        res = (
            CASES[name][0]
            .from_formula(CASES[name][2], data.eval("duration = duration - 5"), **CASES[name][3])
            .fit(**CASES[name][4])
        )
    forecast, first = res.forecast(5, **cohort_options(res)), data.year.max() + 1
    age = data.age.min()
    table = forecast.select_table(issue_year=first + 1, **MEN)
    for s in range(4):
        of_year = forecast.select_table if "duration" in data else forecast.life_table
        period = of_year(first + 1 + s, **MEN)
        wanted = 1 - period.survival(age, s + 1) / period.survival(age, s)
        grouped = "duration" in data and 0.01  # A select table spreads a group over single ages.
        assert table.to_frame().loc[age, s + 1] == pytest.approx(wanted, rel=grouped or 1e-9)
    with pytest.raises(ValueError, match="Forecast further"):
        table.premium(age, 0.03, term=6)


def test_a_simulation_gives_intervals_about_the_forecast():
    men = gm.datasets.load_denmark().query("sex == 'male' and 50 <= age < 90 and year >= 1995")
    res, options = gm.LeeCarter.from_formula("deaths ~ 1", men).fit(), {"closure": "gompertz"}
    central = res.forecast(70).select_table(issue_year=2015, **options)
    cohort = res.forecast(70).life_table(cohort=1955, **options)
    assert central.annuity(60, 0.03, term=30) == pytest.approx(cohort.annuity(60, 0.03, term=30))
    assert central.annuity(60, 0.03) == pytest.approx(cohort.annuity(60, 0.03), rel=0.01)
    simulation = res.simulate(70, 200, seed=1)
    with expect_warnings("indices-as-known"):
        sample = simulation.select_table(issue_year=2015, **options)
    limits = sample.conf_int("reserve", 60, [0.02, 0.03], duration=10).iloc[0]
    assert limits.lower < central.reserve(60, [0.02, 0.03], 10) < limits.upper
    with expect_warnings("indices-as-known"):
        paths = simulation.life_table(cohort=1955).annuity(60, 0.03, term=30)
    assert_allclose(sample.annuity(60, 0.03, term=30), paths)
    assert np.all(sample.scaled(1.5).premium(60, 0.03) > sample.premium(60, 0.03))
