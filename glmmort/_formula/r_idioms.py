"""The table of R's idioms, with our spelling of each. docs/from-r.md lists them for the user.

They are those of R's glm and splines, and of mgcv, lme4, glmmTMB, gnm and survival.
"""

import ast
import re
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glmmort._formula.parsing import column_of, special, tree_of
from glmmort._formula.trial_values import TrialValues

# Powers of a variable are close to collinear beyond this degree, or if its mean is this many
# standard deviations from 0, as a calendar year's is. They are then centred.
_HIGHEST_RAW_DEGREE, _FARTHEST_RAW_MEAN = 3, 10
# mgcv's default k for one variable.
_DEFAULT_BASIS_SIZE = 10


class NoSpellingError(Exception):
    """An idiom that cannot be put into our formula. The message says what to do instead."""


class RCall(NamedTuple):
    """A call to one of R's functions, with the code of each argument already in our spelling.

    ``named`` has every argument that R would match with a name, and ``unnamed`` the others.
    ``notes`` takes any sentence on how our term differs from R's.
    """

    unnamed: list[str]
    named: dict[str, str]
    values: TrialValues
    notes: list[str]

    def value(self, name: str, default: Any = None) -> Any:
        return self.values.of(self.named[name]) if name in self.named else default

    def keywords(self, our_names: dict[str, str]) -> str:
        """Those of some arguments that were given, under our names and each after a comma."""
        given = [name for name in our_names if self.named.get(name, "None") != "None"]
        return "".join(f", {our_names[name]}={self.named[name]}" for name in given)


class Idiom(NamedTuple):
    """One of R's functions.

    Attributes
    ----------
    arguments
        The names of its first arguments in R, in order.
    spelling
        A template in those names, or a function that gives None if the call is already ours.
    is_term
        Whether the spelling is one or more terms, which cannot stand inside other code.
    note
        How the spelling differs from R's.
    """

    arguments: str
    spelling: str | Callable[[RCall], str | None]
    is_term: bool = False
    note: str = ""


def uncoded(code: str) -> str:
    """The x of ``C(x, ...)``, or else the code itself."""
    tree = tree_of(code)
    if isinstance(tree, ast.Call) and ast.unparse(tree.func) == "C":
        return ast.unparse(tree.args[0])
    return code


def joined_labels(codes: list[str]) -> str:
    """Code with a label for each combination of some variables."""
    if len(codes) == 1:
        return uncoded(codes[0])
    return " + ':' + ".join(f"{bracketed(uncoded(code))}.astype(str)" for code in codes)


def bracketed(code: str) -> str:
    """Code that can stand before a method or beside any operator."""
    is_whole = isinstance(tree_of(code), ast.Name | ast.Call | ast.Constant)
    return code if is_whole else f"({code})"


def _as_term(code: str) -> str:
    return code if bracketed(code) == code else f"I({code})"


def _numbers(values: Any) -> str:
    return "[" + ", ".join(f"{x:.10g}" for x in values) + "]"


def _factor(call: RCall, contrast: str = "") -> str:
    if "labels" in call.named:
        call.notes.append("C() has no labels=; rename the levels in the data.")
    x, levels = uncoded(call.named["x"]), call.keywords({"levels": "levels"})
    if call.values.is_number(x):
        levels = levels.replace("'", "")  # R matches numbers with their text.
    return f"C({x}{contrast}{levels})"


def _treatment(call: RCall, x: str, base: Any) -> str:
    """R takes a number as a level's place, from 1, and text as its label."""
    levels = pd.Categorical(call.values.of(uncoded(x))).categories.tolist()
    labels = [f"{level:g}" if isinstance(level, float) else str(level) for level in levels]
    if str(base) in labels and (isinstance(base, str) or base > len(levels)):
        base = levels[labels.index(str(base))]
    elif not isinstance(base, str):
        base = levels[base - 1]
    return f"C({uncoded(x)}, Treatment({base!r}))"


def _relevel(call: RCall) -> str:
    return _treatment(call, call.named["x"], call.value("ref"))


