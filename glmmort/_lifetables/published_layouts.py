"""What a published file leaves unsaid: which cells are filler, and what its ages count."""

import re

import numpy as np
import pandas as pd

from glmmort._io.xtbml import PublishedFile, SubTable
from glmmort._utils.messages import listing, warn

# Mortality does not halve in a year at ages where q is above 0.1, so a last q that does is suspect.
_OLD_AGE_Q = 0.1
_SUSPECT_FALL = 0.5
# Selection has nearly worn off in its last year, so a select q there is not under half the ultimate
# q of the same age.
_LEAST_LAST_SELECT_RATIO = 0.5
# Adult q takes about eight years of age to double, so only a longer select period shows that gap.
_LONG_SELECT_PERIOD = 10
# Published select periods reach 25 years. Twice that, beside fewer issue ages, is a list of ages.
_LONGEST_SELECT_PERIOD = 50
# Select mortality is not above the ultimate at the same age. This allows for rounding in the file.
_MOST_SELECT_RATIO = 1.02
# A description such as "q[x-t]+t" says that the rows are attained ages.
_ATTAINED_NOTATION = re.compile(r"q\s*\[\s*x\s*-\s*\w\s*\]")
# The CMI publishes its "92" series by attained age. Of its files, that of AM92 does not say so,
# and its numbers would suit either layout.
_SERIES_BY_ATTAINED_AGE = re.compile(r"\b[AT][MF]92\b")


def is_from_cmi(file: PublishedFile) -> bool:
    """Whether the file's provider is the UK's Continuous Mortality Investigation."""
    return "continuous mortality investigation" in file.provider.lower()


def without_filler(q: pd.Series) -> pd.Series:
    """Probabilities by age without the blanks and zeros that fill their ends."""
    positive = q[q > 0]
    if positive.empty:
        raise ValueError("It has no probability above 0.")
    certain_ages = positive.index[positive == 1]
    end = certain_ages[0] if len(certain_ages) else positive.index[-1]
    filler = q.loc[q.index > end].dropna()
    q = q.loc[q.first_valid_index() : end]
    # Zeros and ones after certain death are so usual that they need no warning.
    is_usual = q.iloc[-1] >= 1 and filler.isin([0, 1]).all()
    if len(filler) and not is_usual:
        warn(
            f"The values at age {listing(filler.index)} only fill out the table, and are left off.",
            "filler-values",
        )
    if (q == 0).any():
        warn(
            f"q is 0 at age {listing(q.index[q == 0])}, which may mean that it has no value there.",
            "zero-table-rates",
        )
    if len(q) > 1 and q.iloc[-2] > _OLD_AGE_Q and q.iloc[-1] < _SUSPECT_FALL * q.iloc[-2]:
        warn(
            f"q falls from {q.iloc[-2]:g} to {q.iloc[-1]:g} at its last age, and stays there.",
            "falling-last-rate",
        )
    return q


def by_policy_year(parts: list[SubTable]) -> pd.DataFrame:
    """The rows of a file's select parts, with their durations numbered from 1."""
    for part in parts:
        durations = part.values.columns
        has_gap = (np.diff(durations) != 1).any()
        if has_gap or durations[0] not in (0, 1):
            raise ValueError(
                f"Its durations are {listing(durations)}, and a select table needs every policy "
                "year from the first. Fill in the others, and build a SelectTable from the frame."
            )
    if len({part.values.columns[0] for part in parts}) > 1:
        raise ValueError("Some of its select rates count durations from 0, and others from 1.")
    select = pd.concat([part.values for part in parts]).sort_index()
    return select.set_axis(range(1, select.shape[1] + 1), axis=1)


