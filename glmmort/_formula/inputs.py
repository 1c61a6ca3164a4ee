"""Turn a formula and data, or bare arrays, into a model's specification and its columns."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from glmmort._data.age_basis import AGE_BASIS
from glmmort._data.age_groups import marked_open_age
from glmmort._data.amounts import check_same_weighting, is_weighted
from glmmort._data.arrow import as_pandas, columns_of
from glmmort._data.columns import align_column, as_frame, find_column, has_column, subset_rows
from glmmort._data.marks import marked_age_groups
from glmmort._data.source_rows import SourceRows
from glmmort._data.table import ColumnTable, private_copy
from glmmort._formula.environment import Environment, is_provided
from glmmort._formula.misread_code import check_meaning
from glmmort._formula.parsing import PENALISED, Formula, column_of, logged_column, names_in, parse
from glmmort._formula.r_arguments import naming_our_subset
from glmmort._formula.rate_response import check_endog, check_response
from glmmort._formula.roles import gather_roles, implied_roles
from glmmort._formula.spec import AMOUNTS, FROM_ZERO, GRADUATED, SEXES, ModelSpec
from glmmort._formula.trial_values import TrialValues
from glmmort._utils.messages import choose, no_column

# From the data's columns, their roles and the frame's attrs, the columns that a reference needs.
MatchedBy = Callable[[Mapping[Any, pd.Series], dict[str, str], dict[Any, Any]], list[str]]
_MISSING_RULES = ("drop", "raise")


class ModelInputs(NamedTuple):
    """A model's specification, a copy of each column it reads, and the caller's other variables."""

    spec: ModelSpec
    table: ColumnTable
    environment: Environment
    source: SourceRows = SourceRows()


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
) -> ModelInputs:
    """Read a formula, and take what it needs from the data and from the caller's ``scope``.

    ``needed`` lists the roles that the model cannot do without. Under a ``log_link`` and with no
    other exposure, a lone ``offset(np.log(x))`` makes x the exposure.
    """
    # 1. Split the formula into its terms and its offsets.
    if not isinstance(text, str):
        raise TypeError(f"formula must be text such as 'deaths ~ 1', not {type(text).__name__}.")
    formula = written = parse(text)
    frame = as_frame(data)
    special_names = _not_redefined(PENALISED, scope)
    reserved_names = _not_redefined((*PENALISED, "offset"), scope)
    offsets: list[str] = []
    if "offset" in reserved_names:
        formula, offsets = formula.without_offsets()
    if log_link and roles["exposure"] is None:
        exposure, offsets = _exposure_among(offsets, frame)
        roles = roles | {"exposure": exposure}

    # 2. Find what each name in its code stands for.
    names = _FormulaNames(text, frame, scope, reserved_names)
    for code in formula.expressions(special_names) + offsets:
        names.resolve(code)
    columns = names.columns

    # 3. Add the columns of the roles, and those by which a reference is matched.
    roles = implied_roles(formula.calls(special_names), roles, columns)
    role_names = gather_roles(frame, roles, needed, columns)
    reference_columns = []
    if matched_by is not None:
        reference_columns = _gather_reference_columns(matched_by, frame, role_names, columns)
    by_amounts = _is_by_amounts(formula, frame, role_names, columns)

    # 4. Take the subset, check the code by its values, and note what the data says of itself.
    table, rows = ColumnTable(columns, frame.index), slice(None)
    if subset is not None:
        with naming_our_subset(subset):
            rows = subset_rows(subset, frame)
        table = table.take(rows)
    values = TrialValues(table.columns, scope)
    check_meaning(written, values)
    check_response(formula.response, role_names, values, frame, rows)
    sexes = _sexes(frame, rows, columns)
    flags = {
        GRADUATED: "graduation" in frame.columns and formula.response != "raw_deaths",
        AMOUNTS: by_amounts,
        SEXES: len(sexes) > 1,
        FROM_ZERO: "duration" in role_names and _has_zero(columns[role_names["duration"]]),
    }
    choose("missing", missing, _MISSING_RULES)
    spec = ModelSpec(
        formula=text,
        response=formula.response,
        terms=list(formula.terms),
        roles=role_names,
        missing=missing,
        flags=[flag for flag, holds in flags.items() if holds],
        open_age=_open_age(roles.get("age"), frame),
        sex=str(sexes[0]) if len(sexes) == 1 else None,
        special_names=special_names,
        reference_columns=reference_columns,
        age_basis=frame.attrs.get(AGE_BASIS),
        offsets=offsets,
        age_groups=marked_age_groups(frame) if role_names.get("age") == "age" else (),
    )
    # A shallow copy keeps the order of the rows, should the user sort the frame in place.
    return ModelInputs(spec, table, names.environment, SourceRows(frame.copy(deep=False), rows))


def from_arrays(
    endog: Any,
    exog: Any,
    roles: dict[str, Any],
    needed: tuple[str, ...],
    missing: str,
    matched_by: MatchedBy | None,
) -> ModelInputs:
    """Make columns of statsmodels' arrays. Each column of ``exog`` is a term."""
    endog = as_pandas(endog)
    has_index = isinstance(endog, pd.Series | pd.DataFrame)
    index = endog.index if has_index else pd.RangeIndex(np.size(endog))
    response = str(getattr(endog, "name", None) or "deaths")
    columns = {response: private_copy(align_column(endog, index, "endog"))}
    covariates = {} if exog is None else exog_columns(exog)
    for name, values in covariates.items():
        if name == response:
            raise ValueError(f"exog repeats the name {name!r}. Give each column its own.")
        columns[name] = private_copy(align_column(values, index, f"exog column {name!r}"))
    terms: list[tuple[str, ...]] = [(name,) for name in covariates] or [()]

    for role, given in roles.items():
        if isinstance(given, str):
            raise TypeError(f"{role} must be an array here. To name columns, use from_formula.")
    role_names = gather_roles(pd.DataFrame(index=index), roles, needed, columns)
    if "exposure" in role_names:
        check_endog(columns[response], columns[role_names["exposure"]])

    choose("missing", missing, _MISSING_RULES)
    spec = ModelSpec(None, response, terms, role_names, missing)
    spec.open_age = _open_age(roles.get("age"), endog, exog)
    if matched_by is not None:
        spec.reference_columns = matched_by(columns, role_names, {})
    if any(is_weighted(columns[response], response, x) for x in (endog, roles.get("exposure"))):
        spec.flags.append(AMOUNTS)
    return ModelInputs(spec, ColumnTable(columns, index), Environment(settled={}))


