"""Warnings are silent where a number is sound, and are still given where it is not."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from support import expect_warnings, shared

import glmmort as gm

DENMARK = gm.datasets.load_denmark()
ADULTS = DENMARK.query("50 <= age <= 89 and year >= 1995")
CELLS = ["sex", "age", "year", "deaths", "exposure"]


def expected_sample(data, deaths):
    """A population with the same rates, and this many expected deaths."""
    share = deaths / data["deaths"].sum()
    return data[CELLS].assign(deaths=data["deaths"] * share, exposure=data["exposure"] * share)


def draw(data, seed):
    return data.assign(deaths=np.random.default_rng(seed).poisson(data["deaths"]))


def codes_of(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        value = call()
    return value, [record.message.code for record in caught]


# References


@pytest.mark.parametrize("formula", ["1", "sex", "sex + smooth(age)"])
def test_all_denmark_is_large_enough_for_a_cohort_of_2500_deaths(formula):
    cohort = draw(expected_sample(ADULTS, 2500), 1)
    results = gm.glm(f"deaths ~ {formula}", cohort, reference=DENMARK).fit()
    assert "taken as known" in str(results.summary())


@pytest.mark.parametrize("fitted", [False, True])
def test_the_coverage_that_a_small_reference_warns_of_is_the_closed_form(fitted):
    cells = ADULTS.query("sex == 'male' and year == 2010")
    cohort, reference = expected_sample(cells, 2500), expected_sample(cells, 4000)
    if fitted:
        reference = gm.glm("deaths ~ age", reference).fit()
    coverage = 2 * stats.norm.cdf(1.96 / np.sqrt(1 + 2500 / 4000)) - 1
    with pytest.warns(gm.IdentificationWarning, match=f"covers about {coverage:.0%}"):
        gm.glm("deaths ~ 1", cohort, reference=reference).fit()


def test_rows_that_share_a_cell_of_the_reference_share_its_error():
    cells = ADULTS.query("sex == 'male' and year == 2010")
    parts = pd.concat([expected_sample(cells, 250)] * 10, ignore_index=True)
    with pytest.warns(gm.IdentificationWarning, match="covers about 88%"):
        gm.glm("deaths ~ 1", parts, reference=expected_sample(cells, 4000)).fit()


def test_a_reference_with_a_few_deaths_in_each_cell_spoils_the_rates():
    reference = expected_sample(ADULTS, 8000)
    cohort = expected_sample(ADULTS, 200)
    with pytest.warns(gm.IdentificationWarning, match="intervals of rates are too narrow"):
        gm.glm("deaths ~ 1", cohort, reference=reference).fit()


@pytest.mark.slow
@pytest.mark.parametrize(("deaths", "is_sound"), [(50_000, True), (2500, False)])
def test_a_reference_warns_where_the_interval_of_the_ratio_misses(deaths, is_sound):
    cells = ADULTS.query("sex == 'male' and year >= 2010 and age >= 65")
    cohort, nation = expected_sample(cells, 2500), expected_sample(cells, deaths)
    covered = []
    for seed in range(0, 300, 2):
        model = gm.glm("deaths ~ 1", draw(cohort, seed), reference=draw(nation, seed + 1))
        with expect_warnings("uncertain-reference", when=not is_sound):
            lower, upper = model.fit().conf_int().iloc[0]
        covered.append(lower < 0 < upper)
    assert np.mean(covered) > 0.92 if is_sound else np.mean(covered) < 0.88


# Tests of smooth terms


def thin_cohort():
    """5,799 deaths at ages 20 to 95, of which the youngest have about one each."""
    return expected_sample(DENMARK.query("20 <= age <= 95 and year >= 2003"), 5799)


@pytest.mark.parametrize("source", ["simulated", "nhanes"])
@pytest.mark.parametrize("larger", ["smooth(age):sex", "smooth(age, year)"])
def test_two_smooth_fits_to_thousands_of_deaths_do_not_have_too_few(source, larger):
    data = draw(thin_cohort(), 1) if source == "simulated" else shared("data/nhanes_smoker.csv")
    fits = [gm.glm(f"deaths ~ sex + {terms}", data).fit() for terms in ("smooth(age)", larger)]
    with gm.silence("smoothness-as-known", "overdispersion"):
        assert gm.anova(*fits)["lr"].notna().iloc[1]


def test_the_same_deaths_are_too_few_for_a_free_level_at_each_age_of_each_sex():
    data = draw(thin_cohort(), 1)
    with gm.silence("no-deaths"):
        results = gm.glm("deaths ~ 0 + sex:C(age)", data).fit()
    with expect_warnings("few-deaths-for-test"):
        results.wald_test_terms()


@pytest.mark.slow
def test_the_likelihood_ratio_of_smooths_has_the_same_mean_with_a_hundred_times_the_deaths():
    """At a given smoothness, too few deaths would show as a shift of that mean."""
    cells = gm.aggregate(thin_cohort().drop(columns="year").assign(year=2000))
    line = gm.glm("deaths ~ sex + age", cells).fit().fittedvalues
    means = []
    for size in (1, 100):
        truth = cells.assign(deaths=line * size, exposure=cells["exposure"] * size)
        curve = f"smooth(age, df=8, smoothing={10 * size})"
        ratios = []
        for seed in range(60):
            data = draw(truth, seed)
            with gm.silence("rigid-smooth"):
                smaller = gm.glm(f"deaths ~ sex + {curve}", data).fit()
                larger = gm.glm(f"deaths ~ sex + {curve}:sex", data).fit()
            ratios.append(smaller.deviance - larger.deviance)
        means.append(np.mean(ratios))
    assert abs(means[0] - means[1]) < 0.25 * np.std(ratios)


# Marginal effects and ratios


def four_groups():
    cells = ADULTS.query("sex == 'male' and year >= 2009")
    group = cells["year"].map({2009: "a", 2010: "b", 2011: "c", 2012: "d"})
    return cells.assign(group=group, exposure=cells["exposure"] / (cells["year"] - 2008))


@pytest.mark.parametrize("family", ["poisson", "binomial"])
@pytest.mark.parametrize("term", ["group", "C(group, Treatment('c'))"])
def test_the_effect_of_a_level_is_the_change_from_the_baseline(family, term):
    data = four_groups()
    results = gm.glm(f"deaths ~ age + {term}", data, family=family).fit()
    assert results.get_margeff().margeff.notna().all()

    effects = results.get_margeff(dummy=True).margeff.drop("age")
    means = pd.Series({x: results.predict(data.assign(group=x), "rate").mean() for x in "abcd"})
    baseline = "a" if term == "group" else "c"
    assert_allclose(effects, means.drop(baseline) - means[baseline], rtol=1e-9)


def test_the_error_of_a_level_s_effect_is_the_delta_method_s():
    data = four_groups()
    results = gm.glm("deaths ~ age + group", data).fit()
    params = results.params
    at_baseline = np.exp(params["Intercept"] + params["age"] * data["age"])
    ratio = np.exp(params["group[T.c]"])
    gradient = pd.Series(0.0, params.index)
    gradient["Intercept"] = (ratio - 1) * at_baseline.mean()
    gradient["age"] = (ratio - 1) * (at_baseline * data["age"]).mean()
    gradient["group[T.c]"] = ratio * at_baseline.mean()
    error = np.sqrt(gradient @ results.cov_params() @ gradient)
    assert results.get_margeff(dummy=True).margeff_se["group[T.c]"] == pytest.approx(error)


@pytest.mark.parametrize("terms", ["age * group", "0 + group + age"])
def test_a_level_that_cannot_move_alone_still_warns(terms):
    results = gm.glm(f"deaths ~ {terms}", four_groups()).fit()
    with expect_warnings("partial-effect"):
        results.get_margeff(dummy=True)


def test_a_product_s_own_factor_is_left_out_as_lee_carter_s_alpha_is():
    written = gm.glm("deaths ~ sex + C(age) + bilinear(age, year)", ADULTS).fit()
    named = gm.LeeCarter.from_formula("deaths ~ sex", ADULTS).fit()
    pd.testing.assert_frame_equal(written.rate_ratios(), named.rate_ratios(), rtol=1e-5)
    margins = [results.get_margeff().summary_frame() for results in (written, named)]
    pd.testing.assert_frame_equal(*margins, rtol=1e-5)
    with expect_warnings("undetermined-effect"):
        written.rate_ratios("C(age)")


# Products


def li_lee(data):
    return gm.LiLee.from_formula("deaths ~ 1", data, population="sex").fit()


@pytest.mark.parametrize(
    "rows",
    [
        "country == 'ESP' and age <= 99 and year >= 1990",
        "country == 'AUS' and age <= 89",
        "country == 'SWE' and age <= 89",
        "country == 'BEL' and age <= 89",
    ],
)
def test_li_lee_on_a_whole_nation_needs_no_wider_age_groups(rows):
    assert li_lee(shared("data/hmd_countries.csv.gz").query(rows)).converged


@pytest.mark.slow
@pytest.mark.parametrize(("share", "is_sound"), [(0.4, True), (0.05, False)])
def test_a_product_warns_where_its_intervals_miss_and_not_for_the_thin_ages_of_childhood(
    share, is_sound
):
    def lee_carter(data):
        return gm.LeeCarter.from_formula("deaths ~ 1", data).fit()

    men = DENMARK.query("sex == 'male' and age < 90 and year >= 1995")
    national = lee_carter(men)
    truth = expected_sample(men.assign(deaths=national.fittedvalues), share * men["deaths"].sum())
    kappa = national.params.filter(like="kappa")
    covered, warned = [], []
    for seed in range(25):
        results, codes = codes_of(lambda seed=seed: lee_carter(draw(truth, seed)))
        lower, upper = results.conf_int().loc[kappa.index].to_numpy().T
        covered.append((lower < kappa) & (kappa < upper))
        warned.append("weak-product" in codes)
    if is_sound:
        assert np.mean(covered) > 0.92 and not any(warned)
    else:
        assert np.mean(covered) < 0.92 and np.mean(warned) > 0.9


def test_wider_groups_are_advised_where_they_clear_the_warning():
    danes = DENMARK.query("age < 90")
    with pytest.warns(gm.IdentificationWarning, match="Use wider age groups"):
        li_lee(danes)
    assert li_lee(gm.aggregate(danes, age=5)).converged


def test_smoothing_is_advised_where_wider_groups_would_not_clear_the_warning():
    cells = gm.datasets.simulate_portfolio(1e6, seed=1).drop(columns="true_rate")
    for data in (cells, gm.aggregate(cells, age=10, year=2)):
        with pytest.warns(gm.IdentificationWarning, match="would not be enough.*smooth=True"):
            gm.SelectLeeCarter.from_formula("deaths ~ 1", data).fit()
    assert gm.SelectLeeCarter.from_formula("deaths ~ 1", cells, smooth=True).fit().converged


# Convergence


def test_more_iterations_are_advised_only_where_they_help():
    model = gm.LeeCarter.from_formula("deaths ~ sex", ADULTS)
    with expect_warnings("not-converged") as caught:
        model.fit(maxiter=1)
    assert "Raise maxiter" in str(caught[0].message)
    assert model.fit(maxiter=50).converged


def test_a_search_that_stalls_does_not_advise_more_iterations():
    men = DENMARK.query("sex == 'male' and 60 <= age < 80 and year >= 1995")
    model = gm.APC.from_formula("deaths ~ 1", men)
    with pytest.warns(ConvergenceWarning, match="stalled before maxiter. Try a larger tol"):
        model.fit(method="autoregressive", tol=1e-300, maxiter=30)
    assert model.fit(method="autoregressive", tol=1e-8, maxiter=30).converged
