"""Fan charts, select factors, and the panels by duration."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from drawn import bands, collections, curves, legend, notes, points
from estimators import data_of, fitted
from numpy.testing import assert_allclose
from simulated import insurer
from support import danes, expect_warnings

import glmmort as gm

MEN = danes(ages=(60, 99)).query("year >= 1995")
FIT = gm.LeeCarter.from_formula("deaths ~ 1", MEN).fit()


def raw(age):
    return MEN[MEN.age == age].eval("rate = deaths / exposure")[["year", "rate"]]


def test_each_band_is_the_interval_that_the_legend_names():
    forecast = FIT.forecast(5)
    with expect_warnings("indices-as-known"):
        panel = forecast.plot([70, 99]).axes[0]
    kinds = ["observed", "fitted", "forecast", "50% interval", "80% interval", "95% interval"]
    assert legend(panel) == ["age 70", "age 99+", *kinds]
    for level in (50, 80, 95):
        with expect_warnings("indices-as-known"):
            limits = forecast.conf_int(1 - level / 100).loc[99].unstack(0)
        assert_allclose(bands(panel, f"{level}% band")[1].iloc[1:], limits)
    shades = [x.get_alpha() for x in panel.get_legend().get_patches()]
    each = collections(panel, "95% band")[0].get_alpha()
    assert_allclose(shades, 1 - (1 - each) ** np.array([3, 2, 1]))


def test_a_simulations_bands_are_the_quantiles_of_its_paths():
    paths = FIT.simulate(3, 60, seed=1)
    with expect_warnings("indices-as-known"):
        panel = paths.plot().axes[0]
    expected = paths.indices.kappa.groupby("year").quantile([0.25, 0.75]).unstack()
    assert_allclose(bands(panel, "50% band")[0].iloc[1:], expected)


def test_a_fan_warns_of_bands_that_are_too_narrow():
    model = gm.LeeCarter.from_formula("deaths ~ 1", MEN.query("year > 2002"))
    for ages in (None, 70):
        forecast = model.fit().forecast(10)
        with pytest.warns(gm.DataWarning, match="95% intervals then cover about 84%"):
            forecast.plot(ages)


def test_a_fan_with_a_changing_covariate_and_no_index_has_a_fitted_line_and_no_bands():
    data = MEN.assign(z=np.sin(MEN.year))
    res = gm.glm("deaths ~ age + year + z", data).fit()
    forecast = res.forecast(2, data=pd.DataFrame({"year": [2013, 2014], "z": 0.0}))
    panel, rows = forecast.plot(70).axes[0], data[data.age == 70]
    expected = np.column_stack([rows.year, res.fittedvalues[rows.index] / rows.exposure])
    assert_allclose(panel.lines[0].get_xydata(), expected)
    assert legend(panel) == ["age 70", "observed", "fitted", "forecast"]
    assert notes(panel).startswith("There are no bands") and not bands(panel, "95% band")


def test_the_years_of_shocks_are_observed_too(tmp_path):
    forecast = FIT.forecast(3, shocks=[2003, 2012])
    with expect_warnings("indices-as-known"):
        panel = forecast.plot(70).axes[0]
    assert_allclose(points(panel, "observed"), raw(70))
    assert panel.lines[0].get_xdata()[-1] == 2011
    forecast.save(tmp_path / "forecast")
    with expect_warnings("indices-as-known"):
        assert "2003, 2012, were not kept" in notes(gm.load(tmp_path / "forecast").plot(70).axes[0])


def test_without_the_data_the_chart_says_what_it_lacks(tmp_path):
    FIT.save(tmp_path / "fit", remove_data=True)
    with expect_warnings("indices-as-known"):
        panel = gm.load(tmp_path / "fit").forecast(3).plot(70).axes[0]
    assert "observed rates were removed" in notes(panel) and "observed" not in legend(panel)


def test_many_ages_get_a_colour_bar_in_their_own_colours():
    for figure in (FIT.forecast(2).plot(range(60, 200, 3)), FIT.plot_fit("year", "age")):
        panel, bar = figure.axes
        assert bar.get_ylabel() == "age" and bar.get_ylim() == (60, 99)
        shades = bar.collections[-1]
        assert_allclose(panel.lines[-1].get_color(), shades.cmap(shades.norm(99)))
        assert_allclose(panel.lines[0].get_color(), shades.cmap(shades.norm(60)))


def test_ages_are_chosen_or_refused():
    panel = FIT.plot_fit("year", "age", ages=[70, 80]).axes[0]
    assert_allclose(panel.lines[2].get_xydata(), raw(80))
    for draw in (FIT.plot_fit, FIT.plot_effects, FIT.forecast(2).plot):
        with pytest.raises(ValueError, match="no age 30 to draw. Choose ages among 60"):
            draw(ages=[70, 30])
        with pytest.raises(ValueError, match="ages is empty"):
            draw(ages=[])
    with pytest.raises(ValueError, match="None of these effects goes by age"):
        FIT.plot_effects("kappa", ages=70)


def test_every_age_of_a_select_plot_has_its_intervals():
    res = fitted("select")
    panel = res.plot_select_factors().axes[0]
    effects = res.effects("select")
    for age, drawn in zip(res.select_factors().index, bands(panel), strict=True):
        limits = np.exp(effects.loc[age, ["lower", "upper"]])
        assert_allclose(drawn.loc[limits.index], limits)
    assert "95% intervals" in notes(panel)


def test_of_many_ages_the_note_names_those_with_intervals():
    res = gm.SelectLeeCarter.from_formula("deaths ~ 1", insurer(2e6, period=3).query("age > 39"))
    res = res.fit()
    panel, _ = res.plot_select_factors().axes
    assert len(curves(panel)) == 40 and "at age 48, 60, 72 only" in notes(panel)
    assert_allclose(bands(panel)[1], res.select_factors(alpha=0.05).loc[60].unstack(0).iloc[:, 1:])


def test_the_duration_panel_follows_the_map_unless_the_axes_have_no_room():
    res, data = fitted("select"), data_of("select")
    panel = res.plot_residuals().axes[1]
    assert_allclose(curves(panel)["mean"], res.resid_deviance.groupby(data.duration).mean())
    _, axes = plt.subplots(1, 4)
    res.plot_residuals("scatter", ax=axes[:3])
    res.plot_residuals(ax=axes[3])
    assert [x.get_xlabel() for x in axes] == ["age", "year", "cohort", "year"]
