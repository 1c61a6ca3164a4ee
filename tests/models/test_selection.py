"""The selection models."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import gammaln, xlogy
from support import coverage, expect_warnings, fit, numerical_errors, redraw

import glmmort as gm
from glmmort._utils.messages import collect_warnings

LENGTHS = [3, 3, 4, 4, 5, 5, 6, 6, 7, 7, 8, 8]


def exact(size=8e7):
    return gm.datasets.simulate_portfolio(size, seed=0).eval("deaths = exposure * true_rate")


def test_the_portfolio():
    data = gm.datasets.simulate_portfolio(1e6, seed=5)
    assert data.equals(gm.datasets.simulate_portfolio(1e6, seed=5))
    assert data.exposure.sum() == pytest.approx(1e6)
    first = data.set_index(["age", "year", "duration"]).true_rate[15, 2005, 1]
    assert first == pytest.approx(0.7 * np.exp(-7.0373 + 0.119549 * 1.932799))


@pytest.mark.parametrize("method", ["ml", "two_stage_printed", "two_stage", "two_stage_svd"])
def test_expected_deaths_give_the_true_parameters(method):
    res, truth = (
        fit(gm.SelectLeeCarter, exact(), fit_options={"method": method}),
        gm.datasets.portfolio_parameters(),
    )
    assert_allclose(res.params[truth.index], truth, atol=1e-5)  # The printed kappas are rounded.
    assert list(res.select_period()) == LENGTHS
    assert_allclose(res.select_factors().loc[70], [0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1, 1])


@pytest.mark.slow
def test_intervals_cover_over_500_portfolios():
    fits = (
        fit(gm.SelectLeeCarter, gm.datasets.simulate_portfolio(seed=seed)) for seed in range(500)
    )
    shares = coverage(fits, gm.datasets.portfolio_parameters())
    means = shares.groupby(shares.index.str.split("[").str[0]).mean()
    assert len(means) == 4 and means.between(0.93, 0.97).all()


def test_the_first_round_ignores_selection():
    data = exact()
    res = fit(gm.SelectLeeCarter, data, fit_options={"method": "two_stage"})
    rounds, truth = res.fit_history["params"], gm.datasets.portfolio_parameters()
    ultimate = data.groupby(["age", "year"]).true_rate.transform("last")
    bias = np.average(
        np.log(data.true_rate / ultimate)[data.age == 70], weights=data.exposure[data.age == 70]
    )
    assert rounds.loc[1, "alpha[70]"] - truth["alpha[70]"] == pytest.approx(bias, abs=1e-5)
    assert_allclose(rounds.iloc[-1], res.params)


def small():
    data = gm.datasets.simulate_portfolio(4e8, seed=2).query(
        "age >= 60 and year < 2009 and duration in (1, 5, 10)"
    )
    return data.assign(
        exposure=data.exposure * np.random.default_rng(0).uniform(0.5, 1.5, len(data))
    )


def test_two_stage_solves_its_equations():
    data = small()
    res = fit(gm.SelectLeeCarter, data, fit_options={"method": "two_stage"})
    residual = (
        (np.log(data.deaths / res.fittedvalues) * data.exposure)
        .groupby([data.age, data.duration])
        .sum()
    )
    means = (residual / data.groupby(["age", "duration"]).exposure.sum()).unstack()
    assert_allclose(means.sub(means[10], axis=0), 0, atol=1e-7)
    factors = (
        res.select_factors().stack()[list(zip(data.age, data.duration, strict=True))].to_numpy()
    )
    cells = (
        data.assign(z=np.log(data.deaths / data.exposure / factors) * data.exposure)
        .groupby(["age", "year"])
        .sum()
    )
    first = fit(
        gm.LeeCarter, cells.assign(deaths=np.exp(cells.z / cells.exposure) * cells.exposure)
    )
    ultimate = data[data.duration == 10]
    assert_allclose(first.predict(ultimate), res.predict(ultimate), rtol=1e-8)


@pytest.mark.parametrize("method", ["two_stage_printed", "two_stage", "two_stage_svd"])
@pytest.mark.slow
def test_two_stage_errors_are_those_of_the_estimator(method):
    def estimate(rows):
        return fit(gm.SelectLeeCarter, rows, fit_options={"method": method, "tol": 1e-12})

    data = small()
    if method == "two_stage_printed":  # Each of its fits takes five times as many rounds.
        data = data.query("age >= 65 and year < 2008 and duration != 5")
    mean = data.exposure * data.true_rate
    expected = numerical_errors(lambda d: estimate(d).params, data, mean)
    assert_allclose(estimate(data.assign(deaths=mean)).bse, expected, rtol=1e-4)


PRINTED = {"method": "two_stage_printed"}


def printed_steps(deaths, exposure, lengths, rounds):
    """The paper's steps 0 to 2 on arrays by age, year and duration, with their own Lee-Carter."""
    logs, select = np.log(deaths / exposure), np.zeros(deaths.shape[::2])
    within = np.arange(1, 11) <= np.array(lengths)[:, None]
    alpha, beta, kappa = logs.mean(axis=(1, 2)), np.full(12, 1 / 12), np.linspace(1, -1, 10)
    total = exposure.sum(axis=2)
    for _ in range(rounds):
        rates = np.exp(np.average(logs - (select * within)[:, None], 2, exposure))
        for _ in range(40):
            mu = total * np.exp(alpha[:, None] + np.outer(beta, kappa))
            kappa = kappa + beta @ (rates * total - mu) / (beta**2 @ mu)
            mu = total * np.exp(alpha[:, None] + np.outer(beta, kappa))
            beta = beta + (rates * total - mu) @ kappa / (mu @ kappa**2)
            beta, kappa = beta / beta.sum(), (kappa - kappa.mean()) * beta.sum()
            alpha = np.log((rates * total).sum(1) / (total * np.exp(np.outer(beta, kappa))).sum(1))
        fitted = alpha[:, None] + np.outer(beta, kappa)
        select = np.average(logs - fitted[:, :, None], 1, exposure)
        yield np.r_[alpha, beta, kappa], select


