"""A fitted reference and a new random level are in every interval, and in every kind of draw."""

import copy
import io
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import expect_warnings

import glmmort as gm
from glmmort._utils.messages import collect_warnings

AGES = np.arange(60, 80)


def deaths(size, seed, ratio=1.0):
    rates = ratio * np.exp(-10 + 0.09 * AGES)
    counts = np.random.default_rng(seed).poisson(size * rates)
    return pd.DataFrame({"age": AGES, "exposure": size, "deaths": counts})


def on_reference(formula, data, reference):
    with collect_warnings():  # A reference this small has a warning about the ratio's interval.
        return gm.glm(formula, data, reference=reference).fit()


SMALL = gm.glm("deaths ~ age", deaths(500.0, 1)).fit()
TOWN = deaths(2000.0, 2, ratio=1.3)


def test_a_reference_that_the_terms_can_replace_adds_nothing():
    ours = on_reference("deaths ~ age", TOWN, SMALL).get_prediction(which="rate")
    alone = gm.glm("deaths ~ age", TOWN).fit().get_prediction(which="rate")
    assert_allclose(ours.summary_frame(), alone.summary_frame(), rtol=1e-6)


def test_a_constant_ratio_leaves_the_references_slope():
    res = on_reference("deaths ~ 1", TOWN, SMALL)
    centred = AGES - np.average(AGES, weights=res.fittedvalues)
    variances = 1 / TOWN.deaths.sum() + (centred * SMALL.bse["age"]) ** 2
    assert_allclose(res.get_prediction(which="linear").se ** 2, variances)
    assert_allclose(
        res.get_prediction(which="ratio").se / np.exp(res.params.item()), res.bse.item()
    )
    for sample in (res.sample(3000, seed=1), res.bootstrap(3000, seed=1)):
        assert_allclose(sample.predict(which="linear").std() ** 2, variances, rtol=0.1)
        assert sample.params.std().item() == pytest.approx(res.bse.item(), rel=0.05)


def test_a_reference_of_a_reference_and_a_law():
    middle = on_reference("deaths ~ 1", deaths(5000.0, 3), SMALL)
    law = gm.MortalityLaw.from_formula("deaths ~ 1", deaths(500.0, 1), law="gompertz").fit()
    direct = on_reference("deaths ~ 1", TOWN, SMALL).life_expectancy(60, term=20)
    for reference, rtol in ((middle, 1e-6), (law, 1e-3)):
        res = on_reference("deaths ~ 1", TOWN, reference)
        assert_allclose(res.life_expectancy(60, term=20), direct, rtol=rtol)
        drawn = res.sample(2000, seed=1).life_expectancy(60, term=20)
        assert drawn.se.item() == pytest.approx(direct.se.item(), rel=0.06)


def test_rates_that_only_follow_a_fitted_reference_have_its_interval():
    data = gm.datasets.simulate_portfolio(seed=1).query("year == 2012")
    reference = gm.glm("deaths ~ age", data[data.duration == 10]).fit()
    res = on_reference("deaths ~ 0 + I(1.0 * (duration < 3))", data, reference)
    limits = res.select_table().conf_int()
    assert (limits["upper"] / limits["lower"]).loc[:60].iloc[:, -1].min() > 1.01
    value = res.sample(200, seed=1).select_table().conf_int("annuity", 60, 0.03, term=10)
    assert value.upper.item() > value.lower.item()


def test_the_intervals_outlive_the_data_and_a_file():
    res = on_reference("deaths ~ 1", TOWN, on_reference("deaths ~ 1", deaths(5000.0, 3), SMALL))
    whole, sample = res.get_prediction(TOWN).se, res.sample(20, seed=1)
    for source in (on_reference("deaths ~ 1", TOWN, SMALL), copy.copy(res)):
        file = io.BytesIO()
        source.save(file, remove_data=True)
        assert_allclose(gm.load(io.BytesIO(file.getvalue())).get_prediction(TOWN).se, whole)
    for drawn in (sample, res.bootstrap(20, seed=1)):
        file = io.BytesIO()
        drawn.save(file, remove_data=True)
        for loaded in (gm.load(io.BytesIO(file.getvalue())), pickle.loads(pickle.dumps(drawn))):
            assert type(loaded) is type(drawn)
            assert_allclose(loaded.predict(TOWN), drawn.predict(TOWN))
            pd.testing.assert_frame_equal(loaded.params, drawn.params)


def test_a_new_random_level_is_one_error_wherever_it_appears():
    data = gm.datasets.load_denmark().query("60 <= age < 80")
    res = gm.glm("deaths ~ sex + age + random(year)", data).fit()
    rows = pd.DataFrame({"sex": ["male", "female", "male"], "age": 70, "year": [2050, 2050, 2051]})
    sample = res.sample(3000, seed=1)
    standard = pd.DataFrame({"age": AGES, "year": 2050, "exposure": AGES == 70}, dtype=int)
    with expect_warnings("new-random-level"):
        errors = res.get_prediction(rows, "linear").se
        standardised = res.standardize("sex", standard)
        drawn, again = sample.predict(rows, "linear"), sample.predict(rows.iloc[[2]], "linear")
    assert standardised.se["male"] / standardised.rate["male"] == pytest.approx(errors[0])
    assert standardised.ratio_upper["male"] == pytest.approx(res.rate_ratios("sex").upper["male"])
    assert_allclose(drawn.std(), errors, rtol=0.05)
    assert_allclose(drawn[0] - drawn[1], sample.params["sex[T.male]"])
    assert abs(np.corrcoef(drawn[0], drawn[2])[0, 1]) < 0.1
    assert_allclose(again[2], drawn[2])
