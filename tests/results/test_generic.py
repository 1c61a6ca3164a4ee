"""Every estimator answers the same calls in the same way."""

import copy
import io
import pickle

import numpy as np
import pandas as pd
import pytest
from estimators import (
    CASES,
    NOT_MAXIMISED,
    SMOOTH,
    TIMELESS,
    build,
    data_of,
    fitted,
    own_warnings,
    refit,
)
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from scipy import stats
from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults
from statsmodels.iolib.summary2 import summary_col
from support import codes_for, expect_warnings

import glmmort as gm

_WEAK_PRODUCT = ["renshaw_haberman_autoregressive", "m2_sequential"]
# The data is overdispersed, so with larger errors some effects become weakly determined.
SCALED_WARNINGS = {
    "weak-cohort-trend": ["glm_product", "renshaw_haberman", "m2"],
    "weak-product": [*_WEAK_PRODUCT, "lee_carter_two", "li_lee_svd"],
}
ROBUST_WARNINGS = {
    "few-clusters": [x for x in CASES if x not in ("glm", "glm_smooth", *TIMELESS)],
    "weak-cohort-trend": ["m2"],
    "weak-product": [*_WEAK_PRODUCT, "glm_product", "renshaw_haberman"],
}


@pytest.fixture(params=CASES)
def name(request):
    return request.param


def test_statistics_keep_their_definitions(name):
    res, data = fitted(name), data_of(name)
    assert isinstance(res, LikelihoodModelResults) and isinstance(res.model, LikelihoodModel)
    assert res.converged and res.nobs == len(data)
    assert (res.df_model, res.df_resid) == (res.k - 1, res.nobs - res.k)
    assert res.edf.sum() == pytest.approx(res.k) and (res.edf > -1e-6).all()
    assert res.aic == pytest.approx(-2 * res.llf + 2 * res.k_corrected)
    assert res.aic_uncorrected == pytest.approx(-2 * res.llf + 2 * res.k)
    assert res.bic == pytest.approx(-2 * res.llf + res.k * np.log(len(data)))
    assert res.llf > res.llnull and res.deviance < res.null_deviance
    assert_allclose(res.resid_response, data.deaths - res.fittedvalues)
    assert (res.resid_deviance**2).sum() == pytest.approx(res.deviance)
    assert (res.resid_pearson**2).sum() == pytest.approx(res.pearson_chi2)
    assert len(res.fit_history["deviance"]) == res.fit_history["iteration"]
    if "binomial" not in name and "lognormal" not in name:
        assert res.llf == pytest.approx(stats.poisson.logpmf(data.deaths, res.fittedvalues).sum())
        assert res.model.loglike(res.params) == pytest.approx(res.llf)


def test_errors_intervals_and_tests_agree(name):
    res = fitted(name)
    assert np.isfinite(res.params).all() and np.isfinite(res.bse).all()
    covariance = res.cov_params()
    assert_allclose(np.diag(covariance), res.bse**2, atol=1e-18)
    assert np.linalg.eigvalsh(covariance).min() > -1e-9 * covariance.to_numpy().max()
    assert_allclose(res.conf_int().mean(axis=1), res.params, atol=1e-10)
    for label in res.params.index[res.bse > 0][[0, -1]]:
        test = res.t_test(f"{label} = 0")
        assert test.tvalue.item() == pytest.approx(res.tvalues[label])
        assert test.pvalue == pytest.approx(res.pvalues[label])
        with expect_warnings(
            "underestimated-dispersion", when=name == "lee_carter_negative_binomial"
        ):
            assert res.wald_test(f"{label} = 0").statistic == pytest.approx(res.tvalues[label] ** 2)
    with (
        expect_warnings("underestimated-dispersion", when=name == "lee_carter_negative_binomial"),
        expect_warnings("not-at-maximum", when=name in NOT_MAXIMISED),
        expect_warnings("cohort-product-test", when=name.startswith("m2")),
    ):
        assert res.wald_test_terms().table["pvalue"].between(0, 1).all()
    for effect in res.effect_names:
        assert list(res.effects(effect)) == ["estimate", "se", "lower", "upper"]