@pytest.mark.parametrize(("lengths", "rounds"), [(LENGTHS, 19), ([9] * 12, 21)])
def test_the_printed_steps_round_by_round(lengths, rounds):
    data = gm.datasets.simulate_portfolio(seed=1)
    period = dict(zip(range(15, 75, 5), lengths, strict=True))
    res = fit(gm.SelectLeeCarter, data, fit_options=PRINTED, select_period=period)
    history = res.fit_history
    assert res.converged and history["iteration"] == rounds
    arrays = (data[x].to_numpy().reshape(12, 10, 10) for x in ("deaths", "exposure"))
    for step, (params, select) in enumerate(printed_steps(*arrays, lengths, rounds), 1):
        assert_allclose(history["params"].loc[step].iloc[:34], params, atol=1e-8)
        assert_allclose(history["mean_residuals"].loc[step].unstack(), select, atol=1e-8)
    within = np.arange(1, 11) <= np.array(lengths)[:, None]
    assert_allclose(res.select_factors(), np.exp(select * within), atol=1e-8)


def test_the_printed_steps_take_weights_and_labels():
    data = small().assign(w=lambda x: 1 + np.arange(len(x)) % 3)
    data["deaths"] = np.random.default_rng(1).poisson(data.exposure * data.true_rate)
    repeated = fit(gm.SelectLeeCarter, data.loc[data.index.repeat(data.w)], fit_options=PRINTED)
    labelled = data.assign(age=[f"{x}-{x + 4}" for x in data.age])
    res = fit(gm.SelectLeeCarter, labelled, fit_options=PRINTED, freq_weights="w")
    assert_allclose([res.params, res.bse], [repeated.params, repeated.bse], atol=1e-8)
    pd.testing.assert_frame_equal(*(x.fit_history["mean_residuals"] for x in (res, repeated)))


@pytest.mark.slow
def test_the_two_stages_refuse_an_aliased_covariate():
    data, formula = exact().query("age >= 65 and year < 2008"), "deaths ~ I(duration < 9)"
    for method in STAGES:
        with pytest.raises(ValueError, match="aliased.*shorter select_period"):
            fit(gm.SelectLeeCarter, data, formula, {"method": method, "maxiter": 3})
    assert fit(gm.SelectLeeCarter, data, formula, PRINTED, select_period=7).converged


@pytest.mark.slow
def test_the_printed_steps_warn_where_little_exposure_is_ultimate():
    data = exact(8e8).query("age >= 60 and duration in (1, 10)")
    data.loc[data.duration == 10, ["deaths", "exposure"]] /= 40
    data["deaths"] *= np.exp(0.3 * np.sin(data.age * data.year))  # Lee-Carter cannot follow this.
    with pytest.warns(gm.IdentificationWarning, match=r"put alpha\[.* too high") as caught:
        res = fit(gm.SelectLeeCarter, data, fit_options=PRINTED)
    faster = fit(gm.SelectLeeCarter, data, fit_options={"method": "two_stage"})
    stated = float(str(caught[-1].message).split("by up to ")[1].split()[0])
    assert (res.params - faster.params).filter(like="alpha").max() == pytest.approx(stated, rel=0.3)
    with expect_warnings("not-converged", "slow-printed-steps") as caught:
        slow = fit(gm.SelectLeeCarter, data, fit_options=PRINTED | {"maxiter": 20})
    assert not slow.converged and "printed steps are slow" in str(caught[-1].message)


