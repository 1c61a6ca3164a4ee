"""How near a fitted select table comes to the standard table that its deaths were drawn from.

The tables are the Society of Actuaries', read from the package pymort (``pip install pymort``).
A simulated portfolio has the years 2010-2019, issue ages 18-80 in the shape of a normal with mean
42 and standard deviation 14, lapses of 6% a year for ten years and then 4%, and attained ages to
95. Mortality improves by 1.5% a year about 2015. The score is the mean absolute percentage error
of q in the 2015 table, at issue ages 25-70, weighted by expected deaths.
"""

import argparse
import time
import warnings
from importlib.resources import files
from xml.etree import ElementTree

import numpy as np
import pandas as pd

import glmmort as gm

TABLES = {
    3265: "2015 VBT, male non-smoker",
    3268: "2015 VBT, female smoker",
    1152: "2001 VBT, female non-smoker",
    1002: "2008 VBT, male non-smoker",
    1455: "1997-04 CIA, male",
}


def standard(number: int) -> tuple[pd.DataFrame, pd.Series]:
    """The select q by issue age and policy year, and the ultimate q by attained age."""
    text = (files("pymort") / "table_xml" / f"t{number}.xml").read_bytes()
    select, ultimate = (x.find("Values") for x in ElementTree.fromstring(text).iter("Table"))

    def values(axis: ElementTree.Element) -> dict[int, float]:
        return {int(y.get("t")): float(y.text) for y in axis.iter("Y") if y.text}

    frame = pd.DataFrame({int(axis.get("t")): values(axis) for axis in select}).T.sort_index(axis=1)
    return frame.set_axis(range(1, frame.shape[1] + 1), axis=1), pd.Series(values(ultimate))


def portfolio(number: int, deaths: float) -> pd.DataFrame:
    """Cells with their ``true_rate``, and exposure that gives this many expected deaths."""
    select, ultimate = standard(number)
    period, rows = select.shape[1], []
    for issue in range(18, 81):
        years = np.arange(1, 97 - issue)
        q = np.append(select.loc[issue], ultimate.reindex(issue + years[period:] - 1))[: len(years)]
        staying = (1 - q) * np.where(years <= 10, 0.94, 0.96)
        lives = np.exp(-(((issue - 42) / 14) ** 2) / 2) * np.append(1, staying.cumprod()[:-1])
        cells = {"age": issue + years - 1, "duration": np.minimum(years, period + 1)}
        rows.append(pd.DataFrame(cells).assign(exposure=lives, true_rate=q / (1 - q / 2)))
    pooled = pd.concat(rows).groupby(["age", "duration"], as_index=False)
    cells = pooled.agg({"exposure": "sum", "true_rate": "first"})
    cells = cells.merge(pd.DataFrame({"year": range(2010, 2020)}), how="cross")
    cells["true_rate"] *= 0.985 ** (cells["year"] - 2015)
    return cells.assign(
        exposure=cells["exposure"] * deaths / (cells["exposure"] @ cells["true_rate"])
    )


def score(cells: pd.DataFrame, seed: int, smooth: bool) -> dict[str, float]:
    period = cells["duration"].max() - 1
    rng = np.random.default_rng(seed)
    data = cells.assign(deaths=rng.poisson(cells["exposure"] * cells["true_rate"]))
    start = time.perf_counter()
    model = gm.SelectLeeCarter.from_formula("deaths ~ 1", data, select_period=period, smooth=smooth)
    fit = model.fit()
    seconds = time.perf_counter() - start
    table = fit.select_table(2015)
    scored = cells.assign(issue=cells["age"] - cells["duration"] + 1)
    scored = scored.query("year == 2015 and 25 <= issue <= 70 and duration <= @period")
    at = (scored["issue"] - table.ages[0], scored["duration"] - 1)
    limits = table.conf_int()
    q, lower, upper = (
        x.iloc[:, :period].to_numpy()[at]
        for x in (table.to_frame(), limits["lower"], limits["upper"])
    )
    truth = scored["true_rate"] / (1 + scored["true_rate"] / 2)
    weights = scored["exposure"] * scored["true_rate"]
    return {
        "error %": 100 * np.average(abs(q / truth - 1), weights=weights),
        "zeros": (q == 0).sum(),
        "coverage %": 100 * np.average((lower <= truth) & (truth <= upper), weights=weights),
        "k": fit.k,
        "converged": fit.converged,
        "seconds": seconds,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5, help="default %(default)s")
    parser.add_argument("--unsmoothed", action="store_true", help="fit free effects instead")
    args = parser.parse_args()
    if args.unsmoothed:
        warnings.simplefilter("ignore")
    rows = {}
    for number, name in TABLES.items():
        for deaths in (5_000, 200_000):
            cells = portfolio(number, deaths)
            scores = pd.DataFrame([score(cells, x, not args.unsmoothed) for x in range(args.seeds)])
            worst = {"zeros": scores["zeros"].max(), "converged": scores["converged"].all()}
            rows[name, deaths] = scores.median().to_dict() | worst
    print(f"Medians of {args.seeds} seeds, but the worst of each for zeros and convergence")
    print(pd.DataFrame(rows).T.to_string(float_format="{:.2f}".format))


if __name__ == "__main__":
    main()
