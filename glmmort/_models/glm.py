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

    If a smooth or random term is also in the formula alone, every group has a deviation from it,
    with its own lambda, as with mgcv's ``by=`` an unordered factor. For a difference from one
    baseline, cross the term with an indicator that is 0 or 1. The crossed copies of any other term
    that is also in the formula alone are differences from the first group.
    A product then depends on which group is first, and the fit warns. Several products are
    numbered, as in ``beta1`` and ``kappa1``. Inside another call, such as
    ``cr(cohort(age, year), df=5)``, ``cohort()`` is just the year of birth. A function of your own
    called ``smooth`` or ``random`` is called in place of ours.

    **The basis of a smooth.** With ``df`` given, it is that of mgcv's ``s(x, bs="ps", k=df)`` or
    ``te(bs="ps", np=FALSE)``, with even knots from the least to the greatest value. By default a
    variable has two more B-splines than distinct values, up to 130 for one curve in age and 40 for
    other curves, and in a surface up to 20 for age and 12 for anything else. Unless the model has a
    reference, a default curve in age has further columns for the fall after birth, for the hump of
    young adults, and for an open age group that starts below 95. Each kind has its own lambda.

    A smooth sums to zero over its values if other terms give it a level, and leaves a straight line
    to any other term that can fit it. ``effects()`` gives the curve at each distinct value, or at
    100 evenly spaced ones if there are over 400.

    **Prediction.** A smooth has a value between the fitted ones. Beyond them it goes on as a
    straight line, with a warning, except that later years are refused. An age group stands for its
    lower bound, so a prediction at 62 is for a group from 62, and warns of that. A smooth select
    effect is constant within a band of durations. A new level of ``random(group)`` has effect 0,
    with a warning, and its standard error includes the variation between levels. The variable of an
    AR(1) must be a number.

    **The uncertainty of lambda.** For ``smooth()`` and ``random()`` the covariance takes lambda as
    known, as mgcv's does. For the effects of ``smooth=True``, smooth loadings, smooth select
    effects, the further columns in age and every AR(1), it is averaged over lambda and phi with the
    weights of their restricted likelihood. The prior in that average is uniform on phi, and
    half-Cauchy on a standard deviation in log rate. Its median is 0.05 for the steps of a random
    walk, 0.25 for the innovations of an AR(1), and 1 for a spline. The further columns in age have
    half-normal priors, with scale 4 for infancy and 1 for the others.

    A product could escape its penalty by shrinking its loading. A smooth loading's mean, weighted
    by deaths, is therefore held at 1 during the fit, and in the choice of lambda its standard
    deviation has a standard half-normal prior.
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
    **options: Any,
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
    **options
        Any other name raises, and for one of R's the error says what to write.

    Returns
    -------
    MortalityGLM
    """
    if duration is not None:
        options["duration"] = duration
    return MortalityGLM.from_formula(
        formula,
        data,
        exposure=exposure,
        age=age,
        period=period,
        offset=offset,
        weights=weights,
        subset=subset,
        family=family,
        missing=missing,
        eval_env=eval_env + 1 if isinstance(eval_env, int) else eval_env,  # Skip this function.
        reference=reference,
        freq_weights=freq_weights,
        **options,
    )
