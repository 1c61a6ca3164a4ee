"""The options that several models share, and the notes on them in a summary."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from statsmodels.genmod import families

from glmmort._engine.families import Binomial, BinomialCLogLog, Family, NegativeBinomial, Poisson
from glmmort._engine.penalties import RANDOM_WALK
from glmmort._fit.estimate import Estimate
from glmmort._formula.builder import PredictorBuilder, Smoother
from glmmort._formula.r_arguments import family_advice
from glmmort._formula.smoothers import PSpline, RandomProcess
from glmmort._formula.variables import Variable
from glmmort._utils.messages import listing, positive

# By name, in lower case and with letters only. These include the names of statsmodels' classes.
_FAMILIES: dict[str, type[Family]] = {
    "poisson": Poisson,
    "binomial": Binomial,
    "cloglog": BinomialCLogLog,
    "binomialcloglog": BinomialCLogLog,
    "negativebinomial": NegativeBinomial,
    "negbin": NegativeBinomial,
    "nb": NegativeBinomial,
}
_STATSMODELS_FAMILIES: dict[tuple[type, str], type[Family]] = {
    (families.Poisson, "log"): Poisson,
    (families.Binomial, "logit"): Binomial,
    (families.Binomial, "cloglog"): BinomialCLogLog,
}


def resolve_family(family: Any) -> Family:
    """Our family for a name, or for one of statsmodels' families or their classes."""
    if family is None:
        return Poisson()
    if isinstance(family, Family):
        return family
    if isinstance(family, families.Family):
        return _from_statsmodels(family)
    if isinstance(family, type) and issubclass(family, families.Family):
        family = family.__name__
    if isinstance(family, str):
        key = "".join(filter(str.isalpha, family.lower()))
        if key in _FAMILIES:
            return _FAMILIES[key]()
    raise _unknown_family(family)


def _from_statsmodels(family: families.Family) -> Family:
    link = type(family.link).__name__.lower()
    if isinstance(family, families.NegativeBinomial) and link == "log":
        return NegativeBinomial(float(family.alpha), estimated=False)
    if (type(family), link) not in _STATSMODELS_FAMILIES:
        raise _unknown_family(f"{type(family).__name__} with the {link} link")
    return _STATSMODELS_FAMILIES[type(family), link]()


def _unknown_family(family: Any) -> ValueError:
    return ValueError(
        "family must be 'poisson' (log link), 'binomial' (logit), 'cloglog' (binomial with that "
        f"link) or 'negative_binomial' (log), or one of these from statsmodels, not {family!r}."
        + family_advice(family)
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
    """The note on an estimator other than maximum likelihood."""
    return f"{name} does not maximise the likelihood, which is shown at its estimate."


def log_rate_notes(name: str, estimate: Estimate, zero_deaths: float | None) -> list[str]:
    """The notes on an estimator that takes the logarithms of observed rates."""
    notes = [
        f"{not_maximised(name)} Standard errors are approximate: they carry Poisson variation in "
        "the log rates through this estimator to first order, which needs about ten deaths a cell."
    ]
    count = estimate.replaced_zeros
    if count:
        notes.append(
            f"To take logarithms, {count} cell(s) with no deaths were given {zero_deaths:g}."
        )
    return notes


def smoothed_effects(smooth: Any, effects: Sequence[str]) -> list[str]:
    """The effects that a model's ``smooth`` option names."""
    if isinstance(smooth, bool | np.bool_) or smooth is None:
        return list(effects) if smooth else []
    names = list(smooth) if isinstance(smooth, list | tuple | set) else [smooth]
    unknown = [name for name in names if name not in effects]
    if unknown:
        raise ValueError(
            f"smooth must be True, False or a list from {listing(effects, 9)}, not {unknown[0]!r}."
        )
    return names


def loading_smoother(smoothed: list[str], name: str, rank: int = 1) -> Smoother | None:
    """A spline that is shrunk towards a constant, if the loading is among those ``smoothed``."""
    return PSpline(order=rank) if name in smoothed else None


def series_smoother(
    builder: PredictorBuilder,
    smoothed: list[str],
    name: str,
    time: Variable,
    process: str = RANDOM_WALK,
) -> Smoother | None:
    """A time series for an effect among those ``smoothed``, unless it is too short for one."""
    if name not in smoothed:
        return None
    series = RandomProcess(process)
    if len(time.levels) >= series.fewest_levels:
        return series
    builder.notes.append(
        f"{name} is free: a time series needs {series.fewest_levels} values of {time.title}, and "
        f"the data has {len(time.levels)}."
    )
    return None


def age_smoother(smoothed: list[str], name: str = "alpha") -> Smoother | None:
    """A spline for the effect of age, if it is among those ``smoothed``."""
    return PSpline(averaged=True) if name in smoothed else None
