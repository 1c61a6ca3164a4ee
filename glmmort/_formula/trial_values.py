"""The values of parts of a formula's code, from which to tell what the user meant by it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins
from patsy import EvalEnvironment

from glmmort._formula.environment import provided_names


class TrialValues:
    """Evaluates code on some ``columns`` and the caller's ``scope``, and remembers nothing."""

    def __init__(self, columns: Mapping[str, Any] | pd.DataFrame, scope: Mapping[str, Any]) -> None:
        self.columns, self._scope = columns, scope

    def of(self, code: str) -> Any:
        """The value of some code, or None if it has none."""
        environment = EvalEnvironment([self.columns, self._scope, provided_names()])
        try:
            with np.errstate(all="ignore"):
                return environment.eval(code)
        except Exception:  # The evaluation of the whole term reports it.
            return None

    def with_column(self, name: str, column: pd.Series) -> "TrialValues":
        """The same, but for one column."""
        return TrialValues({**self.columns, name: column}, self._scope)

    def is_defined(self, name: str) -> bool:
        """Whether the user has a column or a variable of this name."""
        return name in self.columns or name in self._scope

    def is_users_function(self, name: str) -> bool:
        """One of patsy's functions is not the user's, even if the user has imported it."""
        value = self._scope.get(name)
        return callable(value) and value is not getattr(patsy.builtins, name, None)

    def is_number(self, code: str) -> bool:
        """Whether the values are numbers, and so neither labels nor Booleans."""
        return self._kind(code) in ("integer", "floating", "mixed-integer-float")

    def is_boolean(self, code: str) -> bool:
        return self._kind(code) == "boolean"

    def is_float(self, code: str) -> bool:
        return self._kind(code) == "floating"

    def is_indicator(self, code: str) -> bool:
        """Whether the values are Booleans, or only 0 and 1."""
        value = self.of(code)
        return value is not None and bool(_known(value).isin([0, 1, False, True]).all())

    def is_quantity(self, code: str) -> bool:
        """Whether the values are numbers, of which some are neither 0 nor 1."""
        return self.is_number(code) and not self.is_indicator(code)

    def is_column(self, code: str) -> bool:
        """Whether there is an array of values, and not just one."""
        return bool(getattr(self.of(code), "ndim", 0))

    def _kind(self, code: str) -> str:
        value = self.of(code)
        if isinstance(getattr(value, "dtype", None), pd.CategoricalDtype):
            return "categorical"
        return pd.api.types.infer_dtype(_known(value))


def _known(value: Any) -> pd.Series:
    """The values that are not missing."""
    if isinstance(value, pd.Series):
        return pd.Series(value.dropna().to_numpy())  # Arrow's types become NumPy's.
    return pd.Series(np.ravel(value) if hasattr(value, "ndim") else [value]).dropna()
