"""One small object of each kind that can be saved, and the numbers that it must keep giving."""

import numpy as np
from estimators import portfolio
from support import fit, grid

import glmmort as gm

LAW = gm.Law("gompertz", [5e-5, 0.1])


def selection():
    return fit(
        gm.SelectLeeCarter, portfolio().query("sex == 'male'").eval("duration = duration - 5")
    )


def flat(*parts):
    return np.concatenate([np.ravel(part) for part in parts]).tolist()


OBJECTS = {
    "forecast": (
        lambda: fit(gm.APC, grid()).forecast(3, "observed", drift_uncertainty=True),
        lambda x: flat(x.rates, x.conf_int(), x.drift, x.innovation_sd, x.cohorts),
    ),
    "simulation": (
        lambda: fit(gm.LeeCarter, grid()).bootstrap(3, seed=1).simulate(2, 5, seed=1),
        lambda x: flat(x.indices, x.path_rates(2007)),
    ),
    "bootstrap": (
        lambda: fit(gm.LeeCarter, grid()).bootstrap(3, seed=1),
        lambda x: flat(x.params, x.simulate(1, seed=1, jump_off="observed").path_rates(2005)),
    ),
    "life_table": (
        lambda: LAW.life_table(60),
        lambda x: flat(x.to_frame().ex, x.annuity(65, 0.03)),
    ),
    "life_table_sample": (
        lambda: gm.LifeTableSample.from_rates(
            np.outer([1, 2], LAW.hazard(range(60, 99))), range(60, 99)
        ),
        lambda x: flat(x.life_expectancy(65)),
    ),
    "select_table": (
        lambda: selection().select_table(2010, closure="gompertz"),
        lambda x: flat(x.premium([50, 60], 0.04), x.ultimate.life_expectancy(60)),
    ),
}
