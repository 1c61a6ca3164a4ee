"""The marginal likelihood, variance components, and covariates that a random effect absorbs."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from support import REFERENCE, danes, expect_warnings, shared

import glmmort as gm
from glmmort._cli.command import main
from glmmort._fit.marginal import MarginalLikelihood

# Made by r/marginal.R.
DATA = pd.read_csv(REFERENCE / "marginal_data.csv")
GLMMTMB = pd.read_csv(REFERENCE / "marginal_fits.csv", index_col="model")
MODELS = {
    "one": ("age + random(area)", {}),
    "covariate": ("age + income + random(area)", {}),
    "crossed": ("age + random(area) + random(year)", {}),
    "slope": ("age + z + random(area) + random(area):z", {}),
    "ar": ("age + random(area) + random(cohort(age, year), ar=1)", {}),
    "negative_binomial": ("age + random(area) + random(year)", {"family": "negative_binomial"}),
    "binomial": ("age + random(area)", {"family": "binomial"}),
    "cloglog": ("age + random(area)", {"family": "cloglog"}),
    "weighted": ("age + random(area)", {"weights": "w"}),
    "smooth": ("smooth(age, df=10) + random(area)", {}),
}


def fitted(terms, data=DATA, **options):
    return gm.glm(f"deaths ~ {terms}", data, **options).fit()


def areas(seed, count=40, sd=0.15, slope=0.0):
    """Poisson deaths at eight ages in areas, each with an income and an effect of its own."""
    rng = np.random.default_rng(seed)
    area, age = np.repeat(np.arange(count), 8), np.tile(np.arange(50, 90, 5), count)
    income, effects = rng.normal(size=count)[area], rng.normal(0, sd, count)[area]
    deaths = rng.poisson(1000 * np.exp(-10 + 0.09 * age + slope * income + effects))
    columns = {"area": area, "age": age, "income": income, "z": rng.normal(size=len(age))}
    return pd.DataFrame(columns).assign(deaths=deaths, exposure=1000.0)


def reloaded(results, remove_data):
    file = io.BytesIO()
    results.save(file, remove_data=remove_data)
    return gm.load(io.BytesIO(file.getvalue()))


def test_marital_status_in_nhanes():
    res = fitted("sex + age + random(marital_status)", shared("data/nhanes_marital.csv"))
    assert res.llf_marginal == pytest.approx(-8086.085, abs=5e-4)
    assert res.aic_marginal == pytest.approx(16180.17, abs=5e-3)
    assert res.variance_components(method="ml").estimate.item() == pytest.approx(0.20924, abs=2e-5)


@pytest.mark.parametrize("name", MODELS)
def test_against_glmmtmb(name):
    terms, options = MODELS[name]
    res, expected = fitted(terms, **options), GLMMTMB.loc[name]
    assert res.llf_marginal == pytest.approx(expected.llf, abs=1e-4)
    assert res.aic_marginal == pytest.approx(2 * expected.k - 2 * expected.llf, abs=2e-4)
    table = res.variance_components(method="ml")
    found = table.loc["random(area)", "sd"]
    assert_allclose(found, expected[["sd", "lower", "upper"]], rtol=2e-3)
    if name == "ar":
        phi = table.xs("phi", level="parameter").iloc[0]
        assert phi.estimate == pytest.approx(expected.phi, abs=1e-3)
        assert -1 <= phi.lower < phi.estimate < phi.upper <= 1


def test_constraints_references_and_frequencies():
    model = gm.glm("deaths ~ age + income + random(area)", DATA)
    res, expected = model.fit_constrained("income = -0.1"), GLMMTMB.loc["constrained"]
    assert res.aic_marginal == pytest.approx(2 * expected.k - 2 * expected.llf, abs=2e-4)

    ages = np.arange(50, 90, 5)
    gompertz = pd.Series(np.exp(-9 + 0.08 * ages), pd.Index(ages, name="age"))
    relative = fitted("age + random(area)", reference=gompertz)
    assert relative.llf_marginal == pytest.approx(GLMMTMB.llf["one"], abs=1e-4)
    repeated = fitted("age + random(area)", freq_weights="w")
    assert repeated.llf_marginal == pytest.approx(GLMMTMB.llf["weighted"], abs=1e-4)


def test_a_scale_leaves_the_marginal_likelihood_alone():
    res = gm.glm("deaths ~ age + random(area)", DATA).fit(scale="X2")
    assert res.llf_marginal == pytest.approx(GLMMTMB.llf["one"], abs=1e-4)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_components_are_the_same_in_any_unit(method):
    amounts = DATA.assign(deaths=1000 * DATA.deaths, exposure=1000 * DATA.exposure)
    fits = [gm.glm("deaths ~ age + random(area)", x).fit(scale="X2") for x in (DATA, amounts)]
    assert_allclose(*(x.variance_components(method=method) for x in fits), rtol=1e-3)


def test_merged_rows():
    many = pd.concat([DATA] * 53, ignore_index=True)
    res = fitted("age + random(area)", many)
    assert res._fit.setup.merged is not None
    same = fitted("age + random(area)", DATA.assign(copies=53), freq_weights="copies")
    assert res.llf_marginal == pytest.approx(same.llf_marginal, abs=1e-4)


def test_random_walks_against_the_normal_likelihood():
    """With errors on log rates the marginal likelihood is exactly a multivariate normal's."""
    data = danes(ages=(70, 76)).query("year >= 2000")
    model = gm.APC.from_formula("deaths ~ 1", data, errors="lognormal", smooth=["period"])
    res = model.fit()
    y = np.log(data.deaths / data.exposure).to_numpy()
    fixed = np.hstack([pd.get_dummies(x, dtype=float) for x in (data.age, data.year - data.age)])
    years = pd.get_dummies(data.year, dtype=float).to_numpy()
    changes = np.diff(np.eye(years.shape[1]), axis=0)
    walk = years @ np.linalg.pinv(changes.T @ (changes - changes.mean(axis=0))) @ years.T

    def loss(log_ratio):
        root = np.linalg.cholesky(np.eye(len(y)) + np.exp(log_ratio) * walk)
        white_y, white_x = np.linalg.solve(root, y), np.linalg.solve(root, fixed)
        residuals = white_y - white_x @ np.linalg.lstsq(white_x, white_y, rcond=1e-10)[0]
        return (
            np.log(root.diagonal()).sum() - stats.norm(0, residuals.std()).logpdf(residuals).sum()
        )

    best = optimize.minimize_scalar(loss, bounds=(-15, 5), method="bounded")
    assert res.llf_marginal == pytest.approx(-best.fun, abs=1e-3)
    count = np.linalg.matrix_rank(fixed) + 1
    assert res.aic_marginal == pytest.approx(2 * count + 2 * best.fun, abs=2e-3)


