"""The whole effect of a variable, as ratios and as marginal effects, and predictions in part."""

import copy

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.api import families
from support import expect_warnings

import glmmort as gm
from glmmort._uncertainty.simultaneous import simultaneous_multiple

DANES = gm.datasets.load_denmark().query("60 <= age < 80 and year >= 2006")
CROSSED = gm.glm("deaths ~ sex * (age + I(age**2)) + C(year)", DANES).fit()


def test_ratios_by_age_are_statsmodels_contrasts():
    formula = "deaths ~ sex * I(age - 70) + C(year)"
    theirs = smf.glm(formula, DANES, family=families.Poisson(), exposure=DANES.exposure).fit()
    contrast = theirs.t_test("sex[T.male] + 5 * sex[T.male]:I(age - 70)")
    found = gm.glm(formula, DANES).fit().rate_ratios("sex", by="age").loc[(75, "male")]
    assert_allclose(np.log(found[["lower", "upper"]]), contrast.conf_int()[0], rtol=1e-6)
    assert found.pvalue == pytest.approx(contrast.pvalue, rel=1e-3)


def test_the_base_of_a_number_can_be_any_value():
    found = CROSSED.rate_ratios(variable="age", base=62.5, by="sex")
    rates = CROSSED.predict({"sex": "male", "year": 2008, "age": [62.5, 79]}, "rate")
    assert found.ratio["male", 79] == pytest.approx(rates[1] / rates[0])
    assert found.ratio["male", 62.5] == 1 and len(found) == 2 * 21
    line = gm.glm("deaths ~ sex + age", DANES).fit()
    assert line.rate_ratios("age", 60).ratio[70] == pytest.approx(
        line.rate_ratios("age").ratio.item() ** 10
    )


def test_a_ratio_that_depends_on_other_columns_says_that_it_is_a_mean():
    found = CROSSED.rate_ratios("sex")
    assert found.columns.name == "averaged over age"
    standardised = CROSSED.standardize("sex")[["ratio", "ratio_lower", "ratio_upper"]]
    assert_allclose(found[["ratio", "lower", "upper"]], standardised)
    assert CROSSED.rate_ratios("sex", by="age").columns.name is None


def test_the_base_is_the_formulas_baseline():
    res = gm.glm("deaths ~ C(sex, Treatment('male')) * age", DANES).fit()
    assert (res.rate_ratios("sex", by="age").ratio.xs("male", level="sex") == 1).all()
    assert res.get_margeff(weights="rows").margeff["sex[T.female]"] < 0


def test_a_reference_that_differs_by_the_variable_is_in_its_ratio():
    reference = DANES.groupby(["sex", "age"], as_index=False)[["deaths", "exposure"]].sum()
    reference["rate"] = reference.pop("deaths") / reference.pop("exposure")
    res = gm.glm("deaths ~ sex", DANES.query("year == 2012"), reference=reference).fit()
    rates = res.predict({"sex": ["female", "male"], "age": 70}, "rate")
    assert res.rate_ratios("sex", by="age").ratio[70, "male"] == pytest.approx(rates[1] / rates[0])
    with expect_warnings("partial-effect"):
        res.get_margeff(dummy=True)


def test_an_age_with_no_deaths_does_not_hide_the_ratio_of_the_sexes():
    data = DANES.assign(deaths=DANES.deaths * (DANES.age != 60))
    with expect_warnings("no-deaths"):
        res = gm.glm("deaths ~ sex + C(age)", data).fit()
    found = res.rate_ratios("sex", by="age").ratio.xs("male", level="sex")
    assert_allclose(found, np.exp(res.params["sex[T.male]"]))


def test_an_aliased_variable_has_no_ratio_or_effect():
    with expect_warnings("aliased"):
        res = gm.glm("deaths ~ age + year + born", DANES.eval("born = year - age")).fit()
    with expect_warnings("undetermined-effect"):
        assert res.rate_ratios("age", base=60).ratio.iloc[1:].isna().all()
    with expect_warnings("undetermined-effect"):
        assert res.get_margeff(weights="exposure").margeff.isna().all()


