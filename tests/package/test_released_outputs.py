"""The numbers, labels, errors and warnings of a release are still those that the code gives."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from released import outputs, snapshot
from released.scripts import FROZEN_CASES, NAMES


@cache
def released():
    return snapshot.read(Path(snapshot.__file__).with_name("1f1b470.xz"))


@pytest.mark.parametrize("case", FROZEN_CASES)
def test_outputs_are_those_of_the_release(case):
    assert any(released()["cases"][case].values())
    lines = snapshot.differences(released(), case)
    if lines:
        pytest.fail("\n".join([f"{len(lines)} differences:", *lines[:12]]), pytrace=False)


RATES = pd.Series(np.linspace(0.01, 0.02, 50), range(40, 90))


@pytest.mark.parametrize(
    ("changed", "is_seen"),
    [
        (RATES * (1 + 1e-9), False),
        (RATES * (1 + 3e-7), True),
        (RATES.mask(RATES.index == 43, RATES * 1.0001), True),
        (RATES.mask(RATES.index == 43), True),
        (RATES.rename({77: 770}), True),
        (RATES.rename("rate"), True),
        (RATES.iloc[:-1], True),
        (None, True),
    ],
)
def test_the_comparison_sees_a_change(changed, is_seen):
    recorded = outputs.condense(outputs.run("rates", {"rates": RATES}), snapshot.FROZEN)
    found = outputs.run("rates", {"rates": changed})
    assert bool(outputs.differences(recorded, found, snapshot.FROZEN)) == is_seen


def test_the_comparison_sees_a_new_warning():
    script = "gm.LifeTable.from_rates(rates, closure=closure).life_expectancy(60) > 0"
    quiet, warned = (
        outputs.run(script, NAMES | {"rates": RATES, "closure": closure})
        for closure in ("constant", None)
    )
    [line] = outputs.differences(outputs.condense(quiet, 6), warned, 6)
    assert "DataWarning" in line
