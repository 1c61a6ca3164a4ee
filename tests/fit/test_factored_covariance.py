"""A fit with many levels keeps its covariance in factors, from the fit to the saved file."""

import io
import pickle
import tracemalloc
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import glmmort as gm
from glmmort._engine.covariance import DenseCovariance, FactoredCovariance
from glmmort._fit import maximum_likelihood

RANDOM = "deaths ~ C(age) + sex + random(scheme)"


def schemes(count, rows_each=10, ages=range(40, 90)):
    """Simulated pension schemes, whose log rates differ with a standard deviation of 0.25."""
    rng, scheme = np.random.default_rng(0), np.repeat(np.arange(count), rows_each)
    data = pd.DataFrame(
        {
            "scheme": scheme,
            "employer": scheme // 3,
            "age": rng.choice(ages, len(scheme)),
            "year": rng.integers(2000, 2020, len(scheme)),
            "sex": rng.choice(["female", "male"], len(scheme)),
            "exposure": rng.uniform(200, 900, len(scheme)),
        }
    )
    trend = 0.08 * (data.year - 2010) * (1.2 - data.age / 100)
    logs = -10 + 0.09 * data.age - trend + rng.normal(0, 0.25, count)[scheme]
    return data.assign(deaths=rng.poisson(data.exposure * np.exp(logs)))


@contextmanager
def allocating_under(megabytes):
    tracemalloc.start()
    try:
        yield
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < megabytes * 1e6


def saved(results):
    results.save(file := io.BytesIO())
    return file.getvalue()


@pytest.mark.parametrize("options", [{}, {"scale": "X2"}], ids=["plain", "scaled"])
@pytest.mark.slow
def test_4000_levels_take_little_memory_and_a_small_file(options):
    """Their whole covariance matrix alone would take 131 MB."""
    data = schemes(4000)
    with allocating_under(80):
        results = gm.glm(RANDOM, data).fit(**options)
        limits = np.asarray(results.get_prediction().conf_int())
    assert (limits[:, 0] < limits[:, 1]).all()
    assert len(saved(results)) < 10e6
    assert len(pickle.dumps(results)) < 10e6
    assert len(pickle.dumps(results._fit.covariance)) < 10e6


def clusters(groups):
    return {"cov_type": "cluster", "cov_kwds": {"groups": groups}}


FITS = {
    "plain": lambda x: gm.glm(RANDOM, x).fit(),
    "scaled": lambda x: gm.glm(RANDOM, x).fit(scale="X2"),
    "dispersion": lambda x: gm.glm(RANDOM, x, family="negative_binomial").fit(),
    "fixed levels": lambda x: gm.glm("deaths ~ age + sex + C(scheme)", x).fit(scale=2.0),
    "averaged": lambda x: gm.glm("deaths ~ smooth(age) + random(year) + random(scheme)", x).fit(),
    "product": lambda x: gm.LeeCarter.from_formula("deaths ~ random(scheme)", x, smooth=True).fit(),
    "restricted": lambda x: gm.glm("deaths ~ age + year + random(scheme)", x).fit_constrained(
        "age = 0.09"
    ),
    "HC1": lambda x: gm.glm("deaths ~ age + year + random(scheme)", x).fit(cov_type="HC1"),
    "HC3": lambda x: gm.glm(RANDOM, x).fit(cov_type="HC3"),
    "observed information": lambda x: gm.glm(RANDOM, x, family="cloglog").fit(cov_type="HC0"),
    "nested clusters": lambda x: gm.glm(RANDOM, x).fit(**clusters(x.employer)),
    "crossed clusters": lambda x: gm.glm(RANDOM, x).fit(**clusters(x.year)),
}


def fit_case(case, data):
    """Few rows lie behind each level, and the robust covariances warn of that."""
    with gm.silence("few-clusters"):
        return FITS[case](data)


