"""Forecasts, simulations, bootstraps and tables are saved whole."""

import io
import json
from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm
from estimators import CASES, TIMELESS, fitted, population
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from saved.objects import OBJECTS
from support import expect_warnings, fit

import glmmort as gm

# These forecasts have so few years that their intervals warn.
SHORT_FORECASTS = ("forecast", "reference_forecast")
SAVED = sorted(Path(__file__).resolve().parents[1].glob("saved/objects*/*.pickle"))


def round_trip(saved, **options):
    file = io.BytesIO()
    saved.save(file, **options)
    back = gm.load(io.BytesIO(file.getvalue()))
    assert type(back) is type(saved) and repr(back) == repr(saved)
    return back


@pytest.mark.parametrize("name", OBJECTS)
def test_each_kind_opens_with_the_same_numbers(name, tmp_path):
    make, numbers = OBJECTS[name]
    with expect_warnings(
        "indices-as-known", when=name in ("select_table_sample", "generational_table_sample")
    ):
        saved = make()
    with expect_warnings("indices-as-known", when=name in SHORT_FORECASTS):
        assert_allclose(numbers(round_trip(saved)), numbers(saved), rtol=0)
    saved.save(tmp_path / "saved")
    assert type(sm.load(tmp_path / "saved")) is type(saved)


@pytest.mark.parametrize("path", SAVED, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_files_saved_by_a_release_still_open(path):
    expected = json.loads(path.with_suffix(".json").read_text())
    with expect_warnings("indices-as-known", when=path.stem in SHORT_FORECASTS):
        assert_allclose(OBJECTS[path.stem][1](gm.load(path)), expected, rtol=1e-8)


def test_every_kind_has_a_saved_file():
    assert {path.stem for path in SAVED} == set(OBJECTS)


@pytest.mark.parametrize("name", CASES)
def test_the_forecast_and_bootstrap_of_every_estimator(name):
    boot = fitted(name).bootstrap(2, seed=1)
    back = round_trip(boot, remove_data=True)
    assert_frame_equal(back.params, boot.params)
    if name not in TIMELESS:
        options = {"cohort_order": (0, 1, 0)} if "cohort" in str(fitted(name).effect_names) else {}
        forecast = fitted(name).forecast(2, **options)
        with expect_warnings("indices-as-known"):
            assert_frame_equal(
                round_trip(forecast, remove_data=True).conf_int(), forecast.conf_int()
            )


def test_a_forecast_with_future_covariates_and_an_observed_jump_off():
    data = population().assign(heat=lambda x: np.cos(x.year))
    res = gm.glm("deaths ~ sex + C(age) + C(year) + heat:age", data).fit()
    future = {"year": [2010, 2011] * 2, "sex": ["female"] * 2 + ["male"] * 2, "heat": [1, 0, 0, 1]}
    forecast = res.forecast(2, "observed", order={"C(year)": (1, 1, 0)}, data=future)
    with expect_warnings("indices-as-known"):
        assert_frame_equal(round_trip(forecast).conf_int(), forecast.conf_int())
    with pytest.raises(ValueError, match="Leave out remove_data"):
        round_trip(forecast, remove_data=True)


def test_failures_and_warnings_survive():
    thin = population().eval("deaths = deaths / 2600")
    with expect_warnings("failed-replicates"):
        boot = fit(gm.LeeCarter, thin, "deaths ~ sex", {"method": "svd"}).bootstrap(9, seed=0)
    assert boot.n_failed and round_trip(boot).failures.equals(boot.failures)
    short = round_trip(gm.LifeTable.from_rates(np.geomspace(0.01, 0.03, 10), range(60, 70)))
    with pytest.warns(gm.DataWarning, match="stops at age 69"):
        short.life_expectancy()
