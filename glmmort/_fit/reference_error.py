"""When a reference's own error is too large for the interval of a ratio to leave out."""

from scipy import stats

# A reference's standard error matters only if it is at least this share of a rate.
_LEAST_REFERENCE_ERROR = 0.02
# The least that a 95% interval may cover, as for every interval in docs/calibration.md.
_LEAST_COVERAGE = 0.92
_NORMAL_95 = 1.96


def harm_to_ratio(
    counted: float, omitted: float, error: float, is_extrapolated: bool
) -> str | None:
    """A sentence on what the 95% interval of an overall ratio covers, if that is too little.

    The log ratio has a variance that the interval has ``counted``, and one that it has ``omitted``.
    With D deaths, and R in the same cells of the reference, they are 1 / D and 1 / R. ``error`` is
    the standard error of one of its log rates. Where that is small the omission is too, unless the
    reference is a fit whose trend is extrapolated.
    """
    if not counted > 0 or (error < _LEAST_REFERENCE_ERROR and not is_extrapolated):
        return None
    coverage = 2 * stats.norm.cdf(_NORMAL_95 / (1 + omitted / counted) ** 0.5) - 1
    if coverage >= _LEAST_COVERAGE:
        return None
    if is_extrapolated:
        return (
            "The reference is extrapolated beyond its years, so a 95% interval of the ratio covers "
            f"at most {coverage:.0%}. To ask whether a year is unusual, use glmmort.excess."
        )
    return (
        "The reference has too few deaths for that to be ignored, so a 95% interval of the ratio "
        f"covers about {coverage:.0%}, unless these deaths are among the reference's. Use a larger "
        "reference, or fit both populations in one model."
    )
