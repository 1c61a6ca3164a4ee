"""The time to value a portfolio of policies in one call, on each kind of table.

Half of the issue ages from 20 to 70 are whole, and the others are drawn from a continuous
distribution, so no two are alike. Durations are mixed in the same way. A quarter of the policies
are for the whole of life, and the others have terms of 5 to 40 years, a third of them as
endowments. The annuities are deferred by up to 10 years, and half of them are monthly.
"""

import argparse
import statistics
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from measure import measure

import glmmort as gm

AGES = np.arange(111)
SELECT_YEARS = 25
INTEREST = 0.03
REPEATS = 5
KINDS = ("life", "abridged", "select", "generational")
VALUES = ("premium", "annuity", "reserve")


def makeham_rates(ages: np.ndarray) -> np.ndarray:
    return 0.00022 + 2.7e-6 * 1.124**ages


def table_of(kind: str, paths: int) -> Any:
    """A table to age 110. A sample has its levels spread by 10% either way."""
    rates = makeham_rates(AGES + 0.5)
    if kind == "sample":
        return gm.LifeTableSample.from_rates(np.linspace(0.9, 1.1, paths)[:, None] * rates, AGES)
    if kind == "life":
        return gm.LifeTable.from_rates(rates, AGES)
    if kind == "abridged":
        return gm.LifeTable.from_rates(makeham_rates(AGES[::5] + 2.5), AGES[::5])
    shares = np.linspace(0.4, 1, SELECT_YEARS + 1)
    columns = [*range(1, SELECT_YEARS + 1), "ultimate"]
    select = gm.SelectTable.from_attained(pd.DataFrame(np.outer(rates, shares), AGES, columns))
    return select if kind == "select" else select.improve(0.01, base_year=2015, issue_year=2025)


def portfolio(count: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)

    def half_whole(years: np.ndarray) -> np.ndarray:
        return np.where(rng.random(count) < 0.5, np.floor(years), years)

    term = np.where(rng.random(count) < 0.25, np.inf, rng.integers(5, 41, count))
    return pd.DataFrame(
        {
            "age": half_whole(rng.uniform(20, 70, count)),
            "term": term,
            "duration": half_whole(rng.uniform(0, np.minimum(term, 40))),
            "pay_years": np.minimum(term, rng.choice([10, 20, np.inf], count)),
            "endowment": np.isfinite(term) & (rng.random(count) < 1 / 3),
            "deferral": rng.integers(0, 11, count),
            "frequency": rng.choice([1, 12], count),
        }
    )


def valuing(kind: str, value: str, count: int, paths: int) -> Callable[[], float]:
    """The work to time, which returns the median CPU seconds of its runs so far."""
    method, policies = getattr(table_of(kind, paths), value), portfolio(count)
    names = {
        "premium": ["term", "pay_years", "endowment"],
        "annuity": ["term", "deferral", "frequency"],
        "reserve": ["term", "pay_years", "endowment", "duration"],
    }[value]
    cpu_seconds = []

    def work() -> float:
        began = time.process_time()
        method(policies["age"], INTEREST, **{name: policies[name] for name in names})
        cpu_seconds.append(time.process_time() - began)
        return statistics.median(cpu_seconds)

    return work


def report(kind: str, count: int, paths: int, repeats: int) -> None:
    for value in VALUES:
        found = measure(valuing, kind, value, count, paths, repeats=repeats)
        print(
            f"{kind:13}{value:8}{count:9,} policies {paths:6,} paths {found.seconds:6.2f} s, "
            f"CPU {found.value:5.2f} s, {found.megabytes:4.0f} MB",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--policies", type=int, default=100_000)
    parser.add_argument("--sample-policies", type=int, default=3_000)
    parser.add_argument("--paths", type=int, default=1_000)
    given = parser.parse_args()
    for kind in KINDS:
        report(kind, given.policies, 1, REPEATS)
    report("sample", given.sample_policies, given.paths, 1)
