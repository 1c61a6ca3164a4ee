"""The adapters' packages are needed only by those who call them."""

import subprocess
import sys

import pytest
from estimators import fitted

import glmmort as gm


@pytest.mark.slow
def test_importing_glmmort_imports_none_of_them():
    packages = {"marginaleffects", "stargazer", "jax", "plotnine"}
    script = f"import sys, glmmort; print({packages} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


@pytest.mark.parametrize("package", ["marginaleffects", "stargazer"])
def test_a_missing_package_is_named(package, monkeypatch):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ImportError, match=f"pip install .*{package}"):
        getattr(gm, f"to_{package}")(fitted("glm"))
