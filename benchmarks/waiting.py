"""Time the slower work: smooth fits beside mgcv and pyGAM, forecasts, and parallel bootstraps."""

import argparse
import importlib.util
from typing import Any

import numpy as np
import pandas as pd
import select_tables
import statsmodels.api as sm
from measure import measure
from speed import Work, in_r, python_peer, show
from threadpoolctl import threadpool_limits

import glmmort as gm

SURFACE = "deaths ~ smooth(age, year, df=(18, 13))"


def fitting(estimator: Any, data: pd.DataFrame, formula: str, model: dict, fit: dict) -> Work:
    def work() -> float:
        results = estimator.from_formula(formula, data, **model).fit(**fit)
        assert results.bse.notna().any()
        return results.deviance

    return work


def pygam(data: pd.DataFrame, threads: int | None) -> Work:
    """One fit at its default smoothness, so with no search for the best."""
    from pygam import PoissonGAM, te

    threadpool_limits(threads)
    x, y, n = (data[c].to_numpy(float) for c in (["age", "year"], "deaths", "exposure"))

    def work() -> float:
        fit = PoissonGAM(te(0, 1, n_splines=[18, 13])).fit(x, y, exposure=n)
        return sm.families.Poisson().deviance(y, fit.predict(x, exposure=n))

    return work


def calibrated(data: pd.DataFrame) -> Work:
    """With a new fit each time, because a fit keeps its calibration."""
    fits = [gm.LeeCarter.from_formula("deaths ~ 1", data).fit() for _ in range(7)]
    return lambda: len(fits.pop().forecast(20, uncertainty="calibrated").conf_int())


def simulation(data: pd.DataFrame) -> Work:
    boot = gm.APC.from_formula("deaths ~ 1", data).fit().bootstrap(100, seed=0, progress=False)
    return lambda: len(boot.simulate(20, seed=0, progress=False))


def bootstrap(data: pd.DataFrame, count: int, n_jobs: int) -> Work:
    results = gm.LeeCarter.from_formula("deaths ~ 1", data).fit()
    return lambda: results.bootstrap(count, seed=0, n_jobs=n_jobs, progress=False).n_failed


def later_bootstrap(data: pd.DataFrame, count: int) -> Work:
    """With two jobs, whose workers an earlier bootstrap has started."""
    bootstrap(data, 10_000, 2)()
    return bootstrap(data, count, 2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="one population by single age and year; default Danish men")
    path = parser.parse_args().data
    data = gm.read_table(path) if path else gm.datasets.load_denmark().query("sex == 'male'")
    adults = data.query("age >= 30")

    own = measure(fitting, gm.MortalityGLM, adults, SURFACE, {}, {}, repeats=9)
    for fitter, repeats in {"bam": 5, "gam": 1}.items():
        peer = in_r("mgcv", "smooth_peers.R", ["surface", fitter], adults, repeats)
        show("Smooth surface", fitter, own, peer)
    show("Smooth surface", "pyGAM", own, python_peer(pygam, adults, repeats=1))

    if importlib.util.find_spec("pymort"):
        cells = select_tables.portfolio(3265, 5000)
        cells["deaths"] = np.random.default_rng(0).poisson(cells["exposure"] * cells["true_rate"])
        select = fitting, gm.SelectLeeCarter, cells, "deaths ~ 1"
        own = measure(*select, {"smooth": True}, {}, repeats=3)
        show(
            "Smooth select", "bam", own, in_r("mgcv", "smooth_peers.R", ["select", "bam"], cells, 3)
        )
        for name, fit in {"unsmoothed": {}, "monotone": {"monotone": True}}.items():
            print(f"Select, {name}: {measure(*select, {}, fit, repeats=3).seconds:.2f} s")

    def seconds(estimator: Any, **fit: Any) -> float:
        return measure(fitting, estimator, data, "deaths ~ 1", {}, fit, repeats=15).seconds

    slow = seconds(gm.APC, method="autoregressive")
    print(f"Autoregressive APC: {slow:.3f} s, {slow / seconds(gm.APC):.0f} plain fits")
    slow = measure(calibrated, data, repeats=7).seconds
    print(f"Calibrated forecast: {slow:.3f} s, {slow / seconds(gm.LeeCarter):.0f} plain fits")
    print(f"Paths from 100 APC replicates: {measure(simulation, data, repeats=5).seconds:.3f} s")
    for count in (100, 1000, 10_000, 40_000):
        one, two = (measure(bootstrap, data, count, n, repeats=1).seconds for n in (1, 2))
        print(f"First bootstrap of {count:,}: {one:.2f} s with one job, {two:.2f} s with two")
    later = measure(later_bootstrap, data, 1000, repeats=3).seconds
    print(f"Later bootstrap of 1,000: {later:.2f} s with two jobs")


if __name__ == "__main__":
    main()
