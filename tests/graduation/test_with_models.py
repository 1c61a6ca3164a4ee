import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import SMALL_REFERENCE, expect_warnings, grid

import glmmort as gm


def lee_carter(data):
    return gm.LeeCarter.from_formula("deaths ~ 1", data).fit()


@pytest.fixture(scope="module")
def nation():
    rows = gm.datasets.load_denmark().query("sex == 'female' and year > 1992 and age >= 30")
    return gm.aggregate(rows, age=5)


def test_a_result_is_graduated_through_its_fitted_rates():
    fit, flat = lee_carter(grid()), pd.Series(0.01, index=range(60, 65))
    by_hand = gm.graduate(grid().assign(deaths=fit.fittedvalues), "whittaker_ratio", flat)
    assert_allclose(gm.graduate(fit, "whittaker_ratio", flat).rate, by_hand.rate)


@SMALL_REFERENCE
def test_a_result_as_reference():
    fit = lee_carter(grid())
    town = grid().assign(exposure=8000.0).sample(frac=0.8, random_state=0)
    result = gm.graduate(town, reference=fit)
    assert_allclose(result.reference_rate, fit.fittedvalues[town.index] / 10_000)
    assert_allclose(gm.smr(grid().assign(exposure=8000.0), fit)["smr"], 1.25)
    with pytest.raises(ValueError, match="age group from 60"):
        gm.graduate(town[town.age % 2 == 0], reference=fit)


def test_graduating_first_improves_a_small_fit(nation):
    truth = lee_carter(nation).predict(nation, which="rate")
    town = nation.assign(exposure=nation.exposure / 25)
    town["deaths"] = np.random.default_rng(0).poisson(truth * town.exposure)
    with expect_warnings("weak-product"):
        plain = lee_carter(town)
    smoothed = lee_carter(gm.graduate(town, reference=nation))
    errors = [(x.predict(town, which="rate") / truth - 1).abs().mean() for x in (plain, smoothed)]
    assert errors[1] < errors[0] / 2
    assert "graduated" in str(smoothed.summary()) and "graduated" not in str(plain.summary())


def test_graduating_before_li_lee(nation):
    town = nation.assign(exposure=nation.exposure / 25, deaths=1.2 * nation.deaths / 25)
    smooth = gm.graduate(town, reference=nation).assign(population="town")
    both = pd.concat([smooth, nation.assign(population="nation")], ignore_index=True)
    with expect_warnings("weak-product"):
        rates = (
            gm.LiLee.from_formula("deaths ~ 1", both).fit().predict(both, which="rate").to_numpy()
        )
    assert_allclose(rates[: len(town)] / rates[len(town) :], 1.2, rtol=1e-4)
