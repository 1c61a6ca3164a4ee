"""Subsets, clusters and nested C() against statsmodels' GLM, and its sandwiches on our fits."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.stats import sandwich_covariance as sandwiches
from statsmodels.stats.outliers_influence import GLMInfluence
from support import danes, expect_warnings

import glmmort as gm

DATA = danes(None, (60, 79)).query("year >= 2005").reset_index(drop=True)
DATA = DATA.assign(area=DATA.index * 7 % 40, office=DATA.index // 8, copies=1 + DATA.index % 3)
FORMULA = "deaths ~ sex + age"
RESAMPLED = np.random.default_rng(0).choice(DATA.index, len(DATA))
REPEATED_INDEX = DATA.set_axis(DATA.index % 100)


def theirs(data, formula=FORMULA, **options):
    return smf.glm(formula, data, family=sm.families.Poisson(), exposure=data.exposure, **options)


def clustered(model, groups):
    return model.fit(cov_type="cluster", cov_kwds={"groups": groups})


@pytest.mark.parametrize(
    ("data", "subset"),
    [
        (DATA, [*range(200), *range(100)]),
        (DATA, RESAMPLED),
        (DATA, DATA.index[::-2]),
        (DATA, slice(10, 250)),
        (DATA, lambda rows: rows.age > 65),
        (DATA, (DATA.age > 65)[::-1]),
        (DATA, list(DATA.age > 65)),
        (DATA[::2], DATA.age > 65),
        (REPEATED_INDEX, [50, 3, 50, 99, 7]),
        (REPEATED_INDEX, REPEATED_INDEX.age > 65),
        (DATA.set_index(["area", "office"]), [9, 4, 9, 30]),
        (DATA.set_index(["area", "office"]), [(i * 7 % 40, i // 8) for i in (300, 1, 1, 50, 170)]),
    ],
)
def test_subsets(data, subset):
    ours = gm.glm(FORMULA, data, subset=subset, exposure=None).fit()
    other = smf.glm(FORMULA, data, subset=subset, family=sm.families.Poisson()).fit()
    assert_allclose(ours.params, other.params, rtol=1e-6)
    assert_allclose(ours.bse, other.bse, rtol=1e-5)
    assert ours.fittedvalues.index.equals(other.fittedvalues.index)


def test_a_subset_takes_its_rows_of_every_array():
    ours = gm.glm(FORMULA, DATA, subset=RESAMPLED, exposure=DATA.exposure.to_numpy()).fit()
    assert_allclose(ours.params, theirs(DATA.loc[RESAMPLED]).fit().params)


@pytest.mark.parametrize(
    "term",
    [
        "C(C(year, Sum))",
        "C(C(year, Sum), Helmert)",
        "C(C(year, levels=list(range(2012, 2004, -1))), Sum)",
        "C(C(C(age // 5), Treatment(13)))",
    ],
)
def test_nested_categories(term):
    formula = f"deaths ~ age + {term}"
    ours, other = gm.glm(formula, DATA).fit(), theirs(DATA, formula).fit()
    pd.testing.assert_series_equal(ours.params, other.params, rtol=1e-6)
    assert_allclose(ours.predict(DATA[:3]), other.fittedvalues[:3])


@pytest.mark.parametrize("index", [DATA.index, REPEATED_INDEX.index])
@pytest.mark.parametrize("subset", [None, "age > 62"])
@pytest.mark.parametrize("ways", [["area"], ["area", "office"], ["age", "office"]])
def test_clusters_after_rows_are_left_out(index, subset, ways):
    data = DATA.assign(deaths=DATA.deaths.mask(DATA.index % 11 == 0)).set_axis(index)
    chosen = data.query(subset) if subset else data
    used = chosen.dropna(subset="deaths").reset_index(drop=True)
    expected = clustered(theirs(used), used[ways].squeeze().to_numpy()).bse
    model = gm.glm(FORMULA, data, subset=subset)
    by_name = ways[0] if len(ways) == 1 else ways
    arrays = [rows[ways].squeeze().to_numpy() for rows in (data, chosen, used)]
    for groups in (by_name, data[ways].squeeze(), chosen[ways].squeeze(), *arrays):
        assert_allclose(clustered(model, groups).bse, expected, rtol=1e-5)


def test_clusters_of_resampled_rows():
    used = DATA.loc[RESAMPLED]
    expected = clustered(theirs(used), used.area.to_numpy()).bse
    model = gm.glm(FORMULA, DATA, subset=RESAMPLED)
    for groups in ("area", DATA.area, used.area, used.area.to_numpy()):
        assert_allclose(clustered(model, groups).bse, expected, rtol=1e-5)


def test_clusters_by_name_wherever_a_model_is_fitted():
    by_name, by_values = (
        {"cov_type": "cluster", "cov_kwds": {"groups": x}} for x in ("area", DATA.area)
    )
    data = DATA.copy()
    model = gm.glm(FORMULA, data)
    data.sort_values("area", inplace=True, ignore_index=True)
    assert_allclose(model.fit(**by_name).bse, model.fit(**by_values).bse)
    assert_allclose(*(model.fit_constrained("age = 0.1", **x).bse for x in (by_name, by_values)))
    assert_allclose(
        gm.glm(FORMULA, DATA.set_index("area")).fit(**by_name).bse, model.fit(**by_name).bse
    )

    fits = gm.fit_by(gm.MortalityGLM, "deaths ~ age", DATA, "sex", fit_options=by_name, n_jobs=1)
    men = DATA.query("sex == 'male'")
    assert_allclose(fits["male"].bse, clustered(theirs(men, "deaths ~ age"), men.area).bse, 1e-5)


def test_unread_columns_are_not_pickled():
    model = gm.glm(FORMULA, DATA.assign(secret="a private remark"))
    assert b"a private remark" not in pickle.dumps(model)
    with pytest.raises(ValueError, match="a Series.*no column 'area'"):
        clustered(pickle.loads(pickle.dumps(model)), "area")


def model_of(name):
    men, quadratic = DATA.query("sex == 'male'"), "deaths ~ age + year + I(year**2)"
    return {
        "plain": lambda: gm.glm(FORMULA, DATA),
        "constrained": lambda: gm.glm(FORMULA, DATA).fit_constrained("age = 0.1").model,
        "frequencies": lambda: gm.glm(FORMULA, DATA, freq_weights="copies"),
        "weights": lambda: gm.glm(FORMULA, DATA, weights="copies"),
        "cloglog": lambda: gm.glm(FORMULA, DATA, family="cloglog"),
        "negative binomial": lambda: gm.glm(FORMULA, DATA, family="negative_binomial"),
        "distant powers": lambda: gm.glm(quadratic, DATA).fit_constrained("age = 0.1").model,
        "Lee-Carter": lambda: gm.LeeCarter.from_formula("deaths ~ sex", DATA),
        "APC": lambda: gm.APC.from_formula("deaths ~ 1", men),
        "law": lambda: gm.MortalityLaw.from_formula("deaths ~ sex", DATA, law="gompertz"),
    }[name]()


def assert_same_covariance(found, expected):
    errors = np.sqrt(np.diag(expected))
    assert_allclose(found, expected, rtol=1e-4, atol=1e-6 * errors[errors > 1e-12].min() ** 2)


@pytest.mark.parametrize(
    "name",
    [
        *("plain", "constrained", "frequencies", "weights", "cloglog", "negative binomial"),
        *("distant powers", "Lee-Carter", "APC", "law"),
    ],
)
def test_their_sandwiches_are_ours(name):
    model = model_of(name)
    results = model.fit(scale="X2")
    groups = np.arange(results.nobs) * 7 % 41
    with expect_warnings("few-clusters", when=name in ("Lee-Carter", "APC")):
        white, by_cluster = model.fit(cov_type="HC0"), clustered(model, groups)
    assert_same_covariance(sandwiches.cov_white_simple(results, False), white.cov_params())
    assert_same_covariance(sandwiches.cov_hac(results, 0, use_correction=False), white.cov_params())
    if name != "frequencies":  # Their small-sample factor counts rows, and ours observations.
        assert_same_covariance(sandwiches.cov_cluster(results, groups), by_cluster.cov_params())


@pytest.mark.parametrize("frequencies", [None, DATA.copies])
@pytest.mark.parametrize(
    "covariance",
    [
        sandwiches.cov_white_simple,
        lambda x: sandwiches.cov_hac(x, 3),
        lambda x: sandwiches.cov_cluster(x, DATA.area.to_numpy()),
        lambda x: sandwiches.cov_cluster_2groups(x, DATA[["area", "office"]].to_numpy())[0],
        lambda x: sandwiches.cov_nw_panel(x, 2, [(0, 160), (160, 320)]),
        lambda x: sandwiches.cov_nw_groupsum(x, 2, DATA.year.to_numpy() - 2005),
    ],
)
def test_their_sandwiches_are_those_of_their_glm(covariance, frequencies):
    ours = gm.glm(FORMULA, DATA, freq_weights=frequencies).fit()
    other = theirs(DATA, freq_weights=frequencies).fit()
    assert_allclose(covariance(ours), covariance(other), rtol=1e-5)


def test_their_tools_refuse_what_they_would_get_wrong():
    smooth = gm.glm("deaths ~ sex + smooth(age)", DATA).fit()
    by_svd = gm.LeeCarter.from_formula("deaths ~ 1", DATA.query("sex == 'male'")).fit(method="svd")
    for results in (smooth, by_svd):
        with pytest.raises(ValueError, match="Fit with cov_type='HC0'"):
            sandwiches.cov_white_simple(results)
    for results in (smooth, gm.glm(FORMULA, DATA).fit_constrained("age = 0.1")):
        with pytest.raises(AttributeError, match="get_influence"):
            GLMInfluence(results)


def test_their_influence_reads_an_unrestricted_fit():
    ours, other = (GLMInfluence(x.fit()) for x in (gm.glm(FORMULA, DATA), theirs(DATA)))
    assert_allclose(ours.cooks_distance[0], other.cooks_distance[0], rtol=1e-5)


def test_a_backtest_takes_clusters_by_name():
    model = gm.glm("deaths ~ sex + age + year", DATA)
    backtests = [
        gm.backtest(model, horizon=2, origins=1, fit_options={"cov_type": "cluster", "cov_kwds": x})
        for x in ({"groups": "area"}, {"groups": DATA.area})
    ]
    pd.testing.assert_frame_equal(*(x.errors for x in backtests))
