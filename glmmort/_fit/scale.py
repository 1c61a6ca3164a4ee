"""Estimates of the scale, the factor by which the deaths' variance exceeds the family's.

For deaths y with means mu, variance function V and weights w, on df residual degrees of freedom,

    "X2"        sum(w (y - mu)^2 / V) / df,
    "dev"       the deviance / df,
    "fletcher"  the first, over 1 + mean(s), where s = V'(mu) (y - mu) / V.

The last is from Fletcher (2012), "Estimating overdispersion when fitting a generalized linear
model to sparse data", Biometrika 99(1), 230-237. A death where mu is tiny adds about 1 / mu to
both Pearson's sum and the sum of s, so it cannot throw their ratio far out.
"""

import numpy as np
from scipy import stats

from glmmort._engine.families import LogNormal
from glmmort._engine.likelihood import Likelihood
from glmmort._utils.arrays import Floats, divide_or_zero

SCALE_RULES = ("X2", "dev", "fletcher")

# The mean of s is kept above this, as in mgcv, so that Fletcher's divisor stays clear of 0.
_LEAST_MEAN_SKEW = -0.9
# Rows are sparse if the harmonic mean of their expected deaths is under this, which is the usual
# rule for Pearson's chi-squared.
_FEW_EXPECTED = 5
# A scale that is out by this factor puts the standard errors out by a tenth.
_MOST_SCALE_RATIO = 1.2


def estimate_scale(rule: str, likelihood: Likelihood, mu: Floats, df: float) -> float:
    """The scale by one of the `SCALE_RULES`."""
    if rule == "dev":
        return max(float(np.nansum(likelihood.deviance(mu))), 0.0) / df
    pearson = float(np.nansum(likelihood.pearson(mu) ** 2)) / df
    if rule == "X2":
        return pearson
    mean_skew = float(np.average(_skews(likelihood, mu), weights=likelihood.copies))
    return pearson / (1 + max(mean_skew, _LEAST_MEAN_SKEW))


def are_far_apart(first: float, second: float) -> bool:
    """Whether two scales give materially different standard errors."""
    return max(first, second) > _MOST_SCALE_RATIO * min(first, second)


def is_sparse(likelihood: Likelihood, mu: Floats, claim: float) -> bool:
    """Whether expected deaths are too few for Pearson's scale. One death is ``claim`` of them."""
    if isinstance(likelihood.family, LogNormal):
        return False
    # A binomial row is sparse if it has few survivors too, and its variance is then small.
    variances = likelihood.family.variance(mu, likelihood.exposure)
    inverses = divide_or_zero(claim, np.minimum(variances, mu))
    return bool(np.average(inverses, weights=likelihood.copies) > 1 / _FEW_EXPECTED)


def rule_before_fitting(deaths: Floats) -> str:
    """The rule to rely on where there are no means yet. An empty row is the sign of sparse ones."""
    return "X2" if deaths.all() else "fletcher"


def overdispersion_p_value(likelihood: Likelihood, mu: Floats, df: float) -> float:
    """The chance of so much variation if the scale is 1, however few the expected deaths are.

    For a Poisson row with variance v, the term t = (y - mu)^2 / v - s has mean 1, variance 2 and
    third cumulant 8 + 4 / v. It is 0 or small for no death or one, so it measures how often deaths
    come together. The weight r = v / (1 + v) bounds the last cumulant, and is 1 in a large cell.
    The sum of r t is referred to the chi-squared, shifted and scaled, with the same three
    cumulants. The fit leaves each of them a share df / n.
    """
    copies = likelihood.copies
    variances = likelihood.weigh(likelihood.family.variance(mu, likelihood.exposure)) / copies
    r = variances / (1 + variances)
    terms = likelihood.pearson(mu) ** 2 / copies - _skews(likelihood, mu)
    share = df / likelihood.count
    excess = copies @ (r * (terms - share))
    variance = share * copies @ (2 * r**2)
    third_cumulant = share * copies @ (8 * r**3 + 4 * r**2 / (1 + variances))
    multiple = third_cumulant / (4 * variance)
    chi2_df = variance / (2 * multiple**2)
    return float(stats.chi2.sf(chi2_df + excess / multiple, chi2_df))


def _skews(likelihood: Likelihood, mu: Floats) -> Floats:
    """Each row's s. It is 0 where the row has no weight or no variance, and for log rates."""
    family, exposure = likelihood.family, likelihood.exposure
    if isinstance(family, LogNormal):
        return np.zeros(len(mu))
    with np.errstate(all="ignore"):
        slopes = family.variance_slope(mu, exposure)
        skews = divide_or_zero(slopes * (likelihood.deaths - mu), family.variance(mu, exposure))
    return skews if likelihood.weights is None else np.where(likelihood.weights > 0, skews, 0)
