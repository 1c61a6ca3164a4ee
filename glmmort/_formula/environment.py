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
from glmmort._formula.column_summaries import NOTE, ColumnSummaries
from glmmort._formula.expressions import check_basis, powered_names, required_names
from glmmort._formula.parsing import column_of, names_in
from glmmort._formula.row_dependence import depends_on_other_rows, is_plainly_elementwise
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

    def evaluate(self, data: dict[str, pd.Series]) -> Any:
        return self.factor.eval(self.state, data)

    def depends_on_other_rows(self, data: dict[str, pd.Series], value: Any) -> bool:
        """``value`` is the value on all the data."""
        return depends_on_other_rows(
            lambda rows: _unwrapped(self.evaluate(rows)), data, _unwrapped(value)
        )


def _categories(data: Any, contrast: Any = None, levels: Any = None) -> Categories:
    """``C()``. As in patsy, one around another keeps what it does not state itself."""
    if not isinstance(data, Categories):
        return Categories(data, contrast, levels)
    return Categories(
        data.data,
        data.contrast if contrast is None else contrast,
        data.levels if levels is None else levels,
    )


def _cohort(age: Any, year: Any) -> Any:
    return bounds(year, "year")[0] - bounds(age, "age")[0]


# A caller's variable cannot replace the first of these, but it can replace the second.
_OURS = {"C": _categories, "cohort": _cohort}
_DEFAULTS = {"np": np, "pd": pd}


