"""Fits of the bundled data against the committed output of r/models.R."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import REFERENCE, danes, expect_warnings, fit, reference

import glmmort as gm


def portfolio():
    return pd.read_csv(REFERENCE / "portfolio.csv")


FITS = {
    "lee_carter": lambda: fit(gm.LeeCarter, danes()),
    "lee_carter_sex": lambda: fit(gm.LeeCarter, danes(None), "deaths ~ sex"),
    "two_factors": lambda: fit(gm.LeeCarter, danes(), n_factors=2),
    "select": lambda: fit(gm.SelectLeeCarter, portfolio()),
    "reduced_free": lambda: fit(gm.ReducedSelect, portfolio(), linear=False),
    "reduced_linear": lambda: fit(gm.ReducedSelect, portfolio()),
    "apc": lambda: fit(gm.APC, danes()),
    "renshaw_haberman": lambda: fit(gm.RenshawHaberman, danes()),
    "m5": lambda: fit(gm.CBD, danes()),
    "m6": lambda: fit(gm.CBD, danes(), variant="M6"),
    "m7": lambda: fit(gm.CBD, danes(), variant="M7"),
    "m8": lambda: fit(gm.CBD, danes(), variant="M8", xc=110),
    "plat": lambda: fit(gm.Plat, danes()),
}


@pytest.mark.parametrize("name", FITS)
def test_likelihood_and_rank(name):
    with (
        expect_warnings("weak-product", when=name == "two_factors"),
        expect_warnings("weak-cohort-trend", when=name == "renshaw_haberman"),
    ):
        res, expected = FITS[name](), reference("fits").set_index("model").loc[name]
    assert res.k == expected.k
    assert_allclose([res.llf, res.deviance], [expected.llf, expected.deviance], atol=1e-6, rtol=0)


@pytest.mark.parametrize("name", ["lee_carter", "lee_carter_sex", "select"])
def test_estimates_and_errors_against_gnm(name):
    res, expected = FITS[name](), reference(name).set_index("name")
    assert set(res.params.index) == set(expected.index)
    assert_allclose(res.params[expected.index], expected.estimate, rtol=1e-6, atol=1e-7)
    assert_allclose(res.bse[expected.index], expected.se, rtol=1e-6)


@pytest.mark.parametrize("method", ["sequential_apc", "sequential_acp"])
def test_sequential_rates_against_epi(method):
    res = fit(gm.APC, gm.datasets.load_lung_cancer(), fit_options={"method": method})
    assert_allclose(res.predict(which="rate"), reference("lung_rates")[method], rtol=1e-7)


def test_autoregressive_against_glmmtmb():
    res = fit(gm.APC, gm.datasets.load_lung_cancer(), fit_options={"method": "autoregressive"})
    expected = reference("scalars").set_index("name").value
    assert res.llf_marginal == pytest.approx(expected.llf_marginal, abs=1e-5)
    assert_allclose([res.phi, res.sigma], [expected.phi, expected.sigma], rtol=1e-3)
    assert_allclose(res.predict(which="rate"), reference("lung_rates").autoregressive, rtol=1e-4)


def test_negative_binomial_against_mass():
    res = gm.glm("deaths ~ C(age) + year", danes(), family="negative_binomial").fit()
    expected = reference("scalars").set_index("name").value.filter(like="nb_")
    found = [res.dispersion, res.dispersion_se, res.llf, res.params.year, res.bse.year]
    assert_allclose(found, expected, rtol=1e-5)
    assert res.k == 32
