"""Thin values do not set the scale, nothing leaves it unmarked, and labels stay text."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from drawn import curves, legend, notes, points
from numpy.testing import assert_allclose
from support import expect_warnings, grid

import glmmort as gm


def with_oldest(deaths, exposure):
    oldest = pd.DataFrame({"age": [65], "year": 2000, "deaths": deaths, "exposure": exposure})
    return pd.concat([grid(), oldest], ignore_index=True)


THIN = gm.glm("deaths ~ C(age)", with_oldest(1, 0.5)).fit()


@pytest.mark.parametrize(("plot", "top"), [("plot_effects", 0.6), ("plot_fit", 0.016)])
def test_a_thin_age_is_marked_beyond_the_scale(plot, top):
    panel = getattr(THIN, plot)().axes[0]
    assert panel.get_ylim()[1] < top and set(points(panel, "above the scale")[:, 0]) == {65}
    assert "Triangles mark" in notes(panel)
    panel.set_ylim(-20 if plot == "plot_effects" else 1e-3, 20)
    assert not len(points(panel, "above the scale")) and not notes(panel)


@pytest.mark.parametrize("plot", ["plot_effects", "plot_fit"])
def test_a_high_rate_with_many_deaths_stays_on_the_scale(plot):
    panel = getattr(gm.glm("deaths ~ C(age)", with_oldest(100, 50)).fit(), plot)().axes[0]
    assert panel.get_ylim()[1] > panel.lines[0].get_ydata()[-1] and not notes(panel)


def test_zero_rates_and_effects_are_marked():
    with expect_warnings("no-deaths"):
        res = gm.glm("deaths ~ C(age)", with_oldest(0, 5)).fit()
    panel = res.plot_effects().axes[0]
    assert list(points(panel, "below the scale")[:, 0]) == [65] and "infinity" in notes(panel)
    rates = pd.Series([0.001, 0, 0.1, np.nan], [60, 61, 62, 63])
    panel = gm.plot_rates({"a": rates}).axes[0]
    assert list(points(panel, "below the scale")[:, 0]) == [61]
    assert "1 is zero" in notes(panel) and "missing at 1 of" in notes(panel)


def test_what_the_axes_held_stays_in_view_and_fixed_limits_stay_fixed():
    figure, (first, second) = plt.subplots(1, 2)
    first.plot([60, 61], [-3, 0])
    second.set_ylim(0.1, 0.25)
    for panel in (first, second):
        THIN.plot_effects(ax=panel)
    assert first.get_ylim()[0] < -3 and second.get_ylim() == (0.1, 0.25)
    assert 60 in points(second, "below the scale")[:, 0]
    assert pickle.loads(pickle.dumps(figure)).axes[1].get_ylim() == (0.1, 0.25)


def test_the_oldest_ages_do_not_set_the_scale_of_ratios():
    base = pd.Series(np.geomspace(0.01, 0.5, 46), range(60, 106))
    other = base * np.append(np.linspace(2, 1, 45), 40)
    panel = gm.plot_rate_ratios({"a": base, "b": other}, "a").axes[0]
    assert panel.get_ylim()[1] < 2.5 and list(points(panel, "above the scale")[:, 0]) == [105]
    assert_allclose(curves(panel)["b"], other / base)


def test_an_extrapolated_tail_does_not_set_the_ages_of_a_survival_curve():
    rates = np.geomspace(0.02, 0.5, 30)
    table = gm.LifeTable.from_rates(rates, range(60, 90), closure="gompertz")
    panel = table.plot().axes[0]
    end = panel.get_xlim()[1]
    assert end < 110 and table.survival(60, end - 60) < 1e-4 and "go on past" in notes(panel)


def test_rows_with_no_group_are_counted():
    res = gm.glm("deaths ~ age", grid()).fit()
    region = pd.Series(["a", None, "b"] * 10, name="region")
    assert "no region are not drawn: 10" in notes(res.plot_fit(group=region).axes[0])


def test_labelled_groups_are_in_the_order_of_their_numbers():
    labels = ["0-4", "5-9", "10-14", "15-19", "20+"]
    data = grid().assign(band=np.repeat(labels, 6))
    res = gm.glm("deaths ~ 0 + band", data).fit()
    rates = data.groupby("age").deaths.mean() / 10_000
    for figure, expected in ((res.plot_effects(), np.log(rates)), (res.plot_fit("band"), rates)):
        assert [x.get_text() for x in figure.axes[0].get_xticklabels()] == labels
        assert_allclose(figure.axes[0].lines[0].get_ydata(), expected)


def test_counts_with_no_exposure_are_not_called_rates():
    res = gm.glm("deaths ~ age", grid(), exposure=None).fit()
    assert res.plot_fit().axes[0].get_ylabel() == "mean of deaths"


@pytest.mark.slow
def test_labels_stay_text():
    names = ["_a", "b$^$"]
    data = pd.concat([grid().assign(**{"_g$^$": x}) for x in names], ignore_index=True)
    res = gm.glm("deaths ~ bs(age, df=3) * Q('_g$^$') + C(year)", data).fit()
    tables = dict.fromkeys(names, gm.LifeTable.from_rates([0.1] * 3, closure="constant"))
    shown = [" _a", r"b\$^\$"]
    figure, axes = plt.subplots(2, 4)
    axes = axes.ravel()
    res.plot_effects("bs(age, df=3)", ax=axes[0])
    res.plot_fit(group="_g$^$", ax=axes[1])
    gm.plot_fits(dict.fromkeys(names, res), "_g$^$", ax=axes[2])
    gm.plot_effects(dict.fromkeys(names, res), "C(year)", ax=axes[3])
    gm.plot_life_expectancy(tables, ax=axes[4])
    gm.plot_rates(tables, ax=axes[5])
    smooth = gm.graduate(data, "whittaker")
    where = {"_g$^$": names[1], "year": 2000}
    gm.plot_graduation(dict.fromkeys(names, smooth), where=where, ax=axes[6])
    with expect_warnings("indices-as-known"):
        res.forecast(2).plot(60, where={"_g$^$": names[1]}, ax=axes[7])
    figure.canvas.draw()  # It raises if a label is read as mathematics.
    assert all(set(shown) <= set(legend(panel)) for panel in axes[:7])
    assert [x.get_text() for x in axes[2].get_xticklabels()] == shown
    assert shown[1] in axes[6].get_title() and shown[1] in axes[7].get_title()
