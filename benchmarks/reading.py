"""The time and memory of read_table on a clean million rows, beside pandas.read_csv.

python benchmarks/reading.py
"""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from measure import measure, peak_megabytes

import glmmort as gm

READERS = {"read_csv": pd.read_csv, "read_table": gm.read_table}


def write(path: Path) -> None:
    """Simulated cells by region, sex, age and year."""
    axes = {"region": [f"R{x}" for x in range(100)], "sex": ["female", "male"]}
    axes |= {"age": range(100), "year": range(1970, 2020)}  # type: ignore[dict-item]
    cells = pd.MultiIndex.from_product(axes.values(), names=list(axes)).to_frame(index=False)
    rng = np.random.default_rng(0)
    exposure = rng.uniform(100, 50_000, len(cells)).round(2)
    cells.assign(deaths=rng.poisson(exposure / 100), exposure=exposure).to_csv(path, index=False)


def reading(name: str, path: Path) -> Callable[[], Any]:
    before = peak_megabytes()
    return lambda: (READERS[name](path)["deaths"].sum(), before)


def main() -> None:
    """Print each reader's median time, and its peak memory above that of the imports."""
    with tempfile.TemporaryDirectory() as folder:
        write(path := Path(folder) / "cells.csv")
        found = {name: measure(reading, name, path, repeats=7) for name in READERS}
    assert found["read_csv"].value[0] == found["read_table"].value[0]
    figures = {name: (x.seconds, x.megabytes - x.value[1]) for name, x in found.items()}
    table = pd.DataFrame(figures, index=["seconds", "MB"])
    print(f"pandas {pd.__version__}")
    print(table.assign(ratio=table["read_table"] / table["read_csv"]).round(2))


if __name__ == "__main__":
    main()
