"""How often the AIC prefers a penalised term, with and without a true effect, beside mgcv's AIC.

Prints the table of docs/calibration.md. It fails if a spurious term wins too often, or if a real
one wins at a rate that is far from mgcv's on the same deaths. Without R it leaves mgcv out.
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import glmmort as gm

MOST_SPURIOUS, MOST_FROM_MGCV = 0.20, 0.05
# The named models take far longer to fit, so they get fewer replicates.
REPLICATES, SLOW_REPLICATES = 300, 100

Fitter = Callable[[pd.DataFrame], Any]
Effect = Callable[[pd.DataFrame, np.random.Generator], Any]


class Study(NamedTuple):
    """A pair of fits to some ``rows``, an ``effect`` on log rates, and mgcv's name for the term."""

    rows: pd.DataFrame
    smaller: Fitter
    larger: Fitter
    effect: Effect
    peer: str | None = None


def cells(**axes: Any) -> pd.DataFrame:
    """Every combination, with 1,000 person-years each."""
    rows = pd.MultiIndex.from_product(list(axes.values()), names=list(axes)).to_frame(index=False)
    return rows.assign(exposure=1000.0)


def fit(estimator: Any, terms: str, data: pd.DataFrame, **options: Any) -> Any:
    return estimator.from_formula(f"deaths ~ {terms}", data, **options).fit()


def by_area(rows: pd.DataFrame, rng: np.random.Generator) -> Any:
    return rng.normal(0, 0.06, rows["area"].nunique())[rows["area"]]


def bend(rows: pd.DataFrame, rng: np.random.Generator) -> Any:
    return 0.03 * np.cos((rows["age"] - 50) / 6)


def selection(rows: pd.DataFrame, rng: np.random.Generator) -> Any:
    return -0.1 * (1 - rows["duration"] / rows["duration"].max()) ** 2


def by_cohort(rows: pd.DataFrame, rng: np.random.Generator) -> Any:
    return 0.05 * np.sin((rows["year"] - rows["age"]) / 2)


def studies() -> dict[str, Study]:
    areas = cells(area=range(40), age=range(50, 90, 5))
    policies = cells(year=range(2000, 2008), age=range(50, 90, 5), duration=range(1, 7))
    years = cells(year=range(2000, 2015), age=range(60, 85))
    line = partial(fit, gm.MortalityGLM, "age")
    lee_carter = partial(fit, gm.LeeCarter, "1", smooth=True)
    select = "select(age, duration, smooth=True)"
    return {
        "`random(area)`": Study(
            areas, line, partial(fit, gm.MortalityGLM, "age + random(area)"), by_area, "random"
        ),
        "`smooth(age, df=8)`": Study(
            areas, line, partial(fit, gm.MortalityGLM, "smooth(age, df=8)"), bend, "smooth"
        ),
        f"`{select}`": Study(
            policies, line, partial(fit, gm.MortalityGLM, f"age + {select}"), selection, "select"
        ),
        "Selection, added to smooth Lee-Carter": Study(
            policies, lee_carter, partial(fit, gm.SelectLeeCarter, "1", smooth=True), selection
        ),
        "Cohorts, added to smooth Lee-Carter": Study(
            years, lee_carter, partial(fit, gm.RenshawHaberman, "1", smooth=True), by_cohort
        ),
    }


def simulate(study: Study, is_real: bool, replicates: int) -> np.ndarray:
    """Deaths, with replicates down."""
    rng, rows = np.random.default_rng(0), study.rows
    log_rates = -10 + 0.09 * rows["age"]
    if "year" in rows and study.peer is None:
        log_rates -= 0.02 * (rows["year"] - 2000)
    effects = [study.effect(rows, rng) if is_real else 0 for _ in range(replicates)]
    return np.array([rng.poisson(rows["exposure"] * np.exp(log_rates + x)) for x in effects])


def our_wins(study: Study, deaths: np.ndarray) -> np.ndarray:
    """The share of wins by the uncorrected AIC, and by the corrected."""
    wins = []
    for replicate in deaths:
        data = study.rows.assign(deaths=replicate)
        smaller, larger = study.smaller(data), study.larger(data)
        gains = smaller.aic_uncorrected - larger.aic_uncorrected, smaller.aic - larger.aic
        wins.append(np.array(gains) > 0)
    return np.mean(wins, axis=0)


def mgcv_wins(study: Study, deaths: np.ndarray) -> float | None:
    if study.peer is None or not shutil.which("Rscript"):
        return None
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        study.rows.to_csv(folder / "rows.csv", index=False)
        pd.DataFrame(deaths.T).to_csv(folder / "deaths.csv", index=False)
        if study.peer == "select":
            write_select_term(study.larger(study.rows.assign(deaths=deaths[0])), folder)
        script = Path(__file__).with_name("aic_peer.R")
        printed = subprocess.check_output(["Rscript", script, study.peer, folder], text=True)
    return float(np.mean(np.array(printed.split(), dtype=float) < 0))


def write_select_term(results: Any, folder: Path) -> None:
    setup = results._fit.setup
    own = setup.predictor.blocks["select"]
    basis = setup.design.jacobian(results.params.to_numpy())[:, own].toarray()
    pd.DataFrame(basis).to_csv(folder / "basis.csv", index=False)
    for number, penalty in enumerate(setup.design.penalties):
        matrix = np.zeros((len(own), len(own)))
        places = np.searchsorted(own, penalty.positions)
        matrix[np.ix_(places, places)] = penalty.dense()
        pd.DataFrame(matrix).to_csv(folder / f"penalty{number}.csv", index=False)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="the terms whose name has this text")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    print("| Term | True effect | `aic_uncorrected` | `aic` | mgcv |\n|---|---|---|---|---|")
    passes = True
    for name, study in studies().items():
        if options.only not in name:
            continue
        for is_real in (False, True):
            deaths = simulate(study, is_real, REPLICATES if study.peer else SLOW_REPLICATES)
            uncorrected, corrected = our_wins(study, deaths)
            peer = mgcv_wins(study, deaths)
            if not is_real:
                passes &= corrected <= MOST_SPURIOUS
            elif peer is not None:
                passes &= abs(corrected - peer) <= MOST_FROM_MGCV
            label, truth = ("", "real") if is_real else (name, "none")
            shares = ["" if x is None else f"{x:.0%}" for x in (uncorrected, corrected, peer)]
            print(f"| {label} | {truth} | {' | '.join(shares)} |", flush=True)
    return 0 if passes else 1


if __name__ == "__main__":
    sys.exit(main())
