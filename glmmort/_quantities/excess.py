"""Excess deaths: those observed, less those that a baseline expects.

The interval is for the deaths of an ordinary year. About their expected number E they have

    the variance of counts + E^2 (the baseline's own error + the yearly shocks' variance),

where the last is estimated, and is widened as a t distribution is wider than the normal. The limits
are those of the negative binomial with that mean and variance, so they hold for few deaths.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse, stats

from glmmort._data.columns import as_frame, as_names, check_present, find_column, numeric_column
from glmmort._data.marks import check_central
from glmmort._data.table import ColumnTable
from glmmort._fit.fitted_model import FittedModel, HasFit, fit_of
from glmmort._fit.grid_rows import SAME_YEAR, GridRows
from glmmort._forecast.coverage import check_coverage
from glmmort._forecast.forecast import Forecast, central_path
from glmmort._forecast.paths import CentralPath
from glmmort._forecast.reference import history_rows
from glmmort._formula.spec import AMOUNTS
from glmmort._lifetables.sexes import warn_of_other_sex
from glmmort._quantities.group_rates import groups_of, other_columns
from glmmort._quantities.observed_groups import check_same_groups
from glmmort._quantities.yearly_shocks import FEWEST_DF, YearlyShocks, years_of
from glmmort._uncertainty.delta import delta_method, predicted_rates
from glmmort._uncertainty.linearised import Linearised
from glmmort._uncertainty.wald import LOG, Wald
from glmmort._utils.arrays import Floats, Ints, divide, divide_or_zero
from glmmort._utils.frames import UnabridgedFrame
from glmmort._utils.messages import collect_warnings, issue, listing, show, tails

# The negative binomial needs a variance above its mean, if only by this share.
_LEAST_EXCESS_VARIANCE = 1e-9


class _Observed(NamedTuple):
    """The user's rows. ``copies`` is the number of observations that each stands for."""

    rows: ColumnTable
    deaths: Floats
    exposure: Floats
    copies: Floats


def excess(
    observed: Any, baseline: HasFit | Forecast, by: Any = None, *, alpha: float = 0.05
) -> pd.DataFrame:
    """Observed less expected deaths, with an interval that holds 0 in ordinary years.

    Parameters
    ----------
    observed : DataFrame
        Rows with the deaths, the exposure and the other columns of the baseline, by the same names.
        They have the baseline's age groups and periods, and its kind of exposure.
    baseline : MortalityResults or Forecast
        A fit to earlier years that can predict these, such as ``deaths ~ C(age) + C(age):year``,
        or a forecast that reaches them. It needs its own rows.
    by : str or list of str, optional
        Columns of ``observed``, such as the year, to report separately. By default all are pooled.
    alpha : float
        0.05 gives 95% intervals.

    Returns
    -------
    DataFrame
        By group: ``observed`` and ``expected`` deaths, the ``excess`` with its ``lower`` and
        ``upper`` limits, and ``p_score``, the excess in per cent of the expected deaths.

    Notes
    -----
    A year's deaths vary far more than Poisson counts do, because all ages move together. So the
    interval allows for the counts, for the baseline's own error, and for shocks to whole years. The
    shocks' variance is that of the baseline's yearly log(observed / fitted) among the group's own
    ages and kinds of lives, beyond what the counts explain. They are taken as independent, and they
    also add to the error of the baseline's trend. Since that variance comes from a few years, the
    interval has t quantiles. A calibrated forecast has learnt its errors itself, and adds none.

    The shocks are those of whole periods of the baseline, so the rows of a group should cover
    whole periods too. Weeks need a baseline of weeks.

    Examples
    --------
    >>> import glmmort as gm
    >>> data = gm.datasets.load_denmark().query("40 <= age <= 94")
    >>> past = data.query("2000 <= year < 2010")
    >>> baseline = gm.glm("deaths ~ sex * C(age) + year", past).fit()
    >>> table = gm.excess(data.query("year == 2010"), baseline)
    >>> bool(table["lower"].iloc[0] < 0 < table["upper"].iloc[0])
    True
    """
    normal = stats.norm.isf(tails(alpha)[0])
    fit, path = _read_baseline(baseline)
    seen = _read_observed(observed, fit, as_names(by))
    groups = groups_of(fit, seen.rows, as_names(by))
    rates = _baseline_rates(fit, path, seen.rows)
    places = np.arange(len(seen.rows)), groups.codes
    expected = rates @ sparse.csr_array((seen.copies * seen.exposure, places))

    is_calibrated = path is not None and path.design.lack_of_fit is not None
    own = delta_method(fit, expected, LOG) if path is None else path.delta_method(expected, LOG)
    margins = [own.margins(alpha)]
    if not is_calibrated:
        by_row = seen.copies * seen.exposure * rates.values
        history = fit, seen.rows
        if path is not None and path.design.has_period_index:
            history = history_rows(fit, seen.rows)
        shocks = _shock_errors(*history, groups.codes, by_row)
        if fit.estimate.processes:  # A random effect's variance comes from the same few years.
            own = replace(own, df=np.minimum(own.df, shocks.df))
        margins = [own.margins(alpha), shocks.margins(alpha)]
    of_counts = fit.family.variance(seen.exposure * rates.values, seen.exposure)
    variances = fit.scale * np.bincount(groups.codes, seen.copies * np.nan_to_num(of_counts))
    variances += expected.values**2 * sum(np.nan_to_num(x / normal) ** 2 for x in margins)
    fewest, most = _count_limits(expected.values, variances, fit.claim.size, alpha)

    deaths = np.bincount(groups.codes, seen.copies * seen.deaths)
    table = {
        "observed": deaths,
        "expected": expected.values,
        "excess": deaths - expected.values,
        "lower": deaths - most,
        "upper": deaths - fewest,
        "p_score": 100 * divide(deaths - expected.values, expected.values),
    }
    return UnabridgedFrame(pd.DataFrame(table, groups.index))


