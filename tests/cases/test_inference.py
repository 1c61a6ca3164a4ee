"""Tests and intervals mean what they say where two features meet, or the call warns."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from estimators import population
from numpy.testing import assert_allclose
from scipy import stats
from support import danes, expect_warnings, fit, grid, redraw, shared

import glmmort as gm
from glmmort._inference.null_distributions import p_value

MEN = danes().query("year >= 1990")
SCALED = {"scale": "X2"}


def silent(call):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return call()


def simulated(null, data, count):
    rng = np.random.default_rng(1)
    return (redraw(data, null.fittedvalues, rng) for _ in range(count))


@pytest.mark.slow
def test_the_residual_bootstrap_of_sparse_survey_cells():
    model = gm.glm("deaths ~ age + sex + smoker", shared("data/nhanes_smoker.csv"))
    with expect_warnings("sparse-scale"):
        res = model.fit(**SCALED)
    found = res.bootstrap(400, seed=1, kind="residual").conf_int().loc["age"]
    assert_allclose(found, [0.0848, 0.0896], atol=5e-4)


@pytest.mark.parametrize("kind", ["residual", "parametric", "semiparametric"])
def test_a_bootstrap_of_sparse_overdispersed_cells_is_quasi_poisson(kind):
    rng = np.random.default_rng(2)
    data = MEN.assign(exposure=MEN.exposure / 500, deaths=3.0 * rng.poisson(MEN.deaths / 1500))
    res = gm.glm("deaths ~ age + year", data).fit(**SCALED)
    gaps = res.bootstrap(600, seed=1, kind=kind).conf_int() - res.conf_int()
    assert res.scale > 2.5 and (abs(gaps).max(axis=1) < 0.4 * res.bse).all()


@pytest.mark.parametrize("source", ["bladder", "lung"])
def test_the_residual_bootstrap_allows_for_the_degrees_of_freedom(source):
    data = (
        shared("data/bladder_italy.csv") if source == "bladder" else gm.datasets.load_lung_cancer()
    )
    res = fit(gm.APC, data.query("age >= 40"), fit_options=SCALED)
    ratio = res.bootstrap(500, seed=1, kind="residual").bse / res.bse
    assert ratio.median() == pytest.approx(1, abs=0.05)


@pytest.mark.slow
def test_with_cells_of_two_deaths_the_bootstrap_has_the_true_spread():
    """The log of so few deaths varies more than its analytic standard error says."""
    data, rng = shared("data/bladder_italy.csv"), np.random.default_rng(0)
    res = fit(gm.APC, data, fit_options=SCALED)
    draws = res.scale * rng.poisson(res.fittedvalues / res.scale, (300, len(data)))
    true = pd.DataFrame([fit(gm.APC, data.assign(deaths=y)).params for y in draws if y.all()]).std()
    ratio = res.bootstrap(500, seed=1, kind="residual").bse / true
    assert ratio.median() == pytest.approx(1, abs=0.1)


@pytest.mark.slow
def test_the_cohort_test_counts_what_is_estimable():
    null = gm.glm("deaths ~ C(age) + C(year)", MEN).fit()
    tables = [fit(gm.APC, rows).wald_test_terms().table for rows in simulated(null, MEN, 100)]
    assert {table.df_constraint["cohort"] for table in tables} == {50}
    assert 1 <= sum(table.pvalue["cohort"] < 0.05 for table in tables) <= 10


def test_term_tests_are_the_same_under_every_identification():
    with pytest.warns(gm.IdentificationWarning, match="aliased"):
        aliased = gm.glm("deaths ~ C(age) + C(year) + C(year - age)", MEN).fit()
    fits = [fit(gm.APC, MEN, fit_options={"method": x}) for x in ("intrinsic", "constrained")]
    fits += [aliased, gm.glm("deaths ~ C(age, Sum) + C(year) + cohort(age, year)", MEN).fit()]
    for res in fits:
        assert_allclose(res.wald_test_terms().table[1:], fits[0].wald_test_terms().table[1:], 1e-5)


@pytest.mark.slow
def test_a_second_product_is_tested_against_a_wishart_root():
    data = MEN.query("year >= 1993")
    pvalues = []
    with expect_warnings("weak-product"):
        for rows in simulated(fit(gm.LeeCarter, data), data, 60):
            two = fit(gm.LeeCarter, rows, n_factors=2)
            wald = two.wald_test_terms().table.pvalue["kappa2"]
            pvalues.append((two.compare_lr_test(fit(gm.LeeCarter, rows))[1], wald))
    rejected = (np.array(pvalues) < 0.05).sum(axis=0)
    assert (rejected <= 7).all()
    assert stats.kstest(np.array(pvalues)[:, 0], "uniform").pvalue > 0.01


@pytest.mark.parametrize(("p", "q", "rank"), [(29, 18, 1), (6, 3, 1), (12, 9, 2)])
@pytest.mark.slow
def test_wishart_roots_against_singular_values(p, q, rank):
    noise = np.random.default_rng(3).standard_normal((8000, p, q))
    sums = (np.linalg.svd(noise, compute_uv=False)[:, :rank] ** 2).sum(axis=1)
    for level in (0.5, 0.05, 0.01):
        found = p_value(np.quantile(sums, 1 - level), rank * (p + q - rank), [(p, q, rank)])
        assert found == pytest.approx(level, rel=0.3 if level < 0.05 else 0.15)
    assert p != 29 or np.quantile(sums, 0.95) == pytest.approx(97, abs=1)


@pytest.mark.parametrize(
    ("smaller", "larger", "chi_squared"),
    [
        ("C(age) + C(year)", "C(age) + bilinear(age, year)", True),
        ("C(age) + year", "C(age) + bilinear(age, year)", True),
        ("C(age) + bilinear(age, year)", "C(age) + bilinear(age, year):sex", True),
        ("C(age)", "C(age) + bilinear(age, year)", False),
        ("C(age):sex", "C(age):sex + bilinear(age, year):sex", False),
        ("C(age) + C(year)", "C(age) + C(year) + bilinear(age, year)", False),
        ("C(age) + C(year)", "C(age) + bilinear(age, year, rank=2)", False),
    ],
)
def test_only_a_product_that_vanishes_needs_the_wishart_root(smaller, larger, chi_squared):
    data = population()
    null = gm.glm(f"deaths ~ {smaller}", data).fit()
    (rows,) = simulated(null, data, 1)
    # The rows follow the smaller model, so they barely determine a product that it lacks.
    weak = not chi_squared or "bilinear" in smaller
    keeps_a_product = "bilinear" in smaller or "rank=2" in larger
    with expect_warnings("weak-product", when=weak):
        small, large = (gm.glm(f"deaths ~ {x}", rows).fit() for x in (smaller, larger))
    with expect_warnings("weak-product", when=keeps_a_product):
        statistic, pvalue, df = large.compare_lr_test(small)
    assert (pvalue == pytest.approx(stats.chi2.sf(statistic, df))) == chi_squared
    assert pvalue > 0.001


def test_a_product_is_tested_whatever_its_scale():
    data = shared("data/japan.csv").query("sex == 'male' and 40 <= age <= 89 and year > 1980")
    two = fit(gm.LeeCarter, data, n_factors=2)
    assert "loadings of beta2 kappa2 is uncertain" in " ".join(str(two.summary()).split())
    statistic, pvalue = two.wald_test_terms().table.loc["kappa2", ["statistic", "pvalue"]]
    assert pvalue < 1e-100 and statistic == pytest.approx(5347, rel=0.01)


def test_a_product_whose_loadings_sum_to_almost_nothing():
    second = (MEN.age - 74.499) * np.cos(MEN.year) / 300
    data = redraw(
        MEN, fit(gm.LeeCarter, MEN).fittedvalues * np.exp(second), np.random.default_rng(0)
    )
    with expect_warnings("weak-product"):
        two, one = (fit(gm.LeeCarter, data, n_factors=x) for x in (2, 1))
    with expect_warnings("weak-product"):
        wald = two.wald_test_terms().table.statistic["kappa2"]
    assert wald == pytest.approx(two.compare_lr_test(one)[0], rel=0.02) and wald > 100


def test_a_dispersion_of_zero_is_a_boundary():
    poisson, mixed = fit(gm.LeeCarter, MEN), fit(gm.LeeCarter, MEN, family="nb")
    with pytest.warns(gm.IdentificationWarning, match="conservative.*pearson_chi2"):
        statistic, pvalue, df = mixed.compare_lr_test(poisson)
    assert stats.chi2.sf(poisson.pearson_chi2, poisson.df_resid) < 0.01
    assert (pvalue, df) == pytest.approx((0.198, 1), abs=5e-4)
    assert pvalue == pytest.approx(stats.chi2.sf(statistic, 1) / 2)


def test_a_component_of_a_law_is_a_boundary():
    data = danes(ages=(30, 89)).query("year == 1990")
    gompertz, makeham, siler = (
        gm.MortalityLaw.from_formula("deaths ~ 1", data, law=x)
        for x in ("gompertz", "makeham", "siler")
    )
    with expect_warnings("unsupported-law"):
        gompertz, makeham, siler = gompertz.fit(), makeham.fit(), siler.fit()
    statistic, pvalue, _ = makeham.compare_lr_test(gompertz)
    assert statistic > 0.1 and pvalue == pytest.approx(stats.chi2.sf(statistic, 1) / 2)
    with pytest.warns(gm.IdentificationWarning, match="rough guide"):
        siler.compare_lr_test(makeham)


@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
def test_least_squares_has_an_exact_f_test():
    data = gm.datasets.load_lung_cancer().assign(z=lambda x: np.cos(x.index**2.0))
    small, large = (fit(gm.APC, data, f"deaths ~ {x}", errors="lognormal") for x in ("1", "z"))
    ols = smf.ols("np.log(deaths / exposure) ~ C(age) + C(year) + C(year - age) + z", data).fit()
    assert large.compare_lr_test(small)[1] == pytest.approx(ols.pvalues["z"])


def test_a_scale_on_few_degrees_of_freedom_needs_an_f_test():
    data = gm.datasets.load_lung_cancer()
    res, null = (
        fit(gm.APC, data, fit_options=SCALED),
        gm.glm("deaths ~ C(age) + C(year)", data).fit(),
    )
    for call in (res.wald_test_terms, res.deviance_table, lambda: res.compare_lr_test(null)):
        res.use_t = False
        with pytest.warns(gm.IdentificationWarning, match="use_t = True"):
            call()
        res.use_t = True
        silent(call)
    statistic, pvalue, df = res.compare_lr_test(null)
    assert pvalue == pytest.approx(stats.f.sf(statistic / df, df, res.df_resid))


def test_models_that_are_not_nested_are_not_tested_silently():
    with pytest.warns(gm.IdentificationWarning, match="not nested"):
        fit(gm.LeeCarter, MEN).compare_lr_test(fit(gm.CBD, MEN.sample(frac=1, random_state=0)))


def test_levels_with_few_deaths_are_not_tested_silently():
    data = gm.datasets.simulate_portfolio(3e5, 1).query("age >= 40")
    formula = "deaths ~ C(age) + select(age, duration)"
    with expect_warnings("no-deaths"):
        res = gm.glm(formula, data).fit()
    with pytest.warns(gm.IdentificationWarning, match="too few deaths"):
        res.wald_test_terms()
    silent(
        gm.glm(formula, gm.aggregate(data, age=[40, 60], duration=[1, 6, 10], by=[]))
        .fit()
        .wald_test_terms
    )


def test_li_lee_when_one_population_ends_first():
    parts = [
        shared(f"data/{name}.csv").query(
            "sex == 'male' and 50 <= age <= 89 and 1980 <= year <= @last"
        )
        for name, last in [("usa", 2017), ("japan", 2012)]
    ]
    data = pd.concat(parts, keys=["usa", "japan"], names=["population", None]).reset_index(0)
    assert_allclose(fit(gm.LiLee, data).params[["K[2012]", "K[2013]"]], [-9.30, -9.38], atol=5e-3)


@pytest.mark.parametrize("method", ["ml", "svd"])
@pytest.mark.parametrize("growth", [0, 20])
def test_a_change_in_the_mix_of_populations_is_not_mortality(method, growth):
    """The heavier population leaves, or grows twentyfold, while every rate falls evenly."""
    data = population().assign(
        exposure=lambda x: 1e6 * np.where((x.sex == "male") & (x.year > 2006), growth, 1)
    )
    own = 0.001 * np.cos(data.year * 2.0) * np.where(data.sex == "male", 1, -1)
    rate = np.exp(
        -5 + 0.09 * (data.age - 60) + 0.7 * (data.sex == "male") - 0.02 * (data.year - 2000) + own
    )
    res = fit(
        gm.LiLee,
        data.assign(deaths=rate * data.exposure),
        "deaths ~ 1",
        {"method": method},
        population="sex",
    )
    assert_allclose(np.diff(res.effects("K").estimate) / 12, -0.02, atol=3e-3)
    assert "mix of populations" in str(res.summary())


def test_m8_reports_the_best_fit_that_it_reached():
    data = shared("data/usa.csv").query("sex == 'male' and 60 <= age <= 89 and year >= 1980")
    with expect_warnings("weak-cohort-trend"):
        res = fit(gm.CBD, data, variant="M8", clip=3)
    assert res.converged and res.deviance == pytest.approx(6285.30, abs=5e-3)
    assert np.isfinite(res.bse).all()


@pytest.mark.parametrize("source", ["england", "denmark"])
@pytest.mark.slow
def test_m8_can_be_bootstrapped(source):
    data = (
        shared("data/england_wales_male.csv").query("55 <= age <= 89")
        if source == "england"
        else MEN
    )
    with expect_warnings("weak-cohort-trend"):
        res = fit(gm.CBD, data, variant="M8", clip=3)
    assert res.deviance == pytest.approx(min(res.fit_history["deviance"]), abs=1e-4)
    assert res.bootstrap(4, seed=1, progress=False).n_failed == 0


def test_m8_with_an_age_far_outside_the_data():
    with pytest.warns(gm.IdentificationWarning, match="so far from the ages") as caught:
        far = fit(gm.CBD, MEN, variant="M8", xc=1e5)
    assert "Leave out xc" in " ".join(str(x.message) for x in caught)
    with expect_warnings("weak-cohort-trend"):
        assert fit(gm.CBD, MEN, variant="M8").deviance <= far.deviance


def test_a_forecast_with_no_period_index_has_no_interval_of_no_width():
    with pytest.warns(gm.DataWarning, match="no period index"):
        forecast = gm.glm("deaths ~ C(age) + cohort(age, year)", MEN).fit().forecast(2)
    with pytest.warns(gm.DataWarning, match="no interval"):
        limits = forecast.conf_int()
    assert limits.loc[70].isna().all() and limits.loc[60].notna().all()
    res = gm.glm("deaths ~ C(age) + cohort(age, year) + C(year)", danes()).fit()
    assert silent(lambda: res.forecast(2).conf_int()).notna().all(axis=None)


@pytest.mark.parametrize(
    ("estimator", "groups", "named"),
    [(gm.CBD, "year", "kappa1"), (gm.LeeCarter, "age", "alpha"), (gm.APC, None, "cohort")],
)
def test_a_parameter_inside_one_cluster_is_named(estimator, groups, named):
    robust = (
        {"cov_type": "cluster", "cov_kwds": {"groups": groups}} if groups else {"cov_type": "HC0"}
    )
    with pytest.warns(gm.IdentificationWarning, match=f"too small, and can be 0: .*{named}"):
        fit(estimator, MEN, fit_options=robust)
    silent(lambda: fit(estimator, MEN, fit_options=SCALED))
    silent(lambda: gm.glm("deaths ~ age", MEN).fit(**robust))


def test_a_robust_test_of_many_hypotheses():
    model = gm.glm("deaths ~ age + C(year)", MEN)
    with pytest.warns(gm.IdentificationWarning, match="robust test of 22 hypotheses"):
        model.fit(cov_type="HC0").wald_test_terms()
    silent(model.fit(**SCALED).wald_test_terms)


@pytest.mark.parametrize(
    "model",
    [
        lambda: gm.LiLee.from_formula("deaths ~ 1", danes(None, (0, 99)), population="sex"),
        lambda: gm.LiLee.from_formula(
            "deaths ~ 1", danes(None).query("year >= 1990"), population="sex"
        ),
        lambda: gm.SelectLeeCarter.from_formula(
            "deaths ~ 1", gm.datasets.simulate_portfolio(1e6, 1)
        ),
    ],
)
def test_a_weakly_determined_scale_is_named(model):
    with expect_warnings("weak-product") as caught:
        model().fit()
    assert any("product beta kappa is weakly determined" in str(x.message) for x in caught)


def test_wider_age_groups_determine_the_scale():
    data = redraw(MEN.eval("exposure = exposure / 100"), MEN.deaths / 100, np.random.default_rng(0))
    with pytest.warns(gm.IdentificationWarning, match="weakly determined.*wider age"):
        fit(gm.LeeCarter, data)
    silent(lambda: fit(gm.LeeCarter, gm.aggregate(data.query("year > 1992"), age=10, year=5)))


def test_a_product_crossed_with_a_group_against_its_first_level():
    data = population()
    with pytest.warns(gm.IdentificationWarning, match=r"write bilinear\(age, year\):sex alone"):
        gm.glm("deaths ~ C(age) + bilinear(age, year) * sex", data).fit()
    fits = [
        silent(gm.glm("deaths ~ C(age) + sex + bilinear(age, year):sex", rows).fit)
        for rows in (data, data.replace({"sex": {"female": "women"}}))
    ]
    assert_allclose(*(x.fittedvalues for x in fits), rtol=1e-6)


@pytest.mark.parametrize("options", [{}, SCALED])
def test_constant_weights_do_not_change_a_backtest(options):
    plain = gm.backtest(fit(gm.LeeCarter, MEN, fit_options=options), 3).summary(None)
    assert options or plain.coverage_with_noise.item() == pytest.approx(0.91, abs=5e-3)
    for weight in (0.1, 10):
        weighted = fit(gm.LeeCarter, MEN, fit_options=options, weights=np.full(len(MEN), weight))
        assert_allclose(gm.backtest(weighted, 3).summary(None), plain, rtol=1e-6)


def test_a_bootstrap_of_graduated_deaths():
    smooth = gm.graduate(MEN, "whittaker_poisson")
    with pytest.warns(gm.DataWarning, match="graduated.*raw_deaths"):
        fit(gm.LeeCarter, smooth).bootstrap(2, seed=0)
    silent(lambda: fit(gm.LeeCarter, smooth, "raw_deaths ~ 1").bootstrap(2, seed=0))


def test_amounts_reach_comparisons_bootstraps_and_backtests():
    data = grid().eval("unweighted_deaths = deaths").eval("deaths = deaths * 1000")
    model, smaller = (
        gm.LeeCarter.from_formula("deaths ~ 1", data),
        gm.glm("deaths ~ C(age) + year", data),
    )
    with pytest.warns(gm.DataWarning, match="amounts"):
        res, small = model.fit(), smaller.fit()
    calls = [
        lambda x: x.bootstrap(2, seed=0),
        lambda x: gm.backtest(x, 1, 1),
        lambda x: x.compare_lr_test(small),
    ]
    scaled = model.fit(**SCALED)
    scaled.use_t = True
    for call in calls:
        with pytest.warns((gm.DataWarning, gm.IdentificationWarning), match="amounts"):
            call(res)
        call(scaled)
    with pytest.warns(gm.DataWarning, match="amounts.*unweighted"):
        gm.compare([scaled])
    silent(lambda: gm.compare([fit(gm.LeeCarter, data, "unweighted_deaths ~ 1")]))


@pytest.mark.parametrize(
    "make", [lambda x, **y: x.forecast(20, **y), lambda x, **y: x.simulate(20, 50, **y)]
)
def test_intervals_that_take_a_short_history_as_exact(make):
    res = fit(gm.LeeCarter, MEN)
    with pytest.warns(gm.DataWarning, match="cover about 8.%. Pass drift_uncertainty=True"):
        make(res).conf_int()
    silent(make(res, drift_uncertainty=True).conf_int)
    with pytest.warns(gm.DataWarning, match="only 8 periods.*Fit more years"):
        make(res, drift_uncertainty=True, lookback=8).conf_int()


@pytest.mark.parametrize(
    ("model", "biased", "remedy"),
    [
        (lambda x: gm.LeeCarter.from_formula("deaths ~ 1", x), {"method": "svd"}, "method='ml'"),
        (
            lambda x: gm.MortalityLaw.from_formula("deaths ~ 1", x, law="gompertz"),
            {"loss": "relative"},
            "loss='poisson'",
        ),
    ],
)
def test_an_estimator_that_is_biased_on_few_deaths(model, biased, remedy):
    thin = MEN.assign(exposure=MEN.exposure / 150, deaths=MEN.deaths / 150)
    with pytest.warns(gm.IdentificationWarning, match=f"biased.*{remedy}"):
        model(thin).fit(**biased)
    silent(model(thin).fit)
    silent(lambda: model(MEN.query("year % 10 == 0").eval("deaths = deaths * 9")).fit(**biased))


def test_the_autoregressive_errors_allow_for_phi_and_sigma():
    """They exceed those of the same fit with phi and sigma known, but stay of the effect's size."""
    data = gm.datasets.load_lung_cancer()
    model = gm.APC.from_formula("deaths ~ 1", data)
    res = silent(lambda: model.fit(method="autoregressive"))
    steps = np.arange(20)
    prior = res.sigma**2 / (1 - res.phi**2) * res.phi ** abs(steps[:, None] - steps)
    information = model.information(res.params)
    information[-20:, -20:] += np.linalg.inv(prior)
    known = np.sqrt(np.linalg.pinv(information, 1e-12).diagonal()[-20:])
    assert (res.effects("cohort").se / known).between(1.1, 4).all()
    assert (
        silent(lambda: model.fit(method="constrained").second_differences("cohort")).se > 0
    ).all()


