"""How often 95% intervals hold the truth, in seeded simulations."""

import argparse
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from tqdm import trange

import glmmort as gm

Draw = Callable[[np.random.Generator], tuple[pd.DataFrame, pd.Series]]


def study(
    title: str, estimator: type, options: dict[str, object], draw: Draw, replicates: int
) -> None:
    """Print the mean coverage of each block of parameters."""
    rng, inside = np.random.default_rng(0), []
    for _ in trange(replicates, desc=title, leave=False, delay=2):
        data, truth = draw(rng)
        fit = estimator.from_formula("deaths ~ 1", data).fit(**options)
        inside.append((abs(fit.params - truth) <= 1.959964 * fit.bse + 1e-12)[truth.index])
    shares = pd.concat(inside, axis=1).mean(axis=1)
    blocks = shares.groupby(shares.index.str.split("[").str[0], sort=False).mean()
    print(
        f"{title}: " + ", ".join(f"{name} {share:.1%}" for name, share in blocks.items()),
        flush=True,
    )


def portfolios(size: float) -> Draw:
    return lambda rng: (
        gm.datasets.simulate_portfolio(size, rng),
        gm.datasets.portfolio_parameters(),
    )


def lung_cancer(target: str) -> Draw:
    """Deaths about the fitted lung cancer table; the truth is ``target`` fitted to its means."""
    data = gm.datasets.load_lung_cancer()
    mean = gm.APC.from_formula("deaths ~ 1", data).fit().fittedvalues
    truth = gm.APC.from_formula("deaths ~ 1", data.assign(deaths=mean)).fit(method=target).params
    return lambda rng: (data.assign(deaths=rng.poisson(mean)), truth)


def autoregressive(phi: float, sigma: float, slope: float = 0.0) -> Draw:
    """The same table with a new cohort effect each time: an AR(1), plus a slope for each step."""
    data = gm.datasets.load_lung_cancer()
    fit = gm.APC.from_formula("deaths ~ 1", data).fit()
    born, cohorts = data["year"] - data["age"], fit.effects("cohort")["estimate"]
    rest = fit.fittedvalues / np.exp(born.map(cohorts))
    steps = np.arange(len(cohorts))
    covariance = sigma**2 / (1 - phi**2) * phi ** abs(steps[:, None] - steps)

    def draw(rng: np.random.Generator) -> tuple[pd.DataFrame, pd.Series]:
        effect = rng.multivariate_normal(slope * (steps - steps.mean()), covariance)
        truth = fit.params
        truth.iloc[-len(effect) :] = effect
        mean = rest * np.exp(born.map(pd.Series(effect, cohorts.index)))
        return data.assign(deaths=rng.poisson(mean)), truth

    return draw


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=500)
    count = parser.parse_args().replicates
    warnings.simplefilter("ignore")
    for method in ("ml", "two_stage", "two_stage_svd"):
        options = {"method": method} | ({} if method == "ml" else {"zero_deaths": 0.5})
        study(f"selection, {method}", gm.SelectLeeCarter, options, portfolios(8e7), count)
    study("selection, monotone", gm.SelectLeeCarter, {"monotone": True}, portfolios(8e7), count)
    for method in ("sequential_apc", "sequential_acp"):
        study(f"{method}, its own target", gm.APC, {"method": method}, lung_cancer(method), count)
        study(
            f"{method}, the intrinsic effects",
            gm.APC,
            {"method": method},
            lung_cancer("intrinsic"),
            count,
        )
    for setting in [(0.0, 0.1, 0.0), (0.5, 0.1, 0.0), (0.9, 0.1, 0.0), (0.5, 0.1, 0.05)]:
        title = "autoregressive, phi {}, sigma {}, slope {}".format(*setting)
        study(title, gm.APC, {"method": "autoregressive"}, autoregressive(*setting), count)


if __name__ == "__main__":
    main()
