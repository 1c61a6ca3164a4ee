"""Years of passing shocks, such as a pandemic: leaving them out, and noticing them."""

from typing import Any

import numpy as np

from glmmort._data.age_groups import spacing
from glmmort._data.labels import bounds
from glmmort._fit.fitted_model import FittedModel
from glmmort._forecast.checks import has_period_effect
from glmmort._forecast.reference import (
    IN_REFERENCE,
    follows_reference,
    reference_fits,
    with_references,
)
from glmmort._utils.arrays import Floats, Mask
from glmmort._utils.messages import collect_warnings, issue, listing, show, warn

# How many standard deviations of the earlier changes make a change in mortality an outlier. A
# normal change is beyond 4 about once in 16,000 years.
_OUTLIER = 4.0
# This over the number of earlier changes is added, for the error in their standard deviation.
_SHORT_HISTORY_MARGIN = 10
# In the years of the pandemic a shock is likely, so a rise of this many is enough.
_SUSPECT, _PANDEMIC = 2.0, (2020, 2021, 2022)
# The last periods that are checked, and the fewest before them from which to learn a variance.
_LAST_PERIODS, _FEWEST_EARLIER = 3, 8
# Data with no noise, such as fitted deaths, must not make an outlier of rounding error.
_LEAST_SD = 1e-4


def without_shocks(fit: FittedModel, shocks: Any) -> FittedModel:
    """The fit to the periods that hold none of these years."""
    given = list(shocks) if np.iterable(shocks) and not isinstance(shocks, str) else [shocks]
    if shocks is None or not given or not len(fit.setup.grid.periods):
        return fit
    years = bounds(given, "shocks")[0]
    if np.isnan(years).any():
        raise ValueError(f"shocks must be years, such as [2020, 2021], not {shocks!r}.")
    periods = [x.setup.grid.periods for x in with_references(fit)]
    # A fit with few years, or with years far apart, has periods as long as its reference's.
    step = min((spacing(x) for x in periods if len(x) > 1), default=1.0)

    def keep(starts: Floats) -> Mask:
        return ((starts[:, None] <= years) & (years < starts[:, None] + step)).sum(axis=1) == 0

    if keep(np.concatenate(periods)).all():
        warn(
            f"None of the shocks, {listing(years)}, is a fitted year, so they change nothing.",
            "shocks-unused",
        )
        return fit
    if fit.setup.stored_frame is None:
        raise ValueError(
            "shocks= refits the model without those years, which needs the data that remove_data() "
            "has removed. Fit the model again."
        )
    if any(len(x) and not keep(x).any() for x in periods):
        raise ValueError(
            f"Without the shocks, {listing(years)}, no year is left to fit. Add data from other "
            "years, or name fewer shocks."
        )
    key = ("shocks", *np.unique(years))
    if key not in fit.refits:
        with collect_warnings("Without the shock years: ") as caught:
            fit.refits[key] = fit.estimator.refit(keep)
        issue(x for x in caught if not any(x.text.endswith(note) for note in fit.notes))
    return fit.refits[key]


def yearly_levels(fit: FittedModel) -> tuple[Floats, Floats] | None:
    """The fitted years, and the log of each one's deaths over those at the ages' mean rates."""

    def compute() -> tuple[Floats, Floats]:
        evaluator, grid, data = fit.setup.evaluator(), fit.setup.grid, fit.likelihood
        years = evaluator.axis(grid.period).codes
        ages = evaluator.axis(grid.age).codes if grid.age else np.zeros_like(years)
        deaths, exposure = data.weighted_deaths, data.weigh(data.exposure)
        rates = np.bincount(ages, deaths) / np.bincount(ages, exposure)
        observed, expected = np.bincount(years, deaths), np.bincount(years, exposure * rates[ages])
        return grid.periods[observed > 0], np.log(observed[observed > 0] / expected[observed > 0])

    if fit.setup.stored_frame is None or not fit.setup.grid.period:
        return fit.statistics.get("yearly_levels")
    return fit.statistic("yearly_levels", compute)


def keep_yearly_levels(fit: FittedModel) -> None:
    """Compute those of a fit and of its references, before their rows are removed."""
    for each in with_references(fit):
        yearly_levels(each)


def check_last_years(fits: list[FittedModel]) -> None:
    """Warn of a jump at the end of each history that the forecast of some members learns from."""
    own = [fit for fit in fits if not follows_reference(fit) or has_period_effect(fit)]
    with collect_warnings(IN_REFERENCE) as caught:
        for fit in fits:
            for theirs in reference_fits(fit):
                check_last_years([theirs])
    issue({finding.text: finding for finding in caught}.values())
    if own:  # The members have the same data.
        _check_own_last_years(own[0])


def _check_own_last_years(fit: FittedModel) -> None:
    """Warn if mortality jumps in one of the last three periods."""
    years, levels = yearly_levels(fit) or (np.zeros(0), np.zeros(0))
    gaps, changes = np.diff(years), np.diff(levels)
    for count in range(_LAST_PERIODS, 0, -1):
        if len(years) - count < _FEWEST_EARLIER:
            continue
        # A random walk with drift is fitted to the changes before the one in question.
        earlier = len(changes) - count
        drift = changes[:earlier].sum() / gaps[:earlier].sum()
        shocks = (changes - drift * gaps) / np.sqrt(gaps)
        sd = np.sqrt(shocks[:earlier] @ shocks[:earlier] / (earlier - 1))
        score = shocks[earlier] / max(sd, _LEAST_SD)
        is_outlier = abs(score) > _OUTLIER + _SHORT_HISTORY_MARGIN / earlier
        if is_outlier or (years[-count] in _PANDEMIC and score > _SUSPECT):
            change = np.expm1(shocks[earlier] * gaps[earlier] ** 0.5)
            warn(
                f"Mortality in {show(years[-count])} is {change:+.0%} off its trend, which is "
                f"{abs(score):.1f} standard deviations of the earlier changes. The forecast takes "
                "that as lasting, and learns its drift and variance from it. If it was a passing "
                f"shock, pass shocks=[{listing(years[-count:])}]; if not, pass shocks=[].",
                "possible-shock",
            )
            return
