"""Which models the command line fits, and how it prints them."""

import math
import sys
import textwrap
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import pandas as pd
from patsy import EvalEnvironment

from glmmort import datasets
from glmmort._fit.fitted_model import fit_of
from glmmort._inference.comparison import compare
from glmmort._models.apc import APC
from glmmort._models.cbd import CBD
from glmmort._models.glm import glm
from glmmort._models.lee_carter import LeeCarter
from glmmort._models.li_lee import LiLee
from glmmort._models.plat import Plat
from glmmort._models.renshaw_haberman import RenshawHaberman
from glmmort._models.select import ReducedSelect, SelectLeeCarter
from glmmort._utils.messages import collect_warnings, no_column

Builders = dict[str, Callable[[], Any]]
# With fewer deaths in most cells, a free parameter for every age and year is poorly determined.
_FEW_DEATHS = 10
# A cubic spline has four coefficients, so smoothing takes more ages than that.
_LEAST_SMOOTHED_AGES = 5
# The rows and columns of select factors that fit one screen.
_MOST_AGES, _MOST_DURATIONS = 16, 12


@contextmanager
def printing_warnings(name: str, printed: set[str]) -> Iterator[None]:
    """Print the warnings of some work as plain messages, unless they were ``printed`` before."""
    with collect_warnings() as caught:
        yield
    sys.stdout.flush()
    for text, _ in caught:
        if text not in printed:
            printed.add(text)
            print(textwrap.fill(f"{name}: {text}", 100, subsequent_indent="  "), file=sys.stderr)


def demonstrate() -> None:
    denmark = datasets.load_denmark().query("50 <= age <= 98")
    print("Danish women aged 50-98, 1974-2012 (Statistics Denmark)")
    report(denmark[denmark["sex"] == "female"], [])
    print("\nBoth sexes")
    both = _usual(denmark)
    _compare({name: both[name] for name in both if name.startswith(("Lee-Carter", "Li-Lee"))})
    print("\nLung cancer in Danish men, five-year groups (Danish Cancer Registry)")
    lung = APC.from_formula("deaths ~ 1", datasets.load_lung_cancer()).fit()
    print(
        lung.deviance_table().to_string(float_format="{:.2f}".format, na_rep="", index_names=False)
    )
    print("\nA simulated insured portfolio of 80 million person-years")
    report(datasets.simulate_portfolio(seed=1), [])


def report(data: pd.DataFrame, formulas: list[str], criterion: str = "aic") -> None:
    """Compare the formulas, or else the models that the columns allow."""
    if "exposure" not in data:
        raise no_column("exposure", data.columns, "Name it with --column, or give --exposures.")
    empty = EvalEnvironment([])
    given: Builders = {text: partial(glm, text, data, eval_env=empty) for text in formulas}
    fits = _compare(given or _usual(data), strict=bool(given), criterion=criterion)
    if len(formulas) == 1:
        print(f"\n{fits[formulas[0]].summary()}")
    for name in sorted(fits, key=lambda name: fits[name].aic):
        if "select" in fits[name].effect_names:
            _print_factors(name, fits[name].select_factors())
            break


def _print_factors(name: str, factors: pd.DataFrame) -> None:
    """Print evenly spaced ages and durations, where there are too many for one screen."""
    age_step = math.ceil(len(factors.index) / _MOST_AGES)
    duration_step = math.ceil(len(factors.columns) / _MOST_DURATIONS)
    some = " (some ages and years)" if max(age_step, duration_step) > 1 else ""
    print(f"\nSelect factors by attained age and policy year{some}, from {name}")
    shown = factors.iloc[::age_step, ::duration_step]
    print(shown.to_string(float_format="{:.2f}".format, na_rep=""))


def _varies(data: pd.DataFrame, name: str) -> bool:
    return name in data and data[name].nunique() > 1


