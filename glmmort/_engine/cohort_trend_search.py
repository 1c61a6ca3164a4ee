"""The search for models with both a period and a cohort effect, one of them in a product.

A linear trend moves almost freely between the two effects, so the likelihood has a long ridge in
the cohort slope. It tends to the same limit as that slope goes to plus or minus infinity, and a
fit that diverges in one direction has its maximum at a slope of the other sign. Each start
therefore takes a different slope, and one that diverges is restarted on the other side.
"""

import numpy as np

from glmmort._engine.covariance import Covariance
from glmmort._engine.design import Design
from glmmort._engine.factors import LevelEffects
from glmmort._engine.penalties import AUTOREGRESSIVE, INDEPENDENT
from glmmort._engine.problem import Problem
from glmmort._engine.scoring import Control, Solution, maximise
from glmmort._engine.starts import additive_start, bilinear_start, linear_start
from glmmort._engine.terms import Bilinear, Factor, Linear, Term
from glmmort._engine.zero_deaths import limiting_effect
from glmmort._utils.arrays import TINY, Floats

# Slopes of the cohort effect, in log rate a year. Mortality itself improves by about 0.02.
# The later ones are tried only if the earlier find no finite optimum.
_SLOPES = [
    (-0.05, -0.02, 0.0, 0.02, 0.06),
    (-0.08, -0.035, -0.028, -0.015, -0.01, -0.005, 0.01, 0.035),
]
# A range of the cohort effect, in log rate, that no finite optimum shows.
_DIVERGED = 2000.0
# The least relative distance of reflected loadings from their exponential limit.
_LEAST_GAP = 0.03
# A standard error of the cohort slope that leaves the split of the trend in doubt.
_WEAK = 0.02
# Converged fits whose deviances differ by less than this have found the same maximum.
_SAME_MAXIMUM = 1e-3
# A search is taken to be arriving at a known maximum once its deviance is this little above that
# maximum's, and its last step promised less than this. Stopping there saves its slowest steps.
_ARRIVING_GAP = 0.05
_ARRIVING_DECREMENT = 1
# The fits that only make a start are rough and short.
_ADDITIVE_CONTROL = Control(10, 1e-2)
_START_CONTROL = Control(2, 1.0)


def cohort_term(design: Design) -> Factor | Bilinear | None:
    """The cohort term, if the model has the ridge. A stationary random effect removes it."""
    timed = [(t, limiting_effect(t).index.role) for t in design.terms if not isinstance(t, Linear)]
    cohorts = [term for term, role in timed if role == "cohort" and term.multiplier is None]
    periods = [term for term, role in timed if role == "period"]
    processes = {x.process for term in cohorts + periods for x in term.penalties}
    if processes & {INDEPENDENT, AUTOREGRESSIVE}:
        return None
    if cohorts and periods and any(isinstance(t, Bilinear) for t in (cohorts[0], *periods)):
        return cohorts[0]
    return None


def slope_weights(levels: LevelEffects) -> Floats:
    """Weights on the levels of a cohort effect that give its least-squares slope."""
    assert levels.index.times is not None
    centred = levels.index.times - levels.index.times.mean()
    return centred / max(centred @ centred, TINY)


def search_cohort_trend(
    problem: Problem, term: Factor | Bilinear, control: Control, start: Floats | None
) -> Solution:
    """The best fit from starts spread along the ridge, or the fit from the one given."""
    found: list[Solution] = []

    def run(start: Floats) -> Solution:
        return _follow(problem, term, control, start, [x for x in found if x.converged])

    if start is not None:
        return run(start)
    levels = limiting_effect(term)
    shape = _additive_cohort_effect(problem, levels)
    free = isinstance(term, Bilinear)  # A free cohort loading brings many local maxima.
    rounds = [(0.0,)] if problem.restricted[levels.positions].any() else _SLOPES
    for slopes in rounds:
        for slope in slopes:
            found.append(run(_start(problem, term, shape, slope)))
        for lost in sorted((x for x in found[-len(slopes) :] if x.diverged), key=Solution.rank_key):
            found.append(run(_across(problem, lost.params)))
            confirmed = found[-1].rank_key() < min(map(Solution.rank_key, found)) + _SAME_MAXIMUM
            if confirmed and found[-1].converged and not free:
                break
        best = min(found, key=Solution.rank_key)
        if not best.diverged:
            break
        shape = shape / 2
    best.multimodal = free and any(
        other.deviance > best.deviance + _SAME_MAXIMUM * best.problem.unit for other in found
    )
    return best


