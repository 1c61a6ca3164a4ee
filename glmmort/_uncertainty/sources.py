"""The independent sources of error in a fit's rates, which are the columns of a gradient.

    1. The fit's own parameters.
    2. If the reference is a fit: the own parameters again, and then that fit's columns 1 and 2.
       A reference by group, or a combination, has those of each of its fits in turn.
    3. Each random level that the fit has not seen, in units of its standard deviation.

A gradient that stops short is zero in the rest. So one of the parameters alone takes the reference
as known, as a ratio to that reference should.

An error d in the reference does not reach the rates whole. Had the reference been higher, the
fitted ratio to it would have been lower: the own parameters move by A d, for the `response` A. With
the slopes J by those and R by the reference's, a rate's error is (J A + R) d. Part 2 holds J and R
side by side, because they are sparse and J A is not. The two fits' deaths count as independent.
"""

import numpy as np
from scipy import sparse

from glmmort._data.table import ColumnTable
from glmmort._engine.design import Design
from glmmort._fit.composite_reference import Share, fitted_shares
from glmmort._fit.fitted_model import FittedModel
from glmmort._fit.fitted_reference import FittedReference
from glmmort._fit.hat_matrix import response_to_offsets
from glmmort._fit.linear_predictor import row_predictor
from glmmort._fit.sandwich import scale_rows
from glmmort._uncertainty.linearised import widened
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import check_memory, collect_warnings

_RESPONSE = "reference_response"


def uncertain_shares(fit: FittedModel) -> list[Share]:
    """The fits in the reference. Formats 1 and 2 have no `response`, which needs the rows."""
    can_respond = fit.setup.stored_frame is not None or _RESPONSE in fit.statistics
    shares = fitted_shares(fit.setup.reference) if can_respond else []
    return [share for share in shares if share.reference.forecast is None]


def width(fit: FittedModel) -> int:
    """The number of columns in parts 1 and 2."""
    size, theirs = len(fit.reported), _reference_width(fit)
    return 2 * size + theirs if theirs else size


def predictor_gradient(fit: FittedModel, design: Design, rows: ColumnTable) -> sparse.csr_array:
    """Parts 1 and 2 for the predictor of some rows, whose design this is."""
    own = design.jacobian(fit.estimate.params)
    if not uncertain_shares(fit):
        return own
    return sparse.hstack([own, own, _shares_gradient(fit, rows)], format="csr")


def reference_gradient(fit: FittedModel, design: Design, rows: ColumnTable) -> sparse.csr_array:
    """As `predictor_gradient`, with zeros in part 1."""
    size = len(fit.reported)
    gradient = predictor_gradient(fit, design, rows)
    return sparse.hstack([sparse.csr_array((len(rows), size)), gradient[:, size:]], format="csr")


def variances(fit: FittedModel, gradient: sparse.csr_array) -> Floats:
    """The variance of each value with this gradient."""
    own, by_reference, by_new_level = _parts(fit, gradient)
    total = fit.covariance.contrast_variances(own)
    for theirs, slopes in by_reference:
        total = total + variances(theirs, slopes)
    return total + np.ravel(by_new_level.multiply(by_new_level).sum(axis=1))


def covariance(fit: FittedModel, gradient: sparse.csr_array) -> Floats:
    """The covariance matrix of the values with this gradient."""
    own, by_reference, by_new_level = _parts(fit, gradient)
    total = fit.covariance.contrast(own)
    for theirs, slopes in by_reference:
        total = total + covariance(theirs, slopes)
    return total + (by_new_level @ by_new_level.T).toarray()


def parameter_errors(fit: FittedModel, n: int, rng: np.random.Generator) -> Floats:
    """``n`` draws of part 1. A parameter with no standard error has no error."""
    return fit.covariance.without(fit.unknown).draw(n, rng) * t_factors(fit, n, rng)


def t_factors(fit: FittedModel, n: int, rng: np.random.Generator) -> Floats | float:
    """What makes each of ``n`` normal draws a t draw, for a fit that has t intervals."""
    df = fit.df_wald
    return np.sqrt(df / rng.chisquare(df, (n, 1))) if np.isfinite(df) else 1.0


def reference_errors(fit: FittedModel, n: int, rng: np.random.Generator) -> Floats:
    """``n`` draws of part 2."""
    drawn = []
    for theirs in _reference_fits(fit):
        drawn += [parameter_errors(theirs, n, rng), reference_errors(theirs, n, rng)]
    if not drawn:
        return np.zeros((n, 0))
    errors = np.hstack(drawn)
    return np.hstack([errors @ response(fit).T, errors])


def response(fit: FittedModel) -> Floats:
    """The slopes of the fit's parameters (down) by the errors of its reference (across)."""
    whole = fit.whole

    def slopes() -> Floats:
        check_memory(len(whole.reported) * _reference_width(fit), "Give the reference as a table.")
        return response_to_offsets(whole, _shares_gradient(whole, whole.setup.frame.rows()))

    return whole.statistic(_RESPONSE, slopes)


def keep_responses(fit: FittedModel) -> None:
    """Compute each `response` that the fit's intervals need, before its rows are removed."""
    if uncertain_shares(fit):
        response(fit)
    for share in fitted_shares(fit.setup.reference):
        keep_responses(share.reference.fit)


def offset_gradient(reference: FittedReference, rows: ColumnTable) -> sparse.csr_array:
    """The slopes R of the offset that a reference gives some rows."""
    own_rows = reference.own_table(rows)
    with collect_warnings():  # They come with the offset itself.
        design, predictor = row_predictor(reference.fit, own_rows)
    offset, slopes = reference.convert(predictor)
    gradient = predictor_gradient(reference.fit, design, own_rows)
    return scale_rows(gradient, np.where(np.isnan(offset), 0, slopes))


def _shares_gradient(fit: FittedModel, rows: ColumnTable) -> sparse.csr_array:
    """The slopes R of the whole offset, by the errors of each of the `uncertain_shares` in turn."""
    blocks = []
    for share in uncertain_shares(fit):
        own = share.rows(rows)
        if len(own):
            slopes = offset_gradient(share.reference, rows.take(own))
            blocks.append(share.spread(slopes, own, len(rows)))
        else:
            blocks.append(sparse.csr_array((len(rows), width(share.reference.fit))))
    return sparse.hstack(blocks, format="csr")


def _reference_fits(fit: FittedModel) -> list[FittedModel]:
    return [share.reference.fit for share in uncertain_shares(fit)]


def _reference_width(fit: FittedModel) -> int:
    return sum(map(width, _reference_fits(fit)))


def _parts(
    fit: FittedModel, gradient: sparse.csr_array
) -> tuple[sparse.csr_array, list[tuple[FittedModel, sparse.csr_array]], sparse.csr_array]:
    """Part 1, each fit of the reference with the net slopes J A + R by its errors, and part 3."""
    size, end, fits = len(fit.reported), width(fit), _reference_fits(fit)
    if gradient.shape[1] == size:
        return gradient, [], sparse.csr_array((gradient.shape[0], 0))
    gradient = widened(gradient, end)
    own, by_new_level = gradient[:, :size], gradient[:, end:]
    if not fits:
        return own, [], by_new_level
    net = gradient[:, size : 2 * size] @ response(fit) + gradient[:, 2 * size : end]
    by_fit = np.hsplit(net, np.cumsum([width(theirs) for theirs in fits])[:-1])
    return own, list(zip(fits, map(sparse.csr_array, by_fit), strict=True)), by_new_level