def test_the_autoregressive_estimator():
    data = danes(ages=(60, 75)).query("year >= 1995")
    res = gm.APC.from_formula("deaths ~ 1", data).fit(method="autoregressive")
    same = fitted("C(age) + C(year) + random(cohort(age, year), ar=1)", data)
    assert res.aic_marginal == pytest.approx(same.aic_marginal, abs=1e-3)
    table = res.variance_components()
    assert table.attrs["method"] == "ml"
    assert_allclose(table.estimate, [res.sigma, res.phi], rtol=2e-3)
    by_reml = res.variance_components(method="reml")
    assert_allclose(by_reml, same.variance_components(), rtol=5e-3)


def test_a_variance_of_zero():
    data = areas(0, sd=0)
    plain = fitted("age", data)
    with expect_warnings("zero-variance"):
        res = fitted("age + random(area)", data)
    assert (plain.llf_marginal, plain.aic_marginal) == (plain.llf, plain.aic)
    assert res.aic_marginal == pytest.approx(plain.aic + 2, abs=1e-3)
    estimate, lower, upper = res.variance_components().iloc[0]
    assert estimate == lower == 0
    assert 0.02 < upper < 0.1
    with pytest.raises(ValueError, match="no smooth or random term"):
        plain.variance_components()


def test_the_default_components_are_mgcvs():
    res = fitted("smooth(age, df=10) + random(area) + random(year)")
    expected = pd.read_csv(REFERENCE / "marginal_components.csv", index_col=0)
    table = res.variance_components()
    assert table.attrs["method"] == "reml"
    assert_allclose(table.estimate, expected["std.dev"], rtol=2e-3)
    assert_allclose(table.estimate, res.smoothing**-0.5)
    # mgcv's interval is Wald's for the logarithm, which is near the profile's for a clear effect.
    limits = table.loc["random(area)", "sd"][["lower", "upper"]]
    assert_allclose(limits, expected.loc["s(A)", ["lower", "upper"]], rtol=0.08)


def test_a_given_lambda_is_not_a_parameter():
    res = fitted("smooth(age, df=10, smoothing=25)")
    assert res.aic_marginal == pytest.approx(4 - 2 * res.llf_marginal)
    assert_allclose(res.variance_components().iloc[0], [0.2, np.nan, np.nan])


def test_products():
    data = danes(ages=(60, 75)).query("year >= 1995")
    smooth = gm.LeeCarter.from_formula("deaths ~ 1", data, smooth=True).fit()
    assert not hasattr(smooth, "llf_marginal")
    for res in (smooth, reloaded(smooth, remove_data=True)):
        with pytest.raises(ValueError, match="has a smooth or random side"):
            gm.compare([res], criterion="marginal")
    table = smooth.variance_components().xs("sd", level="parameter")
    assert table.estimate["kappa"] == pytest.approx(smooth.smoothing["kappa"] ** -0.5)
    assert table.lower["kappa"] < table.estimate["kappa"] < table.upper["kappa"]

    free = gm.LeeCarter.from_formula("deaths ~ 1", data).fit()
    mixed = gm.LeeCarter.from_formula("deaths ~ random(cohort(age, year))", data).fit()
    assert mixed.aic_marginal == pytest.approx(2 * (free.k + 1) - 2 * mixed.llf_marginal)
    assert free.llf - 1e-3 < mixed.llf_marginal < mixed.llf


