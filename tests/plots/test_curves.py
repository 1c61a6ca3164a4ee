"""Splines and polynomials are drawn as their curves, with the intervals of statsmodels' GLM."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from drawn import bands, curves, legend, notes, series
from numpy.testing import assert_allclose
from support import danes, expect_warnings

import glmmort as gm

DATA = danes(None, (60, 79)).query("year >= 2001")
AGES = np.arange(60, 80)


def fit(terms, data=DATA):
    return gm.glm(f"deaths ~ {terms}", data).fit()


def centred(terms, rows, data=DATA):
    """From statsmodels: the predictor in some rows less its mean, and its 95% limits."""
    design = patsy.dmatrix(terms, data)
    family = sm.families.Poisson()
    theirs = sm.GLM(data.deaths, np.asarray(design), family, exposure=data.exposure).fit()
    basis = np.asarray(patsy.dmatrix(design.design_info, rows))
    basis = basis - basis.mean(axis=0)
    reach = 1.959964 * np.sqrt(np.diag(basis @ theirs.cov_params().to_numpy() @ basis.T))
    values = basis @ theirs.params.to_numpy()
    return values, np.column_stack([values - reach, values + reach])


@pytest.mark.parametrize(
    "spline",
    [
        "bs(age, df=5)",
        "cr(age, df=4)",
        "age + I(age**2)",
        "cr(age, df=4, constraints='center')",
        "bs(age, df=4) + I(age == 60)",
        "age + I(age >= 65)",
    ],
)
@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")  # statsmodels' GLM
def test_a_spline_or_polynomial_is_one_curve(spline):
    terms = f"{spline} + sex + year"
    with expect_warnings("aliased", when=spline == "cr(age, df=4)"):
        (panel,) = fit(terms).plot_effects().axes
    values, limits = centred(terms, {"age": AGES, "sex": ["male"] * 20, "year": [2005] * 20})
    assert list(panel.lines[0].get_xdata()) == list(AGES) and panel.get_xlabel() == "age"
    assert_allclose(panel.lines[0].get_ydata(), values, atol=1e-6)
    assert_allclose(bands(panel)[0], limits, atol=1e-6)


def test_groups_keep_their_levels_and_their_own_ranges():
    data = DATA.query("sex == 'female' or age < 75")
    terms = "bs(age, df=4) * sex + sex * year"
    res = fit(terms, data)
    panel = res.plot_effects("bs(age, df=4)").axes[0]
    rows = data[["sex", "age"]].drop_duplicates().sort_values(["sex", "age"]).assign(year=2006)
    values, limits = centred(terms, rows, data)
    drawn = curves(panel)
    assert drawn["male"].index.max() == 74 and "At year = 2006." in notes(panel)
    assert_allclose(pd.concat(drawn.values()), values, atol=1e-6)
    assert_allclose(pd.concat(bands(panel)), limits, atol=1e-6)


def test_a_spline_in_two_variables_is_a_surface_that_stays_near_the_data():
    data = DATA.assign(born=DATA.year - DATA.age)
    terms = "bs(age, df=3) * born"
    panel = fit(terms, data).plot_effects().axes[0]
    rows = pd.MultiIndex.from_product([sorted(set(data.born)), AGES], names=["born", "age"])
    drawn = pd.Series(panel.collections[0].get_array().filled(np.nan).ravel(), rows)
    assert drawn.loc[list(zip(data.born, data.age, strict=True))].notna().all()
    assert np.isnan(drawn[data.born.max(), 79]) and "no data nearby" in notes(panel)
    expected = centred(terms, drawn.dropna().index.to_frame(), data)[0]
    assert_allclose(drawn.dropna(), expected, atol=1e-6)


def test_a_spline_of_an_expression_runs_along_that_expression():
    terms = "C(age) + bs(year - age, df=4)"
    panel = fit(terms).plot_effects("bs(year - age, df=4)").axes[0]
    born = np.arange(2001 - 79, 2012 - 60 + 1)
    assert list(panel.lines[0].get_xdata()) == list(born)
    values, _ = centred(terms, {"age": 0 * born + 70, "year": born + 70})
    assert_allclose(panel.lines[0].get_ydata(), values, atol=1e-6)


def test_a_cohort_spline_is_not_disturbed_by_a_spline_in_age_of_the_same_groups():
    terms = "sex * (bs(age, df=3) + bs(year - age, df=4))"
    by_age, by_cohort = fit(terms).plot_effects().axes
    born = np.tile(np.arange(1922, 1953), 2)
    rows = {"age": 0 * born + 69, "year": born + 69, "sex": np.repeat(["female", "male"], 31)}
    assert_allclose(pd.concat(bands(by_cohort)), centred(terms, rows)[1], atol=1e-6)
    ages = np.tile(AGES, 2)
    rows = {"age": ages, "year": ages + 1937, "sex": np.repeat(["female", "male"], 20)}
    assert_allclose(pd.concat(bands(by_age)), centred(terms, rows)[1], atol=1e-6)
    assert "At age = 69" in notes(by_cohort) and "At year - age = 1937" in notes(by_age)


def test_a_continuous_variable_is_drawn_over_its_range():
    data = DATA.assign(z=np.random.default_rng(0).normal(size=len(DATA)))
    curve = series(fit("age + bs(z, df=4)", data).plot_effects().axes[0].lines[0])
    assert (curve.index[0], curve.index[-1]) == (data.z.min(), data.z.max())
    rows = {"z": curve.index.to_numpy(), "age": [70] * len(curve)}
    assert_allclose(curve, centred("age + bs(z, df=4)", rows, data)[0], atol=1e-6)


def test_a_curve_that_is_not_identified_says_so_and_has_no_band():
    with expect_warnings("aliased"):
        figure = fit("bs(age, df=4) + bs(year, df=4) + bs(year - age, df=4)").plot_effects()
    for panel in figure.axes:
        assert "does not identify" in notes(panel) and bands(panel)[0].empty
        assert "off the scale" not in notes(panel)


def test_where_only_the_groups_difference_is_identified_that_is_drawn():
    with expect_warnings("aliased"):
        res = gm.LeeCarter.from_formula("deaths ~ sex * bs(age, df=4)", DATA).fit()
    panel = res.plot_effects("bs(age, df=4)").axes[0]
    men, women = (
        res.predict({"age": AGES, "year": [2005] * 20, "sex": [sex] * 20}, which="linear")
        for sex in ("male", "female")
    )
    assert_allclose(curves(panel)["male"], men - women, atol=1e-9)
    assert panel.get_ylabel() == "effect, against female"


def test_curves_outlive_the_data(tmp_path):
    res = fit("bs(age, df=4) * sex + year + I((year - 2005) ** 2)")
    res.save(tmp_path / "fit", remove_data=True)
    before, after = (x.plot_effects().axes for x in (res, gm.load(tmp_path / "fit")))
    assert len(before) == 2
    for first, second in zip(before, after, strict=True):
        assert_allclose(pd.concat(bands(first)), pd.concat(bands(second)), atol=1e-9)


def test_coefficients_stand_in_for_a_curve_whose_values_were_removed():
    res = fit(
        "age + year + z + I(z**2)", DATA.assign(z=np.random.default_rng(0).normal(size=len(DATA)))
    )
    res.remove_data()
    panel = res.plot_effects("z").axes[0]
    assert "These are coefficients" in notes(panel)
    assert_allclose(panel.lines[0].get_ydata(), res.params["z"])


def test_smooths_by_group_say_when_their_levels_are_left_out():
    res = fit("sex + smooth(age):sex")
    panel = res.plot_effects(ages=range(65, 200)).axes[0]
    rates = res.predict({"age": AGES, "sex": ["male"] * 20}, which="linear")
    assert_allclose(curves(panel)["male"], (rates - rates.mean())[5:], atol=1e-9)
    assert "not their levels" in notes(panel)
    assert "levels" not in notes(fit("0 + smooth(age):sex").plot_effects().axes[0])


@pytest.mark.parametrize(
    "terms", ["age + smooth(age)", "I(age**2) + smooth(age)", "C(age) + age", "smooth(np.log(age))"]
)
def test_terms_of_any_kind_in_one_variable_are_added_up(terms):
    with expect_warnings("aliased", when=terms == "C(age) + age"):
        res = fit(terms)
    (panel,) = res.plot_effects(ages=range(65, 99)).axes
    rates = res.predict({"age": AGES}, which="linear")
    assert list(panel.lines[0].get_xdata()) == list(AGES[5:]) and not notes(panel)
    assert_allclose(panel.lines[0].get_ydata(), (rates - rates.mean())[5:], atol=1e-9)


def test_a_slope_by_age_keeps_its_panel_and_is_held_in_the_curve():
    res = fit(
        "smooth(age, smoothing=10) + smooth(age, smoothing=100):t", DATA.eval("t = year - 2000")
    )
    curve, slope = res.plot_effects().axes
    at_six, at_seven = (res.predict({"age": AGES, "t": [t] * 20}, which="linear") for t in (6, 7))
    assert_allclose(curve.lines[0].get_ydata(), at_six - at_six.mean(), atol=1e-9)
    assert_allclose(slope.lines[0].get_ydata(), at_seven - at_six, atol=1e-9)
    assert notes(curve) == "At t = 6."


def test_a_panel_names_the_terms_in_its_variable_that_it_leaves_out():
    with expect_warnings("aliased"):
        res = gm.LeeCarter.from_formula("deaths ~ sex * bs(age, df=4)", DATA).fit()
    alpha, beta, curve = res.plot_effects(["alpha", "beta", "bs(age, df=4)"]).axes
    assert "left out: bs(age, df=4), sex:bs(age, df=4)." in notes(alpha) and not notes(beta)
    assert "left out: alpha." in notes(curve)
    (panel,) = fit("bs(age, df=4) + I((age > 65) & (sex == 'male'))").plot_effects().axes
    assert "left out: I((age > 65)" in notes(panel)


@pytest.mark.parametrize("male", ["male", "I(1.0 * (sex == 'male'))"])
def test_a_column_of_zeros_and_ones_makes_two_curves(male):
    data, terms = DATA.assign(male=(DATA.sex == "male") * 1), f"bs(age, df=4) * {male}"
    (panel,) = fit(terms, data).plot_effects().axes
    rows = data[["male", "sex", "age"]].drop_duplicates().sort_values(["male", "age"])
    assert legend(panel) == (["0", "1"] if male == "male" else ["female", "male"])
    assert_allclose(pd.concat(bands(panel)), centred(terms, rows, data)[1], atol=1e-6)


def test_age_runs_across_a_surface():
    terms = "bs(age, df=3) * bs(year, df=3)"
    panel = fit(terms).plot_effects().axes[0]
    rows = pd.MultiIndex.from_product([range(2001, 2013), AGES], names=["year", "age"]).to_frame()
    assert (panel.get_xlabel(), panel.get_ylabel()) == ("age", "year")
    assert_allclose(panel.collections[0].get_array().ravel(), centred(terms, rows)[0], atol=1e-6)


def test_one_of_the_axes_for_each_effect_with_several_parameters_is_enough():
    _, axes = plt.subplots(1, 4)
    res = fit("age + I(age**2) + C(year)")
    res.plot_effects(ax=axes[0])
    assert_allclose(axes[0].lines[0].get_ydata(), res.effects("C(year)").estimate)
    assert len(res.plot_effects().axes) == 2
    res, name = fit("sex + bs(age, df=3):I(year - 2000):sex"), "bs(age, df=3):I(year - 2000):sex"
    for names, panel in ((None, axes[1]), (name, axes[2])):
        res.plot_effects(names, ax=panel)
        assert_allclose(panel.lines[0].get_ydata(), res.params.iloc[2:])
        assert "These are coefficients" in notes(panel)


def test_many_group_codes_are_points_with_some_of_their_labels():
    rng, codes = np.random.default_rng(0), 1000 + 7 * np.arange(150)
    data = pd.DataFrame({"g": codes, "deaths": rng.poisson(rng.gamma(9, 9, 150)), "exposure": 1e3})
    res = fit("random(g)", data)
    effects, rates = res.plot_effects().axes[0], res.plot_fit("g").axes[0]
    assert_allclose(effects.lines[0].get_ydata(), res.params.iloc[1:])
    assert_allclose(rates.lines[0].get_ydata(), data.deaths / 1e3)
    for panel in (effects, rates):
        labels = {
            x.get_position()[0]: x.get_text() for x in panel.get_xticklabels() if x.get_text()
        }
        assert 5 < len(labels) < 30 and all(str(codes[int(at)]) == x for at, x in labels.items())
        assert {line.get_linestyle() for line in panel.lines} == {"None"}