def _contrast(call: RCall) -> str | None:
    if "base" in call.named:
        return _treatment(call, call.named["object"], call.value("base"))
    name = call.named.get("contr", "").strip("'").removeprefix("contr.")
    if name in ("sum", "helmert", "poly", "treatment"):
        return f"C({uncoded(call.named['object'])}, {name.title()})"
    return None


def _as_numeric(call: RCall) -> str:
    x = call.named["x"]
    value = call.values.of(uncoded(x))
    if x != uncoded(x) or isinstance(getattr(value, "dtype", None), pd.CategoricalDtype):
        levels = pd.Categorical(value).categories.tolist()
        call.notes.append("As in R, that numbers the levels from 1.")
        return f"pd.Categorical({uncoded(x)}, {levels!r}).codes + 1.0"
    return f"{bracketed(x)}.astype(float)"


def _cut(call: RCall) -> str:
    options = {name: name.replace(".", "_") for name in ("right", "labels", "include.lowest")}
    if call.value("right") is False and call.value("include.lowest"):
        call.notes.append("With right=False the last break is in no group, so raise it.")
    return f"pd.cut({call.named['x']}, {call.named['breaks']}{call.keywords(options)})"


def _sequence(call: RCall) -> str:
    first, last = call.value("from"), call.value("to")
    if "length.out" in call.named:
        return _numbers(np.linspace(first, last, call.value("length.out")))
    step = call.value("by", 1)
    steps = np.floor(np.round((last - first) / step, 9))
    return _numbers(first + step * np.arange(steps + 1))


def _logarithm(call: RCall) -> str:
    divisor = f" / np.log({call.named['base']})" if "base" in call.named else ""
    return f"np.log({call.named['x']}){divisor}"


def _choice(call: RCall) -> str:
    """Beside text, NumPy would turn NaN into the label "nan"."""
    branches = [call.named["yes"], call.named["no"]]
    if not all(map(call.values.is_number, set(branches) - {"np.nan"})):
        branches = ["None" if x == "np.nan" else x for x in branches]
    return f"np.where({call.named['test']}, {', '.join(branches)})"


def _pairwise(function: str) -> Callable[[RCall], str]:
    return lambda call: reduce(lambda a, b: f"np.{function}({a}, {b})", call.unnamed)


def _extreme(function: str) -> Callable[[RCall], str | None]:
    """Python's own min and max serve for one column, and for several numbers."""

    def spelling(call: RCall) -> str | None:
        if len(call.unnamed) > 1 and any(map(call.values.is_column, call.unnamed)):
            return _pairwise(f"{function}imum")(call)
        return f"np.nan{function}({call.unnamed[0]})" if "na.rm" in call.named else None

    return spelling


def _scale(call: RCall) -> str | None:
    x, centre, spread = call.named["x"], call.value("center", True), call.value("scale", True)
    if centre is True and spread is True:
        return f"standardize({x}, ddof=1)" if "scale" in call.named else None
    if isinstance(centre, bool) and "scale" not in call.named:
        return None
    if centre is True:
        x = f"center({x})"
    elif centre is not False:
        x = f"{x} - {bracketed(call.named['center'])}"
    if spread is True:
        return f"standardize({x}, center=False, ddof=1)"
    return x if spread is False else f"{bracketed(x)} / {bracketed(call.named['scale'])}"


def _polynomial(call: RCall) -> str:
    x, *others = call.unnamed
    if any(map(call.values.is_column, others)):
        raise NoSpellingError("Write out its powers and products, as in x + z + I(x**2) + x:z.")
    degree = call.values.of(others[0]) if others else call.value("degree", 1)
    if not call.value("raw"):
        call.notes.append(
            "The powers give the fit of poly() with other coefficients, provided that the formula "
            "has an intercept and the main effect of any factor that they are crossed with."
        )
        value = call.values.of(x)
        is_far = value is not None and abs(value.mean()) > _FARTHEST_RAW_MEAN * value.std()
        if is_far or degree > _HIGHEST_RAW_DEGREE:
            x = f"center({x})"
    powers = [f"I({bracketed(x)}**{power})" for power in range(2, int(degree) + 1)]
    return " + ".join([_as_term(x), *powers])


