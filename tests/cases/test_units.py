"""A fit with an estimated scale is the same in any unit, and a small scale does not roughen it."""

import warnings

import numpy as np
import pytest
from estimators import CASES, CROSSED, crossed_data
from support import danes

import glmmort as gm


def in_unit(data, multiple):
    return data.assign(deaths=data.deaths * multiple, exposure=data.exposure * multiple)


def with_codes(model, **options):
    """A fit, and the codes of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = model.fit(**options)
    return fit, sorted(record.message.code for record in caught)


def assert_same(first, second):
    (fit, codes), (other, other_codes) = first, second
    assert codes == other_codes
    assert other.k == pytest.approx(fit.k, abs=1e-4)
    rates, other_rates = (x.fittedvalues / x.model.exposure for x in (fit, other))
    np.testing.assert_allclose(other_rates, rates, rtol=1e-5)
    np.testing.assert_allclose(other.bse, fit.bse, rtol=1e-4, atol=1e-10)


def thinned_danes(share, seed):
    data = danes(ages=(0, 99)).query("year > 2002")
    deaths = np.random.default_rng(seed).poisson(data.deaths * share)
    return data.assign(deaths=deaths, exposure=data.exposure * share)


def as_amounts(data, seed):
    """Each death becomes a lognormal claim of whole currency units, whose mean is 36,000."""
    rng = np.random.default_rng(seed)
    amounts = [rng.lognormal(10, 1, count).round().sum() for count in data.deaths]
    return data.assign(deaths=amounts, exposure=data.exposure * 36_000)


PAIRS = [pair for pair in CROSSED if pair[1] in ("plain", "sparse")]


@pytest.mark.parametrize(("name", "variant"), PAIRS)
def test_every_estimator_is_the_same_in_any_unit(name, variant):
    estimator, _, formula, options, method = CASES[name]
    data = crossed_data(name, variant)

    def fit(multiple, weight):
        settings = dict(method)
        if "svd" in name or "two_stage" in name:
            settings["zero_deaths"] = multiple / 2
        rows = in_unit(data, multiple).assign(w=weight)
        weights = {} if weight == 1 else {"weights": "w"}
        model = estimator.from_formula(formula, rows, **options, **weights)
        return with_codes(model, **settings, scale=rule)

    # Each pair takes one rule and one multiple of the weights in turn, to keep the run short.
    multiples, turn = (1e-3, 1e3, 1e5), PAIRS.index((name, variant))
    rule = ("X2", "fletcher", "dev")[turn // 3 % 3]
    counts = fit(1, 1)
    for multiple in multiples:
        assert_same(counts, fit(multiple, 1))
    assert_same(counts, fit(1, multiples[turn % 3]))


def test_a_smooth_lee_carter_of_few_claims():
    data = thinned_danes(1e-3, 3)
    counts, amounts = (
        gm.LeeCarter.from_formula("deaths ~ 1", in_unit(data, multiple), smooth=True)
        for multiple in (1, 1e5)
    )
    fit = amounts.fit(scale="X2")
    assert_same((counts.fit(scale="X2"), []), (fit, []))
    # Pearson's ratio is 0.96 claims. At that scale k would be 5.8, but the least scale is 1 claim.
    assert fit.k == pytest.approx(counts.fit().k, abs=1e-3)
    assert fit.k == pytest.approx(5.64, abs=0.01)
    assert amounts.fit(scale=0.962e5).k == pytest.approx(5.8, abs=0.02)


@pytest.mark.parametrize("rule", ["X2", "dev"])
@pytest.mark.parametrize("multiple", [1, 1e-6])
def test_a_scale_below_one_does_not_roughen_a_fit_to_counts(rule, multiple):
    data = thinned_danes(3e-4, 1)
    assert data.deaths.sum() < 100
    poisson, _ = with_codes(gm.APC.from_formula("deaths ~ 1", data, smooth=True))
    model = gm.APC.from_formula("deaths ~ 1", in_unit(data, multiple), smooth=True)
    scaled, _ = with_codes(model, scale=rule)
    assert scaled.scale < multiple
    assert scaled.k == pytest.approx(poisson.k, abs=1e-3) and scaled.k < 9


@pytest.mark.parametrize(("share", "seed"), [(3e-4, 3), (3e-4, 5), (1e-2, 0), (1, 0)])
def test_unequal_claims_stay_smooth_and_are_the_same_in_millions(share, seed):
    counts = thinned_danes(share, seed).query("age >= 50")
    data = as_amounts(counts, seed)
    whole, millions = (
        with_codes(gm.APC.from_formula("deaths ~ 1", in_unit(data, x), smooth=True), scale="X2")
        for x in (1, 1e-6)
    )
    assert_same(whole, millions)
    # A fit that chases single claims has dozens more parameters than the fit to their counts.
    poisson, _ = with_codes(gm.APC.from_formula("deaths ~ 1", counts, smooth=True))
    assert whole[0].k < poisson.k + 10


@pytest.mark.parametrize("multiple", [1e-6, 1e5])
def test_a_sandwich_is_the_same_in_any_unit(multiple):
    data = crossed_data("lee_carter", "sparse")
    models = (gm.LeeCarter.from_formula("deaths ~ sex", in_unit(data, x)) for x in (1, multiple))
    assert_same(*(with_codes(model, cov_type="HC0") for model in models))


@pytest.mark.parametrize("multiple", [1e-6, 1e5])
def test_the_quasi_aic_and_a_smooth_bootstrap_are_the_same_in_any_unit(multiple):
    def measures(data):
        formulas = ("deaths ~ age", "deaths ~ sex + smooth(age)")
        small, large = (gm.glm(text, data).fit(scale="X2") for text in formulas)
        gap = gm.compare([small, large], criterion="qaic").delta_qaic.max()
        return gap, large.bootstrap(60, seed=1).params["sex[T.male]"].std()

    data = crossed_data("glm", "sparse")
    (gap, spread), (other_gap, other_spread) = measures(data), measures(in_unit(data, multiple))
    assert other_gap == pytest.approx(gap, abs=1e-3)
    assert other_spread == pytest.approx(spread, rel=0.02)


def test_counts_with_fractions_keep_their_negative_binomial_dispersion():
    data = danes()
    noise = np.random.default_rng(0).uniform(-0.5, 0.5, len(data)).round(2)
    data = data.assign(deaths=data.deaths + noise)
    model = gm.glm("deaths ~ age + year", data, family="negative_binomial")
    assert model.fit(scale="X2").dispersion == pytest.approx(model.fit().dispersion)


def test_the_advised_zero_deaths_is_half_a_claim():
    data = in_unit(crossed_data("lee_carter", "sparse"), 1e-3)
    with pytest.raises(ValueError, match=r"zero_deaths=0\.0005,"):
        gm.LeeCarter.from_formula("deaths ~ sex", data).fit(method="svd", scale="X2")