def test_predictions_have_one_scale(name):
    res, data = fitted(name), data_of(name).sample(frac=1, random_state=1)
    assert_series_equal(res.predict(), res.fittedvalues)
    assert_allclose(res.predict(data), res.fittedvalues[data.index])
    rates = res.predict(data.drop(columns=["exposure", "deaths"]), which="rate")
    assert_allclose(rates * data.exposure, res.predict(data))
    assert_allclose(res.predict(which="rate")[data.index], rates)
    assert_allclose(res.predict(data.iloc[:1], which="rate"), rates.iloc[:1])
    linear = np.log(rates / (1 - rates) if name == "lee_carter_binomial" else rates)
    assert_allclose(res.predict(data, which="linear"), linear)
    frame = res.get_prediction(data, which="rate").summary_frame()
    assert (frame.mean_ci_lower < rates).all() and (rates < frame.mean_ci_upper).all()
    with pytest.raises(ValueError, match='which="rate"'):
        res.predict(data.drop(columns="exposure"))


def test_row_order_does_not_matter_and_data_is_untouched(name):
    data = data_of(name).sample(frac=1, random_state=2)
    before = data.copy()
    with own_warnings(name):
        res = refit(name, data)
    assert_frame_equal(data, before)
    assert_allclose(res.params, fitted(name).params, rtol=1e-4, atol=1e-5)
    assert_allclose(res.bse, fitted(name).bse, rtol=1e-3)
    data["deaths"] = 0
    assert res.deviance == pytest.approx(fitted(name).deviance)


def test_scale_and_sandwiches_leave_the_likelihood_alone(name):
    with expect_warnings(*codes_for(name, SCALED_WARNINGS)):
        res, scaled = fitted(name), refit(name, scale="X2")
    source = scaled if name in SMOOTH else res
    assert scaled.scale == pytest.approx(source.pearson_chi2 / source.df_resid)
    ratio = np.sqrt(scaled.scale / res.scale)
    if name in SMOOTH:  # The smoothness is that of counts with the same variance.
        counts = data_of(name).eval(f"deaths = deaths / {scaled.scale}")
        same = refit(name, counts.assign(exposure=counts.exposure / scaled.scale))
        assert scaled.k == pytest.approx(same.k, abs=0.02)
        assert_allclose(*(x.get_prediction(which="linear").se for x in (scaled, same)), rtol=0.01)
    elif name.endswith("autoregressive"):  # The prior's part of its errors is not scaled.
        assert scaled.aic == pytest.approx(res.aic)
        assert (scaled.bse / res.bse).between(*sorted((1, ratio))).all()
    else:
        assert scaled.aic == pytest.approx(res.aic)
        assert_allclose(scaled.bse, res.bse * ratio)
    smoothness = {"scale": "X2"} if name in SMOOTH else {}
    with expect_warnings(*codes_for(name, ROBUST_WARNINGS)):
        robust = refit(name, cov_type="HC0", **smoothness)
    singles = {"groups": np.arange(res.nobs), "use_correction": False}
    with expect_warnings(*codes_for(name, ROBUST_WARNINGS)):
        clustered = refit(name, cov_type="cluster", cov_kwds=singles, **smoothness)
    assert_allclose(clustered.bse, robust.bse, atol=1e-9)
    assert 0.5 < (robust.bse / scaled.bse).median() < 1.5


def test_a_fit_from_its_own_estimate_stays_there(name):
    res = fitted(name)
    with own_warnings(name):
        again = res.model.fit(res.params.sample(frac=1, random_state=0), **CASES[name][4])
    assert again.deviance == pytest.approx(res.deviance, rel=1e-6)


def test_summaries(name):
    res = fitted(name)
    for summary in (res.summary(), res.summary2()):
        assert res.params.index[-1] in summary.as_text()
        assert summary.as_html().count("<tr>") > len(res.params)
        assert f"{res.aic:.3f}" in summary.as_latex()
    assert f"{res.params.iloc[0]:.4f}" in str(summary_col([res, res], stars=True))
    assert gm.compare([res])["aic"].item() == res.aic


@pytest.mark.parametrize("remove_data", [False, True])
def test_saved_results_are_whole(name, remove_data):
    res, file, data = fitted(name), io.BytesIO(), data_of(name)
    res.save(file, remove_data=remove_data)
    back = type(res).load(io.BytesIO(file.getvalue()))
    assert type(back) is type(res) and str(back.summary()) == str(res.summary())
    assert_frame_equal(
        back.get_prediction(data).summary_frame(), res.get_prediction(data).summary_frame()
    )
    assert gm.compare({"a": res, "b": back})["delta_aic"].max() == 0
    assert repr(back) == repr(res)
    if remove_data:
        with pytest.raises(ValueError, match="remove_data"):
            back.predict()
    else:
        assert_series_equal(back.resid_deviance, res.resid_deviance)


