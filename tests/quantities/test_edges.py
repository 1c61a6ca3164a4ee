"""The regression tools where features meet, and where a call has no meaning."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats
from simulated import insurer, population
from support import danes, expect_warnings, fit

import glmmort as gm

DANES = danes(None, (60, 79)).query("year >= 1998")
MEN = DANES.query("sex == 'male'")
THIN = population(600)


def reloaded(res, remove_data=False):
    file = io.BytesIO()
    res.save(file, remove_data)
    return gm.load(io.BytesIO(file.getvalue()))


def test_the_comparison_prints_its_aic_and_says_when_that_misleads():
    formulas = ["deaths ~ sex + age", "deaths ~ sex + age + I((age - 70) ** 2) + np.log(year)"]
    fits = [gm.glm(x, DANES).fit() for x in formulas]
    with pytest.warns(gm.DataWarning, match="overdispersed.*criterion='qaic'"):
        table = gm.compare(fits)
    text = str(table)
    assert max(map(len, text.splitlines())) <= 80 and "np.log(year)" in text
    assert f"{fits[0].aic:.1f}" in text.splitlines()[2 + (table.index.name in text)]
    assert list(table) == [
        "k",
        "llf",
        "deviance",
        "aic",
        "delta_aic",
        "weight",
        "bic",
        "mape",
        "converged",
    ]
    back = pickle.loads(pickle.dumps(table))
    assert type(table.round()) is type(back) is pd.DataFrame
    assert_frame_equal(table, back)
    with pytest.warns(gm.DataWarning, match="overdispersed"):
        gm.compare([reloaded(x, remove_data=True) for x in fits])
    assert gm.compare(fits, criterion="qaic", scale=4).qaic.min() == -fits[1].llf / 2 + 10
    with pytest.raises(ValueError, match="no quasi-AIC"):
        gm.compare([*fits, gm.glm(formulas[0], DANES, family="nb").fit()], criterion="qaic")


@pytest.mark.slow
def test_sparse_poisson_deaths_are_not_called_overdispersed():
    for seed in range(20):
        data = population(100, range(20, 90), seed=seed, shocks=0)
        fits = [gm.glm(f"deaths ~ age{x}", data).fit() for x in ("", " + year")]
        assert len(gm.compare(fits)) == 2 and "Warning" not in repr(fits[0])


def test_drop1_keeps_the_rows_and_respects_marginality():
    data = THIN.assign(z=np.where(THIN.index % 9, np.cos(THIN.index), np.nan), g=THIN.index % 2 > 0)
    res = gm.glm("deaths ~ g * age + z", data).fit()
    table = res.drop1()
    assert list(table.index) == ["z", "g:age"]
    assert table.aic["z"] == pytest.approx(gm.glm("deaths ~ g * age", data.dropna()).fit().aic)
    assert list(gm.anova(res).index) == ["Intercept", "g", "age", "z", "g:age"]
    assert (gm.anova(res).k + gm.anova(res).df_resid == res.nobs).all()
    assert list(res.model.fit_constrained("z = 0").drop1().index) == ["g:age"]
    with pytest.raises(ValueError, match="must be one of"):
        res.drop1("year")


def test_a_named_model_drops_its_own_terms():
    res = fit(gm.APC, MEN)
    table, wanted = res.drop1(), res.deviance_table()
    assert list(table.index) == ["age", "period", "cohort"]
    found = table.loc[["cohort", "period"], ["aic", "df", "pvalue"]]
    assert_allclose(found, wanted.loc[["age-period", "age-cohort"], found.columns], atol=1e-12)
    product, ages = fit(gm.LeeCarter, MEN), gm.glm("deaths ~ C(age)", MEN).fit()
    row = product.drop1().loc["beta kappa"]
    assert (row.lr, row.pvalue, row.df) == pytest.approx(product.compare_lr_test(ages), rel=1e-6)


@pytest.mark.slow
def test_the_deviance_of_smooths_is_tested_with_their_smoothness_unknown():
    def pvalues(seed):
        data = population(2000, seed=seed, shocks=0)
        data["deaths"] = np.random.default_rng(seed).poisson(
            data.exposure * np.exp(-10.3 + 0.1 * data.age)
        )
        line, curve = (gm.glm(f"deaths ~ {x}", data).fit() for x in ("age", "smooth(age, df=8)"))
        return gm.anova(line, curve).pvalue.iloc[1]

    found = np.array([pvalues(seed) for seed in range(60)])
    assert (found < 0.05).sum() <= 7 and (found < 0.3).sum() >= 8
    res = gm.glm("deaths ~ smooth(age) + random(year)", THIN).fit()
    assert_allclose(res.drop1().pvalue, res.wald_test_terms().table.pvalue[1:])


def test_anova_refuses_or_warns_of_fits_that_are_not_nested():
    line, years = (gm.glm(f"deaths ~ {x}", THIN).fit() for x in ("age", "bs(age, df=4)"))
    assert_allclose(gm.anova(years, line).pvalue[1:], gm.anova([line, years]).pvalue[1:])
    with pytest.raises(ValueError, match="not nested"):
        gm.anova(line, gm.glm("deaths ~ np.log(age)", THIN).fit())
    with pytest.raises(ValueError, match="rows differ"):
        gm.anova(line, gm.glm("deaths ~ age + year", THIN[1:]).fit())


@pytest.mark.parametrize("family", ["poisson", "binomial", "cloglog", "negative_binomial"])
def test_quantile_residuals_are_normal_where_deviance_residuals_are_not(family):
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"x": rng.normal(size=4000), "exposure": 5.0})
    rate = np.exp(-2.5 + 0.3 * data.x)
    rate *= rng.gamma(2, 0.5, len(data)) if family == "negative_binomial" else 1
    data["deaths"] = (
        rng.binomial(5, rate) if "log" in family or family == "binomial" else rng.poisson(5 * rate)
    )
    res = gm.glm("deaths ~ x", data, family=family).fit()
    assert stats.kstest(res.resid_quantile(1), "norm").pvalue > 0.01
    assert stats.kstest(res.resid_deviance, "norm").pvalue < 1e-9


def test_quantile_residuals_need_counts():
    with pytest.raises(ValueError, match="weights"):
        gm.glm("deaths ~ age", THIN, weights=THIN.age / 50).fit().resid_quantile()
    with pytest.warns(gm.DataWarning, match="not a whole number"):
        gm.glm("deaths ~ age", THIN.assign(deaths=THIN.deaths / 2)).fit().resid_quantile()
    res = gm.glm("deaths ~ age", THIN).fit()
    assert (
        res.plot_residuals("scatter", residuals="quantile").axes[0].get_ylabel()
        == "quantile residual"
    )
    assert len(res.get_influence().plot_influence(3).axes[0].texts) == 3


def test_influence_is_near_that_of_leaving_out_a_row():
    res = fit(gm.LeeCarter, MEN)
    influence = res.get_influence()
    row = influence.cooks_distance[0].idxmax()
    change = res.params - fit(gm.LeeCarter, MEN.drop(row)).params
    assert_allclose(influence.dfbetas.loc[row], change / res.bse, atol=0.08)
    with expect_warnings("few-clusters"):
        robust = res.model.fit(cov_type="HC0").get_hat_matrix_diag()
    assert_allclose(reloaded(res).get_hat_matrix_diag(), robust, atol=1e-7)


def test_a_constraint_gives_a_level_with_no_deaths_a_rate():
    data = THIN.assign(band=THIN.age // 5)
    data.loc[data.band == 11, "deaths"] = 0
    tied = gm.glm("deaths ~ C(band)", data).fit_constrained("C(band)[T.11] = C(band)[T.12]")
    merged = gm.glm("deaths ~ C(band)", data.replace({"band": {11: 12}})).fit()
    assert (tied.aic, tied.bse.iloc[1]) == pytest.approx((merged.aic, merged.bse.iloc[1]))


def test_constraints_on_a_product_last_through_refits():
    model = gm.LeeCarter.from_formula("deaths ~ 1", MEN)
    free, res = model.fit(), model.fit_constrained("beta[60] = beta[61], kappa[2011] = kappa[2012]")
    assert res.k == free.k - 2 and res.params.filter(like="beta").sum() == pytest.approx(1)
    wald = free.wald_test("beta[60] = beta[61], kappa[2011] = kappa[2012]").statistic
    assert free.compare_lr_test(res)[0] == pytest.approx(wald, rel=0.05)
    draws = reloaded(res).bootstrap(5, seed=1).params
    assert_allclose(draws["beta[60]"], draws["beta[61]"])
    earlier = res._fit.estimator.refit(lambda years: years < 2012)
    assert earlier.reported[20] == pytest.approx(earlier.reported[21])
    for constraint, reason in [
        ("beta[60] = 0.1", "no scale of its own"),
        ("alpha[60] = kappa[2000]", "no scale of its own"),
        ("alpha[60] = 1, alpha[60] = 2", "repeats or contradicts"),
        ("gamma = 0", "cannot be read"),
    ]:
        with pytest.raises(ValueError, match=reason):
            model.fit_constrained(constraint)
    with pytest.raises(ValueError, match="smooth or random"):
        gm.LeeCarter.from_formula("deaths ~ 1", MEN, smooth=True).fit_constrained(
            "kappa[2000] = kappa[2001]"
        )


def test_a_constraint_that_only_identifies_says_so():
    model = gm.APC.from_formula("deaths ~ 1", MEN)
    with pytest.warns(gm.IdentificationWarning, match="only take the place"):
        res = model.fit_constrained("cohort[1930] = cohort[1931]")
    assert res.params["cohort[1930]"] == pytest.approx(res.params["cohort[1931]"])
    assert (res.k, res.llf) == pytest.approx((model.fit().k, model.fit().llf))


def test_an_offset_in_the_formula_reaches_forecasts_and_tables():
    cells = insurer(20_000).assign(known=lambda x: -0.5 / x.duration)
    formula = "deaths ~ age + offset(-0.02 * (year - 2010)) + offset(-0.5 / duration)"
    res = reloaded(gm.glm(formula, cells).fit())
    assert_allclose(res.select_factors().iloc[:, 0], np.exp(-0.5 + 0.5 / 11))
    rates = res.forecast(2).rates
    assert_allclose(rates[2016] / rates[2015], np.exp(-0.02))
    for wrong, reason in [
        ("offset(np.log(exposure))", "count twice"),
        ("offset(age):year", "term of its own"),
        ("I(offset(age))", "term of its own"),
    ]:
        with pytest.raises(ValueError, match=reason):
            gm.glm(f"deaths ~ age + {wrong}", cells)


def test_the_log_of_a_column_as_the_only_offset_is_the_exposure():
    data = MEN.rename(columns={"exposure": "person years"})
    res = gm.glm("deaths ~ age + offset(np.log(Q('person years')))", data, exposure=None).fit()
    wanted = gm.glm("deaths ~ age", MEN).fit()
    assert_allclose(res.predict(data, "rate"), wanted.predict(which="rate"))
    assert_frame_equal(*(x.life_table(closure="gompertz").to_frame() for x in (res, wanted)))


def test_a_users_own_offset_keeps_its_meaning():
    def offset(x):
        return x - 70

    assert "offset(age)" in gm.glm("deaths ~ offset(age)", MEN).exog_names
    assert "offset" in gm.glm("deaths ~ offset", MEN.assign(offset=MEN.age)).exog_names


def test_a_cloglog_fit_as_and_with_a_reference():
    lives = MEN.assign(exposure=MEN.exposure + MEN.deaths / 2)
    nation = fit(gm.LeeCarter, lives, family="cloglog")
    q = nation.predict(which="rate")
    for family, data, wanted in [("binomial", lives, q), ("poisson", MEN, q / (1 - q / 2))]:
        town = data.assign(deaths=data.exposure * wanted)
        res = reloaded(gm.glm("deaths ~ 1", town, family=family, reference=nation).fit())
        assert res.params.item() == pytest.approx(0, abs=1e-8)
    back = gm.glm("deaths ~ 1", lives, family="cloglog", reference=fit(gm.LeeCarter, MEN)).fit()
    assert_allclose(back.forecast(3).rates, nation.forecast(3).rates, rtol=1e-3)
    cells = insurer(20_000).eval("exposure = exposure + deaths")
    res = gm.glm("deaths ~ age + np.log(duration)", cells, family="cloglog").fit()
    upper = res.get_prediction({"age": 70, "duration": 1}, "rate").conf_int()[1].item()
    assert reloaded(res.select_table()).conf_int()["upper"].loc[70].iloc[0] == pytest.approx(upper)


def test_saturated_rates_standardise_as_in_the_textbook():
    data = gm.aggregate(DANES, age=5, by="sex", year=15)
    res = gm.glm("deaths ~ C(age) * sex", data).fit()
    standard = pd.Series([4, 3, 2, 1], [60, 65, 70, 75])
    shares = data.age.map(lambda x: standard[int(str(x)[:2])]) / 10
    table = res.standardize("sex", standard, base="male")
    assert_allclose(table.rate, (shares * data.deaths / data.exposure).groupby(data.sex).sum())
    assert_allclose(
        table.se**2, (shares**2 * data.deaths / data.exposure**2).groupby(data.sex).sum()
    )
    assert table.ratio["female"] == pytest.approx(table.rate["female"] / table.rate["male"])
    assert table.ratio_upper["female"] == pytest.approx(
        table.ratio["female"] * np.exp(1.959964 * np.hypot(*(table.se / table.rate)))
    )


def test_a_standard_by_age_keeps_the_datas_years_and_must_not_skip_an_age():
    res = fit(gm.LeeCarter, DANES, "deaths ~ sex")
    own = DANES.groupby("age").exposure.sum()
    assert_allclose(res.standardize("sex", 3 * own), res.standardize("sex"))
    by_year = res.standardize(["sex", "year"], own)
    rates = res.predict({"sex": "male", "year": 2005, "age": own.index}, "rate")
    assert by_year.rate["male", 2005] == pytest.approx(np.average(rates, weights=own))
    with pytest.raises(ValueError, match="it lacks 61"):
        res.standardize("sex", own.drop(61))
    with pytest.raises(ValueError, match="No fitted row matches"):
        res.standardize("sex", own.reindex(range(60, 81), fill_value=1))
    with pytest.raises(ValueError, match="Put it in the formula"):
        res.standardize("region")


def test_rate_ratios_that_the_data_do_not_give():
    res = gm.glm("deaths ~ sex + smooth(age)", DANES).fit()
    rates = res.predict({"sex": "male", "age": [65, 75]}, "rate")
    assert res.rate_ratios("smooth(age)", 65).ratio[75] == pytest.approx(rates[1] / rates[0])
    with pytest.warns(gm.IdentificationWarning, match="identifying constraint"):
        formula = "deaths ~ C(age) + C(year) + cohort(age, year)"
        assert gm.glm(formula, MEN).fit().rate_ratios("C(year)").ratio[1:].isna().all()
    with pytest.raises(ValueError, match="no levels whose difference"):
        fit(gm.LeeCarter, MEN).rate_ratios("kappa")
    crossed = gm.glm("deaths ~ sex * age", DANES).fit()
    for call in (crossed.rate_ratios, crossed.get_margeff):
        with pytest.warns(gm.DataWarning, match="standardize"):
            call()


def test_two_way_clusters_never_give_a_standard_error_of_zero_for_a_negative_variance():
    with (
        expect_warnings("few-clusters"),
        pytest.warns(gm.IdentificationWarning, match="negative variance"),
    ):
        res = gm.glm("deaths ~ C(age) + C(year)", MEN).fit(
            cov_type="cluster", cov_kwds={"groups": ["age", "year"]}
        )
    errors = pd.concat([res.bse, res.get_prediction().se])
    assert errors.isna().any() and not (errors == 0).any()
    with pytest.warns(gm.IdentificationWarning, match="not positive"):
        assert res.wald_test_terms().table.pvalue[1:].isna().all()


def test_the_display_keeps_to_one_screen_and_escapes_labels():
    rng = np.random.default_rng(0)
    data = DANES.assign(**{f"x{i}": rng.normal(size=len(DANES)) for i in range(40)})
    data["group"] = np.where(data.index % 2, "<b>_\n" + "long" * 30, "!")
    data.loc[data.age < 63, "deaths"] = 0
    terms = " + ".join(["group", *(f"x{i}" for i in range(40)), "I(2 * x1)"])
    with expect_warnings("no-deaths", "aliased"):
        res = fit(gm.LeeCarter, data, f"deaths ~ {terms}")
    lines = repr(res).splitlines()
    assert len(lines) <= 45 and max(map(len, lines)) <= 80
    assert lines[5].startswith("Warning: There are no deaths") and "more" in repr(res)
    assert "<b>" not in res._repr_html_() and r"\_" in res._repr_latex_()
    assert repr(reloaded(res, remove_data=True)) == repr(res)


def test_anova_of_penalised_fits_heeds_offsets_the_common_scale_and_aliasing():
    def scaled(terms, **options):
        return gm.glm(f"deaths ~ {terms}", DANES, **options).fit(scale="X2")

    large = scaled("sex + year + smooth(age)")
    value = large.params["sex[T.male]"] + large.bse["sex[T.male]"]
    with pytest.warns(gm.IdentificationWarning, match="smoothness of each fit as known"):
        table = gm.anova(scaled(f"year + smooth(age) + offset({value} * (sex == 'male'))"), large)
    assert table.pvalue.iloc[1] == pytest.approx(2 * stats.norm.sf(1), abs=0.02)
    with pytest.warns(gm.IdentificationWarning, match="smoothness of each fit as known"):
        assert gm.anova(large, scaled("sex + year + C(age)")).df.iloc[1] > 10
    assert gm.anova(scaled("random(year) + sex + age")).pvalue["random(year)"] < 1e-50
    assert np.isnan(scaled("sex + age + smooth(age)").drop1().pvalue["age"])


def test_standardize_says_what_it_leaves_out():
    data = DANES.assign(
        o=DANES.age / 200 * (DANES.sex == "male"), x=np.cos(DANES.index), w=DANES.age / 70
    )
    res = gm.glm("deaths ~ sex + C(age)", data, weights="w").fit()
    assert_allclose(res.standardize("sex"), res.standardize("sex", data[["age", "exposure"]]))
    with pytest.warns(gm.DataWarning, match="no age 75, 76"):
        res.standardize("sex", pd.Series(1, range(60, 75)))
    with pytest.warns(gm.DataWarning, match="offset 'o' differs"):
        gm.glm("deaths ~ sex + age + x + offset(o)", data).fit().standardize("sex")
    grouped = data.assign(age=[f"{x}-{x + 4}" for x in data.age // 5 * 5])
    assert fit(gm.LeeCarter, grouped).standardize("age", base="65-69").ratio[65] == 1


def test_an_aliased_covariate_has_no_marginal_effect():
    with expect_warnings("aliased"):
        res = gm.glm("deaths ~ sex + age + year + born", DANES.eval("born = year - age")).fit()
    with pytest.warns(gm.IdentificationWarning, match="age, year, born"):
        assert res.get_margeff().margeff.notna().tolist() == [True, False, False, False]


def test_a_notebook_shows_rounded_tables_whose_labels_stay_text():
    data = gm.datasets.load_lung_cancer()
    fits = {"<b>age</b>": "deaths ~ C(age)", "drift": "deaths ~ C(age) + year"}
    table = gm.compare({k: gm.glm(x, data).fit() for k, x in fits.items()}, criterion="qaic")
    page = table._repr_html_()
    assert "&lt;b&gt;age&lt;/b&gt;" in page and "<b>" not in page
    assert f"<td>{table.aic.max():.1f}</td>" in page and "Scale: " in page
