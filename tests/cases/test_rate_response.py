"""A rate on the left of a formula is not taken for deaths, and deaths are not taken for a rate."""

import re

import numpy as np
import pytest
from support import danes, expect_warnings

import glmmort as gm


@pytest.fixture(scope="module")
def data():
    d = danes(None, (50, 89)).query("year == 2012")
    return d.assign(y=d.deaths / d.exposure)


def slope(formula, data, **options):
    return gm.glm(formula, data, **options).fit(scale="X2").params["age"]


@pytest.mark.parametrize("weights", ["exposure", None])
@pytest.mark.parametrize(
    "rate", ["I(deaths/exposure)", "I(1000 * deaths / exposure)", "I(deaths / (exposure / 1e5))"]
)
def test_deaths_over_the_exposure_are_refused_with_two_remedies(data, rate, weights):
    with pytest.raises(ValueError, match=r"'deaths ~ \.\.\.'.*exposure=None, weights='exposure'"):
        gm.glm(f"{rate} ~ sex + age", data, weights=weights)
    kept = slope(f"{rate} ~ sex + age", data, exposure=None, weights="exposure")
    assert kept == pytest.approx(0.10204, abs=5e-6)
    assert kept == pytest.approx(slope("deaths ~ sex + age", data))


def test_a_ratio_weighted_by_expected_deaths_is_refused(data):
    rows = data.assign(expected=data.exposure * np.exp(-11 + 0.1 * data.age))
    ratio = "I(deaths / expected) ~ sex + age"
    with pytest.raises(ValueError, match="exposure='expected'.*exposure=None, weights='expected'"):
        gm.glm(ratio, rows, weights="expected")
    kept = slope(ratio, rows, exposure=None, weights="expected")
    counted = slope("deaths ~ sex + age", rows, exposure="expected")
    assert [kept, counted] == pytest.approx([0.00204] * 2, abs=5e-6)


RATES = {
    "beside the deaths": ("y", lambda d: d, {}),
    "weighted": ("y", lambda d: d, {"weights": "exposure"}),
    "alone": ("y", lambda d: d.drop(columns="deaths"), {}),
    "called deaths": ("deaths", lambda d: d.assign(deaths=d.y), {}),
    "per 1,000": ("y", lambda d: d.assign(y=1000 * d.y).drop(columns="deaths"), {}),
    "rounded per 100,000": ("y", lambda d: d.assign(y=(1e5 * d.y).round()), {}),
    "rounded and named": ("mx", lambda d: d.assign(mx=d.y.round(6)).drop(columns="deaths"), {}),
    "of a sum": ("I((deaths + 0 * age) / exposure)", lambda d: d, {}),
    "with no exposure": ("I(deaths / exposure)", lambda d: d, {"exposure": None}),
    "a column with no exposure": ("y", lambda d: d, {"exposure": None}),
}


@pytest.mark.parametrize(("response", "change", "options"), RATES.values(), ids=RATES)
def test_rates_give_a_warning_whose_remedy_is_the_fit_of_the_deaths(
    data, response, change, options
):
    rows = change(data)
    with expect_warnings("rate-as-response") as caught:
        gm.glm(f"{response} ~ sex + age", rows, **options)
    left = re.search('"(.*) ~', str(caught[0].message))[1]
    remedied = gm.glm(f"{left} ~ sex + age", rows).fit(scale="X2")
    expected = gm.glm("deaths ~ sex + age", data).fit(scale="X2")
    np.testing.assert_allclose(remedied.params, expected.params, rtol=1e-3)


def test_rates_as_arrays(data):
    with expect_warnings("rate-as-response"):
        gm.MortalityGLM(data.y, data[["age"]], exposure=data.exposure)


@pytest.mark.parametrize("response", ["np.log(y)", "np.log(1e5 * deaths / exposure)"])
def test_a_logarithm_is_refused(data, response):
    with pytest.raises(ValueError, match="takes the log of their rate itself"):
        gm.glm(f"{response} ~ age", data)


DEATHS = {
    "shares": lambda d: d.assign(y=d.deaths * 0.37),
    "halves on a round exposure": lambda d: d.assign(y=d.deaths / 2, exposure=d.exposure.round(-3)),
    "thousands": lambda d: d.assign(y=d.deaths / 1000, exposure=d.exposure / 1000),
    "expected": lambda d: d.assign(y=d.exposure * np.exp(-11 + 0.1 * d.age)),
    "amounts": lambda d: d.assign(y=d.deaths * 1e5 * np.pi, exposure=d.exposure * 1e5 * np.pi),
    "of a rare cause": lambda d: d.assign(y=d.deaths * np.pi * 1e-4),
    "on 1,000 years each": lambda d: d.assign(y=d.deaths * 1.01, exposure=1000.0),
    "on about a year each": lambda d: d.assign(y=d.deaths, exposure=1 + 1e-4 * d.age),
}


@pytest.mark.parametrize("change", DEATHS.values(), ids=DEATHS)
def test_fractional_deaths_and_amounts_are_silent(data, change):
    rows = change(data)
    np.testing.assert_array_equal(gm.glm("y ~ age", rows).endog, rows.y)
    np.testing.assert_array_equal(gm.glm("deaths ~ age", rows.assign(deaths=rows.y)).endog, rows.y)


def test_a_rate_times_its_exposure_is_silent(data):
    model = gm.glm("I(deaths / exposure * exposure) ~ age", data)
    np.testing.assert_allclose(model.endog, data.deaths)