@pytest.mark.parametrize("model", [gm.CBD, gm.MortalityGLM])
def test_a_wide_open_group_in_a_curve_of_age(model):
    data = gm.aggregate(danes(ages=(60, 99)), age=list(range(60, 86)))
    formula = "deaths ~ 1" if model is gm.CBD else "deaths ~ age"
    with pytest.warns(gm.IdentificationWarning, match="85\\+ enters the model as age 85.*age < 85"):
        fit(model, data, formula)
    silent(lambda: fit(model, data, formula, subset="age < 85"))


def test_a_negative_binomial_with_few_rows_for_each_parameter():
    data = danes(None, (60, 69)).query("year >= 2003")
    with pytest.warns(gm.IdentificationWarning, match="underestimated, so intervals"):
        res = fit(gm.APC, data, family="nb")
    for call in (res.wald_test_terms, res.deviance_table):
        with expect_warnings("underestimated-dispersion") as caught:
            call()
        assert "rejects too often. Fit with scale='X2'" in str(caught[0].message)
    scaled = silent(lambda: fit(gm.APC, data, fit_options=SCALED, family="nb"))
    scaled.use_t = True
    silent(scaled.wald_test_terms)


def test_a_dispersion_estimated_as_zero_is_underestimated_too():
    data = danes(None, (60, 69)).query("year >= 2003")
    data = data.assign(deaths=fit(gm.APC, data).fittedvalues.round())
    res = fit(gm.APC, data, family="nb")
    assert_allclose(res.llf, fit(gm.APC, data).llf, atol=1e-4)
    with pytest.warns(gm.IdentificationWarning, match="rejects too often.*scale='X2'"):
        res.wald_test_terms()


