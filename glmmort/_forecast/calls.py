"""The calls ``forecast`` and ``simulate``, for one fit or a combination."""

from typing import Any

import numpy as np

from glmmort._forecast.design import IndexPaths
from glmmort._forecast.forecast import Forecast
from glmmort._forecast.members import Members
from glmmort._forecast.options import ForecastOptions
from glmmort._forecast.pooled_design import pooled_design
from glmmort._forecast.simulation import Simulation
from glmmort._utils.messages import whole_number
from glmmort._utils.parallel import Seed, one_thread


def forecast(
    members: Members, steps: int, options: ForecastOptions, data: Any, shocks: Any
) -> Forecast:
    with one_thread():
        design = pooled_design(members, steps, options, data, shocks)
        return Forecast(design, design.fit.estimate)


def simulate(
    members: Members,
    steps: int,
    n: int,
    seed: Seed,
    options: ForecastOptions,
    data: Any,
    shocks: Any,
) -> Simulation:
    with one_thread():
        design = pooled_design(members, steps, options, data, shocks)
        distribution = design.distribution(design.fit.estimate)[0]
        paths = design.draw(distribution, np.random.default_rng(seed), whole_number("n", n, 1))
    return Simulation(design, [IndexPaths(design.fit.estimate, distribution.mean, paths)])
