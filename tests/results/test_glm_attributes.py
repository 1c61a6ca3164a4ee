"""The attributes that a fit and its model share with statsmodels' GLM."""

import copy

import numpy as np
import pytest
import statsmodels.api as sm
from estimators import CASES, CONVERGED, SMOOTH, crossed_data, crossed_fit, data_of, fitted
from numpy.testing import assert_allclose
from support import danes, expect_warnings, grid

import glmmort as gm


@pytest.mark.parametrize(
    "name", ["lee_carter", "lee_carter_negative_binomial", "glm_smooth", "law"]
)
def test_the_family_gives_the_likelihood_of_counts_at_mu(name):
    results = fitted(name)
    deaths = results.model.endog
    assert results.family.loglike(deaths, results.mu) == pytest.approx(results.llf)
    assert results.family.deviance(deaths, results.mu) == pytest.approx(results.deviance)
    assert results.mu.equals(results.fittedvalues)


@pytest.mark.parametrize("family", ["binomial", "cloglog"])
def test_a_binomial_family_has_the_link_and_the_trials(family):
    data = grid()
    results = gm.LeeCarter.from_formula("deaths ~ 1", data, family=family).fit()
    assert_allclose(results.family.link(results.mu), results.predict(which="linear"))
    proportions = data.deaths / data.exposure
    assert results.family.loglike(proportions, results.mu) == pytest.approx(results.llf)


def test_log_normal_errors_are_gaussian_on_the_log_rates():
    results = fitted("apc_lognormal")
    log_rates = np.log(results.model.endog / results.model.exposure)
    assert isinstance(results.family, sm.families.Gaussian)
    assert results.family.deviance(log_rates, results.mu) == pytest.approx(results.deviance)


def test_a_dispersion_of_zero_is_the_poisson_family():
    results = gm.glm("deaths ~ age + year", grid(), family="negative_binomial").fit()
    assert results.dispersion == 0
    assert isinstance(results.family, sm.families.Poisson)


def test_the_family_and_the_measures_outlive_the_data():
    results = crossed_fit("lee_carter", "binomial")
    bare = copy.copy(results)
    bare.remove_data()
    assert isinstance(bare.family, sm.families.Binomial)
    assert bare.bic_llf == results.bic
    assert bare.pseudo_rsquared("mcf") == results.pseudo_rsquared("McFadden")


@pytest.mark.parametrize("kind", ["cs", "Cox-Snell", "lr", "mcf", "McFadden"])
def test_pseudo_rsquared_is_that_of_statsmodels_on_the_rows_repeated(kind):
    data = grid().assign(copies=lambda rows: 1 + rows.index % 3)
    results = gm.glm("deaths ~ year", data, freq_weights="copies").fit()
    rows = data.loc[data.index.repeat(data.copies)]
    expected = sm.GLM.from_formula(
        "deaths ~ year", rows, family=sm.families.Poisson(), exposure=rows.exposure
    ).fit()
    assert results.pseudo_rsquared(kind) == pytest.approx(expected.pseudo_rsquared(kind))
    assert results.bic_llf == pytest.approx(expected.bic_llf)


def test_an_unknown_kind_of_pseudo_rsquared_is_refused():
    with pytest.raises(ValueError, match="kind must be 'cs'"):
        fitted("glm").pseudo_rsquared("nagelkerke")


def assert_model_predicts_as_results(results, data):
    for which in ("mean", "rate", "linear"):
        for rows in (None, data):
            found = results.model.predict(results.params, rows, which=which)
            assert found.equals(results.predict(rows, which))


@pytest.mark.parametrize(("name", "variant"), CONVERGED)
def test_a_model_predicts_as_its_results_do(name, variant):
    results = crossed_fit(name, variant)
    rows = crossed_data(name, variant).loc[results.fittedvalues.index]
    assert_model_predicts_as_results(results, rows)


def test_a_model_predicts_with_its_reference():
    data = data_of("glm")
    for reference in (data, fitted("lee_carter")):
        results = gm.glm("deaths ~ sex + age", data, reference=reference).fit()
        assert_model_predicts_as_results(results, data)


@pytest.mark.parametrize(
    ("estimator", "formula", "empty"),
    [
        (gm.MortalityGLM, "deaths ~ C(age) + year", "age == 62"),
        (gm.MortalityGLM, "deaths ~ C(age) + year", "age == 60"),
        (gm.MortalityGLM, "deaths ~ age + I(1.0 * (year == 2003))", "year == 2003"),
        (gm.LeeCarter, "deaths ~ 1", "age == 62"),
        (gm.LeeCarter, "deaths ~ 1", "year == 2003"),
        (gm.APC, "deaths ~ 1", "age == 60 and year == 2005"),
        (gm.MortalityLaw, "deaths ~ C(year)", "year == 2003"),
        (gm.MortalityLaw, "deaths ~ C(year)", "year == 2000"),
    ],
)
def test_a_level_with_no_deaths_is_predicted_to_have_none(estimator, formula, empty):
    data = grid()
    data.loc[data.eval(empty), "deaths"] = 0
    options = {"law": "gompertz"} if estimator is gm.MortalityLaw else {}
    with expect_warnings("no-deaths"):
        results = estimator.from_formula(formula, data, **options).fit()
    assert (results.model.predict(results.params)[data.eval(empty)] == 0).all()
    assert_model_predicts_as_results(results, data)
    assert results.model.df_resid == results.df_resid


