"""The SVD fit, and Li-Lee."""

import numpy as np
import pandas as pd
import pytest
from estimators import population
from numpy.testing import assert_allclose
from support import danes, expect_warnings, fit, grid, numerical_errors

import glmmort as gm

SVD = {"method": "svd"}


def by_svd(log_rates, rank=1):
    alpha = log_rates.mean(axis=1)
    u, s, vt = np.linalg.svd(log_rates.sub(alpha, axis=0))
    sums = u[:, :rank].sum(axis=0)
    return alpha, u[:, :rank] / sums, vt[:rank].T * s[:rank] * sums


def log_rates(data):
    totals = data.groupby(["age", "year"])[["deaths", "exposure"]].sum()
    return np.log(totals.deaths / totals.exposure).unstack()


def test_svd_is_the_decomposition_of_pooled_cells():
    res = fit(gm.LeeCarter, danes(None), n_factors=2, fit_options=SVD)
    alpha, beta, kappa = by_svd(log_rates(danes(None)), 2)
    assert_allclose(
        res.params, np.r_[alpha, beta[:, 0], kappa[:, 0], beta[:, 1], kappa[:, 1]], atol=1e-8
    )
    assert res.llf < fit(gm.LeeCarter, danes(None), n_factors=2).llf
    assert "does not maximise" in str(res.summary())


def test_refitted_kappa_matches_yearly_deaths():
    data = danes()
    res = fit(gm.LeeCarter, data, fit_options={**SVD, "refit_kappa": True})
    assert_allclose(res.resid_response.groupby(data.year).sum(), 0, atol=1e-6)
    assert_allclose(res.effects("beta").estimate, by_svd(log_rates(data))[1][:, 0])
    assert res.effects("kappa").estimate.sum() == pytest.approx(0, abs=1e-9)
    with pytest.raises(ValueError, match="refit_kappa is for method='svd'"):
        fit(gm.LeeCarter, data, fit_options={"refit_kappa": True})


@pytest.mark.parametrize("options", [SVD, {**SVD, "refit_kappa": True}])
@pytest.mark.slow
def test_svd_errors_are_those_of_the_estimator(options):
    data = grid().assign(
        exposure=lambda d: d.exposure * 1.5 ** (d.age - 60),
        deaths=lambda d: d.deaths * 1.5 ** (d.age - 60),
    )
    mean = fit(gm.LeeCarter, data).fittedvalues
    res = fit(gm.LeeCarter, data.assign(deaths=mean), fit_options=options)
    expected = numerical_errors(
        lambda d: fit(gm.LeeCarter, d, fit_options=options).params, data, mean
    )
    assert_allclose(res.bse, expected, rtol=1e-5)


def test_li_lee_by_svd():
    data = danes(None)
    res = fit(gm.LiLee, data, population="sex", fit_options=SVD)
    _, b, k = by_svd(log_rates(data))
    assert_allclose(res.effects("K").estimate, k[:, 0], atol=1e-8)
    own = log_rates(data[data.sex == "male"])
    alpha, beta, kappa = by_svd(own - b @ k.T)
    assert_allclose(res.effects("kappa").estimate.xs("male", level="sex"), kappa[:, 0], atol=1e-7)
    centred = own.sub(alpha, axis=0).to_numpy()
    left = [
        ((centred - x) ** 2).sum() / (centred**2).sum() for x in (b @ k.T, b @ k.T + beta @ kappa.T)
    ]
    assert_allclose(res.explained_share.loc["male"], 1 - np.array(left))


def test_li_lee_is_two_lee_carter_stages():
    data = population()
    res, pooled = fit(gm.LiLee, data, population="sex"), fit(gm.LeeCarter, data)
    common = pooled.predict(which="linear") - data.age.map(pooled.effects("alpha").estimate)
    own = gm.fit_by(
        gm.LeeCarter, "deaths ~ 1", data.assign(bk=common), "sex", model_options={"offset": "bk"}
    )
    assert res.llf == pytest.approx(sum(x.llf for x in own.values()))
    assert res.k == pooled.k - 12 + sum(x.k for x in own.values())
    assert_allclose(res.effects("B").estimate, pooled.effects("beta").estimate, atol=1e-8)
    assert "Two stages: k counts" in str(res.summary())
    with pytest.raises(ValueError, match="at least 2 populations"):
        fit(gm.LiLee, data[data.sex == "male"], population="sex")


@pytest.mark.slow
def test_li_lee_errors_carry_the_first_stage():
    data = population().query("age < 64 and year < 2005")

    def estimate(rows):
        return fit(gm.LiLee, rows, population="sex")

    mean = estimate(data).fittedvalues
    ratio = estimate(data.assign(deaths=mean)).bse / numerical_errors(
        lambda d: estimate(d).params, data, mean
    )
    assert ratio.min() > 0.8 and ratio.max() < 1.25


@pytest.mark.parametrize("method", ["ml", "svd"])
@pytest.mark.parametrize("exact", [False, True])
def test_li_lee_with_proportional_populations(method, exact):
    first = grid().assign(deaths=fit(gm.LeeCarter, grid()).fittedvalues) if exact else grid()
    data = pd.concat(
        [first.assign(population="a"), first.assign(population="b", deaths=first.deaths * 1.2)]
    )
    with expect_warnings("aliased" if exact else "weak-product"):
        res = fit(gm.LiLee, data, fit_options={"method": method})
    assert res.converged and np.isfinite(res.params).all()
    rates = res.forecast(30).rates
    assert_allclose(rates.loc["b"] / rates.loc["a"], 1.2, rtol=1e-6)
