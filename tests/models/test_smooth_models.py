"""smooth=True, on simulated populations with a known truth."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from simulated import insurer, population
from support import danes, expect_warnings, fit, shared_path

import glmmort as gm
from glmmort._cli import main


@pytest.fixture(scope="module")
def thin():
    data = insurer()
    return data, fit(gm.SelectLeeCarter, data, smooth=True)


@pytest.mark.slow
def test_a_thin_portfolio_gives_a_whole_and_near_table(thin):
    data, res = thin
    error = abs(res.predict(which="rate") / data.true_rate - 1)
    assert res.k < 15 and np.average(error, weights=data.exposure * data.true_rate) < 0.08
    table = res.select_table(2012)
    frame = table.to_frame().drop(columns="attained_age").loc[:69]
    assert (frame > 0).all(axis=None) and list(table.ages) == list(range(30, 80))
    # Nobody is ultimate at 30, but the table has that rate, and it is the fit's own prediction.
    rate = res.predict({"age": [30], "year": 2012, "duration": 11}, "rate").item()
    assert 1 - table.ultimate.survival(30, 1) == pytest.approx(rate / (1 + rate / 2))


def test_intervals_of_the_table_and_the_factors_are_those_of_predictions(thin):
    data, res = thin
    limits = res.select_table(2012).conf_int(0.1)
    rows = {"age": [44, 50], "year": 2012, "duration": [5, 11]}
    expected = res.get_prediction(rows, "rate").conf_int(0.1)
    found = [[limits[side].loc[40, x] for side in ("lower", "upper")] for x in (5, "ultimate")]
    assert_allclose(found, expected / (1 + expected / 2))
    factors, effect = res.select_factors(alpha=0.05), np.exp(res.effects("select"))
    for side in ("estimate", "lower", "upper"):
        assert_allclose(factors[side].stack()[effect.index], effect[side])
    assert (factors["estimate"][11].dropna() == 1).all()
    truth = data.groupby(["age", "duration"]).factor.first()[effect.index]
    assert ((effect.lower < truth) & (truth < effect.upper)).mean() > 0.8


@pytest.mark.slow
def test_a_simulation_gives_the_same_intervals(thin):
    _, res = thin
    paths = res.simulate(2, n=4000, seed=1, drift_uncertainty=True)
    exact = res.forecast(2, drift_uncertainty=True).select_table(2016).conf_int()
    with expect_warnings("indices-as-known"):
        sample = paths.select_table(2016)
    assert_allclose(sample.conf_int(), exact, rtol=0.06)
    factors = paths.select_factors(2016, alpha=0.05).loc[45:]
    assert_allclose(
        factors["upper"], res.select_factors(alpha=0.05)["upper"].loc[45:, :10], rtol=0.04
    )
    with expect_warnings("indices-as-known"):
        few = res.simulate(2, n=20, seed=1).select_table(2016, closure="gompertz")
    premiums = few.premium(40, 0.03)
    assert_allclose(premiums[:3], [few[i].premium(40, 0.03) for i in range(3)])
    assert few.conf_int("premium", 40, 0.03).upper.item() == premiums.quantile(0.975)
    file = io.BytesIO()
    few.save(file)
    assert_allclose(gm.load(io.BytesIO(file.getvalue())).conf_int(), few.conf_int())


def test_a_simulation_of_the_index_alone_has_the_fits_intervals_for_factors():
    res = fit(gm.SelectLeeCarter, gm.datasets.simulate_portfolio(seed=1))
    factors = res.simulate(1, n=500, seed=1).select_factors(2015, alpha=0.05)
    assert_allclose(
        factors["lower"].loc[40:], res.select_factors(alpha=0.05)["lower"].loc[40:, :9], rtol=0.03
    )
    resampled = res.bootstrap(200, seed=1).simulate(1, seed=1).select_factors(2014, alpha=0.05)
    assert_allclose(
        resampled["upper"].loc[40:], res.select_factors(alpha=0.05)["upper"].loc[40:, :9], rtol=0.03
    )
    with pytest.raises(ValueError, match="given as known"):
        gm.SelectTable({40: [0.001]}, {41: 0.002}).conf_int()


def test_durations_from_zero_under_another_name(thin):
    data, res = thin
    other = data.assign(term=data.duration - 1).drop(columns="duration")
    again = fit(gm.SelectLeeCarter, other, smooth=True, duration="term")
    assert_allclose(
        again.select_table(2012).to_frame(), res.select_table(2012).to_frame(), rtol=1e-6
    )
    additive = gm.glm("deaths ~ smooth(age) + smooth(term)", other, duration="term").fit()
    assert_allclose(
        additive.select_factors().loc[60], data.groupby("duration").factor.first(), rtol=0.3
    )


def test_a_select_period_by_age_ends_at_zero_at_each(thin):
    data = thin[0]
    lengths = {age: 4 if age < 55 else 8 for age in range(30, 80)}
    factors = fit(gm.SelectLeeCarter, data, smooth=True, select_period=lengths).select_factors()
    assert (factors.loc[45:54, 5:] == 1).all(axis=None) and (factors.loc[55:, 9:] == 1).all(
        axis=None
    )
    assert (factors.loc[55:, 1] < 0.8).all() and (factors.loc[55:, 8] != 1).all()


@pytest.mark.parametrize("estimator", [gm.LeeCarter, gm.APC, gm.RenshawHaberman])
def test_effects_keep_their_names_levels_and_constraints(estimator):
    data = population(1e9, range(60, 72), range(2000, 2010))
    noise = np.random.default_rng(1).normal(0, 0.05, (2, 30))
    change = np.exp(
        noise[0, data.year - data.age - 1929] + noise[1, data.age - 60] * (data.year - 2005) / 3
    )
    data["deaths"] = (data.deaths * change).round()
    with expect_warnings("weak-cohort-trend", when=estimator is gm.RenshawHaberman):
        free, smooth = fit(estimator, data), fit(estimator, data, smooth=True)
    assert smooth.effect_names == free.effect_names
    for name in free.effect_names:  # With so many deaths, nothing is left to smooth.
        ours, theirs = smooth.effects(name), free.effects(name)
        assert ours.index.equals(theirs.index)
        if estimator is not gm.RenshawHaberman:
            assert_allclose(ours.estimate, theirs.estimate, atol=2e-3)
            assert_allclose(ours.se, theirs.se, rtol=0.03)


def test_the_loading_is_really_smoothed():
    data = population(30_000)
    res = fit(gm.LeeCarter, data, smooth=["beta"])
    beta = res.effects("beta").estimate
    assert res.edf["beta"] < 5 and beta.sum() == pytest.approx(1)
    with expect_warnings("weak-product"):
        assert (
            beta.diff().abs().max()
            < 0.05 * fit(gm.LeeCarter, data).effects("beta").estimate.diff().abs().max()
        )
    formula = gm.glm("deaths ~ C(age) + bilinear(smooth(age, order=1), year)", data).fit()
    assert_allclose(formula.fittedvalues, res.fittedvalues, rtol=1e-4)


def test_a_period_effect_does_not_free_the_loading_of_its_penalty():
    res = gm.glm("deaths ~ C(age) + C(year) + bilinear(smooth(age), year)", danes()).fit()
    assert res.converged and 1 < res.edf["beta"] < 15


@pytest.mark.slow
def test_sampling_noise_is_not_taken_for_shocks():
    """With 270 deaths a year, the noise of kappa is three times its true shocks of 0.02."""
    sizes = []
    for seed in range(8):
        data = population(270 * 30, years=range(1990, 2020), seed=seed)
        ahead = fit(gm.LeeCarter, data, smooth=True).forecast(1)
        sizes.append(ahead.innovation_sd["kappa"] / 40)
    assert 0.015 < np.median(sizes) < 0.035 and min(sizes) > 0.008
    with pytest.raises(ValueError, match="understate its shocks"):
        fit(gm.LeeCarter, data, smooth=True).forecast(1, order=(1, 1, 0))


@pytest.mark.slow
def test_from_age_zero_with_no_deaths_at_many_ages():
    men = danes(ages=(0, 94)).query("year >= 2000")
    truth = fit(gm.LeeCarter, men).predict(which="rate")
    town = men.assign(exposure=men.exposure / 40)
    town["deaths"] = np.random.default_rng(3).poisson(town.exposure * truth)
    with expect_warnings("no-deaths", "tied-loadings", "weak-product") as caught:
        fit(gm.LeeCarter, town)
    assert any("no deaths" in str(x.message) and "smooth=True" in str(x.message) for x in caught)
    ratio = (
        (fit(gm.LeeCarter, town, smooth=True).predict(which="rate") / truth).groupby(men.age).mean()
    )
    assert 0.6 < ratio[0] < 1.5 and ratio.between(0.4, 2.5).all()


@pytest.mark.slow
def test_amounts_need_a_scale():
    data = population(5000)
    amounts = data.assign(deaths=data.deaths * 1e5, exposure=data.exposure * 1e5)
    amounts = amounts.assign(unweighted_deaths=data.deaths, unweighted_exposure=data.exposure)
    model = gm.LeeCarter.from_formula("deaths ~ 1", amounts, smooth=True)
    res, counts = (
        model.fit(scale="X2"),
        fit(gm.LeeCarter, data, fit_options={"scale": "X2"}, smooth=True),
    )
    assert res.k == pytest.approx(counts.k, abs=0.02)
    assert_allclose(res.effects("kappa"), counts.effects("kappa"), rtol=0.02, atol=0.01)
    with expect_warnings("amounts-as-counts", "not-converged", "few-clusters") as caught:
        model.fit(cov_type="HC0")
    assert any("hardly smoothed" in str(x.message) for x in caught)


def test_the_lognormal_autoregressive_fit_maximises_its_normal_likelihood():
    data = gm.datasets.load_lung_cancer()
    res = fit(gm.APC, data, fit_options={"method": "autoregressive"}, errors="lognormal")
    y, steps = (
        np.log(data.deaths / data.exposure).to_numpy(),
        (data.year - data.age).to_numpy() // 5,
    )
    fixed = pd.get_dummies(data[["age", "year"]].astype(str)).to_numpy(float)

    def profile(phi, ratio):
        covariance = np.eye(len(y)) + ratio / (1 - phi**2) * phi ** abs(steps[:, None] - steps)
        whiten = np.linalg.inv(np.linalg.cholesky(covariance))
        left = whiten @ (y - fixed @ np.linalg.lstsq(whiten @ fixed, whiten @ y, rcond=1e-10)[0])
        return np.log(whiten.diagonal()).sum() - len(y) / 2 * (
            np.log(2 * np.pi * np.mean(left**2)) + 1
        )

    ratio = 1 / res.smoothing["cohort"]
    assert res.llf_marginal == pytest.approx(profile(res.phi, ratio), abs=1e-6)
    nearby = [(res.phi + a, ratio * b) for a in (-0.01, 0, 0.01) for b in (0.95, 1, 1.05)]
    assert max(profile(*x) for x in nearby) == profile(res.phi, ratio)


def test_an_autoregressive_gamma_removes_the_ridge():
    data = population(3e6, range(55, 85), range(1990, 2015))
    born, rng = data.year - data.age, np.random.default_rng(4)
    steps = np.arange(born.nunique())
    gamma = rng.multivariate_normal(0 * steps, 0.03**2 / 0.75 * 0.5 ** abs(steps[:, None] - steps))
    data["deaths"] = rng.poisson(data.exposure * data.true_rate * np.exp(gamma[born - born.min()]))
    res = fit(gm.RenshawHaberman, data, fit_options={"method": "autoregressive"})
    found = res.effects("gamma")
    assert res.sigma == pytest.approx(0.03, rel=0.3) and 0.1 < res.phi < 0.8
    assert ((found.lower < gamma) & (gamma < found.upper)).mean() > 0.9 and found.se.median() < 0.05
    new = res.forecast(2).cohorts["gamma"]
    assert_allclose(new, found.estimate.iloc[-1] * res.phi ** np.array([1, 2]))


def test_bad_choices():
    with pytest.raises(ValueError, match="list from alpha, beta, kappa, not 'gamma'"):
        fit(gm.LeeCarter, population(), smooth=["gamma"])
    with pytest.raises(ValueError, match="joint fit"):
        fit(gm.LeeCarter, population(), fit_options={"method": "svd"}, smooth=True)
    with pytest.raises(ValueError, match="wald_test_terms"):
        fit(gm.APC, population(), smooth=True).deviance_table()


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.slow
def test_the_command_smooths_a_thin_file(real, tmp_path, capsys):
    path = shared_path("data/nhanes_duration.csv") if real else tmp_path / "thin.csv"
    if not real:
        insurer().to_csv(path, index=False)
    assert main([str(path)]) == 0
    printed = capsys.readouterr().out
    assert "from Smooth select Lee-Carter" in printed and len(printed.splitlines()) < 30


def test_a_band_of_durations_has_one_rate_and_a_group_of_ages_is_not_a_single_one():
    data = gm.aggregate(
        insurer(20_000)[["age", "year", "duration", "deaths", "exposure"]],
        age=5,
        duration=[1, 2, 3, 6, 11],
    )
    res = fit(gm.SelectLeeCarter, data, smooth=True)
    rates = res.predict({"age": 50, "year": 2012, "duration": [3, 4, 5, 6]}, "rate")
    assert rates[0] == rates[1] == rates[2] < rates[3]
    with pytest.warns(gm.DataWarning, match="age 52 is taken as the start of a group"):
        res.predict({"age": [52], "year": 2012, "duration": 1}, "rate")


def test_a_forecast_table_of_free_effects_has_their_errors():
    res = fit(gm.SelectLeeCarter, gm.datasets.simulate_portfolio(8e6, seed=1))
    fitted, ahead = res.select_table(2014).conf_int(), res.forecast(1).select_table(2015).conf_int()
    ratio = np.log(ahead["upper"] / ahead["lower"]) / np.log(fitted["upper"] / fitted["lower"])
    ratio = ratio.loc[40:60].stack()
    assert ratio.min() > 1 and ratio.median() < 1.2
    with (
        expect_warnings("indices-as-known"),
        pytest.warns(gm.DataWarning, match="other parameters as known"),
    ):
        res.simulate(1, 5, drift_uncertainty=True).select_table(2015)


@pytest.mark.slow
def test_robust_errors_of_a_smooth_product_agree_on_poisson_deaths():
    model = gm.LeeCarter.from_formula("deaths ~ 1", population(1e5), smooth=True)
    for name in ("alpha", "beta", "kappa"):
        robust, plain = (model.fit(cov_type=x).effects(name).se for x in ("HC0", "nonrobust"))
        assert (robust / plain).median() == pytest.approx(1, abs=0.1)
