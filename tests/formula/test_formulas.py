"""The special terms, aliasing, hypotheses and comparisons."""

import numpy as np
import pandas as pd
import pytest
from estimators import population, portfolio
from numpy.testing import assert_allclose
from support import expect_warnings, fit, grid

import glmmort as gm

PRODUCT = "deaths ~ C(age) + bilinear(age, year)"


@pytest.mark.parametrize(
    ("formula", "estimator", "options"),
    [
        (PRODUCT, gm.LeeCarter, {}),
        ("deaths ~ bilinear(year, C(age)) + C(age) - 1", gm.LeeCarter, {}),
        ("deaths ~ C(age) + bilinear(age, year, rank=2)", gm.LeeCarter, {"n_factors": 2}),
        (f"{PRODUCT} + cohort(age, year)", gm.RenshawHaberman, {}),
        (
            f"{PRODUCT} + bilinear(age, cohort(age, year))",
            gm.RenshawHaberman,
            {"cohort_loading": "free"},
        ),
        (f"{PRODUCT} + select(age, duration, period=7)", gm.SelectLeeCarter, {"select_period": 7}),
    ],
)
def test_a_formula_equals_its_named_model(formula, estimator, options):
    data = portfolio() if "select" in formula else population()
    with expect_warnings("weak-cohort-trend", when="cohort_loading" in options):
        ours, named = (
            gm.glm(f"{formula} + sex", data).fit(),
            fit(estimator, data, "deaths ~ sex", **options),
        )
    assert (ours.k, ours.llf) == pytest.approx((named.k, named.llf))
    shared = named.params.index[~named.params.index.str.startswith(("alpha", "sex"))]
    assert ((ours.params - named.params).abs() / named.bse)[shared].max() < 1e-4
    assert_allclose(ours.bse[shared], named.bse[shared], rtol=1e-5)


@pytest.mark.parametrize("term", ["cohort(age, year)", "bilinear(age, year)"])
def test_a_term_crossed_with_a_group_is_separate_fits(term):
    data = population()
    both = gm.glm(f"deaths ~ C(age):sex + {term}:sex", data).fit()
    each = gm.fit_by(gm.MortalityGLM, f"deaths ~ C(age) + {term}", data, "sex")
    assert (both.k, both.llf) == pytest.approx(
        np.sum([(x.k, x.llf) for x in each.values()], axis=0)
    )
    name = "gamma" if "cohort" in term else "kappa"
    assert_allclose(
        both.effects(f"{name}:sex").xs("male", level="sex"), each["male"].effects(name), atol=1e-6
    )


def test_a_cohort_effect_and_its_difference_by_group():
    star = gm.glm("deaths ~ C(age) + cohort(age, year) * sex", population()).fit()
    plain = gm.glm("deaths ~ C(age) + C(year - age) * sex", population()).fit()
    assert (star.k, star.llf) == pytest.approx((plain.k, plain.llf))
    assert "gamma[1940]:sex[T.male]" in star.params


def test_a_term_crossed_with_a_number():
    ours = gm.glm("deaths ~ C(age) + cohort(age, year):I(90 - age)", population()).fit()
    other = gm.glm("deaths ~ C(age) + C(year - age):I(90 - age) - 1", population())
    with expect_warnings("aliased"):
        assert ours.llf == pytest.approx(other.fit().llf)


def test_constraints_are_imposed_only_where_they_identify():
    free = gm.glm("deaths ~ bilinear(age, year) - 1", grid()).fit()
    assert free.k == 10 and abs(free.effects("kappa").estimate.sum()) > 1
    both = gm.glm("deaths ~ C(age) + C(year) + bilinear(age, year)", population()).fit()
    beta = both.effects("beta").estimate
    assert both.k == 12 + 9 + 11 + 9 - 1
    assert_allclose(
        [beta.sum(), beta @ beta, both.effects("kappa").estimate.sum()], [0, 1, 0], atol=1e-8
    )


def test_aliased_columns_are_counted_and_named():
    data = population().assign(x=lambda d: np.sin(d.index), twice=lambda d: 2 * np.sin(d.index))
    with pytest.warns(gm.IdentificationWarning, match="Not identified.*twice.*aliased with x"):
        res = fit(gm.LeeCarter, data, "deaths ~ x + twice")
    plain = fit(gm.LeeCarter, data, "deaths ~ x")
    assert (res.k, res.llf, res.bse.x) == pytest.approx((plain.k, plain.llf, plain.bse.x))
    assert np.isnan(res.bse.twice)
    with pytest.raises(ValueError, match="twice has no standard error"):
        res.wald_test("twice = 0")
    with pytest.warns(gm.IdentificationWarning, match="does not determine"):
        assert res.predict(data[:3].assign(twice=5.0)).isna().all()
    with pytest.warns(gm.IdentificationWarning, match="Not identified.*age"):
        assert fit(gm.LeeCarter, data, "deaths ~ age").k == plain.k - 1