def select_and_ultimate(file: PublishedFile, rows: str | None) -> tuple[pd.DataFrame, pd.Series]:
    """A file's select probabilities by issue age, and its ultimate ones by attained age."""
    *parts, last = file.tables
    select, ultimate = by_policy_year(parts), without_filler(last.values.iloc[:, 0])
    if (np.diff(ultimate.index) > 1).any():
        raise ValueError(f"Its ultimate ages, {listing(ultimate.index, 4)}, are not single years.")
    period = select.shape[1]
    if period > max(len(select), _LONGEST_SELECT_PERIOD):
        raise ValueError(
            f"It has {period} durations and only the ages {listing(select.index)}, so the names of "
            "its axes seem to be swapped. Correct them in the file."
        )
    select = _without_zeros(select, ultimate.index[-1])
    if _rows_are_attained(select, ultimate, file, rows):
        by_issue_age = {year: q.set_axis(q.index - year + 1) for year, q in select.items()}
        return pd.DataFrame(by_issue_age).dropna(subset=[1]), ultimate
    if _ultimate_is_by_issue_age(select, ultimate):
        warn(
            f"Its ultimate rates are listed by age at issue, so they are moved to the ages "
            f"{period} years later, where they follow on from the select rates.",
            "ultimate-rates-moved",
        )
        ultimate = ultimate.set_axis(ultimate.index + period)
    return select, ultimate


def _without_zeros(select: pd.DataFrame, last_age: float) -> pd.DataFrame:
    """The select cells with NaN for zeros. It warns of those that a life would need."""
    after_certain_death = (select == 1).cummax(axis=1).shift(1, axis=1, fill_value=False)
    attained = select.index.to_numpy()[:, None] + np.arange(select.shape[1])
    needed_zeros = (select == 0) & ~after_certain_death & (attained <= last_age)
    if needed_zeros.any(axis=None):
        ages = listing(select.index[needed_zeros.any(axis=1)])
        warn(
            f"Some select cells are 0, in the rows {ages}. They are taken as missing.",
            "zero-table-rates",
        )
    return select.where(select > 0).dropna(how="all")


def _rows_are_attained(
    select: pd.DataFrame, ultimate: pd.Series, file: PublishedFile, rows: str | None
) -> bool:
    """Whether to read the rows as attained ages. It warns of doubt, or of evidence against."""
    if select.shape[1] == 1:  # In the first policy year the two ages are the same.
        return False
    shown = _rows_shown(select, ultimate, file)
    if rows is None and shown is None:
        warn(
            "The file does not show whether its rows are ages at issue or attained ages, and they "
            "are read as ages at issue. Check the published table, and pass rows='issue' or "
            "rows='attained'.",
            "select-rows",
        )
    elif rows is not None and shown is not None and rows != shown:
        warn(
            f"It is read with rows={rows!r} as asked, but its rows seem to be {shown} ages.",
            "select-rows",
        )
    return (rows or shown) == "attained"


def _rows_shown(select: pd.DataFrame, ultimate: pd.Series, file: PublishedFile) -> str | None:
    """The kind of age that the file shows its rows to be, if it shows either."""
    first = file.tables[0]
    if "attained age" in first.axes or _ATTAINED_NOTATION.search(first.description):
        return "attained"
    if "issue age" in first.axes:
        return "issue"
    # If the rows were attained ages, these cells would be of lives issued before their birth.
    before_birth = select.index.to_numpy()[:, None] < np.arange(select.shape[1])
    if (select.notna().to_numpy() & before_birth).any():
        return "issue"
    if _last_select_ratio(select, ultimate, 0) > _MOST_SELECT_RATIO:
        return "issue"
    if is_from_cmi(file) and _SERIES_BY_ATTAINED_AGE.search(file.name):
        return "attained"
    return None


def _ultimate_is_by_issue_age(select: pd.DataFrame, ultimate: pd.Series) -> bool:
    """Whether the last select column leads into the ultimate q of its own row, not of its age."""
    period = select.shape[1]
    at_attained_age = _last_select_ratio(select, ultimate, period - 1)
    in_own_row = _last_select_ratio(select, ultimate, 0)
    return (
        period >= _LONG_SELECT_PERIOD
        and at_attained_age < _LEAST_LAST_SELECT_RATIO
        and _LEAST_LAST_SELECT_RATIO < in_own_row < 1
    )


def _last_select_ratio(select: pd.DataFrame, ultimate: pd.Series, later: int) -> float:
    """The median of the last select column over the ultimate q of so many years later."""
    return (select.iloc[:, -1] / ultimate.reindex(select.index + later).to_numpy()).median()
