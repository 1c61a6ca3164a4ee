"""A law from the user's own hazard function."""

import inspect
from collections.abc import Callable, Mapping
from functools import lru_cache, partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from glmmort._laws.hazards import Hazard
from glmmort._laws.numerical import NumericalHazard
from glmmort._laws.spec import Component, LawSpec, Parameter
from glmmort._storage.supplied import FunctionHolder
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import listing, show

# The ages at which a function is tried out.
_AGES = np.arange(0.5, 100)
# The ages at which a function is known to be unchanged. Saved files hold its hazard at these.
PROFILE_AGES = np.arange(0.25, 130, 0.5)
# Hazards that differ by less than these, relatively and absolutely, differ by rounding alone.
_RELATIVE_ROUNDING, _ABSOLUTE_ROUNDING = 1e-9, 1e-14
# The size that a parameter which starts at 0 is taken to have, and the relative step by which its
# effect on the hazard is measured.
_SIZE_AT_ZERO, _STEP = 1e-3, 1e-6
# How far a positive parameter with no bounds may move from its start, as a factor.
_REACH = 1e50
_ADVICE = (
    " Check the start and bounds of the CustomLaw: its hazard must not be negative at a fitted age,"
    " and a parameter that starts above 0 stays there unless it has bounds."
)


class CustomLaw(FunctionHolder, stored=("start", "bounds")):
    """Your own hazard function, for use wherever a law's name is taken.

    Parameters
    ----------
    function : callable
        The force of mortality. It is called with an array of exact ages, and with each parameter
        as a keyword. It should be smooth in its parameters, and may jump at any fixed age. Its
        value at one age must not depend on the other ages in the array.
    start : mapping
        A starting value for each parameter. The search finds the optimum nearest to these.
    bounds : mapping, optional
        The pair ``(low, high)`` for any parameter, with None for no limit. Without bounds, a
        parameter that starts above 0 stays positive, and any other is free.
    name : str, optional
        Its name in summaries and saved files; by default the function's.

    Attributes
    ----------
    function, name
        As given.

    Notes
    -----
    The hazard is integrated numerically, so it may be infinite at birth as Weibull's is. Where it
    is negative or NaN there is no fit, and any value that depends on those ages is refused.

    A function that reads outside variables must keep giving the same values. Once it does not,
    the law and the fits made with it raise an error when they are used.

    A saved file holds no code. `load` asks for the function in ``namespace``, and checks that it
    gives the hazard that was fitted. Python's ``pickle`` needs a function that it can import.

    Examples
    --------
    >>> def beard(x, a, b, k):
    ...     return a * np.exp(b * x) / (1 + k * a * np.exp(b * x))
    >>> CustomLaw(beard, {"a": 2e-5, "b": 0.1, "k": 1})
    CustomLaw(beard, {'a': 2e-05, 'b': 0.1, 'k': 1.0})
    """

    def __init__(
        self,
        function: Callable[..., Any],
        start: Mapping[str, float],
        *,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        name: str | None = None,
    ) -> None:
        if not callable(function):
            raise TypeError(f"function must be callable, not a {type(function).__name__}.")
        if name is not None and not (isinstance(name, str) and name):
            raise ValueError(f"name must be some text, not {name!r}.")
        own = getattr(function, "__name__", "")
        self.function, self.name = function, name or (own if own.isidentifier() else "custom")
        self._start = _read_start(start)
        self._bounds = _read_bounds({} if bounds is None else bounds, self._start)
        _check_function(self)
        self._original = _profile(self, PROFILE_AGES).tobytes()

    def __repr__(self) -> str:
        return f"CustomLaw({self.name}, {self._start})"

    def __str__(self) -> str:
        return self.name

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, CustomLaw):
            return NotImplemented
        return list(self.start) == list(other.start) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash(self.name)

    def __reduce__(self) -> tuple[Any, ...]:
        build = partial(type(self), bounds=self.bounds, name=self.name)
        return build, (self.function, self.start), {"_original": self._original}

    def __deepcopy__(self, memo: Any) -> "CustomLaw":
        return self

    @property
    def start(self) -> dict[str, float]:
        """The starting value of each parameter."""
        return dict(self._start)

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """The limits of each parameter, the default ones included."""
        return dict(self._bounds)

    def _check_unchanged(self) -> None:
        now = _profile(self, PROFILE_AGES).ravel()
        if now.tobytes() == self._original:
            return
        if not same_hazards(now, np.frombuffer(self._original)):
            raise ValueError(
                f"The function of the law {self.name} no longer gives the hazard that it gave when "
                "the CustomLaw was made, as when it reads a variable that has changed since. Bind "
                "the value, as in lambda x, a, b, x0=x0: ..., make the CustomLaw again, and refit."
            )


@lru_cache(maxsize=32)
def custom_spec(law: CustomLaw) -> LawSpec:
    start = np.array(list(law.start.values()))
    parameters = tuple(_parameter(law, place, start) for place in range(len(start)))
    units = np.array([x.unit for x in parameters])
    curve = NumericalHazard(partial(_values, law), units, law._check_unchanged)
    return LawSpec(
        law.name,
        f"hazard(x) = {law.name}(x, {', '.join(law.start)})",
        (Component(law.name, Hazard(curve.hazard, curve.cumulative, curve.gaps), parameters),),
        lambda crude: [start.tolist()],
        scalable=False,
        singular_at_birth=not 0 < _values(law, np.zeros(1), start)[0] < np.inf,
        advice=_ADVICE,
    )


