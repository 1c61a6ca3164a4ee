"""Check that the fitted rows can mean what the model takes them to mean."""

import numpy as np
from scipy.special import logsumexp

from glmmort._data.labels import check_spelling
from glmmort._data.model_frame import Cells
from glmmort._data.outliers import check_outliers
from glmmort._formula.evaluator import FactorEvaluator, is_axis
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import warn

_SCALES = {"age": "age", "period": "year", "duration": "duration"}
# Correlations are taken on about this many rows.
_SAMPLE = 5_000
# The least correlation of a near copy, and the least gain in log-likelihood that is not chance.
_COPY, _GAIN = 0.995, 5


def check_inputs(
    evaluator: FactorEvaluator, cells: Cells, roles: dict[str, str], codes: list[str]
) -> None:
    """Check the columns that some code reads, and that exposure does not enter twice."""
    table, environment = evaluator.table, evaluator.environment
    scales = {scale: scale for scale in _SCALES.values()}
    scales |= {roles[role]: scale for role, scale in _SCALES.items() if role in roles}
    for name in environment.columns_in(codes, table.columns):
        if name in scales and is_axis(evaluator, name):
            check_outliers(evaluator.bounds(name)[0], scales[name], name, table.index)
        else:
            check_spelling(table.columns[name], name)
    if "exposure" not in roles:
        return
    if cells.offset is not None and cells.offset.any():
        _check_offset(cells.offset, np.log(cells.exposure), cells.deaths)
    some = slice(None, None, len(table) // _SAMPLE + 1)
    for code in dict.fromkeys(codes):
        if set(environment.columns_in([code], table.columns)) <= set(scales):
            continue
        value = evaluator.value(code)
        is_column = isinstance(value, np.ndarray) and value.shape[1] == 1
        if is_column and abs(_correlation(value[some, 0], np.log(cells.exposure[some]))) > _COPY:
            warn(
                f"The term {code} follows the log of the exposure, which the model adds itself. "
                "Its coefficient is only what remains, and the fitted rates depend on the size "
                "of a row. Leave the term out, or pass exposure=None.",
                "exposure-twice",
            )


def _check_offset(offset: Floats, log_exposure: Floats, deaths: Floats) -> None:
    remedy = "which the model adds itself, so it would count twice. Leave out the offset, or pass "
    remedy += "exposure=None."
    shifted = np.ptp(offset - log_exposure) < 1e-5 * np.ptp(log_exposure)
    if shifted or np.allclose(offset, log_exposure):
        raise ValueError(f"The offset is the log of the exposure, in some unit, {remedy}")

    def loglike(eta: Floats) -> float:
        """The Poisson log-likelihood with a free intercept, up to a constant."""
        return float(deaths @ (eta - logsumexp(eta)))

    both, correlation = loglike(offset + log_exposure), _correlation(offset, log_exposure)
    # A standard's log rates can follow the exposure too, but they improve the fit.
    harms = abs(correlation) > 0.9 and both < loglike(log_exposure) - _GAIN
    like_deaths = abs(logsumexp(offset) - np.log(deaths.sum())) < 1.5 and offset.std() > 0.1
    is_expected = like_deaths and loglike(offset) > max(both, loglike(0 * offset)) + _GAIN
    # Two straight lines in age are multiples of one another without being related.
    is_multiple = correlation < -1 + 1e-9 and np.ptp(np.diff(np.unique(offset.round(9)))) > 1e-6
    if correlation > _COPY or is_multiple or harms or is_expected:
        what = ", as the log of expected deaths does," if is_expected else ","
        warn(f"The offset seems to hold the log of the exposure{what} {remedy}", "exposure-twice")


def _correlation(first: Floats, second: Floats) -> float:
    """The correlation, or 0 where either has too few values for it to mean anything."""
    if (
        not np.isfinite(first).all()
        or min(len(np.unique(x[:_SAMPLE])) for x in (first, second)) < 5
    ):
        return 0.0
    return float(np.corrcoef(first, second)[0, 1])
