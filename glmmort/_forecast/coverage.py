"""What a forecast's intervals allow for, and a warning where that is too little."""

import numpy as np
from scipy import stats

from glmmort._forecast.pooled_design import PooledDesign

# The least that a 95% interval may cover, as for every interval in docs/calibration.md.
_LEAST_COVERAGE = 0.92
_NORMAL_95 = 1.96


def what_is_counted(design: PooledDesign) -> str:
    """The sources of error, in words."""
    parts = []
    if design.indices:
        parts.append("the indices' shocks")
        if design.options.is_full:
            parts.append("their drift and variance")
        elif design.options.drift_uncertainty:
            parts.append("their drift")
    if design.counts_parameters:
        parts.append("the parameters")
    if design.lack_of_fit is not None:
        is_borrowed = all(member.follows_reference for member in design.designs)
        parts.append(f"the {'reference' if is_borrowed else 'model'}'s past errors")
    if len(parts) < 2:
        return f"{parts[0]} only" if parts else "nothing"
    return f"{', '.join(parts[:-1])} and {parts[-1]}"


def check_coverage(design: PooledDesign, of_tables: bool = False) -> None:
    """Warn where 95% intervals would cover too little even if the indices were random walks.

    With no period index, intervals ``of_tables`` always come from the error of the parameters.
    """
    options = design.options
    if options.uncertainty == "calibrated":
        return
    if not design.has_period_index:
        if design.counts_parameters or of_tables:
            design.fit.warn_once(
                "The model has no period index, so these intervals allow for no shocks or "
                "changes of trend, and are far too narrow. Use uncertainty='calibrated'.",
                "no-period-index",
            )
        return
    if options.is_full:
        return
    periods = min(options.lookback or design.history, design.history)
    coverage = _random_walk_coverage(periods, len(design.future), options.drift_uncertainty)
    if coverage < _LEAST_COVERAGE:
        if options.drift_uncertainty:
            known, remedy = "variance", "Fit more years, or pass uncertainty='full'."
        else:
            known = "drift and variance"
            remedy = "Pass drift_uncertainty=True, or uncertainty='full'."
        design.fit.warn_once(
            f"These intervals take the {known} of the indices as known, from only {periods} "
            f"periods. Even under the model, 95% intervals then cover about {coverage:.0%}. "
            f"{remedy}",
            "indices-as-known",
            topic=f"the {known} as known from {periods} periods",
        )


def _random_walk_coverage(periods: int, steps: int, counts_drift: bool) -> float:
    """The mean over the horizons of what a random walk's normal 95% interval covers.

    With drift and variance estimated from n changes, the error h steps ahead has a t distribution
    on n - 1 degrees of freedom. The drift adds h / n of the variance of the shocks' sum.
    """
    changes = periods - 1
    omitted = 0 if counts_drift else np.arange(1, steps + 1) / changes
    return np.mean(2 * stats.t.cdf(_NORMAL_95 / np.sqrt(1 + omitted), max(changes - 1, 1)) - 1)
