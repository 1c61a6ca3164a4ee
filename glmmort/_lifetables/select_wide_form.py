"""A select table read back from its wide frame, whose ultimate column may stop short of its end."""

import numpy as np
import pandas as pd

from glmmort._data.columns import as_floats, find_column
from glmmort._data.labels import bounds
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import listing, show

# The key in a wide frame's attrs of the ultimate probabilities at every age.
WHOLE_ULTIMATE = "ultimate"
# Published tables and the Gompertz closure end at this age, so a column that reaches it is whole.
_LAST_AGE_OF_TABLES = 120
_USE_LONG_FORM = "Use to_frame(long=True), which has every age in its rows"


def split_wide_form(data: pd.DataFrame, has_closure: bool) -> tuple[pd.DataFrame, pd.Series]:
    """The select probabilities by issue age, and the ultimate ones by attained age."""
    remedy = "Give the issue ages that name. For rows by attained age, use from_attained."
    labels = find_column(data, "issue_age", "issue_age", remedy)
    issue_ages = bounds(labels, "issue_age")[0]
    if len(np.unique(issue_ages)) < len(issue_ages):
        raise ValueError("An issue age appears more than once. Choose one year and one group.")
    select = data.drop(columns=["issue_age", "ultimate", "attained_age"], errors="ignore")
    select = select.set_axis(labels.to_numpy()).iloc[np.argsort(issue_ages)]

    attained = issue_ages + select.shape[1]
    stated = bounds(data["attained_age"], "age")[0] if "attained_age" in data.columns else attained
    if (stated != attained).any():
        raise ValueError(
            "attained_age must be the issue age plus the number of policy years, which are the "
            f"other columns: {listing(select.columns)}. Is one missing, or is one not a year?"
        )
    shown = pd.Series(as_floats(data["ultimate"], "ultimate"), attained).sort_index()
    whole = _marked_ultimate(data, shown)
    return select, _shown_ultimate(select, shown, has_closure) if whole is None else whole


def _marked_ultimate(data: pd.DataFrame, shown: pd.Series) -> pd.Series | None:
    """The ultimate probabilities in the frame's attrs, unless its column has since been changed."""
    marked = data.attrs.get(WHOLE_ULTIMATE)
    if marked is None:
        return None
    q = np.array(marked["q"], dtype=float)
    whole = pd.Series(q, marked["first_age"] + np.arange(len(q)))
    ages = shown.index.to_numpy()
    if "open_age" in data.attrs:
        whole.attrs["open_age"] = data.attrs["open_age"]
        ages = np.minimum(ages, whole.index[-1])
    return whole if np.array_equal(whole.reindex(ages), shown, equal_nan=True) else None


def _shown_ultimate(select: pd.DataFrame, shown: pd.Series, has_closure: bool) -> pd.Series:
    """The ultimate probabilities of the column alone, if it shows where the table ends."""
    if shown.isna().all() or (np.diff(shown.index) != 1).any():
        raise ValueError(f"The ultimate column lacks some attained ages. {_USE_LONG_FORM}.")
    if _ends_at_open_age(as_floats(select, "select"), shown.to_numpy()):
        ultimate = shown.iloc[: len(shown) - select.shape[1]]
        ultimate.attrs["open_age"] = ultimate.index[-1]
        return ultimate
    last_age, last_q = shown.index[-1], shown.iloc[-1]
    shows_end = np.isnan(last_q) or last_q == 1 or last_age >= _LAST_AGE_OF_TABLES
    if not shows_end and not has_closure:
        raise ValueError(
            f"The ultimate column stops at age {show(last_age)}, and the table that it came from "
            f"may go on. {_USE_LONG_FORM}, or pass closure='constant' or 'gompertz' to close the "
            "table there."
        )
    return shown.loc[: shown.last_valid_index()]


def _ends_at_open_age(select: Floats, ultimate: Floats) -> bool:
    """Whether the last issue age is open, as "99+" is.

    Every cell from that attained age on then has the same q as the one above it. So the column of
    policy year s ends with just s equal cells, and the ultimate column with one more than the last.
    """
    columns = [*select.T, ultimate]
    runs = [np.logical_and.accumulate(column[::-1] == column[-1]).sum() for column in columns]
    return len(columns) > 1 and runs == list(range(1, len(columns) + 1))
