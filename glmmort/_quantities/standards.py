"""The standard populations that official statistics use, by age group."""

from typing import NamedTuple

import pandas as pd


class _Standard(NamedTuple):
    """The sizes of the groups of early childhood, and then of five-year groups to an open one."""

    childhood: dict[str, float]
    from_age_five: tuple[float, ...]


# fmt: off
_STANDARDS = {
    # Per 100,000. Eurostat (2013), Revision of the European Standard Population.
    "ESP2013": _Standard(
        {"0": 1000, "1-4": 4000},
        (5500, 5500, 5500, 6000, 6000, 6500, 7000, 7000, 7000, 7000, 6500, 6000, 5500, 5000, 4000,
         2500, 1500, 800, 200),
    ),
    # In per cent, of which the published figures sum to 100.035. Ahmad and others (2001), Age
    # standardization of rates: a new WHO standard.
    "WHO": _Standard(
        {"0-4": 8.86},
        (8.69, 8.60, 8.47, 8.22, 7.93, 7.61, 7.15, 6.59, 6.04, 5.37, 4.55, 3.72, 2.96, 2.21, 1.52,
         0.91, 0.44, 0.15, 0.04, 0.005),
    ),
    # Per million. The projection for 2000 in the US Census Bureau's report P25-1130 (Day, 1996), in
    # the 19 groups of the National Cancer Institute's SEER programme.
    "US2000": _Standard(
        {"0": 13818, "1-4": 55317},
        (72533, 73032, 72169, 66478, 64529, 71044, 80762, 81851, 72118, 62716, 48454, 38793, 34264,
         31773, 26999, 17842, 15508),
    ),
}
# fmt: on

STANDARD_NAMES = tuple(_STANDARDS)


def named_standard(name: str) -> pd.Series:
    """The sizes by the labels of the age groups."""
    childhood, later = _STANDARDS[name]
    starts = range(5, 5 * len(later) + 1, 5)
    labels = [*(f"{start}-{start + 4}" for start in starts[:-1]), f"{starts[-1]}+"]
    return pd.Series(childhood | dict(zip(labels, later, strict=True)), dtype=float)
