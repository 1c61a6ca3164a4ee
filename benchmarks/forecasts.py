"""How often forecast intervals held the rates that followed, in 13 real populations.

Each model is fitted to the 30 years, or all there are, that end 10, 13 and 16 years before a
population's last, and forecasts ten years. Only 1960-2019 is used. Each 95% interval of a log rate
is widened by its Poisson noise, whose variance is 1 / deaths. The interval score is the width plus
40 times any miss, so lower is better.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import glmmort as gm

FILES = ("usa", "japan", "taiwan", "germany_west", "germany_east", "england_wales_male")
Z = 1.959964


def populations(folder: Path) -> Iterator[pd.DataFrame]:
    frames = [gm.datasets.load_denmark()]
    for name in FILES:
        if (path := folder / f"{name}.csv").is_file():
            frames.append(pd.read_csv(path))
        else:
            print(f"Skipped {path}, which is absent. Give its folder with --data.")
    for frame in frames:
        frame = frame.query("1960 <= year <= 2019")
        for _, rows in frame.groupby("sex") if "sex" in frame else [(None, frame)]:
            yield rows[["age", "year", "deaths", "exposure"]]


def forecasters(past: pd.DataFrame) -> dict[str, Any]:
    fits = {
        "Lee-Carter": gm.LeeCarter.from_formula("deaths ~ 1", past).fit(),
        "APC": gm.APC.from_formula("deaths ~ 1", past).fit(),
        "reduced Plat": gm.Plat.from_formula("deaths ~ 1", past, reduced=True).fit(),
    }
    return fits | {"their mean": gm.combine(fits), "stacked": gm.combine(fits, "stacking")}


def years_lived(rates: np.ndarray) -> np.ndarray:
    """The expectation of life within some single ages, which run along the last axis."""
    alive = np.exp(-(np.cumsum(rates, axis=-1) - rates))
    return (alive * -np.expm1(-rates) / rates).sum(axis=-1)


def judge(
    source: Any, later: pd.DataFrame, uncertainty: str, options: dict[str, Any]
) -> pd.DataFrame:
    """A row for each year ahead."""
    deaths, exposure = (
        later.pivot(index="age", columns="year", values=x) for x in ("deaths", "exposure")
    )
    forecast = source.forecast(10, uncertainty=uncertainty, **options)
    limits, centre = np.log(forecast.conf_int()), np.log(forecast.rates)
    reach = np.hypot((limits["upper"] - limits["lower"]) / 2, Z / np.sqrt(deaths))
    error = (np.log(deaths / exposure) - centre).abs()
    table = pd.DataFrame(
        {
            "error": error.mean(),
            "coverage": (error <= reach).mean(),
            "score": (2 * reach + 40 * (error - reach).clip(lower=0)).mean(),
        }
    )
    paths = source.simulate(10, 1000, seed=0, uncertainty=uncertainty, **options)
    rng, old = np.random.default_rng(0), deaths.index >= min(65, deaths.index[-10])
    for year in table.index:
        lives = exposure[year].to_numpy()[old]
        drawn = rng.poisson(paths.path_rates(year).to_numpy()[:, old].clip(max=5) * lives) / lives
        low, high = np.quantile(years_lived(drawn.clip(1e-9)), [0.025, 0.975])
        table.loc[year, "life"] = float(
            low <= years_lived(deaths[year].to_numpy()[old] / lives) <= high
        )
    return table.set_axis(pd.RangeIndex(1, 11, name="horizon"))


def study(data: pd.DataFrame, back: int, options: dict[str, Any]) -> pd.DataFrame:
    origin = data["year"].max() - back
    past, later = (
        data[data["year"].between(origin + a, origin + b)] for a, b in ((-29, 0), (1, 10))
    )
    with warnings.catch_warnings(action="ignore"):
        return pd.concat(
            {
                (name, uncertainty): judge(source, later, uncertainty, options)
                for name, source in forecasters(past).items()
                for uncertainty in ("index", "full", "calibrated")
            },
            names=["forecast", "uncertainty"],
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--data", type=Path, default=Path(__file__).resolve().parents[2] / "shared" / "data")
    add("--ages", type=int, nargs=2, default=(55, 89), help="default %(default)s")
    add("--back", type=int, nargs="+", default=(10, 13, 16), help="default %(default)s")
    add("--jump-off", default="fitted", help="default %(default)s")
    args = parser.parse_args()
    tasks = [
        delayed(study)(data[data["age"].between(*args.ages)], back, {"jump_off": args.jump_off})
        for data in populations(args.data)
        for back in args.back
    ]
    found = pd.concat(Parallel(-1)(tasks))
    print(f"{len(tasks)} fits of each model")
    print("| Forecast | `uncertainty` | Error | Coverage | At 1 and 10 years | Score | Lifetime |")
    print("|---" * 7 + "|")
    for (name, uncertainty), rows in found.groupby(["forecast", "uncertainty"], sort=False):
        mean, ends = rows.mean(), rows["coverage"].groupby("horizon").mean()
        print(
            f'| {name} | `"{uncertainty}"` | {mean.error:.4f} | {mean.coverage:.1%} | '
            f"{ends[1]:.1%}, {ends[10]:.1%} | {mean.score:.3f} | {mean.life:.0%} |"
        )


if __name__ == "__main__":
    main()
