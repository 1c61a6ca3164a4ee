"""Several fits together, raw against graduated rates, and life expectancy by group."""

import numpy as np
import pandas as pd
import pytest
from drawn import bands, curves, legend, notes, series
from estimators import data_of, fitted
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from support import danes, expect_warnings, grid

import glmmort as gm

DANES = danes(None, (20, 39)).query("year >= 2011")


def test_fits_are_drawn_by_a_column_that_only_one_reads():
    data = data_of("select")
    fits = {"full": fitted("select"), "plain": gm.glm("deaths ~ sex + age", data).fit()}
    women, men = gm.plot_fits(fits, "duration", "sex", ages=range(50, 99)).axes
    rows = data.query("sex == 'male' and age >= 50")
    exposure, drawn = rows.exposure.groupby(rows.duration).sum(), curves(men)
    assert (women.get_title(), legend(men)) == ("sex = female", ["observed", "full", "plain"])
    assert_allclose(drawn["observed"], rows.deaths.groupby(rows.duration).sum() / exposure)
    for name, fit in fits.items():
        assert_allclose(drawn[name], fit.predict(rows).groupby(rows.duration).sum() / exposure)


def test_fits_are_compared_on_the_rows_that_all_use():
    data = grid().assign(z=[np.nan, *np.sin(np.arange(29))])
    fits = [gm.glm(f"deaths ~ age{x}", data, missing="drop").fit() for x in ("", " + z")]
    panel = gm.plot_fits(fits, ratio=True).axes[0]
    rows = data.iloc[1:].assign(mu=fits[0].predict(data)).groupby("age").sum()
    assert_allclose(panel.lines[0].get_ydata(), rows.deaths / rows.mu)
    assert "only some of the fits use are not drawn: 1" in notes(panel)


def test_a_combination_is_drawn_beside_its_members():
    fits, data = {x: fitted(x) for x in ("lee_carter", "apc")}, data_of("apc")
    both = gm.combine(fits)
    drawn = curves(gm.plot_fits(fits | {"both": both}, "year").axes[0])["both"]
    totals = data.assign(mu=np.sqrt(np.prod([x.predict() for x in fits.values()], axis=0)))
    totals = totals.groupby("year")[["mu", "exposure"]].sum()
    assert_allclose(drawn, totals.mu / totals.exposure)


def test_fits_that_cannot_be_drawn_together_are_refused():
    first, second = (gm.glm("deaths ~ age", grid().eval(f"deaths = {x} * deaths")) for x in (1, 2))
    with pytest.raises(ValueError, match="different deaths"):
        gm.plot_fits([first.fit(), second.fit()])
    with pytest.raises(TypeError, match="Call fit"):
        gm.plot_fits({"a": first})
    with pytest.raises(ValueError, match="at least one fit"):
        gm.plot_fits([])
    with pytest.raises(ValueError, match="share no curve"):
        gm.plot_effects([fitted("apc"), fitted("lee_carter")])
    with pytest.raises(ValueError, match="No fit has the effect 'gamma'"):
        gm.plot_effects([fitted("apc")], "gamma")
    with pytest.raises(ValueError, match="In b: The model has no selection effect"):
        gm.plot_select_factors({"a": fitted("select"), "b": fitted("apc")})


def test_effects_and_select_factors_of_several_fits():
    fits = {x: fitted(x) for x in ("apc", "apc_constrained")}
    axes = gm.plot_effects(fits, alpha=0.1).axes
    assert [x.get_title() for x in axes] == ["age", "period", "cohort"]
    for (name, fit), band in zip(fits.items(), bands(axes[2]), strict=True):
        effect = fit.effects("cohort", 0.1)
        assert_allclose(curves(axes[2])[name], effect.estimate)
        assert_allclose(band, effect[["lower", "upper"]])
    fits = {x: fitted(x) for x in ("select", "reduced")}
    _, older = gm.plot_select_factors(fits, ages=[50, 60]).axes
    assert older.get_title() == "age = 60"
    for name, fit in fits.items():
        assert_allclose(curves(older)[name], fit.select_factors().loc[60])


