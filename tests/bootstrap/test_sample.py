"""Draws of the parameters, and the tables of a sample and of a bootstrap."""

import numpy as np
import pandas as pd
import pytest
from estimators import fitted
from numpy.testing import assert_allclose
from scipy import stats
from support import expect_warnings

import glmmort as gm
from glmmort._utils.messages import collect_warnings

MEN = gm.datasets.load_denmark().query("sex == 'male' and year == 2010 and age < 99")


def test_a_seed_settles_the_draws():
    res = fitted("lee_carter")
    first, again, other = (res.sample(5, seed=x) for x in (1, 1, 2))
    pd.testing.assert_frame_equal(first.params, again.params)
    assert len(first) == 5 and not first.params.equals(other.params)
    assert repr(first).startswith("<Sample of LeeCarter") and "5 draws" in repr(first)
    with pytest.raises(ValueError, match="n must be a whole number"):
        res.sample(0)


def test_the_draws_have_the_fits_own_covariance_and_distribution():
    res = gm.glm("deaths ~ age", MEN.query("60 <= age < 66")).fit(scale="X2", use_t=True)
    scores = (res.sample(5000, seed=1).params - res.params) / res.bse
    assert stats.kstest(scores["age"], stats.t(4).cdf).pvalue > 0.01
    assert stats.kstest(scores["age"], stats.norm.cdf).pvalue < 0.01


def test_what_has_no_estimate_has_none_in_any_draw():
    data = MEN.query("60 <= age < 70").eval("deaths = deaths * (age != 63)")
    with expect_warnings("no-deaths", "aliased"):
        res = gm.glm("deaths ~ I(age == 63) + age + I(2 * age)", data).fit()
    sample = res.sample(2000, seed=1)
    assert np.isneginf(sample.params.iloc[:, 1]).all()
    drawn = sample.predict(which="rate")
    assert (drawn.iloc[:, 3] == 0).all()
    assert_allclose(
        drawn.std().drop(data.index[3]), res.get_prediction(which="rate").se.dropna(), 0.06
    )


@pytest.mark.parametrize("smooth", [False, True])
def test_a_select_premium_has_the_same_interval_from_draws_and_from_refits(smooth):
    data, options = gm.datasets.simulate_portfolio(seed=1), {"year": 2012}
    res = gm.SelectLeeCarter.from_formula("deaths ~ 1", data, smooth=smooth).fit()
    central = res.select_table(**options).premium(50, 0.03, term=15)
    drawn, refitted = (
        x.select_table(**options).conf_int("premium", 50, 0.03, term=15).iloc[0]
        for x in (res.sample(400, seed=1), res.bootstrap(100, seed=1, kind="parametric"))
    )
    assert abs(drawn["mean"] - central) < 0.2 * drawn.sd
    assert refitted.sd == pytest.approx(drawn.sd, rel=0.25)


@pytest.mark.parametrize("model", [gm.LeeCarter, gm.RenshawHaberman])
@pytest.mark.parametrize("share", [1, 0.01])
def test_the_curvature_of_a_product_does_not_widen_the_rates(model, share):
    data = gm.datasets.load_denmark().query("sex == 'male' and 55 <= age < 90")
    thinned = np.random.default_rng(0).binomial(data.deaths.astype(int), share)
    data = data.assign(deaths=thinned, exposure=data.exposure * share)
    with collect_warnings():
        res = model.from_formula("deaths ~ 1", data).fit()
    exact = res.life_expectancy(65, year=2000, term=20).iloc[0]
    drawn = res.sample(2000, seed=1).life_expectancy(65, year=2000, term=20).iloc[0]
    assert drawn.se == pytest.approx(exact.se, rel=0.05)


@pytest.mark.parametrize(
    ("law", "first"), [("gompertz", 50), ("makeham", 30), ("kannisto", 70), ("weibull", 50)]
)
@pytest.mark.parametrize("share", [1, 0.3])
def test_a_laws_draws_are_laws_with_the_spread_of_its_predictions(law, first, share):
    data = MEN[MEN.age >= first]
    thinned = np.random.default_rng(0).binomial(data.deaths.astype(int), share)
    data = data.assign(deaths=thinned, exposure=data.exposure * share)
    res = gm.MortalityLaw.from_formula("deaths ~ 1", data, law=law).fit()
    sample, exact = res.sample(400, seed=1), res.get_prediction(which="linear")
    assert (sample.params >= 0).all(axis=None)
    assert_allclose(sample.predict(which="linear").std(), exact.se, rtol=0.15)

    tables, own = sample.life_table(), gm.Law(law, sample.params.loc[3]).life_table(first)
    assert_allclose(tables[3].to_frame(), own.to_frame(), rtol=1e-9)
    years = res.life_expectancy(first).iloc[0]
    assert years.estimate == pytest.approx(res.life_table().life_expectancy(first))
    assert tables.life_expectancy(first).std() == pytest.approx(years.se, rel=0.12)


@pytest.mark.slow
def test_the_mixture_laws_draws_keep_its_weights_and_its_caveat():
    res = gm.MortalityLaw.from_formula("deaths ~ 1", MEN, law="carriere").fit()
    years = res.life_expectancy(0).iloc[0]
    for sample in (res.sample(100, seed=1), res.bootstrap(100, seed=1)):
        assert_allclose(sample.params.filter(like="rho").sum(axis=1), 1)
        assert sample.life_expectancy(0).se.item() == pytest.approx(years.se, rel=0.25)