def test_it_waits_while_the_rows_remain(monkeypatch):
    with monkeypatch.context() as patch:
        patch.delattr(MarginalLikelihood, "_tilt")
        res = fitted("age + income + random(area)")
        whole = reloaded(res, remove_data=False)
    expected = GLMMTMB.llf["covariate"]
    assert whole.llf_marginal == pytest.approx(expected, abs=1e-4)
    table = whole.variance_components()
    assert reloaded(res, remove_data=True).llf_marginal == pytest.approx(expected, abs=1e-4)
    pd.testing.assert_frame_equal(reloaded(whole, remove_data=True).variance_components(), table)


@pytest.mark.slow
def test_thousands_of_levels():
    res = fitted("age + random(area)", areas(1, count=4000))
    estimate, lower, upper = res.variance_components(method="ml").iloc[0]
    assert lower < 0.15 < upper < 1.1 * estimate


def test_a_covariate_of_areas():
    data = areas(2, slope=0.1)
    model = gm.glm("deaths ~ age + income + random(area)", data)
    larger, smaller = model.fit(), fitted("age + random(area)", data)
    fits = {"without": smaller, "with": larger}
    with expect_warnings("absorbed-covariate"):
        assert gm.compare(fits).delta_aic.max() < 3
    table = gm.compare(fits, criterion="marginal")
    assert table.index[0] == "with"
    assert table.delta_aic_marginal["without"] > 8

    lr = 2 * (larger.llf_marginal - smaller.llf_marginal)
    pvalue = 2 * stats.t(38).sf(abs(larger.tvalues["income"]))
    constrained = model.fit_constrained("income = 0")
    without_rows = [reloaded(x, remove_data=True) for x in (smaller, larger)]
    tests = [
        larger.drop1("income"),
        gm.anova(smaller, larger),
        gm.anova(constrained, larger),
        gm.anova(larger, constrained),
        gm.anova(*without_rows),
    ]
    for test in tests:
        assert_allclose(test.iloc[-1][["df", "lr", "pvalue"]], [1, lr, pvalue], rtol=1e-4)
    assert_allclose(larger.compare_lr_test(constrained), [lr, pvalue, 1], rtol=1e-4)
    for pair in ([constrained, larger], without_rows):
        with expect_warnings("absorbed-covariate"):
            gm.compare(pair)


def test_the_likelihood_ratio_is_glmmtmbs():
    with expect_warnings("overdispersion"):
        test = fitted("age + income + random(area)").drop1("income")
    gain = GLMMTMB.llf["covariate"] - GLMMTMB.llf["one"]
    assert test.lr.item() == pytest.approx(2 * gain, abs=1e-3)


@pytest.mark.parametrize(
    ("rest", "term", "is_absorbed"),
    [
        ("age + random(area)", "z", False),
        ("age", "income", False),
        ("age + income", "random(area)", False),
        ("smooth(age)", "income", False),
        ("age + random(area)", "income:age", True),
        ("age + income + random(area)", "income:age", False),
        ("age + random(area)", "C(area % 3)", True),
        ("age + random(area)", "smooth(income, df=6)", True),
        ("age + random(area):z", "z", True),
    ],
)
def test_compare_speaks_only_of_an_absorbed_covariate(rest, term, is_absorbed):
    data = areas(3, sd=0.03)
    with gm.silence("zero-variance"):
        fits = [fitted(rest, data), fitted(f"{rest} + {term}", data)]
    with expect_warnings("absorbed-covariate", when=is_absorbed):
        gm.compare(fits)


def test_a_curve_in_place_of_an_absorbed_line_is_seen():
    data = danes(ages=(60, 75)).query("year >= 2000")
    rest = "year + random(cohort(age, year))"
    fits = [fitted(f"{x} + {rest}", data) for x in ("age", "smooth(age)", "C(age)")]
    assert len(gm.compare(fits, criterion="bic")) == 3

    data = areas(2, slope=0.1)
    fits = [fitted(f"age + {x} + random(area)", data) for x in ("income", "np.exp(income)")]
    with expect_warnings("absorbed-covariate"):
        gm.compare(fits)


def test_fixed_effects_have_their_own_degrees_of_freedom():
    res = fitted("age + z + C(area % 3) + random(area)", areas(4))
    table = res.drop1(["z", "C(area % 3)"])
    assert table.df.tolist() == [1, 2]
    assert table.pvalue["z"] == pytest.approx(res.pvalues["z"])
    wald = res.wald_test_terms().table.statistic["C(area % 3)"]
    assert table.pvalue["C(area % 3)"] == pytest.approx(stats.f(2, 37).sf(wald / 2))


def test_the_command_line(tmp_path, capsys):
    data = areas(2, slope=0.1)
    data.to_csv(tmp_path / "areas.csv", index=False)
    formulas = ["deaths ~ age + random(area)", "deaths ~ age + income + random(area)"]
    arguments = [f"--formula={x}" for x in formulas]
    assert main([str(tmp_path / "areas.csv"), *arguments, "--criterion", "marginal"]) == 0
    printed = capsys.readouterr()
    assert f"{gm.glm(formulas[1], data).fit().aic_marginal:.1f}" in printed.out.splitlines()[1]
    assert not printed.err