def _usual(data: pd.DataFrame) -> Builders:
    """The models that suit the columns of the data, by name."""
    for name in ("deaths", "age"):
        if name not in data:
            raise no_column(name, data.columns, "Name it with --column, or write a --formula.")
    sex, year, duration = (_varies(data, name) for name in ("sex", "year", "duration"))
    tail = " + sex" if sex else ""
    formula = "deaths ~ sex" if sex else "deaths ~ 1"
    if _is_thin(data):
        return _smooth(data, formula, tail, year, duration)
    models: Builders = {f"Age{tail}": partial(glm, f"deaths ~ C(age){tail}", data)}
    named: list[tuple[str, Any, dict[str, Any]]] = []
    if year:
        named.append(("Lee-Carter", LeeCarter, {}))
    if duration:
        named.append(("Reduced selection", ReducedSelect, {}))
        if year:
            named.append(("Select Lee-Carter", SelectLeeCarter, {}))
    elif year:
        named += [
            ("Age-period-cohort", APC, {}),
            ("Renshaw-Haberman", RenshawHaberman, {}),
            ("CBD M5", CBD, {}),
            ("CBD M7", CBD, {"variant": "M7"}),
            ("Plat", Plat, {}),
        ]
        if sex:
            models["Li-Lee by sex"] = partial(
                LiLee.from_formula, "deaths ~ 1", data, population="sex"
            )
    else:
        models[f"Gompertz{tail}"] = partial(glm, f"deaths ~ age{tail}", data)
    return models | {
        name + tail: partial(kind.from_formula, formula, data, **options)
        for name, kind, options in named
    }


def _is_thin(data: pd.DataFrame) -> bool:
    """Whether most cells by age and duration, or else by age and year, have few deaths."""
    others = [name for name in ("duration", "year") if _varies(data, name)]
    keys = [data[name] for name in ("age", *others[:1])]
    deaths = pd.to_numeric(data["deaths"], errors="coerce")
    totals = deaths.groupby(keys, observed=True).sum()
    return bool(totals.median() < _FEW_DEATHS and data["age"].nunique() >= _LEAST_SMOOTHED_AGES)


def _smooth(data: pd.DataFrame, formula: str, tail: str, year: bool, duration: bool) -> Builders:
    print(f"Most cells have under {_FEW_DEATHS} deaths, so the models are smoothed.")
    terms = {"Smooth age": "smooth(age)"}
    named: dict[str, Any] = {"Smooth Lee-Carter": LeeCarter} if year else {}
    if duration and year:
        named["Smooth select Lee-Carter"] = SelectLeeCarter
    elif duration:
        terms["Smooth age and selection"] = "smooth(age) + select(age, duration, smooth=True)"
    elif year:
        named |= {"Smooth age-period-cohort": APC, "Smooth Renshaw-Haberman": RenshawHaberman}
    models: Builders = {
        name + tail: partial(glm, f"deaths ~ {x}{tail}", data) for name, x in terms.items()
    }
    return models | {
        name + tail: partial(kind.from_formula, formula, data, smooth=True)
        for name, kind in named.items()
    }


def _compare(models: Builders, strict: bool = False, criterion: str = "aic") -> dict[str, Any]:
    """Fit and print. A usual model that this data cannot support is passed over with a message."""
    fits = {}
    printed: set[str] = set()
    for name, build in models.items():
        try:
            with printing_warnings(name, printed):
                fits[name] = build().fit()
        except ValueError as error:
            if strict or not fits:
                raise
            print(f"{name} was not fitted: {error}", file=sys.stderr)
    first = next(iter(fits.values()))
    with printing_warnings("The comparison", printed):
        table = compare(fits, criterion=criterion)
    numbers = table.columns.drop("converged")
    formats: dict[str, Callable[[float], str]] = dict.fromkeys(numbers, "{:.1f}".format)
    formats["weight"] = "{:.3f}".format
    formats["k"] = lambda k: f"{round(k, 1):g}"
    print(table.to_string(formatters=formats, index_names=False))
    left_out = "".join(
        f"; {count:,} left out with {why}"
        for why, count in fit_of(first).fingerprint["left_out"].items()
    )
    print(f"{first.nobs:,} rows{left_out}")
    return fits