def _follow(
    problem: Problem,
    term: Factor | Bilinear,
    control: Control,
    start: Floats,
    known: list[Solution],
) -> Solution:
    """Maximise from one start, until it converges, diverges or reaches a ``known`` maximum."""
    ranks: list[int] = []

    def is_diverging(solution: Solution) -> bool:
        # Far out, the ridge is flat to rounding error, and the information seems to lose rank.
        assert solution.quadratic is not None
        ranks.append(solution.quadratic.rank)
        return _spread(term, solution.params) > _DIVERGED or ranks[-1] < max(ranks)

    def arrived(solution: Solution) -> Solution | None:
        unit = solution.problem.unit
        slowing = solution.decrements and solution.decrements[-1] < _ARRIVING_DECREMENT * unit
        near = (x for x in known if 0 <= solution.deviance - x.deviance < _ARRIVING_GAP * unit)
        return next(near, None) if slowing else None

    solution = maximise(problem, start, control, lambda x: is_diverging(x) or bool(arrived(x)))
    if solution.converged and is_diverging(solution):
        solution.converged, solution.diverged = False, True
    return arrived(solution) or solution


def _spread(term: Factor | Bilinear, params: Floats) -> float:
    """The range of the cohort effect, in log rate."""
    reach = np.abs(term.loadings[0].table(params)).max() if isinstance(term, Bilinear) else 1
    return float(reach * np.ptp(limiting_effect(term).table(params)))


def _across(problem: Problem, params: Floats) -> Floats:
    """For a fit that diverges along the ridge, a start on the ridge's other side.

    In the limit the loadings are exponential in age, since exp(a x) exp(-a t) is a cohort effect.
    They are reflected in that curve, and the other parameters then follow from a linear fit.
    """
    mirrored = params.copy()
    for term in problem.design.bilinears:
        loading = term.loadings[0]
        values = loading.table(params)
        usable = values * values.sum() > 0
        if term.indices[0].index.role == "period" and usable.sum() > 2:
            places = np.flatnonzero(usable)
            line = np.polyfit(places, np.log(np.abs(values[usable])), 1)
            curve = np.sign(values.sum()) * np.exp(np.polyval(line, places))
            gap = values[usable] - curve
            size = max(np.sqrt(np.mean((gap / curve) ** 2)), 1e-12)
            values[usable] = curve - gap * max(1, _LEAST_GAP / size)
            mirrored[loading.positions] = loading.coefficients(values)
    linear = problem.given_loadings(mirrored)
    return np.where(linear.design.used, linear_start(linear), mirrored)


def _additive_cohort_effect(problem: Problem, levels: LevelEffects) -> Floats:
    """The cohort effect of the model with every loading constant, without its trend."""
    terms: list[Term] = [
        Factor(term.indices[0], term.multiplier) if isinstance(term, Bilinear) else term
        for term in problem.design.terms
    ]
    additive = problem.part(terms)
    effect = levels.table(maximise(additive, linear_start(additive), _ADDITIVE_CONTROL).params)
    assert levels.index.times is not None
    informed = levels.index.total(problem.likelihood.weighted_deaths) > 0
    times = levels.index.times - levels.index.times.mean()
    line = np.polynomial.polynomial.polyfit(times[informed], effect[informed], 1)
    return (effect - line[0] - line[1] * times) * informed


def _start(problem: Problem, term: Factor | Bilinear, shape: Floats, slope: float) -> Floats:
    """Fit the other terms with the cohort effect held at ``shape`` plus a slope."""
    levels = limiting_effect(term)
    assert levels.index.times is not None
    held = np.zeros(problem.design.size)
    held[levels.positions] = levels.coefficients(
        shape + slope * (levels.index.times - levels.index.times.mean())
    )
    if isinstance(term, Bilinear):
        for factor, loading in enumerate(term.loadings):  # Further factors start small.
            waves = np.cos(factor * np.linspace(0, np.pi, loading.index.size))
            held[loading.positions] = loading.coefficients(waves)
    rest = problem.part([t for t in problem.design.terms if t is not term], term.value(held))
    params = bilinear_start(rest, additive_start(rest))[0]
    return maximise(rest, params, _START_CONTROL).params + held


def uncertain_cohort_slope(design: Design, params: Floats, covariance: Covariance) -> float | None:
    """The standard error of the cohort slope, if it is as large as mortality improvement itself."""
    term = cohort_term(design)
    if term is None:
        return None
    levels = limiting_effect(term)
    weights = levels.reduce(slope_weights(levels))
    if isinstance(term, Bilinear):
        weights = weights * np.abs(term.loadings[0].table(params)).mean()
    variance = weights @ covariance.block(levels.positions) @ weights
    return float(np.sqrt(variance)) if variance > _WEAK**2 else None
