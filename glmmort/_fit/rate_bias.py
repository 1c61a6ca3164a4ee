"""The warning that an estimator which fits observed rates, or their logs, is biased.

With mu expected deaths in a cell, the log of the observed rate is too low by about 1 / (2 mu), and
a fit by the relative loss by 2 / mu. The standard error of either is 1 / sqrt(mu).
"""

import numpy as np

from glmmort._fit.fitted_model import FittedModel
from glmmort._fit.log_rates import at_risk, distinct_cells
from glmmort._fit.two_stage import duration_cells, poisson_excess
from glmmort._utils.arrays import Floats, Ints
from glmmort._utils.messages import Finding, listing

# A bias of half a standard error lowers the coverage of a 95% interval to 92%, which is the least
# that the manual accepts. The rough figure for a whole fit warns a little earlier.
_MOST_BIAS = 0.5
_MOST_ROUGH_BIAS = 0.45
# The formulas for the bias grow without limit as deaths go to 0, so no cell counts as fewer.
_FEWEST_DEATHS = 0.5
# A standard error below this is rounding error in a parameter that the constraints fix.
_NO_ERROR = 1e-10

_BIASED = (
    "With so few deaths in a cell this estimator is biased, by enough that its intervals are not "
    "reliable."
)


def bias_findings(fit: FittedModel) -> list[Finding]:
    """A warning if the estimator's bias is about half a standard error or more."""
    use, advice = fit.estimate.observed_rates, None
    if use == "divided" and fit.has_deaths:
        advice = _relative_loss_advice(fit)
    elif use is not None and fit.has_deaths:
        advice = _log_rate_advice(fit)
    return [] if advice is None else [Finding(f"{_BIASED} {advice}", "biased-estimator")]


def _relative_loss_advice(fit: FittedModel) -> str | None:
    """The cells' biases, in standard errors, are added in squares."""
    rough_bias = 2 * (1 / np.maximum(fit.mu / fit.claim.size, _FEWEST_DEATHS)).sum() ** 0.5
    return "Use loss='poisson'." if rough_bias > _MOST_ROUGH_BIAS else None


def _log_rate_advice(fit: FittedModel) -> str | None:
    setup = fit.setup
    if fit.estimate.observed_rates == "logs":
        cells = distinct_cells(setup.design)
    else:
        cells = duration_cells(setup)
    deaths = np.bincount(cells, fit.likelihood.copies * fit.mu) / fit.claim.size
    shortfall = (deaths > 0) * 0.5 / np.maximum(deaths, _FEWEST_DEATHS)
    # A cell's squared bias in standard errors is half its shortfall, and k parameters share them.
    rough_bias = (shortfall.sum() / 2 / fit.estimate.k) ** 0.5
    if rough_bias > _MOST_ROUGH_BIAS:
        return "Use method='ml'."
    if fit.estimate.sandwich is None or not fit.estimate.converged:
        return None
    # A parameter that many thin cells share can be far worse than that mean over all parameters.
    errors = np.where(fit.errors > _NO_ERROR, fit.errors, np.inf)
    ratios = _parameter_biases(fit, cells, shortfall) / errors
    biased = ratios > _MOST_BIAS
    if not biased.any():
        return None
    return (
        f"The bias of {listing(setup.names[biased])} is up to {ratios.max():.1f} standard errors. "
        "Use method='ml'."
    )


def _parameter_biases(fit: FittedModel, cells: Ints, shortfall: Floats) -> Floats:
    """The size of each parameter's bias, when each cell's log rate is low by its ``shortfall``."""
    sandwich, by_row = fit.estimate.sandwich, shortfall[cells]
    assert sandwich is not None
    if fit.estimate.observed_rates == "logs, then Poisson":
        by_row -= poisson_excess(fit.setup, at_risk(fit.likelihood), shortfall, cells)
    score = fit.likelihood.weigh(fit.mu) * by_row
    bias = np.abs(sandwich.bread() @ (sandwich.instruments().T @ score))
    # Data much smoother than the family implies, such as expected deaths, has less bias.
    return bias * min(2 * fit.sound_scale / fit.claim.unit, 1) if fit.df_resid > 0 else bias