def test_without_the_data_a_ratio_that_needs_no_exposure_is_the_same():
    res = copy.copy(CROSSED)
    res.remove_data()
    assert_allclose(res.rate_ratios("sex", by="age"), CROSSED.rate_ratios("sex", by="age"))
    with expect_warnings("partial-effect"):
        res.rate_ratios("sex")
    with pytest.raises(ValueError, match="needs the data"):
        res.rate_ratios("sex", by="year")


def test_arguments_that_name_nothing():
    for arguments, options, text in [
        (("sex",), {"by": "region"}, "by names 'region'"),
        (("sex",), {"by": "sex"}, "whose own levels"),
        (("sex", "other"), {"by": "age"}, "no level 'other'"),
        (("C(year)",), {"by": "age"}, "whole effect of a variable"),
        ((), {"by": "age"}, "whole effect of a variable"),
    ]:
        with pytest.raises(ValueError, match=text):
            CROSSED.rate_ratios(*arguments, **options)


@pytest.mark.parametrize("df", [np.inf, 7])
def test_the_simultaneous_multiple_has_its_closed_forms(df):
    one_line = np.outer([1.0, -2, 3, 0], [1.0, -2, 3, 0])
    assert simultaneous_multiple(one_line, df, 0.05) == pytest.approx(stats.t.isf(0.025, df))
    angles = np.linspace(0, np.pi, 200)
    circle = np.cos(angles[:, None] - angles)
    scheffe = (stats.chi2.isf(0.05, 2) if np.isinf(df) else 2 * stats.f.isf(0.05, 2, df)) ** 0.5
    assert simultaneous_multiple(circle, df, 0.05) == pytest.approx(scheffe, rel=1e-4)
    sidak = stats.norm.isf((1 - 0.95 ** (1 / 20)) / 2)
    assert simultaneous_multiple(np.eye(20), np.inf, 0.05) == pytest.approx(sidak, abs=0.03)


def test_the_band_holds_the_whole_of_as_many_drawn_curves_as_it_says():
    res = gm.glm("deaths ~ sex + bs(age, df=6):sex + year", DANES).fit()
    band = res.rate_ratios("sex", by="age").xs("male", level="sex")
    sample, rows = res.sample(4000, seed=1), pd.DataFrame({"age": band.index, "year": 2010})
    men, women = (sample.predict(rows.assign(sex=x), "rate").to_numpy() for x in ("male", "female"))
    inside = (men / women > band.simultaneous_lower.to_numpy()) & (
        men / women < band.simultaneous_upper.to_numpy()
    )
    assert inside.all(axis=1).mean() == pytest.approx(0.95, abs=0.012)


def test_the_plot_draws_the_table():
    table = CROSSED.rate_ratios("sex", by="age").xs("male", level="sex")
    (panel,) = CROSSED.plot_rate_ratios("sex", by="age").axes
    dotted = [line.get_ydata() for line in panel.lines if line.get_gid() == "simultaneous"]
    assert_allclose(dotted, table[["simultaneous_lower", "simultaneous_upper"]].T)
    assert_allclose(panel.lines[0].get_xydata(), table.ratio.reset_index())
    assert panel.get_xlabel() == "age"
    (points,) = CROSSED.plot_rate_ratios("sex").axes
    assert [x.get_text() for x in points.get_xticklabels()] == ["female", "male"]


@pytest.mark.parametrize("method", ["dydx", "eydx", "eyex", "dyex"])
def test_the_effect_of_a_number_goes_through_its_polynomial_and_interaction(method):
    b, male = CROSSED.params, DANES.sex == "male"
    slopes = b["age"] + 2 * b["I(age ** 2)"] * DANES.age
    slopes += male * (b["sex[T.male]:age"] + 2 * b["sex[T.male]:I(age ** 2)"] * DANES.age)
    slopes *= CROSSED.predict(which="rate") if method.startswith("dy") else 1
    slopes *= DANES.age if method.endswith("ex") else 1
    found = CROSSED.get_margeff(method=method, weights="exposure").margeff
    assert found["age"] == pytest.approx(np.average(slopes, weights=DANES.exposure), rel=1e-7)
    by_row = CROSSED.get_margeff("all", method, weights="rows").margeff
    assert_allclose(by_row["age"], slopes, rtol=1e-6)
    assert ("sex[T.male]" in found) == method.endswith("dx")


