"""The simulations of calibration.py, each with a known truth.

A study prepares a function that simulates one data set, fits it, and returns the calls to judge.
A call says whether each of its intervals holds the truth, or whether its test rejects at 5%.
"""

import re
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import glmmort as gm

# The share of the Danish population, and the person-years of the portfolio.
SIZES = {"national": (1.0, 8e7), "small": (1 / 100, 1e6)}
Calls = dict[str, Callable[[], Any]]
Replicate = Callable[[np.random.Generator], Calls]
Fitter = Callable[[pd.DataFrame], Any]


class Study(NamedTuple):
    """``prepare`` takes the name of a size. With ``least``, any coverage from that on passes."""

    name: str
    kind: str
    prepare: Callable[[str], Replicate]
    replicates: int
    least: float | None = None


def danes(size: str, sexes: tuple[str, ...] = ("male",), ages: int = 1) -> pd.DataFrame:
    """Ages 60-89 in 1990-2012, with deaths and exposure scaled to the size."""
    data = gm.datasets.load_denmark().query("60 <= age < 90 and year >= 1990 and sex in @sexes")
    data = data.assign(**{x: data[x] * SIZES[size][0] for x in ("deaths", "exposure")})
    return gm.aggregate(data, age=ages).assign(z=lambda x: np.cos(np.arange(len(x)) ** 2.0))


def portfolio(size: str) -> pd.DataFrame:
    return gm.datasets.simulate_portfolio(SIZES[size][1], 0).eval("deaths = true_rate * exposure")


def fitter(estimator: Any, formula: str = "1", fit: dict | None = None, **options: Any) -> Fitter:
    return lambda data: estimator.from_formula(f"deaths ~ {formula}", data, **options).fit(
        **(fit or {})
    )


def draw(rng: np.random.Generator, data: pd.DataFrame, noise: str = "poisson") -> pd.DataFrame:
    """Deaths about the expected ones in ``data``."""
    mu = data["deaths"].to_numpy()
    if noise == "binomial":
        lives = data["exposure"].round().clip(lower=1)
        return data.assign(
            exposure=lives, deaths=rng.binomial(lives.astype(int), mu / data["exposure"])
        )
    if noise == "lognormal":
        return data.assign(deaths=mu * rng.lognormal(0, mu.mean() ** -0.5, len(mu)))
    mixing = {"poisson": None, "scaled": mu / 1.5, "negative binomial": np.full(len(mu), 100)}[
        noise
    ]
    return data.assign(deaths=rng.poisson(mu if mixing is None else rng.gamma(mixing, mu / mixing)))


def holds(limits: Any, truth: Any) -> Any:
    """Whether each interval holds the truth; NaN where there is no interval."""
    lower, upper = np.asarray(limits, float).reshape(-1, 2).T
    truth = np.ravel(truth)
    return np.where(upper > lower, (lower <= truth) & (truth <= upper), np.nan)


def block_holds(limits: pd.DataFrame, truth: pd.Series, block: str) -> Any:
    names = truth.index[truth.index.str.split("[").str[0].isin(block.split(", "))]
    return holds(limits.reindex(names), truth[names])


def expected(fit: Fitter, data: pd.DataFrame) -> pd.DataFrame:
    return data.assign(deaths=fit(data).fittedvalues)


def parameters(
    fit: Fitter,
    blocks: str,
    source: Callable = danes,
    noise: str = "poisson",
    model: Fitter | None = None,
) -> Callable[[str], Replicate]:
    """The intervals of parameters and rates. The truth is the estimate from the expected deaths."""

    def prepare(size: str) -> Replicate:
        data = source(size) if source is portfolio else expected(model or fit, source(size))
        truth = fit(data)
        rates = truth.predict(data, "rate")

        def replicate(rng: np.random.Generator) -> Calls:
            res = fit(draw(rng, data, noise))
            calls = {
                x: lambda x=x: block_holds(res.conf_int(), truth.params, x)
                for x in blocks.split("; ")
            }
            return calls | {
                "rates": lambda: holds(res.get_prediction(data, "rate").conf_int(), rates)
            }

        return replicate

    return prepare


def apc_contrasts(size: str) -> Replicate:
    data = expected(APC, danes(size))
    truth = APC(data)
    calls = {
        "`net_drift`": lambda x: x.net_drift().to_frame().T,
        "`second_differences`": lambda x: x.second_differences("cohort"),
        "`mean_reduction`": lambda x: (
            x.mean_reduction().rename({"reduction": "estimate"}).to_frame().T
        ),
    }

    def judge(res: Any, call: Callable) -> Any:
        true = call(truth)["estimate"]
        return holds(call(res).reindex(true.index)[["lower", "upper"]], true)

    def replicate(rng: np.random.Generator) -> Calls:
        res = APC(draw(rng, data))
        return {name: partial(judge, res, call) for name, call in calls.items()}

    return replicate


