"""Numbers that people publish, on real data, against values that were computed independently."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import expect_warnings, shared

import glmmort as gm

DENMARK = gm.datasets.load_denmark()
OLD = DENMARK.query("50 <= age <= 89")
LAST_YEAR = OLD.query("year == 2012")


def smokers():
    return shared("data/nhanes_smoker.csv").query("smoker != 'unknown'")


def test_smokers_over_others_at_eighty():
    res = gm.glm("deaths ~ sex + smoker + smooth(age):smoker", smokers()).fit()
    ratios = res.rate_ratios("smoker", base="never", by="age")
    found = ratios.loc[(80, "current"), ["ratio", "lower", "upper"]]
    assert_allclose(found, [2.189, 1.941, 2.469], atol=1e-3)
    with expect_warnings("partial-effect"):
        res.rate_ratios("smooth(age):smoker", base=(80, "never"))


@pytest.mark.parametrize("kind", ["fit", "table"])
@pytest.mark.parametrize("weights", [None, "rows"])
def test_the_effect_of_age_includes_the_references(kind, weights):
    women, men = (LAST_YEAR[LAST_YEAR.sex == x].drop(columns="sex") for x in ("female", "male"))
    reference = gm.glm("deaths ~ age", women).fit() if kind == "fit" else women
    with expect_warnings("uncertain-reference", when=kind == "table"):
        res = gm.glm("deaths ~ age", men, reference=reference).fit()
    assert res.params["age"] < 0
    rates = res.predict(which="rate").to_numpy()
    by_hand = np.gradient(rates).mean()
    assert res.get_margeff(weights=weights).margeff["age"] == pytest.approx(by_hand, rel=0.02)


def test_marginal_effects_of_a_smooth_year_and_of_a_varying_coefficient():
    res = gm.glm("deaths ~ sex + age + smooth(year)", OLD).fit(scale="X2")
    inner = OLD.assign(year=OLD.year.clip(1974.001, 2011.999))
    later, earlier = (res.predict(inner.assign(year=inner.year + x), "rate") for x in (1e-3, -1e-3))
    assert res.get_margeff().margeff["year"] == pytest.approx((later - earlier).mean() / 2e-3, 1e-3)

    data = LAST_YEAR.assign(x=np.random.default_rng(0).normal(size=len(LAST_YEAR)))
    res = gm.glm("deaths ~ sex + smooth(age) + smooth(age):x", data).fit()
    higher, lower = (res.predict(data.assign(x=data.x + x), "rate") for x in (1e-4, -1e-4))
    with expect_warnings("partial-effect"):
        effects = res.get_margeff().margeff
    assert effects["x"] == pytest.approx((higher - lower).mean() / 2e-4, rel=1e-6)


def test_the_effect_of_sex_by_cell_and_by_person_year():
    res = gm.glm("deaths ~ sex + age", LAST_YEAR).fit()
    for options, value in [
        ({"dummy": True}, 0.01369),
        ({"weights": "rows"}, 0.01369),
        ({"weights": "exposure"}, 0.00775),
    ]:
        assert res.get_margeff(**options).margeff["sex[T.male]"] == pytest.approx(value, abs=5e-6)


def test_a_simulated_table_of_a_fitted_year_has_the_parameters_uncertainty():
    res = gm.LeeCarter.from_formula("deaths ~ 1", OLD.query("sex == 'male'")).fit()
    drawn = res.simulate(5, 2000, seed=1).life_table(2000).conf_int(age=50, term=40)
    exact = res.life_expectancy(50, year=2000, term=40)
    assert drawn.sd.item() == pytest.approx(exact.se.item(), rel=0.05)


def test_a_model_with_no_index_has_the_parameters_uncertainty():
    men = OLD.query("sex == 'male'")
    timeless, linear = (gm.glm(f"deaths ~ age{x}", men).fit() for x in ("", " + year"))
    with pytest.raises(ValueError, match=r"use sample\(\)"):
        timeless.simulate(5)
    drawn = timeless.sample(2000, seed=1).life_table().conf_int(age=50, term=40)
    assert drawn.sd.item() == pytest.approx(timeless.life_expectancy(50, term=40).se.item(), 0.05)

    paths = linear.simulate(5, 2000, seed=1)
    drawn = paths.life_table(2000).conf_int(age=50, term=40)
    exact = linear.life_expectancy(50, year=2000, term=40)
    assert drawn.sd.item() == pytest.approx(exact.se.item(), rel=0.05)
    with expect_warnings("no-period-index"):
        assert paths.life_table(2015).conf_int(age=50, term=40).sd.item() > exact.se.item()


def test_the_years_that_smoking_costs():
    res = gm.glm("deaths ~ sex + smoker * age", smokers().query("40 <= age <= 89")).fit()
    years = res.life_expectancy(40, by="smoker", base="never", where={"sex": "male"}, term=50)
    assert_allclose(years.loc["never", ["estimate", "se"]], [40.6308, 0.2120], atol=5e-5)
    current = years.loc["current"]
    error = (current.difference_upper - current.difference) / 1.959964
    assert_allclose([current.difference, error], [-8.8901, 0.3298], atol=5e-5)


def test_the_european_standard_on_groups_to_eighty_five():
    groups = gm.aggregate(DENMARK.query("year == 2012"), age=[0, 1, *range(5, 90, 5)])
    rates = gm.glm("deaths ~ sex * C(age)", groups).fit().standardize("sex", "ESP2013").rate
    assert_allclose(1e5 * rates, [927.63, 1279.15], atol=5e-3)


def test_an_area_keeps_its_own_covariate():
    rng = np.random.default_rng(1)
    cells = pd.MultiIndex.from_product([list("abcdefgh"), range(60, 80)], names=["area", "age"])
    data = cells.to_frame(index=False).assign(exposure=5000.0)
    data["income"] = np.repeat(rng.normal(size=8), 20)
    level = -0.2 * data.income + np.repeat(rng.normal(0, 0.1, 8), 20)
    data["deaths"] = rng.poisson(data.exposure * np.exp(-10 + 0.09 * data.age + level))
    res = gm.glm("deaths ~ age + income + random(area)", data).fit()

    found = res.standardize("area")
    tables = [res.life_table(where={"area": x}, closure="constant") for x in found.index]
    own = res.predict(which="rate").groupby(data.area).mean()
    assert_allclose(found.rate, own)
    assert_allclose([table.to_frame().mx.mean() for table in tables], own)

    adjusted = res.standardize("area", data[["age", "income", "exposure"]])
    assert adjusted.columns.name == "adjusted for income"
    assert_allclose(adjusted.ratio, res.rate_ratios("random(area)").ratio)


def test_a_man_of_seventy_in_no_particular_year():
    res = gm.glm("deaths ~ sex + age + random(year)", OLD).fit()
    found = res.get_prediction({"sex": "male", "age": [70]}, "linear", exclude=["random(year)"])
    assert_allclose([found.predicted[0], found.se[0]], [-3.3094, 0.0216], atol=5e-5)


def test_ordinary_years_in_germany_have_no_excess():
    data = shared("data/germany_west.csv").query("40 <= age <= 99")
    data = data.groupby(["age", "year"], as_index=False)[["deaths", "exposure"]].sum()
    covered = []
    for year in range(2010, 2020):
        past, observed = data[data.year.between(year - 10, year - 1)], data[data.year == year]
        baseline = gm.glm("deaths ~ C(age) + C(age):year", past).fit()
        found = gm.excess(observed, baseline).iloc[0]
        covered.append(found.lower < 0 < found.upper)
        with expect_warnings("uncertain-reference"):
            gm.smr(observed, baseline)
    with expect_warnings("uncertain-reference"):
        gm.glm("deaths ~ 1", observed, reference=baseline).fit()
    assert sum(covered) >= 9


def test_bladder_cancer_with_the_drift_in_the_cohorts():
    res = gm.APC.from_formula("deaths ~ 1", shared("data/bladder_italy.csv")).fit()
    cohorts = res.rate_ratios("cohort", base=1905, drift="cohort")
    found = cohorts.loc[1880, ["ratio", "lower", "upper"]]
    assert_allclose(found, [0.389287, 0.359880, 0.421096], atol=1e-6)
    assert res.rate_ratios("period", drift="cohort").ratio[1955] == pytest.approx(1.015280, 1e-6)
    assert res.age_curve(cohort=1905).estimate[60] == pytest.approx(2.68329e-4, rel=2e-6)
