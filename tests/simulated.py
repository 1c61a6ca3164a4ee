"""Simulated populations with known smooth rates."""

import numpy as np
import pandas as pd


def population(deaths=3000, ages=range(50, 90), years=range(2000, 2015), seed=0, shocks=0.02):
    """Gompertz's law with a bend, under a random walk. About ``deaths`` are expected in all."""
    rng = np.random.default_rng(seed)
    data = pd.MultiIndex.from_product([ages, years], names=["age", "year"]).to_frame(index=False)
    kappa = np.cumsum(rng.normal(-0.02, shocks, len(years)))[data.year - years[0]]
    rate = np.exp(-10.3 + 0.1 * data.age + 0.1 * np.sin(data.age / 6) + kappa)
    exposure = np.exp(-((data.age / 75) ** 6))
    data = data.assign(exposure=exposure * deaths / (exposure @ rate), true_rate=rate)
    return data.assign(deaths=rng.poisson(data.exposure * rate))


def insurer(deaths=2000, seed=0, period=10):
    """Single ages, with select mortality that rises from 40% of the ultimate."""
    cells = population(deaths, range(30, 80), range(2010, 2015), seed, shocks=0)
    cells = cells.merge(pd.DataFrame({"duration": range(1, period + 2)}), how="cross")
    cells = cells[cells.age - cells.duration >= 29].reset_index(drop=True)
    cells["factor"] = 0.4 ** (1 - np.log(cells.duration) / np.log(period + 1))
    cells["true_rate"] *= cells.factor
    cells["exposure"] *= deaths / (cells.exposure @ cells.true_rate)
    return cells.assign(
        deaths=np.random.default_rng(seed).poisson(cells.exposure * cells.true_rate)
    )
