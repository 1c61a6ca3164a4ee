"""A model written wholly as a formula."""

from typing import Any

from patsy import EvalEnvironment

from glmmort._models.base import MortalityModel


class MortalityGLM(MortalityModel):
    """Any patsy formula, with the further terms listed below.

    It needs only the columns that it names. The arguments are those of `MortalityModel`.

    Notes
    -----
    ``bilinear(a, b, rank=1)``
        A product of two estimated effects, one for each level of a and of b.
    ``cohort(age, year)``
        A factor for the year of birth. It can be an argument of ``bilinear``.
    ``select(age, duration, period=None, smooth=False)``
        An effect for each age and policy year, against the ultimate durations. With ``smooth`` it
        is a surface in age and duration that ends at zero.
    ``smooth(x, df=None, order=2, smoothing=None)``, ``smooth(x, z, ...)``
        ``df`` cubic B-splines with a penalty on differences of that order, or their tensor
        product. ``smoothing`` fixes lambda, which is otherwise chosen by REML. It can be an
        argument of ``bilinear``.
    ``random(group, ar=0)``
        Independent normal effects, or with ``ar=1`` a stationary AR(1).
    ``offset(x)``
        A term whose coefficient is 1.

    All but the last can be crossed with covariates, as in ``cohort(age, year):sex``.
    """

    _title = "Mortality GLM"
    _needs = ()
    _has_constant = False
    _remedy = (
        "Use fewer products, leave out or merge levels with few deaths, or fix the cohort trend "
        "with RenshawHaberman(cohort_trend='zero')."
    )


def glm(
    formula: str,
    data: Any,
    *,
    exposure: Any = "exposure",
    age: Any = "age",
    period: Any = "year",
    offset: Any = None,
    weights: Any = None,
    subset: Any = None,
    family: Any = None,
    missing: str = "drop",
    eval_env: int | EvalEnvironment = 0,
    reference: Any = None,
    duration: Any = None,
    freq_weights: Any = None,
) -> MortalityGLM:
    """Build a `MortalityGLM` from a formula.

    Parameters
    ----------
    formula : str
        Such as ``"deaths ~ C(age) + bilinear(age, year) + sex"``.
    data, exposure, age, period, offset, weights, subset, family, missing, eval_env, reference
        As for `MortalityModel.from_formula`. ``age`` and ``period`` tell forecasts, life tables
        and plots which columns these are.
    duration : column, optional
        The policy year, for select tables. By default that of ``select()``, or "duration".
    freq_weights : column, optional
        The number of identical observations that each row stands for.

    Returns
    -------
    MortalityGLM
    """
    roles = {
        "age": age,
        "period": period,
        "offset": offset,
        "weights": weights,
        "freq_weights": freq_weights,
    }
    options = {"exposure": exposure, "subset": subset, "family": family, "missing": missing}
    options |= {"reference": reference} | ({} if duration is None else {"duration": duration})
    caller = eval_env + 1 if isinstance(eval_env, int) else eval_env
    return MortalityGLM.from_formula(formula, data, eval_env=caller, **roles, **options)
