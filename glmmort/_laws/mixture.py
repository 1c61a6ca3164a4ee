"""A mixture of any laws: its components, and where the search starts them."""

from collections.abc import Sequence
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from glmmort._laws import hazards
from glmmort._laws.spec import Component, LawSpec, MixtureSpec, Parameter
from glmmort._laws.starts import CrudeHazard, Starts
from glmmort._utils.messages import listing

# The laws that a mixture writes with a location m and a spread sigma, and the limits of each. A
# Weibull's sigma is sought as a multiple of m.
LOCATED = {
    "weibull": (hazards.WEIBULL, (1e-4, 1e3), (0.02, 20)),
    "inverse_weibull": (hazards.INVERSE_WEIBULL, (1e-4, 200), (0.02, 20)),
    "gompertz": (hazards.MODAL_GOMPERTZ, (1e-2, 200), (0.1, 100)),
}
# Each start costs a short search, so only this many of the ways to place the components are tried.
_MOST_STARTS = 16
# The limits of a weight over the main component's. They are wide, since any component may be the
# largest, and one that is not needed is removed outright.
_LEAST_WEIGHT, _MOST_WEIGHT = 1e-30, 1e6
# Data that starts before this age can show a component whose hazard falls from birth.
_END_OF_INFANCY = 5
Limits = tuple[float, float]


class MixturePart(NamedTuple):
    """A law in a mixture. ``spec`` is None for those in `LOCATED`."""

    name: str
    spec: LawSpec | None = None


class _Place(NamedTuple):
    """Where a component starts: its share of the deaths, their typical age, and their spread."""

    weight: float
    age: float
    spread: float

    @property
    def is_hump(self) -> bool:
        """Whether its hazard rises at first. A Weibull's falls from birth if sigma exceeds m."""
        return self.spread < self.age


def located(
    number: int, name: str, curve: hazards.Hazard, m: Limits, sigma: Limits, weight: float = 20
) -> Component:
    """A component with parameters rho, m and sigma. ``weight`` limits rho over the main one's."""
    over = "" if curve is hazards.MODAL_GOMPERTZ else f"m{number}"
    rho = Parameter(f"rho{number}", _LEAST_WEIGHT, weight)
    scale = Parameter(f"sigma{number}", *sigma, over)
    return Component(name, curve, (rho, Parameter(f"m{number}", *m), scale))


def mixture_of(parts: Sequence[MixturePart]) -> MixtureSpec:
    kinds = [part.name for part in parts]
    components = []
    for number, (kind, spec) in enumerate(parts, 1):
        name = _numbered(kind, number) if kinds.count(kind) > 1 else kind
        if spec:
            components.append(_whole_law(number, name, spec))
        else:
            components.append(located(number, name, *LOCATED[kind], _MOST_WEIGHT))
    names = [[x.name for x in part.parameters] for part in components]
    every = [name for own in names for name in own]
    clashes = [name for name in every if every.count(name) > 1]
    if clashes:
        raise ValueError(f"The mixture has two parameters {clashes[0]}. Rename the CustomLaw's.")
    terms = (f"{x[0]} {kind}({listing(x[1:], 12)})" for kind, x in zip(kinds, names, strict=True))
    main = max(range(len(parts)), key=lambda place: (_fitness_for_old_age(parts[place]), place))
    return MixtureSpec(
        "Mixture",
        f"survival(x) = {' + '.join(terms)}",
        tuple(components),
        partial(_starts, parts, main),
        main=main,
        scalable=False,
        singular_at_birth=any(
            x.spec.singular_at_birth if x.spec else x.name != "gompertz" for x in parts
        ),
        advice=next((x.spec.advice for x in parts if x.spec and x.spec.advice), ""),
        alike=tuple(
            tuple(place for place, other in enumerate(kinds) if other == kind)
            for kind in dict.fromkeys(kinds)
            if kinds.count(kind) > 1
        ),
    )


def _fitness_for_old_age(part: MixturePart) -> int:
    """A rank by which the main component, which holds the deaths of old age, is chosen."""
    if part.name == "inverse_weibull":  # Its hazard falls in the end.
        return 0
    if part.name == "weibull" or (part.spec is not None and part.spec.is_custom):
        return 1
    return 2


def _numbered(name: str, number: int) -> str:
    return f"{name}_{number}" if name[-1].isdigit() else f"{name}{number}"


def _whole_law(number: int, name: str, spec: LawSpec) -> Component:
    """A component with the parameters that its law has alone."""

    def cumulative(x: Any, *theta: Any) -> Any:
        values = spec.cumulative(np.append(0.0, x), np.array(theta))
        return values[..., 1:] - values[..., :1]

    curve = hazards.Hazard(
        lambda x, *theta: spec.hazard(x, np.array(theta)),
        cumulative,
        spec.gaps if spec.is_custom else None,
    )
    own = [Parameter(_numbered(x.name, number), *x[1:]) for x in spec.parameters]
    return Component(name, curve, (Parameter(f"rho{number}", _LEAST_WEIGHT, _MOST_WEIGHT), *own))


def _starts(parts: Sequence[MixturePart], main: int, crude: CrudeHazard) -> Starts:
    """The main component in old age, and the others at different ones of the remaining places."""
    level, slope = crude.gompertz()
    mode = float(np.clip(np.log(slope / level) / slope, 20, 150))
    shown = _likely_places(crude, mode, slope)
    quantiles = np.linspace(0.2, 0.9, max(len(parts) - len(shown), 1))
    places = shown + [_Place(0.1, age, 8) for age in np.quantile(crude.age, quantiles)]
    others = [number for number in range(len(parts)) if number != main]
    count = max(len(shown), len(others) + 1)
    # Components take the places from youngest to oldest in the order listed, and then in reverse.
    sets = sorted(combinations(range(count), len(others)), key=sum)
    rising = [sorted(x, key=lambda at: (places[at].is_hump, places[at].age)) for x in sets]
    choices = rising[:_MOST_STARTS]
    if len({parts[other].name for other in others}) > 1:
        choices += [x[::-1] for x in rising[: _MOST_STARTS // 4]]
    starts = []
    for choice in choices:
        chosen = {other: places[at] for other, at in zip(others, choice, strict=True)}
        weight_left = 1 - sum(place.weight for place in chosen.values())
        chosen[main] = _Place(max(weight_left, 0.1), mode, 1 / slope)
        start = []
        for number, part in enumerate(parts):
            weight, age, spread = chosen[number]
            shape = part.spec.starts(crude)[0] if part.spec else [age, spread]
            start += [weight, *shape]
        starts.append(start)
    return starts


def _likely_places(crude: CrudeHazard, mode: float, slope: float) -> list[_Place]:
    """The usual places of a lesser component that the data's ages can show, likeliest first."""
    infants, young = 0.9 * crude.within(0, 8, 0.01), 0.5 * crude.within(15, 35, 0.02)
    places = [
        _Place(infants, 1, 2),  # Infancy.
        _Place(young, 23, 6),  # The accident hump.
        _Place(2 * young, 45, 25),  # Middle age.
        _Place(0.1, mode - 20, 9),  # Premature deaths.
        _Place(2 * infants, 20, 65),  # A slow fall through childhood.
        _Place(0.3, mode + 8, 0.7 / slope),  # The long-lived.
        _Place(0.05, mode - 10, 5),  # A narrow peak before the mode.
    ]
    first_age = crude.age[0]
    reached = [place for place in places if place.age > first_age - 1]
    return [place for place in reached if place.is_hump or first_age < _END_OF_INFANCY]
