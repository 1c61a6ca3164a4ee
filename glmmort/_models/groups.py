"""One fit for each group of rows."""

import sys
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from patsy import EvalEnvironment

from glmmort._cells.table import as_frame
from glmmort._models.base import MortalityModel
from glmmort._models.results import MortalityResults
from glmmort._support.messages import name_rows, no_column, show, warn
from glmmort._support.parallel import run_all


def fit_by(
    estimator: type[MortalityModel],
    formula: str,
    data: Any,
    by: str | Sequence[str],
    *,
    model_options: Mapping[str, Any] | None = None,
    fit_options: Mapping[str, Any] | None = None,
    n_jobs: int | None = None,
    progress: bool = True,
) -> dict[Any, MortalityResults]:
    """Fit the same model separately to each group.

    Parameters
    ----------
    estimator : type
        Such as `APC` or `MortalityGLM`.
    formula, data
        As for `MortalityModel.from_formula`.
    by : str or list of str
        The columns that define the groups.
    model_options, fit_options : mapping, optional
        Keywords for ``from_formula`` and for ``fit``.
    n_jobs, progress
        As for `MortalityResults.bootstrap`.

    Returns
    -------
    dict
        The results by group; a key is a tuple if ``by`` names several columns. Warnings and errors
        name their group.
    """
    if not (isinstance(estimator, type) and issubclass(estimator, MortalityModel)):
        raise TypeError(
            "estimator must be a model class, such as glmmort.APC or glmmort.MortalityGLM."
        )
    frame, names = as_frame(data), [by] if isinstance(by, str) else list(by)
    for name in names:
        if name not in frame:
            raise no_column(name, frame.columns, "by= names it.")
        if (absent := frame[name].isna()).any():
            raise ValueError(
                f"Column {name!r} is missing in "
                f"{name_rows(frame.index[absent])}. Fill it in, or drop them."
            )
    caller = sys._getframe(1)
    options = {
        "eval_env": EvalEnvironment([caller.f_locals, caller.f_globals]),
        **(model_options or {}),
    }
    models = {}
    for key, rows in frame.groupby(names if len(names) > 1 else names[0], observed=True):
        try:
            models[key] = estimator.from_formula(formula, rows, **options)
        except ValueError as error:
            raise ValueError(f"In group {show(key)}: {error}") from None
    outcomes = run_all(
        partial(_fit, dict(fit_options or {})), list(models.items()), n_jobs, progress, "groups"
    )
    for key, (_, caught) in zip(models, outcomes, strict=True):
        for text, category in caught:
            warn(f"In group {show(key)}: {text}", category)
    return {key: results for key, (results, _) in zip(models, outcomes, strict=True)}


def _fit(
    options: dict[str, Any], group: tuple[Any, MortalityModel]
) -> tuple[MortalityResults, list[Any]]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            results = group[1].fit(**options)
        except ValueError as error:
            raise ValueError(f"In group {show(group[0])}: {error}") from None
    return results, [(str(x.message), x.category) for x in caught]