def test_curves_in_one_variable_share_a_panel_whatever_their_terms():
    terms = "bs(age, df=3)", "age + I(age**2)", "smooth(age)", "C(age)", "age"
    fits = {x: gm.glm(f"deaths ~ {x}", grid()).fit() for x in terms}
    with pytest.warns(gm.DataWarning, match="Nothing is drawn for trend"):
        (panel,) = gm.plot_effects(fits | {"trend": gm.glm("deaths ~ year", grid()).fit()}).axes
    assert legend(panel) == list(terms)
    for name, fit in fits.items():
        rates = fit.predict({"age": np.arange(60, 65)}, which="linear")
        assert_allclose(curves(panel)[name], rates - rates.mean(), atol=1e-9)


def test_curves_are_centred_on_the_ages_that_they_share():
    def fit(terms, subset):
        return gm.glm(f"deaths ~ {terms}", grid(), subset=subset).fit()

    fits = {"all": fit("C(age)", None), "old": fit("age", "age >= 62")}
    (panel,) = gm.plot_effects(fits).axes
    for name, first in (("all", 60), ("old", 62)):
        rates = fits[name].predict({"age": np.arange(first, 65)}, which="linear")
        assert_allclose(curves(panel)[name], rates - rates.iloc[-3:].mean(), atol=1e-9)
    # The log rates of a factor are independent, each with a variance of 1 / deaths.
    weights = np.eye(5) - np.array([0, 0, 1, 1, 1]) / 3
    errors = np.sqrt(weights**2 @ (1 / grid().groupby("age").deaths.sum()))
    assert_allclose(np.ptp(bands(panel)[0].to_numpy(), axis=1), 2 * 1.959964 * errors, rtol=1e-6)
    assert panel.get_ylabel().endswith("from 62 to 64")
    apart = gm.plot_effects({"young": fit("C(age)", "age < 62"), "old": fits["old"]})
    assert "not comparable" in notes(apart.axes[0])


def test_a_fit_to_a_subset_is_compared_on_its_rows():
    data = grid().assign(z=np.arange(30) % 2)
    fits = {
        "all": gm.glm("deaths ~ age", data).fit(),
        "old": gm.glm("deaths ~ age + z", data, subset="age >= 62").fit(),
    }
    panel, rows = gm.plot_fits(fits, "z").axes[0], data.query("age >= 62")
    for name, fit in fits.items():
        totals = rows.assign(mu=fit.predict(rows)).groupby("z").sum()
        assert_allclose(curves(panel)[name], totals.mu / totals.exposure)
    assert "only some of the fits use are not drawn: 12" in notes(panel)


def test_select_factors_share_their_policy_years_and_their_kind_of_scale():
    data = data_of("select")
    share = np.where(data.age == 50, 10 / data.query("age == 50").deaths.sum(), 1)
    data = data.assign(deaths=data.deaths * share, exposure=data.exposure * share)
    data["duration"] -= data.duration.min() - 1
    with expect_warnings("weak-product"):
        fits = {
            name: gm.SelectLeeCarter.from_formula("deaths ~ 1", rows).fit()
            for name, rows in (("one", data), ("zero", data.eval("duration = duration - 1")))
        }
    thin, firm = gm.plot_select_factors(fits, ages=[50, 60]).axes
    expected = fits["one"].select_factors().loc[60]
    assert curves(firm)["zero"].to_dict() == pytest.approx(expected.to_dict())
    assert (thin.get_yscale(), firm.get_yscale()) == ("log", "log")


def test_raw_against_graduated():
    smooth = gm.graduate(DANES.sample(frac=1, random_state=0), "whittaker_poisson", "aggregate")
    before = smooth.copy()
    axes = gm.plot_graduation(smooth).axes
    assert_frame_equal(smooth, before)
    assert len(axes) == 4 and axes[2].get_title() == "sex = male, year = 2011"
    raw, rows = (
        x.query("sex == 'male' and year == 2011").sort_values("age") for x in (DANES, smooth)
    )
    drawn = curves(axes[2])
    assert_allclose(drawn["observed"], raw.deaths / raw.exposure)
    assert_allclose(drawn["graduated"], rows.rate)
    assert_allclose(drawn["reference"], rows.reference_rate)
    assert_allclose(bands(axes[2])[0], rows[["rate_lower", "rate_upper"]])