def test_pickle_copy_and_remove_data(name):
    res = fitted(name)
    assert_series_equal(pickle.loads(pickle.dumps(res)).bse, res.bse)
    light = copy.copy(res)
    light.remove_data()
    assert light.aic == res.aic and len(res.fittedvalues) == res.nobs


def test_misspelt_keywords_raise(name):
    with pytest.raises(TypeError, match="exposures"):
        build(name, exposures="exposure")
    with pytest.raises(TypeError, match="max_iter"):
        refit(name, max_iter=5)


def test_arrays_give_the_same_fit(name):
    estimator, _, formula, options, method = CASES[name]
    if estimator is gm.MortalityGLM:
        pytest.skip("its terms exist only in a formula")
    data, options = data_of(name), dict(options)
    exog = None if formula.endswith("1") else pd.DataFrame({"male": 1.0 * (data.sex == "male")})
    if "population" in options:
        options["population"] = data.sex.to_numpy()
    if "duration" in data:
        options["duration"] = data.duration.to_numpy()
    columns = {"exposure": data.exposure, "age": data.age.to_numpy(), "period": list(data.year)}
    with own_warnings(name):
        res = estimator(data.deaths.to_numpy(), exog, **columns, **options).fit(**method)
    assert_allclose(res.params, fitted(name).params, rtol=1e-4, atol=1e-5)
    assert_allclose(res.bse, fitted(name).bse, rtol=1e-3)


def test_bootstrap_and_life_table(name):
    res = fitted(name)
    assert list(res.bootstrap(2, seed=1).params) == list(res.params.index)
    data = data_of(name).query("sex == 'male' and year == 2007")
    if "duration" in data:
        data = data[data.duration == 10]
    table = res.life_table(2007, sex="male", closure="constant").to_frame()
    column = "qx" if name == "lee_carter_binomial" else "mx"
    assert_allclose(table[column].iloc[:-1], res.predict(data, which="rate").iloc[:-1])


def test_a_reference_is_an_offset_that_follows_the_rows(name):
    data = data_of(name)
    reference = data.groupby(["sex", "age"]).size().rename("rate") * 0.0
    reference += 0.01 * np.exp(np.sin(np.arange(len(reference))) / 50)
    if name == "law":
        with pytest.raises(ValueError, match="as the reference= of glmmort.glm"):
            build(name, reference=reference)
        return
    rates = data.join(reference, on=["sex", "age"]).rate
    data["known"] = np.log(rates / (1 - rates / 2) if name == "lee_carter_binomial" else rates)
    cut_short = name == "m2"  # Its search takes seconds, so the fits take the same few steps.
    steps = CASES[name][4] | ({"maxiter": 3} if cut_short else {})
    with expect_warnings("not-converged", when=cut_short):
        res = build(name, data, reference=reference).fit(**steps)
        plain = build(name, data, offset="known").fit(**steps)
    rows = data.drop(columns="known").iloc[::7]
    assert_allclose(res.predict(rows), plain.fittedvalues[rows.index], rtol=1e-6)
    assert_allclose(res.bse, plain.bse, rtol=1e-4)
    if name not in TIMELESS:
        with expect_warnings("unconverged-projection", when=cut_short):
            ours, theirs = (x.forecast(2).rates for x in (res, plain))
        assert_allclose(np.sort(ours, axis=0), np.sort(theirs, axis=0), rtol=1e-5)


def test_penalised_covariates_are_fitted_or_refused(name):
    estimator, _, formula, options, method = CASES[name]
    data = data_of(name).assign(region=lambda x: np.arange(len(x)) % 7)
    effects = np.linspace(-0.3, 0.3, 7)
    data["exposure"] *= np.exp(-effects[data.region])
    joint = method.get("method") in (None, "constrained", "autoregressive")
    if not joint or "monotone" in method or name.startswith(("li_lee", "law")):
        with pytest.raises(ValueError, match="joint fit|cannot take smooth"):
            estimator.from_formula(f"{formula} + random(region)", data, **options).fit(**method)
    else:
        with own_warnings(name):
            res = estimator.from_formula(f"{formula} + random(region)", data, **options).fit(
                **method
            )
        found = res.effects("random(region)").estimate
        assert res.converged and res.edf["random(region)"] == pytest.approx(6, abs=0.1)
        assert_allclose(found - found.mean(), effects, atol=0.03)
