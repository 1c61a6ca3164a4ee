"""Data that tests share."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"
REFERENCE = Path(__file__).resolve().parent / "reference"


def shared_path(name):
    """A file of the outside data folder; the test is skipped where that is absent."""
    path = SHARED / name
    if not path.exists():
        pytest.skip(f"needs {name} from the folder of real data, ../shared")
    return path


def shared(name):
    return pd.read_csv(shared_path(name))


def grid():
    """Ages 60-64 by years 2000-2005. Row 15 is age 62 in 2003."""
    deaths = [
        [102, 97, 95, 88, 86, 80],
        [113, 108, 101, 99, 92, 90],
        [121, 120, 112, 108, 104, 97],
        [135, 130, 127, 119, 116, 111],
        [149, 143, 141, 134, 131, 124],
    ]
    return pd.DataFrame(
        {
            "age": np.repeat(np.arange(60, 65), 6),
            "year": np.tile(np.arange(2000, 2006), 5),
            "deaths": np.ravel(deaths).astype(float),
            "exposure": 10_000.0,
        }
    )
