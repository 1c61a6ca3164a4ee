"""Simulated policy records, and the time that R's Epi takes to tabulate them."""

import shutil
import statistics
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import glmmort as gm

START, END = 2005.0, 2020.0
_PEER = Path(__file__).with_name("tabulate_peer.R")


def simulate_records(n: int, seed: int = 0) -> pd.DataFrame:
    """Draw n simulated policies observed in 2005-2019, a third of them already in force.

    The columns are ``sex``, ``died`` and, in decimal years, ``birth``, ``issue``, ``entry`` and
    ``exit``. Deaths follow a Gompertz law, and 6% of policies lapse each year.
    """
    rng = np.random.default_rng(seed)
    issue = rng.uniform(START - 7.5, END - 0.01, n)
    birth = issue - rng.uniform(20, 70, n)
    entry = np.maximum(issue, START)
    male = rng.random(n) < 0.5
    hazard = np.where(male, 5e-5, 3e-5) * np.exp(0.09 * (entry - birth))
    death = entry + 0.001 + np.log1p(0.09 * rng.exponential(size=n) / hazard) / 0.09
    other = np.minimum(entry + 0.001 + rng.exponential(1 / 0.06, n), END)
    return pd.DataFrame(
        {
            "sex": pd.Categorical.from_codes(male.astype(int), ["female", "male"]),
            "birth": birth,
            "issue": issue,
            "entry": entry,
            "exit": np.minimum(death, other),
            "died": death < other,
        }
    )


def tabulate(records: object) -> pd.DataFrame:
    """The call whose work `time_epi` gives to the peer."""
    return gm.tabulate(records, issue="issue", by="sex")


def time_epi(records: pd.DataFrame, repeats: int = 1) -> tuple[float, pd.DataFrame] | None:
    """Epi's median seconds and its cells, ordered as ours; None where R or Epi is absent."""
    if shutil.which("Rscript") is None:
        return None
    if subprocess.run(["Rscript", "-e", "library(Epi)"], capture_output=True).returncode:
        return None
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "records.csv"), Path(folder, "cells.csv")
        records.astype({"died": int}).to_csv(source, index=False)
        command = ["Rscript", str(_PEER), str(source), str(repeats), str(target)]
        output = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
        return statistics.median(map(float, output.split())), pd.read_csv(target)
