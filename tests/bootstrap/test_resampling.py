"""Bootstraps and backtests, in one process and in several."""

import joblib
import numpy as np
import pandas as pd
import pytest
from estimators import fitted, population
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from support import danes, expect_warnings, fit, grid

import glmmort as gm


@pytest.mark.parametrize("kind", ["semiparametric", "parametric"])
@pytest.mark.slow
def test_bootstrap_and_analytic_errors_agree(kind):
    res = fit(gm.LeeCarter, danes())
    boot = res.bootstrap(1000, seed=1, kind=kind)
    assert boot.n_failed == 0
    assert_allclose(boot.bse, res.bse, rtol=0.1)
    assert_allclose(boot.params.filter(like="beta").sum(axis=1), 1)
    assert (abs(boot.conf_int() - res.conf_int()).max(axis=1) < res.bse / 2).all()


def test_the_residual_bootstrap_carries_overdispersion():
    res = fit(gm.LeeCarter, danes(None))
    ratio = res.bootstrap(200, seed=1, kind="residual").bse / res.bse
    assert ratio.median() == pytest.approx(np.sqrt(res.deviance / res.nobs), rel=0.05)


@pytest.mark.parametrize(
    "name", ["lee_carter", "apc", "select", "renshaw_haberman_zero", "reduced"]
)
def test_quick_refits_equal_full_ones(name):
    res = fitted(name)
    with expect_warnings("few-clusters", when=name != "reduced"):
        full = res.model.fit(cov_type="HC0")  # Its covariance is not the inverse information.
    with expect_warnings("bootstrap-ignores-covariance"):
        gaps = res.bootstrap(3, seed=2).params - full.bootstrap(3, seed=2).params
    assert (abs(gaps) < 1e-4 * res.bse).loc[:, res.bse > 0].all(axis=None)


def test_failed_replicates_are_counted():
    data = grid().assign(deaths=lambda d: d.deaths / 30)
    res = fit(gm.LeeCarter, data, fit_options={"method": "svd"})
    with pytest.warns(
        ConvergenceWarning, match="of 20 bootstrap replicates failed: a cell has no deaths"
    ):
        boot = res.bootstrap(20, seed=0)
    assert boot.n_failed > 0 and sorted([*boot.params.index, *boot.failures.index]) == list(
        range(20)
    )


@pytest.mark.slow
def test_simulating_from_a_bootstrap_adds_parameter_error():
    res = fit(gm.LeeCarter, grid())
    plain, wide = res.simulate(1, 300, seed=1), res.bootstrap(100, seed=1).simulate(1, 301, seed=1)
    assert len(wide) == 301
    assert (np.log(wide.path_rates(2006)).std() > 3 * np.log(plain.path_rates(2006)).std()).all()


def work(n_jobs):
    res = fitted("lee_carter")
    boot = res.bootstrap(9, seed=5, n_jobs=n_jobs)
    groups = gm.fit_by(
        gm.MortalityGLM, "deaths ~ bs(age, df=4) + np.log(year)", population(), "sex", n_jobs=n_jobs
    )
    return [
        boot.params,
        boot.simulate(2, seed=1, n_jobs=n_jobs).indices,
        gm.backtest(res, 2, 3, n_jobs=n_jobs).errors,
        pd.DataFrame({sex: x.predict(population()) for sex, x in groups.items()}),
    ]


@pytest.mark.slow
def test_any_number_of_jobs_gives_the_same_numbers():
    with joblib.parallel_config(backend="loky"):  # Then even short work goes to other processes.
        remote = work(2)
    for serial, *others in zip(work(1), work(2), remote, strict=True):
        for parallel in others:
            assert_frame_equal(serial, parallel, check_exact=True)


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_numbers():
    distributed = pytest.importorskip("distributed")
    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "n_workers": 1,
        "threads_per_worker": 2,
    }
    with distributed.LocalCluster(**local) as cluster, distributed.Client(cluster) as client:
        with (
            joblib.parallel_config(backend="dask", n_jobs=2),
            distributed.get_task_stream(client) as stream,
        ):
            remote = work(None)
        assert stream.data
    for serial, parallel in zip(work(1), remote, strict=True):
        assert_frame_equal(serial, parallel, check_exact=True)


def test_backtest_is_a_forecast_from_each_origin():
    data = danes()
    test = gm.backtest(fit(gm.LeeCarter, data, fit_options={"method": "svd"}), horizon=3, origins=2)
    assert sorted(set(test.errors.origin)) == [2008, 2009] and len(test.errors) == 180
    ahead = fit(gm.LeeCarter, data[data.year <= 2008], fit_options={"method": "svd"}).forecast(3)
    part = test.errors.query("origin == 2008 and horizon == 3")
    actual = data[data.year == 2011].eval("deaths / exposure").to_numpy()
    assert_allclose(
        part[["forecast", "lower", "observed"]].T,
        [ahead.rates[2011], ahead.conf_int()["lower", 2011], actual],
    )
    errors = test.errors.query("horizon == 3")
    assert test.summary().loc[3, "rmse"] == pytest.approx(
        np.sqrt((np.log(errors.forecast / errors.observed) ** 2).mean())
    )
    with pytest.raises(ValueError, match="allow 1 origin"):
        gm.backtest(gm.LeeCarter.from_formula("deaths ~ 1", grid()), horizon=3, origins=2)


@pytest.mark.slow
def test_backtest_coverage_under_the_true_model():
    rng = np.random.default_rng(3)
    data = pd.MultiIndex.from_product([range(60, 65), range(250)], names=["age", "year"]).to_frame(
        index=False
    )
    kappa = np.cumsum(rng.normal(-0.004, 0.02, 250))
    data["exposure"] = 3e5
    data["deaths"] = rng.poisson(3e5 * np.exp(-3 + 0.1 * (data.age - 60) + kappa[data.year]))
    overall = (
        gm.backtest(gm.LeeCarter.from_formula("deaths ~ 1", data), 1, 150).summary(None).iloc[0]
    )
    assert (
        overall.coverage < overall.coverage_with_noise and 0.92 < overall.coverage_with_noise < 0.98
    )


def test_fits_by_group_name_their_warnings():
    data = population().assign(deaths=lambda d: d.deaths * ((d.age != 62) | (d.sex == "female")))
    with pytest.warns(
        gm.IdentificationWarning, match="In group male: There are no deaths at age 62"
    ):
        assert list(gm.fit_by(gm.LeeCarter, "deaths ~ 1", data, "sex")) == ["female", "male"]
