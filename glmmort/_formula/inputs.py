"""Turn a formula and data, or bare arrays, into a model's specification and its columns."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from glmmort._data.age_basis import AGE_BASIS
from glmmort._data.age_groups import marked_open_age
from glmmort._data.amounts import check_same_weighting, is_weighted
from glmmort._data.arrow import as_pandas, columns_of
from glmmort._data.columns import align_column, as_frame, find_column, has_column, subset_rows
from glmmort._data.table import ColumnTable, private_copy
from glmmort._formula.environment import Environment, is_provided
from glmmort._formula.parsing import (
    PENALISED,
    SpecialTerm,
    column_of,
    logged_column,
    names_in,
    parse,
    special,
)
from glmmort._formula.spec import AMOUNTS, FROM_ZERO, GRADUATED, SEXES, ModelSpec
from glmmort._utils.messages import choose, no_column

# From the data's columns, their roles and the frame's attrs, the columns that a reference needs.
MatchedBy = Callable[[pd.Index, dict[str, str], dict[Any, Any]], list[str]]


def default_name(role: str) -> str:
    return "year" if role == "period" else role


def from_formula(
    text: str,
    data: Any,
    roles: dict[str, Any],
    needed: tuple[str, ...],
    subset: Any,
    missing: str,
    scope: Mapping[str, Any],
    matched_by: MatchedBy | None,
    log_link: bool,
) -> tuple[ModelSpec, ColumnTable, Environment]:
    """``scope`` holds the caller's variables; a column of the same name comes first.

    Under a ``log_link`` and with no other exposure, a lone ``offset(np.log(x))`` makes x that.
    """
    if not isinstance(text, str):
        raise TypeError(f"formula must be text such as 'deaths ~ 1', not {type(text).__name__}.")
    formula, frame, environment = parse(text), as_frame(data), Environment()
    columns: dict[str, pd.Series] = {}
    ours = tuple(name for name in PENALISED if not _is_users_function(scope.get(name)))
    reserved, offsets = ours, list[str]()
    if not _is_users_function(scope.get("offset")):
        reserved, (formula, offsets) = (*ours, "offset"), formula.without_offsets()
    logged = [x for x in offsets if has_column(frame, logged_column(x))]
    if log_link and roles["exposure"] is None and len(logged) == 1:
        roles = roles | {"exposure": logged_column(logged[0])}
        offsets.remove(logged[0])
    for code in formula.expressions(ours) + offsets:
        values, called = names_in(code)
        for name in (*values, *called):
            if name in called and name in reserved:
                raise ValueError(f"{name}() is a term of its own, and cannot stand inside {code}.")
            if name in columns:
                continue
            value: Any = as_pandas(scope.get(name))
            if name in values and has_column(frame, name):
                columns[name] = private_copy(find_column(frame, name, name))
            elif isinstance(value, pd.DataFrame):
                raise ValueError(
                    f"The formula reads the frame {name!r}, whose rows cannot be matched to the "
                    "data's. Put what it needs in the data as a column."
                )
            elif _is_column(value, len(frame), bare=name == column_of(code)):
                columns[name] = private_copy(align_column(value, frame.index, name))
            elif name in scope and not (name == column_of(code) and np.ndim(value) == 0):
                environment.capture(name, value)
            elif name in called and not is_provided(name):
                raise ValueError(f"The formula calls {name}(), which is not defined here.")
            elif name == column_of(code) or not is_provided(name):
                raise no_column(name, frame.columns, f"The formula {text!r} needs it.")
    calls = [x for code in formula.factors if (call := special(code, ours)) for x in call.calls()]
    named = _gather_roles(frame, _implied(calls, roles, columns), needed, columns)
    keys = (
        []
        if matched_by is None
        else matched_by(frame.columns.append(pd.Index(columns)), named, frame.attrs)
    )
    columns |= {x: private_copy(find_column(frame, x, x)) for x in keys if x not in columns}
    if "duration" in keys:
        named.setdefault("duration", "duration")
    counted = [name for name in names_in(formula.response)[0] if name in columns]
    weighted = any(is_weighted(columns[name], name, frame) for name in counted)
    if "exposure" in named:
        check_same_weighting(weighted, columns[named["exposure"]], frame)
    table, rows = ColumnTable(columns, frame.index), slice(None)
    if subset is not None:
        table = table.take(rows := subset_rows(subset, frame))
    # A column such as "Gender" counts too, unless the model reads it under that name.
    spelt = (x for x in frame.columns if str(x).lower() in ("sex", "gender") and x not in columns)
    sex = "sex" if "sex" in frame.columns else next(spelt, None)
    sexes = [] if sex is None else frame[sex].iloc[rows].dropna().drop_duplicates()
    found = {
        GRADUATED: "graduation" in frame.columns and formula.response != "raw_deaths",
        AMOUNTS: weighted,
        SEXES: len(sexes) > 1,
        FROM_ZERO: "duration" in named and bool(columns[named["duration"]].isin([0, "0"]).any()),
    }
    flags = [flag for flag in found if found[flag]]
    choose("missing", missing, ("drop", "raise"))
    spec = ModelSpec(text, formula.response, list(formula.terms), named, missing, flags)
    spec.open_age, spec.special_names = _open_age(roles.get("age"), frame), ours
    spec.reference_columns, spec.offsets = keys, offsets
    spec.age_basis = frame.attrs.get(AGE_BASIS)
    spec.sex = str(np.ravel(sexes)[0]) if len(sexes) == 1 else None
    return spec, table, environment


def from_arrays(
    endog: Any,
    exog: Any,
    roles: dict[str, Any],
    needed: tuple[str, ...],
    missing: str,
    matched_by: MatchedBy | None,
) -> tuple[ModelSpec, ColumnTable, Environment]:
    endog = as_pandas(endog)
    labelled = isinstance(endog, pd.Series | pd.DataFrame)
    index = endog.index if labelled else pd.RangeIndex(np.size(endog))
    response = str(getattr(endog, "name", None) or "deaths")
    columns = {response: private_copy(align_column(endog, index, "endog"))}
    if exog is not None:
        for name, values in exog_columns(exog).items():
            if name in columns:
                raise ValueError(f"exog repeats the name {name!r}. Give each column its own.")
            columns[name] = private_copy(align_column(values, index, f"exog column {name!r}"))
    terms: list[tuple[str, ...]] = [(name,) for name in columns if name != response] or [()]
    for role, value in roles.items():
        if isinstance(value, str):
            raise TypeError(f"{role} must be an array here. To name columns, use from_formula.")
    named = _gather_roles(pd.DataFrame(index=index), roles, needed, columns)
    choose("missing", missing, ("drop", "raise"))
    spec = ModelSpec(None, response, terms, named, missing)
    spec.open_age = _open_age(roles.get("age"), endog, exog)
    spec.reference_columns = [] if matched_by is None else matched_by(pd.Index(columns), named, {})
    if any(is_weighted(columns[response], response, x) for x in (endog, roles.get("exposure"))):
        spec.flags.append(AMOUNTS)
    return spec, ColumnTable(columns, index), Environment()


def _open_age(*sources: Any) -> float | None:
    """The open age of the first frame or Series that is marked with one."""
    ages = (marked_open_age(x) for x in sources if isinstance(x, pd.Series | pd.DataFrame))
    return next((age for age in ages if age is not None), None)


def exog_columns(exog: Any) -> dict[str, Any]:
    """The columns of a frame or matrix, named as statsmodels names them."""
    if isinstance(exog, pd.Series):
        exog = exog.to_frame("x1" if exog.name is None else exog.name)
    given, exog = exog, as_pandas(exog)
    if isinstance(exog, pd.DataFrame):
        if not exog.columns.astype(str).is_unique:
            raise ValueError("exog repeats a column name. Give each column its own.")
        return dict(zip(map(str, exog.columns), columns_of(exog, given), strict=True))
    matrix = np.asarray(exog, dtype=float).reshape(len(exog), -1)
    names = [f"x{i + 1}" for i in range(matrix.shape[1])]
    if len(ones := np.flatnonzero((matrix == 1).all(axis=0))):
        names.insert(ones[0], "const")
    return dict(zip(names, matrix.T, strict=False))


def _is_column(value: Any, count: int, bare: bool) -> bool:
    kinds = (np.ndarray, pd.Series, ExtensionArray, *([list] if bare else []))
    if bare and isinstance(value, pd.Series):
        return True
    return isinstance(value, kinds) and np.shape(value) == (count,)


def _is_users_function(value: Any) -> bool:
    """A generator of random numbers that was imported as ``random`` is not one."""
    owner = type(getattr(value, "__self__", None)).__module__
    return callable(value) and not owner.startswith(("random", "numpy.random"))


def _implied(
    calls: list[SpecialTerm], roles: dict[str, Any], columns: dict[str, Any]
) -> dict[str, Any]:
    """Take the age and period from ``cohort()`` or ``select()``, unless they are named."""
    roles = dict(roles)
    for call in calls:
        pair = {"cohort": ("age", "period"), "select": ("age", "duration")}.get(call.function, ())
        for role, name in zip(pair, call.arguments, strict=False):
            given = roles.get(role, role)
            if isinstance(given, str) and name in columns:
                roles[role] = name if given == default_name(role) not in columns else given
    return roles


def _gather_roles(
    frame: pd.DataFrame,
    roles: dict[str, Any],
    needed: tuple[str, ...],
    columns: dict[str, pd.Series],
) -> dict[str, str]:
    """Add each role's column to ``columns``, and return the names they go by."""
    named = {}
    for role, value in roles.items():
        if value is None:
            if role in needed:
                raise TypeError(f"This model needs {role}=.")
        elif not isinstance(value, str):
            column = private_copy(align_column(value, frame.index, role))
            named[role] = _name_for(role, getattr(value, "name", None), column, frame, columns)
            columns[named[role]] = column
        elif value in columns:
            named[role] = value
        elif (
            role in (*needed, "exposure")
            or value != default_name(role)
            or has_column(frame, value)
            or role in ("offset", "weights", "freq_weights", "duration")
        ):
            remedy = f"Pass {role}= with the name of the column that holds the {role}"
            remedy += ", or None for a model without one." if role == "exposure" else "."
            named[role], columns[value] = (
                value,
                private_copy(find_column(frame, value, value, remedy)),
            )
    return named


def _name_for(
    role: str, own: Any, column: pd.Series, frame: pd.DataFrame, columns: dict[str, pd.Series]
) -> str:
    """A column name for a role given as an array, which no different column already has."""

    def holds(name: str) -> bool | None:
        if name in columns:
            return columns[name].equals(column)
        if name in frame.columns:
            return private_copy(find_column(frame, name, name)).equals(column)
        return None

    if isinstance(own, str) and holds(own):
        return own
    name = default_name(role)
    while holds(name) is False:
        name += "_"
    return name
