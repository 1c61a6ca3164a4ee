"""The rows of a fit's prediction grid that a user asks for, and how they follow duration."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.age_groups import spacing
from glmmort._data.labels import bounds, tidy
from glmmort._formula.grid import PredictionGrid
from glmmort._formula.penalised_effects import SmoothEffect
from glmmort._formula.predictor import TermSpec
from glmmort._formula.selection import duration_variables
from glmmort._formula.setup import ModelSetup
from glmmort._formula.spec import SEXES
from glmmort._lifetables.intervals import named_sexes, read_sex
from glmmort._utils.arrays import Floats, Ints, Mask
from glmmort._utils.messages import listing, show, warn

Where = Mapping[str, Any] | None


def with_sex(setup: ModelSetup, where: Where, sex: str | None) -> dict[str, Any]:
    """``where``, with ``sex`` added if the rates go by sex. Raises if the fit is of other lives."""
    where, own = dict(where or {}), setup.spec.sex
    if sex is None:
        return where
    wanted = read_sex(sex)
    for name, column in setup.grid.profiles.columns.items():
        labels = {named_sexes(label): label for label in column.drop_duplicates().tolist()}
        if name.lower() in ("sex", "gender") or {("female",), ("male",)} <= set(labels):
            if named_sexes(where.setdefault(name, labels.get(wanted, sex))) not in (None, wanted):
                raise ValueError(f"sex={sex!r} contradicts where={where}. Give one of them.")
            return where
    if SEXES in setup.spec.flags and len(wanted) == 1:
        raise ValueError(
            f"The model pools the sexes, so it has no table for sex={sex!r}. Add sex to the "
            "formula, fit one sex alone, or leave out sex= for a unisex table."
        )
    if own is not None and named_sexes(own) is None:
        warn(
            f"All the fitted rows have sex {own!r}, and this is their table whether or not that "
            f"means {sex!r}. Label them 'female' or 'male', or leave out sex=.",
            "unrecognised-sex",
        )
    elif own is not None and named_sexes(own) != wanted:
        raise ValueError(
            f"All the fitted rows have sex {own!r}, so there is no table for sex={sex!r}. Fit "
            "the model to those lives, or leave out sex=."
        )
    return where


def check_timeless(setup: ModelSetup, year: Any, cohort: Any = None) -> None:
    """Warn if a model without time is asked for a cohort, or for a year outside its data."""
    name = setup.spec.roles.get("period")
    if cohort is None and year is not None and name and setup.stored_frame is not None:
        lower, upper = bounds(setup.frame.rows().columns[name].dropna().drop_duplicates(), name)
        end = np.where(np.isnan(upper), lower + spacing(np.unique(lower)), upper)
        if lower.min(initial=np.inf) <= bounds([year], "year")[0][0] < end.max(initial=-np.inf):
            return
    if year is not None or cohort is not None:
        asked, value = ("year", year) if cohort is None else ("cohort", cohort)
        warn(
            f"The model's rates do not change with time, so these are the rates of the data's own "
            f"years, whatever {asked}={show(value)} says. Leave out {asked}=, or put the year in "
            "the model.",
            "year-unused",
        )


def check_one_group(grid: PredictionGrid, profiles: Ints) -> None:
    """Raise if these profiles differ in more than age and duration, and what goes with them."""
    for name in grid.grouping(profiles)[0]:
        found = grid.profiles.columns[name].iloc[profiles].drop_duplicates().tolist()
        raise ValueError(
            f"The rates differ by {name} ({listing(found)}). Choose one, as in "
            f"where={{{name!r}: {found[0]!r}}}."
        )


def duration_covariates(setup: ModelSetup, terms: list[TermSpec], name: str) -> tuple[bool, bool]:
    """Whether any but a free selection term reads the durations: as a factor, and as a number."""
    effects = [effect for term in terms for effect in term.effects]
    smooth = [
        x for e in effects if isinstance(e, SmoothEffect) for x in e.variables[: len(e.margins)]
    ]
    levels = [x for effect in effects for x in effect.variables if x not in smooth]
    factors = [x.code for x in levels if (x.kind, x.code) != ("duration", name)]
    numbers = [x.code for term in terms for product in term.numbers for x in product]
    numbers += [x.code for x in smooth] + (setup.reference.inputs if setup.reference else [])
    numbers += setup.spec.offsets
    read = setup.environment.columns_in
    return name in read(factors, setup.inputs), name in read(numbers, setup.inputs)


def columns_follow_duration(setup: ModelSetup, grid: PredictionGrid) -> bool:
    """Whether the model reads another column that changes with duration, such as a band."""
    groups, following = grid.grouping(np.arange(len(grid.profiles)))
    if following or not grid.varying or setup.stored_frame is None:
        return bool(following)
    cells = setup.frame.rows().frame().groupby([*groups, grid.age, grid.period], observed=True)
    return bool(cells[grid.varying].nunique().max(axis=None) > 1)


def other_durations(
    setup: ModelSetup, grid: PredictionGrid, profiles: Ints, durations: Floats
) -> tuple[Mask, pd.Series]:
    """Which profiles have a rate at other durations, and those durations as the data's labels."""
    own, column = grid.values(grid.duration).to_numpy(float), grid.profiles.columns[grid.duration]
    evaluator = setup.evaluator(grid.profiles.take(profiles))
    known = np.full(len(profiles), not columns_follow_duration(setup, grid))
    free = [x for x in setup.predictor.effects if not isinstance(x, SmoothEffect)]
    for x in duration_variables(free):
        if x.code == grid.duration:  # Only a selection term's pooled durations can be reached.
            limits = pd.Series(evaluator.bounds(x.other)[0]).map(x.limits).to_numpy()
            known &= np.minimum(own[profiles], durations) >= limits
    factor, number = duration_covariates(setup, setup.predictor.terms, grid.duration)
    if not (factor or number):
        return known, column.iloc[profiles[known]].reset_index(drop=True)
    labels, numeric = pd.Series(tidy(durations)), column.dtype.kind in "iuf"
    if factor or not numeric:
        known &= np.isin(durations, own)  # A factor has no level for any other.
    if not numeric:
        labels = labels.map(dict(zip(own, column, strict=True))).astype(column.dtype)
    return known, labels[known].reset_index(drop=True)
