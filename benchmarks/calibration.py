"""The size of every 5% test and the coverage of every 95% interval, by seeded simulation.

Prints the tables of docs/calibration.md. It fails if a figure is out of range where no call warned.
"""

import argparse
import sys
import time
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from calibration_quantities import QUANTITY_STUDIES
from calibration_smoothing import SMOOTH_STUDIES
from calibration_studies import SIZES, STUDIES, Study
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

from glmmort._utils import messages

RANGES = {"interval": (0.92, 0.98), "quantity": (0.92, 0.98), "test": (0.03, 0.08)}
# A figure is judged if at least this share of the replicates gave no warning.
SILENT = 0.25
# A study whose calls nearly always warn stops after this many replicates.
ENOUGH = 40


def warned_of(call: Callable[[], object]) -> tuple[object, bool]:
    """A call's result, and whether it warned or refused, had nothing been said of its fit."""
    messages.RAISED_DOUBTS.clear()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            return call(), bool(caught)
        except ValueError:
            return None, True


def run(study: Study, size: str, share: float) -> pd.DataFrame:
    """For each replicate and each of the study's calls: the outcome, and whether it warned."""
    rng, rows, began = np.random.default_rng(0), [], time.perf_counter()
    with threadpool_limits(1):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            replicate = study.prepare(size)
        for done in range(max(round(study.replicates * share), 2)):
            if done == ENOUGH and np.mean([warned for _, _, warned in rows] or [1]) > 0.9:
                break
            calls, fit_warned = warned_of(lambda: replicate(rng))
            for name, call in (calls or {}).items():
                outcome, call_warned = warned_of(call)
                value = np.nan if outcome is None else np.nanmean(np.asarray(outcome, float))
                # A test must warn for itself: which fits warn depends on the test's own outcome.
                rows.append((name, value, call_warned or (fit_warned and study.kind != "test")))
    found = pd.DataFrame(rows, columns=["call", "value", "warned"])
    low, high = RANGES[study.kind] if study.least is None else (study.least, 1.0)
    found = found.assign(kind=study.kind, study=study.name, size=size, low=low, high=high)
    figures = [verdict(part)[0] for _, part in found.groupby("call", sort=False)]
    print(f"{study.name}, {size} ({time.perf_counter() - began:.0f} s): {figures}", file=sys.stderr)
    return found


def verdict(rows: pd.DataFrame) -> tuple[str, bool]:
    """The figure of the silent replicates, or of all where most warn, and whether it passes."""
    silent, (low, high) = rows[~rows["warned"]], rows[["low", "high"]].iloc[0]
    if len(silent) < SILENT * len(rows):
        return f"warns ({rows['value'].mean():.1%})", True
    value, share = silent["value"].mean(), rows["warned"].mean()
    passes = low <= round(value, 3) <= high
    text = f"{value:.1%}" + (f", else warns ({share:.0%})" if share >= 0.05 else "")
    return (text if passes else f"**{text}**"), passes


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--share", type=float, default=1.0, help="the share of the replicates to run"
    )
    parser.add_argument("--only", nargs="*", default=[""], help="studies whose name has this text")
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    studies = STUDIES + SMOOTH_STUDIES + QUANTITY_STUDIES
    chosen = [x for x in studies if any(text in x.name for text in options.only)]
    tasks = [delayed(run)(study, size, options.share) for study in chosen for size in SIZES]
    found, passes = pd.concat(Parallel(options.jobs)(tasks)), True
    for kind, table in found.groupby("kind", sort=False):
        print(f"\n| Fit | {kind.capitalize()} | {' | '.join(map(str.capitalize, SIZES))} |")
        print("|---" * (2 + len(SIZES)) + "|")
        previous = None
        for (study, call), rows in table.groupby(["study", "call"], sort=False):
            parts = [rows[rows["size"] == size] for size in SIZES]
            cells = [verdict(part) if len(part) else ("refused", True) for part in parts]
            passes &= all(passed for _, passed in cells)
            label, previous = "" if study == previous else study, study
            print(f"| {label} | {call} | {' | '.join(text for text, _ in cells)} |")
    return 0 if passes else 1


if __name__ == "__main__":
    sys.exit(main())
