"""Work begins in the calling process, and goes on in joblib's workers if it is long."""

import importlib
import os
import subprocess
import sys
import threading
import time
from unittest.mock import Mock

import joblib
import pytest
from pandas.testing import assert_frame_equal
from support import danes
from threadpoolctl import threadpool_info

import glmmort as gm
from glmmort._utils import parallel
from glmmort._utils.parallel import run_all


@pytest.fixture
def all_work_is_long(monkeypatch):
    """The first item runs in the caller, and the others in workers."""
    monkeypatch.setattr(parallel, "_SHORTEST_SHARED", 0.0)
    monkeypatch.setattr(parallel, "_WORTH_STARTING", 0.0)


@pytest.fixture
def work(monkeypatch):
    """Run items that each take their own value in seconds on a made-up clock.

    The result is how many of them were sent to workers.
    """
    clock, sent = Mock(return_value=0.0), []

    def advance(seconds):
        clock.return_value += seconds

    def in_workers(task, items, n_jobs, **options):
        sent.extend(items)
        return map(task, items)

    def run(seconds, after=0):
        advance(after)
        sent.clear()
        assert len(run_all(advance, seconds, 2, False, "")) == len(seconds)
        return len(sent)

    monkeypatch.setattr(parallel, "monotonic", clock)
    monkeypatch.setattr(parallel, "_recent", parallel._RecentWork())
    monkeypatch.setattr(parallel, "_in_workers", in_workers)
    monkeypatch.setattr(parallel, "_check_can_be_sent", Mock())
    return run


@pytest.mark.parametrize(
    ("seconds", "sent"),
    [
        ([0.125] * 24, 0),
        ([0.125] * 80, 78),
        ([0.125] + [0.001] * 400, 0),  # The first item often fills caches.
        ([10, 10], 0),
        ([10, 10, 10], 2),
        ([], 0),
    ],
)
def test_only_long_work_goes_to_workers(work, seconds, sent):
    assert work(seconds) == sent


def test_short_calls_in_a_row_are_worth_workers_until_a_long_pause(work):
    assert [work([0.25] * 6) for _ in range(4)] == [0, 0, 5, 5]
    assert work([0.01] * 6) == 0
    assert work([0.25] * 6, after=3600) == 0


def test_short_work_starts_no_process(monkeypatch):
    monkeypatch.setattr(parallel, "_WORTH_STARTING", float("inf"))
    monkeypatch.setattr(joblib, "Parallel", Mock(side_effect=SystemExit))
    assert run_all(abs, [-1, -2, -3], 2, False, "") == [1, 2, 3]


@pytest.mark.slow
def test_the_order_is_kept_and_blas_has_one_thread(all_work_is_long):
    def task(item):
        threads = {x["num_threads"] for x in threadpool_info() if x["user_api"] == "blas"}
        return item, os.getpid(), threads

    items, processes, threads = zip(*run_all(task, range(50), 2, False, ""), strict=True)
    assert items == tuple(range(50))
    assert processes[0] == os.getpid() and os.getpid() not in processes[1:]
    assert set().union(*threads) <= {1}


@pytest.mark.slow
def test_workers_are_reused(all_work_is_long):
    calls = [run_all(lambda _: os.getpid(), range(9), 2, False, "")[1:] for _ in range(3)]
    assert len(set().union(*calls)) <= 2


def test_work_that_cannot_be_sent_names_the_remedy():
    lock = threading.Lock()
    with pytest.raises(TypeError, match="Use n_jobs=1"):
        run_all(lambda _: lock.locked(), range(4), 2, False, "")


@pytest.mark.slow
def test_the_error_of_the_first_item_is_raised(all_work_is_long):
    def task(item):
        time.sleep(0.5 if item == 1 else 0)
        if item:
            raise ValueError(f"item {item}")

    with pytest.raises(ValueError, match="item 1"):
        run_all(task, range(6), 2, False, "")


@pytest.mark.slow
def test_a_worker_that_dies_is_an_error_and_later_calls_work(all_work_is_long):
    caller = os.getpid()
    with pytest.raises(RuntimeError, match="terminated"):
        run_all(lambda _: os.getpid() == caller or os._exit(1), range(3), 2, False, "")
    assert run_all(lambda _: os.getpid() == caller, range(3), 2, False, "") == [True, False, False]


LAW = """
import numpy as np

def hazard(x, a, b):
    return a * np.exp(b * (x - {centre}))
"""


@pytest.mark.parametrize("config", [{}, {"backend": "loky"}], ids=["default", "chosen"])
@pytest.mark.slow
def test_workers_see_a_module_that_was_edited_and_reloaded(
    all_work_is_long, tmp_path, monkeypatch, config
):
    monkeypatch.syspath_prepend(tmp_path)
    data = danes().query("year == 2012")

    def fit_with(centre):
        (tmp_path / "own_law.py").write_text(LAW.format(centre=centre))
        importlib.invalidate_caches()
        module = importlib.reload(importlib.import_module("own_law"))
        law = gm.CustomLaw(module.hazard, {"a": 0.01, "b": 0.1})
        return gm.MortalityLaw.from_formula("deaths ~ 1", data, law=law).fit(scale="X2")

    try:
        for centre in ("60", "70.0"):  # Python tells versions of one second apart by their size.
            fit = fit_with(centre)
            with joblib.parallel_config(**config):
                shared = fit.bootstrap(12, seed=1, n_jobs=2)
            assert shared.n_failed == 0
            assert_frame_equal(shared.params, fit.bootstrap(12, seed=1, n_jobs=1).params)
    finally:
        sys.modules.pop("own_law", None)


ENDING = """
import multiprocessing, os
from glmmort._utils import parallel

def work():
    parallel._SHORTEST_SHARED = parallel._WORTH_STARTING = 0.0
    assert parallel.run_all(lambda _: os.getpid(), range(3), 2, False, "")[-1] != os.getpid()

if __name__ == "__main__":
    child = multiprocessing.get_context("spawn").Process(target=work)
    child.start()
    child.join()
"""


@pytest.mark.slow
def test_a_child_process_ends_without_waiting_for_its_idle_workers(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(ENDING)
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=200)
    assert (done.returncode, done.stderr) == (0, "")
