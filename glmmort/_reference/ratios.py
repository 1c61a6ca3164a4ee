"""Observed over expected deaths: the standardised mortality ratio, overall and by age."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import gammaincinv, ndtri

from glmmort._data.amounts import DEATH_COUNTS, PERSON_YEARS, SQUARES, squared_claims
from glmmort._data.columns import as_names, check_present
from glmmort._data.labels import bounds, tidy
from glmmort._data.table import combine, first_rows
from glmmort._plots.graduation import mortality_ratios
from glmmort._reference.experience import ColumnNames, Experience, read_rows
from glmmort._reference.heterogeneity import heterogeneity
from glmmort._reference.matching import reference_rates
from glmmort._utils.arrays import Floats, divide
from glmmort._utils.messages import choose, positive, tails, warn

_MOST_PANELS = 24


def smr(
    data: Any,
    reference: Any,
    *,
    by: Any = None,
    alpha: float = 0.05,
    age: str = "age",
    period: str | None = "year",
    deaths: str = "deaths",
    exposure: str = "exposure",
    duration: str = "duration",
    amounts: bool = True,
    tolerance: float = 0.05,
) -> pd.Series | pd.DataFrame:
    """Actual over expected deaths, the standardised mortality ratio, with an exact interval.

    For deaths weighted by amounts the interval is that of a compound Poisson sum.

    Parameters
    ----------
    data, reference
        As for :func:`graduate`. The reference's rates are taken as known. A `SelectTable` is
        matched by attained age and policy year, and each q becomes the rate q / (1 - q / 2).
    by : str or list of str, optional
        Columns, such as the year, to report separately. By default all rows are pooled.
    alpha : float
        One minus the level of the interval.
    age, period, deaths, exposure, duration : str
        The names of the columns.
    amounts : bool
        For the cells of ``tabulate(weights=...)``, False gives the ratio by count.
    tolerance : float
        For full credibility, the ratio must lie within this share of its true value with
        probability 1 - ``alpha``.

    Returns
    -------
    Series or DataFrame
        ``observed`` and ``expected`` deaths, their ratio ``smr``, its ``lower`` and ``upper``
        limits, and ``h2``, the heterogeneity of the ratio between ages. Deaths weighted by amounts
        add ``se``, the ratio's standard error. Last is the limited-fluctuation ``credibility`` Z,
        for the estimate ``Z * smr + (1 - Z)``. With ``by``, a frame with a row for each group.

    Notes
    -----
    Durations count from 1, unless some exposure has duration 0, when they are taken as completed
    years. Nothing is interpolated: a reference rate of 0 adds no expected deaths, and a row whose
    reference rate is unknown is left out with a warning.

    By amount, ``se`` is the root of the sum of the squared claims, over the expected amount. The
    interval is a gamma interval with that mean and variance, and equals the exact one when all
    amounts are equal. Without the ``squared_amounts`` of `tabulate`, the claims within a row are
    taken as equal, with a warning. Without the counts either, there is no interval.

    With the defaults, full credibility takes 1,537 deaths by count. By amount it takes more, since
    the variance comes from the expected squared claims.

    Examples
    --------
    >>> import glmmort as gm
    >>> data = gm.datasets.load_denmark()
    >>> round(float(gm.smr(data, "aggregate")["smr"]), 6)
    1.0
    """
    groups = as_names(by)
    rows = _rows(data, ColumnNames(age, period, deaths, exposure), amounts)
    overall, _ = _ratios(
        rows, reference, groups, alpha, duration, age, positive("tolerance", tolerance)
    )
    return overall if groups else overall.iloc[0].rename(None)


def plot_mortality_ratio(
    data: Any,
    reference: Any,
    *,
    by: Any = None,
    alpha: float = 0.05,
    age: str = "age",
    period: str | None = "year",
    deaths: str = "deaths",
    exposure: str = "exposure",
    ax: Any = None,
    duration: str = "duration",
    amounts: bool = True,
    across: str | None = None,
) -> Any:
    """Draw observed over expected deaths by age, with exact intervals, the SMR and h2.

    Ratios that scatter about the SMR, with h2 near 0, suit ``method="partial_smr"``. A trend or a
    bend suits ``"whittaker_ratio"``.

    Parameters
    ----------
    data, reference, by, alpha, age, period, deaths, exposure, duration, amounts
        As for :func:`smr`. Each group of ``by`` has a panel.
    ax : matplotlib.axes.Axes or list of them, optional
        Where to draw.
    across : str, optional
        A column of numbers, such as "duration" or "year", to draw against in place of the age.

    Returns
    -------
    matplotlib.figure.Figure
    """
    groups = as_names(by)
    rows = _rows(data, ColumnNames(age, period, deaths, exposure), amounts)
    overall, ages = _ratios(rows, reference, groups, alpha, duration, across or age)
    if ax is None and len(overall) > _MOST_PANELS:
        raise ValueError(
            f"by={by!r} makes {len(overall):,} panels. Choose at most {_MOST_PANELS} groups, or "
            "pass your own axes."
        )
    ages = ages.fillna({"lower": ages.smr, "upper": ages.smr})  # No interval, so no bar.
    return mortality_ratios(overall, ages, bool(groups), across or "Age", ax)


def _rows(data: Any, names: ColumnNames, amounts: bool) -> Experience:
    rows = read_rows(data, names)
    if choose("amounts", amounts, (True, False)) or not rows.weighted:
        return rows
    return read_rows(data, ColumnNames(names.age, names.period, DEATH_COUNTS, PERSON_YEARS))


def _ratios(
    rows: Experience,
    reference: Any,
    by: list[Any],
    alpha: float,
    duration: str,
    across: str,
    tolerance: float = 0.05,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The ratios by group, and by the column ``across`` with each group's place in ``panel``."""
    limits, keys, names = tails(alpha), rows.keys, rows.keys.names
    axis = (
        keys.age if across == names.age else bounds(check_present(keys.column(across)), across)[0]
    )
    group, own = keys.group_codes(by), keys.separating(keys.frame.columns)
    if not isinstance(reference, str):
        own += [name for name in by if name not in (*own, names.age, names.period)]
    rates = reference_rates(rows, reference, own, duration)
    unknown = np.isnan(rates)
    if (lost := np.flatnonzero(unknown & (rows.exposure > 0))).size:
        warn(
            f"The reference has no rate for {keys.describe(lost, own)}; those rows are left out.",
            "no-reference-rate",
        )
    cell = combine([group, axis], len(group))
    terms, spread = _terms(rows, rates)
    sums = np.array([np.bincount(cell, np.where(unknown, 0, x)) for x in terms])
    first = first_rows(cell)
    owner = group[first]
    totals = np.array([np.bincount(owner, x) for x in sums])
    overall = _intervals(totals, limits)
    se = overall.pop("se")
    overall["h2"] = heterogeneity(sums[0], sums[1], owner, sums[2])[1]
    if rows.weighted:
        overall["se"] = se
    # The ratio's variance is itself times the expected squares, over the expected deaths squared.
    claims = divide(totals[0] * totals[1], totals[3] * spread)
    overall["credibility"] = np.minimum(tolerance * np.sqrt(claims) / ndtri(limits[1]), 1)
    rank = np.arange(len(overall))
    if by:
        labels = keys.frame[by].iloc[first_rows(group)].reset_index(drop=True)
        scales = {names.age: keys.age, names.period: keys.year}
        order = labels.sort_values(
            by,
            key=lambda x: pd.Series(scales[x.name][first_rows(group)]) if x.name in scales else x,
        ).index
        overall = overall.set_axis(labels.set_index(by).index).iloc[order]
        rank = np.argsort(order)
    ages = _intervals(sums, limits).assign(age=tidy(axis[first]), panel=rank[owner])
    return overall, ages.sort_values("age")


