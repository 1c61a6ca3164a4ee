"""The simulations of calibration.py for smooth and random terms, and for references.

A smoother is biased at some values and cautious at others, so its intervals are judged by their
average over the values. The truths are formulas, and owe nothing to our splines.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from calibration_studies import (
    APC,
    GLM,
    SIZES,
    Calls,
    Replicate,
    Study,
    danes,
    draw,
    fitter,
    holds,
    portfolio,
    term_test,
)

import glmmort as gm

SMOOTH_LEE_CARTER = fitter(gm.LeeCarter, smooth=True)


def alpha(age: Any) -> Any:
    """Log rates with the fall after birth, a hump at 21, and a rise that bends."""
    young = 0.006 * (1 + 30.0 * age) ** -0.8 + 5e-4 * np.exp(-(((age - 21) / 5) ** 2))
    return np.log(young + 2.5e-5 * np.exp(0.1 * age + 0.15 * np.sin(age / 6)))


def beta(age: Any) -> Any:
    return 1 + 0.5 * np.cos((age - 62) / 12)


def walk(rng: np.random.Generator, count: int) -> np.ndarray:
    return np.cumsum(rng.normal(-0.02, 0.02, count))


def simulated(rng: np.random.Generator, data: pd.DataFrame, log_rate: Any) -> pd.DataFrame:
    return draw(rng, data.assign(deaths=data["exposure"] * np.exp(log_rate)))


def effect_holds(res: Any, name: str, truth: Any) -> Any:
    return holds(res.effects(name)[["lower", "upper"]], truth)


def rates_hold(res: Any, log_rate: Any) -> Any:
    return holds(res.get_prediction(which="linear").conf_int(), log_rate)


def all_ages(size: str) -> pd.DataFrame:
    data = gm.datasets.load_denmark().query("sex == 'male' and age < 95 and year >= 1990")
    return data.assign(exposure=data["exposure"] * SIZES[size][0])


def curves(size: str) -> Replicate:
    data = danes(size, ("female", "male")).assign(region=lambda x: np.arange(len(x)) % 17)
    ages, male = np.arange(60, 90), data["sex"] == "male"
    surface = 0.15 * np.sin(data["age"] / 7 + data["year"] / 6) - 0.02 * (data["year"] - 2000)

    def replicate(rng: np.random.Generator) -> Calls:
        regions = rng.normal(0, 0.15, 17)
        log_rate = alpha(data["age"]) + 0.4 * male + regions[data["region"]]
        res = GLM("sex + smooth(age) + random(region)")(simulated(rng, data, log_rate))
        both = alpha(data["age"]) + surface
        return {
            "`smooth(age)`": lambda: effect_holds(
                res, "smooth(age)", alpha(ages) - alpha(ages).mean()
            ),
            "`random(region)`": lambda: effect_holds(res, "random(region)", regions),
            "rates": lambda: rates_hold(res, log_rate),
            "`smooth(age, year)`": lambda: rates_hold(
                GLM("smooth(age, year)")(simulated(rng, data, both)), both
            ),
        }

    return replicate


def lee_carter(source: Callable[[str], pd.DataFrame]) -> Callable[[str], Replicate]:
    def prepare(size: str) -> Replicate:
        data = source(size)
        ages, t = np.unique(data["age"]), data["year"] - 1990

        def replicate(rng: np.random.Generator) -> Calls:
            kappa = walk(rng, 33)
            kappa -= kappa[:23].mean()
            log_rate = alpha(data["age"]) + beta(data["age"]) * kappa[t]
            res, total = SMOOTH_LEE_CARTER(simulated(rng, data, log_rate)), beta(ages).sum()
            future = np.exp(alpha(ages)[:, None] + np.outer(beta(ages), kappa[23:]))

            def forecast_holds() -> Any:
                limits = res.forecast(10, drift_uncertainty=True).conf_int()
                return holds(np.stack([limits["lower"], limits["upper"]], -1), future)

            truths = {"alpha": alpha(ages), "beta": beta(ages) / total, "kappa": kappa[:23] * total}
            calls = {name: partial(effect_holds, res, name, x) for name, x in truths.items()}
            return calls | {"rates": lambda: rates_hold(res, log_rate), "forecast": forecast_holds}

        return replicate

    return prepare


def cohort_model(estimator: Any, loading: Callable) -> Callable[[str], Replicate]:
    def prepare(size: str) -> Replicate:
        data = danes(size)
        born = data["year"] - data["age"]

        def replicate(rng: np.random.Generator) -> Calls:
            period = loading(data["age"]) * walk(rng, 23)[data["year"] - 1990]
            log_rate = alpha(data["age"]) + period + 0.08 * np.sin(born / 4)
            res = fitter(estimator, smooth=True)(simulated(rng, data, log_rate))
            return {"rates": lambda: rates_hold(res, log_rate)}

        return replicate

    return prepare


def selection(size: str) -> Replicate:
    data = portfolio(size)
    rates = data.query("year == 2005").pivot(index="age", columns="duration", values="true_rate")
    truth = rates.div(rates.iloc[:, -1], axis=0)

    def replicate(rng: np.random.Generator) -> Calls:
        res = fitter(gm.SelectLeeCarter, smooth=True)(draw(rng, data))

        def factors_hold() -> Any:
            limits = res.select_factors(alpha=0.05)
            return holds(np.stack([limits["lower"], limits["upper"]], -1), truth)

        return {
            "select factors": factors_hold,
            "rates": lambda: rates_hold(res, np.log(data["true_rate"])),
        }

    return replicate


def with_reference(size: str) -> Replicate:
    """A ratio that bends with age, to a Lee-Carter nation of 20 times the Danish size."""
    data = danes(size)
    nation = danes("national").eval("exposure = exposure * 20")
    ages, t = np.arange(60, 90), data["year"] - 1990
    ratio = 0.15 * np.cos(ages / 8)

    def replicate(rng: np.random.Generator) -> Calls:
        kappa = walk(rng, 33)
        log_rate = alpha(data["age"]) + beta(data["age"]) * kappa[t]
        reference = fitter(gm.LeeCarter)(simulated(rng, nation, log_rate))
        log_rate = log_rate + ratio[data["age"] - 60]
        res = GLM("smooth(age)", reference=reference)(simulated(rng, data, log_rate))
        future = np.exp((alpha(ages) + ratio)[:, None] + np.outer(beta(ages), kappa[23:]))

        def forecast_holds() -> Any:
            limits = res.forecast(10, drift_uncertainty=True).conf_int()
            return holds(np.stack([limits["lower"], limits["upper"]], -1), future)

        return {"rates": lambda: rates_hold(res, log_rate), "forecast": forecast_holds}

    return replicate


def autoregressive(phi: float) -> Callable[[str], Replicate]:
    """The lung cancer table, with a new AR(1) cohort effect of innovation sd 0.1 each time."""

    def prepare(size: str) -> Replicate:
        data = gm.datasets.load_lung_cancer()
        fit = APC(data)
        born, cohorts = data["year"] - data["age"], fit.effects("cohort")["estimate"]
        rest = fit.fittedvalues / np.exp(born.map(cohorts)) * SIZES[size][0]
        steps = np.arange(len(cohorts))
        covariance = 0.01 / (1 - phi**2) * phi ** abs(steps[:, None] - steps)

        def replicate(rng: np.random.Generator) -> Calls:
            effect = pd.Series(rng.multivariate_normal(0 * steps, covariance), cohorts.index)
            rows = draw(rng, data.assign(deaths=rest * np.exp(born.map(effect))))
            res = fitter(gm.APC, fit={"method": "autoregressive"})(rows)
            return {"cohort": lambda: holds(res.effects("cohort")[["lower", "upper"]], effect)}

        return replicate

    return prepare


def term(
    fit: Callable, name: str, log_rate: Callable, source: Callable = danes
) -> Callable[[str], Replicate]:
    """The test of a term that the true ``log_rate``, of a generator and the rows, lacks."""

    def prepare(size: str) -> Replicate:
        data = source(size).assign(region=lambda x: np.arange(len(x)) % 17)

        def replicate(rng: np.random.Generator) -> Calls:
            res = fit(simulated(rng, data, log_rate(rng, data)))
            return {"`wald_test_terms`": partial(term_test, res, name)}

        return replicate

    return prepare


def by_age(rng: np.random.Generator, data: pd.DataFrame) -> Any:
    return alpha(data["age"])


def by_age_and_year(rng: np.random.Generator, data: pd.DataFrame) -> Any:
    return alpha(data["age"]) + walk(rng, 23)[data["year"] - data["year"].min()]


INTERVALS = {
    "Smooth and random terms": (curves, 100),
    "Smooth Lee-Carter": (lee_carter(danes), 200),
    "the same from age 0": (lee_carter(all_ages), 100),
    "Smooth selection": (selection, 100),
    "Smooth APC": (cohort_model(gm.APC, lambda age: 1), 50),
    "Smooth Renshaw-Haberman": (cohort_model(gm.RenshawHaberman, beta), 50),
    "A smooth ratio to a reference": (with_reference, 200),
}
TESTS = {
    "A smooth covariate": term(GLM("smooth(age) + smooth(z)"), "smooth(z)", by_age),
    "A random effect": term(GLM("smooth(age) + random(region)"), "random(region)", by_age),
    "Smooth kappa": term(SMOOTH_LEE_CARTER, "kappa", by_age),
    "Smooth beta, all equal": term(SMOOTH_LEE_CARTER, "beta (all equal)", by_age_and_year),
    "Smooth select effect": term(
        GLM("smooth(age) + select(age, duration, smooth=True)"), "select", by_age, portfolio
    ),
    "Smooth cohort effect": term(fitter(gm.APC, smooth=True), "cohort", by_age_and_year),
}
SMOOTH_STUDIES = [
    *(Study(name, "interval", *study, 0.90) for name, study in INTERVALS.items()),
    *(
        Study(f"`autoregressive`, phi {phi}", "interval", autoregressive(phi), 200, least)
        for phi, least in ((0, 0.93), (0.5, 0.93), (0.9, 0.85))
    ),
    *(Study(name, "test", prepare, 400) for name, prepare in TESTS.items()),
]