def test_by_variable_is_statsmodels_by_column_where_each_variable_is_one_column():
    data = DANES.assign(male=(DANES.sex == "male") * 1, x=np.cos(DANES.index))
    res = gm.glm("deaths ~ male + age + x", data).fit()
    for dummy in (False, True):
        ours, theirs = (res.get_margeff(dummy=dummy, weights=x) for x in ("rows", None))
        assert_allclose(
            ours.summary_frame().loc[theirs.margeff.index], theirs.summary_frame(), 1e-6
        )
    held = res.get_margeff(atexog={"age": 70}, weights="rows").margeff
    assert held["x"] == pytest.approx(res.get_margeff(atexog={"age": 70}).margeff["x"])


@pytest.mark.parametrize("terms", ["C(age)", "age + I(age >= 70)", "age + np.floor(age / 5)"])
def test_a_number_that_is_read_in_steps_has_the_slope_between_its_neighbours(terms):
    data = DANES.query("sex == 'male' and year == 2012")
    res = gm.glm(f"deaths ~ {terms}", data).fit()
    by_row = res.get_margeff("all", weights="rows").margeff["age"]
    assert_allclose(by_row, np.gradient(res.predict(which="rate")))


def test_codes_are_a_factor_and_random_levels_have_no_effect():
    data = DANES.assign(code=DANES.age % 3 * 10, area=DANES.index % 7)
    with expect_warnings("zero-variance"):
        res = gm.glm("deaths ~ age + C(code) + random(area)", data).fit(scale="X2")
    assert set(res.get_margeff(weights="rows").margeff.index) == {"age", "code[T.10]", "code[T.20]"}
    with pytest.raises(ValueError, match="at='overall' or 'all'"):
        res.get_margeff("mean", weights="exposure")


def test_excluded_terms_are_the_fits_own_effects():
    men = DANES.query("sex == 'male'")
    res = gm.LeeCarter.from_formula("deaths ~ 1", men).fit()
    for name in ("kappa", "beta", "beta kappa"):
        found = res.get_prediction({"age": range(60, 80)}, "linear", exclude=name)
        assert_allclose(np.c_[found.predicted, found.se], res.effects("alpha")[["estimate", "se"]])
    apc = gm.APC.from_formula("deaths ~ 1", men).fit()
    cohorts = apc.effects("cohort").estimate[men.year - men.age].to_numpy()
    assert_allclose(
        apc.predict(which="linear", exclude="cohort"), apc.predict(which="linear") - cohorts
    )
    with pytest.raises(ValueError, match="no term 'gamma' to exclude; it has alpha, beta, kappa"):
        res.predict(exclude=["gamma"])


def test_a_level_with_no_deaths_is_zero_only_while_its_term_is_kept():
    data = DANES.assign(deaths=DANES.deaths * (DANES.age != 65) * (DANES.year != 2010))
    data = data.assign(shock=(data.year == 2010) * 1.0)
    with expect_warnings("no-deaths"):
        res = gm.glm("deaths ~ sex + C(age) + year + shock", data).fit()
    for excluded, zero in [
        (["sex", "year"], (data.age == 65) | (data.year == 2010)),
        (["C(age)"], data.year == 2010),
        (["shock"], data.age == 65),
    ]:
        assert list(res.predict(data, exclude=excluded) == 0) == list(zero)


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_the_ratio_is_the_rate_over_the_references(family):
    women, men = (DANES[DANES.sex == x].drop(columns="sex") for x in ("female", "male"))
    reference = gm.glm("deaths ~ age + year", women, family=family).fit()
    res = gm.glm("deaths ~ age", men, reference=reference, family=family).fit()
    ratio = res.get_prediction(men, "ratio")
    assert_allclose(ratio.predicted, res.predict(men, "rate") / reference.predict(men, "rate"))
    if family == "poisson":
        at_seventy = res.get_prediction({"age": [70]}, "ratio").conf_int()
        assert_allclose(np.log(at_seventy), res.t_test([1, 70]).conf_int())
    with pytest.raises(ValueError, match="the model has none"):
        reference.predict(which="ratio")