def _boundary(call: RCall) -> str:
    if "Boundary.knots" not in call.named:
        return ""
    lower, upper = call.value("Boundary.knots")
    return f", lower_bound={lower:.10g}, upper_bound={upper:.10g}"


def _natural_spline(call: RCall) -> str:
    """R puts the knots at quantiles of the rows, and patsy at those of the distinct values."""
    x, has_intercept = call.named["x"], bool(call.value("intercept"))
    intervals, value = call.value("df", 1) - has_intercept, call.values.of(x)
    if "knots" in call.named:
        knots = np.ravel(call.value("knots"))
    elif value is None:
        return f"cr({x}, df={call.named['df']}, constraints='center')"
    else:
        lower, upper = call.value("Boundary.knots", (-np.inf, np.inf))
        inside = value[(value >= lower) & (value <= upper)]
        knots = np.quantile(inside, np.arange(1, intervals) / intervals)
    if not len(knots):
        return f"{bracketed(x)} - {value.min():.10g}"
    constraint = ""
    if not has_intercept:
        # The coefficients of cr() are the curve's values at the bounds and the knots.
        constraint = f", constraints={[1] + [0] * (len(knots) + 1)}"
        call.notes.append(
            "That is R's spline, which is 0 at its lower bound. A shorter one with much the same "
            f"fit is cr({x}, df={len(knots) + 1}, constraints='center')."
        )
    return f"cr({x}, knots={_numbers(knots)}{_boundary(call)}{constraint})"


def _b_spline(call: RCall) -> str | None:
    given = call.value("knots")
    has_lone_knot = isinstance(given, int | float)
    if not has_lone_knot and not {"intercept", "Boundary.knots"} & set(call.named):
        return None
    options = call.keywords({"df": "df", "degree": "degree", "intercept": "include_intercept"})
    knots = "" if given is None else f", knots={_numbers(np.ravel(given))}"
    return f"bs({call.named['x']}{knots}{options}{_boundary(call)})"


def _smooth(call: RCall) -> str:
    """The terms of mgcv's s(), te(), ti() and t2()."""
    variables = [x for x in call.unnamed if not x.isdecimal()]
    sizes = [x for x in call.unnamed if x.isdecimal()]
    size = call.named.get("k", call.named.get("df", "".join(sizes[:1])))
    by = f":{_as_term(call.named['by'])}" if "by" in call.named else ""
    bases = set(np.ravel(call.value("bs", "tp")))
    if bases == {"re"}:
        return _random_effect(call, variables) + by
    if bases & {"fs", "sz"}:
        call.notes.append("Each group's curve has its own smoothness.")
        x, group = sorted(variables, key=lambda code: not call.values.is_number(code))
        return f"random({uncoded(group)}) + smooth({x}{_df(size)}):{group}"
    if bases & {"mrf", "sos", "so", "re"} or len(variables) > 2:
        raise NoSpellingError("smooth() takes one or two numbers, and random() takes groups.")
    is_cyclic = bool(bases & {"cc", "cp"})
    if is_cyclic or call.value("fx"):
        call.notes.append("That spline has no penalty.")
        k = np.broadcast_to(call.values.of(size) or _DEFAULT_BASIS_SIZE, len(variables))
        function, lost = ("cc", 1) if is_cyclic else ("cr", 0)
        if len(variables) == 1:
            return f"{function}({variables[0]}, df={k[0] - 1 - lost}, constraints='center'){by}"
        if is_cyclic:
            raise NoSpellingError("Cross patsy's cc() and cr() with its te().")
        margins = ", ".join(f"cr({x}, df={df})" for x, df in zip(variables, k, strict=True))
        return f"te({margins}, constraints='center'){by}"
    if bases != {"ps"}:
        call.notes.append("smooth() is a P-spline, as with bs='ps'.")
    if "id" in call.named:
        call.notes.append("Each curve has its own smoothness.")
    if "sp" in call.named:
        call.notes.append("smoothing= fixes lambda, on another scale than mgcv's sp.")
    options = _df(size) + call.keywords({"order": "order", "smoothing": "smoothing"})
    if "m" in call.named and len(variables) == 1:
        options += f", order={np.ravel(call.value('m'))[-1]}"
    return f"smooth({', '.join(variables)}{options}){by}"


