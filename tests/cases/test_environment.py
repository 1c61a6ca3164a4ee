"""Files, threads, other backends, spreadsheets and requests that are too large."""

import csv
import io
import os
import stat
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
from estimators import fitted, population
from pandas.testing import assert_frame_equal
from support import expect_warnings, fit, grid

import glmmort as gm


@pytest.mark.parametrize("step", ["fsync", "replace"])
def test_a_save_that_fails_keeps_the_previous_file(tmp_path, monkeypatch, step):
    def fail(*_):
        raise OSError(28, "No space left on device")

    path, old = tmp_path / "fit.pickle", fit(gm.LeeCarter, grid())
    old.save(path)
    monkeypatch.setattr(os, step, fail)
    with pytest.raises(OSError, match="No space left.*fit.pickle"):
        fit(gm.APC, grid()).save(path)
    assert gm.load(path).aic == old.aic and list(tmp_path.iterdir()) == [path]


@pytest.mark.skipif(os.name != "posix", reason="needs links and modes")
def test_saving_keeps_a_link_and_a_mode(tmp_path):
    path, link, res = tmp_path / "fit.pickle", tmp_path / "latest", fit(gm.LeeCarter, grid())
    path.touch(0o600)
    link.symlink_to(path)
    res.save(link)
    assert link.is_symlink() and stat.S_IMODE(path.stat().st_mode) == 0o600
    assert gm.load(path).aic == res.aic


@pytest.mark.slow
def test_a_damaged_file_is_refused_or_unharmed():
    file, res = io.BytesIO(), fit(gm.LeeCarter, grid())
    res.save(file)
    whole, refused = file.getvalue(), 0
    for place in [*range(60), *range(60, len(whole), 37)]:
        for content in (
            whole[:place] + bytes([whole[place] ^ 0xFF]) + whole[place + 1 :],
            whole[:place],
        ):
            try:
                assert gm.load(io.BytesIO(content)).params.equals(res.params)
            except ValueError as error:
                refused += 1
                assert "damaged" in str(error)
    assert refused > len(whole) / 37 * 1.5


def test_a_subclass_that_is_defined_again():
    def define(name):
        return type(name, (gm.LeeCarter,), {"__module__": __name__})

    def reloaded(estimator):
        file = io.BytesIO()
        fit(estimator, grid()).save(file)
        return type(gm.load(io.BytesIO(file.getvalue())).model)

    old, new, namesake = define("Mine"), define("Mine"), define("LeeCarter")
    assert reloaded(new) is new is not old
    assert reloaded(namesake) is namesake and reloaded(gm.LeeCarter) is gm.LeeCarter


def test_nothing_touches_the_filters_of_warnings(monkeypatch):
    """``catch_warnings`` changes the state of every thread."""
    res, entered = fitted("apc"), []
    res.forecast(2)  # Importing statsmodels' ARIMA may use it.
    enter = warnings.catch_warnings.__enter__

    def record(self):
        entered.append(sys._getframe(1).f_globals["__name__"])
        return enter(self)

    monkeypatch.setattr(warnings.catch_warnings, "__enter__", record)
    res.forecast(3, order=(1, 1, 1))
    res.bootstrap(2, seed=0).simulate(2, seed=0)
    gm.backtest(res, 1, 1)
    gm.fit_by(gm.LeeCarter, "deaths ~ 1", population(), "sex")
    gm.LawSeries.from_rates({2000: gm.Law("gompertz", [5e-5, 0.1]).q(range(50, 80))}, "gompertz")
    assert not [name for name in entered if name.startswith(("glmmort", "statsmodels"))]


@pytest.mark.slow
def test_warnings_on_several_threads_name_their_own_group():
    barrier = threading.Barrier(4)

    def work(age):
        data = population().assign(group=f"g{age}")
        barrier.wait()
        for _ in range(5):
            gm.fit_by(
                gm.LeeCarter,
                "deaths ~ 1",
                data.assign(deaths=data.deaths * (data.age != age)),
                "group",
            )

    with expect_warnings("no-deaths") as caught, ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(61, 65)))
    expected = [f"In group g{x}: There are no deaths at age {x}" for x in range(61, 65)]
    assert sorted(str(x.message).split(".")[0] for x in caught) == sorted(expected * 5)


@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
@pytest.mark.parametrize("backend", ["multiprocessing", "threading"])
@pytest.mark.slow
def test_other_backends_of_joblib(backend):
    res = fitted("lee_carter")
    with joblib.parallel_config(backend=backend, n_jobs=2):
        found = res.bootstrap(6, seed=1).params
    assert_frame_equal(found, res.bootstrap(6, seed=1).params)


def awkward_summary():
    data = grid().assign(
        g=np.resize(["0", '<script>"x", y_1</script>'], 30), x=np.cos(np.arange(30))
    )
    res = gm.glm("deaths ~ bs(age, df=4) + g", data).fit()
    arrays = gm.MortalityGLM(
        data.deaths, data[["x"]].rename(columns={"x": "=1+cmd"}), exposure=data.exposure
    )
    return res, arrays.fit()


@pytest.mark.parametrize("kind", ["summary", "summary2"])
def test_a_summary_as_csv_keeps_its_columns_and_runs_nothing(kind):
    res, other = awkward_summary()
    rows = {row[0]: row[1:] for row in csv.reader(io.StringIO(getattr(res, kind)().as_csv()))}
    for name, value in res.params.items():
        assert len(rows[name]) == 6 and float(rows[name][0]) == pytest.approx(value, abs=1e-4)
    cells = [x for row in csv.reader(io.StringIO(getattr(other, kind)().as_csv())) for x in row]
    assert "'=1+cmd" in cells and "=1+cmd" not in cells


def test_each_table_of_a_summary_is_escaped():
    table = awkward_summary()[0].summary().tables[1]
    assert "<script>" not in table._repr_html_() and "&lt;script&gt;" in table.as_html()
    assert r"y\_1" in table._repr_latex_() and "<script>" in table.as_text()
    assert {len(row) for row in csv.reader(io.StringIO(table.as_csv()))} == {7}


@pytest.mark.parametrize(
    "call",
    [
        lambda x, n: x.forecast(n(10**6)),
        lambda x, n: x.forecast(np.int32(n(10**6))),
        lambda x, n: x.simulate(50, n=n(10**9)),
        lambda x, n: x.simulate(n(10**6)),
        lambda x, n: x.bootstrap(n(10**8)),
        lambda x, n: x.bootstrap(2).simulate(50, n=n(10**9)),
        lambda x, n: x.bootstrap(2).simulate(n(10**6)),
    ],
)
def test_a_request_that_cannot_fit_in_memory_names_the_limit(call):
    res = fit(gm.LeeCarter, grid())
    with pytest.raises(ValueError, match="the limit is 250,000,000.*(smaller n|fewer steps)"):
        call(res, lambda n: n)
    assert call(res, lambda n: 5) is not None