def bootstraps(size: str) -> Replicate:
    data = expected(LEE_CARTER, danes(size, ages=5))
    truth = LEE_CARTER(data).params

    def replicate(rng: np.random.Generator) -> Calls:
        res = LEE_CARTER(draw(rng, data))
        return {
            f"`{kind}`": lambda kind=kind: holds(
                res.bootstrap(300, rng, kind, progress=False).conf_int(), truth
            )
            for kind in ("semiparametric", "parametric", "residual")
        }

    return replicate


def forecasts(size: str) -> Replicate:
    """Lee-Carter with 30 years of a random walk, and the true rates of the next ten."""
    one_year = danes(size, ages=5).query("year == 2000")
    beta = np.linspace(1.4, 0.6, len(one_year))

    def replicate(rng: np.random.Generator) -> Calls:
        change = np.exp(np.outer(np.cumsum(rng.normal(-0.015, 0.02, 40)), beta))
        years = [
            one_year.assign(year=t, deaths=one_year["deaths"] * x) for t, x in enumerate(change)
        ]
        res = LEE_CARTER(draw(rng, pd.concat(years[:30], ignore_index=True)))
        rates = (one_year.eval("deaths / exposure").to_numpy() * change[30:]).T
        table = gm.LifeTable.from_rates(rates[:, -1], one_year["age"], closure="constant")
        wide = {"drift_uncertainty": True}

        def cover(future: Any) -> Any:
            limits = future.conf_int()
            return holds(np.stack([limits["lower"], limits["upper"]], axis=-1), rates)

        def expectancy() -> Any:
            tables = res.simulate(10, 500, rng, **wide).life_table(39, closure="constant")
            return holds(tables.conf_int()[["lower", "upper"]], table.life_expectancy())

        def with_bootstrap() -> Any:
            return cover(res.bootstrap(40, rng, progress=False).simulate(10, 500, rng, **wide))

        return {
            "`forecast`": lambda: cover(res.forecast(10)),
            "with `drift_uncertainty`": lambda: cover(res.forecast(10, **wide)),
            "`simulate` with it: life expectancy": expectancy,
            "`bootstrap().simulate` with it": with_bootstrap,
        }

    return replicate


def far_forecasts(history: int, steps: int, uncertainty: str) -> Callable[[str], Replicate]:
    """Lee-Carter with some years of a random walk, and the true rates some years later."""

    def prepare(size: str) -> Replicate:
        one_year = danes(size, ages=5).query("year == 2000")
        beta, rates = np.linspace(1.4, 0.6, len(one_year)), one_year.eval("deaths / exposure")

        def replicate(rng: np.random.Generator) -> Calls:
            change = np.exp(np.outer(np.cumsum(rng.normal(-0.015, 0.02, history + steps)), beta))
            years = [
                one_year.assign(year=t, deaths=one_year["deaths"] * change[t])
                for t in range(history)
            ]
            res = LEE_CARTER(draw(rng, pd.concat(years, ignore_index=True)))

            def cover() -> Any:
                limits = res.forecast(steps, uncertainty=uncertainty, shocks=[]).conf_int()
                return holds(limits.xs(history + steps - 1, axis=1, level=1), rates * change[-1])

            return {f'`"{uncertainty}"`, year {steps}': cover}

        return replicate

    return prepare


def graduation(size: str) -> Replicate:
    """One year whose rates follow Makeham's law."""
    data = danes(size).query("year == 2000")
    data = data.assign(rate=2e-3 + 2.5e-5 * np.exp(0.1 * data["age"])).eval(
        "deaths = rate * exposure"
    )

    def replicate(rng: np.random.Generator) -> Calls:
        rows = draw(rng, data).drop(columns="rate")
        smooth = partial(gm.graduate, rows, "whittaker_poisson")
        return {
            "`smr`": lambda: holds(gm.smr(rows, data)[["lower", "upper"]], 1),
            "`graduate`": lambda: holds(smooth()[["rate_lower", "rate_upper"]], data["rate"]),
        }

    return replicate


