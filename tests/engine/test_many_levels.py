"""A random effect with many levels is fitted in factors, and equals the fit with whole matrices."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import codes_for, expect_warnings

import glmmort as gm
from glmmort._engine import cholesky, covariance


def towns(count, seed=0):
    """Simulated deaths in towns whose log rates differ with a standard deviation of 0.3."""
    rng, rows = np.random.default_rng(seed), 12 * count
    data = pd.DataFrame(
        {
            "town": np.arange(rows) % count,
            "age": rng.choice([50, 60, 70, 80, 90], rows),
            "year": rng.integers(2010, 2018, rows),
            "sex": rng.choice(["female", "male"], rows),
            "exposure": rng.uniform(50, 900, rows),
            "weight": rng.integers(1, 4, rows),
        }
    )
    data["region"] = data.town % 6
    slope = 0.08 * (data.year - 2014) * (1.5 - data.age / 100)
    logs = -10 + 0.09 * data.age - slope + rng.normal(0, 0.3, count)[data.town]
    return data.assign(
        deaths=rng.poisson(data.exposure * np.exp(logs + 0.3 * (data.sex == "male")))
    )


CASES = {
    "factors": lambda x: gm.glm("deaths ~ C(age) + sex + random(town)", x).fit(),
    "numeric": lambda x: gm.glm("deaths ~ age + year + random(town)", x).fit(scale="X2"),
    "by sex": lambda x: gm.glm("deaths ~ age + sex + random(town):sex", x).fit(),
    "nested": lambda x: gm.glm("deaths ~ age + random(region) + random(town)", x).fit(),
    "aliased": lambda x: gm.glm("deaths ~ C(age) + age + C(region) + random(town)", x).fit(),
    "series": lambda x: gm.glm("deaths ~ smooth(age) + random(year, ar=1) + random(town)", x).fit(),
    "product": lambda x: gm.LeeCarter.from_formula("deaths ~ random(town)", x, smooth=True).fit(),
    "weighted": lambda x: gm.glm("deaths ~ age + random(town)", x, freq_weights="weight").fit(),
    "robust": lambda x: gm.glm("deaths ~ age + random(town)", x).fit(cov_type="HC3"),
    "restricted": lambda x: gm.glm("deaths ~ age + year + random(town)", x).fit_constrained(
        "age = 0.09"
    ),
}
WARNINGS = {"zero-variance": ["nested"], "aliased": ["aliased"], "few-clusters": ["robust"]}


@pytest.mark.parametrize("case", CASES)
def test_factors_give_what_whole_matrices_do(case, monkeypatch):
    data, made = towns(150), []

    def counted(*parts):
        made.append(covariance.FactoredCovariance(*parts))
        return made[-1]

    monkeypatch.setattr(cholesky, "FactoredCovariance", counted)
    with expect_warnings(*codes_for(case, WARNINGS)):
        whole = CASES[case](data)
        assert not made
        monkeypatch.setattr(cholesky, "_FEWEST_FACTORED", 0)
        factored = CASES[case](data)
    assert made
    assert factored.k == pytest.approx(whole.k, rel=1e-7)
    assert factored.fit_history["iteration"] == whole.fit_history["iteration"]
    assert_allclose(factored.params, whole.params, atol=1e-7)
    assert_allclose(factored.cov_params(), whole.cov_params(), rtol=1e-5, atol=1e-9)


@pytest.mark.slow
def test_many_levels_give_their_variance_and_are_tested_after_saving():
    data = towns(1100)
    res = gm.glm("deaths ~ sex + age * year + random(town)", data).fit()
    assert res.smoothing.iloc[0] ** -0.5 == pytest.approx(0.3, abs=0.02)
    assert abs(res.params["sex[T.male]"] - 0.3) < 3 * res.bse["sex[T.male]"]
    res.save(file := io.BytesIO())
    assert gm.load(io.BytesIO(file.getvalue())).wald_test_terms().table.pvalue.iloc[-1] < 1e-10


def test_the_test_of_independent_levels_is_the_restricted_likelihood_ratio():
    """With equal exposures and many deaths, that ratio has a closed form in their variance."""
    rng, count = np.random.default_rng(1), 12
    deaths = rng.poisson(1e6 * np.exp(rng.normal(0, 0.002, count)))
    data = pd.DataFrame({"town": np.arange(count), "exposure": 1e8, "deaths": deaths})
    ratio = deaths.var(ddof=1) / deaths.mean()
    expected = (count - 1) * (ratio - 1 - np.log(ratio))
    tests = gm.glm("deaths ~ random(town)", data).fit().wald_test_terms().table
    # The variance is chosen from a grid with steps of 0.5 in its logarithm.
    assert tests.statistic.iloc[-1] == pytest.approx(expected, abs=(count - 1) * 0.25**2 / 2)
