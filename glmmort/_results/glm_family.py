"""A model's distribution as one of statsmodels' families, and its means as that family has them."""

import numpy as np
from statsmodels.genmod import families

from glmmort._engine.families import Binomial, BinomialCLogLog, Family, LogNormal, NegativeBinomial
from glmmort._fit.fitted_model import FittedModel
from glmmort._formula.setup import ModelSetup
from glmmort._utils.arrays import Floats


def glm_family(family: Family, setup: ModelSetup) -> families.Family:
    """A new family of statsmodels with the same variance and link."""
    if isinstance(family, Binomial):
        is_cloglog = isinstance(family, BinomialCLogLog)
        link = families.links.CLogLog() if is_cloglog else families.links.Logit()
        binomial = families.Binomial(link)
        if setup.stored_frame is not None:
            binomial.n = setup.frame.cells.exposure.copy()  # Its likelihood reads the trials here.
        return binomial
    if isinstance(family, LogNormal):
        return families.Gaussian()
    # statsmodels divides by the dispersion, so it has no negative binomial at the Poisson limit.
    if isinstance(family, NegativeBinomial) and family.dispersion > 0:
        return families.NegativeBinomial(alpha=family.dispersion)
    return families.Poisson()


def glm_means(fit: FittedModel) -> Floats:
    """The fitted means of what `glm_family` describes: deaths, proportions or log rates."""
    if isinstance(fit.family, Binomial):
        return fit.mu / fit.likelihood.exposure
    if isinstance(fit.family, LogNormal):
        return np.log(fit.mu / fit.likelihood.exposure)
    return fit.mu
