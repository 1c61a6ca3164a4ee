"""The laws by name, each with the range in which its parameters are sought."""

from typing import Any

from glmmort._laws import curves
from glmmort._laws.forms import Component, Form, Mixture, Odds, Parameter
from glmmort._support.messages import choose


def _level(name: str) -> Parameter:
    # Wide, because a covariate such as the calendar year moves a level a very long way.
    return Parameter(name, 1e-100, 1e100)


def _senescent(level: str, slope: str, curve: curves.Curve = curves.RISING) -> Component:
    return Component("senescent", curve, (_level(level), Parameter(slope, 1e-4, 2)))


def _alone(name: str, curve: curves.Curve) -> tuple[Component]:
    spread = Parameter("sigma", 0.01, 100, over="m")
    return (Component(name, curve, (Parameter("m", 1e-30, 1e30), spread)),)


def _mixed(number: int, *rest: Parameter) -> tuple[Parameter, ...]:
    return (Parameter(f"rho{number}", 1e-30, 20), *rest)


FORMS: dict[str, Form] = {
    "carriere": Mixture(
        "Carriere",
        "survival(x) = rho1 Weibull(m1, sigma1) + rho2 inverse Weibull(m2, sigma2) + rho3 "
        "Gompertz(m3, sigma3)",
        (
            Component(
                "infant",
                curves.WEIBULL,
                _mixed(1, Parameter("m1", 1e-4, 1e3), Parameter("sigma1", 0.5, 20, "m1")),
            ),
            Component(
                "adult",
                curves.INVERSE_WEIBULL,
                _mixed(2, Parameter("m2", 5, 150), Parameter("sigma2", 0.02, 5, "m2")),
            ),
            Component(
                "elderly",
                curves.MODAL_GOMPERTZ,
                _mixed(3, Parameter("m3", 10, 200), Parameter("sigma3", 1, 100)),
            ),
        ),
        scalable=False,
    ),
    "gompertz": Form("Gompertz", "hazard(x) = a exp(b x)", (_senescent("a", "b"),)),
    "weibull": Form(
        "Weibull", "survival(x) = exp(-(x / m)^(m / sigma))", _alone("weibull", curves.WEIBULL)
    ),
    "inverse_weibull": Form(
        "Inverse Weibull",
        "survival(x) = 1 - exp(-(x / m)^(-m / sigma))",
        _alone("inverse_weibull", curves.INVERSE_WEIBULL),
        scalable=False,
    ),
    "makeham": Form(
        "Makeham",
        "hazard(x) = a exp(b x) + c",
        (_senescent("a", "b"), Component("background", curves.CONSTANT, (_level("c"),))),
        main=0,
    ),
    "kannisto": Form(
        "Kannisto",
        "hazard(x) = a exp(b x) / (1 + a exp(b x))",
        (_senescent("a", "b", curves.LOGISTIC),),
        scalable=False,
    ),
    "siler": Form(
        "Siler",
        "hazard(x) = a1 exp(-b1 x) + a2 + a3 exp(b3 x)",
        (
            Component("infant", curves.FALLING, (_level("a1"), Parameter("b1", 0.02, 15))),
            Component("background", curves.CONSTANT, (_level("a2"),)),
            _senescent("a3", "b3"),
        ),
    ),
    "heligman_pollard": Odds(
        "Heligman-Pollard",
        "q(x) / (1 - q(x)) = A^((x + B)^C) + D exp(-E log(x / F)^2) + G H^x",
        (
            Component(
                "infant",
                curves.childhood_odds,
                (Parameter("A", 1e-30, 0.9), Parameter("B", 1e-8, 20), Parameter("C", 1e-3, 3)),
            ),
            Component(
                "hump",
                curves.hump_odds,
                (Parameter("D", 1e-30, 1), Parameter("E", 0.05, 500), Parameter("F", 8, 120)),
            ),
            Component("senescent", curves.senescent_odds, (_level("G"), Parameter("H", 1.0001, 3))),
        ),
        scalable=False,
    ),
}


def find_form(law: Any) -> Form:
    return FORMS[choose("law", law, FORMS)]
