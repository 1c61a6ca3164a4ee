"""Plots draw the numbers that the results hold."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import statsmodels.api as sm
from estimators import data_of, fitted
from numpy.testing import assert_allclose
from support import expect_warnings


@pytest.mark.parametrize("name", ["lee_carter", "select", "apc", "li_lee", "glm", "plat"])
def test_every_plot_draws(name):
    res = fitted(name)
    age, ahead = data_of(name).age.max(), res.forecast(3)
    with expect_warnings("indices-as-known"):
        figures = [
            res.plot_effects(),
            res.plot_residuals(),
            res.plot_residuals("scatter"),
            res.plot_fit(),
            ahead.plot(),
        ]
    with expect_warnings("indices-as-known"):
        figures.append(res.simulate(3, 50, seed=0).plot(age, where={"sex": "male"}))
    assert all(figure.axes[0].has_data() for figure in figures)


@pytest.mark.slow
def test_plots_use_the_axes_given():
    res, data = fitted("select"), data_of("select")
    figure, axes = plt.subplots(1, 4)
    assert res.plot_effects("kappa", ax=axes[0]) is figure
    assert_allclose(axes[0].lines[0].get_ydata(), res.effects("kappa").estimate)
    res.plot_select_factors(ax=axes[1])
    assert_allclose(axes[1].lines[0].get_ydata(), res.select_factors().iloc[0])
    res.plot_fit(data.duration // 2, ax=axes[2])
    totals = data.groupby(data.duration // 2)[["deaths", "exposure"]].sum()
    assert_allclose(axes[2].lines[0].get_ydata(), totals.deaths / totals.exposure)
    with expect_warnings("indices-as-known"):
        res.forecast(3).plot(ax=axes[3])
    assert_allclose(axes[3].lines[1].get_ydata()[1:], res.forecast(3).indices.kappa)
    figure.canvas.draw()
    with pytest.raises(ValueError, match="4 panels"):
        res.plot_residuals("scatter", ax=axes[0])


def test_the_heat_map_holds_the_residuals():
    res, data = fitted("lee_carter"), data_of("lee_carter")
    mesh = res.plot_residuals().axes[0].collections[0]
    totals = data.assign(mu=res.fittedvalues).groupby(["age", "year"])[["deaths", "mu"]].sum()
    expected = sm.families.Poisson().resid_dev(totals.deaths, totals.mu)
    assert_allclose(np.ravel(mesh.get_array()), expected)