def _read_baseline(baseline: HasFit | Forecast) -> tuple[FittedModel, CentralPath | None]:
    """The fit, and the central path of its forecast if that is the baseline."""
    if isinstance(baseline, Forecast):
        path = central_path(baseline)
        fit = path.fit
    elif isinstance(baseline, HasFit) and hasattr(baseline, "get_prediction"):
        fit, path = fit_of(baseline), None
    else:
        raise TypeError(
            f"baseline must be a fit or its forecast(), not a {type(baseline).__name__}. For the "
            "ratio to a table of rates, use glmmort.smr."
        )
    if not fit.has_deaths or fit.family.name == "lognormal":
        raise ValueError("The baseline must be a fit to counts of deaths, such as a Poisson one.")
    if fit.ignores_amounts or (AMOUNTS in fit.setup.spec.flags and fit.settings.scale is None):
        raise ValueError(
            f"The baseline's deaths are weighted by amounts. Fit it with {fit.scale_advice}."
        )
    return fit, path


def _read_observed(observed: Any, fit: FittedModel, by: list[str]) -> _Observed:
    frame, spec = as_frame(observed), fit.setup.spec
    if not len(frame):
        raise ValueError("observed has no rows.")
    optional = [spec.roles[role] for role in ("period", "freq_weights") if role in spec.roles]
    counted = fit.setup.environment.columns_in([spec.response], frame.columns) or [spec.response]
    names = [*other_columns(fit, []), *by, *counted, *(x for x in optional if x in frame)]
    remedy = "excess needs the baseline's columns, and those of by=."
    rows = ColumnTable.from_frame(frame, dict.fromkeys(names), remedy)
    for name in rows.columns:
        check_present(find_column(frame, name, name))

    def numbers(role: str) -> Floats:
        name = spec.roles.get(role)
        if name is None or (role == "freq_weights" and name not in frame):
            return np.ones(len(frame))
        return numeric_column(check_present(find_column(frame, name, role, remedy)))

    check_same_groups(fit, frame)
    if fit.family.name != "binomial":
        check_central(frame, spec.roles.get("exposure"))
    if "sex" in frame:
        warn_of_other_sex(frame["sex"].unique(), spec.sex, "baseline")
    deaths = rows.numbers(fit.setup.environment.evaluate(spec.response, rows), spec.response)
    return _Observed(rows, deaths, numbers("exposure"), numbers("freq_weights"))