def exog_columns(exog: Any) -> dict[str, Any]:
    """The columns of a frame or matrix, named as statsmodels names them."""
    if isinstance(exog, pd.Series):
        exog = exog.to_frame("x1" if exog.name is None else exog.name)
    converted = as_pandas(exog)
    if isinstance(converted, pd.DataFrame):
        if not converted.columns.astype(str).is_unique:
            raise ValueError("exog repeats a column name. Give each column its own.")
        return dict(zip(map(str, converted.columns), columns_of(converted, exog), strict=True))
    matrix = np.asarray(converted, dtype=float).reshape(len(converted), -1)
    names = [f"x{i + 1}" for i in range(matrix.shape[1])]
    constant_columns = np.flatnonzero((matrix == 1).all(axis=0))
    if len(constant_columns):
        names.insert(constant_columns[0], "const")
    return dict(zip(names, matrix.T, strict=False))


class _FormulaNames:
    """Sorts the names in a formula's code into ``columns`` and the variables of an ``environment``.

    A column of the data comes before a variable of the caller, and that before a name which every
    formula can use, such as ``np``. The ``reserved`` names may only be called as whole terms.
    """

    def __init__(
        self, formula: str, frame: pd.DataFrame, scope: Mapping[str, Any], reserved: tuple[str, ...]
    ) -> None:
        self._formula, self._frame, self._scope, self._reserved = formula, frame, scope, reserved
        self.columns: dict[str, pd.Series] = {}
        self.environment = Environment(settled={})

    def resolve(self, code: str) -> None:
        """Find each name in one piece of code, or raise."""
        read, called = names_in(code)
        for name in (*read, *called):
            if name in called and name in self._reserved:
                raise ValueError(f"{name}() is a term of its own, and cannot stand inside {code}.")
            if name in self.columns:
                continue
            if name in read and has_column(self._frame, name):
                self.columns[name] = private_copy(find_column(self._frame, name, name))
            else:
                self._resolve_in_scope(name, is_bare=name == column_of(code), called=name in called)

    def _resolve_in_scope(self, name: str, is_bare: bool, called: bool) -> None:
        """A bare name is a whole factor, as in ``x`` or ``C(x)``, so it must be a column."""
        value: Any = as_pandas(self._scope.get(name))
        if isinstance(value, pd.DataFrame):
            raise ValueError(
                f"The formula reads the frame {name!r}, whose rows cannot be matched to the "
                "data's. Put what it needs in the data as a column."
            )
        if _is_column(value, len(self._frame), is_bare):
            self.columns[name] = private_copy(align_column(value, self._frame.index, name))
        elif name in self._scope and (not is_bare or np.ndim(value) > 0):
            self.environment.capture(name, value)
        elif called and not is_provided(name):
            raise ValueError(f"The formula calls {name}(), which is not defined here.")
        elif is_bare or not is_provided(name):
            raise no_column(name, self._frame.columns, f"The formula {self._formula!r} needs it.")


