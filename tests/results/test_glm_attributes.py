"""The attributes that a fit and its model share with statsmodels' GLM."""

import copy

import numpy as np
import pytest
import statsmodels.api as sm
from estimators import crossed_fit, fitted
from numpy.testing import assert_allclose
from support import grid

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