def test_each_aic_of_a_negative_binomial_deviance_table_has_its_own_dispersion():
    res = fit(gm.APC, danes(), fit_options=SCALED, family="nb")
    for model, formula in [("age", "C(age)"), ("age-period", "C(age) + C(year)")]:
        alone = gm.glm(f"deaths ~ {formula}", danes(), family="nb").fit()
        assert res.deviance_table().aic[model] == pytest.approx(alone.aic)


def test_a_group_whose_years_end_early_is_forecast_from_its_own():
    data = danes(None).query("sex == 'female' or year <= 2000")
    with pytest.warns(gm.IdentificationWarning, match="Not identified"):
        res = gm.glm("deaths ~ C(age):sex + C(year):sex", data).fit()
    alone = gm.glm("deaths ~ C(age) + C(year)", data.query("sex == 'male'")).fit()
    assert_allclose(res.forecast(3).rates.loc["male"], alone.forecast(15).rates.iloc[:, -3:])


def test_pairs_of_levels_when_the_baseline_has_no_deaths():
    data = grid().eval("deaths = deaths * (age > 60)")
    with pytest.warns(gm.IdentificationWarning, match="no deaths"):
        found = gm.glm("deaths ~ C(age)", data).fit().t_test_pairwise("C(age)").result_frame
    rest = gm.glm("deaths ~ C(age)", data.query("age > 60")).fit()
    pd.testing.assert_frame_equal(found, rest.t_test_pairwise("C(age)").result_frame)


