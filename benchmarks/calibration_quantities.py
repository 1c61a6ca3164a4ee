"""The studies of calibration.py on what is read off a fit, such as life expectancies and ratios.

The truth is the same call on a fit to the expected deaths.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from calibration_studies import (
    Calls,
    Fitter,
    Replicate,
    Study,
    danes,
    draw,
    expected,
    fitter,
    holds,
    portfolio,
)

import glmmort as gm

SEXES = ("female", "male")
KIND = "quantity"
DRAWS = 500
# Each call gives columns of estimates and of their lower and upper limits.
Quantity = Callable[[Any, np.random.Generator], pd.DataFrame]


def both_sexes(size: str) -> pd.DataFrame:
    return danes(size, SEXES)


def years(res: Any, columns: list[str], **options: Any) -> pd.DataFrame:
    return res.life_expectancy(60, by="sex", base="female", term=30, **options)[columns]


def premiums(res: Any, rng: np.random.Generator, **options: Any) -> pd.DataFrame:
    """Men's premium, and its excess over women's."""

    def values(source: Any) -> np.ndarray:
        women, men = (source.life_table(sex=x, **options).premium(60, 0.03, term=25) for x in SEXES)
        return np.array([men, men - women])

    limits = np.quantile(values(res.sample(DRAWS, rng)), [0.025, 0.975], axis=1)
    return pd.DataFrame(np.column_stack([values(res), *limits]))


def margins(res: Any, _: np.random.Generator) -> pd.DataFrame:
    found = res.get_margeff(weights="exposure")
    return pd.concat([found.margeff, found.conf_int()], axis=1)


def standardised(res: Any, _: np.random.Generator) -> pd.DataFrame:
    found = res.standardize("sex", "ESP2013")
    rates, differences = found[["rate", "lower", "upper"]], found.filter(like="difference")
    return pd.DataFrame(np.vstack([rates, differences]))


def ratios(res: Any, prefix: str = "") -> pd.DataFrame:
    return res.rate_ratios("sex", by="age")[["ratio", f"{prefix}lower", f"{prefix}upper"]]


def of_two_sexes(**date: Any) -> dict[str, Quantity]:
    differences = ["difference", "difference_lower", "difference_upper"]
    return {
        "`life_expectancy`": lambda res, _: years(res, ["estimate", "lower", "upper"], **date),
        "its difference": lambda res, _: years(res, differences, **date),
        "premiums from `sample`": partial(premiums, **date),
        "`rate_ratios` by age": lambda res, _: ratios(res),
        "`standardize`": standardised,
        "`get_margeff` by variable": margins,
    }


def judged(res: Any, truth: pd.DataFrame, call: Quantity, rng: Any, whole: bool = False) -> Any:
    inside = holds(call(res, rng).reindex(truth.index).iloc[:, 1:], truth.iloc[:, 0])
    return np.nanmin(inside) if whole else inside


def study(
    fit: Fitter,
    quantities: dict[str, Quantity],
    source: Callable[[str], pd.DataFrame] = both_sexes,
    curves: dict[str, Quantity] | None = None,
) -> Callable[[str], Replicate]:
    """The ``curves`` count as covered only if all their points are."""

    def prepare(size: str) -> Replicate:
        data = source(size) if source is portfolio else expected(fit, source(size))
        true_fit, calls = fit(data), quantities | (curves or {})
        truths = {name: call(true_fit, np.random.default_rng(0)) for name, call in calls.items()}

        def replicate(rng: np.random.Generator) -> Calls:
            res = fit(draw(rng, data))
            return {
                name: partial(judged, res, truths[name], call, rng, name not in quantities)
                for name, call in calls.items()
            }

        return replicate

    return prepare


def on_fitted_reference(size: str) -> Replicate:
    """A town's constant ratio to a curve that is fitted to twice as many deaths as its own."""
    curve = fitter(gm.MortalityGLM, "sex * (age + I(age**2))")
    town = expected(curve, danes(size, SEXES).query("year >= 2008"))
    other = town.assign(deaths=town["deaths"] * 2, exposure=town["exposure"] * 2)
    quantities = of_two_sexes() | {
        "rates": lambda res, _: res.get_prediction(town, "rate").summary_frame().iloc[:, [0, 2, 3]]
    }
    true_fit = gm.glm("deaths ~ 1", town, reference=curve(other)).fit()
    truths = {name: call(true_fit, np.random.default_rng(0)) for name, call in quantities.items()}

    def replicate(rng: np.random.Generator) -> Calls:
        with gm.silence("uncertain-reference"):  # It is about the ratio's own interval.
            res = gm.glm("deaths ~ 1", draw(rng, town), reference=curve(draw(rng, other))).fit()
        return {name: partial(judged, res, truths[name], x, rng) for name, x in quantities.items()}

    return replicate


