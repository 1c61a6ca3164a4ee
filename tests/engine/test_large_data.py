"""Merged rows and staged starts give the fit that the rows themselves give."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from estimators import CASES, CROSSED, crossed_data, crossed_refit
from numpy.testing import assert_allclose
from simulated import insurer
from support import expect_warnings

import glmmort as gm
from glmmort._engine import search, staged_start
from glmmort._formula import merged_model

# Each estimator has weights, and one of the other kinds of data in turn.
OTHERS = ("offset", "covariate", "grouped", "ragged", "sparse")
PAIRS = [
    (name, variant)
    for name, variant in CROSSED
    if variant in ("weighted", OTHERS[list(CASES).index(name) % len(OTHERS)])
    and not {"family", "errors"} & set(CASES[name][3])
    and name not in ("m2", "law")  # The first takes seconds, and a law does not merge rows.
]


def in_two_parts(data):
    """Each cell as two rows with unequal exposure, in no order."""
    rng = np.random.default_rng(2)
    share = rng.uniform(0.3, 0.7, len(data))
    first = data.assign(exposure=data.exposure * share, deaths=rng.binomial(data.deaths, share))
    second = data.assign(exposure=data.exposure - first.exposure, deaths=data.deaths - first.deaths)
    return pd.concat([first, second], ignore_index=True).sample(frac=1, random_state=0)


@pytest.fixture
def merge_small_data(monkeypatch):
    """Call it to merge rows from then on. It returns the list of the mergers that are made."""

    def begin():
        made, original = [], merged_model.distinct_rows
        monkeypatch.setattr(merged_model, "FEWEST_ROWS", 0)
        monkeypatch.setattr(
            merged_model, "distinct_rows", lambda *x: made.append(original(*x)) or made[-1]
        )
        return made

    return begin


@pytest.mark.parametrize(("name", "variant"), PAIRS)
def test_merging_changes_no_estimator(name, variant, merge_small_data):
    data = in_two_parts(crossed_data(name, variant))
    whole = crossed_refit(name, variant, data)
    made = merge_small_data()
    merged = crossed_refit(name, variant, data)
    assert len(made[0].examples) <= len(data) / 2
    assert merged.converged and whole.converged and merged.nobs == len(data)
    assert merged.fittedvalues.index.equals(data.index)
    assert merged.k == pytest.approx(whole.k, abs=0.01)
    assert merged.llf == pytest.approx(whole.llf, abs=0.01)
    assert_allclose(merged.resid_pearson, whole.resid_pearson, atol=0.01)
    assert_allclose(merged.bse, whole.bse, rtol=0.01, atol=1e-7)


@pytest.mark.parametrize("options", [{}, {"scale": "X2"}, {"cov_type": "HC0"}])
def test_merged_rows_agree_with_statsmodels(options, merge_small_data):
    data, made = in_two_parts(crossed_data("glm", "offset")), merge_small_data()
    formula = "deaths ~ sex + standardize(age) + C(year)"
    ours = gm.MortalityGLM.from_formula(formula, data, offset="o").fit(**options)
    theirs = smf.glm(
        formula, data, family=sm.families.Poisson(), exposure=data.exposure, offset=data.o
    ).fit(**options)
    assert made
    assert_allclose(ours.params[theirs.params.index], theirs.params, atol=1e-6)
    assert_allclose(ours.bse[theirs.params.index], theirs.bse, rtol=1e-6)
    assert ours.deviance == pytest.approx(theirs.deviance)


@pytest.mark.parametrize(
    "term",
    ["bs(age, df=6)", "cr(age, df=4) - 1", "center(age)", "smooth(age)", "age.shift().bfill()"],
)
def test_terms_that_learn_from_the_rows_see_all_of_them(term, merge_small_data):
    data = crossed_data("glm", "plain")
    data = pd.concat([data, *[data.query("age < 63")] * 4], ignore_index=True)
    whole = gm.MortalityGLM.from_formula(f"deaths ~ {term}", data).fit()
    merge_small_data()
    merged = gm.MortalityGLM.from_formula(f"deaths ~ {term}", data).fit()
    assert_allclose(merged.params, whole.params, rtol=1e-4, atol=1e-6)
    assert_allclose(merged.fittedvalues, whole.fittedvalues, rtol=1e-6)


@pytest.mark.parametrize("cov_type", ["HC3", "cluster"])
def test_a_merged_fit_keeps_its_rows_when_it_is_saved(cov_type, merge_small_data, tmp_path):
    data = in_two_parts(crossed_data("lee_carter", "plain"))
    options = {"cov_type": cov_type}
    if cov_type == "cluster":
        options["cov_kwds"] = {"groups": np.arange(len(data)) % 97}
    whole = gm.LeeCarter.from_formula("deaths ~ sex", data).fit(**options)
    merge_small_data()
    gm.LeeCarter.from_formula("deaths ~ sex", data).fit(**options).save(tmp_path / "fit")
    merged = gm.load(tmp_path / "fit")
    assert_allclose(merged.bse, whole.bse, rtol=1e-5)
    leverages = (x.get_influence().hat_matrix_diag for x in (merged, whole))
    assert_allclose(*leverages, rtol=1e-5)
    assert_allclose(merged.predict(data), whole.predict(data), rtol=1e-6)


@pytest.mark.parametrize("deaths", [5_000, 500_000])
@pytest.mark.parametrize("monotone", [False, True])
def test_a_staged_start_reaches_the_same_maximum(deaths, monotone, monkeypatch):
    data = insurer(deaths, seed=1).query("age >= 50")
    model = gm.SelectLeeCarter.from_formula("deaths ~ 1", data)
    codes = ["weak-product", "no-deaths"] if deaths == 5_000 and not monotone else ["weak-product"]
    with expect_warnings(*codes):
        plain, starts = model.fit(monotone=monotone), []
    monkeypatch.setattr(staged_start, "_FEWEST_ROWS", 0)
    monkeypatch.setattr(
        search,
        "staged_start",
        lambda *x: starts.append(staged_start.staged_start(*x)) or starts[-1],
    )
    with expect_warnings(*codes):
        staged = model.fit(monotone=monotone)
    assert starts and staged.converged and (starts[0] is not None or deaths < 10_000)
    assert staged.k == plain.k and staged.deviance == pytest.approx(plain.deviance, abs=1e-4)
