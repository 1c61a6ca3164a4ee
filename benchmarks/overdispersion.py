"""How often a fit is said to be overdispersed, with Poisson deaths and with twice their variance.

Run ``python benchmarks/overdispersion.py [replicates]``. It prints a table of docs/calibration.md.
"""

import sys

import numpy as np
import pandas as pd

import glmmort as gm

# The ages, the number of rows at each, and each row's exposure. Rates rise 10% with a year of age.
DESIGNS = {
    "Dense cells, ages 60-89": (range(60, 90), 10, 20_000),
    "Few dense cells": (range(60, 90, 5), 2, 20_000),
    "Sparse cells, ages 60-89": (range(60, 90), 10, 20),
    "Very sparse cells, ages 60-89": (range(60, 90), 10, 1),
    "Steep: ages 0-99, sparse to dense": (range(100), 10, 100),
    "Steep: ages 0-99, all sparse": (range(100), 10, 2),
    "One row for each life, ages 30-89": (range(30, 90), 50, None),
}


def draw(design, rng, overdispersed):
    ages, copies, exposure = design
    age = np.repeat(ages, copies)
    rate = np.exp(-11 + 0.1 * age)
    if exposure is None:
        lifetimes = rng.exponential(1 / rate)
        deaths, exposure = (lifetimes < 10).astype(int), np.minimum(lifetimes, 10)
    elif overdispersed:  # A gamma mixture whose variance is twice its mean.
        deaths = rng.negative_binomial(rate * exposure, 0.5)
    else:
        deaths = rng.poisson(rate * exposure)
    return pd.DataFrame({"age": age, "deaths": deaths, "exposure": exposure})


def advised_share(design, replicates, overdispersed):
    advised = []
    for seed in range(replicates):
        data = draw(design, np.random.default_rng(seed), overdispersed)
        if data.deaths.sum() > 1:
            advised.append("qaic" in repr(gm.glm("deaths ~ age", data).fit()))
    return np.mean(advised)


if __name__ == "__main__":
    replicates = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
    print("| Rows | Poisson | Twice the variance |\n|---|---|---|")
    for name, design in DESIGNS.items():
        false_alarms = f"{advised_share(design, replicates, False):.1%}"
        found = f"{advised_share(design, replicates, True):.1%}" if design[2] else ""
        print(f"| {name} | {false_alarms} | {found} |")
