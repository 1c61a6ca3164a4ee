"""stargazer's tables have our numbers, and keep the user's labels as text."""

import re

import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from estimators import CASES, fitted
from support import expect_warnings, grid

import glmmort as gm

Stargazer = pytest.importorskip("stargazer.stargazer").Stargazer
Label = pytest.importorskip("stargazer.label").Label

FORMULA = "deaths ~ age + year"


def statsmodels_fit(formula, data):
    return smf.glm(formula, data, family=sm.families.Poisson(), exposure=data.exposure).fit()


def latex_row(table, label):
    """The cells of a parameter's estimates, and those of the line below them."""
    lines = table.render_latex().splitlines()
    at = next(i for i, line in enumerate(lines) if line.startswith(f" {label} &"))
    return [[x.strip(" \\") for x in line.split("&")[1:]] for line in lines[at : at + 2]]


@pytest.mark.parametrize("intervals", [False, True])
def test_a_table_is_the_one_that_stargazer_makes_of_statsmodels_glm(intervals):
    theirs = statsmodels_fit(FORMULA, grid())
    found = gm.to_stargazer([gm.glm(FORMULA, grid()).fit(), theirs])
    expected = Stargazer([theirs, theirs])
    for table in (found, expected):
        table.show_confidence_intervals(intervals)
    assert found.render_html() == expected.render_html()
    assert found.render_latex() == expected.render_latex()


@pytest.mark.parametrize("name", CASES)
def test_every_estimator_has_its_estimates_and_errors_in_order(name):
    results = fitted(name)
    text = gm.to_stargazer(results).render_html()
    assert re.findall(r"<td>([-\d.]+)<sup>", text) == [f"{x:.3f}" for x in results.params]
    assert re.findall(r"<td>\((\d+\.\d+|nan)\)", text) == [f"{x:.3f}" for x in results.bse]


def test_several_fits_share_the_rows_of_their_common_parameters():
    fits = {name: fitted(name) for name in ("glm_smooth", "lee_carter", "law")}
    table = gm.to_stargazer(fits)
    table.covariate_order(["sex[T.male]", "kappa[2000]"])
    estimates, _ = latex_row(table, "sex{[}T.male{]}")
    assert estimates == [f"{x.params['sex[T.male]']:.3f}$^{{***}}$" for x in fits.values()]
    _, errors = latex_row(table, "kappa{[}2000{]}")
    assert errors == ["", f"({fits['lee_carter'].bse['kappa[2000]']:.3f})", ""]
    assert r"\multicolumn{1}{c}{lee\_carter}" in table.render_latex()


def test_a_parameter_with_no_p_value_gets_no_stars():
    data = grid().assign(deaths=lambda rows: rows.deaths.mask(rows.age == 62, 0))
    with expect_warnings("no-deaths"):
        table = gm.to_stargazer([gm.glm("deaths ~ C(age)", data).fit()])
    assert latex_row(table, "C(age){[}T.62{]}") == [["-inf$^{}$"], ["(nan)"]]


def labelled_table():
    data = grid().rename(columns={"deaths": "a<b_c"})
    data["plan"] = data.age.map(lambda age: "<b>R&D_5%</b>" if age > 61 else "!")
    formula = "Q('a<b_c') ~ plan + year"
    return gm.to_stargazer(
        {"<i>#1": gm.glm(formula, data).fit(), 2: statsmodels_fit(formula, data)}
    )


def test_labels_stay_text_in_html():
    text = labelled_table().render_html()
    for escaped in ("plan[T.&lt;b&gt;R&amp;D_5%&lt;/b&gt;]", "a&lt;b_c", "&lt;i&gt;#1"):
        assert escaped in text
    assert not re.search("<[bi]", text)


@pytest.mark.parametrize("escape", [False, True])
def test_labels_are_escaped_once_in_latex(escape):
    text = labelled_table().render_latex(escape=escape)
    for escaped in (r"b\textgreater{}R\&D\_5\%\textless{}", r"a\textless{}b\_c", r"\#1"):
        assert escaped in text
    assert "textbackslash" not in text


def test_renaming_some_parameters_leaves_the_others_escaped():
    table = labelled_table()
    table.rename_covariates({"year": "year > 0", "Intercept": Label({"html": "&alpha;"})})
    text = table.render_html()
    assert all(x in text for x in ("year &gt; 0", ">&alpha;<", "R&amp;D"))


def test_a_table_needs_a_fit():
    with pytest.raises(ValueError, match="fits is empty"):
        gm.to_stargazer([])
