import gc
import os
import sys

import pytest

from glmmort._utils.messages import RAISED_DOUBTS

os.environ["MPLBACKEND"] = "Agg"
# The suite keeps hundreds of fits, which frequent collections would scan again and again.
gc.set_threshold(100_000, 50, 100)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    group_by_estimator(items)
    mark_quick(items)


def mark_quick(items):
    """Mark the first case of every test, unless the test is marked slow."""
    seen = set()
    for item in items:
        test = (item.path, item.originalname)
        if test not in seen and item.get_closest_marker("slow") is None:
            item.add_marker(pytest.mark.quick)
        seen.add(test)


def group_by_estimator(items):
    """Send all the tests of one estimator to one process, which then makes each fit only once."""
    for item in items:
        name = getattr(getattr(item, "callspec", None), "params", {}).get("name")
        if isinstance(name, str):
            item.add_marker(pytest.mark.xdist_group(name))


@pytest.fixture(autouse=True)
def forget_doubts():
    """Tests share fits, and what a call warns of must not depend on the tests before it."""
    RAISED_DOUBTS.clear()


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
