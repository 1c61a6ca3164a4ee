"""Beside thousands of random levels, tests and influence need no matrix of all the parameters."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmmort as gm
from glmmort._engine.covariance import FactoredCovariance
from glmmort._fit import maximum_likelihood
from glmmort._inference.term_tests import term_test


def towns(count):
    """Simulated deaths, overdispersed, in towns whose log rates differ at random."""
    rng, rows = np.random.default_rng(0), 6 * count
    data = pd.DataFrame(
        {
            "town": np.arange(rows) % count,
            "age": rng.choice([60, 70, 80, 90], rows),
            "year": rng.integers(2010, 2016, rows),
            "sex": np.where(np.arange(rows) // count % 2, "male", "female"),
            "exposure": rng.uniform(500, 900, rows),
        }
    )
    trend = 0.1 * (data.year - 2012) * (1.5 - data.age / 100)
    logs = -10 + 0.09 * data.age - trend + rng.normal(0, 0.3, count)[data.town]
    means = data.exposure * np.exp(logs) * rng.gamma(50, 1 / 50, rows)
    return data.assign(deaths=rng.poisson(means))


@pytest.fixture(scope="module")
def large():
    formula = "deaths ~ C(age) + sex + bilinear(age, year) + random(town)"
    return gm.glm(formula, towns(4000), family="negative_binomial").fit()


WORK = {
    "intercept": lambda x: term_test(x._fit, ["Intercept"]).statistic,
    "factor": lambda x: term_test(x._fit, ["sex"]).statistic,
    "equal loadings": lambda x: term_test(x._fit, ["beta"]).statistic,
    "absent product": lambda x: term_test(x._fit, ["kappa"]).statistic,
    "wald_test": lambda x: x.wald_test(np.eye(1, len(x.params), 1)).statistic,
    "drop1": lambda x: x.drop1("sex").pvalue.iloc[0],
    "influence": lambda x: x.get_influence().summary_frame(dfbetas=False).cooks_d.max(),
}


@pytest.mark.parametrize("work", WORK)
@pytest.mark.slow
def test_4000_levels_need_far_less_than_their_whole_matrix(large, work):
    whole_matrix = 8 * len(large.params) ** 2
    tracemalloc.start()
    try:
        found = WORK[work](large)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert found > 0
    assert peak < whole_matrix / 2


@pytest.mark.parametrize("family", ["negative_binomial", "cloglog"])
@pytest.mark.parametrize(
    "terms", ["sex + random(town)", "C(town)", "C(town):sex + C(town):I(year - 2012)"]
)
def test_influence_in_factors_is_that_of_the_observed_information(family, terms, monkeypatch):
    """The last model has blocks of three parameters."""
    monkeypatch.setattr(maximum_likelihood, "_MOST_REPORTED_WHOLE", 0)
    data = towns(420)
    with gm.silence("underestimated-dispersion"):  # Free levels have only six rows each.
        results = gm.glm(f"deaths ~ 0 + {terms} + age", data, family=family).fit()
    influence = results.get_influence()
    assert type(influence._inverse) is FactoredCovariance

    # The first two derivatives of each row's log-likelihood in its predictor, by hand.
    deaths, mu = data.deaths.to_numpy(), results.fittedvalues.to_numpy()
    if family == "cloglog":
        lives = results._fit.likelihood.exposure
        q = mu / lives
        hazard = -np.log1p(-q)
        score = hazard * (deaths / q - lives)
        information = deaths * hazard**2 * (1 - q) / q**2 - score
    else:
        alpha = results._fit.family.dispersion
        information = mu * (1 + alpha * deaths) / (1 + alpha * mu) ** 2
    exog = results._fit.setup.design.jacobian(results.params.to_numpy()).toarray()
    penalty = np.zeros(len(results.params))
    if "random" in terms:
        penalty[results.params.index.str.startswith("random")] = results.smoothing.iloc[0]
    inverse = np.linalg.inv(exog.T * information @ exog + np.diag(penalty))
    expected = information * (exog @ inverse * exog).sum(axis=1)
    assert_allclose(influence.hat_matrix_diag, expected, rtol=1e-7)
