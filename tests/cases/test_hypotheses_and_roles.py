"""Tests of terms and hypotheses at their edges, and the role of a factor in data with no years."""

import numpy as np
import pandas as pd
import pytest
from support import danes, expect_warnings

import glmmort as gm


@pytest.mark.parametrize("deaths", [1e2, 1e6, 1e8])
def test_a_random_term_with_no_variance_keeps_its_row(deaths):
    towns = pd.DataFrame({"town": np.repeat(np.arange(20), 2), "deaths": deaths, "exposure": 1e10})
    with expect_warnings("zero-variance"):
        results = gm.glm("deaths ~ random(town)", towns).fit()
    row = results.wald_test_terms().table.loc["random(town)"]
    assert (row.statistic, row.pvalue) == (0, 1)


@pytest.mark.parametrize(
    "hypothesis",
    ["age = 0.09, age = 0.08", "age = 0.09, year = 0, age + year = 0.1", "age = 1e-8, age = 2e-8"],
)
def test_a_hypothesis_can_contradict_itself(hypothesis):
    results = gm.glm("deaths ~ age + year", danes()).fit()
    with pytest.raises(ValueError, match="contradicts itself"):
        results.wald_test(hypothesis)


def test_a_hypothesis_can_repeat_itself():
    results = gm.glm("deaths ~ age + year", danes()).fit()
    twice, once = map(results.wald_test, ["age = 0.09, 3 * age = 0.27", "age = 0.09"])
    assert twice.statistic == pytest.approx(once.statistic)


def test_a_factor_is_not_the_period_of_data_that_has_none():
    data = danes().query("year == 2012").drop(columns="year")
    results = gm.glm("deaths ~ C(age // 10)", data).fit()
    effects = results._fit.setup.predictor.effects
    assert [x.role for effect in effects for x in effect.variables] == [""]
    sixties = data.query("age < 70")
    rate = sixties.deaths.sum() / sixties.exposure.sum()
    assert results.life_table().survival(60, 10) == pytest.approx(np.exp(-10 * rate), rel=1e-4)
