"""What a law's summary says of how the rows were read."""

import numpy as np

from glmmort._laws.design import LawDesign
from glmmort._laws.widths import describe
from glmmort._support.arrays import Floats, Mask
from glmmort._support.messages import listing, show

_MEANINGS = {
    "central": (
        "A row's rate is the law's central rate over its age interval ({}), so a single age x has "
        "about the hazard at x + 0.5. If the rates are hazards at exact ages, pass rate='hazard'."
    ),
    "probability": "A row's rate is the law's probability of dying in its age interval ({}).",
    "hazard": (
        "A row's rate is the law's hazard at exactly its age. For deaths by age last birthday, use "
        "rate='central': this fit's life table would be half a year out."
    ),
}


def convention(design: LawDesign) -> list[str]:
    lower, upper, _ = design.intervals
    ratios = " Covariates are log hazard ratios." if design.terms else ""
    return [
        f"Law, at exact age x: {design.form.text}.{ratios}",
        _MEANINGS[design.measure].format(describe(lower, upper)),
    ]


def doubts(design: LawDesign, exposure: Floats, bare: Mask, names: list[str]) -> list[str]:
    """Warnings of a last age that looks open, and of covariates whose origin distorts the law."""
    found = []
    lower, upper, interval = design.intervals
    totals = np.bincount(interval, exposure)
    unstated = design.measure == "central" and bare[interval.argmax()] and np.isfinite(upper[-1])
    if unstated and len(totals) > 4 and lower[-1] >= 70:
        falling = (totals[-4:-1] < 0.95 * totals[-5:-2]).all()
        if falling and totals[-1] > totals[-2] > 100:
            last = show(lower[-1])
            found.append(
                f"Age {last} has more exposure than the age before it, as if it held all older "
                f"ages, but it is taken to end at {show(upper[-1])}. If it is open, pass "
                f"open_age={last}; if not, label the ages as groups."
            )
    if design.linear is not None and not design.form.scalable:
        matrix = design.linear.matrix
        spread = np.ptp(matrix, axis=0)
        far = (np.abs(matrix).min(axis=0) > 3 * spread) & (spread > 0)
        if distant := [names[i] for i in design.linear.positions[far]]:
            found.append(
                f"The law describes lives with {listing(distant)} = 0, far from the data, and a "
                f"multiple of the {design.form.title} hazard is not the same law. Centre the "
                "covariate, as in I(year - 2000)."
            )
    return found
