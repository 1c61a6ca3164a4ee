"""A life table's basis, read back from the columns in which it is shown."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.age_groups import AgeGroups
from glmmort._data.columns import as_floats, find_column
from glmmort._data.labels import bounds
from glmmort._lifetables.basis import MortalityBasis, build
from glmmort._lifetables.inputs import in_order, open_age_of
from glmmort._lifetables.intervals import central_rate
from glmmort._lifetables.survival import SurvivalCurve

# The key in a frame's attrs. The last row shows a q of 1 and the expectation of life, and this has
# the q and a of the year that repeats from that age, and how the table came to end there.
_LAST_YEAR = "last_year"
_REMEDY = "It needs the columns of LifeTable.to_frame(). For q alone, use from_probabilities."


def frame_marks(basis: MortalityBasis) -> dict[str, Any]:
    """The attrs that say what the last row of a table's frame does not."""
    last_year = {
        "age": float(basis.ages.lower[-1]),
        "width": float(basis.ages.width[-1]),
        "is_open": bool(basis.ages.is_open),
        "q": float(basis.curve.q[0, -1]),
        "a": float(basis.curve.a[0, -1]),
        "ending": basis.ending,
    }
    return {_LAST_YEAR: last_year}


def frame_basis(data: pd.DataFrame, sex: str | None, closure: str | None) -> MortalityBasis:
    """The basis of a frame's ``qx`` and ``ax``."""
    columns = [as_floats(find_column(data, name, name, _REMEDY), name) for name in ("qx", "ax")]
    (q, a), ages = in_order(np.array(columns), _age_labels(data), "The frame", open_age_of(data))
    ax = pd.Series(a, ages.lower)
    basis = build(q[None], ages, probabilities=True, sex=sex, closure=closure, ax=ax)

    last = data.attrs.get(_LAST_YEAR)
    if last is None or closure == "gompertz":
        return basis
    # The attrs outlive any change to the frame, so they count only while its last row is theirs.
    expectation = 1 / central_rate(last["q"], last["a"], 1.0)
    if (ages.lower[-1], q[-1], a[-1]) != (last["age"], 1, expectation):
        return basis
    q[-1], a[-1] = last["q"], last["a"]
    return replace(
        basis,
        curve=SurvivalCurve(ages.lower, q[None], a[None]),
        ages=AgeGroups(ages.lower, np.append(ages.width[:-1], last["width"]), last["is_open"]),
        ending="chosen" if closure else last["ending"],
    )


def _age_labels(data: pd.DataFrame) -> list[Any]:
    """The frame's ages, as intervals where it gives their widths."""
    labels = find_column(data, "age", "age", _REMEDY)
    if "width" not in data.columns:
        return labels.tolist()
    lower, widths = bounds(labels, "age")[0], as_floats(data["width"], "width")
    return [
        pd.Interval(start, start + width, closed="left") if np.isfinite(start + width) else start
        for start, width in zip(lower, widths, strict=True)
    ]