def test_a_hypothesis_against_a_constraint():
    res = fit(gm.LeeCarter, grid())
    with pytest.raises(ValueError, match=r"contradicts.*sum\(beta\) = 1"):
        res.wald_test(", ".join(f"beta[{age}] = 0" for age in range(60, 65)))
    with pytest.raises(ValueError, match="contradicts"):
        res.t_test(" + ".join(f"beta[{age}]" for age in range(60, 65)) + " = 2")
    every = res.wald_test(", ".join(f"beta[{age}] = 0.2" for age in range(60, 65)))
    fewer = res.wald_test(", ".join(f"beta[{age}] = 0.2" for age in range(60, 64)))
    assert (every.df_denom, every.statistic) == pytest.approx((4, fewer.statistic))
    # The term's own test does not depend on that scale, and so agrees with the likelihood ratio.
    equal = res.compare_lr_test(gm.glm("deaths ~ C(age) + C(year)", grid()).fit())[0]
    assert res.wald_test_terms().table.statistic["beta (all equal)"] == pytest.approx(
        equal, rel=0.01
    )


def test_the_callers_variables_and_functions():
    knots, shift = [62.5], np.arange(30.0) ** 2

    def halve(x):
        return x / 2

    res = gm.glm("deaths ~ bs(age, knots=knots, degree=1) + halve(year) + shift", grid()).fit()
    knots[0] = 61
    assert_allclose(res.predict(grid().assign(shift=shift)), res.fittedvalues)


def test_code_that_depends_on_other_rows_is_flagged():
    res = gm.glm("deaths ~ I(age.rank())", grid()).fit()
    with pytest.warns(gm.DataWarning, match="depends on the other rows"):
        res.predict(grid()[:6])


def test_missing_covariates():
    data = population().convert_dtypes().assign(x=lambda d: np.sin(d.index))
    data.loc[3, "sex"], data.loc[5, "x"] = pd.NA, np.nan
    res = fit(gm.LeeCarter, data, "deaths ~ sex + center(x)")
    assert res.llf == pytest.approx(fit(gm.LeeCarter, data.drop([3, 5]), "deaths ~ sex + x").llf)
    assert "1 with missing sex" in str(res.summary())
    assert res.predict(data).isna().sum() == 2


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("~ age", "on its left"),
        ("deaths ~ age +", "cannot be read"),
        ("deaths ~ smoker", "no column 'smoker'"),
        ("deaths ~ nosuch(age)", "not defined"),
        ("deaths ~ bilinear(age)", r"Write bilinear\(a, b"),
        ("deaths ~ bilinear(age, year, rank=9)", "9 factor"),
        ("deaths ~ I(bilinear(age, year))", "term of its own"),
        ("deaths ~ bilinear(age, year):cohort(age, year)", "two special terms"),
        ("deaths ~ np.log(age - 60)", "infinite in rows 0, 1"),
        ("deaths ~ 0", "no terms"),
    ],
)
def test_bad_formulas(formula, message):
    with pytest.raises(ValueError, match=message):
        gm.glm(formula, grid())


def test_labels_stay_text():
    label = "<b>50%_&^{x}$"
    data = population().assign(sex=lambda d: d.sex.map({"female": "0", "male": label}))
    res = fit(gm.LeeCarter, data.rename(columns={"age": "1 / 0"}), "deaths ~ sex", age="1 / 0")
    for summary in (res.summary(), res.summary2()):
        assert "&lt;b&gt;50%_&amp;" in summary.as_html() and "<b>" not in summary.as_html()
        assert r"\textless{}b\textgreater{}50\%\_\&\textasciicircum{}\{x\}\$" in summary.as_latex()
    assert res.t_test(f"sex[T.{label}] = 0").effect.item() == res.params.iloc[-1]
    res.plot_fit(group="sex").canvas.draw()


def test_compare_ranks_by_aic():
    data = population()
    with expect_warnings("weak-product"):
        fits = {
            "LC": fit(gm.LeeCarter, data),
            "NB": fit(gm.LeeCarter, data[::-1], family="negative_binomial"),
        }
    table = gm.compare(fits)
    assert list(table.index) == ["NB", "LC"]
    assert list(table) == [
        "k",
        "llf",
        "deviance",
        "aic",
        "delta_aic",
        "weight",
        "bic",
        "mape",
        "converged",
    ]
    ratio = fits["LC"].fittedvalues / data.deaths
    assert table.mape["LC"] == pytest.approx(100 * abs(ratio - 1).mean())
    logs = np.log(fits["LC"].predict(which="rate")) / np.log(data.deaths / data.exposure)
    assert gm.compare(fits, mape="log").mape["LC"] == pytest.approx(100 * abs(logs - 1).mean())
    small = gm.compare([fit(gm.LeeCarter, grid()), fit(gm.APC, grid())])
    assert small.weight.iloc[1] / small.weight.iloc[0] == pytest.approx(
        np.exp(-small.delta_aic.iloc[1] / 2)
    )


@pytest.mark.parametrize(
    ("data", "options", "reason"),
    [
        (grid(), {"clip": 1}, r"rows differ \(30 and 28\)"),
        (grid().eval("deaths = deaths + 1"), {}, "responses differ"),
        (grid().assign(exposure=9000), {}, "different exposures"),
        (grid(), {"errors": "lognormal"}, "likelihoods differ"),
        (grid(), {"family": "binomial"}, "likelihoods differ"),
        (grid(), {"weights": np.full(30, 2)}, "weights"),
    ],
)
def test_compare_refuses(data, options, reason):
    with pytest.raises(ValueError, match=f"'a' and 'b' cannot be compared.*{reason}"):
        gm.compare({"a": fit(gm.LeeCarter, grid()), "b": fit(gm.APC, data, **options)})