def _df(size: str) -> str:
    if size in ("", "-1"):
        return ""
    return ", df=" + re.sub(r"^\[(.*)\]$", r"(\1)", size)


def _random_effect(call: RCall, variables: list[str]) -> str:
    """A number is a slope, as in mgcv. If all are numbers, the first is meant as the group."""
    groups = [x for x in variables if not call.values.is_number(x)] or variables[:1]
    slopes = [_as_term(x) for x in variables if x not in groups]
    return ":".join([f"random({joined_labels(groups)})", *slopes])


def _our_smooth(call: RCall) -> str | None:
    return _smooth(call) if {"k", "bs", "by", "m", "fx", "sp"} & set(call.named) else None


def _tensor(call: RCall) -> str | None:
    has_bases = any(np.ndim(call.values.of(x)) != 1 for x in call.unnamed)
    return None if has_bases else _smooth(call)


def _product(call: RCall) -> str:
    if "inst" in call.named:
        raise NoSpellingError("For several products, write bilinear(a, b, rank=2) once.")
    sides = [uncoded(re.sub(r"^(-1|0) \+ | - 1$", "", x)) for x in call.unnamed]
    if len(sides) != 2 or not all(column_of(x) or special(x, ()) for x in sides):
        raise NoSpellingError("bilinear(a, b) multiplies the effects of two columns' levels.")
    return f"bilinear({', '.join(sides)})"


def _instances(call: RCall) -> str:
    return f"{call.named['term'].removesuffix(')')}, rank={call.named['instances']})"


def _lacking(advice: str) -> Idiom:
    def spelling(call: RCall) -> str:
        raise NoSpellingError(advice)

    return Idiom("", spelling)


_SAME_IN_NUMPY = "exp expm1 log10 log2 log1p sqrt floor trunc sign sin cos tan tanh mean median"
_ONLY_PRODUCTS = "The only nonlinear term is bilinear(a, b). For a law of age, use MortalityLaw."
_WHOLE_SURFACE = "smooth(x, z) is the whole surface, with the main effects."

