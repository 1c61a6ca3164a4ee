import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.stats.rates import confint_poisson
from support import SMALL_REFERENCE, expect_warnings, grid

import glmmort as gm

FLAT = pd.Series(0.01, index=range(60, 65))


@pytest.mark.parametrize("count", [0, 1, 7.4, 250])
def test_interval_is_the_exact_poisson_one(count):
    data = pd.DataFrame({"age": [60, 61], "deaths": [count, 0], "exposure": [300, 200]})
    result = gm.smr(data, FLAT, alpha=0.1)
    assert_allclose(result[["observed", "expected", "smr"]], [count, 5, count / 5])
    limits = confint_poisson(count, 5, method="exact-c", alpha=0.1)
    assert_allclose(result[["lower", "upper"]], np.nan_to_num(limits))


def test_by_year_agrees_with_graduation():
    data = grid().sample(frac=1, random_state=0)
    result = gm.smr(data, FLAT, by="year")
    assert list(result.index) == list(range(2000, 2006)) and result.index.name == "year"
    assert_allclose(result.smr, data.groupby("year").deaths.sum() / 500)
    assert_allclose(result.h2, gm.graduate(data, reference=FLAT).groupby("year").h2.first())
    assert (result.h2 > 0).all()


@SMALL_REFERENCE
def test_groups_are_matched_even_when_pooled():
    data = gm.datasets.load_denmark()
    standard = data[data.year == 2012].drop(columns="year").query("age >= 40")
    old = data[data.age >= 40]
    result = gm.smr(old, standard, by=["sex", "year"])
    assert_allclose(result.smr.xs(2012, level="year"), 1)
    assert_allclose(gm.smr(old, standard)["expected"], result.expected.sum())


def test_rows_without_a_reference_rate_are_reported():
    with pytest.warns(gm.DataWarning, match="age 62"):
        result = gm.smr(grid(), FLAT.where(FLAT.index != 62))
    assert_allclose(result, gm.smr(grid().query("age != 62"), FLAT))


def test_plot():
    pytest.importorskip("matplotlib")
    data = pd.concat([grid().assign(area="b$^$", exposure=2e4), grid().assign(area="a")])
    figure = gm.plot_mortality_ratio(data, FLAT, by="area")
    figure.canvas.draw()
    first, second = figure.axes
    ratios = grid().groupby("age").deaths.sum() / 600
    assert first.get_title() == "a"
    assert_allclose(first.lines[1].get_ydata(), ratios)
    assert_allclose(second.lines[1].get_ydata(), ratios / 2)
    assert f"{gm.smr(grid(), FLAT)['h2']:.3f}" in first.get_legend().texts[0].get_text()
    assert gm.plot_mortality_ratio(data, FLAT, ax=first) is figure


@pytest.mark.parametrize("kind", ["frame", "fit"])
def test_smr_warns_of_a_small_reference_exactly_when_a_model_does(kind):
    data = gm.datasets.load_denmark().query("50 <= age < 80 and year == 2010 and sex == 'male'")
    rng = np.random.default_rng(0)

    def thinned(share):
        deaths = rng.binomial(data.deaths.astype(int), share)
        return data.assign(deaths=deaths, exposure=data.exposure * share)

    town = thinned(0.05)
    for share in (0.05, 1):
        other = thinned(share)
        reference = other if kind == "frame" else gm.glm("deaths ~ age", other).fit()
        with expect_warnings("uncertain-reference", when=share < 1):
            gm.smr(town, reference)
        with expect_warnings("uncertain-reference", when=share < 1):
            gm.glm("deaths ~ 1", town, reference=reference).fit()
