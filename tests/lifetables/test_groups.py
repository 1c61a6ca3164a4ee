import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmmort as gm

RATES = pd.Series(4e-5 * np.exp(0.095 * np.arange(15, 101)), index=range(15, 101))
TABLES = {
    name: gm.LifeTable.from_rates(factor * RATES)
    for name, factor in {"married": 0.8, "single": 1.6, "all": 1.0}.items()
}


def test_premium_table():
    frame = gm.premium_table(TABLES, [30, 40], 0.05, pay_years=20, amount=1000)
    assert list(frame) == ["married", "single", "all", "married/single", "married/all"]
    assert_allclose(frame.loc[40, "single"], 1000 * TABLES["single"].premium(40, 0.05, 20))
    assert_allclose(frame["married/single"], frame.married / frame.single)


def test_premium_table_in_blocks_with_chosen_ratios():
    blocks = {"male": TABLES, "female": TABLES}
    frame = gm.premium_table(blocks, 30, 0.05, term=1, ratios=[("single", "married")])
    assert frame.shape == (1, 8)
    assert_allclose(frame["female", "single/married"], 2, rtol=1e-3)
    with pytest.raises(ValueError, match="pair of names"):
        gm.premium_table(TABLES, 30, 0.05, ratios=[("single", "widowed")])
    with pytest.raises(TypeError, match="'a' must be a LifeTable"):
        gm.premium_table({"a": RATES}, 30, 0.05)


def test_survival_plot():
    pytest.importorskip("matplotlib")
    figure = gm.plot_survival({"_a$^$": TABLES["married"], "b": TABLES["single"]}, age=30)
    figure.canvas.draw()
    (axes,) = figure.axes
    x, y = axes.lines[1].get_data()
    assert x[0] == 30 and len(axes.collections) == 1 and len(axes.get_legend().texts) == 2
    assert_allclose(y[[0, 40]], [1, TABLES["single"].survival(30, 40)])
    sample = gm.LifeTableSample.from_rates(np.outer([0.8, 1, 1.6], RATES), RATES.index)
    assert sample.plot(ax=axes) is figure and TABLES["all"].plot(ax=axes) is figure
    assert_allclose(axes.lines[2].get_ydata(), axes.lines[3].get_ydata())


def test_rate_ratio_plot():
    pytest.importorskip("matplotlib")
    figure = gm.plot_rate_ratios({**TABLES, "raw": 2 * RATES.loc[30:60]}, reference="single")
    lines = {line.get_label(): line for line in figure.axes[0].lines}
    assert_allclose(lines["married"].get_ydata(), 0.5)
    assert_allclose(lines["raw"].get_xydata(), [[age, 1.25] for age in range(30, 61)])
    with pytest.raises(ValueError, match="no age interval in common"):
        gm.plot_rate_ratios({"a": RATES, "b": RATES.iloc[::5]}, "a")
    with pytest.raises(ValueError, match="reference"):
        gm.plot_rate_ratios(TABLES, "widowed")


def test_tuple_keys_form_ratios_within_each_block():
    rates = {
        ("f", "married"): 0.01,
        ("f", "single"): 0.02,
        ("m", "married"): 0.03,
        ("m", "single"): 0.09,
    }
    tables = {key: gm.LifeTable.from_rates([m] * 5, closure="constant") for key, m in rates.items()}
    table = gm.premium_table(tables, 0, 0.0)
    assert list(table["m"]) == ["married", "single", "married/single"]
    assert table.loc[0, ("m", "married/single")] == pytest.approx(1 / 3, rel=0.05)
