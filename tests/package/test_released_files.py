"""What release 1f1b470 saved or pickled opens whole, and can be saved again."""

import io
import pickle
from functools import cache
from pathlib import Path

import pytest
from released import corrections, outputs, scripts, snapshot
from saved import write_release

import glmmort as gm

FOLDER = Path(write_release.__file__).with_name("1f1b470")
FILES = sorted([*FOLDER.glob("*.saved"), *FOLDER.glob("*.pickle")])


@cache
def released():
    return snapshot.read(FOLDER / "outputs.xz")


def assert_as_released(path, loaded):
    with corrections.uncorrected_aic():  # A pickled model is fitted anew.
        found = corrections.still_held(path.name, write_release.read(path.stem, loaded))
    recorded = corrections.still_held(path.name, released()["cases"][path.name])
    lines = outputs.differences(recorded, found, released()["most"])
    if lines:
        pytest.fail("\n".join([f"{len(lines)} differences:", *lines[:12]]), pytrace=False)


def test_every_file_has_its_outputs():
    assert {path.name for path in FILES} == set(released()["cases"])
    assert {path.stem for path in FILES} == set(write_release.OBJECTS)


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.name)
def test_a_file_gives_what_it_gave_in_the_release(path):
    assert_as_released(path, write_release.load(path))


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.name)
def test_a_file_gives_the_same_when_it_is_written_again(path):
    loaded = write_release.load(path)
    if path.suffix == ".pickle":
        again = pickle.loads(pickle.dumps(loaded))
    else:
        file = io.BytesIO()
        if path.stem == "law_custom":
            with pytest.warns(gm.DataWarning, match="beard, which cannot be saved"):
                loaded.save(file)
        else:
            loaded.save(file)
        again = gm.load(io.BytesIO(file.getvalue()), namespace={"beard": scripts.beard})
    assert_as_released(path, again)
