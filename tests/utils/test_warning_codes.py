"""Every warning has a stable code, by which it can be silenced."""

import ast
import pickle
import re
import warnings
from functools import cache
from pathlib import Path
from unittest.mock import Mock

import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import glmmort as gm
from glmmort._utils import messages, parallel
from glmmort._utils.warning_codes import CATEGORIES

SOURCE = Path(gm.__file__).parent
MANUAL = Path(__file__).resolve().parents[2] / "docs" / "warnings.md"


@cache
def nodes():
    """The syntax of the package, apart from the two files that define warnings."""
    paths = [x for x in SOURCE.rglob("*.py") if x.name not in ("messages.py", "warning_codes.py")]
    return [node for x in paths for node in ast.walk(ast.parse(x.read_text(encoding="utf-8")))]


def called(call):
    """The name of a function. A fit's ``warn_once`` is named without the fit."""
    name = ast.unparse(call.func)
    return "warn_once" if name.endswith(".warn_once") else name


def calls(*names):
    return [x for x in nodes() if isinstance(x, ast.Call) and called(x) in names]


def strings(parts):
    return [x.value for x in parts if isinstance(x, ast.Constant) and isinstance(x.value, str)]


def cells(empty="b"):
    """Three regions, of which one has no deaths."""
    return pd.DataFrame(
        {
            "region": ["a", "a", empty, empty, "z", "z"],
            "deaths": [10, 12, 0, 0, 20, 25],
            "exposure": 1000.0,
        }
    )


def fit(empty="b"):
    return gm.glm("deaths ~ region", cells(empty)).fit()


def issued(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return [x.message for x in caught]


@pytest.mark.slow
def test_the_table_has_exactly_the_codes_that_are_used():
    used = set()
    for call in calls("warn", "warn_once", "Finding"):
        assert len(call.args) == 2, ast.unparse(call)
        code = call.args[1]
        used.update(strings([code.body, code.orelse] if isinstance(code, ast.IfExp) else [code]))
    assert used == set(CATEGORIES)


def test_the_manual_has_one_row_for_each_code_in_alphabetical_order():
    pattern = r"^\| `([a-z-]+)` \| (\w+) \| [^|]+\. \|[^|]+\|$"
    rows = re.findall(pattern, MANUAL.read_text("utf-8"), re.MULTILINE)
    documented = [(code, f"{category}Warning") for code, category in rows]
    assert documented == [(code, CATEGORIES[code].__name__) for code in sorted(CATEGORIES)]


def test_codes_are_lower_case_words():
    assert [x for x in CATEGORIES if not re.fullmatch("[a-z]+(-[a-z]+)*", x)] == []


def test_no_warning_is_issued_without_a_code():
    assert calls("warnings.warn", "warnings.warn_explicit") == []


def test_a_warning_shows_its_code_and_the_notes_do_not():
    with pytest.warns(gm.IdentificationWarning, match="no deaths") as caught:
        results = fit()
    (record,) = caught
    assert record.category is gm.IdentificationWarning
    assert record.filename == __file__
    assert record.message.code == "no-deaths"
    assert str(record.message).endswith(". [no-deaths]")
    assert "There are no deaths at" in str(results.summary())
    assert "[no-deaths]" not in str(results.summary())


def test_a_data_warning_has_a_code_and_keeps_it_in_a_pickle():
    data = cells().assign(deaths=5, exposure=[0.0, 900, 900, 900, 900, 900])
    (warning,) = issued(lambda: gm.glm("deaths ~ 1", data, missing="drop"))
    copy = pickle.loads(pickle.dumps(warning))
    assert type(copy) is gm.DataWarning
    assert copy.code == "deaths-without-exposure"


@pytest.mark.parametrize("category", [gm.DataWarning, gm.IdentificationWarning])
def test_the_categories_are_where_pickles_name_them(category):
    assert category.__module__ == messages.__name__
    assert getattr(messages, category.__name__) is category


def test_a_fit_that_stops_early_has_a_convergence_warning():
    data = gm.datasets.load_denmark().query("sex == 'male' and 60 <= age < 70")
    model = gm.LeeCarter.from_formula("deaths ~ 1", data)
    categories = {x.code: type(x) for x in issued(lambda: model.fit(maxiter=1))}
    assert categories["not-converged"] is ConvergenceWarning


def test_a_warning_keeps_its_code_under_a_prefix():
    data = cells().assign(sex="male")
    (warning,) = issued(lambda: gm.fit_by(gm.MortalityGLM, "deaths ~ region", data, by="sex"))
    assert type(warning) is gm.IdentificationWarning
    assert warning.code == "no-deaths"
    assert str(warning).startswith("In group male: There are no deaths")
    assert str(warning).count("[no-deaths]") == 1


@pytest.mark.slow
def test_a_warning_from_a_worker_keeps_its_code(monkeypatch):
    monkeypatch.setattr(parallel, "_SHORTEST_SHARED", 0.0)
    monkeypatch.setattr(parallel, "_WORTH_STARTING", 0.0)
    in_workers = Mock(wraps=parallel._in_workers)
    monkeypatch.setattr(parallel, "_in_workers", in_workers)
    data = pd.concat([cells().assign(town=town) for town in "pqr"], ignore_index=True)

    def fit_towns():
        gm.fit_by(gm.MortalityGLM, "deaths ~ region", data, by="town", n_jobs=2)

    found = [(type(x), x.code, str(x).split(":")[0]) for x in issued(fit_towns)]
    assert found == [(gm.IdentificationWarning, "no-deaths", f"In group {x}") for x in "pqr"]
    in_workers.assert_called_once()
    with gm.silence("no-deaths"):
        fit_towns()


def test_silence_applies_at_once():
    def silently():
        gm.silence("aliased", "no-deaths")
        fit()

    assert issued(silently) == []


def test_silence_ends_with_its_block():
    earlier = list(warnings.filters)
    with gm.silence("no-deaths"):
        assert warnings.filters != earlier
        fit()  # The suite turns any warning of a model into an error.
    assert warnings.filters == earlier
    with pytest.raises(gm.IdentificationWarning):
        fit()


def test_silence_matches_a_message_of_several_lines():
    def silently():
        gm.silence("no-deaths")
        fit("far\nnorth")

    assert "\n" in str(issued(lambda: fit("far\nnorth"))[0])
    assert issued(silently) == []


@pytest.mark.parametrize("label", ["b [aliased]", "b [aliased]\nc"])
def test_a_label_is_not_taken_for_a_code(label):
    with gm.silence("aliased"), pytest.raises(gm.IdentificationWarning, match=r"\[aliased\]"):
        fit(label)


def test_silence_refuses_an_unknown_code_and_changes_nothing():
    earlier = list(warnings.filters)
    with pytest.raises(ValueError, match="nearest is 'no-deaths'"):
        gm.silence("aliased", "no_death")
    with pytest.raises(ValueError, match="at least one"):
        gm.silence()
    assert warnings.filters == earlier


def test_a_filter_on_the_opening_words_matches():
    def filtered():
        warnings.filterwarnings("ignore", "There are no deaths at", gm.IdentificationWarning)
        fit()

    assert issued(filtered) == []
