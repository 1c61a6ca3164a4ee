"""The frames in which one select table, or the limits of its cells, are shown and saved."""

from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.labels import tidy
from glmmort._lifetables.attained_rates import AttainedRates, without_certain
from glmmort._lifetables.select_inputs import read_model_rates
from glmmort._lifetables.select_probabilities import SelectProbabilities
from glmmort._lifetables.select_wide_form import WHOLE_ULTIMATE
from glmmort._utils.arrays import Floats

# An upper limit is kept just short of certain death, which would end its table. A central rate
# of 2 is that of a probability of 1.
_HIGHEST_PROBABILITY = 1 - 1e-9
_HIGHEST_RATE = 2 - 1e-9


def select_frame(cells: SelectProbabilities) -> pd.DataFrame:
    """The select probabilities, with issue ages down and policy years across."""
    ages = pd.Index(cells.issue_ages, name="issue_age")
    years = pd.Index(range(1, cells.select_period + 1), dtype=object, name="policy_year")
    return pd.DataFrame(cells.select[0], ages, years, copy=True)


def wide_frame(cells: SelectProbabilities) -> pd.DataFrame:
    """The select probabilities, and beside each row the ultimate one that follows it."""
    frame = select_frame(cells)
    attained = cells.issue_ages + cells.select_period
    frame["ultimate"] = cells.ultimate_at(attained, hold_last=cells.is_open)[0]
    frame["attained_age"] = attained
    return frame


def long_frame(cells: SelectProbabilities) -> pd.DataFrame:
    """A row for each select probability, and then one for each ultimate probability."""
    issue_ages = np.repeat(cells.issue_ages, cells.select_period)
    years = np.tile(np.arange(1, cells.select_period + 1), len(cells.issue_ages))
    ultimate_count = len(cells.ultimate_ages)
    frame = pd.DataFrame(
        {
            "issue_age": pd.array(issue_ages.tolist() + [None] * ultimate_count, dtype="Int64"),
            "policy_year": years.tolist() + ["ultimate"] * ultimate_count,
            "attained_age": tidy(np.append(cells.attained_ages, cells.ultimate_ages)),
            "q": np.append(cells.select[0], cells.ultimate[0]),
        }
    )
    return frame


def frame_attrs(cells: SelectProbabilities, long: bool) -> dict[str, Any]:
    """What the rows of a frame leave out, and `SelectTable.from_frame` needs."""
    # The rows already hold any Gompertz closure, so reading them back must not apply it again.
    attrs: dict[str, Any] = {"sex": cells.sex, "closure": "constant" if cells.closure else None}
    if cells.is_open:
        attrs["open_age"] = float(cells.ultimate_ages[-1])
    if not long:
        # A blank is None, since pandas drops attrs that are unequal, as any with a NaN would be.
        q = [None if np.isnan(x) else float(x) for x in cells.ultimate[0]]
        attrs[WHOLE_ULTIMATE] = {"first_age": float(cells.ultimate_ages[0]), "q": q}
    return attrs


def limit_frame(
    rates: AttainedRates, limits: Floats, sex: str | None, factors: Floats | None = None
) -> pd.DataFrame:
    """The lower and upper ``limits`` of a model's rates, as probabilities in the wide layout."""
    highest = _HIGHEST_PROBABILITY if rates.probabilities else _HIGHEST_RATE
    frames = []
    for limit in np.minimum(without_certain(limits), highest):
        cells = read_model_rates(rates, limit[None], sex, closure=None, factors=factors)
        frames.append(wide_frame(cells).drop(columns="attained_age"))
    return pd.concat(frames, axis=1, keys=["lower", "upper"])
