"""The notice names each bundled table, and goes wherever the tables go."""

import shutil
import subprocess
import sys
import tarfile
from importlib import resources
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
DATASETS = resources.files("glmmort.datasets")


def test_the_notice_names_every_table_and_its_publishers():
    notice = (DATASETS / "NOTICE").read_text("utf-8")
    tables = {x.name for x in DATASETS.iterdir() if x.name.endswith(".csv")}
    assert tables == {line for line in notice.splitlines() if line.endswith(".csv")}
    for words in ("Statistics Denmark", "Danish Cancer Registry", "covers its code only"):
        assert words in notice


@pytest.mark.slow
def test_the_notice_is_in_the_sdist_and_in_the_files_of_a_wheel(tmp_path):
    pytest.importorskip("setuptools")
    shutil.copytree(ROOT / "glmmort", tmp_path / "glmmort", ignore=shutil.ignore_patterns("*.pyc"))
    for name in ("LICENSE", "MANIFEST.in", "README.md", "pyproject.toml", "setup.cfg"):
        shutil.copy(ROOT / name, tmp_path)
    # build_py lays out the package as a wheel holds it.
    commands = ["build_py", "--build-lib", "built", "sdist", "--formats", "tar"]
    setup = [sys.executable, "-c", "import setuptools; setuptools.setup()"]
    subprocess.run([*setup, *commands], cwd=tmp_path, check=True, capture_output=True)

    notice = (DATASETS / "NOTICE").read_bytes()
    assert (tmp_path / "built/glmmort/datasets/NOTICE").read_bytes() == notice
    (sdist,) = tmp_path.glob("dist/*.tar")
    with tarfile.open(sdist) as archive:
        assert archive.extractfile(f"{sdist.stem}/glmmort/datasets/NOTICE").read() == notice
