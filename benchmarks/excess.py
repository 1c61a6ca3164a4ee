"""How often the interval of glmmort.excess holds 0 in ordinary years of real populations.

Prints the figures of docs/excess.md. It reads hmd_countries.csv.gz from the folder that is given.
"""

import argparse
import sys
from pathlib import Path

import pandas as pd

import glmmort as gm

YEARS = (2006, 2010, 2014)
LEAST_COVERAGE, WIDEST = 0.90, 0.065


def judged(series: pd.DataFrame, year: int) -> dict[str, float]:
    past, observed = (
        series[series["year"].between(year - 10, year - 1)],
        series[series["year"] == year],
    )
    baseline = gm.glm("deaths ~ C(age) + C(age):year", past).fit()
    found = gm.excess(observed, baseline).iloc[0]
    with gm.silence("uncertain-reference"):
        ratio = gm.smr(observed, baseline)
    return {
        "covered": found["lower"] <= 0 <= found["upper"],
        "half-width": (found["upper"] - found["lower"]) / 2 / found["expected"],
        "covered by smr": ratio["lower"] <= 1 <= ratio["upper"],
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=Path("../shared/data"))
    data = pd.read_csv(parser.parse_args().folder / "hmd_countries.csv.gz")
    data = data.query("40 <= age <= 94 and country != 'UKR'")  # Ukraine's series ends in 2013.
    rows = [judged(x, year) for _, x in data.groupby(["country", "sex"]) for year in YEARS]
    means = pd.DataFrame(rows).mean()
    print(f"{len(rows)} years of a population", means.map("{:.1%}".format).to_string(), sep="\n")
    return int(means["covered"] < LEAST_COVERAGE or means["half-width"] > WIDEST)


if __name__ == "__main__":
    sys.exit(main())
