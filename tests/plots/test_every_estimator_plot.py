"""Each estimator's plots, on sparse, grouped or weighted data, hold independent numbers."""

import os

import numpy as np
import pandas as pd
import pytest
from drawn import bands, curves, notes, points, series
from estimators import CASES, CROSSED, FORECAST_WARNINGS, TIMELESS, crossed_data, crossed_fit
from numpy.testing import assert_allclose
from support import codes_for, expect_warnings

import glmmort as gm

KINDS = ("sparse", "grouped", "weighted")
# Drawing is slow, so each estimator takes one kind of data in turn.
PAIRS = [
    (name, next(x for x in KINDS[i % 3 :] + KINDS if (name, x) in CROSSED))
    for i, name in enumerate(CASES)
]


@pytest.mark.parametrize(("name", "variant"), CROSSED if os.getenv("GLMMORT_ALL_PAIRS") else PAIRS)
def test_plots(name, variant):
    fit, data = crossed_fit(name, variant), crossed_data(name, variant)
    ages = data.age.astype(str).str.extract(r"(\d+)")[0].astype(int)
    weights = data.w if variant == "weighted" else 1
    counts = data[["deaths", "exposure"]].assign(mu=fit.fittedvalues).mul(weights, axis=0)
    check_effects(fit)
    totals = counts.groupby(ages).sum()
    ratios = curves(gm.plot_fits({"a": fit}, ratio=True).axes[0])["a"]
    assert_allclose(ratios, totals.deaths / totals.mu)
    if "duration" in data:
        check_durations(fit, data)
    if name not in TIMELESS:
        age = np.unique(ages)[3]
        rows = (ages == age) & (data.sex == "male")
        if "duration" in data:
            rows &= data.duration == data.duration[rows].max()
        codes = codes_for((name, variant), FORECAST_WARNINGS)
        with expect_warnings("indices-as-known", *codes):
            check_fan(fit, age, counts[rows].groupby(data.year).sum())


def check_effects(fit):
    for panel in fit.plot_effects().axes:
        if panel.get_title() not in fit.effect_names or panel.get_ylabel() or not panel.lines:
            continue  # Curves and surfaces have tests of their own.
        effect = fit.effects(panel.get_title()).replace([-np.inf, np.inf], np.nan)
        if effect.index.nlevels > 1:
            effect = effect.sort_index(level=list(range(1, effect.index.nlevels)))
        assert_allclose(pd.concat(map(series, panel.lines)), effect.estimate)
        low, high = panel.get_ylim()
        beyond = ((effect.estimate < low) | (effect.estimate > high)).sum()
        assert not beyond or "Triangles mark" in notes(panel)


def check_durations(fit, data):
    panel = fit.plot_residuals("scatter").axes[-1]
    assert panel.get_xlabel() == "duration"
    expected = np.column_stack([data.duration, fit.resid_deviance / np.sqrt(fit.scale)])
    assert_allclose(panel.collections[0].get_offsets(), expected)
    factors = fit.select_factors(alpha=0.2)
    age = factors.index[2]
    panel = fit.plot_select_factors(ages=age, alpha=0.2).axes[0]
    assert_allclose(panel.lines[0].get_ydata(), factors["estimate"].loc[age])
    limits = factors.loc[age].unstack(0)[["lower", "upper"]].replace(np.inf, np.nan).dropna()
    assert_allclose(bands(panel)[0], limits)


def check_fan(fit, age, totals):
    walk = "gamma" in fit.effect_names and not len(fit.smoothing)
    forecast = fit.forecast(3, cohort_order=(0, 1, 0) if walk else None)
    panel = forecast.plot(age, where={"sex": "male"}).axes[0]
    rates = (totals.deaths / totals.exposure).where(totals.deaths > 0).dropna()
    drawn = points(panel, "observed")
    assert_allclose(drawn[~np.isnan(drawn).any(axis=1)], rates.reset_index())
    assert set(totals.index[totals.deaths == 0]) <= set(points(panel, "below the scale")[:, 0])
    limits = forecast.conf_int(0.2).xs(("male", age), level=["sex", "age"], drop_level=False)
    limits = limits.iloc[-1].unstack(0).dropna()
    assert_allclose(bands(panel, "80% band")[0].loc[limits.index], limits)
