"""The AIC of a penalised fit allows for its smoothness having been estimated."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from estimators import CASES, CROSSED, crossed_fit, fitted
from support import danes, shared

import glmmort as gm
from glmmort._fit import maximum_likelihood

PENALISED = [name for name in CASES if name.endswith(("smooth", "autoregressive"))]


def areas(seed, sd=0.0, count=40):
    """Simulated: areas with 1,000 person-years at each age, whose levels differ by ``sd``."""
    rng, axes = np.random.default_rng(seed), [range(count), range(50, 90, 5)]
    data = pd.MultiIndex.from_product(axes, names=["area", "age"]).to_frame(index=False)
    log_rates = -10 + 0.09 * data.age + rng.normal(0, sd, count)[data.area]
    return data.assign(exposure=1000.0, deaths=rng.poisson(1000 * np.exp(log_rates)))


@pytest.mark.parametrize(
    ("file", "rows", "terms", "k", "count", "aic"),
    [
        (
            "england_wales_male",
            "age >= 30 and year == 2011",
            "smooth(age, df=20)",
            12.1124,
            12.913,
            826.725,
        ),
        (
            "nhanes_marital",
            "age >= 0",
            "sex + smooth(age, df=10) + random(marital_status)",
            10.2611,
            10.846,
            16131.30,
        ),
        (
            "iceland",
            "20 <= age <= 99 and exposure > 0",
            "sex + smooth(age, df=15):sex + year",
            18.7528,
            19.921,
            18744.46,
        ),
    ],
)
def test_the_count_is_mgcvs_on_real_data(file, rows, terms, k, count, aic):
    res = gm.glm(f"deaths ~ {terms}", shared(f"data/{file}.csv").query(rows)).fit()
    assert res.k == pytest.approx(k, abs=1e-3)
    assert res.k_corrected == pytest.approx(count, abs=0.15)
    assert res.aic == pytest.approx(aic, abs=0.3)
    assert res.aic_uncorrected == pytest.approx(2 * k - 2 * res.llf, abs=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("terms", "sd", "least", "most"),
    [
        ("age + random(area)", 0, 0, 0.2),
        ("smooth(age, df=8)", 0, 0, 0.2),
        ("age + random(area)", 0.06, 0.82, 0.92),  # mgcv prefers it 87% of the time.
    ],
)
def test_how_often_a_term_wins(terms, sd, least, most):
    wins = []
    for seed in range(150):
        data = areas(seed, sd)
        with gm.silence("zero-variance"):  # It is given in the seeds that show no effect.
            larger = gm.glm(f"deaths ~ {terms}", data).fit()
        wins.append(larger.aic < gm.glm("deaths ~ age", data).fit().aic)
    assert least <= np.mean(wins) <= most


def test_a_balanced_random_effect_has_a_closed_form():
    """Each of n equal levels keeps a share f, and log lambda has the precision (n - 1) f^2 / 2."""
    rng, count = np.random.default_rng(1), 30
    data = pd.DataFrame({"area": range(count), "exposure": 1e10})
    data["deaths"] = rng.poisson(1e8 * np.exp(rng.normal(0, 3e-4, count)))
    res = gm.glm("deaths ~ random(area)", data).fit()
    kept = (res.k - 1) / (count - 1)
    shrunk, precision = 1 - kept, (count - 1) * kept**2 / 2
    movement = (count - 1) * shrunk * kept**2
    root = (count - 1) * shrunk**2 * kept / 2
    expected = movement / precision + root / (precision + 0.1)
    assert res.k_corrected - res.k == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(("name", "variant"), [x for x in CROSSED if x[0] in PENALISED])
def test_every_penalised_fit_counts_between_k_and_twice_k(name, variant):
    res = crossed_fit(name, variant)
    assert res.k <= res.k_corrected < 2 * res.k
    assert res.aic == pytest.approx(2 * res.k_corrected - 2 * res.llf)
    assert variant != "plain" or res.k_corrected > res.k + 1e-3


@pytest.mark.parametrize("name", [name for name in CASES if name not in PENALISED])
def test_a_fit_with_no_penalty_has_no_correction(name):
    res = fitted(name)
    assert (res.k_corrected, res.aic) == (res.k, res.aic_uncorrected)


def test_a_given_lambda_has_no_correction():
    res = gm.glm("deaths ~ smooth(age, df=8, smoothing=10)", areas(1)).fit()
    assert res.k_corrected == res.k


def test_the_count_depends_on_no_order_of_levels_and_no_form_of_the_covariance(monkeypatch):
    data, formula = areas(2, 0.1, 450), "deaths ~ smooth(age, df=6) + random(area)"
    count = gm.glm(formula, data).fit().k_corrected
    assert gm.glm(formula, data.assign(area=-data.area)).fit().k_corrected == pytest.approx(count)
    monkeypatch.setattr(maximum_likelihood, "_MOST_REPORTED_WHOLE", 0)
    assert gm.glm(formula, data).fit().k_corrected == pytest.approx(count)


def test_every_table_and_criterion_uses_the_corrected_count():
    data = areas(3, 0.08)
    line, res = (gm.glm(f"deaths ~ age{x}", data).fit() for x in ("", " + random(area)"))
    count, fits = res.k_corrected, {"line": line, "areas": res}
    assert count > res.k + 0.5
    assert gm.compare(fits).aic["areas"] == gm.anova(fits).aic["areas"] == res.aic
    assert gm.compare(fits).k["areas"] == res.k
    assert res.drop1().delta_aic["random(area)"] == pytest.approx(line.aic - res.aic)
    qaic = gm.compare(fits, criterion="qaic", scale=2).qaic["areas"]
    assert qaic == pytest.approx(2 * count - res.llf)
    aicc = res.aic + 2 * count * (count + 1) / (len(data) - count - 1)
    assert gm.compare(fits, criterion="aicc").aicc["areas"] == pytest.approx(aicc)
    assert res.bic == pytest.approx(res.k * np.log(len(data)) - 2 * res.llf)
    assert f"{res.aic:.3f}" in str(res.summary())


@pytest.mark.parametrize("remove_data", [False, True])
def test_a_saved_fit_keeps_its_aic(remove_data):
    res = gm.glm("deaths ~ smooth(age)", danes().query("year == 2010")).fit()
    res.save(file := io.BytesIO(), remove_data)
    assert gm.load(io.BytesIO(file.getvalue())).aic == res.aic > res.aic_uncorrected


def test_a_fit_from_an_earlier_release_keeps_the_aic_that_it_had():
    res = gm.load(Path(__file__).parents[1] / "saved" / "format2" / "glm_smooth.pickle")
    assert len(res.smoothing) and res.aic == res.aic_uncorrected
