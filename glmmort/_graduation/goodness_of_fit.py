"""The actuarial tests of a graduation against the deaths that it describes."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from glmmort._data.arrow import as_pandas
from glmmort._data.columns import as_names, check_present, find_column, numeric_column
from glmmort._data.labels import bounds
from glmmort._data.table import combine, first_rows
from glmmort._fit.fitted_model import FittedModel, HasFit, fit_of
from glmmort._fit.hat_matrix import inverse_information
from glmmort._fit.sandwich import scale_rows, sum_rows
from glmmort._formula.spec import AMOUNTS
from glmmort._reference.experience import ColumnNames, read_rows
from glmmort._reference.matching import reference_rates
from glmmort._uncertainty.wald import Wald
from glmmort._utils.arrays import Floats, Ints, Mask
from glmmort._utils.frames import UnabridgedFrame
from glmmort._utils.messages import collect_warnings, issue, name_rows, show, warn

# Each half of the cumulative deviations needs two cells.
_FEWEST_CELLS = 4
# A deviation z below this, or a variance below this share of the deaths' own, is zero but for the
# error of the fit.
_NEGLIGIBLE = 1e-6
# The bounds between which the z are counted, finest first. The last cut the normal into thirds.
_NORMAL_BOUNDS = ([-2, -1, 0, 1, 2], [-1, 0, 1], [-0.4307, 0.4307])
# Pearson's test wants an expected count that rounds to 5 or more in each range.
_LEAST_EXPECTED_COUNT = 4.5
_AMOUNTS = (
    "The tests need counts of deaths, and these are weighted by amounts. Use the columns "
    "'unweighted_deaths' and 'unweighted_exposure'."
)


class _Deviations(NamedTuple):
    """By row: actual less expected deaths, the variance of the deaths, and their cell's columns.

    ``fit`` is the model that gave the expected deaths. Otherwise ``parameters`` holds each row's
    share of the degrees of freedom that the graduation took.
    """

    gaps: Floats
    variances: Floats
    frame: pd.DataFrame
    fit: FittedModel | None = None
    parameters: Floats | None = None


class _Outcome(NamedTuple):
    """One row of the table of tests."""

    statistic: float
    df: float
    pvalue: float
    cells: int


def graduation_tests(
    data: Any,
    reference: Any = None,
    *,
    by: Any = None,
    across: str | None = None,
    ages: tuple[float, float] | None = None,
    parameters: float | None = None,
    least_expected: float = 5.0,
    duration: str = "duration",
) -> pd.DataFrame:
    """Test whether graduated or standard rates suit the deaths.

    The deaths are summed by age, and each sum gives a standardised deviation z: actual less
    expected deaths, over their standard deviation at scale 1.

    Parameters
    ----------
    data : MortalityResults or DataFrame
        A fit, or the result of `graduate`, or a frame with ``age``, ``deaths`` and ``expected``.
        With a ``reference``, a frame of deaths and exposure.
    reference : optional
        Rates that were not fitted to these deaths, as for `smr`.
    by : str or list of str, optional
        Test each group by itself. By default the rows of one age are pooled.
    across : str, optional
        A column of numbers, such as "duration" or "year", to take in place of the age.
    ages : (first, last), optional
        The ages of the test of cumulative deviations. By default each half, and also the whole
        unless the fit has made that zero.
    parameters : float, optional
        For a frame, the degrees of freedom that its graduation took in each group. By default
        those of its column ``edf``, or else none. A fit counts its own.
    least_expected : float
        Neighbouring ages are merged until each cell expects this many deaths.
    duration : str
        The column of policy years, for a select table.

    Returns
    -------
    pandas.DataFrame
        A row for each test, with its ``statistic``, any ``df``, its ``pvalue``, and the number of
        ``cells`` that it has. The tests are "chi-squared", "standardised deviations" (of the
        counts of z between -2, -1, 0, 1 and 2, or fewer bounds), "signs" (the number of positive
        z), "groups of signs" (Stevens' test of too few positive groups), "serial correlation" (at
        lag 1, one-sided) and "cumulative deviations".

    Notes
    -----
    For a fit, the degrees of freedom and the p-value of the cumulative deviations allow for the
    estimated parameters. The test of standardised deviations finds outliers and other departures
    from normality.

    The tests need counts, so they refuse deaths weighted by amounts. They assume that deaths are
    independent, so duplicate policies and the overdispersion of national data make the chi-squared
    test reject.
    """
    if isinstance(data, HasFit):
        if reference is not None or parameters is not None:
            raise ValueError(
                "A fit has its own rates and parameters. Give its data to test others."
            )
        found = _of_fit(fit_of(data))
        across = across or fit_of(data).setup.spec.roles.get("age", "age")
    else:
        found, across = _of_frame(data, reference, duration, parameters), across or "age"
    remedy = "A fit keeps only the columns that it reads." if found.fit else ""
    axis = bounds(check_present(find_column(found.frame, across, "across", remedy)), across)[0]
    keys = {x: check_present(find_column(found.frame, x, "by", remedy)) for x in as_names(by)}
    groups = combine(keys.values(), len(axis), sort=True)
    tables = {}
    for row in first_rows(groups):
        label = tuple(column.iloc[row] for column in keys.values())
        with collect_warnings(f"In group {show(label)}: " if label else "") as caught:
            rows = (groups == groups[row]) & (found.variances > 0)
            tables[label] = _tests(found, rows, axis, across, ages, parameters, least_expected)
        issue(caught)
    if not keys:
        return UnabridgedFrame(tables[()])
    return pd.concat(tables, names=list(keys))


def _of_fit(fit: FittedModel) -> _Deviations:
    if AMOUNTS in fit.setup.spec.flags:
        raise ValueError(_AMOUNTS)
    if not fit.has_deaths or fit.family.name == "lognormal":
        raise ValueError("The tests need a fit to deaths, and this one is to rates or a table.")
    if not fit.estimate.converged:
        raise ValueError("The fit did not converge. Follow its warning, and test the new fit.")
    data = fit.likelihood
    gaps, variances = data.deaths - fit.mu, fit.family.variance(fit.mu, data.exposure)
    return _Deviations(data.weigh(gaps), data.weigh(variances), fit.setup.frame.rows().frame(), fit)


def _of_frame(data: Any, reference: Any, duration: str, parameters: float | None) -> _Deviations:
    frame = as_pandas(data)
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(f"data must be a fit or a DataFrame, not {type(data).__name__}.")
    graduated = "raw_deaths" in frame.columns
    names = ColumnNames(deaths="raw_deaths" if graduated else "deaths")
    if reference is not None or not (graduated or "expected" in frame.columns):
        if reference is None and "rate" not in frame.columns:
            raise ValueError(
                "The frame has no expected deaths. Give it a column 'expected' or 'rate', or give "
                "a table as the reference."
            )
        rows = read_rows(frame, names)
        if reference is None:
            rates = numeric_column(find_column(frame, "rate", "rate"))
        else:
            rates = reference_rates(rows, reference, rows.keys.separating(frame.columns), duration)
        expected = rows.exposure * rates
    else:  # The expected deaths take the place of the exposure, and get the same checks.
        column = "deaths" if graduated else "expected"
        rows = read_rows(frame, ColumnNames(deaths=names.deaths, exposure=column))
        expected = rows.exposure
    if rows.weighted:
        raise ValueError(_AMOUNTS)
    lacking = ~(expected > 0) & (rows.deaths > 0)
    if lacking.any():
        warn(
            f"No deaths are expected in {name_rows(frame.index[lacking])}, which are left out.",
            "no-expected-deaths",
        )
    shares = None
    if graduated and reference is None and parameters is None:
        shares = _graduation_shares(frame)
    expected = np.nan_to_num(expected)
    return _Deviations(rows.deaths - expected, expected, frame, parameters=shares)


def _graduation_shares(frame: pd.DataFrame) -> Floats | None:
    """Each row's share of the ``edf`` of its curve, which is the same in all that curve's rows."""
    if "edf" not in frame.columns:
        warn(
            "This graduation does not say how many parameters it took, so none are counted, and "
            "the chi-squared test is too lenient. Give parameters=.",
            "parameters-not-counted",
        )
        return None
    edf = frame["edf"].astype(float)
    return (edf / edf.groupby(edf).transform("size")).fillna(0).to_numpy()


def _cells(axis: Floats, variances: Floats, least: float) -> tuple[Ints, Floats, Floats]:
    """Each row's cell, and each cell's first and last value, after merging thin neighbours."""
    values, places = np.unique(axis, return_inverse=True)
    numbers = np.zeros(len(values), dtype=np.intp)
    cell, total = 0, 0.0
    for at, expected in enumerate(np.bincount(places, variances)):
        numbers[at] = cell
        total += expected
        if total >= least:
            cell, total = cell + 1, 0.0
    numbers = np.minimum(numbers, max(cell - 1, 0))  # What is left joins the last full cell.
    first = first_rows(numbers)
    last = np.append(first[1:], len(values)) - 1
    return numbers[places], values[first], values[last]


def _covariance(found: _Deviations, rows: Mask, cells: Ints, variances: Floats) -> Floats:
    """The covariance of the cells' deviations, which fitting makes smaller than the deaths' own.

    Let V hold the variances of the cells' deaths, T the derivatives of their expected deaths by
    the parameters, I the information, and B the inverse of I plus any penalty. The estimate moves
    by B times the score, whose covariance with the deaths is T. So to first order the deviations
    have the covariance V - 2 T B T' + T B I B T'.
    """
    fit = found.fit
    if fit is None:
        return np.diag(variances)
    inverse = inverse_information(fit)
    if inverse is None:
        raise ValueError(
            "This estimator has no hat matrix, so its degrees of freedom by age are unknown. Give "
            "a frame with its fittedvalues as 'expected', and parameters=."
        )
    data, jacobian = fit.likelihood, fit.setup.design.jacobian(fit.estimate.params)
    slopes = data.weigh(data.exposure * fit.family.link.slope(fit.mu / data.exposure))
    totals = sum_rows(scale_rows(jacobian, slopes)[np.flatnonzero(rows)], cells).toarray()
    moves = (inverse @ totals.T).T
    information = jacobian.T @ scale_rows(jacobian, data.working(fit.mu)[1])
    return np.diag(variances) - 2 * moves @ totals.T + moves @ (information @ moves.T)


def _tests(
    found: _Deviations,
    rows: Mask,
    axis: Floats,
    across: str,
    ages: tuple[float, float] | None,
    parameters: float | None,
    least: float,
) -> pd.DataFrame:
    cells, first, last = _cells(axis[rows], found.variances[rows], least)
    count = len(first)
    if count < _FEWEST_CELLS:
        raise ValueError(
            f"The tests need {_FEWEST_CELLS} cells by {across} that each expect {least:g} deaths, "
            f"and the data has {count}. Pool the groups, or use smr."
        )
    gaps, variances = (np.bincount(cells, x[rows]) for x in (found.gaps, found.variances))
    covariance, z = _covariance(found, rows, cells, variances), gaps / np.sqrt(variances)
    df = float((covariance.diagonal() / variances).sum()) - (parameters or 0)
    if found.parameters is not None:  # Pooling several curves leaves about the mean of their edf.
        df -= found.parameters[rows].sum() * len(np.unique(axis[rows])) / rows.sum()
    df = round(df, 6)
    if df < 1 or not np.abs(z).max() > _NEGLIGIBLE:
        raise ValueError(
            f"The rates reproduce the deaths at each {across}, so there is nothing to test. Test "
            "across= another column, or each year or group with by=."
        )
    chi_squared = float(z @ z)
    tests = {
        "chi-squared": _Outcome(chi_squared, df, stats.chi2.sf(chi_squared, df), count),
        "standardised deviations": _normality(z / np.sqrt(df / count)),
        **_sign_tests(z),
    }
    for span in _spans(first, across, ages):
        total, variance = gaps[span].sum(), span @ covariance @ span
        unfitted_variance = variances[span].sum()
        if variance > _NEGLIGIBLE * unfitted_variance:
            pvalue = Wald(np.array([total]), np.sqrt([variance])).pvalues[0]
        elif ages is not None:
            pvalue = np.nan
        else:  # The fit has made this total zero, and the user did not ask for it.
            continue
        name = f"cumulative deviations {show(first[span][0])}-{show(last[span][-1])}"
        tests[name] = _Outcome(total / unfitted_variance**0.5, np.nan, pvalue, int(span.sum()))
    return pd.DataFrame(list(tests.values()), pd.Index(list(tests), name="test"))


def _spans(starts: Floats, across: str, ages: tuple[float, float] | None) -> list[Mask]:
    """The runs of cells whose deviations are summed: by default each half, and the whole."""
    if ages is None:
        first_half = np.arange(len(starts)) < len(starts) // 2
        return [first_half, ~first_half, np.ones(len(starts), dtype=bool)]
    span = (starts >= ages[0]) & (starts <= ages[1])
    if not span.any():
        raise ValueError(f"No cell starts at {across} {show(ages[0])} to {show(ages[1])}.")
    return [span]


def _normality(z: Floats) -> _Outcome:
    """Pearson's test of the counts of z between bounds that leave about 5 or more in each range."""
    for inner in _NORMAL_BOUNDS:
        expected = len(z) * np.diff(stats.norm.cdf([-np.inf, *inner, np.inf]))
        if expected.min() >= _LEAST_EXPECTED_COUNT:
            break
    counts = np.bincount(np.searchsorted(inner, z), minlength=len(expected))
    statistic = float(((counts - expected) ** 2 / expected).sum())
    return _Outcome(statistic, len(inner), stats.chi2.sf(statistic, len(inner)), len(z))


def _sign_tests(z: Floats) -> dict[str, _Outcome]:
    """The tests of the signs, of their groups, and of the serial correlation."""
    positive, count = z > 0, len(z)
    starts_group = positive & ~np.append(False, positive[:-1])
    signs, groups = int(positive.sum()), int(starts_group.sum())
    # Given the numbers of signs, the number of positive groups is hypergeometric.
    stevens = stats.hypergeom.cdf(groups, count, count - signs + 1, signs) if signs else 1.0
    centred = z - z.mean()
    correlation = float(centred[:-1] @ centred[1:] / (centred @ centred))
    serial_pvalue = stats.norm.sf(correlation * count**0.5)
    return {
        "signs": _Outcome(signs, np.nan, stats.binomtest(signs, count).pvalue, count),
        "groups of signs": _Outcome(groups, np.nan, stevens, count),
        "serial correlation": _Outcome(correlation, np.nan, serial_pvalue, count),
    }
