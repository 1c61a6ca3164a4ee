"""Fit Renshaw-Haberman to seeded choices of population, ages and years, written three ways."""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from tqdm import trange

import glmmort as gm

AGES = [(50, 89), (60, 89), (20, 79), (65, 99), (0, 89), (40, 69)]
COHORT = {"one": "cohort(age, year)", "free": "bilinear(age, cohort(age, year))"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "files", nargs="*", help="tables by sex, single age and year; default Denmark"
    )
    parser.add_argument("--cases", type=int, default=100)
    options = parser.parse_args()
    tables = [gm.read_table(path) for path in options.files] or [gm.datasets.load_denmark()]
    warnings.simplefilter("ignore")
    for loading, term in COHORT.items():
        rng, rows = np.random.default_rng(0), []
        for _ in trange(options.cases, leave=False, delay=2):
            data = tables[rng.integers(len(tables))]
            last = data["year"].max() - rng.choice([0, 5, 10])
            chosen = (data["sex"] == rng.choice(["female", "male"])) & data["age"].between(
                *rng.choice(AGES)
            )
            data = data[chosen & data["year"].between(last - rng.choice([19, 29, 39]), last)]
            began = time.perf_counter()
            fit = gm.RenshawHaberman.from_formula("deaths ~ 1", data, cohort_loading=loading).fit()
            seconds = time.perf_counter() - began
            shuffled = data.sample(frac=1, random_state=0)
            others = {
                "same when shuffled": gm.RenshawHaberman.from_formula(
                    "deaths ~ 1", shuffled, cohort_loading=loading
                ),
                "same by formula": gm.glm(f"deaths ~ C(age) + bilinear(age, year) + {term}", data),
            }
            agree = {
                name: abs(x.fit().deviance - fit.deviance) < 0.01 for name, x in others.items()
            }
            rows.append({"converged": fit.converged, **agree, "seconds": seconds})
        table = pd.DataFrame(rows)
        counts = table[table["converged"]].drop(columns="seconds").sum()
        print(
            f"cohort_loading={loading!r}, {options.cases} cases: "
            + ", ".join(f"{count} {name}" for name, count in counts.items())
            + f"; median {table['seconds'].median():.2f} s, longest {table['seconds'].max():.1f} s"
        )


if __name__ == "__main__":
    main()
