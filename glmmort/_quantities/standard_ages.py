"""A standard's age groups laid on the data's, where each group of one nests in the other's.

Groups of the standard that lie within one of the data's add their sizes. A wider one takes the mean
of the rates within it, weighted by the exposure, which is that group's rate as offices compute it.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from glmmort._data.age_groups import SAME_BOUND, AgeGroups, age_bounds, is_closed_age
from glmmort._data.labels import bounds
from glmmort._data.table import ColumnTable
from glmmort._fit.fitted_model import FittedModel
from glmmort._utils.arrays import Floats, Ints, divide_or_zero
from glmmort._utils.messages import listing, show, warn

# So few live beyond this age that data which reaches it holds the whole of an open group.
_NEARLY_ALL_AGES = 99
# From this age on, a last group that has no label is as likely to be open as not.
_OFTEN_OPEN = 80


@dataclass(eq=False)
class FittedAges:
    """The age ``groups`` of a fit, with the data's own ``labels`` for them.

    ``codes`` and ``exposure`` are by fitted row. ``states_end`` is false if the last age is a bare
    number that is not marked as open.
    """

    name: str
    groups: AgeGroups
    labels: pd.Series
    codes: Ints
    exposure: Floats
    states_end: bool

    @classmethod
    def of(cls, fit: FittedModel, name: str) -> "FittedAges":
        column = fit.setup.frame.rows().columns[name]
        lower, upper = age_bounds(column, name, fit.setup.spec.open_age)
        upper = np.where(np.isnan(upper), _marked_ends(fit, lower), upper)
        _, first, codes = np.unique(lower, return_index=True, return_inverse=True)
        exposure = fit.likelihood.copies * fit.likelihood.exposure
        states_end = not np.isnan(upper[lower == lower.max()]).all()
        labels = column.iloc[first].reset_index(drop=True)
        return cls(name, AgeGroups.infer(lower, upper), labels, codes, exposure, states_end)

    def shares_within(self, bands: Ints, groups: Ints) -> Floats:
        """For each of the fitted rows' ``groups`` (down), each age's share of its band's exposure.

        A group with no exposure in a band has the shares of all the rows.
        """
        exposure = np.zeros((groups.max() + 1, len(bands)))
        np.add.at(exposure, (groups, self.codes), self.exposure)
        same_band = bands[:, None] == bands
        exposure = np.where(exposure @ same_band > 0, exposure, exposure.sum(axis=0))
        return divide_or_zero(exposure, exposure @ same_band)


def _marked_ends(fit: FittedModel, lower: Floats) -> Floats:
    """The ends that `aggregate` recorded, unless the data has since gained ages within them."""
    groups, ages = fit.setup.spec.age_groups, np.unique(lower)
    if any(((start < ages) & (ages < end)).any() for start, end in groups):
        groups = ()
    return pd.Series(lower).map(dict(groups)).to_numpy(float)


@dataclass(eq=False)
class NestedStandard:
    """A standard's rows and ``sizes`` at the data's ages.

    ``bands`` has the same number for those of the data's ages that one group of the standard holds.
    """

    rows: ColumnTable
    sizes: Floats
    bands: Ints


def within_data(standard: pd.Series, ages: FittedAges) -> pd.Series:
    """A standard by labelled groups, cut to the data's ages. A group that is cut keeps its part."""
    lower, upper = bounds(standard.index, "age")
    upper = np.where(np.isnan(upper), lower + 1, upper)
    first, end = ages.groups.lower[0], ages.groups.upper[-1]
    is_open = np.isinf(upper)
    cut_lower = np.maximum(lower, first)
    cut_upper = np.where(is_open, upper, np.minimum(upper, end))
    kept = (cut_lower < cut_upper) & (lower < end)
    if not kept.any():
        raise ValueError(f"The standard has no group for the data's {ages.name} {show(first)}.")
    with np.errstate(invalid="ignore"):
        parts = np.where(is_open, 1.0, (cut_upper - cut_lower) / (upper - lower))

    last = ages.groups.lower[-1]
    could_be_open = last >= _OFTEN_OPEN and not ages.states_end and not is_closed_age(last)
    if could_be_open and not kept[-1] and (ages.groups.width[-1] > 1 or parts[kept][-1] < 1):
        warn(
            f"The data's last {ages.name} is taken to end at {show(end)}, so the standard's older "
            f"groups are left out. If it is open, label it '{show(last)}+'; if not, label the "
            f"ages as groups, such as '{show(last)}-{show(end - 1)}'.",
            "open-age-as-closed",
        )
    intervals = pd.IntervalIndex.from_arrays(cut_lower[kept], cut_upper[kept], closed="left")
    return pd.Series((standard.to_numpy() * parts)[kept], intervals)


