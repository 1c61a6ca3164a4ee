"""Sound, everyday calls from five ordinary analyses. None of them may warn."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from support import shared

import glmmort as gm

DENMARK = gm.datasets.load_denmark()


def sample(data, deaths, seed, ratio=1.0):
    """A population with about this many deaths, whose rates are ``ratio`` times the data's."""
    share = deaths / data["deaths"].sum()
    drawn = np.random.default_rng(seed).poisson(data["deaths"] * share * ratio)
    return data.assign(deaths=drawn, exposure=data["exposure"] * share)


@cache
def national_forecast():
    men = DENMARK.query("sex == 'male' and 55 <= age <= 95")
    return {"men": men, "fit": gm.LeeCarter.from_formula("deaths ~ 1", men).fit(scale="X2")}


@cache
def simulated_cohort():
    adults = DENMARK.query("30 <= age <= 89 and year >= 2003")
    ratios = {"never": 0.7, "former": 1.0, "light": 1.3, "current": 1.8}
    groups = [
        sample(adults, 1200, seed, ratio).assign(smoker=smoker)
        for seed, (smoker, ratio) in enumerate(ratios.items())
    ]
    return cohort_study(pd.concat(groups, ignore_index=True))


@cache
def nhanes_cohort():
    return cohort_study(shared("data/nhanes_smoker.csv").query("smoker != 'unknown'"))


def cohort_study(cohort):
    return {
        "cohort": cohort,
        "smaller": gm.glm("deaths ~ sex + smooth(age)", cohort).fit(),
        "fit": gm.glm("deaths ~ sex + smooth(age) + smoker", cohort).fit(),
    }


@cache
def insurer():
    cells = gm.datasets.simulate_portfolio(1e6, seed=1)
    return {
        "aggregate": gm.LeeCarter.from_formula("deaths ~ 1", cells, smooth=True).fit(),
        "fit": gm.SelectLeeCarter.from_formula("deaths ~ 1", cells, smooth=True).fit(),
    }


@cache
def simulated_town():
    nation = DENMARK.query("30 <= age <= 95 and year >= 2003")
    return town_study(sample(nation, 2500, 1, 1.1), nation)


@cache
def aabenraa():
    areas = shared("data/denmark_municipalities.csv.gz").query("30 <= age <= 95 and exposure > 0")
    nation = areas.groupby(["sex", "age", "year"], as_index=False)[["deaths", "exposure"]].sum()
    return town_study(areas.query("area == 'Aabenraa'").drop(columns="area"), nation)


def town_study(town, nation):
    fit = gm.glm("deaths ~ smooth(age)", town, reference=nation).fit()
    return {"town": town, "nation": nation, "fit": fit}


@cache
def age_period_cohort():
    women = DENMARK.query("sex == 'female' and 50 <= age <= 89 and 1978 <= year")
    groups = gm.aggregate(women, age=5, year=5)
    fit = gm.APC.from_formula("deaths ~ 1", groups).fit(scale="X2", use_t=True)
    return {"groups": groups, "fit": fit}


COHORT_CALLS = [
    "gm.anova(smaller, fit)",
    "gm.compare([smaller, fit])",
    "fit.drop1()",
    "fit.wald_test_terms()",
    "fit.rate_ratios()",
    "fit.get_margeff()",
    "fit.get_margeff(dummy=True)",
    "fit.t_test_pairwise('smoker')",
    "fit.standardize('smoker')",
    "gm.glm('deaths ~ sex + age + smoker', cohort).fit(cov_type='HC0').wald_test_terms()",
]
TOWN_CALLS = [
    "gm.smr(town, nation, by='sex')",
    "gm.glm('deaths ~ 1', town, reference=nation).fit().conf_int()",
    "gm.anova(gm.glm('deaths ~ 1', town, reference=nation).fit(), fit)",
    "fit.wald_test_terms()",
    "fit.get_prediction(town, 'rate').conf_int()",
    "gm.graduate(town.query('sex == \"male\" and year == 2011'), 'whittaker_poisson')",
]
CALLS = {
    national_forecast: [
        "fit.summary()",
        "fit.wald_test_terms()",
        "fit.drop1()",
        "fit.forecast(30).life_table(2040).life_expectancy(65)",
        "fit.forecast(30, uncertainty='full').conf_int()",
        "fit.forecast(30, uncertainty='calibrated').conf_int()",
        "fit.simulate(30, 100, 1, drift_uncertainty=True).life_table(2030).conf_int()",
        "gm.compare([fit, gm.APC.from_formula('deaths ~ 1', men).fit()], criterion='qaic')",
        "gm.LeeCarter.from_formula('deaths ~ 1', DENMARK.query('sex == \"male\" and age < 90 and"
        " year >= 2000')).fit()",
        "gm.LiLee.from_formula('deaths ~ 1', DENMARK.query('50 <= age < 90'), population='sex')"
        ".fit()",
        "gm.glm('deaths ~ sex + C(age) + bilinear(age, year)', DENMARK.query('60 <= age < 90'))"
        ".fit().rate_ratios()",
    ],
    simulated_cohort: COHORT_CALLS,
    nhanes_cohort: COHORT_CALLS,
    insurer: [
        "fit.wald_test_terms()",
        "gm.anova(aggregate, fit)",
        "gm.compare([aggregate, fit])",
        "fit.select_factors(alpha=0.05)",
        "fit.select_period()",
        "fit.select_table(2014).premium(40, 0.04, term=20)",
        "fit.forecast(10, uncertainty='full').conf_int()",
    ],
    simulated_town: TOWN_CALLS,
    aabenraa: TOWN_CALLS,
    age_period_cohort: [
        "fit.deviance_table()",
        "fit.drop1()",
        "fit.wald_test_terms()",
        "fit.net_drift()",
        "fit.second_differences('cohort')",
        "gm.APC.from_formula('deaths ~ 1', groups, smooth=True).fit(scale='X2').summary()",
    ],
}


@pytest.mark.parametrize(
    ("analysis", "call"), [(analysis, call) for analysis, calls in CALLS.items() for call in calls]
)
def test_an_everyday_call_is_silent(analysis, call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        eval(call, {"gm": gm, "DENMARK": DENMARK, **analysis()})
    assert [str(record.message) for record in caught] == []