def _parameter(law: CustomLaw, place: int, start: Floats) -> Parameter:
    name, value = list(law.start)[place], start[place]
    low, high = law.bounds[name]
    if low >= 0:
        return Parameter(name, max(low, value / _REACH), min(high, value * _REACH))
    # The unit of a parameter of either sign is the change that moves the log hazard by about 1.
    step = _STEP * (abs(value) or _SIZE_AT_ZERO)
    moved = start.copy()
    moved[place] += step
    here, there = _values(law, _AGES, start), _values(law, _AGES, moved)
    with np.errstate(all="ignore"):
        slopes = np.nan_to_num(np.log(there / here) / step, posinf=0, neginf=0)
    size = np.sqrt(np.mean(slopes**2))
    unit = 1 / size if size > 0 else (abs(value) or 1.0)
    return Parameter(name, low, high, unit=min(unit, (high - low) / 10))


def _values(law: CustomLaw, x: Floats, theta: Floats) -> Floats:
    try:
        with np.errstate(all="ignore"):
            found = law.function(x.copy(), **dict(zip(law.start, theta, strict=True)))
    except ArithmeticError:
        found = np.nan
    if np.iscomplexobj(found) or np.shape(found) not in ((), x.shape):
        raise ValueError(
            f"{law.name} must return one real number for each age, but for {len(x)} ages it "
            f"returned {np.asarray(found).dtype} values of shape {np.shape(found)}."
        )
    return np.broadcast_to(np.asarray(found, dtype=float), x.shape)


def _profile(law: CustomLaw, ages: Floats) -> Floats:
    """The hazard near the start, where no parameter is at a 0 or a 1 that would hide a term."""
    start, highs = np.array(list(law.start.values())), np.array(list(law.bounds.values()))[:, 1]
    sizes = np.where(start, np.abs(start), _SIZE_AT_ZERO)
    moved = start + np.minimum(sizes / 16, (highs - start) / 2)
    return np.array([_values(law, ages, theta) for theta in (start, moved)])


def same_hazards(first: Floats, second: Floats) -> bool:
    """Whether two runs of hazards are equal but for rounding."""
    return np.allclose(first, second, _RELATIVE_ROUNDING, _ABSOLUTE_ROUNDING, equal_nan=True)


def _check_function(law: CustomLaw) -> None:
    call = f"{law.name}(ages, {', '.join(f'{name}=...' for name in law.start)})"
    try:
        inspect.signature(law.function).bind(_AGES, **law.start)
    except TypeError as error:
        raise TypeError(
            f"The function cannot be called as {call}: {error}. Give start a value for each "
            "of its parameters after the age."
        ) from None
    except ValueError:  # A compiled function may have no signature.
        pass
    try:
        values = _values(law, _AGES, np.array(list(law.start.values())))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{call} failed on an array of ages: {error}. Write it with NumPy's functions, "
            "such as np.exp and np.where."
        ) from error
    if not ((values > 0) & (values < np.inf)).any():
        raise ValueError(
            f"{call} is not positive and finite at any age. Check that it returns the hazard, "
            "and not its logarithm, or give another start."
        )
    whole = _profile(law, _AGES)
    for some in (slice(70, 20, -3), slice(65, 66)):  # Some ages in reverse, and one alone.
        try:
            elementwise = same_hazards(_profile(law, _AGES[some]), whole[:, some])
        except (ValueError, IndexError):
            elementwise = False
        if not elementwise:
            raise ValueError(
                f"{call} gives a hazard at one age that depends on the other ages in the array, as "
                "with x.mean() or np.cumsum. Use each age by itself, and a fixed number for any "
                "centre."
            )


def _read_start(start: Any) -> dict[str, float]:
    given = dict(start) if isinstance(start, Mapping | pd.Series) else {}
    if not given or not all(isinstance(name, str) for name in given):
        raise TypeError("start must map each parameter's name to a value, as in {'a': 1e-4}.")
    for name, value in given.items():
        if not (isinstance(value, Real) and np.isfinite(float(value))):
            raise ValueError(f"The start of {name} must be a finite number, not {value!r}.")
    return {name: float(value) for name, value in given.items()}


def _read_bounds(bounds: Any, start: dict[str, float]) -> dict[str, tuple[float, float]]:
    if not isinstance(bounds, Mapping):
        raise TypeError("bounds must map parameters to pairs, as in {'c': (None, 1)}.")
    strays = [name for name in bounds if name not in start]
    if strays:
        raise ValueError(f"bounds names {listing(strays)}, but start has {listing(start, 12)}.")
    found = {}
    for name, value in start.items():
        pair = bounds.get(name, (0 if value > 0 else None, None))
        numbers = isinstance(pair, tuple | list) and all(isinstance(x, Real | None) for x in pair)
        if not numbers or len(pair) != 2:
            raise ValueError(f"The bounds of {name} must be a pair (low, high), not {pair!r}.")
        low = -np.inf if pair[0] is None else float(pair[0])
        high = np.inf if pair[1] is None else float(pair[1])
        if not low < value < high:
            raise ValueError(
                f"{name} starts at {show(value)}, which must lie strictly between its bounds, "
                f"{show(low)} and {show(high)}."
            )
        found[name] = (low, high)
    return found