def _baseline_rates(fit: FittedModel, path: CentralPath | None, rows: ColumnTable) -> Linearised:
    """The rates of all the rows, since a total without some of them would mislead."""
    with collect_warnings() as caught:
        rates = predicted_rates(fit, rows) if path is None else _forecast_rates(path, rows)
    lacking = np.isnan(rates.values)
    if lacking.any():
        raise ValueError(
            f"The baseline has no rate for {rows.name(lacking)}. Leave those out, or use a "
            "baseline that has their ages, cohorts and groups."
        )
    # A new year's random level is the very thing that the interval is for.
    issue(x for x in caught if x.code != "new-random-level")
    return rates


def _forecast_rates(path: CentralPath, rows: ColumnTable) -> Linearised:
    grid = path.design.grid
    profiles, years = grid.match(rows), grid.years(rows)
    if (profiles < 0).any():
        raise ValueError(
            f"The forecast has no rate for {rows.name(profiles < 0)}: its rates go by "
            f"{listing(grid.profiles.columns)}, with the values that were fitted."
        )
    is_reached = np.isclose(years[:, None], path.years, rtol=0, atol=SAME_YEAR).any(axis=1)
    if not is_reached.all():
        raise ValueError(
            f"The forecast has no rates for {listing(np.unique(years[~is_reached]))}; its years "
            f"run from {show(path.years[0])} to {show(path.years[-1])}."
        )
    if path.design.has_period_index:  # Without one, the shocks are added here.
        check_coverage(path.design)
    return path.linearised(GridRows(profiles, years))


def _shock_errors(fit: FittedModel, rows: ColumnTable, groups: Ints, expected: Floats) -> Wald:
    """The error that yearly shocks give each group's log(observed / expected).

    The shocks of its own years move the observed deaths, and the fitted years' the baseline.
    """
    shocks = YearlyShocks.of(fit)
    if shocks.df < FEWEST_DF:
        remedy = "Fit it to five years or more."
        if "period" not in fit.setup.spec.roles:
            remedy += " If its column of years has another name, give that as period=."
        fit.warn_once(
            f"The baseline has too few years ({len(shocks.years)}) to show how much they vary, so "
            f"the interval allows for no shocks, and is too narrow. {remedy}",
            "too-few-years",
        )
        return Wald(*np.zeros((2, groups.max() + 1)))
    shares = divide_or_zero(expected, np.bincount(groups, expected)[groups])
    years, codes = np.unique(np.append(shocks.years, years_of(fit, rows)), return_inverse=True)
    moves = np.zeros((groups.max() + 1, len(years)))
    np.add.at(moves, (groups, codes[len(shocks.years) :]), shares)
    if shocks.response.any():
        jacobian = fit.setup.apply(fit.setup.evaluator(rows)).design.jacobian(fit.estimate.params)
        means = sparse.csr_array((shares, (groups, np.arange(len(rows)))))
        moves[:, codes[: len(shocks.years)]] -= (means @ jacobian) @ shocks.response
    variances = shocks.variances(rows, groups) * (moves**2).sum(axis=1)
    return Wald(np.zeros(len(moves)), np.sqrt(variances), shocks.df)


def _count_limits(mean: Floats, variances: Floats, claim: float, alpha: float) -> Floats:
    """The fewest and the most deaths of an ordinary year. ``claim`` is the size of one death."""
    count = np.where(mean > 0, mean / claim, np.nan)
    spread = np.maximum(variances / claim**2 - count, _LEAST_EXCESS_VARIANCE * count)
    distribution = stats.nbinom(count**2 / spread, count / (count + spread))
    return claim * distribution.ppf(np.array(tails(alpha))[:, None])
