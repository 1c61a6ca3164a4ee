"""From deaths in age groups to a life table in single ages."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline

from glmmort._data.age_groups import AgeGroups, read_ages
from glmmort._data.columns import as_names, find_column
from glmmort._data.table import first_rows
from glmmort._graduation.graduate import graduate
from glmmort._lifetables.closure import gompertz, single_rates
from glmmort._lifetables.intervals import INFANT_SHARE, bounded
from glmmort._lifetables.life_table import LifeTable
from glmmort._reference.experience import ColumnNames, Experience, read_rows
from glmmort._utils.arrays import Floats, Mask, divide
from glmmort._utils.messages import choose, listing, show, whole_number

# No smooth curve follows the fall in mortality after birth, so groups below this age keep their
# own rates.
_END_OF_INFANCY = 5
# A second difference needs three groups.
_FEWEST_GROUPS = 3
# By default Gompertz's law is fitted from this many years before the age at which it takes over.
_OVERLAP = 10
# The knots are corrected until each group's rate is right to this relative error, or so many times.
_TOLERANCE, _MOST_CORRECTIONS = 1e-10, 50
# A q of 1 would leave no survivors, and so no weights, at the later ages.
_HIGHEST_Q = 0.999


def graduated_life_table(
    data: Any,
    method: str = "whittaker_poisson",
    *,
    by: Any = None,
    order: int | None = None,
    smoothing: Any = None,
    tail_from: int = 80,
    fit_from: int | None = None,
    sex: str | None = None,
    age: str = "age",
    period: str | None = "year",
    deaths: str = "deaths",
    exposure: str = "exposure",
) -> LifeTable | dict[Any, LifeTable]:
    """Build a life table in single ages from deaths and exposure in age groups.

    The groups' rates are graduated, a cubic spline takes their logarithms to single ages, and
    Gompertz's law, fitted by least squares weighted by deaths, runs from ``tail_from`` to 120.
    Groups below age 5 that start the table at birth keep their own rates.

    Parameters
    ----------
    data : DataFrame or fitted result
        Rows by age group. Years are pooled. The last group is taken as open, and is not used,
        unless its label closes it, as in "95-99".
    method : {"whittaker_poisson", "whittaker"}
        How the groups are graduated.
    by : str or list of str, optional
        Columns whose groups each get a table. Any other groups are pooled; ``by=[]`` pools all.
    order, smoothing
        As for :func:`graduate`.
    tail_from : int
        The first age that follows Gompertz's law, or the end of the closed groups if sooner.
    fit_from : int, optional
        The first age to which the law is fitted; by default ten years before it starts.
    sex : {None, "female", "male"}
        As for :meth:`LifeTable.from_rates`.
    age, period, deaths, exposure : str
        The names of the columns.

    Returns
    -------
    LifeTable or dict
        With ``by``, a table for each group's label, as :func:`premium_table` takes them.

    Notes
    -----
    The spline is a natural one, and keeps each group's graduated rate. Gompertz's law is fitted to
    the raw log rates. A first group 0-4 has 80% of its deaths put in the first year.
    """
    choose("method", method, ("whittaker_poisson", "whittaker"))
    options = {"method": method, "order": order, "smoothing": smoothing}
    whole_number("tail_from", tail_from)
    if fit_from is not None:
        whole_number("fit_from", fit_from)
    rows = read_rows(data, ColumnNames(age, period, deaths, exposure))
    if method == "whittaker_poisson" and (smoothing is None or isinstance(smoothing, str)):
        rows = rows.in_claims()[0]
    keys, groups = rows.keys, as_names(by)
    found = keys.separating(keys.frame.columns) if by is None else []
    if found:
        raise ValueError(
            f"The data has several groups of {listing(found)}. Pass by={found} for a table of "
            "each, or by=[] to pool them."
        )
    codes = keys.group_codes(groups)
    tables = {}
    for code, row in enumerate(first_rows(codes)):
        label = tuple(keys.frame[name].iloc[[row]].item() for name in groups)
        try:
            rates = _single_rates(*_pool(rows, codes == code), options, tail_from, fit_from)
        except ValueError as error:
            raise ValueError(f"For {listing(label)}: {error}" if groups else str(error)) from None
        key = label[0] if len(label) == 1 else label
        tables[key] = LifeTable.from_rates(rates, sex=sex, closure="constant")
    return tables if groups else tables[()]


def _pool(rows: Experience, chosen: Mask) -> tuple[Floats, Floats, AgeGroups]:
    """Deaths and exposure in the closed age groups."""
    keys = rows.keys
    _, first, at = np.unique(keys.age[chosen], return_index=True, return_inverse=True)
    ages, _ = read_ages(find_column(keys.frame, keys.names.age, "age")[chosen].iloc[first])
    last_is_closed = np.isfinite(keys.age_end[chosen][first[-1]])
    closed = slice(None) if last_is_closed else slice(-1)
    deaths, exposure = (np.bincount(at, x[chosen])[closed] for x in (rows.deaths, rows.exposure))
    return deaths, exposure, ages[closed]


def _single_rates(
    deaths: Floats,
    exposure: Floats,
    ages: AgeGroups,
    options: dict[str, Any],
    tail_from: int,
    fit_from: int | None,
) -> pd.Series:
    from_birth = (ages.lower[:1] == 0).any()
    young = (ages.lower < _END_OF_INFANCY) & from_birth
    if (~young).sum() < _FEWEST_GROUPS:
        raise ValueError("The table needs at least three closed age groups after childhood.")
    if not exposure[young].all():
        raise ValueError("An age below 5 has no exposure. Start the table at a later age.")
    raw = divide(deaths, exposure)
    start = min(tail_from, ages.lower[-1] + ages.width[-1])
    if fit_from is None:
        fit_from = start - _OVERLAP
    fitted = ~young & (ages.lower + ages.width > fit_from)
    if start < ages.lower[~young][0] or (deaths[fitted] > 0).sum() < 2:
        raise ValueError(
            f"Gompertz's law from age {show(start)} needs deaths in two closed age groups, and "
            "must start after childhood and within the data. Change tail_from, or lower fit_from."
        )
    law = gompertz(raw[None, fitted], ages[fitted], start, deaths[fitted])
    older, tail = single_rates(*law, start)
    groups = pd.DataFrame({"age": ages.lower, "deaths": deaths, "exposure": exposure})[~young]
    smooth = graduate(groups, **options)["rate"].to_numpy()
    single, group = ages.single_years()
    rates = raw[group]
    if young[0] and ages.width[0] > 1:  # The first year of life takes its share of the deaths.
        width = ages.width[0]
        rates[group == 0] *= (1 - INFANT_SHARE) * width / (width - 1)
        rates[0] = INFANT_SHARE * width * raw[0]
    rates[~young[group]] = _spline(smooth, ages[~young])
    kept = single < start
    return pd.Series(np.append(rates[kept], tail), index=np.append(single[kept], older))


def _spline(rates: Floats, ages: AgeGroups) -> Floats:
    """Single-age rates on a natural cubic spline in the logarithm.

    The knots are at the groups' middles, at the heights for which the life table's rate over each
    group is the group's own.
    """
    single, group = ages.single_years()
    basis = CubicSpline(ages.middle, np.eye(len(rates)), bc_type="natural")(single + 0.5)
    knots = np.log(rates)
    for _ in range(_MOST_CORRECTIONS):
        m = np.exp(basis @ knots)
        q, a = bounded(m)
        hazard = np.append(0, np.cumsum(-np.log1p(-np.minimum(q[:-1], _HIGHEST_Q))))
        alive = np.exp(hazard[first_rows(group)][group] - hazard)  # Of those who enter the group.
        lived = alive * (1 - (1 - a) * q)
        gap = np.log(rates * np.bincount(group, lived) / np.bincount(group, lived * m))
        if np.abs(gap).max() < _TOLERANCE:
            break
        knots = knots + gap
    return m
