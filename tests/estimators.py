"""One small fit of every estimator and method, for the tests that all must pass."""

from functools import cache

import numpy as np
import pandas as pd

import glmmort as gm


@cache
def population():
    """Simulated: two sexes with improvement that differs by age, and a cohort effect."""
    rng = np.random.default_rng(11)
    axes = [["female", "male"], range(60, 72), range(2000, 2010)]
    data = pd.MultiIndex.from_product(axes, names=["sex", "age", "year"]).to_frame(index=False)
    x, t, male = data.age - 60, data.year - 2000, data.sex == "male"
    kappa = np.cumsum(rng.normal(-1, 1.5, 10))[t]
    rate = -4.5 + 0.09 * x + 0.3 * male + (0.02 + 0.015 * np.cos(x)) * kappa
    rate += 0.08 * np.sin((t - x) / 1.5) + 0.05 * np.cos(t + 2 * male) * (1 + x / 10)
    data["exposure"] = rng.uniform(1e6, 2e6, len(data)).round()
    return data.assign(deaths=rng.poisson(data.exposure * np.exp(rate)))


@cache
def portfolio():
    data = gm.datasets.simulate_portfolio(4e8, seed=3).query("age >= 45 and duration >= 6")
    men = data.assign(sex="male", exposure=data.exposure * 0.8)
    men["deaths"] = np.random.default_rng(4).poisson(men.exposure * men.true_rate * 1.3)
    return pd.concat([data.assign(sex="female"), men], ignore_index=True)


def _case(estimator, data=population, formula="deaths ~ sex", method=None, **options):
    method = {"method": method} if isinstance(method, str) else method or {}
    return estimator, data, formula, options, method


_PRODUCT = "deaths ~ C(age) + bilinear(age, year)"
CASES = {
    "glm": _case(gm.MortalityGLM, formula="deaths ~ sex + bs(age, df=4) + C(year)"),
    "glm_product": _case(gm.MortalityGLM, formula=f"{_PRODUCT} + sex + cohort(age, year)"),
    "glm_select": _case(gm.MortalityGLM, portfolio, f"{_PRODUCT} + sex + select(age, duration)"),
    "lee_carter": _case(gm.LeeCarter),
    "lee_carter_two": _case(gm.LeeCarter, n_factors=2),
    "lee_carter_binomial": _case(gm.LeeCarter, family="binomial"),
    "lee_carter_negative_binomial": _case(gm.LeeCarter, family="negative_binomial"),
    "lee_carter_svd": _case(gm.LeeCarter, method={"method": "svd", "refit_kappa": True}),
    "select": _case(gm.SelectLeeCarter, portfolio),
    "select_monotone": _case(gm.SelectLeeCarter, portfolio, method={"monotone": True}),
    "select_two_stage": _case(gm.SelectLeeCarter, portfolio, method="two_stage"),
    "select_two_stage_svd": _case(gm.SelectLeeCarter, portfolio, method="two_stage_svd"),
    "reduced": _case(gm.ReducedSelect, portfolio),
    "reduced_free": _case(gm.ReducedSelect, portfolio, linear=False),
    "apc": _case(gm.APC),
    "apc_lognormal": _case(gm.APC, errors="lognormal"),
    "apc_constrained": _case(gm.APC, method="constrained"),
    "apc_autoregressive": _case(gm.APC, method="autoregressive"),
    "apc_sequential_apc": _case(gm.APC, method="sequential_apc"),
    "apc_sequential_acp": _case(gm.APC, method="sequential_acp"),
    "renshaw_haberman": _case(gm.RenshawHaberman),
    "renshaw_haberman_zero": _case(gm.RenshawHaberman, cohort_trend="zero"),
    "m2": _case(gm.RenshawHaberman, cohort_loading="free"),
    "m2_sequential": _case(gm.RenshawHaberman, method="sequential_apc", cohort_loading="free"),
    "m5": _case(gm.CBD),
    "m6": _case(gm.CBD, variant="M6"),
    "m7": _case(gm.CBD, variant="M7"),
    "m8": _case(gm.CBD, variant="M8", xc=90),
    "plat": _case(gm.Plat),
    "li_lee": _case(gm.LiLee, formula="deaths ~ 1", population="sex"),
    "li_lee_svd": _case(gm.LiLee, formula="deaths ~ 1", method="svd", population="sex"),
    "law": _case(gm.MortalityLaw, law="gompertz"),
}
TIMELESS = ("reduced", "reduced_free", "law")


def data_of(name):
    return CASES[name][1]().copy()


def build(name, data=None, **extra):
    estimator, _, formula, options, _ = CASES[name]
    return estimator.from_formula(
        formula, data_of(name) if data is None else data, **options, **extra
    )


def refit(name, data=None, **extra):
    return build(name, data).fit(**CASES[name][4], **extra)


fitted = cache(refit)
