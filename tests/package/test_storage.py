"""Saved results."""

import inspect
import io
import json
import pickle
import pickletools
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from support import fit, grid

import glmmort as gm
from glmmort._storage import archive
from glmmort._storage.format import RECORDS


def round_trip(res, **options):
    file = io.BytesIO()
    res.save(file)
    return gm.load(io.BytesIO(file.getvalue()), **options)


@pytest.mark.slow
def test_a_new_process_loads_and_predicts(tmp_path):
    degrees = 3  # noqa: F841
    res = gm.glm(
        "deaths ~ bs(age, df=degrees) + np.log(age):center(year) + cohort(age, year)", grid()
    ).fit()
    res.save(tmp_path / "fit.pickle")
    script = (
        "import pickle; r = pickle.load(open('fit.pickle', 'rb')); "
        "print(r.predict({'age': 61, 'year': 2002}, 'rate')[0])"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert float(done.stdout) == pytest.approx(res.predict(which="rate")[8])
    assert sm.load(tmp_path / "fit.pickle").llf == res.llf


def test_the_file_names_no_class():
    file = io.BytesIO()
    fit(gm.LeeCarter, grid()).save(file)
    texts = [value for _, value, _ in pickletools.genops(file.getvalue()) if isinstance(value, str)]
    assert texts == ["glmmort", "load"]


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([f"cell {i}" for i in range(30)], name="cell"),
        pd.MultiIndex.from_product([list("abcde"), range(6)], names=["p", "q"]),
        pd.date_range("2020-01-01", periods=30),
    ],
)
def test_labels_survive(index):
    data = (
        grid()
        .set_axis(index)
        .assign(age=lambda d: pd.cut(d.age, range(60, 66), right=False), hot=np.arange(30) % 4 == 0)
    )
    data.iloc[3, 2] = np.nan
    res = fit(gm.LeeCarter, data, "deaths ~ hot")
    back = round_trip(res)
    assert_series_equal(back.fittedvalues, res.fittedvalues, check_freq=False)
    assert_frame_equal(back.fitted_frame(), res.fitted_frame(), check_freq=False)
    assert_allclose(back.model.fit().params, res.params)


def test_a_function_that_cannot_be_saved():
    def bend(x):
        return (x - 61) ** 2

    res = gm.glm("deaths ~ bend(age)", grid()).fit()
    with pytest.warns(gm.DataWarning, match="bend"):
        lacking, whole = round_trip(res), round_trip(res, namespace={"bend": bend})
    assert str(lacking.summary()) == str(res.summary())
    with pytest.raises(ValueError, match="namespace="):
        lacking.predict(grid())
    assert_allclose(whole.predict(grid()), res.fittedvalues)


@pytest.mark.parametrize(
    "content", [b"", b"age,year\n", pickle.dumps(grid()), pickle.dumps([1]), pickle.dumps(b"text")]
)
def test_other_files_are_refused(content):
    with pytest.raises(ValueError, match="not a saved glmmort result"):
        gm.load(io.BytesIO(content))


def test_a_later_format_is_refused(monkeypatch):
    file = io.BytesIO()
    with monkeypatch.context() as patch:
        patch.setattr(archive, "VERSION", archive.VERSION + 1)
        fit(gm.LeeCarter, grid()).save(file)
    with pytest.raises(ValueError, match="Upgrade glmmort"):
        gm.load(io.BytesIO(file.getvalue()))


SAVED = sorted(Path(__file__).resolve().parents[1].glob("saved/format*/*.pickle"))


def test_the_current_format_has_saved_results():
    assert sum(path.parent.name == f"format{archive.VERSION}" for path in SAVED) >= 13


@pytest.mark.parametrize("path", SAVED, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_results_saved_by_a_release_still_open(path):
    res, expected = gm.load(path), json.loads(path.with_suffix(".json").read_text())
    found = res.get_prediction(expected["rows"], which="rate")
    assert_allclose([found.predicted, found.se], [expected["rate"], expected["se"]], rtol=1e-8)
    assert_allclose(res.llf, expected["llf"])
    assert res.params.index[-1] in str(res.summary())
    if path.stem != "plat":  # That one was saved without its data.
        assert_allclose(res.predict(res.fitted_frame()), res.fittedvalues)
    if not path.stem.startswith(("law", "reduced", "surface")):
        assert np.isfinite(res.forecast(2).rates).all(axis=None)


def stored_state(content):
    """The JSON of a saved file, with each array's values in place of its key."""
    arrays = np.load(
        io.BytesIO(next(x for _, x, _ in pickletools.genops(content) if type(x) is bytes))
    )

    def expand(value):
        if isinstance(value, dict) and set(value) == {"array"}:
            return repr(arrays[value["array"]].tolist())
        if isinstance(value, dict):
            return {key: expand(item) for key, item in value.items()}
        return [expand(item) for item in value] if isinstance(value, list) else repr(value)

    return expand(json.loads(arrays["state"].tobytes())["state"])


def values_in(state):
    """The plain values and arrays in some stored state, whatever holds them."""
    if isinstance(state, dict):
        state = [item for _, item in state["dict"]] if "dict" in state else list(state.values())
    return set().union(*map(values_in, state)) if isinstance(state, list) else {state}


# A migration puts the values at these places in other containers.
MIGRATED = {"/fit/record/covariance", "/remarks"}


def lost(old, new, place=""):
    """The places at which something in ``old`` is not in ``new``."""
    if place in MIGRATED:
        return [] if values_in(old) <= values_in(new) else [place]
    if isinstance(old, dict) and "extras" in old:  # They become fields of the same estimate.
        rest = {key: item for key, item in old.items() if key != "extras"}
        kept = values_in(old["extras"]) <= values_in(new)
        return lost(rest, new, place) + ([] if kept else [f"{place}/extras"])
    if isinstance(old, dict) and "dict" in old:
        old, new = (
            {key.strip("'") if isinstance(key, str) else str(key): item for key, item in x["dict"]}
            for x in (old, new)
        )
    if isinstance(old, dict) and isinstance(new, dict):
        return [x for key in old for x in lost(old[key], new.get(key), f"{place}/{key}")]
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        return [x for pair in zip(old, new, strict=True) for x in lost(*pair, place)]
    return [] if old == new else [place]


@pytest.mark.parametrize("path", SAVED, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_every_stored_field_is_read(path):
    """Saving again gives the same state, but for the fields that a kind of term never used."""
    file = io.BytesIO()
    gm.load(path).save(file)
    places = lost(stored_state(path.read_bytes()), stored_state(file.getvalue()))
    unused = {f"/predictor/record/parts/record/{x}" for x in ("positions", "saturated", "groups")}
    assert set(places) <= unused


@pytest.mark.parametrize("record", RECORDS, ids=lambda record: record.cls.__name__)
def test_every_field_of_a_saved_class_has_a_stored_name(record):
    fields = set(inspect.signature(record.cls).parameters)
    rebuilt = {"setup", "estimator"} if record.name == "Fit" else set()
    assert set(record.attributes.values()) == fields - rebuilt


def test_a_released_pickle_whose_formula_uses_tables_and_a_law():
    folder = SAVED[0].parents[1] / "pickled"
    res = pickle.loads((folder / "a60be45.pickle").read_bytes())
    assert_allclose(res.predict(grid()), json.loads((folder / "a60be45.json").read_text()))