def test_finite_parameters_give_a_rate_to_a_level_with_no_deaths():
    data = grid().assign(deaths=lambda rows: rows.deaths.mask(rows.age.isin([60, 62]), 0))
    model = gm.glm("deaths ~ C(age)", data)
    params = np.array([-4, 0.1, 0.2, 0.3, 0.4])
    assert_allclose(model.predict(params, which="linear"), model.exog @ params)


def test_a_law_predicts_without_the_shape_of_an_absent_component():
    adults = danes("male", (40, 89)).query("year == 2010")
    with expect_warnings("unsupported-law"):
        results = gm.MortalityLaw.from_formula("deaths ~ 1", adults, law="siler").fit()
    assert np.isnan(results.params["b1"])
    assert_model_predicts_as_results(results, adults)
    assert results.model.df_resid == results.df_resid


def test_a_model_on_arrays_predicts_from_a_matrix():
    data = grid()
    exog = sm.add_constant(data.age.to_numpy() - 60.0)
    ours = gm.MortalityGLM(data.deaths, exog, exposure=data.exposure)
    theirs = sm.GLM(data.deaths, exog, sm.families.Poisson(), exposure=data.exposure)
    arguments = [-4.5, 0.1], exog[::7], np.arange(1.0, 6), np.linspace(0, 1, 5)
    assert_allclose(ours.predict(*arguments), theirs.predict(*arguments))


def test_parameters_that_are_not_numbers_give_no_number():
    data = grid()
    model = gm.glm("deaths ~ C(age)", data)
    assert model.predict([-4, 0.1, np.nan, 0.3, 0.4]).isna().equals(data.age == 62)
    with pytest.raises(ValueError, match="cannot be infinite"):
        model.predict([-4, np.inf, 0.2, 0.3, 0.4])
    with pytest.raises(ValueError, match="has 5 parameters"):
        model.predict([-4, 0.1])
    with pytest.raises(TypeError, match="DataFrame"):
        model.predict(np.zeros(5), model.exog)

    results = fitted("lee_carter")
    with pytest.raises(ValueError, match="beta.* cannot be infinite"):
        results.model.predict({**results.params, "beta[60]": -np.inf})


# These estimators restrict or shrink parameters that the model itself leaves free.
RESTRICTED = [name for name in CASES if name.endswith(("autoregressive", "monotone"))]


@pytest.mark.parametrize("name", [name for name in CASES if name not in SMOOTH + RESTRICTED])
def test_a_model_has_the_degrees_of_freedom_of_its_fit(name):
    results = fitted(name)
    assert (results.model.df_resid, results.model.df_model) == (results.df_resid, results.df_model)


@pytest.mark.parametrize("name", SMOOTH)
def test_a_penalised_model_counts_its_parameters_in_full(name):
    results = fitted(name)
    scores = results.model.score_obs(results.params)
    rank = np.linalg.matrix_rank(scores / np.linalg.norm(scores, axis=0))
    assert results.model.df_resid == results.nobs - rank
    assert results.model.df_resid < results.df_resid


def test_aliased_columns_do_not_count_and_repeated_rows_do():
    data = grid().assign(copies=2)
    model = gm.glm("deaths ~ C(age) + age + year + I(year - age)", data, freq_weights="copies")
    assert (model.df_resid, model.df_model) == (2 * 30 - 6, 5)


def test_a_product_of_high_rank_has_the_parameters_of_a_matrix_of_that_rank():
    model = gm.LeeCarter.from_formula("deaths ~ 1", data_of("lee_carter"), n_factors=5)
    ages, years = 12, 10
    assert model.df_model + 1 == ages + 5 * (ages + years - 1 - 5)


def test_only_a_fit_has_an_estimated_dispersion():
    results = fitted("lee_carter_negative_binomial")
    assert results.family.alpha == results.dispersion
    assert not hasattr(results.model, "family")


def test_the_residuals_of_influence_are_in_units_of_the_scale():
    results = gm.LeeCarter.from_formula("deaths ~ 1", grid()).fit(scale="X2")
    assert (results.get_influence().resid ** 2).sum() == pytest.approx(results.df_resid)