def _terms(rows: Experience, rates: Floats) -> tuple[list[Floats], float]:
    """By row: observed and expected deaths, and the observed and expected squared claims.

    The last take a row's amounts as equal. The second value is the factor by which the claims show
    that to be too little.
    """
    expected = rows.exposure * rates
    if not rows.weighted:
        return [rows.deaths, expected, rows.deaths, expected], 1.0
    squares, at_risk, exact = squared_claims(rows.deaths, rows.exposure, rows.keys.frame)
    if not exact:
        effect = (
            "there is no interval"
            if np.isnan(squares).any()
            else "the claims within a row are taken as equal, and the interval may be too narrow"
        )
        warn(
            f"The deaths are weighted by amounts whose squares are not known, so {effect}. Pass "
            f"the cells of tabulate with their column {SQUARES!r}, in the unit of the deaths.",
            "amounts-as-counts",
        )
    even = np.nansum(rows.deaths * at_risk)
    spread = max(float(np.nansum(squares) / even), 1.0) if even > 0 else 1.0
    return [rows.deaths, expected, squares, np.where(expected > 0, expected * at_risk, 0)], spread


def _intervals(sums: Floats, limits: tuple[float, float]) -> pd.DataFrame:
    """Gamma intervals for a sum of claims, from the sums of `_terms`; for counts, Garwood's.

    The lower limit matches the sum's mean and variance. The upper limit allows for one more claim,
    of the size that the observed or the expected squares suggest, whichever is larger.
    """
    observed, expected, squares, expected_squares = sums
    claim = divide(squares, observed)
    low = np.where(observed > 0, claim * gammaincinv(observed / claim, limits[0]), 0)
    more = np.fmax(claim, divide(expected_squares, expected))
    scale = divide(squares + more**2, observed + more)
    high = scale * gammaincinv((observed + more) / scale, limits[1])
    counts = {"smr": observed, "lower": low, "upper": high, "se": np.sqrt(squares)}
    ratios = {name: divide(count, expected) for name, count in counts.items()}
    return pd.DataFrame({"observed": observed, "expected": expected, **ratios})
