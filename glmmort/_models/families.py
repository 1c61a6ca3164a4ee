"""The ways a user can name a family."""

from typing import Any

from statsmodels.genmod import families

from glmmort._solver.families import Binomial, Family, NegativeBinomial, Poisson

_BY_NAME = {
    "poisson": Poisson,
    "binomial": Binomial,
    "negativebinomial": NegativeBinomial,
    "negbin": NegativeBinomial,
    "nb": NegativeBinomial,
}


def resolve_family(family: Any) -> Family:
    if family is None or isinstance(family, Family):
        return family or Poisson()
    if isinstance(family, type) and issubclass(family, families.Family):
        family = family.__name__
    if isinstance(family, str):
        key = "".join(filter(str.isalpha, family.lower()))
        if key in _BY_NAME:
            return _BY_NAME[key]()
    elif isinstance(family, families.Family):
        link = type(family.link).__name__.lower()
        if isinstance(family, families.NegativeBinomial) and link == "log":
            return NegativeBinomial(float(family.alpha), estimated=False)
        if (type(family), link) in ((families.Poisson, "log"), (families.Binomial, "logit")):
            return resolve_family(type(family))
        family = f"{type(family).__name__} with the {link} link"
    raise ValueError(
        "family must be 'poisson' (log link), 'binomial' (logit) or 'negative_binomial' (log), or "
        f"one of these from statsmodels, not {family!r}."
    )
