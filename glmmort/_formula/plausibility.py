"""Check that the fitted rows can mean what the model takes them to mean."""

from typing import Any

import numpy as np
from scipy.special import logsumexp

from glmmort._data.labels import check_spelling
from glmmort._data.model_frame import Cells
from glmmort._data.outliers import check_outliers
from glmmort._formula.evaluator import FactorEvaluator, is_axis
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import warn

_SCALES = {"age": "age", "period": "year", "duration": "duration"}
# Correlations are taken on about this many rows, so that a large fit does not wait for them.
_SAMPLE = 5_000
# Columns with fewer distinct values than this are often highly correlated by chance.
_FEWEST_VALUES = 5
# The least correlation of a near copy of the log of the exposure.
_COPY_CORRELATION = 0.995
# A standard's log rates can reach this correlation with it too, so such an offset is suspect only
# if it also worsens the fit.
_SUSPECT_CORRELATION = 0.9
# The least change of the log-likelihood that is not put down to chance.
_CLEAR_GAIN = 5
# An offset that differs from the log of the exposure by a constant, but for this share of its
# range, is that log in another unit, as rounded in a file.
_SHIFT_TOLERANCE = 1e-5
# Expected deaths have a total whose log is within this of the observed one's (a factor of 4.5).
# They also vary between rows, with logs whose standard deviation is above the second number.
_TOTAL_TOLERANCE, _LEAST_SPREAD = 1.5, 0.1
# Differences that are only rounding error: in a correlation, and in the steps between values.
_CORRELATION_TOLERANCE, _STEP_TOLERANCE = 1e-9, 1e-6

_REMEDY = (
    "which the model adds itself, so it would count twice. Leave out the offset, or pass "
    "exposure=None."
)


def check_inputs(
    evaluator: FactorEvaluator, cells: Cells, roles: dict[str, str], codes: list[str]
) -> None:
    """Check the columns that some code reads, and that exposure does not enter twice."""
    table = evaluator.table
    scales = {scale: scale for scale in _SCALES.values()}
    scales |= {roles[role]: scale for role, scale in _SCALES.items() if role in roles}
    for name in evaluator.columns_in(codes):
        if name in scales and is_axis(evaluator, name):
            check_outliers(evaluator.bounds(name)[0], scales[name], name, table.index)
        else:
            check_spelling(table.columns[name], name)
    if "exposure" not in roles:
        return
    if cells.offset is not None and cells.offset.any():
        _check_offset(cells.offset, np.log(cells.exposure), cells.deaths)
    for code in dict.fromkeys(codes):
        # The exposure may well follow age or time.
        if not set(evaluator.columns_in([code])) <= set(scales):
            _check_covariate(code, evaluator.value(code), cells.exposure)


def _check_covariate(code: str, value: Any, exposure: Floats) -> None:
    if not isinstance(value, np.ndarray) or value.shape[1] != 1:
        return
    sample = slice(None, None, len(exposure) // _SAMPLE + 1)
    if abs(_correlation(value[sample, 0], np.log(exposure[sample]))) > _COPY_CORRELATION:
        warn(
            f"The term {code} follows the log of the exposure, which the model adds itself. "
            "Its coefficient is only what remains, and the fitted rates depend on the size "
            "of a row. Leave the term out, or pass exposure=None.",
            "exposure-twice",
        )


def _check_offset(offset: Floats, log_exposure: Floats, deaths: Floats) -> None:
    """Refuse an offset that is the log of the exposure, and warn of one that seems to hold it."""
    is_shifted = np.ptp(offset - log_exposure) < _SHIFT_TOLERANCE * np.ptp(log_exposure)
    if is_shifted or np.allclose(offset, log_exposure):
        raise ValueError(f"The offset is the log of the exposure, in some unit, {_REMEDY}")
    correlation = _correlation(offset, log_exposure)
    with_both = _loglike(deaths, offset + log_exposure)
    worsens_fit = with_both < _loglike(deaths, log_exposure) - _CLEAR_GAIN
    # Two straight lines in age are multiples of one another without being related.
    is_negative_multiple = correlation < -1 + _CORRELATION_TOLERANCE and not _is_even(offset)
    is_expected = _is_expected_deaths(offset, deaths, with_both)
    if (
        correlation > _COPY_CORRELATION
        or (abs(correlation) > _SUSPECT_CORRELATION and worsens_fit)
        or is_negative_multiple
        or is_expected
    ):
        what = ", as the log of expected deaths does," if is_expected else ","
        warn(f"The offset seems to hold the log of the exposure{what} {_REMEDY}", "exposure-twice")


def _is_expected_deaths(offset: Floats, deaths: Floats, with_both: float) -> bool:
    """Whether an offset has the size of the log deaths, and fits best without the exposure."""
    has_their_total = abs(logsumexp(offset) - np.log(deaths.sum())) < _TOTAL_TOLERANCE
    if not (has_their_total and offset.std() > _LEAST_SPREAD):
        return False
    with_neither = _loglike(deaths, np.zeros(len(offset)))
    return _loglike(deaths, offset) > max(with_both, with_neither) + _CLEAR_GAIN


def _loglike(deaths: Floats, predictor: Floats) -> float:
    """The Poisson log-likelihood with a free intercept, up to a constant.

    At the best intercept it is sum_i d_i (eta_i - log sum_j exp(eta_j)).
    """
    return float(deaths @ (predictor - logsumexp(predictor)))


def _is_even(values: Floats) -> bool:
    """Whether the distinct values are evenly spaced."""
    steps = np.diff(np.unique(values.round(9)))
    return bool(np.ptp(steps) <= _STEP_TOLERANCE)


def _correlation(first: Floats, second: Floats) -> float:
    """The correlation, or 0 where either has too few values for it to mean anything."""
    if not np.isfinite(first).all():
        return 0.0
    if any(len(np.unique(values[:_SAMPLE])) < _FEWEST_VALUES for values in (first, second)):
        return 0.0
    return float(np.corrcoef(first, second)[0, 1])
