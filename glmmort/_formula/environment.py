"""Evaluate a formula's code on columns, remembering what patsy's transforms learn."""

import builtins
import importlib
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy.builtins
from patsy import EvalEnvironment, EvalFactor, PatsyError

from glmmort._data.labels import bounds
from glmmort._data.table import ColumnTable, combine
from glmmort._formula.expressions import check_basis, powered_names, required_names
from glmmort._formula.parsing import column_of, names_in
from glmmort._utils.arrays import Mask
from glmmort._utils.messages import no_column


class Categories(NamedTuple):
    """What ``C()`` returns. patsy's own would be turned into codes by a Python loop."""

    data: Any
    contrast: Any = None
    levels: Any = None


class _Learnt(NamedTuple):
    """patsy's state for some code, the columns that it needs, and those it raises to a power."""

    factor: EvalFactor
    state: dict[str, Any]
    required: set[str]
    powered: set[str]


def _cohort(age: Any, year: Any) -> Any:
    return bounds(year, "year")[0] - bounds(age, "age")[0]


_OURS = {"C": Categories, "cohort": _cohort}
_DEFAULTS = {"np": np, "pd": pd}


def is_provided(name: str) -> bool:
    """Whether every formula can use this name."""
    known = name in _OURS or name in _DEFAULTS or name in patsy.builtins.__all__
    return known or hasattr(builtins, name)


@dataclass(eq=False)
class Environment:
    """What code needs beside the columns.

    Attributes
    ----------
    values, modules
        The caller's variables that the formula names; modules are held by their import names.
    memory
        For code with a stateful transform, such as ``bs``, the columns it first saw. patsy's
        state cannot be saved, so it is learnt again from these.
    unstable
        Code whose value for one row depends on the other rows.
    lost
        Names whose values could not be saved.
    """

    values: dict[str, Any] = field(default_factory=dict)
    modules: dict[str, str] = field(default_factory=dict)
    memory: dict[str, dict[str, pd.Series]] = field(default_factory=dict)
    unstable: list[str] = field(default_factory=list)
    lost: list[str] = field(default_factory=list)
    _states: dict[str, Any] = field(default_factory=dict, init=False, repr=False)

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return Environment, (self.values, self.modules, self.memory, self.unstable, self.lost)

    def capture(self, name: str, value: Any) -> None:
        if isinstance(value, ModuleType):
            self.modules[name] = value.__name__
        elif name not in _OURS:
            self.values[name] = (
                value.copy() if hasattr(value, "copy") and not callable(value) else value
            )
        self.lost = [other for other in self.lost if other != name]

    def columns_in(self, codes: Iterable[str], columns: Collection[str]) -> list[str]:
        """The columns that some pieces of code read, given the names of those that exist."""
        own, found = {*self.values, *self.modules, *self.lost}, []
        for code in codes:
            names = [code] if code in columns else [x for x in names_in(code)[0] if x not in own]
            found += [name for name in names if name in columns or not is_provided(name)]
        return list(dict.fromkeys(found))

    def evaluate(self, code: str, table: ColumnTable) -> Any:
        if code in table.columns:
            return table.columns[code]
        names = self.columns_in([code], table.columns)
        for name in names:
            if name not in table.columns:
                raise no_column(name, table.columns, "The model needs it.")
        data = {name: table.columns[name] for name in names}
        try:
            with np.errstate(all="ignore"):
                return self._evaluate(code, data, len(table))
        except (PatsyError, TypeError) as error:
            cause = error.__cause__ or error
            text = [name for name, column in data.items() if column.dtype.kind not in "iufb"]
            hint = f" If {text[0]!r} should be a number, convert it; it is text." if text else ""
            raise ValueError(f"{code} cannot be evaluated on this data: {cause}.{hint}") from cause

    def _evaluate(self, code: str, data: dict[str, pd.Series], count: int) -> Any:
        first = code not in self._states
        if first:
            self._states[code] = self._learn(code, data, count)
        factor, state, required, powered = self._states[code]
        if column_of(code) is None:
            data = {name: _operand(x, name in powered) for name, x in data.items()}
        rows = _complete({name: x for name, x in data.items() if name in required})
        if not rows.any() and count:
            return _all_missing(factor, state, self.memory.get(code, data), count)
        if not rows.all():
            data = {name: x[rows].infer_objects() for name, x in data.items()}
        value = factor.eval(state, data)
        testable = first and data and count > 2 and code not in self.memory
        if testable and _depends_on_others(factor, state, data, value):
            self.unstable.append(code)
        return value if rows.all() else _spread(value, rows)

    def _learn(self, code: str, data: dict[str, pd.Series], count: int) -> _Learnt:
        for name in set(self.lost).intersection(sum(names_in(code), ())):
            raise ValueError(
                f"The formula uses {name!r}, which could not be saved with the results. Pass it "
                f"when loading: glmmort.load(path, namespace={{{name!r}: {name}}})."
            )
        modules = {name: importlib.import_module(path) for name, path in self.modules.items()}
        environment = EvalEnvironment([_OURS, self.values, modules, _DEFAULTS])
        seen = self.memory.get(code, data)
        check_basis(
            code,
            lambda text: environment.eval(text, inner_namespace=seen),
            count,
            lambda: _distinct(seen),
        )
        factor = EvalFactor(code)
        state: dict[str, Any] = {}
        for step in range(factor.memorize_passes_needed(state, environment)):
            if code not in self.memory:
                rows = _complete(data)
                self.memory[code] = {name: column[rows] for name, column in data.items()}
            factor.memorize_chunk(state, step, self.memory[code])
            factor.memorize_finish(state, step)
        required = set(data) if code in self.memory else required_names(code, self.values)
        return _Learnt(factor, state, set() if column_of(code) else required, powered_names(code))