def nested(given: ColumnTable, sizes: Floats, ages: FittedAges) -> NestedStandard:
    """The rows of a standard, each with the data's age that holds it or with all that it holds."""
    lower, upper = bounds(given.columns[ages.name], ages.name)
    theirs, ours = AgeGroups.infer(lower, upper), ages.groups
    starts, ends = theirs.lower.copy(), theirs.upper.copy()
    reaching = np.flatnonzero(ends > ours.lower[-1])
    if ours.is_open and len(reaching):  # Those that reach the data's open group are pooled.
        starts[reaching], ends[reaching] = starts[reaching[0]], np.inf
    matches = [_matching(ages, start, end) for start, end in zip(starts, ends, strict=True)]
    _check_all_ages(ages, theirs, matches)

    bands = np.arange(len(ours.lower))
    for own in (x for x in matches if len(x) > 1):
        bands[own] = own[0]
    shares = ages.shares_within(bands, np.zeros(len(ages.codes), dtype=np.intp))[0]

    # An age that the data lacks keeps the standard's own label, at which the model predicts.
    by_row = [matches[band] for band in np.searchsorted(theirs.lower, lower)]
    sources = np.repeat(np.arange(len(given)), [max(len(own), 1) for own in by_row])
    places = np.concatenate([own if len(own) else [-1] for own in by_row]).astype(np.intp)
    rows = given.take(sources)
    labels = ages.labels.iloc[places].reset_index(drop=True)
    if (places < 0).any():
        labels = labels.astype(object).where(places >= 0, rows.columns[ages.name]).infer_objects()
    rows.columns[ages.name] = labels
    return NestedStandard(rows, sizes[sources] * np.where(places < 0, 1, shares[places]), bands)


def _matching(ages: FittedAges, start: float, end: float) -> Ints:
    """The one group of the data's that holds some ages, or those that they consist of.

    There is none for a single age that the data's single ages lack.
    """
    ours = ages.groups
    overlapping = np.flatnonzero(
        (ours.lower < end - SAME_BOUND) & (ours.upper > start + SAME_BOUND)
    )
    are_single = end - start <= 1 and ours.width.max() <= 1
    if len(overlapping):
        first, last = ours.lower[overlapping[0]], ours.upper[overlapping[-1]]
        is_held = len(overlapping) == 1 and first <= start and end <= last + SAME_BOUND
        is_whole = abs(first - start) < SAME_BOUND and (
            np.isinf(end) or abs(last - end) < SAME_BOUND
        )
        if is_whole and np.isinf(end) and not is_held:
            _check_open_group(ages, start, len(overlapping))
        if is_held or is_whole:
            return overlapping
    if are_single or (np.isinf(end) and not len(overlapping) and ours.width.max() <= 1):
        return overlapping[:0]
    group = f"{show(start)}+" if np.isinf(end) else f"{show(start)}-{show(end - 1)}"
    raise ValueError(
        f"The standard's {ages.name} group {group} neither lies within one of the data's nor "
        f"consists of some ({listing(ours.lower[overlapping]) or 'the data has none there'}). Fit "
        "groups that nest with the standard's (glmmort.aggregate), or leave that one out."
    )


def _check_open_group(ages: FittedAges, start: float, count: int) -> None:
    """Warn if the data stops within the standard's open group, of which it has ``count`` ages."""
    ours = ages.groups
    may_be_same_group = count == 1 and not ages.states_end
    if not (ours.is_open or ours.lower[-1] >= _NEARLY_ALL_AGES or may_be_same_group):
        warn(
            f"The standard's last group is {show(start)}+, but the data ends at {ages.name} "
            f"{show(ours.upper[-1] - 1)}, so that group's rate is too low. Fit the older ages too, "
            f"or only those below {show(start)}.",
            "standard-lacks-levels",
        )


def _check_all_ages(ages: FittedAges, theirs: AgeGroups, matches: list[Ints]) -> None:
    """Refuse a standard that skips some of the data's ages, and warn of one that stops short."""
    name = ages.name
    unmatched = np.delete(ages.groups.lower, np.concatenate(matches).astype(np.intp))
    is_between = (unmatched > theirs.lower[0]) & (unmatched < theirs.lower[-1])
    if is_between.any():
        raise ValueError(
            f"The standard's {name} groups are not those of the data: it lacks "
            f"{listing(unmatched[is_between])}. Label its groups, as in '60-64'. To leave out an "
            "age, give it size 0."
        )
    if len(unmatched):
        warn(
            f"The standard has no {name} {listing(unmatched)}, so those are left out. If its last "
            f"group is open, label it '{show(theirs.lower[-1])}+'. If not, give them size 0.",
            "standard-lacks-levels",
        )
