import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import glmmort as gm


def paths(lower, count=4):
    noise = np.random.default_rng(3).normal(0, 0.1, (count, len(lower)))
    return (0.003 + 2e-5 * np.exp(0.1 * np.array(lower))) * np.exp(noise)


@pytest.mark.parametrize("builder", ["from_rates", "from_probabilities"])
@pytest.mark.parametrize("closure", [None, "gompertz"])
@pytest.mark.parametrize("lower", [range(101), [0, 1, *range(5, 101, 5)]])
def test_each_path_is_its_own_life_table(builder, closure, lower):
    values = paths(lower) if builder == "from_rates" else -np.expm1(-3 * paths(lower))
    options = {"sex": "female", "closure": closure}
    sample = getattr(gm.LifeTableSample, builder)(values, lower, **options)
    assert len(sample) == 4
    for path, row in enumerate(values):
        table = getattr(gm.LifeTable, builder)(row, lower, **options)
        assert_allclose(sample[path].to_frame(), table.to_frame())
        assert_allclose(sample.life_expectancy()[path], table.life_expectancy())
        for method in ("annuity", "insurance", "premium"):
            ours = getattr(sample, method)([0, 63], 0.03, deferral=2)
            assert_allclose(ours.loc[path], getattr(table, method)([0, 63], 0.03, deferral=2))


def test_interval_against_a_known_distribution():
    rates = 0.3 * np.exp(0.1 * stats.norm.ppf((np.arange(4000) + 0.5) / 4000))
    sample = gm.LifeTableSample.from_rates(pd.DataFrame({"100": rates, "101+": rates}))
    row = sample.conf_int("life_expectancy", 100, alpha=0.1).loc[100]
    law = stats.lognorm(0.1, scale=1 / 0.3)
    assert_allclose(row, [law.mean(), law.median(), law.std(), *law.interval(0.9)], rtol=1e-3)
    premiums = sample.conf_int("premium", [100, 101], 0.02, pay_years=3)
    assert_allclose(premiums["mean"], sample.premium([100, 101], 0.02, 3).mean())


def test_a_short_sample_warns():
    sample = gm.LifeTableSample.from_rates(paths(range(60, 80)), range(60, 80))
    with pytest.warns(gm.DataWarning, match="stops at age 79"):
        sample.conf_int()


def test_bad_input():
    values = paths(range(100))
    with pytest.raises(ValueError, match="paths down"):
        gm.LifeTableSample.from_rates(values[0], range(100))
    with pytest.raises(ValueError, match="Pass ages"):
        gm.LifeTableSample.from_rates(values)
    sample = gm.LifeTableSample.from_rates(values, range(100))
    with pytest.raises(TypeError, match="pay_years"):
        sample.conf_int("annuity", 65, 0.03, pay_years=3)
    with pytest.raises(ValueError, match="alpha"):
        sample.conf_int(alpha=5)
    values[2, 17] = np.nan
    with pytest.raises(ValueError, match="missing at age 17"):
        gm.LifeTableSample.from_rates(values, range(100))
