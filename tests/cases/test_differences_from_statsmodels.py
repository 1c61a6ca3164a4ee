"""The manual's table of differences from statsmodels' GLM is true, and is complete."""

import re
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import SpecificationWarning
from support import danes

import glmmort as gm

pytestmark = pytest.mark.skipif(
    statsmodels.__version__.startswith("0.14"), reason="the table describes statsmodels 0.15"
)

DATA = danes(None, (60, 79)).query("year >= 2009").reset_index(drop=True)
DATA = DATA.assign(w=1 + DATA.index % 3, z=np.sin(DATA.index) / 50, lives=DATA.exposure.round())
FORMULA = "deaths ~ sex + age"
CLUSTERS = {"cov_type": "cluster", "cov_kwds": {"groups": DATA.index.to_numpy() % 41}}
LINKS = {"binomial": sm.families.links.Logit(), "cloglog": sm.families.links.CLogLog()}

# For each case, the entries in the table's column "When" that it meets.
CASES = {
    "plain": [],
    "offset": [],
    "weights": [],
    "frequencies": ["freq_weights"],
    "scale": ["a scale"],
    "negative binomial": ["negative binomial"],
    "binomial": ["binomial"],
    "cloglog": ["binomial", "cloglog"],
    "HC0": ["a sandwich"],
    "HC3": ["a sandwich", "HC3"],
    "clusters": ["a sandwich"],
    "use_t": ["use_t"],
    "constrained": ["fit_constrained"],
}
FIT_OPTIONS = {
    "scale": {"scale": "X2"},
    "HC0": {"cov_type": "HC0"},
    "HC3": {"cov_type": "HC3"},
    "clusters": CLUSTERS,
    "use_t": {"use_t": True},
}
# These build, change, draw or print, or hold the objects whose own attributes are compared.
NOT_NUMBERS = {
    *("fit", "fit_constrained", "from_formula", "initialize", "load", "save", "remove_data"),
    *("summary", "summary2", "plot_influence", "model", "data", "formula", "endog_names"),
}
# These follow from the covariance, so they differ wherever bse does.
FROM_COVARIANCE = {
    *("cov_params", "conf_int", "tvalues", "pvalues", "t_test", "t_test_pairwise", "f_test"),
    *("wald_test", "wald_test_terms", "get_margeff", "get_influence"),
}


@cache
def fits(case):
    ours, theirs, formula = {}, {"exposure": DATA.exposure}, FORMULA
    family = sm.families.Poisson()
    if case == "negative binomial":
        family = sm.families.NegativeBinomial(alpha=0.01)
    if case in LINKS:
        family = sm.families.Binomial(LINKS[case])
        ours, theirs, formula = {"exposure": "lives"}, {}, "deaths + I(lives - deaths) ~ sex + age"
    columns = {
        "offset": ("offset", "offset", DATA.z),
        "weights": ("weights", "var_weights", DATA.w),
        "frequencies": ("freq_weights", "freq_weights", DATA.w),
    }
    if case in columns:
        our_name, their_name, column = columns[case]
        ours[our_name] = theirs[their_name] = column
    models = (
        gm.glm(FORMULA, DATA, family=family, **ours),
        smf.glm(formula, DATA, family=family, **theirs),
    )
    if case == "constrained":
        return [model.fit_constrained("age = 0.1") for model in models]
    return [model.fit(tol=1e-10, **FIT_OPTIONS.get(case, {})) for model in models]


def read(owner, name, params):
    """An attribute, or what a method gives on ordinary arguments."""
    value = getattr(owner, name)
    if not callable(value):
        return value
    is_model = hasattr(owner, "loglike")
    if is_model:
        return value(params)
    if name in ("t_test", "wald_test", "f_test"):
        test = value("sex[T.male] = 0.4")
        return [float(np.squeeze(test.statistic)), float(test.pvalue)]
    if name == "wald_test_terms":
        return value(scalar=True).table
    if name == "t_test_pairwise":
        return value("sex").result_frame
    return value()


def described(family):
    trials = np.ravel(getattr(family, "n", [])).tolist()
    return type(family), type(family.link), getattr(family, "alpha", None), trials


def agree(ours, theirs):
    if isinstance(ours, dict):
        return ours.keys() == theirs.keys()
    if isinstance(ours, sm.families.Family):
        return described(ours) == described(theirs)
    if np.asarray(ours).dtype.kind == "U":
        return ours == theirs
    ours, theirs = np.asarray(ours, dtype=float), np.asarray(theirs, dtype=float)
    if ours.shape != theirs.shape:
        return False
    noise = 1e-7 * np.abs(ours[np.isfinite(ours)]).max(initial=0)
    return np.allclose(ours, theirs, rtol=1e-4, atol=noise, equal_nan=True)


def differences(ours, theirs, params, prefix=""):
    """The shared public names whose values differ. Those of a returned object follow a dot."""
    found = set()
    for name in set(dir(ours)) & set(dir(theirs)) - NOT_NUMBERS:
        if name.startswith("_"):
            continue
        try:
            our_value = read(ours, name, params)
        except NotImplementedError:
            found.add(prefix + name)
            continue
        try:
            with warnings.catch_warnings(record=True, action="always"):
                their_value = read(theirs, name, params)
        except NotImplementedError:
            continue
        if name in ("get_prediction", "get_influence", "get_margeff"):
            found |= differences(our_value, their_value, params, f"{name}.")
        elif not agree(our_value, their_value):
            found.add(prefix + name)
    return found