def _distinct(data: dict[str, pd.Series]) -> int:
    return int(combine(data.values(), max(map(len, data.values()), default=1)).max()) + 1


def _operand(column: pd.Series, powered: bool) -> pd.Series:
    """A column on which Python's operators give what they do on NumPy's numbers and text."""
    if isinstance(column.dtype, pd.StringDtype | pd.ArrowDtype):
        return pd.Series(column.to_numpy(object, na_value=np.nan), column.index, dtype=object)
    return column.astype(float) if powered and column.dtype.kind == "i" else column


def _spread(value: Any, rows: Mask, keep_type: bool = False) -> Any:
    """The values in these rows, and missing values in the others."""
    if isinstance(value, Categories):
        return Categories(_spread(value.data, rows, True), value.contrast, value.levels)
    if isinstance(getattr(value, "dtype", None), pd.CategoricalDtype):
        return pd.Series(pd.Categorical(value), np.flatnonzero(rows)).reindex(range(len(rows)))
    part = np.asarray(value)
    if part.shape[:1] != (rows.sum(),):
        return value
    is_number = part.dtype.kind in "iuf" and not keep_type
    whole = np.full((len(rows), *part.shape[1:]), np.nan, dtype=float if is_number else object)
    whole[rows] = part
    return whole


def _all_missing(
    factor: EvalFactor, state: dict[str, Any], data: dict[str, pd.Series], count: int
) -> Any:
    """Missing values in as many columns as the code gives."""
    try:
        value = factor.eval(state, {name: column.iloc[:1] for name, column in data.items()})
    except PatsyError:
        value = None
    return np.full((count, *getattr(value, "shape", ())[1:]), np.nan)


def _complete(data: dict[str, pd.Series]) -> Any:
    return np.logical_and.reduce([column.notna().to_numpy() for column in data.values()])


def _depends_on_others(
    factor: EvalFactor, state: dict[str, Any], data: dict[str, pd.Series], value: Any
) -> bool:
    """Whether the last two rows get other values alone, as with ``x - x.mean()``."""
    whole = value.data if isinstance(value, Categories) else value
    if any(whole is column for column in data.values()):
        return False
    try:
        alone = factor.eval(state, {name: column.iloc[-2:] for name, column in data.items()})
    except PatsyError:
        return False
    part = np.asarray(alone.data if isinstance(alone, Categories) else alone)
    tail = np.asarray(whole.iloc[-2:] if hasattr(whole, "iloc") else whole)
    if part.ndim == 0 or part.shape != tail[-2:].shape:
        return False
    if part.dtype.kind == "f":
        return not np.allclose(part, tail[-2:], equal_nan=True)
    return part.astype(str).tolist() != tail[-2:].astype(str).tolist()
