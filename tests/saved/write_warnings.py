"""Pickle, with release 1f1b470, a model for each warning that a model keeps as a bare sentence.

Run it with that release on the path. An existing file is left alone.
"""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd

import glmmort as gm

PATH = Path(__file__).resolve().parent / "pickled" / "1f1b470_warnings.pickle"


def cells(**axes):
    """Deaths near a Gompertz curve in every combination of some columns."""
    data = pd.MultiIndex.from_product(axes.values(), names=axes).to_frame(index=False)
    ages = data.age.map(lambda label: int(str(label).rstrip("+")))
    trend = (data.year - 2000) * (130 - ages) / 1000 if "year" in data else 0
    means = 1e5 * np.exp(-10 + 0.09 * ages - trend)
    return data.assign(exposure=1e5, deaths=np.random.default_rng(0).poisson(means))


def models():
    """By the code that its warning has."""
    law, years = gm.MortalityLaw.from_formula, range(2000, 2004)
    table = cells(age=range(60, 65), year=years)
    opened = table.copy()
    opened.attrs["open_age"] = 64
    select = cells(age=range(60, 63), year=years, duration=range(4))
    bands = select.assign(duration=select.duration.map({0: "0", 1: "1-2", 2: "3-4", 3: "5+"}))
    shrinking = cells(age=range(80, 86)).assign(exposure=[9e5, 7e5, 5e5, 3e5, 1e5, 2e5])
    selection = gm.SelectLeeCarter.from_formula
    return {
        "unequal-products": gm.glm(
            "deaths ~ C(age) + bilinear(age, year) * sex",
            cells(age=range(60, 65), year=years, sex=["female", "male"]),
        ),
        "split-duration-band": selection("deaths ~ 1", bands, select_period=2),
        "no-ultimate-experience": selection(
            "deaths ~ 1", select.query("age > 60 or duration < 3"), select_period=3
        ),
        "first-duration": selection("deaths ~ 1", select, subset="duration > 0"),
        "open-age-as-number": gm.glm("deaths ~ age", opened),
        "distant-xc": gm.CBD.from_formula("deaths ~ 1", table, variant="M8", xc=1e7),
        "uneven-ages": law("deaths ~ 1", cells(age=[30, 35, 40, 50, 60, 75]), law="gompertz"),
        "open-age-as-closed": law("deaths ~ 1", shrinking, law="gompertz"),
        "uncentred-covariate": law("deaths ~ year", table, law="kannisto"),
    }


if __name__ == "__main__" and not PATH.exists():
    PATH.write_bytes(pickle.dumps(models(), protocol=4))
