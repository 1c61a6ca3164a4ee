"""Local drifts, age curves, and period and cohort ratios."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from estimators import CONVERGED, crossed_data, crossed_fit, population
from numpy.testing import assert_allclose
from support import expect_warnings

import glmmort as gm

LUNG = gm.datasets.load_lung_cancer()
EPI = pd.read_csv(Path(__file__).parents[1] / "r" / "apc_functions.csv")
PAIRS = [x for x in CONVERGED if x[0].startswith("apc") and x[1] in ("plain", "weighted", "sparse")]


def apc(data, formula="deaths ~ 1", method=None, **options):
    model = gm.APC.from_formula(formula, data, **options)
    return model.fit(method=method) if method else model.fit()


@pytest.mark.parametrize("method", [None, "constrained"])
@pytest.mark.parametrize(("drift", "base"), [("cohort", 1903), ("period", 1968)])
def test_the_functions_are_epis(drift, base, method):
    res = apc(LUNG, method=method)
    flat = "period" if drift == "cohort" else "cohort"
    found = {
        "age": res.age_curve(**{drift: base}).drop(columns="se"),
        drift: res.rate_ratios(drift, base, drift=drift),
        flat: res.rate_ratios(flat, drift=drift),
    }
    for effect, theirs in EPI[EPI.drift == drift].groupby("effect"):
        assert list(found[effect].index) == list(theirs.level)
        assert_allclose(found[effect].iloc[:, :3], theirs[["estimate", "lower", "upper"]], 1e-5)


@pytest.mark.parametrize(("name", "variant"), PAIRS)
def test_local_drifts_are_the_slopes_of_the_predictions(name, variant):
    res, data = crossed_fit(name, variant), crossed_data(name, variant).query("sex == 'male'")

    def slopes(source):
        by_cell = np.atleast_2d(source.predict(data, "linear")).reshape(-1, 10)
        return np.polyfit(np.arange(10), by_cell.T, 1)[0].reshape(-1, 12)

    if not np.isfinite(slopes(res)).all():
        pytest.skip("a cohort has no deaths")
    found = res.local_drifts()
    assert_allclose(found.estimate, slopes(res)[0], atol=1e-10)
    assert_allclose(found.se, slopes(res.sample(600, seed=1)).std(axis=0), rtol=0.12)


@pytest.mark.parametrize("drift", ["cohort", "period"])
@pytest.mark.parametrize(
    ("name", "variant"), [*PAIRS, ("apc", "grouped"), ("apc_smooth", "grouped")]
)
def test_the_three_functions_multiply_to_the_fitted_rates(name, variant, drift):
    res, data = crossed_fit(name, variant), crossed_data(name, variant)
    ages = data.age.astype(str).str.extract(r"(\d+)")[0].astype(int)
    dates = {"period": data.year, "cohort": data.year - ages}
    flat, base = "period" if drift == "cohort" else "cohort", int(dates[drift].median())
    curve = res.age_curve(**{drift: base}).estimate
    product = curve[list(zip(data.sex, ages, strict=True))].to_numpy()
    product = product * res.rate_ratios(drift, base, drift=drift).ratio[dates[drift]].to_numpy()
    product = product * res.rate_ratios(flat, drift=drift).ratio[dates[flat]].to_numpy()
    assert_allclose(product, res.predict(data, "rate"))


@pytest.mark.parametrize("widths", [{"age": 5}, {"year": 5}])
def test_groups_of_unequal_width_leave_no_saw_teeth(widths):
    """The true effects are straight, so any repeating pattern would be the method's own."""
    cells = pd.MultiIndex.from_product([range(50, 80), range(1980, 2010)], names=["age", "year"])
    data = gm.aggregate(cells.to_frame(index=False).assign(exposure=1e5, deaths=1.0), **widths)
    data["deaths"] = data.exposure * np.exp(-10 + 0.09 * data.age - 0.02 * (data.year - 2000))
    res = apc(data)
    cohorts = res.rate_ratios("cohort", base=1930).ratio
    assert_allclose(np.log(cohorts), -0.02 * (cohorts.index - 1930), atol=1e-7)
    assert_allclose(res.rate_ratios("period").ratio, 1)
    assert_allclose(res.local_drifts().estimate, -0.02)


def test_a_reference_is_in_the_age_curve_unless_it_changes_with_the_year():
    men = population().query("sex == 'male'").drop(columns="sex")
    by_age = pd.Series(np.exp(np.sin(np.arange(12)) - 4), range(60, 72))
    assert_allclose(apc(men, reference=by_age).age_curve(1940), apc(men).age_curve(1940), 1e-6)

    women = population().query("sex == 'female'").drop(columns="sex")
    curve = apc(men, reference=women).age_curve(1940)
    assert curve.columns.name == "cohort 1940, ratio to the reference"
    assert_allclose(curve.estimate, np.exp(0.3), rtol=0.1)


def test_arguments_that_have_no_meaning():
    res = apc(population(), "deaths ~ sex")
    assert list(res.age_curve(where={"sex": "male"}).index) == list(range(60, 72))
    with pytest.raises(ValueError, match="cohort has no estimate at 1800"):
        res.age_curve(1800)
    with pytest.raises(ValueError, match="cross-section"):
        res.age_curve(1940, period=2005)
    with pytest.raises(ValueError, match="drift= is for"):
        res.rate_ratios("sex", drift="cohort")
    changing = apc(population().eval("z = (sex == 'male') * (year - 2005)"), "deaths ~ sex + z")
    with pytest.raises(ValueError, match="changes with z over time"):
        changing.age_curve()


def test_a_cohort_with_no_deaths_has_no_ratio():
    data = LUNG.assign(deaths=LUNG.deaths.mask(LUNG.year - LUNG.age == 1953, 0))
    with expect_warnings("no-deaths"):
        res = apc(data)
    with expect_warnings("undetermined-effect"):
        ratios = res.rate_ratios("cohort", 1903).ratio
    assert np.isnan(ratios[1953])
    without = apc(data[data.year - data.age != 1953])
    assert_allclose(ratios.drop(1953), without.rate_ratios("cohort", 1903).ratio, rtol=1e-6)
    assert_allclose(res.local_drifts(), without.local_drifts(), rtol=1e-5)
