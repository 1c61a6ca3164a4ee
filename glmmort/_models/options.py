"""The options that several models share, and the notes on them in a summary."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from statsmodels.genmod import families

from glmmort._engine.families import Binomial, BinomialCLogLog, Family, NegativeBinomial, Poisson
from glmmort._engine.penalties import RANDOM_WALK
from glmmort._fit.estimate import Estimate
from glmmort._formula.builder import Smoother
from glmmort._formula.smoothers import PSpline, RandomProcess
from glmmort._utils.messages import listing, positive

_BY_NAME: dict[str, type[Family]] = {"poisson": Poisson, "binomial": Binomial}
_BY_NAME |= dict.fromkeys(("negativebinomial", "negbin", "nb"), NegativeBinomial)
_BY_NAME |= dict.fromkeys(("cloglog", "binomialcloglog"), BinomialCLogLog)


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
        if (type(family), link) == (families.Binomial, "cloglog"):
            return BinomialCLogLog()
        if (type(family), link) in ((families.Poisson, "log"), (families.Binomial, "logit")):
            return resolve_family(type(family))
        family = f"{type(family).__name__} with the {link} link"
    raise ValueError(
        "family must be 'poisson' (log link), 'binomial' (logit), 'cloglog' (binomial with that "
        f"link) or 'negative_binomial' (log), or one of these from statsmodels, not {family!r}."
    )


def only_for(method: str, methods: tuple[str, ...], **options: Any) -> dict[str, Any]:
    """The options that were given, which only these methods take."""
    given = {
        name: value for name, value in options.items() if value is not None and value is not False
    }
    if given and method not in methods:
        raise ValueError(
            f"{next(iter(given))} is for method={' or '.join(map(repr, methods))}, not {method!r}."
        )
    if "zero_deaths" in given:
        positive("zero_deaths", given["zero_deaths"])
    return given


def not_maximised(name: str) -> str:
    return f"{name} does not maximise the likelihood, which is shown at its estimate."


def log_rate_notes(name: str, estimate: Estimate, zero_deaths: float | None) -> list[str]:
    notes = [
        f"{not_maximised(name)} Standard errors are approximate: they carry Poisson variation in "
        "the log rates through this estimator to first order, which needs about ten deaths a cell."
    ]
    if count := estimate.replaced_zeros:
        notes.append(
            f"To take logarithms, {count} cell(s) with no deaths were given {zero_deaths:g}."
        )
    return notes


def smoothed_effects(smooth: Any, effects: Sequence[str]) -> list[str]:
    """The effects that a model's ``smooth`` option names."""
    if isinstance(smooth, bool | np.bool_) or smooth is None:
        return list(effects) if smooth else []
    names = list(smooth) if isinstance(smooth, list | tuple | set) else [smooth]
    if strays := [name for name in names if name not in effects]:
        raise ValueError(
            f"smooth must be True, False or a list from {listing(effects, 9)}, not {strays[0]!r}."
        )
    return names


def product_smoothers(
    smoothed: list[str], loading: str, index: str, process: str = RANDOM_WALK, rank: int = 1
) -> tuple[Smoother | None, Smoother | None]:
    """A loading that is shrunk towards a constant, and an index that is a time series."""
    return (
        PSpline(order=rank) if loading in smoothed else None,
        RandomProcess(process) if index in smoothed else None,
    )


def age_smoother(smoothed: list[str], name: str = "alpha") -> Smoother | None:
    return PSpline(averaged=True) if name in smoothed else None
