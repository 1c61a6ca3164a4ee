"""Recognise a response that is a rate, or a logarithm, where the model takes it for deaths."""

import ast
import re
from typing import Any

import numpy as np
import pandas as pd

from glmmort._formula.parsing import callee, column_of, names_in, plain_source, tree_of
from glmmort._formula.trial_values import TrialValues
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import warn

_LOGARITHM = re.compile(r"(I\()?((np|numpy)\.)?(log|log10|log2|log1p)\(")
# Such as mx, death_rate or rate_per_1000, in lower case and without separators.
_RATE_NAME = re.compile(r"(death|mortality|crude|observed)?(rates?|n?[mq]x?|asdr)((per)?10+k?)?")
# Rates are published per person, or per so many.
_UNITS = (1, 100, 1_000, 10_000, 100_000, 1_000_000)
# The values are compared on about this many rows, so that a large fit does not wait for them.
_SAMPLE = 2_000
# Fewer distinct values than this could agree with a rate by chance.
_FEWEST_VALUES = 5
# A number this close to a whole one is whole, but for rounding error.
_WHOLE_TOLERANCE = 1e-6
# A published rate is rounded, so its typical row may be this far, relatively, from the exact one.
_ROUNDING = 0.02
# Shares of deaths and amounts are written with at most this many decimals.
_MOST_DECIMALS = 4


def is_logarithm(response: str) -> bool:
    """Whether the response is the logarithm of something."""
    return bool(_LOGARITHM.match(response)) and isinstance(_within_i(response), ast.Call)


def deaths_and_exposure(response: str) -> tuple[str, str] | None:
    """The code of d and the column e, if a response is d / e or a multiple or logarithm of it."""
    columns = names_in(response).read
    for node in ast.walk(tree_of(response)):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Div):
            above, below = _lone_column(node.left), _lone_column(node.right)
            if above and below and len(set(columns) - {"np", "numpy"}) == 2:
                return above, below
    return None


def check_response(
    response: str, roles: dict[str, str], values: TrialValues, frame: pd.DataFrame, rows: Any
) -> None:
    """Refuse a response that is written as a rate, and warn of one whose values are rates.

    ``values`` has the model's columns, which are the ``rows`` of the user's ``frame``.
    """
    if response == "deaths" and _holds_counts(values.columns.get(response, [])):
        return
    ratio = deaths_and_exposure(response)
    if is_logarithm(response):
        deaths = ratio[0] if ratio else "the deaths"
        raise ValueError(
            f"The response {response} is a logarithm, but the model takes it for a number of "
            f"deaths, and takes the log of their rate itself. Put {deaths} on the left, and "
            "name the person-years with exposure=."
        )
    exposure = roles.get("exposure")
    if exposure is None and roles.keys() & {"weights", "freq_weights", "offset"}:
        return  # Rates that are weighted by their exposure give the fit of the deaths.
    divisor = "" if ratio is None else plain_source(ratio[1], ())
    is_over_size = divisor in values.columns and divisor in (exposure, roles.get("weights"))
    if ratio is not None and exposure is not None and is_over_size:
        if _falls_with_exposure(response, divisor, values):
            raise ValueError(
                f"The response {response} is a rate, but the model multiplies its rates by "
                f"{exposure!r}, which would count twice. Write '{ratio[0]} ~ ...' with "
                f"exposure={divisor!r} and no weights, or keep the rate and pass exposure=None, "
                f"weights={divisor!r}."
            )
        return

    name = exposure or divisor or "exposure"
    sizes = values.columns[name] if name in values.columns else _in_rows(frame, name, rows)
    counts = values.of(ratio[0]) if ratio else _in_rows(frame, "deaths", rows)
    if sizes is None or not values.is_number(response):
        return
    is_weighted = "weights" in roles and values.columns[roles["weights"]].equals(sizes)
    is_named_so = bool(_RATE_NAME.fullmatch(re.sub("[_. ]", "", column_of(response) or "").lower()))
    rates, sizes, counts = (_sample(x, len(sizes)) for x in (values.of(response), sizes, counts))
    known = (rates > 0) & (sizes > 0) & np.isfinite(rates * sizes)
    rates, sizes, counts = rates[known], sizes[known], counts[known]
    if (sizes == 1).all():
        return
    unit = _unit_beside_counts(rates, sizes, counts) or _unit_of_whole_deaths(rates, sizes)
    is_suspect = not _is_whole(rates) and (is_named_so or (is_weighted and rates.max() < 1))
    if unit or is_suspect:
        _warn_of_rate(response, name, unit, has_exposure=exposure is not None)


