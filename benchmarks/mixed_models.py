"""The coverage of `variance_components`, and the size of the test of a covariate of areas.

Run as ``python benchmarks/mixed_models.py [replicates]``. Each area has 1,000 person-years at each
of eight ages, and an income that has no effect.
"""

import sys

import numpy as np
import pandas as pd
from scipy import stats

import glmmort as gm

AGES = np.arange(50, 90, 5)


def replicate(rng: np.random.Generator, count: int, sd: float) -> dict[str, bool]:
    area, age = np.repeat(np.arange(count), len(AGES)), np.tile(AGES, count)
    deaths = rng.poisson(1000 * np.exp(-10 + 0.09 * age + rng.normal(0, sd, count)[area]))
    data = pd.DataFrame({"area": area, "age": age, "income": rng.normal(size=count)[area]})
    data = data.assign(deaths=deaths, exposure=1000.0)
    fit = gm.glm("deaths ~ age + income + random(area)", data).fit()
    _, lower, upper = fit.variance_components().iloc[0]
    test = fit.drop1("income").iloc[0]
    return {
        "interval holds sd": lower <= sd <= upper,
        "drop1 rejects": test.pvalue < 0.05,
        "z test rejects": fit.pvalues["income"] < 0.05,
        "chi-squared of lr rejects": stats.chi2(1).sf(test.lr) < 0.05,
    }


def main(replicates: int) -> None:
    rng, rates = np.random.default_rng(1), {}
    with gm.silence("zero-variance", "overdispersion"):
        for count in (8, 40):
            for sd in (0.0, 0.05, 0.2):
                outcomes = pd.DataFrame([replicate(rng, count, sd) for _ in range(replicates)])
                rates[count, sd] = 100 * outcomes.mean()
    print(pd.DataFrame(rates).T.rename_axis(["areas", "sd"]).round(1).to_string())


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 500)
