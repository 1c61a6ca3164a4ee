"""Fletcher's scale, and the advice on overdispersion."""

import numpy as np
import pandas as pd
import pytest
from estimators import CASES, build, crossed_data
from statsmodels.genmod import families
from support import REFERENCE, danes, expect_warnings

import glmmort as gm
from glmmort._cli import main


def lifetimes(seed):
    """5,000 exponential lifetimes with hazard 0.03 * 2^x, censored at 10."""
    rng = np.random.default_rng(seed)
    x = rng.integers(0, 2, 5000)
    times = rng.exponential(1 / (0.03 * 2**x))
    return pd.DataFrame({"x": x, "deaths": 1 * (times < 10), "exposure": np.minimum(times, 10)})


def steep_cells(seed, exposure=20, variance=1):
    """Ages 0-99 by ten years, whose deaths have this multiple of the Poisson variance."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"age": np.repeat(range(100), 10), "year": np.tile(range(2000, 2010), 100)})
    mu = exposure * np.exp(-11 + 0.1 * data.age)
    if variance == 1:
        return data.assign(exposure=exposure, deaths=rng.poisson(mu))
    deaths = rng.negative_binomial(mu / (variance - 1), 1 / variance)
    return data.assign(exposure=exposure, deaths=deaths)


def poisson_fletcher(fit):
    deaths, mu = fit.model.endog, fit.fittedvalues.to_numpy()
    return ((deaths - mu) ** 2 / mu).sum() / fit.df_resid / np.mean(deaths / mu)


@pytest.mark.slow
def test_lifetimes_get_no_advice_and_a_scale_near_one():
    for seed in range(50):
        model = gm.glm("deaths ~ x", lifetimes(seed))
        assert "Warning" not in repr(model.fit())
        assert 0.94 <= round(model.fit(scale="fletcher").scale, 2) <= 1


def test_lifetimes_are_compared_in_silence_and_at_scale_one():
    small, large = (gm.glm(text, lifetimes(0)).fit() for text in ("deaths ~ 1", "deaths ~ x"))
    assert gm.compare([small, large]).k.iloc[0] == 2
    assert gm.compare([small, large], criterion="qaic").attrs["scale"] == 1
    assert gm.anova(small, large).pvalue.iloc[1] == pytest.approx(large.drop1().pvalue["x"])


@pytest.mark.parametrize(("rule", "statistic"), [("X2", "pearson_chi2"), ("dev", "deviance")])
def test_the_other_scales_warn_on_lifetimes_and_keep_their_meaning(rule, statistic):
    with expect_warnings("sparse-scale") as caught:
        fit = gm.glm("deaths ~ x", lifetimes(0)).fit(scale=rule)
    assert "scale='fletcher'" in str(caught[0].message)
    assert fit.scale == pytest.approx(getattr(fit, statistic) / fit.df_resid)


def test_the_residual_bootstrap_of_lifetimes_has_the_fits_errors():
    fit = gm.glm("deaths ~ x", lifetimes(0)).fit()
    spread = fit.bootstrap(200, kind="residual", seed=1).params.std()
    np.testing.assert_allclose(spread, fit.bse, rtol=0.15)


@pytest.mark.parametrize(
    ("case", "options"),
    [
        ("poisson", {}),
        ("weighted", {"weights": "w"}),
        ("binomial", {"family": "binomial"}),
        ("negative_binomial", {"family": families.NegativeBinomial(alpha=0.25)}),
    ],
)
def test_fletchers_scale_is_mgcvs(case, options):
    data = pd.read_csv(REFERENCE / "penalties_data.csv").eval("w = 1 + area % 3")
    expected = pd.read_csv(REFERENCE / "fletcher.csv", index_col="case").scale[case]
    fit = gm.glm("deaths ~ age + year", data, **options).fit(scale="fletcher")
    assert fit.scale == pytest.approx(expected, rel=1e-6)


def test_frequency_weights_give_the_scale_of_the_repeated_rows():
    data = steep_cells(1, variance=3).eval("n = 1 + age % 3")
    weighted = gm.glm("deaths ~ age", data, freq_weights="n").fit(scale="fletcher")
    repeated = data.loc[data.index.repeat(data.n)].reset_index(drop=True)
    assert weighted.scale == pytest.approx(poisson_fletcher(gm.glm("deaths ~ age", repeated).fit()))


@pytest.mark.parametrize("name", ["law", "select_two_stage", "apc_smooth", "apc_sequential_apc"])
def test_fletchers_scale_in_other_estimators(name, tmp_path):
    fit = build(name, crossed_data(name, "plain")).fit(**CASES[name][4], scale="fletcher")
    assert fit.scale == pytest.approx(poisson_fletcher(fit))
    fit.save(tmp_path / "fit")
    pd.testing.assert_series_equal(gm.load(tmp_path / "fit").bse, fit.bse)


def test_fletchers_scale_sets_the_smoothness_the_f_test_and_the_bootstrap():
    data = steep_cells(2, variance=3)
    model = gm.glm("deaths ~ age + random(year)", danes(ages=(60, 69)))
    smooth = model.fit(scale="fletcher")
    assert smooth.k == pytest.approx(model.fit(scale=smooth.scale).k, abs=1e-3)
    assert smooth.k < model.fit().k

    formulas = ("deaths ~ age", "deaths ~ age + C(year)")
    small, large = (gm.glm(text, data).fit(scale="fletcher") for text in formulas)
    f = (small.deviance - large.deviance) / 9 / poisson_fletcher(large)
    assert gm.anova(small, large).F.iloc[1] == pytest.approx(f)
    np.testing.assert_allclose(small.bootstrap(200, seed=1).params.std(), small.bse, rtol=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("exposure", [2, 100, 100_000])
def test_advice_is_rare_for_poisson_deaths_and_usual_for_overdispersed_ones(exposure):
    def advised(variance, seeds):
        fits = (gm.glm("deaths ~ age", steep_cells(x, exposure, variance)).fit() for x in seeds)
        return np.mean(["qaic" in repr(fit) for fit in fits])

    assert advised(1, range(60)) < 0.04
    assert advised(2, range(20)) >= 0.85


def test_the_advice_on_sparse_cells_names_a_remedy_that_works(tmp_path, capsys):
    data, formulas = steep_cells(2, variance=3), ("deaths ~ age", "deaths ~ age + year")
    small, large = (gm.glm(text, data).fit() for text in formulas)
    assert "scale='fletcher'" in repr(large)
    for test in (large.drop1, lambda: gm.anova(small, large)):
        with expect_warnings("overdispersion") as caught:
            test()
        assert "scale='fletcher'" in str(caught[0].message)
    common_scale = gm.compare([small, large], criterion="qaic").attrs["scale"]
    assert common_scale == pytest.approx(poisson_fletcher(large))

    remedied = large.model.fit(scale="fletcher")
    assert 2 < remedied.scale < 4 and "Warning" not in repr(remedied)
    remedied.drop1()

    data.to_csv(tmp_path / "cells.csv", index=False)
    assert (
        main([str(tmp_path / "cells.csv"), "--formula", formulas[0], "--formula", formulas[1]]) == 0
    )
    assert "Fletcher" in "".join(capsys.readouterr())

    large.remove_data()
    assert "scale='fletcher'" in repr(large)


def test_the_advice_on_dense_cells_names_pearsons_scale():
    fit = gm.glm("deaths ~ age", danes()).fit()
    assert f"{fit.pearson_chi2 / fit.df_resid:.3g} times" in repr(fit) and "'X2'" in repr(fit)