def provided_names() -> dict[str, Any]:
    """What every formula can use, beside Python's own functions."""
    from_patsy = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
    return from_patsy | _DEFAULTS | _OURS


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
    settled
        For code that has been tried for such dependence, what is evaluated in its place: the same
        code, with the fitted value of any summary such as ``x.max()`` written in. It is None in a
        fit that was saved without those values.
    """

    values: dict[str, Any] = field(default_factory=dict)
    modules: dict[str, str] = field(default_factory=dict)
    memory: dict[str, dict[str, pd.Series]] = field(default_factory=dict)
    unstable: list[str] = field(default_factory=list)
    lost: list[str] = field(default_factory=list)
    settled: dict[str, str] | None = None
    _states: dict[str, _Learnt] = field(default_factory=dict, init=False, repr=False)

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        stored = (self.values, self.modules, self.memory, self.unstable, self.lost, self.settled)
        return Environment, stored

    def capture(self, name: str, value: Any) -> None:
        """Keep one of the caller's variables, as it is at this moment."""
        if isinstance(value, ModuleType):
            self.modules[name] = value.__name__
        elif name not in _OURS:
            is_copyable = hasattr(value, "copy") and not callable(value)
            self.values[name] = value.copy() if is_copyable else value
        self.lost = [other for other in self.lost if other != name]

    def columns_in(self, codes: Iterable[str], columns: Collection[str]) -> list[str]:
        """The columns that some pieces of code read, given the names of those that exist."""
        variables = {*self.values, *self.modules, *self.lost}
        found = []
        for code in codes:
            if code in columns:
                found.append(code)
                continue
            read = names_in(self._as_fitted(code)).read
            names = [name for name in read if name not in variables]
            found += [name for name in names if name in columns or not is_provided(name)]
        return list(dict.fromkeys(found))

    def evaluate(self, code: str, table: ColumnTable) -> Any:
        """The value of some code, or of a column, in each row of a table."""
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
        """Evaluate code on the rows that have what it needs. In the others it is missing."""
        summaries = None
        if code in self._states:
            learnt = self._states[code]
        elif data and self._needs_trial(code):
            summaries = ColumnSummaries(code, data)
            learnt = self._learn(code, summaries.noting_code(), data, count, {NOTE: summaries.note})
        else:
            learnt = self._states[code] = self._learn(code, self._as_fitted(code), data, count)
        if column_of(code) is None:
            data = {name: _operand(x, name in learnt.powered) for name, x in data.items()}
        rows = _complete({name: x for name, x in data.items() if name in learnt.required})
        if count and not rows.any():
            return _all_missing(learnt, self.memory.get(code, data), count)
        if not rows.all():
            data = {name: column[rows].infer_objects() for name, column in data.items()}
        value = learnt.evaluate(data)
        if summaries is not None and _is_by_row(value, int(rows.sum())):
            self._settle(code, summaries, data, value)
        return value if rows.all() else _spread(value, rows)

    def _as_fitted(self, code: str) -> str:
        return (self.settled or {}).get(code, code)

    def _needs_trial(self, code: str) -> bool:
        """Whether it is still to be found if one row's value depends on the other rows."""
        if code in (self.settled or {}) or column_of(code):
            return False
        return not is_plainly_elementwise(code, self.values)

    def _settle(
        self, code: str, summaries: ColumnSummaries, data: dict[str, pd.Series], value: Any
    ) -> None:
        """Keep the summaries if that makes each row's value its own, or else try the plain code.

        The plain code can be right where the other is not, as ``np.ones(len(x))`` is.
        """
        count = len(_unwrapped(value))
        text = summaries.settled_code(count)
        if text is not None:
            learnt = self._learn(code, text, data, count)
            if learnt.depends_on_other_rows(data, value):
                text = None
        if text is not None and self.settled is not None:
            self.settled[code], self._states[code] = text, learnt
            return
        learnt = self._states[code] = self._learn(code, code, data, count)
        lacks_summaries = text is not None  # These rows need not be those of the fit.
        is_unstable = lacks_summaries or learnt.depends_on_other_rows(data, value)
        if is_unstable and code not in self.unstable:
            self.unstable.append(code)
        if self.settled is not None:
            self.settled[code] = code

    def _learn(
        self,
        code: str,
        text: str,
        data: dict[str, pd.Series],
        count: int,
        helpers: dict[str, Any] | None = None,
    ) -> _Learnt:
        """Let patsy's stateful transforms learn from the rows that the code first saw.

        ``text`` is what is evaluated for the code, and it may call the ``helpers``.
        """
        read, called = names_in(code)
        for name in (*read, *called):
            if name in self.lost:
                raise ValueError(
                    f"The formula uses {name!r}, which could not be saved with the results. Pass "
                    f"it when loading: glmmort.load(path, namespace={{{name!r}: {name}}})."
                )
        modules = {name: importlib.import_module(path) for name, path in self.modules.items()}
        environment = EvalEnvironment([helpers or {}, _OURS, self.values, modules, _DEFAULTS])
        seen = self.memory.get(code, data)
        check_basis(
            code,
            evaluate=lambda text: environment.eval(text, inner_namespace=seen),
            rows=count,
            distinct=lambda: _distinct(seen),
        )
        factor = EvalFactor(text)
        state: dict[str, Any] = {}
        for step in range(factor.memorize_passes_needed(state, environment)):
            if code not in self.memory:
                rows = _complete(data)
                self.memory[code] = {name: column[rows] for name, column in data.items()}
            factor.memorize_chunk(state, step, self.memory[code])
            factor.memorize_finish(state, step)
        if column_of(code):
            required = set()  # A column passes its own missing values on.
        elif code in self.memory:
            required = set(data)
        else:
            required = required_names(code, self.values)
        return _Learnt(factor, state, required, powered_names(code))


def _distinct(data: dict[str, pd.Series]) -> int:
    """The number of distinct rows."""
    count = max(map(len, data.values()), default=1)
    return int(combine(data.values(), count).max()) + 1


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


def _all_missing(learnt: _Learnt, data: dict[str, pd.Series], count: int) -> Any:
    """Missing values in as many columns as the code gives."""
    try:
        value = learnt.evaluate({name: column.iloc[:1] for name, column in data.items()})
    except PatsyError:
        value = None
    return np.full((count, *getattr(value, "shape", ())[1:]), np.nan)


def _complete(data: dict[str, pd.Series]) -> Any:
    """Which rows have a value in every column. With no columns it is a single True."""
    return np.logical_and.reduce([column.notna().to_numpy() for column in data.values()])


def _is_by_row(value: Any, count: int) -> bool:
    """Whether there are one or more columns of this many rows, as an option's value is not."""
    shape = np.shape(_unwrapped(value))
    return len(shape) in (1, 2) and shape[0] == count and 0 not in shape


def _unwrapped(value: Any) -> Any:
    return value.data if isinstance(value, Categories) else value
