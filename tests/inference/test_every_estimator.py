"""Every estimator answers the regression tools, or refuses with the reason."""

import numpy as np
import pandas as pd
import pytest
from estimators import (
    CASES,
    CONVERGED,
    NOT_MAXIMISED,
    SMOOTH,
    STAGED,
    UNBOUNDED,
    build,
    crossed_fit,
    data_of,
    fitted,
    own_warnings,
    refit,
)
from numpy.testing import assert_allclose
from scipy import stats
from support import codes_for, expect_warnings

import glmmort as gm

MALE = "sex[T.male]"
# These have enough rows for each parameter to support a robust covariance.
ROBUST = [x for x in CASES if x.startswith(("select", "glm_select", "reduced"))]
ROBUST += ["glm", "glm_smooth", "law"]
# Scaled and robust errors are larger, and so some effects become weakly determined.
ROBUST_WARNINGS = {
    "few-clusters": [x for x in CASES if x not in ROBUST],
    "weak-cohort-trend": ["glm_product", "renshaw_haberman", "m2"],
    "weak-product": ["lee_carter_two", "renshaw_haberman_autoregressive"],
}
# These have the terms from which their data was simulated, or a scale of their own.
NOT_OVERDISPERSED = [x for x in CASES if "select" in x and x not in SMOOTH]
NOT_OVERDISPERSED += ["lee_carter_negative_binomial", "apc_lognormal"]
DEVIANCE_WARNINGS = {
    "overdispersion": [x for x in CASES if x not in NOT_OVERDISPERSED],
    "underestimated-dispersion": ["lee_carter_negative_binomial"],
    "not-at-maximum": [*STAGED, "select_monotone"],
}


@pytest.fixture(params=CASES)
def name(request):
    return request.param


def near(name):
    """Keywords that start a slow search at its answer."""
    return {"start_params": fitted(name).params} if name == "m2" else {}


@pytest.mark.parametrize(
    ("name", "variant"),
    [pair for pair in CONVERGED if pair[1] in ("plain", "sparse", "grouped", "weighted")],
)
def test_leverages_sum_to_k(name, variant):
    res = crossed_fit(name, variant)
    if name in STAGED:
        with pytest.raises(ValueError, match="no hat matrix"):
            res.get_influence()
        return
    influence = res.get_influence()
    hat = influence.hat_matrix_diag
    assert hat.between(0, 1).all() and hat.index.equals(res.fittedvalues.index)
    assert hat.sum() == pytest.approx(res.k - ("negative_binomial" in name), rel=1e-5)
    assert (influence.cooks_distance[0].dropna() >= 0).all()


def test_the_influence_of_a_fit_that_did_not_converge_warns():
    res = crossed_fit(*UNBOUNDED)
    with expect_warnings("not-converged"):
        influence = res.get_influence()
    hat = influence.hat_matrix_diag
    assert hat.between(0, 1).all() and hat.index.equals(res.fittedvalues.index)
    assert (influence.cooks_distance[0].dropna() >= 0).all()


def test_leverage_is_the_response_of_a_fitted_value_to_its_own_deaths(name):
    if name in STAGED or name in SMOOTH or name.endswith(("autoregressive", "negative_binomial")):
        pytest.skip("it has no hat matrix, or a variance that also responds")
    res, data = fitted(name), data_of(name)
    data = data.assign(deaths=res.fittedvalues)
    with own_warnings(name):
        base = refit(name, data, **near(name)) if name != "apc_lognormal" else res
    data = data_of(name) if name == "apc_lognormal" else data
    step = 1e-4 * data.deaths.iloc[30]
    data["deaths"] = data.deaths + step * (np.arange(len(data)) == 30)
    with own_warnings(name):
        moved = refit(name, data, **near(name)).fittedvalues.iloc[30]
    response = np.log(moved / base.fittedvalues.iloc[30]) / 1e-4
    assert base.get_hat_matrix_diag().iloc[30] == pytest.approx(response, rel=2e-3)


