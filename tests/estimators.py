"""One small fit of every estimator and method, for the tests that all must pass."""

from functools import cache

import numpy as np
import pandas as pd
from support import codes_for, expect_warnings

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
    "select_two_stage_printed": _case(gm.SelectLeeCarter, portfolio, method="two_stage_printed"),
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
    "renshaw_haberman_autoregressive": _case(gm.RenshawHaberman, method="autoregressive"),
    "glm_smooth": _case(gm.MortalityGLM, formula="deaths ~ sex + smooth(age):sex + random(year)"),
    "lee_carter_smooth": _case(gm.LeeCarter, smooth=True),
    "select_smooth": _case(gm.SelectLeeCarter, portfolio, smooth=True),
    "apc_smooth": _case(gm.APC, smooth=True),
    "renshaw_haberman_smooth": _case(gm.RenshawHaberman, smooth=True),
    "law": _case(gm.MortalityLaw, law="gompertz"),
}
SMOOTH = [name for name in CASES if name.endswith("smooth")]
STAGED = [x for x in CASES if any(y in x for y in ("svd", "two_stage", "sequential", "li_lee"))]
NOT_MAXIMISED = STAGED + [x for x in CASES if x.endswith(("autoregressive", "monotone"))]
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


def own_warnings(name):
    """Expect the warnings of an estimator's fit to its own data."""
    return expect_warnings("weak-cohort-trend", when=name == "m2")


@cache
def fitted(name):
    with own_warnings(name):
        return refit(name)


def _sparse(data, rng):
    """About four deaths a row, so that some rows have none."""
    share = 4 / data.deaths.mean()
    return data.assign(exposure=data.exposure * share, deaths=rng.binomial(data.deaths, share))


def _grouped(data, rng):
    """Labelled five-year ages, of which the last is open, by single years."""
    lower = data.age if "duration" in data else 30 + 5 * (data.age - 60)
    return data.assign(age=[f"{x}+" if x == lower.max() else f"{x}-{x + 4}" for x in lower])


def _ragged(data, rng):
    """One year is absent, and a tenth of the other rows."""
    return data[(data.year != 2006) & (rng.random(len(data)) > 0.1)]


def _with_columns(data, rng):
    """A weight that differs by row, an offset by age and sex, and a covariate by age and sex."""
    male, x = data.sex == "male", data.age - data.age.mean()
    return data.assign(w=rng.uniform(0.5, 2, len(data)), o=np.sin(x + male) / 20, z=male * x / 10)


# For each variant: how it changes the data, the model's keywords, and more terms for its formula.
VARIANTS = {
    "plain": (_with_columns, {}, ""),
    "binomial": (_with_columns, {"family": "binomial"}, ""),
    "negative_binomial": (_with_columns, {"family": "negative_binomial"}, ""),
    "weighted": (_with_columns, {"weights": "w"}, ""),
    "offset": (_with_columns, {"offset": "o"}, ""),
    "covariate": (_with_columns, {}, " + z"),
    "grouped": (_grouped, {}, ""),
    "ragged": (_ragged, {}, ""),
    "sparse": (_sparse, {}, ""),
}
_ON_LOG_RATES = [x for x in CASES if "svd" in x or "two_stage" in x]


def _exists(name, variant):
    """Whether an estimator takes a variant. The others are refused, or repeat another pair."""
    _, _, _, options, method = CASES[name]
    if "family" in VARIANTS[variant][1]:
        likelihood = method in ({}, {"method": "constrained"}) and not name.startswith("li_lee")
        return name != "m2" and likelihood and not {"family", "errors"} & set(options)
    if name == "m2":  # Each search takes seconds, and "m2_sequential" has the same terms.
        return variant in ("plain", "grouped", "sparse")
    aliased = variant == "covariate" and name.startswith("li_lee")
    return not aliased and (name, variant) not in [("apc_lognormal", "sparse"), ("glm", "grouped")]


CROSSED = [(name, variant) for name in CASES for variant in VARIANTS if _exists(name, variant)]
# Its likelihood has no finite maximum.
UNBOUNDED = ("m2", "grouped")
CONVERGED = [pair for pair in CROSSED if pair != UNBOUNDED]


def _with(variant, names):
    return [(name, variant) for name in names]


_TWO_INDICES = ["glm_product", "lee_carter_two", "renshaw_haberman", "renshaw_haberman_zero"]
_NO_PRODUCT = ("apc", "m5", "m6", "m7", "m8", "plat", "law")
_FREE_PRODUCT = [x for x in CASES if x not in ("glm", *SMOOTH) and not x.startswith(_NO_PRODUCT)]
# For each code, the pairs whose fit issues that warning. No fit issues any other.
FIT_WARNINGS = {
    "no-finite-optimum": [UNBOUNDED],
    "weak-cohort-trend": [("m2", "plain"), ("m2", "sparse")],
    "weak-product": [
        *_with("sparse", [x for x in _FREE_PRODUCT if x != "m2"]),
        *_with("negative_binomial", ["glm_product", "lee_carter_two", "renshaw_haberman"]),
        ("m2_sequential", "grouped"),
    ],
    "tied-loadings": [("li_lee", "sparse")],
    "biased-estimator": _with("sparse", _ON_LOG_RATES),
    "biased-printed-steps": [("select_two_stage_printed", "sparse")],
    "open-age-as-number": _with("grouped", ["m5", "m6", "m7", "m8"]),
    "underestimated-dispersion": [
        *_with("negative_binomial", _TWO_INDICES),
        *_with("negative_binomial", ["apc", "apc_constrained", "m6", "m7", "m8", "plat"]),
        ("lee_carter_negative_binomial", "ragged"),
    ],
}
# The same for a forecast of three years.
FORECAST_WARNINGS = {
    "unconverged-projection": [UNBOUNDED],
    "rising-forecast": [UNBOUNDED, ("m8", "sparse")],
    "noisy-forecast": [
        *_with("sparse", ["lee_carter_two", "m8", "plat", "li_lee_svd"]),
        ("m8", "grouped"),
    ],
}


def crossed_data(name, variant):
    return VARIANTS[variant][0](data_of(name), np.random.default_rng(5))


def crossed_refit(name, variant, data=None, formula=None, **extra):
    """Fit an estimator to a variant. It must issue the pair's `FIT_WARNINGS`, and no others."""
    estimator, _, own, options, method = CASES[name]
    _, keywords, terms = VARIANTS[variant]
    if variant == "sparse" and name in _ON_LOG_RATES:
        method = method | {"zero_deaths": 0.5}
    data = crossed_data(name, variant) if data is None else data
    # A fit that is cut short by maxiter says only that.
    codes = ["not-converged"] if "maxiter" in extra else codes_for((name, variant), FIT_WARNINGS)
    with expect_warnings(*codes):
        model = estimator.from_formula((formula or own) + terms, data, **options, **keywords)
        return model.fit(**method, **extra)


crossed_fit = cache(crossed_refit)
