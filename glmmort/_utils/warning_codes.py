"""The code and category of every warning, and how a user silences one."""

import difflib
import re
import warnings
from contextlib import AbstractContextManager, ExitStack

from statsmodels.tools.sm_exceptions import ConvergenceWarning, SpecificationWarning, ValueWarning


class DataWarning(ValueWarning):
    """Part of the data was left out, replaced, or cannot mean what it seems to."""

    __module__ = "glmmort._utils.messages"  # Pickles name it there.


class IdentificationWarning(SpecificationWarning):
    """The data do not determine a parameter, or determine it only barely."""

    __module__ = "glmmort._utils.messages"  # Pickles name it there.


# Users' filters depend on these, so a code is never renamed or given another category.
CATEGORIES: dict[str, type[Warning]] = {
    # Reading files
    "totals-left-out": DataWarning,
    "total-among-groups": DataWarning,
    "missing-labels": DataWarning,
    "guessed-encoding": DataWarning,
    "two-digit-years": DataWarning,
    "uneven-groups": DataWarning,
    "partial-overlap": DataWarning,
    "different-populations": DataWarning,
    "cohort-with-period": DataWarning,
    "territory-change": DataWarning,
    "mean-population": DataWarning,
    "population-as-exposure": DataWarning,
    "age-reached": DataWarning,
    "stated-unit": DataWarning,
    "partial-year": DataWarning,
    "births-as-exposure": DataWarning,
    "repeated-population": DataWarning,
    "suppressed-counts": DataWarning,
    "zero-rows-omitted": DataWarning,
    # Records and their tabulation
    "impossible-records": DataWarning,
    "extreme-age": DataWarning,
    "issue-age-mismatch": DataWarning,
    "issue-date-unused": DataWarning,
    "issue-age-unused": DataWarning,
    # Deaths, exposures and their labels
    "implausible-rates": DataWarning,
    "outlying-value": DataWarning,
    "deaths-without-exposure": DataWarning,
    "initial-as-central": DataWarning,
    "similar-labels": DataWarning,
    "right-closed-ages": DataWarning,
    "age-gap": DataWarning,
    "columns-left-out": DataWarning,
    "missing-counts": DataWarning,
    "overlapping-open-group": DataWarning,
    "short-last-period": DataWarning,
    "amounts-with-counts": DataWarning,
    "amounts-as-counts": DataWarning,
    "graduated-data": DataWarning,
    # Formulas
    "exposure-twice": DataWarning,
    "rate-as-response": DataWarning,
    "power-dropped": DataWarning,
    "fractional-frequencies": DataWarning,
    "row-dependent-term": DataWarning,
    "unequal-products": IdentificationWarning,
    "split-duration-band": IdentificationWarning,
    "first-duration": IdentificationWarning,
    "no-ultimate-experience": IdentificationWarning,
    "open-age-as-number": IdentificationWarning,
    "distant-xc": IdentificationWarning,
    # References and standard populations
    "age-basis-mismatch": DataWarning,
    "sex-mismatch": DataWarning,
    "reference-grouping": DataWarning,
    "duration-origin": DataWarning,
    "pooled-last-duration": DataWarning,
    "open-age-mismatch": DataWarning,
    "reference-ends-early": DataWarning,
    "stationary-open-group": DataWarning,
    "reference-without-forecast": DataWarning,
    "no-reference-rate": DataWarning,
    "uncertain-reference": IdentificationWarning,
    "standard-lacks-levels": DataWarning,
    "standard-zero-rates": DataWarning,
    "standard-offset": DataWarning,
    # Convergence
    "not-converged": ConvergenceWarning,
    "no-finite-optimum": ConvergenceWarning,
    "arima-not-converged": ConvergenceWarning,
    "failed-replicates": ConvergenceWarning,
    "failed-backtest-origins": ConvergenceWarning,
    # What a fit determines
    "no-deaths": IdentificationWarning,
    "aliased": IdentificationWarning,
    "separation": IdentificationWarning,
    "saturated": IdentificationWarning,
    "tied-loadings": IdentificationWarning,
    "extreme-loadings": IdentificationWarning,
    "weak-product": IdentificationWarning,
    "weak-cohort-trend": IdentificationWarning,
    "identifying-constraint": IdentificationWarning,
    "biased-estimator": IdentificationWarning,
    "slow-printed-steps": IdentificationWarning,
    "biased-printed-steps": IdentificationWarning,
    "zero-variance": IdentificationWarning,
    "confounded-variance": IdentificationWarning,
    "rigid-smooth": IdentificationWarning,
    "vague-levels": IdentificationWarning,
    # Standard errors and tests
    "overdispersion": DataWarning,
    "too-few-years": DataWarning,
    "sparse-scale": DataWarning,
    "underestimated-dispersion": IdentificationWarning,
    "indefinite-covariance": IdentificationWarning,
    "few-clusters": IdentificationWarning,
    "no-standard-error": IdentificationWarning,
    "pairs-left-out": IdentificationWarning,
    "few-deaths-for-test": IdentificationWarning,
    "few-degrees-of-freedom": IdentificationWarning,
    "not-at-maximum": IdentificationWarning,
    "variance-ignored": IdentificationWarning,
    "absorbed-covariate": IdentificationWarning,
    "smoothness-as-known": IdentificationWarning,
    "unidentified-under-null": IdentificationWarning,
    "not-nested": IdentificationWarning,
    "cohort-product-test": IdentificationWarning,
    "fractional-deaths": DataWarning,
    "undetermined-replicates": IdentificationWarning,
    "biased-bootstrap": IdentificationWarning,
    "bootstrap-ignores-covariance": DataWarning,
    # Predictions, effects and ratios
    "undetermined-rate": IdentificationWarning,
    "undetermined-effect": IdentificationWarning,
    "partial-effect": DataWarning,
    "not-rate-ratios": DataWarning,
    "raised-select-mortality": DataWarning,
    "age-within-group": DataWarning,
    "extrapolated-smooth": DataWarning,
    "new-random-level": DataWarning,
    "nothing-to-draw": DataWarning,
    # Forecasts and backtests
    "unconverged-projection": DataWarning,
    "unidentified-forecast": DataWarning,
    "saturated-forecast": DataWarning,
    "no-period-index": DataWarning,
    "indices-as-known": DataWarning,
    "parameters-as-known": DataWarning,
    "where-unused": DataWarning,
    "lookback-unused": DataWarning,
    "shocks-unused": DataWarning,
    "possible-shock": DataWarning,
    "jump-off-without-deaths": DataWarning,
    "extrapolated-year-curve": DataWarning,
    "no-combined-rate": DataWarning,
    "rising-forecast": DataWarning,
    "noisy-forecast": DataWarning,
    "failed-calibration-origins": DataWarning,
    "cells-without-forecast": DataWarning,
    "backtest-zero-deaths": DataWarning,
    # Graduation
    "graduation-without-deaths": DataWarning,
    "graduated-rate-not-positive": DataWarning,
    "order-lowered": DataWarning,
    "no-expected-deaths": DataWarning,
    "parameters-not-counted": DataWarning,
    # Laws
    "unsupported-law": IdentificationWarning,
    "hazard-jump": IdentificationWarning,
    "skewed-estimates": IdentificationWarning,
    "uneven-ages": IdentificationWarning,
    "open-age-as-closed": IdentificationWarning,
    "uncentred-covariate": IdentificationWarning,
    "open-age-left-out": DataWarning,
    "falling-hazard": DataWarning,
    "survivors-at-limit": DataWarning,
    "ages-as-sample": DataWarning,
    "local-optimum-kept": DataWarning,
    "offset-outside-law": DataWarning,
    "trend-without-limit": IdentificationWarning,
    "trend-misses": IdentificationWarning,
    "trend-stalls": IdentificationWarning,
    # Life tables
    "table-closure": DataWarning,
    "table-ends-early": DataWarning,
    "no-ultimate-rate": IdentificationWarning,
    "unrecognised-sex": DataWarning,
    "year-unused": DataWarning,
    "series-name": DataWarning,
    "improvement-ages": DataWarning,
    "no-interval": DataWarning,
    # Published tables
    "truncated-table": DataWarning,
    "improvement-sign": DataWarning,
    "forces-of-improvement": DataWarning,
    "filler-values": DataWarning,
    "zero-table-rates": DataWarning,
    "falling-last-rate": DataWarning,
    "ultimate-rates-moved": DataWarning,
    "select-rows": DataWarning,
    # Saved fits
    "unsaved-function": DataWarning,
    "saved-without-data": DataWarning,
    "saved-warning": IdentificationWarning,
}