def test_frequency_weights_are_repeated_rows(name):
    data = data_of(name).assign(f=lambda x: 1 + np.arange(len(x)) % 5 // 3)
    options = CASES[name][4] | near(name) | {"scale": "X2"}
    options |= {"cov_type": "HC1" if name in STAGED else "HC3"}
    with expect_warnings(*codes_for(name, ROBUST_WARNINGS)):
        ours = build(name, data, freq_weights="f").fit(**options)
    with expect_warnings(*codes_for(name, ROBUST_WARNINGS)):
        theirs = build(name, data.loc[data.index.repeat(data.f)]).fit(**options)
    for figure in ("k", "llf", "bic", "aicc", "df_resid", "scale", "pearson_chi2", "llnull"):
        assert getattr(ours, figure) == pytest.approx(getattr(theirs, figure), rel=1e-4), figure
    found, wanted = (x.get_prediction(data, "linear").summary_frame() for x in (ours, theirs))
    assert_allclose(found, wanted, rtol=2e-3)
    assert_allclose(ours.standardize("sex"), theirs.standardize("sex"), rtol=1e-3)
    if name not in STAGED:
        found, wanted = (x.get_influence().cooks_distance[0] for x in (ours, theirs))
        assert_allclose(found, wanted.groupby(level=0).first()[found.index], rtol=5e-3, atol=1e-6)


def test_constraints_and_offsets_in_the_formula(name):
    estimator, _, formula, options, method = CASES[name]
    data = data_of(name).assign(z=lambda x: np.cos(np.arange(len(x))))
    shifted = estimator.from_formula(f"{formula} + offset(z / 100)", data, **options)
    shifted = shifted.fit(**method, **near(name))
    assert_allclose(shifted.predict(exog=data.iloc[::9]), shifted.fittedvalues.iloc[::9])
    model = estimator.from_formula(f"{formula} + z", data, **options)
    if name in NOT_MAXIMISED or name == "law":
        with pytest.raises(ValueError, match="joint fit|offset"):
            model.fit_constrained("z = 0.01", **method)
        return
    start = {key: pd.concat([x, pd.Series({"z": 0.01})]) for key, x in near(name).items()}
    fixed = model.fit_constrained("z = 0.01", use_t=True, **method, **start)
    assert fixed.use_t and fixed.params["z"] == pytest.approx(0.01) and fixed.bse["z"] == 0
    assert (fixed.k, fixed.llf) == pytest.approx((shifted.k, shifted.llf), rel=1e-4)
    assert_allclose(fixed.bse[MALE], shifted.bse[MALE], rtol=1e-3)


def test_drop1_and_anova_are_those_of_a_refit(name):
    estimator, _, formula, options, method = CASES[name]
    res = fitted(name)
    if name.startswith("li_lee"):
        with pytest.raises(ValueError, match="no term to drop"):
            res.drop1()
        return
    if name == "m2":
        pytest.skip("each search takes seconds, and m2_sequential has the same terms")
    term = "random(year)" if name == "glm_smooth" else "sex"
    with expect_warnings(*codes_for(name, DEVIANCE_WARNINGS)):
        table = res.drop1(term if name in SMOOTH else None)
    with expect_warnings("weak-product", when=name == "lee_carter_negative_binomial"):
        smaller = estimator.from_formula(f"{formula} - {term}", data_of(name), **options).fit(
            **method
        )
    assert table.aic[term] == pytest.approx(smaller.aic) and table.pvalue[term] < 1e-3
    assert (table.df > 0).all() and (table.delta_aic == table.aic - res.aic).all()
    with expect_warnings(*codes_for(name, DEVIANCE_WARNINGS)):
        row = gm.anova(smaller, res).iloc[1]
    assert_allclose(row[["df", "lr", "pvalue"]], table.loc[term, ["df", "lr", "pvalue"]])


def test_margins_ratios_and_standardised_rates(name):
    res, data = fitted(name), data_of(name)
    table = res.standardize("sex")
    for sex in table.index:
        wanted = res.predict(data.assign(sex=sex)).sum() / data.exposure.sum()
        assert table.rate[sex] == pytest.approx(wanted)
    assert ((table.lower < table.rate) & (table.rate < table.upper)).all()
    if name.startswith("li_lee"):
        for call in (res.get_margeff, res.rate_ratios):
            with pytest.raises(ValueError, match="no covariate"):
                call()
        return
    with expect_warnings("partial-effect", when=name == "glm_smooth"):
        ratios = res.rate_ratios().loc[MALE]
    assert_allclose(ratios[["lower", "upper"]], np.exp(res.conf_int().loc[MALE]))
    if name not in ("glm_smooth", "lee_carter_binomial"):
        same = table.loc["male", ["ratio", "ratio_lower", "ratio_upper"]]
        assert_allclose(ratios.iloc[:3], same, rtol=1e-3 if name == "law" else 1e-7)
    if name == "law":
        with pytest.raises(ValueError, match="rate_ratios"):
            res.get_margeff()
    elif name != "glm_smooth":
        rates = [res.predict(data.assign(sex=x), "rate").mean() for x in ("female", "male")]
        with expect_warnings("partial-effect", when=name == "glm"):
            assert res.get_margeff(dummy=True).margeff[MALE] == pytest.approx(rates[1] - rates[0])


def test_scores_and_quantile_residuals(name):
    res = fitted(name)
    scores = res.model.score_obs(res.params)
    assert_allclose(scores.sum(axis=0), res.model.score(res.params), atol=1e-9 * abs(scores).sum())
    if hasattr(res.model, "exog"):
        assert_allclose(res.model.exog @ res.params, res.predict(which="linear"))
    else:
        assert name == "law" or {"beta", "beta1"} & set(res.effect_names)
    found = res.resid_quantile(seed=1)
    assert found.equals(res.resid_quantile(seed=1))
    scale = np.sqrt(res.deviance / res.nobs) if name == "apc_lognormal" else 1
    assert_allclose(found, res.resid_deviance / scale, atol=0.06)  # The counts are large.


@pytest.mark.parametrize("variant", ["plain", "sparse"])
def test_the_display_is_one_screen(name, variant):
    res = (
        fitted(name)
        if variant == "plain" or name == "apc_lognormal"
        else crossed_fit(name, variant)
    )
    lines = repr(res).splitlines()
    assert len(lines) <= 45 and max(map(len, lines)) <= 80
    assert f"{res.aic:.3f}" in repr(res) and f"{res.aic:.3f}" in res._repr_html_()
    assert lines[2].startswith("log") and (MALE in repr(res) or name.startswith("li_lee"))
    for effect in [x for x in res.effect_names if len(res.effects(x)) > 8]:
        assert sum(line.split("  ")[0] == effect for line in lines) == 1


def test_cloglog(name):
    if name in NOT_MAXIMISED or name == "m2" or {"family", "errors"} & set(CASES[name][3]):
        pytest.skip("it takes no family, or has its own")
    if name == "law":
        with pytest.raises(ValueError, match="family='binomial'"):
            build(name, family="cloglog")
        return
    data = data_of(name)
    res = build(
        name, family="cloglog", exposure=(lives := (data.exposure + data.deaths / 2).round())
    )
    res = res.fit(**CASES[name][4])
    q = res.predict(which="rate")
    assert res.converged and res.llf == pytest.approx(
        stats.binom.logpmf(data.deaths, lives, q).sum()
    )
    # The hazard is all but the central rate, so the effects are those of the Poisson fit.
    assert_allclose(res.predict(which="linear"), fitted(name).predict(which="linear"), atol=0.01)
    table = res.life_table(2007, sex="male", closure="constant").to_frame()
    rows = data.query("sex == 'male' and year == 2007")
    if "duration" not in rows:
        assert_allclose(table.qx.iloc[:-1], q[rows.index].iloc[:-1])
