"""On linear formulas, the regression tools give the numbers of statsmodels' GLM."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from support import expect_warnings

import glmmort as gm

DATA = gm.datasets.load_denmark().query("60 <= age <= 89 and year >= 1993").reset_index(drop=True)
_RNG = np.random.default_rng(0)
DATA = DATA.assign(
    z=_RNG.normal(1, 0.3, len(DATA)),
    f=_RNG.integers(1, 4, len(DATA)),
    w=_RNG.uniform(0.5, 2, len(DATA)),
    lives=(DATA.exposure + DATA.deaths / 2).round(),
)
TERMS = "sex + age + I(year - 1992) + z"
LINKS = sm.families.links
FAMILIES = {
    "poisson": sm.families.Poisson(),
    "logit": sm.families.Binomial(),
    "cloglog": sm.families.Binomial(LINKS.CLogLog()),
    "negative_binomial": sm.families.NegativeBinomial(alpha=0.004),
}


def models(family="poisson", terms=TERMS, **weights):
    ours = {"weights" if key == "var_weights" else key: x for key, x in weights.items()}
    theirs = {key: DATA[x].to_numpy(float) for key, x in weights.items()}
    theirs["family"] = ours["family"] = FAMILIES[family]
    if "log" in family:
        return (
            gm.glm(f"deaths ~ {terms}", DATA, exposure="lives", **ours),
            smf.glm(f"deaths + I(lives - deaths) ~ {terms}", DATA, **theirs),
        )
    return (
        gm.glm(f"deaths ~ {terms}", DATA, **ours),
        smf.glm(f"deaths ~ {terms}", DATA, exposure=DATA.exposure, **theirs),
    )


def fits(family="poisson", terms=TERMS, weights=None, **options):
    ours, theirs = models(family, terms, **(weights or {}))
    return ours.fit(**options), theirs.fit(tol=1e-13, **options)


def agree(ours, theirs, names, **tolerance):
    for name in names.split():
        found, wanted = getattr(ours, name), getattr(theirs, name)
        assert_allclose(found, wanted, err_msg=name, **({"rtol": 1e-6, "atol": 1e-9} | tolerance))


@pytest.mark.parametrize("family", FAMILIES)
def test_fit_and_scores(family):
    ours, theirs = fits(family)
    agree(ours, theirs, "params bse llf deviance aic pearson_chi2")
    # statsmodels multiplies a binomial's working residuals by the square of its trials.
    trials = DATA.lives if "log" in family else 1
    assert_allclose(ours.resid_working, theirs.resid_working / trials**2, atol=1e-6)
    agree(ours, theirs, "resid_pearson", atol=1e-6)
    assert_allclose(ours.model.exog, theirs.model.exog)
    params = theirs.params.to_numpy() * 1.001
    assert_allclose(ours.model.score_obs(params), theirs.model.score_obs(params), rtol=1e-6)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("observed", [True, False])
def test_influence(family, observed):
    ours, theirs = (x.get_influence(observed) for x in fits(family, weights={"var_weights": "w"}))
    agree(ours, theirs, "hat_matrix_diag resid_studentized cooks_distance", atol=1e-6)
    agree(ours, theirs, "d_params dfbetas params_one d_linpred", atol=1e-6)


def test_influence_at_an_estimated_scale():
    ours, theirs = (x.get_influence() for x in fits(scale="X2"))
    agree(ours, theirs, "hat_matrix_diag resid_studentized cooks_distance dfbetas d_linpred_scaled")
    assert list(ours.summary_frame()) == list(theirs.summary_frame())


@pytest.mark.parametrize("family", ["poisson", "logit", "cloglog"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"at": "mean", "method": "eyex"},
        {"at": "median", "method": "dyex"},
        {"at": "zero"},
        {"method": "eydx", "atexog": {2: 70.0}},
        {"dummy": True, "count": True},
        {"dummy": True, "at": "mean", "method": "eydx"},
    ],
    ids=str,
)
def test_marginal_effects(family, options):
    ours, theirs = fits(family, "sex + age + I(year - 1992.5) + z")
    if family == "poisson":  # statsmodels' margins are of the rate only with no exposure.
        rates = smf.glm(
            "I(deaths / exposure) ~ sex + age + I(year - 1992.5) + z",
            DATA,
            family=FAMILIES[family],
            var_weights=DATA.exposure,
        )
        theirs = rates.fit(tol=1e-13)
        theirs.model.var_weights = np.ones(len(DATA))
    ours, theirs = (x.get_margeff(**options) for x in (ours, theirs))
    agree(ours, theirs, "margeff", atol=1e-12)
    agree(ours, theirs, "margeff_se", rtol=1e-5 if family == "cloglog" else 1e-6, atol=1e-12)
    assert list(ours.summary_frame()) == list(theirs.summary_frame())


@pytest.mark.parametrize("family", FAMILIES)
def test_frequency_weights(family):
    weights = {"freq_weights": "f", "var_weights": "w"}
    ours, theirs = fits(family, weights=weights, cov_type="HC0")
    agree(ours, theirs, "params bse nobs df_resid deviance pearson_chi2")
    agree(ours, theirs, "resid_pearson resid_deviance", atol=1e-6)
    assert_allclose(ours.get_hat_matrix_diag(), theirs.get_hat_matrix_diag(), rtol=1e-6)
    ours, theirs = fits(family, weights={"freq_weights": "f"})
    assert (ours.aic, ours.bic) == pytest.approx((theirs.aic, theirs.bic_llf))


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("columns", [["year"], ["age", "year"]])
def test_clusters_with_t(family, columns):
    groups = DATA[columns].to_numpy().squeeze()
    with expect_warnings("few-clusters"):
        ours, theirs = fits(family, cov_type="cluster", cov_kwds={"groups": groups}, use_t=True)
    agree(ours, theirs, "bse pvalues")
    assert_allclose(ours.conf_int(), theirs.conf_int(), rtol=1e-6)
    assert ours.t_test("z = 0").pvalue == pytest.approx(theirs.t_test("z = 0").pvalue)
    for same in (columns, DATA[columns], [DATA[x] for x in columns]):
        with expect_warnings("few-clusters"):
            again = ours.model.fit(cov_type="cluster", cov_kwds={"groups": same})
        assert_allclose(again.bse, ours.bse)


def test_t_at_an_estimated_scale():
    ours, theirs = fits(scale="X2", use_t=True)
    agree(ours, theirs, "pvalues")
    assert_allclose(*(x.wald_test("z = 0, age = 0.1", scalar=True).pvalue for x in (ours, theirs)))


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    "constraints",
    ["z = 0.1", "year = -0.02, sex[T.male] = 4 * age", "Intercept + 2000 * year + 75 * age = -3"],
)
def test_constraints(family, constraints):
    ours, theirs = models(family, "sex + age + year + z")
    ours, theirs = ours.fit_constrained(constraints), theirs.fit_constrained(constraints, tol=1e-13)
    agree(ours, theirs, "params bse deviance df_resid aic", atol=1e-8)


def test_an_offset_in_the_formula():
    ours = gm.glm("deaths ~ sex + offset(0.1 * age) + offset(np.log(f))", DATA, offset="w").fit()
    offset = 0.1 * DATA.age + np.log(DATA.f) + DATA.w
    family = sm.families.Poisson()
    theirs = smf.glm(
        "deaths ~ sex", DATA, exposure=DATA.exposure, offset=offset, family=family
    ).fit()
    agree(ours, theirs, "params bse llf")
    assert_allclose(ours.predict(exog=DATA.iloc[::50]), theirs.fittedvalues.iloc[::50])


def test_analysis_of_deviance_and_criteria():
    nested = ["age", "age + sex", "age + sex + z", "age + sex + z + C(year)"]
    ours, theirs = zip(*(fits(terms=x) for x in nested), strict=True)
    falls, df = -np.diff([x.deviance for x in theirs]), -np.diff([x.df_resid for x in theirs])
    with expect_warnings("overdispersion"):
        assert_allclose(gm.anova(*ours).pvalue[1:], stats.chi2.sf(falls, df), rtol=1e-6)
    scale, left = theirs[-1].pearson_chi2 / theirs[-1].df_resid, theirs[-1].df_resid
    scaled = ours[-1].model.fit(scale="X2")
    for table in (gm.anova(*ours[:-1], scaled), gm.anova(scaled).iloc[1:]):
        assert_allclose(table.F[1:], falls / df / scale, rtol=1e-6)
        assert_allclose(table.pvalue[1:], stats.f.sf(falls / df / scale, df, left), rtol=1e-6)
    assert scaled.drop1().aic["C(year)"] == pytest.approx(theirs[2].aic)
    named = dict(zip(nested, ours, strict=True))
    k, llf = (np.array([getattr(x, name) for x in theirs]) for name in ("df_model", "llf"))
    wanted = {
        "aicc": [sm.tools.eval_measures.aicc(x.llf, x.nobs, x.df_model + 1) for x in theirs],
        "bic": [x.bic_llf for x in theirs],
        "qaic": -2 * llf / scale + 2 * (k + 1),
    }
    for criterion, values in wanted.items():
        with expect_warnings("overdispersion", when=criterion == "aicc"):
            table = gm.compare(named, criterion=criterion)
        assert_allclose(table[criterion][nested], values)
        support = np.exp(-(np.sort(values) - min(values)) / 2)
        assert_allclose(table.weight, support / support.sum(), atol=1e-9)


def test_rate_ratios():
    ours, theirs = fits()
    table = ours.rate_ratios()
    assert_allclose(table.ratio, np.exp(theirs.params[1:]))
    assert_allclose(table[["lower", "upper"]], np.exp(theirs.conf_int()[1:]))
    for coding in ("0 + sex", "C(sex, Sum)"):
        other = fits(terms=TERMS.replace("sex", coding))[0].rate_ratios()
        assert_allclose(other, table, rtol=1e-6)