def check_endog(endog: pd.Series, exposure: pd.Series) -> None:
    """Warn where the deaths of a model on arrays are rates."""
    if _holds_counts(endog):
        return
    rates, sizes = (_sample(x, len(endog)) for x in (endog, exposure))
    known = (rates > 0) & (sizes > 0) & np.isfinite(rates * sizes)
    if _unit_of_whole_deaths(rates[known], sizes[known]):
        warn(
            "endog seems to be a rate, but the model multiplies its rates by the exposure, which "
            "then counts twice. Pass the deaths, with no weights.",
            "rate-as-response",
        )


def _warn_of_rate(response: str, exposure: str, unit: int | None, has_exposure: bool) -> None:
    if has_exposure:
        harm = f"the model multiplies its rates by {exposure!r}, which then counts twice"
    else:
        harm = "the model takes it for a number of deaths, so the standard errors mean nothing"
    per = f" per {unit:,}" if unit and unit > 1 else ""
    column = exposure if exposure.isidentifier() else f"Q({exposure!r})"
    divisor = f" / {unit}" if per else ""
    product = ast.BinOp(_within_i(response), ast.Mult(), tree_of(column))
    deaths = f"I({ast.unparse(product)}{divisor})"
    warn(
        f"The response {response} seems to be a rate{per}, but {harm}. Put the deaths on the "
        f'left, as in "{deaths} ~ ...", with exposure={exposure!r} and no weights.',
        "rate-as-response",
    )


def _within_i(code: str) -> ast.expr:
    tree = tree_of(code)
    if isinstance(tree, ast.Call) and callee(tree) == "I" and tree.args:
        return tree.args[0]
    return tree


def _lone_column(node: ast.expr) -> str | None:
    """The code of x, for x itself or for x with a constant, as in ``1000 * x``."""
    if isinstance(node, ast.BinOp) and isinstance(node.right, ast.Constant):
        return _lone_column(node.left)
    if isinstance(node, ast.BinOp) and isinstance(node.left, ast.Constant):
        return _lone_column(node.right)
    code = ast.unparse(node)
    return code if column_of(code) else None


def _falls_with_exposure(response: str, exposure: str, values: TrialValues) -> bool:
    """Whether doubling the exposure lowers the response, as it does not ``d / e * e``."""
    column = values.columns[exposure]
    doubled = values.with_column(exposure, 2 * pd.to_numeric(column, errors="coerce"))
    before, after = (_sample(x.of(response), len(column)) for x in (values, doubled))
    return bool((after < before * (1 - _ROUNDING)).any())


def _in_rows(frame: pd.DataFrame, name: str | None, rows: Any) -> pd.Series | None:
    is_one_column = list(frame.columns).count(name) == 1
    return frame[name].iloc[rows] if is_one_column else None


def _sample(column: Any, count: int) -> Floats:
    """Evenly spaced rows of a column as numbers, with NaN for anything else."""
    if np.shape(column) != (count,):
        column = np.full(count, np.nan)
    some = pd.Series(column).iloc[:: count // _SAMPLE + 1]
    return pd.to_numeric(some, errors="coerce").to_numpy(float, na_value=np.nan)


def _holds_counts(column: Any) -> bool:
    """A quick test for the usual column of deaths."""
    some = np.asarray(column)[:: len(column) // _SAMPLE + 1]
    return some.dtype.kind != "f" or not (some > np.floor(some)).any()


def _is_whole(numbers: Floats) -> bool:
    return bool((abs(numbers - numbers.round()) < _WHOLE_TOLERANCE).all())


def _unit_beside_counts(rates: Floats, sizes: Floats, counts: Floats) -> int | None:
    """The unit in which the response is the data's deaths over their exposure, if there is one."""
    known = counts > 0
    if len(np.unique(rates[known])) < _FEWEST_VALUES:
        return None
    multiples = rates[known] / counts[known]
    # Where the rows have one size, a rate per 1,000 cannot be told from a multiple of the deaths.
    is_multiple = np.median(abs(multiples / np.median(multiples) - 1)) < _ROUNDING
    if is_multiple and abs(np.median(multiples) - 1) < _ROUNDING:
        return None
    for unit in _UNITS[:1] if is_multiple else _UNITS:
        if np.median(abs(multiples * sizes[known] / unit - 1)) < _ROUNDING:
            return unit
    return None


def _unit_of_whole_deaths(rates: Floats, sizes: Floats) -> int | None:
    """The unit in which the response times the exposure is whole in every row, if there is one.

    Short decimals times a round exposure are whole too, so they show nothing.
    """
    if len(np.unique(rates)) < _FEWEST_VALUES or _is_whole(rates * 10**_MOST_DECIMALS):
        return None
    for unit in reversed(_UNITS):
        deaths = rates * sizes / unit
        # A float that is too large has no digits left for a fraction.
        has_fractions = np.spacing(deaths.max()) < _WHOLE_TOLERANCE / _SAMPLE
        if has_fractions and deaths.round().all() and _is_whole(deaths) and np.ptp(sizes) > 0:
            return unit
    return None