def test_pooled_graduations_are_weighted_by_exposure_and_have_no_band():
    found = {x: gm.graduate(DANES, x) for x in ("whittaker", "whittaker_poisson")}
    (panel,) = gm.plot_graduation(found, by=[], where={"sex": "male"}, ages=range(30)).axes
    for name, smooth in found.items():
        totals = smooth.query("sex == 'male' and age < 30").groupby("age").sum(numeric_only=True)
        assert_allclose(curves(panel)[name], totals.deaths / totals.exposure)
    assert not bands(panel) and "pooled" in notes(panel)


def test_graduations_that_cannot_be_drawn_are_refused():
    smooth = gm.graduate(danes(ages=(60, 69)), "whittaker")
    with pytest.raises(ValueError, match="39 panels.*where="):
        gm.plot_graduation(smooth)
    with pytest.raises(ValueError, match="No rows have year = 1900"):
        gm.plot_graduation(smooth, where={"year": 1900})
    with pytest.raises(ValueError, match="frame that graduate"):
        gm.plot_graduation(DANES)
    with pytest.raises(ValueError, match="different rows"):
        gm.plot_graduation({"a": smooth, "b": smooth.query("year > 2000")}, by=[])


def constant(rate):
    """Its life expectancy is 1 / rate at every age."""
    return gm.LifeTable.from_rates([rate] * 5, range(60, 65), closure="constant")


def test_life_expectancy_by_group_year_and_age():
    tables = {"f": {2010: constant(0.04), 2000: constant(0.05)}, "m": {2000: constant(0.1)}}
    drawn = curves(gm.plot_life_expectancy(tables, 62).axes[0])
    assert drawn["f"].to_dict() == pytest.approx({2000: 20, 2010: 25})
    assert drawn["m"].to_dict() == pytest.approx({2000: 10})
    pairs = {("f", year): table for year, table in tables["f"].items()}
    gains = curves(gm.plot_life_expectancy(pairs, reference=2000).axes[0])
    assert list(gains) == ["f, 2010"]
    assert gains["f, 2010"].to_dict() == pytest.approx(dict.fromkeys(range(60, 65), 5))
    with pytest.raises(ValueError, match="those of m are 2000"):
        gm.plot_life_expectancy(tables, reference=2000)
    with pytest.raises(ValueError, match=r"In \(f, 2010\)"):
        gm.plot_life_expectancy(tables, 30)
    with pytest.raises(TypeError, match="'a' must be a LifeTable"):
        gm.plot_life_expectancy({"a": 70})


def test_a_temporary_expectation_is_drawn_where_its_term_ends_within_the_tables():
    rates = 0.02 * 1.1 ** np.arange(21)
    table = gm.LifeTable.from_rates(rates, range(60, 81))
    drawn = curves(gm.plot_life_expectancy({"a": table}, term=10).axes[0])["a"]
    assert list(drawn.index) == list(range(60, 71))
    alive = np.exp(-np.cumsum([0, *rates[:10]]))
    assert drawn[60] == pytest.approx(np.sum(-np.diff(alive) / rates[:10]), rel=1e-3)
    with pytest.warns(gm.DataWarning, match="Give a shorter term"):
        gm.plot_life_expectancy({"a": table}, 80, term=10)


def test_life_expectancy_of_a_sample_has_its_interval():
    rates = np.outer(1 / np.arange(10, 21), np.ones(5))
    sample = gm.LifeTableSample.from_rates(rates, range(60, 65), closure="constant")
    panel = gm.plot_life_expectancy({"b": sample, "a": constant(0.1)}, 60, alpha=0.2).axes[0]
    assert [x.get_text() for x in panel.get_xticklabels()] == ["b", "a"]
    assert_allclose(series(panel.lines[0]), [15, 10])
    assert_allclose(bands(panel)[0], [[11, 19], [10, 10]])
    with pytest.raises(ValueError, match="paired"):
        gm.plot_life_expectancy({"a": sample, "b": sample}, reference="a")


def test_the_rate_of_an_age_group_stands_among_its_ages():
    raw = pd.Series([0.01, 0.02, 0.1], ["60-64", "65-69", "70+"])
    circles, line = gm.plot_rates({"raw": raw, "table": constant(0.05)}).axes[0].lines
    assert_allclose(circles.get_xydata(), [[62, 0.01], [67, 0.02], [70, 0.1]])
    assert_allclose(line.get_xydata(), [[age, 0.05] for age in range(60, 65)])
    assert (circles.get_linestyle(), line.get_linestyle()) == ("None", "-")
