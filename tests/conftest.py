import gc
import os
import sys

import pytest

os.environ["MPLBACKEND"] = "Agg"
# The suite keeps hundreds of fits, which frequent collections would scan again and again.
gc.set_threshold(100_000, 50, 100)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
