"""The covariates that a table of all their ratios or marginal effects lists."""

from glmmort._formula.setup import ModelSetup
from glmmort._utils.arrays import Ints


def listed_covariates(setup: ModelSetup) -> dict[str, Ints]:
    """The parameters of each covariate that has an effect of its own.

    A factor whose levels also have loadings or an index, as ``C(age)`` beside ``bilinear(age,
    year)``, has none. It is left out, as Lee-Carter's alpha is, unless no covariate would be left.
    """
    predictor, covariates = setup.predictor, setup.predictor.covariates()
    sides = [side for product in predictor.products for side in (product.loading, product.indices)]
    axes = [set(setup.columns_in([side.variables[0].code])) for side in sides]
    factors = {effect.name for effect in predictor.effects}

    def belongs_to_product(name: str) -> bool:
        read = set(setup.columns_in(predictor.codes([name])))
        return name in factors and read in axes

    own = {name: x for name, x in covariates.items() if not belongs_to_product(name)}
    return own or covariates
