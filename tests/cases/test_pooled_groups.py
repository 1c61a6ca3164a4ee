"""A band of ages, years or durations is never matched silently with its first level alone."""

import pytest
from support import SMALL_REFERENCE, danes, fit

import glmmort as gm

PORTFOLIO = gm.datasets.simulate_portfolio(seed=1).drop(columns="true_rate")
POOLED = {
    "durations": (PORTFOLIO, {"duration": [1, 4]}, gm.SelectLeeCarter),
    "the last duration": (PORTFOLIO, {"duration": [1, 2]}, gm.SelectLeeCarter),
    "periods": (danes().query("year >= 1978"), {"year": 5}, gm.LeeCarter),
    "one period": (danes().query("year >= 2003"), {"year": 10}, gm.LeeCarter),
    "one age group": (danes(ages=(60, 69)), {"age": 10}, gm.LeeCarter),
}


@pytest.mark.parametrize("case", POOLED)
@pytest.mark.parametrize("as_fit", [False, True])
@SMALL_REFERENCE
def test_a_population_against_its_own_finer_rates(case, as_fit):
    data, groups, estimator = POOLED[case]
    pooled = gm.aggregate(data, **groups)
    with pytest.warns(gm.DataWarning, match="gm.aggregate"):
        gm.smr(pooled, fit(estimator, data) if as_fit else data)
    assert gm.smr(pooled, gm.aggregate(data, **groups)).smr == pytest.approx(1)