def silence(*codes: str) -> AbstractContextManager[object]:
    """Ignore the warnings that have these codes.

    Each warning ends with its code in square brackets, and has it as its attribute ``code``. This
    adds ordinary filters of the `warnings` module, which apply at once. The notes in a summary
    are not affected.

    Parameters
    ----------
    *codes : str
        One or more codes, such as ``"no-deaths"``.

    Returns
    -------
    context manager
        As in ``with gm.silence("no-deaths"):``, it restores the earlier filters at the end of the
        block.

    Raises
    ------
    ValueError
        If no code is given, or one is unknown.
    """
    if not codes:
        raise ValueError(
            "Give the code of at least one warning, as in silence('no-deaths'). A warning ends "
            "with its code in square brackets."
        )
    for code in codes:
        if not isinstance(code, str) or code not in CATEGORIES:
            (nearest,) = difflib.get_close_matches(str(code).lower(), CATEGORIES, n=1, cutoff=0)
            raise ValueError(f"No warning has the code {code!r}. The nearest is {nearest!r}.")
    # The earlier filters are put aside now, and come back only if a with statement ends.
    restorer = ExitStack()
    restorer.enter_context(warnings.catch_warnings())
    for code in codes:
        ends_with_code = rf"(?s).* \[{re.escape(code)}\]\Z"
        warnings.filterwarnings("ignore", ends_with_code, CATEGORIES[code])
    return restorer
