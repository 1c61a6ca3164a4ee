"""The laws by name. Each is declared here alone: its components, limits and starting values."""

from functools import lru_cache
from typing import Any

import numpy as np

from glmmort._laws import hazards
from glmmort._laws.custom import CustomLaw, custom_spec
from glmmort._laws.mixture import LOCATED, MixturePart, located, mixture_of
from glmmort._laws.spec import Component, LawSpec, MixtureSpec, OddsSpec, Parameter
from glmmort._laws.starts import CrudeHazard, Starts
from glmmort._utils.messages import choose

# A law as the user gives it: a name, a function, or the components of a mixture.
LawChoice = str | CustomLaw | tuple[str | CustomLaw, ...]
# The ways to start a mixture are combinations of places, whose number grows quickly with its size.
_MOST_COMPONENTS = 12


def _level(name: str) -> Parameter:
    # Wide, because a covariate such as the calendar year moves a level a very long way.
    return Parameter(name, 1e-100, 1e100)


def _senescent(level: str, slope: str, curve: hazards.Hazard = hazards.RISING) -> Component:
    return Component("senescent", curve, (_level(level), Parameter(slope, 1e-4, 2)))


def _alone(name: str, curve: hazards.Hazard) -> tuple[Component]:
    spread = Parameter("sigma", 0.01, 100, over="m")
    return (Component(name, curve, (Parameter("m", 1e-30, 1e30), spread)),)


def _carriere_starts(crude: CrudeHazard) -> Starts:
    level, slope = crude.gompertz()
    infants, young = 0.6 * crude.within(0, 8, 0.01), 0.5 * crude.within(15, 35, 0.02)
    elderly = [np.log(slope / level) / slope, 1 / slope]
    adults = [(0.4 * young, 20, 6), (young, 25, 3), (2 * young, 45, 1.5), (0.1, 60, 4)]
    return [
        [weight, m1, m1 / shape1, rho2, m2, m2 / shape2, max(1 - weight - rho2, 0.1), *elderly]
        for weight, m1, shape1 in [(1.5 * infants, 1, 0.5), (3 * infants, 20, 0.3)]
        for rho2, m2, shape2 in adults
    ]


def _weibull_starts(crude: CrudeHazard) -> Starts:
    line = crude.line(np.log(crude.age + 1e-3), np.log(crude.hazard))
    shape = float(np.clip(1 + line(1) - line(0), 0.2, 30))
    middle = np.log(np.average(crude.age + 1e-3, weights=crude.weight))
    m = np.exp((np.log(shape) + (shape - 1) * middle - line(middle)) / shape)
    return [[m, m / shape]]


def _inverse_weibull_starts(crude: CrudeHazard) -> Starts:
    places = np.quantile(crude.age, [0.3, 0.8]) + 0.1
    return [[m, m / shape] for m in places for shape in (0.2, 1.5, 6)]


def _makeham_starts(crude: CrudeHazard) -> Starts:
    least = crude.hazard.min()
    return [[*crude.gompertz(), 0.5 * least], [*crude.gompertz(1.0), 0.05 * least]]


def _siler_starts(crude: CrudeHazard) -> Starts:
    infants, least = crude.within(0, 3, 0.01), crude.hazard.min()
    return [[infants * b, b, 0.5 * least, *crude.gompertz()] for b in (3.0, 0.7)]


def _heligman_pollard_starts(crude: CrudeHazard) -> Starts:
    level, slope = crude.gompertz()
    child, young = crude.within(1, 5, 0.002) / 2, crude.within(15, 35, 0.02) / 40
    return [
        [child, shift, 0.12, young, sharpness, peak, level, np.exp(slope)]
        for shift in (0.02, 0.5)
        for sharpness, peak in [(12, 21), (3, 30), (2, 55)]
    ]