@pytest.mark.parametrize("case", FITS)
def test_reported_factors_equal_the_whole_matrix(case, monkeypatch):
    data = schemes(450, ages=range(60, 90, 5))
    monkeypatch.setattr(maximum_likelihood, "_MOST_REPORTED_WHOLE", 0)
    factored = fit_case(case, data)
    monkeypatch.setattr(maximum_likelihood, "_MOST_REPORTED_WHOLE", np.inf)
    whole = fit_case(case, data)
    assert type(factored._fit.covariance) is FactoredCovariance
    assert type(whole._fit.covariance) is DenseCovariance
    units = np.outer(whole.bse, whole.bse) + 1e-12
    assert_allclose(factored.cov_params() / units, whole.cov_params() / units, atol=1e-8)
    assert_allclose(factored.get_prediction().se, whole.get_prediction().se, rtol=1e-8)


@pytest.mark.parametrize("case", FITS)
@pytest.mark.slow
def test_everyday_work_never_forms_the_whole_matrix(case, monkeypatch):
    data = schemes(1100, ages=range(60, 90, 5))
    between = FactoredCovariance.between

    def small_between(self, rows, columns):
        found = between(self, rows, columns)
        assert min(found.shape) < 1000
        return found

    monkeypatch.setattr(FactoredCovariance, "dense", lambda _: pytest.fail("dense() was called"))
    monkeypatch.setattr(FactoredCovariance, "between", small_between)
    results = fit_case(case, data)
    name = "C(scheme)" if case == "fixed levels" else "random(scheme)"
    assert results.params.index[0] in str(results.summary())
    assert np.isfinite(results.conf_int()).all(axis=None)
    assert (results.effects(name).se >= 0).all()
    assert results.t_test(np.eye(len(results.params))[-1]).sd == pytest.approx(results.bse.iloc[-1])
    errors = results.get_prediction(data.head(20)).se
    assert_allclose(results.get_prediction().se[:20], errors)
    if case != "fixed levels":
        with pytest.warns(gm.DataWarning, match="new-random-level"):
            assert (
                results.get_prediction(data.head(1).assign(scheme=-1)).se.iloc[0] > errors.iloc[0]
            )
    for copy in (gm.load(io.BytesIO(saved(results))), pickle.loads(pickle.dumps(results))):
        assert type(copy._fit.covariance) is FactoredCovariance
        assert_array_equal(copy.get_prediction(data.head(20)).se, errors)


TRENDING = "deaths ~ C(age) + sex + C(year) + random(scheme)"


@pytest.mark.parametrize("jump_off", ["fitted", "observed"])
def test_a_forecast_in_factors_equals_that_from_the_whole_matrix(jump_off, monkeypatch):
    data = schemes(450, ages=range(60, 90, 10))
    found = []
    for most_whole in (0, np.inf):
        monkeypatch.setattr(maximum_likelihood, "_MOST_REPORTED_WHOLE", most_whole)
        with gm.silence("jump-off-without-deaths"):
            forecast = gm.glm(TRENDING, data).fit().forecast(3, jump_off, uncertainty="full")
        found.append([forecast.conf_int(), forecast.conf_int(which="indices")])
    for factored, whole in zip(*found, strict=True):
        assert_allclose(factored, whole, rtol=1e-7)


@pytest.mark.slow
def test_forecasts_and_draws_never_form_the_whole_matrix(monkeypatch):
    data = schemes(1100, ages=range(60, 90, 10))
    results = gm.glm(TRENDING, data).fit()
    monkeypatch.setattr(FactoredCovariance, "dense", lambda _: pytest.fail("dense() was called"))
    forecast = results.forecast(2, uncertainty="full")
    limits = forecast.conf_int(0.2)
    assert len(saved(forecast)) < 3e6  # A whole root would take 5 MB.
    assert_array_equal(gm.load(io.BytesIO(saved(forecast))).conf_int(0.2), limits)

    drawn = results.simulate(2, 400, seed=1, uncertainty="full").path_rates(2021)
    inside = (drawn > limits["lower"][2021]) & (drawn < limits["upper"][2021])
    assert inside.mean(axis=None) == pytest.approx(0.8, abs=0.03)

    replicates = results.bootstrap(8, seed=1, kind="parametric", progress=False)
    levels = results.params.index.str.startswith("random")
    ratio = (replicates.bse[levels] ** 2).mean() / (results.bse[levels] ** 2).mean()
    assert ratio == pytest.approx(1, abs=0.06)  # Its sampling error is 1.6%.