def listed(case):
    """For each row of the table that concerns a case, the names in its first column."""
    text = (Path(__file__).resolve().parents[2] / "docs" / "regression.md").read_text()
    lines = text.partition("## Where the numbers differ")[2].splitlines()
    rows = [line.split("|")[1:3] for line in lines if line.startswith("| `")]
    conditions = {"always", *CASES[case]}
    return [
        set(re.findall(r"`([\w.]+)`", names))
        for names, when in rows
        if conditions.intersection(when.strip().replace("`", "").split(", "))
    ]


@pytest.mark.parametrize("case", CASES)
def test_the_table_lists_the_differences_and_no_others(case):
    ours, theirs = fits(case)
    params = ours.params.to_numpy() * 1.001
    found = differences(ours, theirs, params)
    found |= differences(ours.model, theirs.model, params, "model.")
    if "get_influence.d_fittedvalues_scaled" in found:
        found.remove("get_influence.summary_frame")  # That is one of its columns.

    def covered_by(name):
        return {name} if name.startswith("model.") else set(name.split("."))

    names = set().union(*listed(case))
    if "bse" in found:
        names |= FROM_COVARIANCE
    assert not {name for name in found if names.isdisjoint(covered_by(name))}

    differing = set().union(*map(covered_by, found))
    untrue = set().union(*listed(case)) - differing
    if case in LINKS:
        untrue -= {"d_fittedvalues_scaled"}  # statsmodels has trials there, and no exposure.
    if case == "frequencies":
        untrue -= {"bse"}  # It differs with clusters, which the next test has.
    untrue -= {"pseudo_rsquared"}  # Both are 1 on this data, so a later test has other data.
    assert not untrue


def test_the_names_that_code_for_a_glm_reads_are_among_those_compared():
    for results in fits("plain"):
        assert {"family", "mu", "bic_llf", "pseudo_rsquared"} <= set(dir(results))
        assert {"family", "df_resid", "df_model", "predict"} <= set(dir(results.model))
        assert "resid" in dir(results.get_influence())


def test_pseudo_rsquared_is_at_scale_1_and_counts_repeated_rows():
    data = DATA.query("age == 60 and sex == 'male'")
    poisson = {"family": sm.families.Poisson(), "exposure": data.exposure}
    ours, theirs = gm.glm("deaths ~ year", data), smf.glm("deaths ~ year", data, **poisson)
    plain = theirs.fit().pseudo_rsquared()
    assert ours.fit(scale=2.0).pseudo_rsquared() == pytest.approx(plain)
    assert 1 - theirs.fit(scale=2.0).pseudo_rsquared() == pytest.approx((1 - plain) ** 0.5)

    twice = np.full(len(data), 2)
    ours = gm.glm("deaths ~ year", data, freq_weights=twice).fit()
    theirs = smf.glm("deaths ~ year", data, freq_weights=twice, **poisson).fit()
    assert ours.pseudo_rsquared() == pytest.approx(plain)
    assert 1 - theirs.pseudo_rsquared() == pytest.approx((1 - plain) ** 2)


def test_what_the_table_says_of_each():
    ours, theirs = fits("plain")
    exposure = DATA.exposure
    assert_allclose(ours.predict(which="linear") + np.log(exposure), theirs.predict(which="linear"))
    assert_allclose(ours.predict(DATA), theirs.predict(DATA) * exposure)
    params = ours.params.to_numpy() * 1.001
    log_rates = ours.model.predict(params, which="linear")
    assert_allclose(log_rates + np.log(exposure), theirs.model.predict(params, which="linear"))
    rates = theirs.model.predict(params, theirs.model.exog)
    assert_allclose(ours.model.predict(params, DATA), rates * exposure)
    assert_allclose(np.log(ours.model.exposure), theirs.model.exposure)
    assert_allclose(ours.model.information(ours.params), -theirs.model.information(ours.params))

    our_limits = ours.get_prediction().conf_int()
    their_limits = theirs.get_prediction(DATA, exposure=exposure).conf_int()
    assert (type(our_limits), type(their_limits)) == (pd.DataFrame, np.ndarray)
    assert_allclose(our_limits, their_limits, rtol=1e-6)
    rates = ours.get_prediction(which="rate").conf_int()
    assert_allclose(rates, theirs.get_prediction().conf_int(), rtol=1e-6)
    scaled = [x.get_influence().d_fittedvalues_scaled for x in (ours, theirs)]
    assert_allclose(scaled[0] * exposure, scaled[1], rtol=1e-4)

    ours, theirs = fits("scale")
    assert ours.llf / ours.scale == pytest.approx(theirs.llf)
    ours, theirs = fits("binomial")
    assert_allclose(ours.fittedvalues, theirs.fittedvalues * DATA.lives)
    assert_allclose(ours.resid_working * DATA.lives**2, theirs.resid_working, rtol=1e-5)
    assert_allclose(fits("HC3")[1].bse, fits("HC0")[1].bse)
    ours, theirs = fits("HC0")
    assert_allclose(ours.normalized_cov_params, theirs.cov_params(), rtol=1e-5)
    assert_allclose(theirs.normalized_cov_params, fits("plain")[0].cov_params(), rtol=1e-5)

    with pytest.warns(SpecificationWarning, match="not fully supported"):
        ours, theirs = (x.model.fit(**CLUSTERS) for x in fits("frequencies"))
    repeated = DATA.assign(group=CLUSTERS["cov_kwds"]["groups"]).loc[DATA.index.repeat(DATA.w)]
    expected = gm.glm(FORMULA, repeated).fit(cov_type="cluster", cov_kwds={"groups": "group"})
    assert_allclose(ours.bse, expected.bse)
    assert not agree(ours.bse, theirs.bse)
