"""The ages at which a model's rates can make a table, and what is said of the others."""

from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.labels import bounds
from glmmort._utils.arrays import Floats, Mask
from glmmort._utils.messages import listing, show, warn

# Even a nation has few lives from this age on. So a missing rate there ends a table, although older
# ages may have one, and a rate of zero at the end is taken for a lack of data.
_THIN_AGE = 95
_UNSEEN = "That cohort, or that combination of levels, was not in the fit."


def usable_ages(rates: Floats, labels: list[Any]) -> slice:
    """The ages that a table can have, which are not those at either end that have no rate.

    ``rates`` has draws down and the age groups of ``labels`` across.
    """
    unknown = np.isnan(rates).any(axis=0)
    if unknown.all():
        check_every_age(rates, labels)
    known = np.flatnonzero(~unknown)
    start, stop = int(known[0]), int(known[-1]) + 1
    ages = bounds(labels, "age")[0]
    thin = ages >= _THIN_AGE
    thin_gaps = np.flatnonzero(unknown & thin & (np.arange(len(ages)) > start))
    if len(thin_gaps):
        stop = min(stop, int(thin_gaps[0]))
    while stop > start + 1 and thin[stop - 1] and (rates[:, stop - 1] == 0).any():
        stop -= 1
    if start:
        warn(
            f"The table starts at age {show(ages[start])}. The fit does not determine the rate at "
            f"{listing(ages[:start])}. {_UNSEEN}",
            "undetermined-rate",
        )
    if stop < len(labels):
        pool = "Pooling the oldest ages (glmmort.aggregate) avoids this."
        warn(
            f"The table ends at age {show(ages[stop - 1])}, because the fit has no positive rate "
            f"at {show(ages[stop])}. {pool if thin[stop] else _UNSEEN}",
            "table-ends-early",
        )
    return slice(start, stop)


def check_every_age(rates: Floats, labels: list[Any]) -> None:
    """Raise if any draw lacks the rate of any age."""
    unknown = np.isnan(rates.sum(axis=0))
    if unknown.any():
        raise ValueError(
            f"The fit does not determine the rate at age {_listed(labels, unknown)}. {_UNSEEN} "
            "Choose another year or cohort, or refit with wider age groups (glmmort.aggregate)."
        )


def warn_of_no_ultimate(labels: list[Any], lacking: Mask) -> None:
    if lacking.any():
        warn(
            f"There is no ultimate rate at age {_listed(labels, lacking)}, so the table has the "
            "rate of the longest duration there. Refit with a shorter select period or wider age "
            "groups.",
            "no-ultimate-rate",
        )


def _listed(labels: list[Any], chosen: Mask) -> str:
    named = pd.Series([labels[at] for at in np.flatnonzero(chosen)])
    return listing(bounds(named, "age")[0])