def with_yearly_shocks(size: str) -> Replicate:
    """Ten years of a straight trend, whose log rates all have a shock of 3% each year."""
    data = expected(TREND, danes(size, ages=5).query("year >= 2002"))
    usual = TREND(data).predict({"age": [60, 70, 80], "year": 2007}, "rate")

    def replicate(rng: np.random.Generator) -> Calls:
        shocks = np.exp(rng.normal(0, 0.03, 11))[data["year"] - 2002]
        seen = draw(rng, data.assign(deaths=data["deaths"] * shocks))
        baseline, last = TREND(seen[seen["year"] < 2012]), seen[seen["year"] == 2012]

        def ordinary(by: str | None) -> Any:
            found = gm.excess(last, baseline, by)
            return (found["lower"] <= 0) & (found["upper"] >= 0)

        def without_years() -> Any:
            res = gm.glm("deaths ~ C(age) + year + random(year)", seen).fit()
            rows = {"age": [60, 70, 80], "year": 2007}
            return holds(res.get_prediction(rows, "rate", exclude="random(year)").conf_int(), usual)

        return {
            "`excess`": partial(ordinary, None),
            "`excess` by age": partial(ordinary, "age"),
            "`exclude=` a random year": without_years,
        }

    return replicate


def ratio_to_table(size: str) -> Replicate:
    table = danes("national").groupby("age")[["deaths", "exposure"]].sum()
    fit = fitter(gm.MortalityGLM, "sex * age", reference=table["deaths"] / table["exposure"])

    def ratio(res: Any, _: np.random.Generator) -> pd.DataFrame:
        return res.get_prediction(which="ratio").summary_frame().iloc[:, [0, 2, 3]]

    return study(fit, {'`which="ratio"`': ratio})(size)


def select_premium(res: Any, rng: np.random.Generator) -> pd.DataFrame:
    ages = [30, 40, 50]
    drawn = res.sample(DRAWS, rng).select_table(2012).conf_int("premium", ages, 0.03, term=20)
    central = res.select_table(2012).premium(ages, 0.03, term=20)
    return pd.concat([central, drawn[["lower", "upper"]]], axis=1)


def forecast_years(size: str) -> Replicate:
    """Lee-Carter's rates, with an index that is a random walk, ten years after the data."""
    data = danes(size, ages=5)
    true_fit = gm.LeeCarter.from_formula("deaths ~ 1", data).fit()
    alpha, beta, kappa = (true_fit.effects(x)["estimate"] for x in ("alpha", "beta", "kappa"))
    steps = np.diff(kappa)

    def replicate(rng: np.random.Generator) -> Calls:
        walk = kappa.iloc[0] + np.cumsum([0, *rng.normal(steps.mean(), steps.std(ddof=1), 32)])
        log_rates = alpha[data["age"]].to_numpy() + beta[data["age"]] * walk[data["year"] - 1990]
        seen = draw(rng, data.assign(deaths=data["exposure"] * np.exp(log_rates.to_numpy())))
        res = gm.LeeCarter.from_formula("deaths ~ 1", seen, smooth=size == "small").fit()
        true_years = gm.LifeTable.from_rates(np.exp(alpha + beta * walk[-1])).life_expectancy(
            60, term=30
        )

        def judge() -> Any:
            found = res.forecast(10, uncertainty="full", shocks=[]).life_expectancy(
                60, year=2022, term=30
            )
            return holds(found[["lower", "upper"]], true_years)

        return {"`life_expectancy` in ten years": judge}

    return replicate


TREND = fitter(gm.MortalityGLM, "C(age) + year")
BAND = {"its simultaneous band": lambda res, _: ratios(res, "simultaneous_")}
INTERVAL = ["estimate", "lower", "upper"]
APC_FUNCTIONS: dict[str, Quantity] = {
    "`local_drifts`": lambda res, _: res.local_drifts()[INTERVAL],
    "`age_curve`": lambda res, _: res.age_curve(1926)[INTERVAL],
    "cohort ratios": lambda res, _: res.rate_ratios("cohort", 1926, drift="cohort").iloc[:, :3],
    "period ratios": lambda res, _: res.rate_ratios("period", 2000, drift="period").iloc[:, :3],
}
TABLES = dict(list(of_two_sexes().items())[:3])
QUANTITY_STUDIES = [
    Study(
        "Curves by sex",
        KIND,
        study(
            fitter(gm.MortalityGLM, "sex * bs(age, df=4) + year"),
            of_two_sexes(year=2005),
            curves=BAND,
        ),
        400,
    ),
    Study(
        "Smooth curves by sex",
        KIND,
        study(
            fitter(gm.MortalityGLM, "sex + smooth(age):sex + year"),
            of_two_sexes(year=2005),
            curves=BAND,
        ),
        400,
    ),
    Study(
        "Lee-Carter with sex",
        KIND,
        study(fitter(gm.LeeCarter, "sex"), of_two_sexes(year=2005)),
        400,
    ),
    Study(
        "Gompertz with sex",
        KIND,
        study(fitter(gm.MortalityLaw, "sex", law="gompertz"), TABLES),
        300,
    ),
    Study("A small fitted reference", KIND, on_fitted_reference, 600),
    Study("A reference table", KIND, ratio_to_table, 600),
    Study(
        "A smooth select table",
        KIND,
        study(
            fitter(gm.SelectLeeCarter, smooth=True),
            {"premiums from `sample`": select_premium},
            portfolio,
        ),
        800,
    ),
    Study("APC functions", KIND, study(fitter(gm.APC), APC_FUNCTIONS, danes), 400),
    Study("A trend with yearly shocks", KIND, with_yearly_shocks, 1500),
    Study("Lee-Carter, forecast", KIND, forecast_years, 600),
]