def _is_column(value: Any, row_count: int, is_bare: bool) -> bool:
    """Whether a variable has a value for each row. Within a call, a list is an option."""
    if is_bare and isinstance(value, pd.Series):
        return True  # It is matched by its index, whatever its length.
    is_array = isinstance(value, np.ndarray | pd.Series | ExtensionArray)
    is_bare_list = is_bare and isinstance(value, list)
    return (is_array or is_bare_list) and np.shape(value) == (row_count,)


def _not_redefined(names: tuple[str, ...], scope: Mapping[str, Any]) -> tuple[str, ...]:
    """Those of our names under which the caller has no function."""
    return tuple(name for name in names if not _is_users_function(scope.get(name)))


def _is_users_function(value: Any) -> bool:
    """A generator of random numbers that was imported as ``random`` is not one."""
    owner = type(getattr(value, "__self__", None)).__module__
    return callable(value) and not owner.startswith(("random", "numpy.random"))


def _exposure_among(offsets: list[str], frame: pd.DataFrame) -> tuple[str | None, list[str]]:
    """The column x, if just one offset is of the form ``np.log(x)``, and the other offsets."""
    logarithms = [code for code in offsets if has_column(frame, logged_column(code))]
    if len(logarithms) != 1:
        return None, offsets
    return logged_column(logarithms[0]), [code for code in offsets if code not in logarithms]


def _gather_reference_columns(
    matched_by: MatchedBy,
    frame: pd.DataFrame,
    role_names: dict[str, str],
    columns: dict[str, pd.Series],
) -> list[str]:
    """Add the columns by which a reference is matched to ``columns``, and return their names."""
    keys = matched_by(dict(frame.items()) | columns, role_names, frame.attrs)
    for key in keys:
        if key not in columns:
            columns[key] = private_copy(find_column(frame, key, key))
    if "duration" in keys:
        role_names.setdefault("duration", "duration")
    return keys


def _is_by_amounts(
    formula: Formula, frame: pd.DataFrame, role_names: dict[str, str], columns: dict[str, pd.Series]
) -> bool:
    """Whether the deaths are weighted by amounts. The exposure is checked to be like them."""
    counted = [name for name in names_in(formula.response).read if name in columns]
    by_amounts = any(is_weighted(columns[name], name, frame) for name in counted)
    if "exposure" in role_names:
        check_same_weighting(by_amounts, columns[role_names["exposure"]], frame)
    return by_amounts


def _sexes(frame: pd.DataFrame, rows: Any, columns: dict[str, pd.Series]) -> list[Any]:
    """The distinct labels in the data's column of sexes, if it has one.

    A column such as "Gender" counts too, unless it is among the ``columns`` that the model reads.
    """
    if "sex" in frame.columns:
        names = ["sex"]
    else:
        spellings = [name for name in frame.columns if str(name).lower() in ("sex", "gender")]
        names = [name for name in spellings if name not in columns]
    if not names:
        return []
    return list(frame[names[0]].iloc[rows].dropna().drop_duplicates().to_numpy())


def _has_zero(durations: pd.Series) -> bool:
    return bool(durations.isin([0, "0"]).any())


def _open_age(*sources: Any) -> float | None:
    """The open age of the first frame or Series that is marked with one."""
    ages = (marked_open_age(x) for x in sources if isinstance(x, pd.Series | pd.DataFrame))
    return next((age for age in ages if age is not None), None)
