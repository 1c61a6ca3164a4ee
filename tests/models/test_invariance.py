"""Properties of every estimator, crossed with families, weights, offsets and awkward data."""

import os

import numpy as np
import pytest
from estimators import (
    CASES,
    CONVERGED,
    CROSSED,
    FIT_WARNINGS,
    NOT_MAXIMISED,
    SMOOTH,
    TIMELESS,
    UNBOUNDED,
    VARIANTS,
    crossed_data,
    crossed_fit,
    crossed_refit,
)
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import gammaln, xlogy
from support import expect_warnings

import glmmort as gm


def log_likelihood(res, data, weights):
    """From the textbook densities and the predictions alone."""
    y, n, mu = data.deaths, data.exposure, res.predict(data)
    family = res.summary().tables[0].data[3][1]
    if family == "Binomial":
        ways = gammaln(n + 1) - gammaln(y + 1) - gammaln(n - y + 1)
        return weights @ (ways + xlogy(y, mu / n) + xlogy(n - y, 1 - mu / n))
    if family.startswith("Normal"):
        errors = np.log(y / mu)
        return weights @ stats.norm.logpdf(errors, 0, np.sqrt(weights @ errors**2 / len(y)))
    if res.dispersion:
        return weights @ stats.nbinom.logpmf(y, 1 / res.dispersion, 1 / (1 + res.dispersion * mu))
    return weights @ stats.poisson.logpmf(y, mu)


def maximises(name):
    joint = CASES[name][4] in ({}, {"method": "constrained"})
    return joint and not name.startswith("li_lee") and name not in SMOOTH


@pytest.mark.parametrize(("name", "variant"), CROSSED)
def test_the_likelihood_is_that_of_the_parameters_and_the_best_reached(name, variant):
    res, data = crossed_fit(name, variant), crossed_data(name, variant)
    weights = data.w.to_numpy() if variant == "weighted" else np.ones(len(data))
    assert res.llf == pytest.approx(log_likelihood(res, data, weights), rel=1e-7)
    if not res.dispersion and name != "apc_lognormal" and res.params.notna().all():
        assert res.model.loglike(res.params) == pytest.approx(res.llf, rel=1e-7)
    if maximises(name):
        # A negative binomial's earlier deviances are at other dispersions.
        reached = res.fit_history["deviance"][-1 if res.dispersion else 0 :]
        assert res.deviance <= min(reached, default=np.inf) + 1e-5


# On sparse data, the tests of these estimators' terms rest on too few deaths.
THIN_TESTS = [
    "glm_product",
    "lee_carter",
    "lee_carter_two",
    "lee_carter_binomial",
    "lee_carter_negative_binomial",
    "lee_carter_svd",
    "select_monotone",
    "renshaw_haberman",
    "renshaw_haberman_zero",
    "renshaw_haberman_autoregressive",
    "m2",
    "m2_sequential",
    "li_lee",
    "li_lee_svd",
]


def codes_of_term_tests(name, variant):
    has_dispersion = "negative_binomial" in name or variant == "negative_binomial"
    issued = {
        "underestimated-dispersion": has_dispersion and name not in (*TIMELESS, *SMOOTH),
        "weak-product": (name, variant) in FIT_WARNINGS["weak-product"],
        "few-deaths-for-test": variant == "sparse" and name in THIN_TESTS,
        "not-at-maximum": name in NOT_MAXIMISED,
        "cohort-product-test": name.startswith("m2"),
    }
    return [code for code in issued if issued[code]]


@pytest.mark.parametrize(("name", "variant"), CONVERGED)
def test_recoding_and_shuffling_change_no_rate_and_no_test(name, variant):
    res, data = crossed_fit(name, variant), crossed_data(name, variant)
    # The other sex becomes the baseline, and the origins of the covariate and the years move.
    other = data.sample(frac=1, random_state=3).replace({"sex": {"female": "women"}})
    other["year"] -= 1900
    formula = CASES[name][2].replace("C(age)", "C(age, Sum)").replace("C(year)", "C(year, Helmert)")
    formula = CASES[name][2] if variant == "sparse" else formula  # Only dummies can reach rate 0.
    again = crossed_refit(name, variant, other, formula)
    assert res.converged and again.converged
    assert_allclose(again.fittedvalues[data.index], res.fittedvalues, rtol=2e-4, atol=1e-6)
    assert again.k == pytest.approx(res.k, abs=1e-2)
    with expect_warnings(*codes_of_term_tests(name, variant)):
        ours, theirs = (x.wald_test_terms().table for x in (res, again))
    theirs.index = theirs.index.str.replace(", Sum", "").str.replace(", Helmert", "")
    # These hold the level of the baseline, which is another hypothesis after recoding.
    terms = ours.index.difference(["Intercept", "alpha", "kappa1", "senescent"])
    assert_allclose(theirs.loc[terms, "df_constraint"], ours.loc[terms, "df_constraint"])
    assert_allclose(
        theirs.loc[terms, "statistic"], ours.loc[terms, "statistic"], rtol=2e-3, atol=1e-4
    )


KINDS = ("semiparametric", "parametric", "residual")


def test_a_fit_with_no_finite_optimum_says_so_and_is_not_bootstrapped():
    res = crossed_fit(*UNBOUNDED)
    assert not res.converged and "did not converge" in str(res.summary())
    with pytest.raises(ValueError, match="did not converge"):
        res.bootstrap(2)


@pytest.mark.parametrize(("name", "variant"), CONVERGED)
def test_the_bootstrap_is_centred_and_has_the_analytic_spread(name, variant):
    """Each pair takes one kind in turn. The measure is the fitted log rates."""
    turn = list(CASES).index(name) + list(VARIANTS).index(variant)
    if turn % 2 and not os.environ.get("GLMMORT_ALL_PAIRS"):
        pytest.skip("set GLMMORT_ALL_PAIRS=1 to bootstrap every second pair too")
    kind = KINDS[turn % 3]
    res = crossed_fit(name, variant)
    if (name, variant) in FIT_WARNINGS["weak-product"]:  # Nothing is claimed, and the call says so.
        with pytest.raises(gm.IdentificationWarning, match="weak-product"):
            res.bootstrap(2)
        return
    count = (
        40
        if maximises(name) and not name.startswith(("m2", "renshaw", "glm_product", "law"))
        else 8
    )
    with expect_warnings("failed-replicates", when=name == "m2"):
        params = res.bootstrap(count, seed=1, kind=kind, progress=False).params
    design = res.model._setup.design
    analytic = res.get_prediction(which="linear")
    replicates = np.array([design.value(np.nan_to_num(x, neginf=-30)) for x in params.to_numpy()])
    errors = analytic.se * (
        np.sqrt(res.pearson_chi2 / res.df_resid / res.scale) if kind == "residual" else 1
    )
    z = (
        replicates - design.value(np.nan_to_num(res.params.to_numpy(), neginf=-30))
    ) / errors.to_numpy()
    z = z[:, np.isfinite(z).all(axis=0)]
    centre, spread = np.median(np.abs(np.median(z, axis=0))), np.median(z.std(axis=0, ddof=1))
    assert centre < 2.5 / np.sqrt(len(z)) and abs(np.log(spread)) < 1.6 / np.sqrt(len(z))
