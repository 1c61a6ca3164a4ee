"""Observed over expected deaths: the standardised mortality ratio, overall and by age."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from glmmort._data.amounts import DEATH_COUNTS, PERSON_YEARS, SQUARES, squared_claims
from glmmort._data.columns import as_names, check_present
from glmmort._data.labels import bounds, tidy
from glmmort._data.table import combine, first_rows
from glmmort._fit.reference_error import harm_to_ratio
from glmmort._plots.graduation import mortality_ratios
from glmmort._reference.count_limits import gamma_limits
from glmmort._reference.experience import ColumnNames, Experience, RowKeys, read_rows
from glmmort._reference.heterogeneity import heterogeneity
from glmmort._reference.matching import match_reference
from glmmort._reference.source import Match
from glmmort._utils.arrays import Floats, Ints, Mask, divide
from glmmort._utils.messages import choose, positive, tails, warn

# More panels than this are too small to read in one figure.
_MOST_PANELS = 24
# Totals that differ by less than this share are the same, but for the tolerance of a fit.
_SAME_TOTAL = 1e-6


class _Claims(NamedTuple):
    """Observed and expected deaths, and the sums of their squared amounts, by row or by group.

    For counts every amount is 1, so the squares are the deaths again.
    """

    observed: Floats
    expected: Floats
    squares: Floats
    expected_squares: Floats

    def summed(self, groups: Ints) -> "_Claims":
        return _Claims(*(np.bincount(groups, values) for values in self))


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
        As for :func:`graduate`. The reference's rates are taken as known, with a warning if their
        own error spoils the interval. A `SelectTable` is matched by attained age and policy year,
        and each q becomes the rate q / (1 - q / 2).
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
    tolerance = positive("tolerance", tolerance)
    overall, _ = _ratios(rows, reference, groups, alpha, duration, age, tolerance, is_judged=True)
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
    is_judged: bool = False,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The ratios by group, and by the column ``across`` with each group's place in ``panel``.

    ``is_judged`` says that the groups' own intervals are reported, so that they need checking.
    """
    upper_tail, keys = tails(alpha)[1], rows.keys
    if across == keys.names.age:
        axis = keys.age
    else:
        axis = bounds(check_present(keys.column(across)), across)[0]
    group = keys.group_codes(by)
    rates, match = _matched_rates(rows, reference, by, duration)
    by_row, understated = _claims(rows, rates)
    by_row = _Claims(*(np.where(np.isnan(rates), 0, values) for values in by_row))

    cell = combine([group, axis], len(group))
    cell_rows = first_rows(cell)
    cell_group = group[cell_rows]
    by_cell = by_row.summed(cell)
    totals = by_cell.summed(cell_group)
    if is_judged and match is not None:
        _check_reference_error(match, by_row, group == totals.observed.argmax())

    overall = _intervals(totals, alpha)
    se = overall.pop("se")
    _, h2 = heterogeneity(by_cell.observed, by_cell.expected, cell_group, by_cell.squares)
    overall["h2"] = h2
    if rows.weighted:
        overall["se"] = se
    # The ratio's variance is itself times the expected squares, over the expected deaths squared.
    # So it is as precise as the ratio of a count of this many deaths.
    count = divide(totals.observed * totals.expected, totals.expected_squares * understated)
    overall["credibility"] = np.minimum(tolerance * np.sqrt(count) / ndtri(upper_tail), 1)

    panel = np.arange(len(overall))
    if by:
        labels, order = _sorted_groups(keys, by, first_rows(group))
        overall = overall.set_axis(labels).iloc[order]
        panel = np.argsort(order)
    cells = _intervals(by_cell, alpha).assign(age=tidy(axis[cell_rows]), panel=panel[cell_group])
    return overall, cells.sort_values("age")


def _matched_rates(
    rows: Experience, reference: Any, by: list[Any], duration: str
) -> tuple[Floats, Match | None]:
    """As `match_reference`, with a warning of exposed rows that have no rate."""
    keys = rows.keys
    groups = keys.separating(keys.frame.columns)
    # "aggregate" pools within the data's own groups, however the ratios are reported.
    if not isinstance(reference, str):
        groups += [name for name in by if name not in (*groups, keys.names.age, keys.names.period)]
    rates, match = match_reference(rows, reference, groups, duration)
    lost = np.flatnonzero(np.isnan(rates) & (rows.exposure > 0))
    if len(lost):
        warn(
            f"The reference has no rate for {keys.describe(lost, groups)}; those rows are left "
            "out.",
            "no-reference-rate",
        )
    return rates, match


def _check_reference_error(match: Match, by_row: _Claims, in_group: Mask) -> None:
    """Warn if the reference's own error spoils the interval of one group's ratio."""
    observed, expected = by_row.observed * in_group, by_row.expected * in_group
    # A reference that gives back the very deaths was made from them, and has no error of its own.
    is_internal = np.isclose(by_row.observed.sum(), by_row.expected.sum(), _SAME_TOTAL, atol=0)
    if is_internal or not (observed.sum() > 0 and expected.sum() > 0):
        return
    error = np.average(match.log_variances(), weights=observed) ** 0.5
    counted = (by_row.squares @ in_group) / observed.sum() ** 2
    omitted = match.mean_log_variance(expected / expected.sum())
    harm = harm_to_ratio(counted, omitted, error, match.is_extrapolated())
    if harm is not None:
        warn(
            "The interval takes the reference's rates as known, but their standard error is about "
            f"{error:.1%}. {harm}",
            "uncertain-reference",
        )


def _sorted_groups(keys: RowKeys, by: list[Any], first: Ints) -> tuple[pd.Index, Ints]:
    """The labels of the groups that start at the rows ``first``, and the order that sorts them."""
    labels = keys.frame[by].iloc[first].reset_index(drop=True)
    numbers = {keys.names.age: keys.age, keys.names.period: keys.year}

    def sort_key(column: pd.Series) -> pd.Series:
        """Ages and years go by their lower bounds, so that "5-9" comes before "10-14"."""
        return pd.Series(numbers[column.name][first]) if column.name in numbers else column

    return labels.set_index(by).index, labels.sort_values(by, key=sort_key).index.to_numpy()


def _claims(rows: Experience, rates: Floats) -> tuple[_Claims, float]:
    """The claims by row, and the factor by which their expected squares are too small.

    The expected squares take the amounts within a row as equal. The observed squares show how
    much that leaves out.
    """
    expected = rows.exposure * rates
    if not rows.weighted:
        return _Claims(rows.deaths, expected, rows.deaths, expected), 1.0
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
    if_equal = np.nansum(rows.deaths * at_risk)
    understated = max(float(np.nansum(squares) / if_equal), 1.0) if if_equal > 0 else 1.0
    expected_squares = np.where(expected > 0, expected * at_risk, 0)
    return _Claims(rows.deaths, expected, squares, expected_squares), understated


def _intervals(claims: _Claims, alpha: float) -> pd.DataFrame:
    """The ratios of observed to expected claims, with their limits and standard errors."""
    observed, expected, squares, expected_squares = claims
    lower, upper = gamma_limits(observed, squares, divide(expected_squares, expected), alpha)
    sums = {"smr": observed, "lower": lower, "upper": upper, "se": np.sqrt(squares)}
    ratios = {name: divide(values, expected) for name, values in sums.items()}
    return pd.DataFrame({"observed": observed, "expected": expected, **ratios})
