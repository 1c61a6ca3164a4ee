"""One fit for each group of rows."""

from collections.abc import Mapping, Sequence
from typing import Any

from patsy import EvalEnvironment

from glmmort._data.columns import as_frame, as_names, check_present, find_column
from glmmort._fit.covariance import with_group_columns
from glmmort._models.base import MortalityModel
from glmmort._models.construction import caller_scope
from glmmort._reference.by_group import for_groups_in
from glmmort._results.results import MortalityResults
from glmmort._utils.messages import Finding, collect_warnings, issue, show
from glmmort._utils.parallel import run_all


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
    frame, names = as_frame(data), as_names(by)
    for name in names:
        check_present(find_column(frame, name, "by"))
    options = {"eval_env": EvalEnvironment([caller_scope(0)]), **(model_options or {})}
    tasks = {}
    for key, rows in frame.groupby(names if len(names) > 1 else names[0], observed=True):
        with collect_warnings(f"In group {show(key)}: ") as caught:
            own = dict(options)
            if "reference" in own:
                own["reference"] = for_groups_in(own["reference"], rows)
            model = estimator.from_formula(formula, rows, **own)
        issue(caught)
        tasks[key] = (key, model, with_group_columns(model._setup, dict(fit_options or {})))
    outcomes = run_all(_fit, list(tasks.values()), n_jobs, progress, "groups")
    issue([warning for _, caught in outcomes for warning in caught])
    return {key: results for key, (results, _) in zip(tasks, outcomes, strict=True)}


def _fit(
    task: tuple[Any, MortalityModel, dict[str, Any]],
) -> tuple[MortalityResults, list[Finding]]:
    """One group's results, and its warnings, which a worker cannot issue itself."""
    key, model, options = task
    with collect_warnings(f"In group {show(key)}: ") as caught:
        results = model.fit(**options)
    return results, caught