STAGES = ["two_stage_printed", "two_stage", "two_stage_svd"]


@pytest.mark.parametrize("method", [*STAGES, "svd"])
def test_rows_split_by_an_omitted_variable_give_the_fit_of_their_sums(method):
    whole = small().eval("deaths = deaths * 1.0")
    part = whole.iloc[::2].eval("exposure = exposure / 3").eval("deaths = deaths * (year % 2) / 2")
    rest = whole.copy()
    rest.loc[part.index, ["deaths", "exposure"]] -= part[["deaths", "exposure"]]
    rows = pd.concat([part, rest], ignore_index=True)
    model, options = (
        (gm.LeeCarter, {}) if method == "svd" else (gm.SelectLeeCarter, {"select_period": 1})
    )
    with collect_warnings():
        split, summed = (
            fit(model, x, fit_options={"method": method}, **options) for x in (rows, whole)
        )
    assert_allclose([split.params, split.bse], [summed.params, summed.bse], atol=1e-7)
    terms = xlogy(rows.deaths, split.fittedvalues) - split.fittedvalues - gammaln(rows.deaths + 1)
    assert split.llf == pytest.approx(terms.sum())


@pytest.mark.parametrize("method", STAGES[:2])
@pytest.mark.slow
def test_the_bias_of_a_thin_group_is_reported(method):
    data = gm.datasets.simulate_portfolio(seed=1)
    thin = data.eval("exposure = exposure / 10").eval("true_rate = 1.5 * true_rate")
    both = pd.concat([data.assign(smoker=0), thin.assign(smoker=1)], ignore_index=True)
    options = {"method": method, "zero_deaths": 0.5, "tol": 1e-6}
    rng, gaps = np.random.default_rng(0), []
    for _ in range(4):
        rows = redraw(both, both.exposure * both.true_rate, rng)
        with pytest.warns(gm.IdentificationWarning, match="bias of .*smoker") as caught:
            res = fit(gm.SelectLeeCarter, rows, "deaths ~ smoker", options, select_period=8)
        best = fit(gm.SelectLeeCarter, rows, "deaths ~ smoker", select_period=8)
        gaps.append(((best.params - res.params) / res.bse)["smoker"])
    stated = float(str(caught[0].message).split("up to ")[1].split()[0])
    assert np.mean(gaps) == pytest.approx(stated, rel=0.35)


@pytest.mark.parametrize("method", STAGES)
def test_levels_with_no_deaths_are_reported_as_by_maximum_likelihood(method):
    data = exact().query("age >= 55 and year < 2009 and duration in (1, 5, 10)").copy()
    data.loc[(data.age == 55) | ((data.age == 65) & (data.duration == 1)), "deaths"] = 0
    with pytest.warns(gm.IdentificationWarning, match="no deaths"):
        res = fit(gm.SelectLeeCarter, data, fit_options={"method": method, "zero_deaths": 0.5})
        best = fit(gm.SelectLeeCarter, data)
    assert_allclose(res.params, best.params, atol=1e-5)
    assert_allclose(res.select_factors(), best.select_factors(), atol=1e-5)
    assert res.bse.isna().equals(best.bse.isna()) and res.k == best.k


