"""A Dask DataFrame gives the cells of the same rows in one frame."""

import warnings

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import glmmort as gm

dd = pytest.importorskip("dask.dataframe")
distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}  # Any free port.
    with (
        distributed.LocalCluster(n_workers=2, **options) as local,
        distributed.Client(local, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def on_cluster(cluster, tmp_path):
    """Write a frame as eleven Parquet files, of which one is empty, and read them with Dask."""
    import dask

    def read(frame):
        ends = np.linspace(0, len(frame), 11).astype(int)
        ends = np.insert(ends, 3, ends[3])
        for number in range(11):
            frame.iloc[ends[number] : ends[number + 1]].to_parquet(
                tmp_path / f"{number:02}.parquet"
            )
        return dd.read_parquet(tmp_path)

    with dask.config.set(scheduler=cluster):
        yield read


def policies(count=3000):
    """Simulated, and sorted by plan, so that no partition has every group."""
    rng = np.random.default_rng(0)

    def days(low, high):
        return pd.to_timedelta(rng.integers(low, high, count), "D")

    entry = pd.Timestamp("2005-01-01") + days(0, 3000)
    columns = {"birth": entry - days(9000, 20_000), "entry": entry, "exit": entry + days(1, 4000)}
    columns |= {"died": rng.random(count) < 0.2, "amount": rng.uniform(1, 9, count)}
    columns |= {
        "plan": rng.choice(["z", "term", "whole", None], count),
        "band": np.arange(count) % 3,
    }
    return pd.DataFrame(columns).sort_values("plan", ascending=False, ignore_index=True)


def assert_same(call, whole, partitioned, **options):
    outcomes = []
    for data in (whole, partitioned):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            cells = call(data, **options)
        said = [str(x.message) for x in caught if x.category is gm.DataWarning]
        texts = {x: cells[x].fillna("none").astype(str) for x in ("plan", "sex") if x in cells}
        outcomes.append((cells.assign(**texts), cells.attrs, said))
    assert_frame_equal(outcomes[0][0], outcomes[1][0], rtol=1e-12)
    assert outcomes[0][1:] == outcomes[1][1:]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"by": ["plan", "band"], "weights": "amount", "max_duration": 5},
        {"by": "plan", "start": 2008, "end": 2012, "age_basis": "nearest"},
    ],
)
@pytest.mark.slow
def test_records_are_tabulated_on_a_cluster(options, on_cluster):
    assert_same(gm.tabulate, policies(), on_cluster(policies()), **options)


@pytest.mark.slow
def test_impossible_records_are_named_with_their_partition(on_cluster):
    records = policies()
    records.loc[[5, 2999], "exit"] = pd.Timestamp("1990-01-01")
    partitioned = on_cluster(records)
    with pytest.raises(ValueError, match=r"'exit' is before 'entry': row \d+ \(partition (0|10)\)"):
        gm.tabulate(partitioned)
    with pytest.warns(
        gm.DataWarning, match=r"left out \(2\)(.|\n)*5 \(partition 0\).*partition 10"
    ):
        cells = gm.tabulate(partitioned, invalid="drop")
    assert_frame_equal(cells, gm.tabulate(records.drop([5, 2999])), rtol=1e-12)
    with pytest.raises(ValueError, match="amount"):
        gm.tabulate(partitioned, weights="amonut")


@pytest.mark.parametrize(
    "options",
    [{}, {"age": 5, "year": "all", "by": []}, {"age": [0, 1, 50], "by": "sex", "sums": "lapses"}],
)
@pytest.mark.slow
def test_cells_are_aggregated_on_a_cluster(options, on_cluster):
    cells = gm.datasets.load_denmark().astype({"sex": str, "deaths": float})
    cells = pd.concat([cells, cells], ignore_index=True).assign(lapses=0.5, rate=0.0)
    cells.loc[[3, 900], "deaths"] = np.nan
    cells.loc[900, "exposure"] = 0
    partitioned = on_cluster(cells)
    # Only recent versions of Arrow read the mark of the open age back from Parquet.
    cells.attrs = partitioned.to_delayed()[0].compute().attrs
    assert_same(gm.aggregate, cells, partitioned, **options)


def test_an_index_and_bad_counts_in_partitions():
    cells = gm.datasets.load_denmark().astype({"sex": str})
    by_age, by_sex = (cells.set_index(x).sort_index() for x in ("age", "sex"))
    assert_same(gm.aggregate, by_age, dd.from_pandas(by_age, 3), age=10)
    assert_same(gm.aggregate, by_sex, dd.from_pandas(by_sex, 2), by="sex")
    with pytest.raises(ValueError, match="The index 'sex' may name groups"):
        gm.aggregate(dd.from_pandas(by_sex, 2))
    cells.loc[cells.index[-1], "deaths"] = -1
    with pytest.raises(ValueError, match="In partition 2: Column 'deaths' is negative"):
        gm.aggregate(dd.from_pandas(cells, 3))


def test_a_column_that_turns_out_to_be_float_is_no_group():
    cells = pd.DataFrame({"age": range(60, 64), "year": 2000, "deaths": 1.0, "exposure": 100.0})
    joined = dd.from_pandas(cells, 2).merge(pd.DataFrame({"age": [60, 61], "k": 1}), how="left")
    assert_same(gm.aggregate, joined.compute(), joined, age=5)


@pytest.mark.slow
def test_a_model_says_what_to_do_with_a_dask_frame():
    with pytest.raises(TypeError, match=r"pass data\.compute"):
        gm.LeeCarter.from_formula("deaths ~ 1", dd.from_pandas(gm.datasets.load_denmark(), 2))