def tests(
    null: Fitter,
    larger: Fitter,
    term: str | None,
    source: Callable = danes,
    noise: str = "poisson",
    **more: Callable,
) -> Callable[[str], Replicate]:
    """Tests of ``larger`` on deaths simulated from ``null``."""

    def prepare(size: str) -> Replicate:
        data = expected(null, source(size))

        def replicate(rng: np.random.Generator) -> Calls:
            rows = draw(rng, data, noise)
            res = larger(rows)
            calls = {"`compare_lr_test`": lambda: res.compare_lr_test(null(rows))[1] < 0.05}
            if term:
                calls["`wald_test_terms`"] = partial(term_test, res, term)
            return calls | {f"`{name}`": partial(call, res) for name, call in more.items()}

        return replicate

    return prepare


def term_test(res: Any, term: str) -> bool:
    """Whether one row of ``wald_test_terms`` rejects, with only the warnings that concern it."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        pvalue = res.wald_test_terms().table["pvalue"][term]
    for warning in caught:
        named = re.findall(r"This concerns the test of (.*?)\. ", str(warning.message))
        if not named or term in ", ".join(named).split(", "):
            warnings.warn(warning.message, stacklevel=1)
    return pvalue < 0.05


def in_groups(size: str) -> pd.DataFrame:
    return danes(size, ages=5).assign(group=lambda x: np.arange(len(x)) % 4)


LEE_CARTER, APC = fitter(gm.LeeCarter), fitter(gm.APC)
GLM = partial(fitter, gm.MortalityGLM)
AGE_PERIOD, SCALED, LOGS = "C(age) + C(year)", {"scale": "X2"}, {"zero_deaths": 0.5}
PRODUCT, THREE = "alpha; beta; kappa", "age, period, cohort"
TWO_SEXES = partial(danes, sexes=("female", "male"))
BY_YEAR = {"cov_type": "cluster", "cov_kwds": {"groups": "year"}}


def selection(**fit: Any) -> Callable[[str], Replicate]:
    return parameters(fitter(gm.SelectLeeCarter, fit=fit), "alpha; beta, kappa; select", portfolio)


def law(name: str, **fit: Any) -> Fitter:
    return fitter(gm.MortalityLaw, fit=fit, law=name)


def last_year(size: str) -> pd.DataFrame:
    return danes(size).query("year >= 2008")


def makeham(size: str) -> pd.DataFrame:
    return last_year(size).eval("deaths = (0.005 + 1e-5 * exp(0.11 * age)) * exposure")


INTERVALS = {
    "Linear formula": (
        parameters(GLM("age + I(year - 2000) + z"), "Intercept, age, I(year - 2000), z"),
        500,
    ),
    'with `scale="X2"`': (
        parameters(GLM("age + year + z", SCALED), "age, year, z", noise="scaled"),
        500,
    ),
    "with `HC0`": (
        parameters(GLM("age + year + z", {"cov_type": "HC0"}), "age, year, z", noise="scaled"),
        500,
    ),
    "clustered by year": (parameters(GLM("age + z", BY_YEAR), "age, z", noise="scaled"), 500),
    "Lee-Carter": (parameters(LEE_CARTER, PRODUCT), 300),
    "binomial": (
        parameters(fitter(gm.LeeCarter, family="binomial"), "alpha, beta, kappa", noise="binomial"),
        200,
    ),
    "negative binomial": (
        parameters(
            fitter(gm.LeeCarter, family="nb"), "alpha, beta, kappa", noise="negative binomial"
        ),
        200,
    ),
    "Lee-Carter, `HC0`": (
        parameters(fitter(gm.LeeCarter, fit={"cov_type": "HC0"}), "alpha, beta, kappa"),
        200,
    ),
    "SVD": (
        parameters(fitter(gm.LeeCarter, fit={"method": "svd", **LOGS}), PRODUCT, model=LEE_CARTER),
        200,
    ),
    "two factors": (parameters(fitter(gm.LeeCarter, n_factors=2), "beta2, kappa2"), 100),
    "Li-Lee": (parameters(fitter(gm.LiLee, population="sex"), "B, K; beta, kappa", TWO_SEXES), 100),
    "Selection": (selection(), 300),
    "`two_stage_printed`": (selection(method="two_stage_printed", **LOGS), 100),
    "`two_stage`": (selection(method="two_stage", **LOGS), 100),
    "`two_stage_svd`": (selection(method="two_stage_svd", **LOGS), 100),
    "monotone": (selection(monotone=True), 100),
    "Reduced selection": (
        parameters(fitter(gm.ReducedSelect), "alpha, beta, kappa", lambda x: portfolio(x)),
        200,
    ),
    "APC": (parameters(APC, THREE), 200),
    "APC contrasts": (apc_contrasts, 500),
    "`constrained`": (parameters(fitter(gm.APC, fit={"method": "constrained"}), THREE), 200),
    "`lognormal`": (parameters(fitter(gm.APC, errors="lognormal"), THREE, noise="lognormal"), 200),
    "`sequential_apc`": (
        parameters(fitter(gm.APC, fit={"method": "sequential_apc"}), THREE, model=APC),
        200,
    ),
    "`sequential_acp`": (
        parameters(fitter(gm.APC, fit={"method": "sequential_acp"}), THREE, model=APC),
        200,
    ),
    "Renshaw-Haberman": (parameters(fitter(gm.RenshawHaberman), "alpha, beta, kappa, gamma"), 60),
    "with no cohort trend": (
        parameters(fitter(gm.RenshawHaberman, cohort_trend="zero"), "alpha, beta, kappa, gamma"),
        100,
    ),
    "CBD M7": (parameters(fitter(gm.CBD, variant="M7"), "kappa1, kappa2, kappa3, gamma"), 200),
    "Plat": (parameters(fitter(gm.Plat), "alpha, kappa1, kappa2, kappa3, gamma"), 200),
    "Gompertz law": (parameters(law("gompertz"), "a, b", last_year), 300),
    "by the relative loss": (parameters(law("gompertz", loss="relative"), "a, b", last_year), 300),
    "Makeham law": (parameters(law("makeham"), "a, b, c", makeham), 200),
    "Bootstrap of Lee-Carter": (bootstraps, 50),
    "Forecast of Lee-Carter": (forecasts, 300),
    "Forecast from ten years": (far_forecasts(10, 20, "full"), 1000),
    "Forecast from 30 years": (far_forecasts(30, 10, "calibrated"), 200),
    "Small populations": (graduation, 500),
}
TESTS = {
    "A covariate": (
        tests(
            LEE_CARTER,
            fitter(gm.LeeCarter, "z"),
            "z",
            t_test=lambda x: x.t_test("z = 0").pvalue < 0.05,
            wald_test=lambda x: x.wald_test("z = 0").pvalue < 0.05,
        ),
        1000,
    ),
    "A factor": (
        tests(
            GLM("age + year"),
            GLM("age + year + C(group)"),
            "C(group)",
            in_groups,
            t_test_pairwise=lambda x: x.t_test_pairwise("C(group)").result_frame["reject-hs"].any(),
        ),
        1000,
    ),
    'The period, with `scale="X2"`': (
        tests(GLM("age", SCALED), GLM("age + C(year)", SCALED), "C(year)", noise="scaled"),
        1000,
    ),
    "The period, with `HC0`": (
        tests(GLM("age"), GLM("age + C(year)", {"cov_type": "HC0"}), "C(year)"),
        200,
    ),
    "The cohort effect of APC": (
        tests(
            GLM(AGE_PERIOD),
            APC,
            "cohort",
            deviance_table=lambda x: x.deviance_table().loc["age-period", "pvalue"] < 0.05,
        ),
        600,
    ),
    "A covariate, with `lognormal`": (
        tests(
            fitter(gm.APC, errors="lognormal"),
            fitter(gm.APC, "z", errors="lognormal"),
            "z",
            noise="lognormal",
        ),
        600,
    ),
    "Equal loadings": (tests(GLM(AGE_PERIOD), LEE_CARTER, "beta (all equal)"), 600),
    "One product against none": (tests(GLM("C(age)"), LEE_CARTER, "kappa"), 600),
    "Two products against one": (
        tests(LEE_CARTER, fitter(gm.LeeCarter, n_factors=2), "kappa2"),
        600,
    ),
    "The period, negative binomial": (
        tests(
            GLM("C(age)", family="nb"),
            GLM(AGE_PERIOD, family="nb"),
            "C(year)",
            noise="negative binomial",
        ),
        400,
    ),
    'the same with `scale="X2"`': (
        tests(
            GLM("C(age)", SCALED, family="nb"),
            GLM(AGE_PERIOD, SCALED, family="nb"),
            "C(year)",
            noise="negative binomial",
        ),
        400,
    ),
    "The selection effect": (
        tests(LEE_CARTER, fitter(gm.SelectLeeCarter), "select", portfolio),
        600,
    ),
    "Negative binomial against Poisson": (
        tests(LEE_CARTER, fitter(gm.LeeCarter, family="nb"), None),
        600,
    ),
    "the same with few parameters": (
        tests(GLM("age + year"), GLM("age + year", family="nb"), None),
        600,
    ),
    "Makeham against Gompertz": (tests(law("gompertz"), law("makeham"), None, last_year), 400),
}
STUDIES = [
    Study(name, kind, prepare, replicates)
    for kind, studies in (("interval", INTERVALS), ("test", TESTS))
    for name, (prepare, replicates) in studies.items()
]