def test_select_periods():
    data = gm.datasets.simulate_portfolio(2e9, seed=1)
    lengths = fit(gm.SelectLeeCarter, data).select_period("test", alpha=0.001)
    assert list(lengths) == LENGTHS
    final = fit(gm.SelectLeeCarter, data, select_period=lengths)
    assert final.k == 98 and (final.select_factors().loc[15, 4:] == 1).all()
    labelled = {f"{age}-{age + 4}": float(n) for age, n in lengths.items()}
    assert fit(gm.SelectLeeCarter, data, select_period=labelled).llf == final.llf
    from_zero = fit(gm.SelectLeeCarter, data.eval("duration = duration - 1"), select_period=lengths)
    assert from_zero.llf == final.llf and list(from_zero.select_period()) == LENGTHS
    for period, message in [
        (10, "at most 9"),
        ({15: 3}, "no length for age 20"),
        (2.5, "whole number"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit(gm.SelectLeeCarter, data, select_period=period)


@pytest.mark.parametrize("method", ["ml", "two_stage_printed", "two_stage"])
def test_an_age_with_no_ultimate_experience(method):
    data = exact().query("age > 15 or duration <= 2")
    with pytest.warns(
        gm.IdentificationWarning, match=r"no ultimate experience.*age 15 \(duration 2\)"
    ):
        res = fit(gm.SelectLeeCarter, data, fit_options={"method": method})
    factors = res.select_factors()
    assert factors.loc[15, 1] == pytest.approx(0.7 / 0.8) and factors.loc[15, 3:].isna().all()
    assert factors.loc[20, 1] == pytest.approx(0.7) and res.k == 132


def test_monotone_is_the_constrained_maximum():
    data = gm.datasets.simulate_portfolio(8e6, seed=3).query(
        "age in (40, 60, 70) and year < 2008 and duration > 5"
    )
    with expect_warnings("weak-product"):
        res = fit(gm.SelectLeeCarter, data, fit_options={"monotone": True})
    factors = res.select_factors()
    assert (factors.diff(axis=1).iloc[:, 1:] >= 0).all(axis=None) and (factors[10] == 1).all()
    with expect_warnings("weak-product"):
        assert res.k == 7 + (factors.nunique(axis=1) - 1).sum() < fit(gm.SelectLeeCarter, data).k

    def loss(x):  # The select effects are minus sums of non-negative steps.
        steps = np.cumsum(x[9:].reshape(3, 4)[:, ::-1], axis=1)[:, ::-1]
        return -res.model.loglike(np.r_[x[:9], -steps.ravel()])

    start = np.r_[res.params.iloc[:9], np.full(12, 0.05)]
    best = minimize(
        loss, start, method="SLSQP", bounds=[(None, None)] * 9 + [(0, None)] * 12, tol=1e-10
    )
    assert res.llf == pytest.approx(-best.fun, abs=1e-4)


def test_monotone_on_a_thin_portfolio():
    data = gm.datasets.simulate_portfolio(3e5, seed=4).query("age >= 30")
    with expect_warnings("weak-product"):
        res = fit(gm.SelectLeeCarter, data, fit_options={"monotone": True})
    factors = res.select_factors()
    assert res.converged and (factors.diff(axis=1).iloc[:, 1:] >= 0).all(axis=None)
    assert res.fittedvalues.sum() == pytest.approx(data.deaths.sum())
    assert (res.fittedvalues[data.deaths > 0] > 0).all()


def test_reduced_factors_and_their_errors():
    data = exact()
    res, slopes = (
        fit(gm.ReducedSelect, data),
        gm.glm("deaths ~ 0 + C(age) + C(age):duration", data).fit(),
    )
    assert_allclose(np.diff(res.effects("kappa").estimate, 2), 0, atol=1e-9)
    assert_allclose(np.log(res.select_factors()[1]), -9 * slopes.params.iloc[12:])
    alpha = 2 * slopes.pvalues.iloc[12]
    assert res.select_period("test", alpha=alpha).iloc[0] == 9
    assert res.select_period("test", alpha=alpha / 4).iloc[0] == 0


def test_a_select_table_is_in_issue_age():
    axes = pd.MultiIndex.from_product(
        [range(40, 50), range(2000, 2004), range(1, 5)], names=["age", "year", "duration"]
    )
    data = axes.to_frame(index=False).assign(exposure=1e5)
    rate = (
        1e-3
        * np.exp(0.1 * (data.age - 40) - 0.02 * (data.year - 2000))
        * np.minimum(0.25 + data.duration / 4, 1)
    )
    res = fit(gm.SelectLeeCarter, data.assign(deaths=rate * 1e5), select_period=2)
    expected = 1e-3 * np.exp([0.2, 0.3, 0.4]) * [0.5, 0.75, 1]
    assert_allclose(res.select_table(2000).to_frame().loc[42].iloc[:3], expected, rtol=1e-3)
    assert_allclose(
        res.forecast(2).select_table(2005).to_frame().loc[42].iloc[:3],
        expected * np.exp(-0.1),
        rtol=1e-3,
    )
    with expect_warnings("weak-product"), pytest.raises(ValueError, match="no selection effect"):
        fit(gm.LeeCarter, data.assign(deaths=rate * 1e5)).select_factors()