LAWS: dict[str, LawSpec] = {
    "carriere": MixtureSpec(
        "Carriere",
        "survival(x) = rho1 Weibull(m1, sigma1) + rho2 inverse Weibull(m2, sigma2) + rho3 "
        "Gompertz(m3, sigma3)",
        (
            located(1, "infant", hazards.WEIBULL, m=(1e-4, 1e3), sigma=(0.5, 20)),
            located(2, "adult", hazards.INVERSE_WEIBULL, m=(5, 150), sigma=(0.02, 5)),
            located(3, "elderly", hazards.MODAL_GOMPERTZ, m=(10, 200), sigma=(1, 100)),
        ),
        _carriere_starts,
        scalable=False,
        singular_at_birth=True,
    ),
    "gompertz": LawSpec(
        "Gompertz",
        "hazard(x) = a exp(b x)",
        (_senescent("a", "b"),),
        lambda crude: [[*crude.gompertz(1.0)]],
    ),
    "weibull": LawSpec(
        "Weibull",
        "survival(x) = exp(-(x / m)^(m / sigma))",
        _alone("weibull", hazards.WEIBULL),
        _weibull_starts,
        singular_at_birth=True,
    ),
    "inverse_weibull": LawSpec(
        "Inverse Weibull",
        "survival(x) = 1 - exp(-(x / m)^(-m / sigma))",
        _alone("inverse_weibull", hazards.INVERSE_WEIBULL),
        _inverse_weibull_starts,
        singular_at_birth=True,
        scalable=False,
    ),
    "makeham": LawSpec(
        "Makeham",
        "hazard(x) = a exp(b x) + c",
        (_senescent("a", "b"), Component("background", hazards.CONSTANT, (_level("c"),))),
        _makeham_starts,
        main=0,
    ),
    "kannisto": LawSpec(
        "Kannisto",
        "hazard(x) = a exp(b x) / (1 + a exp(b x))",
        (_senescent("a", "b", hazards.LOGISTIC),),
        lambda crude: [[*crude.gompertz(1.0, ceiling=1.0)]],
        scalable=False,
    ),
    "siler": LawSpec(
        "Siler",
        "hazard(x) = a1 exp(-b1 x) + a2 + a3 exp(b3 x)",
        (
            Component("infant", hazards.FALLING, (_level("a1"), Parameter("b1", 0.02, 15))),
            Component("background", hazards.CONSTANT, (_level("a2"),)),
            _senescent("a3", "b3"),
        ),
        _siler_starts,
    ),
    "heligman_pollard": OddsSpec(
        "Heligman-Pollard",
        "q(x) / (1 - q(x)) = A^((x + B)^C) + D exp(-E log(x / F)^2) + G H^x",
        (
            Component(
                "infant",
                hazards.childhood_odds,
                (Parameter("A", 1e-30, 0.9), Parameter("B", 1e-8, 20), Parameter("C", 1e-3, 3)),
            ),
            Component(
                "hump",
                hazards.hump_odds,
                (Parameter("D", 1e-30, 1), Parameter("E", 0.05, 500), Parameter("F", 8, 120)),
            ),
            Component(
                "senescent", hazards.senescent_odds, (_level("G"), Parameter("H", 1.0001, 3))
            ),
        ),
        _heligman_pollard_starts,
        scalable=False,
    ),
}


def read_law(law: Any) -> LawChoice:
    """The checked argument ``law``, with the components of a mixture as a tuple."""
    if not isinstance(law, list | tuple):
        return _read_one(law, "law")
    parts = tuple(_read_one(part, "Each component of a mixture") for part in law)
    if not 2 <= len(parts) <= _MOST_COMPONENTS:
        raise ValueError(
            f"A mixture needs from 2 to {_MOST_COMPONENTS} components, not {len(parts)}. Give a "
            "single law by itself, as in law='gompertz'."
        )
    if "carriere" in parts:
        raise ValueError(
            "'carriere' is itself a mixture. List its components: 'weibull', 'inverse_weibull' "
            "and 'gompertz'."
        )
    if len({str(part) for part in parts}) < len(set(parts)):
        raise ValueError("Two different components have one name. Give the CustomLaw a name=.")
    return parts


def check_distinct_starts(law: LawChoice) -> None:
    parts = law if isinstance(law, tuple) else ()
    own = [(x.function, x.start) for x in parts if isinstance(x, CustomLaw)]
    if any(x in own[:place] for place, x in enumerate(own)):
        raise ValueError(
            "Two components are the same CustomLaw with the same start, so the search could not "
            "tell them apart. Make a CustomLaw for each, with its own start= and name=."
        )


def find_law(law: Any) -> LawSpec:
    found = read_law(law)
    if isinstance(found, tuple):
        return _mixture(found)
    return LAWS[found] if isinstance(found, str) else custom_spec(found)


def _read_one(law: Any, name: str) -> str | CustomLaw:
    if callable(law):
        raise TypeError(
            "A hazard function needs starting values. Pass it as glmmort.CustomLaw(function, "
            "start={...})."
        )
    return law if isinstance(law, CustomLaw) else choose(name, law, LAWS)


@lru_cache(maxsize=32)
def _mixture(parts: tuple[str | CustomLaw, ...]) -> LawSpec:
    return mixture_of([MixturePart(str(x), None if x in LOCATED else find_law(x)) for x in parts])