FUNCTIONS: dict[str, Idiom] = {
    # Factors
    "factor": Idiom("x levels labels", _factor),
    "as.factor": Idiom("x", _factor),
    "ordered": Idiom("x levels labels", lambda call: _factor(call, ", Poly")),
    "as.ordered": Idiom("x", lambda call: _factor(call, ", Poly")),
    "relevel": Idiom("x ref", _relevel),
    "C": Idiom("object contr", _contrast),
    "droplevels": Idiom("x", "{x}"),
    "interaction": Idiom("", lambda call: f"C({joined_labels(call.unnamed)})"),
    "paste": Idiom("", lambda call: f"C({joined_labels(call.unnamed)})"),
    "cut": Idiom("x breaks labels include.lowest right", _cut),
    "as.character": Idiom("x", lambda call: f"{bracketed(uncoded(call.named['x']))}.astype(str)"),
    "as.numeric": Idiom("x", _as_numeric),
    "as.double": Idiom("x", _as_numeric),
    "as.integer": Idiom("x", lambda call: f"np.trunc({_as_numeric(call)})"),
    "as.logical": Idiom("x", "({x}) != 0"),
    # Arithmetic
    **{name: Idiom("x", f"np.{name}({{x}})") for name in _SAME_IN_NUMPY.split()},
    "log": Idiom("x base", _logarithm),
    "np.log": Idiom("x base", lambda call: _logarithm(call) if "base" in call.named else None),
    "ceiling": Idiom("x", "np.ceil({x})"),
    "sd": Idiom("x", "np.std({x}, ddof=1)"),
    "var": Idiom("x", "np.var({x}, ddof=1)"),
    "quantile": Idiom("x probs", "np.quantile({x}, {probs})"),
    "qlogis": Idiom("p", "np.log(({p}) / (1 - ({p})))"),
    "plogis": Idiom("q", "1 / (1 + np.exp(-({q})))"),
    "pmin": Idiom("", _pairwise("minimum")),
    "pmax": Idiom("", _pairwise("maximum")),
    "min": Idiom("", _extreme("min")),
    "max": Idiom("", _extreme("max")),
    "ifelse": Idiom("test yes no", _choice),
    "xor": Idiom("x y", "({x}) ^ ({y})"),
    "is.na": Idiom("x", "pd.isna({x})"),
    "scale": Idiom("x center scale", _scale),
    "c": Idiom("", lambda call: f"[{', '.join(call.unnamed)}]"),
    "seq": Idiom("from to by", _sequence),
    # Bases
    "poly": Idiom("", _polynomial, is_term=True),
    "ns": Idiom("x df knots intercept Boundary.knots", _natural_spline),
    "bs": Idiom("x df knots degree intercept Boundary.knots", _b_spline),
    # mgcv
    "s": Idiom("", _smooth, is_term=True),
    "te": Idiom("", _tensor, is_term=True),
    "ti": Idiom("", _smooth, is_term=True, note=_WHOLE_SURFACE),
    "t2": Idiom("", _smooth, is_term=True),
    "smooth": Idiom("", _our_smooth, is_term=True),
    # gnm
    "Mult": Idiom("", _product, note="bilinear() takes both its arguments as factors."),
    "instances": Idiom("term instances", _instances),
    **dict.fromkeys(("Exp", "Inv", "MultHomog", "Dref", "Logistic"), _lacking(_ONLY_PRODUCTS)),
    **dict.fromkeys(("Diag", "Symm", "Topo"), _lacking("Make that factor a column of the data.")),
    "Const": _lacking("For a known part of the predictor, use offset(x)."),
    # survival
    "strata": Idiom(
        "",
        lambda call: f"C({joined_labels(call.unnamed)})",
        note="For a baseline in each stratum, cross that with the terms in age.",
    ),
    "frailty": Idiom("x", "random({x})", note="Its effects are normal on the log scale."),
    "pspline": Idiom("x", "smooth({x})"),
    "cluster": _lacking("Pass fit(cov_type='cluster', cov_kwds={'groups': ...})."),
    # cbind() on the left is read with the response.
    "cbind": Idiom("", lambda call: " + ".join(map(_as_term, call.unnamed)), is_term=True),
}

CONSTANTS = {"TRUE": "True", "T": "True", "FALSE": "False", "F": "False", "NULL": "None"}
CONSTANTS |= {"NA": "np.nan", "Inf": "np.inf", "pi": "np.pi"}
# glmmTMB's structures of covariance that stand around a term such as (x | g).
STRUCTURES = ("us", "diag", "homdiag", "cs", "toep", "ou", "exp", "gau", "mat", "rr", "ar1")

_CLOGLOG = "family='cloglog'"
_NEGATIVE_BINOMIAL = "family='negative_binomial'"
# By the letters of R's name, in lower case.
FAMILIES = {
    "quasipoisson": "family='poisson' and fit(scale='X2')",
    "quasibinomial": "family='binomial' and fit(scale='X2')",
    **dict.fromkeys(("poissonlog", "poissonlinklog"), "family='poisson'"),
    **dict.fromkeys(("binomiallogit", "binomiallinklogit"), "family='binomial'"),
    "binomiallinkcloglog": _CLOGLOG,
    **dict.fromkeys(("nbinom", "glmnb"), _NEGATIVE_BINOMIAL),
}

_BY_REML = "Leave it out: fit() chooses the smoothness and the variances by REML."
# The arguments of R's fitting functions, and the values of mgcv's method=.
ARGUMENTS = {
    **dict.fromkeys(("REML", "fREML", "ML", "GCV.Cp", "nAGQ"), _BY_REML),
    "method": "A method is an argument of fit(), which needs none to choose smoothness by REML.",
    "na_action": "Write missing='drop' or missing='raise'.",
    "control": "Write fit(maxiter=..., tol=...).",
    "start": "Write fit(start_params=...).",
    "contrasts": "Name a contrast in the formula, as in C(x, Sum).",
    "eliminate": "Put the factor in the formula, as C(x); its block is eliminated for you.",
    "constrain": "Write fit_constrained('x = 0').",
    "random": "Put random(group) in the formula.",
    "link": f"The family names the link, as in {_CLOGLOG}.",
}