def test_the_choice_of_t_tests_is_saved():
    res = gm.glm("deaths ~ age", grid()).fit(**SCALED)
    res.use_t = True
    assert pickle.loads(pickle.dumps(res)).conf_int().equals(res.conf_int())


@pytest.mark.slow
def test_a_skewed_parameter_of_a_law_warns_and_the_bootstrap_serves():
    data = MEN.query("60 <= age < 90 and year >= 2008")
    rate = 0.005 + 1e-5 * np.exp(0.11 * data["age"])
    rng = np.random.default_rng(3)
    national = redraw(data, rate * data["exposure"], rng)
    silent(fit(gm.MortalityLaw, national, law="makeham").conf_int)
    data = data.assign(exposure=data["exposure"] / 20)
    res = fit(gm.MortalityLaw, redraw(data, rate * data["exposure"], rng), law="makeham")
    with pytest.warns(gm.IdentificationWarning, match="estimates of .*a.* are positive and imp"):
        symmetric = res.conf_int().loc["a"]
    assert "they are skewed" in " ".join(str(silent(res.summary)).split())
    low, high = res.bootstrap(100, 0, progress=False).conf_int().loc["a"]
    assert symmetric[0] < low < 1e-5 < high
    assert high - res.params["a"] > res.params["a"] - low
