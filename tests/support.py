"""Data and helpers that tests share."""

import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import glmmort as gm
from glmmort._utils.messages import RAISED_DOUBTS

SHARED = Path(__file__).resolve().parents[2] / "shared"
REFERENCE = Path(__file__).resolve().parent / "r"

# For tests of how rows are matched, whose references are no larger than their data.
SMALL_REFERENCE = pytest.mark.filterwarnings("ignore:The interval takes the reference's rates")


@contextmanager
def expect_warnings(*codes, when=True):
    """Require the block to issue a warning with each of these codes, and give the list of them.

    Any other warning meets the suite's filters, which make it an error. So do these codes if
    ``when`` is false. The doubts that were raised about each fit are forgotten before and after
    the block, so that neither it nor a later call is silent only because of an earlier warning.
    """
    codes = codes if when else ()
    RAISED_DOUBTS.clear()
    with warnings.catch_warnings(record=True) as caught:
        for code in codes:
            warnings.filterwarnings("always", rf"(?s).* \[{code}\]\Z")
        yield caught
    RAISED_DOUBTS.clear()
    for record in list(caught):
        if getattr(record.message, "code", None) not in codes:
            caught.remove(record)
            warnings.warn_explicit(record.message, record.category, record.filename, record.lineno)
    missing = set(codes) - {record.message.code for record in caught}
    assert not missing, f"These warnings were expected but not issued: {sorted(missing)}"


def codes_for(case, cases_by_code):
    """The codes under which a table lists this case."""
    return [code for code, cases in cases_by_code.items() if case in cases]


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


def reference(name):
    """Output of r/models.R."""
    return pd.read_csv(REFERENCE / f"models_{name}.csv")


def danes(sex="male", ages=(60, 89)):
    data = gm.datasets.load_denmark()
    data = data[data.age.between(*ages)]
    return data if sex is None else data[data.sex == sex]


def fit(estimator, data, formula="deaths ~ 1", fit_options=None, **options):
    return estimator.from_formula(formula, data, **options).fit(**(fit_options or {}))


def redraw(data, mean, rng):
    """The same rows with simulated Poisson deaths."""
    return data.assign(deaths=rng.poisson(np.asarray(mean)))


def coverage(fits, truth):
    """By parameter, the share of the fits' 95% intervals that hold the truth."""
    inside = [(abs(x.params - truth) <= 1.959964 * x.bse)[truth.index] for x in fits]
    return pd.concat(inside, axis=1).mean(axis=1)


def numerical_errors(estimate, data, mean):
    """Delta-method errors under Poisson deaths, from differences of the whole estimator."""
    base = data.assign(deaths=np.asarray(mean, dtype=float))
    slopes = []
    for step in np.diag(1e-4 * base.deaths.to_numpy()):
        up, down = (estimate(base.assign(deaths=base.deaths + x)) for x in (step, -step))
        slopes.append((up - down) / (2 * step.max()))
    return np.sqrt(np.square(slopes).T @ base.deaths.to_numpy())
